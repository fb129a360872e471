"""The kinds of warning, and what a job says of them."""

from fnmatch import fnmatchcase
from typing import Annotated

from pydantic import AfterValidator

from xvajax._errors import InputError, InputWarning, choices, shown
from xvajax._records import Name, Record

NAMES = (
    "unusual-level",
    "out-of-line",
    "arbitrage",
    "off-market",
    "large-value",
    "large-break",
    "odd-fixing",
    "odd-balance",
    "barrier-hit",
    "short-curve",
    "no-live-trade",
    "unused-input",
    "rough-fit",
    "tolerance-not-met",
)


def _known(accepted: str) -> str:
    name, mark, subject = accepted.partition(":")
    if (name := name.strip()) not in NAMES:
        raise InputError(f"{shown(name)} is not a warning; {choices(name, NAMES)}")
    return name + mark + subject.strip()


class WarningSettings(Record):
    """The warnings that a job accepts, and whether the rest are errors.

    `accept` lists the warnings not to give, as in `["short-curve", "off-market:IRS1", "unusual-level:cds/ACME/*"]`. If
    `strict`, any other warning is an error.
    """

    accept: tuple[Annotated[Name, AfterValidator(_known)], ...] = ()
    strict: bool = False

    def accepts(self, warning: InputWarning) -> bool:
        """Return whether a warning is accepted. Only `*` is a wildcard, since a trade's id may hold anything else."""
        patterns = (text.replace("[", "[[]").replace("?", "[?]") for text in self.accept if "*" in text)
        label = f"{warning.name}:{warning.subject}"
        return warning.name in self.accept or label in self.accept or any(fnmatchcase(label, text) for text in patterns)

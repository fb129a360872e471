"""The one error that bad input raises."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be run. The message says where it is, what is wrong and what to do."""

    def __init__(self, problem: str, where: str = "", key: str = "") -> None:
        super().__init__(problem, where, key)
        self.problem, self.where, self.key = problem, where, key

    def __str__(self) -> str:
        return ": ".join(part for part in (self.where, self.key, self.problem) if part)


@contextmanager
def located(where: str) -> Iterator[None]:
    """Give a place to any `InputError` that is raised inside without one."""
    try:
        yield
    except InputError as error:
        if error.where:
            raise
        raise InputError(error.problem, where, error.key) from None


def choices(given: object, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else a list."""
    names = {name.lower(): name for name in known}
    if nearest := get_close_matches(str(given).lower()[:100], names, n=1, cutoff=0.7):
        return f"did you mean {names[nearest[0]]!r}?"
    listed = list(names.values())
    return f"use one of {', '.join(listed[:24])}{', …' * (len(listed) > 24)}" if listed else "there are none yet"

"""Sorts a job's swaption and cap quotes into a cube for each index, and holds the settings of their smiles."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from xvajax._errors import InputError, located
from xvajax._records import Number, Rate, Record
from xvajax.calibration._caps import caplets
from xvajax.calibration._swaptions import swaption_expiry
from xvajax.conventions import Conventions
from xvajax.market import OPTIONS, RATE_SMILES, Fixings, Quote, Quotes

CubeKey = tuple[str, str]  # `swaptions` or `caps`, and the index
_USUAL_SHIFT = 0.03


class SabrSettings(Record):
    """The SABR model that is fitted to a currency's swaption smiles: dF = σ·(F + shift)^beta dW.

    With a `beta` of 0 there is no `shift`, and any rate may be negative. Otherwise the shift is 3% by default.
    """

    beta: Annotated[Number, Field(ge=0, le=1)] = 0.0
    shift: Annotated[Rate, Field(ge=0, le=0.2)] | None = None

    @model_validator(mode="after")
    def _check_shift(self) -> Self:
        if self.shift is not None and not self.beta:
            raise InputError("has no effect with a beta of 0; remove it, or give a beta", key="shift")
        return self

    @property
    def terms(self) -> tuple[float, float]:
        """Return beta and the shift."""
        return self.beta, _USUAL_SHIFT if self.shift is None else self.shift


class Option(NamedTuple):
    """A volatility quote."""

    expiry: np.datetime64  # a cap's last fixing
    position: int
    quote: Quote


@dataclass(frozen=True)
class CubeQuotes:
    """The quotes of one index's swaptions, or of its caps, by rising expiry."""

    at_the_money: list[Option]
    smile: list[Option]

    @property
    def has_smile(self) -> bool:
        return bool(self.smile)

    @property
    def positions(self) -> np.ndarray:
        """Return the quotes' positions: those at the money, and then the others."""
        return np.array([option.position for option in (*self.at_the_money, *self.smile)], int)

    @property
    def lowest(self) -> float:
        """Return the lowest quoted offset from the forward, or for caps the lowest strike. With no smile it is 0."""
        return min((option.quote.parts[2] for option in self.smile), default=0.0)

    @property
    def highest(self) -> float:
        """Return the highest, as `lowest` does."""
        return max((option.quote.parts[2] for option in self.smile), default=0.0)


def rate_expiry(quote: Quote, fixings: Fixings, conventions: Conventions) -> np.datetime64:
    """Return a swaption's expiry, or a cap's last fixing."""
    as_of = fixings.as_of
    with located(quote.where):
        if OPTIONS[quote.kind] == "caps":
            expiry = caplets(quote, fixings, conventions)[0]["fix_to"][-1]
        else:
            expiry = swaption_expiry(as_of, quote.parts, conventions) if quote.parts[1][0].years else as_of
        if expiry <= as_of:
            raise InputError("expires today; remove it")
    return expiry


def point_of(option: Option) -> tuple[np.datetime64, float]:
    """Return what the options of one smile share: the expiry, and a swaption's tenor."""
    return option.expiry, option.quote.parts[1][1].years if OPTIONS[option.quote.kind] == "swaptions" else 0.0


def cube_quotes(
    quotes: Quotes, central: list[Option], fixings: Fixings, conventions: Conventions
) -> dict[CubeKey, CubeQuotes]:
    """Sort the `central` options, which are at the money, and the job's smiles into cubes.

    Of two quotes of one option at the money, the cube takes the normal one, or else the first.
    """
    expiries = {option.quote.parts[:2]: option.expiry for option in central}
    by_point: dict[CubeKey, dict[tuple, Option]] = defaultdict(dict)
    for option in sorted(central, key=lambda option: (option.quote.kind.endswith("lognormal"), option.position)):
        by_point[OPTIONS[option.quote.kind], option.quote.parts[0]].setdefault(point_of(option), option)
    by_strike: dict[CubeKey, dict[tuple, Option]] = defaultdict(dict)
    for position, quote in quotes.of(*RATE_SMILES):
        if quote.parts[:2] not in expiries:
            expiries[quote.parts[:2]] = rate_expiry(quote, fixings, conventions)
        option, key = Option(expiries[quote.parts[:2]], position, quote), (OPTIONS[quote.kind], quote.parts[0])
        if key[0] == "swaptions" and point_of(option) not in by_point.get(key, ()):
            remedy = "add " + "/".join(["swaption", *quote.quote.split("/")[1:3]])
            raise InputError(f"has no quote at the money beside it; {remedy}", quote.where)
        if (first := by_strike[key].setdefault((point_of(option), quote.parts[2]), option)) is not option:
            raise InputError(f"is the same option as {first.quote.quote}; keep one of them", quote.where)
    return {
        key: CubeQuotes(*([found[key][place] for place in sorted(found[key])] for found in (by_point, by_strike)))
        for key in sorted(by_point.keys() | by_strike.keys())
    }

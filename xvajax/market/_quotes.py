"""Market quotes: what each id means, the values that it may take and the shift that its risk is given for."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError, choices
from xvajax._records import Name, Number, Record, parse_pair, parse_rate, shown
from xvajax.conventions._tenors import Tenor, parse_period, parse_tenor


def _deposit_term(text: str) -> str | Tenor:
    return text.upper() if text.upper() in ("ON", "TN") else parse_period(text)


def _two_tenors(text: str) -> tuple[Tenor, Tenor]:
    first, _, second = text.upper().partition("X")
    if not second:
        raise InputError(f"{shown(text)} is not two tenors; write it like 3Mx9M or 5Yx10Y")
    return parse_tenor(first), parse_period(second)


def _month(text: str) -> np.datetime64:
    if not re.fullmatch(r"(19[7-9]|20\d|21[0-4])\d-(0[1-9]|1[0-2])", text):
        raise InputError(f"{shown(text)} is not a contract month; write it like 2026-03")
    return np.datetime64(text)


def _funding_side(text: str) -> str:
    if text not in ("borrow", "lend", "margin"):
        raise InputError(f"{shown(text)} is not a funding curve; use borrow, lend or margin")
    return text


def _shift(text: str) -> float:
    if not 0 <= (shift := parse_rate(text)) <= 0.2:
        raise InputError(f"{shown(text)} is not a shift from 0 to 20%; write it like 2%")
    return shift


def _factor(text: str) -> str:
    if not re.fullmatch("([A-Z]{3}){1,2}", text):
        raise InputError(f"{shown(text)} is neither a currency nor an FX pair; write it like EUR or EURUSD")
    return text


@dataclass(frozen=True)
class Kind:
    """One kind of quote: an example, a parser for each part of its id, its range, and the unit of its risk."""

    example: str
    parts: tuple[Callable[[str], Any], ...]
    low: float = -0.2
    high: float = 1.0
    unit: str = "1bp"
    remedy: str = "add its unit, as in 2.85% or 285bp"


_VOLATILITY = "it is probably lognormal or lacks its unit: give a normal volatility, as in 65bp"
_LOGNORMAL = "give it as in 22%"
KINDS = {
    "ois": Kind("ois/EUR-ESTR/5Y", (str, parse_period)),
    "swap": Kind("swap/EUR-EURIBOR-6M/10Y", (str, parse_period)),
    "deposit": Kind("deposit/EUR-EURIBOR-6M/6M", (str, _deposit_term)),
    "fra": Kind("fra/EUR-EURIBOR-6M/3Mx9M", (str, _two_tenors)),
    "future": Kind("future/EUR-EURIBOR-3M/2026-03", (str, _month), 20, 120, "0.01", "give a price, as in 97.85"),
    "future_vol": Kind("future_vol/EUR-EURIBOR-3M", (str,), 0, 0.05, remedy=_VOLATILITY),
    "basis": Kind("basis/EUR-EURIBOR-3M/EUR-EURIBOR-6M/5Y", (str, str, parse_period), -0.2, 0.2),
    "xccy": Kind("xccy/EUR-ESTR/USD-SOFR/5Y", (str, str, parse_period), -0.2, 0.2),
    "fx": Kind("fx/EURUSD", (parse_pair,), 1e-8, 1e8, "1%", "give the spot rate, as in 1.163"),
    "fx_points": Kind("fx_points/EURUSD/6M", (parse_pair, parse_period), -1e8, 1e8, remedy="give forward less spot"),
    "cds": Kind("cds/ACME/5Y", (str, parse_period), 0, 1),
    "cds_upfront": Kind("cds_upfront/ACME/5Y/100bp", (str, parse_period, parse_rate), -1, 1),
    "recovery": Kind("recovery/ACME", (str,), 0, 0.99, "1 point", "give it as in 40%"),
    "funding": Kind("funding/borrow/1Y", (_funding_side, parse_period), -0.2, 0.2),
    "collateral": Kind("collateral/BONDS/1Y", (str, parse_period), -0.2, 0.2),
    "swaption": Kind("swaption/EUR-EURIBOR-6M/5Yx15Y", (str, _two_tenors), 1e-6, 0.05, remedy=_VOLATILITY),
    "swaption_lognormal": Kind(
        "swaption_lognormal/EUR-EURIBOR-6M/5Yx15Y/2%", (str, _two_tenors, _shift), 1e-6, 2, "1 point", _LOGNORMAL
    ),
    "cap": Kind("cap/EUR-EURIBOR-6M/5Y", (str, parse_period), 1e-6, 0.05, remedy=_VOLATILITY),
    "cap_lognormal": Kind(
        "cap_lognormal/EUR-EURIBOR-6M/5Y/2%", (str, parse_period, _shift), 1e-6, 2, "1 point", _LOGNORMAL
    ),
    "fx_vol": Kind("fx_vol/EURUSD/1Y", (parse_pair, parse_period), 1e-6, 1, "1 point", "give it as in 7.5%"),
    "correlation": Kind("correlation/EUR/EURUSD", (_factor, _factor), -1, 1, "1 point", "give it as in 0.55 or 55%"),
}
# Each kind of volatility quote, and the options that it is of.
OPTIONS = {
    "swaption": "swaptions",
    "swaption_lognormal": "swaptions",
    "cap": "caps",
    "cap_lognormal": "caps",
    "fx_vol": "fx_options",
}
CREDIT = ("cds", "cds_upfront", "recovery")
_SHIFTS = {"1bp": 1e-4, "1 point": 0.01, "0.01": 0.01, "1%": 0.01}


class Quote(Record):
    """One market quote, such as `Quote(quote="cds/ACME/5Y", value="120bp")`."""

    quote: Name
    value: Number

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.parts
        self.check_value(self.value)
        return self

    @property
    def kind(self) -> str:
        return self.quote.partition("/")[0]

    @cached_property
    def parts(self) -> tuple[Any, ...]:
        """The parsed parts of the id, after the kind."""
        if self.kind not in KINDS:
            raise InputError(f"{shown(self.quote)} is not a known kind of quote; {choices(self.kind, KINDS)}")
        kind, texts = KINDS[self.kind], self.quote.split("/")[1:]
        if self.kind in CREDIT:
            # A credit name may itself hold a slash.
            texts = self.quote.partition("/")[2].rsplit("/", len(kind.parts) - 1)
        if len(texts) != len(kind.parts) or not all(texts):
            raise InputError(f"{shown(self.quote)} has the wrong parts; write it like {kind.example}")
        try:
            return tuple(parse(text.strip()) for parse, text in zip(kind.parts, texts, strict=True))
        except InputError as error:
            raise InputError(error.problem, key=self.quote) from None

    @property
    def where(self) -> str:
        """The quote's place and id, for error messages."""
        return f"{self.origin.place or 'quotes'}: {self.quote}"

    @property
    def lognormal_shift(self) -> float:
        """Of a rate option's volatility; NaN if that is normal."""
        return self.parts[-1] if self.kind.endswith("_lognormal") else np.nan

    def check_value(self, value: float) -> None:
        """Refuse a value outside the range of this kind of quote."""
        kind = KINDS[self.kind]
        if not kind.low <= value <= kind.high:
            raise InputError(f"{value:g} is outside the range {kind.low:g} to {kind.high:g}; {kind.remedy}", self.where)

    def shift(self, value: float) -> tuple[float, str]:
        """The move that sensitivities are given for at this value, as a decimal and in words."""
        unit = KINDS[self.kind].unit
        return _SHIFTS[unit] * (value if unit == "1%" else 1), unit


class Quotes:
    """A job's quotes, each with its position in the vector of values."""

    def __init__(self, rows: Iterable[Quote]) -> None:
        self.rows = tuple(rows)
        self._positions: dict[tuple[Any, ...], int] = {}
        self._by_kind: dict[str, list[int]] = {}
        for position, quote in enumerate(self.rows):
            first = self._positions.setdefault((quote.kind, *quote.parts), position)
            if first != position:
                raise InputError(f"repeats {self.rows[first].where}; keep one of them", quote.where)
            self._by_kind.setdefault(quote.kind, []).append(position)

    def of(self, *kinds: str) -> Iterator[tuple[int, Quote]]:
        """The positions and quotes of some kinds."""
        return ((position, self.rows[position]) for kind in kinds for position in self._by_kind.get(kind, ()))

    @cached_property
    def of_market(self) -> np.ndarray:
        """The positions of the quotes that belong to no credit name."""
        return np.setdiff1d(np.arange(len(self.rows)), [n for n, _ in self.of(*CREDIT)])

    def check_values(self, values: np.ndarray) -> None:
        """Refuse the first value that is out of range, or FX points that no interest rates could explain."""
        for quote, value in zip(self.rows, values, strict=True):
            quote.check_value(value)
        for position, quote in self.of("fx_points"):
            pair, tenor = quote.parts
            direct, inverse = self.find("fx", pair), self.find("fx", pair[3:] + pair[:3])
            spot = 1 / values[inverse] if direct is None else values[direct]
            if not np.exp(-0.01 - tenor.years) < 1 + values[position] / spot < np.exp(0.01 + tenor.years):
                problem = f"{values[position]:g} is too large beside the spot rate {spot:g}"
                raise InputError(f"{problem}; give forward less spot as a decimal, and not in pips", quote.where)

    def find(self, kind: str, *parts: Any) -> int | None:
        """The position of one quote, if the job has it."""
        return self._positions.get((kind, *parts))

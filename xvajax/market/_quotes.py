"""Market quotes: the values that each may take, and the shift that its risk is given for."""

import datetime as dt
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError, choices, shown
from xvajax._records import Number, Record
from xvajax.market._quote_ids import CREDIT, FUTURES, KINDS, RATE_SMILES, QuoteId, is_written_in, parse_id, usual_id

# Each kind of volatility quote, and the options that it is of.
OPTIONS = {"swaption": "swaptions", "swaption_lognormal": "swaptions", "cap": "caps", "cap_lognormal": "caps"}
OPTIONS |= {kind: kind.partition("_")[0] + "s" for kind in RATE_SMILES}
OPTIONS |= dict.fromkeys(
    ("fx_vol", "fx_smile", "equity_vol", "equity_smile", "commodity_vol", "commodity_smile", "inflation_vol"), "prices"
)
_SHIFTS = {"1bp": 1e-4, "1 point": 0.01, "0.01": 0.01, "1%": 0.01}
_LONGEST_NIGHT = 0.03  # years from one business day to the next


class Quote(Record):
    """One market quote, such as `Quote(quote="cds/ACME/5Y", value="120bp")`."""

    quote: QuoteId
    value: Number

    @classmethod
    def _is_rate(cls, column: str, cells: Mapping[str, Any], unit: str) -> bool:
        return column == "value" and is_written_in(cells.get("quote"), unit)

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
        """Return the parsed parts of the id that follow the kind."""
        return parse_id(self.quote)[1]

    @property
    def where(self) -> str:
        """Return the quote's place and id, for error messages."""
        return f"{self.origin.place or 'quotes'}: {self.quote}"

    @property
    def expires(self) -> bool:
        """Return whether the quote is for fixed dates, and not for a tenor from today."""
        if self.kind in ("ois", "commodity"):
            return isinstance(self.parts[1], tuple | dt.date)
        return self.kind in FUTURES

    @property
    def lognormal_shift(self) -> float:
        """Return the shift of a rate option's lognormal volatility, or NaN if the volatility is normal."""
        return self.parts[-1] if self.kind.endswith("_lognormal") else np.nan

    def check_value(self, value: float) -> None:
        """Refuse a value outside the range of this kind of quote."""
        kind = KINDS[self.kind]
        if not kind.low <= value <= kind.high:
            raise InputError(f"{value:g} is outside the range {kind.low:g} to {kind.high:g}; {kind.remedy}", self.where)

    def shift(self, value: float) -> tuple[float, str]:
        """Return the move that sensitivities are given for at this value, as a decimal and in words."""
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

    @cached_property
    def by_id(self) -> dict[str, int]:
        """The position of each quote, by its id."""
        return {quote.quote: position for position, quote in enumerate(self.rows)}

    def position(self, quote: str) -> int:
        """Return the position of a quote that a user has named."""
        if quote not in self.by_id and (quote := usual_id(quote)) not in self.by_id:
            raise InputError(f"{shown(quote)} is not one of the job's quotes; {choices(quote, self.by_id)}")
        return self.by_id[quote]

    def matching(self, patterns: str | Iterable[str]) -> np.ndarray:
        """Return the positions of the quotes that have one of these ids, in which `*` stands for any text."""
        positions, known = set[int](), self.by_id
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            matches = [known[usual_id(pattern)]] if usual_id(pattern) in known else []
            glob = str(pattern).replace("[", "[[]").replace("?", "[?]")
            if not (matches := matches or [n for name, n in known.items() if fnmatchcase(name, glob)]):
                raise InputError(f"{shown(pattern)} matches none of the job's quotes; {choices(pattern, known)}")
            positions.update(matches)
        return np.array(sorted(positions), int)

    def of(self, *kinds: str) -> Iterator[tuple[int, Quote]]:
        """Return an iterator over the quotes of some kinds, each after its position."""
        return ((position, self.rows[position]) for kind in kinds for position in self._by_kind.get(kind, ()))

    @cached_property
    def of_market(self) -> np.ndarray:
        """Return the positions of the quotes that belong to no credit name."""
        return np.setdiff1d(np.arange(len(self.rows)), [n for n, _ in self.of(*CREDIT)])

    def check_values(self, values: np.ndarray) -> None:
        """Refuse the first value that is out of range, or FX points that no interest rates could explain."""
        for quote, value in zip(self.rows, values, strict=True):
            quote.check_value(value)
        for position, quote in self.of("fx_points"):
            pair, term = quote.parts
            spot, reach = self.spot_rate(pair, values), 0.01 + getattr(term, "years", _LONGEST_NIGHT)
            if not np.exp(-reach) < 1 + values[position] / spot < np.exp(reach):
                problem = f"{values[position]:g} is too large beside the spot rate {spot:g}"
                raise InputError(f"{problem}; give forward less spot as a decimal, and not in pips", quote.where)

    def spot_rate(self, pair: str, values: np.ndarray) -> float:
        """Return the spot rate of any pair that the spot quotes link, in its second currency for one of its first."""
        return self.worth(pair[3:], values)[pair[:3]]

    def worth(self, currency: str, values: np.ndarray) -> dict[str, float]:
        """Return the spot price, in `currency`, of one unit of each currency that the quotes link to it."""
        worth = {currency: 1.0}
        spots = [(quote.parts[0], values[position]) for position, quote in self.of("fx")]
        for name, rate in spots * len(spots):
            if name[3:] in worth:
                worth.setdefault(name[:3], worth[name[3:]] * rate)
            elif name[:3] in worth:
                worth[name[3:]] = worth[name[:3]] / rate
        return worth

    def find(self, kind: str, *parts: Any) -> int | None:
        """Return the position of one quote, or `None` if the job does not have it."""
        return self._positions.get((kind, *parts))

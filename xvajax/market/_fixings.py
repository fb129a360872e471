"""Past fixings of rate indices and FX pairs."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from xvajax._errors import InputError, located
from xvajax._records import Date, Name, Number, Record, parse_rate
from xvajax.conventions import Conventions, is_asset, usual_fixing, usual_index


class Fixing(Record):
    """One day's value of a rate index, a swap rate, an FX pair or an asset.

    A swap rate is named like `EUR-EURIBOR-6M/10Y`, a pair like `EURUSD`, and an asset like `equity/USD-SPX`. The fixing
    of an inflation index is dated in the month that it measures. `dividend/USD-SPX` is a dividend for each share, on
    its ex-date.
    """

    index: Annotated[Name, AfterValidator(usual_fixing)]
    date: Date
    value: Number

    @property
    def is_fx(self) -> bool:
        return bool(re.fullmatch("[A-Z]{6}", self.index))

    @classmethod
    def _is_rate(cls, column: str, cells: Mapping[str, Any], unit: str) -> bool:
        name = usual_index(str(cells.get("index")))
        is_price = re.fullmatch("[A-Z]{3}/?[A-Z]{3}|DIVIDEND/.*", name) or is_asset(name.lower())
        return column == "value" and not is_price

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.index.startswith("dividend/"):
            if self.value < 0:
                raise InputError(f"{self.value:g} is not a dividend; give the amount for each share", key="value")
        elif not (self.is_fx or is_asset(self.index)):
            parse_rate(self.value)
        elif self.value <= 0:
            what = "an exchange rate" if self.is_fx else "a price"
            raise InputError(f"{self.value:g} is not {what}; give a number above 0", key="value")
        return self


class Fixings:
    """What is known on `as_of`: every earlier fixing must be there when needed, and that day's is used if it is."""

    def __init__(self, rows: Iterable[Fixing], as_of: dt.date, conventions: Conventions) -> None:
        self.as_of = np.datetime64(as_of, "D")
        self._values: dict[tuple[str, dt.date], float] = {}
        # For each way of compounding, what a period has earned so far, and from when it is unknown.
        self.compounded = defaultdict[Any, dict[Any, tuple[float, np.datetime64]]](dict)
        for row in rows:
            self.add(row, conventions)

    def add(self, row: Fixing, conventions: Conventions) -> None:
        """Add a fixing, or refuse it if it contradicts those before."""
        with located(row.origin.place or "fixings"):
            if row.index.startswith("inflation/"):
                row = row.replace(date=row.date.replace(day=1))
            elif row.index.startswith("dividend/"):
                conventions.asset(row.index.replace("dividend/", "equity/"))
            elif is_asset(row.index):
                conventions.asset(row.index)
            elif not row.is_fx:
                conventions.index(row.index.partition("/")[0])
            elif abs((self._find(conventions.pair(row.index).name, row.date) or row.value) / row.value - 1) > 1e-3:
                raise InputError(f"{row.value:g} contradicts another fixing of this pair on {row.date}; keep one")
            if self._values.setdefault((row.index, row.date), row.value) != row.value:
                raise InputError(f"{row.value:g} is a second fixing of {row.index} on {row.date}; keep one")

    def _find(self, name: str, date: Any) -> float | None:
        if (value := self._values.get((name, date))) is not None:
            return value
        inverse = self._values.get((name[3:] + name[:3], date))
        return inverse and 1 / inverse

    def has(self, name: str, date: np.datetime64) -> bool:
        """Return whether a fixing is given."""
        return self._find(name, date.item()) is not None

    def last_known(self, name: str) -> np.datetime64:
        """Return the last date whose fixing is history and not a forecast."""
        return self.as_of - np.timedelta64(int(self._find(name, self.as_of.item()) is None), "D")

    def value(self, name: str, date: np.datetime64 | dt.date) -> float:
        """Return one past fixing, or raise `InputError` if it is not given."""
        value = self._find(name, date if isinstance(date, dt.date) else date.item())
        if value is None:
            raise InputError(f"needs the fixing of {name} on {date}; add it to fixings.csv")
        return value

"""The synthetic trades of the desk's book, each dealt at the market of its own date."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks._desk_market import E3, E6, FIRST_DAY, FOREIGN, HICP, OVERNIGHT, Market, draws

Row = dict[str, Any]
# A trade's rows, and the date on which it leaves the book.
_Dealt = tuple[list[Row], np.datetime64]
# Each kind's share of the book in percent, and the months that it may run for.
_SWAP_MONTHS = (24, 36, 60, 60, 84, 120, 120, 120, 180, 180, 240, 360)
_KINDS = {
    "swap": (62, _SWAP_MONTHS),
    "fx_forward": (12, (1, 3, 6, 12, 12, 24, 36)),
    "xccy": (6, (36, 60, 84, 120, 180)),
    "cap": (6, (36, 60, 84, 120)),
    "fx_option": (5, (3, 6, 12, 12, 24)),
    "european": (4, (6, 12, 24, 60)),
    "bermudan": (2, (120, 180, 240)),
    "inflation": (3, _SWAP_MONTHS),
}
_CALENDARS = {"USD": "TARGET+US-SOFR", "GBP": "TARGET+UK", "JPY": "TARGET+JP"}


def pick(random: np.random.Generator, choices: Sequence[Any], weights: Sequence[int] | None = None) -> Any:
    """Return one of the choices, which are equally likely unless they have weights."""
    return choices[random.choice(len(choices), p=np.divide(weights, sum(weights)) if weights else None)]


def later(date: np.datetime64, weekdays: int) -> np.datetime64:
    """Return the weekday that comes so many after a date, which is first rolled to a weekday in its month."""
    return np.busday_offset(date, weekdays, roll="modifiedfollowing")


def _plus_months(date: np.datetime64, months: int) -> np.datetime64:
    month = date.astype("M8[M]")
    return min((month + months).astype("M8[D]") + (date - month), (month + months + 1).astype("M8[D]") - 1)


class _Deal:
    """The terms of one trade. It has a method for each kind, and with no date it is seasoned."""

    def __init__(self, random: np.random.Generator, kind: str, dealer: bool, date: np.datetime64 | None) -> None:
        self.random, self.dealer, self.months = random, dealer, pick(random, _KINDS[kind][1])
        if date is None:
            date = later(FIRST_DAY - 1 - int(random.uniform(0, min(self.months, 132) * 32)), 0)
        self.market, self.start, self.years = Market(date), later(date, 2), self.months / 12
        self.end = _plus_months(self.start, self.months)
        self.last, self.foreign = later(self.end, 0), pick(random, FOREIGN, (6, 3, 1))
        self.euros = max(round(random.lognormal(np.log(20e6 if dealer else 6e6), 0.9), -5), 2e5)
        weights = (45, 17, 10, 16, 9, 3) if kind == "swap" else (60, 15, 0, 17, 8, 0)
        index = pick(random, (E6, E3, *OVERNIGHT.values()), weights)
        index = E6 if kind in ("xccy", "inflation") else index
        size = self.euros if index[:3] == "EUR" else float(f"{self.euros * self.market.fx(index[:3]):.2g}")
        self.row = {"type": kind, "side": pick(random, ("buy", "sell")), "notional": f"{self.euros:.0f}"}
        self.coupons = {"notional": f"{size:.0f}", "index": index, "start": self.start, "end": self.end}
        self.side = pick(random, ("pay", "receive"), (3, 2) if dealer else (1, 3))
        self.par = self.market.rate(index, self.years) + (0 if dealer else 0.08 if self.side == "receive" else -0.08)

    def swap(self) -> _Dealt:
        amortises = self.years > 3 and self.random.random() < (0.1 if self.dealer else 0.3)
        row = self.row | {"amortisation": "linear" if amortises else ""} | self.coupons
        return [row | {"side": self.side, "rate": f"{self.par:.3f}%"}], self.last

    def cap(self) -> _Dealt:
        kind, away = pick(self.random, (("cap", 1), ("floor", -1)), (3, 1))
        strike = round(4 * (self.par + away * self.random.random())) / 4
        return [self.row | self.coupons | {"type": kind, "strike": f"{strike}%"}], self.last

    def inflation(self) -> _Dealt:
        rate = 2.1 + 0.3 * (self.par - 2.5) + self.random.normal(0, 0.1)
        row = self.row | {"type": "inflation_swap", "side": self.side, "asset": HICP}
        return [row | {"start": self.start, "end": self.end, "rate": f"{rate:.3f}%"}], self.last

    def _fx(self, moneyness: float) -> Row:
        strike = self.market.fx(self.foreign, self.years) * moneyness
        return self.row | {"pair": f"EUR{self.foreign}", "strike": f"{strike:.5g}", "end": self.last}

    def fx_forward(self) -> _Dealt:
        return [self._fx(1)], self.last

    def fx_option(self) -> _Dealt:
        return [self._fx(self.random.lognormal(0, 0.04)) | {"option": pick(self.random, ("call", "put"))}], self.last

    def xccy(self) -> _Dealt:
        row = self.row | {"type": "leg", "start": self.start, "end": self.end}
        row |= {"calendar": _CALENDARS[self.foreign], "exchange": "both"}
        home, away = ({"side": side} for side in self.random.permutation(["pay", "receive"]))
        notional = f"{self.euros * self.market.fx(self.foreign):.0f}"
        away |= {"notional": notional, "index": OVERNIGHT[self.foreign], "frequency": "3M"}
        if self.random.random() < (0.8 if self.dealer else 0.2):
            home |= {"index": OVERNIGHT["EUR"], "frequency": "3M", "spread": f"{self.random.normal(-8, 6):.1f}bp"}
            away |= {"reset_currency": "EUR", "reset_notional": row["notional"]}
        else:
            home |= {"rate": f"{self.par:.3f}%", "currency": "EUR", "frequency": "1Y", "day_count": "30/360"}
        return [row | home, row | away], self.last

    def _swaption(self, row: Row, coupons: Row, dates: list[np.datetime64]) -> _Dealt:
        strike = self.par + self.random.normal(0.2, 0.3)
        row = row | {"type": "swaption", "strike": f"{strike:.2f}%", "exercise": " ".join(map(str, dates))}
        return [row | coupons | {"option": pick(self.random, ("payer", "receiver"))}], dates[-1]

    def european(self) -> _Dealt:
        end = _plus_months(self.last, 12 * pick(self.random, (2, 5, 10, 10, 20)))
        row = self.row | {"settlement": pick(self.random, ("physical", "cash"), (2, 1))}
        return self._swaption(row, self.coupons | {"start": self.last, "end": end}, [later(self.end, -2)])

    def bermudan(self) -> _Dealt:
        years = range(pick(self.random, (1, 2, 5)), self.months // 12)
        return self._swaption(self.row, self.coupons, [later(_plus_months(self.start, 12 * n), -10) for n in years])


def trades(count: int, names: list[str], day: int) -> Iterator[Row]:
    """Yield the rows of the trades that are alive on a day. The last netting set is new after the first day.

    The sets fall in size, and the small ones deal only in simple products.
    """
    random, sets = draws("book"), len(names) - 1
    shares = np.cumsum([0, *np.exp(-0.105 * np.arange(sets)) + 1.2 / sets])
    sizes = 1 + np.diff(np.round(shares / shares[-1] * (count - sets))).astype(int)
    edges = np.cumsum([share for share, _ in _KINDS.values()])
    kinds = np.array(list(_KINDS))[np.searchsorted(edges, (np.arange(count) + 0.5) * 100 / count)]
    kinds = kinds[np.argsort(random.random(count) * np.where(np.isin(kinds, ("swap", "fx_forward", "cap")), 1, 0.9))]
    book = [(str(kind), name, None) for kind, name in zip(kinds, np.repeat(names[:-1], sizes), strict=True)]
    for n in range(1, day + 1):
        new = [book[like][:2] for like in random.integers(count, size=max(round(count / 200), 1))]
        if n == 1:
            new[0] = "swap", names[-1]
        book += [(kind, name, later(FIRST_DAY, n)) for kind, name in new]
    for number, (kind, name, date) in enumerate(book):
        random, last = draws("trade", number), FIRST_DAY
        while last <= FIRST_DAY:
            rows, last = getattr(_Deal(random, kind, name.startswith("DEALER"), date), kind)()
        if last > later(FIRST_DAY, day):
            yield from ({"trade": f"{kind.upper()}_{number + 1:05}", "netting_set": name} | row for row in rows)

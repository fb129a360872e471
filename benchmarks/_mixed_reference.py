"""The second book's CVA and DVA in NumPy: with exact values, and then with each of ORE's methods in turn.

The flows are those of ORE's report, and nothing of xvajax is used. So the first step checks our figures, and the last
says how much of the distance to ORE's is explained.
"""

import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from benchmarks._mixed_market import MARGIN_PERIOD, MINIMUM_TRANSFER, RECOVERY
from benchmarks._mixed_model import CURRENCIES, Model, Paths, days

STEPS = (
    "exact values",
    "the date stands still in the margin period",
    "past fixings are inferred from the state",
    "the minimum transfer is set against discounted values",
    "interest is added to the balance",
)
_STATES = np.linspace(-0.4, 0.4, 2001)  # about seven standard deviations of the euro's state in 20 years


def _flows(report: pd.DataFrame, model: Model) -> np.recarray:
    """Return the flows. A floating coupon is a sum `invested` on `start`, less its notional on `end`."""
    currency, end = report["Currency"].map(CURRENCIES.index).to_numpy(), days(report["PayDate"])
    start = days(report["AccrualStartDate"].fillna(report["PayDate"]))
    floats, amount = (report["FlowType"] == "InterestProjected").to_numpy(), report["Amount"].to_numpy()
    notional = np.where(floats, amount / (report["Coupon"] * report["Accrual"]), 0)
    forward = model.discount[currency, end] / model.discount[currency, start]
    fixing = np.where(floats & (currency == 0), days(report["fixingDate"].fillna(report["PayDate"])), start)
    columns = {"currency": currency, "start": start, "end": end, "fixing": fixing}
    columns |= {"amount": np.where(floats, -notional, amount), "invested": floats * (amount + notional) * forward}
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def _value(model: Model, paths: Paths, flows: np.recarray, day: int, states: np.ndarray, infer: bool) -> np.ndarray:
    """Return the value of flows in one currency on `day`, in that currency, at each of `states` [row, path].

    Euro coupons are fixed in advance and the others compound overnight. With `infer` they are as in ORE's AMC: every
    coupon is fixed in advance, and its fixing is replaced by its regression on the day's state.
    """
    currency, running = flows.currency[0], (flows.invested != 0) & (flows.fixing <= day)
    ends, amounts = np.append(flows.end, flows.start[~running]), np.append(flows.amount, flows.invested[~running])
    known = np.polynomial.Chebyshev.interpolate(
        lambda nodes: model.bond(currency, day, ends, nodes[:, None]) @ amounts,
        8,
        (states.min() - 1e-3, states.max() + 1e-3),
    )
    value, now = known(states), paths.state[day][currency]
    for _, start, end, fixing, _, invested in flows[running].tolist():
        if currency and not infer:
            earned, price = np.exp(paths.account[day][currency] - paths.account[start][currency]), np.ones(1)
        else:
            first, last = model.bond(currency, fixing, np.array([[start], [end]]), paths.state[fixing][currency])
            earned, price = first / last, model.bond(currency, day, end, states)
        if infer:
            centred = now - now.mean()
            earned = earned.mean() + (earned @ centred) / (centred @ centred) * (states - now.mean())
        value += invested * earned * price
    return value


class _Bermudan:
    """A physically settled option on a euro swap, rolled back on a grid of states."""

    def __init__(self, model: Model, flows: np.recarray, dates: np.ndarray, sign: int) -> None:
        self.model, self.flows, self.dates, self.sign = model, flows, dates, sign
        self.worth: dict[int, np.ndarray] = {}  # to the holder on an exercise date, over the numeraire
        self.gain: dict[int, np.ndarray] = {}  # from exercising then
        for day in dates[::-1]:
            given = flows[flows.start >= day]
            ends, amounts = np.append(given.end, given.start), sign * np.append(given.amount, given.invested)
            swap = model.bond(0, day, ends, _STATES[:, None]) @ amounts / model.numeraire(day, _STATES)
            waiting = self._waiting(day)
            self.worth[day], self.gain[day] = np.maximum(swap, waiting), swap - waiting

    def _waiting(self, day: int) -> np.ndarray:
        later = self.dates[self.dates > day]
        if not len(later):
            return np.zeros_like(_STATES)
        spread = np.sqrt(self.model.variance[0, later[0]] - self.model.variance[0, day])
        return gaussian_filter1d(self.worth[later[0]], spread / (_STATES[1] - _STATES[0]), mode="nearest", truncate=6)

    def exercise(self, paths: Paths) -> np.ndarray:
        """Return the day on which each path exercises, which is infinite if it never does."""
        gains = [np.interp(paths.state[day][0], _STATES, self.gain[day]) for day in self.dates]
        return np.where(np.array(gains) > 0, self.dates[:, None], np.inf).min(axis=0)

    def value(
        self, paths: Paths, exercise: np.ndarray, since: int, day: int, states: np.ndarray, infer: bool
    ) -> np.ndarray:
        """Return the value on `day` of the option or of its swap's flows after `since`."""
        live = self.flows[self.flows.end > since]
        if not len(live):
            return np.zeros_like(states)
        waiting = np.interp(states, _STATES, self._waiting(day)) * self.model.numeraire(day, states)
        value = self.sign * waiting * (exercise > day)
        given_by = np.minimum(self.dates[np.searchsorted(self.dates, live.start, "right") - 1], day)
        for last in np.unique(given_by):
            value += (exercise <= last) * _value(self.model, paths, live[given_by == last], day, states, infer)
        return value


class Reference:
    """The book and its model, from the folder of `_mixed_book.reports`."""

    def __init__(self, folder: Path) -> None:
        self.model = model = Model(folder / "Output")
        report = pd.read_csv(folder / "Output" / "flows.csv")
        self.flows = flows = _flows(report, model)
        self.linear = flows[(report["Type"] != "Swaption").to_numpy()]
        self.options = [
            _Bermudan(
                model,
                flows[(report["#TradeId"] == trade.get("id")).to_numpy()],
                days([date.text or "" for date in trade.iter("ExerciseDate")]),
                1 if trade.findtext(".//LongShort") == "Long" else -1,
            )
            for trade in ET.parse(folder / "Input" / "portfolio.xml").iterfind("Trade[TradeType='Swaption']")
        ]

    def _values(self, paths: Paths, exercises: list[np.ndarray], day: int) -> list[np.ndarray]:
        """Return the book's value [(default, close-out), path] in euros, by each of the first three steps."""

        def book(on: int, markets: list[int], infer: bool = False) -> np.ndarray:
            states, prices = (np.stack([by_day[n] for n in markets], 1) for by_day in (paths.state, paths.price))
            total, live = np.zeros_like(states[0]), self.linear[self.linear.end > day]
            for n in np.unique(live.currency):
                total += prices[n] * _value(self.model, paths, live[live.currency == n], on, states[n], infer)
            for option, exercise in zip(self.options, exercises, strict=True):
                total += option.value(paths, exercise, day, on, states[0], infer)
            return total

        both = [day, day + MARGIN_PERIOD]
        still = book(day, both)
        return [np.vstack([still[0], book(both[1], both[1:])]), still, book(day, both, infer=day > 0)]

    def profiles(self, count: int, seed: int) -> np.ndarray:
        """Return discounted exposures [step, (EPE, ENE), date] on `count` paths, for the grid's dates after today."""
        model, grid = self.model, self.model.grid
        wanted = [grid, grid + MARGIN_PERIOD, self.flows.fixing[self.flows.invested != 0]]
        paths = model.simulate(np.concatenate(wanted + [option.dates for option in self.options]), count, seed)
        exercises = [option.exercise(paths) for option in self.options]
        balances, profiles = np.zeros((len(STEPS), count)), []
        for day, before in zip(grid, [0, *grid], strict=False):
            values = self._values(paths, exercises, day)
            now, then = (model.numeraire(on, paths.state[on][0]) for on in (day, day + MARGIN_PERIOD))
            due, closed = np.stack(values + 2 * [values[2] / now], axis=1)
            balances[:-1] = _called(balances[:-1], due[:-1])
            # ORE calls on every day of the interval, against the value at its end.
            growth = 1 + model.short_rate(day, paths.state[day][0]) / 365
            for _ in range(max(day - before, 1)):
                balances[-1] = _called(balances[-1] * growth, due[-1])
            balances *= day < self.flows.end.max()  # both engines return all collateral after the last payment
            exposure = (closed - balances) / np.stack([then, now, now, *np.ones((2, count))])
            profiles.append(np.maximum([exposure, -exposure], 0).mean(axis=-1).T)
        return np.stack(profiles[1:], axis=-1)

    def figures(self, profiles: np.ndarray) -> np.ndarray:
        """Return CVA and DVA [step, metric] in our signs."""
        defaults = -np.diff(self.model.survival[:, self.model.grid])
        return (1 - RECOVERY) * np.sum(profiles * defaults, axis=-1) * [1, -1]


def by_step(folder: Path, paths: int, seed: int) -> np.ndarray:
    """Return CVA and DVA [step, metric] from the folder of `_mixed_book.reports`."""
    reference = Reference(folder)
    return reference.figures(reference.profiles(paths, seed))


def _called(balance: np.ndarray, due: np.ndarray) -> np.ndarray:
    return np.where(np.abs(due - balance) >= MINIMUM_TRANSFER, due, balance)

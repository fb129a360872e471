"""Values options by the market's own formulas, to set beside the model. Those on rates come from their pricers."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from xvajax.calibration import sides_of
from xvajax.conventions import currency_of, days, years_between
from xvajax.execution._run import Run
from xvajax.market import OPTIONS, option_price
from xvajax.numerics import Program, pad
from xvajax.products import FxVanilla, LinkedOption, Options

# Options are priced so many at a time, so that one compiled program serves any number of them.
_OPTIONS_AT_ONCE, _some_prices = 1024, Program(option_price)


def _price(*terms: Float[np.ndarray, " option"]) -> Float[np.ndarray, "2 option"]:
    """Return what `option_price` does."""
    table = np.array(terms, float)
    starts = range(0, table.shape[1], _OPTIONS_AT_ONCE)
    parts = (pad(table[:, first : first + _OPTIONS_AT_ONCE], _OPTIONS_AT_ONCE, axis=1) for first in starts)
    return np.concatenate([np.zeros((2, 0)), *(_some_prices(*part) for part in parts)], axis=1)[:, : table.shape[1]]


class _CurvesAndVolatilities:
    def __init__(self, run: Run) -> None:
        self.curves, self._levels = run.resolved.curves.curves, np.asarray(run.market.notes.levels)
        self._quoted: dict[str, list[tuple[float, float]]] = defaultdict(list)
        for position, expiry in run.resolved.model.expiries.items():
            quote = run.resolved.quotes.rows[position]
            if OPTIONS[quote.kind] == "prices" and len(quote.parts) == 2:
                self._quoted[" ".join(sorted(sides_of(quote)))].append((self.time(expiry), run.quotes[position]))

    def time(self, dates: Any) -> Any:
        return years_between(self.curves.as_of, dates)

    def exp(self, weights: Any) -> np.ndarray:
        return np.exp(weights @ self._levels)

    def quoted(self, name: str) -> Float[np.ndarray, "2 quote"]:
        """Return the years to expiry and the volatilities at the money of one price, in order of expiry."""
        return np.reshape(sorted(self._quoted[name]), (-1, 2)).T


def _black(
    options: Options,
    market: _CurvesAndVolatilities,
    sides: Sequence[Sequence[str]],
    expiry: Any,
    delivery: Any,
    terms: list[tuple],
) -> Float[np.ndarray, " option"]:
    """Return each option's value by Black's formula with no smile, on the forward for `delivery`.

    `terms` are each option's notional, strike and direction, and whether it is digital. Total variance is linear in
    time between the quotes, and volatility is flat outside them. An option with no quote gets NaN.
    """
    expiry, curves = np.maximum(market.time(expiry), 0), market.curves
    asset, unit = (market.exp(curves.each(curves.log_value, side, delivery)) for side in sides)
    paid = market.exp(curves.each(curves.log_value, sides[1], options.last_payment))
    names = np.array([" ".join(sorted(pair)) for pair in zip(*sides, strict=True)])
    variance = np.full(len(terms), np.nan)
    for name in set(names):
        times, levels = market.quoted(name)
        if len(times):
            within = np.clip(expiry[names == name], times[0], times[-1])
            variance[names == name] = np.interp(within, times, levels**2 * times) * expiry[names == name] / within
    notional, strike, direction, digital = np.array(terms).T
    vanilla, exercised = _price(asset / unit, strike, direction, np.sqrt(variance), 0 * strike)
    return notional * paid * np.where(digital != 0, digital * exercised, vanilla)


def _fx_options(options: Options, market: _CurvesAndVolatilities) -> np.ndarray:
    terms = [(option.notional, option.strike, option.direction, option.digital) for option in options.items]
    sides = list(zip(*(option.currencies for option in options.items), strict=True))
    return _black(options, market, sides, options.last_event, options.last_payment, terms)


def _linked_options(options: Options, market: _CurvesAndVolatilities) -> np.ndarray:
    items = options.items
    sides = [option.asset for option in items], [currency_of(option.asset) for option in items]
    due = days([option.due or option.pay for option in items])
    terms = [(option.amount, option.strike, option.direction, 0) for option in items]
    exotic = [bool(option.base or option.delivery) or option.currency != currency_of(option.asset) for option in items]
    return np.where(exotic, np.nan, _black(options, market, sides, due, due, terms))


_FORMULAS: dict[type, Callable[[Options, _CurvesAndVolatilities], np.ndarray]] = {
    FxVanilla: _fx_options,
    LinkedOption: _linked_options,
}


def market_values(run: Run, scale: Real[np.ndarray, " trade"]) -> Float[np.ndarray, " trade"]:
    """Return the value of each trade's options by the market's formulas. The run has the trades' sizes at `scale`.

    It is NaN for a trade with no options, or with one that lacks a formula or a quote.
    """
    market, (values, options, priced) = _CurvesAndVolatilities(run), np.zeros((3, len(scale)))
    for batch, today in run.notes():
        for kind, table in batch.options.items():
            np.add.at(options, owner := batch.trades[table.owner], 1)
            if kind in _FORMULAS:
                np.add.at(values, owner, scale[owner] * _FORMULAS[kind](table, market))
                np.add.at(priced, owner, 1)
        for trade, quoted in ((batch.trades[kind.trade], kind.market) for kind in today.options if kind.market):
            np.add.at(values, trade, quoted.value)
            np.add.at(priced, trade, quoted.is_quoted)
    return np.where((options > 0) & (priced == options), values, np.nan)

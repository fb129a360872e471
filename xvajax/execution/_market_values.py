"""Values options by the market's own formulas, on volatilities interpolated between quotes, to set beside the model."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from xvajax.calibration import sides_of
from xvajax.conventions import currency_of, days, years_between
from xvajax.execution._run import Run
from xvajax.market import OPTIONS, Quote, caplet_time, option_price
from xvajax.numerics import Program, pad
from xvajax.products import Bermudan, FxVanilla, LinkedOption, Optionlets, Options, Regressed, log_unit_value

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
        self._quoted: dict[tuple[str, str], dict[str, list[tuple[Quote, float, float]]]] = defaultdict(dict)
        for position, expiry in run.resolved.model.expiries.items():
            quote = run.resolved.quotes.rows[position]
            if len(quote.parts) > 2 and OPTIONS[quote.kind] == "prices":
                continue
            name = " ".join(sorted(sides_of(quote))) if OPTIONS[quote.kind] == "prices" else quote.parts[0]
            alike = self._quoted[OPTIONS[quote.kind], name].setdefault(str(quote.lognormal_shift), [])
            alike.append((quote, self.time(expiry), run.quotes[position]))

    def time(self, dates: Any) -> Any:
        return years_between(self.curves.as_of, dates)

    def exp(self, weights: Any) -> np.ndarray:
        return np.exp(weights @ self._levels)

    def quoted(self, kind: str, name: str) -> tuple[list[Quote], np.ndarray, np.ndarray]:
        """Return the quotes, years to expiry and volatilities of one index or pair, in order of expiry.

        Only the quotes in the convention that most of them have are kept.
        """
        alike = max(self._quoted[kind, name].values(), key=len, default=[])
        alike = sorted(alike, key=lambda entry: entry[1])
        times, levels = np.reshape([entry[1:] for entry in alike], (-1, 2)).T
        return [entry[0] for entry in alike], times, levels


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
        quotes, times, levels = market.quoted("prices", name)
        if quotes:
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


def _caplets(options: Options, market: _CurvesAndVolatilities) -> np.ndarray:
    table, flows = options.items, options.items.floating
    floating, fixed = (leg["amount"] * market.exp(log_unit_value(leg, market.curves)) for leg in (flows, table.fixed))
    unit, fix_to = fixed / table.fixed["amount"], market.time(flows["fix_to"])
    # Every period of a trade takes the flat volatility of a cap that ends with it.
    last, (volatility, shift) = np.zeros(options.owner.max() + 1), np.full((2, len(flows)), np.nan)
    np.maximum.at(last, options.owner, fix_to)
    for name in set(flows["index"]):
        (quotes, times, levels), on_index = market.quoted("caps", name), (flows["index"] == name) & ~flows["convex"]
        if quotes:
            volatility[on_index] = np.interp(last[options.owner[on_index]], times, levels)
            shift[on_index] = quotes[0].lognormal_shift
    forward = table.strike + (floating + fixed) / (unit * table.size)
    deviation = volatility * np.sqrt(caplet_time(market.time(flows["fix_from"]), fix_to))
    vanilla, exercised = _price(forward, table.strike, table.direction, deviation, shift)
    return table.held * unit * np.where(np.isnan(table.payout), table.size * vanilla, table.payout * exercised)


def _swaption_volatility(option: Bermudan, market: _CurvesAndVolatilities) -> tuple[float, float]:
    """Return a swaption's volatility, interpolated linearly in tenor and then in expiry, and its lognormal shift.

    Both are NaN if it has several exercise dates, or if its index has no quotes.
    """
    stream = next(leg for leg in option.streams if leg.style.index)
    quotes, times, levels = market.quoted("swaptions", stream.style.index.name if stream.style.index else "")
    if len(option.exercise) > 1 or not quotes:
        return np.nan, np.nan
    tenors = np.array([quote.parts[1][1].years for quote in quotes])
    tenor = round(12 * float(years_between(days(max(stream.start, option.exercise[0])), stream.end))) / 12
    order, expiries = np.argsort(tenors), np.unique(times)
    by_tenor = [order[times[order] == expiry] for expiry in expiries]
    by_expiry = [np.interp(tenor, tenors[rows], levels[rows]) for rows in by_tenor]
    return float(np.interp(market.time(option.exercise[0]), expiries, by_expiry)), quotes[0].lognormal_shift


def _swaptions(options: Options, market: _CurvesAndVolatilities) -> np.ndarray:
    table, flows = options.items, options.items.flows
    unit = market.exp(log_unit_value(flows, market.curves))
    value, annuity = (np.bincount(flows["owner"], amount * unit) for amount in (flows["amount"], table.per_rate))
    strike = np.array([next(leg.rate for leg in option.streams if not leg.style.index) for option in table.options])
    volatility, shift = np.array([_swaption_volatility(option, market) for option in table.options]).T
    deviation = volatility * np.sqrt(market.time(options.last_event))
    price = _price(strike - value / annuity, strike, -np.sign(annuity), deviation, shift)[0]
    is_unpaid = options.last_payment > market.curves.as_of
    return np.array([option.held for option in table.options]) * is_unpaid * np.abs(annuity) * price


_FORMULAS: dict[type, Callable[[Options, _CurvesAndVolatilities], np.ndarray]] = {
    FxVanilla: _fx_options,
    Optionlets: _caplets,
    Bermudan: _swaptions,
    Regressed: _swaptions,
    LinkedOption: _linked_options,
}


def market_values(run: Run) -> Float[np.ndarray, " trade"]:
    """Return the value of each trade's options by the market's formulas.

    It is NaN for a trade with no options, or with one that lacks a formula or a quote.
    """
    count, market = len(run.resolved.portfolio.trades), _CurvesAndVolatilities(run)
    values, has_options = np.zeros(count), np.zeros(count, bool)
    for batch in run.resolved.batches:
        for kind, options in batch.options.items():
            has_options[owner := batch.trades[options.owner]] = True
            np.add.at(values, owner, _FORMULAS[kind](options, market) if kind in _FORMULAS else np.nan)
    return np.where(has_options, values, np.nan)

"""The SA-CCR add-on of each netting set, projected on paths.

The rules are homogeneous in money, so they are applied to amounts that are already divided by the numeraire.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.capital import _rules as rules
from xvajax.capital._formulas import maturity_factor, option_delta, supervisory_duration
from xvajax.capital._positions import Positions, market_order
from xvajax.conventions._tenors import years_between
from xvajax.numerics._arrays import Array, pad, pytree, size_class
from xvajax.numerics._kinks import magnitude, safe_divide
from xvajax.products._pieces import FxVanilla


@pytree
class FxRows:
    """FX trades, each as the larger of two amounts of currency. Those with one foreign leg are netted beforehand."""

    hedging_set: Array
    netting_set: Array
    currency: Array  # [leg, row]

    def size(self, amounts: Array, unit: Array) -> Array:
        """[row, path]: the signed value of each row's larger leg, from amounts [leg, row]."""
        copy = jnp.minimum(self.netting_set, len(unit) - 1)
        first, second = amounts[..., None] * unit[copy, self.currency]
        return jnp.where(jnp.abs(first) >= jnp.abs(second), first, second)


@pytree
class Notionals:
    """What changes with the date, which is the first axis. Amounts carry their supervisory and maturity factors."""

    rates: Array  # [netting set, currency]: the whole add-on, in that currency
    fx: Array  # [leg, row]
    options: Array
    option_deviation: Array


@pytree
class AddOns:
    """The hedging sets of a book. The option rows follow those of the FX option valuer."""

    notionals: Notionals
    fx: FxRows
    options: FxRows
    option_direction: Array  # call or put on the pair's first currency in market order
    option_order: Array  # −1 if the option's pair is written the other way round
    owner: Array  # [FX hedging set]: its netting set
    outstanding: Array  # [(notional, notional × maturity), date, netting set, currency]

    @classmethod
    def of(
        cls, positions: Positions, options: Sequence[tuple[int, FxVanilla]], currencies: Sequence[str], sets: int
    ) -> Self:
        times = positions.times
        outstanding = np.zeros((2, len(times), sets, len(currencies)))
        hedging_sets: dict[tuple[int, str], int] = {}

        def count(netting_set: int, currency: str, notional: Array, maturity: float) -> None:
            left = maturity - times
            outstanding[:, :, netting_set, currencies.index(currency)] += (
                np.abs(notional) * (left > 0) * [left**0, left]
            )

        def row(netting_set: int, pair: str, legs: Sequence[tuple[str, Array]], maturity: float) -> tuple[tuple, Array]:
            count(netting_set, *legs[0], maturity)
            (first, amount), (second, other) = legs[0], legs[1] if len(legs) > 1 else (legs[0][0], 0 * times)
            hedging_set = hedging_sets.setdefault((netting_set, pair), len(hedging_sets))
            key = hedging_set, netting_set, currencies.index(first), currencies.index(second)
            return key, rules.FX_FACTOR * maturity_factor(maturity - times) * np.stack(
                [amount + 0 * times, other + 0 * times]
            )

        for rate in positions.rates:
            count(rate.netting_set, rate.currency, rate.notional, rate.maturity)
        netted: dict[tuple, Array] = defaultdict(float)
        for number, position in enumerate(positions.fx):
            key, amounts = row(*position)
            netted[(*key, number if len(position.legs) > 1 else -1)] += amounts
        option_rows, orders = [], []
        for netting_set, option in options:
            pair = "".join(market_order((option.pair[:3], option.pair[3:])))
            legs = (option.pair[:3], option.notional), (option.pair[3:], option.notional * option.strike)
            foreign = [leg for leg in legs if leg[0] != positions.base]
            option_rows.append(row(netting_set, pair, foreign, float(years_between(positions.as_of, option.delivery))))
            orders.append(1 if pair == option.pair else -1)
        size = size_class(len(options), 2) if options else 0
        fx, fx_amounts = _fx_rows(list(netted.items()), size_class(len(netted), 2) if netted else 0, len(times))
        option_table, option_amounts = _fx_rows(option_rows, size, len(times))
        expiry = pad(years_between(positions.as_of, [option.expiry for _, option in options]), size)
        deviation = rules.FX_VOLATILITY * np.sqrt(np.maximum(expiry - times[:, None], 1 / 250))
        return cls(
            Notionals(_rate_add_ons(positions, currencies, sets), fx_amounts, option_amounts, deviation),
            fx,
            option_table,
            pad(np.array([option.direction for _, option in options], float) * orders, size),
            pad(np.array(orders, float), size),
            pad(
                np.array([owner for owner, _ in hedging_sets], int), size_class(len(hedging_sets)) * bool(hedging_sets)
            ),
            outstanding,
        )

    def add_on(self, notionals: Notionals, unit: Array, option_moneyness: Array | None) -> Array:
        """[netting set, path] on one date, from `Paths.unit` and each option's ln(forward / strike)."""
        rates = jnp.sum(notionals.rates[..., None] * unit, axis=1)
        if not len(self.owner):
            return rates
        effective = jax.ops.segment_sum(self.fx.size(notionals.fx, unit), self.fx.hedging_set, len(self.owner))
        if option_moneyness is not None:
            moneyness, direction = option_moneyness * self.option_order[:, None], self.option_direction[:, None]
            delta = option_delta(moneyness, direction, notionals.option_deviation[:, None])
            effective = effective.at[self.options.hedging_set].add(delta * self.options.size(notionals.options, unit))
        return rates.at[self.owner].add(magnitude(effective))

    def maturity(self, spot: Array) -> Array:
        """[date, netting set]: the remaining life, weighted by notionals at today's FX rates [copy, currency]."""
        notional, weighted = jnp.sum(self.outstanding * spot, axis=-1)
        return safe_divide(weighted, notional)


def _fx_rows(rows: Sequence[tuple[tuple, Array]], size: int, dates: int) -> tuple[FxRows, np.ndarray]:
    keys = pad(np.array([key[:4] for key, _ in rows], int).reshape(-1, 4), size).T
    amounts = pad(np.array([amounts for _, amounts in rows]).reshape(-1, 2, dates), size)
    return FxRows(keys[0], keys[1], keys[2:]), amounts.transpose(2, 1, 0)


def _rate_add_ons(positions: Positions, currencies: Sequence[str], sets: int) -> np.ndarray:
    times = positions.times
    buckets: dict[tuple, np.ndarray] = defaultdict(lambda: np.zeros((len(times), 3)))
    for rate in positions.rates:
        end = rate.end - times
        effective = (
            rate.notional * supervisory_duration(rate.start - times, end) * maturity_factor(rate.maturity - times)
        )
        buckets[rate.netting_set, rate.currency, rate.basis][np.arange(len(times)), (end >= 1) * 1 + (end > 5)] += (
            effective
        )
    add_ons = np.zeros((len(times), sets, len(currencies)))
    for (netting_set, currency, basis), amounts in buckets.items():
        factor = rules.RATE_FACTOR * (rules.BASIS_SCALE if basis else 1)
        add_ons[:, netting_set, currencies.index(currency)] += factor * np.sqrt(
            np.sum(amounts @ rules.BUCKET_CORRELATION * amounts, axis=1)
        )
    return add_ons

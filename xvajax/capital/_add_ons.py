"""The SA-CCR add-on of each netting set, projected on paths.

The rules are homogeneous in money, so they are applied to amounts that are already divided by the numeraire.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.capital._rules import Rules
from xvajax.capital._sa_ccr import (
    bucket_correlation,
    maturity_bucket,
    maturity_factor,
    option_delta,
    supervisory_duration,
)
from xvajax.exposure._valuer import OptionView
from xvajax.numerics._arrays import Array, pad, pytree, size_class, weighted_totals
from xvajax.numerics._kinks import magnitude, safe_sqrt
from xvajax.products._positions import FxPosition, Positions, RatePosition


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
    """Amounts with their supervisory and maturity factors, on one date or stacked over the dates."""

    rates: Array  # [netting set, currency]: the add-on in that currency, of the hedging sets without options
    buckets: Array  # [netting set, currency, bucket]: the linear trades of those with options; `None` with no options
    rate_options: dict[str, Array]  # by valuer, [option, bucket]
    fx: Array  # [leg, row]
    options: Array
    option_deviation: Array


@pytree
class AddOns:
    """The FX hedging sets of a book. The option rows follow those of the FX option valuer."""

    fx: FxRows
    options: FxRows
    option_direction: Array
    option_order: Array
    owner: Array  # [hedging set]: its netting set
    rate_options: dict[str, Array]  # by valuer, [(netting set, currency), option]
    bucket_correlation: Array
    rate_volatility: Array

    @classmethod
    def of(cls, positions: Positions, margin_days: Sequence[float | None], rules: Rules) -> tuple[Self, Notionals]:
        """With the notionals over time, for a margin period in business days of each netting set that is margined."""
        times, options = positions.times, positions.fx_options
        factor, _, volatility = rules["sa_ccr"]["classes"]["fx"]
        hedging_sets: dict[tuple[int, str], int] = {}

        def row(position: FxPosition) -> tuple[tuple, Array]:
            (first, amount), (second, other) = [*position.legs, (position.legs[0][0], 0 * times)][:2]
            hedging_set = hedging_sets.setdefault((position.netting_set, position.pair), len(hedging_sets))
            scale = factor * maturity_factor(position.maturity - times, margin_days[position.netting_set])
            return (hedging_set, position.netting_set, first, second), scale * np.stack([amount, other])

        netted: dict[tuple, Array] = defaultdict(float)
        for number, position in enumerate(positions.fx):
            key, amounts = row(position)
            netted[(*key, number if len(position.legs) > 1 else -1)] += amounts
        fx, fx_amounts = _fx_rows(list(netted.items()), len(times))
        option_rows, option_amounts = _fx_rows([row(option.position) for option in options], len(times))
        terms = pad(np.array([option[1:] for option in options], float).reshape(-1, 3), len(option_rows.netting_set))
        deviation = volatility * np.sqrt(np.maximum(terms[:, 0] - times[:, None], 1 / 250))
        owner = pad(np.array([owner for owner, _ in hedging_sets], int), _rows_for(len(hedging_sets)))
        places = {name: np.array([one[:2] for one in some]).T for name, some in positions.rate_options.items()}
        notionals = Notionals(*_rate_notionals(positions, margin_days, rules), fx_amounts, option_amounts, deviation)
        return cls(
            fx,
            option_rows,
            terms[:, 1],
            terms[:, 2],
            owner,
            places,
            bucket_correlation(rules),
            np.array(rules["sa_ccr"]["classes"]["rates"][2]),
        ), notionals

    def add_on(
        self, notionals: Notionals, unit: Array, option_moneyness: Array | None, views: dict[str, OptionView]
    ) -> Array:
        """[netting set, path] on one date, from `Paths.unit` each FX option's ln(forward / strike), and the rate
        options.
        """
        rates = jnp.sum((notionals.rates[..., None] + self._with_options(notionals, views)) * unit, axis=1)
        if not len(self.owner):
            return rates
        effective = jax.ops.segment_sum(self.fx.size(notionals.fx, unit), self.fx.hedging_set, len(self.owner))
        if option_moneyness is not None:
            moneyness, direction = option_moneyness * self.option_order[:, None], self.option_direction[:, None]
            delta = option_delta(moneyness, direction, notionals.option_deviation[:, None])
            effective = effective.at[self.options.hedging_set].add(delta * self.options.size(notionals.options, unit))
        return rates.at[self.owner].add(magnitude(effective))

    def _with_options(self, notionals: Notionals, views: dict[str, OptionView]) -> Array:
        """[netting set, currency, path]: the add-on of rates trades together with the options on them."""
        if notionals.buckets is None:
            return 0.0
        buckets = notionals.buckets[..., None]
        for name, (netting_set, currency) in self.rate_options.items():
            count = len(currency)
            view = jax.tree.map(lambda one, count=count: one[:count].reshape(count, -1), views[name])
            # The least shift that takes the forward and the strike to 0.1%.
            shift = jnp.maximum(0.001 - jnp.minimum(view.forward, view.strike), 0)
            deviation = self.rate_volatility * jnp.sqrt(jnp.maximum(view.expiry, 1 / 250))
            delta = option_delta(jnp.log((view.forward + shift) / (view.strike + shift)), view.direction, deviation)
            delta, (sets, currencies) = view.unexercised * delta + view.exercised * view.direction, buckets.shape[:2]
            totals = weighted_totals(
                notionals.rate_options[name], delta, netting_set * currencies + currency, sets * currencies
            )
            buckets = buckets + totals.reshape(sets, currencies, *totals.shape[1:])
        return safe_sqrt(jnp.sum(jnp.einsum("ab,scbp->scap", self.bucket_correlation, buckets) * buckets, axis=2))


def _rows_for(count: int) -> int:
    return size_class(count, 2) if count else 0


def _fx_rows(rows: Sequence[tuple[tuple, Array]], dates: int) -> tuple[FxRows, np.ndarray]:
    keys = pad(np.array([key[:4] for key, _ in rows], int).reshape(-1, 4), _rows_for(len(rows))).T
    amounts = pad(np.array([amounts for _, amounts in rows]).reshape(-1, 2, dates), _rows_for(len(rows)))
    return FxRows(keys[0], keys[1], keys[2:]), amounts.transpose(2, 1, 0)


def _rate_notionals(
    positions: Positions, margin_days: Sequence[float | None], rules: Rules
) -> tuple[Array, Array, dict[str, Array]]:
    times, own = positions.times, rules["sa_ccr"]

    def bucketed(rate: RatePosition) -> np.ndarray:
        end, factor = rate.end - times, maturity_factor(rate.maturity - times, margin_days[rate.netting_set])
        effective = rate.notional * supervisory_duration(rate.start - times, end) * factor
        return own["classes"]["rates"][0] * effective[:, None] * np.eye(3)[maturity_bucket(end)]

    hedging_sets: dict[tuple, Array] = defaultdict(float)
    for rate in positions.rates:
        hedging_sets[rate[:3]] += bucketed(rate)
    add_ons, buckets = positions.zeros(), np.stack([positions.zeros()] * 3, axis=-1) if positions.rate_options else None
    for (netting_set, currency, basis), amounts in hedging_sets.items():
        if buckets is not None and not basis:
            buckets[:, netting_set, currency] = amounts
            continue
        size = np.sqrt(np.maximum(np.sum(amounts @ bucket_correlation(rules) * amounts, axis=1), 0))
        add_ons[:, netting_set, currency] += (own["basis_scale"] if basis else 1) * size
    return (
        add_ons,
        buckets,
        {name: np.stack(list(map(bucketed, some)), axis=1) for name, some in positions.rate_options.items()},
    )

"""The fast path: a netting set's flows in one currency collapse to a few coefficients a date.

Flows of value w and duration β are together worth

    growth · Σ w·exp(−βx − β²v/2) = growth · Σ_n (Σ w·βⁿ) · (−1)ⁿ Heₙ(x; v) / n!

for the short-rate state x of variance v, with He the Hermite polynomials. So the work on paths is one polynomial,
however many trades there are. A coupon that has begun to fix has stopped following x, by a small normal δ that is
linear in the last few steps' draws. It adds growth · w · (δ − βxδ), centred so that its mean is exact.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.conventions import years_between
from xvajax.market import Curves
from xvajax.numerics import (
    Array,
    Grouping,
    PaddingSizes,
    decay_integral,
    hermite_to_monomials,
    nan_unless,
    pad,
    pad_rows,
    powers,
    pytree,
    ragged,
    static,
    take,
)
from xvajax.pricers._context import PricingContext
from xvajax.pricers._flows import Flows
from xvajax.pricers._pricer import FlowPricer, Pricer
from xvajax.pricers._series import Prepared, Series
from xvajax.pricers._series_under_smile import SeriesUnderSmile
from xvajax.simulation import MOST_TERMS, Drivers

# The series is sized so that the longest flow errs by `_AIM` of its value at this volatility, and fails past `_LIMIT`.
_USUAL_VOLATILITY, _AIM, _LIMIT = 0.015, 1e-6, 1e-4
# The further terms that it takes under a smile of rates, whose tails are fatter.
FAT_TAILS = 4
# With no more lags than this, a second form of the series for the usual dates would not repay its compilation.
_FEW_LAGS = 8
# From a coupon's first fixing to its payment; beyond this δ is no longer small.
LONGEST_FIXING = np.timedelta64(400, "D")


def collapses(flows: np.ndarray) -> np.ndarray:
    """Return whether the fast path can value each flow."""
    brief = (flows["power"] == 0) | (flows["pay"] - flows["fix_from"] <= LONGEST_FIXING)
    return brief & (flows["reset_currency"] == "")


def series_error(reach: Array, terms: int) -> Array:
    """Return the series' root-mean-square error per unit of value, if ln(value) has the standard deviation `reach`.

    >>> print(f"{series_error(np.array(0.5), terms=8):.1e}")
    1.9e-05
    """
    return reach**terms / math.sqrt(math.factorial(terms))


def moment_steps(
    a: Array, times: Array, terms: int, in_bond: Array | float = 1.0
) -> Float[Array, "date currency term term"]:
    """Return the matrices that take the moments Σ w·βᵐ one step back, to each date.

    A step back of length Δ takes every β to B(Δ) + e^(−aΔ)·β, which mixes its powers.
    """
    length = jnp.diff(times, append=times[-1])[:, None]
    n, m = np.indices((terms,) * 2)
    shift = powers(in_bond * decay_integral(a, length), terms)[..., np.maximum(n - m, 0)]
    return np.vectorize(math.comb)(n, m) * shift * powers(jnp.exp(-a * length), terms)[..., None, :]


def within_limit(longest: Float[Array, "date currency"], variance: Array, terms: int) -> Bool[Array, " currency"]:
    """Return whether `terms` terms are enough, for the `longest` β and the short rate's `variance` on each date."""
    return ~(series_error(jnp.sqrt(jax.lax.stop_gradient(jnp.max(longest**2 * variance, axis=0))), terms) > _LIMIT)


@pytree
class FastFlows(FlowPricer):
    """The flows on a fast path, each with the last date that it is alive on.

    There is a *fixing* for each flow and step in which δ grows. Each flow is summed into one of some *slots* of its
    row. A slot is a currency, or a pair of factors.
    """

    flows: Flows
    last_date: Int[Array, " flow"]
    last_pay: Float[Array, " currency"]
    fixing_flow: Int[Array, " fixing"]
    fixing_step: Int[Array, " fixing"]

    def _values(self, context: PricingContext) -> Array:
        return nan_unless(jnp.all(self.accurate(context)), self.flows.values(context))

    def _ending(self, amounts: Array, slot: Array, slots: int, context: PricingContext) -> jax.Array:
        """Add up `amounts` [flow, ...] by each flow's last date, row and `slot`, as [date, row, slot, ...]."""
        shape = len(context.times), context.rows.members, slots
        cell = jnp.ravel_multi_index((self.last_date, self.flows.row, slot), shape, mode="clip")
        return jax.ops.segment_sum(amounts, cell, math.prod(shape)).reshape(*shape, *amounts.shape[1:])

    def _outliving(self, weights: Array, slot: Array, shape: tuple[int, ...]) -> tuple[np.ndarray, jax.Array]:
        """Return the steps [date, lag] that each date reads, and the fixings' `weights` in each of those steps.

        The weights are summed over the flows that outlive the date, into the `shape` [date, lag, row, slot].
        """
        (dates, lags), flow, step = shape[:2], self.fixing_flow, self.fixing_step
        where = step, self.last_date[flow] - step, self.flows.row[flow], slot[flow]
        ending = jax.ops.segment_sum(weights, jnp.ravel_multi_index(where, shape, mode="clip"), math.prod(shape))
        ending = ending.reshape(*shape, *weights.shape[1:])
        alive, date = jnp.einsum("al,kl...->ka...", np.triu(np.ones((lags, lags))), ending), np.arange(dates)[:, None]
        reach = date + np.arange(1 - lags, 1)
        window = np.maximum(reach, 0)
        return window, alive[window, date - window] * (reach >= 0).reshape(dates, lags, *[1] * (alive.ndim - 2))


@pytree
class CollapsedPricer(FastFlows):
    """The fast path for flows that depend on one short rate."""

    series: Series
    further: tuple[int, ...] = static()  # as in `SeriesUnderSmile`; empty if no flow's rates have a smile

    @property
    def terms(self) -> int:
        return self.series.terms

    @property
    def lags(self) -> int:
        return self.series.lags

    @classmethod
    def of(
        cls,
        name: str,
        table: np.ndarray,
        curves: Curves,
        drivers: Drivers,
        times: np.ndarray,
        terms: int,
        padding: PaddingSizes,
    ) -> Self:
        flows = Flows.of(table, curves, drivers)
        last_date: Array = np.searchsorted(times, flows.until) - 1
        # A window that opens on a date has revealed nothing by then, unless it also closes.
        first_step = np.maximum(np.searchsorted(times, flows.fix_from + 1e-9 * (flows.fix_to > flows.fix_from)), 1)
        flow, lag = ragged(np.maximum(last_date - first_step + 1, 0) * (flows.power != 0))
        last_pay = np.zeros(len(drivers.currencies))
        np.maximum.at(last_pay, flows.currency, years_between(curves.as_of, table["pay"]))
        # The last flow is always padding, for the padded fixings to point at.
        size = padding(f"flows of {name}", len(table) + 1, 64)
        fixings = padding(f"fixings of {name}", len(flow), 64)
        # Grid dates and call dates coincide on some days and not on others.
        lags = padding.with_one_spare(f"lags of {name}", int(lag.max(initial=0)) + 1)
        fixing = pad(flow, fixings, size - 1), pad(last_date[flow] - lag, fixings)
        usual = padding(
            f"usual lags of {name}", _usual_lags(last_date[flow] - lag, last_date[flow], len(times)), spare=False
        )
        count = max(len(drivers.money), int(flows.currency.max()) + 1)
        # The steps' shocks are a Cholesky factor, so the job's nth currency is moved by its first n draws.
        draws = tuple(n + 1 if drivers.own is None or n == 0 else 0 for n in range(count))
        series = Series(terms, lags, usual if 3 * usual <= 2 * lags and lags > _FEW_LAGS else lags, draws)
        further = drivers.positions([drivers.rate_smiles.get(name, "") for name in drivers.currencies[:count]])
        under_smile = tuple(further.tolist()) if further[flows.currency].any() else ()
        return cls(pad_rows(flows, size), pad(last_date, size), last_pay, *fixing, series, under_smile)

    def plus(self, other: Self) -> Self:
        """Return a pricer with the flows of `other` after its own.

        The two must have the same number of terms, and either both or neither must have flows that fix in arrears.
        """

        def joined(*columns: Array) -> np.ndarray:
            width = max(column.shape[-1] for column in columns)
            return np.concatenate([pad(column, width, axis=1) if column.ndim > 1 else column for column in columns])

        lags = max(self.lags, other.lags)
        usual = lags if self.series.usual_lags == self.lags else self.series.usual_lags
        series = Series(self.terms, lags, usual, max(self.series.draws, other.series.draws, key=len))
        shared: dict[str, Any] = {"series": series, "further": max(self.further, other.further, key=len)}
        other = replace(other, fixing_flow=other.fixing_flow + len(self.last_date), **shared)
        both = jax.tree.map(joined, replace(self, **shared), other)
        return replace(both, last_pay=np.maximum(self.last_pay, other.last_pay))

    def in_pieces(self, flows: int, fixings: int) -> list[Self]:
        """Return pricers of so many flows and fixings each, whose coefficients add up to this one's."""
        if (len(self.last_date), len(self.fixing_flow)) == (flows, fixings):
            return [self]
        count, pieces, first = len(np.trim_zeros(np.asarray(self.flows.amount), "b")), list[Self](), 0
        starts = np.searchsorted(self.fixing_flow, np.arange(count + 1))
        while first < count or not pieces:
            last = min(first + flows - 1, int(np.searchsorted(starts, starts[first] + fixings, "right")) - 1)
            own, rows = np.s_[starts[first] : starts[last]], take((self.flows, self.last_date), np.s_[first:last])
            fixing = pad(self.fixing_flow[own] - first, fixings, flows - 1), pad(self.fixing_step[own], fixings)
            pieces.append(type(self)(*pad_rows(rows, flows), self.last_pay, *fixing, self.series, self.further))
            first = last
        return pieces

    def accurate(self, context: PricingContext) -> Bool[Array, " currency"]:
        """Return whether the series is long enough for each currency's volatility."""
        longest = decay_integral(context.reversion, jnp.maximum(self.last_pay - context.times[:, None], 0))
        terms = max(self.terms - FAT_TAILS * bool(self.further), 1)
        return within_limit(longest, context.market.steps.rate_variance[0], terms)

    def prepare(self, context: PricingContext) -> Prepared:
        """Return the coefficients [date, row, currency, term] that `Series` reads, and what its deltas need."""
        coefficients, fixed = take(
            self._coefficients(self._values(context), context), np.s_[:, :, : len(self.series.draws)]
        )
        if self.further:
            return coefficients, fixed, jnp.tile(context.reversion[: len(self.further)], (len(context.times), 1))
        return coefficients, fixed, self._is_long(len(context.times))

    def _is_long(self, dates: int) -> Float[Array, " date"]:
        """Return 1 on each date when a live coupon began to fix more than the usual lags before."""
        latest = jnp.zeros(dates, int).at[self.fixing_step].max(self.last_date[self.fixing_flow])
        earlier = jnp.pad(jax.lax.cummax(latest), (self.series.usual_lags, 0), constant_values=-1)[:dates]
        return 1.0 * (earlier >= np.arange(dates))

    def _coefficients(self, values: Array, context: PricingContext) -> tuple[Array, Array | None]:
        variance = context.by_row(context.market.steps.rate_variance)
        coefficients = jnp.asarray(hermite_to_monomials(self._moments(values, context), variance))
        loadings, centring, fixed = self._fixings(values, context)
        return jnp.concatenate([coefficients.at[..., :2].add(centring), loadings], axis=-1), fixed

    def ladder(self, context: PricingContext, nodes: Array) -> Float[Array, "date row currency node"]:
        """Return today's value of zero-coupon bonds with the live flows' curve risk."""
        flows, values = self.flows, self.flows.values(context)
        dates = jnp.stack([flows.pay, flows.start, flows.end])
        amounts = values * jnp.stack([flows.power**0, flows.power, -flows.power])
        right = jnp.clip(jnp.searchsorted(nodes, dates), 1, len(nodes) - 1)
        share = (dates - nodes[right - 1]) / (nodes[right] - nodes[right - 1])
        ending = jnp.zeros((len(context.times), context.rows.members, len(context.reversion), len(nodes)))
        cell = self.last_date, flows.row, flows.currency, jnp.stack([right - 1, right])
        return jax.lax.cumsum(ending.at[cell].add(amounts * jnp.stack([1 - share, share])), reverse=True)

    def _moments(self, values: Array, context: PricingContext) -> Float[Array, "date row currency term"]:
        """Return the moments Σ w·βⁿ of the flows that are alive on each date."""
        flows, a, times = self.flows, context.reversion, context.times
        beta = flows.duration(a, times[self.last_date])
        ending = self._ending(values[:, None] * powers(beta, self.terms), flows.currency, len(a), context)
        mix = moment_steps(a, times, self.terms)

        def step_back(later: jax.Array, date: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
            moments = jnp.sum(date[0] * later[:, :, None, :], axis=-1) + date[1]
            return moments, moments

        return jax.lax.scan(step_back, jnp.zeros_like(ending[0]), (mix, ending), reverse=True)[1]

    def _fixings(self, values: Array, context: PricingContext) -> tuple[Array, Array, Array | None]:
        """Return the loadings of Σ w·δ and Σ w·β·δ on the recent steps' shocks to the short rate.

        The second result centres them, as terms in 1 and x. The third is for deltas, and is otherwise `None`: Σ w and Σ
        w·β, times the loading that is fixed by each date.
        """
        a, times, steps = context.reversion, context.times, context.market.steps
        flows, step = take(self.flows, self.fixing_flow), self.fixing_step
        fixed, noise = flows.fixed_loading(a, times[jnp.maximum(step - 1, 0)], times[step])
        kinds = [-fixed, noise] + ([flows.fixed_by(a, times[step], times[step])] if context.with_deltas else [])
        weight = powers(flows.duration(a, times[step]), 2)[:, :, None] * jnp.stack(kinds, axis=1)[:, None]
        shape = len(times), self.lags, context.rows.members, len(a)
        window, alive = self._outliving(values[self.fixing_flow, None, None] * weight, self.flows.currency, shape)
        settled, alive = alive[:, -1, ..., 2] if context.with_deltas else None, alive[..., :2]
        elapsed = (times[:, None] - times[window])[:, :, None, None]
        decay, bond = jnp.exp(-a * elapsed), decay_integral(a, elapsed)
        plain, weighted = alive[..., 0, :], (alive[..., 1, :] - bond[..., None] * alive[..., 0, :]) / decay[..., None]

        rate_variance, covariance = (
            context.by_row(jnp.sum(steps.rate_shock * shock, axis=-1))[window]
            for shock in (steps.rate_shock, steps.spot_shock)
        )
        with_rate, with_spot = decay * rate_variance, covariance - bond * rate_variance
        centring = weighted[..., 0] * with_rate - plain[..., 0] * with_spot, weighted[..., 0] * with_spot
        # To [date, row, currency, (δ, βδ) × (step's, bridge's) × window].
        loadings = jnp.stack([plain, weighted]).transpose(1, 3, 4, 0, 5, 2).reshape(len(times), *shape[2:], -1)
        return loadings, jnp.stack(centring, axis=-1).sum(axis=1), settled

    @property
    def on_paths(self) -> Series | SeriesUnderSmile:
        return SeriesUnderSmile(self.terms, self.lags, self.further) if self.further else self.series


@pytree
class OneCurrencyRows(CollapsedPricer):
    """The fast path for rows that each have flows in one currency alone, as the swaps under swaptions do."""

    row_currency: Int[Array, " row"]

    def prepare(self, context: PricingContext) -> Prepared:
        """Return what `CollapsedPricer.prepare` does, but as [date, row, term], since each row has one currency."""
        # The rows stand in for the currencies of a market that has a single row.
        selection = context.copy(jnp.arange(len(self.row_currency))), slice(None), self.row_currency
        steps = jax.tree.map(lambda values: values[selection].swapaxes(0, 1)[None], context.market.steps)
        market, reversion = replace(context.market, steps=steps), context.reversion[self.row_currency]
        by_row = replace(context, market=market, reversion=reversion, rows=Grouping(None, 1, 1))
        turned = replace(self, flows=replace(self.flows, row=0 * self.flows.row, currency=self.flows.row))
        coefficients, fixed = take(turned._coefficients(self._values(context), by_row), np.s_[:, 0])
        return coefficients, fixed, self._is_long(len(context.times))


def _usual_lags(step: Array, last_date: Array, dates: int) -> int:
    """Return the lags that are enough on three dates in four, for fixings in each `step` that last to `last_date`."""
    latest = np.zeros(dates, int)
    np.maximum.at(latest, step, last_date)
    reach = np.maximum.accumulate(latest)
    needed = np.arange(dates) - np.searchsorted(reach, np.arange(dates)) + 1
    return int(np.quantile(np.maximum(needed[: reach[-1] + 1], 1), 0.75, method="higher"))


def collapsed_of(pricers: Mapping[str, Pricer]) -> CollapsedPricer | None:
    """Return the fast path among a batch's pricers, if the batch has flows that take it."""
    return fast if isinstance(fast := pricers.get("collapsed"), CollapsedPricer) else None


def usual_terms(times: np.ndarray, last_pay: np.ndarray, reversion: np.ndarray, least: int = 8) -> int:
    """Return the number of terms that the series needs, from the time of each currency's last payment."""
    a = np.where(np.abs(reversion) < 1e-8, 1e-8, reversion)
    longest = -np.expm1(-a * np.maximum(last_pay - times[:, None], 0)) / a
    reach = _USUAL_VOLATILITY * np.max(longest * np.sqrt(-np.expm1(-2 * a * times[:, None]) / (2 * a)))
    return next((terms for terms in range(least, MOST_TERMS, 4) if series_error(reach, terms) < _AIM), MOST_TERMS)

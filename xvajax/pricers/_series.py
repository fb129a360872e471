"""The fast path on paths: values [row, path] = coefficients [row, currency × term] @ terms [currency × term, path].

A currency's terms are its growth times: the powers of its short rate x; its recent shocks, and their bridges' noise;
and −x times those.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate
from operator import add, mul
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics import (
    Array,
    derivative,
    derivatives_from,
    gradient_once,
    once,
    polynomial,
    product,
    pytree,
    ragged,
    static,
)
from xvajax.pricers._pricer import Deltas, PathPricer, Values
from xvajax.simulation import Block, Paths

# Up to this many rows, or a third as many as there are lags, the terms cost more to make than they save.
_FEW_ROWS = 4
T = TypeVar("T")
# The coefficients; what deltas need of the coupons that have fixed; and 1 if any coupon reads past the usual lags.
Prepared = tuple[Array, Array | None, Array]


@pytree
class Series(PathPricer):
    """The fast path's work on paths. It holds no flows, so that one compiled program serves any number of them."""

    terms: int = static()
    lags: int = static()
    usual_lags: int = static()  # enough on most dates, since only the first year has monthly steps
    # For each of the first currencies, which alone have flows: how many draws move its short rate, or 0 for all.
    draws: tuple[int, ...] = static()
    inline: bool = static(default=False)  # as in `Block.on_recent`

    def start(self, paths: int) -> None:
        return None

    def over_lags(self, work: Callable[["Series", Array], T], coefficients: Array, is_long: Array) -> T:
        """Return `work(series, coefficients)`, with no more lags than the date needs. Terms are the last axis."""
        if self.usual_lags == self.lags:
            return work(self, coefficients)

        def usual() -> T:
            powers, by_lag = jnp.split(coefficients, [self.terms], axis=-1)
            recent = by_lag.reshape(*powers.shape[:-1], 4, self.lags)[..., -self.usual_lags :]
            fewer = jnp.concatenate([powers, recent.reshape(*powers.shape[:-1], -1)], axis=-1)
            return work(replace(self, lags=self.usual_lags), fewer)

        return jax.lax.cond(is_long > 0, lambda: work(self, coefficients), usual)

    def _with_flows(self, now: Paths, shocks: Array) -> tuple[Paths, Array]:
        """Return the states and the shocks of the currencies that have flows."""
        return jax.tree.map(lambda states: states[:, : len(self.draws)], now), shocks[:, :, : len(self.draws)]

    def value(self, state: None, prepared: Prepared, now: Paths, block: Block, rows: int) -> tuple[None, Values]:
        now, shocks = self._with_flows(now, block.shocks)
        work = partial(Series._values, now=now, block=replace(block, shocks=shocks))
        return None, self.over_lags(work, prepared[0], prepared[2])

    def _values(self, coefficients: Array, now: Paths, block: Block) -> Values:
        rows, copies = len(coefficients), len(now.rate)
        if rows <= max(_FEW_ROWS, self.lags // 3):
            by_currency = now.growth * self._row_by_row(coefficients, now, block.shocks, block)[0]
            return reduce(add, (by_currency[:, n] for n in range(by_currency.shape[1])))
        if copies > 1:
            return self._by_own_copies(coefficients, now, block)
        rate, growth = now.rate[0], now.growth[0]
        powers = jnp.stack(list(accumulate([rate] * (self.terms - 1), mul, initial=growth)), axis=1)
        recent = gradient_once(growth[:, None] * self._recent(block.shocks[0], block))
        basis = jnp.concatenate([powers, recent, -rate[:, None] * recent], axis=1)
        return product(coefficients.reshape(rows, -1), basis.reshape(-1, block.paths), now.first_order)

    def _recent(self, shocks: Array, block: Block) -> Float[Array, "currency term path"]:
        """Return the short rates' recent shocks and then their bridges' noise, from one copy of the `shocks`."""
        draws = block.recent(self.lags).reshape(2 * self.lags, -1, block.paths)
        shocks = jnp.tile(shocks[-self.lags :], (2, 1, 1))
        # Slices are quicker forwards, and a product is quicker in reverse.
        by_draw = (shocks[:, :, n].T[..., None] * draws[:, n] for n in range(draws.shape[1]))
        return derivatives_from(reduce(add, by_draw), (shocks @ draws).swapaxes(0, 1))

    def _by_own_copies(self, coefficients: Array, now: Paths, block: Block) -> Values:
        """Return the values, with each row's first derivatives going to its own copy of the states and the shocks."""
        fixed, rate, growth, shocks = jax.lax.stop_gradient((coefficients, now.rate[0], now.growth[0], block.shocks[0]))
        powers = jnp.stack([rate**power for power in range(self.terms)], axis=1)
        recent, cut = self._recent(shocks, block), self.terms + 2 * self.lags
        by_currency = partial(jnp.einsum, "rcn,cnp->crp")
        weighted = by_currency(fixed[..., cut:], recent)
        value = by_currency(fixed[..., :cut], jnp.concatenate([powers, recent], axis=1)) - rate[:, None] * weighted
        slope = growth[:, None] * (by_currency(derivative(fixed[..., : self.terms]), powers[:, :-1]) - weighted)
        twin = sum(now.growth[:, n] * value[n] + now.rate[:, n] * slope[n] for n in range(len(rate)))
        of_powers, basis = coefficients[..., : self.terms].reshape(len(fixed), -1), growth[:, None] * powers
        twin += of_powers @ basis.reshape(-1, block.paths) + self._by_own_shocks(coefficients, rate, growth, block)
        return derivatives_from(once(reduce(add, (growth[n] * value[n] for n in range(len(rate))))), twin)

    def _by_own_shocks(self, coefficients: Array, rate: Array, growth: Array, block: Block) -> Values:
        """Return the running coupons' part of the values, from each row's own copy of the shocks."""
        counts = [count or block.shocks.shape[-1] for count in self.draws]
        (currency, draw), recent = ragged(np.array(counts)), block.recent(self.lags)
        loadings = self.on_draws(coefficients, block.shocks).reshape(*coefficients.shape[:2], 4 * self.lags, -1)
        loadings = loadings.swapaxes(2, 3)[:, currency, draw].reshape(len(coefficients), -1)
        scale = jnp.stack([growth, -rate * growth], axis=1)[currency]
        terms = scale[:, :, None] * jnp.moveaxis(recent, 2, 0).reshape(-1, 1, 2 * self.lags, block.paths)[draw]
        return loadings @ terms.reshape(-1, block.paths)

    def on_draws(self, coefficients: Float[Array, "row currency term"], shocks: Array) -> Array:
        """Turn the shocks' `coefficients` into those of the draws that make the shocks."""
        of_shocks = coefficients[..., self.terms :].reshape(*coefficients.shape[:2], 4, self.lags, 1)
        of_draws = of_shocks * jnp.swapaxes(shocks[:, -self.lags :], 1, 2)[:, :, None]
        return of_draws.reshape(*coefficients.shape[:2], -1)

    def deltas(self, state: None, prepared: Prepared, now: Paths, block: Block, rows: int) -> Deltas:
        return self._deltas(prepared, now, block.shocks, block)

    def some_deltas(
        self, wanted: Array, state: None, prepared: Prepared, now: Paths, block: Block, rows: int
    ) -> Deltas:
        """Return the `deltas` of the rows that are `wanted`, and 0 for the others."""
        inputs = prepared, now, block.shocks
        selected = jax.tree.map(lambda array: array[wanted] if array.shape[:1] == (rows,) else array, inputs)
        deltas = self._deltas(selected[0], selected[1], selected[2], block)
        return jnp.zeros((rows, *deltas.shape[1:]), deltas.dtype).at[wanted].set(deltas, unique_indices=True)

    def _deltas(self, prepared: Prepared, now: Paths, shocks: Array, block: Block) -> Deltas:
        """Return the deltas of rows that have states and shocks of their own."""
        (coefficients, fixed, is_long), spare = prepared, now.rate.shape[1] - len(self.draws)
        now, shocks = self._with_flows(now, shocks)
        work = partial(Series._row_by_row, now=now, shocks=shocks, block=block)
        values, weighted = self.over_lags(work, coefficients, is_long)
        assert fixed is not None
        slope = polynomial(derivative(coefficients[..., : self.terms]), now.rate) - weighted
        deltas = now.growth[:, None] * jnp.stack([slope - fixed[..., :1] + now.rate * fixed[..., 1:], values], axis=1)
        return jnp.pad(deltas, [(0, 0), (0, 0), (0, spare), (0, 0)])

    def _row_by_row(self, coefficients: Array, now: Paths, shocks: Array, block: Block) -> tuple[Array, Array]:
        """Return the value over growth, and the part of it that −x multiplies. Both are [row, currency, path]."""
        loadings = jnp.stack(jnp.split(self.on_draws(coefficients, shocks), 2, axis=-1))
        plain, weighted = block.on_recent(loadings, self.lags, inline=self.inline)
        return polynomial(coefficients[..., : self.terms], now.rate) + plain - now.rate * weighted, weighted

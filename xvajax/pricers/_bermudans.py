"""European and Bermudan swaptions on paths. After physical exercise, the underlying is on the fast path."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from xvajax.numerics import Array, cubic_weights, derivative, derivatives_from, jump, pad, pytree, weighted_totals
from xvajax.pricers._bermudan_grids import Bermudans
from xvajax.pricers._cash_settlements import RAMP_WIDTH
from xvajax.pricers._collapsed import OneCurrencyRows
from xvajax.pricers._context import PricingContext, PricingSetup, in_currency
from xvajax.pricers._pricer import ByName, Deltas, OptionPricer, OptionView, Values
from xvajax.pricers._series import Series
from xvajax.products import Options
from xvajax.simulation import Block, Paths, combine

State = tuple[jax.Array, ...]


@pytree
class BermudanPricer(Bermudans, OptionPricer):
    """Reads unexercised values off the grids, and follows exercise forwards."""

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Any]:
        pricers = super().of(options, setup)
        grids = pricers["bermudans"]

        def by_turn(values: Array, fill: int) -> np.ndarray:
            values = pad(values, setup.padding("bermudan turns", values.shape[1], spare=False), fill, axis=1)
            return pad(values, setup.padding("bermudan slots", values.shape[2]), fill, axis=2)

        row_currency = np.resize(grids.currency, grids.underlying_rows)
        underlying = grids.underlying and OneCurrencyRows(**vars(grids.underlying), row_currency=row_currency)
        deciding, decided = by_turn(grids.deciding, -1), by_turn(grids.decided, 0)
        return pricers | {"bermudans": replace(grids, deciding=deciding, decided=decided, underlying=underlying)}

    @property
    def lags(self) -> int:  # type: ignore[override]
        return self.underlying.lags if self.underlying else 0

    @property
    def on_paths(self) -> Self:
        return replace(self, quoted=None)

    def accurate(self, context: PricingContext) -> Bool[Array, " currency"] | bool:
        return self.underlying.accurate(context) if self.underlying else True

    def start(self, paths: int) -> State:
        """Return today's state, in which nothing is exercised.

        It holds the share [option, path] that has been exercised, and then the shares that had been exercised one, two
        or more exercise dates before the latest.
        """
        return (jnp.zeros((len(self.row), paths)),) * max(self.underlying_rows // len(self.row), 1)

    def _combine(self, coefficients: Float[Array, "option term"], terms: Float[Array, "currency term path"]) -> Array:
        """Return Σ coefficient × term [option, path], where each option takes the terms of its own currency."""
        wide = jax.nn.one_hot(self.currency, len(terms), dtype=terms.dtype)[..., None] * coefficients[:, None]
        return wide.reshape(len(wide), -1) @ terms.reshape(-1, terms.shape[-1])

    def _totals(self, values: Float[Array, "option path"], now: Paths, rows: int) -> Float[Array, "row currency path"]:
        """Add up the options' `values` by row and currency."""
        currencies, ones = now.rate.shape[1], jnp.ones_like(self.notional)[:, None]
        # With one sum and no spare, XLA repeats the reverse pass of the whole exposure for each option.
        cell = self.row * currencies + self.currency
        sums = weighted_totals(ones, values, cell, rows * currencies + 1, now.first_order)
        return sums[:-1].reshape(rows, currencies, -1)

    def _by_share(self, rows: Array) -> Array:
        """Return what each share in the state holds [share, option, term], from the underlying's rows [row, term]."""
        blocks = rows.reshape(-1, len(self.row), rows.shape[-1])[::-1] * self.notional[:, None]
        return jnp.diff(blocks, axis=0, prepend=jnp.zeros_like(blocks[:1]))

    def _orders(self, state: State, prepared: ByName, now: Paths, block: Block) -> list[jax.Array]:
        """Return the value over growth [option, path], and its first three derivatives to the short rate.

        Every copy of the market has the same paths. So all options share one matrix of terms, at the first copy's rate.
        """
        rate, scale = jax.lax.stop_gradient((now.rate[0], prepared["scale"][:, None]))
        weights = enumerate(cubic_weights(rate * scale))
        orders = [(1 - state[0]) * self._combine(prepared["tables"], nth * scale[..., None] ** n) for n, nth in weights]
        orders.append(jnp.zeros_like(state[0]))
        if not self.underlying:
            return orders
        terms, by_share = self.underlying.terms, self._by_share(prepared["underlying"][0])
        powers = jnp.stack([rate**power for power in range(terms)], axis=1)
        coupons = self.underlying.series.over_lags(partial(self._coupons, block), by_share, prepared["underlying"][2])
        for share, coefficients, (plain, weighted) in zip(state, by_share, coupons, strict=True):
            series = coefficients[:, :terms]
            for order, running in enumerate((plain - rate[self.currency] * weighted, -weighted, 0.0, 0.0)[:terms]):
                orders[order] += share * (self._combine(series, powers[:, : terms - order]) + running)
                series = derivative(series)
        return orders

    def _coupons(self, block: Block, series: Series, coefficients: Array) -> list[list[Array]]:
        """Return for each share Σ w·δ and Σ w·β·δ of the running coupons, as [option, path].

        The coefficients are laid out as `series` reads them.
        """
        (shares, count, _), lags = coefficients.shape, series.lags
        shocks = block.shocks[jnp.minimum(self.row, len(block.shocks) - 1), -lags:, self.currency]
        loadings = coefficients[..., series.terms :].reshape(shares, count, 2, 2, lags, 1).swapaxes(1, 2)
        on_draws = (loadings * shocks[:, None]).reshape(shares, 2, count, -1)
        draws = block.recent(lags).reshape(-1, block.paths)
        return [[combine(on_draws[share, n], draws) for n in range(2)] for share in range(shares)]

    def _expanded(self, orders: Sequence[Array], now: Paths, rows: int) -> Array:
        """Return the totals [row, currency, path] of the first of three `orders`.

        The other two supply its first and second derivatives to each row's own short rate.
        """
        value, slope, bend = (self._totals(order, now, rows) for order in orders)
        move = now.rate - jax.lax.stop_gradient(now.rate[0])
        slope = jax.lax.stop_gradient(slope) if now.first_order else slope + move * jax.lax.stop_gradient(bend) / 2
        return derivatives_from(value, value + move * slope)

    def value(self, state: State, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[State, Values]:
        draws = jnp.concatenate([block.recent(1).reshape(-1, block.paths), jnp.ones_like(now.rate[0, :1])])

        def decide(state: State, turn: tuple[Array, ...]) -> tuple[State, None]:
            option, on_rate, loadings = turn
            beyond = on_rate * in_currency(now.rate, self.row[option], self.currency[option]) + combine(loadings, draws)
            place = jnp.where(option < 0, len(self.row) + np.arange(len(option)), option)
            old = [share.at[place].get(mode="fill", fill_value=0, unique_indices=True) for share in state]
            new = old[0] + (1 - old[0]) * jump(beyond, block.smooth, RAMP_WIDTH), *old[:-1]
            pairs = zip(state, new, strict=True)
            return tuple(share.at[place].set(later, mode="drop", unique_indices=True) for share, later in pairs), None

        turns = jnp.asarray(self.deciding)[block.step], *prepared["decisions"]
        state = jax.lax.scan(decide, state, turns, unroll=2)[0]
        values = self._expanded(self._orders(state, prepared, now, block)[:3], now, rows)
        return state, jnp.sum(now.growth * values, axis=1)

    def deltas(self, state: State, prepared: ByName, now: Paths, block: Block, rows: int) -> Deltas:
        value, slope, bend, third = self._orders(state, prepared, now, block)
        to_rate = [slope, bend, third]
        if self.underlying:
            # What a coupon has fixed no longer moves with the short rate.
            rate = jax.lax.stop_gradient(now.rate[0])[self.currency]
            for share, fixed in zip(state, self._by_share(prepared["underlying"][1]), strict=True):
                to_rate[0] += share * (rate * fixed[:, 1:] - fixed[:, :1])
                to_rate[1] += share * fixed[:, 1:]
        deltas = [self._expanded(orders, now, rows) for orders in (to_rate, (value, slope, bend))]
        return now.growth[:, None] * jnp.stack(deltas, axis=1)

    def view(self, state: State, prepared: ByName, now: Paths) -> OptionView:
        par_rate, slope, expiry = prepared["view"]
        expiry = jax.lax.stop_gradient(expiry)
        forward = par_rate[:, None] + slope[:, None] * in_currency(now.rate, self.row, self.currency)
        unexercised = (1 - state[0]) * (expiry > 0)[:, None]
        return OptionView(forward, self.strike, self.direction, expiry, unexercised, state[0] * self.physical[:, None])

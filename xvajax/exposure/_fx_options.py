"""European FX options on paths, by Black's formula on the model's own variance."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from xvajax.conventions._tenors import days, years_between
from xvajax.exposure._valuer import Context
from xvajax.market._curves import Curves
from xvajax.models._drivers import Drivers
from xvajax.models._hull_white import Forward
from xvajax.models._states import Block, Paths, combine
from xvajax.numerics._arrays import Array, pad, pytree, size_class
from xvajax.numerics._kinks import safe_sqrt, step
from xvajax.numerics._lookup import Lookup
from xvajax.products._pieces import FxVanilla


def black(log_asset: Array, log_strike: Array, direction: Array, deviation: Array) -> Array:
    """The value of a call (`direction` 1) or put (−1) to exchange two amounts of these log present values."""
    moneyness, random = direction * (log_asset - log_strike), deviation != 0
    d = moneyness / jnp.where(random, deviation, 1.0)
    asset, strike = (jnp.where(random, ndtr(d + s * direction * deviation / 2), step(moneyness)) for s in (1, -1))
    return direction * (jnp.exp(log_asset) * asset - jnp.exp(log_strike) * strike)


@pytree
class FxOptionValuer:
    """The state is the log deflated value [option, path] of the asset, and of the strike, of each option.

    On a date between expiry and delivery an option is worth what exercise would give on that date.
    """

    row: Array
    notional: Array
    direction: Array
    log_strike: Array
    expiry: Array
    until: Array
    currencies: tuple[Array, Array]
    forwards: Forward
    log_values: tuple[Lookup, Lookup]

    @classmethod
    def of(
        cls,
        options: Sequence[tuple[int, FxVanilla]],
        until: np.ndarray,
        curves: Curves,
        drivers: Drivers,
    ) -> Self:
        """From options that are each given with their row, and the dates on which they leave the value."""
        size = size_class(len(options), 2)
        rows = [option for _, option in options]
        rows += [rows[0]._replace(notional=0.0)] * (size - len(rows))
        delivery = days([row.delivery for row in rows])
        expiry = years_between(curves.as_of, [row.expiry for row in rows])
        sides = [row.pair[:3] for row in rows], [row.pair[3:] for row in rows]
        asset, strike = (Lookup.of(curves.each(curves.log_value, side, delivery)) for side in sides)
        return cls(
            pad([owner for owner, _ in options], size),
            np.array([row.notional for row in rows]),
            np.array([row.direction for row in rows], float),
            np.log([row.strike for row in rows]),
            expiry,
            pad(years_between(curves.as_of, until), size),
            (drivers.positions(sides[0]), drivers.positions(sides[1])),
            drivers.forwards([row.pair for row in rows], expiry, years_between(curves.as_of, delivery)),
            (asset, strike),
        )

    def values(self, levels: Array, variance: Array) -> Array:
        """Today's values."""
        asset, strike = self.log_values[0](levels), self.log_values[1](levels) + self.log_strike
        return (
            self.notional
            * black(asset[:, None], strike[:, None], self.direction[:, None], safe_sqrt(variance)[:, None])[:, 0]
        )

    def prepare(self, context: Context) -> tuple[Array, ...]:
        forwards, times, copy = self.forwards, context.times[:, None], context.copy(self.row)
        live = self.until > times
        shocks = [context.bond_shock(self.row, c, forwards.delivery) for c in self.currencies]
        loadings = jnp.stack(shocks, axis=1) * live[:, None, :, None]
        asset, strike = (lookup.from_own(context.market.levels, copy) for lookup in self.log_values)
        drift = (-jnp.sum(loadings**2, axis=-1) / 2).at[0].add(jnp.stack([asset, strike + self.log_strike]))
        spent = jnp.cumsum(jnp.sum((shocks[0] - shocks[1]) ** 2, axis=-1), axis=0)
        model = context.market.volatility[copy], context.market.correlation[copy]
        left = (jax.vmap(Forward.variance, (0, None, 0, 0))(forwards, context.reversion, *model) - spent) * (
            self.expiry > times
        )
        notional = self.notional * context.csa_discount(self.row, forwards.delivery) * live
        deltas = None
        if context.with_deltas:
            deltas = jnp.stack(
                [context.bond_delta(currency, forwards.delivery) for currency in self.currencies], axis=1
            )
        return loadings, drift[..., None], safe_sqrt(left)[..., None], notional[..., None], deltas

    @property
    def path_rows(self) -> int:
        return 2 * len(self.expiry)

    def start(self, paths: int) -> Array:
        return jnp.zeros((2, len(self.expiry), paths))

    def _values(self, state: Array, prepared: tuple[Array, ...]) -> Array:
        return prepared[3] * black(state[0], state[1], self.direction[:, None], prepared[2])

    def value(
        self, state: Array, prepared: tuple[Array, ...], now: Paths, block: Block, rows: int
    ) -> tuple[Array, Array]:
        state = state + combine(prepared[0], block.normals) + prepared[1]
        return state, jax.ops.segment_sum(self._values(state, prepared), self.row, rows)

    def deltas(self, state: Array, prepared: tuple[Array, ...], now: Paths, block: Block, rows: int) -> Array:
        slopes = jax.grad(lambda state: self._values(state, prepared).sum())(state)
        return jax.ops.segment_sum(jnp.sum(prepared[4][..., None] * slopes[:, :, None, None], axis=0), self.row, rows)

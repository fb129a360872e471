"""European and Bermudan swaptions on paths. After physical exercise, the underlying is on the fast path."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.exposure._bermudan_grids import Bermudans
from xvajax.exposure._valuer import OptionView
from xvajax.models._states import Block, Paths, combine
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._grids import cubic_weights
from xvajax.numerics._kinks import derivatives_from, jump
from xvajax.numerics._products import weighted_totals

# In standard deviations of the short rate.
_RAMP_WIDTH = 0.05


@pytree
class BermudanValuer(Bermudans):
    """Reads unexercised values off the grids, and follows exercise forwards."""

    def start(self, paths: int) -> tuple[Array, Array]:
        """The share that has been exercised, and that which had been before the latest exercise date."""
        return (jnp.zeros((len(self.row), paths)),) * 2

    def _own(self, values: Array, option: Any = ...) -> Array:
        return values[jnp.minimum(self.row[option], len(values) - 1), self.currency[option]]

    def _combine(self, coefficients: Array, terms: Array) -> Array:
        """[option, path], from each option's coefficients [option, term] on its currency's terms [currency, term,
        path].
        """
        wide = jax.nn.one_hot(self.currency, len(terms), dtype=terms.dtype)[..., None] * coefficients[:, None]
        return wide.reshape(len(wide), -1) @ terms.reshape(-1, terms.shape[-1])

    def _unexercised(self, state: tuple[Array, Array], prepared: dict[str, Any], rate: Array) -> list[Array]:
        """The option's value over growth, and its two derivatives to the short rate."""
        scale = jax.lax.stop_gradient(prepared["scale"][:, None])
        weights = enumerate(cubic_weights(rate * scale))
        return [(1 - state[0]) * self._combine(prepared["tables"], one * scale[..., None] ** n) for n, one in weights]

    def _exercised(self, state: tuple[Array, Array], rows: Array) -> Array:
        """From the underlying's rows [row, ..., path] to what has been exercised into."""
        shape = (len(self.row), *[1] * (rows.ndim - 2), -1)
        exercised, earlier = ((self.held[:, None] * share).reshape(shape) for share in state)
        if len(rows) == len(self.row):
            return exercised * rows
        return earlier * rows[: len(self.row)] + (exercised - earlier) * rows[len(self.row) :]

    def value(
        self, state: tuple[Array, Array], prepared: dict[str, Any], now: Paths, block: Block, rows: int
    ) -> tuple[Any, Array]:
        draws = jnp.concatenate([block.recent(1).reshape(-1, block.paths), jnp.ones_like(now.rate[0, :1])])

        def decide(state: tuple[Array, Array], turn: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
            option, on_rate, loadings = turn
            beyond = on_rate * self._own(now.rate, option) + combine(loadings, draws)
            place = jnp.where(option < 0, len(self.row) + np.arange(len(option)), option)
            earlier = state[0].at[place].get(mode="fill", fill_value=0, unique_indices=True)
            later = earlier + (1 - earlier) * jump(beyond, block.smooth, _RAMP_WIDTH)
            first, second = (
                one.at[place].set(new, mode="drop", unique_indices=True)
                for one, new in zip(state, (later, earlier), strict=True)
            )
            return (first, second), None

        state = jax.lax.scan(decide, state, (jnp.asarray(self.deciding)[block.step], *prepared["decisions"]), unroll=2)[
            0
        ]
        # Every copy of the market has the same paths. So all options share one matrix of terms, and an expansion about
        # it in each row's own rate, which is 0 in value, gives the first two derivatives.
        rate, currencies = jax.lax.stop_gradient(now.rate[0]), now.rate.shape[1]
        orders = self._unexercised(state, prepared, rate)
        if self.underlying:
            coefficients, terms = self.underlying.on_paths.linear_form(
                prepared["underlying"], rate, self._inner(rows).spread(block.shocks), block
            )
            parts = (
                coefficients.reshape(-1, len(self.row), *coefficients.shape[1:])[
                    :, np.arange(len(self.row)), self.currency
                ]
                * self.held[:, None]
            )
            for share, part in zip(state, (parts[-1], parts[0] - parts[-1])[: len(parts)], strict=False):
                orders = [order + share * self._combine(part, one) for order, one in zip(orders, terms, strict=True)]
        cell, ones = self.row * currencies + self.currency, jnp.ones_like(self.held)[:, None]
        # With one sum and no spare, XLA repeats the reverse pass of the whole exposure for each option.
        value, slope, bend = (
            weighted_totals(ones, one, cell, rows * currencies + 1, now.first_order)[:-1].reshape(rows, currencies, -1)
            for one in orders
        )
        move = now.rate - rate
        slope = jax.lax.stop_gradient(slope) if now.first_order else slope + move * jax.lax.stop_gradient(bend) / 2
        return state, jnp.sum(now.growth * derivatives_from(value, value + move * slope), axis=1)

    def deltas(
        self, state: tuple[Array, Array], prepared: dict[str, Any], now: Paths, block: Block, rows: int
    ) -> Array:
        own = jax.nn.one_hot(self.currency, now.rate.shape[1], dtype=now.rate.dtype)[:, None, :, None]
        rate = jax.lax.stop_gradient(now.rate[0])
        (value, slope, bend), move = self._unexercised(state, prepared, rate), self._own(now.rate) - rate[self.currency]
        deltas = (jnp.stack([slope + move * bend, value + move * slope], axis=1) * self._own(now.growth)[:, None])[
            :, :, None
        ] * own
        if self.underlying:
            inner, shocks = jax.tree.map(self._inner(rows).spread, (now, block.shocks))
            deltas += self._exercised(
                state, self.underlying.on_paths.own_deltas(prepared["underlying"], inner, shocks, block)
            )
        return jax.ops.segment_sum(deltas, self.row, rows)

    def view(self, state: tuple[Array, Array], prepared: dict[str, Any], now: Paths) -> OptionView:
        par_rate, slope, expiry = prepared["view"]
        forward, unexercised = (
            par_rate[:, None] + slope[:, None] * self._own(now.rate),
            (1 - state[0]) * (expiry > 0)[:, None],
        )
        return OptionView(forward, self.strike, self.direction, expiry, unexercised, state[0] * self.physical[:, None])

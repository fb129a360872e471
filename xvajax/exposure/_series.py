"""The fast path on paths: values [row, path] = coefficients [row, currency × term] @ terms [currency × term, path].

A currency's terms are its growth times: the powers of its short rate x; its recent shocks, and their bridges' noise;
and −x times those.
"""

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.models._states import Block, Paths, combine
from xvajax.numerics._arrays import Array, pytree, static
from xvajax.numerics._kinks import derivatives_from
from xvajax.numerics._polynomials import derivative, polynomial

Prepared = tuple[Array, Array | None]


@pytree
class Series:
    """It holds no flows, so that one compiled program serves any number of them."""

    terms: int = static()
    lags: int = static()

    def start(self, paths: int) -> None:
        return None

    def value(self, state: None, prepared: Prepared, now: Paths, block: Block, rows: int) -> tuple[None, Array]:
        coefficients, copies = prepared[0], len(now.rate)
        rate, growth, shocks = now.rate[0], now.growth[0], block.shocks[0, -self.lags :]
        if copies > 1:
            rate, growth, shocks = jax.lax.stop_gradient((rate, growth, shocks))
        draws = block.recent(self.lags)
        recent = jnp.einsum("lcd,kldp->cklp", shocks, draws).reshape(len(rate), -1, block.paths)
        terms, slopes, _ = self._terms(rate, recent)
        values = coefficients.reshape(rows, -1) @ (growth[:, None] * terms).reshape(-1, block.paths)
        if copies == 1:
            return None, values
        # Each row's derivatives go to its own copy of the states and the shocks.
        fixed, draws = jax.lax.stop_gradient(coefficients), draws.reshape(-1, block.paths)
        by_currency, slope = (jnp.einsum("rcn,cnp->crp", fixed, one) for one in (terms, growth[:, None] * slopes))
        twin = values + sum(now.growth[:, n] * by_currency[n] + now.rate[:, n] * slope[n] for n in range(len(rate)))
        wide = growth[:, None] * self._terms(rate, draws[None])[0][:, self.terms :]
        return None, derivatives_from(
            values, twin + self.on_draws(fixed, block.shocks).reshape(rows, -1) @ wide.reshape(-1, block.paths)
        )

    def on_draws(self, coefficients: Array, shocks: Array) -> Array:
        """The coefficients [row, currency, term] of the shocks, as those of the draws that make them."""
        own = coefficients[..., self.terms :].reshape(*coefficients.shape[:2], 4, self.lags, 1)
        return (own * jnp.swapaxes(shocks[:, -self.lags :], 1, 2)[:, :, None]).reshape(*coefficients.shape[:2], -1)

    def linear_form(self, prepared: Prepared, rate: Array, shocks: Array, block: Block) -> tuple[Array, list[Array]]:
        """Coefficients [row, currency, term] on terms that hold draws, so that each row can have `shocks` of its own.

        The terms [currency, term, path] are for the value over growth, and its two derivatives to `rate`.
        """
        coefficients = jnp.concatenate([prepared[0][..., : self.terms], self.on_draws(prepared[0], shocks)], axis=-1)
        return coefficients, self._terms(rate, block.recent(self.lags).reshape(1, -1, block.paths))

    def deltas(self, state: None, prepared: Prepared, now: Paths, block: Block, rows: int) -> Array:
        return self.own_deltas(prepared, now, block.shocks, block)

    def own_deltas(self, prepared: Prepared, now: Paths, shocks: Array, block: Block) -> Array:
        """`deltas`, for rows with states and shocks of their own."""
        (coefficients, fixed), draws = prepared, block.recent(self.lags).reshape(-1, block.paths)
        assert fixed is not None
        series, loadings = coefficients[..., : self.terms], self.on_draws(coefficients, shocks)
        plain, weighted = combine(jnp.stack(jnp.split(loadings, 2, axis=-1)), draws)
        values = polynomial(series, now.rate) + plain - now.rate * weighted
        slope = polynomial(derivative(series), now.rate) - weighted - fixed[..., :1] + now.rate * fixed[..., 1:]
        return now.growth[:, None] * jnp.stack([slope, values], axis=1)

    def _terms(self, rate: Array, recent: Array) -> list[Array]:
        """[currency, term, path] without the growth, and their two derivatives to `rate` [currency, path]."""
        x, found = rate[:, None], []
        powers, zero = jnp.concatenate([x**power for power in range(self.terms)], axis=1), jnp.zeros_like(x)
        for plain, weighted in ((recent, -x * recent), (0, -recent), (0, 0)):
            nothing = jnp.zeros((len(rate), *recent.shape[1:]), rate.dtype)
            found.append(jnp.concatenate([powers, nothing + plain, nothing + weighted], axis=1))
            powers = jnp.concatenate([zero, powers[:, :-1] * np.arange(1, self.terms, dtype=x.dtype)[:, None]], axis=1)
        return found

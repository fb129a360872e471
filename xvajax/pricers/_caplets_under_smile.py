"""Caplets where rates have a smile. They keep Black's formula, at the implied volatility that the model has on a path.

For each caplet and date, the log of that volatility over the Gaussian one is a polynomial in the forward's move.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics import Array, polynomial, pytree, static, take
from xvajax.pricers._caplets import CapletPricer
from xvajax.pricers._context import PricingContext, PricingSetup
from xvajax.pricers._pricer import ByName
from xvajax.products import Options
from xvajax.simulation import Caplet, Draws

# The polynomial is in q / √(1 + q²), where q is the move over so many of its standard deviations. These are its nodes.
_DEVIATIONS, _NODES = 3.0, 0.85 * np.cos(np.pi * (np.arange(7) + 0.5) / 7)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True)).T


@pytree
class CapletsUnderSmile(CapletPricer):
    """A batch's caplets, some of which are in a currency whose rates have a smile."""

    under: Float[Array, "option smile"]  # 1 for its currency's smile, if that has one
    smiles: tuple[str, ...] = static()
    is_stochastic: bool = static()  # whether any has a variance of its own

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, CapletPricer]:
        """Return the pricer, which is the Gaussian one if no caplet's currency has a smile."""
        gaussian, smiles = (
            CapletPricer.of(options, setup)["caplets"],
            [s for s in setup.drivers.smiles if s.is_of_rates],
        )
        currency = np.array(setup.drivers.currencies)[gaussian.legs.flows.currency[::2]]
        if not (under := currency[:, None] == np.array([smile.first for smile in smiles], str)).any():
            return {"caplets": gaussian}
        names, is_stochastic = tuple(smile.name for smile in smiles), any(smile.has_state for smile in smiles)
        return {"caplets": cls(**vars(gaussian), under=1.0 * under, smiles=names, is_stochastic=is_stochastic)}

    def _modelled(self, context: PricingContext) -> ByName:
        prepared, flows, values = (
            CapletPricer._modelled(self, context),
            self.legs.flows,
            self.legs.flows.values(context),
        )
        deviation, currency = prepared["deviation"], flows.currency[::2]
        return prepared | {
            "time": context.times[:, None, None],
            "log_ratio": jnp.broadcast_to(jnp.log(values[::2] / values[1::2])[:, None], deviation.shape),
            # With a floor, so that today's nodes are apart.
            "spread": _DEVIATIONS * jnp.sqrt(jnp.maximum(deviation[0] ** 2 - deviation**2, 0) + 1e-8),
            "rate_variance": context.variance_on_dates(self.row, currency).T[..., None],
        }

    def _struck(self, context: PricingContext, prepared: ByName, restruck: Float[Array, "option 1"]) -> ByName:
        flows = take(self.legs.flows, np.s_[::2])
        caplet = Caplet(
            *jnp.broadcast_arrays(
                prepared["time"],
                *(times[:, None] for times in (flows.start, flows.end, flows.fix_to)),
                prepared["spread"] * _NODES / np.sqrt(1 - _NODES**2),
                restruck - prepared["log_ratio"],
                prepared["deviation"],
                context.reversion[flows.currency, None],
                prepared["rate_variance"],
            )
        )

        @jax.checkpoint
        def under(laws: list, caplet: Caplet) -> tuple[Array, Array]:
            each = [jnp.broadcast_arrays(*law.caplet_multiplier(caplet)) for law in laws]
            multiplier, power = (jnp.stack(parts, axis=-2) for parts in zip(*each, strict=True))
            logs = jnp.log(jnp.maximum(multiplier, 1e-3))
            return jnp.sum(self.under[..., None] * logs, axis=-2) @ _TO_COEFFICIENTS, self.under * power[..., 0]

        coefficients, powers = under([take(context.market.smiles[name], 0) for name in self.smiles], caplet)
        struck = CapletPricer._struck(self, context, prepared, restruck) | {"multiplier": coefficients}
        return struck | ({"powers": powers} if self.is_stochastic else {})

    def on_block(self, prepared: ByName, draws: Draws, smooth: bool) -> ByName:
        read = {name: values for name, values in prepared.items() if name not in ("time", "rate_variance")}
        if not self.is_stochastic or draws.smiles is None:
            return read
        return read | {"log_variances": jnp.log(jnp.maximum(draws.smiles[: len(draws.step), 0], 1e-12))}

    def _deviation(self, log_ratio: Float[Array, "option path"], prepared: ByName) -> Float[Array, "option _path"]:
        move = log_ratio + prepared["restruck"] - prepared["log_ratio"]
        logs = polynomial(prepared["multiplier"], move * jax.lax.rsqrt(move**2 + prepared["spread"] ** 2))
        if (variances := prepared.get("log_variances")) is not None:
            logs += prepared["powers"][:, : len(variances)] @ variances
        return prepared["deviation"] * jnp.exp(logs)

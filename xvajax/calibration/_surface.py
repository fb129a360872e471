"""One price's volatility quotes, by expiry and strike."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax._errors import InputError
from xvajax.calibration._parts import ModelContext
from xvajax.calibration._price_options import PriceOptions
from xvajax.conventions import is_asset
from xvajax.numerics import Array, black_with_chance, find_root, pytree
from xvajax.simulation import Drivers, Dynamics, Smile


def smile_of(site: ModelContext, *, noises: int, has_state: bool = False) -> Smile:
    """Return the `Smile` of a model of an FX pair or of an asset."""
    sides = (site.name, site.driver[:3]) if is_asset(site.name) else (site.name[:3], site.name[3:])
    return Smile(site.driver, *sides, noises, has_state)


def out_of_the_money(k: Array, deviation: Array) -> tuple[Array, Array]:
    """Return Black's out-of-the-money price over the forward, and its slope to `deviation`.

    k is ln(strike / forward), and `deviation` is volatility × √time.
    """
    price = black_with_chance(1.0, jnp.exp(k), jnp.where(k < 0, -1.0, 1.0), deviation, -k)[0]
    return price, jnp.exp(-((deviation / 2 - k / deviation) ** 2) / 2) / np.sqrt(2 * np.pi)


@pytree
class Surface:
    """One price's quoted options, grouped by expiry. Each expiry has one quote at the money."""

    options: PriceOptions
    at_the_money: Int[Array, " expiry"]  # its position among the options
    slice: Int[Array, " option"]  # its expiry's number

    @classmethod
    def of(cls, site: ModelContext, drivers: Drivers) -> Self:
        central = site.at_the_money()
        expiries = [option.expiry for option in central]
        for quote in (option.quote for option in site.options if option.expiry not in expiries):
            remedy = f"add {site.section}_vol/{site.driver}/{quote.parts[1]}"
            raise InputError(f"has no quote at the money beside it; {remedy}", quote.where)
        return cls(
            site.market.price_options(site.options, site.driver, drivers),
            np.array([site.options.index(option) for option in central]),
            np.array([expiries.index(option.expiry) for option in site.options]),
        )

    @property
    def expiries(self) -> Float[Array, " expiry"]:
        return self.options.expiry[self.at_the_money]

    def quoted(self, quotes: Array) -> tuple[Array, Array]:
        """Return each option's ln(strike / forward), and its quoted volatility × √time."""
        volatility = quotes[self.options.quote]
        return self.options.moneyness(volatility), volatility * jnp.sqrt(self.options.expiry)

    def errors(self, quotes: Array, prices: Float[Array, " option"]) -> Float[Array, " option"]:
        """Return each option's error in volatility, relative to its quote, from a model's `out_of_the_money` prices."""
        k, deviation = self.quoted(quotes)
        wanted, vega = out_of_the_money(k, deviation)
        # The log of a price is near to linear in volatility, even far from the money.
        return jnp.log(jnp.maximum(prices / wanted, 1e-6)) * wanted / (vega * deviation)

    def implied(self, modelled: Array, quotes: Array, prices: Array) -> Array:
        """Return the `modelled` quotes, with these options' replaced by the Black volatilities of `prices`."""

        def invert(k: Array, near: Array, price: Array) -> Array:
            root, sound = find_root(lambda x: jnp.log(out_of_the_money(k, x)[0] / price), near[None], max_step=near / 4)
            return jnp.where(sound, root, jnp.nan)[0]

        k, deviation = self.quoted(quotes)
        in_model = jax.vmap(invert)(k, jax.lax.stop_gradient(deviation), prices)
        return jnp.asarray(modelled).at[self.options.quote].set(in_model / jnp.sqrt(self.options.expiry))

    def variances(self, dynamics: Dynamics) -> tuple[Array, Array, Array]:
        """Return three parts [expiry] of the Gaussian log forward's variance: spot, short rates, and that between."""
        forwards = jax.tree.map(lambda rows: rows[self.at_the_money], self.options.forwards)
        is_spot = (jnp.arange(len(dynamics.volatility)) == self.options.driver[0])[:, None]

        def variance(kept: Array) -> Array:
            return replace(dynamics, volatility=dynamics.volatility * kept).forward_variance(forwards)

        spot, rates, whole = jax.vmap(variance)(jnp.stack([is_spot, ~is_spot, is_spot | True]))
        return spot, rates, whole - spot - rates

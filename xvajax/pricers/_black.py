"""An option to exchange two amounts, on paths, up to its expiry and after it."""

import jax.numpy as jnp

from xvajax.numerics import Array, black_with_chance, jump, normal_cdf, positive_part


def exchange_option(
    log_asset: Array, log_strike: Array, direction: Array, deviation: Array, digital: Array | None, smooth: bool
) -> Array:
    """Return the value of a call (`direction` 1) or put (−1) to exchange two amounts with these log present values.

    Where `digital` is not 0, the option pays that multiple of the strike amount instead.
    """
    asset, strike, random = jnp.exp(log_asset), jnp.exp(log_strike), deviation != 0
    log_ratio = log_asset - log_strike
    deviation = jnp.where(random, deviation, 1.0)
    price, exercised = black_with_chance(asset, strike, direction, deviation, log_ratio, normal_cdf)
    vanilla = jnp.where(random, price, positive_part(direction * (asset - strike)))
    if digital is None:
        return vanilla
    exercised = jnp.where(random, exercised, jump(direction * log_ratio, smooth))
    return jnp.where(digital != 0, digital * strike * exercised, vanilla)

"""A model of rates that is not Gaussian: Cheyette's, with a skew and a stochastic variance.

Run it with `python -m examples.own_rates_model`.
"""

import jax
import jax.numpy as jnp

import xvajax
from xvajax.models import Number, RatesModel, register


@register
class SkewedRates(RatesModel):
    """Volatility is higher by about the share `skew` when the short rate is 1% above its forward.

    The variance is lognormal with the mean 1, and its yearly volatility is `vol_of_variance`.
    """

    type: str = "skewed"
    skew: Number
    vol_of_variance: Number = 0.0

    def multiplier(self, time: jax.Array, move: jax.Array) -> jax.Array:
        # A multiplier that grew without limit would let rates explode.
        return 1 + jnp.tanh(self.skew * move / 0.01)

    def next_variance(self, variance: jax.Array, years: jax.Array, normal: jax.Array) -> jax.Array:
        deviation = self.vol_of_variance * jnp.sqrt(years)
        return variance * jnp.exp(deviation * normal - deviation**2 / 2)


if __name__ == "__main__":
    job = xvajax.demo_job()
    swaps = [trade for trade in job.trades if trade.type == "swap"]
    rates = job.models.rates | {"EUR": SkewedRates(mean_reversion=0.03, skew=0.2)}
    engine = xvajax.Engine(job.replace(trades=swaps, models=job.models.replace(rates=rates)))
    print(engine.xva(), engine.xva(parameters={"EUR/skew": 0.0}), engine.hedges(metric="cva"), sep="\n\n")

"""What dependent default costs, on the `book` case and on one oil swap."""

from benchmarks._book import BOOK, figures_and_jacobian
from benchmarks._measure import Timing, warm
from benchmarks._models import FOLDER, cva_and_gradient

_MODELS = {
    "cir": ({"intensity": 0.01, "mean_reversion": 0.3, "volatility": 0.08}, "credit_correlation/{}/EUR", 0.5),
    "value-hazard": ({}, "hazard_slope/{}", 0.005),
    "copula": ({}, "exposure_correlation/{}", 0.3),
}


def wrong_way() -> dict[str, Timing]:
    """CVA with its gradient: independent, and then by each model."""
    import xvajax

    job = xvajax.load(BOOK)
    name, timings = job.netting_sets[0].counterparty, {"independent": cva_and_gradient(xvajax.Engine(job))}
    for kind, (keys, quote, value) in _MODELS.items():
        quotes = [*job.quotes, {"quote": quote.format(name), "value": value}]
        own = job.replace(quotes=quotes, models=job.models.replace(credit={name: keys | {"type": kind}}))
        timings[kind] = cva_and_gradient(xvajax.Engine(own))
    return timings


def structural() -> dict[str, Timing]:
    """A name's barrier to five years, which has three levels; and the sample's swap alone, on 4,096 paths."""
    import jax
    import numpy as np

    import xvajax
    from xvajax.models.credit._structural import Firm

    job = xvajax.load(FOLDER / "structural")
    firm, times = Firm.of(job.models.credit["ACME"], job.models.common_factor, 5.0), np.arange(6.0)
    fit = jax.jit(lambda hazard: firm.fit(1.0, times, hazard))
    assert fit(0.02 * times)[2]
    swap = xvajax.Engine(
        job.replace(trades=job.trades[:1], netting_sets=job.netting_sets[:1], simulation={"grid": "1M"})
    )
    return {
        "Structural: a name's barrier, to 5 years": warm(fit, 0.02 * times),
        "Structural: an oil swap's figures and their jacobian": figures_and_jacobian(swap),
    }

"""The pure function from quotes to adjustments. This is the place to start reading."""

from typing import Any

import jax
from jaxtyping import Float

from xvajax.numerics import Array, Stage, Staged
from xvajax.pipeline._batches import expected_profiles
from xvajax.pipeline._plan import Plan
from xvajax.pipeline._profiles import Profiles
from xvajax.pipeline._stages import CalibratedModel, Stages


@jax.jit
def evaluate(plan: Plan, quotes: Float[Array, " quote"]) -> dict[str, Float[Array, " set"]]:
    """Return each adjustment, and each sum of them, by netting set and in the job's currency. Positive is a cost."""
    plan = plan.opaque()  # changes no figure, and saves compiling time
    model = calibrate_model(plan, quotes)
    profiles = expected_profiles(plan, model)
    return integrate(plan, model, profiles)


def calibrate_model(plan: Plan, quotes: Float[Array, " quote"]) -> CalibratedModel:
    """Bootstrap the curves, and fit the models of the market and of default."""
    return _Inline(plan, quotes).model


def integrate(plan: Plan, model: CalibratedModel, profiles: Profiles, *, total: bool = True) -> dict[str, Array]:
    """Weigh profiles [grid date, netting set in law] by rates and survival, and add them up over the dates.

    `total` says whether to give the sum of the adjustments too.
    """
    aggregator = plan.aggregator
    by_set_in_law = aggregator.adjust(model.terms, profiles)[0]
    return aggregator.settings.with_sums(jax.tree.map(aggregator.reported.total, by_set_in_law), total=total)


class _Inline(Stages[Staged[Any, Any]]):
    """Runs the stages as part of the caller's trace, with one copy of the market."""

    def __init__(self, plan: Plan, quotes: Array) -> None:
        self.quotes = self.job_quotes = quotes
        self.parameters, self.aggregator = plan.parameters, plan.aggregator
        self.market_plan, self.credit_plan = plan.market, plan.credit

    def _run(self, stage: Stage, *inputs: Any) -> Staged[Any, Any]:
        return Staged(*stage.function(*inputs))

    def _copies(self, values: Array) -> Array:
        return values[None]

"""The stages before the paths, and which feeds which. This is the only place that says so.

    quotes → market → credit → dependent → terms → weights
                    ↘ hedged ↗

There are two ways to run them. `pipeline/_evaluate.py` traces them into one pure function, and `execution/_run.py`
compiles and checks each by itself, so that it can go on to work in batches.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Generic, TypeVar

from jaxtyping import Float

from xvajax.calibration import Parameters
from xvajax.numerics import Array, Stage, Staged, pytree
from xvajax.pipeline._aggregator import CreditAndFunding, XvaAggregator, path_weights
from xvajax.pipeline._dependence import dependent
from xvajax.pipeline._held_hedges import hedge_sensitivities
from xvajax.pipeline._market import calibrate, copies, credit, reversion_of, shifted_markets
from xvajax.pipeline._plan import CreditPlan, MarketPlan
from xvajax.pricers import CalibratedMarket

Result = TypeVar("Result", bound=Staged[Any, Any])


@pytree
class CalibratedModel:
    """The curves, the model and the parties' default risk, all fitted to one set of quotes.

    It is a pytree, which `calibrate` makes and the later stages take. If any quote cannot be met, it holds NaN.
    """

    market: CalibratedMarket  # one copy
    terms: CreditAndFunding
    reversion: Float[Array, " currency"]
    weights: dict[str, Float[Array, "... set"]]  # from `path_weights`
    shifted: CalibratedMarket | None = None  # the markets that SA-CVA is projected from, stacked


class Stages(ABC, Generic[Result]):
    """The stages before the paths. Each runs once, when it is first needed, and a subclass says how it is run."""

    quotes: Array  # the job's, and then any shifts that the plan of the market takes
    job_quotes: Array  # the job's alone
    parameters: Parameters
    market_plan: MarketPlan
    credit_plan: CreditPlan
    aggregator: XvaAggregator

    @abstractmethod
    def _run(self, stage: Stage, *inputs: Any) -> Result:
        """Run one stage."""

    @abstractmethod
    def _copies(self, values: Array) -> Array:
        """Give part of the market a first axis of copies: one for each netting set in law, or one for them all."""

    @cached_property
    def market(self) -> Result:
        """Bootstrap the curves, and fit the model of the market."""
        return self._run(calibrate, self.quotes, self.market_plan, self.parameters)

    @cached_property
    def credit(self) -> Result:
        """Bootstrap each party's survival curve."""
        inputs = self._copies(self.market.value.levels), self.credit_plan.own_quotes(self.job_quotes)
        return self._run(credit, inputs, self.credit_plan)

    @cached_property
    def dependent(self) -> Result | None:
        """Fit the parties' default models, if any party's default depends on something."""
        plan = self.credit_plan.dependence
        return self._run(dependent, (self.credit.value, plan.own_quotes(self.job_quotes)), plan) if plan else None

    @cached_property
    def hedged(self) -> Result | None:
        """Project the sensitivities of the held hedges, if SA-CVA counts any."""
        hedges = self.aggregator.sa_cva.hedges if self.aggregator.sa_cva else None
        return self._run(hedge_sensitivities, (self.market.value.levels, self.job_quotes), hedges) if hedges else None

    @cached_property
    def terms(self) -> CreditAndFunding:
        """Return all of the market that the adjustments' integrals read."""
        market, parties = self.market.value, (self.dependent or self.credit).value
        hedges = self.hedged.value if self.hedged else None
        return CreditAndFunding(self._copies(market.levels), self._copies(market.spreads), parties, hedges)

    @cached_property
    def weights(self) -> Result | None:
        """Return what the paths need of credit and funding, if they need any."""
        return self._run(path_weights, self.terms, self.aggregator) if self.aggregator.weighs_paths else None

    @property
    def reversion(self) -> Float[Array, " currency"]:
        """Return each currency's mean reversion, whether it is given or fitted."""
        return reversion_of(self.market.value, self.parameters)

    @property
    def model(self) -> CalibratedModel:
        """Return the results of all the stages, with one copy of the market."""
        market, weights, shifted = self.market.value, self.weights.value if self.weights else {}, None
        if sa_cva := self.aggregator.sa_cva:
            shifted = shifted_markets(self.quotes, market, self.market_plan, self.parameters, sa_cva.shifts)
        return CalibratedModel(copies(market, 1), self.terms, self.reversion, weights, shifted)

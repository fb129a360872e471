"""The arrays that the compiled function takes. None depends on a quote's value."""

from dataclasses import replace
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.adjustments import Pools
from xvajax.calibration import ModelSystem, Parameters, ReferenceSystem
from xvajax.capital import RegulatoryExposure
from xvajax.curves import CollateralRates, CreditContracts, CreditCurve, CreditNames, CurveSystem, Proxies
from xvajax.exposure import Collateral, InitialMargin, Security
from xvajax.models import Dependence
from xvajax.numerics import Array, Grouping, Parametrised, magnitude, pytree, safe_divide, static
from xvajax.pipeline._aggregator import XvaAggregator
from xvajax.pipeline._dependence import DependencePlan
from xvajax.pipeline._layout import ResultLayout
from xvajax.pricers import CollapsedPricer, FlowPricer, OptionPricer, Pricer, collapsed_of
from xvajax.simulation import Calls, DatePositions, Draws, Links, Quadrature, Smiles


@pytree
class MarketPlan:
    """What takes quotes to the market that all netting sets share."""

    times: Float[Array, " date"]  # in years
    curves: CurveSystem
    model: ModelSystem
    step_nodes: Quadrature
    spread_quote: Int[Array, " spread"]  # the positions of the funding and collateral quotes
    references: ReferenceSystem | None = None
    # If the paths' volatilities have more segments than the model's, the model's segment that each lies in.
    segments: Int[Array, "driver _segment"] | None = None
    with_drivers: bool = static(default=False)  # whether `Market.drivers` is wanted
    held: bool = static(default=False)  # whether derivatives leave the calibrated model as it is
    shifted: Literal["zero-rates", "parameters"] | None = static(default=None)  # what shifts follow the quotes

    @property
    def moved_reversion(self) -> Bool[Array, " currency"] | None:
        """Say whether anything moves each currency's mean reversion."""
        return np.ones(len(self.model.fx_signs), bool) if self.shifted == "parameters" else self.model.moved


@pytree
class CreditPlan:
    """What takes quotes to hazard rates."""

    times: Float[Array, " grid"]  # in years
    contracts: CreditContracts
    curves: CreditCurve  # [netting set, party]: the counterparty, then the bank if it is named
    proxies: Proxies | None
    dependence: DependencePlan | None = None

    def own_quotes(self, quotes: Float[Array, " quote"]) -> Float[Array, "set party entry"]:
        """Return each curve's quotes, or the spreads that stand in for them, and then its recovery rate."""
        return (jnp.append(quotes, self.proxies.spreads(quotes)) if self.proxies else quotes)[self.curves.quote]


def every_name(names: CreditNames) -> CreditPlan:
    """Return a plan that bootstraps every credit name, each as a netting set of its own."""
    curves = jax.tree.map(lambda rows: rows[:, None], names.curves)
    return CreditPlan(np.zeros(1), names.contracts, curves, names.proxies)


@pytree
class Mitigants:
    """What stands between values and exposures: collateral, initial margin, security and pooled funding."""

    calls: Calls
    collateral: Collateral | None
    rating_weights: Float[Array, "date 3 variant set"] | None
    rates: CollateralRates | None
    margin: InitialMargin | None
    security: Security | None
    pools: Pools | None

    def in_proportion(self, value: Float[Array, "set path"]) -> Self:
        """Return a copy whose fixed amounts grow, in derivatives only, as the mean size of `value` does.

        Doubling every trade then doubles every profile, and Euler's shares add up.
        """
        size = magnitude(value).mean(axis=-1, keepdims=True)
        growth = 1 + safe_divide(size - jax.lax.stop_gradient(size), jax.lax.stop_gradient(size))

        def grown(terms: Any, *names: str) -> Any:
            given = [name for name in names if getattr(terms, name, None) is not None]
            return terms and replace(terms, **{name: getattr(terms, name) * growth for name in given})

        return replace(
            self,
            collateral=grown(self.collateral, "threshold", "minimum", "rounding", "independent", "opening"),
            margin=grown(self.margin, "threshold", "reported"),
            security=grown(self.security, "value", "sharing"),
        )


@pytree
class BookPlan:
    """What takes the market to one batch's profiles. A part that it does not use is `None`, and costs nothing."""

    times: Float[Array, " date"]  # in years
    bounds: Float[Array, "driver bound"]  # as in `Drivers`
    drivers: Int[Array, " driver"] | None  # their positions among the job's, if the batch leaves some out
    positions: DatePositions
    busy: Bool[Array, " date"] | None  # whether the batch needs its values then, if it can skip the other dates
    rows: Grouping  # into netting sets in law
    notional: Float[Array, "set 1"]  # the sum of its trades', in whatever units they have
    log_unit_value: Any  # [date × currency]: of a unit paid on each date
    pricers: dict[str, Pricer]
    mitigants: Mitigants
    exposure: RegulatoryExposure | None
    links: Links | None
    smiles: Smiles | None  # if any moves its netting sets
    training: Draws | None  # the paths that regressions are fitted on
    dependence: Dependence | None
    added: dict[str, Parametrised]  # the adjustments that the job adds

    def for_exposure(self) -> Self:
        """Return the plan without the work on paths that the exposure at a default does not need."""
        return replace(self, mitigants=replace(self.mitigants, pools=None), exposure=None, added={})

    @property
    def needs_deltas(self) -> bool:
        margin = self.mitigants.margin
        return bool(margin and margin.needs_deltas) or bool(self.dependence and self.dependence.jump_signs is not None)

    @property
    def copies(self) -> int:
        """Return how many copies of the market the batch takes: one for each netting set, or just one under a smile.

        A smile changes the draws, which all of a batch shares, so a batch with a smile is a single netting set.
        """
        return 1 if self.smiles else self.sets

    @property
    def sets(self) -> int:
        return self.rows.groups

    @property
    def flow_pricers(self) -> dict[str, FlowPricer]:
        return {name: pricer for name, pricer in self.pricers.items() if isinstance(pricer, FlowPricer)}

    @property
    def option_pricers(self) -> dict[str, OptionPricer]:
        return {name: pricer for name, pricer in self.pricers.items() if isinstance(pricer, OptionPricer)}

    @property
    def collapsed(self) -> CollapsedPricer | None:
        """Return the pricer of the fast path, if any flows take it."""
        return collapsed_of(self.pricers)

    @property
    def lags(self) -> int:
        """Return how many steps back the pricers read the shocks."""
        return max((pricer.on_paths.lags for pricer in self.pricers.values()), default=0)

    @property
    def jumps(self) -> bool:
        """Say whether anything on a path jumps when a quote moves."""
        csa = self.mitigants.collateral
        options = any(pricer.jumps for pricer in self.option_pricers.values())
        return options or bool(csa and (csa.minimum is not None or csa.rounding is not None))


@pytree
class Plan:
    """A whole job as a pytree of arrays: its instruments, parameters, trades, agreements and random draws.

    Nothing in it depends on a quote's value. `Engine.plan` gives one, and every function of `xvajax.stages` takes it.
    """

    market: MarketPlan
    credit: CreditPlan
    aggregator: XvaAggregator
    parameters: Parameters
    books: list[BookPlan]  # one for each batch
    members: list[Int[Array, " _set"]]  # for each batch, the positions of its netting sets in law
    blocks: Draws
    precision: str = static()
    devices: int = static()
    span: int = static()  # as in `Simulator`
    # The adjustments do without this, so that a book with more trades or dates can reuse their compiled program.
    layout: ResultLayout | None = None

    @property
    def jumps(self) -> bool:
        """Say whether anything on a path jumps when a quote moves."""
        return any(book.jumps for book in self.books)

    def opaque(self) -> Self:
        """Hide the arrays from XLA. Under a caller's jit they are constants, which it would spend seconds folding."""
        # One barrier for them all would give every array a derivative as soon as a parameter had one.
        return jax.tree.map(jax.lax.optimization_barrier, self)

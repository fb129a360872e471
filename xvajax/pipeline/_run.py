"""A job at one set of quotes, run stage by stage. Each stage runs once, when first needed, and is checked."""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from xvajax.adjustments._integrals import Party
from xvajax.exposure._valuer import Market
from xvajax.numerics._arrays import Array
from xvajax.numerics._stages import Taped
from xvajax.pipeline._failures import check_credit, check_margin, check_market, check_options, check_series
from xvajax.pipeline._figures import Estimates, estimates
from xvajax.pipeline._implied import light_market_implied
from xvajax.pipeline._market import CreditFit, MarketFit, calibrate, credit, reversion_of
from xvajax.pipeline._paths import Simulator
from xvajax.pipeline._prepare import BookNotes, Prepared, prepare
from xvajax.pipeline._resolve import Resolved


class Run:
    """Every netting set has its own copy of the market here, so that the stages' reverse passes keep sets apart."""

    def __init__(self, resolved: Resolved, quotes: np.ndarray) -> None:
        resolved.quotes.check_values(quotes)
        self.resolved, self.plan, self.quotes = resolved, resolved.plan, quotes
        self.credit_quotes = np.asarray(self.plan.credit.curves.quote)

    @cached_property
    def market(self) -> Taped[Market, MarketFit]:
        market = calibrate.run(self.quotes, self.plan.market, self.resolved.model.parameters)
        check_market(self.resolved, self.quotes, market.notes)
        return market

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(
            self.plan.book, self.plan.draws, reversion_of(self.market.value, self.resolved.model.parameters)
        )

    @cached_property
    def _copies(self) -> Market:
        return jax.tree.map(lambda one: np.broadcast_to(one, (self.plan.book.sets, *one.shape)), self.market.value)

    @cached_property
    def credit(self) -> Taped[list[Party], CreditFit]:
        parties = credit.run((self._copies.levels, self.quotes[self.credit_quotes]), self.plan.credit)
        check_credit(self.resolved, self.quotes, self.market.notes.levels, parties.notes.met)
        return parties

    @cached_property
    def prepared(self) -> Taped[Prepared, BookNotes]:
        prepared = prepare.run(self._copies, self.plan.book, self.simulator.reversion)
        check_series(self.resolved, prepared.notes.accurate)
        check_options(self.resolved, prepared.notes.options)
        return prepared

    @cached_property
    def estimates(self) -> Estimates:
        """The adjustments and the exposure profiles."""
        parties, simulation = self.credit.value, self.resolved.job.simulation
        found = finite(
            estimates(self.simulator, self.prepared.value, parties, simulation.replications, simulation.pfe_quantile)
        )
        check_margin(self.resolved, found)
        return found

    def check(self) -> None:
        """Run, and so check, every stage before the paths."""
        _ = self.credit, self.prepared

    def implied(self) -> np.ndarray:
        """Each quote as the calibration gives it back."""
        return self.by_quote(
            light_market_implied(self.plan.market, self.quotes, self.market.notes), self.credit.notes.implied
        )

    def by_quote(self, others: Array, values: Array) -> np.ndarray:
        """A vector over the quotes: `values` [netting set, party, pillar] for CDS quotes, and `others` for the rest."""
        merged, used = np.array(others), np.asarray(self.plan.credit.curves.used)
        merged[self.credit_quotes[..., :-1][used]] = np.asarray(values)[used]
        return merged


def finite(results: Any) -> Any:
    """Results as NumPy arrays, refused unless every number is finite."""
    results = jax.device_get(results)
    if not all(np.isfinite(values).all() for values in jax.tree.leaves(results)):
        raise FloatingPointError(
            "the simulation overflowed; look for an extreme volatility, mean reversion or notional"
        )
    return results

"""A Gaussian spread between an index's short rate and its currency's discount rate."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from jaxtyping import Int

from xvajax._errors import InputError, located
from xvajax.calibration import (
    HISTORY,
    Fit,
    HistoricalEstimate,
    History,
    Model,
    ModelContext,
    ModelSpecification,
    Report,
    Values,
    within,
)
from xvajax.market import Quote
from xvajax.numerics import Array, pytree
from xvajax.simulation import Drivers, Dynamics, Unit


class StochasticBasis(Model):
    """ds = (θ(t) − mean_reversion · s) dt + volatility dW, where θ keeps the value of each of today's coupons.

    `volatility` is a number, or else the index's `basis_vol` quote.
    """

    has_factors: ClassVar[bool] = True
    type: Literal["stochastic-basis"] = "stochastic-basis"
    mean_reversion: Annotated[Any, within(-0.1, 1, "0.1", HISTORY)]
    volatility: Annotated[Any, within(0, 0.02, "15bp", HISTORY)] | None = None

    def part(self, site: ModelContext) -> ModelSpecification:
        index, name, curves = site.name, f"{site.name}:basis", site.market.curves
        with located(f"job.toml: {site.key}"):
            curves.require(index)
            if curves.discount_index(index[:3]) == index:
                raise InputError("is the index that its currency discounts on, and so has no spread; remove it")
            position = site.market.quotes.find("basis_vol", index)
            if position is None and self.volatility is None:
                raise InputError(f"needs a volatility; add the quote basis_vol/{index}, or give one here")

        def fit(drivers: Drivers) -> _Quoted:
            return _Quoted(np.array(position), np.array(drivers.names.index(name)))

        unit = Unit(name, name, parent=index[:3], is_factor=True, spread_of=index)
        given = {name: self.mean_reversion}, {name: self.volatility}
        return ModelSpecification([unit], *given, fit=fit if self.volatility is None else None)

    def estimate(self, site: ModelContext, history: History) -> HistoricalEstimate | None:
        rates = history.par_rates(site.name)
        discount = history.par_rates(site.market.curves.discount_index(site.name[:3]))
        spreads = (rates - discount).dropna(how="all").dropna(axis=1, how="all")
        estimate = history.short_rate(spreads, self.mean_reversion, rates.reindex_like(spreads))
        return estimate and HistoricalEstimate(
            {"mean_reversion": estimate.reversion, "volatility": estimate.volatility[0]},
            {f"{site.name}:basis": estimate.moves[0]},
        )


@pytree
class _Quoted(Fit):
    stage: ClassVar[int] = 0
    quote: Int[Array, ""]
    driver: Int[Array, ""]

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        return dynamics.with_volatility((self.driver, 0), quotes[self.quote]), {"met": quotes[self.quote] >= 0}

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        return InputError("is negative; give 0 or more", rows[int(self.quote)].where)

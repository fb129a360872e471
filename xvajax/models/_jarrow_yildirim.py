"""Inflation as a currency: a price index with real rates of its own."""

from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from xvajax.calibration import (
    HISTORY,
    HistoricalEstimate,
    History,
    Model,
    ModelContext,
    ModelSpecification,
    factors,
    within,
)
from xvajax.conventions import days
from xvajax.market import PriceIndex
from xvajax.models._hull_white import discount_rates
from xvajax.simulation import Unit


class JarrowYildirim(Model):
    """A lognormal index that grows at the nominal rate less a Hull-White real rate.

    `mean_reversion` and `real_volatility` are the real rate's. `volatility` is the index's; without it, zero-coupon
    caps are bootstrapped.
    """

    type: Literal["jarrow-yildirim"] = "jarrow-yildirim"
    mean_reversion: Annotated[Any, within(-0.1, 1, "0.05", HISTORY)]
    real_volatility: Annotated[Any, within(0, 0.1, "60bp", HISTORY, by_tenor=True)]
    volatility: Annotated[Any, within(0, 0.25, "1%", HISTORY, by_tenor=True)] | None = None

    def part(self, site: ModelContext) -> ModelSpecification:
        index, real = site.driver, f"{site.driver}:real"
        return ModelSpecification(
            [Unit(site.name, real, index, index[:3])],
            {real: self.mean_reversion},
            {real: self.real_volatility, index: self.volatility},
            {index: site.at_the_money() if self.volatility is None else []},
        )

    def estimate(self, site: ModelContext, history: History) -> HistoricalEstimate | None:
        """Estimate the real rate from par rates less inflation rates, and the index's volatility from its fixings."""
        nominal, estimate = discount_rates(site, history), HistoricalEstimate({}, {})
        real = (nominal - history.table("inflation", site.driver)).dropna(how="all").dropna(axis=1, how="all")
        if rate := history.short_rate(real, self.mean_reversion):
            estimate.parameters.update(mean_reversion=rate.reversion, real_volatility=rate.volatility[0])
            estimate.moves[f"{site.driver}:real"] = rate.moves[0]
        if self.volatility == HISTORY:
            index = PriceIndex(site.name, site.market.fixings, site.market.conventions)
            recent = index.last - np.arange(600)[::-1].astype("m8[M]")
            months = np.array([month for month in recent if site.market.fixings.has(site.name, days(month)[()])])
            unseasoned = np.log(list(map(index.published, months))) - index.season(months)
            logs = pd.DataFrame(unseasoned, days(months).tolist())
            if level := factors(logs, lambda _: np.ones((1, 1, 1)), 0.0):
                estimate.parameters["volatility"] = level.volatility[0]
        return estimate

"""An exchange rate or an equity whose volatility depends on time alone."""

from typing import Annotated, Any, Literal

from xvajax.calibration import HISTORY, HistoricalEstimate, History, Model, ModelContext, ModelSpecification, within
from xvajax.conventions import is_asset
from xvajax.simulation import Unit


def price_units(site: ModelContext) -> list[Unit]:
    """Return the units that a price adds to the simulation: one for an asset, and none for an FX pair.

    An equity is simulated as a currency whose rates, its dividend yields, do not move.
    """
    return [Unit(site.name, spot=site.driver, parent=site.driver[:3])] if is_asset(site.name) else []


class Spot(Model):
    """A model of an exchange rate or an equity."""

    def estimate(self, site: ModelContext, history: History) -> HistoricalEstimate | None:
        estimate = history.price(site.section, site.driver)
        return estimate and HistoricalEstimate({"volatility": estimate.volatility[0]}, {site.driver: estimate.moves[0]})


class Lognormal(Spot):
    """A lognormal exchange rate or equity.

    `volatility` is the spot price's, given as for `HullWhite`. Without it, at-the-money quotes are bootstrapped.
    """

    type: Literal["lognormal"] = "lognormal"
    volatility: Annotated[Any, within(0, 2, "8%", HISTORY, by_tenor=True)] | None = None

    def part(self, site: ModelContext) -> ModelSpecification:
        chosen = site.at_the_money() if self.volatility is None else []
        return ModelSpecification(price_units(site), {}, {site.driver: self.volatility}, {site.driver: chosen})

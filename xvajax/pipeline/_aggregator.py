"""Takes the expected profiles of all netting sets to their adjustments. Book-level capital is settled here."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp

from xvajax.adjustments import Party, Rates, XvaSettings, adjustments
from xvajax.capital import Projection
from xvajax.curves import CollateralRates
from xvajax.numerics import Array, Grouping, Lookup, Parametrised, Stage, pytree, safe_divide, static
from xvajax.pipeline._profiles import ADDED, WEIGHTED, Profiles


@pytree
class CreditAndFunding:
    """The market that the aggregator reads: copies of the levels and of the spread quotes, and each set's parties."""

    levels: Array
    spreads: Array
    parties: list[Party]


@pytree
class XvaAggregator:
    """What takes the book's expected profiles to its adjustments.

    A *netting set* here is one in law, so a trade outside netting is a set of its own. `reported` groups them as the
    job does.
    """

    times: Array  # years to each grid date
    latest_grid: Array  # [simulated date]
    to_dates: Array | None  # [simulated date, grid date]: linear interpolation, if defaults are weighed on paths
    reported: Grouping
    log_unit_value: Lookup  # [grid date × currency]: of a unit paid on each date
    collateral: CollateralRates | None
    capital: Projection | None
    funding: dict[str, Array]  # [grid date, spread quote]: the weights of each spread × time
    prices: dict[str, Array]  # `capital/cost`, `capital/funding_share` and `xva/tax_rate`, where given
    added: dict[str, Parametrised]  # the adjustments that the job adds
    settings: XvaSettings = static()
    metrics: tuple[str, ...] = static()  # without their sums
    coupled: tuple[str, ...] = static()  # those in which one reported netting set depends on others
    pooled: bool = static()  # whether any netting sets in law share their funding

    def log_units(self, terms: CreditAndFunding) -> Array:
        """Return ln of today's value of a unit that is paid on each grid date, as [grid date, currency, copy]."""
        return jax.vmap(self.log_unit_value, out_axes=1)(terms.levels).reshape(len(self.times), -1, len(terms.levels))

    def rates(self, terms: CreditAndFunding) -> Rates:
        """Return the parties' default risk and the accrued rates that the profiles are weighted by."""
        accrued = {side: weights @ terms.spreads.T for side, weights in self.funding.items()}
        if self.capital:
            accrued["capital"] = self.prices["capital/cost"] * self.times[:, None]
        if "capital/funding_share" in self.prices:
            accrued["discount"] = -self.log_units(terms)[:, 0]
        if rates := self.collateral:
            sets = jnp.arange(self.reported.members)
            accrued["collateral"] = rates.at(rates.accrued(terms.levels, terms.spreads), sets, self.times[:, None])
        counterparty, bank = [*terms.parties, None][:2]
        assert counterparty
        prices = self.prices.get("xva/tax_rate"), self.prices.get("capital/funding_share")
        return Rates(counterparty, bank, accrued, *prices).under(self.settings)

    @property
    def weighs_paths(self) -> bool:
        """Say whether the paths need anything of credit and funding, so that `path_weights` is not empty."""
        return self.pooled or self.settings.close_out == "risky" or self.to_dates is not None

    def adjust(self, terms: CreditAndFunding, profiles: Mapping[str, Array]) -> tuple[dict[str, Array], Profiles]:
        """Return the adjustments [netting set], where positive is a cost, and the profiles of EAD and capital."""
        rates, capital = self.rates(terms), {}
        weighted = {
            name.removeprefix(WEIGHTED): profile for name, profile in profiles.items() if name.startswith(WEIGHTED)
        }
        profiles = {"unsecured": profiles["epe"]} | dict(profiles) | weighted
        if self.capital:
            units = jnp.exp(self.log_units(terms)).swapaxes(1, 2)
            capital = self.capital.capital(profiles, units, rates.counterparty.survival)
        held = {name: amount for name, amount in capital.items() if name != "ead"}
        added = {
            name: (adjustment.record.accrued(rates.for_users(self.times)), profiles[ADDED + name])
            for name, adjustment in self.added.items()
        }
        return adjustments(profiles, held, rates, self.settings, added), capital


@Stage
def path_weights(terms: CreditAndFunding, aggregator: XvaAggregator) -> tuple[dict[str, Array], None]:
    """Return what the paths need of credit and funding, as arrays [..., netting set].

    That is `survival` in a pool and `risky` discounts, by date; and each party's `hazard` and dependence.
    """
    rates = aggregator.rates(terms)
    weights = {"survival": rates.counterparty.survival} if aggregator.pooled else {}
    if aggregator.settings.close_out == "risky":
        weights["risky"] = rates.risky_discounts(aggregator.settings)
    weights = {name: values[aggregator.latest_grid] for name, values in weights.items()}
    for number, party in enumerate(
        filter(None, (rates.counterparty, rates.bank)) if aggregator.to_dates is not None else ()
    ):
        gained = jnp.diff(party.hazard, axis=0, prepend=0.0)
        rate = safe_divide(gained, jnp.diff(aggregator.times, prepend=0.0)[:, None])
        hazard = jnp.stack(
            [aggregator.to_dates @ party.hazard, rate[aggregator.latest_grid], gained[aggregator.latest_grid]], axis=1
        )
        weights |= {
            f"{name} {number}": values
            for name, values in (party.dependence | {"hazard": hazard}).items()
            if name != "joint"
        }
    return weights, None

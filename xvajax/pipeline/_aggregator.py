"""Takes the expected profiles of all netting sets to their adjustments. Book-level capital is settled here."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.adjustments import Party, Rates, XvaSettings, adjustments
from xvajax.capital import Projection, SaCvaProjection, Sensitivities
from xvajax.curves import CollateralRates
from xvajax.numerics import Array, Grouping, Lookup, Parametrised, Stage, pad, pytree, repeat_last, safe_divide, static
from xvajax.pipeline._held_hedges import HedgePositions
from xvajax.pipeline._profiles import ADDED, WEIGHTED, Profiles, at_default
from xvajax.pipeline._shifts import Shifts


@pytree
class CreditAndFunding:
    """The market that the aggregator reads: copies of the levels and of the spread quotes, and each set's parties."""

    levels: Float[Array, "copy level"]
    spreads: Float[Array, "copy spread"]
    parties: list[Party]
    hedges: Sensitivities | None = None  # if SA-CVA is projected, and counts any


@pytree
class ProjectedSaCva:
    """SA-CVA as KVA's charge for CVA: the rules, the markets that the exposure is simulated in, and the hedges."""

    projection: SaCvaProjection
    shifts: Shifts
    hedges: HedgePositions | None

    def sensitivities(self, terms: CreditAndFunding, profiles: Mapping[str, Array], discount: Array) -> Sensitivities:
        """Return those of each netting set's CVA on each date, which is unilateral and at market-implied rates."""
        party, exposure = terms.parties[0], profiles[at_default(profiles)]
        discount = jnp.broadcast_to(discount, exposure.shape)
        return self.projection.sensitivities(
            exposure, self.shifts.stacked(profiles), party.hazard, party.loss, discount
        )


@pytree
class XvaAggregator:
    """What takes the book's expected profiles to its adjustments.

    A *netting set* here is one in law, so a trade outside netting is a set of its own. `reported` groups them as the
    job does.
    """

    times: Float[Array, " grid"]  # in years
    latest_grid: Int[Array, " date"]  # the last grid date on or before each simulated date
    to_dates: Float[Array, "date grid"] | None  # linear interpolation, if defaults are weighed on paths
    reported: Grouping
    log_unit_value: Lookup  # [grid date × currency]: of a unit paid on each date
    collateral: CollateralRates | None
    capital: Projection | None
    funding: dict[str, Float[Array, "grid spread"]]  # the weights of each spread × time
    prices: dict[str, Float[Array, ""]]  # `capital/cost`, `capital/funding_share` and `xva/tax_rate`, where given
    added: dict[str, Parametrised]  # the adjustments that the job adds
    settings: XvaSettings = static()
    metrics: tuple[str, ...] = static()  # without their sums
    coupled: tuple[str, ...] = static()  # those in which one reported netting set depends on others
    pooled: bool = static()  # whether any netting sets in law share their funding
    sa_cva: ProjectedSaCva | None = None
    room: int = static(default=0)  # the number of netting sets that the tables' programs take, if that is more

    def padded(self, terms: CreditAndFunding, profiles: Profiles) -> tuple[Self, CreditAndFunding, Profiles]:
        """Return this and the arguments of `adjust` with empty netting sets added to fill its `room`, on the host."""
        if (size := self.room) <= self.reported.members or self.sa_cva:
            return self, terms, profiles
        repeated = np.minimum(np.arange(size), self.reported.members - 1)
        rates, capital = jax.device_get((self.collateral, self.capital))
        collateral, capital = rates and rates.only(repeated), capital and capital.padded(size)
        wider = replace(self, reported=Grouping(None, size, size), collateral=collateral, capital=capital)
        terms = CreditAndFunding(
            *repeat_last((terms.levels, terms.spreads), size), repeat_last(terms.parties, size, -1)
        )
        return wider, terms, {name: pad(profile, size, axis=1) for name, profile in profiles.items()}

    def log_units(self, terms: CreditAndFunding) -> Float[Array, "grid currency copy"]:
        """Return ln of today's value of a unit that is paid on each grid date."""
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
        bank = terms.parties[1] if len(terms.parties) > 1 else None
        prices = self.prices.get("xva/tax_rate"), self.prices.get("capital/funding_share")
        return Rates(terms.parties[0], bank, accrued, *prices).under(self.settings)

    @property
    def weighs_paths(self) -> bool:
        """Say whether the paths need anything of credit and funding, so that `path_weights` is not empty."""
        return self.pooled or self.settings.close_out == "risky" or self.to_dates is not None

    def adjust(self, terms: CreditAndFunding, profiles: Mapping[str, Array]) -> tuple[dict[str, Array], Profiles]:
        """Return the adjustments [netting set], where positive is a cost, and the profiles of EAD and capital."""
        rates, capital = self.rates(terms), {}
        weighted = {name.removeprefix(WEIGHTED): profiles[name] for name in profiles if name.startswith(WEIGHTED)}
        profiles = {"unsecured": profiles["epe"]} | dict(profiles) | weighted
        if self.capital:
            logs, sa_cva = self.log_units(terms), None
            if self.sa_cva:
                deltas = self.sa_cva.sensitivities(terms, profiles, -logs[:, 0])
                sa_cva = partial(self.sa_cva.projection.capital, deltas, terms.hedges)
            capital = self.capital.capital(profiles, jnp.exp(logs).swapaxes(1, 2), rates.counterparty.survival, sa_cva)
        by_kind = {name: amount for name, amount in capital.items() if name != "ead"}
        added = {
            name: (adjustment.record.accrued(rates.for_users(self.times)), profiles[ADDED + name])
            for name, adjustment in self.added.items()
        }
        return adjustments(profiles, by_kind, rates, self.settings, added), capital


@Stage
def path_weights(terms: CreditAndFunding, aggregator: XvaAggregator) -> tuple[dict[str, Float[Array, "... set"]], None]:
    """Return what the paths need of credit and funding.

    Pooled funding needs the counterparty's `survival`, and a risky close-out needs the `risky` discounts. A default
    that depends on the path needs each party's `hazard` and dependence, whose names end in the party's number.
    """
    rates, latest = aggregator.rates(terms), aggregator.latest_grid
    weights = {"survival": rates.counterparty.survival} if aggregator.pooled else {}
    if aggregator.settings.close_out == "risky":
        weights["risky"] = rates.risky_discounts(aggregator.settings)
    weights = {name: values[latest] for name, values in weights.items()}
    if aggregator.to_dates is None:
        return weights, None
    for number, party in enumerate(filter(None, (rates.counterparty, rates.bank))):
        gained = jnp.diff(party.hazard, axis=0, prepend=0.0)
        rate = safe_divide(gained, jnp.diff(aggregator.times, prepend=0.0)[:, None])
        hazard = jnp.stack([aggregator.to_dates @ party.hazard, rate[latest], gained[latest]], axis=1)
        of_party = party.dependence | {"hazard": hazard}
        weights |= {f"{name} {number}": values for name, values in of_party.items() if name != "joint"}
    return weights, None

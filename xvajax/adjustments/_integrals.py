"""Every adjustment is ∫ rate(t) · survival(t) · E[discount(t) · profile(t)] dt, and is positive if it is a cost."""

from collections.abc import Mapping
from dataclasses import field, replace
from typing import Self

import jax.numpy as jnp

from xvajax.adjustments._added import MarketRates
from xvajax.adjustments._joint import joint_survival
from xvajax.adjustments._settings import XvaSettings
from xvajax.numerics import Array, pytree


@pytree
class Party:
    """A name's hazard rate integrated to each date [date, netting set], and the share lost if it defaults."""

    hazard: Array
    loss: Array
    dependence: dict[str, Array] = field(default_factory=dict)  # what ties its default to others', [..., netting set]

    @property
    def survival(self) -> Array:
        return jnp.exp(-self.hazard)


def integrate(accrued: Array, survival: Array, profile: Array, rule: str, *, survival_at_start: bool = False) -> Array:
    """Return Σ Δaccrued · survival · profile over the first axis's intervals, by the trapezoid or end-point rule."""
    if rule == "trapezoid":
        integrand = ((survival * profile)[:-1] + (survival * profile)[1:]) / 2
    else:
        integrand = (survival[:-1] if survival_at_start else survival[1:]) * profile[1:]
    return jnp.sum(jnp.diff(accrued, axis=0) * integrand, axis=0)


@pytree
class Rates:
    """Everything that profiles are weighted by. Each rate is integrated from today, as [date, netting set or 1].

    The rates are `borrow`, `lend`, `margin` and `collateral`, over the discount rate; `discount`; and `capital`.
    """

    counterparty: Party
    bank: Party | None
    accrued: dict[str, Array]
    tax_rate: Array | None = None
    funding_share: Array | None = None

    def under(self, settings: XvaSettings) -> Self:
        """Return these rates as the bank's hedging and funding strategies change them."""
        counterparty, bank, accrued = self.counterparty, self.bank, dict(self.accrued)
        if settings.hedged_share is not None:
            # What is not hedged defaults at the real-world rate.
            scale = 1 - (1 - settings.hedged_share) * (settings.default_risk_premium or 0.0)
            counterparty = replace(counterparty, hazard=scale * counterparty.hazard)
        if settings.funding == "two-bond" and bank:
            accrued |= dict.fromkeys(("borrow", "lend"), bank.loss * bank.hazard)
        if settings.funding == "one-bond":
            # Nothing is gained on the bank's own default, and everything is discounted at its funding rate.
            accrued["lend"], bank = accrued["borrow"], Party(accrued["borrow"], jnp.zeros(()))
        if "borrow" in accrued:
            accrued.setdefault("margin", accrued["borrow"])
        return replace(self, counterparty=counterparty, bank=bank, accrued=accrued)

    def for_users(self, times: Array) -> MarketRates:
        """Return the rates that a user's own adjustment is given. `times` are the years to each grid date."""
        them = self.counterparty
        funding = {side: self.accrued[side] for side in self.accrued if side in ("borrow", "lend")}
        return MarketRates(
            times[:, None], them.hazard, them.loss, self.bank.hazard if self.bank else 0 * them.hazard, funding
        )

    def risky_discounts(self, settings: XvaSettings) -> Array:
        """Return the spreads that discount a risky close-out, as [date, (cva, dva, fca, fba), netting set].

        Each is integrated over the step up to the date, and is 0 if its adjustment is not in the total.
        """
        counted = settings.total or ("cva", "fca", "fba")
        nothing = 0 * self.counterparty.hazard
        rates = {
            "cva": self.counterparty.loss * self.counterparty.hazard,
            "dva": self.bank.loss * self.bank.hazard if self.bank else nothing,
        }
        rates |= {"fca": self.accrued.get("borrow", nothing), "fba": self.accrued.get("lend", nothing)}
        spreads = [nothing + (name in counted) * rate for name, rate in rates.items()]
        return jnp.diff(jnp.stack(spreads, axis=1), axis=0, prepend=0.0)


def adjustments(
    profiles: Mapping[str, Array],
    capital: Mapping[str, Array],
    rates: Rates,
    settings: XvaSettings,
    added: Mapping[str, tuple[Array, Array]] | None = None,
) -> dict[str, Array]:
    """Return each adjustment [netting set] that has its inputs, from discounted profiles [date, netting set].

    Positive is a cost. `epe` and `ene` are what a default puts at risk. `funding_need` and `funding_surplus`, if they
    differ, are what must be funded. `rates` are those under the settings' strategies. `added` has the accrued rate and
    the profile of each adjustment that the job adds.
    """
    rule, them, us, accrued = settings.integration, rates.counterparty, rates.bank, rates.accrued
    sure = jnp.ones_like(them.hazard)
    bank_survival, risky = us.survival if us else sure, settings.close_out == "risky"
    funding_need = profiles.get("funding_need", profiles["epe"])
    funding_surplus = profiles.get("funding_surplus", profiles["ene"])

    ours, theirs, both_survive = bank_survival, them.survival, them.survival * bank_survival
    if us and "joint" in them.dependence:
        ours, theirs, both_survive = joint_survival(them.hazard, us.hazard, *them.dependence["joint"])

    def running(accrued: Array, profile: Array, survival: Array = both_survive) -> Array:
        return integrate(accrued, survival, profile, rule, survival_at_start=True)

    def default(party: Party, other_survives: Array, at_risk: str) -> Array:
        # Under a risky close-out the profiles hold each path's own discounting for credit and funding.
        if risky:
            return party.loss * running(party.hazard, profiles[f"risky_{at_risk}"], sure)
        first = settings.first_to_default or settings.funding != "spreads"
        return party.loss * integrate(-party.survival, other_survives if first else sure, profiles[at_risk], rule)

    figures = {"cva": default(them, ours, "epe")}
    if us and settings.funding != "one-bond":
        figures["dva"] = -default(us, theirs, "ene")
    if "lend" in accrued:
        alive = sure if risky else both_survive
        figures |= {
            "fca": running(accrued["borrow"], funding_need, alive),
            "fba": -running(accrued["lend"], funding_surplus, alive),
        }
    if "collateral" in accrued:
        figures["colva"] = running(accrued["collateral"], profiles["remunerated"])
    if "margin_posted" in profiles and "margin" in accrued:
        figures["mva"] = running(accrued["margin"], profiles["margin_posted"])
    for name, held in capital.items():
        cost = accrued["capital"]
        if rates.funding_share is not None:
            cost = cost - rates.funding_share * (accrued["discount"] + accrued.get("borrow", 0.0))
        figures[f"kva_{name}"] = running(cost, held)
    if rates.tax_rate is not None:
        profit = running(accrued["capital"], sum(capital.values())) if capital else 0.0
        hedged = 1.0 if settings.hedged_share is None else settings.hedged_share
        warehoused = (1 - hedged) * (1 - (settings.default_risk_premium or 0.0))
        losses = warehoused / (hedged + warehoused) * them.loss * integrate(-them.survival, ours, profiles["epe"], rule)
        figures["tva"] = rates.tax_rate * (profit - losses)
    return figures | {name: running(*integrand) for name, integrand in (added or {}).items()}

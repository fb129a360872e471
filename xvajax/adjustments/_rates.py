"""The parties' default risk, and the rates that profiles are weighted by."""

from dataclasses import field, replace
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Float

from xvajax.adjustments._added import MarketRates
from xvajax.adjustments._settings import XvaSettings
from xvajax.numerics import Array, pytree


@pytree
class Party:
    """A name's hazard rate integrated to each grid date, and the share lost if it defaults."""

    hazard: Float[Array, " grid *#set"]
    loss: Float[Array, "..."]  # by netting set, or one for all
    dependence: dict[str, Array] = field(default_factory=dict)  # what ties its default to others', [..., netting set]

    @property
    def survival(self) -> Array:
        return jnp.exp(-self.hazard)


@pytree
class Rates:
    """Everything that profiles are weighted by. Each rate is integrated from today.

    The rates are `borrow`, `lend`, `margin` and `collateral`, over the discount rate; `discount`; and `capital`.
    """

    counterparty: Party
    bank: Party | None
    accrued: dict[str, Float[Array, " grid *#set"]]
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
        rates = times[:, None], them.hazard, them.loss, self.bank.hazard if self.bank else 0 * them.hazard, funding
        return MarketRates(*jax.tree.map(jnp.asarray, rates))

    def risky_discounts(self, settings: XvaSettings) -> Float[Array, "grid 4 set"]:
        """Return the spreads of CVA, DVA, FCA and FBA that discount a risky close-out.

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

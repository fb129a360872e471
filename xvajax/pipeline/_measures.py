"""The last part of the step: measures each profile on one date, from the values and the collateral."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Float

from xvajax.adjustments import NettingSetPaths
from xvajax.exposure import CollateralPosition
from xvajax.numerics import Array, Kink, part
from xvajax.pipeline._dates import BookState, DateInputs
from xvajax.pipeline._plan import BookPlan
from xvajax.pipeline._profiles import ADDED, WEIGHTED, Profiles, is_running
from xvajax.pipeline._valuation import Valuation
from xvajax.pricers import Position

# Today's value counts as 0 within this share of the notional. A few units of the paths' rounding are added to it.
_TIE = 1e-9


def tie_on(today: DateInputs, plan: BookPlan) -> Float[Array, "set 1"]:
    """Return how near to a kink a value must be to count as on it. That is 0 after today, once the paths differ."""
    return jnp.where(today.number == 0, (_TIE + 4 * jnp.finfo(plan.notional.dtype).eps) * plan.notional, 0)


@dataclass(frozen=True)
class Measures:
    """One date, after its margin calls. Amounts are [netting set, path], and are divided by the numeraire."""

    plan: BookPlan
    valuation: Valuation
    state: BookState
    position: Position
    collateral: CollateralPosition | None
    # The counterparty's default may itself move the market, and so the value and the collateral.
    value_at_default: Float[Array, "set path"]
    collateral_at_default: CollateralPosition | None
    # Each path's weight of survival, where default depends on the path.
    alive: Float[Array, "party set path"] | Sequence[float]
    # Further weights of default and of survival, from what credit derivatives have revealed.
    credit_weights: Float[Array, "2 set path"] | Sequence[float]

    @property
    def _discount(self) -> Float[Array, "#set path"]:
        return self.valuation.now.discount

    def _kink(self, side: int, value: Array, held: Array | float) -> Kink:
        """Return the kink of the `value` less what is `held` if the `side` is 0, and of its negative if that is 1."""
        csa = self.plan.mitigants.collateral if self.collateral else None
        kink = Kink(tie_on(self.valuation.today, self.plan), csa.uncovered_shares()[side] if csa else 0.5)
        if self.valuation.now.first_order:
            return kink
        return kink.fitted(value, csa.called_at(jnp.asarray(held)) if csa else 0.0)

    def at_close_out(self, by_path: bool) -> tuple[Profiles, Array]:
        """Return the profiles of a default that closes out today, and the bank's undiscounted exposure for PFE."""
        value, collateral, defaults = self.position.value, self.collateral, self.valuation.today.defaults
        profiles, at_risk = self._exposures(value, collateral)
        if risky := self.state.risky:
            profiles |= {f"risky_{name}": risky.factor * profiles[name] for name in ("epe", "ene")}
        if (dependence := self.plan.dependence) and defaults and self.state.defaults:
            lost = self._exposures(self.value_at_default, self.collateral_at_default)[0]["epe"]
            profiles |= {"epe": lost} if by_path else {}
            spared = profiles["ene"] * (self.credit_weights[1] if dependence.first_to_default else 1.0)
            for party, (name, amount) in enumerate((("epe", self.credit_weights[0] * lost), ("ene", spared))):
                profiles[WEIGHTED + name] = dependence.given_default(
                    self.state.defaults, defaults, party, amount, self.valuation.block.draws
                )
        if by_path:
            profiles["gap"] = collateral.expected_at_close_out(value - collateral.closing) if collateral else value
        return profiles, at_risk / self._discount

    def on_grid(self, by_path: bool) -> tuple[Profiles, Array | None]:
        """Return the profiles of what is held and funded today, and this batch's part of any pools' totals."""
        plan, value, collateral, valuation = self.plan, self.position.value, self.collateral, self.valuation
        profiles, pooled = self._funding()
        if collateral:
            profiles["collateral"] = collateral.expected(collateral.cash)
            if rates := plan.mitigants.rates:
                # CSA discounting has already charged the spread on the whole value.
                profiles["remunerated"] = profiles["collateral"] - rates.discounts[:, None] * value
            if collateral.initial is not None:
                profiles["margin_received"], profiles["margin_posted"] = collateral.initial
        if plan.exposure and (notionals := valuation.today.notionals):
            options, kink = valuation.options(), self._kink(0, value, collateral.regulatory if collateral else 0.0)
            with part("capital"):
                profiles |= plan.exposure.on_paths(notionals, self.position, collateral, kink, valuation.now, *options)
        profiles |= self._added()
        if plan.dependence:
            both_alive = math.prod(self.alive) * self.credit_weights[1]
            profiles |= {WEIGHTED + name: both_alive * amount for name, amount in profiles.items() if is_running(name)}
        if by_path:
            need = collateral.expected(value - collateral.cash) if collateral else value
            profiles |= {"value": value, "need": need}
            profiles |= {"alive": jnp.asarray(self.alive[0])} if plan.dependence else {}
        return profiles, pooled

    def _added(self) -> Profiles:
        """Return the profiles of the adjustments that the job adds. Their code sees undiscounted amounts."""
        if not self.plan.added:
            return {}
        value, collateral, profiles = self.position.value, self.collateral, {}
        cash, nothing = collateral.cash if collateral else 0 * value, jnp.zeros((2, *value.shape), value.dtype)
        margins = nothing if not collateral or collateral.initial is None else collateral.initial
        amounts = (amount / self._discount for amount in (value, cash, *margins))
        paths = NettingSetPaths(*map(jnp.asarray, (self.valuation.today.time, *amounts)))
        for name, adjustment in self.plan.added.items():
            discounted = adjustment.record.profile(paths) * self._discount
            profile = jnp.broadcast_to(discounted, cash.shape).astype(value.dtype)
            profiles[ADDED + name] = collateral.expected(profile) if collateral else profile
        return profiles

    def _exposures(self, value: Array, collateral: CollateralPosition | None) -> tuple[Profiles, Array]:
        """Return what either party's default puts at risk, and one draw of the bank's exposure on each path."""
        security, (held, posted) = self.plan.mitigants.security, collateral.at_close_out if collateral else (0.0, 0.0)
        unsecured = self._kink(0, value, held).positive_part(value - held)
        exposure = security.loss(unsecured, self._discount) if security else unsecured
        profiles: Profiles = {"epe": exposure, "ene": self._kink(1, value, posted).positive_part(posted - value)}
        profiles |= {"unsecured": unsecured} if security else {}
        if not collateral:
            return profiles, exposure
        expected = {
            name: collateral.expected_at_close_out(amount, 2 if name == "ene" else 1)
            for name, amount in profiles.items()
        }
        return expected, collateral.drawn(exposure, self.valuation.block.draws.uniform)

    def _funding(self) -> tuple[Profiles, Array | None]:
        """Return what must be funded, unless that is simply the exposure, and this batch's part of any pools."""
        mitigants, today = self.plan.mitigants, self.valuation.today
        collateral, risky = self.collateral, self.state.risky
        if not (collateral or mitigants.security or mitigants.pools or self.plan.dependence or risky):
            return {}, None
        value = self.position.value
        need = value - collateral.cash if collateral else value
        expected, profiles, shares = collateral.expected if collateral else lambda amounts: amounts, {}, list[Array]()
        for side, (name, sign) in enumerate((("funding_need", 1), ("funding_surplus", -1))):
            kink = self._kink(side, value, collateral.cash if collateral else 0.0)
            funded: Array = kink.positive_part(sign * need)
            share = None
            if mitigants.pools:
                assert today.survival is not None
                totals = None if today.pooled is None else today.pooled[side]
                funded, share = mitigants.pools.funded(sign * need, kink, today.survival, expected, totals)
            profiles[name] = risky.factor * expected(funded) if risky else expected(funded)
            shares += [] if share is None else [share]
        return profiles, jnp.stack(shares) if shares else None

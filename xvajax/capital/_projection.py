"""From expected regulatory exposure to the capital held on each date.

All amounts are expected, discounted to today, and given that the counterparty is alive. Where a rule is not linear in
exposure (hedges, the book's diversification, floors, leverage) it is applied to those expectations.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.capital._cva_charge import CvaCharge, discounted_maturity
from xvajax.capital._default_risk import ComingYear, irb_weight
from xvajax.numerics import Array, pad, pytree, repeat_last, safe_divide, static


@pytree
class Irb:
    """The inputs of the IRB weight, for each netting set."""

    probability: Float[Array, " set"]
    loss: Float[Array, " set"]
    correlation_scale: Float[Array, " set"]
    longest: Float[Array, ""]  # the cap on the maturity, which is 1 if CVA capital is held too
    scalar: Float[Array, ""]


@pytree
class Projection:
    """The weights and terms that turn expected regulatory exposure into capital on each date.

    A part that the job does not use is `None`.
    """

    ratio: Float[Array, ""]
    risk_weight: Float[Array, " set"]
    irb: Irb | None
    coming_year: ComingYear | None
    imm_alpha: Float[Array, ""]
    output_floor: Float[Array, ""] | None
    outstanding: Float[Array, "2 grid set currency"]  # the notional, and notional × maturity
    cva: CvaCharge | None
    cva_weight: Float[Array, " set"]
    counterparty: Int[Array, " set"]
    hedges: Float[Array, "3 party grid"] | None  # the offset, the mismatch and the index offset
    hedged_share: Float[Array, ""]
    ladder: Float[Array, "grid set currency"] | None
    leverage_ratio: Float[Array, ""] | None
    leverage_group: Int[Array, " set"]
    written: Float[Array, "grid set currency"] | None  # the notional of sold protection that is not offset
    whole_book: bool = static()

    def padded(self, size: int) -> Self:
        """Return this with so many netting sets. The new ones are empty, and have a counterparty of their own."""

        def zeros(amounts: Array | None, axis: int) -> Any:
            return None if amounts is None else pad(amounts, size, axis=axis)

        def apart(group: Array) -> np.ndarray:
            return pad(group, size, size - 1)

        irb, year = self.irb, self.coming_year
        if irb:
            irb = Irb(*repeat_last((irb.probability, irb.loss, irb.correlation_scale), size), irb.longest, irb.scalar)
        return replace(
            self,
            risk_weight=zeros(self.risk_weight, 0),
            irb=irb,
            coming_year=year and replace(year, weight=zeros(year.weight, 2)),
            outstanding=zeros(self.outstanding, 2),
            cva=self.cva and replace(self.cva, group=apart(self.cva.group)),
            cva_weight=zeros(self.cva_weight, 0),
            counterparty=apart(self.counterparty),
            hedges=zeros(self.hedges, 1),
            ladder=zeros(self.ladder, 1),
            leverage_group=apart(self.leverage_group),
            written=zeros(self.written, 1),
        )

    def capital(
        self,
        profiles: Mapping[str, Array],
        unit_value: Float[Array, " grid #set currency"],
        survival: Float[Array, "grid set"],
        sa_cva: Callable[[Array], Array] | None = None,
    ) -> dict[str, Float[Array, "grid set"]]:
        """Return `ead` and each kind of capital by name.

        `unit_value` is today's value of one unit that is paid on each date. If the charge for CVA is `sa_cva`, that
        gives it from the weight that each netting set has in the book.
        """
        ead, discount = profiles["ead"], unit_value[..., 0] * jnp.ones_like(survival)
        notional, weighted = jnp.sum(self.outstanding * unit_value[0], axis=-1)
        maturity: Array = jnp.maximum(safe_divide(weighted, notional), 1.0)
        lifetime = discounted_maturity(maturity)
        if self.coming_year:
            effective, maturity = self.coming_year.effective(profiles.get("unsecured", profiles["epe"]), discount)
            ead, lifetime = self.imm_alpha * effective, maturity
        weight = self.risk_weight
        if irb := self.irb:
            capped = jnp.minimum(maturity, irb.longest)
            weight = irb.scalar * irb_weight(irb.probability, irb.loss, capped, irb.correlation_scale)
        # When the whole book shares its capital, each counterparty is weighted by its probability of survival.
        present = survival if self.whole_book else jnp.ones_like(survival)
        assets = {"default": weight * ead}
        if self.cva:
            assets["cva"] = 12.5 * self._cva_capital(self.cva, self.cva_weight * lifetime * ead, present, discount)
        if sa_cva:
            assets["cva"] = 12.5 * sa_cva(present)
        if self.output_floor is not None:
            unfloored = (1 - self.output_floor) * assets.get("cva", 0.0)
            floor = self.output_floor * self.risk_weight * profiles["ead"] - unfloored
            assets["default"] = jnp.maximum(assets["default"], floor)
        if self.ladder is not None:
            assets["market"] = 12.5 * jnp.sum(self.ladder * unit_value, axis=-1)
        capital = {name: self.ratio * amount for name, amount in assets.items()}
        if self.leverage_ratio is not None:
            written = 0.0 if self.written is None else jnp.sum(self.written * unit_value, axis=-1)
            needed = self.leverage_ratio * (profiles["leverage"] + written)
            whole, by_risk = (self._total(amount * present) for amount in (needed, sum(capital.values())))
            capital["leverage"] = needed * safe_divide(jnp.maximum(whole - by_risk, 0), whole)
        return capital | {"ead": ead}

    def _total(self, amounts: Array) -> Array:
        group = self.leverage_group
        return jax.ops.segment_sum(amounts.T, group, len(group))[group].T

    def _cva_capital(self, cva: CvaCharge, size: Array, present: Array, discount: Array) -> Array:
        """Return each netting set's Euler share of its group's unhedged charge, scaled down by what the hedges save."""

        def by_counterparty(amounts: Array) -> Array:
            return jax.ops.segment_sum(amounts.T, self.counterparty, len(cva.group))

        charges = by_counterparty(size * present) / cva.alpha
        unhedged = hedged = cva.aggregate(charges)
        if self.hedges is not None:
            scale = safe_divide(by_counterparty(discount * present), by_counterparty(jnp.ones_like(present)))
            offset, mismatch, index = self.hedges
            hedged = cva.aggregate(charges - offset * scale, mismatch * scale**2, index * scale)
        share = cva.unhedged_share
        charge = cva.scalar * (share * unhedged + (1 - share) * (1 - self.hedged_share) * hedged)
        return (safe_divide(charge * cva.slope(charges), unhedged**2))[self.counterparty].T * size / cva.alpha

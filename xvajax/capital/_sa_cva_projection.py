"""SA-CVA capital on each date: the rules' formula, applied to the sensitivities that are expected on that date."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.capital._ageing import Ageing
from xvajax.capital._rules import Rules
from xvajax.capital._sa_cva import Factor, SaCva, spread_bucket, spread_weight, symmetric
from xvajax.capital._spread_deltas import ACCRUAL, SpreadTenors
from xvajax.numerics import Array, pytree, safe_divide, safe_sqrt, static

# Where netting sets have less than this share of the charge that their hedges leave, they share it equally.
_LEAST_SHARE = 1e-6


@pytree
class Sensitivities:
    """Sensitivities on each date, per unit of each factor and discounted to today."""

    spreads: Float[Array, "_row tenor grid"]  # of each netting set or CDS, to its own name
    market: Float[Array, "_owner factor grid"]  # of each netting set, or of all hedges together


@pytree
class SpreadCharge:
    """The counterparty class for any number of names, in groups that are charged apart.

    The correlation of two names is a sum of terms that each hold within one *cell*, such as a bucket or a family in it.
    So no matrix over the names is needed.
    """

    name: Int[Array, " row"]  # of each netting set, and then of each CDS
    weight: Float[Array, " name"]
    cells: Int[Array, "kind name"]  # the first kind is the name's bucket in its group
    correlation: Float[Array, " cell"]
    cell_bucket: Int[Array, " cell"]  # among all groups' buckets
    other_tenor: Float[Array, ""]
    between: Float[Array, "bucket bucket"]  # 0 on the diagonal
    disallowance: Float[Array, ""]
    multiplier: Float[Array, ""]
    groups: int = static()

    @classmethod
    def of(cls, rows: Sequence[tuple[int, Factor]], groups: int, rules: Rules) -> Self:
        """Lay out the names of some `rows`, each of which has a group and a name's factor."""
        parameters = rules["sa_cva"]["counterparty"]
        names = {row: number for number, row in enumerate(dict.fromkeys(rows))}
        between = symmetric(parameters["between_buckets"])
        related, quality = parameters["related_name"], parameters["other_quality"]
        cells, terms = list[list[int]](), dict[tuple, tuple[int, float]]()
        for group, factor in names:
            bucket = group * len(between) + int(spread_bucket(factor)) - 1
            other, grade = parameters["other_index" if factor.bucket == "8" else "other_name"], factor.investment_grade
            correlations = {
                ("bucket",): other * quality,
                ("quality", grade): other * (1 - quality),
                ("family", factor.group): (related - other) * quality,
                ("family's quality", factor.group, grade): (related - other) * (1 - quality),
                ("name", factor.name): 1 - related,
            }
            cells.append(
                [terms.setdefault((bucket, *key), (len(terms), term))[0] for key, term in correlations.items()]
            )
        numbers = parameters["other_tenor"], between - np.eye(len(between)), rules["sa_cva"]["hedge_disallowance"]
        return cls(
            np.array([names[row] for row in rows]),
            np.array([spread_weight(factor, parameters) for _, factor in names]),
            np.transpose(cells),
            np.array([term for _, term in terms.values()]),
            np.array([key[0] for key in terms]),
            *(np.array(number, float) for number in (*numbers, rules["sa_cva"]["multiplier"])),
            groups,
        )

    def capital(self, cva: Float[Array, "row tenor grid"], hedges: Array) -> Float[Array, "group grid"]:
        """Return each group's capital, from the deltas of CVA and of the hedges' value."""

        def by_bucket(amounts: Array, bucket: Array) -> Array:
            return jax.ops.segment_sum(amounts, bucket, self.groups * len(self.between))

        net, hedged = (
            self.weight[:, None, None] * jax.ops.segment_sum(deltas, self.name, len(self.weight))
            for deltas in (cva - hedges, hedges)
        )
        cells = jnp.zeros((len(self.correlation), *net.shape[1:])).at[self.cells].add(net[None])
        squares = self.other_tenor * cells.sum(axis=1) ** 2 + (1 - self.other_tenor) * jnp.sum(cells**2, axis=1)
        own = self.cell_bucket[self.cells[0]]
        variance = by_bucket(self.correlation[:, None] * squares, self.cell_bucket)
        buckets = safe_sqrt(variance + self.disallowance * by_bucket(jnp.sum(hedged**2, axis=1), own))
        sums = jnp.clip(by_bucket(net.sum(axis=1), own), -buckets, buckets)
        buckets, sums = (amounts.reshape(self.groups, len(self.between), -1) for amounts in (buckets, sums))
        return self.multiplier * safe_sqrt(jnp.sum(buckets**2 + sums * (self.between @ sums), axis=1))


@pytree
class SaCvaProjection:
    """What takes expected exposures, and their sensitivities to shifts of today's market, to SA-CVA on each date."""

    times: Float[Array, " grid"]  # in years
    early_share: Float[Array, ""]  # of an interval's defaults, that meets the exposure at its start
    tenors: SpreadTenors  # of each netting set's counterparty
    ageing: list[Ageing]
    own_spread: Int[Array, ""] | None  # the shift of counterparties' spreads, if their exposures depend on those
    spreads: SpreadCharge
    market: SaCva
    group: Int[Array, " set"]
    hedged_share: Float[Array, ""]

    def sensitivities(
        self,
        exposure: Float[Array, "grid set"],
        shifted: Float[Array, "shift grid set"],
        hazard: Float[Array, "grid set"],
        loss: Float[Array, " set"],
        discount: Float[Array, "grid set"],
    ) -> Sensitivities:
        """Return those of each netting set's CVA on each date, if its counterparty is then alive.

        `shifted` has the derivatives of the discounted `exposure`. `hazard` and `discount` are accrued rates.
        """
        survival, ahead, behind = jnp.exp(-hazard), ((0, 1), (0, 0)), ((1, 0), (0, 0))
        defaults, early = -jnp.diff(survival, axis=0), self.early_share
        before, after = jnp.pad((1 - early) * defaults, behind), jnp.pad(early * defaults, ahead)
        at_default = early * exposure[:-1] + (1 - early) * exposure[1:]
        stake = survival * (jnp.pad(at_default, ahead) - jnp.pad(at_default, behind))
        if self.own_spread is not None:
            # An exposure depends on the hazard accrued by its date; and today's, on that of the first interval.
            moved = (before + after) * shifted[self.own_spread] * loss / ACCRUAL
            stake -= safe_divide(moved.at[1].add(moved[0]), self.times[:, None])
        market = jnp.zeros((len(self.market.weight), *exposure.shape))
        for ageing in self.ageing:
            losses = shifted[ageing.shifts] * loss * ageing.sets
            later = jnp.einsum("tufs,isun->iftn", ageing.weights, losses * (before + after))
            # The interval that ends on the date itself is over.
            market = market.at[ageing.factors].add(
                later - jnp.einsum("ttfs,istn->iftn", ageing.weights, losses * before)
            )
        deltas = self.tenors.of_cva(self.times, hazard, discount, stake), jnp.moveaxis(market, -1, 0)
        return Sensitivities(*(safe_divide(weighted, survival.T[:, None]) for weighted in deltas))

    def capital(
        self, cva: Sensitivities, hedges: Sensitivities | None, present: Float[Array, "grid set"]
    ) -> Float[Array, "grid set"]:
        """Return each netting set's Euler share of its group's unhedged charge, scaled to what the hedges leave.

        Each set counts in its group with the weight `present`.
        """
        counted = jax.tree.map(lambda deltas: deltas * present.T[:, None], cva)
        unhedged, pull = jax.vjp(lambda deltas: self._charge(deltas, None, 0.0), counted)
        (slopes,) = pull(jnp.ones_like(unhedged))
        shares = jnp.sum(slopes.spreads * cva.spreads, axis=1) + jnp.sum(slopes.market * cva.market, axis=1)
        hedged = self._charge(counted, hedges, self.hedged_share)
        shares += _LEAST_SHARE * hedged[self.group]
        whole = jax.ops.segment_sum(shares * present.T, self.group, self.spreads.groups)
        return (shares * safe_divide(hedged, whole)[self.group]).T

    def _charge(self, cva: Sensitivities, hedges: Sensitivities | None, share: Array | float) -> Array:
        """Return the capital [group, grid date], with protection on a `share` of each counterparty's deltas too."""
        spare = jnp.zeros((len(self.spreads.name) - len(self.group), *cva.spreads.shape[1:]))
        protection = jnp.concatenate([share * cva.spreads, hedges.spreads if hedges else spare])
        market = jax.ops.segment_sum(cva.market, self.group, self.spreads.groups)
        offset = jnp.broadcast_to(hedges.market if hedges else 0.0, market.shape)
        by_class = jax.vmap(jax.vmap(self.market.capital, 1))(market, offset)[0]
        return self.spreads.capital(jnp.concatenate([cva.spreads, spare]), protection) + by_class.sum(axis=-1)

"""The SA-CCR add-on of equity, commodity and credit trades, projected on paths."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.capital._rules import Rules
from xvajax.capital._sa_ccr import MarginDays, maturity_factor, option_delta
from xvajax.conventions import currency_of, years_between
from xvajax.numerics import Array, PaddingSizes, pad, pytree, safe_sqrt, static
from xvajax.products import Positions
from xvajax.simulation import Paths


@pytree
class AssetAddOns:
    """The rows of a book's equity, commodity and credit trades, and how they net.

    Rows add up into *references*, each an asset or a spread in one netting set, and those into hedging sets.
    """

    netting_set: Int[Array, " row"]
    currency: Int[Array, "3 row"]  # of the notional; the asset itself; and the one that the asset is priced in
    log_strike: Float[Array, " row"]
    direction: Float[Array, " row"]  # 0 unless it is an option
    reference: Int[Array, " row"]
    correlation: Float[Array, " reference"]
    hedging_set: Int[Array, " reference"]
    owner: Int[Array, " hedging_set"]  # its netting set
    has_options: bool = static()

    @classmethod
    def of(
        cls, positions: Positions, margin_days: MarginDays, rules: Rules, padding: PaddingSizes
    ) -> tuple[Self, Float[np.ndarray, "date row"], Float[np.ndarray, "date row"]]:
        """Return the rows, their notionals with their factors, and each option's supervisory deviation σ·√T."""
        parameters, times, size = rules["sa_ccr"], positions.times, padding("asset rows", len(positions.assets), 2)
        sets, references, rows, by_date = dict[tuple, int](), dict[tuple, int](), [], []
        for position in positions.assets:
            (group, subclass, _), terms = position.classes, position.terms
            factor, correlation, volatility = parameters["classes"][subclass]
            names = tuple(sorted(filter(None, (terms.asset, terms.against))))
            hedging_set = sets.setdefault((position.netting_set, names if terms.against else group), len(sets))
            reference = references.setdefault((hedging_set, correlation, names), len(references))
            factor *= (parameters["basis_scale"] if terms.against else 1) * (1 if names[0] == terms.asset else -1)
            priced = (terms.asset, currency_of(terms.asset)) if terms.direction else (terms.unit,) * 2
            units = list(map(positions.currencies.index, priced))
            log_strike = np.log(terms.strike or 1)
            rows.append((position.netting_set, position.currency, *units, reference, terms.direction, log_strike))
            left = float(years_between(positions.as_of, terms.amounts[-1][0])) - times
            scale = factor * maturity_factor(position.maturity - times, margin_days[position.netting_set])
            by_date.append((scale * position.notional, volatility * np.sqrt(np.maximum(left, 1 / 250))))
        columns, (amounts, deviation) = pad(rows, size).T, np.transpose(by_date, (1, 2, 0))
        numbers, (direction, log_strikes) = columns[:5].astype(int), columns[5:]
        of_rows = numbers[0], numbers[1:4], log_strikes, direction, numbers[4]
        in_set, correlations = pad([key[:2] for key in references], size).T
        owner = pad([key[0] for key in sets], size)
        add_ons = cls(*of_rows, correlations, in_set.astype(int), owner, bool(direction.any()))
        return add_ons, pad(amounts, size, axis=1), pad(deviation, size, 1.0, axis=1)

    def add_on(
        self, amounts: Float[Array, " row"], deviation: Array, now: Paths, sets: int
    ) -> Float[Array, "set path"]:
        """Return the add-on on one date. An option's delta is from the spot price."""
        unit, asset, money = now.unit[jnp.minimum(self.netting_set, len(now.unit) - 1), self.currency]
        effective, count, direction = amounts[:, None] * unit, len(self.owner), self.direction[:, None]
        if self.has_options:
            delta = option_delta(jnp.log(asset / money) - self.log_strike[:, None], direction, deviation[:, None])
            effective *= jnp.where(direction == 0, 1.0, delta)
        by_reference, correlation = jax.ops.segment_sum(effective, self.reference, count), self.correlation[:, None]
        common, idiosyncratic = (
            jax.ops.segment_sum(term, self.hedging_set, count)
            for term in (correlation * by_reference, (1 - correlation**2) * by_reference**2)
        )
        return jax.ops.segment_sum(safe_sqrt(common**2 + idiosyncratic), self.owner, sets)

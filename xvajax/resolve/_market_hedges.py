"""The values of the hedge instruments that are not on credit."""

from operator import itemgetter
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.calibration import Caps, CubeSystem, PriceOptions, Swaptions, sides_of
from xvajax.conventions import CLASSES, currency_of
from xvajax.curves import CurvePlan, CurveSystem
from xvajax.market import Quote, Quotes
from xvajax.models import ModelPlan
from xvajax.numerics import Array, Lookup, nan_unless, pytree
from xvajax.resolve._forwards import AssetForwards, dealt_in
from xvajax.resolve._portfolio import Portfolio


@pytree
class MarketHedges:
    """The hedge instruments other than those on credit."""

    quote: Int[Array, " instrument"]
    curves: CurveSystem
    rate_options: list[Swaptions | Caps]
    price_options: PriceOptions | None
    forwards: AssetForwards | None
    log_spot: Lookup  # [currency]
    units: Float[Array, " option"] | None  # of each price option's underlying in a notional of 1
    # The cubes that have a smile. Their options come last, and follow the smile as the forward rates move.
    cubes: CubeSystem

    @classmethod
    def of(cls, curves: CurvePlan, model: ModelPlan, portfolio: Portfolio, quotes: Quotes) -> Self:
        layout, currencies = curves.curves, [currency_of(name) for name in model.drivers.priced]
        pillars = [(name, point) for name in model.drivers.currencies for point in layout.assets.pillars.get(name, ())]
        cubes = model.system.cubes.with_smiles()
        on_cubes = [position for smiles in cubes.smiles for position in smiles.quote.tolist()]
        kept = ((family, ~np.isin(family.quote, on_cubes)) for family in model.system.rate_options.values())
        rate_options = [jax.tree.map(itemgetter(rows), family) for family, rows in kept if rows.any()]
        forwards = AssetForwards.of(pillars, portfolio) if pillars else None
        options = next((group for group in model.system.options.values() if isinstance(group, PriceOptions)), None)

        def units(quote: Quote) -> float:
            return dealt_in(sides_of(quote)[0], portfolio)[1] if quote.kind.partition("_")[0] in CLASSES else 1.0

        groups = curves.system, *rate_options, options, forwards, *cubes.smiles
        return cls(
            np.concatenate([group.quote for group in groups if group]),
            curves.system,
            rate_options,
            options,
            forwards,
            Lookup.of(layout.each(layout.log_spot, currencies, np.full(len(currencies), layout.as_of))),
            np.array([units(quotes.rows[position]) for position in options.quote]) if options else None,
            cubes,
        )

    def values(self, quotes: Array, levels: Array, dealt: Array, dealt_levels: Array) -> Array:
        """Return the value in the job's currency of a notional of 1 of each instrument, dealt at the quotes `dealt`.

        An option's premium, in its own currency, is taken off, so that each is worth nothing when it is dealt.
        """
        values = [self.by_own_quotes(quotes, levels, dealt, dealt_levels)]
        cubes, reports = self.cubes.solve(quotes, levels)
        for options in self.cubes.smiles:
            strips, strike = options.strips(dealt_levels)
            premium = strips.prices(strike, options.direction, dealt[options.quote, None], options.shift)
            gain = options.on_cubes(cubes, options.strips(levels)[0], strike) - premium
            is_met = jnp.all(jnp.array([report["met"] for report in reports.values()]))
            values.append(nan_unless(is_met, gain) * jnp.exp(self.log_spot(levels))[options.currency])
        return jnp.concatenate(values)

    def by_own_quotes(self, quotes: Array, levels: Array, dealt: Array, dealt_levels: Array) -> Array:
        """Return the `values` of the instruments that are not on a cube."""
        options = self.price_options
        spot, dealt_spot = jnp.exp(self.log_spot(levels)), jnp.exp(self.log_spot(dealt_levels))
        values = [self.curves.values(levels, dealt_levels, dealt)]
        for family in self.rate_options:
            strike = family.forward(dealt_levels)[0]
            value = family.straddles(levels, quotes[family.quote], strike)
            values.append((value - family.straddles(dealt_levels, dealt[family.quote], strike)) * spot[family.currency])
        if options:
            assert self.units is not None
            struck = dealt_levels, dealt[options.quote]
            premium = options.straddles(*struck, *struck) * (spot / dealt_spot)[options.currency]
            values.append(self.units * (options.straddles(levels, quotes[options.quote], *struck) - premium))
        if self.forwards:
            values.append(self.forwards.values(levels, dealt_levels))
        return jnp.concatenate(values)

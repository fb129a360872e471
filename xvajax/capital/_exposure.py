"""Regulatory exposure on paths: EAD by SA-CCR or by the current exposure method, and leverage exposure."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.capital._add_ons import AddOns, Notionals
from xvajax.capital._older import gross_notionals
from xvajax.capital._rate_notionals import effective_notionals, hedging_sets_of
from xvajax.capital._rate_options import Buckets, RateOptions
from xvajax.capital._rules import Capital, Rules
from xvajax.capital._sa_ccr import MarginDays, capped_exposure, exposure, least_margin_days
from xvajax.capital._sold import SaleLimits, sales, sold_swaptions
from xvajax.exposure import CollateralPosition, netting_benefit
from xvajax.numerics import Array, Kink, PaddingSizes, once, path_by_path, pytree, static
from xvajax.pricers import OptionView, Position
from xvajax.products import Agreement, Positions
from xvajax.simulation import Paths


def regulatory_margin_days(agreements: Sequence[Agreement], positions: Positions, rules: Rules) -> MarginDays:
    """Return each netting set's margin period [date] under SA-CCR in business days, or `None` if it is unmargined.

    The period's floor depends on how many trades are left on each date.
    """
    periods = list[np.ndarray | None]()
    for agreement, by_date in zip(agreements, least_margin_days(positions.counts(), rules), strict=True):
        floors, which = np.unique(by_date, return_inverse=True)
        days = [agreement.regulatory_margin_days(float(floor)) for floor in floors]
        periods.append(None if None in days else np.array(days, float)[which])
    return periods


def netted(
    positions: Positions, agreements: Sequence[Agreement], settings: Capital, pricers: Collection[str]
) -> Positions:
    """Return positions that serve SA-CCR alone, with sums in place of the linear trades in rates.

    The options of the named `pricers` are left out, but their hedging sets keep their places. The sums hold for as long
    as the netting sets' margin periods do.
    """
    rules, times = settings.parameters(), positions.times
    bases = [None] * len(agreements), regulatory_margin_days(agreements, positions, rules)
    sums = {
        key: np.stack([effective_notionals(rates, times, days, rules).sum(axis=0) for days in bases])
        for key, rates in hedging_sets_of(positions).items()
    }
    every = (option for options in positions.rate_options.values() for option in options)
    places = list({option[:2]: option._replace(notional=0 * times, digital=None) for option in every}.values())
    others = {name: options for name, options in positions.rate_options.items() if name not in pricers}
    options, counts = {"netted": places} | others if places else {}, positions.counts()
    return replace(
        positions, rates=[], legs=[], trades=[], rate_options=options, netted_rates=sums, netted_counts=counts
    )


@pytree
class ExposureNotionals:
    """The notionals behind regulatory exposure, which change with the date. Either `gross` or `unmargined` is given."""

    gross: Float[Array, "*date set currency"] | None
    unmargined: Notionals | None
    margined: Notionals | None
    sold: SaleLimits | None


@pytree
class RegulatoryExposure:
    """A book's notionals and parameters for regulatory exposure, and whether each netting set counts as margined."""

    notionals: ExposureNotionals
    add_ons: AddOns | None
    is_margined: Bool[Array, " set"]
    sold_swaptions: dict[str, Int[Array, " set"]]
    alpha: Float[Array, ""]
    floor: Float[Array, ""]
    leverage_alpha: Float[Array, ""]
    leverage: bool = static()

    @classmethod
    def of(
        cls, positions: Positions, agreements: Sequence[Agreement], settings: Capital, padding: PaddingSizes
    ) -> Self:
        rules = settings.parameters()
        margin_days = regulatory_margin_days(agreements, positions, rules)
        sold = list(sales(positions))
        limits = SaleLimits.of(sold, positions) if sold else None
        is_margined = np.array([period is not None for period in margin_days])
        numbers = rules["sa_ccr"]["alpha"], rules["sa_ccr"]["multiplier_floor"], rules["leverage"]["alpha"]
        if settings.regime == "basel-2011":
            add_ons, notionals = None, ExposureNotionals(gross_notionals("cem", positions, rules), None, None, limits)
        else:
            add_ons, unmargined = AddOns.of(positions, [None] * len(agreements), rules, padding)
            margined = AddOns.of(positions, margin_days, rules, padding)[1] if is_margined.any() else None
            notionals = ExposureNotionals(None, unmargined, margined, limits)
        alpha, floor, leverage_alpha = map(np.array, numbers)
        swaptions, leverage = sold_swaptions(sold, positions), bool(settings.leverage_ratio)
        return cls(notionals, add_ons, is_margined, swaptions, alpha, floor, leverage_alpha, leverage)

    def rate_options(self, today: ExposureNotionals) -> dict[str, RateOptions]:
        """Return, by pricer, the rate options that SA-CCR weighs on one date."""
        if not (add_ons := self.add_ons):
            return {}
        bases = [basis for basis in (today.unmargined, today.margined) if basis]
        return {
            name: RateOptions(
                hedging_set,
                jnp.stack([basis.rate_options[name] for basis in bases], axis=1),
                jnp.broadcast_to(add_ons.rate_volatility, hedging_set.shape),
                width := add_ons.rate_widths.get(name),
                None if width is None else jnp.stack([basis.largest_deltas[name] for basis in bases], axis=1),
            )
            for name, hedging_set in add_ons.rate_options.items()
        }

    def with_options_of(self, pricers: Collection[str]) -> Self:
        """Return a copy with the rate options of the named pricers alone. Every hedging set keeps its place."""

        def only(terms: Any, *fields: str) -> Any:
            if not terms:
                return None
            kept = {
                field: {name: part for name, part in getattr(terms, field).items() if name in pricers}
                for field in fields
            }
            return replace(terms, **kept)

        bases = self.notionals.unmargined, self.notionals.margined
        unmargined, margined = (only(basis, "rate_options", "largest_deltas") for basis in bases)
        notionals = replace(self.notionals, unmargined=unmargined, margined=margined)
        return replace(self, notionals=notionals, add_ons=only(self.add_ons, "rate_options", "rate_widths"))

    @property
    def bucket_shape(self) -> tuple[int, int, int] | None:
        """Return the shape of `Buckets` without the paths, if any hedging set of rates has options."""
        hedging_sets = self.add_ons.with_options.shape[1] if self.add_ons else 0
        return (hedging_sets, 1 + bool(self.notionals.margined), 3) if hedging_sets else None

    def buckets(
        self, today: ExposureNotionals, views: dict[str, OptionView], so_far: Buckets | None, first_order: bool
    ) -> Buckets | None:
        """Add the rate options in `views` to the sums `so_far`, on one date."""
        for name, options in self.rate_options(today).items():
            if name in views and self.bucket_shape:
                part = options.buckets(views[name], self.bucket_shape[0], first_order)
                so_far = part if so_far is None else so_far + part
        return so_far

    def on_paths(
        self,
        today: ExposureNotionals,
        position: Position,
        collateral: CollateralPosition | None,
        kink: Kink,
        now: Paths,
        moneyness: Array | None,
        views: dict[str, OptionView],
        buckets: Buckets | None,
    ) -> dict[str, Float[Array, "set _path"]]:
        """Return `ead`, and `leverage` if it is wanted, on one date.

        `moneyness` is each FX option's ln(forward / strike). `views` has rate options by pricer, and `buckets` the
        sums of any others.
        """
        uncovered = position.value - collateral.regulatory if collateral else position.value
        ead: Array
        scale: Array | float
        if self.add_ons is None:
            assert today.gross is not None
            add_on = now.worth(today.gross) * netting_benefit(position.value, position.gains)
            ead, scale = kink.positive_part(uncovered) + add_on, 1.0
        else:
            assert today.unmargined
            buckets = self.buckets(today, views, buckets, now.first_order)
            by_basis = (None, None) if buckets is None else (buckets[:, 0], buckets[:, -1])
            add_on, scale = self.add_ons.add_on(today.unmargined, now, moneyness, by_basis[0]), self.leverage_alpha
            if today.margined and collateral:
                applies = self.is_margined[:, None] * collateral.calls
                smaller = self.add_ons.add_on(today.margined, now, moneyness, by_basis[1])
                terms = uncovered, add_on, smaller, self.floor, collateral.uncalled, applies
                # After a full call, V − C equals TH − NICA but for rounding. Every slope must break that tie the same
                # way, so all must read the same numbers, and only a `Program` ensures that.
                if now.first_order:
                    ead = path_by_path(capped_exposure)(*once(terms), kink.tie, kink.slope)
                else:
                    ead = capped_exposure(*terms, kink.tie, kink.slope, kink.noise, kink.widest)
                ead *= self.alpha
                add_on += applies * (smaller - add_on)
            else:
                ead = self.alpha * exposure(uncovered, add_on, self.floor, kink)
        exposures = {"ead": today.sold.limited(ead, now, self.sold_swaptions, views) if today.sold else ead}
        if self.leverage:
            variation = collateral.variation if collateral else 0.0
            exposures["leverage"] = scale * (kink.positive_part(position.value - variation) + add_on)
        return jax.tree.map(collateral.expected, exposures) if collateral else exposures

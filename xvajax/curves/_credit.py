"""Piecewise-constant hazard rates from CDS par spreads or upfronts, and from bonds' prices or asset-swap spreads."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from pydantic import Field, model_validator

from xvajax._errors import InputError, choices, located
from xvajax._records import Name, Number, Record
from xvajax.conventions import Tenor, adjust, days, years_between
from xvajax.curves._credit_contracts import CALENDAR, DAY, CreditContracts, cds_maturity
from xvajax.curves._proxies import Pillars, Profile, Proxies
from xvajax.market import BONDS, CDS, HAZARDS, Curves, Quote, Quotes
from xvajax.numerics import Array, find_root, pad, pytree

# A spread of zero gives a hazard rate of zero only to rounding.
_LEAST_HAZARD = -1e-12


class CreditSettings(Record):
    """Whether CDS upfronts are quoted `clean`, or `dirty`: net of the accrued premium that the buyer gets back.

    `indices` are the credit names that are CDS indices, and `pool_sizes` has the number of names in any that has not
    125. `information` is how fast the market learns the factor that names' defaults share.
    """

    upfront: Literal["clean", "dirty"] = "clean"
    indices: tuple[Name, ...] = ()
    pool_sizes: dict[Name, Annotated[int, Field(ge=1, le=250)]] = {}
    information: Annotated[Number, Field(ge=0, le=3)] = 0.35

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in sorted(self.pool_sizes.keys() - set(self.indices)):
            raise InputError(f"{name!r} is not one of the indices; add it there", key="pool_sizes")
        return self

    def pool_size(self, name: str) -> int:
        """Return the number of names in a CDS index, or 1 for a single name."""
        return self.pool_sizes.get(name, 125) if name in self.indices else 1


def integrated_hazard(hazards: Float[Array, " pillar"], since: Array, width: Array, times: Array) -> jax.Array:
    """Return the integral to each time of hazard rates that each hold from `since`, for `width` years."""
    return jnp.clip(times[..., None] - since, 0, width) @ hazards


@pytree
class CreditCurve:
    """One name's quotes, by rising maturity and padded. Several names stack on a leading axis."""

    quote: Int[Array, "*name entry"]  # the position among the quotes of each pillar, and then of the recovery rate
    contract: Int[Array, "*name pillar"]
    used: Bool[Array, "*name pillar"]
    is_upfront: Bool[Array, "*name pillar"]
    coupon: Float[Array, "*name pillar"]
    rebated: Bool[Array, "*name pillar"]  # whether the quote counts the rebate of the accrued premium
    since: Float[Array, "*name pillar"]  # each hazard rate holds from this time
    width: Float[Array, "*name pillar"]  # for this long
    bonds: Bool[Array, "*name 2 pillar"] | None  # whether it is a bond's price, and whether an asset-swap spread

    def accrued(self, hazards: Array, times: Array) -> Array:
        """Return the hazard rate integrated to each time."""
        return integrated_hazard(hazards, self.since, self.width, times)

    def survival(self, hazards: Array, times: Array) -> Array:
        """Return the probability of surviving to each time."""
        return jnp.exp(-self.accrued(hazards, times))

    def _legs(self, hazards: Array, recovery: Array, contracts: CreditContracts, levels: Array) -> tuple[Array, ...]:
        """Return three arrays [pillar]: the implied quote, its value per unit, and its move per unit of par spread.

        The value per unit is what the instrument's first side gains as the quote rises by 1.
        """
        row = self.contract
        paid, defaulted = jnp.moveaxis(jnp.exp(contracts.log_discount(levels))[row], 1, 0)
        start, end, pay = self.survival(hazards, jnp.stack([contracts.start, contracts.end, contracts.pay])[:, row])
        default, settlement = (start - end) * defaulted, jnp.exp(contracts.log_settlement(levels)[0])
        premium = jnp.sum(contracts.accrual[row] * pay * paid + contracts.accrual_at_default[row] * default, axis=-1)
        protection = (1 - recovery) * default.sum(-1)
        annuity = premium - self.rebated * contracts.rebate[row] * settlement
        upfront = (protection - self.coupon * annuity) / settlement, settlement, annuity / settlement
        par: tuple[Array | float, ...] = protection / annuity, annuity, 1.0
        cds_terms = [jnp.where(self.is_upfront, *pair) for pair in zip(upfront, par, strict=True)]
        if self.bonds is None:
            return tuple(cds_terms)
        flows = (self.coupon[:, None] * contracts.accrual[row] + contracts.principal[row]) * paid
        dirty = jnp.sum(flows * pay + recovery * default, axis=-1)
        floating = (contracts.end - contracts.start)[row] * paid * 365 / 360
        clean = dirty - self.coupon * contracts.rebate[row]
        price: tuple[Array | float, ...] = 100 * clean, 0.01, -100 * jnp.sum(floating * pay, axis=-1)
        spread: tuple[Array | float, ...] = (flows.sum(-1) - dirty) / floating.sum(-1), floating.sum(-1), 1.0
        return tuple(
            jnp.select(list(self.bonds), bond_terms, usual)
            for *bond_terms, usual in zip(price, spread, cds_terms, strict=True)
        )

    def implied(self, hazards: Array, own_quotes: Array, contracts: CreditContracts, levels: Array) -> Array:
        """Return the quote that the hazard rates imply at each pillar. The buyer pays an upfront; a price is clean."""
        return self._legs(hazards, own_quotes[-1], contracts, levels)[0]

    def value_per_quote(self, hazards: Array, own_quotes: Array, contracts: CreditContracts, levels: Array) -> Array:
        """Return what a notional of 1, on its first side, gains for each unit that its quote rises after the deal."""
        return self._legs(hazards, own_quotes[-1], contracts, levels)[1]

    def per_spread(self, hazards: Array, own_quotes: Array, contracts: CreditContracts, levels: Array) -> Array:
        """Return how far each quote moves when the par spread rises by 1, at a fixed annuity."""
        return self._legs(hazards, own_quotes[-1], contracts, levels)[2]

    def solve(self, own_quotes: Array, contracts: CreditContracts, levels: Array) -> tuple[jax.Array, jax.Array]:
        """Return the hazard rates, and whether each pillar reprices with a rate that is not negative."""
        target, recovery = own_quotes[:-1], own_quotes[-1]

        def residual(hazards: Array) -> Array:
            return jnp.where(self.used, self.implied(hazards, own_quotes, contracts, levels) - target, hazards)

        # Starting low keeps later pillars alive, and so the system regular, until the earlier ones have settled.
        guess = self.used * jnp.minimum(jnp.where(self.is_upfront, self.coupon, target) / (1 - recovery), 0.05)
        guess = guess if self.bonds is None else jnp.where(self.bonds.any(axis=0), 0.01, guess)
        hazards, sound = find_root(residual, guess, max_step=0.5)
        return hazards, sound & (hazards >= _LEAST_HAZARD)


@dataclass(frozen=True)
class CreditNames:
    """The curves of the names that a job needs, stacked, with each quote's last date.

    A position past the job's quotes is that of a spread which `proxies` derives.
    """

    names: list[str]
    contracts: CreditContracts
    curves: CreditCurve
    pillars: dict[int, np.datetime64]
    proxies: Proxies | None

    @classmethod
    def of(
        cls,
        names: dict[str, str],
        quotes: Quotes,
        curves: Curves,
        settings: CreditSettings,
        profiles: Sequence[Profile] = (),
        unquoted: Collection[str] = (),
    ) -> Self:
        """Lay out the curves of some credit names.

        `names` maps each name to the place that needs it. Those that are `unquoted` get hazard rates of 0.
        """
        by_name, proxies = _quoted(names, quotes, curves.as_of), None
        for name in (name for name in unquoted if name in by_name):
            problem = f"{name!r} has quotes, which its barrier is fitted to; remove them, or the balance sheet"
            raise InputError(problem, names.get(name, ""))
        by_name |= {name: {} for name in unquoted}
        mapped = {profile.name: profile for profile in profiles if profile.proxy and profile.name in names}
        for profile in (profile for profile in mapped.values() if profile.name in by_name):
            problem = f"{profile.name!r} has CDS quotes of its own; remove them, or the proxy"
            raise InputError(problem, profile.where, "proxy")
        if mapped:
            spreads = {position for position, _ in quotes.of("cds")}
            par = {name: by_end for name, by_end in by_name.items() if spreads.issuperset(by_end.values())}
            known = [profile for profile in profiles if profile.name not in settings.indices]
            proxies, derived, used = Proxies.of(list(mapped.values()), known, par, len(quotes.rows))
            by_name |= derived
            names = names | {name: quotes.rows[min(by_name[name].values())].where for name in used if name not in names}
        recoveries = {}
        for name, place in names.items():
            if name not in by_name:
                hint = f" (of the names with quotes, {choices(name, by_name)})" if by_name else ""
                raise InputError(f"{name!r} has no credit curve; add quotes such as cds/{name}/5Y{hint}", place)
            if (recovery := quotes.find("recovery", name)) is None and name in mapped:
                recovery = quotes.find("recovery", mapped[name].proxy)
            if recovery is None:
                raise InputError(f"{name!r} has no recovery rate; add the quote recovery/{name}", place)
            recoveries[name] = recovery
        bonds, size = dict(quotes.of(*BONDS)), max(1, *(len(by_name[name]) for name in names))
        schedules = sorted({(end, n in bonds) for name in names for end, n in by_name[name].items()})
        schedules = schedules or [(cds_maturity(curves.as_of, Tenor(12)), False)]
        terms = dict(quotes.of("cds_upfront")) | bonds
        stack = [
            _curve(by_name[name], recoveries[name], terms, schedules, size, curves.as_of, settings) for name in names
        ]
        pillars = {position: end for name in names if name not in mapped for end, position in by_name[name].items()}
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *stack)
        return cls(list(names), CreditContracts.of(curves, schedules), stacked, pillars, proxies)


def _quoted(names: dict[str, str], quotes: Quotes, as_of: np.datetime64) -> dict[str, Pillars]:
    by_name, ends = dict[str, Pillars](), dict[Tenor, np.datetime64]()
    folded = {name.casefold(): name for name in names}
    for position, quote in quotes.of(*HAZARDS):
        name, tenor = quote.parts[:2]
        with located(quote.where):
            if name not in names and name.casefold() in folded:
                raise InputError(f"differs from {folded[name.casefold()]!r} in letter case only; spell it the same")
            if tenor not in ends:
                ends[tenor] = cds_maturity(as_of, tenor) if quote.kind in CDS else days(tenor)[()]
            if ends[tenor] <= as_of + DAY:
                raise InputError(f"ends on {ends[tenor]}, too soon to imply a hazard rate; remove it")
            if (first := by_name.setdefault(name, {}).setdefault(ends[tenor], position)) != position:
                raise InputError(f"ends on the same day as {quotes.rows[first].where}; keep one of them")
    return by_name


def _curve(
    pillars: Pillars,
    recovery: int,
    with_coupons: dict[int, Quote],
    schedules: list[tuple[np.datetime64, bool]],
    size: int,
    as_of: np.datetime64,
    settings: CreditSettings,
) -> CreditCurve:
    ends = sorted(pillars)
    terms = [with_coupons.get(pillars[end]) for end in ends]
    kinds = np.array([quote.kind if quote else "cds" for quote in terms], str)
    since = np.append(0.0, years_between(as_of, adjust(days(ends), CALENDAR))[:-1])
    contracts = [schedules.index((end, kind in BONDS)) for end, kind in zip(ends, kinds, strict=True)]
    has_bonds = any(is_bond for _, is_bond in schedules)
    return CreditCurve(
        quote=pad(np.array([pillars[end] for end in ends], int), size + 1, recovery),
        contract=pad(np.array(contracts, int), size),
        used=np.arange(size) < len(ends),
        is_upfront=pad(kinds == "cds_upfront", size),
        coupon=pad([quote.parts[2] if quote else 0.0 for quote in terms], size),
        rebated=pad((kinds == "cds") | (settings.upfront == "clean") & (kinds == "cds_upfront"), size),
        since=pad(since, size),
        width=pad(np.diff(since, append=1e3), size),
        bonds=pad(kinds == np.array(BONDS)[:, None], size, axis=1) if has_bonds else None,
    )

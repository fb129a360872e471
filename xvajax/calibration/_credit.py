"""Piecewise-constant hazard rates from CDS par spreads or upfronts.

Contracts are the standard ones: the 2015 roll rule, quarterly ACT/360 premiums, accrual paid on default, and the
accrued premium rebated three business days after the deal. Default is taken to fall in the middle of a period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError, choices, located
from xvajax._records import Name, Record
from xvajax.calibration._proxies import Pillars, Profile, Proxies
from xvajax.conventions._calendars import adjust, advance
from xvajax.conventions._tenors import Tenor, days, years_between
from xvajax.market._curves import Curves
from xvajax.market._quotes import Quotes
from xvajax.numerics._arrays import Array, pad, pytree, size_class
from xvajax.numerics._lookup import Lookup
from xvajax.numerics._roots import find_root

_CALENDAR = "WEEKENDS"
_DAY = np.timedelta64(1, "D")
# A spread of zero gives a hazard rate of zero only to rounding.
_LEAST_HAZARD = -1e-12


class CreditSettings(Record):
    """Whether CDS upfronts are quoted `clean`, or `dirty`: net of the accrued premium that the buyer gets back.

    `indices` are the credit names that are CDS indices.
    """

    upfront: Literal["clean", "dirty"] = "clean"
    indices: tuple[Name, ...] = ()


def _last_twentieth(date: np.datetime64) -> np.datetime64:
    """The last 20 March, June, September or December up to a date."""
    month = (date - 19 * _DAY).astype("M8[M]")
    return days(month - ((month.astype(int) + 1) % 3).astype("m8[M]")) + 19 * _DAY


def cds_maturity(as_of: np.datetime64, tenor: Tenor) -> np.datetime64:
    """The unadjusted end of a standard CDS. Tenors roll on 20 March and 20 September."""
    if tenor.days or tenor.months % 3:
        raise InputError(f"{tenor} is not a CDS tenor; use a multiple of 3M")
    anchor = _last_twentieth(as_of)
    rolled_last_quarter = anchor.astype("M8[M]").astype(int) % 6 == 5
    return Tenor(tenor.months + (0 if rolled_last_quarter else 3)).after(anchor)[()]


@pytree
class Contracts:
    """The premium periods [contract, period] of each distinct tenor. Times are in years; padding has no accrual."""

    start: Array
    end: Array
    pay: Array
    accrual: Array
    accrual_at_default: Array
    log_discount: Lookup  # [contract, (payment, default), period]
    rebate: Array  # [contract]: the accrued premium, per unit of coupon
    log_settlement: Lookup

    @classmethod
    def of(cls, curves: Curves, maturities: Sequence[np.datetime64]) -> Self:
        as_of = curves.as_of
        first = _last_twentieth(as_of)
        if adjust(first, _CALENDAR) > as_of:
            first = Tenor(3).after(first, -1)
        quarters = max(int((end.astype("M8[M]") - first.astype("M8[M]")).astype(int)) // 3 for end in maturities)
        twentieths = Tenor(3).after(first, np.arange(size_class(quarters + 2) + 1))
        last = days(maturities)[:, None]
        used, is_last = twentieths[1:] <= last, twentieths[1:] == last
        start = np.broadcast_to(adjust(twentieths[:-1], _CALENDAR), used.shape)
        pay = np.broadcast_to(adjust(twentieths[1:], _CALENDAR), used.shape)
        end = np.where(is_last, last, pay)
        begin = np.maximum(start, as_of)
        middle = begin + (end - begin) // 2
        # The last period also accrues its final day.
        accrual, to_default = ((dates - start + is_last * _DAY).astype(float) / 360 * used for dates in (end, middle))
        discount = Lookup.of(curves.log_local(curves.fx.base, np.stack([pay, middle], axis=1).ravel()))
        return cls(
            years_between(as_of, begin) * used,
            years_between(as_of, end) * used,
            years_between(as_of, pay) * used,
            accrual,
            to_default,
            jax.tree.map(lambda rows: rows.reshape(len(last), 2, used.shape[1], -1), discount),
            (as_of + _DAY - start[:, 0] + is_last[:, 0] * _DAY).astype(float) / 360,
            Lookup.of(curves.log_local(curves.fx.base, np.atleast_1d(advance(as_of, 3, _CALENDAR)))),
        )


@pytree
class CreditCurve:
    """One name's quotes, by rising maturity and padded. Several names stack on a leading axis."""

    quote: Array  # [pillar + 1]: positions among the quotes, the recovery rate last
    contract: Array  # [pillar]
    used: Array
    is_upfront: Array
    coupon: Array
    rebated: Array  # whether the quote counts the rebate of the accrued premium
    since: Array  # each hazard rate holds from this time
    width: Array  # for this long

    def accrued(self, hazards: Array, times: Array) -> Array:
        """The hazard rate integrated to each time."""
        return jnp.clip(times[..., None] - self.since, 0, self.width) @ hazards

    def survival(self, hazards: Array, times: Array) -> Array:
        """The probability of surviving to each time."""
        return jnp.exp(-self.accrued(hazards, times))

    def _legs(self, hazards: Array, recovery: Array, contracts: Contracts, levels: Array) -> tuple[Array, ...]:
        """Per pillar: protection and the premium per unit of coupon; then the discount factor to settlement."""
        row = self.contract
        paid, defaulted = jnp.moveaxis(jnp.exp(contracts.log_discount(levels))[row], 1, 0)
        start, end, pay = self.survival(hazards, jnp.stack([contracts.start, contracts.end, contracts.pay])[:, row])
        default = (start - end) * defaulted
        premium = jnp.sum(contracts.accrual[row] * pay * paid + contracts.accrual_at_default[row] * default, axis=-1)
        settlement = jnp.exp(contracts.log_settlement(levels)[0])
        rebate = self.rebated * contracts.rebate[row] * settlement
        return (1 - recovery) * jnp.sum(default, axis=-1), premium - rebate, settlement

    def implied(self, hazards: Array, own_quotes: Array, contracts: Contracts, levels: Array) -> Array:
        """Each pillar's par spread, or upfront paid by the buyer."""
        protection, annuity, settlement = self._legs(hazards, own_quotes[-1], contracts, levels)
        return jnp.where(self.is_upfront, (protection - self.coupon * annuity) / settlement, protection / annuity)

    def value_per_quote(self, hazards: Array, own_quotes: Array, contracts: Contracts, levels: Array) -> Array:
        """What bought protection on a notional of 1 gains for each unit that its quote has risen since the deal."""
        _, annuity, settlement = self._legs(hazards, own_quotes[-1], contracts, levels)
        return jnp.where(self.is_upfront, settlement, annuity)

    def per_spread(self, hazards: Array, own_quotes: Array, contracts: Contracts, levels: Array) -> Array:
        """How far each quote moves when the par spread rises by 1, at a fixed annuity."""
        _, annuity, settlement = self._legs(hazards, own_quotes[-1], contracts, levels)
        return jnp.where(self.is_upfront, annuity / settlement, 1.0)

    def solve(self, own_quotes: Array, contracts: Contracts, levels: Array) -> tuple[Array, Array]:
        """The hazard rates, and whether each pillar reprices with a rate that is not negative."""
        target, recovery = own_quotes[:-1], own_quotes[-1]

        def residual(hazards: Array) -> Array:
            return jnp.where(self.used, self.implied(hazards, own_quotes, contracts, levels) - target, hazards)

        # Starting low keeps later pillars alive, and so the system regular, until the earlier ones have settled.
        guess = self.used * jnp.minimum(jnp.where(self.is_upfront, self.coupon, target) / (1 - recovery), 0.05)
        hazards, sound = find_root(residual, guess, max_step=0.5)
        return hazards, sound & (hazards >= _LEAST_HAZARD)


@dataclass(frozen=True)
class CreditNames:
    """The curves of the names that a job needs, stacked, with each quote's last date.

    A position past the job's quotes is that of a spread which `proxies` derives.
    """

    names: list[str]
    contracts: Contracts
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
    ) -> Self:
        """`names` maps each name to the place that needs it."""
        by_name, proxies = _quoted(names, quotes, curves.as_of), None
        mapped = {one.name: one for one in profiles if one.proxy and one.name in names}
        for one in (one for one in mapped.values() if one.name in by_name):
            raise InputError(f"{one.name!r} has CDS quotes of its own; remove them, or the proxy", one.where, "proxy")
        if mapped:
            par = {
                name: own for name, own in by_name.items() if all(quotes.rows[n].kind == "cds" for n in own.values())
            }
            known = [one for one in profiles if one.name not in settings.indices]
            proxies, derived, used = Proxies.of(list(mapped.values()), known, par, len(quotes.rows))
            by_name |= derived
            names = names | {name: quotes.rows[min(by_name[name].values())].where for name in used if name not in names}
        recoveries = {}
        for name, place in names.items():
            if name not in by_name:
                hint = f" (of the names with quotes, {choices(name, by_name)})" if by_name else ""
                raise InputError(f"{name!r} has no credit curve; add quotes such as cds/{name}/5Y{hint}", place)
            found = (quotes.find("recovery", one) for one in (name, mapped[name].proxy if name in mapped else name))
            recoveries[name] = next((position for position in found if position is not None), -1)
            if recoveries[name] < 0:
                raise InputError(f"{name!r} has no recovery rate; add the quote recovery/{name}", place)
        maturities = sorted({end for name in names for end in by_name[name]})
        size, coupons = (
            max(len(by_name[name]) for name in names),
            {n: one.parts[2] for n, one in quotes.of("cds_upfront")},
        )
        stack = [
            _curve(by_name[name], recoveries[name], coupons, maturities, size, curves.as_of, settings) for name in names
        ]
        pillars = {position: end for name in names if name not in mapped for end, position in by_name[name].items()}
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *stack)
        return cls(list(names), Contracts.of(curves, maturities), stacked, pillars, proxies)


def _quoted(names: dict[str, str], quotes: Quotes, as_of: np.datetime64) -> dict[str, Pillars]:
    by_name, ends = dict[str, Pillars](), dict[Tenor, np.datetime64]()
    folded = {name.casefold(): name for name in names}
    for position, quote in quotes.of("cds", "cds_upfront"):
        name, tenor = quote.parts[:2]
        with located(quote.where):
            if name not in names and name.casefold() in folded:
                raise InputError(f"differs from {folded[name.casefold()]!r} in letter case only; spell it the same")
            if tenor not in ends:
                ends[tenor] = cds_maturity(as_of, tenor)
            if ends[tenor] <= as_of + _DAY:
                raise InputError(f"ends on {ends[tenor]}, too soon to imply a hazard rate; remove it")
            if (first := by_name.setdefault(name, {}).setdefault(ends[tenor], position)) != position:
                raise InputError(f"ends on the same day as {quotes.rows[first].where}; keep one of them")
    return by_name


def _curve(
    pillars: Pillars,
    recovery: int,
    coupons: dict[int, float],
    maturities: list[np.datetime64],
    size: int,
    as_of: np.datetime64,
    settings: CreditSettings,
) -> CreditCurve:
    ends = sorted(pillars)
    is_upfront = np.array([pillars[end] in coupons for end in ends])
    since = np.concatenate([[0.0], years_between(as_of, adjust(ends, _CALENDAR))[:-1]])
    return CreditCurve(
        quote=pad([pillars[end] for end in ends], size + 1, recovery),
        contract=pad([maturities.index(end) for end in ends], size),
        used=pad([True] * len(ends), size),
        is_upfront=pad(is_upfront, size),
        coupon=pad([coupons.get(pillars[end], 0.0) for end in ends], size),
        rebated=pad(~is_upfront | (settings.upfront == "clean"), size),
        since=pad(since, size),
        width=pad(np.diff(since, append=1e3), size),
    )

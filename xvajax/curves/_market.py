"""Today's curves as an object that can be looked at, and the pure function that bootstraps it."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from xvajax._errors import InputError, choices, shown
from xvajax._records import parse_currency, parse_pair
from xvajax.conventions import Conventions, year_fraction
from xvajax.curves._bootstrap import CurvePlan, CurveSystem
from xvajax.curves._credit import CreditCurve, CreditNames, integrated_hazard
from xvajax.curves._credit_contracts import CreditContracts
from xvajax.curves._proxies import Proxies
from xvajax.market import Curves
from xvajax.numerics import Array, is_traced, nan_unless, pytree, static

_DAYS_IN_YEAR = {"ACT/360": 360, "ACT/365F": 365}


@dataclass(frozen=True, eq=False)
class _Names:
    """What turns the name of a currency, an index or a credit into positions in a market's arrays."""

    curves: Curves
    conventions: Conventions
    credits: dict[str, int]


@pytree
class Market:
    """Today's discount, forward, FX and survival curves. `xvajax.bootstrap` and `Engine.market` make one.

    It is a pytree, so it can go into and come out of functions under `jit`, `grad` and `vmap`. Times are years from
    the valuation date, ACT/365F, as a number or an array of any shape. Each result has the shape of its times.
    """

    _levels: Float[Array, " level"]
    # The hazard rates, the times from which they hold, and for how long. It is empty if there are no credit names.
    _hazards: tuple[Float[Array, "name pillar"], ...]
    _names: _Names = static()

    def __repr__(self) -> str:
        return f"Market(as_of={self._names.curves.as_of})"

    def discount(self, currency: str, times: ArrayLike) -> jax.Array:
        """Return the value today of one unit of a currency that is paid at each time, in that currency.

        Args:
            currency: a code such as `EUR`. The curve is that of its own overnight index, with no cross-currency basis.
            times: years to the payments.

        Returns:
            The discount factors, which are positive and have the shape of `times`.
        """
        curves = self._names.curves
        index = curves.discount_index(parse_currency(currency))
        return jnp.exp(curves.log_discount_at(index, self._levels, _years(times)))

    def forward(self, index: str, start: ArrayLike, end: ArrayLike) -> jax.Array:
        """Return simple forward rates as decimals: (P(start) / P(end) − 1) / accrual, on the index's own curve.

        Args:
            index: a name such as `EUR-EURIBOR-6M`. The accrual is on its day count.
            start: years to the start of each period.
            end: years to its end, which must be later. Unless the day count is ACT/360 or ACT/365F, both are rounded
                to whole days for the accrual, and so cannot be traced.

        Returns:
            The rates for a year, as decimals of either sign, in the shape that `start` and `end` broadcast to.
        """
        curves, terms, start, end = self._names.curves, self._names.conventions.index(index), _years(start), _years(end)
        is_known = not is_traced((start, end))
        if is_known and np.any(np.asarray(end) <= np.asarray(start)):
            raise InputError(f"a forward rate on {index} needs an end that is after its start")
        if terms.day_count in _DAYS_IN_YEAR:
            accrual = (end - start) * 365 / _DAYS_IN_YEAR[terms.day_count]
        elif is_known:
            first, last = (curves.as_of + np.rint(365 * np.asarray(years)).astype("m8[D]") for years in (start, end))
            accrual = year_fraction(first, last, terms.day_count, terms.calendar)
        else:
            raise InputError(f"traced times are not supported on the {terms.day_count} of {index}; give plain numbers")
        log_start, log_end = (curves.log_discount_at(terms.name, self._levels, years) for years in (start, end))
        return jnp.expm1(log_start - log_end) / accrual

    def fx(self, pair: str, times: ArrayLike) -> jax.Array:
        """Return forward exchange rates, in the pair's second currency for one unit of its first.

        Args:
            pair: such as `EURUSD`, of any two currencies that the spot quotes link.
            times: years to delivery. The spot quote is the forward for the spot date, and not for time 0.

        Returns:
            The exchange rates, which are positive and have the shape of `times`.
        """
        curves, years, pair = self._names.curves, _years(times), parse_pair(pair)

        def log_value(currency: str) -> Array:
            (spot,) = curves.log_spot(currency, np.atleast_1d(curves.as_of)).indices
            funding = curves.funding_curves(currency)
            return self._levels[spot] + sum(curves.log_discount_at(curve, self._levels, years) for curve in funding)

        return jnp.exp(log_value(pair[:3]) - log_value(pair[3:]))

    def survival(self, name: str, times: ArrayLike) -> jax.Array:
        """Return the probability, implied by the market, that a credit name has not defaulted by each time.

        Args:
            name: a name that has CDS or bond quotes, or a proxy.
            times: years from today. The hazard rate is constant between two quotes' maturities, and after the last.

        Returns:
            The probabilities, which are between 0 and 1 and have the shape of `times`.
        """
        if name not in (credits := self._names.credits):
            raise InputError(f"{shown(name)} has no survival curve from quotes; {choices(name, credits)}")
        hazards, since, width = (by_name[credits[name]] for by_name in self._hazards)
        return jnp.exp(-integrated_hazard(hazards, since, width, _years(times)))


def _years(times: Any) -> Array:
    if is_traced(times):
        return jnp.asarray(times, float)
    if (years := np.asarray(times)).dtype.kind not in "iuf" or not np.all(np.isfinite(years) & (years >= 0)):
        raise InputError(f"times is {shown(times)}; give years from today, as numbers of 0 or more")
    return years.astype(float)


@pytree
class MarketSystem:
    """The instruments that take quotes to a `Market`."""

    curves: CurveSystem
    contracts: CreditContracts | None
    credits: CreditCurve | None  # stacked by name
    proxies: Proxies | None
    names: _Names = static()

    @classmethod
    def of(cls, plan: CurvePlan, credit: CreditNames | None, conventions: Conventions) -> Self:
        """Gather the instruments of the rate curves and of the credit names.

        A name without any quotes, such as a firm that is known by its balance sheet, gets no survival curve.

        Args:
            plan: the rate curves and their instruments.
            credit: the credit names and their instruments, or `None` if there are none.
            conventions: the terms of the indices.
        """
        if not credit:
            return cls(plan.system, None, None, None, _Names(plan.curves, conventions, {}))
        rows = {name: row for row, name in enumerate(credit.names) if credit.curves.used[row].any()}
        return cls(plan.system, credit.contracts, credit.curves, credit.proxies, _Names(plan.curves, conventions, rows))

    @jax.jit
    def solve(self, quotes: Array) -> tuple[Market, Bool[jax.Array, ""], Bool[jax.Array, " name"]]:
        """Bootstrap the curves.

        Args:
            quotes: the values of all quotes, as a 1-D array.

        Returns:
            The market, a boolean for whether its rate curves meet their quotes, and booleans [name] for whether each
            credit name's curve does. A curve that does not is NaN.
        """
        levels, met = self.curves.solve(quotes, jnp.ones_like(self.curves.is_par_rate))
        levels = nan_unless(met.all(), levels)
        if not ((credits := self.credits) and self.contracts):
            return Market(levels, (), self.names), met.all(), jnp.ones(0, bool)
        spreads = jnp.append(quotes, self.proxies.spreads(quotes)) if self.proxies else quotes
        solve_each = jax.vmap(CreditCurve.solve, (0, 0, None, None))
        hazards, sound = solve_each(credits, spreads[credits.quote], self.contracts, levels)
        hazards = nan_unless(sound.all(axis=1, keepdims=True), hazards)
        return Market(levels, (hazards, credits.since, credits.width), self.names), met.all(), sound.all(axis=1)

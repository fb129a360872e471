"""The schedules of the CDS and bonds that hazard rates are fitted to.

CDS are the standard ones: the 2015 roll rule, quarterly ACT/360 premiums, accrual paid on default, and the accrued
premium rebated three business days after the deal. Bonds pay yearly, settle today, and recover a share of par. Default
is taken to fall in the middle of a quarter.
"""

import datetime as dt
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax.conventions import Tenor, adjust, advance, days, years_between
from xvajax.market import Curves
from xvajax.numerics import Array, Lookup, pad, pytree, size_class

CALENDAR, DAY = "WEEKENDS", np.timedelta64(1, "D")
_SETTLEMENT_DAYS = 3


def _last_twentieth(date: np.datetime64) -> np.datetime64:
    """Return the last 20 March, June, September or December up to a date."""
    month = (date - 19 * DAY).astype("M8[M]")
    return days(month - ((month.astype(int) + 1) % 3).astype("m8[M]")) + 19 * DAY


def cds_maturity(as_of: np.datetime64, tenor: Tenor) -> np.datetime64:
    """Return the unadjusted end of a standard CDS. Tenors roll on 20 March and 20 September."""
    if tenor.days or tenor.months % 3:
        raise InputError(f"{tenor} is not a CDS tenor; use a multiple of 3M")
    anchor = _last_twentieth(as_of)
    rolled_last_quarter = anchor.astype("M8[M]").astype(int) % 6 == 5
    return Tenor(tenor.months + (0 if rolled_last_quarter else 3)).after(anchor)[()]


def _first_twentieth(as_of: np.datetime64) -> np.datetime64:
    # A buyer steps in tomorrow, and so owes no premium that is paid by then.
    first = _last_twentieth(as_of + DAY)
    return Tenor(3).after(first, -1)[()] if adjust(first, CALENDAR) > as_of + DAY else first


def cds_accrual(as_of: np.datetime64, last: dt.date) -> tuple[dt.date, float, dt.date]:
    """Return a standard CDS's start, the years of premium that its buyer gets back, and the day on which that is."""
    rebate = float(_cds(as_of, days(last)[()])["rebate"])
    return days(_first_twentieth(as_of)).item(), rebate, advance(as_of, _SETTLEMENT_DAYS, CALENDAR).item()


def _cds(as_of: np.datetime64, last: np.datetime64) -> dict[str, Any]:
    first = _first_twentieth(as_of)
    quarters = (last.astype("M8[M]") - first.astype("M8[M]")).astype(int) // 3
    dates = adjust(Tenor(3).after(first, np.arange(quarters + 1)), CALENDAR)
    start, pay, end = dates[:-1], dates[1:], np.append(dates[1:-1], last)
    begin, is_last = np.append(as_of, start[1:]), end == last
    # The last period also accrues its final day.
    accrual, at_default, rebate = (
        (date - start + is_last * DAY).astype(float) / 360 for date in (end, begin + (end - begin) // 2, as_of + DAY)
    )
    return {
        "start": begin,
        "end": end,
        "pay": pay,
        "accrual": accrual,
        "accrual_at_default": at_default,
        "rebate": rebate[0],
        "principal": 0 * accrual,
    }


def _bond(as_of: np.datetime64, last: np.datetime64) -> dict[str, Any]:
    quarter = np.arange(-4 * (int(years_between(as_of, last)) + 2), 1)
    dates = Tenor(3).after(last, quarter)
    coupons, live = dates[quarter % 4 == 0], dates > as_of
    before, after, end = coupons[coupons <= as_of][-1], coupons[coupons > as_of][0], dates[live]
    return {
        "start": np.append(as_of, end[:-1]),
        "end": end,
        "pay": adjust(end, CALENDAR),
        "accrual": 1.0 * (quarter[live] % 4 == 0),
        "accrual_at_default": np.zeros(len(end)),
        "rebate": (as_of - before) / (after - before),
        "principal": 1.0 * (end == last),
    }


@pytree
class CreditContracts:
    """The periods of each distinct schedule. Times are in years; padding has no accrual."""

    start: Float[Array, "contract period"]
    end: Float[Array, "contract period"]
    pay: Float[Array, "contract period"]
    accrual: Float[Array, "contract period"]
    accrual_at_default: Float[Array, "contract period"]
    principal: Float[Array, "contract period"]
    log_discount: Lookup  # [contract, (payment, default), period]
    rebate: Float[Array, " contract"]  # what has accrued, per unit of coupon
    log_settlement: Lookup

    @classmethod
    def of(cls, curves: Curves, schedules: Sequence[tuple[np.datetime64, bool]]) -> Self:
        """Lay out the periods of some `schedules`, each given as its last date and whether it is a bond's."""
        as_of = curves.as_of
        rows = [(_bond if is_bond else _cds)(as_of, last) for last, is_bond in schedules]
        size = size_class(max(len(row["end"]) for row in rows) + 2)

        def table(name: str, fill: Any = 0) -> np.ndarray:
            return np.stack([pad(row[name], size, fill) for row in rows])

        start, end, pay = (table(name, as_of) for name in ("start", "end", "pay"))
        default = start + (end - start) // 2
        discount = Lookup.of(curves.log_local(curves.fx.base, np.stack([pay, default], axis=1).ravel()))
        return cls(
            years_between(as_of, start),
            years_between(as_of, end),
            years_between(as_of, pay),
            table("accrual"),
            table("accrual_at_default"),
            table("principal"),
            jax.tree.map(lambda weights: weights.reshape(len(rows), 2, size, -1), discount),
            np.array([row["rebate"] for row in rows]),
            Lookup.of(curves.log_local(curves.fx.base, np.atleast_1d(advance(as_of, _SETTLEMENT_DAYS, CALENDAR)))),
        )

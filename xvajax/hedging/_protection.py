"""CDS that are held as hedges. They are valued on their names' own curves, and need no model of defaults."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped
from scipy import sparse

from xvajax.conventions import days, years_between
from xvajax.curves import CreditContracts, CreditCurve, CreditNames
from xvajax.market import Curves
from xvajax.numerics import Array, nan_unless, pytree
from xvajax.products import Protection, last_payment
from xvajax.resolve import Resolved

_DAY = np.timedelta64(1, "D")
# One premium period of a CDS. `coupon` is what the buyer owes for a day of it, and `until` is the day that is paid for.
PERIOD = np.dtype(
    [("owner", "i4"), ("reference", "O"), ("currency", "O"), ("notional", "f8"), ("coupon", "f8")]
    + [(name, "M8[D]") for name in ("covered", "start", "end", "until", "pay")]
)


def premium_periods(covers: Iterable[tuple[int, Protection]], as_of: np.datetime64) -> Shaped[np.ndarray, " period"]:
    """Return the `PERIOD` table of some (owner, CDS) pairs, without the periods that have ended."""
    tables = [np.zeros(0, PERIOD)]
    for owner, cover in covers:
        dates, table = days(cover.dates), np.zeros(len(cover.dates) - 1, PERIOD)
        table["owner"], table["reference"], table["currency"] = owner, cover.reference, cover.currency
        table["notional"], table["coupon"] = cover.notional, cover.notional * cover.coupon / 360
        table["covered"] = table["start"] = dates[:-1]
        table["end"] = table["until"] = table["pay"] = dates[1:]
        # Protection holds from the very start of its first day, and the last period also accrues its final day.
        table["covered"][0] -= _DAY
        table["until"][-1] += _DAY
        table["pay"][-1] = last_payment(cover)
        tables.append(table[table["end"] > as_of])
    return np.concatenate(tables)


def coupons(periods: Shaped[np.ndarray, " period"]) -> Float[np.ndarray, " period"]:
    """Return what the holder receives for each whole period, in its own currency. It is negative for a buyer."""
    return -periods["coupon"] * (periods["until"] - periods["start"]).astype(float)


@pytree
class CreditState:
    """Calling it with the curves' levels and the quotes gives the vector that a CDS's log terms are linear in.

    That is the levels, each name's hazard rates, and the log of each name's loss given default.
    """

    curves: CreditCurve  # stacked by name
    contracts: CreditContracts

    def __call__(self, levels: Float[Array, " level"], quotes: Float[Array, " quote"]) -> Float[jax.Array, " state"]:
        own = jnp.asarray(quotes)[self.curves.quote]
        hazards, met = jax.vmap(CreditCurve.solve, (0, 0, None, None))(self.curves, own, self.contracts, levels)
        return jnp.concatenate([levels, nan_unless(met.all(), hazards).ravel(), jnp.log1p(-own[:, -1])])


@dataclass(frozen=True)
class ReferenceCurves:
    """The credit curves of the names that some CDS are on."""

    credit: CreditNames
    curves: Curves

    @classmethod
    def of(cls, resolved: Resolved, names: Mapping[str, str]) -> Self:
        """Lay out the curves of the `names`, each of which is given with a place that needs it."""
        curves = resolved.curves.curves
        return cls(CreditNames.of(dict(names), resolved.quotes, curves, resolved.job.credit), curves)

    @property
    def state(self) -> CreditState:
        return CreditState(self.credit.curves, self.credit.contracts)

    def terms(self, periods: Shaped[np.ndarray, " period"]) -> tuple[Float[np.ndarray, "5 period"], sparse.csr_array]:
        """Return amounts, and weights with a row for each, such that Σ amount · exp(weights @ state) is the value.

        The value is in the job's currency. A default falls in the middle of what is left of a period.
        """
        curves, credit, count = self.curves, self.credit.curves, len(periods)
        number = {name: position for position, name in enumerate(self.credit.names)}
        name, (names, pillars) = np.array([number[name] for name in periods["reference"]], int), credit.since.shape
        start, end = np.maximum(periods["covered"], curves.as_of), periods["end"]
        middle = start + (end - start) // 2
        at_default, paid = (curves.each(curves.log_value, periods["currency"], on) for on in (middle, periods["pay"]))
        columns = np.column_stack([name[:, None] * pillars + np.arange(pillars), names * pillars + name])

        def survived(dates: np.ndarray, discount: sparse.csr_array, loss: float) -> sparse.csr_array:
            lived = np.clip(years_between(curves.as_of, dates)[:, None] - credit.since[name], 0, credit.width[name])
            entries = np.column_stack([-lived, np.full(count, loss)]).ravel(), columns.ravel()
            on_credit = (*entries, np.arange(count + 1) * (pillars + 1)), (count, names * (pillars + 1))
            return sparse.hstack([discount, sparse.csr_array(*on_credit)], format="csr")

        notional, accrued = periods["notional"], periods["coupon"] * (middle - periods["start"]).astype(float)
        defaults = [survived(dates, at_default, loss) for loss in (1.0, 0.0) for dates in (start, end)]
        weights = sparse.vstack([*defaults, survived(end, paid, 0.0)], format="csr")
        return np.stack([notional, -notional, -accrued, accrued, coupons(periods)]), weights

"""The rate that each netting set's collateral earns, over the rate that the job discounts at."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from xvajax._errors import located
from xvajax.conventions import years_between
from xvajax.market import Curves, Spreads, Weights
from xvajax.numerics import Array, Lookup, pad, pytree, size_class, static
from xvajax.products import Agreement


@pytree
class CollateralRates:
    """The spread over the discount rate that each netting set's collateral earns.

    Cash earns its own currency's overnight rate, plus any spread. The poster picks the currency that earns most.
    """

    nodes: Float[Array, " node"]  # times: every simulated date, and monthly to the last payment
    basis: Lookup  # [eligible currency × node]: its cross-currency basis × time
    eligible: Bool[Array, "set currency"]
    spread: Float[Array, " set"]
    curves: Float[Array, "curve node quote"]  # weights on the spread quotes; the first curve is zero
    curve: Int[Array, " set"]
    discounts: Bool[Array, " set"]  # whether its trades are discounted at this rate
    any_discounts: bool = static()

    @classmethod
    def of(
        cls,
        agreements: Sequence[Agreement],
        places: Sequence[str],
        dates: np.ndarray,
        last_payment: np.datetime64,
        curves: Curves,
        spreads: Spreads,
    ) -> Self | None:
        """Return the rates of the agreements' collateral, or `None` if all of it earns the discount rate."""
        base = curves.fx.base
        choices = [agreement.collateral_currency or (base,) for agreement in agreements]
        currencies = sorted({name for names in choices for name in names})
        has_spread = any(agreement.collateral_spread or agreement.collateral_curve for agreement in agreements)
        if currencies == [base] and not has_spread:
            return None
        month = np.timedelta64(30, "D")
        dates = np.union1d(dates, np.arange(curves.as_of, last_payment + 2 * month, month))
        dates = pad(dates, size_class(len(dates)), dates[-1])
        times = years_between(curves.as_of, dates)
        basis: dict[str, Weights] = {}
        named: dict[str | None, np.ndarray] = {None: np.zeros((len(times), len(spreads.quote)))}
        for agreement, names, place in zip(agreements, choices, places, strict=True):
            with located(place):
                for name in set(names) - basis.keys():
                    basis[name] = curves.log_funded(name, dates) - curves.log_local(name, dates)
                if (curve := agreement.collateral_curve) not in named:
                    named[curve] = spreads.accrual(f"collateral/{curve}", times)
        discounts = np.array([agreement.discounting == "csa" for agreement in agreements])
        return cls(
            times,
            Lookup.of(sparse.vstack([basis[name] for name in currencies])),
            np.array([[name in names for name in currencies] for names in choices]),
            np.array([agreement.collateral_spread or 0.0 for agreement in agreements]),
            np.stack(list(named.values())),
            np.array([list(named).index(agreement.collateral_curve) for agreement in agreements]),
            discounts,
            bool(discounts.any()),
        )

    def only(self, sets: np.ndarray) -> Self:
        """Return the rates of the netting sets at the positions `sets`."""
        by_set = {name: getattr(self, name)[sets] for name in ("eligible", "spread", "curve", "discounts")}
        return replace(self, **by_set)

    def accrued(
        self, levels: Float[Array, "#set level"], spreads: Float[Array, "#set quote"]
    ) -> Float[Array, "set node"]:
        """Return the spread integrated from today, given copies of the curves' levels and of the spread quotes."""
        basis = jax.vmap(self.basis)(levels).reshape(len(levels), -1, len(self.nodes))
        best = jnp.max(jnp.where(self.eligible[..., None], jnp.diff(basis, prepend=0.0), -jnp.inf), axis=1)
        quoted = jnp.sum(self.curves[self.curve] * spreads[:, None], axis=-1)
        return jnp.cumsum(best, axis=1) + self.spread[:, None] * self.nodes + quoted

    def at(self, accrued: Array, netting_set: Array, times: Array) -> Array:
        """Interpolate `accrued` for netting sets and times that broadcast."""
        right = jnp.clip(jnp.searchsorted(self.nodes, times), 1, len(self.nodes) - 1)
        share = (times - self.nodes[right - 1]) / jnp.maximum(self.nodes[right] - self.nodes[right - 1], 1e-9)
        return (1 - share) * accrued[netting_set, right - 1] + share * accrued[netting_set, right]

    def discount(self, accrued: Array, netting_set: Array, times: Array) -> Array:
        """Return the factor that CSA discounting adds for a payment at each time."""
        return jnp.exp(-self.at(accrued, netting_set, times) * self.discounts[netting_set])

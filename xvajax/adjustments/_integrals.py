"""Every adjustment is ∫ rate(t) · survival(t) · E[discount(t) · profile(t)] dt, and is positive if it is a cost.

A built-in adjustment and a user's own are both an `Integral`: a rate, and the profile that it is paid on.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Float

from xvajax.adjustments._joint import joint_survival
from xvajax.adjustments._rates import Rates
from xvajax.adjustments._settings import XvaSettings
from xvajax.numerics import Array

ByDate = Float[Array, " grid *#set"]


@dataclass(frozen=True)
class Inputs:
    """All that an adjustment reads. `rates` are those under the settings' strategies."""

    profiles: Mapping[str, ByDate]  # discounted to today
    capital: Mapping[str, ByDate]  # the discounted capital that is held for each risk
    rates: Rates
    settings: XvaSettings

    @property
    def is_risky(self) -> bool:
        """Say whether the close-out is risky, so that the profiles hold each path's own discounting for survival."""
        return self.settings.close_out == "risky"

    @cached_property
    def survival(self) -> dict[str, Array]:
        """Return the chance that the `bank` or the `counterparty` is alive when the other defaults, or `both` are."""
        them, us = self.rates.counterparty, self.rates.bank
        bank = us.survival if us else jnp.ones_like(them.hazard)
        chances = bank, them.survival, them.survival * bank
        if us and "joint" in them.dependence:
            chances = joint_survival(them.hazard, us.hazard, *them.dependence["joint"])
        return dict(zip(("bank", "counterparty", "both"), chances, strict=True))

    def integrate(self, accrued: ByDate, survival: Array | float, profile: ByDate, *, running: bool) -> Array:
        """Return Σ Δaccrued · survival · profile over the grid's intervals, by the trapezoid or the end-point rule.

        Under the end-point rule, a `running` cost is paid by those who are alive at the start of an interval.
        """
        survival = jnp.broadcast_to(survival, self.rates.counterparty.hazard.shape)
        if self.settings.integration == "trapezoid":
            integrand = ((survival * profile)[:-1] + (survival * profile)[1:]) / 2
        else:
            integrand = (survival[:-1] if running else survival[1:]) * profile[1:]
        return jnp.sum(jnp.diff(accrued, axis=0) * integrand, axis=0)


@dataclass(frozen=True)
class Integral(ABC):
    """One adjustment. By default its cost runs for as long as both parties are alive."""

    inputs: Inputs

    def applies(self) -> bool:
        """Say whether the job has what this adjustment needs."""
        return True

    @abstractmethod
    def accrued(self) -> ByDate:
        """Return the rate, integrated from today to each grid date. Positive is a cost."""

    @abstractmethod
    def profile(self) -> ByDate:
        """Return the discounted mean of the amount that the rate is paid on."""

    def survival(self) -> Array | float:
        return self.inputs.survival["both"]

    def is_running(self) -> bool:
        """Say whether the cost runs through each interval, and does not fall at a default."""
        return True

    def value(self) -> Float[Array, " *set"]:
        return self.inputs.integrate(self.accrued(), self.survival(), self.profile(), running=self.is_running())


@dataclass(frozen=True)
class Added(Integral):
    """An adjustment that the job adds, from the results of its `Adjustment.accrued` and `Adjustment.profile`."""

    rate: ByDate
    amount: ByDate

    def accrued(self) -> ByDate:
        return self.rate

    def profile(self) -> ByDate:
        return self.amount

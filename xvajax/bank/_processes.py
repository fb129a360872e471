"""Costs as processes on paths, learned from the last date backwards. All amounts are discounted to today.

A *sample* is one default draw on one market path, and a *step* runs from a date to the next.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from xvajax.bank._conditional import Learner, Sample, frozen
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._kinks import positive_part


def backwards(step: Callable[[Any, Any], tuple[Any, Any]], last: Any, inputs: Any) -> Any:
    """A scan from the last date, whose reverse pass learns each date again instead of keeping its basis."""
    return jax.lax.scan(jax.checkpoint(step), last, inputs, reverse=True)[1]


def following(values: Array) -> Array:
    """Each date's next value. The last keeps its own."""
    return jnp.concatenate([values[1:], values[-1:]])


def to_come(payments: Array) -> Array:
    """On each date, the sum of its own and all later ones."""
    return jax.lax.cumsum(payments, reverse=True)


def by_step(values: Array, rule: str) -> Array:
    """What stands for each step, by the job's rule of integration."""
    return following(values) if rule == "end" else (values + following(values)) / 2


def by_date(accrued: Array, rule: str) -> Array:
    """From a rate that is integrated to each date: the part of it that is charged on each date's amount."""
    before = jnp.diff(accrued, prepend=0.0)
    return before if rule == "end" else (before + following(accrued) - accrued) / 2


@pytree
class Scene:
    """What is known on each date, as [date, ..., sample]."""

    variables: Array  # a few amounts
    discount: Array
    ratio: Array  # the likelihood ratio of the defaults so far
    fitting: Array  # as in `Sample`, for all dates

    def _sample(self, variables: Array, discount: Array) -> Sample:
        return Sample(variables / discount, discount, self.fitting)

    def reserves(self, learner: Learner, flows: Array) -> tuple[Array, Array]:
        """The value of flows [date, kind, sample] that are paid in each step; and the fit's error [date, kind]."""

        def step(later: tuple[Any, Array], today: tuple[Array, ...]) -> tuple[Any, Any]:
            sample, labels = self._sample(*today[:2]), later[1] + today[3]
            state, value = sample.mean(learner, later[0], labels, today[2])
            return (state, value), (value, jnp.sqrt(sample.held_out((labels - value) ** 2)))

        last = learner.start(self.variables.shape[1]), jnp.zeros_like(flows[0])
        return backwards(step, last, (self.variables, self.discount, following(self.ratio), flows))

    def running_cost(self, learner: Learner, base: Array, accrual: Array, nets: bool) -> tuple[Array, Array, Array]:
        """The value V of paying `accrual` × (base − V)⁺ on each date, or × base⁺ unless it `nets`; the payments; the
        error.

        With c the mean of the next date's value, V = c + accrual / (1 + accrual) × (base − c)⁺ solves that exactly.
        """

        def step(later: tuple[Any, Array], today: tuple[Array, ...]) -> tuple[Any, Any]:
            variables, discount, ratio, base, accrual = today
            sample = self._sample(jnp.vstack([base, variables]), discount)
            state, (mean,) = sample.mean(learner, later[0], later[1][None], ratio)
            paid = accrual / (1 + nets * accrual) * positive_part(base - nets * mean)
            return (state, mean + paid), (mean + paid, paid, jnp.sqrt(sample.held_out((later[1] - mean) ** 2)))

        last = learner.start(1 + self.variables.shape[1]), jnp.zeros_like(base[0])
        return backwards(step, last, (self.variables, self.discount, following(self.ratio), base, accrual))

    def capital(
        self, learner: Learner, paid: Array, reserves: Array, ahead: Array, level: float, hurdle: Array
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Profiles by name, from what is `paid` in each step and the `reserves` that are held for it; and the labels
        whose conditional means are capital and KVA.

        The trading loss is all that has been paid, plus the rise in reserves. Economic capital is the expected
        shortfall of its rise up to the date a year `ahead`, and KVA pays the `hurdle` on that less KVA itself.
        """
        loss = jnp.cumsum(paid, axis=0) - paid + reserves - reserves[0]

        def step(state: Any, today: tuple[Array, ...]) -> tuple[Any, Any]:
            sample = self._sample(*today[:2])
            state, value_at_risk, shortfall = sample.tail(learner, state, today[3], level, today[2])
            return state, (value_at_risk, shortfall, sample.held_out(1.0 * (today[3] > value_at_risk)))

        inputs = self.variables, self.discount, self.ratio[ahead], loss[ahead] - loss
        value_at_risk, capital, exceeded = backwards(step, learner.start(self.variables.shape[1]), inputs)
        kva, dividends, error = self.running_cost(learner, capital, hurdle, nets=True)
        profiles = {"kva": kva, "economic_capital": capital, "value_at_risk": value_at_risk, "trading_loss": loss}
        beyond = value_at_risk + positive_part(inputs[3] - value_at_risk) / (1 - level)
        labels = {"economic_capital": beyond, "kva": to_come(dividends)}
        return profiles | {"kva_error": error, "exceeded": exceeded}, labels


def means(profiles: dict[str, Array]) -> dict[str, Array]:
    """[date], over any samples."""
    return {name: frozen(one.reshape(len(one), -1).mean(axis=1)) for name, one in profiles.items()}

"""Costs as processes on paths, learned from the last date backwards. All amounts are discounted to today.

A *sample* is one default draw on one market path, and a *step* runs from a date to the next.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from xvajax.bank._conditional import Learner, Sample, frozen, held_out
from xvajax.numerics import Array, positive_part, pytree


def backwards(step: Callable[[Any, Any], tuple[Any, Any]], last: Any, inputs: Any) -> Any:
    """Scan from the last date to the first. The reverse pass learns each date again instead of keeping its basis."""
    return jax.lax.scan(jax.checkpoint(step), last, inputs, reverse=True)[1]


def repeated(state: Any, *counts: int) -> Any:
    """Return a learner's state with new leading axes of these lengths, one copy for each thing that it learns."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*counts, *leaf.shape)), state)


def following(values: Array) -> Array:
    """Return each date's next value. The last date keeps its own."""
    return jnp.concatenate([values[1:], values[-1:]])


def to_come(payments: Array) -> Array:
    """Return, on each date, the sum of its own payment and all later ones."""
    return jax.lax.cumsum(jnp.asarray(payments), reverse=True)


def by_step(values: Array, rule: str) -> Array:
    """Return the value that stands for each step: that at its end, or the mean of both ends, as the `rule` says."""
    return following(values) if rule == "end" else (values + following(values)) / 2


def by_date(accrued: Array, rule: str) -> Array:
    """Return the part of a rate that is charged on each date's amount, given the rate's integral to each date."""
    before = jnp.diff(accrued, prepend=0.0)
    return before if rule == "end" else (before + following(accrued) - accrued) / 2


@pytree
class Scene:
    """What is known on each date."""

    variables: Float[Array, "grid variable sample"]  # a few amounts, on which the others are regressed
    discount: Float[Array, "grid sample"]
    ratio: Float[Array, "grid sample"]  # the likelihood ratio of the defaults so far
    fitting: Float[Array, " sample"]  # as in `Sample`, for all dates

    def _sample(self, variables: Array, discount: Array) -> Sample:
        return Sample(variables / discount, discount, self.fitting)

    def reserves(self, learner: Learner, flows: Float[Array, "grid kind sample"]) -> tuple[Array, Array]:
        """Return the value of flows that are paid in each step, and the fit's error [date, kind]."""

        def step(later: tuple[Any, Array], today: tuple[Array, ...]) -> tuple[Any, Any]:
            sample, labels = self._sample(*today[:2]), later[1] + today[3]
            state, value = sample.mean(learner, later[0], labels, today[2])
            return (state, value), (value, jnp.sqrt(held_out((labels - value) ** 2, self.fitting)))

        last = learner.start(self.variables.shape[1]), jnp.zeros_like(flows[0])
        return backwards(step, last, (self.variables, self.discount, following(self.ratio), flows))

    def running_cost(self, learner: Learner, base: Array, accrual: Array, nets: bool) -> tuple[Array, Array, Array]:
        """Return the value V of paying `accrual` × (base − V)⁺ on each date, the payments, and the fit's error.

        With c the mean of the next date's value, V = c + accrual / (1 + accrual) × (base − c)⁺ solves that exactly.
        Unless it `nets`, the payment is `accrual` × base⁺ instead.
        """

        def step(later: tuple[Any, Array], today: tuple[Array, ...]) -> tuple[Any, Any]:
            variables, discount, ratio, base, accrual = today
            sample = self._sample(jnp.vstack([base, variables]), discount)
            state, (mean,) = sample.mean(learner, later[0], later[1][None], ratio)
            paid = accrual / (1 + nets * accrual) * positive_part(base - nets * mean)
            return (state, mean + paid), (mean + paid, paid, jnp.sqrt(held_out((later[1] - mean) ** 2, self.fitting)))

        last = learner.start(1 + self.variables.shape[1]), jnp.zeros_like(base[0])
        return backwards(step, last, (self.variables, self.discount, following(self.ratio), base, accrual))

    def capital(
        self, learner: Learner, paid: Array, reserves: Array, ahead: Array, level: float, hurdle: Array
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the profiles of capital by name, and the labels whose conditional means are capital and KVA.

        The trading loss is all that has been `paid` in the steps so far, plus the rise in the `reserves` held for it.
        Economic capital is the expected shortfall of its rise up to the date a year `ahead`, and KVA pays the `hurdle`
        on that less KVA itself.
        """
        loss = jnp.cumsum(paid, axis=0) - paid + reserves - reserves[0]

        def step(state: Any, today: tuple[Array, ...]) -> tuple[Any, Any]:
            sample = self._sample(*today[:2])
            state, value_at_risk, shortfall = sample.tail(learner, state, today[3], level, today[2])
            return state, (value_at_risk, shortfall, held_out(1.0 * (today[3] > value_at_risk), self.fitting))

        inputs = self.variables, self.discount, self.ratio[ahead], loss[ahead] - loss
        value_at_risk, capital, exceeded = backwards(step, learner.start(self.variables.shape[1]), inputs)
        kva, dividends, error = self.running_cost(learner, capital, hurdle, nets=True)
        profiles = {"kva": kva, "economic_capital": capital, "value_at_risk": value_at_risk, "trading_loss": loss}
        beyond = value_at_risk + positive_part(inputs[3] - value_at_risk) / (1 - level)
        labels = {"economic_capital": beyond, "kva": to_come(dividends)}
        return profiles | {"kva_error": error, "exceeded": exceeded}, labels


def means(profiles: dict[str, Array]) -> dict[str, Float[Array, " grid"]]:
    """Return each profile's mean over any samples, without derivatives."""
    return {name: frozen(profile.reshape(len(profile), -1).mean(axis=1)) for name, profile in profiles.items()}

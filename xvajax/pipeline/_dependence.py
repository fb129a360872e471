"""The stage that fits each party's default model, once its survival curve is known."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from xvajax.adjustments import Party
from xvajax.models import Firm
from xvajax.numerics import Array, Stage, nan_unless, pytree


@pytree
class DependencePlan:
    """What takes quotes to each party's `Party.dependence`."""

    positions: list[dict[str, Int[Array, "... set"]]]  # by party: among the quotes, or −1 for a value of 0
    firms: list[list[tuple[Firm, Int[Array, ""]]]]  # by party, each with its netting set
    times: Float[Array, " grid"]  # in years

    def own_quotes(self, quotes: Array) -> list[dict[str, Array]]:
        return jax.tree.map(lambda position: quotes[position] * (position >= 0), self.positions)


@Stage
def dependent(
    inputs: tuple[list[Party], list[dict[str, Array]]], plan: DependencePlan
) -> tuple[list[Party], list[Any]]:
    """Return the parties with their dependence, and notes that say which firms' barriers are met.

    `inputs` are the parties without dependence, and the result of `DependencePlan.own_quotes`.
    """
    parties, met = [], []
    for party, quotes, firms in zip(*inputs, plan.firms, strict=True):
        hazard = jnp.asarray(party.hazard)
        barriers = jnp.zeros((max((len(firm.knots) for firm, _ in firms), default=0), len(party.loss)))
        for firm, number in firms:
            barrier, fitted, sound = firm.fit(quotes["strength"][number], plan.times, party.hazard[:, number])
            hazard = hazard.at[:, number].set(nan_unless(sound, fitted))
            barriers = barriers.at[: len(barrier), number].set(barrier)
            met.append(sound)
        parties.append(Party(hazard, party.loss, quotes | ({"barrier": barriers} if firms else {})))
    return parties, met

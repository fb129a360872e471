"""The second part of the step: values the netting sets on one date, by adding up what each pricer gives."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from xvajax.numerics import Array, Grouping, positive_part
from xvajax.pipeline._dates import DateInputs
from xvajax.pricers import AtDefault, OptionView, PathPricer, Position
from xvajax.simulation import Block, Paths


@dataclass(frozen=True)
class Valuation:
    """A batch's pricers on one date. Values are in the job's currency, and are divided by the numeraire.

    Pricers give values by *row*, which is a netting set unless a rule needs the values of its single trades.
    """

    pricers: dict[str, PathPricer]
    states: dict[str, Any]
    rows: Grouping  # into netting sets
    today: DateInputs
    now: Paths
    block: Block

    def advanced(self) -> tuple[Self, Position]:
        """Step each pricer's state from the date before. Return this date's valuation, and the netting sets' values."""
        states, values = {}, jnp.zeros((self.rows.members, self.block.paths), self.now.unit.dtype)
        for name, pricer in self.pricers.items():
            states[name], part = pricer.value(*self._arguments(name))
            values += part
        value, gains, losses = map(self._by_set, (values, positive_part(values), positive_part(-values)))
        return replace(self, states=states), Position(value, gains, losses, {})

    def deltas(self, wanted: Int[Array, " row"] | None) -> dict[str, Float[Array, "set 2 currency path"]]:
        """Return `Position.deltas`. They cost more than the values, so only the rows that are `wanted` may have any."""
        return {
            name: self._by_set(
                pricer.deltas(*self._arguments(name))
                if wanted is None
                else pricer.some_deltas(wanted, *self._arguments(name))
            )
            for name, pricer in self.pricers.items()
        }

    def shifted(self, shifts: Float[Array, "set currency"]) -> Float[Array, "set path"]:
        """Return the change in value if the currencies' log values move by `shifts`."""
        by_row = shifts[self.rows.of(jnp.arange(self.rows.members))]
        changes = (pricer.shifted(by_row, *self._arguments(name)) for name, pricer in self.pricers.items())
        return self._by_set(sum(changes, jnp.zeros((self.rows.members, self.block.paths), shifts.dtype)))

    def at_default(self) -> AtDefault | None:
        """Return what the counterparty's default would do to the credit derivatives of each netting set, if any."""
        for name, pricer in self.pricers.items():
            if effect := pricer.at_default(self.states[name]):
                return effect._replace(change=self._by_set(effect.change))
        return None

    def options(self) -> tuple[Array | None, dict[str, OptionView]]:
        """Return what SA-CCR needs of the options: the moneyness of those on FX, and a view of those on rates."""
        moneyness = (pricer.moneyness(self.states[name]) for name, pricer in self.pricers.items())
        views = {name: pricer.view(*self._arguments(name)[:3]) for name, pricer in self.pricers.items()}
        of_fx = next((logs for logs in moneyness if logs is not None), None)
        return of_fx, {name: view for name, view in views.items() if view}

    def _arguments(self, name: str) -> tuple[Any, Any, Paths, Block, int]:
        block = replace(self.block, shocks=self.rows.spread(self.block.shocks))
        now = jax.tree.map(self.rows.spread, self.now)
        return self.states[name], self.today.pricers[name], now, block, self.rows.members

    def _by_set(self, by_row: Array) -> Array:
        """Add up rows into netting sets. Those that are discounted at the collateral's rate are grown back at it."""
        total, growth = self.rows.total(by_row), self.today.csa_growth
        return total if growth is None else total * growth.reshape(-1, *[1] * (total.ndim - 1))

"""The second part of the step: values the netting sets on one date, by adding up what each pricer gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from xvajax.capital import Buckets
from xvajax.numerics import Array, Grouping, once, part, positive_part
from xvajax.pipeline._dates import DateInputs
from xvajax.pricers import AtDefault, OptionView, PathPricer, Position
from xvajax.simulation import Block, Paths

T = TypeVar("T")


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
        nothing: Array = jnp.zeros((self.rows.members, self.block.paths), self.now.unit.dtype)
        states, values = {}, self.today.tiles.values if self.today.tiles else nothing
        for name, pricer in self.pricers.items():
            states[name], own = self._if_alive(name, pricer.value, (self.states[name], nothing))
            values += own
        values = once(values)
        value, gains, losses = map(self._by_set, (values, positive_part(values), positive_part(-values)))
        return replace(self, states=states), Position(value, gains, losses, {})

    def deltas(self, wanted: Int[Array, " row"] | None) -> dict[str, Float[Array, "set 2 currency path"]]:
        """Return `Position.deltas`. They cost more than the values, so only the rows that are `wanted` may have any."""
        nothing: Array = jnp.zeros((self.rows.members, 2, *self.now.rate.shape[1:]), self.now.rate.dtype)
        tiles = self.today.tiles
        by_row = {"tiles": tiles.deltas} if tiles and tiles.deltas is not None else {}
        for name, pricer in self.pricers.items():
            method = pricer.deltas if wanted is None else partial(pricer.some_deltas, wanted)
            by_row[name] = self._if_alive(name, method, nothing)
        return {name: self._by_set(deltas) for name, deltas in by_row.items()}

    def shifted(self, shifts: Float[Array, "set currency"]) -> Float[Array, "set path"]:
        """Return the change in value if the currencies' log values move by `shifts`."""
        by_row = shifts[self.rows.of(jnp.arange(self.rows.members))]
        changes = [part(name)(pricer.shifted)(by_row, *self._arguments(name)) for name, pricer in self.pricers.items()]
        if (tiles := self.today.tiles) and tiles.deltas is not None:
            changes.append(jnp.sum(tiles.deltas[:, 1] * jnp.expm1(by_row)[..., None], axis=1))
        return self._by_set(sum(changes, jnp.zeros((self.rows.members, self.block.paths), shifts.dtype)))

    def at_default(self) -> AtDefault | None:
        """Return what the counterparty's default would do to the credit derivatives of each netting set, if any."""
        for name, pricer in self.pricers.items():
            if effect := pricer.at_default(self.states[name]):
                return effect._replace(change=self._by_set(effect.change))
        return None

    def options(self) -> tuple[Array | None, dict[str, OptionView], Buckets | None]:
        """Return what SA-CCR needs: the moneyness of FX options, a view of rate options, and the tiled ones' sums."""
        moneyness = (pricer.moneyness(self.states[name]) for name, pricer in self.pricers.items())
        views = {name: part(name)(pricer.view)(*self._arguments(name)[:3]) for name, pricer in self.pricers.items()}
        of_fx = next((logs for logs in moneyness if logs is not None), None)
        buckets = self.today.tiles.buckets if self.today.tiles else None
        return of_fx, {name: view for name, view in views.items() if view}, buckets

    def _if_alive(self, name: str, method: Callable[..., T], otherwise: T) -> T:
        """Call a method of a pricer, unless all that it values has ended."""
        with part(name):
            live, arguments = self.pricers[name].live(self.today.pricers[name]), self._arguments(name)
            if live is None:
                return method(*arguments)
            return jax.lax.cond(live.any(), lambda: method(*arguments), lambda: otherwise)

    def _arguments(self, name: str) -> tuple[Any, Any, Paths, Block, int]:
        block = replace(self.block, shocks=self.rows.spread(self.block.shocks))
        now = jax.tree.map(self.rows.spread, self.now)
        return self.states[name], self.today.pricers[name], now, block, self.rows.members

    def _by_set(self, by_row: Array) -> Array:
        """Add up rows into netting sets. Those that are discounted at the collateral's rate are grown back at it."""
        total, growth = self.rows.total(by_row), self.today.csa_growth
        return total if growth is None else total * growth.reshape(-1, *[1] * (total.ndim - 1))

"""Values a pricer of many flows or caplets a tile at a time, and leaves out the tiles that have ended.

Over a book's life most of its options are dead. Their pricer holds them with the longest first, so on each date the
live ones fill the first few tiles. The loops have no fixed length, so JAX cannot reverse them: `Tiles.pull` does.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from xvajax.capital import RateOptions
from xvajax.numerics import Array, Window, each_row, filled, floats_of, once, once_on_paths, part
from xvajax.pipeline._dates import DateInputs, TileTotals
from xvajax.pipeline._plan import BookPlan
from xvajax.pricers import PathPricer
from xvajax.simulation import Block, Draws, Paths

# Rows of state in a tile: enough to hide a loop's overhead, and few enough to stay in the processor's cache.
_TILE = 64
ByPricer = dict[str, Any]
# Takes a tile's pricer, its options under SA-CCR, its state and its inputs; gives its state, and its part of a total.
Reading = Callable[[PathPricer, RateOptions | None, Array, Any], tuple[Array, Array]]


def tile_count(pricer: PathPricer) -> int:
    """Return how many tiles a pricer is cut into. With 1 it is valued whole, as any other pricer is."""
    if not (items := pricer.separate_items):
        return 1
    rows = items * pricer.legs_each
    return rows // math.gcd(rows, _TILE) if rows >= 2 * _TILE else 1


@dataclass(frozen=True)
class Tiles:
    """A batch's tiled pricers on one date."""

    pricers: Mapping[str, PathPricer]
    plan: BookPlan
    today: DateInputs
    draws: Draws
    smooth: bool

    def advanced(self, states: ByPricer) -> tuple[ByPricer, TileTotals]:
        """Step the states from the date before. Return them, with the sums of the values and of any deltas."""
        rows, rate, deltas = self.plan.rows.members, self._now.rate, None
        states, values = self._total(self._value, True, states, jnp.zeros((rows, self.draws.paths), rate.dtype))
        if self.plan.needs_deltas:
            zeros = jnp.zeros((rows, 2, *rate.shape[1:]), rate.dtype)
            deltas = self._total(self._deltas, self._wants_deltas, states, zeros)[1]
        return states, TileTotals(values, deltas, None)

    def with_buckets(self, totals: TileTotals, states: ByPricer) -> TileTotals:
        """Return the totals with the options' part of SA-CCR's hedging sets, if they have any."""
        if not (options := self._options):
            return totals
        shape = self._hedging_sets, *next(iter(options.values())).amounts.shape[1:], self.draws.paths
        states, zeros = {name: states[name] for name in options}, jnp.zeros(shape, totals.values.dtype)
        return replace(totals, buckets=self._total(self._buckets, self._on_grid, states, zeros)[1])

    def pull(
        self,
        states: ByPricer,
        to_totals: TileTotals,
        gradients: tuple[ByPricer, ByPricer],
        of_capital: Bool[Array, " row"],
    ) -> tuple[ByPricer, tuple[ByPricer, ByPricer]]:
        """Undo `advanced`, and take rows of gradients to its totals back to the states and the inputs.

        `gradients` are those so far: to the states [row, ...], and to the inputs [row, date, ...]. Only the rows
        `of_capital` have any to the buckets.
        """
        states, to_states, to_inputs = dict(states), dict(gradients[0]), dict(gradients[1])
        readings = (
            (self._buckets, self._on_grid, to_totals.buckets, of_capital, self._options),
            (self._deltas, self._wants_deltas, to_totals.deltas, None, self.pricers),
            (self._value, True, to_totals.values, None, self.pricers),
        )
        for reading, is_read, to_total, rows, names in readings:
            if to_total is None:
                continue
            for name in names:
                work, carry = partial(self._pull_tile, name, reading, to_total, rows), (states, to_states, to_inputs)
                with part(name):
                    pulled = jax.lax.fori_loop(0, self._live(name) * is_read, work, tuple(one[name] for one in carry))
                states[name], to_states[name], to_inputs[name] = pulled
        return states, (to_states, to_inputs)

    def _pull_tile(
        self, name: str, reading: Reading, to_total: Array, rows: Array | None, tile: Array, carry: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        tiles, (states, *gradients) = tile_count(self.pricers[name]), carry
        window = Window((), tile, tiles)
        pricer, options, state, inputs = window.read((*self._terms(name), states, self.today.pricers[name]))
        state = once(state)
        if reading == self._value:
            # A state is a sum of steps, so the one before is found again, and none is kept for each date.
            state = once(state - reading(pricer, options, jnp.zeros_like(state), inputs)[0])
            states = window.write(states, state)

        def read(state: Array, moving: Any) -> tuple[Array, Array]:
            return reading(pricer, options, state, filled(moving, inputs))

        pullback = once_on_paths(jax.vjp(read, state, floats_of(inputs))[1], self.draws.paths)

        def pull_row(row: Array | None, gradients: list[Any]) -> list[Any]:
            of_state, of_inputs = (Window(index, tile, tiles) for index in ((row,), (row, self.today.number)))
            back = jax.vmap(pullback) if row is None else pullback
            # If a later loop read the window, the whole array would be copied before the window was written.
            to_state, to_inputs = back((once(of_state.read(gradients[0])), Window((row,)).read(to_total)))
            return [of_state.write(gradients[0], to_state), of_inputs.add(gradients[1], to_inputs)]

        return states, *(pull_row(None, gradients) if rows is None else each_row(rows, pull_row, gradients))

    def _total(self, reading: Reading, is_read: Array | bool, states: ByPricer, total: Array) -> tuple[ByPricer, Array]:
        """Add to a `total` the readings of the live tiles of each pricer in `states`, on a date when it `is_read`."""

        def add(name: str, tile: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            window = Window((), tile, tile_count(self.pricers[name]))
            pricer, options, state, inputs = window.read((*self._terms(name), carry[0], self.today.pricers[name]))
            state, own = reading(pricer, options, once(state), inputs)
            return window.write(carry[0], state) if reading == self._value else carry[0], carry[1] + own

        later = {}
        for name, state in states.items():
            with part(name):
                later[name], total = jax.lax.fori_loop(
                    0, self._live(name) * is_read, partial(add, name), (state, total)
                )
        return later, total

    def _terms(self, name: str) -> tuple[PathPricer, RateOptions | None]:
        return self.pricers[name], self._options.get(name)

    def _live(self, name: str) -> Array:
        """Return the number of tiles up to the last that has anything alive."""
        pricer, options = self._terms(name)
        live = pricer.live(self.today.pricers[name])
        assert live is not None
        # Capital can outlast value, as it does after a break.
        live = live | jnp.any(options.amounts != 0, axis=(1, 2)) if options else live
        tiles = tile_count(pricer)
        return jnp.max(live.reshape(tiles, -1).any(axis=1) * jnp.arange(1, tiles + 1))

    def _value(self, pricer: PathPricer, options: RateOptions | None, state: Array, inputs: Any) -> tuple[Array, Array]:
        return pricer.value(state, inputs, self._now, self._block, self.plan.rows.members)

    def _deltas(
        self, pricer: PathPricer, options: RateOptions | None, state: Array, inputs: Any
    ) -> tuple[Array, Array]:
        return state, pricer.deltas(state, inputs, self._now, self._block, self.plan.rows.members)

    def _buckets(
        self, pricer: PathPricer, options: RateOptions | None, state: Array, inputs: Any
    ) -> tuple[Array, Array]:
        view = pricer.view(state, inputs, self._now)
        assert options and view
        return state, options.buckets(view, self._hedging_sets, True)

    @property
    def _options(self) -> dict[str, RateOptions]:
        exposure, notionals = self.plan.exposure, self.today.notionals
        options = exposure.rate_options(notionals) if exposure and notionals else {}
        return {name: options[name] for name in self.pricers if name in options}

    @property
    def _hedging_sets(self) -> int:
        assert self.plan.exposure and self.plan.exposure.add_ons
        return self.plan.exposure.add_ons.with_options.shape[1]

    @property
    def _on_grid(self) -> Array:
        return jnp.asarray(self.plan.mitigants.calls.on_grid)[self.today.number]

    @property
    def _wants_deltas(self) -> Array | bool:
        has_jumps = self.today.defaults and self.today.defaults.shifts is not None
        return True if has_jumps or not self.today.calls else jnp.any(self.today.calls.calls)

    @property
    def _now(self) -> Paths:
        """Return the model's states in shape alone, since a tiled pricer carries its own."""
        nothing = jnp.zeros((1, len(self.today.decay[0]), self.draws.paths), self.draws.step.dtype)
        return Paths.of(nothing, nothing, nothing, True)

    @property
    def _block(self) -> Block:
        return Block(self.draws, self.today.number, jnp.zeros((1, 0, 0, 0)), self.smooth)

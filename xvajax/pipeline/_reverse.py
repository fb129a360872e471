"""Takes rows of gradients back along a block of paths: what `jax.vjp` of `Simulator.walk` gives, but sooner.

It walks forwards and keeps the states. Then it goes back date by date, works out each step's derivatives once, and
takes every row through them. Unlike JAX's own reverse pass it can skip the tiles of trades that have ended, and
it adds the gradients of one block after another in place.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from xvajax.numerics import Array, Window, filled, once_on_paths, pytree, with_floats, zero_rows
from xvajax.pipeline._dates import DateInputs, TileTotals
from xvajax.pipeline._paths import Simulator, States
from xvajax.pipeline._prepare import Prepared
from xvajax.pipeline._profiles import Profiles, is_of_capital
from xvajax.pipeline._tiles import ByPricer
from xvajax.simulation import Draws, State

# What a walk is differentiated with respect to: what is prepared, and the paths' weights.
WalkInputs = tuple[Prepared, dict[str, Array]]


@pytree
class ProfileAdjoints:
    """Rows of gradients to a chunk's sums of profiles [row, grid date, netting set], and to its part of any pools."""

    sums: Profiles
    pooled: Float[Array, "... 2 2 pool path"] | None = None  # any leading axes are the block, the row and the date


class _Gradients(NamedTuple):
    """Rows of gradients on their way back through the dates."""

    states: States
    dates: DateInputs  # [row, date, ...], without the tiled pricers' inputs


def pull(
    simulator: Simulator,
    inputs: WalkInputs,
    draws: Draws,
    pooled: Array | None,
    rows: ProfileAdjoints,
    so_far: WalkInputs,
) -> tuple[WalkInputs, Array | None]:
    """Add one block's rows of gradients to the `inputs` to those `so_far`. Also return those to the `pooled` totals.

    `rows` has the gradients to the block's sums, as [row, grid date, netting set, cell].
    """
    handed_on: dict[int, int] = {}

    def of_walk(inputs: WalkInputs, pooled: Array | None) -> tuple[Any, Any]:
        dates, rounded = simulator.inputs(*inputs, draws, pooled)
        handed_on.update(_same_arrays(moving := dates.moving(), inputs))
        return moving, (dates, rounded)

    moving, to_inputs, (dates, rounded) = jax.vjp(of_walk, inputs, pooled, has_aux=True)
    # Most inputs are handed on as they are, and their gradients then add up in place from block to block.
    totals, to_dates = jax.tree.leaves(so_far), zero_rows(moving, len(rows.sums["epe"]))
    zeros, layout = jax.tree.flatten(to_dates)
    to_dates = jax.tree.unflatten(
        layout, (totals[handed_on[n]] if n in handed_on else zeros[n] for n in range(len(zeros)))
    )
    gradients = jax.tree.leaves(_Walk(simulator, dates, rounded, rows).pull(to_dates))
    for place, position in handed_on.items():
        totals[position], gradients[place] = gradients[place], zeros[place]
    rest, to_pooled = jax.vmap(to_inputs)(jax.tree.unflatten(layout, gradients))
    return jax.tree.map(jnp.add, jax.tree.unflatten(jax.tree.structure(so_far), totals), rest), to_pooled


def _same_arrays(results: Any, inputs: Any) -> dict[int, int]:
    """Map the position of each array of the `results` that is itself one of the `inputs` to that input's position.

    An input that is among the results twice is mapped once.
    """
    positions = {id(leaf): position for position, leaf in enumerate(jax.tree.leaves(inputs))}
    places = enumerate(jax.tree.leaves(results))
    return {place: positions.pop(id(leaf)) for place, leaf in places if id(leaf) in positions}


@dataclass(frozen=True)
class _Walk:
    given: Simulator
    dates: DateInputs
    draws: Draws
    rows: ProfileAdjoints

    @cached_property
    def _shared(self) -> DateInputs:
        """Return the dates with one copy of the market, which is enough for the way forwards."""
        return replace(self.dates, move=jax.tree.map(lambda values: values[:, :1], self.dates.move))

    @cached_property
    def _simulator(self) -> Simulator:
        return self.given.for_paths(self._shared, self.draws)

    def _of_capital(self) -> Bool[Array, " row"]:
        """Say which rows weigh any regulatory exposure."""
        weights = (jnp.abs(rows).sum(axis=(1, 2, 3)) * is_of_capital(name) for name, rows in self.rows.sums.items())
        return jnp.asarray(sum(weights)) > 0

    def pull(self, to_dates: DateInputs) -> DateInputs:
        """Add the rows of gradients to the inputs of each date to those that are given."""
        simulator, span, count = self._simulator, self._simulator.span, len(self.rows.sums["epe"])
        of_capital = self._of_capital()

        def spans(tree: Any) -> Any:
            return jax.tree.map(lambda rows: rows.reshape(len(rows) // span, span, *rows.shape[1:]), tree)

        def onward(carry: tuple[States, ByPricer], today: DateInputs) -> tuple[Any, Any]:
            tiled, totals = simulator.tiles_on(today, self.draws).advanced(carry[1]) if carry[1] else ({}, None)
            return (self._step(carry[0], replace(today, tiles=totals))[0], tiled), (carry[0], totals)

        def over_span(carry: tuple[States, ByPricer], dates: DateInputs) -> tuple[Any, tuple[States, Any]]:
            later, kept = jax.lax.scan(onward, carry, dates)
            return later, (carry[0], kept[1])

        def back(carry: tuple[Any, ...], date: tuple[Any, ...]) -> tuple[Any, None]:
            (tiled, to_tiled, gradients), (today, to_results, (states, totals)) = carry, date
            tiles = simulator.tiles_on(today, self.draws)
            today = replace(today, tiles=totals and tiles.with_buckets(totals, tiled))
            gradients, to_totals = self._pull_step(states, today, to_results, gradients)
            if to_totals:
                tiled, to_tiled = tiles.pull(tiled, to_totals, to_tiled, of_capital)
            return (tiled, to_tiled, gradients), None

        def back_over_span(carry: tuple[Any, ...], span: tuple[Any, ...]) -> tuple[Any, None]:
            def again(states: States, today: DateInputs) -> tuple[States, States]:
                return self._step(states, today)[0], states

            shared, dates, to_results, (first, totals) = span
            states = jax.lax.scan(again, first, replace(shared, tiles=totals))[1]
            return jax.lax.scan(back, carry, (dates, to_results, (states, totals)), reverse=True)

        start = simulator.start(self._shared, self.draws)
        by_span = (onward, self._shared) if span == 1 else (over_span, spans(self._shared))
        (last, tiled), kept = jax.lax.scan(by_span[0], start, by_span[1])
        to_tiled = zero_rows(tiled, count), {name: to_dates.pricers[name] for name in tiled}
        to_states = zero_rows(self._with_copies(last), count)
        carry = tiled, to_tiled, _Gradients(to_states, to_dates.without(tiled))
        if span == 1:
            carry = jax.lax.scan(back, carry, (self.dates, self._by_date(), kept), reverse=True)[0]
        else:
            by_date = spans((self._shared, self.dates, self._by_date()))
            carry = jax.lax.scan(back_over_span, carry, (*by_date, kept), reverse=True)[0]
        (_, to_inputs), gradients = carry[1:]
        return replace(gradients.dates, pricers=gradients.dates.pricers | to_inputs)

    def _by_date(self) -> ProfileAdjoints:
        """Return the rows of gradients to what each step gives, as [date, row, ...]."""

        def placed(name: str, rows: Array) -> Array:
            zeros = jnp.zeros((len(self.dates.time), *rows.shape[2:], len(rows)))
            return jnp.moveaxis(zeros.at[self._simulator.positions(name)].add(jnp.moveaxis(rows, 0, -1)), -1, 1)

        sums = {name: placed(name, rows) for name, rows in self.rows.sums.items()}
        pooled = None if self.rows.pooled is None else self.rows.pooled.swapaxes(0, 1)
        return with_floats(ProfileAdjoints(sums, pooled), self._simulator.precision)

    def _with_copies(self, states: States) -> States:
        """Return the states with one for each copy of the market. They all have the same values."""
        (model, book), copies = states, self.dates.move.shock.shape[1]
        u, z, shocks = (jnp.broadcast_to(part, (copies, *part.shape[1:])) for part in (*model.shared, model.shocks))
        return State(model.shared, (u, z) if copies > 1 else None, shocks), book

    def _step(self, states: States, today: DateInputs) -> tuple[States, ProfileAdjoints]:
        later, ((profiles, _), (running, pooled)) = self._simulator.step(Simulator.measure, self.draws, states, today)
        return later, ProfileAdjoints({name: (profiles | running)[name] for name in self.rows.sums}, pooled)

    def _pull_step(
        self, states: States, today: DateInputs, to_results: ProfileAdjoints, gradients: _Gradients
    ) -> tuple[_Gradients, TileTotals | None]:
        """Take the gradients to one step's results, and to the states after it, back to what it is given."""

        def step(states: States, totals: TileTotals | None, moving: DateInputs) -> Any:
            return self._step(states, replace(filled(moving, today), tiles=totals))

        moving = today.moving().without(self._simulator.tiled)
        pullback = jax.vjp(step, self._with_copies(states), today.tiles, moving)[1]
        pullback = once_on_paths(pullback, self.draws.paths)
        to_states, to_totals, to_today = jax.vmap(pullback)((gradients.states, to_results))
        return _Gradients(to_states, Window((None, today.number)).add(gradients.dates, to_today)), to_totals

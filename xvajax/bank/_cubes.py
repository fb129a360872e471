"""Values the whole book on the paths of one replication, and takes gradients from there back to the quotes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.execution import Run
from xvajax.numerics import Array, Program, pad
from xvajax.pipeline import CreditAndFunding, Profiles
from xvajax.risk import Rows
from xvajax.simulation import Draws, Links, Move, Sampler, State, Steps, combine, decays, nearest_divisor


def replication_of(sampler: Sampler, number: int) -> Draws:
    """Return the draws of one replication, gathered from its part of every chunk."""

    def part_of(blocks: Array) -> np.ndarray:
        chunk = np.concatenate(list(np.asarray(blocks)), axis=-1)
        return chunk[..., number * sampler.part : (number + 1) * sampler.part].copy()

    parts = [jax.tree.map(part_of, sampler.blocks(chunk)) for chunk in range(sampler.chunks)]
    return jax.tree.map(lambda *chunks: np.concatenate(chunks, axis=-1), *parts)


def model_states(
    steps: Steps, reversion: Array, times: Array, links: Links | None, normals: Array
) -> tuple[Float[Array, "date factor path"], Float[Array, "date path"]]:
    """Return the model's states, and the discount factors over their means."""
    moves = Move.of(jax.tree.map(lambda leaf: leaf[None], steps), jnp.ones_like(steps.covariance)[None])

    def step(state: State, today: tuple[Move, tuple[Array, Array], Array]) -> tuple[State, tuple[Array, Array]]:
        state = today[0].advance(state, today[1], lambda loadings: combine(loadings, today[2]))
        return state, state.shared

    u, z = jax.lax.scan(step, moves.start(normals.shape[-1], 0), (moves, decays(reversion, times, links), normals))[1]
    factors = jnp.concatenate([u[:, 0], z[:, 0, 1:] - z[:, 0, :1]], axis=1)
    return factors, jnp.exp(z[:, 0, 0] - steps.spot_variance[:, :1] / 2)


_states = Program(model_states)


def in_blocks(sampler: Sampler, draws: Draws) -> Draws:
    """Cut one replication's draws into blocks of about the job's size."""
    return draws.blocks(nearest_divisor(draws.paths, sampler.block))


class Cubes:
    """Makes *cubes*, which are profiles [grid date, netting set in law, path]. It keeps every batch prepared."""

    def __init__(self, run: Run) -> None:
        self._run, self._tasks = run, [run.task(number) for number in range(len(run.resolved.batches))]
        for number, task in enumerate(self._tasks):
            run.note(number, task.notes())
        self._names: dict[int, list[str]] = {}

    def _blocks(self, draws: Draws) -> Draws:
        return in_blocks(self._run.resolved.sampler, draws)

    def market(self, draws: Draws) -> tuple[Float[np.ndarray, "grid factor path"], Float[np.ndarray, "grid path"]]:
        """Return the model's states, and the discount factors."""
        run, setup = self._run, self._run.resolved.setup
        states = _states(run.market.value.steps, run.reversion, setup.times, setup.model.drivers.links, draws.step)
        factors, growth = (np.asarray(array)[setup.timeline.on_grid] for array in states)
        logs = setup.curves.log_value(setup.job.currency, setup.timeline.grid) @ np.asarray(run.market.notes.levels)
        return factors, np.exp(logs)[:, None] * growth

    def cube(self, draws: Draws) -> Profiles:
        resolved, cube, blocks = self._run.resolved, dict[str, np.ndarray](), self._blocks(draws)
        for number, task in enumerate(self._tasks):
            self._names[number] = list(profiles := task.by_path(blocks))
            for name, profile in profiles.items():
                if name not in cube:
                    cube[name] = np.zeros((len(profile), resolved.aggregator.reported.members, draws.paths))
                cube[name][:, resolved.members[number]] = profile
        return dict(cube)

    def pulled(self, draws: Draws, to_cube: Profiles, to_terms: CreditAndFunding) -> Float[np.ndarray, "row quote"]:
        """Return gradients to the quotes, from rows of gradients to the cube and to the terms."""
        resolved, rows = self._run.resolved, Rows.starting(self._run, to_terms, {}, apart=False)
        for number, task in enumerate(self._tasks):
            adjoints: Profiles = {
                name: pad(to_cube[name][:, :, resolved.members[number]], task.plan.sets, axis=2)
                for name in self._names[number]
            }
            rows.add(number, task.pull_by_path(self._blocks(draws), adjoints))
        return np.concatenate([row.toarray() for row in rows.finish()])

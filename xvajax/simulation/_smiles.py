"""What the smiles of prices and of rates share: their substeps, and the way that they reach the pricers.

A smile makes a volatility depend on the path. Over each substep it scales a Gaussian shock, and adds the drifts that
keep every bond a martingale. The extra shocks are written back as draws, so whatever reads the draws has the smile.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.conventions import years_between
from xvajax.numerics import Array, pad, pytree, safe_divide, size_class, static
from xvajax.simulation._drivers import Drivers, Smile
from xvajax.simulation._gaussian import Links, Steps
from xvajax.simulation._states import Draws, NewNormals, Reshaping
from xvajax.simulation._timeline import Timeline

# A substep is this share of the time since today, but from a day to a week; and a month past the last quoted expiry.
_SHARE, _WEEK, _MONTH = 1 / 24, 7, 30
# A reset moves by no more than one part in so many of the time since the one before.
_NEAR = 16
_BLOCK = 1024


def substep_dates(
    smiles: Sequence[Smile], grid: np.ndarray, last_quote: np.datetime64, last: np.datetime64
) -> np.ndarray:
    """Return the dates on which the smiles' substeps end, from tomorrow until before `last`."""
    as_of, ends = grid[0], [0]
    quoted = (last_quote - as_of).astype(int)
    while ends[-1] < (last - as_of).astype(int) and not all(smile.resets for smile in smiles):
        ends.append(ends[-1] + min(max(int(ends[-1] * _SHARE), 1), _WEEK if ends[-1] < quoted else _MONTH))
    dates = np.concatenate([as_of + np.array(ends, "m8[D]"), *(_reset_dates(smile, grid) for smile in smiles)])
    return np.unique(dates[(dates > as_of) & (dates < last)])


def _reset_dates(smile: Smile, grid: np.ndarray) -> np.ndarray:
    """Return the dates of a smile's resets. One that is very near a grid date moves to it, which saves a substep."""
    dates = grid[0] + np.array(smile.resets, "m8[D]")
    nearest = grid[np.abs(dates[:, None] - grid).argmin(axis=1)]
    return np.where(np.abs(nearest - dates) * _NEAR <= np.diff(dates, prepend=grid[0]), nearest, dates)


@pytree
class Substeps:
    """The short steps that smiles take between the simulated dates. A *stop* is a date, or a contract's event."""

    times: Float[Array, " date"]
    links: Links | None
    span: Float[Array, "substep 2"]  # its start and end
    step: Int[Array, " substep"]
    opens: Bool[Array, " substep"]  # whether it is the first of its step
    resets: Bool[Array, "substep smile"]  # whether the smile's volatility is set anew at its start
    rest: Int[Array, " substep"]  # the row of `Draws.events` at its end
    row_step: Int[Array, " row"]  # the step of each row of `Draws.events`
    stops: Int[Array, " stop"]  # how many substeps have passed by each date, and then by each contract's event
    names: tuple[str, ...] = static()  # of the smiles
    noisy: tuple[int, ...] = static()  # the smile that each noise belongs to

    @classmethod
    def of(cls, drivers: Drivers, timeline: Timeline, events: np.ndarray, substeps: np.ndarray) -> Self:
        """Lay out the substeps. Rows of `Draws.events` are for contracts' `events`, then for the other `substeps`."""
        ends = np.union1d(dates := timeline.dates, inner := np.append(events, substeps))
        resets = [
            np.isin(ends[:-1], _reset_dates(smile, timeline.grid) if smile.resets else ends) for smile in drivers.smiles
        ]
        size, step = size_class(len(ends) - 1), np.searchsorted(dates, ends[1:])
        times, rows = years_between(dates[0], ends), dict(zip(inner.tolist(), range(1, len(inner) + 1), strict=True))
        before_events = pad(np.append(0, np.searchsorted(ends, events)), size_class(len(events) + 1))
        return cls(
            times=years_between(dates[0], dates),
            links=drivers.links,
            span=pad(np.stack([times[:-1], times[1:]], axis=1), size, times[-1]),
            step=pad(step, size, step[-1]),
            opens=pad(np.diff(step, prepend=0) > 0, size),
            resets=pad(np.stack(resets, axis=1), size),
            rest=pad(np.array([rows.get(date, 0) for date in ends[1:].tolist()]), size),
            row_step=pad(np.append(0, np.searchsorted(dates, inner)), size_class(len(inner) + 1)),
            stops=np.append(np.searchsorted(ends, dates), before_events),
            names=tuple(smile.name for smile in drivers.smiles),
            noisy=tuple(n for n, smile in enumerate(drivers.smiles) for _ in range(smile.noises)),
        )

    def inputs(self, shocks: Float[Array, "date *shock draw"], draws: Draws) -> dict[str, Any]:
        """Return each substep's `length`, its `share` of its step, its part `move` of some shocks, and any `noise`."""
        moved = jnp.einsum("t...d,tdp->t...p", shocks, draws.step)[self.step]
        moved -= jnp.einsum("t...d,tdp->t...p", shocks[self.row_step], draws.events)[self.rest]
        length, opens = self.span[:, 1] - self.span[:, 0], jnp.expand_dims(self.opens, range(1, moved.ndim))
        return {
            "length": length,
            "share": safe_divide(length, jnp.diff(self.times, prepend=0.0)[self.step]),
            "move": moved - jnp.where(opens, 0.0, jnp.roll(moved, 1, axis=0)),
            "noise": draws.own.get("noise"),
        }

    def normals(self, draws: Draws, count: int) -> Float[Array, "substep count path"]:
        """Return each substep's part of the first so many normals of its step."""
        assert draws.events is not None
        so_far = jnp.asarray(draws.step)[self.step, :count] - jnp.asarray(draws.events)[self.rest, :count]
        return so_far - jnp.where(self.opens[:, None, None], 0.0, jnp.roll(so_far, 1, axis=0))

    def noise_by_smile(self, noise: Array) -> list[Array | None]:
        """Share one substep's noises out among the smiles that take any."""
        return [noise[np.equal(self.noisy, n)] if n in self.noisy else None for n in range(len(self.names))]

    def at_stops(self, today: Array, after_substeps: Array) -> jax.Array:
        """Return a running total at each stop, from its values today and after each substep."""
        return jnp.concatenate([today[None], after_substeps])[self.stops]

    def with_added(self, draws: Draws, added: Callable[[Array, Array, Array], Array]) -> Draws:
        """Return the draws plus `added(start, end, step)`, which gives the extra draws between two stops of a step."""
        assert draws.events is not None
        date, step = np.arange(len(self.times)), self.row_step[: len(self.stops) - len(self.times)]
        normals = draws.step + added(np.maximum(date - 1, 0), date, date)
        events = draws.events[: len(step)] + added(len(date) + np.arange(len(step)), step, step)
        return replace(draws, step=normals, events=events)


@pytree
class Smiles(ABC):
    """All of a job's smiles."""

    substeps: Substeps

    @abstractmethod
    def moves(self, currencies: np.ndarray) -> bool:
        """Say whether the smiles move any of the currencies at these positions."""

    @abstractmethod
    def prepare(self, steps: Steps, volatility: Array, reversion: Array, laws: dict[str, Any]) -> Any:
        """Return what the smiles need of the market, from one copy of the whole job's market."""

    @abstractmethod
    def _reshaped(self, market: Any, draws: Draws) -> Draws:
        """Do the work of `reshaped` on one block of paths."""

    def by_date(self, market: Any, draws: Draws, reversion: Array) -> tuple[Draws, Reshaping]:
        """Return one block's `reshaped` draws, and the same as the step along the paths reads them.

        `reversion` is the job's. Gradients are not taken back through it unless they are wanted.
        """
        changed = self.reshaped(market, draws)
        return changed, NewNormals(changed.step, None if changed.bridge is draws.bridge else changed.bridge)

    def reshaped(self, market: Any, draws: Draws) -> Draws:
        """Return the draws with the smiles in them, and with rows of `events` for contracts alone."""
        if (block := math.gcd(draws.paths, _BLOCK)) == draws.paths or block < _BLOCK // 8:
            return self._reshaped(market, draws)
        blocks = jax.tree.map(lambda rows: jnp.moveaxis(rows.reshape(*rows.shape[:-1], -1, block), -2, 0), draws)
        by_block = jax.lax.map(jax.checkpoint(lambda block_draws: self._reshaped(market, block_draws)), blocks)
        return jax.tree.map(lambda normals: jnp.moveaxis(normals, 0, -2).reshape(*normals.shape[1:-1], -1), by_block)

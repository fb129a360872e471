"""Volatility that depends on the path, as a change to the draws.

Over each substep a smile scales its price's Gaussian shock by what its volatility is there, and adds the drifts that
keep every bond a martingale. The extra shocks are written back as draws, so whatever reads the draws has the smile.
"""

import math
from dataclasses import replace
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.conventions import years_between
from xvajax.numerics import Array, pad, pytree, safe_divide, safe_sqrt, size_class, static
from xvajax.simulation._drivers import Drivers
from xvajax.simulation._gaussian import Links, Steps, as_draws
from xvajax.simulation._states import Draws, carried, combine, decays, rate_draws

# A substep is this share of the time since today, but from a day to a week; and a month past the last quoted expiry.
_SHARE, _WEEK, _MONTH = 1 / 24, 7, 30
_BLOCK = 1024
VolatilityStep = tuple[Array | float, Array, Array | float]  # what `Volatility.advance` returns


class Volatility(Protocol):
    """The law of one price's volatility. Its state, if it has one, is an array over the paths."""

    def by_substep(self, start: Array, end: Array) -> Any:
        """Return the `inputs` of `advance` for substeps from `start` to `end`, with a first axis of substeps."""

    def first_state(self) -> Array:
        """Return today's state."""

    def advance(self, inputs: Any, state: Array, moneyness: Array, shock: "VolatilityShock") -> VolatilityStep:
        """Return the yearly variance over a substep, the next state, and any further move of the log price.

        `moneyness` is ln(spot / today's forward) at the substep's start. The exponential of the further move has the
        mean 1.
        """


@pytree
class VolatilityShock:
    """The random numbers that a smile is given for one substep."""

    price: Float[Array, " path"]  # a standard normal: the part of the price's shock that is independent of short rates
    noise: Float[Array, "noise path"] | None  # independent standard normals, if the smile takes any
    common: Float[Array, " path"] | None  # the move of the factor that firms and commodities share, if the job has one
    share: Float[Array, ""]  # the correlation of `price` with the whole shock


def substep_dates(as_of: np.datetime64, last_quote: np.datetime64, last: np.datetime64) -> np.ndarray:
    """Return the dates on which the smiles' substeps end, from tomorrow until before `last`."""
    ends, quoted = [0], (last_quote - as_of).astype(int)
    while ends[-1] < (last - as_of).astype(int):
        ends.append(ends[-1] + min(max(int(ends[-1] * _SHARE), 1), _WEEK if ends[-1] < quoted else _MONTH))
    return as_of + np.array(ends[1:-1], "m8[D]")


@pytree
class Reshaping:
    """What the smiles need of the market. An axis of 2 is a price's whole shock, then its part without short rates."""

    laws: list[Any]
    inputs: list[Any]  # of each law, by substep
    direction: Float[Array, "date 2 smile draw"]  # each price's Gaussian shock
    with_rate: Float[Array, "date currency smile"]  # that shock's covariance with Δu
    with_spot: Float[Array, "date 2 currency smile"]  # and with Δz
    between: Float[Array, "date 2 smile smile"]  # and with the other prices' whole shocks
    variance: Float[Array, "date smile"]  # the Gaussian model's yearly spot variance
    rate_shock: Float[Array, "date currency draw"]
    decay: tuple[Float[Array, "date currency #currency"], Float[Array, "date currency #currency"]]
    drift: Float[Array, "date smile"]
    inverse: Float[Array, "date draw draw"]  # turns shocks into draws


@pytree
class Smiles:
    """The substeps, and how the smiles' prices are made of the job's currencies."""

    times: Float[Array, " date"]
    long: Float[Array, "smile currency"]  # 1 for its first, −1 for its second
    second: Int[Array, " smile"]
    signs: Float[Array, "currency smile"]
    driver: Int[Array, " smile"]
    bounds: Float[Array, "smile edge"]
    links: Links | None
    span: Float[Array, "substep 2"]  # its start and end
    step: Int[Array, " substep"]
    opens: Bool[Array, " substep"]  # whether it is the first of its step
    rest: Int[Array, " substep"]  # the row of `Draws.events` at its end
    row_step: Int[Array, " row"]  # the step of each row of `Draws.events`
    stops: Int[Array, " stop"]  # how many substeps have passed by each date, and then by each contract's event
    names: tuple[str, ...] = static()
    noisy: tuple[int, ...] = static()  # the smile that each noise belongs to

    @classmethod
    def of(cls, drivers: Drivers, dates: np.ndarray, events: np.ndarray, substeps: np.ndarray) -> Self:
        """Lay out the substeps. Rows of `Draws.events` are for contracts' `events`, then for the other `substeps`."""
        inner = np.append(events, substeps)
        ends, eye = np.union1d(dates, inner), np.eye(len(drivers.currencies))
        size, step = size_class(len(ends) - 1), np.searchsorted(dates, ends[1:])
        times, rows = years_between(dates[0], ends), dict(zip(inner.tolist(), range(1, len(inner) + 1), strict=True))
        first = drivers.positions([smile.first for smile in drivers.smiles])
        second = drivers.positions([smile.second for smile in drivers.smiles])
        before_events = pad(np.append(0, np.searchsorted(ends, events)), size_class(len(events) + 1))
        driver = np.array([drivers.names.index(smile.name) for smile in drivers.smiles])
        return cls(
            times=years_between(dates[0], dates),
            long=eye[first] - eye[second],
            second=second,
            signs=drivers.fx_signs[:, driver - len(eye)],
            driver=driver,
            bounds=drivers.bounds[driver],
            links=drivers.links,
            span=pad(np.stack([times[:-1], times[1:]], axis=1), size, times[-1]),
            step=pad(step, size, step[-1]),
            opens=pad(np.diff(step, prepend=0) > 0, size),
            rest=pad(np.array([rows.get(date, 0) for date in ends[1:].tolist()]), size),
            row_step=pad(np.append(0, np.searchsorted(dates, inner)), size_class(len(inner) + 1)),
            stops=np.append(np.searchsorted(ends, dates), before_events),
            names=tuple(smile.name for smile in drivers.smiles),
            noisy=tuple(n for n, smile in enumerate(drivers.smiles) for _ in range(smile.noises)),
        )

    def prepare(self, steps: Steps, volatility: Array, reversion: Array, laws: dict[str, Volatility]) -> Reshaping:
        """Return what the smiles need of the market, from one copy of the whole job's market."""
        rate, spot, count = steps.rate_shock, steps.spot_shock, len(reversion)
        whole = self.long @ spot
        direction = jnp.stack([whole, whole * (np.arange(whole.shape[-1]) >= rate_draws(whole.shape[-1]))], axis=1)
        in_segment = jnp.diff(jnp.minimum(self.bounds, self.times[:, None, None]))
        spent = jnp.sum(volatility[self.driver] ** 2 * in_segment, -1)
        eye = jnp.broadcast_to(np.eye(2 * count - 1), (len(self.times), 2 * count - 1, 2 * count - 1))
        return Reshaping(
            [laws[name] for name in self.names],
            [laws[name].by_substep(*self.span.T) for name in self.names],
            direction,
            jnp.einsum("tcd,tsd->tcs", rate, whole),
            jnp.einsum("tcd,tksd->tkcs", spot, direction),
            jnp.einsum("tksd,tqd->tksq", direction, whole),
            safe_divide(jnp.diff(spent, axis=0, prepend=0.0), jnp.diff(self.times, prepend=0.0)[:, None]),
            rate,
            decays(reversion, self.times, self.links),
            -jnp.diff(steps.spot_variance, axis=0, prepend=0.0) @ self.long.T / 2,
            as_draws(steps, self.links, eye),
        )

    def reshaped(self, market: Reshaping, draws: Draws) -> Draws:
        """Return the draws with the smiles in them, and with rows of `events` for contracts alone."""
        if (block := math.gcd(draws.paths, _BLOCK)) == draws.paths or block < _BLOCK // 8:
            return self._reshaped(market, draws)
        blocks = jax.tree.map(lambda rows: jnp.moveaxis(rows.reshape(*rows.shape[:-1], -1, block), -2, 0), draws)
        by_block = jax.lax.map(jax.checkpoint(lambda block_draws: self._reshaped(market, block_draws)), blocks)
        return jax.tree.map(lambda normals: jnp.moveaxis(normals, 0, -2).reshape(*normals.shape[1:-1], -1), by_block)

    def _reshaped(self, market: Reshaping, draws: Draws) -> Draws:
        assert draws.events is not None
        dates, totals = len(self.times), zip(*self._walk(market, draws), strict=True)
        spots, excess, smiles = (jnp.concatenate([first[None], later])[self.stops] for first, later in totals)
        step = self.row_step[: len(self.stops) - dates]

        def added(start: Array, end: Array, step: Array) -> Array:
            rates = -(market.with_rate[step] * self.signs) @ (excess[end] - excess[start])
            shocks = spots[end] - spots[start]
            shocks = shocks * (self.links.owner == np.arange(len(self.signs)))[:, None] if self.links else shocks
            return market.inverse[step] @ jnp.concatenate([rates, shocks[:, 1:]], axis=1)

        date = np.arange(dates)
        normals = draws.step + added(np.maximum(date - 1, 0), date, date)
        events = draws.events[: len(step)] + added(dates + np.arange(len(step)), step, step)
        return replace(draws, step=normals, events=events, smiles=smiles)

    def _walk(self, market: Reshaping, draws: Draws) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """Step the smiles through the substeps, and return their totals today and after each substep.

        The totals have the paths last. They are the extra z of each currency; each smile's multiplier less 1, summed
        over the shares of steps; and each smile's state and its variance so far.
        """

        def carry(rates: jax.Array, step: tuple[Any, ...]) -> tuple[jax.Array, Array]:
            (decay, bond), shock, normals = step
            return decay * rates + combine(shock, normals), self.long @ carried(bond, rates)

        nothing, count = jnp.zeros((len(self.signs), draws.paths)), len(self.names)
        _, yields = jax.lax.scan(carry, nothing, (market.decay, market.rate_shock, draws.step))
        moved = jnp.einsum("tksd,tdp->tksp", market.direction, draws.step)[self.step]
        moved -= jnp.einsum("tksd,tdp->tksp", market.direction[self.row_step], draws.events)[self.rest]
        length = self.span[:, 1] - self.span[:, 0]
        substeps = {
            "length": length,
            "share": safe_divide(length, jnp.diff(self.times, prepend=0.0)[self.step]),
            "move": moved - jnp.where(self.opens[:, None, None, None], 0.0, jnp.roll(moved, 1, axis=0)),
            "drift": (market.drift[..., None] - yields)[self.step],
            "market": [by_step[self.step] for by_step in (market.with_spot, market.between, market.variance)],
            "inputs": market.inputs,
            "noise": draws.own.get("noise"),
            "common": draws.own.get("common moves"),
        }
        states = jnp.stack([jnp.full(draws.paths, law.first_state()) for law in market.laws])
        first = nothing, nothing[:count], jnp.stack([states, nothing[:count]])

        @jax.checkpoint
        def advance(state: tuple[Any, ...], now: dict[str, Any]) -> tuple[Any, Any]:
            later = self._advance(market.laws, state, now)
            return later, later[2]

        return first, jax.lax.scan(advance, (nothing[:count], nothing[:count], first), substeps)[1]

    def _advance(self, laws: list[Volatility], state: tuple[Any, ...], now: dict[str, Any]) -> tuple[Any, ...]:
        """Take one substep, and return the next `state`.

        That holds each price's moneyness without the smiles, the latest multipliers less 1, and the totals of `_walk`.
        """
        gaussian, last, totals = state
        (spots, excess, (states, spent)), (with_spot, between, usual), share = totals, now["market"], now["share"]
        smiles = np.arange(len(laws))
        # A variance's own law holds in the measure of the currency that the price is in.
        quanto = with_spot[1, self.second, smiles, None] + (between[1] * self.signs[self.second]) @ last
        part = safe_sqrt(between[1, smiles, smiles])
        price = safe_divide(now["move"][1] - quanto * share, part[:, None] * safe_sqrt(share))
        shares, moneyness = safe_divide(part, safe_sqrt(between[0, smiles, smiles])), gaussian + self.long @ spots
        noise = [now["noise"][np.equal(self.noisy, n)] if n in self.noisy else None for n in smiles]
        shocks = [VolatilityShock(price[n], noise[n], now["common"], shares[n]) for n in range(len(laws))]
        stepped = [law.advance(now["inputs"][n], states[n], moneyness[n], shocks[n]) for n, law in enumerate(laws)]
        by_result = zip(*stepped, strict=True)
        variance, states, jumps = (jnp.stack(jnp.broadcast_arrays(*by_smile, last[0])[:-1]) for by_smile in by_result)
        extra = jnp.where(usual[:, None] > 0, safe_sqrt(safe_divide(variance, usual[:, None])) - 1, 0.0)
        loading = self.signs[..., None] * extra
        drift = with_spot[0][..., None] + jnp.einsum("sq,cqp->csp", between[0], loading) / 2
        spots += jnp.sum(loading * (now["move"][0] - drift * share) + self.signs[..., None] * jumps, axis=1)
        totals = spots, excess + extra * share, jnp.stack([states, spent + variance * now["length"]])
        return gaussian + now["move"][0] + now["drift"] * share, extra, totals

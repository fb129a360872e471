"""Caplet volatilities at any expiry and strike, stripped from the flat volatilities of caps."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from xvajax.calibration._time_values import log_time_value, log_weights, rough_normal
from xvajax.numerics import Array, Spline, find_root_in_scan, neighbours, pytree

# A cap that needs its last caplets to have less than this share of its own volatility is out of reach.
LEAST_SHARE = 0.1
# Past the outermost strike a smile levels off within this much, times the root of the years: about three deviations.
_WING = 0.03
# The quote at the money bends the smile for about this many times its distance from the nearest strike.
_SPAN = 4.0


@pytree
class _Smile:
    """The caplets' volatility by strike between two caps' ends. Several stack on leading axes.

    Its log is a spline through the quoted strikes, plus a bump that is 0 at those and reprices the cap at the money.
    The bump is narrow if the par rate is near a strike: there a knot would magnify the two quotes' rounding.
    """

    spline: Spline
    bump: Spline
    centre: Float[Array, "*smile"]  # the par rate
    width: Float[Array, "*smile"]

    @classmethod
    def units(cls, strikes: Array, used: Array, reach: Array) -> Self:
        """Return one smile for each strike, whose log is 1 there and 0 at the others. The last is the par rate."""
        unit, is_strike = jnp.eye(len(strikes)), np.arange(len(strikes)) < len(strikes) - 1
        through = jax.vmap(Spline.through, (None, 0, 0, None))
        splines = through(strikes, used & (is_strike | ~is_strike[:, None]), unit, reach)
        nearness = jnp.sum(used[:-1] / ((strikes[:-1] - strikes[-1]) ** 2 + 1e-20))
        spline, bump = (jax.tree.map(itemgetter(rows), splines) for rows in (np.s_[:-1], -1))
        return cls(spline, bump, strikes[-1], _SPAN / jnp.sqrt(nearness))

    def mixed(self, logs: Array, height: Array) -> Self:
        """Combine the `units` to the smile with these `logs` at the strikes, and a bump of this `height`."""
        every, bump = self.spline, self.bump
        spline = Spline(every.knots[0], every.end[0], logs @ every.level, logs @ every.weights)
        return replace(
            self, spline=spline, bump=replace(bump, level=height * bump.level, weights=height * bump.weights)
        )

    def __call__(self, strike: Array) -> jax.Array:
        return jnp.exp(self.spline(strike) + self.bump(strike) / (1 + ((strike - self.centre) / self.width) ** 4))


@pytree
class CapletSurface:
    """One index's caplet volatilities at any expiry and strike. It reprices each of its caps exactly.

    `strip_caplets` and `Engine.volatilities` make one. It is a pytree, so it can go into and come out of functions
    under `jit`, `grad` and `vmap`.
    """

    # A segment is the caplets that one cap adds to the one before. Its first and last expiries follow each other.
    _expiries: Float[Array, "*copy edge"]
    _levels: Float[Array, "*copy segment"]
    _smiles: _Smile | None

    def __repr__(self) -> str:
        return f"CapletSurface({'with a smile' if self._smiles else 'at the money'})"

    def normal_volatility(self, expiry: ArrayLike, forward: ArrayLike, strike: ArrayLike) -> jax.Array:
        """Return normal volatilities as decimals. A caplet's price is Bachelier's, with volatility · √expiry.

        At one strike, the caplets that a cap adds to the one before have the same volatility. It is linear in expiry
        from the last of them to the next, and flat outside the caps.

        Args:
            expiry: years to the fixing, ACT/365F. For a compounded rate it is the years to the period's start plus a
                third of its length. The three arguments broadcast together.
            forward: the period's forward rate. Caps are quoted by strike, so it changes only the result's shape.
            strike: the strike, as a decimal of either sign.

        Returns:
            The volatilities, which are finite and positive at any strike.
        """
        expiry, strike = jnp.asarray(expiry, float), jnp.asarray(strike, float)
        shape = jnp.broadcast_shapes(jnp.shape(expiry), jnp.shape(forward), strike.shape)
        edge, weights = neighbours(jax.lax.stop_gradient(jnp.asarray(self._expiries)), expiry)
        levels, smiles = jax.tree.map(lambda rows: jnp.asarray(rows)[edge // 2], (self._levels, self._smiles))
        return jnp.broadcast_to(jnp.sum(weights * levels * (smiles(strike[..., None]) if smiles else 1), -1), shape)


class QuotedCap(NamedTuple):
    """A cap's quote, as the stripper needs it."""

    number: int  # among the quotes
    term: int  # its row among the caps' periods
    strike: float  # NaN at the money
    shift: float  # NaN for a normal volatility


@pytree
class _Block:
    """The caps that are solved together, and the segments that share a smile.

    Those are the caps of one end that has strikes, and those at the money since the end before or after the last. The
    strikes come first, and then a place at the money for each segment.
    """

    quote: Int[Array, "*block place"]
    used: Bool[Array, "*block place"]
    term: Int[Array, "*block place"]
    strike: Float[Array, "*block place"]
    shift: Float[Array, "*block place"] | None
    has_strikes: Bool[Array, "*block segment"]
    reach: Float[Array, "*block"]
    number: Int[Array, "*block"]


@pytree
class CapletStripper:
    """The caps of some indices. Either every index has caps by strike, or none has."""

    blocks: _Block
    expiry: Float[Array, "term period"]
    # The segments on each side of a caplet, numbered through all the blocks, and their weights.
    segment: Int[Array, "term period 2"]
    weight: Float[Array, "term period 2"]
    surfaces: list[tuple[Float[Array, " _edge"], Int[Array, " _segment"]]]

    @classmethod
    def of(cls, indices: Sequence[Sequence[QuotedCap]], expiry: Float[np.ndarray, "term period"]) -> Self:
        """Lay out each index's caps. A term is a row of `expiry`, which repeats its last period as padding.

        No two of an index's terms end together, and no two of its caps are the same.
        """
        by_index = [_in_blocks(caps, expiry[:, -1]) for caps in indices]
        blocks = [block for own in by_index for block in own]
        count, width = max(len(_strikes(block)) for block in blocks), max(map(len, blocks))
        segment, weight = np.zeros((*expiry.shape, 2), int), np.zeros((*expiry.shape, 2))
        surfaces, first = list[tuple[Array, Array]](), 0
        for own in by_index:
            terms = [caps[0].term for block in own for caps in block]
            numbers = np.array([width * n + k for n, block in enumerate(own, first) for k in range(len(block))])
            ends = expiry[terms, -1]
            starts = [expiry[term][expiry[term] > end].min() for term, end in zip(terms, [-1, *ends], strict=False)]
            edges = np.stack([starts, ends], axis=1).ravel()
            place = np.interp(expiry[terms], edges, np.arange(len(edges)) // 2)
            sides = np.stack([np.floor(place), np.ceil(place)], axis=-1).astype(int)
            segment[terms], weight[terms] = numbers[sides], np.stack([1 - place % 1, place % 1], axis=-1)
            surfaces, first = [*surfaces, (edges, numbers)], first + len(own)
        table = np.array([_places(block, count, width) for block in blocks], float)
        quote, term, strike, shift = np.moveaxis(table, -1, 0)
        has_strikes = np.array([[k < len(b) and bool(_strikes([b[k]])) for k in range(width)] for b in blocks])
        stacked = _Block(
            np.abs(quote).astype(int) - 1,
            quote > 0,
            term.astype(int),
            strike,
            None if np.isnan(shift).all() else shift,
            has_strikes,
            _WING * np.sqrt(expiry[term[:, 0].astype(int), -1]),
            np.arange(len(blocks)),
        )
        return cls(stacked, expiry, segment, weight, surfaces)

    @property
    def has_smile(self) -> bool:
        return self.blocks.quote.shape[1] > self.blocks.has_strikes.shape[1]

    def missed(self, misses: Float[np.ndarray, "block place"]) -> Iterator[tuple[int, float, int | None]]:
        """Yield the number of each cap that `strip` missed, its miss, and the last shorter cap at the same strike."""
        blocks, width = jax.device_get(self.blocks), self.blocks.has_strikes.shape[1]
        firsts = [own[0] // width for _, own in self.surfaces]
        for row, place in np.argwhere(blocks.used & (misses != 0)):
            earlier = np.s_[max(first for first in firsts if first <= row) : row]
            is_alike = blocks.used[earlier] & (blocks.strike[earlier] == blocks.strike[row, place])
            shorter = blocks.quote[earlier][is_alike].tolist()
            yield int(blocks.quote[row, place]), float(misses[row, place]), shorter[-1] if shorter else None

    def strip(
        self, quoted: Float[Array, " quote"], forward: Float[Array, "term period"], unit: Float[Array, "term period"]
    ) -> tuple[list[CapletSurface], Float[Array, "block place"]]:
        """Return each index's surface, and how far each cap's volatility on it is above the quote, as a share of that.

        `unit` is today's value of a rate of 1 paid over a period, and 0 for padding. The miss is 0 unless the cap is
        out of reach, and NaN if the search failed.
        """
        total, width = self.blocks.has_strikes.shape
        count, least = self.blocks.quote.shape[1] - width, np.log(LEAST_SHARE)
        log_unit = log_weights(unit)
        par, root = jnp.sum(forward * unit, axis=1) / unit.sum(axis=1), jnp.sqrt(self.expiry)
        segment, weight = jnp.asarray(self.segment), jnp.asarray(self.weight)

        def strikes_of(block: _Block) -> Array:
            return jnp.where(jnp.isnan(block.strike), par[block.term], jnp.nan_to_num(block.strike))

        def units_of(block: _Block) -> _Smile:
            is_quoted = jnp.any(block.used[count:] & block.has_strikes)
            strikes = jnp.append(strikes_of(block)[:count], par[block.term[0]])
            return _Smile.units(strikes, jnp.append(block.used[:count], is_quoted), block.reach)

        def solve(state: tuple[Any, Any], row: tuple[_Block, Any]) -> tuple[tuple[Any, Any], Array]:
            (levels, smiles), (block, units) = state, row
            term, strike, flat = block.term, strikes_of(block), quoted[block.quote]
            guess = flat * rough_normal(par[term], strike, block.shift)
            shapes = jax.vmap(smiles)(strike[:, None]) if smiles else jnp.ones((len(strike), total))

            def log_price(volatility: Array, shift: Array | None = None) -> Array:
                values = log_time_value(forward[term], strike[:, None], volatility * root[term], shift)
                return jax.nn.logsumexp(log_unit[term] + values, axis=1)

            def own(x: Array) -> tuple[Array, Any]:
                x = jnp.maximum(x, least)
                if not units:
                    return guess * jnp.exp(x), None
                smile = units.mixed(jnp.log(guess[:count]) + x[:count], block.has_strikes @ x[count:])
                return jnp.exp(jnp.where(block.has_strikes, 0.0, x[count:])), smile

            def residual(x: Array) -> Array:
                level, smile = own(x)
                shape = shapes.at[:, block.number].set(smile(strike)) if smile else shapes
                by_segment = (shape[..., None] * levels.at[block.number].set(level)[None]).reshape(len(x), -1)
                volatility = jnp.sum(weight[term] * jax.vmap(jnp.take)(by_segment, segment[term]), axis=-1)
                # Below the least volatility x measures the miss, so that there is always a root.
                error = (log_price(volatility) - wanted) / jax.lax.stop_gradient(vega) + jnp.minimum(x - least, 0)
                # The splines' rounding is above the solver's tolerance.
                return jnp.where(block.used, error, x) / 100

            shift = None if block.shift is None else block.shift[:, None]
            wanted, vega = jax.jvp(lambda flat: log_price(flat[:, None], shift), (flat,), (flat,))
            x, sound = find_root_in_scan(residual, jnp.zeros(len(strike)), max_step=0.3)
            state = jax.tree.map(lambda rows, new: rows.at[block.number].set(new), (levels, smiles), own(x))
            return state, jnp.where(sound, jnp.expm1(jnp.maximum(least - x, 0)), jnp.nan)

        units = jax.vmap(units_of)(self.blocks) if count else None
        flat = jax.vmap(lambda unit: unit.mixed(jnp.zeros(count), jnp.zeros(())))(units) if count else None
        (levels, smiles), misses = jax.lax.scan(solve, (jnp.zeros((total, width)), flat), (self.blocks, units))
        return [
            CapletSurface(edges, levels.ravel()[own], jax.tree.map(itemgetter(own // width), smiles))
            for edges, own in self.surfaces
        ], jax.lax.stop_gradient(misses)


def _strikes(block: Sequence[Sequence[QuotedCap]]) -> list[QuotedCap]:
    return [cap for caps in block for cap in caps if not np.isnan(cap.strike)]


def _in_blocks(caps: Sequence[QuotedCap], ends: np.ndarray) -> list[list[list[QuotedCap]]]:
    """Group one index's caps by their end, and those groups into blocks."""
    by_term = defaultdict(list)
    for cap in sorted(caps, key=lambda cap: ends[cap.term]):
        by_term[cap.term].append(cap)
    blocks: list[list[list[QuotedCap]]] = []
    waiting: list[list[QuotedCap]] = []
    for alike in by_term.values():
        waiting.append(alike)
        if _strikes([alike]):
            blocks, waiting = [*blocks, waiting], []
    return [*blocks[:-1], (blocks[-1] if blocks else []) + waiting]


def _places(block: list[list[QuotedCap]], count: int, width: int) -> list[tuple[float, ...]]:
    """Return the caps in a block's places, numbered from 1. A spare place has a copy of another, with a minus sign."""
    strikes = _strikes(block)
    central = [next((cap for cap in caps if np.isnan(cap.strike)), None) for caps in block]
    places = [*strikes, *[None] * (count - len(strikes)), *central, *[None] * (width - len(central))]
    spare = (strikes or block[0])[0]
    return [(cap.number + 1, *cap[1:]) if cap else (-spare.number - 1, *spare[1:]) for cap in places]

"""Turns the exposure's sensitivities to shifts of today's market into its sensitivities to a later date's risk factors.

A factor that moves on the date t changes the exposure on a later date u as some shift of today's market would. Each
function here gives that shift as weights [t, u, factor, shift] on the few shifts that are simulated.
"""

import numpy as np
from jaxtyping import Float, Int

from xvajax.numerics import Array, hats, pytree

# A shift of a curve's level has its full size in log discount factors after so many years.
LEVEL_YEARS = 0.25
# Volatilities are shifted from each of these times on, in years.
VEGA_STARTS = (0.0, 1.0, 3.0, 7.0, 15.0)
_RIDGE = 0.01
Weights = Float[np.ndarray, "grid grid factor shift"]


@pytree
class Ageing:
    """The weights of some shifts in some factors. Several items, such as currencies, may share them."""

    weights: Float[Array, "grid grid factor shift"]
    shifts: Int[Array, "item shift"]
    factors: Int[Array, "item factor"]
    sets: Float[Array, " #set"]  # 1 for the netting sets that these weights are for


def _from_then_on(weights: np.ndarray) -> Weights:
    return weights * np.triu(np.ones(weights.shape[:2]))[..., None, None]


def price_weights(times: np.ndarray) -> Weights:
    """Return the weights for a factor whose later move does what a move today would."""
    return _from_then_on(np.ones((len(times), len(times), 1, 1)))


def curve_weights(times: np.ndarray, pillars: np.ndarray, moves: Float[np.ndarray, "pillar factor"]) -> Weights:
    """Return the weights for a curve's tenors, on today's shifts of those tenors and then one of its level.

    `moves` says how far each tenor moves the rates at the `pillars`, which are in rising years. On the date t, a tenor
    moves the log discount factors as it does today, but t years further out. The exposure on u reads only those from u
    on, and there the move is matched by least squares, most closely near u. A parallel move is matched exactly.
    """
    knots = np.append(0.0, pillars)
    logs = np.column_stack([knots[:, None] * np.vstack([moves[:1], moves]), np.minimum(knots / LEVEL_YEARS, 1)])
    last_slope, count = (logs[-1] - logs[-2]) / (knots[-1] - knots[-2]), moves.shape[1]

    def shapes(years: np.ndarray) -> np.ndarray:
        inside = np.stack([np.interp(years, knots, column) for column in logs.T], axis=-1)
        return inside + np.maximum(years - knots[-1], 0)[..., None] * last_slope

    weights, ridge = np.zeros((len(times), len(times), count, count + 1)), _RIDGE * np.diag([*[1.0] * count, 0.04])
    for number, (time, nearest) in enumerate(zip(times, hats(times, pillars) @ moves, strict=True)):
        ahead, earlier = max(pillars[-1] - time, 1.0) * np.linspace(0, 1, 41) ** 2, times[: number + 1]
        weight, basis = np.gradient(ahead) / (1 + ahead) ** 2, shapes(time + ahead)
        guess = np.tile(np.eye(count + 1, count), (len(earlier), 1, 1))
        guess[:, -1] = -earlier[:, None] * nearest
        missed = shapes(time + ahead - earlier[:, None])[..., :count] - basis @ guess
        weighted = basis.T * weight / weight.sum()
        fitted = guess + np.linalg.solve(weighted @ basis + ridge, weighted) @ missed
        weights[: number + 1, number] = fitted.swapaxes(1, 2)
    return weights


def vega_weights(times: np.ndarray, starts: np.ndarray, *, margined: bool) -> Weights:
    """Return the weights for a vega, on shifts of the volatilities from each of some `starts` on.

    Only the volatility after t counts, so this interpolates between the starts on either side of t. If u comes before
    the second of them, that period's vega is spread evenly up to u; but under margin it all arises just before u.
    """
    now, then = times[:, None], times[None]
    period = np.searchsorted(starts, times, "right") - 1
    start, end = starts[period, None], np.append(starts[1:], np.inf)[period, None]
    past = (now - start) / np.maximum(np.minimum(end, then) - start, 1e-9)
    past = np.where(margined & (then < end), 0.0, past)[..., None]
    first, second = (np.eye(len(starts) + 1, len(starts))[period + n, None] for n in (0, 1))
    return _from_then_on(((1 - past) * first + past * second)[:, :, None])

"""Margin calls under a minimum transfer, in the form that derivatives are taken from.

Suppose that the minimum is 500,000, and a call on some path comes to 499,000. A small move of a quote would have it
made, and every later call on that path would then start from another balance. So here it is made with a probability,
and the path carries on with both balances. The quote moves those probabilities, which always add up to 1, and so
nothing compounds from call to call. A ramp on the balance itself would multiply its slope at every call.

In effect the minimum is drawn afresh, from a narrow range, after each call that is made, and those draws are
integrated out. That changes a figure by the square of the range's width. A path keeps three balances, and merges the
nearest two when it has a fourth.
"""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from xvajax.numerics import (
    Array,
    gradient_once,
    once,
    path_by_path,
    positive_part,
    pytree,
    ramp,
    safe_divide,
    safe_sqrt,
)

# With two balances the derivatives are twice as noisy, and a fourth gains nothing.
BALANCES = 3
# A ramp's half-width is at most these shares of the calls' standard deviation, and of the minimum or the lot.
_OF_SPREAD, _OF_AMOUNT = 0.35, 0.15
# Places on a ramp are kept this far either way. Its ends are at ±1, and a kink near those would spoil gammas.
_FAR = 3.0
# A smaller probability is taken as 0. Mergers divide by probabilities, and would blow their rounding errors up.
_NEGLIGIBLE = 1e-6
# An amount that depends on the collateral held. It has the first axis only where a path may hold several balances.
ByBalance = Float[Array, "*balance variant set path"]


@pytree
class Chances:
    """The probabilities of the balances that a path may hold."""

    held: ByBalance  # the probability that it is the one held
    peak: ByBalance  # the highest place on the ramp of any call that it has outlasted
    returned: ByBalance  # the place on the ramp of the call that would return all of it

    @classmethod
    def certain(cls, returned: Float[Array, "variant set path"]) -> Self:
        """Return the chances when the first balance is certain to be the one held.

        `returned` is 1 if that balance goes back once nothing is due, and −1 if it is too small for that.
        """
        ones = jnp.ones((BALANCES, *returned.shape), returned.dtype)
        return cls(ones.at[1:].set(0), jnp.full_like(ones, -_FAR), jnp.broadcast_to(returned, ones.shape))


@pytree
class Minimums:
    """What decides the call on each balance that a path may hold."""

    size: ByBalance  # of the call
    needed: ByBalance  # the size at which it is made
    half: ByBalance  # the half-width of the ramp there
    to_return: ByBalance  # the minimum for a return of the balance
    last_lot: Float[Array, "variant set path"]  # with more than this due, the balance left is large enough to go back

    @classmethod
    def of(cls, due: Array, held: Array, least: Array, spread: Array) -> Self:
        """Return what decides a call that is not rounded. `least` is each side's minimum."""
        needed = of_side(least, call := due - held)
        return cls(jnp.abs(call), needed, half_width(needed, spread), of_side(least, -held), of_side(least, -due))


def tie(amounts: Array) -> float:
    """Return the share by which rounding errors in `amounts` can miss a minimum, or a whole lot, that is met."""
    return 1e-9 if jnp.result_type(amounts) == np.float64 else 1e-5


def reaches(amount: Array, least: Array) -> Array:
    return amount >= (1 - tie(amount)) * least


def of_side(amounts: Array, transfer: Array) -> Array:
    """Return the entry of `amounts` [side] for the side that makes a `transfer`, which is positive towards the bank."""
    return jnp.where(transfer > 0, amounts[0], amounts[1])


def spread_of(calls: ByBalance, chances: Chances) -> Float[Array, "variant set 1"]:
    """Return the calls' standard deviation over the paths. It has no derivative."""
    calls, chance = jax.lax.stop_gradient((calls, chances.held))

    def mean(amounts: Array) -> Array:
        return jnp.mean(jnp.sum(chance * amounts, axis=0), axis=-1, keepdims=True)

    spread = safe_sqrt(mean((calls - mean(calls)) ** 2))
    # Today's call is the same on every path, but for rounding, and so has no ramp.
    return jnp.where(spread > 1e-6 * jnp.abs(mean(calls)), spread, 0.0)


def half_width(amount: Array, spread: Array) -> Array:
    """Return the half-width of the ramp at a minimum or a lot of this `amount`. It has no derivative."""
    amount = jax.lax.stop_gradient(amount)
    return jnp.where(spread > 1e-6 * amount, jnp.minimum(_OF_SPREAD * spread, _OF_AMOUNT * amount), 0.0)


def lasting_share(least: Array, daily_move: Array) -> Array:
    """Return the share of a day's move in the amount due that is left uncalled, if none is uncalled to begin with.

    That is the slope at x = 0 of E[y·1(|y| < m)], for y = x + σZ, the minimum m and the `daily_move` σ. With r = m / σ
    it is 2Φ(r) − 1 − 2r·φ(r), which rises from 0 to 1. It has no derivative.

    >>> [round(float(lasting_share(jnp.array(least), jnp.array(100.0))), 2) for least in (10.0, 100.0, 500.0)]
    [0.0, 0.2, 1.0]
    """
    ratio = jax.lax.stop_gradient(jnp.minimum(least / jnp.maximum(daily_move, 1e-9), 10.0))
    return jax.scipy.special.erf(ratio / 2**0.5) - ratio * jnp.exp(-(ratio**2) / 2) * (2 / np.pi) ** 0.5


def _place(amount: Array, least: Array, half: Array) -> Array:
    """Return how far `amount` is above the minimum `least`, in half-widths of the ramp."""
    place = jnp.clip((amount - least) * safe_divide(1.0, half), -_FAR, _FAR)
    return jnp.where(half > 0, place, jnp.where(reaches(amount, least), _FAR, -_FAR).astype(place.dtype))


def call_by_chance(
    held: ByBalance,
    chances: Chances,
    due: Float[Array, "variant set path"],
    targets: Sequence[tuple[Array, Array]],
    least: Float[Array, "side set 1"],
    minimums: Minimums,
    steady: Bool[Array, "set 1"] | bool,
    spread: Float[Array, "variant set 1"],
) -> tuple[ByBalance, Chances]:
    """Return the balances after a call, and their chances.

    Amounts are as a call counts them, and positive if the bank holds them. A call that is made takes the balance to one
    of the `targets`, each with its probability: the amount `due`, or what rounding makes of that. `least` is
    each side's minimum, and `steady` says whether the collateral's value is fixed.
    """
    call, reach = due - held, jnp.where(steady, half_width(minimums.to_return, spread), 0.0)
    peak = _peak(minimums.size, due, chances.returned, chances.peak, minimums.needed, minimums.half, reach)
    kept = _outlasting(chances.held, chances.peak, peak)
    called = chances.held - kept
    fresh = once(called.sum(axis=0))

    delivered = (call * due > 0) & (held * due >= 0) & (of_side(least, due) >= of_side(least, -due))
    place = jnp.clip(_place(jnp.abs(due), minimums.last_lot, half_width(minimums.last_lot, spread)), -1, 1)
    returned = jnp.sum(called * jnp.where(delivered, 1.0, place), axis=0) * safe_divide(1.0, fresh)
    balances: tuple[Array, Chances] = held, Chances(kept, peak, chances.returned)
    for target, share in targets:
        chance = jnp.where(fresh * share > _NEGLIGIBLE**2, fresh * share, 0.0)
        target, chance, returned = once((target, chance, returned))
        new = target, Chances(chance, -_FAR * jnp.ones_like(fresh), returned)
        balances = once(_merged(balances, new, spread))
    return balances


@path_by_path
def _peak(size: Array, due: Array, returned: Array, peak: Array, least: Array, half: Array, reach: Array) -> Array:
    """Return the highest place on the ramp among this call and those that the balance has outlasted."""
    place = _place(size, least, half)
    # A balance that came from one delivery is never too small to go back, though on the ramp it may look so.
    # So as the amount due falls within `reach` of nothing, the answer that was settled when it was called takes over.
    nearness = (reach > 0) * (1 - jnp.minimum((due * safe_divide(1.0, reach)) ** 2, 1)) ** 2
    return peak + positive_part(place + nearness * (returned - place) - peak)


@path_by_path
def _outlasting(chance: Array, before: Array, peak: Array) -> Array:
    """Return what is left of a balance's chance once its peak has risen from `before` to `peak`."""
    share = safe_divide(ramp(-peak), ramp(-before))
    return chance * jnp.where(chance * share < _NEGLIGIBLE, 0.0, jnp.where(share > 1 - _NEGLIGIBLE, 1.0, share))


def _merged(old: tuple[Array, Chances], new: tuple[Array, Chances], spread: Array) -> tuple[Array, Chances]:
    """Add a `new` balance to the `old` ones, and merge the two whose merger loses the least variance."""
    amounts, chances = jax.lax.stop_gradient(([*old[0], new[0]], [*old[1].held, new[1].held]))
    pairs, losses = np.array(np.triu_indices(BALANCES + 1, 1)), list[Array]()
    for i, j in pairs.T:
        # The small terms put an empty slot before a pair of equal balances, and keep rounding from settling a tie.
        apart = (amounts[i] - amounts[j]) ** 2 + 1e-4 * spread**2
        weight = safe_divide(chances[i] * chances[j], chances[i] + chances[j])
        losses.append(weight * apart + 1e-9 * len(losses) * spread**2)
    first, second = jnp.asarray(pairs)[:, jnp.argmin(jnp.stack(losses), axis=0)]

    # The second of the pair joins the first, and the new balance takes the slot that it leaves.
    slots = np.arange(BALANCES).reshape(-1, *[1] * first.ndim)
    joined, left = ((slots == slot).astype(old[0].dtype) for slot in (first, second))
    new_leaves = (second == BALANCES).astype(old[0].dtype)

    def leaving(old: Array, new: Array) -> Array:
        return new_leaves * new + jnp.sum(left * old, axis=0)

    joining = joined * gradient_once(leaving(old[1].held, new[1].held))
    chance = (1 - left) * old[1].held + joining + left * new[1].held
    share = once(joining * safe_divide(1.0, chance))

    def mixed(old: Array, new: Array) -> Array:
        return (1 - left - share) * old + share * leaving(old, new) + left * new

    peak, returned = mixed(old[1].peak, new[1].peak), mixed(old[1].returned, new[1].returned)
    return mixed(old[0], new[0]), Chances(chance, peak, returned)

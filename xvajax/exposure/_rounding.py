"""The balance that a rounded call leaves, in the form that derivatives are taken from.

With a lot of 100,000, an amount due of 299,000 leaves 300,000, and one of 301,000 leaves 400,000. Near such a step both
are kept, each with a probability that the quotes move. A balance between the two would never be held, and would
understate the exposure.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from xvajax.exposure._minimum_transfer import Minimums, half_width, tie
from xvajax.numerics import Array, ramp, safe_divide

# Under this share of the calls' standard deviation, or of the minimum, a lot's steps would add only noise.
_SMALL_LOT = 0.3
# The ramp at a threshold is at most this share of the mean distance from it, on the side where that is less.
_OF_DISTANCE = 0.2
# A lot's ramp is narrower than a minimum's, since it is laid on the value itself, which options can pile up at a step.
_OF_LOT = 1 / 3
# What counts as nothing, in lots.
_TINY = 1e-4


def _nearer_side(amounts: Array) -> Array:
    """Return the lesser of the positive amounts' mean and the negative amounts' mean size, over the paths."""
    sides = jnp.maximum(jax.lax.stop_gradient(jnp.stack([amounts, -amounts])), 0)
    counts = (sides > 0).sum(axis=-1, keepdims=True, dtype=amounts.dtype)
    return safe_divide(sides.sum(axis=-1, keepdims=True), counts).min(axis=0)


def _is_theirs(beyond: Float[Array, "side variant set path"], posts: Array) -> Bool[Array, "variant set path"]:
    """Return whether the counterparty is the side that owes, or that is nearer to owing."""
    return (posts[0] > 0) & ((beyond[0] >= beyond[1]) | (posts[1] == 0))


def rounded_minimums(
    call: Array, held: Array, beyond: Array, posts: Array, lot: Array, spread: Array, least: Array
) -> Minimums:
    """Return what decides a rounded call. `least` is each side's minimum, and the rest are as in `rounded_balances`.

    Every balance is on a step, so a call of 0 is in the middle of a lot's ramp. Were calls made on one side of that and
    not on the other, half of the jump would be lost. So a return needs a whole lot, since less would move nothing, and
    a delivery that has no minimum gets a ramp at 0. With no minimum on either side, every call is made.
    """
    signs = np.array([1, -1], call.dtype).reshape(2, 1, 1, 1, 1)
    last_lot = jnp.where(lot > 0, lot * (jnp.ceil(safe_divide((1 - tie(call)) * least, lot)) - 1), least)
    lot, least = lot * (least.max(axis=0) > 0), least[:, None, None]
    # From here on, the first axis is the side that would make the transfer.
    returnable = jax.lax.stop_gradient(-signs * held)
    returns = returnable > _TINY * lot
    needed = jnp.maximum(least, jnp.where(returns, jnp.minimum(lot, returnable), 0.0))
    # Below its threshold a side owes nothing, and yet is further and further from a delivery.
    delivery = jnp.where(posts[:, None] > 0, beyond[:, None] - signs * held, -lot)
    size = jnp.where(~returns & (lot > 0), delivery, signs * call)
    # A small minimum sets off a whole lot, and a ramp that was sized to the minimum would be noisy.
    half = half_width(jnp.maximum(needed, _OF_LOT * lot), spread)
    nearer = jnp.greater(*((size - needed) / jnp.where(half > 0, half, 1.0)))
    to_return = jnp.where(returns, needed, 0.0).sum(axis=0)
    size, needed, half = (jnp.where(nearer, sides[0], sides[1]) for sides in (size, needed, half))
    return Minimums(size, needed, half, to_return, jnp.where(_is_theirs(beyond, posts), last_lot[1], last_lot[0]))


def rounded_balances(
    due: Array, beyond: Array, posts: Array, lot: Array, opening: Array, posted: Array, spread: Array, least: Array
) -> list[tuple[Array, Array]]:
    """Return two balances [variant, netting set, path] that the bank may be left with, each with its probability.

    `due` is what it is entitled to before rounding. `beyond` and `posts` are [side]: by how much that side's debt
    is over its threshold, and whether it ever posts. Balances are the `opening` one plus whole lots.
    `posted` is the probability that the balance is negative now, `spread` the calls' standard deviation, and `least`
    the minimum.
    """
    theirs = _is_theirs(beyond, posts)
    sign = jnp.where(theirs, 1.0, -1.0).astype(beyond.dtype)
    # From here on, amounts are those of the side that owes, or that is nearer to owing.
    owed, offset = jnp.where(theirs, beyond[0], beyond[1]), sign * opening
    lot = lot * (posts.sum(axis=0) > 0)

    def rounded_up(amount: Array) -> Array:
        return offset + lot * (jnp.floor(safe_divide(jax.lax.stop_gradient(amount) - offset, lot) + _TINY) + 1)

    # The nearest step is a whole number of lots, or else the threshold.
    step = rounded_up(owed - lot / 2)
    step = jnp.where((step <= _TINY * lot) | (jnp.abs(owed) < jnp.abs(owed - step)), 0.0, step)
    above = rounded_up(step)
    # With no thresholds, the other side owes as soon as this one does not.
    at_once = (posts.sum(axis=0) == 2) & (beyond.sum(axis=0) == 0)
    is_odd, crosses = above < (1 - _TINY) * lot, at_once & (owed != 0)
    below = jnp.where((step == 0) & crosses & ~is_odd, -lot, above - lot)

    is_large = lot > _SMALL_LOT * jnp.maximum(spread, least)
    distance = jnp.where(is_large, owed - step, owed)
    half = jnp.where(is_large, half_width(_OF_LOT * lot, spread), _SMALL_LOT * spread)
    # Options that were all bought are worth next to nothing on many paths, and yet never less.
    narrow = _OF_DISTANCE * _nearer_side(jnp.where(at_once, sign * owed, owed))
    half = jnp.where(is_large & (step > 0), half, jnp.minimum(half, narrow))
    chance = jnp.where((half > 0) & (owed != 0), ramp(distance * safe_divide(1.0, half)), distance > 1e-9 * lot)
    # With nothing due, whichever side has posted leaves what is over after whole lots are returned.
    chance += (1 - chance) * (is_large & is_odd & (step == 0) & ~crosses) * jnp.where(theirs, 1 - posted, posted)
    # Under a small lot the excess is spread evenly whatever the quotes, so only its start at the threshold is a jump.
    excess = jax.lax.stop_gradient(rounded_up(owed) - owed)
    above = jnp.where(is_large, sign * above, due + (lot > 0) * sign * excess)
    below = jnp.where(is_large, sign * below, due + (lot > 0) * crosses * sign * (excess - lot))
    chance = jnp.where(lot > 0, chance, 1.0)
    return [(below, 1 - chance), (above, chance)]

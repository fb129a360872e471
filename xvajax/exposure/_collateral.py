"""Variation margin on paths, and the exposure that it and initial margin leave.

A rating trigger makes *variants* of a netting set, one for each pair of thresholds, each with a balance of its own.
They are weighted by the probability of the ratings, and are the first axis of the path arrays here. For derivatives
under a minimum transfer, an axis of the balances that a path may hold comes before it.
"""

import itertools
from collections.abc import Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.exposure._minimum_transfer import (
    ByBalance,
    Chances,
    Minimums,
    call_by_chance,
    lasting_share,
    of_side,
    reaches,
    spread_of,
    tie,
)
from xvajax.exposure._rounding import rounded_balances, rounded_minimums
from xvajax.numerics import Array, Kink, derivatives_from, gradient_once, once, pad, product, pytree, safe_divide
from xvajax.products import SIDES, Agreement
from xvajax.simulation import Calls, Paths

T = TypeVar("T")
# [date, grade]: for a name that is alive; and for one that was alive, or that defaulted, a margin period earlier.
Odds = tuple[np.ndarray, np.ndarray, np.ndarray]
_FEW_SETS = 4
# Of a unit of the job's currency, and of each netting set's collateral, both divided by the numeraire.
Prices = tuple[Float[Array, "#set path"], Float[Array, "#set path"]]


@pytree
class Held:
    """What the last call left, in units of currency and not discounted."""

    balance: ByBalance  # in the collateral's currency
    independent: Float[Array, "set 1"]
    initial: Float[Array, "2 set path"] | None  # received, and posted
    chance: ByBalance | None  # of each balance, if a path may hold several


# What is held; the queue, if there is one; and the chances of the balances, if there are several.
State = tuple[Held, Held | None, Chances | None]


@pytree
class CollateralPosition:
    """One date's collateral, divided by the numeraire. Positive is held by the bank."""

    weights: Float[Array, "3 variant set"] | None  # if both are alive, if the counterparty defaults, if the bank does
    chances: tuple[ByBalance | None, ByBalance | None]  # of the balances that are held, and of those at close-out
    variation: ByBalance
    cash: ByBalance  # variation margin and the independent amount, which can be reused
    initial: Float[Array, "2 set path"] | None  # received, and posted
    regulatory: ByBalance  # all that is held, after haircuts
    uncalled: Float[Array, "variant set path"]  # threshold + minimum transfer − independent collateral
    calls: Float[Array, "variant set 1"]  # 1 if the counterparty's threshold is finite
    closing: ByBalance  # the cash that is held at a default which closes out today
    at_close_out: tuple[ByBalance, ByBalance]  # what covers the bank's exposure, and what covers the counterparty's

    def expected(self, values: Array) -> Float[Array, "set path"]:
        """Return the mean over the variants of `values` that depend on the collateral held."""
        return self._mean(values, self.chances[0], 0)

    def expected_at_close_out(self, values: Array, given: int = 0) -> Float[Array, "set path"]:
        """Return the mean over the variants of `values` that depend on the close-out collateral.

        `given` picks the row of `weights`: 0 if both are alive, 1 if the counterparty defaults, and 2 if the bank does.
        """
        return self._mean(values, self.chances[1], given)

    def _mean(self, values: Array, chance: Array | None, given: int) -> Array:
        values = values if chance is None else jnp.sum(chance * values, axis=0)
        return values[0] if self.weights is None else jnp.sum(self.weights[given, ..., None] * values, axis=0)

    def drawn(self, values: ByBalance, uniform: Float[Array, " path"]) -> Float[Array, "set path"]:
        """Return `values` in one variant for each path, picked by its `uniform`, for a quantile."""
        values = values if self.chances[1] is None else values[0]
        if self.weights is None:
            return values[0]
        variant = jnp.sum(jnp.cumsum(self.weights[0], axis=0)[:-1, :, None] <= uniform, axis=0, keepdims=True)
        return jnp.take_along_axis(values, variant, axis=0)[0]


@pytree
class Collateral:
    """The CSAs of all netting sets; in one without, neither side posts. A side is the one that posts."""

    posts: Float[Array, "side variant set 1"]  # 1 if the threshold is finite
    threshold: Float[Array, "side variant set 1"]
    minimum: Float[Array, "side set 1"] | None  # `None` if no call has a minimum or is rounded
    rounding: Float[Array, "set 1"] | None
    independent: Float[Array, "set 1"]
    opening: Float[Array, "set 1"]  # today's balance
    has_opening: Bool[Array, "set 1"]
    after_haircut: Float[Array, "set 1"]
    currency: Int[Array, " set"] | None  # `None` if all collateral is in the job's currency
    daily_move: Float[Array, "set 1"] | None = None  # the value's standard deviation over a day, if derivatives need it
    tie: Float[Array, "set 1"] | None = None  # a value this near to a threshold is on it, as in `Kink`

    @classmethod
    def of(
        cls, agreements: Sequence[Agreement], odds: Sequence[Sequence[Odds]], currencies: Sequence[str]
    ) -> tuple[Self, Float[Array, "date 3 variant set"] | None]:
        """Return the CSAs' terms, and the variants' weights by date, which are `None` if there is only one variant.

        `odds` has each side's rating probabilities, as `Migration` gives them.
        """
        variants = [_variants(agreement, side_odds) for agreement, side_odds in zip(agreements, odds, strict=True)]
        count = max(len(levels) for levels, _ in variants)
        threshold = np.stack([pad(levels, count, np.inf).T for levels, _ in variants], axis=-1)[..., None]
        weights = np.stack([pad(shares, count, axis=2) for _, shares in variants], axis=-1)

        def column(name: str) -> np.ndarray:
            return np.array([[getattr(agreement, name) or 0.0] for agreement in agreements])

        minimum = np.array([[[agreement.least_transfer(side)] for agreement in agreements] for side in SIDES])
        currency = np.array([currencies.index((terms.collateral_currency or currencies)[0]) for terms in agreements])
        collateral = cls(
            posts=np.isfinite(threshold).astype(float),
            threshold=np.nan_to_num(threshold, posinf=0.0),
            minimum=minimum if minimum.any() or column("rounding").any() else None,
            rounding=column("rounding") if column("rounding").any() else None,
            independent=column("independent_amount"),
            opening=column("balance"),
            has_opening=np.array([[agreement.balance is not None] for agreement in agreements]),
            after_haircut=1 - column("haircut"),
            currency=currency if currency.any() else None,
        )
        return collateral, weights if count > 1 else None

    def _beyond(self, value: Array) -> Float[Array, "side variant set path"]:
        """Return by how much each side's debt is over its threshold."""
        return np.array([1, -1], value.dtype)[:, None, None, None] * value - self.threshold

    def _due(self, value: Array) -> Float[Array, "variant set path"]:
        """Return what the bank is entitled to hold before rounding."""
        owed = self.posts * Kink(self.tie).positive_part(self._beyond(value))
        return owed[0] - owed[1]

    def called_at(self, held: Array) -> Array:
        """Return about how large a value would have called what is `held`, or 0 where nothing is."""
        return jnp.abs(held) + (held > 0) * self.threshold[0] + (held < 0) * self.threshold[1]

    def uncovered_shares(self) -> Float[Array, "side variant set 1"]:
        """Return how a rise and a fall share the slope that today's call leaves uncovered, at a value of 0.

        They have half each, unless just one side posts from a threshold of 0.
        """
        follows = self.posts * (self.threshold == 0) * ~self.has_opening
        if self.minimum is not None and self.daily_move is not None:
            follows *= 1 - lasting_share(self.minimum, self.daily_move)[:, None]
        return 0.5 + safe_divide(follows[::-1] - follows, 2 * jnp.sum(1 - follows, axis=0))

    def transfer(self, value: Array, held: Array) -> Array:
        """Return what a call moves to the bank, from the trades' value and the collateral's, neither discounted.

        As in the ISDA annex, it is made if it equals or exceeds the minimum; a delivery is then rounded up, and a
        return down. A return and a delivery on the same day count as one transfer.
        """
        due = self._due(value)
        moved = call = due - held
        if self.rounding is not None:
            taker = jnp.sign(jnp.where(due == 0, held, due))
            lots = safe_divide(taker * call, self.rounding)
            whole = jnp.ceil(lots - 10 * tie(lots))
            # The share of a lot that is added has no derivative, since a staircase has no slope to share out.
            moved = call + taker * self.rounding * jax.lax.stop_gradient(whole - lots)
            # Whole lots add up exactly, where that sum would leave errors that grow from call to call.
            moved = jnp.where(self.rounding > 0, derivatives_from(taker * self.rounding * whole, moved), call)
        if self.minimum is None:
            return moved
        return jnp.where(reaches(jnp.abs(call), of_side(self.minimum, call)), moved, 0.0)

    def _smoothly(self, value: Array, held: Array, chances: Chances) -> tuple[Array, Chances]:
        """Return the balances after a call and their chances, for derivatives. Amounts are as in `transfer`."""
        due, least = self._due(value), self.minimum
        assert least is not None
        spread = spread_of(due - held, chances)
        targets: list[tuple[Array, Array]]
        if self.rounding is None:
            targets, minimums = [(due, jnp.ones_like(due))], Minimums.of(due, held, least, spread)
        else:
            terms, posted = (self._beyond(value), self.posts, self.rounding), jnp.sum(chances.held * (held < 0), axis=0)
            opening = self.opening * self.after_haircut
            targets = rounded_balances(due, *terms, opening, posted, spread, least.min(axis=0))
            minimums = rounded_minimums(due - held, held, *terms, spread, least)
        steady = True if self.currency is None else self.currency[:, None] == 0
        return call_by_chance(held, chances, due, targets, least, minimums, steady, spread)

    def _over_a_day(self, value: Array, held: Array) -> Array:
        """Return what is `held` after today's call, with the derivatives that hold over a day's move.

        A call that falls short of the minimum leaves the balance still, but only until the value has moved that far.
        On a large netting set that takes less than a basis point, and nobody could hedge the slope before it.
        """
        assert self.minimum is not None and self.daily_move is not None
        uncalled = self._due(value) - held
        least = of_side(self.minimum, uncalled)
        follows = ~reaches(jnp.abs(uncalled), least) * (1 - lasting_share(least, self.daily_move))
        return held + follows * (uncalled - jax.lax.stop_gradient(uncalled))

    def start(self, paths: int, initial: bool, calls: Calls, smooth: bool) -> State:
        """Return the state in which nothing is held, with an empty queue if one is needed."""
        _, variants, sets, _ = self.posts.shape
        balance, chances = jnp.zeros((variants, sets, paths)), None
        if smooth and self.minimum is not None:
            returned = reaches(jnp.abs(self.opening) * self.after_haircut, of_side(self.minimum, -self.opening))
            chances = Chances.certain(jnp.full_like(balance, jnp.where(returned, 1.0, -1.0)))
            balance = jnp.zeros_like(chances.held)
        margin = jnp.zeros((2, sets, paths)) if initial else None
        held = Held(balance, jnp.zeros((sets, 1)), margin, chances.held if chances else None)
        slots = 0 if calls.write is None else calls.write.shape[1]
        queue = jax.tree.map(lambda amounts: jnp.zeros((slots, *amounts.shape)), held) if slots else None
        return held, queue, chances

    def prices(self, now: Paths) -> Prices:
        """Return the prices of a unit of the job's currency, and of each netting set's collateral."""
        discount, sets = now.discount, len(self.opening)
        if len(discount) == 1 and sets > _FEW_SETS:
            # In reverse, a product adds up the netting sets' gradients far sooner than a sum over their axis does.
            twin = product(jnp.ones((sets, 1), discount.dtype), discount, now.first_order)
            discount = derivatives_from(jnp.broadcast_to(discount, twin.shape), twin)
        if self.currency is None:
            return discount, discount
        return discount, now.worth(jax.nn.one_hot(self.currency, now.unit.shape[1], dtype=now.unit.dtype))

    def call(
        self, state: State, calls: Calls, first: Array, value: Array, initial: Array | None, prices: Prices
    ) -> State:
        """Make the day's calls. On the `first` date a given balance stands in their place.

        Once a netting set has made its last payment, all of its collateral goes back, however little that is.
        """
        (held, queue, chances), (discount, price) = state, prices
        worth = 1.0 if self.currency is None else price / discount
        counted, opens = worth * self.after_haircut, first & self.has_opening
        if chances:
            called, later = self._smoothly(*once((value / discount, held.balance * counted)), chances)
            if self.daily_move is not None:
                called = jax.lax.cond(first, self._over_a_day, lambda _, called: called, value / discount, called)
            called, chances = called / counted, _where(calls.calls[:, None] & ~opens, later, chances)
        else:
            called = held.balance + self.transfer(value / discount, held.balance * counted) / counted
        called, independent = (
            jnp.where(calls.ended[:, None], 0.0, amount)
            for amount in (jnp.where(opens, self.opening / worth, called), self.independent)
        )
        margin = None if initial is None else initial / discount
        new = Held(called, independent, margin, chances.held if chances else None)
        held = _where(calls.calls[:, None], new, held)
        if queue and (write := calls.write) is not None:
            queue = jax.tree.map(lambda new, old: jnp.where(_by_slot(write, old), new, old), held, queue)
        return held, queue, chances

    def cover(self, state: State, calls: Calls, weights: Array | None, prices: Prices) -> CollateralPosition:
        """Return what is held after the day's calls, and what was held at any default that closes out today."""
        (held, queue, _), (discount, price) = state, prices
        closing = held
        if queue:
            assert calls.read_on_grid is not None and calls.read is not None
            held, closing = _read(queue, calls.read_on_grid), _read(queue, calls.read)
        independent, variation = held.independent * discount, gradient_once(held.balance * price)
        received, posted = (0.0, 0.0) if closing.initial is None else closing.initial * discount
        segregated = None if held.initial is None else held.initial * discount
        besides = independent + (0.0 if segregated is None else segregated[0])
        least = 0.0 if self.minimum is None else self.minimum[0]
        at_close_out = gradient_once(closing.balance * price + closing.independent * discount)
        # A haircut lowers what is held, and raises what is posted.
        counted = variation * self.after_haircut + 2 * (1 - self.after_haircut) * jnp.minimum(variation, 0)
        return CollateralPosition(
            weights=weights,
            chances=(held.chance, closing.chance),
            variation=variation,
            cash=gradient_once(variation + independent),
            initial=segregated,
            regulatory=gradient_once(counted + besides),
            uncalled=gradient_once((self.threshold[0] + least) * discount - besides),
            calls=self.posts[0],
            closing=at_close_out,
            at_close_out=(at_close_out + received, at_close_out - posted),
        )


def _where(chosen: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda new, old: jnp.where(chosen, new, old), new, old)


def _read(queue: Held, flags: Bool[Array, "slot set"]) -> Held:
    """Return what each netting set has in the slot of the queue that `flags` marks."""
    return jax.tree.map(lambda slots: jnp.sum(jnp.where(_by_slot(flags, slots), slots, 0.0), axis=0), queue)


def _by_slot(flags: Bool[Array, "slot set"], queued: Float[Array, "slot ... set #path"]) -> Array:
    """Reshape `flags` to broadcast with an array of the queue."""
    return flags.reshape(len(flags), *[1] * (queued.ndim - 3), -1, 1)


def _variants(agreement: Agreement, odds: Sequence[Odds]) -> tuple[np.ndarray, np.ndarray]:
    """Return the thresholds [variant, side] of an agreement's variants, and the variants' weights.

    The weights are [date, (both alive, counterparty defaults, bank defaults), variant].
    """
    sides = []
    for side, side_odds in zip(SIDES, odds, strict=True):
        thresholds = np.array(agreement.thresholds(side))
        sides.append([(level, *(np.array(side_odds) @ (thresholds == level))) for level in np.unique(thresholds)])
    pairs = list(itertools.product(*sides))
    weights = [[them[1] * us[1], them[3] * us[2], them[2] * us[3]] for them, us in pairs]
    return np.array([[them[0], us[0]] for them, us in pairs]), np.transpose(weights)

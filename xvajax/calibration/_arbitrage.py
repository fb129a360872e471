"""Names the swaption and cap quotes that allow an arbitrage, or that a cube cannot return."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.calibration._caplet_surface import LEAST_SHARE
from xvajax.calibration._strike_options import Strips
from xvajax.numerics import Array, pytree

# An arbitrage must survive each volatility being moved against it by this share, which is about a quote's rounding;
# and must then be worth this much on a notional of 1.
_ROUNDING, _LEAST_GAIN = 0.002, 1e-9
# A quote's number, and what is wrong with it.
Finding = tuple[int, str]
Name = Callable[[int], str]


@pytree
class QuotedPrices:
    """The calls or caps that some quotes stand for, on a notional of 1."""

    strike: Float[Array, " quote"]
    annuity: Float[Array, " quote"]
    lowest: Float[Array, " quote"]  # of the forward rates
    swap: Float[Array, " quote"]  # the call less the put
    intrinsic: Float[Array, " quote"]
    bid: Float[Array, " quote"]
    offer: Float[Array, " quote"]

    @staticmethod
    def of(strips: Strips, strike: Array, volatility: Array, shift: Array | None) -> "QuotedPrices":
        strips, strike, volatility = jax.lax.stop_gradient((strips, strike, volatility))
        excess = strips.unit * (strips.forward - strike[:, None])
        moved = volatility[:, None] * np.array([1 - _ROUNDING, 1 + _ROUNDING])[:, None, None]
        bid, offer = jax.vmap(lambda level: strips.prices(strike, 1.0, level, shift))(moved)
        swap, intrinsic = (values.sum(axis=-1) for values in (excess, jnp.maximum(excess, 0)))
        return QuotedPrices(strike, strips.unit.sum(axis=-1), strips.forward.min(axis=-1), swap, intrinsic, bid, offer)


def across_strikes(prices: QuotedPrices, term: Sequence[int], name: Name) -> Iterator[Finding]:
    """Yield the quotes that give a spread or a butterfly a negative price, with the others of the same `term`.

    A quote that is in a bad spread is not named again for a butterfly.
    """
    strike, bid, offer, swap = np.array([prices.strike, prices.bid, prices.offer, prices.swap]).tolist()
    by_term = defaultdict(list)
    for number in np.argsort(strike, kind="stable").tolist():
        by_term[term[number]].append(number)
    for row in by_term.values():
        named = set[int]()
        for low, high in pairwise(row):
            calls, puts = offer[low] - bid[high], offer[high] - swap[high] - bid[low] + swap[low]
            for kind, price, dear, other in (("call", calls, high, low), ("put", puts, low, high)):
                if price < -_LEAST_GAIN:
                    named |= {low, high}
                    yield dear, _arbitrage(name(other), f"a {kind} spread", price)
        for low, middle, high in zip(row, row[1:], row[2:], strict=False):
            share = (strike[middle] - strike[low]) / (strike[high] - strike[low])
            price = (1 - share) * offer[low] + share * offer[high] - bid[middle]
            if price < -_LEAST_GAIN and middle not in named:
                yield middle, _arbitrage(f"{name(low)} and {name(high)}", "a butterfly", price)


def _arbitrage(others: str, position: str, price: float) -> str:
    worth = f"{position} of them is worth {1e4 * price:.3g}bp of its notional"
    return f"allows arbitrage with {others}: {worth}; check those quotes"


def out_of_reach(prices: QuotedPrices | None, cap: int, shorter: int | None, miss: float, name: Name) -> str:
    """Say why no volatility of its last caplets reprices a cap. `shorter` is the cap before it at the same strike."""
    if np.isnan(miss):
        return "no volatilities of its caplets were found; check it, and the caps that end with it"
    cause = f"its last caplets would need under {LEAST_SHARE:.0%} of its volatility"
    if prices and shorter is not None:
        calls = float(prices.offer[cap] - prices.bid[shorter])
        puts = calls - float(prices.swap[cap] - prices.swap[shorter])
        if min(calls, puts) < 0:
            kind = "cap" if calls < 0 else "floor"
            cause = f"the forward {kind} from {name(shorter)} is worth {1e4 * min(calls, puts):.3g}bp of its notional"
        elif calls < prices.intrinsic[cap] - prices.intrinsic[shorter]:
            cause = f"the caplets that it adds to {name(shorter)} are worth less than with no volatility"
    return f"{cause}, and the cube's volatility of it is about {miss:.2%} too high; raise it, or lower the shorter caps"


def below_shift(prices: QuotedPrices, shift: Array | float) -> jax.Array:
    """Return whether each quote has a strike or a forward rate that is not above minus its shift, if any."""
    return jnp.minimum(prices.strike, prices.lowest) + shift <= 0

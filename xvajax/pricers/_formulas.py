"""Values a European payoff on one price by a user's own formula, in place of a regression."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from inspect import isabstract
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Shaped

from xvajax._errors import InputError
from xvajax._plug_ins import cause_of, load_installed
from xvajax.conventions import Conventions, is_asset
from xvajax.numerics import Array, pytree, static
from xvajax.pricers._context import PricingSetup
from xvajax.pricers._fx_options import FxOptionPricer
from xvajax.pricers._pricer import ByName
from xvajax.products import (
    ByFormula,
    Contract,
    Modelled,
    Options,
    Payoff,
    Piece,
    Scripted,
    Seen,
    Trade,
    amounts,
    has_jumps,
)

Kind = TypeVar("Kind", bound="type[Formula]")
_ADDED: dict[type, type["Formula"]] = {}


class Formula(ABC):
    """A closed form for a `Payoff` that observes one exchange rate or equity price, on one date.

    The payoff must be paid in the currency of that price, on the day that the price is for: the spot date for an
    exchange rate, and the date itself for an equity. The price must have no smile, so that its forward is lognormal.
    A subclass names its `payoff`, and has the method `price`, which is written in JAX.
    """

    payoff: ClassVar[type[Payoff]]

    @abstractmethod
    def price(self, forward: jax.Array, deviation: jax.Array, terms: Mapping[str, jax.Array]) -> ArrayLike:
        """Return the expected payoff to the holder [path], for a notional of 1 and not discounted.

        Args:
            forward: the price's forward F on each path. The price that will be observed is F·exp(sZ − s²/2), for a
                standard normal Z.
            deviation: s, which is above 0. It holds the volatility of rates as well as that of the spot price.
            terms: the contract's own, each one number.
        """


def register(formula: Kind) -> Kind:
    """Have a subclass of `Formula` value every trade of the class of its `payoff`. It serves as a decorator."""
    payoff = getattr(formula, "payoff", None)
    is_complete = isinstance(formula, type) and issubclass(formula, Formula) and not isabstract(formula)
    if not (is_complete and isinstance(payoff, type) and issubclass(payoff, Payoff)):
        raise InputError(
            f"cannot register {formula}; give a subclass of Formula with a price method and a payoff class"
        )
    _ADDED[payoff] = formula
    return formula


def formulas() -> Mapping[type, type[Formula]]:
    """Return the registered formulas, by the class of trade that each one values."""
    load_installed("xvajax.pricers")
    return _ADDED


@dataclass(frozen=True, kw_only=True, eq=False)
class _ContractWithFormula(Contract):
    formula: type[Formula]


def with_formula(
    trade: Trade, piece: Piece, modelled: Modelled, conventions: Conventions, today: np.datetime64
) -> Piece:
    """Return a piece of a trade, for the trade's formula to value if it has one and the price is still to be seen."""
    if not (isinstance(piece, Scripted) and (formula := formulas().get(type(trade)))):
        return piece
    contract, price = piece.contract, piece.contract.first
    is_supported = price.kind == "price" and (price.name.startswith("equity/") or not is_asset(price.name))
    if not is_supported or len(contract.dates) > 1 or len(contract.observe) > 1 or contract.calls or contract.state:
        raise InputError(
            f"{formula.__name__} needs a payoff on one FX or equity price, on one date, with no call or state"
        )
    delivery = contract.dates if is_asset(price.name) else conventions.pair(price.name).spot(contract.dates)
    if contract.currencies != price.sides[1:] or contract.paid != delivery:
        raise InputError(
            f"{formula.__name__} is not supported unless the payoff is paid in {price.sides[1]} on {delivery[0]}"
        )
    if modelled.smiles_of(price.sides[0]) != modelled.smiles_of(price.sides[1]):
        raise InputError(f"{formula.__name__} is not supported under the smile of {price.name}; use a lognormal model")
    if contract.dates <= today:
        return piece
    return ByFormula(_ContractWithFormula(**vars(contract), formula=formula), piece.notional)


class _Exchange(NamedTuple):
    """What `FxOptionPricer` reads of an option. With a strike of 1, its states give the forward and the discount."""

    currencies: tuple[str, ...]
    notional: float
    strike: float = 1.0
    direction: int = 1
    digital: bool = False
    valued: bool = True


@pytree
class FormulaPricer(FxOptionPricer):
    """The options of one formula. From expiry to payment, each is worth what its payoff gives on that date's price."""

    terms: dict[str, Shaped[Array, " option"]]
    formula: type[Formula] = static()
    function: Callable[..., Any] = static()
    observed: str = static()  # the name by which the function knows the price

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Self]:
        groups = defaultdict(list)
        for number, (contract, _) in enumerate(options.items):
            groups[contract.formula, contract.function, *contract.observe, *contract.terms].append(number)
        return {
            f"formula {n}": cls._of_group(options, np.array(members), setup)
            for n, members in enumerate(groups.values())
        }

    @classmethod
    def _of_group(cls, options: Options, members: np.ndarray, setup: PricingSetup) -> Self:
        pieces, owner = [options.items[number] for number in members], options.owner[members]
        first, place = pieces[0].contract, setup.places[owner[0]]
        for trade in owner[setup.unpaid[owner]]:
            raise InputError("a formula is not supported with margin_flows = unpaid", setup.places[trade])
        exchanges = [_Exchange(contract.first.sides, notional) for contract, notional in pieces]
        dates = {"last_payment": options.last_payment[members], "last_event": options.last_event[members]}
        (plain,) = FxOptionPricer.of(replace(options, items=exchanges, owner=owner, **dates), setup).values()
        padded = [pieces[min(number, len(pieces) - 1)].contract for number in range(len(plain.trade))]
        terms = {name: np.concatenate([contract.terms[name] for contract in padded]) for name in first.terms}
        fields: ByName = vars(plain) | {"jumps": has_jumps(first), "terms": terms}
        pricer = cls(**fields, formula=first.formula, function=first.function, observed=next(iter(first.observe)))
        try:
            jax.eval_shape(lambda terms: pricer._price(jnp.ones(3), jnp.ones(()), terms), dict.fromkeys(terms, 0.0))
        except Exception as error:
            raise InputError(
                f"{first.formula.__name__} fails on arrays of paths ({cause_of(error)}); correct it", place
            ) from error
        return pricer

    def _price(self, forward: jax.Array, deviation: jax.Array, terms: dict[str, jax.Array]) -> Array:
        return jnp.broadcast_to(self.formula().price(forward, deviation, terms), forward.shape)

    def _unexercised(self, state: Array, prepared: ByName, smooth: bool) -> Array:
        def expected(forward: jax.Array, deviation: jax.Array, terms: dict[str, Any]) -> Array:
            flows = self.function(Seen({self.observed: forward} | terms, smooth), {})
            price = self._price(forward, jnp.where(deviation > 0, deviation, 0.1), terms)
            return jnp.where(deviation > 0, price, amounts(flows, 1, len(forward))[0, 0]).astype(forward.dtype)

        deviations, notionals = prepared["deviation"][:, 0], prepared["notional"]
        return notionals * jnp.exp(state[1]) * jax.vmap(expected)(jnp.exp(state[0] - state[1]), deviations, self.terms)

    def moneyness(self, state: Array) -> None:
        """Return `None`, since SA-CCR takes the contract's own delta."""

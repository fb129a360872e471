"""Restates the pieces that a job's models have no formula for, so that regression values them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from xvajax._errors import InputError
from xvajax.conventions import currency_of
from xvajax.market import FxTree
from xvajax.numerics import Array, positive_part
from xvajax.products._contracts import Contract, Flows, Observable, Seen
from xvajax.products._payoff import checked, gain_at
from xvajax.products._pieces import Bermudan, FxVanilla, Linked, Piece, Protection, Regressed, Scripted


def _forward(seen: Seen, state: dict[str, Array]) -> Flows:
    return Flows(seen["spot"])


def _european(seen: Seen, state: dict[str, Array]) -> Flows:
    return Flows(positive_part(gain_at(seen, seen["spot"])))


def _digital(seen: Seen, state: dict[str, Array]) -> Flows:
    return Flows(seen.above(gain_at(seen, seen["spot"]), 0.0))


def _scripted(
    piece: FxVanilla | Linked, function: Callable, price: str, currency: str, dates: tuple, amount: float
) -> Scripted:
    terms, observe = {"strike": piece.strike, "direction": piece.direction}, {"spot": Observable("price", price)}
    contract = Contract(
        function=function, dates=dates[:1], paid=dates[1:], observe=observe, currency=currency, terms=terms, delta=0.0
    )
    return Scripted(checked(contract), amount)


@dataclass(frozen=True)
class Modelled:
    """The parts of a job's models that decide which pieces have a formula.

    `smiles` has the assets and currencies whose own price has a smile. `factored` has the currencies whose rates have
    several factors, and `rate_smiles` those whose rates have a smile.
    """

    smiles: frozenset[str]
    factored: frozenset[str]
    rate_smiles: frozenset[str]
    fx: FxTree

    def smiles_of(self, name: str) -> frozenset[str]:
        """Return the names in `smiles` that move the value of a currency or an asset."""
        currency = currency_of(name)
        return self.smiles.intersection([name, *(self.fx.route(currency) if currency in self.fx.currencies else ())])

    def pieces(self, pieces: Iterable[Piece]) -> list[Piece]:
        """Return one trade's pieces, with those that have no formula restated for regression."""
        if not (self.smiles or self.factored):
            return list(pieces)
        return [restated for piece in pieces for restated in self._restated(piece)]

    def _has_smile_between(self, first: str, second: str) -> bool:
        return self.smiles_of(first) != self.smiles_of(second)

    def _restated(self, piece: Piece) -> list[Piece]:
        if isinstance(piece, Protection) and piece.swap and (currency := piece.currencies[0]) in self.rate_smiles:
            raise InputError(f"a contingent CDS is not supported with the smile of {currency} rates; use hull-white")
        if isinstance(piece, Bermudan) and piece.currencies[0] in self.factored:
            return [Regressed(*piece)]
        if isinstance(piece, FxVanilla) and self._has_smile_between(*piece.currencies):
            function, dates = _digital if piece.digital else _european, (piece.expiry, piece.delivery)
            scripted = _scripted(piece, function, piece.pair, piece.pair[3:], dates, piece.notional)
            return [piece._replace(valued=False), scripted]
        if not isinstance(piece, Linked):
            return [piece]
        asset_currency = currency_of(piece.asset)
        is_quanto = piece.currency != asset_currency
        has_formula = not (piece.direction or is_quanto)
        if has_formula or not (piece.asset in self.smiles or self._has_smile_between(asset_currency, piece.currency)):
            return [piece]
        if piece.base or piece.delivery or piece.dividends_from or piece.dates[1:]:
            what = "this kind of quanto" if is_quanto else "an option on a later future"
            key = "currency" if is_quanto else "delivery"
            raise InputError(f"{what} is not supported under a smile; use lognormal models", key=key)
        function, dates = _european if piece.direction else _forward, (piece.dates[0], piece.pay)
        return [_scripted(piece, function, piece.asset, piece.currency, dates, piece.amount)]

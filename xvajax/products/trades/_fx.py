"""FX forwards, deliverable or not, and European FX options."""

from collections.abc import Iterable
from typing import ClassVar, Literal

from xvajax._errors import InputError
from xvajax._records import Currency, Date, Pair, Price
from xvajax.conventions import Conventions, adjust, days
from xvajax.market import Fixings
from xvajax.products._exercise import fx_expiry
from xvajax.products._pieces import FxVanilla, Payment, Piece
from xvajax.products._trade import Option, Trade


class _FxTrade(Trade):
    side: Literal["buy", "sell"]
    pair: Pair
    strike: Price
    end: Date

    @property
    def _bought(self) -> float:
        return self.notional if self.side == "buy" else -self.notional


class FxForward(_FxTrade):
    """A forward that buys or sells `notional` of the pair's first currency at `strike`.

    It delivers on `end`, rolled forward.
    """

    type: Literal["fx_forward"] = "fx_forward"

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        date = adjust(self.end, conventions.pair(self.pair).calendar).item()
        return Payment(self.pair[:3], date, self._bought), Payment(self.pair[3:], date, -self._bought * self.strike)


class Ndf(_FxTrade):
    """A non-deliverable forward, which pays on `end`, rolled forward.

    The buyer gets `notional` × (fixing − `strike`) of the pair's second currency. If `settlement_currency` is the
    pair's first, as it is by default, that amount is divided by the fixing. `fixing_date` is by default the spot lag
    before the payment.
    """

    type: Literal["ndf"] = "ndf"
    fixing_date: Date | None = None
    settlement_currency: Currency | None = None

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        pair, first, second = conventions.pair(self.pair), self.pair[:3], self.pair[3:]
        paid = adjust(self.end, pair.calendar).item()
        fixing = fx_expiry(pair, self.fixing_date).item() if self.fixing_date else pair.fixing(paid).item()
        if fixing > paid:
            raise InputError(f"{fixing} is after the payment on {paid}; correct one of them", key="fixing_date")
        amounts = {first: self._bought, second: -self._bought * self.strike}
        currency = self.settlement_currency or first
        if currency not in amounts:
            raise InputError(f"{currency} is not in {self.pair}; use {first} or {second}", key="settlement_currency")
        if paid <= fixings.as_of:
            return []
        # One side of the forward is paid as it is, and the other is converted at the fixing.
        other_currency = second if currency == first else first
        if fixing <= fixings.last_known(self.pair):
            rate = fixings.value(self.pair, fixing) ** (1 if other_currency == first else -1)
            return [Payment(currency, paid, amounts[currency] + amounts[other_currency] * rate)]
        reset = conventions.pair(other_currency + currency)
        converted = Payment(currency, paid, amounts[other_currency], reset, fixing=fixing)
        return Payment(currency, paid, amounts[currency]), converted


class FxOption(_FxTrade, Option):
    """A European option on `notional` of the pair's first currency.

    It expires on `end`, which moves forward only if both of the pair's centres are closed, and settles at spot from
    there. Cash settlement is in the pair's second currency.
    """

    type: Literal["fx_option"] = "fx_option"
    option: Literal["call", "put"]
    settlement: Literal["cash", "physical"] = "physical"
    _digital: ClassVar[bool] = False

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return [*self._option(conventions, fixings), *self._premium(1 if self.side == "buy" else -1, self.pair[3:])]

    def _option(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        pair = conventions.pair(self.pair)
        expiry = fx_expiry(pair, self.end).item()
        delivery = pair.spot(expiry).item()
        direction = 1 if self.option == "call" else -1
        if delivery <= fixings.as_of:
            return []
        if expiry > fixings.last_known(self.pair):
            return [FxVanilla(self.pair, self._bought, self.strike, direction, expiry, delivery, self._digital)]
        fixing = fixings.value(self.pair, days(expiry)[()])
        exercised = self._bought * direction * (direction * (fixing - self.strike) > 0)
        if self._digital:
            return [Payment(self.pair[3:], delivery, exercised * direction)]
        if self.settlement == "cash":
            return [Payment(self.pair[3:], delivery, exercised * (fixing - self.strike))]
        return Payment(self.pair[:3], delivery, exercised), Payment(self.pair[3:], delivery, -exercised * self.strike)


class FxDigital(FxOption):
    """A digital option that pays `notional` of the pair's second currency.

    A `call` pays if the rate on `end` is above `strike`, and a `put` if it is below.
    """

    type: Literal["fx_digital"] = "fx_digital"  # type: ignore[assignment]
    settlement: Literal["cash"] = "cash"
    _digital: ClassVar[bool] = True

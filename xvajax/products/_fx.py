"""FX forwards and European FX options."""

from collections.abc import Iterable
from typing import ClassVar, Literal

from xvajax._records import Date, Pair, Price
from xvajax.conventions._calendars import adjust
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import days
from xvajax.market._fixings import Fixings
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
    """Buys or sells `notional` of the pair's first currency at `strike`, for delivery on `end`, rolled forward."""

    type: Literal["fx_forward"] = "fx_forward"

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        date = adjust(self.end, conventions.pair(self.pair).calendar).item()
        return Payment(self.pair[:3], date, self._bought), Payment(self.pair[3:], date, -self._bought * self.strike)


class FxOption(_FxTrade, Option):
    """A European option on `notional` of the pair's first currency.

    It expires on `end`, rolled forward, and settles at spot from there.

    Cash settlement is in the pair's second currency.
    """

    type: Literal["fx_option"] = "fx_option"
    option: Literal["call", "put"]
    settlement: Literal["cash", "physical"] = "physical"
    _digital: ClassVar[bool] = False

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return [*self._option(conventions, fixings), *self._premium(1 if self.side == "buy" else -1, self.pair[3:])]

    def _option(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        pair = conventions.pair(self.pair)
        expiry = adjust(self.end, pair.calendar).item()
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
    """Pays `notional` of the pair's second currency if the rate on `end` is above `strike` (a `call`), or below it."""

    type: Literal["fx_digital"] = "fx_digital"  # type: ignore[assignment]
    settlement: Literal["cash"] = "cash"
    _digital: ClassVar[bool] = True

"""Commodity forwards, swaps and options. `notional` is a quantity."""

from collections.abc import Iterable
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError
from xvajax._records import Amount, Date
from xvajax.conventions import AssetName, Conventions, business_days
from xvajax.market import Fixings
from xvajax.products._pieces import Linked, Payment, Piece
from xvajax.products.trades._assets import AssetExotic, AssetForward, AssetOption, AssetPeriods
from xvajax.products.trades._exotics import Asian


class _OnFuture(AssetForward):
    delivery: Date | None = None
    _class: ClassVar[str] = "commodity"

    def _linked(self, conventions: Conventions) -> Linked:
        if self.delivery and self.delivery < self.end:
            raise InputError(f"{self.delivery} is before the end {self.end}; correct one of them", key="delivery")
        price = super()._linked(conventions)
        return price._replace(delivery=self.delivery and max(self.delivery, price.pay))


class CommodityForward(_OnFuture):
    """A forward on the future that expires on `delivery`.

    The buyer gets `notional` × (the future's price on `end`, less `strike`).
    """

    type: Literal["commodity_forward"] = "commodity_forward"


class CommodityOption(_OnFuture, AssetOption):
    """A European option that expires on `end`, on the future that expires on `delivery`, by default the same day."""

    type: Literal["commodity_option"] = "commodity_option"


class CommodityAsian(AssetExotic, Asian):
    """An option on the average of the fixings, every `frequency` after `start` up to `end`."""

    type: Literal["commodity_asian"] = "commodity_asian"
    _class: ClassVar[str] = "commodity"


class CommoditySwap(AssetPeriods):
    """A swap of `strike` against each period's average price, less that of any `second_asset`.

    `side` is the fixed leg's. `notional` is the quantity in each period, whose business days count from its start up to
    but without its end.
    """

    type: Literal["commodity_swap"] = "commodity_swap"
    strike: Amount
    second_asset: AssetName | None = None
    _class: ClassVar[str] = "commodity"

    @model_validator(mode="after")
    def _check_assets(self) -> Self:
        if self.second_asset and (self.second_asset == self.asset or self.second_asset[:3] != self.asset[:3]):
            problem = f"{self.second_asset} is not another commodity in {self.asset[:3]}"
            raise InputError(f"{problem}; give one", key="second_asset")
        if self._pays_in != self.asset[:3] and self.second_asset:
            raise InputError("a quanto spread swap is not supported; leave it empty", key="currency")
        if self.strike <= 0 and not self.second_asset:
            raise InputError(f"{self.strike:g} is out of range; give a number above 0", key="strike")
        return self

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        periods, amount = self._unpaid(conventions, fixings), self.notional * (1 if self.side == "pay" else -1)
        second, units = f"commodity/{self.second_asset}" if self.second_asset else "", []
        for start, end, pay in periods:
            yield Payment(self._pays_in, pay, -amount * self.strike)
            for name, quantity in ((self._name, amount), (second, -amount))[: 1 + bool(second)]:
                if not len(dates := business_days(start, end, conventions.asset(name).calendar)):
                    raise InputError(f"{name} has no business day from {start} to {end}; lengthen the periods")
                past, daily_quantity = dates <= fixings.last_known(name), quantity / len(dates)
                if past.any():
                    fixed_so_far = sum(fixings.value(name, date) for date in dates[past])
                    yield Payment(self._pays_in, pay, daily_quantity * fixed_so_far)
                if not past.all():
                    yield Linked(name, self._pays_in, pay, daily_quantity * np.sum(~past), tuple(dates[~past].tolist()))
                    units += [(pay, daily_quantity * np.sum(~past))] * (name == self._name)
        if units:
            yield self._size(tuple(units), self.strike, against=second)

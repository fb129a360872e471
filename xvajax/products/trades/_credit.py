"""Credit default swaps on a name or an index, tranches, and contingent CDS. `side` is that of the protection."""

import datetime as dt
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from xvajax._errors import InputError
from xvajax._records import Currency, Date, Name, Rate, Share
from xvajax.conventions import Conventions, IndexName, Schedule, Tenor, adjust, days
from xvajax.market import Fixings
from xvajax.products._pieces import Payment, Piece, Protection, Stream
from xvajax.products._trade import Option, check_term
from xvajax.products.trades._rates import fixed_style, floating_style

_QUARTERS = Schedule(Tenor(3), "WEEKENDS", "following")


def last_payment(cover: Protection) -> dt.date:
    """Return the day on which the last coupon is paid: the protection's last day, or the Monday after a weekend."""
    return adjust(cover.dates[-1], _QUARTERS.calendar).item()


class _Protection(Option):
    side: Literal["buy", "sell"]
    reference: Name
    start: Date
    end: Date

    def _dates(self) -> list[dt.date]:
        """Return the start and each period's end, with weekends rolled forward."""
        check_term(self.start, self.end)
        _, starts, ends = _QUARTERS.periods(days([self.start]), days([self.end]))
        return np.append(starts[:1], ends).tolist()

    def _pieces(self, currency: str, dates: list[dt.date], fixings: Fixings, **terms: Any) -> list[Piece]:
        held = 1 if self.side == "buy" else -1
        cover = Protection(self.reference, currency, tuple(dates), held * self.notional, **terms)
        pieces = self._premium(held, currency)
        if dates and dates[-1] > fixings.as_of:
            return [cover, *pieces]
        if dates and cover.coupon:
            # A last coupon can outlast the protection by a weekend. It accrues its final day too.
            accrual = ((dates[-1] - dates[-2]).days + 1) / 360
            pieces.append(Payment(currency, last_payment(cover), -cover.notional * cover.coupon * accrual))
        return pieces


class Cds(_Protection):
    """Protection on the `reference` name or index, for a quarterly coupon of `rate`. An upfront is its premium.

    Protection and the last coupon's accrual stop on `end` even if that is a weekend, when only the payment moves.
    """

    type: Literal["cds"] = "cds"
    currency: Currency
    rate: Share

    def _dates(self) -> list[dt.date]:
        dates = super()._dates()
        return dates and [*dates[:-1], self.end]

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._pieces(self.currency, self._dates(), fixings, coupon=self.rate)


class Tranche(Cds):
    """A CDS on an index's losses from `attachment` to `detachment`. `notional` is the tranche's own."""

    type: Literal["tranche"] = "tranche"  # type: ignore[assignment]
    attachment: Share
    detachment: Share

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        if self.detachment <= self.attachment:
            raise InputError(f"{self.detachment:g} is not above the attachment; correct one of them", key="detachment")
        layer = self.attachment, self.detachment
        return self._pieces(self.currency, self._dates(), fixings, coupon=self.rate, layer=layer)


class ContingentCds(_Protection):
    """Protection that pays the loss, at `reference`'s default, on a payer or receiver swap at `strike` on `index`."""

    type: Literal["contingent_cds"] = "contingent_cds"
    index: IndexName
    strike: Rate
    option: Literal["payer", "receiver"]

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        index, sign = conventions.index(self.index), 1 if self.option == "payer" else -1
        swap = (
            Stream(fixed_style(index), self.start, self.end, -sign, self.strike),
            Stream(floating_style(index), self.start, self.end, sign, 0.0),
        )
        return self._pieces(index.currency, self._dates(), fixings, swap=swap)

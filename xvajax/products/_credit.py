"""Credit default swaps on a name or an index, tranches, and contingent CDS. `side` is that of the protection."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from xvajax._errors import InputError
from xvajax._records import Currency, Date, Name, Rate, Share
from xvajax.conventions._indices import Conventions
from xvajax.conventions._names import IndexName
from xvajax.conventions._schedules import Schedule
from xvajax.conventions._tenors import Tenor, days
from xvajax.market._fixings import Fixings
from xvajax.products._payoff import check_term
from xvajax.products._pieces import Piece, Protection, Stream
from xvajax.products._rates import fixed_style, floating_style
from xvajax.products._trade import Option

_QUARTERS = Schedule(Tenor(3), "WEEKENDS", "following")


class _Protection(Option):
    side: Literal["buy", "sell"]
    reference: Name
    start: Date
    end: Date

    def _pieces(self, currency: str, notional: float, fixings: Fixings, **terms: Any) -> list[Piece]:
        check_term(self.start, self.end)
        _, starts, ends = _QUARTERS.periods(days([self.start]), days([self.end]))
        held, dates = 1 if self.side == "buy" else -1, tuple(np.append(starts[:1], ends).tolist())
        live = (
            [Protection(self.reference, currency, dates, held * notional, **terms)]
            if (ends > fixings.as_of).any()
            else []
        )
        return [*live, *self._premium(held, currency)]


class Cds(_Protection):
    """Protection on the `reference` name or index, for a quarterly coupon of `rate`. An upfront is its premium."""

    type: Literal["cds"] = "cds"
    currency: Currency
    rate: Share

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._pieces(self.currency, self.notional, fixings, coupon=self.rate)


class Tranche(Cds):
    """The same on an index's losses from `attachment` to `detachment`. `notional` is the tranche's own."""

    type: Literal["tranche"] = "tranche"  # type: ignore[assignment]
    attachment: Share
    detachment: Share

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        if self.detachment <= self.attachment:
            raise InputError(f"{self.detachment:g} is not above the attachment; correct one of them", key="detachment")
        return self._pieces(
            self.currency, self.notional, fixings, coupon=self.rate, layer=(self.attachment, self.detachment)
        )


class ContingentCds(_Protection):
    """Pays the loss, at the `reference` name's default, on a `payer` or a `receiver` swap at `strike` on `index`."""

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
        return self._pieces(index.currency, self.notional, fixings, swap=swap)

"""How a job's tickets are chosen: its `[hedging]` section, the instruments on offer, and how the quotes move."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from xvajax._errors import InputError
from xvajax._records import Name, Number, Positive, Record, Share
from xvajax.adjustments import KVA_PARTS, WITHOUT_KVA
from xvajax.market import QuoteId, is_written_in
from xvajax.products import NotNegative


class Hedging(Record):
    """The job's `[hedging]` section: what the tickets hedge, and how short their list is.

    `moves` says where the quotes' covariance comes from: by default the table `hedge_covariance` if the job has it, and
    otherwise the built-in model. A ticket must remove `least_share` of the variance that can be dealt on. Protection on
    a counterparty is sold only with `sell_protection`, which a `metric` that holds KVA implies.
    """

    metric: Name = WITHOUT_KVA
    moves: Literal["built-in", "history", "covariance"] | None = None
    most_tickets: Annotated[int, Field(ge=1, le=500)] = 40
    least_share: Annotated[Share, Field(gt=0)] = 5e-4
    risk_aversion: Annotated[Number, Field(gt=0)] | None = None
    ridge: Annotated[Number, Field(ge=0)] = 1e-3
    sell_protection: bool | None = None

    @property
    def may_sell_protection(self) -> bool:
        """Return whether the tickets may leave the bank short of protection on a counterparty."""
        holds_kva = self.metric in KVA_PARTS or self.metric.rpartition("_")[2] in ("total", "kva")
        return holds_kva if self.sell_protection is None else self.sell_protection


class HedgeInstrument(Record):
    """A `quote`'s own instrument, or a `trade` that may be dealt in any size on its own side.

    Dealing costs half the `bid_offer` of the quote, and the share `cost` of the notional. `limit` bounds the position.
    """

    quote: QuoteId | None = None
    trade: Name | None = None
    bid_offer: Annotated[Number, Field(ge=0)] | None = None
    cost: Share = 0.0
    limit: NotNegative | None = None
    lot: Positive | None = None

    @classmethod
    def _is_rate(cls, column: str, cells: Mapping[str, Any], unit: str) -> bool:
        return column == "cost" or (column == "bid_offer" and is_written_in(cells.get("quote"), unit))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.quote is None) == (self.trade is None):
            raise InputError("needs either a quote or a trade; give exactly one")
        if self.trade and self.bid_offer is not None:
            raise InputError("applies to a quote only; give the trade a cost", key="bid_offer")
        return self

    @property
    def where(self) -> str:
        """Return the row's place, for error messages."""
        return self.origin.place or "instruments"


class Covariance(Record):
    """The covariance of two quotes' moves, which are taken as decimals."""

    quote: Name
    other_quote: Name
    covariance: Number

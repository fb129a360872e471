"""Counterparties, netting sets, and hedges that the desk already holds."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from xvajax._errors import InputError
from xvajax._records import Name, Number, Positive, Rate, Record, Share
from xvajax.capital import Sector
from xvajax.market import QuoteId, Rating
from xvajax.products import Agreement

BOOK = "(all)"


class Counterparty(Record):
    """A credit name. `rating` and `sector` set its capital weights; `risk_weight` replaces the standardised one.

    IRB weights need the one-year `default_probability`. A name without CDS has `beta` times the spreads of its
    `proxy`: another name, an index, or `cross-section` for a fit on rating, sector and `region`.
    Names with the same `group` are related in law, as a parent and its subsidiaries are.
    """

    counterparty: Name
    rating: Rating = "unrated"
    sector: Sector = "other"
    risk_weight: Annotated[Number, Field(ge=0, le=12.5)] | None = None
    default_probability: Annotated[Rate, Field(gt=0, lt=1)] | None = None
    loss_given_default: Share | None = None
    region: Name | None = None
    proxy: Name | None = None
    beta: Annotated[Number, Field(gt=0, le=20)] | None = None
    group: Name | None = None

    @model_validator(mode="after")
    def _check_proxy(self) -> Self:
        if self.beta and not self.proxy:
            raise InputError("means nothing without proxy; give that too, or leave it empty", key="beta")
        return self

    @property
    def where(self) -> str:
        """Return the counterparty's place, for error messages."""
        return self.origin.place or f"counterparty {self.counterparty}"


class NettingSet(Agreement):
    """Trades with one counterparty under one agreement, with its collateral terms if it has any."""

    netting_set: Name
    counterparty: Name

    @model_validator(mode="after")
    def _check_name(self) -> Self:
        if self.netting_set == BOOK:
            raise InputError(f"{BOOK} stands for the whole book in results; choose another name", key="netting_set")
        return self

    @property
    def where(self) -> str:
        """Return the netting set's place, for error messages."""
        return self.origin.place or f"netting set {self.netting_set}"


class HeldHedge(Record):
    """A position in a quote's own instrument, at today's level.

    A CDS hedges `counterparty`, by default the name that it is on; `relation` says how the two are linked.
    """

    quote: QuoteId
    side: Literal["buy", "sell", "pay", "receive"]
    notional: Positive
    counterparty: Name | None = None
    relation: Literal["direct", "related", "sector", "index"] = "direct"

    @property
    def where(self) -> str:
        """Return the hedge's place, for error messages."""
        return f"{self.origin.place or 'held_hedges'}: {self.quote}"

"""Counterparties and netting sets."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from xvajax._errors import InputError
from xvajax._records import Name, Number, Record
from xvajax.capital._rules import Rating, Sector

BOOK = "(all)"


class Counterparty(Record):
    """A credit name. `rating` and `sector` set its capital weights; `risk_weight` replaces the standardised one."""

    counterparty: Name
    rating: Rating = "unrated"
    sector: Sector = "other"
    risk_weight: Annotated[Number, Field(ge=0, le=12.5)] | None = None


class NettingSet(Record):
    """Trades with one counterparty whose values offset each other on a default."""

    netting_set: Name
    counterparty: Name

    @model_validator(mode="after")
    def _check_name(self) -> Self:
        if self.netting_set == BOOK:
            raise InputError(f"{BOOK} stands for the whole book in results; choose another name", key="netting_set")
        return self

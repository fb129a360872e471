"""The settings of the figures for the bank as a whole: its balance sheet, and its membership of a clearing house."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from xvajax._errors import InputError
from xvajax._records import Name, Number, Rate, Record, Share
from xvajax.conventions import Tenor
from xvajax.products import BusinessDays, MarginPeriod, NotNegative

_Confidence = Annotated[Rate, Field(gt=0.5, lt=1)]


def _above_zero(period: Tenor | BusinessDays) -> Tenor | BusinessDays:
    if not period.years:
        raise InputError("has no length; give at least 1D")
    return period


class CommonShock(Record):
    """An event in which all of `names`, by default everyone, default at once.

    Its hazard rate is a `share` of the lowest of theirs.
    """

    names: Annotated[tuple[Name, ...], Field(min_length=2)] | None = None
    share: Annotated[Rate, Field(gt=0, lt=1)]


class EconomicCapital(Record):
    """The settings of economic capital, which is the expected shortfall of a year's loss at `confidence`.

    The capital earns the `hurdle_rate` over the risk-free rate.
    """

    hurdle_rate: Share = 0.1
    confidence: _Confidence = 0.975
    default_draws: Annotated[int, Field(ge=1, le=1024)] = 16
    common_shocks: tuple[CommonShock, ...] = ()
    learning: Literal["regression", "network"] = "regression"
    training_steps: Annotated[int, Field(ge=1, le=2000)] | None = None

    @model_validator(mode="after")
    def _check_learning(self) -> Self:
        if self.training_steps and self.learning != "network":
            raise InputError('has no effect on a regression; set learning = "network"', key="training_steps")
        return self


class BalanceSheet(EconomicCapital):
    """The settings of the bank's balance sheet. `funding_sources` are what the bank spends before it borrows.

    With a `margin` that is `learned`, initial margin from the model gives way to a conditional quantile of the move
    over the margin period.
    """

    passes: Annotated[int, Field(ge=1, le=10)] = 3
    funding_sources: tuple[Literal["reserves", "capital"], ...] = ("reserves", "capital")
    margin: Literal["agreed", "learned"] = "agreed"


class Clearing(EconomicCapital):
    """The settings of the bank's membership of a clearing house.

    The default fund holds, for the `cover` largest members, their expected shortfall at `fund_confidence` less their
    margin. `assessments` is the most that survivors add, as a multiple of their contributions; by default there is no
    limit.
    """

    margin_period: Annotated[MarginPeriod, AfterValidator(_above_zero)] = Tenor(days=7)
    margin_confidence: _Confidence = 0.99
    fund_confidence: _Confidence = 0.999
    cover: Annotated[int, Field(ge=0, le=5)] = 2
    skin_in_the_game: NotNegative = 0.0
    assessments: Annotated[Number, Field(ge=0, le=100)] | None = None
    margin_lender: Literal["unsecured", "specialist"] = "unsecured"

    @model_validator(mode="after")
    def _check_fund(self) -> Self:
        if self.fund_confidence < self.margin_confidence:
            raise InputError("is below margin_confidence; raise it", key="fund_confidence")
        return self

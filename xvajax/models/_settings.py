"""The model's settings in a job."""

import datetime as dt
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from xvajax._errors import InputError, shown
from xvajax._records import Currency, Pair, Record, parse_date, parse_rate
from xvajax.conventions._tenors import Tenor, parse_period

Volatility = float | dict[Tenor, float]


def _volatility(most: float, example: str) -> PlainValidator:
    def one(value: object) -> float:
        if not 0 <= (number := parse_rate(value)) <= most:
            raise InputError(f"{shown(value)} is outside the range 0 to {most:g}; give it as in {example}")
        return number

    def parse(value: Any) -> Volatility:
        if not isinstance(value, Mapping):
            return one(value)
        steps = {parse_period(tenor): one(level) for tenor, level in value.items()}
        if not steps or len(steps) < len(value):
            raise InputError(f'needs one value for each distinct tenor, as in {{5Y = "{example}"}}')
        return dict(sorted(steps.items(), key=lambda step: step[0].years))

    return PlainValidator(parse)


def _reversion(value: object) -> float | str:
    if value == "fit":
        return "fit"
    if not -0.1 <= (number := parse_rate(value)) <= 1:
        raise InputError(f'{shown(value)} is outside the range -0.1 to 1; give it as in 0.03, or as "fit"')
    return number


def _end(value: object) -> Tenor | dt.date:
    is_tenor = isinstance(value, Tenor) or (isinstance(value, str) and value.strip()[-1:].isalpha())
    return parse_period(value) if is_tenor else parse_date(value)


class HullWhite(Record):
    """One currency's short rate: dr = (θ(t) − mean_reversion · r) dt + volatility(t) dW.

    `volatility` is a number, or a table of the value up to each tenor. Without it, the options in
    `calibrate_to` are bootstrapped: by default swaptions, or caps if there are none. From a matrix of swaptions,
    `coterminal` picks those that end nearest to that date or tenor. A `mean_reversion` of `fit` best matches the rest.
    """

    type: Literal["hull-white"] = "hull-white"
    mean_reversion: Annotated[float | Literal["fit"], PlainValidator(_reversion)]
    volatility: Annotated[Volatility, _volatility(0.1, "80bp")] | None = None
    calibrate_to: Literal["swaptions", "caps"] | None = None
    coterminal: Annotated[Tenor | dt.date, PlainValidator(_end)] | None = None

    @model_validator(mode="after")
    def _check_bootstrap(self) -> Self:
        for key in (
            key for key in ("calibrate_to", "coterminal") if getattr(self, key) and self.volatility is not None
        ):
            raise InputError("has no effect beside a given volatility; remove one of them", key=key)
        if self.coterminal and self.calibrate_to == "caps":
            raise InputError("picks swaptions, and not caps; remove it", key="coterminal")
        return self


class Lognormal(Record):
    """One pair's spot rate. `volatility` is given as for `HullWhite`; without it, `fx_vol` quotes are bootstrapped."""

    type: Literal["lognormal"] = "lognormal"
    volatility: Annotated[Volatility, _volatility(1, "8%")] | None = None


class Models(Record):
    """The model of each currency and quoted FX pair, and whether to repair an invalid correlation matrix."""

    rates: dict[Currency, HullWhite] = {}
    fx: dict[Pair, Lognormal] = {}
    repair_correlation: bool = False

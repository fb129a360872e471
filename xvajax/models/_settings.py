"""The model's settings in a job."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from xvajax._errors import InputError
from xvajax._records import Currency, Pair, Rate, Record, parse_rate, shown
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


class HullWhite(Record):
    """One currency's short rate: dr = (θ(t) − mean_reversion · r) dt + volatility(t) dW.

    `volatility` is a number, or a table of the value up to each tenor. Without it, swaption quotes are bootstrapped.
    """

    type: Literal["hull-white"] = "hull-white"
    mean_reversion: Annotated[Rate, Field(ge=-0.1)]
    volatility: Annotated[Volatility, _volatility(0.1, "80bp")] | None = None


class Lognormal(Record):
    """One pair's spot rate. `volatility` is given as for `HullWhite`; without it, `fx_vol` quotes are bootstrapped."""

    type: Literal["lognormal"] = "lognormal"
    volatility: Annotated[Volatility, _volatility(1, "8%")] | None = None


class Models(Record):
    """The model of each currency and quoted FX pair, and whether to repair an invalid correlation matrix."""

    rates: dict[Currency, HullWhite] = {}
    fx: dict[Pair, Lognormal] = {}
    repair_correlation: bool = False

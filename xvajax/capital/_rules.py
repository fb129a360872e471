"""The parameters of the Basel framework in force since 2023, and a job's capital settings."""

from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator

from xvajax._errors import InputError
from xvajax._records import Record, Share, shown

Grade = Literal["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "unrated"]
Sector = Literal[
    "sovereign", "local-government", "financials", "industrials", "consumer", "technology", "utilities", "other"
]
GRADES: tuple[Grade, ...] = get_args(Grade)


def _grade(value: object) -> str:
    text = str(value).strip().upper()
    text = text[:-1] if text.endswith(("+", "-")) else text
    grade = {"CC": "CCC", "C": "CCC", "NR": "unrated", "UNRATED": "unrated"}.get(text, text)
    if grade not in GRADES:
        raise InputError(f"{shown(value)} is not a rating; use one of {', '.join(GRADES)}, with + or - if you like")
    return grade


Rating = Annotated[Grade, BeforeValidator(_grade)]

ALPHA = 1.4
MULTIPLIER_FLOOR = 0.05
RATE_FACTOR, FX_FACTOR, BASIS_SCALE, FX_VOLATILITY = 0.005, 0.04, 0.5, 0.15
BUCKET_CORRELATION = ((1.0, 0.7, 0.3), (0.7, 1.0, 0.7), (0.3, 0.7, 1.0))
SUPERVISORY_RATE = 0.05
CVA_SCALAR = 0.65

_RISK_WEIGHTS = {
    "sovereign": (0.0, 0.0, 0.2, 0.5, 1.0, 1.0, 1.5, 1.0),
    "financials": (0.2, 0.2, 0.3, 0.5, 1.0, 1.0, 1.5, 1.5),
    "other": (0.2, 0.2, 0.5, 0.75, 1.0, 1.5, 1.5, 1.0),
}
_CVA_WEIGHTS = {
    "sovereign": (0.005, 0.02),
    "local-government": (0.01, 0.04),
    "financials": (0.05, 0.12),
    "industrials": (0.03, 0.07),
    "consumer": (0.03, 0.085),
    "technology": (0.02, 0.055),
    "utilities": (0.015, 0.05),
    "other": (0.05, 0.12),
}


def risk_weight(rating: Grade, sector: Sector) -> float:
    """The standardised risk weight (CRE20). Financials are taken as banks, and unrated ones as grade C."""
    return _RISK_WEIGHTS.get(sector, _RISK_WEIGHTS["other"])[GRADES.index(rating)]


def cva_weight(rating: Grade, sector: Sector) -> float:
    """The BA-CVA risk weight (MAR50.16)."""
    return _CVA_WEIGHTS[sector][GRADES.index(rating) > GRADES.index("BBB")]


class Capital(Record):
    """Turns KVA on: `cost` is the yearly cost of holding capital, and `ratio` the capital per risk-weighted asset."""

    cost: Share
    ratio: Share = 0.08

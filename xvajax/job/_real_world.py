"""The drifts that take paths from the pricing measure to the real world."""

from typing import Annotated

from pydantic import AfterValidator, Field

from xvajax._records import Rate, Record
from xvajax.market import parse_factor


class RealWorld(Record):
    """`drifts` has, by factor, the yearly drift beyond the pricing measure's: of a short rate, or of a log price.

    Factors are named as in correlations: `EUR`, `EURUSD`, `USD-SPX`.
    """

    drifts: Annotated[dict[Annotated[str, AfterValidator(parse_factor)], Rate], Field(min_length=1)]

"""The standard error that a job asks of one figure."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from xvajax._errors import InputError, shown
from xvajax._records import Name, Positive, Rate, Record, parse_amount, parse_number

MOST_PATHS = 2**20
_LARGEST_SHARE = 0.2


class Tolerance(Record):
    """The standard error that one figure must meet. The paths are doubled until it does, up to `most_paths`.

    `amount` is in the job's currency, and `relative` is a share of the figure's size. With both, meeting either will
    do. The figure is the `metric` of a `netting_set`, or by default of the whole book.
    """

    amount: Positive | None = None
    relative: Annotated[Rate, Field(gt=0)] | None = None
    metric: Name = "cva"
    netting_set: Name | None = None
    most_paths: Annotated[int, Field(ge=2, le=MOST_PATHS)] = 2**16

    @field_validator("relative")
    @classmethod
    def _check_unit(cls, share: float | None) -> float | None:
        if share and share > _LARGEST_SHARE:
            problem = f"{share:g} means {share:.0%} of the figure, beyond {_LARGEST_SHARE:.0%}"
            raise InputError(f'{problem}; add its unit, as in "{share:g}%", or give an amount')
        return share

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.amount is None and self.relative is None:
            raise InputError('has no standard error to meet; give relative, like "0.5%", or an amount')
        return self

    def allowed(self, figure: float) -> float:
        """Return the largest standard error that will do for a figure, in the job's currency.

        >>> Tolerance(relative="1%", amount=50).allowed(-20_000.0)
        200.0
        """
        return max(self.amount or 0.0, (self.relative or 0.0) * abs(figure))


def as_section(given: Any) -> Any:
    """Return a tolerance's keys, where only a number is given. One with a unit or below 1 is a share of the figure.

    >>> as_section("0.5%"), as_section(0.005), as_section("2k")
    ({'relative': '0.5%'}, {'relative': 0.005}, {'amount': '2k'})
    """
    if given is None or isinstance(given, dict | Tolerance):
        return given
    for parse in (parse_amount, parse_number):
        try:
            size = parse(given)
        except InputError:
            continue
        if size > 0:
            return {"amount" if parse is parse_amount and size >= 1 else "relative": given}
    raise InputError(f'{shown(given)} is not a standard error; write a share like "0.5%", or an amount like 500')

"""How a job is computed, and how much of its jacobian is wanted."""

from typing import Annotated, Literal

from pydantic import Field

from xvajax._errors import InputError, shown
from xvajax._records import Parsed, Record
from xvajax._runtime import parse_size


def _bytes(value: object) -> int:
    if isinstance(value, int) and value >= 2**20:
        return value
    if (size := parse_size(str(value))) is None:
        raise InputError(f'{shown(value)} is not an amount of memory; write it like "500MB" or "8GB"')
    return size or 1


class Compute(Record):
    """Settings that change the time and the memory that a run takes. Only `precision` changes its figures.

    `memory` is the budget for the batches that run at once. By default it is 5 GB, or 1 GB a core if that is more, and
    at most half of the machine's memory. `batch` is the most netting sets in one batch. `devices` is how many local
    devices share the paths, by default all.
    """

    memory: Annotated[int, Parsed(_bytes)] | None = None
    batch: Annotated[int, Field(ge=1)] = 64
    devices: Annotated[int, Field(ge=1)] | None = None
    precision: Literal["float64", "float32"] = "float64"


class Risk(Record):
    """`by_set` names the metrics that have a jacobian for each netting set, by default all. The book has them all.

    `std_errors` gives each sensitivity its standard error, for the time of a second reverse pass.
    """

    by_set: tuple[str, ...] | None = None
    std_errors: bool = False

"""Today's value of cash flows, as weights on the curves' levels."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from xvajax._errors import located
from xvajax.market import Curves, Weights
from xvajax.products._compounding import WEIGHT


def log_growth(flows: np.ndarray, curves: Curves) -> Weights:
    """Return ln(growth^power) of each flow's forecast, as weights on the curves' levels."""
    start, end = (curves.each(curves.log_discount, flows["index"], flows[date]) for date in ("start", "end"))
    growth = start - end
    for index, (rows, packed) in uneven_weights(flows).items():
        table = np.frombuffer(b"".join(packed), WEIGHT)
        dates, column = np.unique(table["date"], return_inverse=True)
        row = np.repeat(rows, [len(weights) // WEIGHT.itemsize for weights in packed])
        on_dates = Weights((table["weight"], (row, column)), shape=(len(flows), len(dates)))
        growth += on_dates @ curves.log_discount(index, dates)
    return growth * flows["power"][:, None]


def uneven_weights(flows: np.ndarray) -> dict[str, tuple[list[int], list[bytes]]]:
    """Return, for each index, the rows of the flows that have uneven weights on its curve, and those weights."""
    by_index: dict[str, tuple[list[int], list[bytes]]] = defaultdict(lambda: ([], []))
    for row in np.flatnonzero(flows["uneven"].astype(bool)).tolist():
        for index, weights in flows["uneven"][row]:
            by_index[index][0].append(row)
            by_index[index][1].append(weights)
    return by_index


def log_reset(flows: np.ndarray, curves: Curves) -> Weights:
    """Return the log of each flow's forecast FX reset, as weights on the curves' levels."""
    paid_in = np.where(flows["reset_currency"] == "", "", flows["currency"])
    first, second = (
        curves.each(curves.log_value, of, flows["reset_value"]) for of in (flows["reset_currency"], paid_in)
    )
    return first - second


def log_unit_value(
    flows: np.ndarray, curves: Curves, discount: Callable[[str, np.ndarray], Weights] | None = None
) -> Weights:
    """Return the log of each flow's value per unit of amount, as weights on the curves' levels.

    Unless `discount` is given, the value is in the job's currency, with its basis.
    """
    value = curves.each(discount or curves.log_value, flows["currency"], flows["pay"]) + log_growth(flows, curves)
    return value + log_reset(flows, curves) if flows["reset_currency"].astype(bool).any() else value


def check_market(flows: np.ndarray, curves: Curves, places: Sequence[str], *, local: bool = False) -> None:
    """Refuse, naming an owner, any flow that needs a curve or, unless `local`, a spot rate that the job lacks."""
    value = curves.discount_index if local else curves.require_value
    for column, require in (("index", curves.require), ("currency", value), ("reset_currency", value)):
        for name, owner in dict(zip(flows[column][::-1], flows["owner"][::-1], strict=True)).items():
            if name:
                with located(places[owner]):
                    require(name)
    for index, (rows, _) in uneven_weights(flows).items():
        with located(places[flows["owner"][rows[0]]]):
            curves.require(index)

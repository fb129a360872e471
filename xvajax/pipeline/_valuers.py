"""Chooses how each of a book's pieces is valued on paths."""

from functools import cache
from typing import Any

import numpy as np

from xvajax.calibration._model_plan import ModelPlan
from xvajax.conventions._tenors import years_between
from xvajax.exposure._bermudans import BermudanValuer
from xvajax.exposure._caplets import CapletValuer
from xvajax.exposure._collapsed import CollapsedValuer, collapses
from xvajax.exposure._contracts import ContractValuer
from xvajax.exposure._flows import net
from xvajax.exposure._fx_options import FxOptionValuer
from xvajax.exposure._plain import PlainValuer
from xvajax.exposure._timeline import Timeline
from xvajax.exposure._valuer import Setup
from xvajax.job._job import Job
from xvajax.market._curves import Curves
from xvajax.pipeline._book import Book
from xvajax.pipeline._draws import draws_for
from xvajax.products._pieces import Bermudan, FxVanilla, Optionlets, Scripted

_OPTION_VALUERS: dict[type, Any] = {
    FxVanilla: FxOptionValuer,
    Optionlets: CapletValuer,
    Bermudan: BermudanValuer,
    Scripted: ContractValuer,
}


def contract_dates(book: Book, timeline: Timeline) -> np.ndarray | None:
    """The contracts' future dates that fall between simulated dates; `None` if there are no contracts."""
    if Scripted not in book.options:
        return None
    dates = np.setdiff1d(
        np.concatenate([piece.contract.dates for piece, _ in book.options[Scripted].items]), timeline.dates
    )
    return dates[dates > timeline.dates[0]]


def valuers_for(
    job: Job, book: Book, curves: Curves, model: ModelPlan, timeline: Timeline, events: Any
) -> dict[str, Any]:
    """The valuers that the book needs, by name."""
    layout, drivers, simulation, times = (
        book.layout,
        model.drivers,
        job.simulation,
        years_between(curves.as_of, timeline.dates),
    )
    unpaid = np.array([one.close_out_days * (one.margin_flows == "unpaid") for one in layout.agreements])[
        layout.netting_set
    ]

    def until(trade: np.ndarray, pay: np.ndarray) -> np.ndarray:
        due = np.minimum(pay, book.ends[trade])
        return np.where((unpaid[trade] > 0) & (due > curves.as_of), timeline.unpaid_until(due, unpaid[trade]), due)

    setup = Setup(
        curves=curves,
        drivers=drivers,
        times=times,
        events=events,
        places=[trade.where for trade in book.trades],
        row=layout.row,
        rows=layout.rows.members,
        unpaid=unpaid > 0,
        until=until,
        collapse=lambda flows: CollapsedValuer.of(
            flows, curves, drivers, times, model.parameters.reversion, simulation.terms
        ),
        training=cache(lambda: draws_for(simulation, timeline, events, len(drivers.names), training=True)),
        replications=simulation.replications,
        with_deltas=any(one.initial_margin in ("model", "historical") for one in layout.agreements),
    )
    flows, valuers = net(setup.owned(book.flows)), dict[str, Any]()
    fast = collapses(flows) & (simulation.valuer == "fast")
    if fast.any():
        valuers["collapsed"] = setup.collapse(flows[fast])
    if not fast.all():
        valuers["plain"] = PlainValuer.of(flows[~fast], curves, drivers)
    for kind, options in book.options.items():
        valuers |= _OPTION_VALUERS[kind].of(options, setup)
    return valuers

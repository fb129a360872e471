"""Chooses how each of a book's pieces is valued on paths."""

from typing import Any

import numpy as np
from scipy import sparse

from xvajax.exposure._bermudans import BermudanValuer
from xvajax.exposure._caplets import CapletValuer
from xvajax.exposure._collapsed import CollapsedValuer, collapses
from xvajax.exposure._contracts import ContractValuer
from xvajax.exposure._flows import net
from xvajax.exposure._fx_options import FxOptionValuer
from xvajax.exposure._plain import PlainValuer
from xvajax.exposure._valuer import Setup
from xvajax.models._drivers import Drivers
from xvajax.numerics._arrays import Room
from xvajax.pipeline._book import Book
from xvajax.pipeline._frame import Frame
from xvajax.products._pieces import Bermudan, FxVanilla, Optionlets, Scripted

_OPTION_VALUERS: dict[type, Any] = {
    FxVanilla: FxOptionValuer,
    Optionlets: CapletValuer,
    Bermudan: BermudanValuer,
    Scripted: ContractValuer,
}


def valuers_for(
    frame: Frame, book: Book, drivers: Drivers, room: Room
) -> tuple[dict[str, Any], dict[str, sparse.csr_array]]:
    """The valuers that the book needs, by name; and for those of flows, each trade's amount of each flow."""
    layout, curves, simulation = book.layout, frame.curves, frame.job.simulation
    unpaid = np.array([one.close_out_days * (one.margin_flows == "unpaid") for one in layout.agreements])
    unpaid = unpaid[layout.netting_set]

    def until(trade: np.ndarray, pay: np.ndarray) -> np.ndarray:
        due = np.minimum(pay, book.ends[trade])
        if not unpaid.any():
            return due
        return np.where(
            (unpaid[trade] > 0) & (due > curves.as_of), frame.timeline.unpaid_until(due, unpaid[trade]), due
        )

    setup = Setup(
        curves=curves,
        drivers=drivers,
        times=frame.times,
        events=frame.events,
        places=[trade.where for trade in book.trades],
        row=layout.row,
        rows=layout.rows.members,
        unpaid=unpaid > 0,
        until=until,
        collapse=lambda flows: CollapsedValuer.of(flows, curves, drivers, frame.times, frame.terms, room),
        training=lambda: frame.training,
        replications=simulation.replications,
        with_deltas=any(one.initial_margin in ("model", "historical") for one in layout.agreements),
        room=room,
    )
    (flows, netted), valuers = net(setup.owned(book.flows)), dict[str, Any]()
    fast = collapses(flows) & (simulation.valuer == "fast")
    if fast.any():
        valuers["collapsed"] = setup.collapse(flows if fast.all() else flows[fast])
    if not fast.all():
        valuers["plain"] = PlainValuer.of(flows[~fast], curves, drivers, room("plain flows", int((~fast).sum()), 4))
    held = sparse.csr_array((book.flows["amount"], (book.flows["owner"], netted)), (len(book.trades), len(flows)))
    holdings = {
        name: held[:, np.flatnonzero(own)] for name, own in (("collapsed", fast), ("plain", ~fast)) if own.any()
    }
    for kind, options in book.options.items():
        valuers |= _OPTION_VALUERS[kind].of(options, setup)
    return valuers, holdings

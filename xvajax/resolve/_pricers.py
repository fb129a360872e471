"""Chooses how each of a book's pieces is valued on paths."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xvajax._errors import InputError
from xvajax.numerics import PaddingSizes
from xvajax.pricers import (
    BermudanPricer,
    BreakPricer,
    CapletsUnderSmile,
    CollapsedPricer,
    ContractPricer,
    CreditPricer,
    FormulaPricer,
    FxOptionPricer,
    Holdings,
    LinkedPricer,
    PlainPricer,
    Pricer,
    PricingSetup,
    RegressedPricer,
    TwoFactorPricer,
    collapses,
    factor_counts,
    net,
)
from xvajax.products import (
    Bermudan,
    ByFormula,
    FxVanilla,
    Linked,
    LinkedOption,
    Optionlets,
    Protection,
    Regressed,
    Scripted,
)
from xvajax.resolve._book import Book
from xvajax.resolve._setup import SimulationSetup
from xvajax.simulation import Drivers

_OPTION_PRICERS: dict[type, Any] = {
    FxVanilla: FxOptionPricer,
    Optionlets: CapletsUnderSmile,
    Bermudan: BermudanPricer,
    Regressed: RegressedPricer,
    Scripted: ContractPricer,
    ByFormula: FormulaPricer,
    Protection: CreditPricer,
    Linked: LinkedPricer,
    LinkedOption: LinkedPricer,
}


def pricers_for(
    setup: SimulationSetup, book: Book, drivers: Drivers, padding: PaddingSizes, *, jumps: bool = False
) -> tuple[dict[str, Pricer], dict[str, Holdings]]:
    """Return the pricers that the book needs, by name, and for those of flows each trade's amount of each flow.

    `jumps` says whether any price jumps at a default.
    """
    layout, curves, simulation = book.layout, setup.curves, setup.job.simulation
    leaves_unpaid = [terms.margin_flows == "unpaid" and terms.close_out_days > 0 for terms in layout.agreements]
    unpaid = np.array(leaves_unpaid)[layout.netting_set]

    def until(trade: np.ndarray, pay: np.ndarray) -> np.ndarray:
        due = np.minimum(pay, book.ends[trade])
        if not unpaid.any():
            return due
        kept = setup.timeline.unpaid_until(due, layout.netting_set[trade], layout.agreements)
        return np.where(unpaid[trade] & (due > curves.as_of), kept, due)

    pricing = PricingSetup(
        curves=curves,
        drivers=drivers,
        times=setup.times,
        events=setup.events,
        places=[trade.where for trade in book.trades],
        row=layout.row,
        rows=layout.rows.members,
        unpaid=unpaid,
        until=until,
        collapse=lambda name, flows: CollapsedPricer.of(
            name, flows, curves, drivers, setup.times, setup.terms, padding
        ),
        replications=simulation.replications,
        with_deltas=jumps or any(terms.initial_margin in ("model", "historical") for terms in layout.agreements),
        padding=padding,
        sets=layout.rows,
        counterparties=[agreement.counterparty for agreement in layout.agreements],
        references=setup.references,
        first_step=float(setup.times[setup.timeline.on_grid[1]]),
        cubes=[key for group in setup.model.system.cubes.groups.values() for key in group.keys],
        at_market=setup.job.models.rate_options == "market",
    )
    for owner in book.options[Protection].owner if Protection in book.options else ():
        terms, capital = layout.agreements[layout.netting_set[owner]], setup.job.capital
        refused = {
            "initial margin from sensitivities": terms.initial_margin in ("model", "historical"),
            "margin_flows = unpaid": terms.margin_flows == "unpaid",
            "a jump at default": setup.wrong_way.has_jump(terms.counterparty),
            "basel-2011": capital and capital.regime == "basel-2011",
        }
        for name in (name for name, present in refused.items() if present):
            raise InputError(f"a credit derivative is not supported with {name}", pricing.places[owner])
    (flows, netted), pricers, holdings = net(pricing.owned(book.flows)), dict[str, Pricer](), {}
    factors = factor_counts(flows, drivers) * (collapses(flows) & (simulation.valuer == "fast"))
    kinds = {"collapsed": factors == 1, "two factors": factors == 2, "plain": (factors == 0) | (factors > 2)}
    build: dict[str, Callable[[np.ndarray], Any]] = {
        "collapsed": lambda subset: pricing.collapse("fast path", subset),
        "two factors": lambda subset: TwoFactorPricer.of(
            subset, pricing.collapse("two factors", subset), drivers, setup.second_terms
        ),
        "plain": lambda subset: PlainPricer.of(subset, curves, drivers, padding("plain flows", len(subset), 4)),
    }
    for name, chosen in kinds.items():
        if chosen.any():
            order, place, booked = np.flatnonzero(chosen), np.zeros(len(flows), int), chosen[netted]
            if name == "plain":
                # The longest come first, so that on any date those that are alive stand together.
                order = order[np.argsort(flows["until"][order], kind="stable")[::-1]]
            pricers[name], place[order] = build[name](flows[order]), np.arange(len(order))
            position = place[netted[booked]]
            holdings[name] = Holdings.of(book.flows["owner"][booked], position, book.flows["amount"][booked])
    for kind, options in book.options.items():
        pricers |= _OPTION_PRICERS[kind].of(options, pricing)
    if book.breaks:
        pricers |= BreakPricer.of(book.breaks, np.minimum(book.last_payments(curves.as_of), book.ends), pricing)
    return pricers, holdings

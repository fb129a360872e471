"""The jobs that lead from one day's job to a later one, one kind of change at a time."""

from collections.abc import Callable, Sequence
from typing import Any

from xvajax.conventions import CLASSES, usual_index
from xvajax.desk._roll import rolled
from xvajax.execution import Run
from xvajax.job import Job, conventions_of
from xvajax.market import CREDIT, Quote


def _with_new(rows: Sequence[Any], others: Sequence[Any], key: Callable[[Any], Any]) -> list[Any]:
    known = set(map(key, rows))
    return [*rows, *(row for row in others if key(row) not in known)]


def _of_market(job: Job) -> list[Quote]:
    return [quote for quote in job.quotes if quote.kind not in CREDIT]


def _declarations(job: Job, other: Job) -> dict[str, Any]:
    """Return a job's calendars and conventions, with the calendars and indices that only the other job declares."""
    known = conventions_of(job)
    calendars = {name: days for name, days in other.calendars.items() if not known.has_calendar(name)}
    declared = other.conventions.items()
    indices = {name: terms for name, terms in declared if terms.tenor and usual_index(name) not in known.indices}
    return {"calendars": job.calendars | calendars, "conventions": job.conventions | indices}


def with_market_of(job: Job, other: Job) -> Job:
    """Return `job` with the further quotes and models of `other`, so that it can simulate that job's currencies."""
    return job.replace(
        **_declarations(job, other),
        quotes=_with_new(job.quotes, _of_market(other), lambda quote: quote.quote),
        models=job.models.with_those_of(other.models),
        assets={name: getattr(other.assets, name) | getattr(job.assets, name) for name in CLASSES},
    )


def steps(first: Run, after: Job) -> dict[str, Job]:
    """Return the job after each step from the `first` run's job to `after`: time, quotes, trades and agreements.

    Each step keeps the changes of those before it. A quote that both jobs have stays at its earlier value.
    """
    before = first.resolved.job
    old = {quote.quote: quote for quote in before.quotes}
    known = {party.counterparty for party in before.counterparties}
    fixings = _with_new(before.fixings, after.fixings, lambda fixing: (fixing.index, fixing.date))
    time = rolled(first, after.as_of, fixings)
    credit = [quote for quote in before.quotes if quote.kind in CREDIT]
    known |= {quote.parts[0] for quote in credit}
    credit += [quote for quote in after.quotes if quote.kind in CREDIT and quote.parts[0] not in known]
    market = [old.get(quote.quote, quote) for quote in _of_market(after)]
    # The order of the quotes is kept where it can be, so that the steps share their compiled programs.
    order = {quote.quote: number for number, quote in enumerate(after.quotes)}
    rows = sorted([*market, *credit], key=lambda quote: order.get(quote.quote, len(order)))
    quotes = time.replace(quotes=rows, **_declarations(time, after))
    trades = quotes.replace(
        trades=after.trades,
        netting_sets=_with_new(before.netting_sets, after.netting_sets, lambda netting_set: netting_set.netting_set),
        counterparties=_with_new(before.counterparties, after.counterparties, lambda party: party.counterparty),
        shocks=before.shocks or after.shocks,
        transitions=before.transitions or after.transitions,
    )
    at_old_values = [old.get(quote.quote, quote) for quote in after.quotes]
    agreements = after.replace(quotes=at_old_values, simulation=time.simulation)
    return {"time": time, "quotes": quotes, "trades": trades, "agreements": agreements}

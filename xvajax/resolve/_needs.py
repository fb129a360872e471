"""What some trades and agreements ask of the simulation: currencies, dates and credit names."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from xvajax.conventions import days
from xvajax.job import Job, NettingSet
from xvajax.products import Protection
from xvajax.resolve._book import Book


@dataclass(frozen=True)
class Needs:
    """What some trades and agreements ask of the simulation."""

    currencies: dict[str, str]  # each with a place that needs it
    agreements: list[NettingSet]  # one for each margin period and call frequency
    horizon: np.datetime64  # the last day with exposure
    last_payment: np.datetime64
    last_event: np.datetime64
    last_flows: dict[str, np.datetime64]  # by currency
    events: Shaped[np.ndarray, " event"] | None  # contracts' dates; `None` if there are no contracts
    references: dict[str, str]  # the names that credit derivatives are on, each with a place that needs it

    @classmethod
    def of(cls, job: Job, book: Book) -> Self:
        as_of, options, last_flows = days(job.as_of)[()], book.options.values(), dict[str, np.datetime64]()
        for flows in (book.flows, *(table.needs for table in options)):
            for name in pd.unique(flows["currency"]):
                last_flows[name] = flows["pay"][flows["currency"] == name].max(initial=last_flows.get(name, as_of))
        payments, events = book.last_payments(as_of), [table.events for table in options if table.events is not None]
        protection = ((owner, piece) for owner, piece in book.pieces if isinstance(piece, Protection))
        return cls(
            book.currencies(job),
            _distinct(book.layout.agreements),
            np.minimum(payments, book.ends).max(initial=as_of),
            payments.max(initial=as_of),
            max([as_of, *(table.last_event.max() for table in options)]),
            last_flows,
            np.concatenate(events) if events else None,
            {piece.reference: book.trades[owner].where for owner, piece in protection},
        )

    def __or__(self, other: "Needs") -> "Needs":
        events = [dates for dates in (self.events, other.events) if dates is not None]
        return Needs(
            other.currencies | self.currencies,
            _distinct([*self.agreements, *other.agreements]),
            max(self.horizon, other.horizon),
            max(self.last_payment, other.last_payment),
            max(self.last_event, other.last_event),
            dict(sorted([*self.last_flows.items(), *other.last_flows.items()])),
            np.unique(np.concatenate(events)) if events else None,
            other.references | self.references,
        )


def _distinct(agreements: Sequence[NettingSet]) -> list[NettingSet]:
    return list({(terms.close_out_period, terms.call_lag_days): terms for terms in agreements}.values())

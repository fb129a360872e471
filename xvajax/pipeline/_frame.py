"""What all of a job's batches share: the model, the dates and the draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xvajax.calibration._model_plan import ModelPlan
from xvajax.conventions._tenors import years_between
from xvajax.exposure._collapsed import usual_terms
from xvajax.exposure._collateral_rates import CollateralRates
from xvajax.exposure._timeline import Timeline
from xvajax.job._job import Job
from xvajax.market._curves import Curves
from xvajax.market._quotes import Quotes
from xvajax.market._spreads import Spreads
from xvajax.models._states import Draws
from xvajax.pipeline._book import Book
from xvajax.pipeline._draws import Sampler
from xvajax.pipeline._partition import refuse_beyond_memory
from xvajax.pipeline._portfolio import Portfolio
from xvajax.products._pieces import Scripted


@dataclass(frozen=True)
class Frame:
    """It is settled by the whole book, so that no figure depends on how the book is cut into batches."""

    job: Job
    curves: Curves
    spreads: Spreads
    model: ModelPlan
    dates: np.ndarray  # the grid, without padding
    timeline: Timeline
    events: np.ndarray | None  # contracts' future dates between simulated dates; `None` if there are no contracts
    last_payment: np.datetime64
    terms: int  # of the fast path's series

    @classmethod
    def of(cls, portfolio: Portfolio, books: Sequence[Book], quotes: Quotes) -> Self:
        job, curves, conventions = portfolio.job, portfolio.curves, portfolio.conventions
        as_of, options = curves.as_of, [one for book in books for one in book.options.values()]
        needed = {name: place for book in reversed(books) for name, place in book.currencies(job).items()}
        model = ModelPlan.of(needed, quotes, curves, portfolio.fixings, conventions, job.models)
        payments, ends = np.concatenate([[book.last_payments(as_of), book.ends] for book in books], axis=1)
        calendar = conventions.home_index(job.currency).calendar
        dates = job.simulation.dates(as_of, np.minimum(payments, ends).max(initial=as_of), calendar)
        last_event = np.concatenate([dates[:1], *(one.last_event for one in options)]).max()
        timeline = Timeline.of(dates, job.netting_sets, last_event)
        contracts = [
            item[0].contract for book in books if Scripted in book.options for item in book.options[Scripted].items
        ]
        events = np.setdiff1d(np.concatenate([one.dates for one in contracts]), timeline.dates) if contracts else None
        last_pay = np.zeros(len(model.drivers.currencies))
        for flows in (*(book.flows for book in books), *(one.needs for one in options)):
            np.maximum.at(last_pay, model.drivers.positions(flows["currency"]), years_between(as_of, flows["pay"]))
        times = years_between(as_of, timeline.dates)
        return cls(
            job,
            curves,
            Spreads(quotes, as_of),
            model,
            dates,
            timeline,
            None if events is None else events[events > as_of],
            payments.max(initial=as_of),
            job.simulation.terms or usual_terms(times, last_pay, model.parameters.reversion),
        )

    @cached_property
    def times(self) -> np.ndarray:
        """Years to each simulated date."""
        return years_between(self.curves.as_of, self.timeline.dates)

    @cached_property
    def collateral_rates(self) -> CollateralRates | None:
        """By the job's netting sets."""
        sets = self.job.netting_sets
        dates, places = (self.timeline.dates, self.last_payment), [one.where for one in sets]
        return CollateralRates.of(sets, places, *dates, self.curves, self.spreads)

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler.of(self.job.simulation, self.timeline, self.events, len(self.model.drivers.names))

    @cached_property
    def training(self) -> Draws:
        """The paths that contracts' regressions are fitted on."""
        sampler = self.sampler.for_training(self.job.simulation.training_paths)
        refuse_beyond_memory(self.job, 4 * sampler.chunk_bytes, "fitting payoffs", "lower simulation.training_paths")
        return sampler.draws(0)

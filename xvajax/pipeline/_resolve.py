"""Resolves a job: names and dates become padded arrays."""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from xvajax._errors import InputError, located
from xvajax.adjustments._funding import Pools
from xvajax.calibration._credit import CreditNames
from xvajax.calibration._curves import CurvePlan
from xvajax.calibration._model_plan import ModelPlan
from xvajax.capital._exposure import RegulatoryExposure
from xvajax.capital._older import gross_notionals
from xvajax.capital._rules import rules
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import years_between
from xvajax.exposure._agreements import SIDES
from xvajax.exposure._collapsed import CollapsedValuer
from xvajax.exposure._collateral import Collateral, Odds
from xvajax.exposure._collateral_rates import CollateralRates
from xvajax.exposure._historical import HistoricalMargin
from xvajax.exposure._margin import InitialMargin
from xvajax.exposure._security import Security
from xvajax.exposure._timeline import Timeline
from xvajax.job._job import Job
from xvajax.job._parties import NettingSet
from xvajax.market._fixings import Fixings
from xvajax.market._fx import FxTree
from xvajax.market._quotes import Quotes
from xvajax.market._ratings import RATED, Migration
from xvajax.market._spreads import Spreads
from xvajax.numerics._lookup import Lookup
from xvajax.pipeline._book import Book
from xvajax.pipeline._capital import held_protection, projection
from xvajax.pipeline._draws import draws_for
from xvajax.pipeline._metrics import check_settings, coupled, funding_weights, metrics
from xvajax.pipeline._plan import BookPlan, CreditPlan, MarketPlan, Mitigants, Plan
from xvajax.pipeline._valuers import contract_dates, valuers_for
from xvajax.products._positions import Positions

# Rows of states × paths in one block: small enough to stay in the processor's cache.
_BLOCK_ELEMENTS = 2**16


class Resolved:
    """A job's `plan`, with all that is needed to label its results and to explain its failures."""

    def __init__(self, job: Job) -> None:
        self.job = job
        with located(job.where):
            check_settings(job)
            conventions = Conventions(job.conventions)
            for currency, name in job.curves.discount.items():
                if conventions.index(name).currency != currency:
                    raise InputError(f"{name!r} is not a {currency} index; name one", key=f"curves.discount.{currency}")
            self.quotes = quotes = Quotes(job.quotes)
            fixings, fx = Fixings(job.fixings, job.as_of, conventions), FxTree(quotes, job.currency)
            reversion = {
                name: model.mean_reversion for name, model in job.models.rates.items() if model.mean_reversion != "fit"
            }
            self.curves = CurvePlan.of(quotes, fx, fixings, conventions, job.curves, reversion)
            curves, self.as_of = self.curves.curves, fixings.as_of
            self.book = book = Book.of(job, conventions, fixings, curves)
            needed = book.currencies(job.currency, job.where)
            self.model = ModelPlan.of(needed, quotes, curves, fixings, conventions, job.models)
            self.names = {one.counterparty: one.where for one in job.netting_sets}
            self.names |= {one.reference.counterparty: one.hedge.where for one in held_protection(job)}
            self.names |= {job.bank: f"{job.where}: bank"} if job.bank else {}
            self.credit = CreditNames.of(self.names, quotes, curves, job.credit)
            self._spreads, self._last_payments = Spreads(quotes, self.as_of), book.last_payments(self.as_of)
            last = np.append(np.minimum(self._last_payments, book.ends), self.as_of).max()
            self.dates = job.simulation.dates(self.as_of, last, conventions.home_index(job.currency).calendar)
            last_event = np.concatenate([self.dates[:1], *(one.last_event for one in book.options.values())]).max()
            self._timeline = Timeline.of(self.dates, book.layout.agreements, last_event)
            self._events = contract_dates(book, self._timeline)
            self._grid, self._times = (
                years_between(self.as_of, self._timeline.grid),
                years_between(self.as_of, self._timeline.dates),
            )
            self.plan: Plan = jax.device_put(self._plan())

    def _plan(self) -> Plan:
        job, drivers, times = self.job, self.model.drivers, self._times
        draws = draws_for(job.simulation, self._timeline, self._events, len(drivers.names))
        number = {name: position for position, name in enumerate(self.names)}
        parties = np.array(
            [[number[name] for name in (one.counterparty, job.bank) if name] for one in self.book.layout.agreements]
        )
        return Plan(
            MarketPlan(times, self.curves.system, self.model.system, drivers.step_nodes(times), self._spreads.quote),
            CreditPlan(self._grid, self.credit.contracts, jax.tree.map(lambda rows: rows[parties], self.credit.curves)),
            self._book_plan(),
            draws,
        )

    def _book_plan(self) -> BookPlan:
        job, layout, curves, currencies = self.job, self.book.layout, self.curves.curves, self.model.drivers.currencies
        valuers = valuers_for(job, self.book, curves, self.model, self._timeline, self._events)
        mitigants = self._mitigants(valuers.get("collapsed"))
        exposure = capital = None
        prices = {"xva/tax_rate": job.xva.tax_rate}
        if job.capital:
            exposure = RegulatoryExposure.of(self._positions, layout.agreements, job.capital)
            capital = projection(job, job.capital, self.book, self._positions.on(self._timeline.positions.grid))
            prices |= {"capital/cost": job.capital.cost, "capital/funding_share": job.capital.funding_share or None}
        funding = funding_weights(job, self._spreads, self._grid)
        computed = metrics(job, funding, mitigants, capital)
        dates = self._timeline.dates.repeat(len(currencies))
        rows = layout.rows.members * len(currencies) + sum(valuer.path_rows for valuer in valuers.values())
        plan = BookPlan(
            times=self._times,
            bounds=self.model.drivers.bounds,
            positions=self._timeline.positions,
            rows=layout.rows,
            reported=layout.reported,
            log_unit_value=Lookup.of(curves.each(curves.log_value, currencies * len(self._times), dates)),
            valuers=valuers,
            mitigants=mitigants,
            exposure=exposure,
            capital=capital,
            funding=funding,
            prices={name: np.array(price) for name, price in prices.items() if price is not None},
            settings=job.xva,
            metrics=computed,
            coupled=coupled(job, computed, capital),
            block=0,
        )
        return replace(plan, block=_block(job.simulation.paths, rows, plan.jumps))

    @cached_property
    def _positions(self) -> Positions:
        return self.book.positions(self.as_of, self._times, self.model.drivers.currencies)

    def _mitigants(self, collapsed: CollapsedValuer | None) -> Mitigants:
        layout, timeline = self.book.layout, self._timeline
        agreements, collateral, weights = layout.agreements, None, None
        for one in agreements:
            with located(one.where):
                timeline.check_unpaid(one)
        odds = self._rating_odds()
        if any(one.is_margined or one.independent_amount for one in agreements):
            collateral, weights = Collateral.of(agreements, odds, self.model.drivers.currencies)
        last = np.append(self._last_payments, self.as_of).max()
        places = [one.where for one in agreements]
        rates = CollateralRates.of(agreements, places, timeline.dates, last, self.curves.curves, self._spreads)
        # Cash nets across the trades of one agreement, whether or not their values do in law.
        pools = Pools.of([(one.funding_set, None if one.funding_set else one.netting_set) for one in agreements])
        return Mitigants(
            timeline.calls, collateral, weights, rates, self._margin(collapsed), Security.of(agreements), pools
        )

    def _rating_odds(self) -> list[list[Odds]]:
        """For each netting set and side, the probabilities of the ratings that its threshold depends on."""
        migration, ratings = (
            Migration(self.job.transitions),
            {one.counterparty: one.rating for one in self.job.counterparties},
        )

        def odds(one: NettingSet, side: str) -> Odds:
            if len(set(one.thresholds(side))) == 1:
                return (np.eye(len(RATED))[np.zeros(len(self._times), int)],) * 3
            rating = self.job.bank_rating if side == "bank" else ratings[one.counterparty]
            with located(one.where):
                if rating == "unrated":
                    remedy = "give bank_rating" if side == "bank" else "give it one in counterparties"
                    raise InputError(f"has a trigger on the {side}'s rating, which it lacks; {remedy}")
                at_default = migration.probabilities(rating, self._times - one.close_out_days / 365)
            return migration.probabilities(rating, self._times)[0], *at_default

        return [[odds(one, side) for side in SIDES] for one in self.book.layout.agreements]

    def _margin(self, collapsed: CollapsedValuer | None) -> InitialMargin | None:
        job, agreements = self.job, self.book.layout.agreements
        methods = [one.initial_margin for one in agreements]
        if job.shocks and "historical" not in methods:
            raise InputError(
                'no netting set uses these; set initial_margin to "historical", or remove them',
                job.shocks[0].origin.place or "shocks",
            )
        if not any(methods):
            return None
        schedule = historical = None
        if "schedule" in methods:
            schedule = gross_notionals(
                "schedule", self._positions, job.capital.parameters() if job.capital else rules()
            )
        if members := [number for number, method in enumerate(methods) if method == "historical"]:
            with located(agreements[members[0]].where):
                market = self.model.drivers, self.curves.curves.fx
                historical = HistoricalMargin.of(
                    job.shocks, members, collapsed, self._times, *market, job.margin.confidence, job.margin.measure
                )
        return InitialMargin.of(agreements, self._times, job.margin, schedule, historical)


def _block(paths: int, rows: int, jumps: bool) -> int:
    """The divisor of the paths that comes closest to a block of the right size."""
    # Blocks cost one more forward pass, which a book with jumps makes anyway.
    most = min(max(_BLOCK_ELEMENTS // rows, 256), 1024) if jumps else max(_BLOCK_ELEMENTS // rows, 512)
    divisors = [size for size in range(1, min(paths, 4 * most) + 1) if paths % size == 0]
    return min(divisors, key=lambda size: abs(np.log(size / most)))

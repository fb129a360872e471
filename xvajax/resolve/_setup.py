"""What all of a job's batches share: the model, the dates and the draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Shaped

from xvajax._errors import InputError
from xvajax.calibration import MarketData, ReferencePlan
from xvajax.conventions import days, years_between
from xvajax.curves import CollateralRates, CreditNames, CurvePlan
from xvajax.job import Job
from xvajax.market import Curves, Quotes, Spreads
from xvajax.models import ModelPlan
from xvajax.numerics import PaddingSizes
from xvajax.pricers import FAT_TAILS, usual_terms
from xvajax.resolve._credit_names import credit_names
from xvajax.resolve._dependence import WrongWayRisk
from xvajax.resolve._forwards import ASSET_INSTRUMENTS
from xvajax.resolve._market_hedges import MarketHedges
from xvajax.resolve._memory import refuse_beyond_memory
from xvajax.resolve._needs import Needs
from xvajax.resolve._portfolio import Portfolio
from xvajax.resolve._risk_factors import RiskFactors
from xvajax.resolve._shifts import ShiftLayout, vega_starts
from xvajax.simulation import (
    MOST_TERMS,
    Draws,
    Drivers,
    ForwardSmiles,
    OwnDraws,
    PriceSmiles,
    RateSmiles,
    Sampler,
    Smiles,
    Substeps,
    Timeline,
    substep_dates,
)

# The mean reversion that the series is sized for, where a second factor's is still to be fitted.
_SLOW_SECOND_FACTOR = 0.15


def _usual_terms(model: ModelPlan, needs: Needs, dates: np.ndarray) -> tuple[int, int]:
    drivers, times, a = model.drivers, years_between(dates[0], dates), np.asarray(model.parameters.reversion)
    last = years_between(dates[0], [needs.last_flows.get(name, dates[0]) for name in drivers.priced])
    second = np.array([unit.is_factor and not unit.spread_of for unit in drivers.units.values()])
    first = usual_terms(times, last * np.isin(drivers.currencies, drivers.money), a)
    first = min(first + FAT_TAILS * bool(drivers.rate_smiles), MOST_TERMS)
    return first, usual_terms(times, last * second, np.where(a == 0, _SLOW_SECOND_FACTOR, a), 4)


@dataclass(frozen=True)
class SaCvaSetup:
    """What the projection of SA-CVA needs of the market, whatever the netting sets."""

    layout: ShiftLayout
    instruments: MarketHedges
    sides: dict[int, tuple[str, str]]  # of each of those instruments, by its quote's position


@dataclass(frozen=True)
class SimulationSetup:
    """The model, dates and draws that all of a job's batches share.

    They are settled by the whole book, so that no figure depends on how the book is cut into batches.
    """

    job: Job
    needs: Needs
    curves: Curves
    spreads: Spreads
    model: ModelPlan
    credit: CreditNames
    wrong_way: WrongWayRisk
    references: ReferencePlan | None
    dates: Shaped[np.ndarray, " grid"]  # without padding
    timeline: Timeline
    events: Shaped[np.ndarray, " event"] | None  # contracts' future dates between simulated dates
    terms: int  # of the fast path's series
    second_terms: int  # in a second factor
    earlier: "SimulationSetup | None"  # an earlier day's, whose grid dates and draws this keeps
    sa_cva: SaCvaSetup | None = None  # if it is projected

    @classmethod
    def of(
        cls,
        portfolio: Portfolio,
        quotes: Quotes,
        needs: Needs,
        padding: PaddingSizes,
        earlier: "SimulationSetup | None",
        like: Timeline | None,
    ) -> Self:
        job, curves, conventions, as_of = portfolio.job, portfolio.curves, portfolio.conventions, portfolio.curves.as_of
        market = MarketData(quotes, curves, portfolio.fixings, conventions)
        model = ModelPlan.of(needs.currencies, market, job.models, job.history)
        credit = credit_names(job, quotes, curves, needs.references)
        wrong_way = WrongWayRisk(job, market, model.drivers, needs.references)
        references = None
        if needs.references:
            references = ReferencePlan.of(needs.references, wrong_way.parties, credit, quotes, job.credit)
        calendar = conventions.home_index(job.currency).calendar
        if earlier is None:
            dates = job.simulation.dates(as_of, needs.horizon, calendar)
        elif len(dates := np.append(as_of, earlier.dates[earlier.dates > as_of])) == 1:
            raise InputError(f"{as_of} is past the earlier job's last grid date; compare nearer dates", key="as_of")
        has_price_smile = not all(smile.is_of_rates for smile in model.drivers.smiles)
        timeline = Timeline.of(dates, needs.agreements, needs.last_event, calendar, padding, has_price_smile)
        timeline = timeline.padded_like(like) if like else timeline
        events = None if needs.events is None else np.setdiff1d(needs.events[needs.events > as_of], timeline.dates)
        terms, second_terms = _usual_terms(model, needs, timeline.dates)
        return cls(
            job,
            needs,
            curves,
            Spreads(quotes, as_of),
            model,
            credit,
            wrong_way,
            references,
            dates,
            timeline,
            events,
            job.simulation.terms or terms,
            job.simulation.terms or second_terms,
            earlier,
        )

    def with_sa_cva(self, portfolio: Portfolio, quotes: Quotes, curves: CurvePlan) -> Self:
        """Return the setup of a job that projects SA-CVA."""
        risk = RiskFactors.of(self.job, quotes, curves, self.model, self.references)
        times, market = self.times[self.timeline.on_grid], MarketHedges.of(curves, self.model, portfolio, quotes)
        drivers = self.model.drivers.with_steps(vega_starts(times[-1])[1:])
        sides = {n: ASSET_INSTRUMENTS.get(quotes.rows[n].kind, ("", ("buy", "sell")))[1] for n in market.quote.tolist()}
        sides |= {int(n): deal.sides for n, deal in zip(curves.system.quote, curves.instruments, strict=True)}
        return replace(
            self, sa_cva=SaCvaSetup(ShiftLayout(risk, quotes, drivers, self.references, times), market, sides)
        )

    @property
    def drivers(self) -> Drivers:
        """Return the drivers as the paths have them. For SA-CVA their volatilities have further segments."""
        return self.sa_cva.layout.drivers if self.sa_cva else self.model.drivers

    def holds(self, needs: Needs) -> bool:
        """Say whether these dates and currencies also serve for the `needs` of other trades and agreements."""
        current, combined = self.needs, self.needs | needs
        grid = self.job.simulation.horizon or needs.horizon <= self.dates[-1]
        events = combined.last_event <= self.timeline.dates[-1]
        contracts = needs.events is None or (current.events is not None and np.isin(needs.events, current.events).all())
        alike = (
            set(needs.currencies) <= set(self.model.drivers.currencies)
            and combined.references == current.references
            and len(combined.agreements) == len(current.agreements)
        )
        return bool(grid and events and contracts and alike)

    def serves(self, needs: Needs) -> bool:
        """Say whether the job's setup would be this one, if it also had trades with these `needs`."""
        if not self.holds(needs) or (self.collateral_rates and needs.last_payment > self.needs.last_payment):
            return False
        known = self.needs.last_flows
        if self.job.simulation.terms or all(
            name in known and day <= known[name] for name, day in needs.last_flows.items()
        ):
            return True
        return _usual_terms(self.model, self.needs | needs, self.timeline.dates) == (self.terms, self.second_terms)

    @cached_property
    def times(self) -> Float[np.ndarray, " date"]:
        """Return the years to each simulated date."""
        return years_between(self.curves.as_of, self.timeline.dates)

    @cached_property
    def collateral_rates(self) -> CollateralRates | None:
        """Return the rates that collateral earns, for each of the job's netting sets."""
        sets = self.job.netting_sets
        dates, places = (self.timeline.dates, self.needs.last_payment), [terms.where for terms in sets]
        return CollateralRates.of(sets, places, *dates, self.curves, self.spreads)

    @cached_property
    def _inner(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the dates between the simulated ones: those of the contracts, and those of the smiles' substeps."""
        grid, dates, events = self.timeline.grid, self.timeline.dates, days([]) if self.events is None else self.events
        substeps = substep_dates(self.model.drivers.smiles, grid, self.model.last_smile_quote or dates[-1], dates[-1])
        return events, np.setdiff1d(substeps, np.append(dates, events))

    @cached_property
    def smiles(self) -> Smiles | None:
        if not (drivers := self.model.drivers).smiles:
            return None
        of_rates = ForwardSmiles if drivers.smiles[-1].of_forwards else RateSmiles
        kind = of_rates if drivers.rate_smiles else PriceSmiles
        return kind.of(drivers, Substeps.of(drivers, self.timeline, *self._inner))

    def _own_draws(self) -> OwnDraws:
        models, common = self.job.models, self.job.models.common_factor
        smiles = self.smiles.substeps if self.smiles else None
        draws = OwnDraws(
            (len(smiles.step), len(smiles.noisy)) if smiles else (0, 0),
            2 * any(model.needs_noise for model in models.credit.values()),
            sum(self.references.sizes.values()) if self.references else 0,
        )
        if not common:
            return draws
        watched = self.wrong_way.common_times(self.times[self.timeline.on_grid[-1]])
        substeps = tuple(smiles.span[:, 1].tolist()) if smiles else ()
        law = common.volatility, common.skew, common.variance_rate
        twins = self.job.simulation.importance_sampling and len(watched) > 1
        return replace(draws, common=law, watched=tuple(watched.tolist()), substeps=substeps, twins=twins)

    @cached_property
    def sampler(self) -> Sampler:
        events = np.concatenate(self._inner) if self.smiles else self.events
        sampler = Sampler.of(self.job.simulation, self.timeline, events, len(self.model.drivers.names))
        sampler = replace(sampler, own=self._own_draws(), idle=self.model.drivers.idle)
        return sampler.after(self.earlier.sampler, self.earlier.timeline, self.timeline) if self.earlier else sampler

    @cached_property
    def training(self) -> Draws:
        """Return the draws of the paths that contracts' regressions are fitted on."""
        sampler = self.sampler.for_training(self.job.simulation.training_paths)
        refuse_beyond_memory(self.job, 4 * sampler.chunk_bytes, "fitting payoffs", "lower simulation.training_paths")
        return sampler.draws(0)

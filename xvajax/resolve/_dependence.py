"""Resolves the default models, and the quotes that tie each party's default to something else."""

import copy
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from xvajax._errors import InputError, Problems, choices
from xvajax.calibration import MarketData, driver_of
from xvajax.conventions import is_asset, years_between
from xvajax.job import Job, NettingSet
from xvajax.market import DEPENDENCE, HAZARDS, Quote
from xvajax.models import Copula, Dependence, Firm, PartyWeights, Passage, Structural, model_types, whole_days
from xvajax.numerics import Array, as_floats, pad
from xvajax.pipeline import DependencePlan
from xvajax.resolve._book import Layout
from xvajax.simulation import Drivers, Timeline

_JOINT = ("default_correlation", "common_shock")
_WITHOUT_MODEL = (*_JOINT, "default_jump", "credit_loading")
# A structural model's work is done for each netting set, and compiles for each.
MOST_FIRMS = 32


class WrongWayRisk:
    """A job's default models and its dependence quotes, by credit name."""

    def __init__(self, job: Job, market: MarketData, drivers: Drivers, references: Mapping[str, str]) -> None:
        self._job, self._drivers, self.models = job, drivers, job.models.credit
        self._quotes: dict[tuple[str, str], list[tuple[int, Quote]]] = defaultdict(list)
        self._factors: dict[int, tuple[str, float]] = {}
        counterparties = dict.fromkeys(terms.counterparty for terms in job.netting_sets)
        self.parties = parties = [*counterparties, *filter(None, [job.bank])]
        known = {*parties, *(party.counterparty for party in job.counterparties)}
        known |= {trade.netting_set for trade in job.cleared_trades}
        if job.bank and job.bank in references:
            problem = "protection on the bank itself is not supported; remove it"
            raise InputError(problem, references[job.bank], "reference")
        problems = Problems()
        for name in (name for name in self.models if name not in known):
            with problems.noting():
                problem = f"is not a counterparty or the bank; {choices(name, known)}"
                raise InputError(problem, key=f"models.credit.{name}")
        problems.refuse()
        for position, quote in market.quotes.of(*DEPENDENCE):
            with problems.noting(quote.where):
                self._check(quote, known, market)
                if len(quote.parts) > 1:
                    self._factors[position] = self._factor(quote, market)
                self._quotes[quote.kind, quote.parts[0]].append((position, quote))
        problems.refuse()
        for _, quote in market.quotes.of("commodity_loading"):
            if not (job.models.common_factor and getattr(job.models.commodity.get(quote.parts[0]), "has_smile", False)):
                problem = 'needs [models.common_factor], and type = "nig" for the commodity; add them'
                raise InputError(problem, quote.where)
        for name in parties:
            self._check_together(name)
        kinds = {kind for kind, name in self._quotes if name in parties}
        self.weighs_paths = bool(set(self.models) & set(parties) or kinds - set(_JOINT))
        self.any = self.weighs_paths or bool(kinds)
        if self.any and (job.xva.close_out == "risky" or job.xva.funding == "one-bond"):
            problem = "a risky close-out and one-bond funding are not supported with dependent default"
            raise InputError(problem, key="xva")

    def _check(self, quote: Quote, known: Collection[str], market: MarketData) -> None:
        job, (name, *_), kind = self._job, quote.parts, quote.kind
        if name not in known:
            quoted = (credit_quote.parts[0] for _, credit_quote in market.quotes.of(*HAZARDS))
            if kind != "credit_loading" or name not in quoted:
                raise InputError(f"{name!r} is not a counterparty or the bank; {choices(name, known)}")
        if kind not in _WITHOUT_MODEL and getattr(self.models.get(name), "reads", "") != kind:
            types = " or ".join(repr(key) for key, model in model_types("credit").items() if model.reads == kind)
            remedy = f"give [models.credit.{name}] the type {types}"
            raise InputError(f"has no effect without a model that reads it; {remedy}")
        if kind in _WITHOUT_MODEL and name == job.bank:
            raise InputError("is not supported for the bank itself; name a counterparty")
        if kind in _JOINT and not job.bank:
            raise InputError("needs the bank's own credit curve; name the bank")
        if kind == "firm_loading" and not job.models.common_factor:
            raise InputError("needs the factor that it is a loading on; add [models.common_factor]")

    def _factor(self, quote: Quote, market: MarketData) -> tuple[str, float]:
        """Return the driver that a quote names, and its sign, which is −1 for a pair written the other way round.

        For a jump in an asset, the driver is that of the asset's price.
        """
        written, driver = quote.parts[1], driver_of(quote.parts[1], market)
        if quote.kind == "default_jump" and (":" in driver or len(driver) == 3):
            raise InputError(f"a jump in {driver} is not supported; name an FX pair or an asset")
        earlier = self._quotes.get((quote.kind, quote.parts[0]), ())
        if any(self._factors[position][0] == driver for position, _ in earlier):
            raise InputError("repeats the same pair the other way round; keep one of them")
        spots = {name.partition("/")[2]: unit.spot for name, unit in self._drivers.units.items() if is_asset(name)}
        factor = spots.get(driver, driver) if quote.kind == "default_jump" else driver
        if quote.kind == "default_jump" and any(smile.name == factor for smile in self._drivers.smiles):
            raise InputError(f"a jump in {written} is not supported under its smile; give it a lognormal model")
        return factor, 1.0 if driver == written else -1.0

    def _check_together(self, name: str) -> None:
        quotes = {kind: self._quotes[kind, name][0][1] for kind in DEPENDENCE if (kind, name) in self._quotes}
        if set(_JOINT) <= set(quotes):
            problem = f"is not supported together with {quotes[_JOINT[0]].quote}; keep one of them"
            raise InputError(problem, quotes[_JOINT[1]].where)
        if "credit_loading" in quotes and (name in self.models or quotes.keys() & {"default_jump", *_JOINT}):
            problem = "is not supported together with another default model or dependence; keep one"
            raise InputError(problem, quotes["credit_loading"].where)

    def check_importance_sampling(self) -> None:
        """Refuse importance sampling where it would have no effect, or would be biased."""
        job, key = self._job, "simulation.importance_sampling"
        if not job.simulation.importance_sampling:
            return
        if not self.positions("firm_loading"):
            problem = "has no effect without a structural party that has a firm_loading; remove it"
            raise InputError(problem, job.where, key)
        # An intensity's survival is scaled by its mean over the paths, and the twins would give the wrong mean.
        for name in (name for name in self.parties if name in self.models and self.models[name].law()):
            if self._first_to_default:
                problem = f"is not supported with first to default and the {self.models[name].type} model of {name}"
                raise InputError(f"{problem}; remove one of them", job.where, key)

    @property
    def _first_to_default(self) -> bool:
        return bool(self._job.xva.first_to_default) or self._job.xva.funding != "spreads"

    def _simulated(self, kind: str, name: str) -> list[int]:
        positions = [position for position, _ in self._quotes.get((kind, name), ())]
        return [n for n in positions if n not in self._factors or self._factors[n][0] in self._drivers.names]

    def with_numbers(self, numbers: Mapping[str, Mapping[str, Array]]) -> Self:
        """Return a copy whose default models have other numbers, by name and key. They may be traced."""
        changed = copy.copy(self)
        changed.models = {name: model.model_copy(update=numbers.get(name)) for name, model in self.models.items()}
        return changed

    def has_jump(self, name: str) -> bool:
        """Say whether any simulated price jumps at a name's default."""
        return bool(self._simulated("default_jump", name))

    def positions(self, *kinds: str) -> list[int]:
        """Return the positions, among the job's quotes, of the parties' quotes of some kinds.

        A quote on a driver that is not simulated is left out.
        """
        return [position for kind in kinds for name in self.parties for position in self._simulated(kind, name)]

    def table(self, kind: str, names: Sequence[str]) -> Int[np.ndarray, "quote name"]:
        """Return the positions of the names' quotes of one kind, padded with −1 to the most that any party has."""
        most = max(len(self._simulated(kind, name)) for name in self.parties)
        return np.array([pad(np.array(self._simulated(kind, name), int), most, -1) for name in names]).T

    def _names(self, agreements: Sequence[NettingSet]) -> list[list[str]]:
        """Return each netting set's counterparty; and then, if the bank is named, the bank for each netting set."""
        counterparties = [terms.counterparty for terms in agreements]
        return [counterparties, [self._job.bank] * len(agreements)] if self._job.bank else [counterparties]

    def firms(self, names: Sequence[str], horizon: float) -> list[tuple[Firm, Array]]:
        """Return the firm of each name that has a structural model, with its position among `names`."""
        models, common = enumerate(map(self.models.get, names)), self._job.models.common_factor
        return [(Firm.of(model, common, horizon), np.array(n)) for n, model in models if isinstance(model, Structural)]

    def plan(self, agreements: Sequence[NettingSet], times: Float[Array, " grid"]) -> DependencePlan | None:
        """Return the plan that fits the default models, or `None` if no party's default depends on anything.

        `agreements` are those of the whole book's netting sets in law, and `times` are the years to the grid dates.
        """
        if not self.any:
            return None
        positions: list[dict[str, Array]] = []
        firms = [self.firms(names, float(times[-1])) for names in self._names(agreements)]
        if sum(map(len, firms)) > MOST_FIRMS:
            problem = f"has structural parties in over {MOST_FIRMS} netting sets, which is the limit; split the job"
            raise InputError(problem, key="models.credit")
        for names in self._names(agreements):
            kinds = [getattr(self.models.get(name), "reads", "") for name in names]
            strength = [
                [*self._simulated(kind, name), -1][0] if kind != "credit_correlation" else -1
                for kind, name in zip(kinds, names, strict=True)
            ]
            by_kind = {
                "strength": np.array(strength),
                "correlations": self.table("credit_correlation", names),
                "jumps": self.table("default_jump", names),
            }
            joint = np.array([[[*self._simulated(kind, name), -1][0] for name in names] for kind in _JOINT])
            by_kind |= {"joint": joint} if joint.max() >= 0 else {}
            positions.append({name: table for name, table in by_kind.items() if table.size})
        return DependencePlan(positions, firms, times)

    def factors(self, kind: str, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the position of the driver of each quote of one kind, and its sign, both as [name, quote].

        The sign is −1 for a pair that is written the other way round, and 0 for padding.
        """
        drivers, shape = self._drivers.names, (len(names), -1)
        factors = [self._factors.get(n, (drivers[0], 0.0)) for n in self.table(kind, names).T.ravel()]
        positions, signs = [drivers.index(name) for name, _ in factors], [sign for _, sign in factors]
        return np.reshape(positions, shape), np.reshape(signs, shape)

    def common_times(self, horizon: float) -> np.ndarray:
        """Return the sorted times, in years, at which any firm is watched for default. They include 0."""
        watched = (whole_days(np.asarray(firm.times)) for firm, _ in self.firms(list(self.models), horizon))
        return np.unique(np.concatenate([np.zeros(1), *watched]))

    def on_paths(self, layout: Layout, drivers: Drivers, timeline: Timeline) -> Dependence | None:
        """Return what weighs one batch's paths by default, or `None` if default does not depend on the path."""
        if not self.weighs_paths:
            return None
        # The netting sets after the first `real` ones are padding.
        agreements, real = layout.agreements, layout.reported.members
        times, on_grid = years_between(timeline.dates[0], timeline.dates), np.unique(timeline.on_grid)
        names = self._names(agreements)
        close_out, signs = timeline.positions(agreements).close_out[: len(on_grid)], None
        closed = np.stack([np.searchsorted(dates, np.arange(len(times)), "right") - 1 for dates in close_out.T], axis=1)
        slots = int(np.max(timeline.latest_grid[close_out] - np.arange(len(on_grid))[:, None])) + 1
        if any(map(self.has_jump, names[0])):
            driver, sign = self.factors("default_jump", names[0])
            signs = drivers.fx_signs.T[np.maximum(driver - len(self._drivers.currencies), 0)] * sign[..., None]
        parties = [self._party(party_names, agreements[:real], times, times[on_grid]) for party_names in names]
        slot, default_date = timeline.latest_grid % slots, on_grid[np.maximum(closed, 0)]
        return Dependence(
            parties, np.diff(times, prepend=0.0), slot, default_date, signs, slots, self._first_to_default
        )

    def _party(
        self, names: Sequence[str], sets: Sequence[NettingSet], times: np.ndarray, grid: np.ndarray
    ) -> PartyWeights | None:
        models = [self.models.get(name) for name in names]
        if not any(models):
            return None
        processes, laws = [model and model.law() for model in models], list[tuple[Any, Array]]()
        # Netting sets whose processes differ in their numbers alone are stepped together.
        kinds: list[Any] = list(map(jax.tree.structure, processes))
        for kind in sorted(dict.fromkeys(compress(kinds, processes)), key=str):
            applies, first = np.array([[structure == kind] for structure in kinds]), kinds.index(kind)
            rows = [processes[number if alike else first] for number, alike in enumerate(applies[:, 0])]
            laws.append((jax.tree.map(lambda *values: as_floats(values)[:, None], *rows), applies))
        common, firms = self.common_times(grid[-1]), []
        for firm, position in self.firms(names[: len(sets)], grid[-1]):
            model, terms = self.models[names[int(position)]], sets[int(position)]
            lags = terms.call_lag_days, terms.close_out_days
            firms.append((Passage.of(model, firm, times, grid, common, lags), position))
        copula = np.array([[isinstance(model, Copula)] for model in models])
        correlated = any(self._simulated("credit_correlation", name) for name in names)
        drivers = self.factors("credit_correlation", names) if correlated else None
        return PartyWeights(laws, firms, copula if copula.any() else None, drivers)

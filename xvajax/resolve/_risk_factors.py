"""SA-CVA's risk factors, as moves of a job's quotes and of its given volatilities."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from xvajax._errors import InputError
from xvajax.calibration import ReferencePlan
from xvajax.capital import RATE_TENORS, SPECIFIED_CURRENCIES, Factor
from xvajax.conventions import Equity, Inflation, currency_of, is_asset, years_between
from xvajax.curves import CreditNames, CurvePlan
from xvajax.job import Counterparty, Job
from xvajax.market import GRADES, OPTIONS, Quotes
from xvajax.models import ModelPlan, VolatilityModel
from xvajax.numerics import hats
from xvajax.resolve._credit_names import held_protection, related_names

_BUCKETS = {"sovereign": "1a", "local-government": "1b", "financials": "2", "industrials": "3", "consumer": "4"}
_BUCKETS |= {"technology": "5", "utilities": "6", "other": "7"}
# How far each kind of quote moves when its rate rises by 1.
_RATE_QUOTES = {"ois": 1, "swap": 1, "deposit": 1, "fra": 1, "future": -100, "future_1m": -100}
_RELATIVE = "fx", "fx_points", "equity", "commodity", "basis_vol", *OPTIONS


class Move(NamedTuple):
    """How far the quote at a position moves when a factor moves by 1."""

    factor: Factor
    position: int
    size: float


def tapered(factor: Factor, tenors: dict[str, float], years: float, position: int, size: float) -> Iterator[Move]:
    """Yield each tenor's move of a quote that runs for so many years. A tenor's move tapers to its neighbours."""
    for tenor, share in zip(tenors, hats(np.array([years]), np.array(list(tenors.values())))[0], strict=True):
        yield Move(factor._replace(factor=tenor), position, size * share)


@dataclass(frozen=True)
class RiskFactors:
    """The factors other than counterparties' spreads."""

    moves: list[Move]  # but for those of reference names
    vegas: dict[int, Factor]  # of each driver, by its position
    references: dict[str, Factor]  # of each name that a trade is on
    relative: Bool[np.ndarray, " quote"]  # whether a move is a share of the quote
    years: dict[int, float]  # to the end of each quote that is not on credit, by its position

    @classmethod
    def of(cls, job: Job, quotes: Quotes, curves: CurvePlan, model: ModelPlan, names: ReferencePlan | None) -> Self:
        _check_models(job, model)
        rows, fx, drivers, moves = quotes.rows, curves.curves.fx, model.drivers, list[Move]()
        assets = {name.partition("/")[2]: name for name in drivers.currencies if is_asset(name)}
        pillars = [(name, pillar) for name in assets.values() for pillar in curves.curves.assets.pillars[name]]
        ends = dict(zip(curves.system.quote.tolist(), curves.pillars, strict=True)) | model.expiries
        ends |= {pillar.position: pillar.date for _, pillar in pillars}
        years = {position: float(years_between(curves.curves.as_of, end)) for position, end in ends.items()}

        def of_asset(asset: str, measure: str) -> Factor:
            terms: Any = job.assets.terms(asset)
            if isinstance(terms, Inflation):
                return Factor("rates", measure, currency_of(asset), "inflation")
            return Factor("equity" if isinstance(terms, Equity) else "commodity", measure, str(terms.bucket))

        def vega(driver: str) -> Factor:
            if asset := assets.get(driver.partition(":")[0]):
                return of_asset(asset, "vega")
            is_pair = len(driver) == 6 and driver.isalpha()
            return Factor("fx", "vega", fx.outer(driver)) if is_pair else Factor("rates", "vega", driver[:3])

        for position in curves.system.quote.tolist():
            kind, name = rows[position].kind, rows[position].parts[0]
            rates = Factor("rates", "delta", name[:3])
            if kind in _RATE_QUOTES and name[:3] in (job.currency, *SPECIFIED_CURRENCIES):
                moves += tapered(rates, RATE_TENORS, years[position], position, _RATE_QUOTES[kind])
            elif kind in _RATE_QUOTES:
                moves.append(Move(rates, position, _RATE_QUOTES[kind]))
            elif kind in ("fx", "fx_points"):
                sides = ((side, sign) for side, sign in ((name[:3], 1), (name[3:], -1)) if side != job.currency)
                moves += [Move(Factor("fx", "delta", side), position, sign) for side, sign in sides]
        prices = (pair for pair in pillars if pair[1].kind != "dividend")
        moves += [Move(of_asset(asset, "delta"), pillar.position, 1) for asset, pillar in prices]
        spreads = [n for n, quote in quotes.of("basis_vol") if quote.parts[0] in drivers.bases]
        moves += [Move(vega(rows[position].parts[0]), position, 1) for position in (*model.expiries, *spreads)]
        vegas = {number: vega(driver) for number, driver in enumerate(drivers.names) if driver}
        references = {name: _reference_factor(job, name) for name in (names.sizes if names else ())}
        return cls(moves, vegas, references, np.array([quote.kind in _RELATIVE for quote in rows]), years)

    @property
    def factors(self) -> list[Factor]:
        return list(
            dict.fromkeys([*(move.factor for move in self.moves), *self.vegas.values(), *self.references.values()])
        )

    @property
    def curves(self) -> list[list[Factor]]:
        """Return the deltas of each currency's rates, and of each currency's inflation."""
        by_curve = defaultdict(list)
        for factor in (factor for factor in self.factors if factor[:2] == ("rates", "delta")):
            by_curve[factor.bucket, factor.factor == "inflation"].append(factor)
        return list(by_curve.values())


def _key(job: Job) -> str:
    return "capital.sa_cva" if job.capital and job.capital.sa_cva else "capital.cva"


def _check_models(job: Job, model: ModelPlan) -> None:
    for name in (name for name in model.parameters.others if name.endswith("volatility")):
        problem = f"is not supported with a given {name}, whose vega no quote has; fit it"
        raise InputError(problem, job.where, _key(job))
    for name in model.drivers.rate_smiles.values():
        raise InputError(f"is not supported with the smile of {name}; use hull-white or g2", job.where, _key(job))
    for name, settings in (job.models.fx | job.models.equity).items():
        if isinstance(settings, VolatilityModel):
            problem = f"is not supported with the volatility model of {name}; give it a built-in one"
            raise InputError(problem, job.where, _key(job))


def _is_investment_grade(party: Counterparty) -> bool:
    return GRADES.index(party.rating) <= GRADES.index("BBB")


def _reference_factor(job: Job, name: str) -> Factor:
    if not (party := next((party for party in job.counterparties if party.counterparty == name), None)):
        problem = f"needs the rating and sector of {name!r}, which a trade is on; add it to counterparties"
        raise InputError(problem, job.where, _key(job))
    is_high_yield = not _is_investment_grade(party)
    bucket = 15 if party.sector == "other" else 1 + list(_BUCKETS).index(party.sector) + 7 * is_high_yield
    return Factor("reference", "delta", str(16 + is_high_yield if name in job.credit.indices else bucket))


def spread_factors(job: Job) -> dict[str, Factor]:
    """Return the factor of the spreads of each of the job's counterparties, without its tenor."""
    hedges = list(held_protection(job))
    indices = {*job.credit.indices, *(cds.reference.counterparty for cds in hedges if cds.hedge.relation == "index")}
    family, factors = related_names(job, hedges), {}
    for party in job.counterparties:
        name = party.counterparty
        bucket = "8" if name in indices else _BUCKETS[party.sector]
        factors[name] = Factor("counterparty", "delta", bucket, "", name, family[name], _is_investment_grade(party))
    return factors


def spread_years(credit: CreditNames, as_of: np.datetime64, names: Iterable[str]) -> Float[np.ndarray, "name pillar"]:
    """Return the years to the end of each of some names' spreads, quoted or from a proxy. Padding repeats the last."""
    curves, by_contract = credit.curves, np.zeros(len(credit.contracts.rebate))
    # A spread from a proxy has the contract of the quotes that it comes from.
    for position, contract in zip(curves.quote[:, :-1][curves.used], curves.contract[curves.used], strict=True):
        if position in credit.pillars:
            by_contract[contract] = years_between(as_of, credit.pillars[position])
    numbers = {name: number for number, name in enumerate(credit.names)}
    return np.maximum.accumulate(by_contract[curves.contract] * curves.used, axis=1)[[numbers[name] for name in names]]

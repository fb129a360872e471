"""Today's SA-CVA capital, from the adjoint of CVA and of the held hedges' value."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from xvajax._errors import InputError
from xvajax.adjustments import XvaSettings
from xvajax.capital import RATE_TENORS, SPECIFIED_CURRENCIES, SPREAD_TENORS, Capital, Factor, SaCva
from xvajax.conventions import Equity, Inflation, currency_of, is_asset, years_between
from xvajax.curves import Proxies
from xvajax.hedging._instruments import HedgeInstruments, MarketHedges, unit_values
from xvajax.market import GRADES, OPTIONS
from xvajax.models import RatesModel, VolatilityModel
from xvajax.numerics import Array, Lookup, pytree, static
from xvajax.pipeline import CreditPlan, Plan, by_quote, calibrate, credit, evaluate
from xvajax.resolve import Resolved, held_protection, related_names

_BUCKETS = {"sovereign": "1a", "local-government": "1b", "financials": "2", "industrials": "3", "consumer": "4"}
_BUCKETS |= {"technology": "5", "utilities": "6", "other": "7"}
# How far each kind of quote moves when its rate rises by 1.
_RATE_QUOTES = {"ois": 1, "swap": 1, "deposit": 1, "fra": 1, "future": -100, "future_1m": -100}


@pytree
class SaCvaPlan:
    """SA-CVA's risk factors, as moves of the quotes, the spreads from proxies and each driver's given volatility."""

    charge: SaCva
    moves: Lookup  # [factor]
    relative: Bool[Array, " quote"]  # whether a move is a share of the quote
    hedges: MarketHedges
    names: CreditPlan
    notionals: Float[Array, " quote"] | None  # of the held hedges
    has_upfronts: bool = static()

    @classmethod
    def of(cls, resolved: Resolved, settings: Capital, instruments: HedgeInstruments) -> Self:
        job, rows = resolved.job, resolved.quotes.rows
        entries = list(_moves(resolved))
        factors = {factor: n for n, factor in enumerate(dict.fromkeys(factor for factor, _, _ in entries))}
        where = [factors[factor] for factor, _, _ in entries], [position for _, position, _ in entries]
        shape = len(factors), _first_driver(resolved) + len(resolved.model.drivers.names)
        relative = "fx", "fx_points", "equity", "commodity", "basis_vol", *OPTIONS
        return cls(
            SaCva.of(list(factors), job.currency, settings.parameters()),
            Lookup.of(sparse.csr_array(([size for _, _, size in entries], where), shape=shape)),
            np.array([quote.kind in relative for quote in rows]),
            instruments.market,
            instruments.names,
            instruments.net(job.held_hedges) if job.held_hedges else None,
            any(resolved.quotes.of("cds_upfront", "bond")),
        )


def _first_driver(resolved: Resolved) -> int:
    """Return the position at which the given volatilities start, after the quotes and the spreads from proxies."""
    proxies = resolved.credit.proxies
    return len(resolved.quotes.rows) + (len(proxies.beta) if proxies else 0)


def _spread_pillars(resolved: Resolved) -> Iterator[tuple[str, int, np.datetime64]]:
    """Yield the credit name, the position and the last date of each spread, whether quoted or from a proxy."""
    credit, curves = resolved.credit, resolved.credit.curves
    pillars = [
        (name, int(curves.quote[number, pillar]), int(curves.contract[number, pillar]))
        for number, name in enumerate(credit.names)
        for pillar in np.flatnonzero(curves.used[number])
    ]
    # A spread from a proxy has the contract of the quotes that it comes from.
    ends = {contract: credit.pillars[position] for _, position, contract in pillars if position in credit.pillars}
    return ((name, position, ends[contract]) for name, position, contract in pillars)


def _moves(resolved: Resolved) -> list[tuple[Factor, int, float]]:
    """Return each factor's move of each quote. A tenor moves the par quotes around it, tapering to its neighbours."""
    job, rows, fx, drivers = resolved.job, resolved.quotes.rows, resolved.curves.curves.fx, resolved.model.drivers
    moves: list[tuple[Factor, int, float]] = []

    def tapered(factor: Factor, tenors: dict[str, float], date: np.datetime64, position: int, size: float) -> None:
        for tenor, unit in zip(tenors, np.eye(len(tenors)), strict=True):
            share = np.interp(years_between(resolved.as_of, date), list(tenors.values()), unit)
            moves.append((factor._replace(factor=tenor), position, size * share))

    def of_asset(asset: str, measure: str) -> Factor:
        terms: Any = job.assets.terms(asset)
        if isinstance(terms, Inflation):
            return Factor("rates", measure, currency_of(asset), "inflation")
        return Factor("equity" if isinstance(terms, Equity) else "commodity", measure, str(terms.bucket))

    assets = {name.partition("/")[2]: name for name in drivers.currencies if is_asset(name)}

    def vega(driver: str) -> Factor:
        if asset := assets.get(driver.partition(":")[0]):
            return of_asset(asset, "vega")
        is_pair = len(driver) == 6 and driver.isalpha()
        return Factor("fx", "vega", fx.outer(driver)) if is_pair else Factor("rates", "vega", driver[:3])

    for position, pillar in zip(resolved.curves.system.quote, resolved.curves.pillars, strict=True):
        kind, name = rows[position].kind, rows[position].parts[0]
        if kind in _RATE_QUOTES and name[:3] in (job.currency, *SPECIFIED_CURRENCIES):
            tapered(Factor("rates", "delta", name[:3]), RATE_TENORS, pillar, position, _RATE_QUOTES[kind])
        elif kind in _RATE_QUOTES:
            moves.append((Factor("rates", "delta", name[:3]), position, _RATE_QUOTES[kind]))
        elif kind in ("fx", "fx_points"):
            sides = (name[:3], 1), (name[3:], -1)
            moves += [(Factor("fx", "delta", side), position, sign) for side, sign in sides if side != job.currency]
    for asset in assets.values():
        pillars = resolved.curves.curves.assets.pillars[asset]
        moves += [(of_asset(asset, "delta"), point.position, 1) for point in pillars if point.kind != "dividend"]
    spreads = [n for n, quote in resolved.quotes.of("basis_vol") if quote.parts[0] in drivers.bases]
    moves += [(vega(rows[position].parts[0]), position, 1) for position in (*resolved.model.expiries, *spreads)]
    moves += [(vega(driver), _first_driver(resolved) + n, 1) for n, driver in enumerate(drivers.names) if driver]
    for name in (name for name in resolved.model.parameters.others if name.endswith("volatility")):
        problem = f"is not supported with a given {name}, whose vega no quote has; fit it"
        raise InputError(problem, job.where, "capital.sa_cva")
    for name, model in (job.models.rates | job.models.fx | job.models.equity).items():
        if isinstance(model, RatesModel | VolatilityModel):
            problem = f"is not supported with the volatility model of {name}; give it a built-in one"
            raise InputError(problem, job.where, "capital.sa_cva")
    parties, hedges = {party.counterparty: party for party in job.counterparties}, list(held_protection(job))
    indices = {*job.credit.indices, *(cds.reference.counterparty for cds in hedges if cds.hedge.relation == "index")}
    family = related_names(job, hedges)
    for name, position, end in _spread_pillars(resolved):
        if name != job.bank and name in parties:
            bucket = "8" if name in indices else _BUCKETS[parties[name].sector]
            is_investment_grade = GRADES.index(parties[name].rating) <= GRADES.index("BBB")
            factor = Factor("counterparty", "delta", bucket, "", name, family[name], is_investment_grade)
            tapered(factor, SPREAD_TENORS, end, position, 1)
    return moves


def _held_at(proxies: Proxies, spreads: Array) -> Proxies:
    """Return proxies that give these spreads whatever the quotes: each is a beta on a fit with coefficients of 0."""
    return replace(proxies, beta=spreads, direct=jnp.full_like(proxies.direct, -1), fit=jnp.zeros_like(proxies.fit))


@jax.jit
def sa_cva(settings: SaCvaPlan, plan: Plan, quotes: Array) -> tuple[Array, Array]:
    """Return today's capital, and that of each risk class. Its gradient is a second derivative of CVA.

    A name with a proxy is a risk factor of its own, as if its spreads were quoted, and so it stays where it is when the
    factor of its proxy moves. The capital's gradient goes on through those spreads to the quotes.
    """
    proxies, parameters = plan.credit.proxies, plan.parameters
    # Regulatory CVA is unilateral, at market-implied default rates.
    unilateral = XvaSettings(integration=plan.aggregator.settings.integration, total=("cva",))
    plan = replace(plan, aggregator=replace(plan.aggregator, settings=unilateral, added={}))

    def cva(quotes: Array, spreads: Array, volatility: Array) -> Array:
        names = replace(plan.credit, proxies=proxies and _held_at(proxies, spreads))
        moved = replace(plan, credit=names, parameters=replace(parameters, volatility=volatility))
        return evaluate(moved, quotes)["cva"].sum()

    def hedges(moved: Array) -> Array:
        return unit_values(settings.hedges, settings.names, moved, quotes) @ settings.notionals

    size: Array = jnp.where(settings.relative, quotes, 1.0)
    if settings.has_upfronts:
        levels = calibrate(quotes, plan.market, parameters).levels
        fit = credit.function((levels[None], settings.names.own_quotes(quotes)), settings.names)[1]
        size = by_quote(settings.names, size, fit.per_spread)
    spreads = proxies.spreads(quotes) if proxies else jnp.zeros(0)
    to_quotes, to_spreads, to_volatility = jax.grad(cva, (0, 1, 2))(quotes, spreads, parameters.volatility)
    given = jnp.append(to_spreads, jnp.sum(to_volatility * parameters.volatility, axis=1))
    offset = 0 * quotes if settings.notionals is None else jax.grad(hedges)(quotes)
    risks = (jnp.append(size * slopes, further) for slopes, further in ((to_quotes, given), (offset, 0 * given)))
    by_class, _ = settings.charge.capital(*map(settings.moves, risks))
    return by_class.sum(), by_class


sa_cva_with_gradient = jax.jit(jax.value_and_grad(sa_cva, argnums=2, has_aux=True))

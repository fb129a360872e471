"""Resolves a job: names and dates become padded arrays."""

from collections import defaultdict
from dataclasses import dataclass

import jax
import numpy as np

from xvajax._errors import InputError, located
from xvajax.calibration._credit import CreditNames
from xvajax.calibration._curves import CurvePlan
from xvajax.calibration._funding import FundingCurve
from xvajax.calibration._model import ModelPlan
from xvajax.capital._add_ons import AddOns
from xvajax.capital._positions import Positions
from xvajax.capital._rules import cva_weight, risk_weight
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import days, years_between
from xvajax.exposure._collapsed import CollapsedValuer, collapses
from xvajax.exposure._flows import net
from xvajax.exposure._fx_options import FxOptionValuer
from xvajax.exposure._plain import PlainValuer
from xvajax.job._job import Job
from xvajax.job._simulation import Simulation
from xvajax.market._curves import Curves
from xvajax.market._fixings import Fixings
from xvajax.market._fx import FxTree
from xvajax.market._quotes import Quotes
from xvajax.models._states import Draws
from xvajax.numerics._arrays import pad
from xvajax.numerics._draws import pseudo_normals, sobol_normals
from xvajax.numerics._lookup import Lookup
from xvajax.pipeline._plan import BookPlan, CapitalPlan, CreditPlan, MarketPlan, Plan
from xvajax.products._flows import expand
from xvajax.products._pieces import FxVanilla, Piece
from xvajax.products._trade import Trade
from xvajax.products._values import check_market

_DATE_CLASS = 8
# Rows of states × paths in one block: small enough to stay in the processor's cache.
_BLOCK_ELEMENTS = 2**16
_MOST_DRAW_BYTES = 8 * 2**30


@dataclass(frozen=True)
class Book:
    """The trades as flows and options, each owned by a position in `trades`."""

    trades: list[str]
    places: list[str]
    netting_set: np.ndarray  # [trade]
    pieces: list[tuple[int, Piece]]
    flows: np.ndarray
    options: list[tuple[int, FxVanilla]]

    def currencies(self, base: str, where: str) -> dict[str, str]:
        """Each currency that must be simulated, with a trade that needs it."""
        needed = {base: where}
        for column in ("currency", "reset_currency"):
            owners = dict(zip(self.flows[column][::-1], self.flows["owner"][::-1], strict=True))
            needed |= {name: self.places[owner] for name, owner in owners.items() if name}
        for owner, option in self.options:
            needed = dict.fromkeys((option.pair[:3], option.pair[3:]), self.places[owner]) | needed
        return needed


@dataclass(frozen=True)
class Resolved:
    """The plan, with all that is needed to label its results and to explain its failures."""

    job: Job
    plan: Plan
    quotes: Quotes
    curves: CurvePlan
    credit: CreditNames
    model: ModelPlan
    book: Book
    dates: np.ndarray


def resolve(job: Job) -> Resolved:
    """Check that the market covers the book, and build the plan."""
    with located(job.where):
        conventions = Conventions(job.conventions)
        for currency, name in job.curves.discount.items():
            if conventions.index(name).currency != currency:
                raise InputError(
                    f"{name!r} is not a {currency} index; name one that is", key=f"curves.discount.{currency}"
                )
        quotes, fixings = Quotes(job.quotes), Fixings(job.fixings, job.as_of, conventions)
        _check_total(job, quotes)
        reversion = {currency: model.mean_reversion for currency, model in job.models.rates.items()}
        curve_plan = CurvePlan.of(quotes, FxTree(quotes, job.currency), fixings, conventions, job.curves, reversion)
        curves = curve_plan.curves
        book = _book(job, conventions, fixings, curves)
        model = ModelPlan.of(book.currencies(job.currency, job.where), quotes, curves, fixings, conventions, job.models)
        names = {row.counterparty: row.origin.place or f"netting set {row.netting_set}" for row in job.netting_sets}
        names |= {job.bank: f"{job.where}: bank"} if job.bank else {}
        credit = CreditNames.of(names, quotes, curves, job.credit)
        payments = np.concatenate([book.flows["pay"], days([option.delivery for _, option in book.options])])
        last_payment = np.append(payments, curves.as_of).max()
        dates = job.simulation.dates(curves.as_of, last_payment, conventions.home_index(job.currency).calendar)
        number = {name: position for position, name in enumerate(names)}
        parties = np.array(
            [[number[name] for name in (row.counterparty, job.bank) if name] for row in job.netting_sets]
        )
        plan = _plan(job, quotes, curve_plan, credit, parties, model, book, dates)
    return Resolved(job, jax.device_put(plan), quotes, curve_plan, credit, model, book, dates)


def _check_total(job: Job, quotes: Quotes) -> None:
    funded = any(quotes.of("funding")), "add funding/borrow and funding/lend quotes"
    needs = {"dva": (job.bank, "name the bank"), "fca": funded, "fba": funded, "kva": (job.capital, "add [capital]")}
    for name in job.xva.total or ():
        if name in needs and not needs[name][0]:
            raise InputError(f"holds {name}, which this job does not compute; {needs[name][1]}", key="xva.total")
    if job.xva.first_to_default and not job.bank:
        raise InputError("needs the bank's own credit curve; name the bank", key="xva.first_to_default")


def _book(job: Job, conventions: Conventions, fixings: Fixings, curves: Curves) -> Book:
    sets = {row.netting_set: position for position, row in enumerate(job.netting_sets)}
    first: dict[str, Trade] = {}
    by_row = []
    for row, trade in enumerate(job.trades):
        first.setdefault(trade.trade, trade)
        with located(trade.where):
            by_row += [(row, piece) for piece in trade.pieces(conventions, fixings)]
    flows = expand(by_row, fixings, rows := [trade.where for trade in job.trades])
    check_market(flows, curves, rows)
    owners = {name: position for position, name in enumerate(first)}
    owner_of_row = np.array([owners[trade.trade] for trade in job.trades], int)
    flows["owner"], pieces = owner_of_row[flows["owner"]], [(int(owner_of_row[row]), piece) for row, piece in by_row]
    places, netting_set = (
        [trade.where for trade in first.values()],
        [sets[trade.netting_set] for trade in first.values()],
    )
    options = [(owner, piece) for owner, piece in pieces if isinstance(piece, FxVanilla)]
    for pair, owner in {option.pair: owner for owner, option in options[::-1]}.items():
        with located(places[owner]):
            for currency in (pair[:3], pair[3:]):
                curves.log_value(currency, np.atleast_1d(curves.as_of))
    return Book(list(owners), places, np.array(netting_set, int), pieces, flows, options)


def _plan(
    job: Job,
    quotes: Quotes,
    curve_plan: CurvePlan,
    credit: CreditNames,
    parties: np.ndarray,
    model: ModelPlan,
    book: Book,
    dates: np.ndarray,
) -> Plan:
    curves, drivers, simulation = curve_plan.curves, model.drivers, job.simulation
    currencies = drivers.currencies
    padded = pad(dates, -(-len(dates) // _DATE_CLASS) * _DATE_CLASS, dates[-1])
    times = years_between(curves.as_of, padded)
    draws = _draws(simulation, times[: len(dates)], len(times), len(drivers.names))

    flows = book.flows.copy()
    flows["owner"] = book.netting_set[flows["owner"]]
    flows = net(flows)
    fast = collapses(flows) & (simulation.valuer == "fast")
    options = [(int(book.netting_set[owner]), option) for owner, option in book.options]
    collapsed = None
    if fast.any():
        collapsed = CollapsedValuer.of(
            flows[fast], curves, drivers, times, model.parameters.reversion, simulation.terms
        )
    plain = None if fast.all() else PlainValuer.of(flows[~fast], curves, drivers)
    rows = len(parties) * len(currencies) + (len(plain.reset_fixing) if plain else 0) + 2 * len(options)

    def funding(side: str) -> FundingCurve:
        return FundingCurve.of(side, quotes, curves.as_of, times)

    spreads = (funding("borrow"), funding("lend")) if any(quotes.of("funding")) else None
    return Plan(
        MarketPlan(times, curve_plan.system, model.system, drivers.step_nodes(times), spreads),
        CreditPlan(times, credit.contracts, jax.tree.map(lambda rows: rows[parties], credit.curves)),
        BookPlan(
            times=times,
            log_unit_value=Lookup.of(
                curves.each(curves.log_value, currencies * len(times), padded.repeat(len(currencies)))
            ),
            collapsed=collapsed,
            plain=plain,
            fx_options=FxOptionValuer.of(options, curves, drivers) if options else None,
            capital=_capital(job, book, options, currencies, Positions(curves.as_of, times, job.currency)),
            sets=len(parties),
            settings=job.xva,
            block=_block(simulation.paths, rows),
        ),
        draws,
    )


def _capital(
    job: Job, book: Book, options: list[tuple[int, FxVanilla]], currencies: list[str], positions: Positions
) -> CapitalPlan | None:
    if not job.capital:
        return None
    by_trade = defaultdict(list)
    for owner, piece in book.pieces:
        by_trade[owner].append(piece)
    for owner in np.unique(book.flows["owner"]):
        positions.add(int(book.netting_set[owner]), by_trade[owner], book.places[owner])
    known = {row.counterparty: row for row in job.counterparties}
    parties = [known[row.counterparty] for row in job.netting_sets]
    return CapitalPlan(
        AddOns.of(positions, options, currencies, len(parties)),
        np.array(
            [risk_weight(one.rating, one.sector) if one.risk_weight is None else one.risk_weight for one in parties]
        ),
        np.array([cva_weight(one.rating, one.sector) for one in parties]),
        np.array(job.capital.cost),
        np.array(job.capital.ratio),
    )


def _draws(simulation: Simulation, times: np.ndarray, steps: int, factors: int) -> Draws:
    if (size := 16 * steps * factors * simulation.paths) > _MOST_DRAW_BYTES:
        problem = (
            f"{simulation.paths:,} paths on {len(times)} dates need {size / 2**30:.0f} GB of draws, past the limit"
        )
        raise InputError(f"{problem} of 8 GB; use fewer paths or a coarser grid", key="simulation.paths")
    step, bridge = np.zeros((2, steps, factors, simulation.paths))
    count = simulation.paths // simulation.replications
    shape = len(times) - 1, factors, count
    for replication in range(simulation.replications):
        own, seed = (
            np.s_[1 : len(times), :, replication * count : (replication + 1) * count],
            [simulation.seed, replication],
        )
        sobol = simulation.sequence == "sobol"
        step[own] = sobol_normals(times[1:], factors, count, [*seed, 1]) if sobol else pseudo_normals(shape, [*seed, 1])
        bridge[own] = pseudo_normals(shape, [*seed, 2])
    return Draws(step, bridge)


def _block(paths: int, rows: int) -> int:
    """The largest divisor of the paths that keeps a block small, unless that leaves it very few."""
    most = max(_BLOCK_ELEMENTS // rows, 512)
    divisors = [size for size in range(1, min(paths, 4 * most) + 1) if paths % size == 0]
    return min(divisors, key=lambda size: abs(np.log(size / most)))

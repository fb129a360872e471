"""One run: the market, the book and the settings."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import field_serializer, field_validator, model_validator

from xvajax._errors import MOST_PROBLEMS, InputError, apart, choices, shown, together
from xvajax._records import Currency, Date, Name, Record
from xvajax.adjustments import ADJUSTMENTS, METRICS, Adjustments, XvaSettings
from xvajax.calibration import PastQuote
from xvajax.capital import Capital
from xvajax.conventions import CLASSES, Assets, Calendars, Convention, Conventions, Holidays, check_sections_apply
from xvajax.curves import CreditSettings
from xvajax.exposure import MarginSettings, Shock
from xvajax.job._bank import BalanceSheet, Clearing
from xvajax.job._compute import Compute, Risk
from xvajax.job._currency_signs import sign_problems
from xvajax.job._hedging import Covariance, HedgeInstrument, Hedging
from xvajax.job._input import Input
from xvajax.job._parties import Counterparty, HeldHedge, NettingSet
from xvajax.job._real_world import RealWorld
from xvajax.job._stated import digest
from xvajax.job._tables import table_of
from xvajax.job._warnings import WarningSettings
from xvajax.market import CurveSettings, Fixing, Quote, Rating, Transition
from xvajax.models import Models
from xvajax.products import Trade
from xvajax.simulation import Simulation

FORMAT_VERSION = 1
TABLES: dict[str, type[Record]] = {
    "quotes": Quote,
    "trades": Trade,
    "netting_sets": NettingSet,
    "counterparties": Counterparty,
    "fixings": Fixing,
    "transitions": Transition,
    "shocks": Shock,
    "held_hedges": HeldHedge,
    "history": PastQuote,
    "cleared_trades": Trade,
    "hedge_trades": Trade,
    "hedge_instruments": HedgeInstrument,
    "hedge_covariance": Covariance,
}


class Job(Record):
    """Everything that a run needs. The settings are those of `job.toml`, as dicts.

    Each table is a DataFrame, or a list of records or dicts, with the columns of its file; `quotes` may also be a
    mapping from id to value. `job.replace(...)` gives a changed copy.
    """

    version: int = FORMAT_VERSION
    as_of: Date
    currency: Currency
    bank: Name | None = None
    bank_rating: Rating = "unrated"

    simulation: Simulation = Simulation()
    models: Models = Models()
    calendars: dict[str, Holidays] = {}
    conventions: dict[str, Convention] = {}
    assets: Assets = Assets()
    curves: CurveSettings = CurveSettings()
    credit: CreditSettings = CreditSettings()
    xva: XvaSettings = XvaSettings()
    adjustments: Adjustments = {}
    margin: MarginSettings = MarginSettings()
    capital: Capital | None = None
    real_world: RealWorld | None = None
    balance_sheet: BalanceSheet | None = None
    clearing: Clearing | None = None
    risk: Risk = Risk()
    hedging: Hedging = Hedging()
    compute: Compute = Compute()
    input: Input = Input()
    warnings: WarningSettings = WarningSettings()

    quotes: Annotated[tuple[Quote, ...], table_of("quotes", Quote)]
    trades: Annotated[tuple[Trade, ...], table_of("trades", Trade)]
    netting_sets: Annotated[tuple[NettingSet, ...], table_of("netting_sets", NettingSet)]
    counterparties: Annotated[tuple[Counterparty, ...], table_of("counterparties", Counterparty)]
    fixings: Annotated[tuple[Fixing, ...], table_of("fixings", Fixing)] = ()
    transitions: Annotated[tuple[Transition, ...], table_of("transitions", Transition)] = ()
    shocks: Annotated[tuple[Shock, ...], table_of("shocks", Shock)] = ()
    held_hedges: Annotated[tuple[HeldHedge, ...], table_of("held_hedges", HeldHedge)] = ()
    history: Annotated[tuple[PastQuote, ...], table_of("history", PastQuote)] = ()
    cleared_trades: Annotated[tuple[Trade, ...], table_of("cleared_trades", Trade)] = ()
    hedge_trades: Annotated[tuple[Trade, ...], table_of("hedge_trades", Trade)] = ()
    hedge_instruments: Annotated[tuple[HedgeInstrument, ...], table_of("hedge_instruments", HedgeInstrument)] = ()
    hedge_covariance: Annotated[tuple[Covariance, ...], table_of("hedge_covariance", Covariance)] = ()

    @field_validator("version")
    @classmethod
    def _check_version(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            problem = f"{version} is not a job format that this xvajax reads, which is {FORMAT_VERSION}"
            raise InputError(f"{problem}; upgrade")
        return version

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if not self.netting_sets:
            raise InputError("has no rows; add a netting set", "netting_sets")
        if problems := list(islice(name_problems(self), MOST_PROBLEMS)):
            raise together(problems)
        return self

    @model_validator(mode="after")
    def _check_metrics(self) -> Self:
        named = {"xva.total": (self.xva.total, ADJUSTMENTS), "risk.by_set": (self.risk.by_set, METRICS)}
        for key, (names, built_in) in named.items():
            known, noun = (*built_in, *self.adjustments), "a metric" if built_in is METRICS else "an adjustment"
            for number, name in enumerate(names or ()):
                if name not in known:
                    raise InputError(f"{shown(name)} is not {noun}; {choices(name, known)}", key=f"{key}.{number}")
        return self

    @model_validator(mode="after")
    def _check_moves(self) -> Self:
        table = {"history": "history", "covariance": "hedge_covariance"}.get(self.hedging.moves or "")
        if table and not getattr(self, table):
            raise InputError(f"needs the table {table}; add it, or remove this key", key="hedging.moves")
        return self

    @property
    def where(self) -> str:
        """Return the place of the settings, for error messages."""
        return self.origin.place or "job"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `job.toml` and CSV tables, which `xvajax.load` reads back as an equal job. No file is replaced."""
        from xvajax.io import save_job

        save_job(self, Path(folder))

    def digest(self) -> str:
        """Return the SHA-256 of the settings and tables, as results record it. Equal jobs have the same."""
        return digest(self)

    @field_serializer("input")
    def _dump_input(self, _: Input) -> Input:
        """Dump the default `input`, since dumped tables hold decimals under xvajax's own column names."""
        return Input()

    def __eq__(self, other: object) -> bool:
        """Compare two jobs apart from `input`, which says only how the tables were written."""
        if not isinstance(other, Job):
            return NotImplemented
        return self.__dict__ | {"input": None} == other.__dict__ | {"input": None}

    def __repr_args__(self) -> Any:
        counts = ("quotes", len(self.quotes)), ("trades", len(self.trades))
        return [("as_of", self.as_of), ("currency", self.currency), *counts]


def conventions_of(job: Job) -> Conventions:
    """Return the built-in conventions and calendars, with a job's own."""
    return Conventions(job.conventions, job.assets, job.calendars)


def booked_hedges(
    job: Job, trades: Sequence[Trade] | None = None, instruments: Sequence[HedgeInstrument] = ()
) -> tuple[Trade, ...]:
    """Return the hedge trades that are held, which are those that none of the `instruments` offers.

    The `trades` are by default the job's, and one of those that the job offers is never held.
    """
    offered = {row.trade for row in (*instruments, *(job.hedge_instruments if trades is None else ()))}
    return tuple(trade for trade in (job.hedge_trades if trades is None else trades) if trade.trade not in offered)


def check_calendars(job: Job) -> None:
    """Refuse holidays that are under the wrong calendar's name, and so would have no effect."""
    if job.calendars:
        assets = (terms for kind in CLASSES for terms in getattr(job.assets, kind).values())
        indices = conventions_of(job).indices.values()
        named = *indices, *job.conventions.values(), *assets, *job.trades, *job.cleared_trades, *job.hedge_trades
        check_sections_apply(job.calendars, {getattr(record, "calendar", None) or "" for record in named})


def name_problems(job: Job, unread: Mapping[str, Set[str] | None] | None = None) -> Iterator[InputError]:
    """Yield an error for each name that repeats or leads nowhere.

    `unread` has, by table, the names in its bad rows, or `None` if those could be any.
    """
    hints: dict[tuple[str, str], str] = {}
    known: dict[str, dict[str, Record]] = {"counterparties": {}, "netting_sets": {}}

    def require(name: str, key: str, table: str, where: str) -> Iterator[InputError]:
        others = (unread or {}).get(table, set())
        if name not in known[table] and others is not None and name not in others:
            hint = hints[table, name] = hints.get((table, name)) or choices(name, known[table])
            yield InputError(f"{shown(name)} is not in {table}; add it there, or correct it: {hint}", where, key)

    for table, key in (("counterparties", "counterparty"), ("netting_sets", "netting_set")):
        for row in getattr(job, table):
            if (name := getattr(row, key)) in known[table]:
                problem = f"{shown(name)} repeats {known[table][name].origin.place or 'an earlier row'}"
                yield InputError(f"{problem}; keep one of them", row.origin.place or table, key)
            known[table].setdefault(name, row)
    for netting_set in job.netting_sets:
        yield from require(netting_set.counterparty, "counterparty", "counterparties", netting_set.where)
        if netting_set.counterparty == job.bank:
            problem = f"{job.bank!r} is the bank itself; name the other party"
            yield InputError(problem, netting_set.where, "counterparty")
    for trade in (trade for trade in job.trades if trade.netting_set not in known["netting_sets"]):
        yield from require(trade.netting_set, "netting_set", "netting_sets", trade.where)
    if "currency" not in (unread or {}):
        trades = *job.trades, *job.cleared_trades, *job.hedge_trades
        yield from sign_problems((*trades, *job.netting_sets, *job.held_hedges), job.currency)
    yield from _repeats(job.trades)
    yield from _repeats(job.cleared_trades)
    yield from _repeats(job.hedge_trades)
    if "calendars" not in (unread or {}):
        yield from _unknown_calendars(job)


def _unknown_calendars(job: Job) -> Iterator[InputError]:
    try:
        calendars = Calendars(job.calendars)
    except InputError as error:
        yield from apart(error, job.where)
        return
    for trade in (*job.trades, *job.cleared_trades, *job.hedge_trades):
        try:
            calendars.resolve(getattr(trade, "calendar", None) or "WEEKENDS")
        except InputError as error:
            yield InputError(error.problem, trade.where, "calendar")


def _repeats(trades: Iterable[Trade]) -> Iterator[InputError]:
    first: dict[str, Trade] = {}
    legs: dict[str, Trade] = {}
    for trade in trades:
        earlier, leg = first.get(trade.trade), repr(trade) if trade.is_leg else ""
        if earlier and not (trade.is_leg and earlier.is_leg):
            yield InputError(f"repeats the id of {earlier.where}; only legs may share an id", trade.where)
        elif earlier and trade.netting_set != earlier.netting_set:
            yield InputError(f"is not in the netting set of {earlier.where}; put a trade's legs in one", trade.where)
        elif leg and leg in legs:
            yield InputError(f"repeats the leg of {legs[leg].where}; remove it, or add the notionals", trade.where)
        first.setdefault(trade.trade, trade)
        legs[leg] = trade

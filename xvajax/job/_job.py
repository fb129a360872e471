"""One run: the market, the book and the settings."""

from collections.abc import Iterable
from typing import Annotated, Any, Self, TypeVar

from pydantic import field_validator, model_validator

from xvajax._errors import InputError, choices
from xvajax._records import Currency, Date, Name, Record, shown
from xvajax.adjustments._settings import XvaSettings
from xvajax.calibration._credit import CreditSettings
from xvajax.capital._rules import Capital
from xvajax.conventions._indices import Convention
from xvajax.exposure._historical import Shock
from xvajax.exposure._margin import MarginSettings
from xvajax.job._compute import Compute, Risk
from xvajax.job._parties import Counterparty, HeldHedge, NettingSet
from xvajax.job._simulation import Simulation
from xvajax.job._tables import table_of, trade_of
from xvajax.market._curves import CurveSettings
from xvajax.market._fixings import Fixing
from xvajax.market._quotes import Quote
from xvajax.market._ratings import Rating, Transition
from xvajax.models._settings import Models
from xvajax.products._trade import Trade

FORMAT_VERSION = 1
R = TypeVar("R", bound=Record)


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
    conventions: dict[str, Convention] = {}
    curves: CurveSettings = CurveSettings()
    credit: CreditSettings = CreditSettings()
    xva: XvaSettings = XvaSettings()
    margin: MarginSettings = MarginSettings()
    capital: Capital | None = None
    risk: Risk = Risk()
    compute: Compute = Compute()

    quotes: Annotated[tuple[Quote, ...], table_of("quotes", Quote)]
    trades: Annotated[tuple[Trade, ...], table_of("trades", Trade, trade_of)]
    netting_sets: Annotated[tuple[NettingSet, ...], table_of("netting_sets", NettingSet)]
    counterparties: Annotated[tuple[Counterparty, ...], table_of("counterparties", Counterparty)]
    fixings: Annotated[tuple[Fixing, ...], table_of("fixings", Fixing)] = ()
    transitions: Annotated[tuple[Transition, ...], table_of("transitions", Transition)] = ()
    shocks: Annotated[tuple[Shock, ...], table_of("shocks", Shock)] = ()
    held_hedges: Annotated[tuple[HeldHedge, ...], table_of("held_hedges", HeldHedge)] = ()

    @field_validator("version")
    @classmethod
    def _check_version(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise InputError(
                f"{version} is not a job format that this xvajax reads, which is {FORMAT_VERSION}; upgrade"
            )
        return version

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = _unique(self.counterparties, "counterparty", "counterparties")
        sets = _unique(self.netting_sets, "netting_set", "netting_sets")
        if not sets:
            raise InputError("has no rows; add a netting set", "netting_sets")
        for netting_set in self.netting_sets:
            where = netting_set.where
            _require(netting_set.counterparty, names, "counterparty", "counterparties", where)
            if netting_set.counterparty == self.bank:
                raise InputError(f"{self.bank!r} is the bank itself; name the other party", where, "counterparty")
        first: dict[str, Trade] = {}
        legs: dict[str, Trade] = {}
        for trade in self.trades:
            _require(trade.netting_set, sets, "netting_set", "netting_sets", trade.where)
            earlier = first.get(trade.trade)
            if earlier and not (trade.is_leg and earlier.is_leg):
                raise InputError(f"repeats the id of {earlier.where}; only legs may share an id", trade.where)
            if earlier and trade.netting_set != earlier.netting_set:
                raise InputError(
                    f"is not in the netting set of {earlier.where}; put a trade's legs in one", trade.where
                )
            if trade.is_leg and repr(trade) in legs:
                raise InputError(
                    f"repeats the leg of {legs[repr(trade)].where}; remove it, or add the notionals", trade.where
                )
            first.setdefault(trade.trade, trade)
            if trade.is_leg:
                legs[repr(trade)] = trade
        return self

    @property
    def where(self) -> str:
        """The place of the settings, for error messages."""
        return self.origin.place or "job"

    def __repr_args__(self) -> Any:
        return [
            ("as_of", self.as_of),
            ("currency", self.currency),
            ("quotes", len(self.quotes)),
            ("trades", len(self.trades)),
        ]


def _unique(rows: Iterable[R], key: str, table: str) -> dict[str, R]:
    found: dict[str, R] = {}
    for row in rows:
        name = getattr(row, key)
        if name in found:
            problem = f"{shown(name)} repeats {found[name].origin.place or 'an earlier row'}; keep one of them"
            raise InputError(problem, row.origin.place or table, key)
        found[name] = row
    return found


def _require(name: str, known: dict[str, R], key: str, table: str, where: str) -> None:
    if name not in known:
        raise InputError(
            f"{shown(name)} is not in {table}; add it there, or correct it: {choices(name, known)}", where, key
        )

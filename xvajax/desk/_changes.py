"""A change to the book, and the netting sets that it touches, before and after."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from xvajax._errors import InputError, choices, located, shown
from xvajax.curves import CROSS_SECTION
from xvajax.desk._inputs import table
from xvajax.job import USUAL, Counterparty, HeldHedge, Input, Job, NettingSet
from xvajax.products import Trade
from xvajax.resolve import capital_hedges, held_protection


@dataclass(frozen=True, init=False)
class Change:
    """What a deal would do to the book.

    Args:
        add: a table of new trades.
        amend: a table of trades, which replace those with their ids.
        unwind: the ids of trades that end.
        novate: for some ids, the netting set that the trade moves to.
        netting_sets: a table of new netting sets, or of new terms for those with their names.
        counterparties: a table of new counterparties, each with quotes in the job or a proxy.
        input: how the tables are written, as under `[input]`.
    """

    add: tuple[Trade, ...]
    amend: tuple[Trade, ...]
    unwind: tuple[str, ...]
    novate: dict[str, str]
    netting_sets: tuple[NettingSet, ...]
    counterparties: tuple[Counterparty, ...]

    def __init__(
        self,
        *,
        add: Any = (),
        amend: Any = (),
        unwind: str | Iterable[str] = (),
        novate: Mapping[str, str] | None = None,
        netting_sets: Any = (),
        counterparties: Any = (),
        input: Input | Mapping[str, Any] = USUAL,
    ) -> None:
        trade: Any = Trade
        settings = input if isinstance(input, Input) else Input(**input)
        self.__dict__.update(
            add=table("add", trade, add, settings),
            amend=table("amend", trade, amend, settings),
            unwind=(unwind,) if isinstance(unwind, str) else tuple(unwind),
            novate=dict(novate or {}),
            netting_sets=table("netting_sets", NettingSet, netting_sets, settings),
            counterparties=table("counterparties", Counterparty, counterparties, settings),
        )
        if not any(self.__dict__.values()):
            raise InputError("changes nothing; give trades to add, amend, unwind or novate, or netting sets", "Change")

    @property
    def only_adds(self) -> bool:
        """Return whether the change consists of new trades alone."""
        return not (self.amend or self.unwind or self.novate or self.netting_sets or self.counterparties)


class Contents:
    """A job's rows by netting set, from which parts of it are made."""

    def __init__(self, job: Job) -> None:
        self.job, self.sets = job, {netting_set.netting_set: netting_set for netting_set in job.netting_sets}
        self.homes, self._rows = {trade.trade: trade.netting_set for trade in job.trades}, defaultdict(list)
        self._protection = list(held_protection(job))
        self._hedged = {protection.hedged for protection in self._protection}
        self._others: list[HeldHedge] = []
        if job.capital and job.capital.projects_sa_cva:
            # SA-CVA nets a counterparty's netting sets even without protection, and counts every hedge.
            self._hedged = {party.counterparty for party in job.counterparties}
            self._others = [hedge for hedge in capital_hedges(job) if not hedge.quote.startswith("cds")]
        for row in job.trades:
            self._rows[row.netting_set].append(row)

    def _sets_after(self, change: Change) -> dict[str, NettingSet]:
        return self.sets | {terms.netting_set: terms for terms in change.netting_sets}

    def touched(self, change: Change) -> list[str]:
        """Return the netting sets that a change alters, with those that share their funding or their protection."""
        sets, leaving = self._sets_after(change), dict[str, str]()
        amended = {trade.trade for trade in change.amend}
        for key, ids in (("amend", amended), ("unwind", change.unwind), ("novate", change.novate)):
            for name in ids:
                if name not in self.homes:
                    raise InputError(f"{shown(name)} is not one of the job's trades; {choices(name, self.homes)}", key)
                if leaving.setdefault(name, key) != key:
                    raise InputError(f"{shown(name)} is also in {leaving[name]}; keep one", key)
        for trade in (trade for trade in change.add if trade.trade in self.homes):
            raise InputError("has the id of one of the job's trades; give it another, or amend that one", trade.where)
        parties = self.job.counterparties if change.counterparties else ()
        known = {party.counterparty for party in parties}
        for party in (party for party in change.counterparties if party.counterparty in known):
            problem = f"{party.counterparty!r} is one of the job's counterparties already"
            raise InputError(f"{problem}; remove it", party.where)
        names = {trade.netting_set: trade.where for trade in (*change.add, *change.amend)}
        names |= dict.fromkeys(change.novate.values(), "novate")
        for name in (name for name in names if name not in sets):
            with located(names[name]):
                remedy = f"give its terms in netting_sets, or {choices(name, sets)}"
                raise InputError(f"{shown(name)} is not a netting set; {remedy}")
        touched = {*names, *(self.homes[name] for name in leaving)}
        touched |= {terms.netting_set for terms in change.netting_sets}
        if any(not party.proxy for party in change.counterparties):
            # A new counterparty with quotes of its own joins the cross-section's fit, and so moves those proxies.
            fitted = {party.counterparty for party in parties if party.proxy == CROSS_SECTION}
            touched |= {name for name, terms in sets.items() if terms.counterparty in fitted}
        exposed = {terms[name].counterparty for terms in (self.sets, sets) for name in touched if name in terms}
        hedged = exposed & self._hedged
        touched |= {name for name, netting_set in sets.items() if netting_set.counterparty in hedged}
        pools = {terms[name].funding_set for terms in (self.sets, sets) for name in touched if name in terms} - {None}
        if not touched:
            raise InputError("alters no netting set; give the new counterparty one", "Change")
        return [name for name, netting_set in sets.items() if name in touched or netting_set.funding_set in pools]

    def part(self, names: Sequence[str], change: Change | None = None, *, empty: bool = False) -> Job | None:
        """Return a job of the named netting sets, with any `change` made; or `None` if none of them exists.

        If `empty`, it holds only the trades that the change adds or amends.
        """
        job, terms = self.job, self._sets_after(change) if change else self.sets
        sets = [terms[name] for name in names if name in terms]
        trades = [row for name in names if not empty for row in self._rows.get(name, ())]
        if change:
            gone = {*change.unwind, *(trade.trade for trade in change.amend)}
            homes = change.novate
            moved = [row.replace(netting_set=homes[row.trade]) if row.trade in homes else row for row in trades]
            trades = [*(row for row in moved if row.trade not in gone), *change.amend, *change.add]
        if not sets:
            return None
        exposed = {netting_set.counterparty for netting_set in sets}
        hedges = [cds.hedge for cds in self._protection if cds.hedged in exposed]
        # These netting sets may lack what an adjustment in the total needs; callers add the total up themselves.
        total = tuple(name for name in job.xva.total or () if name not in ("colva", "mva"))
        return job.replace(
            trades=trades,
            netting_sets=sets,
            counterparties=(*job.counterparties, *(change.counterparties if change else ())),
            shocks=job.shocks * any(netting_set.initial_margin == "historical" for netting_set in sets),
            held_hedges=[*hedges, *self._others],
            hedge_trades=(),
            xva=job.xva.replace(total=total or None),
            risk={},
        )

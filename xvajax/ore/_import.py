"""Puts a set-up's trades together with the market that they need, and writes the job."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from xvajax._errors import InputError, located, shown, together
from xvajax._notation import Notation, written_in
from xvajax._records import Origin, parse_name
from xvajax.checks import Findings, Forgiving, TradeNeeds, check
from xvajax.conventions import CLASSES, Conventions, advance, days
from xvajax.io import check_folder, csv_text, write_job
from xvajax.job import FORMAT_VERSION, Job, records
from xvajax.ore._correlations import correlations
from xvajax.ore._inflation import latest_months, published
from xvajax.ore._market import OreMarket
from xvajax.ore._netting import agreement, netting_id
from xvajax.ore._parts import Note, Part, merged, nested
from xvajax.ore._setup import Setup
from xvajax.ore._simulation import settings
from xvajax.ore._spreads import funding
from xvajax.ore._trades import TradeReader
from xvajax.ore._xml import Node, read_xml
from xvajax.products import Trade

_FIRST_COLUMNS = ["trade", "netting_set", "type", "side", "notional", "currency", "index", "asset"]
_FIRST_COLUMNS += ["start", "end", "rate"]
_ORDER = ("index", "currency", "spot", *CLASSES, "credit")


def import_ore(
    master: str | os.PathLike[str], folder: str | os.PathLike[str], *, skip_unsupported: bool = False
) -> pd.DataFrame:
    """Convert a set-up of the Open Source Risk Engine (ORE) into a job, and write it to a folder.

    Args:
        master: the set-up's master file, `ore.xml`.
        folder: where to write `job.toml`, the tables and `import_notes.csv`. No file is replaced.
        skip_unsupported: leave out the trades that cannot be represented. Otherwise they raise an `InputError` that
            names them.

    Returns:
        A table of `kind, place, message`, with a row for each thing that was `approximated` or `left out`, or is still
        `to do`.
    """
    check_folder(Path(folder))
    with located(str(master)), written_in(Notation(".", "day-first")):
        book = _Book(OreMarket(Setup(Path(master))))
        book.drop_what_cannot_be_resolved()
        if book.refused and not (skip_unsupported and book.trades):
            remedy = "--skip-unsupported leaves them out" if book.trades else "no other trade is left"
            names = ", ".join(list(book.refused)[:10]) + ", …" * (len(book.refused) > 10)
            first = InputError(f"cannot represent {len(book.refused):,} of its trades ({names}); {remedy}")
            raise together([first, *book.refused.values()])
        if not book.trades:
            raise InputError("has no live trades; name a portfolio that has some")
        job_settings, tables, whole = book.job()
        tables["fixings"] = book.fixings(Job(**job_settings, **tables), whole)
    skipped = [Note("left out", error.where, f"{error.key}: {error.problem}") for error in book.refused.values()]
    all_notes = [*skipped, *dict.fromkeys(whole.notes), *_to_do(job_settings, tables)]
    notes = pd.DataFrame(all_notes, columns=list(Note._fields))
    files = {f"{name}.csv": csv_text(_frame(rows)) for name, rows in tables.items() if rows}
    write_job(Path(folder), files | {"job.toml": tomli_w.dumps(job_settings), "import_notes.csv": csv_text(notes)})
    return notes


def _last_payment(row: dict[str, Any]) -> Any:
    """Return a row's last payment date. A row that leaves its lag to its index is given the longest usual lag."""
    lag = row.get("payment_lag", 0 if row["type"] in ("leg", "fra") or {"pair", "asset"} & row.keys() else 2)
    return advance(advance(row["end"], 0, calendar := row.get("calendar", "WEEKENDS")), lag, calendar)


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, dtype=object).dropna(axis=1, how="all")
    first = [name for name in _FIRST_COLUMNS if name in table and "trade" in table]
    return table[[*first, *(name for name in table if name not in first)]]


def _to_do(job_settings: dict[str, Any], tables: dict[str, Any]) -> list[Note]:
    findings = check(Job(**job_settings, **tables), strict=True, calibrate=False).fillna("")
    rows = findings.to_numpy().tolist()
    return [Note("to do", place, ": ".join(map(str, filter(None, rest)))) for _, place, *rest in rows]


def _trade_needs(job: Job, findings: Findings) -> TradeNeeds:
    conventions = Conventions(job.conventions, job.assets)
    return TradeNeeds(job, conventions, Forgiving(job.as_of, conventions), findings)


class _Book:
    """The trades and netting sets that can be represented, and why the others are `refused`."""

    def __init__(self, market: OreMarket) -> None:
        setup, self._market, self._general = market.setup, market, Part(needs=[("currency", market.base)])
        self._bank = setup.xva.get("dvaName", parse_name)
        self._general.needs += [("credit", self._bank)] if self._bank else []
        market.gather(self._general.needs)
        nettings = (node for path in setup.paths(setup.xva, "csaFile") for node in read_xml(path).all("NettingSet"))
        self._definitions = {netting_id(definition): definition for definition in nettings}
        self._sets: dict[str, Part] = {}
        self._places: dict[str, str] = {}
        self.trades: dict[str, Part] = {}
        self.refused: dict[str, InputError] = {}
        portfolios = map(read_xml, setup.paths(setup.settings, "portfolioFile"))
        for trade in (node for portfolio in portfolios for node in portfolio.all("Trade")):
            with located(trade.where):
                if (name := parse_name(trade.attributes.get("id", ""))) in self._places:
                    raise InputError(f"repeats the id {shown(name)} of {self._places[name]}; keep one")
            self._places[name] = trade.where
            try:
                self._add(name, trade)
            except InputError as error:
                self._refuse(name, error)

    def _refuse(self, name: str, error: InputError) -> None:
        place = self._places[name]
        cause = "" if error.where.startswith((place.rpartition(",")[0], "trades")) else error.where
        problem = ": ".join(filter(None, [cause, error.key, error.problem]))
        self.refused[name] = InputError(problem, place, f"trade {name}")
        self.trades.pop(name, None)

    def _add(self, name: str, trade: Node) -> None:
        part, envelope, as_of = TradeReader(trade, self._market).part, trade.child("Envelope"), self._market.setup.as_of
        counterparty = envelope.need("CounterParty", parse_name)
        netting_set = netting_id(envelope) or f"{counterparty} (no netting)"
        part.rows = [{"trade": name, "netting_set": netting_set} | row for row in part.rows]
        kind: Any = Trade
        records("trades", kind, part.rows)
        if not part.rows:
            raise InputError("has no flows; give it a leg")
        if all(_last_payment(row) <= days(as_of) for row in part.rows):
            return self._general.left_out(trade, f"trade {name}: has matured")
        set_part = self._sets.get(netting_set) or self._netting_set(netting_set, counterparty, envelope)
        if set_part.rows[0]["counterparty"] != counterparty:
            raise InputError(f"its netting set {shown(netting_set)} is with another counterparty; correct one of them")
        self._market.gather([*part.needs, *set_part.needs])
        part.notes = [note._replace(message=f"trade {name}: {note.message}") for note in part.notes]
        self._sets[netting_set], self.trades[name] = set_part, part
        return None

    def _netting_set(self, name: str, counterparty: str, envelope: Node) -> Part:
        part = agreement(self._definitions[name], self._market) if name in self._definitions else Part(rows=[{}])
        if not netting_id(envelope):
            part.rows[0]["netting"] = False
            part.approximated(envelope, f"trades with {counterparty} that have no netting set do not net")
        elif name not in self._definitions:
            part.approximated(envelope, f"the netting set {name} has no definition, and is taken to have no collateral")
        part.rows = [{"netting_set": name, "counterparty": counterparty} | part.rows[0]]
        part.needs.append(("credit", counterparty))
        return part

    def drop_what_cannot_be_resolved(self) -> None:
        """Refuse the trades whose terms fail only once they meet their index's conventions."""
        if self.trades:
            job_settings, tables, _ = self.job()
            tables["trades"] = [row | {"origin": Origin("trades")} for row in tables["trades"]]
            _trade_needs(Job(**job_settings, **tables), findings := Findings())
            for finding in (finding for finding in findings if finding.kind == "problem"):
                name = finding.place.removeprefix("trades: trade ")
                self._refuse(name, InputError(finding.message, key=finding.name))

    def job(self) -> tuple[dict[str, Any], dict[str, Any], Part]:
        """Return the job's settings, all of its tables except the fixings, and all the parts merged into one."""
        market, rows = self._market, [row for part in self.trades.values() for row in part.rows]
        sets = [self._sets[name] for name in dict.fromkeys(row["netting_set"] for row in rows)]
        book = merged([self._general, *sets, *self.trades.values()])
        needed = market.gather(book.needs)
        order = sorted(needed, key=lambda need: (_ORDER.index(need[0]), need[1]))
        spreads = funding(market.setup, market.discount_curve(market.base))
        whole = merged([*(needed[need] for need in order), spreads, book])
        currencies = [name for kind, name in order if kind == "currency"]
        pairs = [market.rate(currency)[0] for currency in currencies if currency != market.base]
        assets = {need: market.asset(*need).name for need in order if need[0] in CLASSES}
        whole.quotes |= correlations(market.model, currencies, pairs, assets)
        index = market.rate_index(next(name for kind, name in order if kind == "index" and name[:3] == market.base))
        whole = merged([settings(market, max(row["end"] for row in rows), index.calendar), whole])
        job_settings = {"version": FORMAT_VERSION, "as_of": market.setup.as_of, "currency": market.base}
        job_settings |= ({"bank": self._bank} if self._bank else {}) | nested(whole.settings)
        parties = dict.fromkeys(part.rows[0]["counterparty"] for part in sets)
        tables = {
            "quotes": [{"quote": name, "value": value} for name, value in whole.quotes.items()],
            "trades": rows,
            "netting_sets": [part.rows[0] for part in sets],
            "counterparties": [{"counterparty": name} for name in parties],
        }
        return job_settings, tables, whole

    def fixings(self, job: Job, whole: Part) -> list[dict[str, Any]]:
        """Return the rows of the fixings table, for a `job` that has all of its other tables.

        They are the fixings that the trades need, each price index's latest, and today's unless ORE is told to imply
        them.
        """
        setup, wanted = self._market.setup, _trade_needs(job, Findings()).missing
        wanted = {(name if name in whole.fixings else name[3:] + name[:3], date) for name, date in wanted}
        monthly = {f"inflation/{name}": terms.lag for name, terms in job.assets.inflation.items()}
        wanted |= {(name, month) for name, lag in monthly.items() for month in latest_months(job.as_of, lag)}
        if not setup.settings.flag("implyTodaysFixings"):
            wanted |= {(name, job.as_of) for name in whole.fixings.keys() - monthly.keys()}
        fixings = (
            (name, date, (published if name in monthly else Setup.fixing)(setup, whole.fixings.get(name, ""), date))
            for name, date in sorted(wanted)
        )
        return [{"index": name, "date": date, "value": value} for name, date, value in fixings if value is not None]

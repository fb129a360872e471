"""Writes a regional bank's book as a job. Every quote, fixing, trade and name in it is synthetic."""

import csv
from pathlib import Path
from typing import NamedTuple

from benchmarks._desk_market import FIRST_DAY, OVERNIGHT, Market, draws, fixings
from benchmarks._desk_trades import Row, later, pick, trades

# Five-year CDS spreads in basis points, by rating and by index.
_SPREADS, _INDICES = {"AA": 32, "A": 58, "BBB": 105, "BB": 240, "B": 420}, {"MAIN": 57, "XOVER": 275, "SENFIN": 61}
_SECTORS = ("industrials", "consumer", "utilities", "technology", "financials", "local-government", "other")
_JOB = """# A synthetic book: every quote, fixing, trade and name in this folder is made up.
version = 1
as_of = {as_of}
currency = "EUR"
bank = "BANK"

[simulation]
paths = {paths}
seed = 1

[credit]
indices = {indices}

[capital]
cost = "10%"

[models.inflation.EUR-HICPXT]
mean_reversion = 0.04
real_volatility = "60bp"
""" + "".join(f'\n[models.rates.{currency}]\nmean_reversion = 0.03\ncoterminal = "20Y"\n' for currency in OVERNIGHT)


class _Party(NamedTuple):
    """A counterparty with its netting set. Its 5-year spread, in basis points, is `None` if it has no CDS."""

    name: str
    netting_set: Row
    counterparty: Row
    spread: float | None


def _party(number: int) -> _Party:
    """Return a party. Four of the first are dealers, with initial margin, and half of the others have a CSA."""
    random, dealer, quoted = draws("party", number), number in (0, 1, 3, 6), number == 1 or number % 3 == 0
    sector = "financials" if dealer else pick(random, _SECTORS, (5, 4, 3, 2, 3, 2, 2))
    weights = (1, 3, 0, 0, 0) if dealer or sector == "local-government" else (1, 4, 8, 5, 1)
    rating = pick(random, list(_SPREADS), weights)
    name = f"{'DEALER' if dealer else sector.split('-')[0].upper()}_{number + 1:02}"
    spread = _SPREADS[rating] * random.lognormal(0, 0.2)
    terms: Row = {"netting_set": name, "counterparty": name}
    row = {"counterparty": name, "rating": rating, "sector": sector}
    if not quoted:
        proxy = "XOVER" if rating in ("BB", "B") else "SENFIN" if sector == "financials" else "MAIN"
        row |= {"proxy": proxy, "beta": f"{spread / _INDICES[proxy]:.2f}"}
    if dealer:
        terms |= {"threshold": 0, "minimum_transfer": 500_000, "initial_margin": "model"}
    elif number % 2 == 0:
        side = {4: "bank_", 10: "counterparty_"}.get(number % 12, "")
        terms[f"{side}threshold"] = pick(random, (0, 1, 2, 5, 10)) * 10**6
        terms[f"{side}minimum_transfer"] = pick(random, (100_000, 250_000, 500_000))
    return _Party(name, terms, row, spread if quoted else None)


def write(folder: Path, count: int, sets: int, paths: int, day: int = 0) -> Path:
    """Write the book of `count` trades as it is `day` weekdays after the first, and return its folder.

    A later day has moved quotes, more fixings and one more netting set. What has ended is gone, and each day adds one
    trade for every 200.
    """
    as_of, parties = later(FIRST_DAY, day), [_party(number) for number in range(sets + 1)]
    known = parties if day else parties[:-1]
    spreads = {"BANK": 65} | _INDICES | {party.name: party.spread for party in known if party.spread}
    tables = {
        "quotes": [{"quote": quote, "value": value} for quote, value in Market(as_of).quotes(spreads)],
        "fixings": [{"index": index, "date": date, "value": value} for index, date, value in fixings(as_of)],
        "trades": list(trades(count, [party.name for party in parties], day)),
        "netting_sets": [party.netting_set for party in known],
        "counterparties": [party.counterparty for party in known],
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "job.toml").write_text(_JOB.format(as_of=as_of, paths=paths, indices=list(_INDICES)))
    for name, rows in tables.items():
        columns = dict.fromkeys(column for row in rows for column in row)
        with (folder / f"{name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
    return folder

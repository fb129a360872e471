"""Writes a synthetic bank's book: swaps and FX forwards in up to five currencies, a third of it under CSAs."""

from pathlib import Path

import numpy as np
import pandas as pd

TODAY = np.datetime64("2025-10-15")
# Each currency's indices, its level of rates, and its price of a euro.
MARKETS = {
    "EUR": (("EUR-ESTR", "EUR-EURIBOR-6M"), 0.019, 1.0),
    "USD": (("USD-SOFR",), 0.034, 1.16),
    "GBP": (("GBP-SONIA",), 0.037, 0.87),
    "JPY": (("JPY-TONA",), 0.008, 176.0),
    "CHF": (("CHF-SARON",), 0.003, 0.93),
}
PILLARS, EXPIRIES, CDS = (1, 2, 3, 5, 7, 10, 15, 20, 30), (1, 2, 5, 10, 15, 20), (1, 3, 5, 7, 10, 20)
SECTORS = ("financials", "industrials", "consumer", "technology", "utilities")


def _quotes(currencies: list[str], names: list[str], random: np.random.Generator) -> dict[str, float]:
    quotes = {"funding/borrow/1Y": 0.005, "funding/borrow/10Y": 0.008, "funding/lend/1Y": 0.003}
    for currency in currencies:
        indices, level, spot = MARKETS[currency]
        for spread, (kind, index) in enumerate(zip(("ois", "swap"), indices, strict=False)):
            quotes |= {f"{kind}/{index}/{n}Y": level + 0.002 * spread + 0.008 * n / (n + 8) for n in PILLARS}
        quotes |= {f"swaption/{indices[-1]}/{n}Yx{30 - n}Y": 0.0065 for n in EXPIRIES}
        if currency != "EUR":
            quotes |= {f"fx/EUR{currency}": spot, f"correlation/EUR/{currency}": 0.4}
            quotes |= {f"fx_vol/EUR{currency}/{n}Y": 0.07 + 0.002 * n for n in (1, 2, 5, 10)}
            quotes |= {f"xccy/EUR-ESTR/{indices[0]}/{n}Y": -0.0005 for n in (2, 5, 10, 30)}
    for name, spread in zip(names, random.uniform(0.004, 0.025, len(names)), strict=True):
        quotes |= {f"cds/{name}/{n}Y": spread * (0.5 + n / (n + 5)) for n in CDS} | {f"recovery/{name}": 0.4}
    return quotes


def _trades(
    count: int, names: list[str], currencies: list[str], random: np.random.Generator, some_fx: bool
) -> pd.DataFrame:
    """Counterparties differ in size lognormally. Each deals in euros and in none to all of the other currencies."""
    size = random.lognormal(0, 1, len(names))
    owner = np.sort(
        np.append(np.arange(len(names)), random.choice(len(names), count - len(names), p=size / size.sum()))
    )
    others = random.permuted(np.tile(np.arange(1, len(currencies)), (len(names), 1)), axis=1)
    dealt, reach = (
        np.column_stack([np.zeros(len(names), int), others]),
        random.integers(len(currencies), size=len(names)),
    )
    currency = np.array(currencies)[dealt[owner, random.integers(reach[owner] + 1)]]
    start = TODAY + random.integers(-3 * 365, 90, count).astype("m8[D]")
    years = random.choice([4, 5, 7, 10, 15, 20, 29], count, p=[0.15, 0.25, 0.15, 0.25, 0.08, 0.07, 0.05])
    end = pd.to_datetime(
        {"year": pd.DatetimeIndex(start).year + years, "month": pd.DatetimeIndex(start).month, "day": 1}
    )
    level, spot = (np.array([MARKETS[name][n] for name in currency]) for n in (1, 2))
    common = {"trade": [f"T{n:06}" for n in range(count)], "netting_set": np.array(names)[owner]}
    pays, notional = random.random(count) < 0.5, 1e6 * random.integers(1, 50, count)
    swaps = {
        "type": "swap",
        "side": np.where(pays, "pay", "receive"),
        "notional": notional * spot,
        "index": [MARKETS[name][0][-(n % 4 > 0)] for n, name in enumerate(currency)],
        "start": start,
        "end": end + pd.to_timedelta(np.minimum(pd.DatetimeIndex(start).day, 28) - 1, "D"),
        "rate": (level + random.uniform(-0.002, 0.012, count)).round(5),
    }
    forwards = {
        "type": "fx_forward",
        "side": np.where(pays, "buy", "sell"),
        "notional": notional,
        "pair": np.char.add("EUR", currency),
        "strike": (spot * random.uniform(0.95, 1.05, count)).round(4),
        "end": TODAY + random.integers(10, 5 * 365, count).astype("m8[D]"),
    }
    is_forward = (currency != "EUR") & (random.random(count) < 0.2 * some_fx)
    return pd.concat([pd.DataFrame(common | swaps)[~is_forward], pd.DataFrame(common | forwards)[is_forward]])


def write(
    folder: Path,
    trades: int,
    counterparties: int,
    *,
    paths: int = 4096,
    currencies: int = 5,
    csa: bool = True,
    forwards: bool = True,
    settings: str = "",
) -> Path:
    """`settings` are added to `job.toml`."""
    random, used = np.random.default_rng(0), list(MARKETS)[:currencies]
    names, past = [f"C{n:04}" for n in range(counterparties)], TODAY + np.arange(-400, 0).astype("m8[D]")
    margined = np.where(csa & (np.arange(counterparties) % 3 == 0), 1, np.nan)
    threshold = margined * random.choice([0, 1e6, 5e6], counterparties)
    tables = {
        "quotes": pd.Series(_quotes(used, ["BANK", *names], random), name="value").rename_axis("quote").reset_index(),
        "trades": _trades(trades, names, used, random, forwards),
        "netting_sets": pd.DataFrame(
            {"netting_set": names, "counterparty": names, "threshold": threshold, "minimum_transfer": margined * 2.5e5}
        ),
        "counterparties": pd.DataFrame(
            {"counterparty": names, "rating": "BBB", "sector": np.resize(SECTORS, len(names))}
        ),
        "fixings": pd.concat(
            pd.DataFrame({"index": index, "date": past, "value": MARKETS[name][1]})
            for name in used
            for index in MARKETS[name][0]
        ),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    lines = [f"as_of = {TODAY}", 'currency = "EUR"', 'bank = "BANK"', 'capital = { cost = "10%" }']
    lines += [f'simulation = {{ paths = {paths}, grid = "3M", horizon = "30Y" }}', settings]
    lines += [f"models.rates.{name}.mean_reversion = 0.03" for name in used]
    (folder / "job.toml").write_text("\n".join(lines) + "\n")
    return folder

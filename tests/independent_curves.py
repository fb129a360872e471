"""Daily moves in which no two curves move together, which leaves exact hedges nothing to lean on."""

import numpy as np
import pandas as pd

import xvajax

# A day's standard deviation by kind of quote: an absolute part, and a part relative to the quote.
RATE, SPREAD = (4e-4, 0.0), (0.0, 0.02)
DAILY_MOVES = dict.fromkeys(("ois", "swap", "deposit", "fra"), RATE) | {"future": (0.04, 0.0), "fx": (0.0, 0.005)}
DAILY_MOVES |= dict.fromkeys(("basis", "xccy", "fx_points", "cds", "cds_upfront", "fx_vol"), SPREAD)
DAILY_MOVES |= dict.fromkeys(("swaption", "swaption_lognormal", "cap", "cap_lognormal"), SPREAD)
NEIGHBOUR_CORRELATION = 0.98


def daily_moves(engine: xvajax.Engine, days: int, seed: int) -> np.ndarray:
    """[day, quote]: synthetic moves of the hedgeable quotes. Curves move apart, and each one's pillars together."""
    quotes = engine.calibration().dropna(subset="pillar").sort_values("pillar")
    parts = quotes["quote"].str.split("/")
    quotes["kind"], quotes["name"] = parts.str[0], parts.str[1]
    quotes["curve"] = quotes["kind"].replace(["swap", "deposit", "fra", "future"], "ois") + quotes["name"]
    random, moves = np.random.default_rng(seed), np.zeros((days, len(engine.quotes)))
    for _, curve in quotes[quotes["name"] != engine.job.bank].groupby("curve"):
        shock = random.standard_normal(days)
        for position, kind, value in curve[["kind", "value"]].itertuples():
            shock = NEIGHBOUR_CORRELATION * shock + np.sqrt(1 - NEIGHBOUR_CORRELATION**2) * random.standard_normal(days)
            absolute, relative = DAILY_MOVES[kind]
            moves[:, position] = shock * (absolute + relative * abs(value)) * (-1 if kind == "future" else 1)
    return moves


def variance_removed(engine: xvajax.Engine, hedges: pd.DataFrame, moves: np.ndarray) -> float:
    """The share of the variance of total XVA that the hedges take away, with both revalued in full."""
    markets = engine.quotes + moves
    cost = np.array([engine.evaluate(quotes)["total"].sum() for quotes in markets])
    gain = np.array([engine.hedge_value(hedges, quotes) for quotes in markets])
    return float(1 - np.var(cost - gain) / np.var(cost))

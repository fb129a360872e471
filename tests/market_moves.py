"""Synthetic daily moves of a job's quotes, from a model that shares nothing with the one that the tickets assume.

Its tails are fat, its curves are rough, its sizes ignore the job's volatilities, and one factor for the appetite for
risk ties rates, spreads, currencies and volatilities together. Funding and the bank's own spread move too.
"""

from collections import defaultdict

import numpy as np

# By kind of quote: the market, the absolute and the relative size of a day's move, and the loading on the appetite.
RATE, SPREAD, VOLATILITY = ("rates", 5.5e-4, 0, 0.45), ("credit", 0, 0.024, -0.6), ("volatility", 0, 0.02, -0.35)
KINDS = dict.fromkeys(("ois", "swap", "deposit", "fra"), RATE) | {"cds": SPREAD, "funding": ("credit", 8e-5, 0, -0.5)}
KINDS |= dict.fromkeys(("swaption", "cap", "fx_vol", "inflation_vol"), VOLATILITY)
KINDS |= {"basis": ("basis", 2e-5, 0, -0.2), "xccy": ("xccy", 6e-5, 0, 0.3), "fx_points": ("points", 0, 0.015, 0)}
KINDS |= {"fx": ("fx", 0, 0.006, 0.25), "inflation": ("inflation", 2.5e-4, 0, 0.4)}
GRID = np.log(np.geomspace(0.25, 60, 40))


def daily_moves(engine, days, seed):
    """Return [day, quote]."""
    random, quotes = np.random.default_rng(seed), engine.job.quotes
    pillars = engine.calibration()["pillar"].to_numpy("M8[D]")
    years = (pillars - np.datetime64(engine.job.as_of)) / np.timedelta64(365, "D")
    root = np.linalg.cholesky(np.exp(-0.1 * np.abs(GRID[:, None] - GRID)))
    curves, appetite = defaultdict(lambda: root @ random.normal(size=(len(GRID), days))), random.normal(size=days)
    moves = np.zeros((days, len(quotes)))
    for n, quote in enumerate(quotes):
        if quote.kind not in KINDS:
            continue
        (market, absolute, relative, loading), name = KINDS[quote.kind], str(quote.parts[0])
        time = years[n] if np.isfinite(years[n]) else getattr(quote.parts[-1], "years", 1.0)
        at = np.abs(GRID - np.log(max(time, 0.25))).argmin()
        family = name[:3] if market == "rates" else quote.parts[:-1] or name
        shares = {(market,): 0.25, (market, family): 0.745, (quote.kind, name, "own"): 0.005}
        shock = sum(share**0.5 * curves[key][at] for key, share in shares.items())
        moves[:, n] = (absolute + relative * abs(quote.value)) * (loading * appetite + (1 - loading**2) ** 0.5 * shock)
    return moves * np.sqrt(6 / random.chisquare(8, (days, 1)))

"""SA-CCR today, from whole jobs, against figures worked by hand."""

import numpy as np
import pytest
from scipy.stats import norm

import xvajax
from tests.support import E3, E6, ESTR, SOFR, TODAY, credit, figure, small_job, swap

QUOTES = {f"ois/{name}/5Y": 0 for name in (ESTR, SOFR, "GBP-SONIA")} | {f"swap/{name}/5Y": 0 for name in (E3, E6)}
QUOTES |= {"fx/EURUSD": 1.25, "fx/EURGBP": 0.8}
TEN_YEARS = {"start": TODAY, "end": "2035-10-13", "rate": 0}
FX = {"side": "buy", "notional": 1e7}


def duration(start, end):
    return (np.exp(-0.05 * start) - np.exp(-0.05 * end)) / 0.05


def leg(name, **terms):
    return xvajax.Leg(trade=name, netting_set=name, start=TODAY, end="2035-10-13", **terms)


def bucketed(short, long):
    return np.sqrt(short**2 + long**2 + 1.4 * short * long)


X = (np.log(1.25 / 1.2) + 0.15**2) / (0.15 * np.sqrt(2))
FIXED = {"rate": 0, "frequency": "1Y", "day_count": "30/360", "exchange": "end"}
# For each netting set: its trades, and its add-on.
CASES = {
    "LONE": ([swap("LONE", "LONE", **TEN_YEARS)], 550857 / 1.4),
    "EMPTY": ([], 0),
    "BUCKETS": (
        [swap("B1", "BUCKETS", **TEN_YEARS), swap("B2", "BUCKETS", side="pay", start=TODAY, end="2029-10-14", rate=0)],
        0.005 * 1e7 * bucketed(duration(0, 4), -duration(0, 10)),
    ),
    "DOLLAR": ([swap("DOLLAR", "DOLLAR", index=SOFR, **TEN_YEARS)], 0.005 * 8e6 * duration(0, 10)),
    "AMORTISING": (
        [swap("AMORTISING", "AMORTISING", start=TODAY, end="2027-10-15", rate=0, amortisation="2026-10-15:5e6")],
        0.005 * 7.5e6 * duration(0, 2),
    ),
    "BASIS": (
        [leg("BASIS", side="pay", notional=1e7, index=E3), leg("BASIS", side="receive", notional=1e7, index=E6)],
        0.0025 * 1e7 * duration(0, 10),
    ),
    "FRA": (
        [
            xvajax.Fra(
                trade="FRA",
                netting_set="FRA",
                side="pay",
                notional=1e7,
                index=E6,
                start="2026-03-10",
                end="2026-09-10",
                rate=0,
            )
        ],
        0.005 * 1e7 * duration(146 / 365, 330 / 365) * np.sqrt(0.4),
    ),
    "FORWARD": (
        [xvajax.FxForward(trade="FORWARD", netting_set="FORWARD", pair="EURUSD", strike=1.3, end="2026-03-10", **FX)],
        0.04 * 1.04e7 * np.sqrt(0.4),
    ),
    "CROSS": (
        [
            leg("CROSS", side="pay", notional=8e6, currency="GBP", **FIXED),
            leg("CROSS", side="receive", notional=1.5e7, currency="USD", **FIXED),
        ],
        0.04 * 1.2e7,
    ),
    "STRIP": (
        [leg("STRIP", side="pay", notional=8e6, currency="EUR", **FIXED)]
        + [
            leg("STRIP", side="receive", notional=1e7, currency="USD", **FIXED).replace(start=start, end=end)
            for start, end in (("2020-10-15", "2024-10-15"), ("2024-10-15", "2030-10-15"), ("2030-10-15", "2035-10-13"))
        ],
        0.04 * 8e6,
    ),
    "OPTION": (
        [
            xvajax.FxOption(
                trade="PUT", netting_set="OPTION", pair="USDEUR", strike=1 / 1.2, end="2027-10-15", option="put", **FX
            ),
            xvajax.FxForward(trade="SOLD", netting_set="OPTION", pair="USDEUR", strike=0.8, end="2027-10-15", **FX),
        ],
        0.04 * 8e6 * (1 - norm.cdf(X)),
    ),
}


@pytest.fixture(scope="module")
def engine():
    """Nothing moves and nobody defaults, so over one day KVA shows today's capital."""
    still = {"mean_reversion": 0.03, "volatility": 0}
    job = small_job(
        bank=None,
        quotes=QUOTES | credit("A", 0),
        trades=[trade for trades, _ in CASES.values() for trade in trades],
        fixings=[{"index": name, "date": "2025-10-13", "value": 0} for name in (E3, E6)],
        netting_sets=[{"netting_set": name, "counterparty": "A"} for name in CASES],
        models={
            "rates": dict.fromkeys(("EUR", "USD", "GBP"), still),
            "fx": {pair: {"volatility": 0} for pair in ("EURUSD", "EURGBP")},
        },
        simulation={"paths": 8, "grid": "1D", "horizon": "1D"},
    )
    return xvajax.Engine(job)


@pytest.fixture(scope="module")
def exposures(engine):
    return engine.capital().groupby("netting_set")["ead"].first()


@pytest.mark.parametrize("name", CASES)
def test_exposure_at_default(engine, exposures, name):
    value, add_on = engine.npv().query("netting_set == @name")["value"].sum(), CASES[name][1]
    multiplier = min(1, 0.05 + 0.95 * np.exp(value / (1.9 * add_on))) if add_on else 1
    assert exposures[name] == pytest.approx(1.4 * (max(value, 0) + multiplier * add_on), rel=1e-6)


def test_kva_is_the_cost_of_default_and_cva_capital(engine):
    capital = 0.08 * 550857 * (0.75 + 12.5 * 0.65 * 0.03 / 1.4 * duration(0, 10))
    assert figure(engine.xva(), "LONE", "kva") == pytest.approx(0.1 * capital / 365, rel=3e-4)


def test_empty_sets_and_zero_volatility_have_finite_gradients(engine):
    risk = engine.jacobian()
    assert np.isfinite(risk["sensitivity"]).all()
    assert "EMPTY" not in set(risk["netting_set"])

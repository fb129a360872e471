"""Funding strategies, close-out, warehousing and tax, on a sure receipt and with flat hazard rates."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import xvajax
from tests.support import ESTR, figure, receipt, small_job
from xvajax.adjustments import Party, Rates, adjustments
from xvajax.adjustments._settings import XvaSettings
from xvajax.engine import calculator_of

TIMES = np.linspace(0, 5, 2001)[:, None]
ONE = {"epe": np.ones_like(TIMES), "ene": 0 * TIMES}


def figures(capital=None, tax_rate=None, share=None, **settings):
    """Green's example: V = 1 for five years, with no interest, a hazard rate of 5% and a funding spread of 1%."""
    accrued = {"borrow": 0.01 * TIMES, "lend": 0.003 * TIMES, "capital": 0.1 * TIMES, "discount": 0.02 * TIMES}
    rates = Rates(Party(0.05 * TIMES, 0.6), Party(0.01 / 0.6 * TIMES, 0.6), accrued, tax_rate, share)
    found = adjustments(ONE, capital or {}, rates.under(XvaSettings(**settings)), XvaSettings(**settings))
    return {name: value.item() for name, value in found.items()}


def test_the_two_bond_and_one_bond_strategies_are_greens():
    assert figures(funding="two-bond") == pytest.approx(
        {"cva": 0.12756091, "fca": 0.04252030, "dva": 0, "fba": 0}, abs=1e-8
    )
    assert figures(funding="one-bond") == pytest.approx({"cva": 0.12959089, "fca": 0.04319696, "fba": 0}, abs=1e-8)


def test_warehousing_tax_and_capital_that_funds():
    hazard = 0.05 * (0.4 + 0.6 * 0.75)
    life = -np.expm1(-5 * (hazard + 0.01 / 0.6)) / (hazard + 0.01 / 0.6)
    found = figures(
        {"default": 2 + 0 * TIMES}, 0.21, 0.5, hedged_share=0.4, default_risk_premium=0.25, first_to_default=True
    )
    assert found["cva"] == pytest.approx(0.6 * hazard * life, rel=1e-6)
    assert found["kva_default"] == pytest.approx((0.1 - 0.5 * 0.03) * 2 * life, rel=1e-6)
    assert found["tva"] == pytest.approx(0.21 * (0.1 * 2 - 0.05 * 0.75 * 0.6 * 0.6) * life, rel=1e-6)


@pytest.mark.parametrize("funding", ["spreads", "two-bond", "one-bond"])
def test_no_strategy_counts_the_benefit_of_a_liability_twice(funding):
    found = XvaSettings(funding=funding).with_sums({"cva": 0, "dva": -1, "fca": 0, "fba": -1})
    assert found["total"] == -1


def flat(engine, name, hazard):
    """The one CDS spread that gives a flat hazard rate."""

    def miss(spread):
        party = calculator_of(engine).run({f"cds/{name}/10Y": spread}).credit.value[name == "US"]
        return float(party.hazard[1, 0] / calculator_of(engine).resolved.aggregator.times[1]) - hazard

    return {f"cds/{name}/10Y": brentq(miss, 1e-5, 0.2, xtol=1e-14)}


def sure_job(rate, trades, **changes):
    quotes = {
        f"deposit/{ESTR}/3650D": np.expm1(10 * rate) * 36 / 365,
        "funding/borrow/1Y": 0.012,
        "funding/lend/1Y": 0.004,
    }
    quotes |= {f"cds/{name}/10Y": 0.01 for name in ("A", "US")} | {f"recovery/{name}": 0.4 for name in ("A", "US")}
    fields = {
        "quotes": quotes,
        "trades": trades,
        "netting_sets": [{"netting_set": trade.netting_set, "counterparty": "A"} for trade in trades],
        "conventions": {ESTR: {"spot_lag": 0}},
        "models": {"rates": {"EUR": {"mean_reversion": 0, "volatility": 0}}},
        "capital": None,
    }
    return small_job(**(fields | changes))


def test_a_risky_close_out_discounts_at_the_whole_spread():
    """Kenyon and Stamm (2012), section 8.3.3, for a five-year zero-coupon bond: 0.1713904618, against 0.1603255598."""
    trades = [receipt("IN", "IN", "EUR", "2030-10-15", 1), receipt("OUT", "OUT", "EUR", "2030-10-15", 1, "pay")]
    grid = [str(day) for day in np.datetime64("2025-10-15") + np.arange(25, 1826, 25).astype("m8[D]")]
    simulation, found = {"paths": 8, "grid": grid, "horizon": grid[-1]}, {}
    for name, xva in (("risky", {"close_out": "risky"}), ("risk-free", {"first_to_default": True})):
        engine = xvajax.Engine(sure_job(0.02, trades, simulation=simulation, xva=xva))
        found[name] = engine.xva(flat(engine, "A", 0.05) | flat(engine, "US", 0.02))
    one_more_day = np.exp(-0.02 / 365)
    assert figure(found["risky"], "IN", "total") == pytest.approx(0.1713904618 * one_more_day, abs=1e-6)
    assert figure(found["risk-free"], "IN", "total") == pytest.approx(0.1603255598 * one_more_day, abs=1e-6)
    assert figure(found["risky"], "OUT", "total") == pytest.approx(
        np.exp(-0.1) * one_more_day * np.expm1(-0.02), abs=1e-6
    )


def test_a_risky_close_out_under_a_csa_is_the_solution_of_its_equation():
    """Burgard and Kjaer's equation for the adjustment A of a bond worth V, with collateral X, is solved backwards:
    -dA/dt = -r A + k+ max(V - X - A, 0) - k- max(X + A - V, 0).
    """
    terms = {
        "IN": {"threshold": 0.5, "margin_period": "3BD"},
        "OUT": {"threshold": 0.2},
        "OVER": {"threshold": 0, "independent_amount": 0.3},
        "NEVER": {"threshold": "inf"},
    }
    trades = [receipt(name, name, "EUR", "2030-11-15", 1, "pay" if name == "OUT" else "receive") for name in terms]
    grid = [str(day) for day in np.datetime64("2025-10-15") + np.arange(25, 1826, 25).astype("m8[D]")]
    job = sure_job(0.02, trades, simulation={"paths": 8, "grid": grid, "horizon": grid[-1]})
    sets = [{"netting_set": name, "counterparty": "A", "margin_period": "0D"} | terms[name] for name in terms]
    engine = xvajax.Engine(job.replace(netting_sets=sets, xva={"close_out": "risky", "total": ["cva", "dva"]}))
    quotes = flat(engine, "A", 0.05) | flat(engine, "US", 0.02)
    gaps = {"IN": lambda t: 0.5, "OUT": lambda t: -0.2, "OVER": lambda t: -0.3}
    gaps["NEVER"] = lambda t: np.exp(-0.02 * (1857 / 365 - t))
    for name, gap in gaps.items():

        def slope(t, cost, gap=gap):
            left = gap(t) - cost
            return 0.02 * cost - 0.6 * np.where(left > 0, 0.05, 0.02) * left

        solved = solve_ivp(slope, (1825 / 365, 0), [0.0], rtol=1e-10).y[0, -1]
        assert figure(engine.xva(quotes), name, "total") == pytest.approx(solved, rel=1e-3), name


@pytest.mark.parametrize(
    ("share", "printed", "tolerance"), [(0, [262, 256, 234, 185], 0.02), (1, [184, 180, 166, 134], 0.04)]
)
def test_greens_market_risk_kva(share, printed, tolerance):
    """Green (2016), Table 13.3, in bp of notional: a ten-year swap, with AAA, A, BB and CCC counterparties, at a flat
    2%.
    """
    terms = {
        "side": "pay",
        "notional": 1e4,
        "index": "EUR-EURIBOR-6M",
        "start": "2025-10-17",
        "end": "2035-10-17",
        "rate": 0.027,
    }
    job = sure_job(
        0.02,
        [xvajax.Swap(trade="IRS", netting_set="A", **terms)],
        simulation={"paths": 8, "grid": "1M"},
        xva={"funding": "two-bond"},
        capital={"cost": 0.1, "regime": "basel-2011", "funding_share": share},
    )
    engine = xvajax.Engine(job.replace(quotes=[*job.quotes, {"quote": "swap/EUR-EURIBOR-6M/10Y", "value": 0.02}]))
    bank = flat(engine, "US", 0.01 / 0.6)
    found = [
        figure(engine.xva(bank | flat(engine, "A", spread / 0.6)), "A", "kva_market")
        for spread in (0.003, 0.0075, 0.025, 0.075)
    ]
    assert found == pytest.approx(printed, rel=tolerance)

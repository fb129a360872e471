"""The optimiser, against cases that can be solved by hand or by trying everything."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import xvajax
from examples.desk_day import synthetic_history
from tests.desk.test_risk import MARKET, RATE, SPREAD, book_risk
from tests.support import E6, figure, small_engine, small_job, swap
from xvajax import desk
from xvajax.hedging._optimiser import Problem

DEVIATION = 5e-4


def only(*names, correlation=0.0):
    return pd.DataFrame(DEVIATION**2 * np.where(np.eye(len(names)), 1, correlation), names, names)


def measure(plan, name):
    return plan.summary.set_index("measure").loc[name]


def test_one_instrument_by_hand():
    """With risk g, a unit's risk h and cost c, λσ²(g − hx)² + cx is least at x = g/h − c/(2λσ²h²)."""
    engine, terms = small_engine(), {"covariance": only(SPREAD), "ridge": 0, "risk_aversion": 0.01, "metric": "total"}
    whole, risk = engine.hedges().set_index("quote")["notional"][SPREAD], abs(book_risk(engine)[SPREAD]) * 1e4
    unit = risk / whole

    def dealt(held=(), **own):
        return desk.tickets(engine, [{"quote": SPREAD} | own], held=held, **terms)

    plan = dealt(bid_offer="2bp")
    expected = whole - 1e-4 * unit / (2 * 0.01 * DEVIATION**2 * unit**2)
    assert 0.2 * whole < expected < 0.99 * whole
    assert plan.tickets[["notional", "cost"]].to_numpy()[0] == pytest.approx(
        [expected, 1e-4 * unit * expected], rel=1e-7
    )
    assert measure(plan, "standard deviation").tolist() == pytest.approx(
        [DEVIATION * risk, DEVIATION * unit * (whole - expected)], rel=1e-5
    )
    assert dealt(limit=whole / 2).tickets["notional"][0] == pytest.approx(whole / 2, rel=1e-12)
    assert dealt(lot=0.3 * whole).tickets["notional"][0] == pytest.approx(0.9 * whole, rel=1e-12)
    assert dealt(cost="50%").tickets.empty
    twice = dealt(plan.tickets.assign(notional=3 * whole)).tickets
    assert (twice["notional"][0], twice["side"][0] == plan.tickets["side"][0]) == (pytest.approx(2 * whole), False)


@given(st.integers(0, 10**6))
def test_limits_and_lots_always_hold_and_no_neighbour_is_better(seed):
    random = np.random.default_rng(seed)
    lot, lower = random.choice([0, 0.25, 1.0], 3), random.uniform(-4, 0.5, 3)
    problem = Problem(
        random.normal(0, 3, 4),
        random.normal(size=(4, 3)),
        1e-3,
        random.uniform(0, 1, 3),
        lower,
        lower + random.uniform(1.1, 6, 3),
        lot,
    )
    x = problem.solve()
    assert ((problem.lower - 1e-11 <= x) & (x <= problem.upper + 1e-11)).all()
    np.testing.assert_allclose(lot * np.rint(x / np.where(lot, lot, 1)), x * (lot > 0), atol=1e-12)
    for move in (np.array(signs) * np.where(lot, lot, 0) for signs in product((-1, 0, 1), repeat=3) if 0 in signs):
        for other in (x + move, *(x + sign * 1e-3 * (lot == 0) * unit for unit in np.eye(3) for sign in (1, -1))):
            if ((problem.lower <= other) & (other <= problem.upper)).all():
                assert problem.objective(x) <= problem.objective(other) + 1e-9


@given(st.integers(0, 10**6))
def test_without_costs_or_limits_it_is_ridge_regression(seed):
    random = np.random.default_rng(seed)
    count = random.integers(2, 20)
    effect = random.normal(size=(30, 3)) @ random.normal(size=(3, count)) + 0.05 * random.normal(size=(30, count))
    target, gram, free = (
        effect @ random.normal(size=count) + random.normal(size=30),
        effect.T @ effect,
        np.full(count, np.inf),
    )
    expected = np.linalg.solve(gram + 1e-3 * np.diag(np.diag(gram)), target @ effect)
    found = Problem(target, effect, 1e-3, np.zeros(count), -free, free, np.zeros(count)).solve()
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_instruments_that_are_nearly_the_same_do_not_offset():
    engine, names = small_engine(), [f"swap/{E6}/5Y", RATE]
    alike = [
        swap(side + end, side=side, end=end) for side in ("pay", "receive") for end in ("2035-10-17", "2035-10-24")
    ]
    terms = {"covariance": only(*names, correlation=0.9), "trades": alike}
    plan, wild = (
        desk.tickets(engine, [{"trade": one.trade} for one in alike], ridge=ridge, **terms) for ridge in (1e-3, 0)
    )
    single = desk.tickets(engine, [RATE], covariance=terms["covariance"]).tickets["notional"][0]
    assert plan.tickets["notional"].sum() < 2 * single < wild.tickets["notional"].sum() / 10
    # They amount to one instrument, the book's own swap, which leaves √(1 − ρ²) of a risk with correlation ρ to it.
    moves = [1e-4 * (np.array(engine.quote_ids) == name) for name in names]
    unit = [
        engine.npv(engine.quotes + move)["value"][0] - engine.npv(engine.quotes - move)["value"][0] for move in moves
    ]
    risks = np.array([unit, plan.risk.set_index("quote")["before"][names]])
    products = risks @ terms["covariance"].to_numpy() @ risks.T
    before, after = measure(plan, "standard deviation")
    assert after / before == pytest.approx(np.sqrt(1 - products[0, 1] ** 2 / products.diagonal().prod()), rel=0.005)


@pytest.mark.sweep
def test_a_trade_hedges_by_its_own_value_and_can_take_the_gamma():
    engine, option = (
        small_engine(),
        {"index": E6, "start": "2028-10-17", "end": "2035-10-17", "strike": 0.027, "exercise": "2028-10-13"},
    )
    trades = [xvajax.Swaption(trade="OPTION", netting_set="A", side="buy", notional=1e6, option="receiver", **option)]
    terms = {"covariance": only(RATE) * 100, "trades": trades, "gamma": 1, "metric": "cva", "ridge": 0}
    plan = desk.tickets(engine, [RATE, {"trade": "OPTION"}], quotes=MARKET, **terms)
    left = plan.summary.set_index("measure").eval("after / before")
    assert (left[["standard deviation", "gamma's standard deviation"]] < 0.02).all(), plan
    notional = plan.tickets.set_index("trade")["notional"]["OPTION"]
    held = xvajax.Engine(small_job(trades=[trades[0].replace(notional=notional)]))
    markets = [engine.quotes.at[engine.quote_ids.index(RATE)].set(MARKET[RATE] + move) for move in (-1e-3, 0, 1e-3)]
    gains = [
        held.npv(one)["value"][0] + engine.hedge_value(plan.tickets.query("quote != ''"), one, dealt_at=MARKET)
        for one in markets
    ]
    costs = [figure(engine.xva(one), "(all)", "cva") for one in markets]
    assert np.diff(gains) == pytest.approx(np.diff(costs), rel=0.03)


def test_jump_to_default_as_the_only_aim_that_counts():
    engine = small_engine()
    jump = desk.jump_to_default(engine, metric="total-kva", quotes=MARKET).set_index("counterparty")["jump"]["A"]
    plan = desk.tickets(engine, [SPREAD], covariance=only(RATE), default_probability=0.5, ridge=0, quotes=MARKET)
    assert plan.tickets["notional"][0] == pytest.approx(abs(jump) / 0.6, rel=1e-6)


def test_the_capital_that_protection_saves_is_that_of_a_job_that_holds_it():
    job = small_job(capital={"cost": "10%", "cva": "full"})
    terms = {"instruments": [{"quote": SPREAD, "cost": "0.1%"}], "covariance": only(SPREAD)}
    plan, plain = (desk.tickets(xvajax.Engine(job), capital=wanted, **terms) for wanted in (True, False))
    hedged = xvajax.Engine(job.replace(held_hedges=plan.tickets[["quote", "side", "notional"]]))
    assert measure(plan, "kva")["after"] == pytest.approx(figure(hedged.xva(), "(all)", "kva"), rel=1e-10)
    assert measure(plan, "kva")["after"] < measure(plan, "kva")["before"]
    again = desk.tickets(xvajax.Engine(job), capital=True, held=plan.tickets, **terms)
    assert measure(again, "kva")["before"] == pytest.approx(measure(plan, "kva")["after"], rel=1e-10)
    assert plan.tickets["notional"][0] > plain.tickets["notional"].sum()


def test_a_history_gives_its_sample_covariance():
    engine = small_engine()
    past = synthetic_history(engine, 60, seed=3)
    plans = [
        desk.tickets(engine, [RATE, "cds/*/5Y"], **one)
        for one in ({"history": past.reset_index(names="date")}, {"covariance": past.diff().cov()})
    ]
    pd.testing.assert_frame_equal(plans[0].tickets, plans[1].tickets, rtol=1e-5)
    assert plans[0].tickets["quote"].tolist() == [RATE, SPREAD, "cds/B/5Y"]


@pytest.mark.parametrize(
    ("instruments", "terms", "message"),
    [
        ([{"quote": SPREAD, "limit": 1}, "cds/*"], {"covariance": only(SPREAD)}, "row 2: names cds/A/5Y again"),
        ([{"quote": SPREAD, "bid_offer": 0.2}], {"covariance": only(SPREAD)}, "bid_offer: 0.2 is over 500 times 1bp"),
        ([SPREAD], {"covariance": only(SPREAD), "held": [{"trade": "X"}]}, "held, row 1: trade: is held by listing"),
        ([SPREAD], {"covariance": only(SPREAD), "history": []}, "either a covariance or a history"),
        (["recovery/A"], {"covariance": only(SPREAD)}, "instruments, row 1: recovery/A cannot be dealt"),
        (["cds/B/5Y"], {"covariance": only(SPREAD)}, "does not move under the covariance"),
        ([SPREAD], {"covariance": only(SPREAD, RATE, correlation=1.2)}, "a negative variance"),
        ([{"trade": "X"}], {"covariance": only(SPREAD)}, "'X' is not in trades"),
        ([SPREAD], {"covariance": only(SPREAD), "ridge": -1}, "ridge: -1"),
        ([SPREAD], {"history": [{"date": "2025-01-02", "quote": SPREAD, "value": 120}]}, "history, row 1.*outside"),
        (
            [{"quote": SPREAD, "limit": 10, "lot": 1e6}],
            {"covariance": only(SPREAD), "held": [{"quote": SPREAD, "side": "buy", "notional": 5e5}]},
            "no whole number of lots",
        ),
    ],
)
def test_bad_input_is_refused(instruments, terms, message):
    with pytest.raises(xvajax.InputError, match=message):
        desk.tickets(small_engine(), instruments, **terms)

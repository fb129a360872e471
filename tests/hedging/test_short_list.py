"""The default tickets: their search against trying everything, and their effect against full revaluation."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import xvajax
from benchmarks import _desk_book
from tests.market_moves import daily_moves
from tests.support import E6, figure, small_engine, small_job, swap
from xvajax import desk
from xvajax._results import Results
from xvajax.hedging._optimiser import Problem
from xvajax.hedging._short_list import ShortList

CDS = "cds/A/10Y"
BOOKED_CDS = {"trade": "H", "netting_set": "DEALER", "type": "cds", "side": "buy", "notional": 1e6, "reference": "A"}
BOOKED_CDS |= {"currency": "EUR", "start": "2025-09-22", "end": "2035-12-20", "rate": 0.01}


def engine_with(**changes):
    return xvajax.Engine(small_job(**changes))


def summary(plan):
    return plan.summary.set_index("measure")


def free_problem(target, effect, ridge=1e-6):
    count = effect.shape[1]
    return Problem(
        target, effect, ridge, np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf), np.zeros(count)
    )


def in_the_pnl(engine, quotes=None):
    table = engine.xva(quotes)
    return figure(table, "(all)", "total") - figure(table, "(all)", "kva")


def removed_by(engine, days, *hedges):
    markets = engine.quotes + daily_moves(engine, days, seed=0)
    costs = np.array([in_the_pnl(engine, market) for market in markets])
    gains = (np.array([engine.hedge_value(table, market) for market in markets]) for table in hedges)
    return [np.var(costs) - np.var(costs - gain) for gain in gains]


@given(st.integers(0, 10**6))
def test_the_exact_solver_is_no_worse_than_a_search(seed):
    random = np.random.default_rng(seed)
    lower = random.uniform(-3, 0.5, 6)
    upper = np.where(random.random(6) < 0.3, np.inf, lower + random.uniform(0, 4, 6))
    problem = Problem(
        random.normal(0, 3, 4), random.normal(size=(4, 6)), 1e-3, random.random(6), lower, upper, 0 * lower
    )
    exact, searched = problem.solve(), problem._searched(lower, upper, 0 * lower)
    assert ((lower <= exact) & (exact <= upper)).all()
    assert problem.objective(exact) <= problem.objective(searched) + 1e-10


@given(st.integers(0, 10**6))
def test_a_risk_made_of_three_instruments_is_hedged_with_the_best_three(seed):
    random = np.random.default_rng(seed)
    effect = random.normal(size=(60, 8)) + random.normal(size=(60, 1))
    target = effect[:, :3] @ (random.choice([-1, 1], 3) * random.uniform(1, 3, 3)) + 0.01 * random.normal(size=60)
    problem = free_problem(target, effect)
    dealt = ShortList(problem, 8, 1e-3 * target @ target, np.zeros((60, 0))).solve(round_off=False)
    best = min(combinations(range(8), 3), key=lambda three: np.linalg.lstsq(effect[:, three], target)[1])
    assert np.flatnonzero(dealt).tolist() == list(best)


def test_a_risk_within_two_standard_errors_is_left():
    problem, errors = free_problem(np.array([5.0, 5.0, 1.0]), np.eye(3)), np.diag([2.4, 2.6, 0.1])
    assert ShortList(problem, 3, 1e-3, errors).solve(round_off=False) == pytest.approx([5, 0, 1], rel=1e-5)


def test_the_tickets_are_liquid_and_round_and_their_shares_add_up():
    tickets, plan = small_engine().tickets(), desk.tickets(small_engine())
    assert list(tickets)[:6] == ["quote", "side", "notional", "currency", "cost", "risk_removed"]
    pd.testing.assert_frame_equal(tickets, plan.tickets[list(tickets)])
    assert 2 < len(tickets) < len(small_engine().hedges()) / 2
    assert (tickets["notional"] % 100_000 == 0).all()
    assert not tickets["quote"].str.fullmatch("cds/.*/1Y").any()
    before, after = summary(plan).loc["standard deviation"]
    assert tickets["risk_removed"].sum() == pytest.approx(1 - (after / before) ** 2)
    assert (tickets["risk_removed"] > 0).all()
    assert tickets["cost"].sum() == pytest.approx(summary(plan)["after"]["cost"])
    stuck = plan.risk.query("not dealable")
    assert {"funding/borrow/10Y", "cds/US/5Y", "recovery/A"} <= set(stuck["quote"])
    assert stuck["before"].tolist() == pytest.approx(stuck["after"].tolist())


def test_the_tickets_remove_most_of_what_the_exact_hedges_do_under_other_moves():
    engine = small_engine()
    short, exact = removed_by(engine, 30, engine.tickets(), engine.hedges(metric="total-kva"))
    assert short > 0.95 * exact > 0


def test_the_default_metric_is_the_total_without_kva():
    engine = small_engine()
    risk = desk.tickets(engine).risk.set_index("quote")["before"]
    level = float(engine.quotes[engine.quote_ids.index(CDS)])
    up, down = (in_the_pnl(engine, {CDS: level + move}) for move in (1e-3, -1e-3))
    assert risk[CDS] == pytest.approx((up - down) / 20, rel=1e-3)


@pytest.mark.parametrize(("total", "weights"), [(None, 2), (["cva", "kva"], 2), (["cva", "fca"], 1)])
def test_kva_is_taken_off_only_a_total_that_holds_it(total, weights):
    assert len(small_job(xva={"total": total}).xva.without_kva(["cva", "fca", "kva", "total"])) == weights


def test_protection_is_sold_only_if_it_is_held_or_that_is_asked_for():
    def sold(**keywords):
        tickets = desk.tickets(small_engine(), **keywords).tickets
        return tickets.query("side == 'sell' and instrument == 'CDS protection'").set_index("quote")["notional"]

    assert sold(metric="kva").sum() > 0
    assert sold(metric="kva", sell_protection=False).empty
    # Protection that is held in a tenor that is not liquid is sold in the nearest that is.
    held = [{"quote": "cds/A/1Y", "side": "buy", "notional": 1e5}]
    assert sold(metric="kva", sell_protection=False, held=held).to_dict() == {"cds/A/5Y": 1e5}
    assert sold(metric="kva", sell_protection=False, held=[*held, {**held[0], "quote": CDS, "side": "sell"}]).empty


def test_a_trade_on_offer_is_never_held_and_an_instrument_that_does_not_move_is_passed_over():
    offered = {"hedge_trades": [swap("OFFER")], "hedge_instruments": [{"trade": "OFFER"}]}
    plans = [desk.tickets(engine, [CDS]) for engine in (engine_with(**offered), small_engine())]
    pd.testing.assert_frame_equal(plans[0].summary, plans[1].summary)
    covariance = [{"quote": CDS, "other_quote": CDS, "covariance": 1e-7}]
    engine = engine_with(hedge_instruments=[{"quote": "cds/*"}], hedge_covariance=covariance)
    assert engine.tickets()["quote"].tolist() == [CDS]


def test_holding_the_tickets_leaves_none_and_a_small_difference_is_not_dealt():
    engine = small_engine()
    first = desk.tickets(engine)
    again = desk.tickets(engine, held=first.tickets)
    assert again.tickets.empty
    assert again.risk["before"].tolist() == pytest.approx(first.risk["after"].tolist())
    moved = {CDS: float(engine.quotes[engine.quote_ids.index(CDS)]) + 1e-4}
    assert desk.tickets(engine, held=first.tickets, quotes=moved).tickets.empty
    lacking = desk.tickets(engine, held=first.tickets[1:]).tickets
    assert lacking["quote"][0] == first.tickets["quote"][0]


def test_a_booked_hedge_counts_in_the_tickets_and_in_stress():
    booked = swap("HEDGE", "DEALER", notional=2e5)
    engine, alone = engine_with(hedge_trades=[booked]), engine_with(trades=[swap(notional=2e5), small_job().trades[1]])
    quote = f"swap/{E6}/12Y"
    level = float(engine.quotes[engine.quote_ids.index(quote)])
    up, down = (alone.npv({quote: level + move})["value"][0] for move in (1e-4, -1e-4))
    risks = [desk.tickets(of).risk.set_index("quote")["before"][quote] for of in (small_engine(), engine)]
    assert risks[0] - risks[1] == pytest.approx((up - down) / 2, rel=1e-5)
    stressed = desk.stress(engine, [{"scenario": "up", "quote": quote, "shift": 1e-4}])
    assert stressed.query("metric == 'hedges'")["value"].item() == pytest.approx(alone.npv()["value"][0] - up)


def test_a_booked_cds_pays_at_default():
    jumps = desk.jump_to_default(engine_with(hedge_trades=[BOOKED_CDS])).set_index("counterparty")["hedged"]
    assert jumps.to_dict() == pytest.approx({"A": 6e5, "B": 0})


def test_the_built_in_moves_follow_the_jobs_volatilities():
    move = desk.tickets(small_engine()).risk.set_index("quote")["move"]
    assert move[f"swap/{E6}/5Y"] == pytest.approx(0.0085 / 250**0.5)
    assert move["cds/B/5Y"] == pytest.approx(0.03 * 0.045)
    assert move["recovery/A"] == 0


def test_a_jobs_tables_replace_the_built_in_market(tmp_path):
    instruments = [{"quote": "cds/*/10Y", "bid_offer": "1bp", "lot": 25_000}]
    covariance = [{"quote": name, "other_quote": name, "covariance": 1e-7} for name in (CDS, "cds/B/10Y")]
    job = small_job(hedge_instruments=instruments, hedge_covariance=covariance, hedging={"most_tickets": 1})
    job.save(tmp_path)
    tickets = xvajax.Engine(xvajax.load(tmp_path)).tickets()
    exact = small_engine().hedges(metric="total-kva").set_index("quote")["notional"]
    assert tickets["notional"].item() == pytest.approx(exact[tickets["quote"].item()], abs=25_000)
    assert tickets["risk_removed"].item() > 0.5

    levels = 0.0144 + np.array([0, 3e-4, 1e-4, 4e-4])
    history = [{"date": f"2025-10-0{6 + day}", "quote": CDS, "value": value} for day, value in enumerate(levels)]
    plan = desk.tickets(engine_with(history=history, hedging={"moves": "history"}))
    assert plan.tickets["quote"].tolist() == [CDS]
    assert plan.risk.set_index("quote")["move"][CDS] == pytest.approx(np.std(np.diff(levels), ddof=1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hedging": {"metric": "pnl"}}, "hedging.metric: 'pnl' is not a metric"),
        ({"hedging": {"moves": "history"}}, "hedging.moves: needs the table history"),
        ({"hedging": {"most_tickets": 0}}, "most_tickets"),
        ({"hedge_instruments": [{"quote": "cds/C/5Y"}]}, "hedge_instruments, row 1: 'cds/C/5Y' matches none"),
        ({"hedge_covariance": [{"quote": CDS, "other_quote": CDS, "covariance": -1}]}, "hedge_covariance: gives"),
        ({"hedge_trades": [swap(), swap()]}, "repeats the id"),
    ],
)
def test_bad_input_is_refused_before_any_path_is_run(changes, message, monkeypatch):
    monkeypatch.setattr(Results, "_values", None)
    with pytest.raises(xvajax.InputError, match=message):
        engine_with(**changes).tables()


@pytest.mark.sweep
@pytest.mark.parametrize("book", ["demo", "desk"])
def test_the_tickets_of_a_whole_book_remove_most_of_what_the_exact_hedges_do(book, tmp_path):
    job = xvajax.demo_job() if book == "demo" else xvajax.load(_desk_book.write(tmp_path / "desk", 400, 30, 512))
    engine = xvajax.Engine(job)
    short, exact = removed_by(engine, 40, tickets := engine.tickets(), hedges := engine.hedges(metric="total-kva"))
    print(f"{len(tickets)} tickets remove {short / exact:.1%} of the variance that {len(hedges)} exact hedges do")
    assert len(tickets) <= 40
    assert short > 0.95 * exact

"""Incremental figures against two full runs, and allocation against trades that are scaled."""

from functools import cache

import numpy as np
import pytest

import xvajax
from tests.execution.books import distance, options_job, pooled_job
from tests.support import E6, ESTR, figure, small_engine, small_job, swap
from xvajax import desk
from xvajax.engine import calculator_of
from xvajax.numerics._programs import Program

NEW = swap("NEW", "A", side="pay", notional=4e6, end="2031-10-17", rate=0.024)
IRS, IRS2 = small_job().trades
CSA = {"netting_set": "B", "counterparty": "B", "threshold": 5e4, "margin_period": "0D"}
CHANGES = {
    "add": ({"add": [NEW]}, {"trades": [IRS, IRS2, NEW]}),
    "amend": ({"amend": [IRS.replace(rate=0.03)]}, {"trades": [IRS.replace(rate=0.03), IRS2]}),
    "novate": ({"novate": {"IRS2": "A"}}, {"trades": [IRS, IRS2.replace(netting_set="A")]}),
    "unwind": (
        {"unwind": "IRS2", "add": [NEW.replace(netting_set="B")]},
        {"trades": [IRS, NEW.replace(netting_set="B")]},
    ),
    "csa": ({"netting_sets": [CSA]}, {"netting_sets": [small_job().netting_sets[0], CSA]}),
}


def difference(after, before, column):
    keys = [key for key in ("netting_set", "metric", "quote") if key in after]
    return after.set_index(keys)[column].sub(before.set_index(keys)[column], fill_value=0)


def assert_is_two_full_runs(engine, change, later):
    found = desk.incremental_xva(engine, change).set_index(["netting_set", "metric"])["change"]
    expected = difference(later.xva(), engine.xva(), "value")
    assert abs(found["(all)", "total"]) > 100
    np.testing.assert_allclose(found, expected[found.index], rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("name", CHANGES)
def test_incremental_figures_are_the_difference_of_two_full_runs(name):
    change, after = CHANGES[name]
    assert_is_two_full_runs(small_engine(), desk.Change(**change), xvajax.Engine(small_job(**after)))


def test_incremental_risk_is_the_difference_of_two_jacobians():
    expected = difference(
        xvajax.Engine(small_job(**CHANGES["add"][1])).jacobian(), small_engine().jacobian(), "sensitivity"
    )
    found = desk.incremental_risk(small_engine(), desk.Change(add=[NEW]))
    assert distance({"risk": found}, {"risk": expected.reset_index()}) < 1e-9


@pytest.mark.validation
def test_the_books_capital_and_a_new_counterparty():
    job = small_job(capital={"cost": "10%", "allocation": "book"})
    new = {
        "netting_sets": [{"netting_set": "C", "counterparty": "C"}],
        "counterparties": [{"counterparty": "C", "proxy": "B"}],
    }
    later = job.replace(
        trades=[IRS, IRS2, NEW.replace(netting_set="C")],
        **{key: [*getattr(job, key), *rows] for key, rows in new.items()},
    )
    assert_is_two_full_runs(xvajax.Engine(job), desk.Change(add=later.trades[2:], **new), xvajax.Engine(later))


@pytest.mark.sweep
def test_a_pool_and_a_change_that_needs_more_dates():
    job = pooled_job()
    engine, new = xvajax.Engine(job), NEW.replace(netting_set="R", end="2028-10-17")
    assert_is_two_full_runs(engine, desk.Change(add=[new]), xvajax.Engine(job.replace(trades=[*job.trades, new])))
    longer = new.replace(end="2033-10-17")
    found = desk.incremental_xva(engine, desk.Change(add=[longer]))
    later = xvajax.Engine(job.replace(trades=[*job.trades, longer]))
    assert figure(found, "R", "total", "after") == pytest.approx(figure(later.xva(), "R", "total"), rel=1e-9)


@pytest.mark.validation
def test_a_trade_does_not_net_where_its_netting_set_does_not():
    job = small_job(capital=None)
    job = job.replace(netting_sets=[job.netting_sets[0].replace(netting=False), job.netting_sets[1]])
    assert_is_two_full_runs(
        xvajax.Engine(job), desk.Change(add=[NEW]), xvajax.Engine(job.replace(trades=[IRS, IRS2, NEW]))
    )


def test_a_new_netting_set_shares_its_counterpartys_protection():
    held = [{"quote": "cds/A/5Y", "side": "buy", "notional": 3e5}]
    job, new = (
        small_job(capital={"cost": "10%", "cva": "full"}, held_hedges=held),
        {"netting_set": "A2", "counterparty": "A"},
    )
    later = job.replace(trades=[IRS, IRS2, NEW.replace(netting_set="A2")], netting_sets=[*job.netting_sets, new])
    assert_is_two_full_runs(
        xvajax.Engine(job), desk.Change(add=later.trades[2:], netting_sets=[new]), xvajax.Engine(later)
    )


def test_twice_the_trade_posts_twice_the_reported_margin():
    terms = small_job().netting_sets[0].replace(threshold=0, initial_margin="model", margin_posted=5e5)
    engine = xvajax.Engine(small_job(trades=[IRS], netting_sets=[terms], capital=None))
    found = desk.incremental_xva(engine, desk.Change(add=[IRS.replace(trade="AGAIN")]))
    assert figure(found, "A", "mva", "change") == pytest.approx(figure(engine.xva(), "A", "mva"), rel=1e-9)


def test_the_next_swap_builds_no_program_and_runs_no_other_netting_set(monkeypatch):
    engine = xvajax.Engine(small_job())
    desk.incremental_xva(engine, desk.Change(add=[NEW]))
    monkeypatch.setattr(Program, "_build", lambda self, *_: pytest.fail(f"{self.__name__} was built"))
    found = desk.incremental_xva(engine, desk.Change(add=[NEW.replace(end="2035-04-17", side="receive")]))
    assert set(found["netting_set"]) == {"A", "(all)"}
    assert figure(found, "(all)", "cva", "change") > 0
    assert "simulate" not in [getattr(compute, "__name__", "") for compute in calculator_of(engine).run()._known]


def test_the_running_spread_pays_for_its_own_charge():
    engine, new = small_engine(), NEW.replace(netting_set="B")
    row = desk.running_spread(engine, desk.Change(add=[new])).iloc[0]
    fair, charged = (
        xvajax.Engine(small_job(trades=[IRS, IRS2, new.replace(rate=rate)])) for rate in (0.024, 0.024 - row["spread"])
    )
    cost = figure(charged.xva(), "(all)", "total") - figure(engine.xva(), "(all)", "total")
    assert charged.npv()["value"][2] - fair.npv()["value"][2] == pytest.approx(cost, rel=1e-6)
    assert row["charge"] == pytest.approx(cost, rel=1e-9)
    assert row["charge"] > 1.01 * row["upfront"] > 0
    # Steps that keep the rate where it is make the same trade.
    stepped = desk.running_spread(engine, desk.Change(add=[new.replace(rate_steps="2026-10-17:2.4%")]))
    assert stepped["spread"][0] == pytest.approx(row["spread"], rel=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "changes nothing"),
        ({"unwind": "IRS3"}, "unwind: 'IRS3' is not one of the job's trades; did you mean"),
        ({"add": [IRS]}, "has the id of one of the job's trades"),
        ({"novate": {"IRS": "Z"}}, "novate: 'Z' is not a netting set"),
        ({"unwind": "IRS", "amend": [IRS]}, "'IRS' is also in amend"),
        ({"add": [NEW.replace(index="USD-SOFR")]}, "trade NEW: needs the USD-SOFR curve"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(change, message):
    with pytest.raises(xvajax.InputError, match=message):
        desk.incremental_xva(small_engine(), desk.Change(**change))


@cache
def shared_out():
    """Two desks; the second netting set has a threshold, a minimum transfer and rounding."""
    more = [
        NEW.replace(desk="FLOW"),
        swap("OIS", "B", index=ESTR, notional=3e6, end="2029-10-17", rate=0.02, desk="FLOW"),
    ]
    terms = small_job().netting_sets[1].replace(threshold=1e5, minimum_transfer=2e4, rounding=5e3)
    return xvajax.Engine(small_job(trades=[IRS, IRS2, *more], netting_sets=[small_job().netting_sets[0], terms]))


def test_shares_add_up_thresholds_included():
    engine = shared_out()
    table, totals = desk.allocation(engine), engine.xva().set_index(["netting_set", "metric"])["value"]
    sums = table.groupby(["netting_set", "metric"])[["value", "marginal"]].sum()
    np.testing.assert_allclose(sums["value"], totals[sums.index], rtol=1e-12)
    np.testing.assert_allclose(sums["marginal"], sums["value"], rtol=1e-9)
    desks = desk.allocation(engine, by="desk").query("metric == 'total'").set_index("desk")["value"]
    assert desks.sum() == pytest.approx(totals["(all)", "total"], rel=1e-12)
    assert desks["FLOW"] == pytest.approx(table.query("metric == 'total' and trade in ('NEW', 'OIS')")["value"].sum())


@pytest.mark.sweep
def test_a_batch_with_nothing_left_to_pay_has_no_shares():
    table = desk.allocation(xvajax.Engine(small_job(trades=[IRS], compute={"batch": 1}))).query("metric == 'cva'")
    assert table["trade"].tolist() == ["IRS"]
    np.testing.assert_allclose(table["marginal"], table["value"], rtol=1e-9)


def test_what_no_trade_causes_is_still_shared_out():
    job = small_job()
    engine = xvajax.Engine(
        job.replace(trades=[IRS], netting_sets=[one.replace(independent_amount=1e5) for one in job.netting_sets])
    )
    table = desk.allocation(engine).query("metric == 'dva'")
    assert table["trade"].tolist() == ["IRS", "(none)"]
    np.testing.assert_allclose(table["value"], engine.xva().query("metric == 'dva'")["value"][:2], rtol=1e-12)


def scaled_by_a_bump(job, trade, bump=1e-4):
    up, down = (
        xvajax.Engine(
            job.replace(
                trades=[
                    one.replace(notional=one.notional * (1 + sign * bump * (one.trade == trade))) for one in job.trades
                ]
            )
        )
        for sign in (1, -1)
    )
    return difference(up.xva(), down.xva(), "value")["(all)"] / (2 * bump)


def test_a_share_is_the_derivative_to_the_trades_size():
    found = desk.allocation(shared_out()).query("trade == 'NEW'").set_index("metric")["value"]
    np.testing.assert_allclose(found, scaled_by_a_bump(shared_out().job, "NEW")[found.index], rtol=1e-3)
    assert found["cva"] < 0


@pytest.mark.sweep
def test_options_fx_and_margin_are_shared_out_too():
    job = options_job(paths=512, training_paths=512)
    forward = xvajax.FxForward(
        trade="FWD", netting_set="cap", side="buy", notional=1e6, pair="EURUSD", strike=1.2, end="2028-01-10"
    )
    hedge = swap("HEDGE", "bermudan-swaption", index=E6, end="2030-10-17", rate=0.022)
    sets = [
        one.replace(threshold=0, initial_margin="schedule", initial_margin_threshold=1e4)
        if one.netting_set == "cap"
        else one
        for one in job.netting_sets
    ]
    job = job.replace(trades=[*job.trades, forward, hedge], netting_sets=sets, capital={"cost": "10%"})
    table = desk.allocation(xvajax.Engine(job))
    sums = table.groupby(["netting_set", "metric"])[["value", "marginal"]].sum()
    # A payoff's regression is differentiated with ramps, which leaves a little.
    assert ((sums["marginal"] - sums["value"]).abs() <= 0.02 * sums["value"].abs() + 1e-6).all(), sums
    found = table.query("trade == 'HEDGE'").set_index("metric")["marginal"]
    np.testing.assert_allclose(found, scaled_by_a_bump(job, "HEDGE")[found.index], rtol=5e-3, atol=1e-3)

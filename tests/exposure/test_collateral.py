"""One pair of trades under many agreements, on the same paths, against a ledger kept in NumPy."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import xvajax
from tests.support import EVERY_KIND, SOFR, figure, profile, ql_date, small_job, swap
from xvajax.engine import calculator_of
from xvajax.exposure._collateral import Collateral
from xvajax.products._agreements import Agreement
from xvajax.simulation._states import Block, combine, decays

TERMS = {
    "NONE": {},
    "PERFECT": {"threshold": 0, "margin_period": "0D"},
    "INFINITE": {"threshold": "inf", "margin_period": "0D"},
    "GAP": {"threshold": 0},
    "BUSINESS": {"threshold": 0, "margin_period": "53BD", "rounding": 3e4},
    "ONE_WAY": {"counterparty_threshold": 5e4, "minimum_transfer": 2e4},
    "UNEQUAL": {
        "counterparty_threshold": 1e5,
        "bank_threshold": 3e4,
        "counterparty_minimum_transfer": 4e4,
        "bank_minimum_transfer": 1e4,
        "rounding": 5e3,
        "balance": 2.5e5,
    },
    "INDEPENDENT": {"threshold": 2e4, "independent_amount": 3e4, "haircut": "8%"},
    "SELDOM": {"threshold": 0, "minimum_transfer": 1e4, "call_frequency": "1M", "margin_period": "100D"},
    "DOLLARS": {"threshold": 0, "minimum_transfer": 1e4, "collateral_currency": "USD", "haircut": "4%"},
    "HIGH": {"counterparty_threshold": 2e5, "bank_threshold": 1e5},
    "LOW": {"counterparty_threshold": 0, "bank_threshold": 1e5},
    "TRIGGER": {"counterparty_threshold": "BBB:2e5 BB:0", "bank_threshold": 1e5},
    "AHEAD": {"security": 1e5, "loan": 5e5, "security_rank": "ahead"},
    "BESIDE": {"security": 3e5, "loan": 5e5, "security_rank": "beside"},
    "BEHIND": {"security": 6e5, "loan": 5e5, "security_rank": "behind"},
}
MOVES = {("BBB", "BBB"): 0.8, ("BBB", "BB"): 0.19, ("BBB", "D"): 0.01, ("BB", "BB"): 0.9, ("BB", "D"): 0.1}


def trades_of(name):
    return [
        swap(f"{name}1", name, end="2029-10-17", rate=0.024),
        swap(f"{name}2", name, index=SOFR, side="pay", notional=3e6, end="2028-10-17", rate=0.03),
    ]


@cache
def engine():
    job = small_job(
        quotes=EVERY_KIND,
        models={"rates": {"EUR": {"mean_reversion": 0.03}, "USD": {"mean_reversion": 0.05}}},
        simulation={"paths": 1024, "grid": "3M", "horizon": "4Y", "seed": 1},
        trades=[trade for name in TERMS for trade in trades_of(name)],
        netting_sets=[{"netting_set": name, "counterparty": "A"} | terms for name, terms in TERMS.items()],
        transitions=[{"rating": rating, "to": to, "probability": p} for (rating, to), p in MOVES.items()],
    )
    return xvajax.Engine(job)


@cache
def paths():
    """By date: the value, the discount factor and the dollar's price, none of them discounted."""
    task = calculator_of(engine()).run().task(0)

    @jax.jit
    def observed(simulator, prepared, draws):
        def step(state, today):
            move, decay, normals, number, coefficients = today
            state = move.advance(state, decay, lambda loadings: combine(loadings, normals))
            now, block = move.paths(state, first_order=True), Block(draws, number, state.shocks, smooth=False)
            values = simulator.pricers["collapsed"].value(None, coefficients, now, block, plan.rows.members)[1]
            return state, (values[0], now.unit[0])

        plan, numbers = simulator.plan, np.arange(len(draws.step))
        inputs = (
            prepared.move,
            decays(simulator.reversion, plan.times),
            draws.step,
            numbers,
            prepared.pricers["collapsed"],
        )
        return jax.lax.scan(step, prepared.move.start(draws.paths, simulator.pricers["collapsed"].lags), inputs)[1]

    values, units = map(np.asarray, observed(task.simulator, task._prepared.value.shared(), task.sampler.draws(0)))
    dates = calculator_of(engine()).resolved.setup.timeline.dates.tolist()
    return {
        date: (value / unit[0], unit[0], unit[1] / unit[0])
        for date, value, unit in zip(dates, values, units, strict=True)
    }


def close_out(date, period):
    if period.endswith("BD"):
        return ql.TARGET().advance(ql_date(date), int(period[:-2]), ql.Days).to_date()
    return (date + np.timedelta64(int(period[:-1]), "D")).item()


def ledger(terms):
    """Discounted EPE and ENE at close-out, and the collateral held, for each grid date."""
    agreement, grid, rows = Agreement(**terms), calculator_of(engine()).resolved.dates, []
    theirs, ours = (agreement.thresholds(side)[0] for side in ("counterparty", "bank"))
    units, keep, independent = 0.0, 1 - (agreement.haircut or 0), agreement.independent_amount or 0
    for date in grid:
        value, _, dollar = paths()[max(date - np.timedelta64(agreement.call_lag_days, "D"), grid[0]).item()]
        price = dollar if agreement.collateral_currency else 1.0
        required = np.maximum(value - theirs, 0) - np.maximum(-value - ours, 0)
        call = required - units * price * keep
        moves = (call >= agreement.least_transfer("counterparty") - 1e-6) | (
            call <= 1e-6 - agreement.least_transfer("bank")
        )
        if lot := agreement.rounding:
            # A delivery is rounded up and a return down, so both leave whoever holds the collateral with more.
            bank_holds = np.where(required == 0, units > 0, required > 0)
            call = lot * np.where(bank_holds, np.ceil(call / lot - 1e-9), np.floor(call / lot + 1e-9))
        units = np.where(moves, units + call / (price * keep), units)
        if date == grid[0] and agreement.balance is not None:
            units = agreement.balance / price
        value, discount, dollar = paths()[close_out(date, terms.get("margin_period", "14D"))]
        left = discount * (value - units * (dollar if agreement.collateral_currency else 1) - independent)
        _, discount, dollar = paths()[date.item()]
        held = discount * (units * (dollar if agreement.collateral_currency else 1) + independent)
        rows.append((np.maximum(left, 0).mean(), np.maximum(-left, 0).mean(), held.mean()))
    return np.array(rows)


@pytest.mark.parametrize("name", ["GAP", "BUSINESS", "ONE_WAY", "UNEQUAL", "INDEPENDENT", "SELDOM", "DOLLARS"])
def test_exposure_is_the_ledgers(name):
    np.testing.assert_allclose(
        profile(engine(), name)[["epe", "ene", "collateral"]], ledger(TERMS[name]), rtol=1e-9, atol=1e-6
    )


def test_cesaris_ledger():
    """Cesari et al. (2009), Table 12.1, with the net values of days 3, 7, 8 and 9 corrected.

    A call there must exceed the minimum of 0.1, where the ISDA annex needs it only to reach it.
    """
    certain = [(np.eye(7)[:1],) * 3] * 2
    csa, _ = Collateral.of([Agreement(threshold=1.5, minimum_transfer=0.1001)], [certain], ["EUR"])
    values, held = [0, 1, 1.55, 2.9, 3.5, 2.8, 2.75, 2.7, 1.4], [0.0]
    for value in values:
        held.append(held[-1] + csa.transfer(np.array([[value]]), held[-1]).item())
    np.testing.assert_allclose(held[1:], [0, 0, 0, 1.4, 2, 1.3, 1.3, 1.3, 0], atol=1e-12)
    np.testing.assert_allclose(np.subtract(values, held[1:]), [0, 1, 1.55, 1.5, 1.5, 1.5, 1.45, 1.4, 1.4], atol=1e-12)


def test_with_no_margin_period_the_limits_hold():
    table = engine().xva().pivot(index="netting_set", columns="metric", values="value")
    np.testing.assert_allclose(table.loc["INFINITE"], table.loc["NONE"], rtol=1e-12)
    np.testing.assert_allclose(table.loc["PERFECT", ["cva", "dva", "fca", "fba"]], 0, atol=1e-9)


def test_credit_sees_the_close_out_gap_and_funding_does_not():
    table = engine().xva()
    assert 0 < figure(table, "GAP", "cva") < 0.4 * figure(table, "NONE", "cva")
    assert figure(table, "GAP", "fca") == pytest.approx(0, abs=1e-9)


def test_margined_ead_is_the_formulas_and_never_above_the_unmargined():
    ead = engine().capital().pivot(index="date", columns="netting_set", values="ead")
    values = engine().npv().query("netting_set == 'UNEQUAL'")["value"].to_numpy()
    trades = [
        {
            "asset_class": "rates",
            "hedging_set": name,
            "notional": notional,
            "start": 2 / 365,
            "maturity": days / 365,
            "value": value,
        }
        for name, notional, days, value in zip(
            ("EUR", "USD"), (-1e7, 3e6 * paths()[engine().job.as_of][2][0]), (1463, 1098), values, strict=True
        )
    ]
    by_hand = xvajax.regulation.sa_ccr(trades, collateral=2.5e5, margin_days=10, threshold=1e5, minimum_transfer=4e4)
    assert ead["UNEQUAL"].iloc[0] == pytest.approx(by_hand["ead"], rel=1e-9)
    assert (ead["GAP"] <= ead["NONE"] * (1 + 1e-12)).iloc[:8].all()


def test_a_rating_trigger_mixes_the_thresholds_by_the_rating_before_default():
    high, low, mixed = (
        profile(engine(), name).set_index("date").loc["2027-10-15"] for name in ("HIGH", "LOW", "TRIGGER")
    )
    alive = np.array([0.8**2, 0.8 * 0.19 + 0.19 * 0.9])
    for column, odds in (("epe", alive * [0.01, 0.1]), ("collateral", alive)):
        assert mixed[column] == pytest.approx(np.average([high[column], low[column]], weights=odds), rel=1e-9)
    assert low["pfe"] < mixed["pfe"] < high["pfe"]


def test_security_reduces_the_loss_and_not_the_funding():
    value, discount, _ = paths()[pd.Timestamp("2027-04-15").date()]
    owed = np.maximum(value, 0)
    losses = {
        "AHEAD": np.maximum(owed - 1e5, 0),
        "BEHIND": np.maximum(owed - 1e5, 0),
        "BESIDE": owed * (1 - 3e5 / (5e5 + owed)),
    }
    for name, loss in losses.items():
        assert profile(engine(), name).set_index("date")["epe"]["2027-04-15"] == pytest.approx(
            np.mean(discount * loss), rel=1e-10
        )
        assert figure(engine().xva(), name, "fca") == pytest.approx(figure(engine().xva(), "NONE", "fca"), rel=1e-12)


def test_pfe_is_the_quantile_at_close_out_and_the_books_is_of_the_sum():
    (before, _, _), (after, _, _) = (paths()[pd.Timestamp(date).date()] for date in ("2027-04-15", "2027-04-29"))
    pfe = engine().exposure().set_index("date").loc["2027-04-15"].set_index("netting_set")["pfe"]
    assert pfe["GAP"] == pytest.approx(np.quantile(after - before, 0.95, method="inverted_cdf"), rel=1e-9)
    assert pfe.drop("(all)").max() < pfe["(all)"] < pfe.drop("(all)").sum()

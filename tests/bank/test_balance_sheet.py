"""The balance sheet of a job, against the main engine, a nested simulation and bumps."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy.stats import norm

import xvajax
from tests.models.jobs import quotes_of, sample
from tests.support import E6, figure, swap
from xvajax import desk
from xvajax.bank._cubes import Cubes, replication_of
from xvajax.desk._nested import inner_runs
from xvajax.engine import calculator_of

pytestmark = pytest.mark.many_paths
JOB = sample("balance-sheet")
# Standard errors from 8 replications have 7 degrees of freedom, for which this is the 0.3% level.
ERRORS = 4.5


def changed(job=JOB, paths=1024, **settings):
    simulation = job.simulation.replace(paths=8 * paths, replications=8)
    return job.replace(simulation=simulation, balance_sheet=job.balance_sheet.replace(**settings))


@cache
def engine():
    return xvajax.Engine(changed())


def figures(own, quotes=None):
    return own.balance_sheet(quotes).set_index("metric")


@pytest.mark.validation
def test_the_trading_loss_has_mean_zero_and_the_tail_holds_out_of_sample():
    table = engine().balance_sheet_profiles()[1:-2]
    assert (table["trading_loss"].abs() < ERRORS * table["trading_loss_std_error"]).all()
    assert (table["trading_loss_std_error"] < 0.005 * table["economic_capital"]).all()
    assert table["held_out_exceeded"].mean() == pytest.approx(0.025, abs=0.004)
    assert (table["value_at_risk"] < table["economic_capital"]).all()


@pytest.mark.validation
def test_capital_lowers_fva_and_the_passes_settle():
    found, table = figures(engine())["value"], engine().balance_sheet_profiles()
    assert 0 < found["bank_fva"] < 0.8 * found["fva_without_capital"]
    assert abs(found["last_pass"]) < 0.002 * found["bank_total"]
    assert found["bank_kva"] < 0.1 * 0.5 * table["economic_capital"].sum()


@pytest.mark.validation
def test_the_jacobian_gives_the_change_for_ten_basis_points_on_the_swaps():
    own = engine()
    slopes = own.jacobian(metric="bank_total").set_index("quote").eval("sensitivity / shift")
    move = 0.001 * np.array([name.startswith("swap/") for name in own.quote_ids])
    up, down = (figures(own, own.quotes + sign * move)["value"]["bank_total"] for sign in (1, -1))
    assert slopes.reindex(own.quote_ids).fillna(0) @ move == pytest.approx((up - down) / 2, rel=0.1)


@pytest.mark.sweep
def test_with_independent_defaults_and_no_other_funding_the_figures_are_the_main_engines():
    """One name has all the need, since the main engine pools needs by their chances, and not name by name."""
    sets = [one.replace(counterparty="ACME", funding_set="all") for one in JOB.netting_sets]
    own = xvajax.Engine(
        changed(JOB.replace(bank=None, netting_sets=sets), common_shocks=(), funding_sources=(), margin="agreed")
    )
    found = figures(own)
    for name, main in (("bank_cva", "cva"), ("bank_mva", "mva")):
        assert found["value"][name] == pytest.approx(figure(own.xva(), "(all)", main), rel=1e-5)
    print(found["value"]["bank_fva"], found["std_error"]["bank_fva"], figure(own.xva(), "(all)", "fca"))
    assert found["std_error"]["bank_fva"] < 0.003 * found["value"]["bank_fva"]
    assert found["value"]["bank_fva"] == pytest.approx(
        figure(own.xva(), "(all)", "fca"), abs=ERRORS * found["std_error"]["bank_fva"]
    )


@pytest.mark.sweep
def test_moving_intensities_and_batches_keep_the_main_engines_cva():
    job = sample("cir")
    job = job.replace(
        models=job.models.replace(
            credit={"ACME": job.models.credit["ACME"].replace(intensity=0.01, jump_rate=0, jump_size=0)}
        ),
        quotes={name: value for name, value in quotes_of(job).items() if "BETA/EUR" not in name},
        balance_sheet={"passes": 1},
    )
    whole, cut = (xvajax.Engine(job.replace(compute={"batch": size})) for size in (2, 1))
    assert figures(whole)["value"]["bank_cva"] == pytest.approx(figure(whole.xva(), "(all)", "cva"), rel=0.01)
    np.testing.assert_allclose(figures(cut)["value"], figures(whole)["value"], rtol=1e-5)


@pytest.mark.sweep
def test_with_four_independent_names_cva_and_mva_are_the_main_engines():
    own = xvajax.Engine(changed(JOB.replace(bank=None), common_shocks=(), funding_sources=(), margin="agreed"))
    for name, main in (("bank_cva", "cva"), ("bank_mva", "mva")):
        assert figures(own)["value"][name] == pytest.approx(figure(own.xva(), "(all)", main), rel=1e-5)


def against_nested(own, date=None):
    """By measure and name: the root mean square miss, the nested error and the mean miss, over the figure's size."""
    table = desk.nested_check(own, date, paths=24).assign(miss=lambda rows: rows["learned"] - rows["nested"])
    found = {}
    for key, rows in table.groupby(["measure", "name"]):
        miss, error, level = (np.sqrt(np.mean(rows[column] ** 2)) for column in ("miss", "std_error", "nested"))
        found[key] = np.array([miss, error, rows["miss"].mean()]) / level
        print(f"{date or 'in a year'}, {' of '.join(key)}: miss {miss / level:.1%}, nested error {error / level:.1%}")
    return found


@pytest.mark.sweep
def test_learned_capital_fva_and_kva_agree_with_the_nested_simulation():
    """By the later date more paths have had a default, which their branches must keep.

    The inner paths learn the capital that KVA pays for and that FVA spends, so those have its error as well as their
    own.
    """
    job = changed(passes=2)
    own = xvajax.Engine(job.replace(simulation=job.simulation.replace(replications=2)))
    for date in (None, "2028-10-15"):
        found = against_nested(own, date)
        for measure in ("economic_capital", "fva", "kva"):
            miss, error, bias = found[measure, "(all)"]
            error = np.hypot(error, found["economic_capital", "(all)"][1] * (measure != "economic_capital"))
            assert miss < 3 * error < 0.3
            assert abs(bias) < 1.5 * error


@pytest.mark.sweep
@pytest.mark.parametrize("learning", ["regression", "network"])
def test_learned_cva_and_margin_agree_with_the_nested_simulation(learning):
    job = changed(learning=learning, passes=1, default_draws=2)
    own = xvajax.Engine(job := job.replace(simulation=job.simulation.replace(replications=2)))
    found = against_nested(own)
    for key in [("margin_posted", "DELTA"), *(("cva", name) for name in ("ACME", "BETA", "GAMMA", "DELTA"))]:
        miss, error, bias = found[key]
        assert miss < 3 * error
        assert abs(bias) < 1.5 * error
    if learning == "network":
        np.testing.assert_allclose(
            figures(own)["value"][:4],
            figures(xvajax.Engine(job.replace(balance_sheet=job.balance_sheet.replace(learning="regression"))))[
                "value"
            ][:4],
            rtol=0.05,
        )


@pytest.mark.sweep
def test_a_nested_means_error_against_labels_falls_as_one_plus_one_over_its_paths():
    own = engine()
    labels = np.array(
        [
            one[1]["cva"][0]
            for one in inner_runs(calculator_of(own).analysis("balance_sheet"), calculator_of(own).run(), 2, 24, 1024)
        ]
    )
    run, study = calculator_of(own).run(), calculator_of(own).analysis("balance_sheet")
    draws = replication_of(run.resolved.sampler, 0)
    outer = jax.device_get(study.learned(run, Cubes(run), draws, study.thresholds(draws.paths, 0))[0].notes)
    variance = labels.var(axis=1, ddof=1).mean()
    assert variance == pytest.approx(
        np.mean(outer["labels"]["cva"][2, 0] ** 2) - np.mean(outer["learned"]["cva"][2, 0] ** 2), rel=0.3
    )
    for inner in (2, 4, 8, 16, 64, 256):
        others = np.mean([np.roll(labels, shift, axis=1) for shift in range(1, inner + 1)], axis=0)
        assert np.mean((labels - others) ** 2) == pytest.approx(variance * (1 + 1 / inner), rel=0.03)


@pytest.mark.sweep
def test_learned_margin_leaves_the_gaussian_gap_and_moves_cost_from_cva_to_mva():
    """At 75% the exposure that is left is 0.149154 standard deviations, and the margin 0.67449."""
    job = changed(
        JOB.replace(trades=JOB.trades[3:], netting_sets=JOB.netting_sets[3:], margin={"confidence": 0.75}),
        common_shocks=(),
        passes=1,
    )
    job = job.replace(netting_sets=[job.netting_sets[0].replace(margin_flows="unpaid")])
    own, bare = (
        xvajax.Engine(job),
        xvajax.Engine(
            job.replace(netting_sets=[{"netting_set": "DELTA", "counterparty": "DELTA"}], balance_sheet=None)
        ),
    )
    found, ratio = (
        figures(own)["value"],
        0.149154 / norm.ppf(0.75) * float(0.6 * calculator_of(own).run().terms.parties[0].hazard[2, 0]) / 0.01,
    )
    assert found["bank_cva"] / found["bank_mva"] == pytest.approx(ratio, rel=0.03)
    assert found["bank_cva"] < 0.1 * figure(bare.xva(), "DELTA", "cva")


@pytest.mark.sweep
def test_deltas_match_large_bumps_and_hedges_take_them_out():
    own = engine()
    risk = (
        own.jacobian(metric="bank_total"),
        calculator_of(own).run().once(calculator_of(own).analysis("balance_sheet").gradients),
    )
    assert (risk[0]["std_error"][risk[0]["sensitivity"] != 0] > 0).all()
    for kinds, size in {
        "swap/": 0.001,
        "ois/": 0.001,
        "cds/ACME": 0.003,
        "cds/BETA": 0.005,
        "recovery/": 0.05,
        "funding/": 0.002,
    }.items():
        move = size * np.array([name.startswith(kinds) for name in own.quote_ids])
        up, down = (
            calculator_of(own)
            .analysis("balance_sheet")
            .findings(calculator_of(own).run(own.quotes + sign * move))
            .figures
            for sign in (1, -1)
        )
        for metric in ("bank_cva", "bank_fva", "bank_mva", "bank_kva"):
            adjoint, bumped = move @ risk[1][metric].samples, (up[metric].samples - down[metric].samples) / 2
            error = np.std((adjoint - bumped)[1:], ddof=1) / np.sqrt(8)
            print(f"{metric}, {kinds}: {adjoint[0]:.0f} / {bumped[0]:.0f} ± {error:.0f}")
            assert error < 0.1 * abs(bumped[0]) + 1e-3 * up[metric].value
            assert abs(adjoint[0] - bumped[0]) < ERRORS * error + 0.02 * abs(bumped[0]) + 1e-4 * up[metric].value, (
                metric,
                kinds,
            )
    moved = {f"swap/{E6}/5Y": 0.024, "cds/BETA/5Y": 0.026}
    change = figures(own, moved)["value"]["bank_total"] - figures(own)["value"]["bank_total"]
    assert own.hedge_value(own.hedges(metric="bank_total"), moved) == pytest.approx(change, rel=0.1)


@pytest.mark.sweep
def test_transfer_prices_can_be_negative_and_add_up_in_any_order():
    deals = [
        swap(name, home, side=side, rate=rate, start="2025-11-17", end="2030-11-17")
        for name, home, side, rate in (("X", "ACME", "pay", 0.03), ("Y", "GAMMA", "pay", 0.02))
    ]

    def price(own, deal):
        return desk.transfer_price(own, desk.Change(add=[deal])).set_index("metric")["change"]["bank_total"]

    prices = [
        [price(engine(), first), price(xvajax.Engine(changed(JOB.replace(trades=[*JOB.trades, first]))), second)]
        for first, second in (deals, deals[::-1])
    ]
    assert prices[0][0] < 0 < prices[1][0]
    assert sum(prices[0]) == pytest.approx(sum(prices[1]), rel=1e-4)
    assert prices[0][0] != pytest.approx(prices[1][1], rel=1e-3)


@pytest.mark.sweep
def test_a_tiny_deal_with_a_new_safe_name_costs_nothing():
    job = changed(
        JOB.replace(quotes=quotes_of(JOB) | {"cds/SAFE/5Y": 5e-4, "recovery/SAFE": 0.4}),
        512,
        common_shocks=[{"share": 0.5}],
        margin="agreed",
        passes=1,
    )
    new = {
        "netting_sets": [{"netting_set": "SAFE", "counterparty": "SAFE"}],
        "counterparties": [{"counterparty": "SAFE"}],
    }
    table = desk.transfer_price(
        xvajax.Engine(job), desk.Change(add=[JOB.trades[0].replace(trade="NEW", netting_set="SAFE", notional=1)], **new)
    )
    assert (table["change"].abs() < 1e-3 * table["before"]).all()


@pytest.mark.validation
def test_first_to_default_cva_is_below_the_shareholders():
    own = xvajax.Engine(JOB.replace(xva={"first_to_default": True}))
    assert figure(own.xva(), "(all)", "cva") < 0.99 * figures(engine())["value"]["bank_cva"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"balance_sheet": {"common_shocks": [{"names": ["ACME", "BETTA"], "share": 0.1}]}},
            "common_shocks: 'BETTA' is not one of those who can default.*BETA",
        ),
        ({"balance_sheet": {"common_shocks": [{"share": 0.6}, {"share": 0.4}]}}, "add up to 100% or more"),
        ({"balance_sheet": {"training_steps": 5}}, "has no effect on a regression"),
        (
            {"quotes": quotes_of(JOB) | {"default_correlation/ACME": 0.2}},
            "is not supported with default_correlation/ACME",
        ),
        (
            {"models": JOB.models.replace(credit={"ACME": {"type": "copula"}})},
            "is not supported with the type .copula. of 'ACME'",
        ),
        ({"xva": {"hedged_share": 0.5}}, "is not supported with xva.hedged_share"),
        ({"simulation": {"grid": "2Y"}}, "steps must be a year at most"),
        ({"simulation": {"paths": 1024}}, "needs 256 paths in each replication"),
        (
            {"netting_sets": [one.replace(threshold=1e5) for one in JOB.netting_sets]},
            "learned margin needs thresholds of 0",
        ),
        (
            {"balance_sheet": {"default_draws": 1024}, "compute": {"memory": "1GB"}},
            "economic capital needs about .* lower default_draws",
        ),
        ({"balance_sheet": None}, r"has no \[balance_sheet\] section"),
        ({"cleared_trades": JOB.trades}, r"has no effect without a \[clearing\] section"),
    ],
)
def test_what_is_not_supported_is_refused(changes, message):
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.Engine(JOB.replace(**changes)).balance_sheet()

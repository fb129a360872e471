"""Twins with a rare fall leave every mean as it is, and make a structural CVA far less noisy."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norminvgauss, t as student

import xvajax
from tests.models.jobs import assert_deltas_match_bumps, quotes_of, sample
from tests.support import figure
from xvajax import desk
from xvajax.numerics._draws import stratified_normals
from xvajax.simulation._own_draws import OwnDraws


@pytest.mark.parametrize("fall", [-1.0, 0.1, 0.6, 0.9])
def test_the_chance_of_a_fall_over_a_year_is_that_of_the_factors_law(fall):
    """The last of these falls comes once in 16,000 years. The steps are uneven."""
    times, paths = (0.0, 0.01, 0.1, 0.15, 0.4, 0.5, 1.0), 2**15
    own = OwnDraws(common=(0.1, -0.08, 0.5), watched=times, twins=True)
    draws = own.draws(np.zeros(1), paths, stratified_normals, [0])
    fell = np.stack([draws["common levels"][-1], draws["twin common levels"][-1]]) < -fall
    found = np.sum(draws["shares"] * fell, axis=0)
    scale, slope = 0.1 / 0.5**0.5, -0.08 / 0.01
    chance = norminvgauss(np.hypot(slope, 200**0.5) * scale, slope * scale, 0, scale).cdf(-fall)
    error = found.std() / np.sqrt(paths)
    assert abs(found.mean() - chance) < 4 * error < 0.15 * chance


def job(*, twins=True, **changes):
    """A sold oil forward with a structural firm, with and without a CSA; and with a firm that has no model."""
    given = sample("structural")
    quotes = {
        name: value
        for name, value in quotes_of(given).items()
        if not any(part in name for part in ("_vol", "_smile", "GAS", "BANK"))
    }
    sets = [
        {"netting_set": "ACME", "counterparty": "ACME"},
        {"netting_set": "CSA", "counterparty": "ACME", "threshold": 1e5, "margin_period": "2W"},
        {"netting_set": "PLAIN", "counterparty": "PLAIN"},
    ]
    fields = {
        "bank": None,
        "xva": {},
        "quotes": quotes | {"cds/PLAIN/5Y": 0.01, "recovery/PLAIN": 0.4},
        "models": given.models.replace(
            commodity={"USD-OIL": given.models.commodity["USD-GAS"]}, credit={"ACME": given.models.credit["ACME"]}
        ),
        "trades": [given.trades[1].replace(trade=row["netting_set"], netting_set=row["netting_set"]) for row in sets],
        "netting_sets": sets,
        "counterparties": [{"counterparty": "ACME"}, {"counterparty": "PLAIN"}],
        "simulation": {"grid": "3M", "paths": 2048, "training_paths": 2048, "importance_sampling": twins},
    }
    return given.replace(**(fields | changes))


@cache
def engine():
    return xvajax.Engine(job())


def test_it_is_refused_where_it_would_do_nothing_or_be_biased():
    no_loading = {name: value for name, value in quotes_of(job()).items() if not name.startswith("firm_loading")}
    with pytest.raises(xvajax.InputError, match="importance_sampling: has no effect without a structural party"):
        xvajax.Engine(job(quotes=no_loading))
    models = job().models.replace(credit=job().models.credit | {"BANK": {"type": "value-hazard"}})
    quotes = quotes_of(job()) | {"cds/BANK/5Y": 0.01, "recovery/BANK": 0.4}
    with pytest.raises(xvajax.InputError, match="not supported with first to default and the value-hazard model of BA"):
        xvajax.Engine(job(bank="BANK", quotes=quotes, models=models, xva={"first_to_default": True}))


@pytest.mark.validation
def test_only_the_firms_cva_moves_and_its_error_falls():
    plain = xvajax.Engine(job(twins=False))
    pd.testing.assert_frame_equal(engine().exposure(), plain.exposure(), rtol=1e-9)
    found, without = engine().xva(), plain.xva()
    moved = found["metric"].isin(["cva", "total"]) & (found["netting_set"] != "PLAIN")
    pd.testing.assert_frame_equal(found[~moved], without[~moved], rtol=1e-9)
    assert figure(found, "ACME", "cva", "std_error") < figure(without, "ACME", "cva", "std_error") / 3
    unloaded = engine().xva({"firm_loading/ACME": 0})
    assert figure(unloaded, "CSA", "cva") == pytest.approx(figure(found, "CSA", "cva", "independent"), rel=1e-9)


@pytest.mark.sweep
def test_the_jacobian_is_the_gradient_of_evaluate():
    own = engine()
    value, gradient = jax.value_and_grad(lambda quotes: own.evaluate(quotes)["total"].sum())(own.quotes)
    assert value == pytest.approx(figure(own.xva(), "(all)", "total"), rel=1e-9)
    risk = own.jacobian(metric="total").query("netting_set == '(all)'").set_index("quote")
    slopes = (risk["sensitivity"] / risk["shift"]).reindex(own.quote_ids).fillna(0)
    np.testing.assert_allclose(slopes, gradient, rtol=1e-7, atol=1e-6)


def off_the_forward(seed=0):
    """No bump here takes today's value across 0, where the exposure of every path has a kink."""
    trades = [trade.replace(strike=73) for trade in job().trades]
    return xvajax.Engine(job(trades=trades, simulation=job().simulation.replace(seed=seed)))


@pytest.mark.sweep
def test_deltas_are_the_slopes_on_the_same_paths_and_twins():
    sizes = {"cds/ACME/5Y": 1e-7, "firm_loading/ACME": 1e-5, "commodity/USD-OIL/1Y": 1e-4}
    assert_deltas_match_bumps(off_the_forward(), "total", sizes | {"commodity_loading/USD-OIL": 1e-5}, within=1e-3)


def beside_wide_bumps(own):
    """The adjoint's change for a bump, and half the change from a bump down to a bump up, by quote and netting set."""
    sizes = {"cds/ACME/5Y": 0.001, "firm_loading/ACME": 0.05}
    sizes |= {"commodity/USD-OIL/1Y": 0.35, "commodity_loading/USD-OIL": 0.05}
    risk, rows = own.jacobian(metric="total").set_index(["quote", "netting_set"]), []
    for quote, size in sizes.items():
        up, down = (own.xva({quote: quotes_of(own.job)[quote] + sign * size}) for sign in (1, -1))
        for name in ("ACME", "CSA"):
            adjoint = risk["sensitivity"][quote, name] / risk["shift"][quote, name] * size
            rows.append((quote, name, adjoint, (figure(up, name, "total") - figure(down, name, "total")) / 2))
    return pd.DataFrame(rows, columns=["quote", "netting_set", "adjoint", "bumped"])


@pytest.mark.sweep
def test_deltas_are_those_of_wide_bumps_over_seeds():
    """On one seed, the few paths with a large weight of default can part the two by a tenth under the CSA.

    The bound is Student's, at 1% for the whole table, and 0.5% for curvature. A figure that goes as x to the power p
    has a central difference that is off by (p − 1)(p − 2)(h / x)² / 6. No bump h is over a twelfth of its quote, and
    that of the price is a sixth of the CSA's threshold.
    """
    seeds = 8
    runs = pd.concat(beside_wide_bumps(off_the_forward(seed)) for seed in range(seeds))
    grouped = runs.eval("miss = adjoint - bumped").groupby(["netting_set", "quote"])
    table = grouped.mean().assign(error=grouped["miss"].sem())
    table["bound"] = student.isf(0.005 / len(table), seeds - 1) * table["error"] + 0.005 * table["bumped"].abs()
    print(table.round(2).to_string())
    assert (table["miss"].abs() < table["bound"]).all()
    # Without the CSA, the paths are enough for a small bias to show.
    assert (table["bound"] < 0.02 * table["bumped"].abs())["ACME"].all()


@pytest.mark.sweep
def test_a_new_deal_is_priced_on_the_twins_too():
    deal = job().trades[0].replace(trade="NEW", notional=20_000)
    before, after = engine().xva(), xvajax.Engine(job(trades=[*job().trades, deal])).xva()
    change = figure(after, "(all)", "cva") - figure(before, "(all)", "cva")
    found = desk.incremental_xva(engine(), desk.Change(add=[deal]))
    assert figure(found, "(all)", "cva", "change") == pytest.approx(change, rel=1e-6)

"""SA-CVA as KVA's charge for CVA: against a brute force, today's SA-CVA, closed forms and bumps."""

from functools import cache

import jax
import numpy as np
import pytest

import xvajax
from tests.capital import brute_force as brute
from tests.capital.projected import HEDGES, mixed_job, only, projected_job
from tests.support import E6, ESTR, SOFR, figure, profile
from xvajax import desk, regulation
from xvajax.capital import RATE_TENORS, SPREAD_TENORS, Factor, SpreadCharge, curve_weights
from xvajax.engine import calculator_of
from xvajax.numerics import hats, standard_error


@cache
def hedged():
    return xvajax.Engine(projected_job())


def kva(engine, quotes=None, netting_set="(all)"):
    return figure(engine.xva(quotes), netting_set, "kva_cva")


def charge(engine, netting_set):
    return engine.capital().query("netting_set == @netting_set")["cva"].to_numpy()


def bumped(engine, quote, size, netting_set="(all)"):
    level = float(engine.quotes[list(engine.quote_ids).index(quote)])
    return np.subtract(*(kva(engine, {quote: level + sign * size}, netting_set) for sign in (1, -1))) / (2 * size)


def slopes(engine, netting_set="(all)"):
    risk = engine.jacobian(metric="kva_cva").query("netting_set == @netting_set").set_index("quote")
    return risk["sensitivity"] / risk["shift"]


def test_the_charge_without_a_matrix_of_names_is_the_rules_formula():
    rng = np.random.default_rng(0)
    buckets = ["1a", "1b", "2", "2", "2", "2", "3", "7", "8", "8", "8"]
    names = [Factor("counterparty", "delta", b, "", f"N{n}", f"G{n // 2}", n % 3 > 0) for n, b in enumerate(buckets)]
    rows = [(group, name) for group in (0, 1) for name in (*names[group:], names[3])]
    cva, hedges = rng.normal(1, 1, (2, len(rows), 5, 1))
    found = jax.jit(SpreadCharge.capital)(SpreadCharge.of(rows, 2, regulation.rules()), cva, hedges)
    for group in (0, 1):
        table = [
            name._asdict() | {"factor": tenor, "cva": cva[row, n, 0], "hedge": hedges[row, n, 0]}
            for row, (own, name) in enumerate(rows)
            for n, tenor in enumerate(SPREAD_TENORS)
            if own == group
        ]
        assert found[group, 0] == pytest.approx(regulation.sa_cva(table, "EUR")["capital"].iloc[-1], rel=1e-12)


def test_a_curves_tenors_are_todays_own_today_and_add_up_to_a_later_parallel_shift():
    times, pillars = np.arange(0, 25.0), np.array([0.25, 1, 2, 3, 5, 7, 10, 20, 30])
    weights = curve_weights(times, pillars, hats(pillars, np.array(list(RATE_TENORS.values()))))
    assert weights[0] == pytest.approx(np.broadcast_to(np.eye(5, 6), weights[0].shape), abs=1e-9)
    # From year 6 on, a parallel shift is today's without the 6 years of level that it has built up by then.
    assert weights[6, 6:].sum(axis=1) == pytest.approx(np.tile([1, 1, 1, 1, 1, -6], (19, 1)), abs=1e-7)
    assert not weights[6, :6].any()


def test_what_the_projection_cannot_follow_is_refused_by_name():
    job, alone = projected_job(), {"allocation": "alone"}
    fitted = {"rates": {"EUR": {"mean_reversion": "fit", "coterminal": "10Y"}}}
    cube = [*mixed_job().quotes, {"quote": f"swaption/{E6}/3Yx2Y", "value": 0.0092}]
    intensity = job.models.replace(credit={"A": {"type": "value-hazard"}})
    without_delta = [party for party in mixed_job().counterparties if party.counterparty != "DELTA"]
    bond = [*job.quotes, {"quote": "bond/A/2032-03-01/4%", "value": 100}]
    for make, message in (
        (lambda: projected_job(capital={"regime": "basel-2011"}), "standardised is SA-CVA, which is not part of"),
        (lambda: projected_job(capital=alone), 'hedges no one counterparty.*allocation = "book"'),
        (
            lambda: mixed_job(models=fitted, quotes=cube),
            "capital.cva: standardised is not supported with a fitted mean reversion",
        ),
        (lambda: job.replace(models=intensity), "not supported with the default model of A"),
        (lambda: mixed_job(counterparties=without_delta), "needs the rating and sector of 'DELTA', which a trade"),
        (lambda: job.replace(hedge_trades=[job.trades[0]]), "booked ticket, and so is not supported with SA-CVA"),
        (
            lambda: projected_job([{"quote": bond[-1]["quote"], "side": "sell", "notional": 1}], quotes=bond),
            "is not a CDS",
        ),
    ):
        with pytest.raises(xvajax.InputError, match=message):
            xvajax.Engine(make())


@pytest.mark.validation
@pytest.mark.parametrize("risk_class", brute.CLASSES)
def test_each_class_matches_the_brute_force(risk_class):
    engine = xvajax.Engine(projected_job(capital=only(risk_class)))
    expected = brute.capital(risk_class, hedged=True, path_by_path=False)
    # A rate's tenors are fitted to five shifts of today's curve, and so are the least exact.
    tolerance = 0.05 if risk_class == "rates delta" else 0.02
    found = sum(charge(engine, name) * brute.alive(name) for name in "AB")
    assert found == pytest.approx(expected, abs=tolerance * expected[0])
    assert kva(engine) == pytest.approx(brute.kva(expected), rel=tolerance)


@pytest.mark.validation
def test_kva_matches_the_brute_force_and_is_under_the_mean_of_each_markets_capital():
    of_means, mean = (
        brute.kva(sum(brute.capital(name, hedged=True, path_by_path=kind) for name in brute.CLASSES))
        for kind in (False, True)
    )
    assert kva(hedged()) == pytest.approx(of_means, rel=0.01)
    assert 0.9 < kva(hedged()) / mean < 1


@pytest.mark.validation
def test_the_gradient_is_that_of_the_figure():
    calculator = calculator_of(engine := hedged())
    found = dict(zip(engine.quote_ids, calculator.gradient(calculator.run(), "kva_cva", "(all)"), strict=True))
    # No path crosses a kink under so small a bump of the market, and a spread has none to cross.
    sizes = {f"ois/{ESTR}/8Y": 1e-9, "fx/EURUSD": 1e-8, "cds/A/5Y": 5e-4, "cds/MAIN/5Y": 5e-4}
    for quote, size in sizes.items():
        assert found[quote] == pytest.approx(bumped(engine, quote, size), rel=1e-3), quote


@pytest.mark.sweep
def test_the_gradient_matches_wide_bumps():
    """On one seed the miss of a set's share has a standard deviation of up to 2%, so this is a mean of eight."""
    job, sets, runs = projected_job(), ("(all)", "A"), []
    sizes = {f"ois/{ESTR}/8Y": 1e-3, f"ois/{ESTR}/6Y": 1e-3, f"ois/{SOFR}/6Y": 1e-3, "fx/EURUSD": 0.01}
    sizes |= {"cds/A/5Y": 5e-4, "cds/B/5Y": 1e-3, "cds/MAIN/5Y": 5e-4, "recovery/B": 0.02}
    for seed in range(1, 9):
        engine = xvajax.Engine(job.replace(simulation=job.simulation.replace(paths=32768, seed=seed)))
        adjoints, rows = [slopes(engine, name) for name in sets], []
        for quote, size in sizes.items():
            level = float(engine.quotes[list(engine.quote_ids).index(quote)])
            up, down = (engine.xva({quote: level + sign * size}) for sign in (1, -1))
            bumped = [(figure(up, name, "kva_cva") - figure(down, name, "kva_cva")) / (2 * size) for name in sets]
            rows.append([[by_quote[quote] for by_quote in adjoints], bumped])
        runs.append(rows)
    for quote, (found, expected) in zip(sizes, np.mean(runs, axis=0), strict=True):
        # Every quote moves A's share of the book's capital, but some by far less than they move the book's.
        assert found == pytest.approx(expected, rel=0.02, abs=0.005 * abs(expected[0])), quote


@pytest.mark.sweep
def test_the_optimiser_trades_variance_against_the_capital_that_its_tickets_would_save():
    engine, menu = hedged(), ["cds/A/5Y", "cds/B/5Y", "cds/MAIN/5Y", f"ois/{ESTR}/8Y"]
    plain, *plans = (
        desk.tickets(engine, menu, capital=capital, risk_aversion=aversion)
        for capital, aversion in ((False, 1e-2), (True, 1e-2), (True, 1e-4))
    )
    careful, thrifty = (plan.summary.set_index("measure") for plan in plans)

    def held(plan):
        rows = plan.tickets[["quote", "side", "notional"]].to_dict("records")
        rows = [row | ({"counterparty": "B", "relation": "index"} if "MAIN" in row["quote"] else {}) for row in rows]
        return figure(xvajax.Engine(projected_job([*HEDGES, *rows])).xva(), "(all)", "kva")

    assert careful["before"]["kva"] == pytest.approx(figure(engine.xva(), "(all)", "kva"), rel=1e-9)
    assert thrifty["after"]["kva"] == pytest.approx(held(plans[1]), rel=1e-8)
    assert thrifty["after"]["kva"] < careful["after"]["kva"] < held(plain)
    assert thrifty["after"]["standard deviation"] > careful["after"]["standard deviation"]


@pytest.mark.sweep
def test_today_each_class_is_that_of_the_adjoint():
    today = xvajax.Engine(mixed_job({"sa_cva": True}))
    adjoint = today.sa_cva().set_index(["risk_class", "measure"])["capital"]
    classes = {"spread delta": "counterparty delta"} | {n: n for n in ("rates delta", "rates vega", "reference delta")}
    found = {name: charge(xvajax.Engine(mixed_job(only(name))), "(all)")[0] for name in classes}
    for name, key in classes.items():
        assert found[name] == pytest.approx(adjoint[tuple(key.split())], rel=0.03), name
    assert charge(today, "(all)")[0] == pytest.approx(adjoint.iloc[-1], rel=0.01)


@pytest.mark.sweep
@pytest.mark.many_paths
def test_the_gradient_with_collateral_proxies_and_credit_derivatives_matches_bumps():
    """One seed's gradient is noisy at the ramps of defaults and of the exercise, so several seeds are averaged."""
    job, pairs = mixed_job(), []
    sizes = {("ois", "swap/", "deposit"): 1e-3, "swaption": 3e-4, "cds/DELTA": 3e-3}
    for seed in range(1, 7):
        calculator = calculator_of(engine := xvajax.Engine(job.replace(simulation=job.simulation.replace(seed=seed))))
        gradient = calculator.gradient(calculator.run(), "kva_cva", "(all)")
        moves = np.array([[size * quote.startswith(key) for quote in engine.quote_ids] for key, size in sizes.items()])
        bumps = [np.subtract(*(kva(engine, engine.quotes + sign * move) for sign in (1, -1))) / 2 for move in moves]
        pairs.append((moves @ gradient, bumps))
    misses = np.subtract(*np.swapaxes(pairs, 0, 1))
    assert (np.abs(misses.mean(axis=0)) < 3 * standard_error(misses.T)).all()
    # MAIN is a proxy and a hedge, and moves no path.
    found = gradient[engine.quote_ids.index("cds/MAIN/5Y")]
    assert found == pytest.approx(bumped(engine, "cds/MAIN/5Y", 2e-4), rel=1e-3)


@pytest.mark.sweep
def test_batches_and_the_pure_function_give_the_same_figures_and_gradient():
    engine = hedged()
    apart = xvajax.Engine(engine.job.replace(compute={"batch": 1}))
    assert apart.xva()["value"].to_numpy() == pytest.approx(engine.xva()["value"].to_numpy(), rel=1e-8)
    expected = slopes(engine).reindex(engine.quote_ids, fill_value=0.0).to_numpy()
    close = pytest.approx(expected, abs=1e-7 * np.abs(expected).max())
    assert slopes(apart).reindex(engine.quote_ids, fill_value=0.0).to_numpy() == close
    value, gradient = jax.value_and_grad(lambda quotes: engine.evaluate(quotes)["kva_cva"].sum())(engine.quotes)
    assert float(value) == pytest.approx(kva(engine), rel=1e-8)
    assert np.asarray(gradient) == close


@pytest.mark.sweep
def test_a_trades_marginal_share_is_the_slope_to_its_size():
    engine = hedged()
    shares = desk.allocation(engine).query("metric == 'kva_cva'").set_index("trade")
    up, down = (engine.xva(parameters={"trade/IRS/scale": scale}) for scale in (1.01, 0.99))
    slope = (figure(up, "(all)", "kva_cva") - figure(down, "(all)", "kva_cva")) / 0.02
    assert shares["marginal"]["IRS"] == pytest.approx(slope, rel=1e-3)
    assert shares["value"].sum() == pytest.approx(kva(engine), rel=1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("allocation", ["book", "alone"])
def test_a_deal_costs_what_the_book_with_it_does(allocation):
    job = projected_job(HEDGES[: 3 if allocation == "book" else 2], {"allocation": allocation})
    engine, trade = xvajax.Engine(job), job.trades[0].replace(trade="NEW", side="pay", notional=4e6)
    other = {"netting_set": "OTHER", "counterparty": "A" if allocation == "alone" else "MAIN"}
    for added, sets in ((trade, []), (trade.replace(netting_set="OTHER"), [other])):
        after = xvajax.Engine(job.replace(trades=[*job.trades, added], netting_sets=[*job.netting_sets, *sets]))
        found = desk.incremental_xva(engine, desk.Change(add=[added], netting_sets=sets))
        assert figure(found, "(all)", "kva_cva", "change") == pytest.approx(kva(after) - kva(engine), rel=1e-6)


@pytest.mark.sweep
def test_a_counterparty_alone_has_the_charge_of_a_book_of_its_own():
    job = projected_job(HEDGES[:1], {"allocation": "alone"})
    own = {"trades": job.trades[:1], "netting_sets": job.netting_sets[:1]}
    expected = xvajax.Engine(projected_job(HEDGES[:1], **own))
    assert kva(xvajax.Engine(job), netting_set="A") == pytest.approx(kva(expected), rel=0.01)
    engine = xvajax.Engine(projected_job([], {"allocation": "alone"}))
    assert slopes(engine, "B")["fx/EURUSD"] == pytest.approx(bumped(engine, "fx/EURUSD", 0.01, "B"), rel=0.02)
    assert slopes(engine, "A").get("cds/B/5Y", 0.0) == 0


@pytest.mark.sweep
def test_a_vega_runs_off_with_the_volatility_that_is_still_to_come():
    """An option's is in proportion to the time to its expiry. Under margin, all of CVA is in proportion to it."""
    option = {"pair": "EURUSD", "notional": 5e6, "strike": 1.3, "option": "call", "end": "2033-10-14"}
    job = projected_job(
        [],
        only("fx vega") | {"allocation": "alone"},
        trades=[
            xvajax.FxOption(trade="CALL", netting_set="A", side="buy", **option),
            *projected_job().trades[1:],
        ],
        netting_sets=[
            {"netting_set": "A", "counterparty": "A"},
            {"netting_set": "B", "counterparty": "B", "threshold": 0, "margin_period": "2W"},
        ],
        simulation={"paths": 4096, "grid": "6M", "horizon": "2033-10-17", "seed": 1},
    )
    still = job.models.replace(rates={name: {"mean_reversion": 0.03, "volatility": 0} for name in ("EUR", "USD")})
    engine = xvajax.Engine(job.replace(models=still))
    times = np.asarray(engine.times)
    for name, left, tolerance in (("A", 1 - times / times[-1], 0.05), ("B", 1 + 0 * times, 0.03)):
        epe, alive = profile(engine, name)["epe"].to_numpy(), np.asarray(engine.market().survival(name, times))
        losses = -0.6 * np.diff(alive) * (epe[1:] + epe[:-1]) / 2
        expected = np.append(np.cumsum(losses[::-1])[::-1], 0) / alive * left
        found = charge(engine, name)
        assert found / found[0] == pytest.approx(expected / expected[0], abs=tolerance), name


@pytest.mark.sweep
def test_the_samples_of_the_gradient_go_through_the_shifted_markets_too():
    calculator = calculator_of(xvajax.Engine(projected_job()))
    samples = calculator.gradient_samples(run := calculator.run(), "kva_cva")
    gradient = calculator.gradient(run, "kva_cva", "(all)")
    assert samples.mean(axis=0) == pytest.approx(gradient, abs=1e-3 * np.abs(gradient).max())
    assert samples.std(axis=0).any()

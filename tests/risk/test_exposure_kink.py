"""Derivatives at the kink in exposure: of values that pile up beside 0, and of those that are 0 today."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import newton
from scipy.stats import norm

import xvajax
from tests.models.jobs import market, values, worth
from tests.support import E6, ONE_CURRENCY, figure, small_engine, small_job, swap
from xvajax import desk

SPOT, EXPIRY = "equity/USD-SPX", "2026-10-15"
OPTIONS = {f"{kind} {strike}": (kind, strike) for kind in ("call", "put") for strike in (95, 100, 105)}


def option(name, kind, strike, side="buy"):
    terms = {"type": "equity_option", "asset": "USD-SPX", "notional": 1, "end": EXPIRY}
    return terms | {"trade": name, "side": side, "option": kind, "strike": strike}


@cache
def equity_engine():
    """The six options of Cesari's Table 4.1, one to a netting set, and a sold one. Rates do not move."""
    quotes = {"ois/USD-SOFR/30Y": 0.0295, SPOT: 100, "equity_vol/USD-SPX/1Y": 0.2}
    quotes |= {"cds/BANK/5Y": 0.01, "recovery/BANK": 0.4}
    trades = [*(option(name, *terms) for name, terms in OPTIONS.items()), option("sold", "call", 100, "sell")]
    return xvajax.Engine(market(quotes, trades, simulation={"grid": "1M", "paths": 16384}, bank="BANK"))


@pytest.mark.validation
@pytest.mark.many_paths
@pytest.mark.parametrize("name", [*OPTIONS, "sold"])
def test_the_gamma_of_an_options_cva_or_dva_is_blacks(name):
    """The adjustment is a fixed multiple of the option's value, since that is a martingale of one sign."""
    engine, strike = equity_engine(), OPTIONS.get(name, ("call", 100))[1]
    black = norm.pdf(np.log(100 / (strike * worth(engine, "USD", EXPIRY))) / 0.2 + 0.1) / (100 * 0.2)
    metric, other = ("dva", "cva") if name == "sold" else ("cva", "dva")
    row = desk.gamma(engine, SPOT, metric=metric, netting_set=name).iloc[0]
    multiple = figure(engine.xva(), name, metric) / abs(values(engine)["value"][name])
    print(f"{name}: {row['gamma'] / row['shift'] ** 2 / multiple:.5f} / {black:.5f}")
    assert row["gamma"] / row["shift"] ** 2 / multiple == pytest.approx(black, rel=0.01)
    if strike == 100:
        assert desk.gamma(engine, SPOT, metric=other, netting_set=name)["gamma"].item() == pytest.approx(0, abs=1e-12)


def in_sets(trades, terms, **changes):
    """The small job with other trades, and with the `terms` of any of their netting sets by name."""
    names = dict.fromkeys(trade.netting_set for trade in trades)
    sets = [{"netting_set": name, "counterparty": "A"} | terms.get(name, {}) for name in names]
    return xvajax.Engine(small_job(trades=trades, netting_sets=sets, **changes))


@cache
def rate_options():
    """An engine; a parallel move of 15 bp; and the second differences for that move, by netting set and metric."""
    terms = {"notional": 1e7, "index": E6, "end": "2028-10-17", "strike": 0.024}

    def cap(name, side="buy"):
        return xvajax.Cap(trade=name, netting_set=name, side=side, start="2026-04-17", **terms)

    swaption = terms | {"side": "buy", "option": "payer", "exercise": "2027-10-14", "start": "2027-10-18"}
    trades = [cap("cap"), cap("sold", "sell"), cap("with a swap"), cap("CSA"), cap("threshold")]
    trades += [swap("tiny", "with a swap", notional=3e4, end="2028-10-17")]
    trades += [xvajax.Swaption(trade="swaption", netting_set="swaption", settlement="cash", **swaption)]
    agreements = {"CSA": {"threshold": 0}, "threshold": {"threshold": 2e4}}
    engine = in_sets(trades, agreements, simulation={"paths": 32768, "grid": "3M"}, capital=None)
    move = np.array([0.0015 * name.startswith(("ois", "swap/", "deposit")) for name in engine.quote_ids])
    down, middle, up = (
        engine.xva(engine.quotes + size * move).pivot(index="netting_set", columns="metric", values="value")
        for size in (-1, 0, 1)
    )
    return engine, move, (down - 2 * middle + up)[["cva", "dva", "fca", "fba"]]


@pytest.mark.sweep
def test_the_gammas_of_rate_options_are_those_of_wide_bumps():
    """Each figure is within 1% of its netting set's largest."""
    engine, move, bumped = rate_options()

    def slope(size):
        return jax.jvp(lambda size: engine.evaluate(engine.quotes + size * move), (size,), (1.0,))[1]

    second = jax.jit(lambda size: jax.jvp(slope, (size,), (1.0,))[1])(0.0)
    gamma = pd.DataFrame({metric: np.asarray(second[metric]) for metric in bumped}, engine.netting_sets)
    for name in ("cap", "sold", "with a swap", "swaption"):
        np.testing.assert_allclose(gamma.loc[name], bumped.loc[name], atol=0.01 * bumped.loc[name].abs().max())


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["CSA", "threshold"])
def test_so_are_those_of_a_cap_under_a_csa(name):
    """They are differences of gradients over another width than the bumps', and are held to 5% as other such are."""
    engine, move, bumped = rate_options()
    for metric in ("cva", "dva"):
        table = desk.gamma_along(
            engine, dict(zip(engine.quote_ids, move, strict=True)), metric=metric, netting_set=name
        )
        gamma = (table["change"] / table["shift"]) @ move
        print(f"{name}, {metric}: {gamma:.3f} / {bumped[metric][name]:.3f}")
        assert gamma == pytest.approx(bumped[metric][name], abs=0.05 * bumped.loc[name].abs().max())


def slopes_and_bumps(engine, quotes, quote, size):
    """The sensitivities to a rate, and those from a central bump of that `size`, by netting set and metric."""
    keys = ["netting_set", "metric"]
    up, down = (engine.xva(quotes | {quote: quotes[quote] + sign * size}).set_index(keys)["value"] for sign in (1, -1))
    risk = engine.jacobian(quotes).query("quote == @quote").set_index(keys)["sensitivity"]
    return risk.reindex(up.index).fillna(0), (up - down) / (2e4 * size)


@pytest.mark.parametrize("rounding", [-1e-13, 0, 1e-13])
def test_a_swap_at_par_has_the_mean_of_the_slopes_on_either_side(rounding):
    engine, quote = small_engine(), f"swap/{E6}/12Y"
    par = newton(lambda rate: engine.npv({quote: rate})["value"][0], 0.027, tol=1e-14)
    for size, within in ((1e-6, 1e-3), (1e-3, 0.01)):
        slopes, bumped = slopes_and_bumps(engine, {quote: par + rounding}, quote, size)
        pd.testing.assert_series_equal(slopes["A"], bumped["A"], rtol=within, atol=0, check_names=False)


@pytest.mark.sweep
def test_so_it_has_under_each_kind_of_agreement():
    """A counterparty that always posts leaves nothing to fund, whichever way the value moves today."""
    agreements = {
        "none": {},
        "both post": {"threshold": 0},
        "they post": {"counterparty_threshold": 0},
        "we post": {"bank_threshold": 0},
        "threshold": {"threshold": 5e4},
        "balance": {"counterparty_threshold": 0, "balance": 0},
    }
    quote = f"swap/{E6}/2Y"
    trades = [swap(name, name, end="2027-10-17", rate=ONE_CURRENCY[quote]) for name in agreements]
    engine = in_sets(trades, agreements, simulation={"paths": 2048, "grid": "3M"})
    assert engine.npv()["value"].abs().max() < 1e-4
    slopes, bumped = slopes_and_bumps(engine, ONE_CURRENCY, quote, 1e-7)
    print(pd.concat([slopes, bumped], axis=1).round(4).to_string())
    pd.testing.assert_series_equal(slopes, bumped, rtol=2e-3, atol=1e-4, check_names=False)

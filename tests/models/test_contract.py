"""What must hold for every model. A sample job in `models/` is all that it takes to be held to it."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import norm

import xvajax
from tests.models.jobs import EVERY_NAME, NAMES, apart, correlated, in_one_batch, quotes_of, sample, worth, years
from tests.support import E6, TODAY, figure, profile
from xvajax.calibration._price_options import sides_of
from xvajax.conventions._assets import currency_of, is_asset
from xvajax.conventions._tenors import days
from xvajax.engine import calculator_of
from xvajax.market._quote_ids import KINDS
from xvajax.market._quotes import OPTIONS
from xvajax.models._registry import SECTIONS

END = "2029-10-15"
# Standard errors from 16 replications have 15 degrees of freedom, for which this is the 0.03% level.
ERRORS = 4.7


@cache
def engine(name):
    return xvajax.Engine(correlated(name))


def test_every_model_and_every_kind_of_its_quotes_has_a_sample():
    used = {
        type(one)
        for name in EVERY_NAME
        for section in SECTIONS
        for one in getattr(sample(name).models, section).values()
    }
    assert used == {kind for kinds in SECTIONS.values() for kind in kinds}
    quoted = {one.kind for name in NAMES for one in sample(name).quotes}
    assert {
        kind for kind in KINDS if kind.startswith(("equity", "commodity", "inflation", "dividend", "basis_", "fx_s"))
    } <= quoted


@pytest.mark.parametrize("name", EVERY_NAME)
def test_the_sample_job_has_all_that_it_needs(name):
    assert xvajax.check(sample(name), calibrate=False).empty


def forward(name, sides, strike, end):
    """A trade that pays one unit of the first side, less `strike` of the second."""
    kind, _, asset = sides[0].rpartition("/")
    common = {"trade": name, "side": "buy", "notional": 1, "end": end}
    if kind == "inflation":
        return common | {
            "type": "inflation_swap",
            "side": "pay",
            "asset": asset,
            "start": TODAY,
            "rate": 0,
            "base": strike,
            "notional": strike,
        }
    terms = {"asset": asset, "currency": sides[1]} if kind else {"pair": "".join(sides)}
    return common | {"type": f"{kind or 'fx'}_forward", "strike": strike} | terms


def tradeables(drivers, job):
    """Each is paid on one date: bonds, coupons, assets, quantos and returns."""
    coupon = {"type": "leg", "side": "receive", "notional": 1, "start": "2029-04-16", "end": END, "payment_lag": 0}
    for name in drivers.money:
        yield coupon | {
            "trade": name,
            "currency": name,
            "rate": 0,
            "frequency": "once",
            "day_count": "ACT/360",
            "exchange": "end",
        }
    if any(E6 in one.quote for one in job.quotes):
        yield coupon | {"trade": "coupon", "index": E6}
        yield coupon | {"trade": "in arrears", "index": E6, "arrears": True}
    for name in filter(is_asset, drivers.currencies):
        kind, asset = name.split("/")
        period = {"asset": asset, "notional": 1, "start": "2028-10-15", "end": END, "trade": f"{name} period"}
        yield forward(name, (name, currency_of(name)), 1e-3, END)
        if kind != "inflation" and job.currency != currency_of(name):
            yield forward(f"{name} quanto", (name, job.currency), 1e-3, END)
        yield (
            period
            | {
                "equity": {"type": "equity_swap", "side": "receive", "frequency": "1Y"},
                "commodity": {"type": "commodity_swap", "side": "pay", "frequency": "1Y", "strike": 1},
                "inflation": {"type": "yoy_swap", "side": "pay", "rate": 0},
            }[kind]
        )


def cases(names, *quick):
    return [pytest.param(name, marks=[pytest.mark.sweep] * (name not in quick)) for name in names]


@pytest.mark.parametrize("name", cases(NAMES, "equity"))
def test_deflated_tradeables_are_martingales(name):
    job = correlated(name)
    trades = tradeables(calculator_of(engine(name)).resolved.model.drivers, job)
    own = in_one_batch(apart(job, trades, paths=8192, training_paths=4096, replications=16, grid="5M"))
    for trade in own.npv().itertuples():
        path = profile(own, trade.netting_set).query("date < @END")
        error = path["epe_std_error"] + path["ene_std_error"] + trade.std_error
        assert error.max() < 0.02 * (path["epe"] + path["ene"]).max()
        np.testing.assert_array_less(
            np.abs(path["epe"] - path["ene"] - trade.value), ERRORS * error + 1e-9, trade.trade
        )


def quoted_option(own, quote, volatility, expiry):
    """A trade whose exposure on the expiry is the option's payoff; whether that is a put; and the option's price."""
    time = years(expiry)
    if quote.kind in ("swaption", "swaption_smile"):
        central, offset = "swaption/" + "/".join(quote.quote.split("/")[1:3]), (*quote.parts, 0.0)[2]
        system, levels = (
            calculator_of(own).resolved.model.system.options["swaptions"],
            calculator_of(own).run().market.notes.levels,
        )
        rate, annuity = (
            float(one[list(system.quote).index(own.quote_ids.index(central))]) for one in system.forward(levels)
        )
        start = calculator_of(own).resolved.portfolio.conventions.index(quote.parts[0]).spot(expiry)
        terms = {
            "index": quote.parts[0],
            "start": start.item(),
            "end": quote.parts[1][1].after(start).item(),
            "rate": rate + offset,
        }
        swap = {"trade": quote.quote, "type": "swap", "side": "pay", "notional": 1} | terms
        deviation = volatility * np.sqrt(time)
        d = abs(offset) / deviation
        return swap, offset < 0, annuity * deviation * (norm.pdf(d) - d * norm.cdf(-d))
    sides, delivery = sides_of(quote), np.busday_offset(expiry, 1 + quote.kind.startswith("fx"), "backward")
    asset, unit, deviation = worth(own, sides[0], delivery), worth(own, sides[1], delivery), volatility * np.sqrt(time)
    k, strike = 0.0, (*quote.parts, "")[2]
    if strike.endswith("%"):
        k = np.log(float(strike[:-1]) / 100)
    elif strike:
        k = deviation * norm.ppf(int(strike[:-1]) / 100) * (1 if strike[-1] == "P" else -1) + deviation**2 / 2
    sign, d = -1 if k < 0 else 1, deviation / 2 - k / deviation
    price = sign * asset * (norm.cdf(sign * d) - np.exp(k) * norm.cdf(sign * (d - deviation)))
    return forward(quote.quote, sides, np.exp(k) * asset / unit, delivery.item()), k < 0, price


@pytest.mark.validation
@pytest.mark.parametrize(
    "name", cases((name for name in NAMES if any(one.kind in OPTIONS for one in sample(name).quotes)), "schwartz-smith")
)
def test_simulated_options_return_the_quotes(name):
    """A best fit returns its own values, which are near them. A forward pays a day after its option would expire."""
    own, table = engine(name), engine(name).calibration().set_index("quote")
    quotes = [one for one in own.job.quotes if one.kind in OPTIONS]
    np.testing.assert_allclose(*table.loc[[one.quote for one in quotes], ["implied", "value"]].to_numpy().T, rtol=0.01)
    # No one date's exposure is a cap's payoff. Each model's own tests have its caplets.
    quotes = [one for one in quotes if OPTIONS[one.kind] != "caps"]
    expiries = [days(table["pillar"][one.quote].date())[()] for one in quotes]
    options = [
        quoted_option(own, one, table["implied"][one.quote], expiry)
        for one, expiry in zip(quotes, expiries, strict=True)
    ]
    grid = np.unique(expiries).tolist()
    # Cheyette's sample has strikes three standard deviations from the money.
    paths = 131072 if name == "cheyette" else 32768
    simulated = in_one_batch(
        apart(own.job, [one[0] for one in options], paths=paths, replications=16, grid=grid, horizon=grid[-1])
    )
    for (trade, is_put, price), expiry in zip(options, expiries, strict=True):
        row, column = profile(simulated, trade["trade"]).set_index("date").loc[expiry], "ene" if is_put else "epe"
        print(f"{trade['trade']}: {row[column] / price - 1:+.2%} ± {row[f'{column}_std_error'] / price:.2%}")
        assert row[f"{column}_std_error"] < 0.06 * price
        assert abs(row[column] - price) < ERRORS * row[f"{column}_std_error"] + 2e-3 * price, trade["trade"]


def limits():
    """A model in its limit, and the simpler one."""

    def changed(name, quotes=None, **models):
        job = sample(name)
        kept = quotes_of(job) if quotes is None else quotes(quotes_of(job))
        return job.replace(quotes=kept, models=job.models.replace(**models), simulation={"grid": "6M", "paths": 8192})

    def without(*parts):
        return lambda quotes: {name: value for name, value in quotes.items() if not any(one in name for one in parts)}

    one = {"mean_reversion": 0.04, "volatility": 0.008}
    two = one | {"type": "g2", "second_mean_reversion": 0.5, "second_volatility": 0, "correlation": -0.5}
    yield "g2", changed("g2", rates={"EUR": two}), changed("g2", rates={"EUR": one})
    gaussian = {"type": "market-model", "factors": 1, "displacement": 2, "mean_reversion": 0.04}
    gaussian |= {"forward_volatility": 0.008, "horizon": "10Y"}
    yield (
        "market-model",
        *(changed("market-model", without("swaption", "cap"), rates={"EUR": m}) for m in (gaussian, one)),
    )
    still = {E6: {"mean_reversion": 0.2, "volatility": 0}}
    yield "stochastic-basis", changed("stochastic-basis", basis=still), changed("stochastic-basis", basis={})
    yield "local-vol", changed("local-vol", without("smile")), changed("local-vol", without("smile"), fx={}, equity={})
    still = {"EURUSD": {"type": "local-stochastic", "vol_of_vol": 0, "correlation": -0.3}}
    local = changed("local-stochastic", fx={"EURUSD": {"type": "local-vol"}})
    yield "local-stochastic", changed("local-stochastic", fx=still), local
    heston = {
        "type": "heston",
        "initial_volatility": 0.2,
        "long_volatility": 0.2,
        "mean_reversion": 1,
        "vol_of_vol": 0,
        "correlation": -0.5,
    }
    yield (
        "heston",
        changed("heston", equity={"USD-SPX": heston}),
        changed("heston", equity={"USD-SPX": {"volatility": 0.2}}),
    )

    def single(job, sides, strike, quotes, **models):
        usual = without("SPX", "BRENT", "WTI", "HICPXT")(quotes_of(job))
        job = job.replace(quotes=usual | quotes, models={"rates": job.models.rates} | models, assets={})
        return apart(job, [forward("ACME", sides, strike, END)], grid="6M", paths=8192)

    usd = sample("heston").replace(quotes={"ois/USD-SOFR/5Y": 0, "cds/ACME/5Y": 0.01, "recovery/ACME": 0.4})
    still = usd.replace(models={"rates": {"USD": one | {"volatility": 0}}})
    share = {"equity/USD-X": 60}, {"equity": {"USD-X": {"volatility": 0.2}}}
    oil = {"commodity": {"USD-X": {"mean_reversion": 0, "volatility": 0.12, "long_volatility": 0.16}}}
    yield (
        "schwartz-smith",
        single(still, ("commodity/USD-X", "USD"), 60, {"commodity/USD-X/1Y": 60}, **oil),
        single(still, ("equity/USD-X", "USD"), 60, share[0], **share[1]),
    )
    index = {"inflation": {"USD-X": {"mean_reversion": 0.1, "real_volatility": 0, "volatility": 0.2}}}
    fixed = usd.replace(fixings=[{"index": "inflation/USD-X", "date": "2025-07-01", "value": 60}])
    equity = single(usd, ("equity/USD-X", "USD"), 60, share[0], **share[1])
    yield "jarrow-yildirim", single(fixed, ("inflation/USD-X", "USD"), 60, {"inflation/USD-X/5Y": 0}, **index), equity
    euro = usd.replace(models={"rates": usd.models.rates | {"EUR": one | {"volatility": 0}}})
    yield (
        "equity",
        equity,
        single(euro, ("EUR", "USD"), 60, {"ois/EUR-ESTR/5Y": 0, "fx/EURUSD": 60}, fx={"EURUSD": {"volatility": 0.2}}),
    )


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "limit", "simpler"), [pytest.param(*one, id=one[0]) for one in limits()])
def test_a_model_in_its_limit_is_the_simpler_one(name, limit, simpler):
    """Options that one of them regresses, and the other does not, add the regression's error."""
    engines = [xvajax.Engine(job) for job in (limit, simpler)]
    (first, error), (second, other) = (
        [figure(one.xva(), "ACME", "cva", column) for column in ("value", "std_error")] for one in engines
    )
    regressed = np.hypot(*(one.npv()["std_error"].sum() for one in engines)) / engines[1].exposure()["epe"].max()
    print(f"{name}: {first / second - 1:+.2%} ± {np.hypot(error, other) / second + regressed:.2%}")
    assert (allowed := 4 * (np.hypot(error, other) + regressed * second) + 1e-9 * second) < 0.03 * second
    assert abs(first - second) < allowed


def test_with_no_volatility_exposure_is_the_forward_value():
    job = sample("hull-white")
    own = xvajax.Engine(
        job.replace(trades=job.trades[:1], models={"rates": {"EUR": {"mean_reversion": 0.03, "volatility": 0}}})
    )
    path = profile(own, "ACME")
    assert path["epe"][0] == pytest.approx(path["epe"][1]) == own.npv()["value"][0]
    assert not (path["epe"] * path["ene"]).any()


# Each kind of quote moves by this share of itself, or else by this amount. Smiles must stay free of arbitrage.
RELATIVE = {"equity": 0.005, "commodity": 0.005, "fx": 0.003, "basis_vol": 0.05} | dict.fromkeys(OPTIONS, 0.01)
ABSOLUTE = {"dividend": 0.001, "inflation": 0.0005, "correlation": 0.02, "ois": 0.0005, "swap": 0.0005}
# The paths of each run, for the models whose derivatives on paths are noisy.
NOISY = {"local-vol": 16384, "local-stochastic": 16384, "heston": 32768, "structural": 8192}


def jacobian_and_bumps(name, seed):
    simulation = {"grid": "6M", "paths": NOISY.get(name, 4096), "training_paths": 4096, "seed": seed}
    own, found = (
        xvajax.Engine(correlated(name).replace(xva={"integration": "end"}, capital=None, simulation=simulation)),
        {},
    )
    risk = own.jacobian(metric="cva").query("netting_set == '(all)'").set_index("quote").loc[list(own.quote_ids)]
    gradient, quotes = (risk["sensitivity"] / risk["shift"]).to_numpy(), np.asarray(own.quotes)
    for kind in dict.fromkeys(one.kind for one in own.job.quotes if one.kind in RELATIVE | ABSOLUTE):
        move = np.array([one.kind == kind for one in own.job.quotes]) * np.linspace(0.7, 1.3, len(quotes))
        move *= ABSOLUTE.get(kind) or RELATIVE[kind] * quotes
        up, down = (figure(own.xva(quotes + sign * move), "(all)", "cva") for sign in (1, -1))
        found[kind] = gradient @ move, (up - down) / 2, np.abs(gradient * move).sum(), up
    return found


@pytest.mark.parametrize(
    "name",
    cases(NAMES),
)
def test_cvas_jacobian_matches_bumps_for_each_kind_of_quote(name):
    """Quotes of a kind move together, by unequal amounts. The rule leaves out today's exposure and its kink.

    Under a smile, derivatives on paths are noisy, and so the miss has a standard error from several seeds. It is about
    1% or less, but for Heston's correlation and the structural firm's vegas, which are near 0 beside the CVA.
    """
    runs = [jacobian_and_bumps(name, seed) for seed in range(6 if name in NOISY else 1)]
    for kind in runs[0]:
        each = np.array([one[kind] for one in runs])
        (adjoint, bumped, size, cva), error = (
            each.mean(axis=0),
            np.std(each[:, 0] - each[:, 1]) / np.sqrt(max(len(runs) - 1, 1)),
        )
        print(f"{name}, {kind}: {adjoint:.2f} / {bumped:.2f} ± {error:.2f}, of {size:.2f}")
        assert error < min(0.012 * size + 6e-5 * cva, 0.06 * size)
        assert abs(adjoint - bumped) <= 0.02 * size + 2e-5 * cva + 4 * error, kind

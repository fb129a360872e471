"""Fits that recover what made their quotes, parameters from a history, and the reason when there is no fit."""

import datetime as dt

import numpy as np
import pytest

import xvajax
from tests.models.jobs import apart, quotes_of, sample
from tests.models.test_prices import G2
from tests.support import E6, ESTR, TODAY


def changed(name, quotes=None, without=(), **models):
    job = sample(name)
    kept = {key: value for key, value in quotes_of(job).items() if not any(part in key for part in without)}
    return job.replace(quotes=kept | (quotes or {}), models=job.models.replace(**models))


def parameters(job, quotes=None):
    return xvajax.Engine(job).model(quotes).groupby("parameter")["value"].first()


HESTON = {
    "initial_volatility": 0.15,
    "long_volatility": 0.25,
    "mean_reversion": 0.8,
    "vol_of_vol": 0.6,
    "correlation": -0.5,
}
OIL = {"mean_reversion": 1.1, "volatility": 0.4, "long_volatility": 0.2}
OWN_NAMES = {"second_mean_reversion": ":2/mean_reversion", "second_volatility": ":2/volatility"}


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "section", "asset", "truth", "names"),
    [
        ("g2", "rates", "EUR", G2, OWN_NAMES),
        ("heston", "equity", "USD-SPX", HESTON, {}),
        ("schwartz-smith", "commodity", "USD-BRENT", OIL, {"long_volatility": ":long/volatility"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fit_recovers_the_parameters_that_made_the_quotes(name, section, asset, truth, names):
    """With no correlation to short rates, Heston's prices owe nothing to the quotes."""
    job = changed(name, without=["correlation/USD/"])
    given = job.models.replace(**{section: getattr(job.models, section) | {asset: truth | {"type": name}}})
    found = parameters(job, xvajax.Engine(job.replace(models=given)).calibration()["implied"].to_numpy())
    assert {key: found[asset + names.get(key, f"/{key}")] for key in truth} == pytest.approx(truth, rel=1e-6)


SPX = "equity_smile/USD-SPX"
FAULTS = {
    "a butterfly": (
        changed("local-vol", {f"{SPX}/1Y/90%": 0.235}),
        "1Y/90%: 0.235 allows arbitrage with .*USD-SPX/1Y.*butterfly",
    ),
    "a calendar spread": (
        changed(
            "local-vol",
            {name: 1.4 * value for name, value in quotes_of(sample("local-vol")).items() if "SPX/6M" in name},
        ),
        "SPX/1Y/.* allows arbitrage with equity_smile/USD-SPX/6M/.*calendar spread",
    ),
    "a leverage that misses": (
        changed("local-vol", equity={"USD-SPX": {"type": "local-vol", "tolerance": 1e-6}}),
        r"equity.USD-SPX: its fit is past the tolerance of 1e-06. In volatility points it misses equity_.* by [+-]0",
    ),
    "a correlation that rates leave no room for": (
        changed(
            "local-stochastic", fx={"EURUSD": {"type": "local-stochastic", "vol_of_vol": 0.5, "correlation": 0.99}}
        ),
        "models.fx.EURUSD.correlation: 0.99 is past the ±0.968 that the correlations of EURUSD with short rates leave",
    ),
    "a falling variance": (
        changed("local-vol", {"equity_vol/USD-SPX/2Y": 0.1}),
        "equity_vol/USD-SPX/2Y: 0.1 cannot be fitted",
    ),
    "an outlier": (
        changed("heston", {f"{SPX}/1Y/90%": 0.4}),
        "1Y/90%.*past the tolerance of 0.25. It misses equity_smile/USD-SPX/1Y/90% by -",
    ),
    "a flat surface": (
        changed("heston", {name: 0.2 for name in quotes_of(sample("heston")) if name.startswith("equity_")}),
        "models.equity.USD-SPX: its fit (is not unique|does not settle): the quotes say little of .* It misses equity_",
    ),
    "one factor's swaptions": (
        changed(
            "g2",
            {name: 0.0075 for name in quotes_of(sample("g2")) if name.startswith("swaption")},
            rates={"EUR": {"type": "g2", "second_volatility": 0}},
        ),
        "its fit is not unique: the quotes say little of .* It misses swaption/",
    ),
    "too few swaptions": (changed("g2", without=["/3Yx", "/5Yx"]), "has 3 quotes to fit .* so no fit is the only one"),
    "a smile without its centre": (
        changed("heston", without=["equity_vol/USD-SPX/1Y"]),
        "1Y/110%|1Y/80%: has no quote at the money",
    ),
    "a basis above the swaptions": (
        changed("stochastic-basis", {f"basis_vol/{E6}": 0.02}),
        "swaption/.* beside that of the basis",
    ),
    "no price": (changed("equity", without=["equity/USD-SPX"]), "needs the spot price|not an asset with quotes"),
    "no volatility": (
        changed("equity", without=["equity_vol"]),
        "trade EQUITY-.*needs a USD-SPX volatility; add quotes such as equity_vol/USD-SPX/1Y",
    ),
    "no model": (
        changed("jarrow-yildirim", inflation={}),
        r"needs a model of EUR-HICPXT; add \[models.inflation.EUR-HICPXT\]",
    ),
    "no index level": (
        sample("jarrow-yildirim").replace(fixings=[]),
        "needs the fixing of inflation/EUR-HICPXT on 2025-07-01",
    ),
    "no such factor": (changed("equity", {"correlation/USD/USD-SPX:real": 0.1}), "equity/USD-SPX has no factor 'real'"),
    "a quanto return under a smile": (
        sample("local-vol").replace(trades=[sample("equity").trades[1].replace(currency="EUR")]),
        "EQUITY-SWAP: currency: this kind of quanto is not supported under a smile",
    ),
    "no history": (sample("history").replace(history=[]), "models.rates.EUR: mean_reversion: needs past quotes of EUR"),
    "a short history": (sample("history").replace(history=sample("history").history[:40]), "needs 20 moves"),
}
FITS = ("an outlier", "a flat surface", "one factor's swaptions", "a basis above the swaptions")
FITS += ("a correlation that rates leave no room for",)


@pytest.mark.parametrize("fault", [pytest.param(name, marks=[pytest.mark.sweep] * (name in FITS)) for name in FAULTS])
def test_what_cannot_be_fitted_is_refused_with_the_quotes_at_fault(fault):
    job, message = FAULTS[fault]
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.Engine(job).model()


def test_the_pure_function_is_nan_on_a_surface_with_arbitrage():
    engine = xvajax.Engine(sample("local-vol"))
    assert np.isfinite(engine.implied_quotes()).all()
    assert np.isnan(engine.implied_quotes({f"{SPX}/1Y/90%": 0.235})).any()


def test_check_lists_the_assets_quotes_and_fixings_that_a_book_needs():
    found = xvajax.check(
        sample("all-assets").replace(
            quotes=changed("all-assets", without=["SPX", "BRENT"]).quotes,
            fixings=[],
            assets={},
            models={"rates": sample("all-assets").models.rates},
        )
    )
    assert {"equity/USD-SPX", "commodity/USD-BRENT/*", "inflation/EUR-HICPXT"} <= set(found["name"])


def test_a_history_gives_back_the_model_that_made_it():
    """Ten years of daily curves from Hull-White's bond formula, with an exchange rate and two-factor futures."""
    count, a, sigma, kappa = 2500, 0.07, 0.009, 0.9
    matrix = np.array([[1, 0.3, -0.2, 0], [0.3, 1, 0.4, 0], [-0.2, 0.4, 1, 0.25], [0, 0, 0.25, 1]])
    moves = np.linalg.cholesky(matrix) @ np.random.default_rng(0).standard_normal((4, count)) / np.sqrt(365)
    dates, (rate, spot, short, long) = [TODAY - dt.timedelta(n) for n in range(count)], np.cumsum(moves, axis=1)
    series = {"fx/USDEUR": np.exp(-0.1 * spot)}
    for tenor in (2, 5, 10, 20):
        times = np.arange(1, tenor + 1)[:, None]
        bonds = np.exp(-0.03 * times + np.expm1(-a * times) / a * sigma * rate)
        series[f"ois/{ESTR}/{tenor}Y"] = (1 - bonds[-1]) / bonds.sum(axis=0) * 360 / 365
    series |= {
        f"commodity/USD-BRENT/{n}M": 60 * np.exp(0.35 * np.exp(-kappa * n / 12) * short + 0.15 * long)
        for n in (1, 6, 12, 36)
    }
    history = [
        {"date": date, "quote": name, "value": value}
        for name, own in series.items()
        for date, value in zip(dates, own, strict=True)
    ]
    past, job = {"mean_reversion": "history", "volatility": "history"}, sample("all-assets")
    models = {
        "rates": job.models.rates | {"EUR": past},
        "fx": {"EURUSD": {"volatility": "history"}},
        "correlations": "history",
    }
    quotes = changed("all-assets", without=["correlation", "SPX", "HICPXT"]).quotes
    job = job.replace(
        quotes=quotes,
        history=history,
        assets={},
        models=models | {"commodity": {"USD-BRENT": past | {"long_volatility": "history"}}},
    )
    engine = xvajax.Engine(apart(job, job.trades[6:7]))
    found = engine.model().groupby("parameter")["value"].first()
    assert [found["EUR/mean_reversion"], found["USD-BRENT/mean_reversion"]] == pytest.approx([a, kappa], rel=0.02)
    names = ["EUR", "EURUSD", "USD-BRENT", "USD-BRENT:long"]
    assert [found[f"{name}/volatility"] for name in names] == pytest.approx(
        [sigma, 0.1, 0.35, 0.15], rel=4 / np.sqrt(2 * count)
    )
    pairs = [(n, m) for n in range(4) for m in range(n + 1, 4)]
    correlations = [
        found.get(f"{names[n]}/{names[m]}/correlation", found.get(f"{names[m]}/{names[n]}/correlation"))
        for n, m in pairs
    ]
    assert correlations == pytest.approx([matrix[pair] for pair in pairs], abs=4 / np.sqrt(count))

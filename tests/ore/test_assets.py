import datetime as dt
import random
import re

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.special import ndtr

import xvajax
from tests.ore import asset_setups
from tests.ore.asset_setups import (
    CASES,
    commodity_forward,
    commodity_option,
    commodity_swap,
    cpi_leg,
    equity_forward,
    equity_option,
    equity_swap,
    inflation_cap,
    inflation_swap,
    yoy_leg,
    yoy_swap,
)
from tests.ore.damage import survives_damage
from tests.ore.setups import fixed, rules, swap, xml

MOTORS = "Name=MOTORS Currency=EUR Strike=45 Quantity=2e5 Maturity=2027-03-16 LongShort=Short"
SEASONED = "StartDate=2025-10-01 EndDate=2026-10-01 Tenor=1M"
FIVE_YEARS = "StartDate=2025-10-15 EndDate=2030-10-15 Convention=U"
# With what the wheel of ORE 1.8.17.0 gives, and how near we must be.
VALUED = {
    "ON_YIELDS": (equity_forward(), -10655, 5),
    "ON_FORWARDS": (equity_forward(MOTORS), -679029, 5),
    "RETURN": (equity_swap(), -172857, 5),
    "STRUCK": (equity_swap("InitialPrice=48"), -390005, 5),
    "NEAR_OIL": (commodity_forward("Maturity=2026-01-15"), 212945, 5),
    "SEASONED": (inflation_swap("2024-09-20", "2034-09-20", subtract="true", payer=False), 13631, 500),
    "BASED": (inflation_swap(text="BaseCPI=125"), 225347, 5),
    "AVERAGE": (commodity_swap(schedule=SEASONED), -155930, 1e3),
    "CALL": (equity_option(), 1111149, 1e3),
    "CAP": (inflation_cap(cpi_leg("2025-10-15", "2030-10-15", "BaseCPI=127.93"), Caps={"Cap": 0.02}), 203607, 1e3),
}
TRADES = {name: one for name, (one, *_) in VALUED.items()}
BASKET = xml("CalibrationBaskets", {"CalibrationBasket": {"CpiCapFloor": [{"Maturity": f"{n}Y"} for n in (2, 5, 10)]}})
TO_CAPS = (
    "simulation.xml",
    r"(?s)(<JarrowYildirim.*?)None(.*<Index>\s*<Volatility>\s*<Calibrate>)N(.*?</Index>)",
    rf"\1Bootstrap\2Y\3{BASKET}",
)


def imported(folder, trades, *edits, **options):
    notes = xvajax.import_ore(asset_setups.write(folder, trades, edits=edits), folder / "job", **options)
    assert "to do" not in set(notes["kind"])
    return xvajax.load(folder / "job"), " ".join(notes["message"])


def quotes(job, kind):
    return {one.quote.removeprefix(f"{kind}/"): one.value for one in job.quotes if one.kind == kind}


def calibrating(*tags):
    """The commodity's model, with some of its parameters calibrated."""
    flags = [("simulation.xml", rf"(?s)(<CommoditySchwartz.*?<{tag}>\s*<Calibrate>)N", r"\1Y") for tag in tags]
    return [("simulation.xml", r"(?s)(<CommoditySchwartz.*?)None", r"\1BestFit"), *flags]


@pytest.mark.validation
def test_values_are_ores(tmp_path):
    found = xvajax.Engine(imported(tmp_path, TRADES, TO_CAPS)[0]).npv().set_index("trade")["value"]
    assert found.to_dict() == {name: pytest.approx(value, abs=near) for name, (_, value, near) in VALUED.items()}


@pytest.mark.parametrize("name", CASES)
def test_each_reference_case_is_its_set_up_as_imported(tmp_path, request, name):
    asset, grid, trades = CASES[name]
    xvajax.import_ore(asset_setups.write(tmp_path, trades, [asset], grid=grid, samples=32768), tmp_path / "job")
    for path in (path for path in (tmp_path / "job").iterdir() if path.name != "import_notes.csv"):
        assert path.read_text() == (request.config.rootpath / "tests" / "cases" / name / path.name).read_text()


def test_the_correlations_and_an_indexs_terms(tmp_path):
    edits = (
        ("curves.xml", "2025-01-01", "2025-03-01"),
        ("fixings.txt", "2025-07-01 EU", "2025-08-19 EUHICPXT 128\n\\g<0>"),
    )
    job, _ = imported(tmp_path, {"I": inflation_swap(), "C": commodity_forward()}, *edits)
    assert {name: value for name, value in quotes(job, "correlation").items() if "-" in name} == {
        "USD-OIL/USD": 0.2,
        "USD-OIL/EURUSD": 0.2,
        "EUR-EUHICPXT:real/EUR": 0.6,
        "EUR-EUHICPXT/EUR": 0.2,
        "EUR-EUHICPXT:real/EUR-EUHICPXT": -0.2,
    }
    assert job.assets.inflation["EUR-EUHICPXT"].seasonality[:4] == (-0.001, -0.001, -0.008, -0.006)
    assert [(one.date, one.value) for one in job.fixings] == [(dt.date(2025, 7, 1), 127.93), (dt.date(2025, 8, 1), 128)]
    assert not job.assets.equity


def test_trades_that_change_their_form(tmp_path):
    spread = commodity_swap()["SwapData"]["LegData"][1]
    other = spread["CommodityFloatingLegData"] | {"Name": "COM:GAS.1", "Spreads": {"Spread": 2}}
    simple = inflation_swap(subtract="true")
    simple["SwapData"]["LegData"][0]["ZeroCouponFixedLegData"]["Compounding"] = "Simple"
    yearly = yoy_swap()
    yearly["SwapData"]["LegData"][1]["YYLegData"]["Spreads"] = {"Spread": 0.005}
    trades = {
        "BASIS": swap(spread, spread | {"Payer": "false", "CommodityFloatingLegData": other})
        | {"TradeType": "CommoditySwap"},
        "FUTURE": commodity_option("FutureExpiryDate=2027-10-20"),
        "SIMPLE": simple,
        "YEARLY": yearly,
        "FLOOR": inflation_cap(yoy_leg(rules(FIVE_YEARS)), Floors={"Floor": 0.01}, LongShort="Short"),
        "TOTAL": equity_swap("ReturnType=Total"),
    }
    job, said = imported(
        tmp_path,
        trades,
        ("today.xml", '<CommodityCurve name="OIL">.*', '\\g<0><CommodityCurve name="COM:GAS.1">OIL</CommodityCurve>'),
        ("simulation.xml", 'Schwartz name="OIL"', 'Schwartz name="default"'),
        ("conventions.xml", "<InflationSwap>", "<CommodityFuture><Id>OIL</Id></CommodityFuture>\\g<0>"),
        ("market.txt", "# synthetic", "20251015 YY_INFLATIONSWAP/RATE/EUHICPXT/5Y .02"),
    )
    expected = {
        "BASIS": {"side": "receive", "asset": "USD-OIL", "second_asset": "USD-COM-GAS-1", "strike": 2},
        "FUTURE": {"delivery": dt.date(2027, 10, 20), "option": "put"},
        "SIMPLE": {"side": "pay", "rate": pytest.approx(1.21**0.1 - 1)},
        "YEARLY": {"side": "pay", "rate": pytest.approx(0.016), "end": dt.date(2035, 10, 15)},
        "FLOOR": {"type": "yoy_cap", "side": "sell", "option": "floor", "strike": 0.01},
        "TOTAL": {"side": "receive", "returns": "total"},
    }
    found = {one.trade: one for one in reversed(job.trades)}
    assert {name: {key: getattr(found[name], key) for key in own} for name, own in expected.items()} == expected
    assert all(part in said for part in ("YEARLY: the quotes YY_INF", "TOTAL: dividends", "BASIS: each average"))


@pytest.mark.parametrize(
    ("tags", "expected"),
    [(["Sigma"], (0.4, "fit")), (["Sigma", "Kappa"], ("fit", "fit")), (["Seasonality"], (0.4, None))],
)
def test_a_commoditys_calibration(tmp_path, tags, expected):
    job, _ = imported(tmp_path, {"F": commodity_forward()}, *calibrating(*tags))
    model = job.models.commodity["USD-OIL"]
    assert (model.mean_reversion, model.volatility) == expected
    assert quotes(job, "commodity_vol") == {"USD-OIL/1Y": 0.29, "USD-OIL/2Y": 0.247, "USD-OIL/3Y": 0.215}


def test_surfaces_by_strike_are_read_at_the_forward(tmp_path):
    smiles = {"COMMODITY": ("OIL", 60, 70), "EQUITY": ("STOCKS", 5000, 5200)}
    lines = [
        f"20251015 {kind}_OPTION/RATE_LNVOL/{name}/USD/1Y/{strike} {level}"
        for kind, (name, *strikes) in smiles.items()
        for strike, level in zip(strikes, (0.3, 0.2), strict=True)
    ]
    job, said = imported(
        tmp_path,
        {"F": commodity_forward(), "E": equity_forward()},
        ("market.txt", "# synthetic", "\n".join(lines)),
        ("market.txt", ".*STOCKS/USD/1Y/ATMF.*", ""),
        ("curves.xml", "(?s)<Curve>.*</Curve>", xml("StrikeSurface", {"Strikes": "60,70", "Expiries": "1Y"})),
        ("curves.xml", "<Expiries>1Y,3Y,5Y</Expiries>", "\\g<0><Strikes>*</Strikes>"),
        *calibrating("Sigma"),
    )
    forward = 5000 * np.exp(-0.018) * (1 + 0.035 * 365 / 360)
    assert quotes(job, "commodity_vol")["USD-OIL/1Y"] == pytest.approx(0.22)
    assert quotes(job, "equity_vol")["USD-STOCKS/1Y"] == pytest.approx(0.3 - (forward - 5000) / 2000, abs=1e-4)
    assert quotes(job, "equity_vol")["USD-STOCKS/3Y"] == 0.2
    assert "USD-OIL has no smile" in said


def test_prices_of_floors_become_volatilities(tmp_path):
    forward, strike, spread = 1.0185**2, 1.01**2, 0.02 * np.sqrt(2)
    d = np.log(forward / strike) / spread + spread / 2
    price = (strike * ndtr(spread - d) - forward * ndtr(-d)) / (1 + 0.0195 * 365 / 360) ** 2
    job, _ = imported(
        tmp_path,
        {"I": inflation_swap()},
        TO_CAPS,
        ("curves.xml", "<QuoteType>Volatility", "<QuoteType>Price"),
        ("market.txt", "# synthetic", f"20251015 ZC_INFLATIONCAPFLOOR/PRICE/EUHICPXT/2Y/F/0.01 {price}"),
    )
    assert quotes(job, "inflation_vol")["EUR-EUHICPXT/2Y"] == pytest.approx(0.02, rel=1e-4)


UNSUPPORTED = {
    "QUANTO": (equity_option("Currency=EUR"), "a trade on USD-STOCKS in another currency"),
    "PENCE": (equity_forward("StrikeCurrency=GBp"), "the minor currency 'GBp'"),
    "UNKNOWN": (equity_forward("Name=BANKS"), "no EquityCurve for 'BANKS'"),
    "RESETS": (equity_swap("NotionalReset=true"), "whose notional resets"),
    "EARLY": (equity_swap("FixingDays=2"), "FixingDays '2'"),
    "BACK_STUB": (equity_swap(schedule="EndDate=2027-09-16 Tenor=6M Rule=Forward"), "not short and first"),
    "PAID_LATER": (commodity_forward("PaymentDate=2028-10-20"), "PaymentDate"),
    "FUTURES": (commodity_swap("PriceType=FutureSettlement"), "PriceType 'FutureSettlement'"),
    "ONE_DAY": (commodity_swap("IsAveraged=false"), "not an average"),
    "LAGGED": (inflation_swap(text="ObservationLag=2M"), "a lag or an interpolation"),
    "LINEAR": (inflation_swap(text="Interpolation=Linear"), "a lag or an interpolation"),
    "LINKER": (
        swap(cpi_leg("2025-10-15", "2030-10-15"), fixed(rules(), payer=True)),
        "not against one ZeroCouponFixed",
    ),
    "COUPONS": (
        inflation_cap(cpi_leg("2025-10-15", "2030-10-15", ScheduleData=rules()), Caps={"Cap": 0.02}),
        "pays coupons",
    ),
    "HALF_YEARS": (yoy_swap(schedule="Tenor=6M"), "not whole years"),
    "MONTH_BEFORE": (yoy_swap("FixingDays=2", "StartDate=2025-10-01 EndDate=2027-10-01"), "to another month"),
}


def test_trades_that_do_not_map_are_named(tmp_path):
    trades = {name: one for name, (one, _) in UNSUPPORTED.items()} | {"OK": inflation_swap()}
    notes = xvajax.import_ore(asset_setups.write(tmp_path, trades), tmp_path / "job", skip_unsupported=True)
    for name, (_, message) in UNSUPPORTED.items():
        assert notes["message"].str.contains(f"^trade {name}: .*{message}").any(), name
    job = xvajax.load(tmp_path / "job")
    assert ([one.trade for one in job.trades], list(job.models.rates)) == (["OK"], ["EUR"])


@pytest.mark.parametrize(
    ("trade", "name", "old", "new", "message"),
    [
        ("BASED", "simulation.xml", "JarrowYildirim", "DodgsonKainth", "Dodgson and Kainth's model"),
        ("BASED", "simulation.xml", TO_CAPS[1], r"\1Bootstrap\2Y\3", "with no CpiCapFloor"),
        ("BASED", "curves.xml", "<Factor>.*DEC</Factor>", "", "not 12 monthly factors"),
        ("BASED", "curves.xml", "<Frequency>Monthly", "<Frequency>Quarterly", "Frequency 'Quarterly'"),
        ("BASED", "conventions.xml", "<ObservationLag>3M", "<ObservationLag>1M", "from 2M to 12M"),
        ("NEAR_OIL", "simulation.xml", "<InitialValue>0<", "<InitialValue>0.1<", "a given seasonality"),
        ("NEAR_OIL", "curves.xml", "<CommodityCurve>", "\\g<0><PriceSegments/>", "with a PriceSegments"),
        ("ON_YIELDS", "curves.xml", "DividendYield", "OptionPremium", "of the type 'OptionPremium'"),
        ("ON_YIELDS", "market.txt", ".*EQUITY/PRICE/STOCKS.*", "", "needs EQUITY/PRICE/STOCKS/USD"),
    ],
    ids=lambda value: value[:20],
)
def test_markets_that_do_not_map_are_refused(tmp_path, trade, name, old, new, message):
    with pytest.raises(xvajax.InputError) as raised:
        imported(tmp_path, {trade: TRADES[trade]}, (name, old, new))
    assert re.search(f"{message}", str(raised.value.others[0]))


@pytest.mark.validation
@settings(max_examples=30)
@given(seed=st.integers())
def test_a_damaged_set_up_gives_a_located_message(tmp_path_factory, seed):
    draw, folder = random.Random(seed), tmp_path_factory.mktemp("damaged")
    trades = dict(draw.sample(list((TRADES | {"YEARLY": yoy_swap(), "PUT": commodity_option()}).items()), 3))
    master = asset_setups.write(folder, trades, edits=[TO_CAPS, *calibrating("Sigma")])
    names = ("portfolio.xml", "curves.xml", "simulation.xml", "market.txt", "conventions.xml")
    assert survives_damage(master, master.with_name(draw.choice(names)), folder / "job", draw)


def test_an_inflation_leg_keeps_its_payment_lag(tmp_path):
    cap = inflation_cap(cpi_leg("2025-10-15", "2030-10-15", PaymentLag=10), Caps={"Cap": 0.02})
    job, notes = imported(tmp_path, {"CAP": cap})
    assert job.trades[0].payment_lag == 10
    assert "payments roll" not in notes

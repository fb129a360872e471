"""Each kind of slip, in several tables and columns, gives its warning; and the jobs without them give none."""

import warnings
from pathlib import Path

import pytest

import xvajax
from tests.support import E3, E6, ESTR, EVERY_KIND, ONE_CURRENCY, SOFR, small_job, swap
from xvajax.plausibility._parties import balance_warnings

ROOT = Path(__file__).parents[2]
ASSETS = {"equity/EUR-SX5E": 5600, "dividend/EUR-SX5E/2Y": 0.03, "dividend/EUR-SX5E/5Y": 0.028}
ASSETS |= {"equity_vol/EUR-SX5E/1Y": 0.18, "equity_vol/EUR-SX5E/3Y": 0.19, "equity_vol/EUR-SX5E/5Y": 0.2}
RATES = {"EUR": {"mean_reversion": 0.03}, "USD": {"mean_reversion": 0.05}}
FX = {"trade": "FX", "netting_set": "A", "side": "buy", "notional": 1e6, "pair": "EURUSD", "end": "2027-04-15"}
BARRIER = FX | {"type": "fx_barrier", "strike": 1.18, "option": "call", "barrier": 1.155, "knock": "down-and-out"}
SHARES = {"trade": "EQ", "netting_set": "A", "side": "buy", "notional": 100, "asset": "EUR-SX5E", "end": "2027-04-15"}
FORWARD = SHARES | {"type": "equity_forward", "strike": 5600}
BRENT = {f"commodity/USD-BRENT/{tenor}": price for tenor, price in (("1M", 62.5), ("1Y", 63), ("3Y", 65.5))}
CAP = {"trade": "CAP", "netting_set": "A", "type": "cap", "side": "buy", "notional": 1e7, "index": E6}
CAP |= {"start": "2026-04-17", "end": "2030-10-17"}
HICP = "EUR-HICPXT"
PARTIES = [{"counterparty": "A"}, {"counterparty": "B"}]


def told(job):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xvajax.InputWarning)
        xvajax.Engine(job)
    return [warning.message for warning in caught]


def job_with(quotes=None, trade=None, **changes):
    usual = {"quotes": EVERY_KIND | ASSETS | (quotes or {}), "models": {"rates": RATES}, "capital": None}
    return small_job(**usual | {"trades": [trade or swap()]} | changes)


def fixings(index, *values, column="index"):
    return [{column: index, "date": f"2025-10-{14 - days:02}", "value": value} for days, value in enumerate(values)]


def csa(**terms):
    return [{"netting_set": "A", "counterparty": "A", "threshold": 0} | terms]


def rates(**terms):
    return {"models": {"rates": RATES | {"EUR": RATES["EUR"] | terms}}}


def book_with(notional):
    return {"trades": [swap(f"IRS{number}") for number in range(4)] + [swap("ODD", notional=notional)]}


def inflation(july, base):
    levels = {"2025-07-01": july, "2025-08-01": 129.1}
    terms = {"type": "inflation_swap", "side": "pay", "notional": 1e7, "asset": HICP, "rate": 0.018, "base": base}
    return {
        "trade": {"trade": "ZC", "netting_set": "A", "start": "2025-10-15", "end": "2030-10-15"} | terms,
        "quotes": {f"inflation/{HICP}/5Y": 0.019, f"inflation_vol/{HICP}/5Y": 0.012},
        "models": {"rates": RATES, "inflation": {HICP: {"mean_reversion": 0.05, "real_volatility": 0.006}}},
        "fixings": [{"index": f"inflation/{HICP}", "date": date, "value": level} for date, level in levels.items()],
    }


SLIPS = {
    "bare quote": ({"quotes": {f"ois/{ESTR}/2Y": 0.85}}, "out-of-line", f"ois/{ESTR}/2Y", "if 0.85% was meant"),
    "digit in a swap": ({"quotes": {f"swap/{E6}/5Y": 0.235}}, "out-of-line", f"swap/{E6}/5Y", "slipped digit"),
    "lost digit": ({"quotes": {f"ois/{ESTR}/2Y": 0.00195}}, "out-of-line", f"ois/{ESTR}/2Y", "slipped digit"),
    "sign": ({"quotes": {f"ois/{ESTR}/2Y": -0.0195}}, "out-of-line", f"ois/{ESTR}/2Y", "its sign"),
    "future": ({"quotes": {f"future/{E3}/2026-06": 89.0}}, "out-of-line", f"future/{E3}/2026-06", "89 "),
    "CDS": ({"quotes": {"cds/A/5Y": 0.12}}, "out-of-line", "cds/A/5Y", "12% is out of line with 0.84%"),
    "basis": ({"quotes": {f"basis/{E3}/{E6}/2Y": 0.09}}, "out-of-line", f"basis/{E3}/{E6}/2Y", "if 0.09%"),
    "volatility": ({"quotes": {f"swaption/{E6}/3Yx7Y": 0.0009}}, "out-of-line", f"swaption/{E6}/3Yx7Y", "0.09%"),
    "equity volatility": ({"quotes": {"equity_vol/EUR-SX5E/3Y": 1.9}}, "out-of-line", "equity_vol/EUR-SX5E/3Y", "190%"),
    "recovery": ({"quotes": {"recovery/A": 0.004}}, "unusual-level", "recovery/A", "divided by 100 twice"),
    "funding": ({"quotes": {"funding/margin/1Y": 0.15}}, "unusual-level", "funding/margin/1Y", "if 0.15% was meant"),
    "bare rate": ({"trade": swap(rate=0.85)}, "off-market", "IRS", "rate: 85% is far from 2.6"),
    "rate over 100": ({"trade": swap(rate=0.00026)}, "off-market", "IRS", "if 2.6% was meant"),
    "bare spread": ({"trade": swap(spread=0.15)}, "off-market", "IRS", "spread: 15% is very wide"),
    "step": ({"trade": swap(rate_steps="2030-10-17:0.9")}, "off-market", "IRS", "rate_steps: 90%"),
    "fee": ({"trade": swap(fee=-5e7, fee_date="2025-10-17")}, "off-market", "IRS", "more than the notional"),
    "strike upside down": ({"trade": FX | {"type": "fx_forward", "strike": 0.845}}, "off-market", "FX", "upside down"),
    "equity strike": ({"trade": SHARES | {"type": "equity_forward", "strike": 5.6}}, "off-market", "EQ", "thousands"),
    "bare fixing": ({"fixings": fixings(E6, 0.85)}, "odd-fixing", E6, "2025-10-14: 85% is far from 2.1%"),
    "spike": ({"fixings": fixings(SOFR, 0.036, 0.0036, 0.036)}, "odd-fixing", SOFR, "2025-10-13: 0.36%"),
    "spot upside down": ({"fixings": fixings("EURUSD", 0.86, 0.861)}, "odd-fixing", "EURUSD", "upside down"),
    "share price": ({"fixings": fixings("equity/EUR-SX5E", 56)}, "odd-fixing", "equity/EUR-SX5E", "far from 5600"),
    "day and month": ({"fixings": [{"index": E6, "date": "2025-12-06", "value": 0.02}]}, "unused-input", E6, "as_of"),
    "history": (
        {"history": fixings(f"swap/{E6}/5Y", 0.02, 0.2, 0.021, column="quote")},
        "out-of-line", f"swap/{E6}/5Y", "2025-10-13: 20%",
    ),
    "name with a space": ({"quotes": {"cds/U S/3Y": 0.006}}, "unused-input", "U S", "did you mean 'US'"),
    "name with a currency": ({"quotes": {"cds/A/USD/7Y": 0.01}}, "unused-input", "A/USD", "did you mean 'A'"),
    "collateral curve": ({"quotes": {"collateral/BONDS/5Y": 0.002}}, "unused-input", "BONDS", "is not read"),
    "model": ({"models": {"rates": RATES | {"UDS": RATES["USD"]}}}, "unused-input", "UDS", "models.rates.UDS"),
    "short curve": ({"trade": swap(index=SOFR, end="2037-10-17", rate=0.035)}, "short-curve", SOFR, "after 7.0 years"),
    "matured": ({"trade": swap(start="2015-10-19", end="2020-10-19")}, "no-live-trade", "trades", "has matured"),
    "no trades": ({"trades": []}, "no-live-trade", "trades", "there are no trades"),
    "hit today": ({"trade": BARRIER | {"barrier": 1.17}}, "barrier-hit", "FX", "spot price is 1.163"),
    "hit yesterday": ({"trade": BARRIER, "fixings": fixings("USDEUR", 1 / 1.152)}, "barrier-hit", "FX", "2025-10-14"),
    "haircut": ({"netting_sets": csa(haircut=0.5)}, "unusual-level", "A", "haircut: 50%"),
    "threshold in millions": ({"netting_sets": csa(threshold=5)}, "unusual-level", "A", "write 5m"),
    "default probability": (
        {"counterparties": [PARTIES[0] | {"default_probability": 0.45}, PARTIES[1]]}, "unusual-level", "A", "if 0.45%"
    ),
    "two quotes in a row": (
        {"quotes": {f"ois/{ESTR}/10Y": 0.124, f"ois/{ESTR}/12Y": 0.125}}, "out-of-line", f"ois/{ESTR}/12Y", "12.5% is"
    ),
    "a spread over 100": ({"quotes": {"cds/B/5Y": 1.2e-4}}, "out-of-line", "cds/B/5Y", "divided by 100 twice"),
    "dividend yield": ({"quotes": {"dividend/EUR-SX5E/1Y": 0.14}}, "out-of-line", "dividend/EUR-SX5E/1Y", "14% is"),
    "commodity": (
        {"quotes": BRENT | {"commodity/USD-BRENT/3Y": 165.5}}, "out-of-line", "commodity/USD-BRENT/3Y", "165.5 is"
    ),
    "model's volatility": (rates(volatility="750bp"), "unusual-level", "models.rates.EUR.volatility", "7.5% is out"),
    "one of its steps": (
        rates(volatility={"2Y": "75bp", "9Y": "7.5bp"}), "out-of-line", "models.rates.EUR.volatility", "0.075% is used"
    ),
    "cost of capital": ({"capital": {"cost": "0.1%"}}, "unusual-level", "capital.cost", "if 10% was meant"),
    "quantile": ({"simulation": {"pfe_quantile": "0.95%"}}, "unusual-level", "simulation.pfe_quantile", "if 95%"),
    "horizon": ({"simulation": {"horizon": "5M"}}, "unusual-level", "simulation.horizon", "nearly all of the book's"),
    "grid": ({"simulation": {"grid": "30Y"}}, "unusual-level", "simulation.grid", "has no date"),
    "drift": ({"real_world": {"drifts": {"EUR": -0.2}}}, "unusual-level", "real_world.drifts.EUR", "if -0.2% was"),
    "forward start": ({"trade": swap(start="2027-10-18", rate=0.00026)}, "off-market", "IRS", "if 2.6% was meant"),
    "cap's strike": ({"trade": CAP | {"strike": 0.00025}}, "off-market", "CAP", "if 2.5% was meant"),
    "asset's quote": (
        {"trade": FORWARD, "quotes": {"dividend/EUR-SX5/3Y": 0.03, "equity/EUR-SX5": 5600}},
        "unused-input", "EUR-SX5", "did you mean 'EUR-SX5E'",
    ),
    "asset's fixing": (
        {"trade": FORWARD, "fixings": fixings("dividend/EUR-SXE5", 18)}, "unused-input", "EUR-SXE5", "did you mean"
    ),
    "the bank": (
        {"bank": None, "quotes": {"cds/BANK/5Y": 0.006, "recovery/BANK": 0.4}}, "unused-input", "BANK", 'bank = "BANK"'
    ),
    "dividend": ({"fixings": fixings("dividend/EUR-SX5E", 1800)}, "odd-fixing", "dividend/EUR-SX5E", "32% of today's"),
    "inflation fixing": (inflation(182.9, base=128.9), "odd-fixing", f"inflation/{HICP}", "182.9 is far from 129.1"),
    "inflation base": (inflation(128.9, base=182.9), "off-market", "ZC", "far from the fixing of 128.9"),
    "notional in millions": (book_with(54), "unusual-level", "ODD", "notional: 54 comes to 54 EUR"),
    "notional times 1,000": (book_with(54e9), "unusual-level", "ODD", "where the book's median is 10,000,000"),
    "amortisation": (
        {"trade": swap(amortisation="2027-10-18:80e6 2028-10-17:6e6")}, "unusual-level", "IRS", "80,000,000 from"
    ),
    "a minimum for neither side": (
        {"netting_sets": csa(minimum_transfer=1e5, bank_minimum_transfer=2e5, counterparty_minimum_transfer=3e5)},
        "unused-input", "A", "both sides' own",
    ),
    "independent amount": ({"netting_sets": csa(independent_amount=5)}, "unusual-level", "A", "write 5m"),
    "balance": ({"netting_sets": csa(balance="500m")}, "unusual-level", "A", "far above the trades' notionals"),
}  # fmt: skip


def test_the_job_without_a_slip_gives_no_warning():
    assert not told(job_with(trade=CAP | {"strike": 0.0003}, netting_sets=csa(minimum_transfer=1e12)))
    assert not told(job_with(fixings=fixings(E6, 0.021, 0.0211, 0.0209) + fixings("EURUSD", 1.161)))
    for changes in ({"trade": BARRIER}, {"trade": FORWARD, "quotes": BRENT}, inflation(128.9, 128.9), book_with(2e8)):
        assert not told(job_with(**changes))


def with_curve(prefix, quotes):
    return small_job(
        quotes={name: value for name, value in ONE_CURRENCY.items() if not name.startswith(prefix)} | quotes
    )


@pytest.mark.parametrize(
    ("prefix", "quotes"),
    [
        ("cds/A", {"cds/A/1Y": 0.004, "cds/A/5Y": 0.026}),
        ("funding/borrow", {"funding/borrow/3M": 0.001, "funding/borrow/10Y": 0.013}),
        ("ois", {f"ois/{ESTR}/1Y": 0.001, f"ois/{ESTR}/5Y": 0.02, f"ois/{ESTR}/15Y": 0.026}),
        ("cds/A", {"bond/A/2028-06-15/1%": 94, "bond/A/2035-06-15/7%": 128, "bond/A/2036-06-15/1%": 76}),
    ],
)
def test_steep_curves_and_bonds_of_unlike_coupons_are_no_slips(prefix, quotes):
    assert not told(with_curve(prefix, quotes))


def test_a_bonds_coupon_is_examined_too():
    (warning,) = told(with_curve("cds/A", {"bond/A/2035-06-15/40%": 97}))
    assert "its coupon of 40% is outside" in str(warning)


def test_all_curves_of_a_currency_in_the_wrong_unit_have_nothing_to_be_held_against_but_zero():
    quotes = {name: value / 100 for name, value in ONE_CURRENCY.items() if name.startswith(("ois", "swap/", "deposit"))}
    assert any("just above 0" in str(warning) for warning in told(small_job(quotes=ONE_CURRENCY | quotes)))


@pytest.mark.parametrize(("scale", "count"), [(1, 0), (-1, 1), (10, 1)])
def test_fx_points_are_held_against_the_two_curves(scale, count):
    quotes = {name: value for name, value in EVERY_KIND.items() if not name.startswith(("xccy", "fx_points"))}
    quotes |= {"fx_points/EURUSD/6M": 0.0098 * scale, "fx_points/EURUSD/1Y": 0.018 * scale}
    said = told(small_job(quotes=quotes, models={"rates": RATES}))
    assert sum("two curves differ" in str(warning) for warning in said) == count


def test_a_new_deal_is_examined_like_the_books_own():
    engine, change = xvajax.Engine(small_job(), strict=True), xvajax.desk.Change(add=[swap("NEW", rate=0.85)])
    with pytest.raises(xvajax.InputError, match=r"trade NEW: rate: 85% is far from.*off-market"):
        xvajax.desk.incremental_xva(engine, change)
    covariance = [{"quote": "cds/A/5Y", "other_quote": "cds/A/5Y", "covariance": 1e-8}]
    with pytest.raises(xvajax.InputError, match="trade NEW: rate: 85%"):
        xvajax.desk.tickets(engine, [{"trade": "NEW"}], trades=change.add, covariance=covariance)


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_named_with_its_place_value_and_remedy(slip):
    changes, name, subject, words = SLIPS[slip]
    about = [
        str(warning) for warning in told(job_with(**changes)) if (warning.name, warning.subject) == (name, subject)
    ]
    assert len(about) == 1 and words in about[0], about


def test_one_slip_does_not_put_its_neighbours_in_doubt():
    for name in (name for name in ONE_CURRENCY if name.startswith(("ois", "swap/", "cds/A"))):
        job = small_job(quotes=ONE_CURRENCY | {name: 10 * ONE_CURRENCY[name]})
        assert [warning.subject for warning in told(job)] == [name]


def test_a_whole_curve_in_the_wrong_unit_is_held_against_another():
    quotes = {name: value / 100 if name.startswith("ois") else value for name, value in ONE_CURRENCY.items()}
    assert any(w.subject.startswith("ois") and "by 100 twice" in str(w) for w in told(small_job(quotes=quotes)))


def test_credit_and_volatility_that_end_early_are_short_but_ten_years_is_not():
    quotes = {name: value for name, value in ONE_CURRENCY.items() if not name.endswith(("A/5Y", "A/10Y", "7Y", "x4Y"))}
    short = {warning.subject for warning in told(small_job(quotes=quotes))}
    assert short == {"the credit curve of A", "the volatility of EUR"}
    longer = {f"ois/{ESTR}/30Y": 0.027, f"swap/{E6}/30Y": 0.028}
    assert not told(small_job(quotes=ONE_CURRENCY | longer, trades=[swap(end="2055-10-17")]))


def test_a_pairs_volatilities_are_one_curve_whichever_way_round_they_are_written():
    assert {"fx_vol/EURUSD/1Y", "fx_vol/USDEUR/4Y"} <= EVERY_KIND.keys()
    assert not told(job_with(trade=swap(index=SOFR, end="2032-10-17", rate=0.035)))


def test_what_is_unusual_but_possible_runs_and_can_be_accepted():
    job = small_job(quotes=ONE_CURRENCY | {f"cds/B/{years}Y": 0.3 for years in (1, 5, 10)})
    assert [warning.name for warning in told(job)] == ["unusual-level"] * 3
    with pytest.raises(xvajax.InputError, match="cds/B/1Y: 30% is outside the usual range") as refusal:
        xvajax.Engine(job, strict=True)
    assert len(refusal.value.others) == 2
    assert len(xvajax.check(job, strict=True, calibrate=False)) == 3
    assert len(told(job.replace(warnings={"accept": ["unusual-level:cds/B/1Y"]}))) == 2
    for accepted in ("unusual-level", "unusual-level:cds/B/*"):
        assert not told(job.replace(warnings={"accept": [accepted], "strict": True}))
    with pytest.raises(xvajax.InputError, match=r"warnings.accept.0: .* did you mean 'unusual-level'"):
        job.replace(warnings={"accept": ["unusual-levels"]})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"trade": FX | {"type": "fx_forward", "strike": 1195}}, "strike: 1195 is far from the forward.*thousands"),
        ({"fixings": [{"index": "EURUSD", "date": "2025-10-15", "value": 0.86}]}, "inverse of today's spot rate"),
    ],
)
def test_what_is_certainly_wrong_is_refused(changes, words):
    with pytest.raises(xvajax.InputError, match=words):
        xvajax.Engine(job_with(**changes))


@pytest.mark.parametrize(
    ("changes", "name", "words"),
    [
        ({"quotes": {f"swap/{E6}/5Y": 0.0353}}, "out-of-line", "3.53% is out of line"),
        ({"quotes": {"swap/EUR-EURIBOR-12M/7Y": 0.025}}, "unused-input", f"did you mean {E6}, which has no 7Y"),
        ({"quotes": {"funding/lend/1Y": 0.007, "funding/lend/10Y": 0.01}}, "out-of-line", "are they swapped"),
        (
            {"quotes": {name: value / 100 for name, value in EVERY_KIND.items() if "correlation" in name}},
            "unusual-level",
            "if 0.5 was",
        ),
        ({"netting_sets": csa(margin_period="10M")}, "unusual-level", "margin_period: 10M is very long"),
        (
            {"trade": FX | {"type": "fx_forward", "strike": 1.2}, "quotes": {"fx/EURUSD": 0.8598}},
            "off-market",
            "spot quote is upside",
        ),
    ],
)
def test_slips_that_only_other_input_shows(changes, name, words):
    assert [warning.name for warning in told(job_with(**changes)) if words in str(warning)] == [name]


def test_a_curve_with_only_a_long_quote_is_short():
    quotes = {name: value for name, value in ONE_CURRENCY.items() if not name.startswith("ois") or "12Y" in name}
    assert [(warning.name, warning.subject) for warning in told(small_job(quotes=quotes))] == [("short-curve", ESTR)]


def test_check_lists_every_certain_slip_and_every_misspelt_model_at_once():
    forwards = [FX | {"trade": f"FX{number}", "type": "fx_forward", "strike": 1195} for number in range(14)]
    job = job_with(trades=forwards, fixings=[{"index": "EURUSD", "date": "2025-10-15", "value": 0.86}])
    assert len(xvajax.check(job, calibrate=False)) == 15
    misspelt = {name: {"type": "copula"} for name in ("AA", "BB")}
    assert len(xvajax.check(job_with(models={"rates": RATES, "credit": misspelt}), calibrate=False)) == 2


@pytest.mark.parametrize(("multiple", "words"), [(1.01, None), (-1, "bank's asset"), (1000, "check its unit")])
def test_booked_values_are_held_against_the_models(multiple, words):
    trades = [swap(rate=0.03), swap("IRS2", "B", side="pay", end="2032-10-17", rate=0.025)]
    value = xvajax.Engine(small_job(trades=trades)).npv()["value"][0]
    table = xvajax.Engine(small_job(trades=[trades[0].replace(booked_value=multiple * value), trades[1]])).warnings()
    assert [(name, words in message) for name, message in table[["warning", "message"]].to_numpy()] == [
        ("large-break", True)
    ] * bool(words)


def test_values_are_held_against_notionals_and_balances():
    """No one rate is far from the market, but together they are."""
    trades = [swap(rate=0.1, spread=-0.05), swap("IRS2", "B", side="pay", end="2032-10-17", rate=0.025)]
    engine = xvajax.Engine(small_job(trades=trades))
    with pytest.warns(xvajax.InputWarning, match=r"trade IRS: is worth .* 1\d\d% of its notional"):
        engine.npv()
    assert engine.warnings()[["warning", "subject", "accepted"]].to_numpy().tolist() == [["large-value", "IRS", False]]
    for balance, count in ((-9e5, 1), (9e5, 0)):
        job = small_job(trades=trades[:1], netting_sets=csa(balance=balance))
        assert len(list(balance_warnings(job, {"A": 1e6}))) == count


SAMPLES = [
    path.parent
    for folder in ("models", "products", "calibration", "examples", "benchmarks", "xvajax", "tests")
    for path in sorted((ROOT / folder).rglob("job.toml"))
]
# These need a payoff to be registered, a table to be generated, or are there to be refused.
NOT_LOADED = ("callable-range-note", "sa-ccr-5000-trades", "swaption-cash-no-fixing")


@pytest.mark.validation
def test_no_sample_case_or_demo_gives_a_warning():
    found = [str(warning) for path in SAMPLES if path.name not in NOT_LOADED for warning in told(xvajax.load(path))]
    assert len(SAMPLES) > 100 and not found


@pytest.mark.sweep
def test_no_sample_or_demo_gives_a_warning_of_its_values():
    jobs = (
        xvajax.load(path)
        for path in SAMPLES
        if path.name not in NOT_LOADED and "tests" not in path.relative_to(ROOT).parts
    )
    assert [message for job in jobs for message in xvajax.Engine(job).warnings().query("not accepted")["message"]] == []

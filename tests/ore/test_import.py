import datetime as dt
import random
import re

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from typer.testing import CliRunner

import xvajax
from tests.ore import setups
from tests.ore.damage import survives_damage
from tests.ore.setups import HALF, LINEAR, OPTIONS, fixed, floating, rules, swap
from xvajax.cli._app import app
from xvajax.engine import calculator_of

# What the wheel of ORE 1.8.17.0 gives for these files.
IN_ONE_CURRENCY = {"AMORTISING": 64592, "FEE": -9736199, "FRA": 54349, "GEARED": -1886760, "LISTED": 496226}
IN_ONE_CURRENCY |= {"OVERNIGHT": 156154, "SEASONED": -105715, "STEP_UP": 44824, "STERLING": -396408, "STUBS": 91402}
WITH_A_BASIS = {"FORWARD": 380909, "FX_SWAP": 406107, "RESETTING": 62618, "CALL": 109504}


def imported(folder, trades=LINEAR, netting_set="PLAIN", edits=(), **options):
    master = setups.write(folder, trades, netting_set)
    for name, old, new in edits:
        text, count = re.subn(old, new, master.with_name(name).read_text(), count=1)
        assert count
        master.with_name(name).write_text(text)
    notes = xvajax.import_ore(master, folder / "job", **options)
    return xvajax.load(folder / "job"), notes


def values(job):
    return {one.quote: one.value for one in job.quotes}


@pytest.mark.validation
def test_values_are_ores(tmp_path):
    job, notes = imported(tmp_path, LINEAR | {"CALL": OPTIONS["CALL"]})
    found = xvajax.Engine(job).npv().set_index("trade")["value"]
    assert found[list(IN_ONE_CURRENCY)].to_dict() == pytest.approx(IN_ONE_CURRENCY, abs=1)
    assert found[list(WITH_A_BASIS)].to_dict() == pytest.approx(WITH_A_BASIS, abs=1e-4 * 1e7)
    assert "to do" not in set(notes["kind"])
    said = " ".join(notes["message"])
    assert all(part in said for part in ("512 paths", "KVA", "3Yx7Y are interpolated", "hazard rates of ACME", "at 3Y"))


@pytest.mark.validation
def test_sloped_hazard_rates_keep_their_survival(tmp_path):
    """They are 1% to a year, 2% to five, and then 3%. The job's change two months later, where its CDS end."""
    run = calculator_of(xvajax.Engine(imported(tmp_path, LINEAR | {"CALL": OPTIONS["CALL"]})[0])).run()
    times, found = np.asarray(run.aggregator.times), np.asarray(run.terms.parties[0].hazard)[:, 0]
    expected, later = np.interp(times, [0, 1, 5, 105], [0, 0.01, 0.09, 3.09]), times > 5.2
    np.testing.assert_allclose(found, expected, atol=1.7e-3)
    np.testing.assert_allclose(found[later], expected[later], rtol=3e-3)
    assert later.any()


def test_hazard_rates_are_imported_without_a_discount_curve_that_solves(tmp_path, monkeypatch):
    def unsolved(*_):
        raise xvajax.InputError("needs a fixing")

    monkeypatch.setattr("xvajax.ore._market.discount_factors", unsolved)
    job, notes = imported(tmp_path)
    assert notes["message"].str.contains("of ACME become the CDS spreads that they give at zero interest").any()
    # The 1Y contract has 365 days at 1%, and 66 at 2%.
    assert values(job)["cds/ACME/1Y"] == pytest.approx((365 * 0.01 + 66 * 0.02) / 431 * 0.6 * 360 / 365, rel=2e-3)


def test_the_market_and_the_model(tmp_path):
    job, _ = imported(tmp_path)
    quotes = values(job)
    assert quotes["swaption/EUR-EURIBOR-6M/3Yx7Y"] == pytest.approx((0.0064 + 0.00696) / 2)
    assert quotes["fx_vol/EURUSD/3Y"] == pytest.approx(np.sqrt((0.07**2 + 5 * 0.08**2) / 2 / 3))
    assert {name: value for name, value in quotes.items() if name.startswith(("corr", "fund", "fx_p"))} == {
        "correlation/USD/EURUSD": -0.2,
        "correlation/GBP/GBPEUR": 0.1,
        "fx_points/EURUSD/1Y": 0.0195,
        "funding/borrow/1Y": 0.005,
        "funding/borrow/10Y": 0.008,
        "funding/lend/1Y": 0.0,
    }
    assert {str(tenor): level for tenor, level in job.models.rates["USD"].volatility.items()} == {
        "2Y": 0.008,
        "3Y": 0.009,
    }
    assert (job.bank, job.models.fx["GBPEUR"].volatility, job.xva.integration, job.simulation.seed) == (
        "BANK",
        0.06,
        "end",
        7,
    )


def test_only_what_the_portfolio_needs_is_taken(tmp_path):
    job, _ = imported(tmp_path, {"=S": LINEAR["SEASONED"]}, "CSA")
    assert {one.parts[0] for one in job.quotes} == {"EUR-ESTR", "EUR-EURIBOR-6M", "ACME", "BANK", "borrow", "lend"}
    assert [(one.index, one.date) for one in job.fixings] == [("EUR-EURIBOR-6M", dt.date(2025, 6, 12))]
    terms = {"index": "EUR-EURIBOR-6M", "start": "2025-06-16", "end": "2035-06-16", "rate": 0.025}
    assert job.trades == (xvajax.Swap(trade="=S", netting_set="CSA", side="receive", notional=1e7, **terms),)
    csa = {"counterparty_threshold": 2e6, "bank_threshold": 1e6, "margin_period": "2W", "independent_amount": 5}
    csa |= {"counterparty_minimum_transfer": 2e4, "bank_minimum_transfer": 1e4}
    assert job.netting_sets == (xvajax.NettingSet(netting_set="CSA", counterparty="ACME", **csa),)


def test_options(tmp_path):
    trades = {one.trade: one for one in imported(tmp_path, OPTIONS)[0].trades}
    expected = {
        "CALL": {"pair": "EURUSD", "strike": 1.2, "premium": 1e5, "premium_currency": "EUR", "settlement": "cash"},
        "DIGITAL": {"pair": "USDEUR", "strike": 0.8, "option": "put", "notional": 1e6},
        "BARRIER": {"knock": "down-and-out", "barrier": 1.1, "option": "call"},
        "SWAPTION": {"side": "sell", "option": "receiver", "strike": 0.025, "day_count": "ACT/360"},
        "COLLAR": {"side": "buy", "strike": pytest.approx(0.03), "floor": pytest.approx(0.01)},
        "CMS": {"index": "EUR-EURIBOR-6M", "gearing": 0.8, "side": "receive"},
    }
    assert {name: {key: getattr(trades[name], key) for key in own} for name, own in expected.items()} == expected


def test_a_rate_cut_off_is_a_lockout_and_ores_30_360_is_the_us_rule(tmp_path):
    trades = {"CUT": swap(floating(rules(), "EUR-ESTER", {"RateCutoff": 2}))}
    trades |= {name: swap(fixed(rules(), DayCounter=name)) for name in ("30/360", "30/360 (Bond Basis)")}
    cut_off, plain, bond_basis = imported(tmp_path, trades)[0].trades
    assert (cut_off.lockout, plain.day_count, bond_basis.day_count) == (2, "30U/360", "30/360")


UNSUPPORTED = {
    "SIMPLE_252": (swap(fixed(rules(), DayCounter="BUS/252")), "simple interest on BUS/252 is not supported"),
    "BOND": ({"TradeType": "Bond"}, "TradeType 'Bond' is not supported"),
    "AVERAGED": (swap(floating(rules(), "EUR-ESTER", {"IsAveraged": "true"})), "IsAveraged 'true' is not supported"),
    "FRANCS": (swap(fixed(rules(), currency="CHF")), "curves.xml, line .* of the type 'Average OIS' is not supported"),
    "BACKWARDS": (swap(fixed(rules("EndDate=2020-01-01"))), "is not after its start"),
    "TWO_STUBS": (swap(fixed(rules("EndDate=2030-06-20 FirstDate=2027-01-20"))), "a stub at both ends"),
    "EMPTY": (swap(), "has no flows"),
    "QUANTO": (swap(floating(HALF, currency="USD")), "quanto legs are not supported"),
    "STRANGER": (
        swap(fixed(rules())) | {"Envelope": {"CounterParty": "X", "NettingSetId": "X"}},
        "no default curve for 'X'",
    ),
}


def test_trades_that_cannot_be_represented_are_all_named_and_may_be_left_out(tmp_path):
    master = setups.write(tmp_path, {name: one for name, (one, _) in UNSUPPORTED.items()} | {"OK": LINEAR["FEE"]})
    command = ["import-ore", str(master), "--out", str(tmp_path / "job")]
    stopped = CliRunner().invoke(app, command)
    assert (stopped.exit_code, (tmp_path / "job").exists(), "--skip-unsupported" in stopped.stderr) == (2, False, True)
    skipped = CliRunner().invoke(app, [*command, "--skip-unsupported"])
    for name, (_, message) in UNSUPPORTED.items():
        assert all(
            re.search(rf"portfolio.xml, line \d+: trade {name}: .*{message}", one)
            for one in (stopped.stderr, skipped.stdout)
        )
    job = xvajax.load(tmp_path / "job")
    assert ([one.trade for one in job.trades], list(job.models.rates)) == (["OK"], ["EUR"])
    assert "exists already" in CliRunner().invoke(app, [*command, "--skip-unsupported"]).stderr


def test_a_csa_is_active_by_default_and_its_unknown_terms_are_refused(tmp_path):
    edit = "netting.xml", "<ActiveCSAFlag>true</ActiveCSAFlag>", ""
    job, notes = imported(tmp_path / "a", netting_set="CSA", edits=[edit])
    assert job.netting_sets[0].has_csa and notes["message"].str.contains("independent amount").any()
    with pytest.raises(xvajax.InputError) as raised:
        imported(
            tmp_path / "b", netting_set="CSA", edits=[("netting.xml", "<CSACurrency>", "<Haircut>2</Haircut>\\g<0>")]
        )
    assert "Haircut '2' is not supported" in str(raised.value.others[0])


def test_a_trade_lives_until_its_last_payment_and_a_barrier_that_is_hit_is_reported(tmp_path):
    ended = "StartDate=14/10/2024 EndDate=2025-10-14"
    trades = {
        "LATE": swap(fixed(rules(ended), PaymentLag=2)),
        "GONE": swap(fixed(rules(ended))),
        "B": OPTIONS["BARRIER"],
    }
    job, notes = imported(tmp_path, trades, edits=[("portfolio.xml", "<Level>1.1", "<Level>1.2")])
    assert [one.trade for one in job.trades] == ["LATE", "B"]
    assert all(part in " ".join(notes["message"]) for part in ("GONE: has matured", "1.2 has been hit"))


def test_a_missing_fixing_is_still_to_do(tmp_path):
    notes = imported(tmp_path, edits=[("fixings.txt", "2025-06-12", "2025-06-10")])[1]
    assert notes.query("kind == 'to do'")["message"].tolist() == [
        "EUR-EURIBOR-6M: 2025-06-12: is missing; add it to fixings"
    ]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("portfolio.xml", "^", '<!DOCTYPE a [<!ENTITY b "c">]>', "portfolio.xml, line 1: has a DOCTYPE"),
        ("netting.xml", "(?s).*", "<a>" * 100_000, "netting.xml, line 1: is nested past the limit of 64"),
        ("curves.xml", "</Segments>", "", r"curves.xml, line \d+: is not valid XML \(mismatched tag\)"),
        ("ore.xml", "market.txt", "absent.txt", "absent.txt: cannot be read"),
        ("ore.xml", "2025-10-15", "2025-10-16", "has no quotes for 2025-10-16"),
        ("market.txt", "0.6|.0192", "high", r"market.txt, line \d+: 'high' is not a finite number"),
        ("market.txt", " .0192", " 0,0192", "with a decimal point"),
        ("portfolio.xml", '"FEE"', '"FRA"', "repeats the id 'FRA'"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(tmp_path, name, old, new, message):
    with pytest.raises(xvajax.InputError, match=message):
        imported(tmp_path, edits=[(name, old, new)])
    assert not (tmp_path / "job").exists()


@pytest.mark.parametrize(("limit", "message"), [("ore._xml.MOST_ELEMENTS", "elements"), ("io._text.MOST_BYTES", "MB")])
def test_files_past_the_limits_are_refused(tmp_path, monkeypatch, limit, message):
    monkeypatch.setattr(f"xvajax.{limit}", 100)
    with pytest.raises(xvajax.InputError, match=f"the limit of .* {message}"):
        imported(tmp_path)


@pytest.mark.validation
@settings(max_examples=40)
@given(seed=st.integers())
def test_a_damaged_set_up_gives_a_located_message(tmp_path_factory, seed):
    draw, folder = random.Random(seed), tmp_path_factory.mktemp("damaged")
    master = setups.write(folder, dict(draw.sample(list((LINEAR | OPTIONS).items()), 3)))
    assert survives_damage(master, draw.choice(sorted(master.parent.iterdir())), folder / "job", draw)

"""Payoffs that users write, options in mid-life, and options under margin and capital."""

import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import xvajax
from tests.products.samples import MARKETS, book, booked, sample
from tests.support import E6, figure, profile, receipt, small_job
from xvajax import InputError, _plug_ins, payoffs, regulation
from xvajax.conventions._assets import Assets
from xvajax.conventions._indices import Conventions
from xvajax.market._fixings import Fixings
from xvajax.products import _registry
from xvajax.products._positions import Positions, Term

TODAY, DATE, DAY = np.datetime64("2025-10-15"), np.datetime64("2027-10-15"), np.timedelta64(1, "D")


def both_currencies(seen, state):
    return payoffs.Flows(pay=(1.0, -seen["strike"]))


class Own(payoffs.Payoff):
    """An FX forward, unless `changes` make it something else."""

    type: str = "own"
    changes: dict = {}

    def contract(self, calendar):
        fields = {"function": both_currencies, "dates": [DATE], "paid": [DATE + 4 * DAY], "currency": ("EUR", "USD")}
        return payoffs.Contract(
            **fields | {"observe": {"spot": payoffs.fx("EURUSD")}, "terms": {"strike": 1.2}} | self.changes
        )


def own(name="own", **changes):
    return Own(trade=name, netting_set=name, side="buy", notional=1e7, changes=changes)


@cache
def manual_example():
    found = {}
    exec(re.findall("```python\n(.*?)```", (Path(__file__).parents[2] / "docs/payoffs.md").read_text(), re.S)[0], found)
    return found["trade"]


@cache
def engine():
    past = {"start": "2025-04-17", "end": "2026-04-17"}
    (cap,), (asian,), (swaption,) = (booked(name, name) for name in ("cap", "fx-asian", "bermudan-swaption"))
    sure = swaption.replace(strike=0.15, exercise=swaption.exercise[:1])
    (swap,) = booked("swap", "swap")
    trades = [
        own(),
        *booked("fx-forward", "forward"),
        manual_example().replace(**past),
        receipt("ratchet", "ratchet", "EUR", "2026-04-17", 1e7 * 0.03 * 182 / 360),
        receipt("ratchet", "ratchet", "EUR", "2025-10-17", 1e7 * 0.03 * 183 / 360),
        cap.replace(premium=None, premium_date=None, **past),
        asian.replace(start="2025-07-15", end="2025-11-15", strike=0.5, frequency="2M"),
        sure.replace(trade="sure", netting_set="sure"),
        sure.replace(trade="settled", netting_set="settled", exercise="2025-10-15", settlement="cash"),
        swap.replace(start=sure.start, end=sure.end, rate=0.15),
    ]
    margin = {"threshold": 0, "initial_margin": "model"}
    job = book(
        trades,
        lambda name: margin if name in ("own", "forward", "sure", "swap") else {},
        MARKETS[:2],
        grid="6M",
        paths=1024,
    )
    fixings = [(E6, "2025-04-15", 0.03), (E6, "2025-10-15", 0.02), ("EURUSD", "2025-09-15", 1.3)]
    return xvajax.Engine(
        job.replace(
            fixings=[*job.fixings, *(dict(zip(("index", "date", "value"), row, strict=True)) for row in fixings)]
        )
    )


def value(name):
    return engine().npv().set_index("trade")["value"][name]


@pytest.mark.validation
def test_past_fixings_rebuild_the_state_and_settle_caplets():
    # A cash swaption that expires today is paid when its swap would have started, and is worth that swap until then.
    assert value("settled") == pytest.approx(value("swap False"), rel=1e-9)
    assert value("R1") == pytest.approx(value("ratchet"), rel=1e-5)
    assert value("cap False") == pytest.approx(1e7 * 0.005 * 183 / 360, rel=2e-4)
    assert value("fx-asian False") == pytest.approx(1e7 * ((1.3 + 1.163) / 2 - 0.5) / 1.163, rel=3e-3)


@pytest.mark.validation
@pytest.mark.parametrize(("name", "twin", "tolerance"), [("own", "forward", 0.02), ("sure", "swap", 1e-3)])
def test_an_option_that_is_really_linear_has_that_trades_margin_and_exposure(name, twin, tolerance):
    for column in ("margin_posted", "collateral"):
        expected = profile(engine(), twin)[column]
        np.testing.assert_allclose(
            profile(engine(), name)[column], expected, atol=tolerance * profile(engine(), twin)["margin_posted"].max()
        )


@pytest.mark.validation
def test_todays_ead_of_options_is_the_formulas():
    (swaption,), (cap,) = booked("bermudan-swaption", "A"), booked("cap", "B")
    trades = [
        swaption.replace(exercise=swaption.exercise[:1]),
        cap.replace(start="2030-04-17", premium=None, premium_date=None),
    ]
    strike = {"A": 0.0245, "B": 0.025}
    swaps = [
        xvajax.Swap(
            trade=f"{one.trade}{rate}",
            netting_set="C",
            side="pay",
            notional=1,
            index=E6,
            start=one.start,
            end=one.end,
            rate=rate,
            **terms,
        )
        for one, terms in zip(trades, ({}, {"frequency": "6M", "day_count": "ACT/360"}), strict=True)
        for rate in (0, 1)
    ]
    own = xvajax.Engine(book([*trades, *swaps], markets=["swap"], grid="1Y", paths=64).replace(capital={"cost": 0.1}))
    values = own.npv()["value"].to_numpy()
    for trade, worth, (at_0, at_1), option, expiry in zip(
        trades, values, values[2:].reshape(2, 2), ("put", "call"), ("2027-10-15", "2030-04-15"), strict=False
    ):
        start, end, expiry = (
            (np.datetime64(date) - np.datetime64("2025-10-15")).astype(int) / 365
            for date in (trade.start, trade.end, expiry)
        )
        row = {
            "asset_class": "rates",
            "hedging_set": "EUR",
            "notional": 1e7,
            "value": worth,
            "start": start,
            "end": end,
            "maturity": end,
        }
        row |= {"option": option, "price": at_0 / (at_0 - at_1), "strike": strike[trade.netting_set], "expiry": expiry}
        ead = own.capital().query("netting_set == @trade.netting_set")["ead"].iloc[0]
        assert ead == pytest.approx(regulation.sa_ccr([row])["ead"], rel=1e-4)
    assert figure(own.xva(), "A", "kva") > 0


@pytest.mark.validation
def test_rules_that_count_notionals_see_each_trade_once():
    trades = [trade for name in ("swap", "collar", "capped-swap", "cancellable-swap") for trade in booked(name, name)]
    job = book(trades, lambda name: {"threshold": 0, "initial_margin": "schedule"}, ["swap"], grid="1Y", paths=64)
    posted = (
        xvajax.Engine(job).exposure().query("netting_set != '(all)'").groupby("netting_set")["margin_posted"].first()
    )
    np.testing.assert_allclose(posted, 0.04 * 1e7)


def test_capital_counts_each_fixing_of_a_target_forward_and_one_leg_of_a_structured_swap():
    def positions(name):
        found, trades = (
            Positions(TODAY, np.array([0.0, 1.01]), ["EUR", "USD"], 1, Assets(), lambda name: "BBB"),
            sample(name).trades,
        )
        market = Conventions({}), Fixings([], TODAY.item(), Conventions({}))
        found.add(Term(0, 0), [piece for trade in trades for piece in trade.pieces(*market)], name)
        return [list(one.notional) for one in found.gross()]

    assert positions("fx-tarf") == [[12 * 2e7, 7 * 2e7]]
    assert positions("cms") == [[1e7, 1e7]]


def per_variance(seen, state):
    return payoffs.Flows(pay=1 / seen["variance"] ** seen["power"] * seen["sign"] ** 0.5)


@pytest.mark.validation
def test_padding_does_not_spoil_a_payoff_and_one_that_is_not_a_number_is_named():
    def valued(sign):
        terms = {"function": per_variance, "paid": None, "observe": {"variance": payoffs.fx_variance("EURUSD")}}
        trades = [
            own(name, dates=DATE + 30 * DAY * np.arange(count), terms={"power": 1, "sign": sign}, **terms)
            for name, count, sign in (("long", 4, 1), ("short", 3, sign))
        ]
        return xvajax.Engine(book(trades, markets=MARKETS[:2], grid="1Y", paths=64, training_paths=64)).npv()

    assert valued(1)["value"].min() > 0
    with pytest.raises(InputError, match="trade short: has no finite value"):
        valued(-1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"function": lambda seen, state: payoffs.Flows(1.0 if seen["spot"] > 1 else 0.0)}, "fails on arrays of paths"),
        ({"function": lambda seen, state: payoffs.Flows(seen["missing"])}, "KeyError: 'missing'"),
        ({"function": lambda seen, state: 1.0}, "must return Flows"),
        ({"function": lambda seen, state: payoffs.Flows((1, 2, 3))}, "3 amounts for 2 currencies"),
        ({"dates": [DATE, DATE], "paid": None}, "dates must rise"),
        ({"paid": [DATE - DAY]}, "not before it"),
        ({"dates": DATE + DAY * np.arange(4001), "paid": None}, "past the limit of 4,000"),
        ({"terms": {"strike": [1, 2]}}, "one for each date; it has 1 date$"),
        ({"terms": {"strike": np.nan}}, "not finite"),
        ({"calls": {DATE + DAY: "holder"}}, "must be on one of its dates"),
        ({"regress": ["absent"]}, "regresses on 'absent'"),
        ({"settlement": "Physical"}, "use physical or cash"),
        ({"delta": np.nan}, "delta must be a number"),
        ({"terms": {"strike": 1, "spot": 1}}, "both an observable and a term named 'spot'"),
        ({"calls": [DATE]}, "calls is not a dict"),
        ({"state": {"sum": None}}, "state 'sum' is not one number"),
        ({"dates": ["soon"]}, "cannot be built .ValueError"),
        ({"observe": {}}, "must observe something"),
        ({"observe": {"spot": payoffs.fx("EURJPY")}}, "JPY"),
        ({"dates": [np.datetime64("2025-10-01")]}, "EURUSD"),
    ],
)
def test_a_faulty_contract_is_refused_with_its_trade(changes, message):
    with pytest.raises(InputError, match=f"trade own.*{message}"):
        xvajax.Engine(book([own(**changes)]))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("bermudan-swaption", {"exercise": "2028-10-17 2027-10-15"}, "exercise: .* rising dates"),
        ("bermudan-swaption", {"exercise": "2030-10-15"}, "exercise: no coupon starts on or after"),
        ("bermudan-swaption", {"exercise": "2025-01-15"}, "exercise: 2025-01-15 has passed"),
        ("cancellable-swap", {"cap": 0.03}, "cap: is not supported on a cancellable swap"),
        ("collar", {"floor": 0.04}, "floor: 0.04 is above the strike"),
        ("cap", {"premium_date": None}, "premium needs premium and premium_date"),
        ("floor", {"arrears": True}, "arrears: applies to a term index only"),
        ("range-accrual", {"lower": 0.05}, "lower: 0.05 is above the upper"),
        ("fx-tarf", {"target": 200000}, "target: .* far above the strike"),
    ],
)
def test_bad_terms_are_refused_by_column(name, changes, message):
    with pytest.raises(InputError, match=message):
        xvajax.Engine(sample(name).replace(trades=[sample(name).trades[0].replace(**changes)]))


def test_a_table_names_only_what_is_registered_or_installed(monkeypatch):
    row = {"trade": "X", "netting_set": "A", "side": "buy", "notional": 1}
    for name in ("own", "os:system", "tests.products.test_payoffs.Own"):
        with pytest.raises(InputError, match="type: "):
            small_job(trades=[row | {"type": name}])
    monkeypatch.setattr(_registry, "_ADDED", {})
    monkeypatch.setattr(
        _plug_ins, "entry_points", lambda group: [SimpleNamespace(load=lambda: Own)] * (group == "xvajax.payoffs")
    )
    _plug_ins.load_installed.cache_clear()
    assert isinstance(small_job(trades=[row | {"type": "own"}]).trades[0], Own)
    with pytest.raises(InputError, match="built in"):
        payoffs.register(xvajax.Cap)

    @payoffs.register
    class OwnNdf(Own):
        type: str = "ndf"

    assert isinstance(small_job(trades=[row | {"type": "ndf"}]).trades[0], OwnNdf)

"""Exercise, cash settlement, fees and NDFs on simulated paths. Each case is a netting set of its own."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import xvajax
from tests.products.test_options import CURVES, SINGLE, A, OwnBermudan, curve
from tests.support import E6, SOFR, TODAY, credit, profile, ql_date, ql_today, receipt, small_job

pytestmark = pytest.mark.sweep

GRID = np.datetime64(TODAY) + np.timedelta64(182, "D") * np.arange(1, 21)
# No collateral ever moves, and a flow stays in the value until a week before the next grid date.
UNPAID = {"threshold": 1e12, "margin_period": "175D", "margin_flows": "unpaid"}
# The sixth grid date is 2028-10-11, so this expires and is paid at the start of a margin period.
EXPIRY, DEFAULT, OWED = "2028-10-13", 6, 2e5
SWAP = {"index": E6, "notional": 1e7, "start": "2028-10-17", "end": "2035-10-17"}
OPTION = SWAP | {"side": "buy", "strike": 0.026, "option": "payer"}
CASH = OPTION | {"settlement": "cash", "exercise": EXPIRY}
# Every other date falls between the fixed leg's. 2029-04-11 is a grid date, before the cash of the second is paid.
BERMUDAN = OPTION | {"exercise": [EXPIRY, "2029-04-10", "2029-10-15", "2030-04-15", "2030-10-15"]}
EXPIRED = OPTION | {"start": "2025-10-17", "end": "2030-10-17", "exercise": "2025-10-14", "strike": 0.02}
NDF = {
    "side": "buy",
    "notional": 1e7,
    "pair": "EURUSD",
    "strike": 1.1,
    "fixing_date": "2027-03-01",
    "end": "2027-05-04",
}
FEE = {"fee": 3e5, "fee_date": "2027-05-04", "fee_currency": "USD"}
SHORT_FIRST = SWAP | {"start": "2029-04-17", "side": "receive", "rate": 0.026}
BETWEEN = OPTION | {"exercise": "2029-04-13"}
FLOWS_KEPT = {
    "cash": [(xvajax.Swaption, CASH)],
    "cash Bermudan": [(xvajax.Swaption, BERMUDAN | {"settlement": "cash"})],
    "physical Bermudan": [(xvajax.Swaption, BERMUDAN)],
    "unsettled": [(xvajax.Swaption, EXPIRED | {"settlement": "cash"})],
}
NO_AGREEMENT = {
    "NDF": [(xvajax.Ndf, NDF)],
    "NDF in dollars": [(xvajax.Ndf, NDF | {"settlement_currency": "USD"})],
    "fee on a lapsed option": [(xvajax.Swaption, EXPIRED | FEE | {"exercised": "no"})],
    "parity between fixed dates": [
        (xvajax.Swaption, BETWEEN),
        (xvajax.Swaption, BETWEEN | {"side": "sell", "option": "receiver"}),
        (xvajax.Swap, SHORT_FIRST),
    ],
    "exercised less its swap": [
        (xvajax.Swaption, EXPIRED | {"exercised": "2025-10-14"}),
        (xvajax.Swap, SWAP | {"start": "2025-10-17", "end": "2030-10-17", "side": "receive", "rate": 0.02}),
    ],
}
MODELS = {
    "one factor": {"mean_reversion": A},
    "two factors": {"type": "g2", "mean_reversion": A, "volatility": "80bp", "correlation": -0.5}
    | {"second_mean_reversion": 0.5, "second_volatility": "60bp", "tolerance": 1},
}
SWAPTIONS_ALONE = ("cash kept", "cash less a debt kept", "margined", "cash Bermudan kept", "parity between fixed dates")
VEGA = f"swaption/{E6}/3Yx7Y"


class OwnCashBermudan(OwnBermudan):
    def contract(self, calendar):
        return replace(super().contract(calendar), settlement="cash")


FLOWS_KEPT["payoff in cash"] = [(OwnCashBermudan, {"side": "buy", "notional": 1e7})]


@cache
def engine(model, seed=0, only=None):
    books = {f"{name} kept": rows for name, rows in FLOWS_KEPT.items()} | FLOWS_KEPT | NO_AGREEMENT
    books |= dict.fromkeys(["cash less a debt kept", "margined"], FLOWS_KEPT["cash"])
    books = {name: books[name] for name in only or books}
    trades = [
        kind(trade=f"{name} {number}", netting_set=name, **terms)
        for name, rows in books.items()
        for number, (kind, terms) in enumerate(rows)
    ]
    trades.append(receipt("debt", "cash less a debt kept", "EUR", EXPIRY, OWED, "pay"))
    terms = {name: UNPAID for name in books if name.endswith("kept")} | {"margined": UNPAID | {"threshold": 0}}
    job = small_job(
        quotes=CURVES | credit("A", 0.012) | {VEGA: 0.008, f"ois/{SOFR}/5Y": 0.035, "fx/EURUSD": 1.163},
        curves=SINGLE,
        models={
            "rates": {"EUR": MODELS[model], "USD": {"mean_reversion": 0.04, "volatility": "90bp"}},
            "fx": {"EURUSD": {"volatility": "8%"}},
            "rate_options": "model",
        },
        simulation={"paths": 16384, "grid": GRID.tolist(), "horizon": GRID[-1].item(), "seed": seed},
        fixings=[{"index": f"{E6}/5Y", "date": "2025-10-14", "value": 0.0235}],
        trades=trades,
        netting_sets=[{"netting_set": name, "counterparty": "A"} | terms.get(name, {}) for name in books],
        counterparties=[{"counterparty": "A"}],
        bank=None,
        capital=None,
    )
    return xvajax.Engine(job)


def mean_value(netting_set, model):
    table = profile(engine(model), netting_set)
    return table["epe"] - table["ene"], table["epe_std_error"] + table["ene_std_error"]


def option_on_the_cash(strike):
    """Today's value of (the swap's value on the expiry − strike)⁺, by quadrature in QuantLib's model."""
    ql_today()
    sigma = engine("one factor").model().query("parameter == 'EUR/volatility'")["value"].iloc[0]
    model = ql.Gsr(curve(), [], [ql.QuoteHandle(ql.SimpleQuote(sigma))], [ql.QuoteHandle(ql.SimpleQuote(A))], 20.0)
    fixed = ql.MakeVanillaSwap(
        ql.Period("7Y"), ql.Euribor6M(curve()), 0.026, effectiveDate=ql_date(SWAP["start"]), nominal=1e7
    ).fixedLeg()
    flows = [(ql_date(SWAP["start"]), 1e7), (fixed[-1].date(), -1e7), *((row.date(), -row.amount()) for row in fixed)]
    time, states = curve().timeFromReference, np.linspace(-7, 7, 1401)
    expiry = time(ql_date(EXPIRY))
    deflated = [
        max(sum(amount * model.zerobond(time(date), expiry, state) for date, amount in flows) - strike, 0)
        / model.numeraire(expiry, state)
        for state in states
    ]
    return model.numeraire(0.0, 0.0) * np.trapezoid(deflated * norm.pdf(states), states)


@pytest.mark.parametrize(("name", "strike"), [("cash kept", 0), ("cash less a debt kept", OWED)])
def test_unpaid_cash_is_the_swaps_value_on_the_expiry_whatever_rates_do_later(name, strike):
    path, expected = profile(engine("one factor"), name), option_on_the_cash(strike)
    print(f"{name}: {path['epe'][DEFAULT]:.0f} ± {path['epe_std_error'][DEFAULT]:.0f}, QuantLib {expected:.0f}")
    assert path["epe_std_error"][DEFAULT] < 0.003 * expected
    assert path["epe"][DEFAULT] == pytest.approx(expected, abs=4 * path["epe_std_error"][DEFAULT])
    assert not path["epe"][DEFAULT + 1 :].any()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", FLOWS_KEPT)
def test_with_flows_unpaid_the_value_at_the_close_out_has_the_mean_of_that_at_the_default(name, model):
    (value, error), (later, later_error) = mean_value(name, model), mean_value(f"{name} kept", model)
    sampling = engine(model).npv().set_index("netting_set")["std_error"][name]
    allowed = 4 * (error + later_error + sampling) + 10
    assert allowed.max() < 0.1 * value[0]
    np.testing.assert_array_less(np.abs(later - value), allowed)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", ["NDF", "NDF in dollars", "fee on a lapsed option"])
def test_one_payment_keeps_its_value_until_it_is_paid(name, model):
    value, error = mean_value(name, model)
    is_unpaid = profile(engine(model), name)["date"] < np.datetime64(NDF["end"])
    assert 50 * error.max() < value[0]
    np.testing.assert_array_less(np.abs(value - value[0] * is_unpaid), 4 * error + 1e-6)


@pytest.mark.parametrize("name", ["parity between fixed dates", "exercised less its swap"])
def test_options_that_add_up_to_a_swap_leave_no_exposure(name):
    """Of 10m, 100 is 0.1 bp.

    Two days before an exercise, the grid's kernel is wider than the rate's move, which adds about 150 of convexity.
    """
    path = profile(engine("one factor"), name)
    allowed = 100 + 150 * (path["date"] == np.datetime64("2029-04-11"))
    np.testing.assert_array_less(path["epe"] + path["ene"], allowed)


@pytest.mark.parametrize(("kind", "size"), [(("swap/", "deposit/"), 0.001), (VEGA, 0.0005)])
def test_the_jacobian_with_unpaid_cash_is_that_of_wide_bumps(kind, size):
    """Within 4 standard errors over independent runs, plus 2% for the bump's own curvature."""
    names, runs = list(SWAPTIONS_ALONE[:-1]), []
    for run in (engine("one factor", seed, SWAPTIONS_ALONE) for seed in range(4)):
        move = size * np.array([name.startswith(kind) for name in run.quote_ids])
        risk = run.jacobian(metric="cva")
        adjoint = size * risk["quote"].str.startswith(kind) * risk["sensitivity"] / risk["shift"]
        up, down = (
            run.xva(run.quotes + sign * move).query("metric == 'cva'").set_index("netting_set")["value"]
            for sign in (1, -1)
        )
        runs.append([adjoint.groupby(risk["netting_set"]).sum()[names], (up - down)[names] / 2])
    (adjoint, bumped), error = np.mean(runs, axis=0), np.diff(runs, axis=1)[:, 0].std(axis=0, ddof=1) / 2
    print(kind, adjoint.round(1), bumped.round(1), error.round(1))
    np.testing.assert_array_less(error, 0.03 * np.abs(bumped))
    np.testing.assert_array_less(np.abs(adjoint - bumped), 4 * error + 0.02 * np.abs(bumped))

"""Smiles of swaptions and caps in a job: their ids, refusals, warnings, model values, risk and hedges."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import xvajax
from calibration import read_cube
from tests.support import E6, ESTR, EUR_CURVES, SWAPTIONS, credit, figure, small_job, swap
from xvajax import InputError, desk
from xvajax.engine import calculator_of
from xvajax.hedging import Booking, BookMarks, HedgeBook
from xvajax.market import Quote
from xvajax.resolve._risk_factors import RiskFactors

PAYER, LOGNORMAL, CAP = (
    f"swaption_smile/{E6}/3Yx7Y/+100bp",
    f"swaption_smile_lognormal/{E6}/6Yx4Y/+50bp/2%",
    f"cap_smile/{E6}/5Y/3%",
)
FAR = f"cap_smile/{ESTR}/1Y/8%"
SMILES = {f"swaption_smile/{E6}/3Yx7Y/-100bp": 0.0087, f"swaption_smile/{E6}/3Yx7Y/+25bp": 0.00912, PAYER: 0.0098}
SMILES |= {f"swaption_smile/{E6}/6Yx4Y/-50bp": 0.0087, LOGNORMAL: 0.172}
SMILES |= {f"cap/{E6}/2Y": 0.007, f"cap/{E6}/5Y": 0.0078, f"cap_smile_lognormal/{E6}/5Y/1%/2%": 0.205, CAP: 0.0083}
SMILES |= {f"cap_smile/{ESTR}/1Y/2%": 0.006, FAR: 0.009, f"cap_smile/{ESTR}/3Y/2%": 0.007}
BASE = EUR_CURVES | SWAPTIONS | credit("A", 0.012) | credit("B", 0.045)


def job_with(quotes, **changes):
    option = {"netting_set": "B", "side": "buy", "notional": 1e7, "index": E6}
    # Settled in cash, its exposure has no jump at exercise for a narrow bump to miss.
    payer = {
        "option": "payer",
        "settlement": "cash",
        "exercise": "2029-10-15",
        "start": "2029-10-17",
        "end": "2035-10-17",
        "strike": 0.035,
    }
    trades = [
        swap(),
        xvajax.Swaption(trade="PAYER", **payer, **option),
        xvajax.Cap(trade="CAP", start="2026-04-17", end="2029-10-17", strike=0.027, **option),
    ]
    usual = {"capital": None, "bank": None, "simulation": {"paths": 1024, "grid": "1Y"}, "trades": trades}
    return small_job(quotes=BASE | quotes, **usual | changes)


@cache
def engine():
    return xvajax.Engine(job_with(SMILES, trades=[swap()]))


@pytest.mark.parametrize(
    ("written", "usual"),
    [
        ("Swaption Smile/EUR-EURIBOR-6M/60Mx10y/0.5%", "swaption_smile/EUR-EURIBOR-6M/5Yx10Y/+50bp"),
        ("swaption_smile/EUR-EURIBOR-6M/5Yx10Y/-12.5 bp", "swaption_smile/EUR-EURIBOR-6M/5Yx10Y/-12.5bp"),
        ("swaption_smile_lognormal/USD-SOFR/1Yx2Y/-1%/300bp", "swaption_smile_lognormal/USD-SOFR/1Yx2Y/-100bp/3%"),
        ("cap_smile/EUR-EURIBOR-6M/5Y/-50bp", "cap_smile/EUR-EURIBOR-6M/5Y/-0.5%"),
        ("cap_smile_lognormal/EUR-EURIBOR-6M/5Y/-0%/0.02", "cap_smile_lognormal/EUR-EURIBOR-6M/5Y/0%/2%"),
    ],
)
def test_ids_have_one_spelling(written, usual):
    assert Quote(quote=written, value=0.01).quote == Quote(quote=usual, value=0.01).quote == usual


@pytest.mark.parametrize(
    ("quotes", "words"),
    [
        ({f"swaption_smile/{E6}/3Yx7Y/0bp": 0.009}, "not an offset of a smile.* the kind of quote is swaption"),
        ({f"swaption_smile/{E6}/3Yx7Y/50": 0.009}, "add its unit"),
        ({f"cap_smile/{E6}/5Y/1": 0.009}, "not a strike from"),
        ({PAYER: -0.0002}, "give the normal volatility itself"),
        ({f"swaption_smile/{E6}/2Yx7Y/+50bp": 0.009}, f"no quote at the money beside it; add swaption/{E6}/2Yx7Y"),
        ({CAP: 0.009, f"cap_smile_lognormal/{E6}/5Y/3%/2%": 0.2}, f"is the same option as {CAP}"),
        ({f"cap_smile/{E6}/6M/3%": 0.009}, "has no period after its first"),
        ({"cap_smile/EUR-EURIBOR-3M/5Y/3%": 0.009}, "5Y/3%.* needs the EUR-EURIBOR-3M curve"),
    ],
)
def test_a_smile_that_cannot_be_read_is_named(quotes, words):
    with pytest.raises(InputError, match=words):
        xvajax.Engine(job_with(quotes))


def test_a_shift_needs_a_beta():
    with pytest.raises(InputError, match=r"sabr\.EUR\.shift.* no effect with a beta of 0"):
        job_with({}, models={"sabr": {"EUR": {"shift": "2%"}}})


@pytest.mark.parametrize(
    ("quotes", "sabr", "subject", "words"),
    [
        ({PAYER: 0.0008}, {}, PAYER, "is far from 0.9% at the money"),
        ({CAP: 0.045}, {}, CAP, "outside the usual range"),
        ({}, {"EUR": {"beta": 0.5}}, "EUR", "no swaption_smile in EUR"),
        ({f"cap/{E6}/5Y": 0.008, f"cap_lognormal/{E6}/5Y/2%": 0.2}, {}, f"cap_lognormal/{E6}/5Y/2%", "not read by"),
    ],
)
def test_a_likely_slip_is_warned_of_before_any_calibration(quotes, sabr, subject, words):
    job = job_with(quotes, models={"rates": {"EUR": {"mean_reversion": 0.03}}, "sabr": sabr})
    with pytest.warns(xvajax.InputWarning, match=words) as caught:
        xvajax.Engine(job)
    assert [warning.message.subject for warning in caught] == [subject]


@pytest.mark.validation
def test_the_model_ignores_the_smile_and_its_misses_are_named():
    moved = {quote: 1.02 * value for quote, value in SMILES.items()}
    assert engine().model(moved).equals(engine().model())
    table = engine().calibration().set_index("quote").loc[[quote for quote in SMILES if "_smile" in quote]]
    misses = (table["implied"] / table["value"] - 1).sort_values(key=abs, ascending=False)
    (warning,) = engine().warnings().itertuples()
    assert (warning.warning, warning.subject) == ("rough-fit", "models.rates.EUR")
    assert f"misses {sum(abs(misses) > 0.05)} of its {len(table)} smile quotes" in warning.message
    assert f"{misses.index[0]} by {misses.iloc[0]:+.1%}" in warning.message


@pytest.mark.validation
def test_an_arbitrage_is_warned_of_and_a_cap_out_of_reach_is_refused():
    bent = xvajax.Engine(job_with(SMILES | {(middle := f"swaption_smile/{E6}/3Yx7Y/+25bp"): 0.0099}, trades=[swap()]))
    (warning,) = bent.warnings().query("warning == 'arbitrage'").itertuples()
    assert warning.subject == middle and f"swaption/{E6}/3Yx7Y and {PAYER}: a butterfly" in warning.message
    with pytest.raises(InputError, match=f"{ESTR}/3Y/2%: 0.0005 cannot be fitted: .*cap_smile/{ESTR}/1Y/2%"):
        engine().calibration({f"cap_smile/{ESTR}/3Y/2%": 0.0005})


@pytest.mark.sweep
def test_each_booked_option_is_worth_nothing_and_has_its_quotes_risk():
    calculator = calculator_of(engine())
    run, hedges = calculator.run(), calculator.instruments
    unit, shifts = calculator.unit_risk(run), [row.shift(row.value)[0] for row in engine().job.quotes]
    positions = hedges.market.quote[len(unit.market) :]
    assert {engine().quote_ids[n] for n in positions} == {*SMILES, *SWAPTIONS}
    assert [engine().quote_ids[n] for n in positions[~unit.has_vega]] == [FAR]
    for n, risk in zip(positions[unit.has_vega], 1e8 * unit.on_cubes.toarray()[unit.has_vega] * shifts, strict=True):
        booking = Booking.of(run, hedges.tickets, 1e8 * (np.arange(len(shifts)) == n))
        marks = BookMarks(HedgeBook.of(run, booking), run)
        assert abs(marks.value(run)) < 0.01 * np.abs(risk).sum()
        # The premium is paid two days later, and so has a little risk.
        assert np.abs(marks.gradient(run) * shifts - risk).sum() < 1e-3 * np.abs(risk).sum(), engine().quote_ids[n]


@pytest.mark.sweep
def test_the_jacobian_is_that_of_bumps_and_the_hedges_offset_it():
    own = xvajax.Engine(job_with(SMILES))
    risk = own.jacobian().query("netting_set == '(all)' and metric == 'cva'").set_index("quote")["sensitivity"]
    shifts = {row.quote: row.shift(row.value)[0] for row in own.job.quotes}
    for quote in (quote for quote in [*SWAPTIONS, *SMILES, f"swap/{E6}/5Y"] if ESTR not in quote):
        value, step = (BASE | SMILES)[quote], 0.1 * shifts[quote]
        up, down = (figure(own.xva({quote: value + move}), "(all)", "cva") for move in (step, -step))
        assert risk[quote] != 0 and risk[quote] == pytest.approx((up - down) * 5, rel=0.01), quote
    hedges = own.hedges(metric="cva")
    described = hedges.set_index("quote")["instrument"]
    assert (described[PAYER], described[CAP]) == ("payer swaption", "cap")
    slopes = jax.grad(lambda quotes: own.hedge_value(hedges, quotes))(own.quotes) * np.array(list(shifts.values()))
    dealt = [not quote.startswith("recovery") for quote in shifts]
    np.testing.assert_allclose(slopes[np.array(dealt)], risk[list(shifts)][dealt], rtol=1e-6, atol=1e-4)
    assert abs(own.hedge_value(hedges, own.quotes)) < 1e-4


G2 = {"type": "g2", "mean_reversion": 0.03, "second_mean_reversion": 0.5, "correlation": -0.6}
G2 |= {"volatility": 0.01, "second_volatility": 0.008}
SKEWED = {"type": "cheyette", "mean_reversion": 0.03, "volatility": 0.009, "skew": 0.15, "curvature": 0.03}


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "tolerance"),
    [({"mean_reversion": 0.03}, 5e-4), (G2, 5e-3), (SKEWED, 5e-3)],
    ids=["hull-white", "g2", "cheyette"],
)
def test_the_models_volatilities_give_the_prices_of_its_own_pricers(model, tolerance):
    """Options are booked at the market's price of the model's volatilities, so the model values them at nothing."""
    models = {"rates": {"EUR": model}, "rate_options": "model"}
    first = xvajax.Engine(job_with(SMILES, models=models, trades=[swap()]))
    implied = first.calibration().set_index("quote")["implied"][[*SWAPTIONS, *SMILES]].to_dict()
    tickets = [{"quote": q, "side": "buy", "notional": 1e8} for q in SMILES if "_smile" in q and q != FAR]
    rows = desk.ticket_trades(first, tickets, quotes=implied).assign(netting_set="A")
    values = xvajax.Engine(first.job.replace(trades=rows)).npv().set_index("trade").loc[rows["trade"]]
    assert np.all(np.abs(values["value"]) < tolerance * rows["premium"].to_numpy() + 3 * values["std_error"].fillna(0))


@pytest.mark.sweep
def test_the_sample_script_returns_the_quotes_of_its_cube(capsys):
    smile = read_cube.main()
    quotes = {row.quote: row.value for row in xvajax.load(read_cube.JOB).quotes}
    for offset in (-200, -100, 100, 200):
        assert smile[offset] == pytest.approx(quotes[f"swaption_smile/{E6}/5Yx10Y/{offset:+}bp"], rel=1e-10)
    assert "rho" in capsys.readouterr().out


def test_sa_cva_moves_the_whole_cube_by_one_share():
    resolved = calculator_of(engine()).resolved
    risk = RiskFactors.of(resolved.job, resolved.quotes, resolved.curves, resolved.model, None)
    vegas = [move for move in risk.moves if move.factor.measure == "vega"]
    assert {engine().quote_ids[move.position] for move in vegas} == {*SWAPTIONS, *SMILES}
    assert {(move.factor.bucket, move.size, risk.relative[move.position]) for move in vegas} == {("EUR", 1, True)}


@pytest.mark.sweep
def test_sa_cva_moves_the_whole_cube_and_counts_a_held_option_on_it():
    capital, held = {"cost": "10%", "sa_cva": True}, [{"quote": PAYER, "side": "buy", "notional": 1e6}]
    own = xvajax.Engine(job_with(SMILES, capital=capital, held_hedges=held))
    (vega,) = own.sa_cva().query("measure == 'vega' and capital > 0").itertuples()
    up, down = ({quote: value * scale for quote, value in (SWAPTIONS | SMILES).items()} for scale in (1.01, 0.99))
    gain = own.hedge_value(pd.DataFrame(held), up) - own.hedge_value(pd.DataFrame(held), down)
    change = figure(own.xva(up), "(all)", "cva") - figure(own.xva(down), "(all)", "cva")
    # The risk weight is 100%, and 1% of the hedge's square is disallowed.
    assert vega.capital == pytest.approx(np.hypot(change - gain, 0.1 * gain) / 0.02, rel=0.01)

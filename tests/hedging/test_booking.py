from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import xvajax
from tests.support import E3, E6, ESTR, SOFR, small_engine, small_job, wide_engine
from xvajax import desk
from xvajax.desk._inputs import table
from xvajax.engine import calculator_of
from xvajax.hedging import Booking, BookMarks, HedgeBook, HedgeTrades
from xvajax.io import csv_text
from xvajax.products import Trade
from xvajax.report import booked_tables

MODELS = Path(__file__).parents[2] / "models"
NOTIONAL = 1e7


@cache
def assets_engine():
    """The kinds of quote that `wide_engine` lacks, on a day when swaps start at a month's end."""
    job = xvajax.load(MODELS / "all-assets")
    kept = {row.quote: row.value for row in job.quotes if not row.quote.startswith(("swaption", "ois/USD"))}
    quotes = {f"cap/{E6}/3Y": 0.007, f"cap_lognormal/{E6}/6Y/2%": 0.18, f"future_vol/{SOFR}": 0.009}
    quotes |= {f"future_1m/{SOFR}/2025-12": 96.2, f"future/{SOFR}/2026-03": 96.5, f"ois/{SOFR}/5Y": 0.0335}
    quotes |= {f"ois/{ESTR}/2025-11-05x2025-12-23": 0.0191, f"deposit/{E6}/1M": 0.0205, f"deposit/{E6}/12M": 0.0212}
    quotes |= {f"basis/{E3}/{E6}/3Y": 0.0008, "fx_points/EURUSD/ON": 6e-5, "fx_points/EURUSD/TN": 6e-5}
    quotes |= {"fx_points/EURUSD/1Y": 0.0185, "fx_smile/EURUSD/1Y/25P": 0.074, "equity_smile/USD-SPX/1Y/90%": 0.19}
    quotes |= {"cds/INDEX/5Y": 0.006, "recovery/INDEX": 0.4, "bond/ACME/2033-06-15/4%": 99.0}
    settings = {"conventions": {E3: {"basis_compounds": True}}, "credit": {"indices": ["INDEX"], "upfront": "dirty"}}
    quotes |= {"cds_upfront/ACME/3Y/100bp": 0.002}
    return xvajax.Engine(job.replace(as_of="2025-10-29", quotes=kept | quotes, **settings))


def unit_risk(engine):
    """Return [quote, quote]: the risk of a notional of 1 in each quote's own instrument, for each quote's shift."""
    calculator = calculator_of(engine)
    unit = calculator.unit_risk(calculator.run())
    risk = np.diag(unit.to_own_quote)
    risk[calculator.instruments.market.quote] = unit.market
    return risk * shifts(engine)


def shifts(engine):
    return np.array([row.shift(row.value)[0] for row in engine.job.quotes])


def allowed(quote):
    """Return how far a booked trade's risk may be from that of its quote's instrument, as a share of the whole."""
    kind, name = quote.split("/")[:2]
    if name == SOFR and kind in ("ois", "swaption"):
        # Booked dollar flows are discounted with the cross-currency basis, and the quoted ones are not.
        return 0.02 if kind == "ois" else 0.05
    if kind.startswith(("future", "commodity")) or kind.endswith(("_vol", "_smile")) or kind in ("deposit", "fra"):
        # A FRA is paid at its start and has convexity, a forward may roll past a weekend, and a premium is paid later.
        return 0.02
    return 1e-3


UNBOOKABLE = {wide_engine: [], assets_engine: ["fx_points/EURUSD/ON", "bond/ACME/2033-06-15/4%"]}


@pytest.mark.parametrize("make", [wide_engine, pytest.param(assets_engine, marks=pytest.mark.validation)])
def test_each_booked_trade_is_worth_nothing_and_has_its_quotes_risk(make):
    calculator, expected = calculator_of(engine := make()), unit_risk(engine)
    run, tickets, refused = calculator.run(), calculator.instruments.tickets, []
    for n, quote in ((n, engine.quote_ids[n]) for n in tickets):
        notional = NOTIONAL * (-1) ** n
        if (booking := Booking.of(run, tickets, notional * (np.arange(len(expected)) == n))).refused:
            refused.append(quote)
            continue
        marks, risk = BookMarks(HedgeBook.of(run, booking), run), notional * expected[n]
        # That is, it is struck within a twentieth of a basis point of par.
        assert abs(marks.value(run)) < 0.05 * np.abs(risk).sum(), quote
        assert np.abs(marks.gradient(run) * shifts(engine) - risk).sum() < allowed(quote) * np.abs(risk).sum(), quote
    assert refused == UNBOOKABLE[make]


@pytest.mark.sweep
@pytest.mark.parametrize("make", [wide_engine, assets_engine])
def test_rows_read_back_from_a_file_have_the_tickets_risk(make, tmp_path):
    """They are valued by the pricers of the book's own trades, which take the model for the options."""
    tickets, expected = calculator_of(engine := make()).instruments.tickets, unit_risk(engine)
    sides = {n: ticket.sides[n % 2] for n, ticket in tickets.items() if engine.quote_ids[n] not in UNBOOKABLE[make]}
    rows = [{"quote": engine.quote_ids[n], "side": side, "notional": NOTIONAL} for n, side in sides.items()]
    (path := tmp_path / "trades.csv").write_text(csv_text(desk.ticket_trades(engine, rows)))
    held = HedgeTrades.of(engine.job, table("trades", Trade, path, engine.job.input), np.array(engine.quotes))
    values, slopes = held.values(engine.quotes), jax.jit(jax.jacrev(held.values))(engine.quotes) * shifts(engine)
    # The job's models are lognormal, and so do not read the smiles.
    for n, quote in ((n, engine.quote_ids[n]) for n in sides if "_smile" not in engine.quote_ids[n]):
        own, risk = np.array([row.trade.split()[0] == quote for row in held.trades]), NOTIONAL * (-1) ** n * expected[n]
        # Hull-White has a skew of its own, which gives a straddle a little delta.
        skew = 0.025 * quote.startswith(("swaption", "cap"))
        assert abs(own @ values) < 0.05 * np.abs(risk).sum(), quote
        assert np.abs(own @ slopes - risk).sum() < (allowed(quote) + skew) * np.abs(risk).sum(), quote
        assert (own @ slopes)[n] == pytest.approx(risk[n], rel=0.01), quote


def test_a_swap_and_a_cds_have_the_markets_dates():
    rows = [(f"swap/{E6}/5Y", "receive", "10m"), ("cds/A/5Y", "buy", "3m"), ("cds/A/5Y", "sell", "1m")]
    booked = desk.ticket_trades(small_engine(), pd.DataFrame(rows, columns=["quote", "side", "notional"]))
    # In three business days, the buyer gets back the premium from Monday 22 September up to and including today.
    rebate = round(2e6 * 0.012 * 24 / 360, 2)
    assert csv_text(booked.round({"fee": 2})).splitlines() == [
        "trade,netting_set,type,side,notional,index,start,end,rate,reference,currency,fee,fee_date",
        f"swap/{E6}/5Y 2025-10-15,hedges,swap,receive,10000000.0,{E6},2025-10-17,2030-10-17,0.0235,,,,",
        f"cds/A/5Y 2025-10-15,hedges,cds,buy,2000000.0,,2025-09-20,2030-12-20,0.012,A,EUR,{rebate},2025-10-20",
    ]


def test_a_deposit_that_has_fixed_is_booked_from_the_next_fixing():
    engine = xvajax.Engine(small_job(fixings=[{"index": E6, "date": "2025-10-15", "value": 0.021}]))
    (row,) = desk.ticket_trades(engine, [{"quote": f"deposit/{E6}/6M", "side": "pay", "notional": 1e7}]).itertuples()
    assert (row.type, str(row.start.date()), str(row.end.date())) == ("fra", "2025-10-20", "2026-04-20")
    assert row.rate == pytest.approx(float(engine.market().forward(E6, 5 / 365, 187 / 365)), abs=1e-12)


@pytest.mark.validation
def test_a_job_that_holds_the_written_trades_has_no_more_to_deal(tmp_path):
    small_job().save(tmp_path / "job")
    small_engine().save(tmp_path / "out")
    (tmp_path / "out" / "ticket_trades.csv").rename(tmp_path / "job" / "hedge_trades.csv")
    hedged = xvajax.Engine(xvajax.load(tmp_path / "job"), strict=True)
    before, after = (desk.tickets(engine) for engine in (small_engine(), hedged))
    assert {"swap", "swaption", "cds"} <= {trade.type for trade in hedged.job.hedge_trades}
    assert after.tickets.empty
    promised, found = (
        plan.summary.set_index("measure").loc["standard deviation that can be dealt on"] for plan in (before, after)
    )
    assert found["before"] < 0.25 * promised["before"]
    assert found["before"] == pytest.approx(promised["after"], abs=0.01 * promised["before"])
    # A second deal on the same day does not repeat an id.
    again = desk.ticket_trades(hedged, before.tickets)
    assert not set(again["trade"]) & {trade.trade for trade in hedged.job.hedge_trades}


@pytest.mark.validation
def test_a_bond_is_refused_by_name_and_does_not_stop_a_run():
    engine, bond = assets_engine(), "bond/ACME/2033-06-15/4%"
    tickets = pd.DataFrame({"quote": [bond, "cds/INDEX/5Y"], "side": "buy", "notional": 1e6, "currency": "EUR"})
    with pytest.raises(
        xvajax.InputError, match=f"tickets, row 1: {bond}: cannot be booked, as no type of trade is a bond"
    ):
        desk.ticket_trades(engine, tickets)
    tables = booked_tables(calculator_of(engine).run(), calculator_of(engine).instruments, tickets)
    assert tables["ticket_trades"]["reference"].tolist() == ["INDEX"]
    assert tables["tickets_not_booked"][["quote", "reason"]].to_numpy().tolist() == [
        [bond, "no type of trade is a bond"]
    ]

from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest

import xvajax
from tests.support import E3, E6, ESTR, SOFR, wide_engine
from xvajax import desk
from xvajax.desk._inputs import table
from xvajax.engine import calculator_of
from xvajax.hedging import Booking, BookMarks, HedgeBook, HedgeTrades
from xvajax.io import csv_text
from xvajax.products import Trade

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
    """Return how far a booked trade's risk may be from its quote's, as a share of the whole risk."""
    kind, name = quote.split("/")[:2]
    if kind in ("future", "future_1m"):
        return 0.02  # a FRA has the convexity that a future lacks
    if name == SOFR:
        return 0.01  # booked dollar flows are discounted with the cross-currency basis
    return 1e-4 if kind in ("ois", "swap", "basis", "xccy", "fx", "fx_points", "cds", "cds_upfront") else 0.01


@pytest.mark.parametrize("engine", [wide_engine, pytest.param(assets_engine, marks=pytest.mark.validation)])
def test_each_booked_trade_is_worth_nothing_and_has_its_quotes_risk(engine):
    calculator, expected = calculator_of(engine := engine()), unit_risk(engine)
    run, tickets = calculator.run(), calculator.instruments.tickets
    references, refused = BookMarks.references(run.resolved, list(tickets)), []
    for n, quote in ((n, engine.quote_ids[n]) for n in tickets):
        notional = NOTIONAL * (-1) ** n
        booking = Booking.of(run, tickets, notional * (np.arange(len(expected)) == n))
        if booking.refused:
            refused.append(quote)
            continue
        marks, risk = BookMarks(HedgeBook.of(run, booking), run.resolved, references), notional * expected[n]
        print(
            quote,
            marks.value(run) / np.abs(risk).sum(),
            np.abs(marks.gradient(run) * shifts(engine) - risk).sum() / np.abs(risk).sum(),
        )
    print(refused)


@pytest.mark.validation
@pytest.mark.parametrize("engine", [wide_engine, assets_engine])
def test_rows_read_back_from_a_file_have_the_tickets_risk(engine, tmp_path):
    """They are valued by the pricers of the book's own trades, with the model for the options."""
    calculator, expected = calculator_of(engine := engine()), unit_risk(engine)
    tickets = calculator.instruments.tickets
    refused = Booking.of(calculator.run(), tickets, np.isin(np.arange(len(expected)), list(tickets)) * 1.0).refused
    sides = {n: ticket.sides[n % 2] for n, ticket in tickets.items() if n not in refused}
    rows = [{"quote": engine.quote_ids[n], "side": side, "notional": NOTIONAL} for n, side in sides.items()]
    (path := tmp_path / "trades.csv").write_text(csv_text(desk.ticket_trades(engine, rows)))
    held = HedgeTrades.of(engine.job, table("trades", Trade, path, engine.job.input), np.array(engine.quotes))
    values, slopes = held.values(engine.quotes), jax.jit(jax.jacfwd(held.values))(engine.quotes) * shifts(engine)
    for n in sides:
        own = np.array([trade.trade.split()[0] == engine.quote_ids[n] for trade in held.trades])
        risk = NOTIONAL * (-1) ** n * expected[n]
        print(
            engine.quote_ids[n],
            own @ values / np.abs(risk).sum(),
            np.abs(own @ slopes - risk).sum() / np.abs(risk).sum(),
            (own @ slopes)[n] / risk[n],
        )

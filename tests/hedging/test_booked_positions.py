"""Booked tickets in capital and in limits, against the same hedges held by their quotes and against their own risk."""

from pathlib import Path

import numpy as np
import pytest

import xvajax
from tests.capital.projected import HEDGES, PARTIES, projected_job
from tests.hedging.test_booking import assets_engine
from tests.support import E6, ONE_CURRENCY, credit, figure, small_engine, small_job, swap, wide_engine
from xvajax import desk
from xvajax.engine import calculator_of
from xvajax.hedging import Booking
from xvajax.report import trades_table
from xvajax.resolve import as_held, capital_hedges

CDS, FULL = "cds/A/10Y", {"cost": "10%", "cva": "full"}
TICKET = [{"quote": CDS, "side": "buy", "notional": 2e5}]


def cds(**changes):
    terms = {"trade": "H", "netting_set": "DEALER", "type": "cds", "side": "buy", "notional": 1e6, "reference": "A"}
    return terms | {"currency": "EUR", "start": "2025-09-22", "end": "2032-12-20", "rate": 0.01} | changes


def smiles_engine():
    return xvajax.Engine(xvajax.load(Path(__file__).parents[2] / "calibration" / "volatility_cube"))


@pytest.mark.parametrize(
    "make",
    [
        wide_engine,
        pytest.param(assets_engine, marks=pytest.mark.validation),
        pytest.param(smiles_engine, marks=pytest.mark.sweep),
    ],
)
def test_on_its_day_each_ticket_stands_for_itself(make):
    calculator = calculator_of(engine := make())
    tickets, numbers = calculator.instruments.tickets, np.arange(len(engine.quotes))
    notionals = 1e6 * (1 + numbers) * (-1.0) ** numbers * np.isin(numbers, list(tickets))
    booking = Booking.of(calculator.run(), tickets, notionals)
    notionals[list(booking.refused)] = 0
    job = engine.job.replace(hedge_trades=trades_table(booking.rows[::-1]))
    found = calculator.instruments.net(as_held(job, job.hedge_trades))
    for quote, size, expected in zip(engine.quote_ids, found, notionals, strict=True):
        # A future is booked as a FRA that is larger by its discounting.
        assert size == pytest.approx(expected, rel=0.03 if quote.startswith("future") else 1e-12), quote


@pytest.mark.parametrize("dealt", [2023, 2017])
def test_an_aged_swap_stands_for_about_its_own_risk(dealt):
    aged = swap(f"swap/{E6}/10Y {dealt}-10-15", notional=1e6, end=f"{dealt + 10}-10-17", rate=0.025)
    job = small_job(hedge_trades=[aged])
    jobs = small_job(), job, small_job(held_hedges=as_held(job, job.hedge_trades))
    without, exact, stood_for = (desk.tickets(xvajax.Engine(one)).risk.set_index("quote")["before"] for one in jobs)
    assert (stood_for - without).sum() == pytest.approx((exact - without).sum(), rel=0.03)


def test_a_booked_cds_lowers_the_full_charge_as_the_held_one_does():
    booked = xvajax.Engine(small_job(capital=FULL, hedge_trades=desk.ticket_trades(small_engine(), TICKET)))
    held, bare = xvajax.Engine(small_job(capital=FULL, held_hedges=TICKET)), xvajax.Engine(small_job(capital=FULL))
    found, expected, unhedged = (figure(engine.xva(), "(all)", "kva") for engine in (booked, held, bare))
    assert found == pytest.approx(expected, rel=1e-12)
    assert found < 0.99 * unhedged

    def kva_before(engine, **tables):
        return desk.tickets(engine, capital=True, **tables).summary.set_index("measure")["before"]["kva"]

    assert kva_before(booked) == pytest.approx(found, rel=1e-10)
    assert kva_before(booked, trades=[]) == pytest.approx(unhedged, rel=1e-10)
    assert kva_before(bare, trades=booked.job.hedge_trades) == pytest.approx(found, rel=1e-10)
    part = desk.Contents(booked.job).part(["A"])
    assert capital_hedges(part) == held.job.held_hedges


@pytest.mark.parametrize(("end", "years"), [("2032-12-20", 7.18), ("2026-03-20", 0.427), ("2025-09-30", 0)])
def test_an_aged_cds_has_about_the_offset_of_its_own_maturity(end, years):
    def offset(job):
        hedges = calculator_of(xvajax.Engine(job)).resolved.aggregator.capital.hedges
        return 0.0 if hedges is None else hedges[0, 0, 0]

    # MAR50.23: the weight of a BBB industrial, the notional, and the discounted maturity.
    expected = 0.03 * 1e6 * (1 - np.exp(-0.05 * years)) / 0.05
    assert offset(small_job(capital=FULL, hedge_trades=[cds(end=end)])) == pytest.approx(expected, rel=0.03)


def test_a_cds_on_another_name_hedges_its_group_or_the_whole_book():
    parties = [*PARTIES, {"counterparty": "SISTER", "rating": "A", "sector": "consumer", "group": "B"}]
    market = {"quotes": ONE_CURRENCY | credit("MAIN", 0.006) | credit("SISTER", 0.01), "counterparties": parties}
    trades = [cds(trade=name, reference=name, end="2030-12-20") for name in ("MAIN", "SISTER")]
    job = small_job(capital=FULL | {"allocation": "book"}, credit={"indices": ["MAIN"]}, hedge_trades=trades, **market)
    index, related = capital_hedges(job)
    assert (index.quote, index.relation) == ("cds/MAIN/5Y", "index")
    assert (related.quote, related.relation, related.counterparty) == ("cds/SISTER/5Y", "related", "B")
    with pytest.raises(xvajax.InputError, match=r"hedge_trades, row 1.*'MAIN', which has no netting set"):
        xvajax.Engine(job.replace(capital=FULL))


@pytest.mark.parametrize(
    ("trade", "message"),
    [
        (swap(), "IRS.*is not a CDS or a booked ticket"),
        (swap(f"swap/{E6}/10Y 2025-13-45"), "is not a CDS or a booked ticket"),
        (swap("swap/EUR-EURIBOR-3M/10Y 2025-10-15"), "has no quotes of its kind"),
        (swap(f"swaption/{E6}/3Yx7Y 2025-10-15"), "cannot receive swaption"),
        (cds(currency="USD"), "is not in EUR"),
    ],
)
def test_what_sa_cva_cannot_count_is_refused_by_name(trade, message):
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.Engine(small_job(capital={"cost": "10%", "sa_cva": True}, hedge_trades=[trade]))


def test_a_limit_counts_the_booked_tickets():
    engine = xvajax.Engine(small_job(hedge_trades=desk.ticket_trades(small_engine(), [TICKET[0] | {"notional": 1e4}])))

    def dealt(limit):
        return desk.tickets(engine, [{"quote": CDS, "limit": limit}]).tickets[["side", "notional"]].to_numpy().tolist()

    assert dealt(None)[0][1] > 5e3
    assert dealt(1.5e4) == [["buy", pytest.approx(5e3)]]
    assert dealt(4e3) == [["sell", pytest.approx(6e3)]]


@pytest.mark.validation
def test_sa_cva_counts_booked_tickets_as_it_does_held_ones():
    held = xvajax.Engine(projected_job(capital={"sa_cva": True}))
    trades = desk.ticket_trades(held, [{key: hedge[key] for key in TICKET[0]} for hedge in HEDGES])
    booked = xvajax.Engine(held.job.replace(held_hedges=(), hedge_trades=trades))
    found, expected = (engine.xva().query("metric == 'kva_cva'")["value"].to_numpy() for engine in (booked, held))
    assert found == pytest.approx(expected, rel=1e-10)
    found, expected = (calculator_of(engine).sa_cva_plan.notionals for engine in (booked, held))
    assert found == pytest.approx(expected, rel=1e-12)

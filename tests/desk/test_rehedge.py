import datetime as dt

import numpy as np
import pandas as pd
import pytest

import xvajax
from examples import desk_hedging
from examples.synthetic_year import synthetic_path
from tests.hedging.test_booking import assets_engine
from tests.support import E6, ESTR, figure, small_engine, small_job, swap, wide_engine
from xvajax import desk
from xvajax.desk._days import Day, Roller
from xvajax.desk._menu import menu_of
from xvajax.engine import calculator_of
from xvajax.hedging import Booking, BookMarks, HedgeBook
from xvajax.numerics import Program

RATE, SPREAD = f"swap/{E6}/5Y", "cds/A/5Y"
EVERYTHING = [f"swap/{E6}/*", "deposit/*", "ois/*", "cds/*", "swaption/*"]
NOTHING = [{"quote": "cds/B/1Y", "limit": 0}]


def path(days, seed=4):
    return synthetic_path(small_engine().job, days, seed, crisis=False)


def moves(*changes):
    """Return a path from today, with one of these changes to the job's quotes on each later weekday."""
    still = path(len(changes)).apply(lambda column: column * 0 + column.iloc[0])
    return still + pd.DataFrame([{}, *changes], still.index, still.columns).astype(float).fillna(0)


def without_kva(table, column="value"):
    return figure(table, "(all)", "total", column) - figure(table, "(all)", "kva", column)


def ticket(quote, side, notional=1e7):
    return {"quote": quote, "side": side, "notional": notional}


def test_the_first_day_is_a_revaluation_and_then_theta():
    engine, quotes = small_engine(), path(1)
    (day,), first = desk.rehedge(engine, None, quotes).itertuples(), engine.tickets()
    moved = xvajax.Engine(small_job(quotes=quotes.iloc[1]))
    market = without_kva(moved.xva()) - without_kva(engine.xva())
    assert day.change == pytest.approx(market + without_kva(desk.theta(moved), "theta"), rel=1e-9)
    assert (day.tickets, day.turnover, day.cost) == pytest.approx((len(first), *first[["notional", "cost"]].sum()))
    left = day.change - day.hedge_gain - day.carry
    assert left == pytest.approx(market - float(engine.hedge_value(first, quotes.iloc[1])), abs=0.002 * abs(market))


def test_each_part_takes_what_is_its_own():
    """With nothing dealt, the parts are the book's own Greeks. The rate's move leaves today's values their signs."""
    engine, rate, spread, funding = small_engine(), {RATE: 0.0002}, {"cds/B/5Y": 0.001}, {"funding/borrow/10Y": 0.001}
    risk = desk.tickets(engine).risk.set_index("quote").eval("before / shift")

    def metric(*changes):
        return without_kva(engine.xva(moves(pd.DataFrame(changes).sum()).iloc[1]))

    (day,) = desk.rehedge(engine, NOTHING, moves(rate | spread)).itertuples()
    assert (day.hedge_gain, day.unhedgeable, day.tickets) == (0, 0, 0)
    assert day.undealt == pytest.approx(risk[RATE] * 0.0002 + risk["cds/B/5Y"] * 0.001)
    assert day.cross_gamma == pytest.approx(metric(rate, spread) - metric(rate) - metric(spread) + metric({}), rel=0.05)
    assert day.second_order == pytest.approx(metric(rate) + metric(spread) - 2 * metric({}) - day.undealt, rel=0.05)
    assert abs(day.noise) < 0.05 * abs(day.second_order)
    (day,) = desk.rehedge(engine, NOTHING, moves(funding)).itertuples()
    assert (day.unhedgeable, day.undealt) == (pytest.approx(risk["funding/borrow/10Y"] * 0.001), 0)


def test_a_week_of_rehedging_removes_the_variance_and_compiles_nothing_new(monkeypatch):
    engine, quotes = small_engine(), path(5).filter(regex="^(swaption|swap|deposit|ois|cds/[AB])/")
    terms = {"history": path(100, seed=3)[quotes.columns], "sell_protection": True}
    desk.rehedge(engine, EVERYTHING, quotes[:2], **terms)
    monkeypatch.setattr(Program, "_build", lambda program, *_: pytest.fail(f"{program.__name__} is built again"))
    table = desk.rehedge(engine, EVERYTHING, quotes, **terms)
    assert table["variance_removed"].iloc[-1] > 0.99
    np.testing.assert_allclose(table[desk_hedging.PARTS].sum(axis=1), table["net"] - table["cost"], rtol=1e-9)
    # The hedges are kept, and only topped up.
    assert table["turnover"][1:].max() < 0.2 * table["turnover"][0]


def test_a_held_cds_costs_its_premium_while_nothing_moves():
    """The curve is made flat, so that it has no roll-down. The path starts a day after the job."""
    flat = {"cds/A/1Y": 0.0036, "cds/A/10Y": -0.0024}
    table = desk.rehedge(small_engine(), NOTHING, moves(flat, flat, flat, flat)[1:], held=[ticket(SPREAD, "buy")])
    np.testing.assert_allclose(table["hedge_gain"], -1e7 * 0.012 * np.array([1, 3, 1]) / 360, rtol=0.02)


def test_a_path_in_the_past_is_replayed_from_today():
    quotes = path(3)
    past = quotes.set_axis(pd.bdate_range("2020-03-02", periods=4))
    table, expected = (desk.rehedge(small_engine(), None, given) for given in (past, quotes))
    assert table["date"].tolist() == past.index[1:].tolist()
    pd.testing.assert_frame_equal(table.drop(columns="date"), expected.drop(columns="date"))


@pytest.mark.parametrize(
    ("quotes", "message"),
    [
        (
            lambda: path(1).set_axis(["2025-10-15", "2036-06-02"]),
            "path: takes the job to 2036-06-02, and its last grid",
        ),
        (lambda: moves({"cds/A/10Y": -0.012}), "path, on 2025-10-16: .*cds/A/10Y"),
    ],
)
def test_a_path_that_cannot_be_followed_is_refused(quotes, message):
    with pytest.raises(xvajax.InputError, match=message):
        desk.rehedge(small_engine(), None, quotes())


def walked(engine, notionals, dates):
    """Return the day of the last date, after booking on the first; the market moves between them."""
    run, quotes = calculator_of(engine).run(), synthetic_path(engine.job, len(dates), 1, crisis=False)
    roller = Roller(engine, menu := menu_of(engine, run.quotes, None, (), ()))
    day = Day(engine, menu, run, {}, HedgeBook.of(run, Booking())).with_deals(notionals)
    for number, date in enumerate(dates, 1):
        day = day.followed_by(day.at(quotes.iloc[number][list(day.engine.quote_ids)].to_numpy()), roller, date)[0]
    return day


def test_a_swaps_coupon_is_paid_into_cash_that_earns_the_overnight_rate():
    engine, dates = (
        small_engine(),
        [dt.date(2025, 10, 16), dt.date(2026, 3, 2), dt.date(2026, 4, 20), dt.date(2026, 5, 4)],
    )
    day = walked(engine, 1e7 * (np.array(engine.quote_ids) == RATE), dates)
    fixings = pd.Series({(row.index, str(row.date)): row.value for row in day.engine.job.fixings})
    overnight = fixings[ESTR].sort_index()["2026-04-17":]
    nights = np.diff(np.array([*overnight.index, "2026-05-04"], "M8[D]")).astype(float)
    (cash,) = day.book.flows[day.book.flows["pay"] == dates[-1]]
    assert cash["amount"] == pytest.approx(
        1e7 * fixings[E6, "2025-10-15"] * 182 / 360 * np.prod(1 + overnight * nights / 360)
    )


@pytest.mark.parametrize(
    ("make", "dates", "left_out", "cash"),
    [
        # A future expires on the way, and the first coupons, resets and premiums are paid.
        pytest.param(
            wide_engine, "2025-10-16 2026-01-20 2026-02-09 2026-04-29", (), {"EUR", "USD"}, marks=pytest.mark.validation
        ),
        # An average is part of the way through its month. Term rates that compound are aged only roughly.
        pytest.param(
            assets_engine,
            "2025-10-30 2025-12-04 2025-12-16",
            ("basis", f"deposit/{E6}/1"),
            {"EUR", "USD", "equity/USD-SPX"},
            marks=pytest.mark.sweep,
        ),
    ],
)
def test_aged_hedges_are_worth_what_their_trades_are_with_the_fixings(make, dates, left_out, cash):
    engine, dates = make(), list(map(dt.date.fromisoformat, dates.split()))
    run, tickets = calculator_of(engine).run(), calculator_of(engine).instruments.tickets
    dealt = [n in tickets and not quote.startswith(left_out) for n, quote in enumerate(engine.quote_ids)]
    notionals = 1e7 * (-1) ** np.arange(len(dealt)) * dealt
    day, booking = walked(engine, notionals, dates), Booking.of(run, tickets, notionals)
    # A row's position matters only for an option's volatility.
    by_id = day.run.resolved.quotes.by_id
    again = HedgeBook.of(day.run, Booking(booking.rows, [by_id.get(engine.quote_ids[n], 0) for n in booking.positions]))
    again.options.terms["expiry"] = day.book.options.terms["expiry"]
    unpaid = HedgeBook(day.book.flows[day.book.flows["pay"] > dates[-1]], day.book.options, day.book.periods)
    aged, expected = (BookMarks(book, day.run) for book in (unpaid, again))
    assert aged.value(day.run) == pytest.approx(expected.value(day.run), abs=1.0)
    np.testing.assert_allclose(aged.gradient(day.run), expected.gradient(day.run), rtol=1e-6, atol=10.0)
    assert set(day.book.flows["currency"][day.book.flows["pay"] == dates[-1]]) == cash


@pytest.mark.sweep
def test_held_tickets_and_the_same_hedge_trades_gain_alike():
    """The first age as flows and are marked by formulas. The second are resolved each day, and valued by the model."""
    engine, quotes = small_engine(), path(300).iloc[[0, 1, 45, 50, 135]]
    held = [ticket(RATE, "pay"), ticket(SPREAD, "buy"), ticket(f"swaption/{E6}/3Yx7Y", "buy", 2e6)]
    booked = desk.rehedge(engine, NOTHING, quotes, held=held)
    trades = desk.rehedge(engine, NOTHING, quotes, trades=desk.ticket_trades(engine, held))
    np.testing.assert_allclose(booked["hedge_gain"], trades["hedge_gain"], atol=0.02 * booked["hedge_gain"].abs().max())


@pytest.mark.sweep
def test_a_bond_and_a_constant_maturity_swap_go_through_the_back_test():
    """No trade can stand for the bond, so it is struck again each day; and the swap rate's fixing is forecast."""
    bond, job = "bond/A/2032-06-15/4%", small_job(capital=None)
    cms = xvajax.Cms(
        trade="CMS",
        netting_set="A",
        side="pay",
        notional=1e7,
        index=E6,
        start="2025-10-20",
        end="2027-10-20",
        frequency="1Y",
        tenor="5Y",
    )
    engine = xvajax.Engine(job.replace(quotes=[*job.quotes, {"quote": bond, "value": 101.5}], trades=[swap(), cms]))
    quotes = pd.DataFrame({bond: [101.5, 101.0, 101.2, 101.2]}, pd.bdate_range("2025-10-15", periods=4))
    table = desk.rehedge(engine, NOTHING, quotes, held=[ticket(bond, "sell")])
    np.testing.assert_allclose(table["hedge_gain"], [50_000, -20_000, 0], atol=1e-3)


@pytest.mark.sweep
def test_a_year_of_rehedging_with_a_crisis_in_it():
    exact, short = desk_hedging.main()
    assert len(exact) == len(short) == 260
    assert exact["variance_removed"].iloc[-1] >= 0.95
    assert not exact["unhedgeable"].any()
    assert short["turnover"].sum() < exact["turnover"].sum()

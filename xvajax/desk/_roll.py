"""Moves a job to a later date with its quotes unchanged."""

import datetime as dt
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from xvajax._errors import InputError
from xvajax.calibration._instruments import Instruments
from xvajax.conventions._calendars import adjust, advance, business_days
from xvajax.conventions._day_counts import year_fraction
from xvajax.conventions._tenors import days
from xvajax.job._job import Job
from xvajax.market._fixings import Fixing
from xvajax.market._inflation import PriceIndex
from xvajax.market._quotes import Quote
from xvajax.pipeline._run import Run
from xvajax.products._flows import expand
from xvajax.products._pieces import Bermudan
from xvajax.products._rate_options import Swaption
from xvajax.products._rates import Swap
from xvajax.products._trade import Trade
from xvajax.products._values import log_unit_value


def rolled(run: Run, date: dt.date, fixings: Sequence[Fixing]) -> Job:
    """The run's job on a later date, without the futures that have expired. Its dates are left to an earlier frame."""
    job, portfolio = run.resolved.job, run.resolved.portfolio
    builder = Instruments(days(date)[()], run.resolved.quotes, portfolio.curves.fx, portfolio.conventions)

    def lives(quote: Quote) -> bool:
        try:
            if quote.kind == "commodity" and isinstance(quote.parts[1], dt.date):
                return quote.parts[1] >= date
            return quote.kind != "future" or bool(builder.future(*quote.parts))
        except InputError:
            return False

    quotes = list(filter(lives, job.quotes))
    names = {one.quote for one in quotes}
    return job.replace(
        as_of=date,
        quotes=quotes,
        trades=aged(run, job.trades, date),
        fixings=fixings,
        held_hedges=[one for one in job.held_hedges if one.quote in names],
        simulation=job.simulation.replace(grid=None, horizon=None),
    )


def aged(run: Run, trades: Sequence[Trade], date: dt.date) -> list[Trade]:
    """The trades on a later date: those that have broken are gone, and expired swaptions are exercised if they gain."""
    rows: list[Trade | None] = []
    for trade in trades:
        mandatory, mutual = (bool(day and day <= date) for day in (trade.mandatory_break, trade.mutual_break))
        if not (mandatory or (mutual and run.resolved.job.xva.mutual_breaks == "exercised")):
            trade = trade.replace(mutual_break=None) if mutual else trade
            rows.append(
                _exercised(run, trade, date) if isinstance(trade, Swaption) and trade.exercise[-1] < date else trade
            )
    return list(filter(None, rows))


def _exercised(run: Run, option: Swaption, date: dt.date) -> Trade | None:
    portfolio = run.resolved.portfolio
    right = next(
        (one for one in option.pieces(portfolio.conventions, portfolio.fixings) if isinstance(one, Bermudan)), None
    )
    if right is None or not right.physical or right.exercise[-1] >= date:
        return option
    flows = expand(
        ((0, one) for one in right.streams), portfolio.fixings, [option.where], since=days(right.exercise[-1:])
    )
    if flows["amount"] @ np.exp(log_unit_value(flows, portfolio.curves) @ np.asarray(run.market.notes.levels)) <= 0:
        return None
    terms = {name: getattr(option, name) for name in option.model_fields_set & Swap.model_fields.keys() - {"type"}}
    side = "pay" if (option.option == "payer") == (option.side == "buy") else "receive"
    terms |= {"side": side, "rate": option.strike, "start": flows["period"].min().item()}
    return Swap(**terms)


def forecast_fixings(run: Run, until: dt.date, known: Sequence[Fixing]) -> list[Fixing]:
    """Today's forecasts of the fixings from today up to but without a date, but for those `known`."""
    curves, conventions, levels = (
        run.resolved.curves.curves,
        run.resolved.portfolio.conventions,
        np.asarray(run.market.notes.levels),
    )
    rows: list[tuple] = []
    for name in dict.fromkeys(one.curve for one in run.resolved.curves.instruments if one.curve in conventions.indices):
        index = conventions.index(name)
        dates = business_days(curves.as_of, until, index.calendar)
        start = dates if index.overnight else index.spot(dates)
        end = (
            advance(start, 1, index.calendar)
            if index.overnight
            else adjust(index.tenor.after(start), index.calendar, "modified-following")
        )
        growth = np.expm1((curves.log_discount(name, start) - curves.log_discount(name, end)) @ levels)
        rows += zip(
            [name] * len(dates), dates.tolist(), growth / year_fraction(start, end, index.day_count), strict=True
        )
    for first, second in combinations(run.resolved.model.drivers.money, 2):
        dates = business_days(curves.as_of, until, "WEEKENDS")
        delivery = conventions.pair(first + second).spot(dates)
        forward = np.exp((curves.log_value(first, delivery) - curves.log_value(second, delivery)) @ levels)
        rows += zip([first + second] * len(dates), dates.tolist(), forward, strict=True)
    for asset in curves.assets.pillars:
        dates = read = business_days(curves.as_of, until, "WEEKENDS")
        if asset.startswith("inflation/"):
            dates, read = PriceIndex(asset, run.resolved.portfolio.fixings, conventions).due(until)
        rows += zip([asset] * len(dates), dates.tolist(), np.exp(curves.log_forward(asset, read) @ levels), strict=True)
    given = {(name, one.date) for one in known for name in (one.index, one.index[3:] + one.index[:3])}
    return [Fixing(index=name, date=date, value=value) for name, date, value in rows if (name, date) not in given]

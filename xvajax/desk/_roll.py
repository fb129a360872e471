"""Moves a job to a later date with its quotes unchanged."""

import datetime as dt
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from xvajax._errors import InputError
from xvajax.conventions import adjust, advance, business_days, days, implied_rate, year_fraction
from xvajax.curves import Instruments
from xvajax.execution import Run
from xvajax.job import Job
from xvajax.market import Fixing, PriceIndex, Quote
from xvajax.products import Bermudan, Scripted, Trade, WithExercise, expand_options, log_unit_value, swap_rate_name


def rolled(run: Run, date: dt.date, fixings: Sequence[Fixing]) -> Job:
    """Return the run's job on a later date, without the quotes that have expired.

    It has no grid or horizon of its own: its dates are to come from an earlier day's simulation.
    """
    job, portfolio = run.resolved.job, run.resolved.portfolio
    builder = Instruments(days(date)[()], run.resolved.quotes, portfolio.curves.fx, portfolio.conventions)

    def lives(quote: Quote) -> bool:
        try:
            if quote.kind == "commodity" and isinstance(quote.parts[1], dt.date):
                return quote.parts[1] >= date
            return not quote.expires or bool(getattr(builder, quote.kind)(*quote.parts))
        except InputError:
            return False

    quotes = list(filter(lives, job.quotes))
    names = {quote.quote for quote in quotes}
    return job.replace(
        as_of=date,
        quotes=quotes,
        trades=aged(run, job.trades, date),
        fixings=settlement_rates(run, job.trades, date, fixings),
        held_hedges=[hedge for hedge in job.held_hedges if hedge.quote in names],
        simulation=job.simulation.replace(grid=None, horizon=None),
    )


def aged(run: Run, trades: Sequence[Trade], date: dt.date) -> list[Trade]:
    """Return the trades on a later date: broken ones are gone, and expired swaptions are exercised if they gain."""
    rows = []
    for trade in trades:
        mandatory, mutual = (bool(day and day <= date) for day in (trade.mandatory_break, trade.mutual_break))
        if mandatory or (mutual and run.resolved.job.xva.mutual_breaks == "exercised"):
            continue
        changes: dict[str, Any] = {"mutual_break": None} if mutual else {}
        if (right := _expired_right(run, trade, date)) and right.physical:
            changes["exercised"] = right.exercise[0] if _swap_entered(run, right, trade)[0] > 0 else "no"
        rows.append(trade.replace(**changes) if changes else trade)
    return rows


def settlement_rates(run: Run, trades: Sequence[Trade], date: dt.date, known: Sequence[Fixing]) -> list[Fixing]:
    """Return the `known` fixings, with today's forecasts of any others that settle swaptions in cash before `date`."""
    fixings = {(fixing.index, fixing.date): fixing for fixing in known}
    for trade in trades:
        if (right := _expired_right(run, trade, date)) and not right.physical:
            name, (expiry,) = swap_rate_name(right.streams, right.exercise[0]), right.exercise
            forecast = Fixing(index=name, date=expiry, value=_swap_entered(run, right, trade)[1])
            fixings.setdefault((name, expiry), forecast)
    return list(fixings.values())


def _expired_right(run: Run, trade: Trade, date: dt.date) -> Bermudan | None:
    """Return a trade's option on a swap, with its last exercise date alone, if that is before `date`; or `None`."""
    portfolio = run.resolved.portfolio
    for piece in trade.pieces(portfolio.conventions, portfolio.fixings) if isinstance(trade, WithExercise) else ():
        if isinstance(piece, Bermudan) and piece.exercise[-1] < date:
            return piece._replace(exercise=piece.exercise[-1:])
    return None


def _swap_entered(run: Run, right: Bermudan, trade: Trade) -> tuple[float, float]:
    """Return today's value, to the option's holder, of the swap that it gives; and that swap's par rate."""
    portfolio = run.resolved.portfolio
    table = expand_options([(0, right)], portfolio.fixings, portfolio.conventions, [trade.where])[Bermudan].items
    unit = np.exp(log_unit_value(table.flows, portfolio.curves) @ np.asarray(run.market.notes.levels))
    values, annuity, fixed = table.flows["amount"] * unit, table.per_rate @ unit, right.streams[0]
    if not annuity:
        return float(values.sum()), 0.0
    strike = values[table.per_rate != 0].sum() / annuity if fixed.rate_steps else fixed.rate
    return float(values.sum()), float(strike - values.sum() / annuity)


def forecast_fixings(run: Run, until: dt.date, known: Sequence[Fixing]) -> list[Fixing]:
    """Return today's forecasts of the fixings that are not `known`, from today up to but not including `until`."""
    curves = run.resolved.curves.curves
    conventions = run.resolved.portfolio.conventions
    levels = np.asarray(run.market.notes.levels)
    rows: list[tuple] = []
    names = dict.fromkeys(instrument.curve for instrument in run.resolved.curves.instruments)
    for name in (name for name in names if name in conventions.indices):
        index = conventions.index(name)
        dates = business_days(curves.as_of, until, index.calendar)
        if index.overnight:
            start, end = dates, advance(dates, 1, index.calendar)
        else:
            start = index.spot(dates)
            end = adjust(index.tenor.after(start), index.calendar, "modified-following")
        growth = np.expm1((curves.log_discount(name, start) - curves.log_discount(name, end)) @ levels)
        rates = implied_rate(growth, year_fraction(start, end, index.day_count, index.calendar), index.day_count)
        rows += zip([name] * len(dates), dates.tolist(), rates, strict=True)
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
        if asset.startswith("equity/"):
            rows += _forecast_dividends(run, asset, until, known)
    given = {(name, fixing.date) for fixing in known for name in (fixing.index, fixing.index[3:] + fixing.index[:3])}
    return [Fixing(index=name, date=date, value=value) for name, date, value in rows if (name, date) not in given]


def forecast_swap_rates(run: Run, until: dt.date) -> list[Fixing]:
    """Return today's forecasts of the swap rates that payoffs read before `until`, and that have no fixing."""
    portfolio, levels, rates = run.resolved.portfolio, np.asarray(run.market.notes.levels), {}
    tables = (batch.options[Scripted] for batch in run.resolved.batches if Scripted in batch.options)
    for piece, readings in (item for table in tables for item in table.items):
        dates = piece.contract.dates
        for name, read in ((name, read) for name, read in piece.contract.observe.items() if read.kind == "swap_rate"):
            flows, below, index = readings[name].flows, readings[name].below, f"{read.name}/{read.tenor}"
            unit = np.exp(log_unit_value(flows, portfolio.curves) @ levels)
            for n in (n for n in np.unique(flows["owner"]) if dates[n] < days(until)):
                if not portfolio.fixings.has(index, dates[n]):
                    own = unit * (flows["owner"] == n)
                    rates[index, dates[n].item()] = float(flows["amount"] @ own / (below @ own))
    return [Fixing(index=index, date=date, value=value) for (index, date), value in rates.items()]


def _forecast_dividends(run: Run, asset: str, until: dt.date, known: Sequence[Fixing]) -> list[tuple]:
    """Return the dividend yield after today and up to `until`, as an amount on each weekday.

    The list is empty if any dividend in that period is known.
    """
    curves, levels = run.resolved.curves.curves, np.asarray(run.market.notes.levels)
    name, day = asset.replace("equity/", "dividend/"), np.timedelta64(1, "D")
    if any(fixing.index == name and curves.as_of < fixing.date <= until for fixing in known):
        return []
    dates = business_days(curves.as_of + day, days(until) + day, "WEEKENDS")
    yields = np.expm1(-np.diff(curves.log_prepaid(asset, np.append(curves.as_of, dates)) @ levels))
    amounts = yields * np.exp(curves.log_forward(asset, dates) @ levels)
    return [(name, date, amount) for date, amount in zip(dates.tolist(), amounts, strict=True) if amount > 0]

"""Resolves where each trade, date, rate and price is to be found in the arrays that the stages work on."""

from collections.abc import Iterator

import numpy as np

from xvajax.conventions import currency_of, is_asset
from xvajax.numerics import Lookup
from xvajax.pipeline import ResultLayout
from xvajax.resolve._resolved import Resolved
from xvajax.simulation import Drivers

_DAY = np.timedelta64(1, "D")


def result_layout(resolved: Resolved) -> ResultLayout:
    """Return the layout of the job's `plan`."""
    setup, drivers, batches = resolved.setup, resolved.model.drivers, resolved.inline_batches
    curves, dates, money, place = setup.curves, setup.timeline.dates, drivers.money, drivers.currencies.index
    units = curves.each(curves.log_value, drivers.priced * len(dates), dates.repeat(len(drivers.currencies)))
    tonight, tomorrow = (
        curves.each(curves.log_local, money * len(dates), days.repeat(len(money))) for days in (dates, dates + _DAY)
    )
    return ResultLayout(
        trades=[batch.trades for batch in batches],
        holdings=[batch.holdings for batch in batches],
        grid=setup.timeline.on_grid[: len(resolved.dates)],
        log_unit_value=Lookup.of(units),
        forward_rate=Lookup.of(365 * (tonight - tomorrow)),
        factors=np.array([np.isin(drivers.currencies, drivers.factors(name)) for name in money], float),
        links=drivers.links,
        smiles=setup.smiles,
        quotes=len(resolved.quotes.rows),
        dates=len(np.unique(dates)),
        currencies=tuple(money),
        prices=tuple((name, place(first), place(second)) for name, first, second in _prices(drivers)),
        needs_the_model=next(_beyond_a_cube(resolved), ""),
    )


def _prices(drivers: Drivers) -> Iterator[tuple[str, str, str]]:
    """Yield each simulated price's name, what it is the price of, and the currency that it is in."""
    for pair in (drivers.units[currency].spot for currency in drivers.money[1:]):
        yield f"fx/{pair}", pair[:3], pair[3:]
    for asset in filter(is_asset, drivers.currencies):
        yield asset, asset, currency_of(asset)


def _beyond_a_cube(resolved: Resolved) -> Iterator[str]:
    """Yield the job's features that need more of a path than its values and its discount factors."""
    job = resolved.job
    for terms in job.netting_sets:
        if terms.initial_margin:
            yield f"the initial margin of {terms.netting_set}"
        if terms.collateral_currency and terms.collateral_currency[0] != job.currency:
            yield f"the collateral currency of {terms.netting_set}"
    if resolved.setup.wrong_way.weighs_paths:
        yield "a default that depends on the market"

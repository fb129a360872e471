"""Resolves the curves alone: those of a job, or those of some quotes that have no book and no model."""

import datetime as dt
from collections.abc import Mapping
from typing import Annotated, Any

import jax
import numpy as np

from xvajax._errors import InputError
from xvajax._host import configure_jax, require_float64
from xvajax._records import Currency, Date, Record
from xvajax.conventions import Assets, Convention, Conventions, Holidays
from xvajax.curves import (
    NO_DISCOUNT_FACTOR,
    NO_HAZARD_RATE,
    CreditNames,
    CreditSettings,
    CurvePlan,
    Market,
    MarketSystem,
    unmet_credit_quote,
    unmet_rate_quote,
)
from xvajax.job import table_of
from xvajax.market import HAZARDS, CurveSettings, Fixing, Fixings, FxTree, Quote, Quotes
from xvajax.resolve._credit_names import credit_names
from xvajax.resolve._resolved import Resolved


class _MarketInput(Record):
    """The part of a job that describes today's curves."""

    as_of: Date
    currency: Currency | None = None
    quotes: Annotated[tuple[Quote, ...], table_of("quotes", Quote)]
    fixings: Annotated[tuple[Fixing, ...], table_of("fixings", Fixing)] = ()
    calendars: dict[str, Holidays] = {}
    conventions: dict[str, Convention] = {}
    assets: Assets = Assets()
    curves: CurveSettings = CurveSettings()
    credit: CreditSettings = CreditSettings()


def _quoted_names(quotes: Quotes) -> dict[str, str]:
    """Return each credit name that has quotes, with the place of one of them."""
    return {quote.parts[0]: quote.where for _, quote in quotes.of(*HAZARDS)}


def market_system(resolved: Resolved) -> MarketSystem:
    """Return the curves that a job needs, with those of any further credit names that its quotes are enough for."""
    quotes, curves, quoted = resolved.quotes, resolved.curves, _quoted_names(resolved.quotes)
    further = {name: place for name, place in quoted.items() if quotes.find("recovery", name) is not None}
    credit = credit_names(resolved.job, quotes, curves.curves, further | resolved.setup.needs.references)
    return MarketSystem.of(curves, credit, resolved.portfolio.conventions)


def bootstrap(quotes: Mapping[str, float | str] | Any, as_of: dt.date | str, **settings: Any) -> Market:
    """Build today's curves from quotes alone, with no book and no model.

    Example:
        >>> import xvajax
        >>> market = xvajax.bootstrap({"ois/EUR-ESTR/2Y": "1.9%"}, as_of="2025-10-15")
        >>> round(float(market.discount("EUR", 1.0)), 4)
        0.9811

    Args:
        quotes: a mapping from quote ids to values, or a table like that of a `Job`.
        as_of: the valuation date.
        **settings: any of `currency`, `fixings`, `calendars`, `conventions`, `assets`, `curves` and `credit`, as in a
            `Job`. CDS are discounted in `currency`, which by default is that of the first overnight swap, or else of
            the first other rate. The convexity of futures is for a mean reversion of 0.

    Returns:
        The `Market` that reprices every quote on a rate or a credit name.

    Raises:
        InputError: if a quote cannot be read or cannot be met. The message names it.
    """
    require_float64()
    configure_jax()
    settings.update(quotes=quotes, as_of=as_of)
    given = _MarketInput(**settings)
    rows, conventions = Quotes(given.quotes), Conventions(given.conventions, given.assets, given.calendars)
    rows.check_values(values := np.array([quote.value for quote in rows.rows]))
    rates = (quote.parts[0][:3] for _, quote in rows.of("ois", "swap", "deposit", "fra", "future", "future_1m"))
    if not (currency := given.currency or next(rates, None)):
        raise InputError("no quote builds a curve; add some, such as ois/EUR-ESTR/5Y", "quotes")
    fixings = Fixings(given.fixings, given.as_of, conventions)
    plan = CurvePlan.of(rows, FxTree(rows, currency), fixings, conventions, given.curves, {})
    credit = CreditNames.of(names, rows, plan.curves, given.credit) if (names := _quoted_names(rows)) else None
    market, rates_met, names_met = MarketSystem.of(plan, credit, conventions).solve(values)

    def unfit(position: int, problem: str) -> InputError:
        return InputError(f"{values[position]:g} cannot be fitted: {problem}", rows.rows[position].where)

    if not rates_met:
        raise unfit(unmet_rate_quote(plan, values), NO_DISCOUNT_FACTOR)
    if credit and not names_met.all():
        curve = jax.tree.map(lambda by_name: by_name[np.argmin(names_met)], credit.curves)
        raise unfit(unmet_credit_quote(curve, values[curve.quote], credit.contracts, market._levels), NO_HAZARD_RATE)
    return market

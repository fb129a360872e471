"""Discount factors on the imported curves, for the quotes that ORE gives as prices and a job takes as rates."""

import datetime as dt
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError
from xvajax.conventions import Convention, Conventions
from xvajax.curves import CurvePlan
from xvajax.market import CurveSettings, Fixings, FxTree, Quote, Quotes
from xvajax.ore._parts import Part, nested

# A function that returns a currency's discount factors to some dates.
Discount = Callable[[str, np.ndarray], np.ndarray]


def discount_factors(curves: Part, as_of: dt.date, base: str, currency: str, dates: np.ndarray) -> np.ndarray:
    """Return the discount factors to some dates in a currency's own market.

    `curves` must hold all the quotes and settings that this currency and the base currency need.
    """
    settings = nested(curves.settings)
    conventions = Conventions({name: Convention(**terms) for name, terms in settings.get("conventions", {}).items()})
    quotes = Quotes(Quote(quote=name, value=value) for name, value in curves.quotes.items())
    reversion = {name: model["mean_reversion"] for name, model in settings["models"]["rates"].items()}
    fixings, fx = Fixings((), as_of, conventions), FxTree(quotes, base)
    plan = CurvePlan.of(quotes, fx, fixings, conventions, CurveSettings(**settings["curves"]), reversion)
    values = jnp.array([quote.value for quote in quotes.rows])
    levels, met = plan.system.solve(values, jnp.ones_like(plan.system.is_par_rate))
    if not np.all(met):
        raise InputError(f"needs discount factors in {currency}, whose curves cannot be built; correct their quotes")
    return np.exp(plan.curves.log_local(currency, dates) @ np.asarray(levels))

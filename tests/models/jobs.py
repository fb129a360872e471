"""The sample jobs in `models/`, and small markets to set beside closed forms."""

from functools import cache
from itertools import combinations
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import xvajax
from tests.support import TODAY, figure
from xvajax.conventions._tenors import days
from xvajax.engine import calculator_of
from xvajax.resolve._partition import Kind

FOLDER = Path(__file__).parents[2] / "models"
EVERY_NAME = sorted(path.parent.name for path in FOLDER.glob("*/job.toml"))
# These have contracts of their own, in tests/credit and tests/bank.
_OTHERS = ("cir", "wrong-way", "joint-default", "credit-derivatives", "balance-sheet", "clearing")
NAMES = [name for name in EVERY_NAME if name not in _OTHERS]
NO_RATES = {"EUR": {"mean_reversion": 0.03, "volatility": 0}, "USD": {"mean_reversion": 0.03, "volatility": 0}}


@cache
def sample(name):
    return xvajax.load(FOLDER / name)


def quotes_of(job):
    return {one.quote: one.value for one in job.quotes}


def assert_deltas_match_bumps(engine, metric, sizes, within=0.03):
    """The book's sensitivities are near central differences, with bumps of these sizes by quote."""
    risk = engine.jacobian(metric=metric).query("netting_set == '(all)'").set_index("quote")
    for quote, size in sizes.items():
        level, change = quotes_of(engine.job)[quote], risk["sensitivity"][quote] / risk["shift"][quote] * size
        up, down = (figure(engine.xva({quote: level + sign * size}), "(all)", metric) for sign in (1, -1))
        print(f"{quote}: {change:.5g} / {(up - down) / 2:.5g}")
        assert change == pytest.approx((up - down) / 2, rel=within), quote


@cache
def correlated(name):
    """A sample with a correlation other than 0 between every two of its factors."""
    job = sample(name)
    given = {frozenset(one.parts) for one in job.quotes if one.kind == "correlation"}
    given |= {
        frozenset(pair) for name in job.models.rates for pair in combinations((name, f"{name}:2", f"{name}:3"), 2)
    }
    drivers = calculator_of(xvajax.Engine(job)).resolved.model.drivers
    pairs = combinations([name for name in drivers.names if name and name not in drivers.rate_smiles.values()], 2)
    more = {f"correlation/{a}/{b}": 0.04 + 0.02 * (n % 3) for n, (a, b) in enumerate(pairs) if {a, b} not in given}
    return job.replace(quotes=quotes_of(job) | more)


def apart(job, trades, terms=None, **simulation):
    """The job with other trades, each in the netting set of its own name."""
    trades = [
        one if isinstance(one, dict) else {key: getattr(one, key) for key in {"type", *one.model_fields_set}}
        for one in trades
    ]
    rows = [dict(one, netting_set=one["trade"]) for one in trades]
    names = dict.fromkeys(one["trade"] for one in rows)
    sets = [{"netting_set": name, "counterparty": "ACME"} | (terms or {}) for name in names]
    return job.replace(trades=rows, netting_sets=sets, simulation=simulation, real_world=None, capital=None)


def in_one_batch(job):
    """An engine for values alone, which sets that have a smile can find together."""
    with patch("xvajax.resolve._partition.Kind", lambda *flags, **named: Kind(*flags, **named)._replace(smile=False)):
        return xvajax.Engine(job)


def worth(engine, name, date):
    """Today's value of one unit of a currency or an asset that is paid on a date."""
    levels = np.asarray(calculator_of(engine).run().market.notes.levels)
    return float(np.exp(calculator_of(engine).resolved.curves.curves.log_value(name, days([date])) @ levels)[0])


def years(date):
    return (days(date) - days(TODAY)).astype(float) / 365


def market(quotes, trades, currency="USD", simulation=None, **settings):
    """Flat curves, with some further quotes and models. Rates do not move unless the models say so."""
    usual = {"ois/USD-SOFR/30Y": 0.035, "ois/EUR-ESTR/30Y": 0.02, "fx/EURUSD": 1.16}
    job = sample("hull-white").replace(
        currency=currency,
        quotes=usual | {"cds/ACME/5Y": 0.012, "recovery/ACME": 0.4} | quotes,
        models={"rates": NO_RATES} | settings.pop("models", {}),
        **settings,
    )
    return apart(job, trades, **({"grid": "6M"} | (simulation or {})))


def values(engine):
    return engine.npv().set_index("trade")

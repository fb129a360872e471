"""The small job's tables, made into those of other books without running them."""

from functools import cache

import numpy as np
import pandas as pd

from tests.support import small_engine, small_job

BOOK = "(all)"


@cache
def small_tables():
    return small_engine().tables()


def with_sets(names):
    """A job whose netting sets are each a multiple of the small job's first, the last the largest; and its tables."""
    tables = dict(small_tables())
    for name, columns in {"xva": ["value"], "exposure": ["epe", "ene", "pfe"], "risk": ["sensitivity"]}.items():
        own, sizes = tables[name].query("netting_set == 'A'"), 1.0 + np.arange(len(names))
        many = own.iloc[np.tile(np.arange(len(own)), len(names))].assign(netting_set=np.repeat(names, len(own)))
        many[columns] = many[columns].to_numpy() * sizes.repeat(len(own))[:, None]
        book = own.assign(netting_set=BOOK, **{column: own[column] * sizes.sum() for column in columns})
        tables[name] = pd.concat([many, book], ignore_index=True)
    return small_job(netting_sets=[{"netting_set": name, "counterparty": "A"} for name in names], trades=[]), tables


def with_quotes(quotes):
    """The small job with more quotes, given as `{id: (value, the book's sensitivity of total)}`; and its tables."""
    tables, ids, (values, risks) = dict(small_tables()), list(quotes), zip(*quotes.values(), strict=True)
    rows = {
        "calibration": {"value": values, "implied": values},
        "risk": {"netting_set": BOOK, "metric": "total", "sensitivity": risks, "std_error": 7.0},
        "tickets_risk": {"before": risks, "after": risks, "dealable": True},
    }
    for name, columns in rows.items():
        tables[name] = pd.concat([tables[name], pd.DataFrame({"quote": ids} | columns)], ignore_index=True)
    job = small_job()
    return job.replace(quotes=[*job.quotes, *({"quote": name, "value": quotes[name][0]} for name in ids)]), tables

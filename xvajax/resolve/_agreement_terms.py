"""The amounts in a netting set's agreement that are parameters, and where a batch's plan keeps each one."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from xvajax.job import NettingSet
from xvajax.numerics import Array
from xvajax.pipeline import BookPlan
from xvajax.products import SIDES
from xvajax.resolve._book import Layout

_THRESHOLDS = ("threshold", *(f"{side}_threshold" for side in SIDES))
_MINIMUMS = ("minimum_transfer", *(f"{side}_minimum_transfer" for side in SIDES))


def terms_of(terms: NettingSet) -> dict[str, float]:
    """Return, by key, the amounts that an agreement gives and that can change without changing what is simulated.

    So a threshold must be finite and have no rating trigger, and a minimum transfer must be above 0.
    """
    thresholds = {key: set(getattr(terms, key) or ()) for key in _THRESHOLDS}
    amounts = {key: min(levels) for key, levels in thresholds.items() if len(levels) == 1 and math.inf not in levels}
    amounts |= {key: getattr(terms, key) for key in _MINIMUMS if getattr(terms, key) and _sides(terms, key)}
    has_collateral = terms.is_margined or terms.independent_amount
    collateral_keys = ("independent_amount", "balance", "haircut", "initial_margin_threshold") if has_collateral else ()
    return amounts | {key: getattr(terms, key) for key in collateral_keys if getattr(terms, key) is not None}


def _sides(terms: NettingSet, key: str) -> list[int]:
    """Return the sides that a key applies to. A key that names no side is for those with no amount of their own."""
    if key in (_THRESHOLDS[0], _MINIMUMS[0]):
        return [number for number, side in enumerate(SIDES) if getattr(terms, f"{side}_{key}") is None]
    return [number for number, side in enumerate(SIDES) if key.startswith(side)]


def with_terms(book: BookPlan, layout: Layout, changes: Mapping[str, Mapping[str, Array]]) -> BookPlan:
    """Return a batch's plan with other amounts, which are given by netting set and then by key."""
    csa: Any = book.mitigants.collateral
    margin: Any = book.mitigants.margin

    def put(arrays: Any, field: str, index: Any, amount: Array) -> Any:
        return replace(arrays, **{field: jnp.asarray(getattr(arrays, field)).at[index].set(amount)})

    for row, terms in enumerate(layout.agreements[: layout.reported.members]):
        for key, amount in changes.get(terms.netting_set, {}).items():
            if key in _THRESHOLDS:
                csa = put(csa, "threshold", np.s_[np.array(_sides(terms, key)), :, row], amount)
            elif key in _MINIMUMS:
                csa = put(csa, "minimum", np.s_[np.array(_sides(terms, key)), row], amount)
            elif key == "haircut":
                csa = put(csa, "after_haircut", row, 1 - amount)
            elif key == "initial_margin_threshold":
                margin = put(margin, "threshold", row, amount)
            else:
                csa = put(csa, {"independent_amount": "independent", "balance": "opening"}[key], row, amount)
    return replace(book, mitigants=replace(book.mitigants, collateral=csa, margin=margin))

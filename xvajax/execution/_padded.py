"""Runs the credit stage on a padded number of netting sets, so that one more set compiles nothing."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from xvajax.adjustments import Party
from xvajax.numerics import Array, Taped, repeat_last
from xvajax.pipeline import CreditFit, CreditPlan, credit


@dataclass(frozen=True)
class _Unpadded(Taped[list[Party], CreditFit]):
    _spare: int
    _copies: int

    def pull(self, cotangents: list[Party]) -> Any:
        widened = jax.tree.map(lambda rows: np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, self._spare)]), cotangents)
        to_levels, to_quotes = jax.device_get(super().pull(widened))
        return to_levels[:, : self._copies], to_quotes[:, : -self._spare]


def run_credit(inputs: tuple[Array, Array], plan: CreditPlan, size: int) -> Taped[list[Party], CreditFit]:
    """Return what `credit.run` does, from a program for `size` netting sets. The spare ones repeat the last."""
    (levels, quotes), count = inputs, len(inputs[1])
    plan = replace(plan, proxies=None, dependence=None)
    if size <= count:
        return credit.run(inputs, plan)
    curves, quotes = repeat_last((plan.curves, quotes), size)
    taped = credit.run(
        (levels if len(levels) == 1 else repeat_last(levels, size), quotes), replace(plan, curves=curves)
    )
    parties, fit = jax.device_get((taped.value, taped.notes))
    unpadded = jax.tree.map(lambda values: values[..., :count], parties), jax.tree.map(lambda rows: rows[:count], fit)
    return _Unpadded(*unpadded, taped._reverse, taped._tape, size - count, len(levels))

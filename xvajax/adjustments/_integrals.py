"""Every adjustment is ∫ rate(t) · survival(t) · E[discount(t) · profile(t)] dt, and is positive if it is a cost."""

from collections.abc import Mapping
from typing import Literal, Self

import jax.numpy as jnp
from pydantic import model_validator

from xvajax._errors import InputError
from xvajax._records import Record
from xvajax.numerics._arrays import Array, pytree

Adjustment = Literal["cva", "dva", "fca", "fba", "kva"]
METRICS = ("cva", "dva", "fca", "fba", "fva", "kva", "total")


class XvaSettings(Record):
    """How adjustments are integrated, and which of them `total` adds up: by default all but `dva`."""

    integration: Literal["trapezoid", "end"] = "trapezoid"
    first_to_default: bool = False
    total: tuple[Adjustment, ...] | None = None

    @model_validator(mode="after")
    def _check_total(self) -> Self:
        if self.total is not None and not 0 < len(self.total) == len(set(self.total)):
            raise InputError("is empty or has a repeat; name each adjustment once", key="total")
        if self.total and {"dva", "fba"} <= set(self.total):
            raise InputError("holds both dva and fba, which count one benefit twice; keep one", key="total")
        return self


@pytree
class Party:
    """A name's survival probability [date, netting set], and the share that is lost if it defaults [netting set]."""

    survival: Array
    loss: Array


def integrate(accrued: Array, survival: Array, profile: Array, rule: str, *, survival_at_start: bool = False) -> Array:
    """Σ Δaccrued · survival · profile over the intervals of the first axis, by the trapezoid or the end-point rule."""
    if rule == "trapezoid":
        integrand = ((survival * profile)[:-1] + (survival * profile)[1:]) / 2
    else:
        integrand = (survival[:-1] if survival_at_start else survival[1:]) * profile[1:]
    return jnp.sum(jnp.diff(accrued, axis=0) * integrand, axis=0)


def adjustments(
    profiles: Mapping[str, Array],
    counterparty: Party,
    bank: Party | None,
    funding: Array | None,
    capital_cost: Array | None,
    settings: XvaSettings,
) -> dict[str, Array]:
    """Each adjustment [netting set] that has its inputs, from discounted profiles [date, netting set].

    `profiles` holds `epe`, `ene` and `capital`. `funding[:, 0]` is the borrowing spread, `funding[:, 1]` the lending
    one, and `capital_cost` the cost of capital, each integrated from today to each date.
    """
    rule, sure = settings.integration, jnp.ones_like(counterparty.survival)
    own = bank.survival if bank else sure

    def default(party: Party, other: Array, profile: Array) -> Array:
        return party.loss * integrate(-party.survival, other if settings.first_to_default else sure, profile, rule)

    def running(accrued: Array, profile: Array) -> Array:
        return integrate(accrued, counterparty.survival * own, profile, rule, survival_at_start=True)

    figures = {"cva": default(counterparty, own, profiles["epe"])}
    if bank:
        figures["dva"] = -default(bank, counterparty.survival, profiles["ene"])
    if funding is not None:
        figures |= {"fca": running(funding[:, 0], profiles["epe"]), "fba": -running(funding[:, 1], profiles["ene"])}
    if capital_cost is not None:
        figures["kva"] = running(capital_cost, profiles["capital"])
    return figures


def with_sums(figures: Mapping[str, Array], settings: XvaSettings) -> dict[str, Array]:
    """The adjustments in reporting order, with `fva` and `total`.

    Being linear, this serves for their derivatives too.
    """
    sums = {"total": sum(figures[name] for name in settings.total or sorted(figures.keys() - {"dva"}))}
    if "fca" in figures:
        sums["fva"] = figures["fca"] + figures["fba"]
    every = {**figures, **sums}
    return {name: every[name] for name in METRICS if name in every}

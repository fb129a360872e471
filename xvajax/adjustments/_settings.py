"""Which adjustments there are, how they are computed, and how they add up."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from xvajax._errors import InputError
from xvajax._keywords import keyword
from xvajax._records import Rate, Record, Share

# The built-in adjustments that a total can hold.
ADJUSTMENTS = ("cva", "dva", "fca", "fba", "colva", "mva", "kva", "tva")
KVA_PARTS = ("kva_default", "kva_cva", "kva_market", "kva_leverage")
METRICS = ("cva", "dva", "fca", "fba", "fva", "colva", "mva", "kva", *KVA_PARTS, "tva", "total")
SA_CVA = "sa_cva"
# What is in the P&L, and so what is hedged by default.
WITHOUT_KVA = "total-kva"
BALANCE_SHEET = ("bank_cva", "bank_fva", "bank_mva", "bank_kva", "bank_total")
CLEARING = ("ccp_cva", "ccp_mva", "ccp_kva", "ccp_total")


Figure = TypeVar("Figure")


def in_order(figures: Mapping[str, Figure]) -> dict[str, Figure]:
    """Return figures in the order of the reports: the built-in metrics, any that the job adds, and the total."""
    names = *METRICS[:-1], *sorted(figures.keys() - set(METRICS)), METRICS[-1]
    return {name: figures[name] for name in names if name in figures}


class XvaSettings(Record):
    """The job's `[xva]` section: how the adjustments are computed and added up.

    `total` names the adjustments that the total adds up: by default all but `dva`. `shift_to_booked` starts each
    trade's exposure from its `booked_value`, with a shift that fades by its end.
    """

    integration: Literal["trapezoid", "end"] = "trapezoid"
    first_to_default: bool | None = None
    total: tuple[Annotated[str, AfterValidator(lambda name: keyword(name, ADJUSTMENTS) or name)], ...] | None = None
    funding: Literal["spreads", "two-bond", "one-bond"] = "spreads"
    close_out: Literal["risk-free", "risky"] = "risk-free"
    mutual_breaks: Literal["exercised", "ignored"] = "exercised"
    hedged_share: Share | None = None
    default_risk_premium: Annotated[Rate, Field(lt=1)] | None = None
    tax_rate: Share | None = None
    worst_case: bool = False
    shift_to_booked: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.total is not None and not 0 < len(self.total) == len(set(self.total)):
            raise InputError("is empty or has a repeat; name each adjustment once", key="total")
        if self.total and {"dva", "fba"} <= set(self.total):
            raise InputError("holds both dva and fba, which count one benefit twice; keep one", key="total")
        if self.first_to_default is not None and (self.funding != "spreads" or self.close_out == "risky"):
            raise InputError(
                "is settled by the funding strategy or the risky close-out; remove it", key="first_to_default"
            )
        if self.default_risk_premium is not None and self.hedged_share is None:
            raise InputError("applies to unhedged default risk; give hedged_share too", key="default_risk_premium")
        return self

    def in_total(self, metrics: Collection[str]) -> list[str]:
        """Return those of a job's `metrics` that its total adds up."""
        return list(self.total or sorted(set(metrics) - {"dva", "fva", "total", *KVA_PARTS}))

    def without_kva(self, metrics: Collection[str]) -> dict[str, float]:
        """Return the total without KVA as weights on a job's `metrics`."""
        holds_kva = "kva" in metrics and "kva" in (self.total or metrics)
        return {"total": 1.0} | ({"kva": -1.0} if holds_kva else {})

    def with_sums(self, figures: Mapping[str, Figure], *, total: bool = True) -> dict[str, Figure]:
        """Return the adjustments in order, with their sums. Being linear, this serves for derivatives too."""
        every: dict[str, Any] = dict(figures)
        if parts := [every[name] for name in KVA_PARTS if name in figures]:
            every["kva"] = sum(parts)
        if total:
            every["total"] = sum(every[name] for name in self.in_total(every))
        if "fca" in figures:
            every["fva"] = every["fca"] + every["fba"]
        return in_order(every)

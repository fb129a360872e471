"""Regulatory parameters as data, and a job's capital settings."""

import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, model_validator

from xvajax._errors import InputError, choices, shown
from xvajax._records import Record, Share, parse_number
from xvajax.market import GRADES, Grade

Sector = Literal[
    "sovereign", "local-government", "financials", "industrials", "consumer", "technology", "utilities", "other"
]
Regime = Literal["basel-2023", "basel-2011"]
Rules = Mapping[str, Any]


@cache
def _regimes() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("rules.toml").read_text("utf-8"))


def rules(regime: str = "basel-2023", changes: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return a regime's parameters as nested dicts, with some replaced: `rules(changes={"sa_ccr": {"alpha": 1}})`."""
    if regime not in get_args(Regime):
        raise InputError(f"{shown(regime)} is not a regime; {choices(regime, get_args(Regime))}")
    return _changed(_changed(_regimes()["basel-2023"], _regimes()[regime], "rules"), changes or {}, "rules")


@cache
def _usual(regime: str) -> Rules:
    return rules(regime)


def _changed(usual: Any, given: Any, key: str) -> Any:
    if isinstance(usual, dict):
        if not isinstance(given, Mapping):
            raise InputError(f"{shown(given)} is not a table; give some of {', '.join(usual)}", key=key)
        for name in sorted(given.keys() - usual.keys()):
            raise InputError(f"is not a parameter; {choices(name, usual)}", key=f"{key}.{name}")
        return {name: _changed(value, given.get(name, value), f"{key}.{name}") for name, value in usual.items()}
    if isinstance(usual, list):
        if not isinstance(given, list | tuple) or len(given) != len(usual):
            raise InputError(f"{shown(given)} is not a list of {len(usual)}; give one like {usual}", key=key)
        return [_changed(*pair, key) for pair in zip(usual, given, strict=True)]
    try:
        if (number := parse_number(given)) < 0:
            raise InputError(f"{shown(given)} is negative; give 0 or more")
        if not number and key.endswith("alpha"):
            raise InputError("is 0; give a number above it")
        if number > 1 and ("correlation" in key or key.endswith(("floor", "share"))):
            raise InputError(f"{shown(given)} is above 1; give a share from 0 to 1")
    except InputError as error:
        raise InputError(error.problem, key=key) from None
    return number


def _plain(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {name: _plain(value) for name, value in given.items()}
    return list(map(_plain, given)) if isinstance(given, list | tuple) else given


def exposure_class(sector: Sector) -> str:
    """Return a sector's exposure class: `sovereign`, `bank` for financials, and `corporate` for all others."""
    return {"sovereign": "sovereign", "financials": "bank"}.get(sector, "corporate")


def risk_weight(rating: Grade, sector: Sector, rules: Rules) -> float:
    """Return the standardised risk weight, where 1 is 100%."""
    return rules["risk_weights"][exposure_class(sector)][GRADES.index(rating)]


def cva_weight(rating: Grade, sector: Sector, rules: Rules) -> float:
    """Return the weight of a name in the CVA charge."""
    return rules["cva"]["weights"][sector][GRADES.index(rating)]


class Capital(Record):
    """Turns KVA on: `cost` is the yearly cost of holding capital, and `ratio` the capital per risk-weighted asset."""

    cost: Share
    ratio: Share = 0.08
    regime: Regime = "basel-2023"
    # With lists for tuples, so that the job equals the one that is read from its files.
    rules: Annotated[dict[str, Any], AfterValidator(_plain)] = {}
    exposure: Literal["standardised", "imm"] = "standardised"
    weights: Literal["standardised", "irb"] = "standardised"
    cva: Literal["reduced", "full", "standardised", "none"] | None = None
    allocation: Literal["alone", "book"] = "alone"
    output_floor: Share | None = None
    leverage_ratio: Share | None = None
    funding_share: Share = 0.0
    sa_cva: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.parameters()
        if self.output_floor and self.exposure == self.weights == "standardised":
            raise InputError("applies to modelled capital only; use imm or irb, or remove it", key="output_floor")
        for key in ("output_floor", "sa_cva"):
            if self.regime == "basel-2011" and getattr(self, key):
                raise InputError("is not part of basel-2011; remove it, or change the regime", key=key)
        if self.regime == "basel-2011" and self.projects_sa_cva:
            raise InputError('standardised is SA-CVA, which is not part of basel-2011; use "full"', key="cva")
        return self

    def parameters(self) -> Rules:
        """Return the regime's parameters with this job's changes."""
        return rules(self.regime, self.rules) if self.rules else _usual(self.regime)

    @property
    def cva_charge(self) -> str:
        """Return the kind of CVA charge. By default it is `reduced`, or `full` in basel-2011, which counts hedges."""
        return self.cva or ("full" if self.regime == "basel-2011" else "reduced")

    @property
    def projects_sa_cva(self) -> bool:
        """Say whether KVA's charge for CVA is SA-CVA."""
        return self.cva == "standardised"

    @property
    def has_sa_cva(self) -> bool:
        """Say whether SA-CVA is computed, for today or for KVA."""
        return self.sa_cva or self.projects_sa_cva

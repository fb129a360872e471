"""SA-CCR's add-on for trades of all five asset classes, as they stand today."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError, choices
from xvajax._records import Amount, Name, Number, Positive, Record, Share
from xvajax.capital._rules import Rules
from xvajax.capital._sa_ccr import (
    bucket_correlation,
    maturity_bucket,
    maturity_factor,
    option_delta,
    supervisory_duration,
)
from xvajax.exposure._agreements import NotNegative
from xvajax.market._ratings import RATED

_SUBCLASSES = {
    "rates": ("rates",),
    "fx": ("fx",),
    "credit": (*RATED, "investment-grade-index", "speculative-index"),
    "equity": ("equity-name", "equity-index"),
    "commodity": ("commodity", "electricity"),
}


class SaCcrTrade(Record):
    """`notional` is positive if the value rises with the main risk factor, or for bought options or protection."""

    asset_class: Literal["rates", "fx", "credit", "equity", "commodity"]
    notional: Amount
    maturity: NotNegative
    value: Amount = 0.0
    start: NotNegative = 0.0
    end: NotNegative | None = None
    hedging_set: Name | None = None
    reference: Name | None = None
    subclass: Name | None = None
    kind: Literal["outright", "basis", "volatility"] = "outright"
    option: Literal["call", "put"] | None = None
    price: Number | None = None
    strike: Number | None = None
    expiry: Positive | None = None
    shift: NotNegative | None = None
    attachment: Share | None = None
    detachment: Share | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        named, known = self.asset_class in ("credit", "equity"), _SUBCLASSES[self.asset_class]
        needed = (
            ["reference", "subclass"]
            if named
            else ["hedging_set", "reference"][: 1 + (self.asset_class == "commodity")]
        )
        needed += ["option", "price", "strike", "expiry"] * any(
            one is not None for one in (self.option, self.expiry, self.price, self.strike)
        )
        needed += ["attachment", "detachment"] * (self.attachment is not None or self.detachment is not None)
        for key in (key for key in needed if getattr(self, key) is None):
            raise InputError("is missing, and this kind of trade needs it; give it a value", key=key)
        if named and self.hedging_set and self.kind != "basis":
            raise InputError(
                f"does not apply, since all {self.asset_class} trades are in one; remove it", key="hedging_set"
            )
        if self.start > (self.end or self.maturity):
            raise InputError(f"{self.start:g} is after the end; correct one of them", key="start")
        if self.subclass not in (None, *known):
            raise InputError(
                f"{self.subclass!r} is not a {self.asset_class} subclass; {choices(self.subclass, known)}",
                key="subclass",
            )
        if self.option and min(self._shifted()) <= 0:
            raise InputError("leaves the price or the strike at 0 or less; raise it", key="shift")
        return self

    def _shifted(self) -> tuple[float, float]:
        """Without a shift of its own, a rates option has the least that takes both to 0.1%."""
        assert self.price is not None
        assert self.strike is not None
        shift = (
            max(0.001 - min(self.price, self.strike), 0) * (self.asset_class == "rates")
            if self.shift is None
            else self.shift
        )
        return self.price + shift, self.strike + shift

    def parameters(self, rules: Rules) -> list[float]:
        """Its supervisory factor, correlation and option volatility."""
        return rules["sa_ccr"]["classes"][self.subclass or _SUBCLASSES[self.asset_class][0]]

    def effective_notional(self, margin_days: float | None, rules: Rules) -> float:
        """δ·d·MF."""
        amount = self.notional * maturity_factor(self.maturity, margin_days)
        if self.asset_class in ("rates", "credit"):
            amount *= supervisory_duration(self.start, self.end or self.maturity)
        if self.option and self.expiry:
            (price, strike), deviation = self._shifted(), self.parameters(rules)[2] * math.sqrt(self.expiry)
            amount *= option_delta(math.log(price / strike), 1 if self.option == "call" else -1, deviation)
        if self.attachment is not None and self.detachment is not None:
            amount *= 15 / ((1 + 14 * self.attachment) * (1 + 14 * self.detachment))
        return float(amount)


def add_on(trades: Iterable[SaCcrTrade], margin_days: float | None, rules: Rules) -> float:
    """The sum over hedging sets. In each, trades net by maturity bucket for rates, and otherwise by reference."""
    own = rules["sa_ccr"]
    sets: dict[tuple, dict[tuple, float]] = defaultdict(lambda: defaultdict(float))
    for trade in trades:
        factor, correlation, _ = trade.parameters(rules)
        factor *= {"outright": 1, "basis": own["basis_scale"], "volatility": own["volatility_scale"]}[trade.kind]
        part = {"rates": maturity_bucket(trade.end or trade.maturity), "fx": None}.get(
            trade.asset_class, trade.reference
        )
        sets[trade.asset_class, trade.kind, trade.hedging_set][part, correlation] += factor * trade.effective_notional(
            margin_days, rules
        )
    pairs = {name for asset_class, _, name in sets if asset_class == "fx"}
    for name in sorted(name for name in pairs if name[3:] + name[:3] in pairs - {name}):
        raise InputError(f"has the pair {name} both ways round; write it one way, with the sign to match", "trades")
    total = 0.0
    for (asset_class, _, _), parts in sets.items():
        amounts, (keys, correlations) = np.array(list(parts.values())), zip(*parts, strict=True)
        matrix = (
            bucket_correlation(rules)[np.ix_(keys, keys)]
            if asset_class == "rates"
            else np.outer(correlations, correlations)
        )
        np.fill_diagonal(matrix, 1)
        total += math.sqrt(max(amounts @ matrix @ amounts, 0))
    return total

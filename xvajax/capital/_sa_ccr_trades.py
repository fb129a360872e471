"""SA-CCR's add-on for trades of all five asset classes, as they stand today."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError, choices
from xvajax._records import Amount, Name, Number, Positive, Record, Share
from xvajax.capital._digitals import spread_width
from xvajax.capital._rules import Rules
from xvajax.capital._sa_ccr import (
    bucket_correlation,
    maturity_bucket,
    maturity_factor,
    option_delta,
    supervisory_duration,
)
from xvajax.market import RATED
from xvajax.products import NotNegative

_SUBCLASSES = {
    "rates": ("rates",),
    "fx": ("fx",),
    "credit": (*RATED, "investment-grade-index", "speculative-index"),
    "equity": ("equity-name", "equity-index"),
    "commodity": ("commodity", "electricity"),
}


class SaCcrTrade(Record):
    """One trade, as SA-CCR describes it. Times are in years.

    `notional` is positive if the value rises with the main risk factor, or for bought options or protection. That of a
    `digital` is the amount that it pays. `unpaid_premium` is what the buyer of a sold trade still owes.
    """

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
    digital: bool = False
    unpaid_premium: NotNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        named, known = self.asset_class in ("credit", "equity"), _SUBCLASSES[self.asset_class]
        needed = ["reference", "subclass"] if named else ["hedging_set"]
        needed += ["reference"] * (self.asset_class == "commodity")
        needed += ["option", "price", "strike", "expiry"] * any(
            term is not None for term in (self.option, self.expiry, self.price, self.strike, self.digital or None)
        )
        needed += ["attachment", "detachment"] * (self.attachment is not None or self.detachment is not None)
        for key in (key for key in needed if getattr(self, key) is None):
            raise InputError("is missing, and this kind of trade needs it; give it a value", key=key)
        if named and self.hedging_set and self.kind != "basis":
            problem = f"does not apply, since all {self.asset_class} trades are in one"
            raise InputError(f"{problem}; remove it", key="hedging_set")
        if self.start > (self.end or self.maturity):
            raise InputError(f"{self.start:g} is after the end; correct one of them", key="start")
        if self.attachment is not None and self.detachment is not None and self.detachment <= self.attachment:
            raise InputError(f"{self.detachment:g} is not above the attachment; correct one of them", key="detachment")
        if self.subclass not in (None, *known):
            problem = f"{self.subclass!r} is not a {self.asset_class} subclass"
            raise InputError(f"{problem}; {choices(self.subclass, known)}", key="subclass")
        if self.digital and self._on_rate and self.start == (self.end or self.maturity):
            raise InputError("is also the end, and a digital on a rate needs a period; correct it", key="start")
        if self.digital and not (self._on_rate or self.strike):
            raise InputError("is 0, which leaves a digital's spread no width; correct it", key="strike")
        if self.option and min(self._shifted()) <= 0:
            raise InputError("leaves the price or the strike at 0 or less; raise it", key="shift")
        return self

    @property
    def _on_rate(self) -> bool:
        return self.asset_class in ("rates", "credit")

    def _shifted(self) -> list[float]:
        """Return the price and the strike, or the price and the two strikes of a digital's spread, after the shift.

        Without a shift of its own, a rates option has the least that takes them all to 0.1%.
        """
        assert self.price is not None
        assert self.strike is not None
        half = spread_width(self.strike, of_rate=self._on_rate) / 2
        levels = [self.price, self.strike - half, self.strike + half] if self.digital else [self.price, self.strike]
        shift = max(0.001 - min(levels), 0) * (self.asset_class == "rates") if self.shift is None else self.shift
        return [level + shift for level in levels]

    def largest_ead(self) -> float:
        """Return the limit on the trade's EAD outside netting, which is infinite for most trades.

        It is 0 for a sold option whose premium is paid, and the unpaid premiums, if given, for sold protection.
        """
        if self.notional < 0 and self.option and not self.unpaid_premium:
            return 0.0
        is_protection = self.notional < 0 and self.asset_class == "credit" and not self.option
        return self.unpaid_premium if is_protection and self.unpaid_premium is not None else math.inf

    def parameters(self, rules: Rules) -> list[float]:
        """Return the trade's supervisory factor, correlation and option volatility."""
        return rules["sa_ccr"]["classes"][self.subclass or _SUBCLASSES[self.asset_class][0]]

    def effective_notional(self, margin_days: float | None, rules: Rules) -> float:
        """Return δ·d·MF: the supervisory delta, times the adjusted notional, times the maturity factor.

        That of a digital is its spread's, up to its payoff over the supervisory factor.
        """
        factor, _, volatility = self.parameters(rules)
        amount = self.notional * maturity_factor(self.maturity, margin_days)
        if self._on_rate:
            amount *= supervisory_duration(self.start, self.end or self.maturity)
        if self.option and self.expiry:
            (price, *strikes), direction = self._shifted(), 1 if self.option == "call" else -1
            deltas = option_delta(np.log(price / np.array(strikes)), direction, volatility * math.sqrt(self.expiry))
            if self.digital:
                # A spread on a rate pays notional × period × width, and one on a price pays units × width.
                size = 1 / ((self.end or self.maturity) - self.start) if self._on_rate else self.price or 0.0
                amount *= direction * (deltas[0] - deltas[1]) * size / (strikes[1] - strikes[0])
            else:
                amount *= deltas[0]
        if self.attachment is not None and self.detachment is not None:
            amount *= 15 / ((1 + 14 * self.attachment) * (1 + 14 * self.detachment))
        largest = abs(self.notional) / factor if self.digital and factor else math.inf
        return float(np.clip(amount, -largest, largest))


def add_on(trades: Iterable[SaCcrTrade], margin_days: float | None, rules: Rules) -> float:
    """Return a netting set's add-on, which is the sum over its hedging sets.

    In each of those, trades net by maturity bucket for rates, and otherwise by reference.
    """
    parameters = rules["sa_ccr"]
    scales = {"outright": 1, "basis": parameters["basis_scale"], "volatility": parameters["volatility_scale"]}
    sets: dict[tuple, dict[tuple, float]] = defaultdict(lambda: defaultdict(float))
    for trade in trades:
        factor, correlation, _ = trade.parameters(rules)
        bucket = maturity_bucket(trade.end or trade.maturity)
        part = {"rates": bucket, "fx": None}.get(trade.asset_class, trade.reference)
        amount = factor * scales[trade.kind] * trade.effective_notional(margin_days, rules)
        sets[trade.asset_class, trade.kind, trade.hedging_set][part, correlation] += amount
    pairs = {name for asset_class, _, name in sets if asset_class == "fx"}
    for name in sorted(name for name in pairs if name[3:] + name[:3] in pairs - {name}):
        raise InputError(f"has the pair {name} both ways round; write it one way, with the sign to match", "trades")
    total = 0.0
    for (asset_class, _, _), parts in sets.items():
        amounts, (keys, correlations) = np.array(list(parts.values())), zip(*parts, strict=True)
        is_rates = asset_class == "rates"
        matrix = bucket_correlation(rules)[np.ix_(keys, keys)] if is_rates else np.outer(correlations, correlations)
        np.fill_diagonal(matrix, 1)
        total += math.sqrt(max(amounts @ matrix @ amounts, 0))
    return total

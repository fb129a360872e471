"""The legal terms of a netting set: netting, variation and initial margin, and security."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, model_validator

from xvajax._errors import InputError, shown
from xvajax._records import Amount, Name, Parsed, Positive, Rate, Record, Spread, parse_amount, parse_currency
from xvajax.conventions import Period, Tenor
from xvajax.market import RATED, parse_rating
from xvajax.products._margin_period import BusinessDays, MarginPeriod

# The threshold at each of the rated grades, best first.
Threshold = tuple[float, ...]
SIDES = ("counterparty", "bank")
_LONGEST_DELAY = 366


def _not_negative(value: object) -> float:
    if (amount := parse_amount(value)) < 0:
        raise InputError(f"{shown(value)} is negative; give 0 or more")
    return amount


def _threshold(value: Any) -> Threshold:
    """Read one amount, or amounts by rating. A grade that is left out takes the amount of the grade above it.

    >>> _threshold("A:5m BB:0")
    (5000000.0, 5000000.0, 5000000.0, 5000000.0, 0.0, 0.0, 0.0)
    """

    def parse_level(amount: object) -> float:
        return math.inf if amount == math.inf or str(amount).strip().lower() == "inf" else _not_negative(amount)

    if isinstance(value, tuple) and len(value) == len(RATED):
        return tuple(map(parse_level, value))
    if not isinstance(value, Mapping) and ":" not in str(value):
        return (parse_level(value),) * len(RATED)
    steps = list(value.items()) if isinstance(value, Mapping) else [step.partition(":")[::2] for step in value.split()]
    for rating in (str(rating) for rating, _ in steps if str(rating).endswith(tuple("+-−–123"))):
        raise InputError(f"{rating} is a notch, and triggers go by whole grades; write {rating[:-1]} or the next grade")
    levels = {parse_rating(rating): parse_level(amount) for rating, amount in steps}
    if "unrated" in levels or len(levels) < len(steps) or not levels:
        raise InputError(f"{shown(value)} is not valid; give each grade once, as in A:5e6 BBB:1e6 BB:0")
    thresholds = [next(levels[grade] for grade in RATED if grade in levels)]
    for grade in RATED:
        thresholds.append(levels.get(grade, thresholds[-1]))
    if thresholds != sorted(thresholds, reverse=True):
        raise InputError(f"{shown(value)} rises as the rating falls; give thresholds that do not")
    return tuple(thresholds[1:])


def _written_threshold(amounts: Threshold) -> float | str:
    """Return a threshold as a user writes it: one amount, or one for each grade at which it changes."""
    if len(set(amounts)) == 1:
        return amounts[0] if math.isfinite(amounts[0]) else "inf"
    return " ".join(f"{RATED[amounts.index(amount)]}:{amount:.17g}" for amount in dict.fromkeys(amounts))


def _currencies(value: Any) -> tuple[str, ...]:
    names = re.split(r"[\s,;]+", value.strip()) if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"{shown(value)} is not valid; give a currency, or several with spaces between")
    return tuple(map(parse_currency, names))


NotNegative = Annotated[float, Parsed(_not_negative)]
_Threshold = Annotated[Threshold, Parsed(_threshold), PlainSerializer(_written_threshold)]

_NEEDS = {
    "threshold": (
        "minimum_transfer counterparty_minimum_transfer bank_minimum_transfer rounding balance call_frequency "
        "collateral_currency haircut collateral_spread collateral_curve discounting"
    ),
    "initial_margin": "initial_margin_from initial_margin_threshold margin_received margin_posted",
    "security": "loan security_rank",
}


class Agreement(Record):
    """The legal terms of one netting set. A threshold on either side makes a CSA.

    Amounts are in the job's currency, and are positive if the bank holds them.
    """

    netting: bool = True

    threshold: _Threshold | None = None
    counterparty_threshold: _Threshold | None = None
    bank_threshold: _Threshold | None = None
    minimum_transfer: NotNegative | None = None
    counterparty_minimum_transfer: NotNegative | None = None
    bank_minimum_transfer: NotNegative | None = None
    rounding: NotNegative | None = None
    independent_amount: Amount | None = None
    balance: Amount | None = None
    call_frequency: Period | None = None
    margin_period: MarginPeriod | None = None
    margin_flows: Literal["paid", "unpaid"] | None = None
    collateral_currency: Annotated[tuple[str, ...], Parsed(_currencies)] | None = None
    haircut: Annotated[Rate, Field(ge=0, lt=1)] | None = None
    collateral_spread: Spread | None = None
    collateral_curve: Name | None = None
    discounting: Literal["standard", "csa"] | None = None

    initial_margin: Literal["model", "historical", "schedule"] | None = None
    initial_margin_from: Literal["both", "counterparty", "bank"] | None = None
    initial_margin_threshold: NotNegative | None = None
    margin_received: Positive | None = None
    margin_posted: Positive | None = None

    security: NotNegative | None = None
    loan: NotNegative | None = None
    security_rank: Literal["ahead", "beside", "behind"] | None = None

    funding_set: Name | None = None

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        present = {
            "threshold": self.has_csa,
            "initial_margin": self.initial_margin,
            "security": self.security is not None,
        }
        for needed, keys in _NEEDS.items():
            self._refuse(not present[needed], keys, f"means nothing without {needed}; give that too, or leave it empty")
        keys = "margin_period margin_flows"
        self._refuse(not self.is_margined, keys, "needs a threshold or initial_margin; give one")
        keys = "threshold counterparty_threshold bank_threshold independent_amount initial_margin security"
        problem = "is not supported without netting; give the trade a netting set of its own"
        self._refuse(not self.netting, keys, problem)
        unused = bool(self.counterparty_threshold and self.bank_threshold)
        self._refuse(unused, "threshold", "is replaced by both sides' own thresholds; leave it empty")
        for side, key, sign in zip(SIDES, ("margin_received", "margin_posted"), (1, -1), strict=True):
            problem = f"contradicts initial_margin_from; the {side} posts none"
            self._refuse(not self.posts_initial_margin(side), key, problem)
            problem = f"was posted by the {side}, which never posts; correct its sign or the threshold"
            self._refuse(self.thresholds(side)[-1] == math.inf and sign * (self.balance or 0) > 0, "balance", problem)
        if self.initial_margin in ("model", "historical") and not self.close_out_days:
            raise InputError("needs a margin period above 0; give one, such as 2W", key="initial_margin")
        if self.close_out_days + self.call_lag_days > _LONGEST_DELAY:
            raise InputError("with the call frequency, is past the limit of a year; shorten it", key="margin_period")
        if self.loan and not self.security_rank:
            remedy = "say whether the trades rank ahead of, beside or behind the loan"
            raise InputError(f"is missing; {remedy}", key="security_rank")
        return self

    def _refuse(self, wrong: bool, keys: str, problem: str) -> None:
        for key in keys.split() if wrong else ():
            if (value := getattr(self, key)) is not None:
                raise InputError(f"{shown(value[0] if isinstance(value, tuple) else value)} {problem}", key=key)

    @property
    def has_csa(self) -> bool:
        return bool(self.threshold or self.counterparty_threshold or self.bank_threshold)

    @property
    def is_margined(self) -> bool:
        return self.has_csa or bool(self.initial_margin)

    @property
    def close_out_period(self) -> Tenor | BusinessDays:
        """Return the time from a default to its close-out: two weeks by default if margined, and otherwise zero."""
        return (self.margin_period or Tenor(days=14)) if self.is_margined else Tenor()

    @property
    def close_out_days(self) -> int:
        """Return the close-out period in calendar days, leaving holidays aside."""
        return round(365 * self.close_out_period.years)

    @property
    def close_out_business_days(self) -> float:
        """Return the close-out period in business days, of which a week has five."""
        period = self.close_out_period
        return period.count if isinstance(period, BusinessDays) else self.close_out_days * 5 / 7

    @property
    def call_lag_days(self) -> int:
        """Return the calendar days from the last margin call to a default, which comes just before the next call."""
        return round(365 * self.call_frequency.years) - 1 if self.call_frequency else 0

    def thresholds(self, side: str) -> Threshold:
        """Return the exposure above which a side posts, for each rating grade, best first. Infinity means never."""
        return getattr(self, f"{side}_threshold") or self.threshold or (math.inf,) * len(RATED)

    def least_transfer(self, side: str) -> float:
        """Return the minimum transfer amount that a margin call on a side must reach."""
        side_minimum = getattr(self, f"{side}_minimum_transfer")
        return (self.minimum_transfer or 0.0) if side_minimum is None else side_minimum

    def posts_initial_margin(self, side: str) -> bool:
        return bool(self.initial_margin) and self.initial_margin_from in (None, "both", side)

    def regulatory_margin_days(self, least: float) -> float | None:
        """Return SA-CCR's margin period in business days, or `None` unless the counterparty posts variation margin.

        It is the close-out period, floored at `least` business days, plus the time since the last call.
        """
        if self.thresholds("counterparty")[-1] == math.inf:
            return None
        return max(self.close_out_business_days, least) + self.call_lag_days * 5 // 7

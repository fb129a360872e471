"""The standardised approach to CVA capital (MAR50), from sensitivities."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError, choices
from xvajax.capital._rules import Rules
from xvajax.numerics._arrays import Array, pytree, static
from xvajax.numerics._kinks import safe_sqrt

RiskClass = Literal["rates", "fx", "counterparty", "reference", "equity", "commodity"]
RATE_TENORS = {"1Y": 1.0, "2Y": 2.0, "5Y": 5.0, "10Y": 10.0, "30Y": 30.0}
SPREAD_TENORS = {"6M": 0.5, "1Y": 1.0, "3Y": 3.0, "5Y": 5.0, "10Y": 10.0}
SPECIFIED_CURRENCIES = ("USD", "EUR", "GBP", "AUD", "CAD", "SEK", "JPY")


class Factor(NamedTuple):
    """A risk factor. `name`, `group` (of legally related names) and `investment_grade` are for counterparty spreads."""

    risk_class: RiskClass
    measure: str
    bucket: str
    factor: str = "all"
    name: str = ""
    group: str = ""
    investment_grade: bool = True


def _symmetric(rows: Sequence[Sequence[float]]) -> np.ndarray:
    matrix = np.eye(len(rows) + 1)
    matrix[np.triu_indices_from(matrix, 1)] = np.concatenate(rows)
    return matrix + np.triu(matrix, 1).T


def _position(given: str, known: Sequence[str], what: str) -> int:
    if given not in known:
        raise InputError(f"{given!r} is not a {what} here; {choices(given, known)}")
    return list(known).index(given)


def _weight(one: Factor, currency: str, own: Rules) -> float:
    vega = one.measure == "vega"
    if one.risk_class == "rates":
        by_tenor = not vega and one.bucket in (currency, *SPECIFIED_CURRENCIES)
        place = _position(one.factor, [*(RATE_TENORS if by_tenor else ["all"]), "inflation"], "rates factor")
        return own["weights"][place] if by_tenor else own["vega_weight" if vega else "other_currency_weight"]
    if one.risk_class == "counterparty":
        _position(one.measure, ["delta"], "measure")
        _position(one.factor, list(SPREAD_TENORS), "spread tenor")
        _position(one.bucket, list(own["weights"]), "bucket")
        return own["weights"][one.bucket][not one.investment_grade]
    _position(one.factor, ["all"], "factor")
    if one.risk_class == "fx":
        return own["vega_weight" if vega else "weight"]
    weights = own["vega_weights" if vega else "weights"]
    return weights[_position(one.bucket, [str(n + 1) for n in range(len(weights))], "bucket")]


def _within(factors: Sequence[Factor], own: Rules) -> np.ndarray:
    """The correlations of one bucket's factors."""

    def same(field: str) -> np.ndarray:
        values = np.array([getattr(one, field) for one in factors])
        return values[:, None] == values

    if factors[0].risk_class == "counterparty":
        other = own["other_index" if factors[0].bucket == "8" else "other_name"]
        name = np.where(same("name"), 1, np.where(same("group"), own["related_name"], other))
        return (
            name
            * np.where(same("factor"), 1, own["other_tenor"])
            * np.where(same("investment_grade"), 1, own["other_quality"])
        )
    if factors[0].risk_class != "rates":
        return np.ones((len(factors),) * 2)
    if any(one.factor == "all" for one in factors):
        return np.where(same("factor"), 1, own["inflation_correlation"])
    places = [[*RATE_TENORS, "inflation"].index(one.factor) for one in factors]
    return _symmetric(own["correlations"])[np.ix_(places, places)]


def _between(risk_class: str, first: str, second: str, own: Rules) -> float:
    """The correlation of two different buckets of a class."""
    if risk_class in ("rates", "fx"):
        return own["between_buckets"]
    low, high = sorted((int(first) - 1, int(second) - 1))
    if risk_class == "counterparty":
        return _symmetric(own["between_buckets"])[low, high]
    other = 14 if risk_class == "reference" else 10
    if other in (low, high):
        return 0.0
    if high > other:
        return own["between_indices" if low > other else "index_and_name"]
    if risk_class == "reference":
        return _symmetric(own["between_sectors"])[low % 7, high % 7] * (
            1 if low // 7 == high // 7 else own["other_quality"]
        )
    return own["between_buckets"]


@pytree
class SaCva:
    """The weights and correlations of a list of distinct factors."""

    weight: Array  # [factor]
    within: Array  # [factor, factor], 0 across buckets
    in_bucket: Array  # [bucket, factor]
    between: Array  # [bucket, bucket], 0 on the diagonal and across classes
    in_class: Array  # [class, bucket]
    disallowance: Array
    multiplier: Array
    buckets: tuple[tuple[str, str, str], ...] = static()
    classes: tuple[tuple[str, str], ...] = static()

    @classmethod
    def of(cls, factors: Sequence[Factor], currency: str, rules: Rules) -> Self:
        own = rules["sa_cva"]
        weight = np.array([_weight(one, currency, own[one.risk_class]) for one in factors])
        # Sovereigns and local government have different weights in one bucket.
        keys = [(one.risk_class, one.measure, "1" if one.bucket in ("1a", "1b") else one.bucket) for one in factors]
        buckets = tuple(dict.fromkeys(keys))
        classes = tuple(dict.fromkeys(key[:2] for key in buckets))
        in_bucket = np.array([[key == bucket for key in keys] for bucket in buckets], float).reshape(
            len(buckets), len(keys)
        )
        within, between = np.zeros((len(factors),) * 2), np.zeros((len(buckets),) * 2)
        for n, bucket in enumerate(buckets):
            members = np.flatnonzero(in_bucket[n])
            within[np.ix_(members, members)] = _within([factors[m] for m in members.tolist()], own[bucket[0]])
            for m, other in enumerate(buckets):
                if m != n and other[:2] == bucket[:2]:
                    between[n, m] = _between(bucket[0], bucket[2], other[2], own[bucket[0]])
        in_class = np.array([[one[:2] == key for one in buckets] for key in classes], float).reshape(
            len(classes), len(buckets)
        )
        numbers = np.array(own["hedge_disallowance"]), np.array(own["multiplier"])
        return cls(weight, within, in_bucket, between, in_class, *numbers, buckets, classes)

    def capital(self, cva: Array, hedges: Array) -> tuple[Array, Array]:
        """The capital of each class and of each bucket, from sensitivities [factor] of CVA and of the hedges' value.

        The correlations of reference spreads can make a class's variance negative; its capital is then 0.
        """
        net, hedged = self.weight * (cva - hedges), self.weight * hedges
        buckets = safe_sqrt(self.in_bucket @ (net * (self.within @ net) + self.disallowance * hedged**2))
        sums = jnp.clip(self.in_bucket @ net, -buckets, buckets)
        return self.multiplier * safe_sqrt(self.in_class @ (buckets**2 + sums * (self.between @ sums))), buckets

"""The standardised approach to CVA capital (MAR50), from sensitivities."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Real

from xvajax._errors import InputError, choices
from xvajax.capital._rules import Rules
from xvajax.numerics import Array, pytree, safe_sqrt, static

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


def symmetric(rows: Sequence[Sequence[float]]) -> np.ndarray:
    """Return the correlations whose triangle above the diagonal has these rows."""
    matrix = np.eye(len(rows) + 1)
    matrix[np.triu_indices_from(matrix, 1)] = np.concatenate(rows)
    return matrix + np.triu(matrix, 1).T


def _position(given: str, known: Sequence[str], what: str) -> int:
    if given not in known:
        raise InputError(f"{given!r} is not a {what} here; {choices(given, known)}")
    return list(known).index(given)


def spread_bucket(factor: Factor) -> str:
    """Return the bucket that a factor is aggregated in. Sovereigns and local government share one."""
    return "1" if factor.bucket in ("1a", "1b") else factor.bucket


def spread_weight(factor: Factor, parameters: Rules) -> float:
    """Return the weight of a counterparty's spreads, from the parameters of that class."""
    return parameters["weights"][factor.bucket][not factor.investment_grade]


def _weight(factor: Factor, currency: str, parameters: Rules) -> float:
    vega = factor.measure == "vega"
    if factor.risk_class == "rates":
        by_tenor = not vega and factor.bucket in (currency, *SPECIFIED_CURRENCIES)
        place = _position(factor.factor, [*(RATE_TENORS if by_tenor else ["all"]), "inflation"], "rates factor")
        flat = parameters["vega_weight" if vega else "other_currency_weight"]
        return parameters["weights"][place] if by_tenor else flat
    if factor.risk_class == "counterparty":
        _position(factor.measure, ["delta"], "measure")
        _position(factor.factor, list(SPREAD_TENORS), "spread tenor")
        _position(factor.bucket, list(parameters["weights"]), "bucket")
        return spread_weight(factor, parameters)
    _position(factor.factor, ["all"], "factor")
    if factor.risk_class == "fx":
        return parameters["vega_weight" if vega else "weight"]
    weights = parameters["vega_weights" if vega else "weights"]
    return weights[_position(factor.bucket, [str(n + 1) for n in range(len(weights))], "bucket")]


def _within(factors: Sequence[Factor], parameters: Rules) -> Real[np.ndarray, "factor factor"]:
    """Return the correlations of one bucket's factors."""

    def same(field: str) -> np.ndarray:
        values = np.array([getattr(factor, field) for factor in factors])
        return values[:, None] == values

    if factors[0].risk_class == "counterparty":
        unrelated = parameters["other_index" if factors[0].bucket == "8" else "other_name"]
        name = np.where(same("name"), 1, np.where(same("group"), parameters["related_name"], unrelated))
        tenor = np.where(same("factor"), 1, parameters["other_tenor"])
        return name * tenor * np.where(same("investment_grade"), 1, parameters["other_quality"])
    if factors[0].risk_class != "rates":
        return np.ones((len(factors),) * 2)
    if any(factor.factor == "all" for factor in factors):
        return np.where(same("factor"), 1, parameters["inflation_correlation"])
    places = [[*RATE_TENORS, "inflation"].index(factor.factor) for factor in factors]
    return symmetric(parameters["correlations"])[np.ix_(places, places)]


def _between(risk_class: str, first: str, second: str, parameters: Rules) -> float:
    """Return the correlation of two different buckets of a class."""
    if risk_class in ("rates", "fx"):
        return parameters["between_buckets"]
    low, high = sorted((int(first) - 1, int(second) - 1))
    if risk_class == "counterparty":
        return symmetric(parameters["between_buckets"])[low, high]
    other_sector = 14 if risk_class == "reference" else 10
    if other_sector in (low, high):
        return 0.0
    if high > other_sector:
        return parameters["between_indices" if low > other_sector else "index_and_name"]
    if risk_class == "reference":
        quality = 1 if low // 7 == high // 7 else parameters["other_quality"]
        return symmetric(parameters["between_sectors"])[low % 7, high % 7] * quality
    return parameters["between_buckets"]


def _membership(groups: Sequence[tuple], keys: Sequence[tuple]) -> Float[np.ndarray, "group key"]:
    return np.array([[key == group for key in keys] for group in groups], float).reshape(len(groups), len(keys))


@pytree
class SaCva:
    """The weights and correlations of a list of distinct factors."""

    weight: Float[Array, " factor"]
    within: Float[Array, "factor factor"]  # 0 across buckets
    in_bucket: Float[Array, "bucket factor"]
    between: Float[Array, "bucket bucket"]  # 0 on the diagonal and across classes
    in_class: Float[Array, "risk_class bucket"]
    disallowance: Float[Array, ""]
    multiplier: Float[Array, ""]
    buckets: tuple[tuple[str, str, str], ...] = static()
    classes: tuple[tuple[str, str], ...] = static()

    @classmethod
    def of(cls, factors: Sequence[Factor], currency: str, rules: Rules) -> Self:
        parameters = rules["sa_cva"]
        weight = np.array([_weight(factor, currency, parameters[factor.risk_class]) for factor in factors])
        keys = [(factor.risk_class, factor.measure, spread_bucket(factor)) for factor in factors]
        buckets = tuple(dict.fromkeys(keys))
        classes = tuple(dict.fromkeys(key[:2] for key in buckets))
        in_bucket, in_class = _membership(buckets, keys), _membership(classes, [bucket[:2] for bucket in buckets])
        within, between = np.zeros((len(factors),) * 2), np.zeros((len(buckets),) * 2)
        for n, bucket in enumerate(buckets):
            members = np.flatnonzero(in_bucket[n])
            within[np.ix_(members, members)] = _within([factors[m] for m in members.tolist()], parameters[bucket[0]])
            for m, other_bucket in enumerate(buckets):
                if m != n and other_bucket[:2] == bucket[:2]:
                    between[n, m] = _between(bucket[0], bucket[2], other_bucket[2], parameters[bucket[0]])
        numbers = np.array(parameters["hedge_disallowance"]), np.array(parameters["multiplier"])
        return cls(weight, within, in_bucket, between, in_class, *numbers, buckets, classes)

    def capital(self, cva: Float[Array, " factor"], hedges: Float[Array, " factor"]) -> tuple[Array, Array]:
        """Return the capital of each class and bucket, from sensitivities of CVA and of the hedges' value.

        The correlations of reference spreads can make a class's variance negative; its capital is then 0.
        """
        net, hedged = self.weight * (cva - hedges), self.weight * hedges
        buckets = safe_sqrt(self.in_bucket @ (net * (self.within @ net) + self.disallowance * hedged**2))
        sums = jnp.clip(self.in_bucket @ net, -buckets, buckets)
        return self.multiplier * safe_sqrt(self.in_class @ (buckets**2 + sums * (self.between @ sums))), buckets

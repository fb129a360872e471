"""SA-CVA through time by brute force, in NumPy alone, for a synthetic swap and FX forward with two counterparties.

On each later date, in each of many markets, CVA and the hedges are valued afresh. Each risk factor is then bumped in
the quotes of that market, and the rules' formula is applied for each set of counterparties that can be alive.
Euro rates are Hull-White, dollar rates stand still, and the exchange rate is lognormal and independent of both.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import product

import numpy as np
from scipy.special import ndtr

YEARS, ACCRUAL, LOSS, COST = 8, 365 / 360, 0.6, 0.1
REVERSION, RATE_VOLATILITY, FX_VOLATILITY, SPOT = 0.03, 0.008, 0.09, 1.16
PAR = {"EUR": 0.02 + 0.0006 * np.arange(10), "USD": 0.036 - 0.0002 * np.arange(10)}  # from 1Y to 10Y
# A standard CDS that is dealt in mid-October runs 66 days past its tenor.
CDS_TENORS = np.array([1, 3, 5, 10])
CDS_ENDS = CDS_TENORS + 66 / 365
SPREADS = {name: level * np.array([0.7, 0.9, 1, 1.2]) for name, level in {"A": 0.012, "B": 0.03, "MAIN": 0.006}.items()}
SWAP_NOTIONAL, SWAP_RATE = 1e7, 0.026  # received from A for all the years
DOLLARS, FORWARD_STRIKE, FORWARD_YEARS = 4e6, 1.27, 6  # bought from B
# The notionals of five-year protection, and of a five-year receiver swap.
HEDGES = {"A": 1.5e5, "MAIN": 1e5, "swap": 1.5e5}
CLASSES = ("spread delta", "rates delta", "rates vega", "fx delta", "fx vega")

_NORMALS = np.linspace(-5, 5, 201)
_CHANCES = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()
_TERMS, _SHARES, _STARTS = np.arange(11), np.linspace(0, 1, 61), np.append(0, CDS_ENDS[:-1])
_WIDTHS = np.diff(_STARTS, append=99)


def bond(years, reversion=REVERSION):
    return -np.expm1(-reversion * years) / reversion


def discounts(par):
    """Return the discount factors for 0 to 10 years that yearly par rates imply."""
    factors = []
    for rate in par * ACCRUAL:
        factors.append((1 - rate * sum(factors)) / (1 + rate))
    return np.array([1.0, *factors])


def par_rates(factors):
    return (1 - factors[1:]) / np.cumsum(factors[1:]) / ACCRUAL


def survival(hazards, years):
    return np.exp(-np.clip(np.asarray(years)[..., None] - _STARTS, 0, _WIDTHS) @ hazards)


def cds_legs(alive, factors, years):
    """Return the values of protection and of a premium of 1, given a function for the chance of survival."""
    times = np.multiply.outer(years, _SHARES)
    discount = np.exp(np.interp((times[..., 1:] + times[..., :-1]) / 2, _TERMS, np.log(factors)))
    chances = alive(times)
    premiums = ACCRUAL * np.diff(times) * (chances[..., 1:] + chances[..., :-1]) / 2
    return np.sum(-LOSS * np.diff(chances) * discount, axis=-1), np.sum(premiums * discount, axis=-1)


def par_spreads(alive, factors):
    return np.divide(*cds_legs(alive, factors, CDS_ENDS))


def fitted(spreads, factors):
    """Return the hazard rates that give some par spreads."""
    hazards = spreads / LOSS
    for _ in range(8):
        missed = spreads - par_spreads(partial(survival, hazards), factors)
        hazards = hazards + np.diff(missed * CDS_ENDS, prepend=0) / np.diff(CDS_ENDS, prepend=0) / LOSS
    return hazards


@dataclass(frozen=True)
class Market:
    """The market after some whole `years`. `dollar` is in euros, and holds a value for each of several markets."""

    years: int
    euros: np.ndarray  # discount factors
    dollars: np.ndarray
    dollar: np.ndarray
    hazards: dict
    rate_volatility: float = RATE_VOLATILITY
    fx_volatility: float = FX_VOLATILITY

    @cached_property
    def exposures(self):
        exposures = np.zeros((2, YEARS - self.years + 1, len(self.dollar)))
        for ahead in range(exposures.shape[1]):
            exposures[0, ahead], exposures[1, ahead] = self._swap_exposure(ahead), self._forward_exposure(ahead)
        return dict(zip("AB", exposures, strict=True))

    def cva(self, name, hazards):
        exposure = self.exposures[name]
        defaults = -np.diff(survival(hazards[name], np.arange(len(exposure))))
        return LOSS * defaults @ (exposure[1:] + exposure[:-1]) / 2

    def _swap_exposure(self, ahead):
        if not (left := YEARS - self.years - ahead):
            return 0.0
        deviation = bond(_TERMS[1 : left + 1, None]) * self.rate_volatility * np.sqrt(bond(ahead, 2 * REVERSION))
        bonds = self.euros[ahead + 1 : ahead + left + 1, None] * np.exp(deviation * _NORMALS - deviation**2 / 2)
        value = SWAP_RATE * ACCRUAL * bonds.sum(axis=0) + bonds[-1] - self.euros[ahead]
        return SWAP_NOTIONAL * np.maximum(value, 0) @ _CHANCES

    def _forward_exposure(self, ahead):
        if ahead >= (end := FORWARD_YEARS - self.years):
            return 0.0
        received, paid = DOLLARS * self.dollar * self.dollars[end], DOLLARS / FORWARD_STRIKE * self.euros[end]
        of_rates = np.mean(bond(end - ahead * np.linspace(0.01, 0.99, 50)) ** 2) * self.rate_volatility**2
        deviation = np.sqrt((self.fx_volatility**2 + of_rates) * ahead) + 1e-12
        upper = np.log(received / paid) / deviation + deviation / 2
        return received * ndtr(upper) - paid * ndtr(upper - deviation)

    def protection(self, name, hazards):
        """Return the value of a notional of 1 of today's five-year CDS."""
        left = max(CDS_ENDS[2] - self.years, 0)
        loss, premium = cds_legs(lambda years: survival(hazards[name], years), self.euros, left)
        return np.full(len(self.dollar), loss - SPREADS[name][2] * premium)

    def receiver(self):
        """Return the value of a notional of 1 of today's five-year swap."""
        left = max(5 - self.years, 0)
        return np.full(
            len(self.dollar), PAR["EUR"][4] * ACCRUAL * self.euros[1 : left + 1].sum() + self.euros[left] - 1
        )

    def values(self, **hazards):
        """Return [market] the CVA of A and of B, and the values of the two CDS and of the swap."""
        hazards = self.hazards | hazards
        protection = (HEDGES[name] * self.protection(name, hazards) for name in ("A", "MAIN"))
        return np.array([self.cva("A", hazards), self.cva("B", hazards), *protection, HEDGES["swap"] * self.receiver()])

    def sensitivities(self, spreads):
        """Return those of `values` by class, as [factor, value, market]. `spreads` are the market's par spreads."""

        def slope(moved, size):
            return (moved(size) - moved(-size)) / (2 * size)

        def rates(curve, tenor):
            shape = np.interp(_TERMS[1:], [1, 2, 5, 10, 30], tenor)
            return lambda size: replace(
                self, **{curve: discounts(par_rates(getattr(self, curve)) + size * shape)}
            ).values()

        def spread(name, tenor):
            shape = np.interp(CDS_ENDS, [0.5, 1, 3, 5, 10], tenor)
            return lambda size: self.values(**{name: fitted(spreads[name] + size * shape, self.euros)})

        def scaled(key):
            return [slope(lambda size: replace(self, **{key: getattr(self, key) * (1 + size)}).values(), 1e-2)]

        by_class = (
            [slope(spread(name, tenor), 1e-4) for name in SPREADS for tenor in np.eye(5)],
            [slope(rates(curve, tenor), 2e-4) for curve in ("euros", "dollars") for tenor in np.eye(5)],
            scaled("rate_volatility"),
            scaled("dollar"),
            scaled("fx_volatility"),
        )
        return dict(zip(CLASSES, map(np.array, by_class), strict=True))


def later_markets(years):
    """Yield markets with their par spreads and their state prices, which add up to today's discount factor."""
    today = {currency: discounts(par) for currency, par in PAR.items()}
    # Forward rates are flat past the last quote.
    euros, dollars = (np.append(curve, curve[-1] * (curve[-1] / curve[-2]) ** _TERMS[1:]) for curve in today.values())
    hazards = {name: fitted(spreads, today["EUR"]) for name, spreads in SPREADS.items()}
    # A delta jumps where the exposure on the date itself is 0, so the nodes are evenly spaced.
    nodes, before = np.linspace(-3.5, 3.5, 15) if years else np.zeros(1), years * np.linspace(0.005, 0.995, 100)
    chances = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    # Under the measure of the bond that matures then: the short rate's move, and the log of the forward exchange rate.
    of_rate, of_dollar = RATE_VOLATILITY * np.exp(-REVERSION * before), RATE_VOLATILITY * bond(before)
    deviation = np.sqrt(years * np.mean(of_rate**2))
    loading = years * np.mean(of_rate * of_dollar) / deviation if years else 0.0
    variance = years * (FX_VOLATILITY**2 + np.mean(of_dollar**2))
    for node, chance in zip(nodes, chances, strict=True):
        reach = bond(_TERMS) * deviation
        curve = euros[years + _TERMS] / euros[years] * np.exp(-reach * node - reach**2 / 2)
        logs = loading * node + np.sqrt(variance - loading**2) * _NORMALS - variance / 2
        dollar = dollars[years] / euros[years] / SPOT * np.exp(logs)
        spreads = {
            name: par_spreads(lambda ahead, rates=rates: survival(rates, years + ahead) / survival(rates, years), curve)
            for name, rates in hazards.items()
        }
        refitted = {name: fitted(spreads[name], curve) for name in spreads}
        market = Market(years, curve, dollars[years + _TERMS] / dollars[years], dollar, refitted)
        yield market, spreads, euros[years] * chance * _CHANCES


_RATE_CORRELATIONS = np.array(
    [
        [1, 0.91, 0.72, 0.55, 0.31],
        [0.91, 1, 0.87, 0.72, 0.45],
        [0.72, 0.87, 1, 0.91, 0.68],
        [0.55, 0.72, 0.91, 1, 0.83],
        [0.31, 0.45, 0.68, 0.83, 1],
    ]
)
# By class: the risk weights [bucket, factor], the correlations in a bucket, and those between buckets.
# A is an industrial of investment grade, B a high-yield consumer name, and MAIN an index of investment grade.
_RULES = {
    "spread delta": (
        np.outer([0.03, 0.085, 0.015], np.ones(5)),
        0.9 + 0.1 * np.eye(5),
        np.array([[0, 0.2, 0.45], [0.2, 0, 0.45], [0.45, 0.45, 0]]),
    ),
    "rates delta": (np.tile([0.0111, 0.0093, 0.0074, 0.0074, 0.0074], (2, 1)), _RATE_CORRELATIONS, (1 - np.eye(2)) / 2),
    "rates vega": (np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1))),
    "fx delta": (np.full((1, 1), 0.11), np.ones((1, 1)), np.zeros((1, 1))),
    "fx vega": (np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1))),
}


def basel(risk_class, sensitivities, of_cva, of_hedges):
    """Return a class's capital [market], where each of `Market.values` has a weight in CVA and in the hedges."""
    weights, within, between = _RULES[risk_class]
    cva, hedges = (
        weights[..., None] * np.einsum("fvm,v->fm", sensitivities, mix).reshape(*weights.shape, -1)
        for mix in (of_cva, of_hedges)
    )
    net = cva - hedges
    buckets = np.sqrt(np.einsum("bkm,kl,blm->bm", net, within, net) + 0.01 * np.sum(hedges**2, axis=1))
    sums = np.clip(net.sum(axis=1), -buckets, buckets)
    return np.sqrt(np.sum(buckets**2, axis=0) + np.einsum("bm,bc,cm->m", sums, between, sums))


@cache
def _sensitivities(years):
    """Return a date's sensitivities by class in all of its markets, with their state prices."""
    by_market, prices = zip(
        *((market.sensitivities(spreads), price) for market, spreads, price in later_markets(years)), strict=True
    )
    return {key: np.concatenate([one[key] for one in by_market], axis=-1) for key in CLASSES}, np.concatenate(prices)


@cache
def alive(name):
    """Return a name's chance of survival to each year."""
    return survival(fitted(SPREADS[name], discounts(PAR["EUR"])), np.arange(YEARS + 1))


def capital(risk_class, *, hedged, path_by_path):
    """Return a class's discounted capital in each year.

    That is its mean over the markets and the counterparties' defaults, or else the capital of the mean sensitivities.
    """
    profile = np.zeros(YEARS + 1)
    for years in range(YEARS):
        by_class, prices = _sensitivities(years)
        a, b, index = (alive(name)[years] for name in SPREADS)
        if not path_by_path:
            mean = (by_class[risk_class] @ prices)[..., None]
            profile[years] = basel(risk_class, mean, [a, b, 0, 0, 0], hedged * np.array([0, 0, a, index, 1]))[0]
            continue
        for has_a, has_b in product((0, 1), repeat=2):
            mixes = [has_a, has_b, 0, 0, 0], hedged * np.array([0, 0, has_a, index, 1])
            chance = (a if has_a else 1 - a) * (b if has_b else 1 - b)
            profile[years] += chance * basel(risk_class, by_class[risk_class], *mixes) @ prices
    return profile


def kva(profile):
    return COST * np.sum(profile[1:] + profile[:-1]) / 2

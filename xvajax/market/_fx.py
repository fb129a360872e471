"""How the quoted FX pairs link each currency to the job's own.

Spot rates, volatilities and the cross-currency basis each link the currencies by pairs of their own. So a job in EUR
with `fx/EURUSD` and `fx/EURGBP` may take its volatilities and its basis from EURUSD and GBPUSD.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax.market._quotes import Quotes


def other(pair: str, currency: str) -> str:
    """Return the pair's currency that is not `currency`."""
    return pair[3:] if pair[:3] == currency else pair[:3]


def inverse(pair: str) -> str:
    """Return the pair the other way round."""
    return pair[3:] + pair[:3]


class Routes:
    """One route from each currency to `base`, made of the earliest of some pairs that close no circle."""

    def __init__(self, base: str, pairs: Iterable[str]) -> None:
        self.base, kept = base, []
        joined_to: dict[str, set[str]] = {}
        for pair in pairs:
            if pair[3:] not in (group := joined_to.get(pair[:3], {pair[:3]})):
                group = group | joined_to.get(pair[3:], {pair[3:]})
                joined_to |= dict.fromkeys(group, group)
                kept.append(pair)
        self.link: dict[str, str] = {}  # the first pair of each currency's route
        self.currencies = [base]
        for reached in self.currencies:
            for pair in sorted(pair for pair in kept if reached in (pair[:3], pair[3:])):
                if pair != self.link.get(reached):
                    self.link[other(pair, reached)] = pair
                    self.currencies.append(other(pair, reached))

    def route(self, currency: str) -> list[str]:
        """Return the currencies from this one to the base, both included."""
        if currency not in self.currencies:
            raise InputError(f"needs a spot rate for {currency}; add the quote fx/{self.base}{currency}")
        return [currency] if currency == self.base else [currency, *self.route(other(self.link[currency], currency))]

    def between(self, pair: str) -> list[str]:
        """Return the links that lead from one of a pair's currencies to the other."""
        return [self.link[passed] for passed in sorted(set(self.route(pair[:3])) ^ set(self.route(pair[3:])))]

    def outer(self, pair: str) -> str:
        """Return the pair's currency that is further from the base; or if neither is, one that is not the dollar."""
        return max(sorted((pair[:3], pair[3:])), key=lambda currency: (len(self.route(currency)), currency != "USD"))

    def signs(self, currencies: Sequence[str], pairs: Sequence[str]) -> Float[np.ndarray, "currency pair"]:
        """Return the signs that sum the pairs' log rates to each currency's log value in the base."""
        signs = np.zeros((len(currencies), len(pairs)))
        for row, currency in enumerate(currencies):
            for passed in self.route(currency)[:-1]:
                signs[row, pairs.index(self.link[passed])] = 1 if self.link[passed][:3] == passed else -1
        return signs


class FxTree(Routes):
    """The routes along the pairs that are simulated. `spots` and `basis` are those of today's rates and curves.

    `models` has each pair with a section in `[models.fx]`, and whether that section gives its volatility.
    """

    def __init__(self, quotes: Quotes, base: str, models: Mapping[str, bool] | None = None) -> None:
        self.position = {quote.parts[0]: position for position, quote in quotes.of("fx")}
        self.spots = Routes(base, self.position)
        for pair in (pair for pair in self.position if pair not in self.spots.link.values()):
            problem = "follows from the other spot rates; remove it, so that each currency has one rate"
            if pair[:3] not in self.spots.currencies:
                problem = f"has no route to the job's currency; add fx/{base}{pair[:3]}"
            raise InputError(problem, quotes.rows[self.position[pair]].where)

        def named_in(*kinds: str) -> list[str]:
            return [quote.parts[0] for _, quote in quotes.of(*kinds)]

        models, volatile = models or {}, self._by_preference(named_in("fx_vol"))
        factors = [part for _, quote in quotes.of("correlation") for part in quote.parts]
        factors += [quote.parts[1] for _, quote in quotes.of("credit_correlation", "default_jump")]
        # A pair that has a smile, a model or a correlation is of use only if it is itself simulated.
        wanted = self._by_preference([*named_in("fx_smile"), *models, *factors])
        spot_pairs = self._by_preference(self.position)
        super().__init__(base, [*wanted, *volatile, *spot_pairs])
        self.currencies = self.spots.currencies
        priced = [f"{quote.parts[0][:3]}{quote.parts[1][:3]}" for _, quote in quotes.of("xccy")]
        self.basis = Routes(base, [*self._by_preference([*priced, *named_in("fx_points")]), *spot_pairs])
        self.fitted_to = self._fitted_to(volatile, [pair for pair, is_given in models.items() if is_given])

    def _by_preference(self, names: Iterable[str]) -> list[str]:
        """Return the pairs among some names, each once: first those with a spot quote, and in each lot the dollar's."""
        pairs: dict[frozenset[str], str] = {}
        for name in names:
            if (sides := frozenset((name[:3], name[3:]))) <= set(self.spots.currencies) and len(sides) == 2:
                pairs.setdefault(sides, inverse(name) if inverse(name) in self.position else name)
        return sorted(
            pairs.values(), key=lambda pair: (pair not in self.position, "USD" not in (pair[:3], pair[3:]), pair)
        )

    def _fitted_to(self, volatile: list[str], given: list[str]) -> dict[str, str]:
        """Map each simulated pair with no volatility of its own to a cross whose quotes fix it, in fitting order."""
        known = {spelling for pair in (*volatile, *given) for spelling in (pair, inverse(pair))}
        fitted_to: dict[str, str] = {}
        for _ in volatile:
            for cross in volatile:
                if len(unknown := [pair for pair in self.between(cross) if pair not in known]) == 1:
                    fitted_to[unknown[0]] = cross
                    known.add(unknown[0])
        return fitted_to

    def quoted(self, pair: str) -> str:
        """Return the pair as it is simulated, which may be the other way round."""
        if len(links := self.between(pair)) != 1:
            raise InputError(f"{pair} is not simulated itself, but follows from {' and '.join(links)}; name those")
        return links[0]

    def calibrated_by(self, pair: str) -> str:
        """Return the simulated pair whose volatility the options on `pair` fix.

        If there is none, return `pair` itself, with its currencies in alphabetical order.
        """
        if len(links := self.between(pair)) == 1:
            return links[0]
        fitted = (link for link, cross in self.fitted_to.items() if pair in (cross, inverse(cross)))
        return next(fitted, min(pair, inverse(pair)))

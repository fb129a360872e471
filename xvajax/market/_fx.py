"""The quoted FX pairs, as a tree that links each currency to the job's own."""

from collections.abc import Sequence

import numpy as np

from xvajax._errors import InputError
from xvajax.market._quotes import Quotes


class FxTree:
    """For each currency with a route to `base`, the quoted pair that is the first step of that route."""

    def __init__(self, quotes: Quotes, base: str) -> None:
        self.base = base
        self.position = {quote.parts[0]: position for position, quote in quotes.of("fx")}
        self.link: dict[str, str] = {}
        self.currencies = [base]
        for reached in self.currencies:
            for pair in sorted(pair for pair in self.position if reached in (pair[:3], pair[3:])):
                if pair == self.link.get(reached):
                    continue
                currency = other(pair, reached)
                if currency in self.currencies:
                    problem = "follows from the other spot rates; remove it, so that each currency has one rate"
                    raise InputError(problem, quotes.rows[self.position[pair]].where)
                self.link[currency] = pair
                self.currencies.append(currency)
        for pair in sorted(self.position.keys() - set(self.link.values())):
            problem = f"has no route to the job's currency; add fx/{base}{pair[:3]}"
            raise InputError(problem, quotes.rows[self.position[pair]].where)

    def route(self, currency: str) -> list[str]:
        """The currencies from this one to the base, both included."""
        if currency not in self.currencies:
            raise InputError(f"needs a spot rate for {currency}; add the quote fx/{self.base}{currency}")
        return [currency] if currency == self.base else [currency, *self.route(other(self.link[currency], currency))]

    def signs(self, currencies: Sequence[str], pairs: Sequence[str]) -> np.ndarray:
        """[currency, pair]: the log value of a currency in the base, as a sum of the pairs' log rates."""
        signs = np.zeros((len(currencies), len(pairs)))
        for row, currency in enumerate(currencies):
            for passed in self.route(currency)[:-1]:
                signs[row, pairs.index(self.link[passed])] = 1 if self.link[passed][:3] == passed else -1
        return signs

    def quoted(self, pair: str) -> str:
        """The pair as its spot rate is quoted, which may be the other way round."""
        for name in (pair, pair[3:] + pair[:3]):
            if name in self.position:
                return name
        raise InputError(f"{pair} has no spot rate of its own; use a pair that has an fx/ quote, or add fx/{pair}")

    def outer(self, pair: str) -> str:
        """Of a quoted pair's two currencies, the one further from the base."""
        return pair[:3] if self.link.get(pair[:3]) == self.quoted(pair) else pair[3:]


def other(pair: str, currency: str) -> str:
    """The pair's other currency."""
    return pair[3:] if pair[:3] == currency else pair[:3]

"""Assets' forward prices. Their logs are linear in the assets' levels, which are linear in transformed quotes."""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from xvajax._errors import InputError, choices, located
from xvajax.conventions import CLASSES, Conventions, Tenor, days, years_between
from xvajax.market._fixings import Fixings
from xvajax.market._inflation import PriceIndex
from xvajax.market._quotes import Quotes
from xvajax.numerics import hats

# The class of asset whose curve each kind of quote builds.
CURVE_KINDS = {"equity": "equity", "dividend": "equity", "commodity": "commodity", "inflation": "inflation"}
_EXAMPLES = {"equity": "", "commodity": "/2026-06-30", "inflation": "/10Y"}


class Pillar(NamedTuple):
    """A quote, and the date on which its instrument delivers."""

    date: np.datetime64
    position: int
    kind: str


class _Curve(NamedTuple):
    matrix: Float[np.ndarray, "level input"]  # the inputs are 1 and each transformed quote; the first level is 1
    weights: Callable[[np.ndarray], Float[np.ndarray, "date level"]]


def missing_quotes(asset: str) -> str:
    """Return an example of the quotes that build an asset's curve."""
    return asset + _EXAMPLES[asset.partition("/")[0]]


class AssetCurves:
    """The forward curves of a job's equities, commodities and inflation indices.

    Quotes are transformed: a price enters as its log, a dividend yield as it is, and an inflation rate K as ln(1 + K).
    """

    def __init__(self, quotes: Quotes, fixings: Fixings, conventions: Conventions) -> None:
        self._quotes, self._fixings, self._conventions = quotes, fixings, conventions
        self.pillars = pillars_by_asset(quotes, fixings.as_of, conventions)
        self._curves: dict[str, _Curve] = {}
        for asset, pillars in self.pillars.items():
            with located(quotes.rows[pillars[0].position].where):
                self._curves[asset] = getattr(self, f"_{asset.partition('/')[0]}")(asset, pillars)
        sizes = np.cumsum([0, *(len(curve.matrix) for curve in self._curves.values())])
        self.offset, self.size = dict(zip(self._curves, sizes.tolist(), strict=False)), int(sizes[-1])

    def matrix(self) -> np.ndarray:
        """Return the matrix to the levels from 1 followed by the transformed quotes, in the order of `pillars`."""
        blocks = [curve.matrix for curve in self._curves.values()]
        constants = np.concatenate([block[:, 0] for block in blocks])
        return np.column_stack([constants, block_diag(*(block[:, 1:] for block in blocks))])

    def weights(self, asset: str, dates: np.ndarray) -> Float[np.ndarray, "date level"]:
        """Return the weights, on an asset's own levels, of its log forward price (discounted, for an equity)."""
        if asset not in self._curves:
            hint = f" (of the assets with quotes, {choices(asset, self._curves)})" if self._curves else ""
            raise InputError(f"needs the price of {asset}; add quotes such as {missing_quotes(asset)}{hint}")
        return self._curves[asset].weights(dates)

    def _equity(self, asset: str, pillars: list[Pillar]) -> _Curve:
        if pillars[0].kind != "equity":
            raise InputError(f"needs the spot price; add the quote {asset}")
        as_of = self._fixings.as_of
        knots = years_between(as_of, [pillar.date for pillar in pillars[1:]])

        def weights(dates: np.ndarray) -> np.ndarray:
            times = years_between(as_of, dates)
            return np.column_stack([0 * times, 1 + 0 * times, -times[:, None] * hats(times, knots)])

        return _Curve(np.eye(len(pillars) + 1), weights)

    def _commodity(self, asset: str, pillars: list[Pillar]) -> _Curve:
        knots = days([pillar.date for pillar in pillars]).astype(float)
        return _Curve(
            np.eye(len(pillars) + 1), lambda dates: np.pad(hats(dates.astype(float), knots), ((0, 0), (1, 0)))
        )

    def _inflation(self, asset: str, pillars: list[Pillar]) -> _Curve:
        """Return the curve of an inflation index.

        The log index, less its season, is linear in the month between the last published one and the pillars.
        """
        index, dates = PriceIndex(asset, self._fixings, self._conventions), days([pillar.date for pillar in pillars])
        knots = np.append(index.last, index.months(dates)[0][1]).astype(float)
        if (np.diff(knots) <= 0).any():
            raise InputError("has no month of its own that is still to be published; remove it")
        start = np.log(index.published(index.last)) - index.season(index.last)

        def weights(dates: np.ndarray) -> np.ndarray:
            months, shares = index.months(dates)
            known, at = months <= index.last, months.astype(float)
            trend = hats(at.ravel(), knots).reshape(*at.shape, len(knots))
            beyond = np.maximum(at - knots[-1], 0) / (knots[-1] - knots[-2])
            trend[..., -2:] += beyond[..., None] * [-1, 1]
            trend[..., 0] = trend[..., 0] * start + index.season(months)
            trend[known] = 0
            trend[known, 0] = np.log([index.published(month) for month in months[known]])
            return np.sum(shares[..., None] * trend, axis=0)

        at_pillars, years = weights(dates), [self._quotes.rows[pillar.position].parts[1].years for pillar in pillars]
        wanted = np.column_stack([np.log(index.known(self._fixings.as_of) or 1) - at_pillars[:, 0], np.diag(years)])
        return _Curve(np.vstack([np.eye(1, len(pillars) + 1), np.linalg.solve(at_pillars[:, 1:], wanted)]), weights)


def pillars_by_asset(quotes: Quotes, as_of: np.datetime64, conventions: Conventions) -> dict[str, list[Pillar]]:
    """Return each asset's quotes by rising date. Settings for an asset that has none are refused."""
    by_asset, names = defaultdict[str, list[Pillar]](list), dict[str, str]()
    for position, quote in quotes.of(*CURVE_KINDS):
        name, term = quote.parts[0], (*quote.parts, Tenor())[1]
        asset = f"{CURVE_KINDS[quote.kind]}/{name}"
        date = term.after(as_of) if isinstance(term, Tenor) else days(term)
        with located(quote.where):
            conventions.asset(asset)
            if names.setdefault(name, asset) != asset or name in conventions.indices:
                raise InputError(f"{name} is also {names[name] if names[name] != asset else 'a rate'}; rename one")
            if date < as_of:
                raise InputError("has expired; remove it")
        by_asset[asset].append(Pillar(date[()], position, quote.kind))
    for pillars in by_asset.values():
        pillars.sort()
        for first, second in (pair for pair in pairwise(pillars) if pair[0].date == pair[1].date):
            problem = f"ends with {quotes.rows[first.position].where}; keep one of them"
            raise InputError(problem, quotes.rows[second.position].where)
    for kind in CLASSES:
        for name in (name for name in getattr(conventions.assets, kind) if f"{kind}/{name}" not in by_asset):
            remedy = f"add quotes such as {missing_quotes(f'{kind}/{name}')}, or remove the section"
            raise InputError(f"has no quotes; {remedy}", key=f"assets.{kind}.{name}")
    return dict(sorted(by_asset.items()))

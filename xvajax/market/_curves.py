"""The layout of today's curves.

Every log discount factor and log FX rate is linear in one vector of *levels*, with weights that depend on dates alone.
The levels are in turn linear in the zero rates at the pillars, the log spot quotes, the futures' variances and the
assets' quotes.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import block_diag

from xvajax._errors import InputError
from xvajax._records import Currency, Record
from xvajax.conventions import Conventions, IndexName, currency_of, is_asset, years_between
from xvajax.market._assets import AssetCurves
from xvajax.market._fx import FxTree
from xvajax.numerics import Array, Interpolation, knot_values, log_discount_terms, log_discount_weights

Weights: TypeAlias = sparse.csr_array


class CurveSettings(Record):
    """How curves interpolate, and for each currency that does not discount on its overnight index, the index to use."""

    interpolation: Interpolation = "log-linear"
    discount: dict[Currency, IndexName] = {}


def basis_curve(currency: str) -> str:
    """Return the name of the cross-currency spread over a currency's own discount curve."""
    return f"{currency} cross-currency basis"


class Curves:
    """Turns dates into weights on the levels. Each method returns a sparse matrix [date, level]."""

    def __init__(
        self,
        as_of: np.datetime64,
        pillars: Mapping[str, np.ndarray],
        futures: Sequence[str],
        fx: FxTree,
        assets: AssetCurves,
        conventions: Conventions,
        settings: CurveSettings,
    ) -> None:
        self.as_of, self.fx, self.futures, self.assets = as_of, fx, list(futures), assets
        self._conventions, self._settings = conventions, settings
        self._pillars = {name: years_between(as_of, dates) for name, dates in pillars.items()}
        self._knots = [knot_values(times, settings.interpolation) for times in self._pillars.values()]
        offsets = np.cumsum([0, *map(len, self._knots)])
        self._offset = dict(zip(self._pillars, offsets, strict=False))
        self._first_spot = int(offsets[-1])
        self._first_asset = self._first_spot + len(fx.currencies) + len(self.futures)
        self.size = self._first_asset + assets.size
        self._valued: set[str] = set()

    def require(self, index: str) -> None:
        """Refuse an index that no quote builds a curve for."""
        if index not in self._pillars:
            kind = "ois" if self._conventions.index(index).overnight else "swap"
            raise InputError(f"needs the {index} curve; add quotes such as {kind}/{index}/5Y")

    def require_value(self, currency: str) -> None:
        """Refuse a currency or an asset that has no `log_value`."""
        if currency not in self._valued:
            self.log_value(currency, np.atleast_1d(self.as_of))
            self._valued.add(currency)

    def discount_index(self, currency: str) -> str:
        """Return the index that a currency discounts on in its own market."""
        if name := self._settings.discount.get(currency):
            self.require(name)
            return name
        indices = self._conventions.indices
        overnight = [
            name for name in self._pillars if name in indices and name[:3] == currency and indices[name].overnight
        ]
        if len(overnight) != 1:
            home = self._conventions.home_index(currency)
            if home.name in self._pillars and not self._conventions.has_overnight_index(currency):
                return home.name
            quotes = f"add quotes such as ois/{home.name}/5Y, or " if home.overnight and not overnight else ""
            raise InputError(
                f"needs one {currency} discount curve and finds {len(overnight)} overnight curves; "
                f'{quotes}name an index in job.toml, as in [curves] discount.{currency} = "INDEX"'
            )
        return overnight[0]

    def log_discount(self, curve: str, dates: np.ndarray) -> Weights:
        """Return the weights of ln P(date) on one curve."""
        self.require(curve)
        times = years_between(self.as_of, dates)
        weights = log_discount_weights(self._pillars[curve], times, self._settings.interpolation)
        return self._among_levels(weights, self._offset[curve])

    def log_discount_at(self, curve: str, levels: Array, times: Array) -> Array:
        """Return ln P(time) itself on one curve, for levels and times that may be traced."""
        self.require(curve)
        columns, weights = log_discount_terms(self._pillars[curve], times, self._settings.interpolation)
        terms = (weight * levels[column + self._offset[curve]] for column, weight in zip(columns, weights, strict=True))
        return reduce(add, terms)

    def log_spot(self, currency: str, dates: np.ndarray) -> Weights:
        """Return the weights of the log spot value of a currency in the job's currency, repeated for each date."""
        return self._level(self._first_spot + self.fx.currencies.index(self.fx.route(currency)[0]), len(dates))

    def future_variance(self, index: str, dates: np.ndarray) -> Weights:
        """Return the weights of the square of an index's `future_vol` quote, repeated for each date."""
        return self._level(self._first_spot + len(self.fx.currencies) + self.futures.index(index), len(dates))

    def log_local(self, currency: str, dates: np.ndarray) -> Weights:
        """Return the weights of ln P(date) in a currency's own market, where collateral is in that currency."""
        return self.log_discount(self.discount_index(currency), dates)

    def funding_curves(self, currency: str) -> list[str]:
        """Return a currency's own discount curve, and any cross-currency bases between it and the job's currency."""
        bases = map(basis_curve, self.fx.basis.route(currency))
        return [self.discount_index(currency), *(curve for curve in bases if curve in self._pillars)]

    def log_funded(self, currency: str, dates: np.ndarray) -> Weights:
        """Return the weights of ln P(date) with the cross-currency basis against the job's currency."""
        return reduce(add, (self.log_discount(curve, dates) for curve in self.funding_curves(currency)))

    def log_value(self, currency: str, dates: np.ndarray) -> Weights:
        """Return the weights of the log value today of one unit of a currency or an asset that is paid on each date.

        The value is in the job's currency.
        """
        if is_asset(currency):
            return self.log_forward(currency, dates) + self.log_value(currency_of(currency), dates)
        return self.log_funded(currency, dates) + self.log_spot(currency, dates)

    def log_forward(self, asset: str, dates: np.ndarray) -> Weights:
        """Return the weights of an asset's log forward price.

        For an inflation index, that is the level that each date is expected to read.
        """
        weights = self.log_prepaid(asset, dates)
        return weights - self.log_local(currency_of(asset), dates) if asset.startswith("equity/") else weights

    def log_prepaid(self, asset: str, dates: np.ndarray) -> Weights:
        """Return the weights of the log of an equity's spot price less its dividends up to each date."""
        weights = Weights(self.assets.weights(asset, dates))
        return self._among_levels(weights, self._first_asset + self.assets.offset[asset])

    def each(self, method: Callable[[str, np.ndarray], Weights], names: Any, dates: np.ndarray) -> Weights:
        """Apply one of the methods above with a name for each date. An empty name gives a row of zeros."""
        codes, distinct = pd.factorize(np.asarray(names, dtype=object))
        shape, counts, parts = (len(dates), self.size), np.zeros(len(dates) + 1, int), []
        for code, name in enumerate(distinct):
            if name:
                rows = np.flatnonzero(codes == code)
                parts.append((rows, part := method(name, dates[rows])))
                counts[rows + 1] = np.diff(part.indptr)
        starts = np.cumsum(counts)
        data, columns = np.zeros(starts[-1]), np.zeros(starts[-1], int)
        for rows, part in parts:
            places = np.arange(part.nnz) + np.repeat(starts[rows] - part.indptr[:-1], counts[rows + 1])
            data[places], columns[places] = part.data, part.indices
        total = Weights((data, columns, starts), shape=shape)
        total.sum_duplicates()
        total.eliminate_zeros()
        return total

    def level_matrix(self) -> Float[np.ndarray, "level input"]:
        """Return the matrix that takes the curves' inputs to the levels.

        The inputs are the zero rates, the log spots in the order of `fx.position`, the futures' variances, and the
        assets' inputs.
        """
        pairs = list(self.fx.position)
        signs = self.fx.spots.signs(self.fx.currencies, pairs)
        assets = [self.assets.matrix()] if self.assets.size else []
        matrix = block_diag(*self._knots, signs, np.eye(len(self.futures)), *assets)
        # A spot quote is for delivery on the spot date, so today's rate is that forward discounted back.
        for column, pair in enumerate(pairs):
            delivery = np.atleast_1d(self._conventions.pair(pair).spot(self.as_of))
            carry = (self.log_funded(pair[3:], delivery) - self.log_funded(pair[:3], delivery)) @ matrix
            matrix[self._first_spot : self._first_spot + len(signs)] += signs[:, [column]] * carry
        return matrix

    def _among_levels(self, weights: Weights, first: int) -> Weights:
        """Widen the weights on one curve's levels, which begin at the position `first`, to all the levels."""
        return Weights((weights.data, weights.indices + first, weights.indptr), shape=(weights.shape[0], self.size))

    def _level(self, column: int, count: int) -> Weights:
        return Weights((np.ones(count), np.full(count, column), np.arange(count + 1)), shape=(count, self.size))

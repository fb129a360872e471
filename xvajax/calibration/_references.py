"""The credit names that derivatives are on, and the counterparties that are correlated with them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import Int

from xvajax._errors import InputError
from xvajax.curves import CreditContracts, CreditCurve, CreditNames, CreditSettings
from xvajax.market import Quotes
from xvajax.numerics import Array, pytree
from xvajax.products import Protection
from xvajax.simulation import Drivers, Names, References


@pytree
class ReferenceSystem:
    """The credit curves and loadings that turn quotes into `References`."""

    curves: CreditCurve  # stacked by name
    contracts: CreditContracts
    loading: Int[Array, " name"]  # the position of its quote

    def solve(self, quotes: Array, levels: Array) -> tuple[References, Array]:
        """Bootstrap the names' hazard rates, and return their `References` with whether each one's quotes are met."""
        curve_quotes = quotes[self.curves.quote]
        solve = jax.vmap(CreditCurve.solve, (0, 0, None, None))
        hazards, met = solve(self.curves, curve_quotes, self.contracts, levels)
        return References(hazards, 1 - curve_quotes[:, -1], quotes[self.loading]), met


@dataclass(frozen=True)
class ReferencePlan:
    """The credit names that a job simulates. Those that trades are on come first in `names`, and have pool `sizes`."""

    names: list[str]
    sizes: dict[str, int]
    information: float
    system: ReferenceSystem

    @classmethod
    def of(
        cls,
        references: Mapping[str, str],
        parties: Iterable[str],
        credit: CreditNames,
        quotes: Quotes,
        settings: CreditSettings,
    ) -> Self:
        """Plan the `references`, and any `parties` that have a loading on the credit factor.

        `references` maps each name that a trade is on to a place that needs it.
        """
        loadings = {quote.parts[0]: position for position, quote in quotes.of("credit_loading")}
        for name in (name for name in references if name not in loadings):
            problem = f"needs the loading of {name!r} on the credit factor; add credit_loading/{name}"
            raise InputError(problem, references[name])
        names = list(dict.fromkeys([*sorted(references), *(name for name in parties if name in loadings)]))
        curves = jax.tree.map(lambda rows: rows[[credit.names.index(name) for name in names]], credit.curves)
        for name, positions, used in zip(names, curves.quote, curves.used, strict=True):
            if positions.max() >= len(quotes.rows) or not used.any():
                problem = f"is not supported for {name!r}, which has no CDS or bond quotes of its own"
                raise InputError(problem, quotes.rows[loadings[name]].where)
        system = ReferenceSystem(curves, credit.contracts, np.array([loadings[name] for name in names]))
        return cls(names, {name: settings.pool_size(name) for name in sorted(references)}, settings.information, system)

    @property
    def positions(self) -> np.ndarray:
        """Return the positions of the quotes that the names read."""
        return np.append(self.system.curves.quote, self.system.loading)

    def first_row(self, name: str) -> int:
        """Return the first row of a name's own draws."""
        return sum(list(self.sizes.values())[: self.names.index(name)])

    def seen(self, pairs: Sequence[tuple[str, int]]) -> Names:
        """Return the `Names` for some pairs of a credit name and the number of a netting set."""
        rows, curves = np.array([self.names.index(name) for name, _ in pairs]), self.system.curves
        return Names(rows, np.array([number for _, number in pairs]), curves.since[rows], curves.width[rows])

    def checked_size(self, trade: Protection, counterparty: str, drivers: Drivers) -> int:
        """Return the size of the pool that a trade is on, or raise an error if the trade is not supported."""
        size = self.sizes[trade.reference]
        if trade.reference == counterparty:
            raise InputError("protection on the counterparty itself is not supported; remove it", key="reference")
        if size == 1 and trade.layer != (0, 1):
            problem = f"a tranche needs an index; list {trade.reference!r} in indices under [credit]"
            raise InputError(problem, key="reference")
        if trade.swap and (size > 1 or drivers.with_factors([trade.currency])[1:]):
            raise InputError("a contingent CDS on an index, or with several factors of rates, is not supported")
        return size

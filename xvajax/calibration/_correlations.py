"""The correlation matrix of the model's drivers, from quotes."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from xvajax._errors import InputError, choices, located
from xvajax.calibration._parts import MarketData
from xvajax.numerics import Array, pytree, static

# A repaired matrix keeps this much of every direction, so that its Cholesky factor has moderate derivatives.
_REPAIRED_EIGENVALUE = 1e-6
_ROUNDING = 1e-13


def driver_of(factor: str, market: MarketData) -> str:
    """Return a factor's name among the drivers, and refuse one that no model of this market could have."""
    name, _, part = factor.partition(":")
    if part == "basis":
        market.conventions.index(name)
    elif "-" in name:
        assets = {asset.partition("/")[2]: asset for asset in market.curves.assets.pillars}
        if name not in assets:
            raise InputError(f"{name} is not an asset with quotes; {choices(name, assets)}")
        if part not in ("", {"inflation": "real", "commodity": "long"}.get(assets[name].partition("/")[0])):
            raise InputError(f"{assets[name]} has no factor {part!r}; remove that part")
    elif part not in (("", "2", "3") if len(name) == 3 else ("",)):
        raise InputError(f"{name} has no factor {part!r}; remove that part")
    elif len(name) == 6:
        return market.curves.fx.quoted(name)
    else:
        market.conventions.home_index(name)
    return factor


def check_third_factor(name: str, drivers: Sequence[str]) -> None:
    """Refuse a third factor of a currency that is simulated without one."""
    if name.endswith(":3") and name[:3] in drivers and name not in drivers:
        raise InputError(f"{name[:3]} has no factor '3'; remove that part")


@pytree
class Correlations:
    """The quoted correlations: for each entry of the matrix, its quote's position, and a sign that is 0 with none."""

    quote: Int[Array, "driver driver"]
    sign: Float[Array, "driver driver"]
    usual: Float[Array, "driver driver"]  # the entries that have no quote
    repair: bool = static()

    @classmethod
    def of(cls, drivers: Sequence[str], market: MarketData, repair: bool, past: pd.DataFrame | None) -> Self:
        """Place each quote in the matrix. `past` has the historical correlations by driver, for the rest."""
        position, sign, eye = np.zeros((len(drivers),) * 2, int), np.zeros((len(drivers),) * 2), np.eye(len(drivers))
        seen: dict[frozenset[str], str] = {}
        for place, quote in market.quotes.of("correlation"):
            with located(quote.where):
                names = [driver_of(name, market) for name in quote.parts]
                for name in names:
                    check_third_factor(name, drivers)
                if names[0] == names[1]:
                    raise InputError("correlates a factor with itself; remove it")
                if (first := seen.setdefault(frozenset(names), quote.where)) != quote.where:
                    raise InputError(f"repeats {first}; keep one of them")
            if set(names) <= set(drivers):
                entries = [drivers.index(name) for name in names], [drivers.index(name) for name in names[::-1]]
                inverted = sum(name != written for name, written in zip(names, quote.parts, strict=True))
                position[entries], sign[entries] = place, (-1) ** inverted
        usual = 0.0 if past is None else past.reindex(index=list(drivers), columns=list(drivers)).fillna(0).to_numpy()
        return cls(position, sign, eye + usual * (1 - eye) * (sign == 0), repair)

    def quoted(self, quotes: Array) -> Float[Array, "driver driver"]:
        """Return the matrix as it is quoted, before any repair."""
        return self.usual + self.sign * quotes[self.quote]

    def alone(self, quotes: Array) -> Array:
        """Return the quotes, with derivatives for the correlations alone."""
        is_correlation = jnp.zeros(len(quotes), bool).at[self.quote].max(self.sign != 0)
        return jnp.where(is_correlation, quotes, jax.lax.stop_gradient(quotes))

    def matrix(self, quotes: Array) -> tuple[Float[Array, "driver driver"], Bool[Array, ""]]:
        """Return the matrix to use, and whether it is valid.

        A repair scales all correlations down by the least that will do.
        """
        matrix, eye = self.quoted(quotes), jnp.eye(len(self.sign))
        if len(eye) == 1:
            return eye, jnp.array(True)
        # Holding the eigenvector keeps derivatives finite when other eigenvalues coincide.
        weakest = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))[1][:, 0]
        least = weakest @ matrix @ weakest
        if not self.repair:
            return matrix, least >= -_ROUNDING
        lift = jnp.where(least < -_ROUNDING, _REPAIRED_EIGENVALUE - least, 0.0)
        return (matrix + lift * eye) / (1 + lift), jnp.array(True)

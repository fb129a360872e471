"""Swaption volatilities at any expiry, tenor and strike: SABR at each quoted smile, corrected to return its quotes."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from xvajax.calibration._sabr import Sabr, fitted_sabr
from xvajax.numerics import Array, Spline, neighbours, pytree, static

# Past the outermost quote, a smile levels off over so many of the forward's standard deviations.
_WING = 3.0


@pytree
class _Smile:
    """One expiry and tenor's smile. Several stack on leading axes."""

    sabr: Sabr
    residual: Spline  # the log of the quote over SABR's volatility, by offset
    centre: Float[Array, "*smile"]  # the volatility at the money
    edges: Float[Array, "*smile 2"]  # the lowest and the highest quoted offset
    wings: Float[Array, "*smile 2"]  # how far past each of those SABR is ever read

    @classmethod
    def fitted(
        cls, forward: Array, expiry: Array, offsets: Array, volatilities: Array, beta: float, shift: float
    ) -> tuple[Self, Bool[Array, ""]]:
        """Fit one smile, as `fitted_sabr` does."""
        sabr, settled = fitted_sabr(forward, expiry, offsets, volatilities, beta, shift)
        offsets = jax.lax.stop_gradient(offsets)
        edges, used = jnp.stack([offsets.min(), offsets.max()]), (offsets != 0).at[0].set(True)
        residual = Spline.through(offsets, used, jnp.log(volatilities / sabr.volatility(offsets)), jnp.abs(edges).max())
        lower = upper = _WING * volatilities[0] * jnp.sqrt(expiry)
        if beta:
            # The expansion fails near the shift, so the lower wing goes at most half of the way there.
            lower = 1 / (1 / upper + 2 / jnp.maximum(forward + shift + edges[0], 1e-6))
        return cls(sabr, residual, volatilities[0], edges, jnp.stack([lower, upper])), settled

    def ratio(self, offset: Array) -> jax.Array:
        """Return the volatility at a strike over that at the money."""
        is_low = offset < 0
        edge, wing = (jnp.where(is_low, pair[..., 0], pair[..., 1]) for pair in (self.edges, self.wings))
        is_outside = jnp.abs(offset) > jnp.abs(edge)
        read_at = jnp.where(is_outside, edge + wing * jnp.tanh((offset - edge) / wing), offset)
        return self.sabr.volatility(read_at) * jnp.exp(self.residual(offset)) / self.centre


@pytree
class _Matrix:
    """Values by expiry and tenor. Each expiry has its own tenors, and a short row repeats its last."""

    expiries: Float[Array, "*copy expiry"]
    tenors: Float[Array, "*copy expiry tenor"]
    values: Any  # arrays [*copy, expiry, tenor, ...]

    @classmethod
    def of(cls, points: Sequence[tuple[float, float, int]]) -> Self:
        """Arrange the numbers of some points, each of which follows its expiry and tenor."""
        rows = defaultdict(list)
        for expiry, tenor, number in sorted(points):
            rows[expiry].append((tenor, number))
        width = max(map(len, rows.values()))
        table = np.array([row + row[-1:] * (width - len(row)) for row in rows.values()], float)
        return cls(np.array(list(rows), float), table[..., 0], table[..., 1].astype(int))

    def filled(self, by_number: Any) -> "_Matrix":
        """Return the matrix with each point's number replaced by its row of a pytree."""
        return _Matrix(self.expiries, self.tenors, jax.tree.map(itemgetter(self.values), by_number))

    def corners(self, expiry: Array, tenor: Array) -> tuple[Any, jax.Array]:
        """Return the values [..., 2, 2] around a point, and their weights: linear in tenor, and then in expiry."""
        expiries, tenors = jax.lax.stop_gradient((jnp.asarray(self.expiries), jnp.asarray(self.tenors)))
        row, of_row = neighbours(expiries, expiry)
        column, of_column = neighbours(tenors[row], tenor[..., None])
        values = jax.tree.map(lambda table: jnp.asarray(table)[row[..., None], column], self.values)
        return values, of_row[..., None] * of_column


@pytree
class SwaptionCube:
    """One index's swaption volatilities at any expiry, tenor and strike. It returns each of its quotes exactly.

    `sabr_cube` and `Engine.volatilities` make one. It is a pytree, so it can go into and come out of functions under
    `jit`, `grad` and `vmap`.
    """

    _at_the_money: _Matrix
    _smiles: _Matrix | None

    def __repr__(self) -> str:
        return f"SwaptionCube({'with a smile' if self._smiles else 'at the money'})"

    def normal_volatility(
        self, expiry: ArrayLike, tenor: ArrayLike, forward: ArrayLike, strike: ArrayLike
    ) -> jax.Array:
        """Return normal volatilities as decimals: that at the money, times the smile's ratio at strike − forward.

        Each factor is linear in tenor and then in expiry between its own quotes, and flat outside them. After the last
        smile's expiry, the smile keeps its shape in standard deviations.

        Args:
            expiry: years to the option's expiry, ACT/365F. The four arguments broadcast together.
            tenor: the swap's length, as its months over 12.
            forward: the swap's forward rate, as a decimal.
            strike: the strike, as a decimal of either sign.

        Returns:
            The volatilities, which are finite and positive at any strike.
        """
        expiry, tenor = jnp.broadcast_arrays(jnp.asarray(expiry, float), jnp.asarray(tenor, float))
        offset = jnp.asarray(strike, float) - jnp.asarray(forward, float)
        levels, weights = self._at_the_money.corners(expiry, tenor)
        volatility = jnp.sum(weights * levels, axis=(-2, -1))
        if not self._smiles:
            return volatility * jnp.ones_like(offset)
        smiles, weights = self._smiles.corners(expiry, tenor)
        last = jax.lax.stop_gradient(self._smiles.expiries[-1])
        offset = offset * jnp.sqrt(last / jnp.where(expiry > last, expiry, last))
        return volatility * jnp.sum(weights * smiles.ratio(offset[..., None, None]), axis=(-2, -1))

    def sabr(self) -> dict[str, jax.Array]:
        """Return SABR's best fit to each quoted smile, before the correction that returns the quotes exactly.

        Returns:
            Arrays [smile] of the `expiry`, `tenor`, `forward`, `alpha`, `nu` and `rho`, by rising expiry and tenor.
            They are empty if no smile is quoted. The cube must not be traced.
        """
        if not self._smiles:
            return dict.fromkeys(("expiry", "tenor", "forward", "alpha", "nu", "rho"), jnp.zeros(0))
        model, tenors = self._smiles.values.sabr, self._smiles.tenors
        columns = {"expiry": model.expiry, "tenor": tenors, "forward": model.forward}
        columns |= {"alpha": model.alpha, "nu": model.nu, "rho": model.rho}
        is_own = np.diff(tenors, axis=1, prepend=-1.0) > 0
        return {name: jnp.asarray(values)[is_own] for name, values in columns.items()}


@pytree
class CubeLayout:
    """Where each of some swaption quotes lies in its cube. All the cubes' smiles are fitted side by side."""

    matrices: list[tuple[_Matrix, _Matrix | None]]  # by cube: the quotes at the money, and the smiles
    # A smile's first quote is at the money, and a short one is padded with that.
    quote: Int[Array, "smile strike"]
    offsets: Float[Array, "smile strike"]
    expiry: Float[Array, " smile"]
    beta: float = static()
    shift: float = static()

    @classmethod
    def of(cls, cubes: Sequence[Sequence[tuple[float, float, float]]], beta: float, shift: float) -> Self:
        """Lay out each cube's quotes, which are numbered in turn. Each is an expiry, a tenor and an offset.

        No two of a cube's are the same, and each smile has a quote with the offset 0.
        """
        matrices, smiles, first = [], list[tuple[float, list[tuple[float, int]]]](), 0
        for quotes in cubes:
            points = defaultdict(list)
            for number, (expiry, tenor, offset) in enumerate(quotes, first):
                points[expiry, tenor].append((offset, number))
            strikes = {point: sorted(row, key=lambda strike: (strike[0] != 0, strike)) for point, row in points.items()}
            central = _Matrix.of([(*point, row[0][1]) for point, row in strikes.items()])
            own = [point for point, row in strikes.items() if len(row) > 1]
            numbered = [(*point, number) for number, point in enumerate(own, len(smiles))]
            matrices.append((central, _Matrix.of(numbered) if own else None))
            smiles, first = smiles + [(point[0], strikes[point]) for point in own], first + len(quotes)
        width = max((len(row) for _, row in smiles), default=1)
        table = np.reshape([row + row[:1] * (width - len(row)) for _, row in smiles], (-1, width, 2))
        expiries = np.array([expiry for expiry, _ in smiles], float)
        return cls(matrices, table[..., 1].astype(int), table[..., 0].astype(float), expiries, beta, shift)

    def fit(
        self, volatility: Float[Array, " quote"], forward: Float[Array, " smile"]
    ) -> tuple[list[SwaptionCube], Bool[Array, " smile"]]:
        """Return the cubes of some normal volatilities, and whether each smile's fit settled."""
        smiles: _Smile | None = None
        settled: Array = jnp.ones(0, bool)
        if len(self.quote):
            fit = jax.vmap(partial(_Smile.fitted, beta=self.beta, shift=self.shift))
            smiles, settled = fit(forward, self.expiry, self.offsets, volatility[self.quote])
        cubes = [SwaptionCube(at.filled(volatility), away and away.filled(smiles)) for at, away in self.matrices]
        return cubes, settled

"""Fits Cheyette's volatility to a swaption cube, one expiry after another."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax._errors import InputError
from xvajax.calibration import Fit, ModelContext, Option, Report, Swaptions, Values, flat_volatility, log_time_value
from xvajax.conventions import Tenor
from xvajax.market import RATE_SMILES, Quote
from xvajax.models._rates_model import smile_name
from xvajax.models.cheyette._density import Density, Step, Swap
from xvajax.models.cheyette._volatility import COEFFICIENTS, CheyetteVolatility, Variance, reach_of
from xvajax.numerics import Array, pytree, root_and_results, static
from xvajax.simulation import Drivers, Dynamics, rate_variance

STEPS = 4  # from one expiry to the next
# The strikes, as shares of the widest: that is the widest quoted, but no more than `_WIDEST` standard deviations.
_STRIKES, _WIDEST = np.array([-1.0, -0.5, 0.0, 0.5, 1.0]), 2.5
# Each coefficient sets one of these sums of the strikes' misses to 0: the level, the slope, the curvature, and so on.
_SUMS = np.array([[0, 0, 2, 0, 0], [-1, 0, 0, 0, 1], [1, 0, -2, 0, 1], [-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]]) / 2
# A coefficient's change from the expiry before is worth this much of a miss. It keeps the fit smooth in time where the
# quotes say little. A second cost grows steeply near `_LARGEST`, so that a cube out of reach still has a fit.
_STIFFNESS, _LARGEST = np.array([1e-5, 1e-4, 1e-4, 1e-3, 1e-3]), 5.0
_PERCENT = 0.01


class Expiry(NamedTuple):
    """The end of a time in which the coefficients are constant, and the swaption that fixes them."""

    date: np.datetime64
    like: Option | None  # the bootstrap's next swaption, if it has any left
    tenor: Tenor


def _swaps(swaptions: Swaptions, levels: Array, reversion: Array) -> Swap:
    annuity = swaptions.accrual * jnp.exp(swaptions.log_value(levels)) / swaptions.forward(levels)[1][:, None]
    return Swap(swaptions.weights(levels), annuity, swaptions.durations(reversion))


def _nth(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: rows[index], tree)


@pytree
class _Targets:
    """The swaptions that are fitted, one for each of the first expiries."""

    swaptions: Swaptions
    tenor: Float[Array, " expiry"]
    index: Int[Array, " expiry"]  # among `indices`
    widest: Float[Array, " expiry"]  # offset from the forward that is quoted
    indices: tuple[str, ...] = static()  # none, if only the level is fitted
    names: tuple[str, ...] = static()

    def volatilities(self, levels: Array, dynamics: Dynamics, bounds: Array) -> tuple[Array, Array]:
        """Return the strikes' offsets and their normal volatilities, as [expiry, strike].

        With no smile they are Hull-White's, which return the quotes and fill the gaps between them.
        """
        swaptions = replace(self.swaptions, shift=None)
        if not self.indices:
            central = swaptions.implied(levels, dynamics.reversion, dynamics.volatility, bounds)
            return jnp.zeros((len(central), len(_STRIKES))), jnp.tile(central[:, None], len(_STRIKES))
        forward, expiry = swaptions.forward(levels)[0][:, None], swaptions.expiry[:, None]

        def at(offsets: Array | float) -> Array:
            cubes = (dynamics.cubes["swaptions", index] for index in self.indices)
            each = [cube.normal_volatility(expiry, self.tenor[:, None], forward, forward + offsets) for cube in cubes]
            return jnp.stack(each)[self.index, np.arange(len(expiry))]

        offsets = _STRIKES * jnp.minimum(_WIDEST * at(0.0) * jnp.sqrt(expiry), self.widest[:, None])
        return offsets, at(offsets)


@pytree
class _Quoted:
    """All of the currency's swaption quotes."""

    swaptions: Swaptions  # one for each expiry and tenor
    quote: Int[Array, " quote"]
    swap: Int[Array, " quote"]
    expiry: Int[Array, " quote"]  # its number
    offset: Float[Array, " quote"]
    shift: Float[Array, " quote"]


@pytree
class CheyetteFit(Fit):
    """Sets the coefficients of `CheyetteVolatility`. Those that are not `free` come from the job's settings."""

    stage: ClassVar[int] = 0
    position: Int[Array, ""]  # of its currency
    bounds: Float[Array, "driver edge"]  # as in `Drivers`
    resets: Float[Array, " reset"]
    tolerance: Float[Array, ""]  # of the largest miss
    targets: _Targets | None
    quoted: _Quoted | None
    currency: str = static()
    free: tuple[int, ...] = static()
    expiries: int = static()

    @classmethod
    def of(
        cls,
        site: ModelContext,
        drivers: Drivers,
        expiries: list[Expiry],
        options: list[Option],
        resets: np.ndarray,
        free: tuple[int, ...],
        tolerance: float,
    ) -> Self:
        market, targets, quoted = site.market, None, None
        inputs = market.curves, market.fixings, market.conventions
        if free:
            fitted = [(expiry.like, expiry.date, expiry.tenor) for expiry in expiries if expiry.like]
            terms, positions = [(like.quote, *rest) for like, *rest in fitted], [like.position for like, *_ in fitted]
            indices = [quote.parts[0] for quote, *_ in terms]
            cubes, distinct = [market.cubes["swaptions", index] for index in indices], sorted(set(indices))
            targets = _Targets(
                Swaptions.like(terms, positions, drivers.currencies, *inputs),  # type: ignore[arg-type]
                np.array([tenor.years for *_, tenor in fitted]),
                np.array([distinct.index(index) for index in indices]),
                np.array([max(-cube.lowest, cube.highest) for cube in cubes]),
                tuple(distinct * (len(free) > 1)),
                tuple(f"{(date - market.curves.as_of).astype(int) / 365:.2g}Yx{tenor}" for _, date, tenor in fitted),
            )
        if options:
            swaps = {option.quote.parts[:2]: option.position for option in options}
            numbers, dates = dict(zip(swaps, range(len(swaps)), strict=True)), [expiry.date for expiry in expiries]
            quoted = _Quoted(
                Swaptions.of(list(swaps.values()), drivers.currencies, market.quotes, *inputs),
                np.array([option.position for option in options]),
                np.array([numbers[option.quote.parts[:2]] for option in options]),
                np.searchsorted(dates, [option.expiry for option in options]),
                np.array([option.quote.parts[2] if option.quote.kind in RATE_SMILES else 0.0 for option in options]),
                np.array([option.quote.lognormal_shift for option in options]),
            )
        position, counts = drivers.positions([site.name])[0], (site.name, free, len(expiries))
        return cls(position, drivers.bounds, resets / 365, np.array(tolerance), targets, quoted, *counts)

    @property
    def is_slow(self) -> bool:
        return bool(self.free)

    def _steps(self, dynamics: Dynamics, variance: Variance | None) -> Step:
        """Return the steps between all the resets."""
        a, volatility, bounds = (
            jnp.asarray(rows)[self.position] for rows in (dynamics.reversion, dynamics.volatility, self.bounds)
        )
        return Step.between(self.resets, a, rate_variance(a, volatility, bounds, self.resets), variance)

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        named = {name: value for name, value in given.items() if name.startswith(f"{self.currency}/")}
        settings = {name.partition("/")[2]: value for name, value in named.items()}
        variance = (
            Variance(settings["vol_of_vol"], settings["volatility_reversion"]) if "vol_of_vol" in settings else None
        )
        steps = self._steps(dynamics, variance)
        reach = reach_of(steps.after) / _PERCENT
        shape = settings.get("skew", 0.0) * reach, settings.get("curvature", 0.0) * reach**2
        coefficients = jnp.stack([0 * reach, *shape, 0 * reach, 0 * reach], axis=1)
        report: Report = {"met": jnp.array(True), "parameters": named}
        if self.targets:
            fitted, misses, settled = self._fitted(self.targets, levels, dynamics, steps, coefficients)
            coefficients += fitted[np.minimum(np.arange(len(reach)) // STEPS, len(fitted) - 1)]
            is_near = jnp.abs(misses).max(axis=1) <= self.tolerance
            report |= {"met": settled & is_near, "misses": misses, "settled": settled}
        law = CheyetteVolatility(self.resets[:-1], coefficients, steps.after, variance)
        return replace(dynamics, smiles=dynamics.smiles | {smile_name(self.currency): law}), report

    def _fitted(
        self, targets: _Targets, levels: Array, dynamics: Dynamics, steps: Step, given: Array
    ) -> tuple[Float[Array, "expiry 5"], Float[Array, "expiry strike"], Bool[Array, " expiry"]]:
        """Return the free coefficients, each strike's relative miss in volatility, and whether each fit settled."""
        offsets, volatilities = targets.volatilities(levels, dynamics, self.bounds)
        deviation = volatilities * jnp.sqrt(targets.swaptions.expiry)[:, None]
        wanted, vega = jax.jvp(lambda deviation: log_time_value(0.0, offsets, deviation), (deviation,), (deviation,))
        free, placed = np.array(self.free), np.eye(COEFFICIENTS)[np.array(self.free)]

        def equations(x: Array, inputs: tuple[Any, ...]) -> tuple[Array, tuple[Density, Array]]:
            (density, earlier), ((steps, given), swap, offsets, wanted, vega) = inputs
            later = _through(density, (steps, given + x @ placed))
            prices = later.prices(_nth(steps, -1), swap, offsets)
            misses = (jnp.log(jnp.maximum(prices, 1e-12)) - wanted) / vega
            return _SUMS[free] @ misses + _STIFFNESS[free] * (x - earlier) + (x / _LARGEST) ** 9 / 10, (later, misses)

        def fit(state: tuple[Density, Array], expiry: tuple[Any, ...]) -> tuple[Any, Any]:
            x, (later, misses), settled = root_and_results(equations, state[1], (state, expiry), max_step=0.5)
            return (later, x), (x @ placed, jax.lax.stop_gradient(misses), settled)

        start = Density.today(steps.turnover.shape[1]), jnp.zeros(len(free))
        swaps = _swaps(targets.swaptions, levels, dynamics.reversion)
        return jax.lax.scan(fit, start, (_by_expiry((steps, given), len(offsets)), swaps, offsets, wanted, vega))[1]

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        if not (quoted := self.quoted):
            return modelled
        law, swaptions = dynamics.smiles[smile_name(self.currency)], quoted.swaptions
        own = _by_expiry((self._steps(dynamics, law.variance), law.coefficients), self.expiries)

        today = Density.today(own[0].turnover.shape[-1])
        densities = jax.lax.scan(lambda density, expiry: (_through(density, expiry),) * 2, today, own)[1]
        by_expiry, swaps = (densities, _nth(own[0], np.s_[:, -1])), _swaps(swaptions, levels, dynamics.reversion)

        def price(option: tuple[Array, ...]) -> Array:
            return Density.prices(*_nth(by_expiry, option[0]), _nth(swaps, option[1]), option[2][None])[0]

        wanted = jnp.log(jnp.maximum(jax.lax.map(price, (quoted.expiry, quoted.swap, quoted.offset)), 1e-12))
        forward, root = swaptions.forward(levels)[0][quoted.swap], jnp.sqrt(swaptions.expiry)[quoted.swap, None]
        terms = forward[:, None], forward + quoted.offset, root, 0 * root, quoted.shift[:, None]
        return jnp.asarray(modelled).at[quoted.quote].set(flat_volatility(wanted, quotes[quoted.quote], *terms))

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        assert self.targets
        expiry = int(np.argmin(report["met"]))
        misses, quote = np.nan_to_num(report["misses"][expiry]), rows[np.asarray(self.targets.swaptions.quote)[expiry]]
        worst = int(np.argmax(np.abs(misses)))
        strike = ("lowest strike", "low strike", "forward", "high strike", "highest strike")[worst]
        problem = "is past its tolerance" if report["settled"][expiry] else "does not settle"
        missed = f"It misses the cube's {self.targets.names[expiry]} by {misses[worst]:+.1%} at the {strike}"
        remedy = f"check the smiles up to {quote.quote}, lower any vol_of_vol, or give skew and curvature"
        return InputError(f"its fit {problem}. {missed}; {remedy}", quote.where, f"models.rates.{self.currency}")


def _by_expiry(by_step: Any, count: int) -> Any:
    """Return the rows of the steps to the first `count` expiries, as [expiry, step]."""
    return jax.tree.map(lambda rows: rows[: count * STEPS].reshape(count, STEPS, *rows.shape[1:]), by_step)


def _through(density: Density, steps: tuple[Step, Array]) -> Density:
    """Carry a density through the `steps` to an expiry, which come with their coefficients."""
    return jax.lax.scan(lambda now, step: (now.advanced(*step), None), density, steps)[0]

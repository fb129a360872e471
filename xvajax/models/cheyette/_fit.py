"""Fits Cheyette's volatility to a swaption cube, one expiry after another."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax._errors import InputError
from xvajax.calibration import Caps, Fit, ModelContext, Option, Report, StrikeOptions, Swaptions, Values, log_time_value
from xvajax.conventions import Tenor
from xvajax.market import Quote
from xvajax.models._rates_model import smile_name
from xvajax.models.cheyette._density import Density, Step, Swap
from xvajax.models.cheyette._volatility import COEFFICIENTS, CheyetteVolatility, Variance, reach_of
from xvajax.numerics import Array, pytree, root_and_results, safe_sqrt, static, take
from xvajax.simulation import Caplet, Drivers, Dynamics, rate_variance

STEPS = 4  # from one expiry to the next
# The strikes, as shares of the widest: that is the widest quoted, but no more than `_WIDEST` standard deviations.
_STRIKES, _WIDEST = np.array([-1.0, -0.5, 0.0, 0.5, 1.0]), 3.0
# Each coefficient sets one of these sums of the strikes' misses to 0: the level, the slope, the curvature, and so on.
_SUMS = np.array([[0, 0, 2, 0, 0], [-1, 0, 0, 0, 1], [1, 0, -2, 0, 1], [-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]]) / 2
# A coefficient's change from the expiry before is worth this much of a miss. It keeps the fit smooth in time where the
# quotes say little. A second cost grows steeply near `_LARGEST`, so that a cube out of reach still has a fit.
_STIFFNESS, _LARGEST = np.array([1e-5, 1e-4, 1e-4, 1e-3, 1e-3]), 5.0
_PERCENT, _LEAST_PRICE = 0.01, 1e-12
# The share of its volatility by which the stiffness may leave a swaption of the bootstrap missed.
_AT_THE_MONEY = 1e-4


class Expiry(NamedTuple):
    """The end of a time in which the coefficients are constant, and the swaption that fixes them."""

    date: np.datetime64
    like: Option | None  # the bootstrap's next swaption, if it has any left
    tenor: Tenor


def _swaps(swaptions: Swaptions, levels: Array, reversion: Array) -> Swap:
    annuity = swaptions.accrual * jnp.exp(swaptions.log_value(levels)) / swaptions.forward(levels)[1][:, None]
    return Swap(swaptions.weights(levels), annuity, swaptions.durations(reversion))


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

        def within_reach(volatility: Array) -> Array:
            return jnp.minimum(_WIDEST * volatility * jnp.sqrt(expiry), self.widest[:, None])

        # A wing's deviation is at its own volatility, which is read where that at the money would put it.
        offsets = _STRIKES * within_reach(at(np.sign(_STRIKES) * within_reach(at(0.0))))
        return offsets, at(offsets)


@pytree
class CheyetteFit(Fit):
    """Sets the coefficients of `CheyetteVolatility`. Those that are not `free` come from the job's settings."""

    stage: ClassVar[int] = 0
    position: Int[Array, ""]  # of its currency
    bounds: Float[Array, "driver edge"]  # as in `Drivers`
    resets: Float[Array, " reset"]
    tolerance: Float[Array, ""]  # of the largest miss
    targets: _Targets | None
    quoted: dict[str, StrikeOptions]  # all of the currency's swaptions, and its caps
    currency: str = static()
    free: tuple[int, ...] = static()
    expiries: int = static()

    @classmethod
    def of(
        cls,
        site: ModelContext,
        drivers: Drivers,
        expiries: list[Expiry],
        resets: np.ndarray,
        free: tuple[int, ...],
        tolerance: float,
    ) -> Self:
        market, targets = site.market, None
        inputs = market.curves, market.fixings, market.conventions
        if free:
            fitted = [(expiry.like, expiry.date, expiry.tenor) for expiry in expiries if expiry.like]
            terms = [(like.quote, date, tenor) for like, date, tenor in fitted]
            positions = [like.position for like, _, _ in fitted]
            indices = [quote.parts[0] for quote, _, _ in terms]
            cubes, distinct = [market.cubes["swaptions", index] for index in indices], sorted(set(indices))
            targets = _Targets(
                Swaptions.like(terms, positions, drivers.currencies, *inputs),
                np.array([tenor.years for *_, tenor in fitted]),
                np.array([distinct.index(index) for index in indices]),
                np.array([max(-cube.lowest, cube.highest) for cube in cubes]),
                tuple(distinct * (len(free) > 1)),
                tuple(f"{(date - market.curves.as_of).astype(int) / 365:.2g}Yx{tenor}" for _, date, tenor in fitted),
            )
        own = {key: cube.at_the_money + cube.smile for key, cube in market.cubes.items() if key[1][:3] == site.name}
        by_kind = {kind: {key: options for key, options in own.items() if key[0] == kind} for kind, _ in own}
        quoted = {
            kind: StrikeOptions.of(cubes, (drivers.currencies, market.quotes, *inputs))
            for kind, cubes in by_kind.items()
        }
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
            prices = later.prices(take(steps, -1), swap, offsets)
            misses = (jnp.log(jnp.maximum(prices, _LEAST_PRICE)) - wanted) / vega
            return _SUMS[free] @ misses + _STIFFNESS[free] * (x - earlier) + (x / _LARGEST) ** 9 / 10, (later, misses)

        def fit(state: tuple[Density, Array], expiry: tuple[Any, ...]) -> tuple[Any, Any]:
            x, (later, misses), settled = root_and_results(equations, state[1], (state, expiry), max_step=0.5)
            return (later, x), (x @ placed, jax.lax.stop_gradient(misses), settled)

        start = Density.today(steps.turnover.shape[1]), jnp.zeros(len(free))
        swaps = _swaps(targets.swaptions, levels, dynamics.reversion)
        return jax.lax.scan(fit, start, (_by_expiry((steps, given), len(offsets)), swaps, offsets, wanted, vega))[1]

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        law = dynamics.smiles[smile_name(self.currency)]
        for kind, options in self.quoted.items():
            of_kind = self._of_caps if kind == "caps" else self._of_swaptions
            modelled = jnp.asarray(modelled).at[options.quote].set(of_kind(options, law, levels, dynamics))
        return modelled

    def _of_swaptions(
        self, options: StrikeOptions, law: CheyetteVolatility, levels: Array, dynamics: Dynamics
    ) -> Array:
        assert isinstance(options.terms, Swaptions)
        own = _by_expiry((self._steps(dynamics, law.variance), law.coefficients), self.expiries)
        today, expiry = Density.today(own[0].turnover.shape[-1]), options.terms.expiry[options.term]
        densities = jax.lax.scan(lambda density, steps: (_through(density, steps),) * 2, today, own)[1]
        by_expiry, swaps = (densities, take(own[0], np.s_[:, -1])), _swaps(options.terms, levels, dynamics.reversion)

        def price(option: tuple[Array, ...]) -> Array:
            density, step = take(by_expiry, option[0])
            return density.prices(step, take(swaps, option[1]), option[2][None])

        number = jnp.searchsorted(self.resets[STEPS::STEPS], expiry - 1e-9)
        prices = jnp.maximum(jax.lax.map(price, (number, options.term, options.level)), _LEAST_PRICE)
        return options.as_quoted(levels, jnp.log(prices), safe_sqrt(by_expiry[1].after[number] / expiry))

    def _of_caps(self, options: StrikeOptions, law: CheyetteVolatility, levels: Array, dynamics: Dynamics) -> Array:
        assert isinstance(options.terms, Caps)
        caps, (strips, strike) = take(options.terms, options.term), options.strips(levels)
        variance, (start, end, _, fixing) = (
            caps.variance(dynamics.reversion, dynamics.volatility, self.bounds),
            caps.times,
        )
        move = jnp.log((1 + strike[:, None] * caps.accrual) / (1 + strips.forward * caps.accrual))
        terms = 0.0, start, end, fixing, 0.0, move, safe_sqrt(variance), dynamics.reversion[self.position], 0.0
        multiplier = law.caplet_multiplier(Caplet(*jnp.broadcast_arrays(*terms)))[0]
        return replace(options, terms=caps, term=np.arange(len(strike))).of_gaussian_caps(
            levels, variance * multiplier**2
        )

    def tolerances(self) -> dict[int, float]:
        if not self.targets:
            return {}
        options, bootstrapped = self.quoted["swaptions"], np.asarray(self.targets.swaptions.quote)
        fitted = np.isin(options.term, options.term[np.isin(options.quote, bootstrapped)])
        smiles = options.quote[fitted & bool(self.targets.indices)].tolist()
        return dict.fromkeys(smiles, float(self.tolerance)) | dict.fromkeys(bootstrapped.tolist(), _AT_THE_MONEY)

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

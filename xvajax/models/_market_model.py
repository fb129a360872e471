"""Lyashenko and Mercurio's forward market model, displaced, with up to three factors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from pydantic import Field, model_validator

from xvajax._errors import InputError
from xvajax._records import Parsed, numbers_of
from xvajax.calibration import (
    FIT,
    RATE_OPTIONS,
    DisplacedOptions,
    Fit,
    HistoricalEstimate,
    History,
    Model,
    ModelContext,
    ModelSpecification,
    Report,
    Tolerance,
    Values,
    of_kind,
    within,
)
from xvajax.conventions import Tenor, parse_period, years_between
from xvajax.market import Quote
from xvajax.models._hull_white import currency_unit
from xvajax.models._rates_model import NO_VOLATILITY, smile_name
from xvajax.numerics import Array, Lookup, find_root, pytree, safe_divide, safe_sqrt, static
from xvajax.simulation import Drivers, Dynamics, ForwardRates, Smile, Unit, likeness, reset_days

# By the number of factors: the months to the key forwards, and the mean reversions of the factors after the first.
_KEYS = {1: (0,), 2: (12, 96), 3: (6, 24, 96)}
_FASTER = {1: (), 2: (0.18,), 3: (0.18, 0.7)}
# The mean reversions of the factors that carry the forwards to the pricers. Each driver takes the nearest one's place.
_CARRIERS = (0.015, 0.04, 0.09, 0.18, 0.35, 0.7, 1.3)
# The years from the horizon to the end of each run of forwards that move as one.
_RUNS = np.array([2, 5, 10, 20, 40, 70])
# What the fit counts as a relative error, for a unit difference in log volatility: from one key forward to the next,
# from one segment of time to the next, and in both at once.
_BY_KEY, _BY_TIME, _BY_BOTH = 0.05, 0.01, 0.03
_USUAL, _FIRST_STEPS = 0.008, 20  # the volatility that the fit starts from, and its steps before Newton's


def _period(shortest: str, longest: str) -> Parsed:
    def parse(value: object) -> Tenor:
        if not parse_period(shortest).years <= (period := parse_period(value)).years <= parse_period(longest).years:
            raise InputError(f"{period} is outside the range {shortest} to {longest}; give one inside it")
        return period

    return Parsed(parse)


class MarketModel(Model):
    """Each forward rate F of the discount curve follows d(F + displacement) / (F + displacement) = drift + σ(t)·dW.

    The forwards are over periods of `tenor` from today. Past the `horizon`, runs of them move as one. A forward's
    volatility dies away through its own period, so the model serves for term rates and for overnight ones.

    There is a key forward for each of the `factors`. Two that are Δ years apart have the correlation
    exp(−decorrelation·Δ), and volatility falls with maturity past the last at the rate `mean_reversion`. Their
    volatilities are fitted to the options in `calibrate_to`, by default all swaptions and caps, unless they are given
    as one normal `forward_volatility`. The displacement is given, or fitted to those options' smiles.
    """

    has_factors: ClassVar[bool] = True
    has_smile: ClassVar[bool] = True
    has_fast_path: ClassVar[bool] = False
    type: Literal["market-model"] = "market-model"
    factors: Annotated[int, Field(ge=1, le=3)] = 3
    tenor: Annotated[Tenor, _period("3M", "1Y")] = Tenor(6)
    horizon: Annotated[Tenor, _period("1Y", "60Y")] = Tenor(360)
    displacement: Annotated[Any, within(0, 4, "3%", FIT)] = FIT
    decorrelation: Annotated[Any, within(0.001, 0.5, "0.04")] = 0.04
    mean_reversion: Annotated[Any, within(-0.02, 0.1, "0.02")] = 0.02
    forward_volatility: Annotated[Any, within(0, 0.1, "80bp")] | None = None
    calibrate_to: Literal["swaptions", "caps"] | None = None
    tolerance: Tolerance = 0.25

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.factors == 1 and self.decorrelation != type(self).model_fields["decorrelation"].default:
            raise InputError("has no effect with one factor; remove it, or add a factor", key="decorrelation")
        if self.calibrate_to and self.forward_volatility is not None and self.displacement != FIT:
            raise InputError("has no effect where nothing is fitted; remove it", key="calibrate_to")
        return self

    def estimate(self, site: ModelContext, history: History) -> HistoricalEstimate | None:
        raise InputError('is not supported with correlations = "history"; quote the correlations')

    def part(self, site: ModelContext) -> ModelSpecification:
        name, as_of = site.name, site.market.curves.as_of
        names = [name, *(f"{name}:{n}" for n in range(2, self.factors + 1))]
        for _, quote in site.market.quotes.of("correlation"):
            if set(quote.parts) <= set(names):
                raise InputError(f"is set by the model; remove it, and see decorrelation in [{site.key}]", quote.where)
            for part in (part for part in quote.parts if part.startswith(f"{name}:") and part not in names):
                raise InputError(f"[{site.key}] has no factor {part}; remove it, or raise factors", quote.where)
        reversions = self.mean_reversion, *_FASTER[self.factors]
        taken = {min(_CARRIERS, key=lambda carrier: abs(carrier - a)) for a in reversions}
        others = [a for a in _CARRIERS if a not in taken]
        carriers = {f"{smile_name(name)} {n or ''}".strip(): a for n, a in enumerate(others)}
        units = [currency_unit(site), *(Unit(further, further, parent=name, is_factor=True) for further in names[1:])]
        units += [Unit(key, parent=name, is_factor=True, like=likeness(reversions, a)) for key, a in carriers.items()]
        fitted, smiles = self._fitted(site)
        expiries = {option.expiry for kind in fitted[:1] for option in of_kind(site.options + site.smiles, kind)}
        steps = [Tenor(days=int((expiry - as_of).astype(int))) for expiry in sorted(expiries)]
        numbers = {key: value for key, value in numbers_of(self).items() if key not in ("mean_reversion", "tolerance")}
        return ModelSpecification(
            units,
            dict(zip(names, reversions, strict=True)) | carriers,
            parameters={f"{name}/{key}": value for key, value in numbers.items()},
            fit=lambda drivers: _Fit.of(self, site, drivers, fitted, smiles),
            smile=Smile(smile_name(name), name, name, 0, False, reset_days(), of_forwards=True),
            steps=dict.fromkeys(names, steps),
        )

    def _fitted(self, site: ModelContext) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the kinds of option that the volatilities are fitted to, and those that the displacement is."""
        kinds = [self.calibrate_to] if self.calibrate_to else list(RATE_OPTIONS)
        quoted = tuple(kind for kind in kinds if of_kind(site.options + site.smiles, kind))
        smiles = tuple(kind for kind in kinds if of_kind(site.smiles, kind))
        index = site.market.conventions.home_index(site.name)
        kind, term, strike = ("cap", "5Y", "3%") if self.calibrate_to == "caps" else ("swaption", "5Yx5Y", "+100bp")
        if self.forward_volatility is None and not quoted:
            remedy = f"add quotes such as {kind}/{index.name}/{term}, or give forward_volatility in [{site.key}]"
            raise InputError(f"needs a {site.name} volatility; {remedy}")
        if self.displacement == FIT and not smiles:
            remedy = f"add quotes such as {kind}_smile/{index.name}/{term}/{strike}, or give it as in 3%"
            raise InputError(f"has no smile to be fitted to; {remedy}", "job.toml", f"{site.key}.displacement")
        return quoted * (self.forward_volatility is None), smiles * (self.displacement == FIT)

    def edges(self, as_of: np.datetime64) -> np.ndarray:
        """Return the dates of the tenor structure, from today."""
        dates = self.tenor.after(as_of, np.arange(round(self.horizon.years / self.tenor.years) + 1))
        return np.append(dates, Tenor(12).after(dates[-1], _RUNS))


def _smooth_fit(errors: Callable[[Array], Array], shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return the volatilities [key, segment] that minimise their squared `errors` and roughness, and if they settled.

    Short steps of Gauss and Newton's method come near, and Newton's own finishes, since the errors may stay large.
    """

    def residuals(x: Array) -> Array:
        slopes = jnp.diff(logs := x.reshape(shape), axis=0)
        rough = _BY_KEY * slopes, _BY_TIME * jnp.diff(logs), _BY_BOTH * jnp.diff(slopes)
        return jnp.concatenate([errors(_USUAL * jnp.exp(logs)), *rough], axis=None)

    def nearer(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        slopes, misses = jax.lax.stop_gradient(jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(x))
        return x - jnp.clip(jnp.linalg.solve(slopes.T @ slopes, slopes.T @ misses) / 2, -0.3, 0.3), None

    guess = jax.lax.scan(nearer, jnp.zeros(shape).ravel(), length=_FIRST_STEPS)[0]
    best, settled = find_root(jax.grad(lambda x: jnp.sum(residuals(x) ** 2)), guess, max_step=0.2)
    return _USUAL * jnp.exp(jnp.where(settled.all(), best, guess)).reshape(shape), settled.all()


@pytree
class _Fit(Fit):
    """Fits the displacement to the smiles, and then the volatilities to the options at the money."""

    stage: ClassVar[int] = 1
    options: DisplacedOptions
    carriers: Int[Array, " carrier"]
    edges: Float[Array, " edge"]
    log_discount: Lookup  # on the edges
    tenor: Float[Array, ""]
    tolerance: Float[Array, ""]
    segments: int = static()
    currency: str = static()
    # The kinds of option that the volatilities are fitted to, and those that the displacement is.
    fitted: tuple[str, ...] = static()
    smiles: tuple[str, ...] = static()

    @classmethod
    def of(cls, model: MarketModel, site: ModelContext, drivers: Drivers, *kinds: tuple[str, ...]) -> Self:
        curves, factors = site.market.curves, drivers.positions(drivers.factors(site.name))
        edges = model.edges(curves.as_of)
        return cls(
            DisplacedOptions.of(site, drivers, model.factors),
            factors[model.factors :],
            years_between(curves.as_of, edges),
            Lookup.of(curves.log_local(site.name, edges)),
            np.array(model.tenor.years),
            np.array(model.tolerance),
            len(drivers.steps[factors[0]]) + 1,
            site.name,
            *kinds,
        )

    def _on_keys(self, dynamics: Dynamics, decorrelation: Array) -> tuple[Array, Array]:
        """Return the factors' moves for a move of each key forward, and the key forwards' for each Brownian motion.

        The Brownian motions are independent. They are of the key forwards' level, slope and curvature.
        """
        keys = np.array(_KEYS[count := len(self.options.factors)]) / 12
        shapes = np.linalg.qr(np.vander(np.arange(count), increasing=True))[0].T
        shapes *= np.sign(shapes[:, -1:])
        correlation = jnp.exp(-decorrelation * np.abs(keys[:, None] - keys))
        exposure = jnp.exp(-keys[:, None] * jnp.asarray(dynamics.reversion)[self.options.factors])
        return jnp.linalg.inv(exposure), shapes.T @ jnp.linalg.cholesky(shapes @ correlation @ shapes.T)

    def _with(self, dynamics: Dynamics, loadings: Float[Array, "factor segment factor"]) -> Dynamics:
        """Return the model whose factors have these `loadings` on the Brownian motions."""
        factors, segments, (drivers, room) = self.options.factors, self.segments, dynamics.volatility.shape
        size, mixes = safe_sqrt(jnp.sum(loadings**2, axis=-1)), dynamics.mixes
        if mixes is None:
            mixes = jnp.repeat(jnp.eye(drivers)[:, None], room, axis=1)
        own = jnp.ix_(factors, np.arange(segments), factors)
        mixes = jnp.asarray(mixes).at[own].set(safe_divide(loadings, size[..., None]))
        return replace(dynamics.with_volatility(np.s_[factors, :segments], size), mixes=mixes)

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        name, count = self.currency, len(self.options.factors)
        today = jnp.expm1(-self.tenor * jnp.diff(self.log_discount(levels)) / jnp.diff(self.edges)) / self.tenor
        law = ForwardRates(self.edges, self.tenor, today, given.get(f"{name}/displacement", jnp.zeros(())))
        if self.smiles:
            law = replace(law, displacement=self.options.displacement(self.smiles, levels, dynamics, law))
        to_factors, on_keys = self._on_keys(dynamics, given[f"{name}/decorrelation"])
        dynamics = replace(dynamics, smiles=dynamics.smiles | {smile_name(name): law})
        dynamics = dynamics.with_volatility(self.carriers, jnp.array(NO_VOLATILITY))

        def model(volatility: Float[Array, "key segment"]) -> Dynamics:
            return self._with(dynamics, jnp.einsum("fk,ks,kb->fsb", to_factors, volatility, on_keys))

        if self.fitted:
            errors = self.options.errors(self.fitted, levels, dynamics, law)
            volatility, settled = _smooth_fit(lambda volatility: errors(model(volatility)), (count, self.segments))
            misses = errors(model(volatility))
        else:
            volatility = jnp.full((count, 1), given[f"{name}/forward_volatility"])
            settled, misses = jnp.array(True), jnp.zeros(0)
        lowest = today.min()
        met = settled & (lowest + law.displacement > 0) & jnp.all(jnp.abs(misses) <= self.tolerance)
        named = {key: value for key, value in given.items() if key.startswith(f"{name}/")}
        parameters = named | {f"{name}/displacement": law.displacement}
        keys = (f"{name}/forward_volatility/{Tenor(months)}" for months in _KEYS[count] if self.fitted)
        report = {
            "met": met,
            "misses": misses,
            "named": self.options.named(self.fitted),
            "lowest": lowest,
            "parameters": parameters,
        }
        return model(volatility), report | {"by_segment": dict(zip(keys, volatility, strict=False))}

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        return self.options.implied(modelled, levels, dynamics, dynamics.smiles[smile_name(self.currency)])

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        key, lowest = f"models.rates.{self.currency}", float(report["lowest"])
        if lowest + report["parameters"][f"{self.currency}/displacement"] <= 0:
            problem = f"leaves a forward rate of {lowest:.2%} with no lognormal volatility"
            return InputError(f"{problem}; give well over {-lowest:.2%}", "job.toml", f"{key}.displacement")
        misses = np.nan_to_num(report["misses"], posinf=0.0)
        worst = [(rows[report["named"][n]], misses[n]) for n in np.argsort(-np.abs(misses), kind="stable")[:3]]
        listed = ", ".join(f"{row.quote} by {miss:+.1%}" for row, miss in worst)
        problem, remedy = "its fit does not settle", "check those quotes, or use fewer factors"
        if np.abs(misses).max() > self.tolerance:
            problem = f"its best fit is past the tolerance of {float(self.tolerance):.3g}"
            remedy = "check those quotes, or raise the tolerance"
        return InputError(f"{problem}. It misses {listed}; {remedy}", worst[0][0].where, key)

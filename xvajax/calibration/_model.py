"""Calibrates the cross-currency model: rate volatilities to swaptions, then FX volatilities to FX options."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError, located
from xvajax.calibration._correlations import Correlations
from xvajax.calibration._fx_options import FxOptions, fx_option_expiry
from xvajax.calibration._swaptions import Swaptions, swaption_expiry
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import days, years_between
from xvajax.market._curves import Curves
from xvajax.market._fixings import Fixings
from xvajax.market._quotes import Quotes
from xvajax.models._drivers import Drivers
from xvajax.models._hull_white import Dynamics
from xvajax.models._settings import Models, Volatility
from xvajax.numerics._arrays import Array, pad, pytree
from xvajax.numerics._kinks import decay_integral, safe_sqrt


@pytree
class Parameters:
    """What a job gives directly: mean reversion [currency], and volatility [driver, segment], 0 where bootstrapped."""

    reversion: Array
    volatility: Array


@pytree
class ModelSystem:
    """The calibration instruments. A `segment` is the volatility that an option fixes, or −1 if it fixes none."""

    swaptions: Swaptions
    swaption_segment: Array
    fx_options: FxOptions
    fx_option_segment: Array
    correlations: Correlations
    fx_signs: Array
    bounds: Array  # [driver, segment + 1]: the times between which each volatility holds

    def _variance_weights(self, reversion: Array) -> Array:
        """[swaption, segment]: the short rate's variance at expiry, per squared volatility."""
        a, expiry = reversion[self.swaptions.currency][:, None], self.swaptions.expiry[:, None]
        bounds = jnp.minimum(self.bounds[self.swaptions.currency], expiry)
        return jnp.exp(-2 * a * (expiry - bounds[:, 1:])) * decay_integral(2 * a, jnp.diff(bounds))

    def solve(self, quotes: Array, levels: Array, given: Parameters) -> tuple[Dynamics, tuple[Array, Array, Array]]:
        """The model; and whether each swaption, the correlation matrix and each FX option are met.

        A quote that is too low to be met gets a volatility of 0.
        """
        swaptions, segment, volatility = self.swaptions, self.swaption_segment, given.volatility
        swaptions_met = segment < 0
        if len(segment):
            deviation, sound = swaptions.solve(levels, given.reversion, quotes[swaptions.quote], implied=False)
            a, variance = given.reversion[swaptions.currency], deviation**2
            length = swaptions.expiry - self.bounds[swaptions.currency, jnp.maximum(segment, 0)]
            added = variance - jnp.where(segment > 0, jnp.roll(variance, 1) * jnp.exp(-2 * a * length), 0.0)
            fitted = jnp.where(segment < 0, 0.0, safe_sqrt(added / decay_integral(2 * a, length)))
            volatility = volatility.at[swaptions.currency, segment].add(fitted)
            swaptions_met |= sound & (added >= 0)
        correlation, valid = self.correlations.matrix(quotes)
        dynamics = Dynamics(given.reversion, volatility, correlation, self.fx_signs)
        options_met = self.fx_option_segment < 0
        if len(options_met):
            quoted = quotes[self.fx_options.quote]
            volatility, options_met = self.fx_options.bootstrap(dynamics, quoted, self.fx_option_segment)
        return replace(dynamics, volatility=volatility), (swaptions_met, valid, options_met)

    def implied(self, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        """`quotes`, with each volatility and correlation replaced by the model's."""
        swaptions, correlations = self.swaptions, self.correlations
        if len(swaptions.quote):
            squares = dynamics.volatility[swaptions.currency] ** 2
            deviation = safe_sqrt(jnp.sum(self._variance_weights(dynamics.reversion) * squares, axis=1))
            # With no volatility the swap has no root to find.
            some = deviation > 0
            normal, sound = swaptions.solve(levels, dynamics.reversion, jnp.where(some, deviation, 0.01), implied=True)
            quotes = quotes.at[swaptions.quote].set(normal * jnp.where(sound, some, jnp.nan))
        if len(self.fx_options.quote):
            quotes = quotes.at[self.fx_options.quote].set(self.fx_options.implied(dynamics))
        position = jnp.where(correlations.sign == 0, len(quotes), correlations.quote)
        return quotes.at[position].set(correlations.sign * dynamics.correlation, mode="drop")


@dataclass(frozen=True)
class ModelPlan:
    """The drivers, and how their parameters are found."""

    drivers: Drivers
    given: dict[str, Volatility]
    parameters: Parameters
    system: ModelSystem
    expiries: dict[int, np.datetime64]

    @classmethod
    def of(
        cls,
        needed: Mapping[str, str],
        quotes: Quotes,
        curves: Curves,
        fixings: Fixings,
        conventions: Conventions,
        settings: Models,
    ) -> Self:
        """`needed` maps each currency that must be simulated to a place that needs it."""
        fx, as_of = curves.fx, curves.as_of
        places: dict[str, str] = {}
        for currency, place in needed.items():
            with located(place):
                places = dict.fromkeys(fx.route(currency), place) | places | {currency: place}
        currencies = [fx.base, *sorted(places.keys() - {fx.base})]
        pairs = [fx.link[currency] for currency in currencies[1:]]
        names = currencies + pairs
        given = _given_volatilities(currencies, places, settings, curves)
        options = _options_by_driver(quotes, curves, conventions)
        steps: list[np.ndarray] = []
        segments: dict[int, int] = {}
        for driver, currency in zip(names, currencies + currencies[1:], strict=True):
            if driver in given:
                level = given[driver]
                ends = [tenor.after(as_of) for tenor in level] if isinstance(level, dict) else [as_of]
            else:
                _check_bootstrap(driver, options[driver], quotes, conventions, places[currency])
                ends = [expiry for expiry, _ in options[driver]]
            steps.append(years_between(as_of, days(ends[:-1])))
            segments |= {position: -1 if driver in given else n for n, (_, position) in enumerate(options[driver])}
        drivers = Drivers(currencies, pairs, fx.signs(currencies, pairs), steps)
        size = 1 + max(map(len, steps))
        swaptions, fx_options = ([p for driver in side for _, p in options[driver]] for side in (currencies, pairs))
        system = ModelSystem(
            Swaptions.of(swaptions, currencies, quotes, curves, fixings, conventions),
            np.array([segments[position] for position in swaptions], int),
            FxOptions.of(fx_options, drivers, quotes, curves, conventions),
            np.array([segments[position] for position in fx_options], int),
            Correlations.of(names, quotes, fx, conventions, settings.repair_correlation),
            drivers.fx_signs,
            np.stack([pad(np.concatenate([[0.0], times]), size + 1, 1e3) for times in steps]),
        )
        parameters = Parameters(
            np.array([settings.rates[currency].mean_reversion for currency in currencies]),
            np.stack([pad(levels_of(given.get(driver, 0.0)), size) for driver in names]),
        )
        expiries = {position: expiry for driver in names for expiry, position in options[driver]}
        return cls(drivers, given, parameters, system, expiries)

    def named_parameters(self) -> dict[str, np.ndarray]:
        """The parameters that the job gives, by name. A volatility is a scalar, or has one value for each tenor."""
        named = {
            f"{name}/mean_reversion": a
            for name, a in zip(self.drivers.currencies, self.parameters.reversion, strict=True)
        }
        for driver in self.drivers.names:
            if (level := self.given.get(driver)) is not None:
                named[f"{driver}/volatility"] = levels_of(level) if isinstance(level, dict) else np.array(level)
        return named

    def parameters_with(self, changes: Mapping[str, Array]) -> Parameters:
        """The parameters with some of the named ones replaced."""
        reversion, volatility, named = self.parameters.reversion, self.parameters.volatility, self.named_parameters()
        for name, value in changes.items():
            driver = self.drivers.names.index(name.partition("/")[0])
            if name.endswith("volatility"):
                volatility = jnp.asarray(volatility).at[driver, : named[name].size].set(value)
            else:
                reversion = jnp.asarray(reversion).at[driver].set(value)
        return Parameters(reversion, volatility)


def levels_of(volatility: Volatility) -> np.ndarray:
    """A given volatility's value in each of its segments."""
    return np.array(list(volatility.values()) if isinstance(volatility, dict) else [volatility], float)


def _given_volatilities(
    currencies: list[str], places: dict[str, str], settings: Models, curves: Curves
) -> dict[str, Volatility]:
    for currency in currencies:
        if currency not in settings.rates:
            remedy = f"add [models.rates.{currency}] with mean_reversion = 0.03, say, to job.toml"
            raise InputError(f"needs a model of {currency} rates; {remedy}", places[currency])
    given = {currency: settings.rates[currency].volatility for currency in currencies}
    for pair, model in settings.fx.items():
        with located(f"job.toml: models.fx.{pair}"):
            if curves.fx.quoted(pair) in given:
                raise InputError("repeats the same pair the other way round; keep one of them")
            given[curves.fx.quoted(pair)] = model.volatility
    return {driver: level for driver, level in given.items() if level is not None}


def _options_by_driver(
    quotes: Quotes, curves: Curves, conventions: Conventions
) -> dict[str, list[tuple[np.datetime64, int]]]:
    options = defaultdict(list)
    for position, quote in quotes.of("swaption", "fx_vol"):
        with located(quote.where):
            if quote.kind == "swaption":
                driver, expiry = quote.parts[0][:3], swaption_expiry(curves.as_of, quote.parts, conventions)
            else:
                driver = curves.fx.quoted(quote.parts[0])
                expiry = fx_option_expiry(curves.as_of, quote.parts, conventions)
            if expiry <= curves.as_of or (quote.kind == "swaption" and not quote.parts[1][0].years):
                raise InputError("expires today; remove it")
        options[driver].append((expiry, position))
    return defaultdict(list, {driver: sorted(found) for driver, found in options.items()})


def _check_bootstrap(
    driver: str, options: list[tuple[np.datetime64, int]], quotes: Quotes, conventions: Conventions, place: str
) -> None:
    section = f"[models.{'fx' if len(driver) == 6 else 'rates'}.{driver}]"
    if not options:
        example = f"fx_vol/{driver}/1Y" if len(driver) == 6 else f"swaption/{conventions.home_index(driver).name}/5Yx5Y"
        raise InputError(f"needs a {driver} volatility; add quotes such as {example}, or give one in {section}", place)
    for (expiry, first), (following, second) in pairwise(options):
        if expiry == following:
            raise InputError(
                f"expires with {quotes.rows[first].quote}, and a bootstrap takes one option for each expiry; "
                f"keep one of them, or give the volatility in {section}",
                quotes.rows[second].where,
            )

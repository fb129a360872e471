"""Decides, for each of the model's drivers, which quotes fix its parameters."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError, located
from xvajax.calibration._caps import Caps, caplets
from xvajax.calibration._correlations import Correlations
from xvajax.calibration._fx_options import FxOptions, fx_option_expiry
from xvajax.calibration._model import ModelSystem, Parameters
from xvajax.calibration._swaptions import Swaptions, swaption_expiry
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import Tenor, days, years_between
from xvajax.market._curves import Curves
from xvajax.market._fixings import Fixings
from xvajax.market._quotes import OPTIONS, Quote, Quotes
from xvajax.models._drivers import Drivers
from xvajax.models._settings import HullWhite, Models, Volatility
from xvajax.numerics._arrays import Array, pad


class _Option(NamedTuple):
    expiry: np.datetime64  # a cap's last fixing
    position: int
    quote: Quote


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
        options = _options_by_driver(quotes, curves, fixings, conventions)
        steps: list[np.ndarray] = []
        listed: dict[str, list[tuple[int, int]]] = defaultdict(list)
        for driver, currency in zip(names, currencies + currencies[1:], strict=True):
            model = settings.rates.get(driver)
            chosen = (
                [] if driver in given else _chosen(driver, options[driver], model, as_of, conventions, places[currency])
            )
            level = given.get(driver)
            ends = (
                [tenor.after(as_of) for tenor in level] if isinstance(level, dict) else [one.expiry for one in chosen]
            )
            steps.append(years_between(as_of, days(ends[:-1])))
            others = [one for one in options[driver] if one not in chosen]
            if model and model.mean_reversion == "fit" and not others:
                remedy = "add swaptions of other tenors and set coterminal, or add caps"
                raise InputError(
                    f"has no option to fit to beyond those of the bootstrap; {remedy}",
                    "job.toml",
                    f"models.rates.{driver}.mean_reversion",
                )
            for segment, one in [*enumerate(chosen), *((-1, one) for one in others)]:
                listed[OPTIONS[one.quote.kind]].append((one.position, segment))
        drivers = Drivers(currencies, pairs, fx.signs(currencies, pairs), steps)
        market = quotes, curves, fixings, conventions
        builders: dict[str, Callable[[list[int]], Any]] = {
            "swaptions": lambda positions: Swaptions.of(positions, currencies, *market),
            "caps": lambda positions: Caps.of(positions, currencies, *market),
            "fx_options": lambda positions: FxOptions.of(positions, drivers, quotes, curves, conventions),
        }
        reversion = [settings.rates[currency].mean_reversion for currency in currencies]
        fitted = np.array([a == "fit" for a in reversion])
        system = ModelSystem(
            {name: builders[name]([position for position, _ in own]) for name, own in listed.items()},
            {name: np.array([segment for _, segment in own]) for name, own in listed.items()},
            Correlations.of(names, quotes, fx, conventions, settings.repair_correlation),
            drivers.fx_signs,
            drivers.bounds,
            fitted if fitted.any() else None,
        )
        parameters = Parameters(
            np.array([0.0 if a == "fit" else a for a in reversion]),
            np.stack([pad(levels_of(given.get(driver, 0.0)), 1 + max(map(len, steps))) for driver in names]),
        )
        expiries = {one.position: one.expiry for driver in names for one in options[driver]}
        return cls(drivers, given, parameters, system, expiries)

    def named_parameters(self) -> dict[str, np.ndarray]:
        """The parameters that the job gives, by name. A volatility is a scalar, or has one value for each tenor."""
        fitted = self.system.fitted
        named = {
            f"{name}/mean_reversion": self.parameters.reversion[n]
            for n, name in enumerate(self.drivers.currencies)
            if fitted is None or not fitted[n]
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
    quotes: Quotes, curves: Curves, fixings: Fixings, conventions: Conventions
) -> dict[str, list[_Option]]:
    options = defaultdict(list)
    for position, quote in quotes.of(*OPTIONS):
        driver, kind = quote.parts[0][:3], OPTIONS[quote.kind]
        with located(quote.where):
            if kind == "swaptions":
                expiry = (
                    swaption_expiry(curves.as_of, quote.parts, conventions) if quote.parts[1][0].years else curves.as_of
                )
            elif kind == "caps":
                expiry = caplets(quote, fixings, conventions)[0]["fix_to"][-1]
            else:
                driver, expiry = (
                    curves.fx.quoted(quote.parts[0]),
                    fx_option_expiry(curves.as_of, quote.parts, conventions),
                )
            if expiry <= curves.as_of:
                raise InputError("expires today; remove it")
        options[driver].append(_Option(expiry, position, quote))
    return defaultdict(list, {driver: sorted(found) for driver, found in options.items()})


def _chosen(
    driver: str,
    options: list[_Option],
    model: HullWhite | None,
    as_of: np.datetime64,
    conventions: Conventions,
    place: str,
) -> list[_Option]:
    """The options that the bootstrap reprices, by rising expiry."""
    section, example = f"[models.fx.{driver}]", f"fx_vol/{driver}/1Y"
    if model:
        quoted = {OPTIONS[one.quote.kind] for one in options}
        kind = model.calibrate_to or ("caps" if quoted == {"caps"} and not model.coterminal else "swaptions")
        options, index = (
            [one for one in options if OPTIONS[one.quote.kind] == kind],
            conventions.home_index(driver).name,
        )
        section, example = (
            f"[models.rates.{driver}]",
            f"cap/{index}/5Y" if kind == "caps" else f"swaption/{index}/5Yx5Y",
        )
    if not options:
        raise InputError(f"needs a {driver} volatility; add quotes such as {example}, or give one in {section}", place)
    if model and model.coterminal:
        end = model.coterminal.after(as_of) if isinstance(model.coterminal, Tenor) else days(model.coterminal)
        if not (options := _coterminals(options, end)):
            raise InputError(
                f"no swaption expires before {end}; give a later end", "job.toml", f"models.rates.{driver}.coterminal"
            )
    for first, second in pairwise(options):
        if first.expiry == second.expiry:
            remedy = "set coterminal or" if OPTIONS[first.quote.kind] == "swaptions" else "give"
            raise InputError(
                f"expires with {first.quote.quote}, and a bootstrap takes one option for each expiry; "
                f"keep one of them, or {remedy} the volatility in {section}",
                second.quote.where,
            )
    return options


def _coterminals(swaptions: list[_Option], end: np.datetime64) -> list[_Option]:
    """For each expiry a month or more before `end`, the swaption whose swap ends nearest to it."""

    def distance(one: _Option) -> tuple[float, float]:
        tenor = one.quote.parts[1][1].years
        return round(abs(tenor - float(years_between(one.expiry, end))), 1), tenor

    early = (one for one in swaptions if end - one.expiry > np.timedelta64(27, "D"))
    return [min(same, key=distance) for _, same in groupby(early, lambda one: one.expiry)]

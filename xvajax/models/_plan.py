"""Gathers the models that a job needs into one set of drivers, and decides which quotes fix their parameters."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from xvajax._errors import InputError, Problems, located
from xvajax.calibration import (
    FIT,
    HISTORY,
    RATE_OPTIONS,
    Correlations,
    CrossCorrelation,
    CubeSystem,
    History,
    MarketData,
    Model,
    ModelContext,
    ModelSpecification,
    ModelSystem,
    Parameters,
    PastQuote,
    PriceOptions,
    Values,
    Volatility,
    correlations,
)
from xvajax.conventions import CLASSES, currency_of, days, is_asset, years_between
from xvajax.market import OPTIONS
from xvajax.models._registry import Models
from xvajax.numerics import Array, pad
from xvajax.simulation import Drivers


@dataclass(frozen=True)
class ModelPlan:
    """The drivers that a job simulates, and how their parameters are found from its quotes and settings."""

    drivers: Drivers
    given: dict[str, Any]  # the parameters that are numbers, by their full names
    parameters: Parameters
    system: ModelSystem
    expiries: dict[int, np.datetime64]
    last_smile_quote: np.datetime64 | None  # the last expiry that a smile is fitted to

    @classmethod
    def of(
        cls, needed: Mapping[str, str], market: MarketData, settings: Models, past: Sequence[PastQuote] = ()
    ) -> Self:
        """Plan the model. `needed` maps each currency and asset that must be simulated to a place that needs it."""
        as_of = market.curves.as_of
        parts = dict[str, tuple[ModelContext, ModelSpecification]]()
        moves = dict[str, pd.Series]()
        history = History(past, days(as_of).item(), market.conventions)
        _check_names(settings, market)
        for site, place in _sites(needed, market, settings):
            with located(place):
                model = _from_history(settings.model(site.section, site.driver), site, history, settings, moves)
                parts[site.key] = site, model.part(site)
        specifications = [part for _, part in parts.values()]
        units = sorted((unit for part in specifications for unit in part.units), key=lambda unit: unit.is_factor)
        reversion = {name: value for part in specifications for name, value in part.reversion.items()}
        levels = (item for part in specifications for item in part.volatility.items())
        volatility = {name: level for name, level in levels if level is not None}
        chosen = {name: options for part in specifications for name, options in part.bootstrap.items()}
        names, steps = [unit.rate for unit in units] + [unit.spot for unit in units[1:]], []
        fitted_steps = {name: tenors for part in specifications for name, tenors in part.steps.items()}
        for name in names:
            level, ends = volatility.get(name), [option.expiry for option in chosen.get(name, ())]
            tenors = level if isinstance(level, dict) else fitted_steps.get(name)
            ends = [tenor.after(as_of) for tenor in tenors] if tenors else ends
            steps.append(years_between(as_of, days(ends[:-1])))
        smiles = sorted((part.smile for part in specifications if part.smile), key=lambda smile: smile.of_forwards)
        drivers = Drivers.of(units, steps, smiles)
        _check_rate_smiles(drivers)
        rates = [reversion.get(unit.rate or unit.name, 0.0) for unit in units]
        is_fitted, is_searched = (np.array([a == kind for a in rates]) for kind in (FIT, None))
        usual = correlations(moves) if settings.correlations == HISTORY else None
        quoted, crosses = Correlations.of(names, market, settings.repair_correlation, usual), _crosses(drivers, market)
        options, segments, rounds = _options(list(parts.values()), crosses, drivers, market)
        fits = {key: part.fit(drivers) for key, (_, part) in parts.items() if part.fit}
        for cross in crosses:
            has_quote, is_last = np.asarray(quoted.sign) != 0, cross == crosses[-1]
            fits[f"fx_vol/{cross}"] = CrossCorrelation.of(cross, drivers, market, has_quote, is_last=is_last)
        layout = drivers.fx_signs, drivers.links, drivers.bounds
        fitted, moved = (mask if mask.any() else None for mask in (is_fitted, is_fitted | is_searched))
        cubes = CubeSystem.of(market, drivers.currencies, settings.sabr)
        system = ModelSystem(options, segments, fits, quoted, *layout, fitted, moved, rounds, cubes)
        others: Values = {name: np.array(value) for part in specifications for name, value in part.parameters.items()}
        parameters = Parameters(
            np.array([a if isinstance(a, float) else 0.0 for a in rates]),
            np.stack([pad(levels_of(volatility.get(name, 0.0)), 1 + max(map(len, steps))) for name in names]),
            others,
        )
        given = {f"{name}/mean_reversion": a for name, a in reversion.items() if isinstance(a, float)}
        given |= {f"{name}/volatility": level for name, level in volatility.items()}  # type: ignore[misc]
        unseen = {*drivers.rate_smiles.values(), *(unit.name for unit in units if unit.like)}
        given = {name: value for name, value in given.items() if name.split("/")[0] not in unseen}
        every = (option for site, _ in parts.values() for option in site.options + site.smiles)
        expiries = {option.position: option.expiry for option in every}
        expiries |= {option.position: option.expiry for cross in crosses for option in market.options[cross]}
        of_smiles = [option.expiry for site, part in parts.values() if part.smile for option in site.options]
        last_smile_quote = as_of if drivers.rate_smiles else max(of_smiles, default=None)
        return cls(drivers, given | others, parameters, system, expiries, last_smile_quote)

    def named_parameters(self) -> dict[str, np.ndarray]:
        """Return the parameters that the job gives, by name. A volatility is a scalar, or has a value per tenor."""
        given = self.given.items()
        return {name: levels_of(value) if isinstance(value, dict) else np.array(value) for name, value in given}

    def parameters_with(self, changes: Mapping[str, Array]) -> Parameters:
        """Return the parameters, with those that `changes` names replaced."""
        reversion, volatility = self.parameters.reversion, self.parameters.volatility
        others = dict(self.parameters.others)
        for name, value in changes.items():
            driver = self.drivers.names.index(name.partition("/")[0])
            if name in others:
                others[name] = jnp.asarray(value, float)
            elif name.endswith("volatility"):
                volatility = jnp.asarray(volatility).at[driver, : jnp.size(value)].set(value)
            else:
                reversion = jnp.asarray(reversion).at[driver].set(value)
                if (further := self.drivers.rate_smiles.get(self.drivers.names[driver])) in self.drivers.names:
                    reversion = reversion.at[self.drivers.names.index(further)].set(2 * value)
        return Parameters(reversion, volatility, others)


def levels_of(volatility: Volatility) -> Float[np.ndarray, " segment"]:
    """Return a given volatility's value in each of its segments."""
    return np.array(list(volatility.values()) if isinstance(volatility, dict) else [volatility], float)


def _check_names(settings: Models, market: MarketData) -> None:
    """Refuse a section for something that the job has no quotes of, whether or not the book needs it."""
    curves, problems = market.curves, Problems()
    for pair, model in settings.fx.items():
        with problems.noting(f"job.toml: models.fx.{pair}"):
            if (quoted := curves.fx.quoted(pair)) != pair and quoted in settings.fx:
                raise InputError("repeats the same pair the other way round; keep one of them")
            if quoted != pair and model.has_smile:
                raise InputError(f"has a smile, so it must be written as its spot rate is; write {quoted}")
    for index in settings.basis:
        with problems.noting(f"job.toml: models.basis.{index}"):
            market.conventions.index(index)
    for section in CLASSES:
        for name in getattr(settings, section):
            with problems.noting(f"job.toml: models.{section}.{name}"):
                curves.assets.weights(f"{section}/{name}", np.atleast_1d(curves.as_of))
    problems.refuse()


def _check_rate_smiles(drivers: Drivers) -> None:
    """Refuse the models whose drifts would have to know of a smile of rates."""
    for currency in drivers.rate_smiles:
        others = [f"the smile of {smile.name}" for smile in drivers.smiles if not smile.is_of_rates]
        others += [f"the basis of {index}" for index in drivers.bases if index[:3] == currency]
        others += [unit.name for unit in drivers.units.values() if unit.fades and unit.parent == currency]
        for other in others:
            problem = f"is not supported with {other}; use hull-white, or run them as two jobs"
            raise InputError(problem, "job.toml", f"models.rates.{currency}")


def _sites(needed: Mapping[str, str], market: MarketData, settings: Models) -> Iterator[tuple[ModelContext, str]]:
    """Yield the context of each model that the job needs, with a place in the input that needs it.

    Currencies come first, starting with the job's. FX pairs, index spreads and assets follow.
    """
    fx, places = market.curves.fx, dict[str, str]()
    for name, place in needed.items():
        with located(place):
            places = dict.fromkeys(fx.route(currency_of(name)), place) | places | {name: place}
    # A pair that is fitted to a cross's volatilities needs all of that cross to be simulated.
    for pair, cross in reversed(fx.fitted_to.items()):
        if place := places.get(fx.outer(pair), ""):
            places = dict.fromkeys(fx.route(cross[:3]) + fx.route(cross[3:]), place) | places
    currencies = [fx.base, *sorted(name for name in places.keys() - {fx.base} if not is_asset(name))]
    bases = sorted(index for index in settings.basis if index[:3] in currencies)
    for name in currencies:
        yield ModelContext("rates", name, market, bases), places[name]
    for name in currencies[1:]:
        yield ModelContext("fx", fx.link[name], market), places[name]
    for name in bases:
        yield ModelContext("basis", name, market), places[name[:3]]
    for name in sorted(filter(is_asset, places)):
        yield ModelContext(name.partition("/")[0], name, market, common=settings.common_factor), places[name]


def _from_history(
    model: Model, site: ModelContext, history: History, settings: Models, moves: dict[str, pd.Series]
) -> Model:
    """Return the model with an estimate for each parameter that is `history`, and add its drivers' moves to `moves`."""
    keys = [key for key in model.field_names() if getattr(model, key) == HISTORY]
    if not keys and settings.correlations != HISTORY:
        return model
    with located(f"job.toml: {site.key}"):
        parameters, driver_moves = model.estimate(site, history) or ({}, {})
        for key in (key for key in keys if key not in parameters):
            raise InputError(f"needs past quotes of {site.driver}; add them to history.csv", key=key)
        moves |= driver_moves
        return model.replace(**{key: parameters[key] for key in keys})


def _crosses(drivers: Drivers, market: MarketData) -> list[str]:
    """Return the crosses of simulated pairs that have volatility quotes, and that no pair's volatility is fitted to."""
    fx, smiles, crosses = market.curves.fx, {smile.name for smile in drivers.smiles}, []
    for _, quote in market.quotes.of("fx_vol"):
        if len(links := fx.between(quote.parts[0])) > 1 and set(links) <= set(drivers.pairs):
            for pair in sorted(smiles.intersection(links)):
                problem = f"is not supported under the smile of {pair}, which it is a cross of"
                raise InputError(f"{problem}; give that pair a lognormal model, or remove this quote", quote.where)
            crosses.append(fx.calibrated_by(quote.parts[0]))
    return sorted(set(crosses) - fx.fitted_to.keys())


def _options(
    parts: list[tuple[ModelContext, ModelSpecification]], crosses: list[str], drivers: Drivers, market: MarketData
) -> tuple[dict, dict, np.ndarray]:
    """Return the options of each kind, the volatility segment that each fixes, and `ModelSystem.price_rounds`."""
    listed: dict[str, list[tuple[int, str, int]]] = defaultdict(list)
    for site, part in parts:
        chosen = part.bootstrap.get(site.driver, [])
        for segment, option in [*enumerate(chosen), *((-1, option) for option in site.options if option not in chosen)]:
            listed[OPTIONS[option.quote.kind]].append((option.position, site.driver, segment))
    fx = market.curves.fx
    for cross in crosses:
        listed["prices"] += [(option.position, fx.between(cross)[0], -1) for option in market.options[cross]]
    inputs = drivers.currencies, market.quotes, market.curves, market.fixings, market.conventions
    options = {
        kind: RATE_OPTIONS[kind].of([row[0] for row in rows], *inputs)
        if kind in RATE_OPTIONS
        else PriceOptions.of([row[:2] for row in rows], drivers, market.quotes, market.curves, market.conventions)
        for kind, rows in listed.items()
    }
    round_of: dict[str, int] = {}
    for pair, cross in fx.fitted_to.items():
        round_of[pair] = 1 + max(round_of.get(link, 0) for link in fx.between(cross))
    prices = [(round_of.get(driver, 0), segment) for _, driver, segment in listed.get("prices", ())]
    rounds = [[segment if due == turn else -1 for due, segment in prices] for turn in sorted(dict(prices))]
    return options, {kind: np.array([row[2] for row in rows]) for kind, rows in listed.items()}, np.array(rounds, int)

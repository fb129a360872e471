"""Bootstraps every rate curve from its quotes.

All curves are one system of equations, so those that depend on each other need no order.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError, located
from xvajax.calibration._instruments import Instrument, Instruments
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import years_between
from xvajax.market._assets import AssetCurves
from xvajax.market._curves import Curves, CurveSettings
from xvajax.market._fixings import Fixings
from xvajax.market._fx import FxTree
from xvajax.market._quotes import Quotes
from xvajax.numerics._arrays import Array, pad_rows, pytree, size_class
from xvajax.numerics._lookup import Lookup
from xvajax.numerics._roots import find_root
from xvajax.products._flows import expand
from xvajax.products._values import check_market, log_growth, log_reset

_PAR_RATES = ("ois", "swap", "deposit", "fra")


@pytree
class _InstrumentFlows:
    instrument: Array
    amount: Array
    per_quote: Array  # what one unit of the quote adds to the amount
    log_value: Lookup  # in the job's currency
    log_strike: Lookup  # FX rates that are fixed when the instrument is dealt


@pytree
class _AssetQuotes:
    quote: Array
    is_yield: Array
    shift: Array  # 1 for an inflation rate

    @classmethod
    def of(cls, assets: AssetCurves) -> Self | None:
        pillars = [one for own in assets.pillars.values() for one in own]
        kinds = np.array([one.kind for one in pillars])
        return (
            cls(np.array([one.position for one in pillars]), kinds == "dividend", 1.0 * (kinds == "inflation"))
            if pillars
            else None
        )

    def inputs(self, quotes: Array) -> Array:
        own = quotes[self.quote]
        return jnp.append(1.0, jnp.where(self.is_yield, own, jnp.log(jnp.where(self.is_yield, 1.0, own + self.shift))))


@pytree
class CurveSystem:
    """The instruments' flows. The first instruments each fix one zero rate, in order; FX spot trades follow."""

    flows: _InstrumentFlows
    quote: Array  # [instrument]: position among the quotes
    is_par_rate: Array  # [zero rate]
    spot_quote: Array
    future_quote: Array
    assets: _AssetQuotes | None
    level_matrix: Array

    def levels(self, zero_rates: Array, quotes: Array) -> Array:
        """The vector that log discount factors and FX rates are linear in."""
        known = [jnp.log(quotes[self.spot_quote]), quotes[self.future_quote] ** 2]
        known += [self.assets.inputs(quotes)] if self.assets else []
        return self.level_matrix @ jnp.concatenate([zero_rates, *known])

    def _legs(self, levels: Array, struck: Array) -> Array:
        """[2, instrument]: the value at a quote of 0, and what one unit of the quote adds."""
        flows = self.flows
        unit = jnp.exp(flows.log_value(levels) + flows.log_strike(struck))
        amounts = jnp.stack([flows.amount, flows.per_quote], axis=1)
        return jax.ops.segment_sum(amounts * unit[:, None], flows.instrument, len(self.quote)).T

    def implied(self, levels: Array) -> Array:
        """The quote at which each curve instrument is worth nothing."""
        fixed, per_quote = self._legs(levels, levels)[:, : len(self.is_par_rate)]
        return -fixed / per_quote

    def values(self, levels: Array, dealt_levels: Array, dealt_quotes: Array) -> Array:
        """The value, in the job's currency, of each instrument as it was dealt in another market."""
        fixed, per_quote = self._legs(levels, dealt_levels)
        return fixed + per_quote * dealt_quotes[self.quote]

    def solve(self, quotes: Array, active: Array) -> tuple[Array, Array]:
        """The levels, and whether each instrument reprices. Zero rates that are not `active` stay at their guess."""
        target = quotes[self.quote[: len(self.is_par_rate)]]
        guess = jax.lax.stop_gradient(jnp.log1p(jnp.where(self.is_par_rate, target, 0.0)))

        def residual(zero_rates: Array) -> Array:
            return jnp.where(active, self.implied(self.levels(zero_rates, quotes)) - target, zero_rates - guess)

        zero_rates, sound = find_root(residual, guess, max_step=0.05)
        return self.levels(zero_rates, quotes), sound


@dataclass(frozen=True)
class CurvePlan:
    """The curves' layout and equations, with each instrument and its last date in the system's order."""

    curves: Curves
    system: CurveSystem
    instruments: list[Instrument]
    pillars: np.ndarray

    @classmethod
    def of(
        cls,
        quotes: Quotes,
        fx: FxTree,
        fixings: Fixings,
        conventions: Conventions,
        settings: CurveSettings,
        reversion: Mapping[str, float],
    ) -> Self:
        """Resolve every curve quote. `reversion` is each currency's mean reversion, for the convexity of futures."""
        builder = Instruments(fixings.as_of, quotes, fx, conventions)
        positions, instruments, places = [], [], []
        for position, quote in quotes.of(*Instruments.KINDS):
            with located(quote.where):
                instruments.append(getattr(builder, quote.kind)(*quote.parts))
            positions.append(position)
            places.append(quote.where)
        flows, at_one = (
            expand(
                ((n, piece) for n, one in enumerate(instruments) for piece in one.pieces(value)),
                fixings,
                places,
                today=True,
            )
            for value in (0.0, 1.0)
        )
        pillars = np.full(len(instruments), fixings.as_of)
        np.maximum.at(pillars, flows["owner"], np.maximum(flows["pay"], flows["end"]))
        names = np.array([one.curve for one in instruments], dtype=object)
        order = np.lexsort((pillars, names.astype(str), names == ""))
        solved = order[names[order] != ""]
        _check_pillars(solved, instruments, pillars, flows, places)
        futures = {quote.parts[0]: position for position, quote in quotes.of("future_vol")}
        for name, position in futures.items():
            with located(quotes.rows[position].where):
                conventions.index(name)
        dates = {name: pillars[solved[names[solved] == name]] for name in dict.fromkeys(names[solved])}
        assets = AssetCurves(quotes, fixings, conventions)
        curves = Curves(fixings.as_of, dates, list(futures), fx, assets, conventions, settings)
        check_market(flows, curves, places, local=True)
        with_basis = np.array([one.cross_currency for one in instruments], bool)[flows["owner"]]
        check_market(flows[with_basis], curves, places)
        is_future = np.array([one.future for one in instruments], bool)[flows["owner"]]
        rows = _InstrumentFlows(
            np.argsort(order)[flows["owner"]],
            flows["amount"],
            at_one["amount"] - flows["amount"],
            *_lookups(flows, with_basis, is_future, curves, reversion),
        )
        system = CurveSystem(
            pad_rows(rows, size_class(len(flows))),
            np.array(positions, int)[order],
            np.array([quotes.rows[positions[n]].kind in _PAR_RATES for n in solved], bool),
            np.array(list(fx.position.values()), int),
            np.array(list(futures.values()), int),
            _AssetQuotes.of(assets),
            curves.level_matrix(),
        )
        return cls(curves, system, [instruments[n] for n in order], pillars[order])


def _check_pillars(
    solved: np.ndarray, instruments: list[Instrument], pillars: np.ndarray, flows: np.ndarray, places: list[str]
) -> None:
    if not len(solved):
        raise InputError("no quote builds a curve; add some, such as ois/EUR-ESTR/5Y", "quotes")
    for before, after in itertools.pairwise(solved):
        if instruments[before].curve == instruments[after].curve and pillars[before] == pillars[after]:
            problem = f"ends on {pillars[after]}, as {places[before]} does on the same curve; keep one of them"
            raise InputError(problem, places[after])
    for fixed in np.setdiff1d(solved, flows["owner"][flows["power"] != 0]):
        if not instruments[fixed].cross_currency:
            raise InputError("depends on known fixings alone; remove it, or quote it as a deposit", places[fixed])


def _lookups(
    flows: np.ndarray, with_basis: np.ndarray, is_future: np.ndarray, curves: Curves, reversion: Mapping[str, float]
) -> tuple[Lookup, Lookup]:
    currency, pay = flows["currency"], flows["pay"]
    # A curve in a currency that the job cannot convert is still built; nothing can depend on it.
    convertible = np.isin(currency, curves.fx.currencies)
    live = curves.each(curves.log_spot, np.where(convertible, currency, ""), pay) + log_growth(flows, curves)
    live += curves.each(curves.log_funded, np.where(with_basis, currency, ""), pay)
    live += curves.each(curves.log_local, np.where(with_basis | is_future, "", currency), pay)
    convexity = np.zeros(len(flows))
    for row in np.flatnonzero(is_future & (flows["power"] != 0)):
        convexity[row] = _convexity(flows[row], curves.as_of, reversion.get(currency[row], 0.0))
    live += curves.each(curves.future_variance, np.where(is_future, flows["index"], ""), pay) * convexity[:, None]
    reset, struck = log_reset(flows, curves), (flows["reset_fixing"] <= curves.as_of)[:, None]
    return Lookup.of(live + reset * ~struck), Lookup.of(reset * struck)


def _convexity(flow: np.ndarray, as_of: np.datetime64, a: float) -> float:
    """ln(futures growth / forward growth) per unit of variance, in the Hull-White model.

    It is ∫ b(t)·B(end − t) dt, where b is the growth's loading on the short rate while it is still unknown.
    """
    start, end, fix_to = (float(years_between(as_of, flow[name])) for name in ("start", "end", "fix_to"))
    nodes, weights = np.polynomial.legendre.leggauss(16)

    def bond(tau: np.ndarray) -> np.ndarray:
        return -np.expm1(-a * tau) / a if a else tau

    total = 0.0
    for low, high in ((0.0, min(start, fix_to)), (start, max(start, fix_to))):
        t = low + (high - low) * (1 + nodes) / 2
        total += (high - low) / 2 * weights @ ((bond(end - t) - bond(np.maximum(start - t, 0))) * bond(end - t))
    return total

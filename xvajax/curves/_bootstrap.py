"""Bootstraps every rate curve from its quotes.

All curves are one system of equations, so those that depend on each other need no order.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from xvajax._errors import InputError, located
from xvajax.conventions import Conventions, advance, days, years_between
from xvajax.curves._instruments import Instrument, Instruments
from xvajax.market import AssetCurves, Curves, CurveSettings, Fixings, FxTree, Quotes
from xvajax.numerics import Array, Lookup, find_root, pad, pad_rows, pytree, size_class, weighted_totals
from xvajax.products import Piece, Stream, check_market, expand, log_growth, log_reset

_PAR_RATES = ("ois", "swap", "deposit", "fra")
_COMPOUNDING_STEPS = 5


@pytree
class _InstrumentFlows:
    instrument: Int[Array, " flow"]
    amount: Float[Array, " flow"]
    per_quote: Float[Array, " flow"]  # what one unit of the quote adds to the amount
    log_value: Lookup  # in the job's currency
    log_strike: Lookup  # FX rates that are fixed when the instrument is dealt
    # Only if some rate compounds, as with BUS/252: a quote q then adds `per_quote` × ((1 + q)^years − 1) / years.
    years: Float[Array, " flow"] | None


@pytree
class _AssetQuotes:
    quote: Int[Array, " pillar"]
    is_yield: Bool[Array, " pillar"]
    shift: Float[Array, " pillar"]  # 1 for an inflation rate

    @classmethod
    def of(cls, assets: AssetCurves) -> Self | None:
        pillars = [pillar for asset_pillars in assets.pillars.values() for pillar in asset_pillars]
        kinds = np.array([pillar.kind for pillar in pillars])
        positions = np.array([pillar.position for pillar in pillars])
        return cls(positions, kinds == "dividend", 1.0 * (kinds == "inflation")) if pillars else None

    def inputs(self, quotes: Array) -> Array:
        asset_quotes = quotes[self.quote]
        logs = jnp.log(jnp.where(self.is_yield, 1.0, asset_quotes + self.shift))
        return jnp.append(1.0, jnp.where(self.is_yield, asset_quotes, logs))


@pytree
class CurveSystem:
    """The instruments' flows. The first instruments each fix one zero rate, in order; FX spot trades follow."""

    flows: _InstrumentFlows
    quote: Int[Array, " instrument"]  # position among the quotes
    is_par_rate: Bool[Array, " pillar"]
    spot_quote: Int[Array, " pair"]
    future_quote: Int[Array, " index"]  # the position of each `future_vol`
    assets: _AssetQuotes | None
    level_matrix: Float[Array, "level input"]

    def levels(self, zero_rates: Float[Array, " pillar"], quotes: Array) -> Float[Array, " level"]:
        """Return the levels, which are the vector that log discount factors and log FX rates are linear in."""
        known = [jnp.log(quotes[self.spot_quote]), quotes[self.future_quote] ** 2]
        known += [self.assets.inputs(quotes)] if self.assets else []
        return self.level_matrix @ jnp.concatenate([zero_rates, *known])

    def _unit_values(self, levels: Array, struck: Array) -> Array:
        return jnp.exp(self.flows.log_value(levels) + self.flows.log_strike(struck))

    def _sums(self, *by_flow: Array) -> Array:
        values, instrument = jnp.stack(by_flow, axis=1), self.flows.instrument
        return weighted_totals(np.ones((len(values), 1)), values, instrument, len(self.quote), False)[:, 0].T

    def implied(self, levels: Float[Array, " level"]) -> Float[jax.Array, " pillar"]:
        """Return the quote at which each curve instrument is worth nothing."""
        flows, unit, count = self.flows, self._unit_values(levels, levels), len(self.is_par_rate)
        fixed, per_quote = self._sums(flows.amount * unit, flows.per_quote * unit)[:, :count]
        simple = -fixed / per_quote
        if flows.years is None:
            return simple
        # With x = ln(1 + q), the log of Σ weight·exp(years·x) is almost a line, so Newton needs few steps.
        years, weight = flows.years, flows.per_quote * unit / flows.years
        total, compounding = self._sums(weight, 1.0 * (years != 1) * (flows.per_quote != 0))[:, :count]
        wanted = jnp.where(compounding > 0, total - fixed, total)

        def step(_: int, x: Array) -> Array:
            grown = weight * jnp.exp(years * jnp.pad(x, (0, len(self.quote) - count))[flows.instrument])
            value, slope = self._sums(grown, grown * years)[:, :count]
            return x - jnp.log(value / wanted) * value / slope

        return jnp.where(compounding > 0, jnp.expm1(jax.lax.fori_loop(0, _COMPOUNDING_STEPS, step, 0 * simple)), simple)

    def values(self, levels: Array, dealt_levels: Array, dealt_quotes: Array) -> Float[Array, " instrument"]:
        """Return the value, in the job's currency, of each instrument as it was dealt in another market."""
        flows = self.flows
        quote = jnp.asarray(dealt_quotes)[self.quote][flows.instrument]
        if flows.years is not None:
            rate = jnp.where(flows.years == 1, 0.0, quote)
            quote = jnp.where(flows.years == 1, quote, jnp.expm1(flows.years * jnp.log1p(rate)) / flows.years)
        return self._sums((flows.amount + flows.per_quote * quote) * self._unit_values(levels, dealt_levels))[0]

    def solve(self, quotes: Array, active: Array) -> tuple[Float[Array, " level"], Bool[jax.Array, " pillar"]]:
        """Return the levels, and whether each instrument reprices. Zero rates not `active` stay at their guess."""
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
    pillars: Shaped[np.ndarray, " instrument"]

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
        flows, per_quote, years = _quoted_flows(instruments, fixings, places)
        pillars = np.full(len(instruments), fixings.as_of)
        np.maximum.at(pillars, flows["owner"], np.maximum(flows["pay"], flows["end"]))
        pillars = days([dealt.pillar or last for dealt, last in zip(instruments, pillars.tolist(), strict=True)])
        names = np.array([instrument.curve for instrument in instruments], dtype=object)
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
        with_basis = np.array([instrument.cross_currency for instrument in instruments], bool)[flows["owner"]]
        check_market(flows[with_basis], curves, places)
        is_future = np.array([instrument.future for instrument in instruments], bool)[flows["owner"]]
        lookups = _lookups(flows, with_basis, is_future, curves, reversion)
        rows = _InstrumentFlows(np.argsort(order)[flows["owner"]], flows["amount"], per_quote, *lookups, years)
        rows = pad_rows(rows, size_class(len(flows)))
        system = CurveSystem(
            rows if years is None else replace(rows, years=pad(years, len(rows.amount), 1.0)),
            np.array(positions, int)[order],
            np.array([quotes.rows[positions[n]].kind in _PAR_RATES for n in solved], bool),
            np.array(list(fx.position.values()), int),
            np.array(list(futures.values()), int),
            _AssetQuotes.of(assets),
            curves.level_matrix(),
        )
        return cls(curves, system, [instruments[n] for n in order], pillars[order])


def _quoted_flows(
    instruments: list[Instrument], fixings: Fixings, places: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the instruments' flows at a quote of 0, with the `per_quote` and `years` of `_InstrumentFlows`."""

    def dealt_at(value: float) -> np.ndarray:
        pieces = (
            (n, _with_first_rate(piece, fixings))
            for n, instrument in enumerate(instruments)
            for piece in instrument.pieces(value)
        )
        return expand(pieces, fixings, places, today=True)

    flows = dealt_at(0.0)
    at_one = dealt_at(1.0)["amount"] - flows["amount"]
    streams = (piece for instrument in instruments for piece in instrument.pieces(0.0) if isinstance(piece, Stream))
    if not any(stream.style.day_count == "BUS/252" for stream in streams):
        return flows, at_one, None
    # What a quote of 3 adds, over what a quote of 1 does, is (4^years − 1) / (2^years − 1) = 2^years + 1.
    ratio = np.divide(dealt_at(3.0)["amount"] - flows["amount"], at_one, np.full(len(flows), 3.0), where=at_one != 0)
    years = np.where(np.abs(ratio - 3) < 1e-6, 1.0, np.log2(ratio - 1))
    return flows, at_one * years / (2**years - 1), years


def _with_first_rate(piece: Piece, fixings: Fixings) -> Piece:
    """Return the piece, set to forecast its first rate if that has already fixed and the fixing is not given.

    This is for a swap from spot, which has already fixed if today is a holiday.
    """
    if not isinstance(piece, Stream) or not (index := piece.style.index) or index.overnight:
        return piece
    fixing = advance(piece.start, -index.spot_lag, index.calendar)
    if fixing >= fixings.as_of or fixings.has(index.name, fixing):
        return piece
    return piece._replace(style=replace(piece.style, forecast_today=True))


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
    """Return ln(futures growth / forward growth) per unit of variance, in Hull-White with mean reversion `a`.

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

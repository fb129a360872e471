"""Initial margin from the user's historical shocks, applied to each path's own sensitivities.

Flows on the fast path have a sensitivity to each tenor of the zero curve. Other trades feel a shock through the move
of the model's short rate that fits it best.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from pydantic import AfterValidator, model_validator

from xvajax._errors import InputError, located, shown
from xvajax._records import Name, Rate, Record
from xvajax.conventions import CLASSES, currency_of, is_asset, parse_asset, parse_period
from xvajax.market import Curves
from xvajax.numerics import (
    Array,
    decay_integral,
    hats,
    hermite_to_monomials,
    pad,
    polynomial,
    powers,
    pytree,
    size_class,
    static,
    with_floats,
)
from xvajax.pricers import CollapsedPricer, Position, PricingContext
from xvajax.simulation import Drivers, Paths


def _factor(name: str) -> str:
    kind, _, rest = name.partition("/")
    if kind.lower() not in CLASSES:
        return re.sub("^([A-Z]{3})/([A-Z]{3})$", r"\1\2", name.upper())
    asset, mark, tenor = rest.partition("/")
    return f"{kind.lower()}/{parse_asset(asset)}{mark}{tenor}"


class Shock(Record):
    """One move over a margin period.

    It is absolute for a zero rate such as `EUR/5Y` or `inflation/EUR-HICPXT/5Y`, and relative for a price such as
    `EURUSD`, `equity/USD-SPX` or `commodity/USD-BRENT`.
    """

    scenario: Name
    factor: Annotated[Name, AfterValidator(_factor)]
    shock: Rate

    @property
    def is_rate(self) -> bool:
        return bool(re.fullmatch("([A-Z]{3}|inflation/[^/]+)/.+", self.factor))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_rate:
            parse_period(self.factor.rpartition("/")[2])
        elif not re.fullmatch("[A-Z]{6}|(equity|commodity)/[^/]+", self.factor):
            examples = "EUR/5Y, EURUSD, equity/USD-SPX or inflation/EUR-HICPXT/5Y"
            raise InputError(f"{shown(self.factor)} is not a factor; write it like {examples}", key="factor")
        if abs(self.shock) > (0.1 if self.is_rate else 0.9):
            raise InputError(f"{self.shock:g} is too large a move; add its unit, as in 12bp or 1.5%", key="shock")
        return self


@pytree
class HistoricalMargin:
    """The historical scenarios, and what is needed to apply them to the netting sets `members`."""

    members: Int[Array, " member"]
    collapsed: CollapsedPricer | None
    nodes: Float[Array, " node"]  # times that flows are laddered onto
    tenors: Float[Array, " tenor"]  # in years
    rates: Float[Array, "scenario currency tenor"]  # the moves of the zero rates
    rated: Bool[Array, " currency"]  # whether it has such moves
    fx: Float[Array, "scenario currency"]  # the relative move of its value in the job's currency
    tail: tuple[float, ...] = static()  # the weights of the worst scenarios, worst first

    @classmethod
    def of(
        cls,
        shocks: Iterable[Shock],
        members: Sequence[int],
        collapsed: CollapsedPricer | None,
        times: Float[np.ndarray, " date"],
        drivers: Drivers,
        curves: Curves,
        confidence: float,
        measure: str,
    ) -> Self:
        table, units = _by_factor(shocks, curves), [unit for unit in drivers.units.values() if not unit.is_factor]
        rated = [unit.name for unit in units if unit.rate and not unit.fades]
        prices = {
            unit.spot: unit.name if is_asset(unit.name) else unit.spot
            for unit in units
            if unit.spot and not unit.name.startswith("inflation/")
        }
        for name in (name for name in (*rated, *prices.values()) if name not in table):
            example = f"{name}/5Y" if name in rated else name
            raise InputError(f"historical margin needs shocks to {name}; add rows for {example} to shocks.csv")
        tenors = np.unique([tenor for name in rated for tenor in table[name]])
        given = {
            name: hats(tenors, np.array(sorted(table[name]))) @ [table[name][t] for t in sorted(table[name])]
            for name in rated
        }
        # A real rate moves by the nominal rate's move, less that of inflation.
        given |= {name: given[currency_of(name)] - given[name] for name in rated if is_asset(name)}
        count = given[rated[0]].shape[1]
        rates = np.transpose([given.get(name, 0 * given[rated[0]]) for name in drivers.currencies], (2, 0, 1))
        pairs = [table[prices[pair]][0.0] if pair in prices else [0.0] * count for pair in drivers.pairs]
        worst = count * (1 - confidence)
        rank = math.ceil(worst - 1e-9)
        tail = np.minimum(worst - np.arange(rank), 1) / worst if measure == "es" else np.eye(rank)[-1]
        last = float(collapsed.last_pay.max()) if collapsed else 0.0
        nodes = np.unique(np.concatenate([times, np.arange(times[-1], max(last, times[-1]) + 2, 0.25)]))
        nodes = pad(nodes, size_class(len(nodes)), nodes[-1] + 1)
        fx, is_rated = np.expm1(drivers.fx_signs @ np.reshape(pairs, (-1, count))).T, np.isin(drivers.currencies, rated)
        return cls(np.array(members), collapsed, nodes, tenors, rates, is_rated, fx, tuple(tail.tolist()))

    def prepare(self, context: PricingContext) -> tuple[Array | None, Float[Array, "date scenario currency"]]:
        """Return the fast path's key-rate sensitivities, and the short rates' moves.

        The sensitivities are polynomials in the short rate, as [date, member, currency, tenor, n]. They are `None` if
        no flow is on the fast path.
        """
        a, times = context.reversion, context.times
        bond = decay_integral(a[:, None], self.tenors) / self.tenors
        factors = context.links.bonds if context.links else jnp.eye(len(a))
        design = (factors[:, None] * bond.T * self.rated[:, None, None]).reshape(-1, len(a))
        # The ridge leaves at 0 a factor that no shock moves.
        gram = design.T @ design + 1e-12 * np.eye(len(a))
        short_rate = jnp.linalg.solve(gram, design.T @ self.rates.reshape(len(self.rates), -1).T).T
        short_rate = jnp.broadcast_to(short_rate, (len(times), *short_rate.shape))
        if not self.collapsed:
            return None, short_rate
        ladder = context.rows.total(jnp.moveaxis(self.collapsed.ladder(context, self.nodes), 1, 0))[self.members]
        left = jnp.maximum(self.nodes - times[:, None], 0)
        shares = jax.vmap(lambda unit: jnp.interp(left, self.tenors, unit))(jnp.eye(len(self.tenors)))
        durations = powers(decay_integral(a[:, None, None], left), self.collapsed.terms)
        moments = jnp.einsum("sjcb,kjb,cjbn->jsckn", ladder, -shares * left, durations)
        variance = context.market.steps.rate_variance[jnp.minimum(self.members, len(context.market.levels) - 1)]
        return hermite_to_monomials(moments, jnp.moveaxis(variance, 0, 1)[..., None]), short_rate

    def margin(self, prepared: tuple[Array | None, Array], position: Position, now: Paths) -> Array:
        """Return the margin [(received, posted), netting set, path]: the tails of the first-order gains and losses."""
        (key_rates, short_rate), paths = prepared, position.value.shape[-1]
        by_pricer = {name: deltas[self.members] for name, deltas in position.deltas.items()}
        nothing = jnp.zeros((len(self.members), 2, *now.rate.shape[1:]), now.rate.dtype)
        others = sum((deltas for name, deltas in by_pricer.items() if name != "collapsed"), nothing)
        risks, shocks = [others[:, 0], sum(by_pricer.values(), nothing)[:, 1]], [short_rate, self.fx]
        if key_rates is not None:
            copy = jnp.minimum(self.members, len(now.rate) - 1)
            by_tenor = now.growth[copy][:, :, None] * polynomial(key_rates, now.rate[copy][:, :, None])
            risks.append(by_tenor.reshape(len(self.members), -1, paths))
            shocks.append(self.rates.reshape(len(self.rates), -1))
        risk, shock = jnp.concatenate(risks, axis=1), jnp.concatenate(shocks, axis=1)
        # Single precision is enough to rank the scenarios, and XLA ranks it much faster.
        ranked = jnp.einsum("sfp,mf->spm", *with_floats(jax.lax.stop_gradient((risk, shock)), jnp.float32))
        used, sides = np.flatnonzero(self.tail), []
        for sign in (1, -1):
            worst = jax.lax.top_k(sign * ranked, len(self.tail))[1][..., used]
            sides.append(sign * jnp.einsum("spkf,k,sfp->sp", shock[worst], np.array(self.tail, risk.dtype)[used], risk))
        return jnp.zeros((2, *position.value.shape), risk.dtype).at[:, self.members].set(jnp.stack(sides))


def _by_factor(shocks: Iterable[Shock], curves: Curves) -> dict[str, dict[float, list[float]]]:
    """Return each curve's moves by tenor in years, and each quoted pair's or price's log moves at the tenor 0."""
    by_key: dict[tuple[str, float], dict[str, float]] = defaultdict(dict)
    scenarios: dict[str, str] = {}
    names = {}
    for row in shocks:
        with located(place := row.origin.place or "shocks"):
            name, _, tenor = row.factor.rpartition("/") if row.is_rate else (row.factor, "", "")
            if tenor or is_asset(name):
                curves.log_value(name, np.atleast_1d(curves.as_of))
            if tenor:
                key, move = (name, parse_period(tenor).years), row.shock
            else:
                key = name if is_asset(name) else curves.fx.quoted(name), 0.0
                move = math.log1p(row.shock) * (1 if key[0] == row.factor else -1)
            if row.scenario in by_key[key]:
                raise InputError(f"repeats {row.factor} in the scenario {row.scenario!r}; keep one")
        by_key[key][row.scenario], names[key] = move, row.factor
        scenarios.setdefault(row.scenario, place)
    table: dict[str, dict[float, list[float]]] = defaultdict(dict)
    for key, moves in by_key.items():
        for scenario in (scenario for scenario in scenarios if scenario not in moves):
            raise InputError(f"the scenario {scenario!r} has no shock to {names[key]}; add it", scenarios[scenario])
        table[key[0]][key[1]] = [moves[scenario] for scenario in scenarios]
    return dict(table)

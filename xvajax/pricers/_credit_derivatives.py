"""Credit derivatives on paths. Each netting set follows the defaults of its own reference names.

Those defaults are drawn, since the exposure is not linear in them, and derivatives take them as ramps. That of the
counterparty is not drawn. It is a weight on the values of the common factor.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float, Int, Real

from xvajax._errors import located
from xvajax.numerics import COARSE, Array, Grouping, by_owner, cubic_weights, jump, pytree, read_table, static
from xvajax.pricers._context import PricingContext, PricingSetup, in_currency
from xvajax.pricers._flows import Flows
from xvajax.pricers._pricer import AtDefault, ByName, OptionPricer, PresentValues, Values
from xvajax.pricers._protection import Contingents, Layers, Schedules
from xvajax.products import Options
from xvajax.simulation import FACTOR, PRIOR, Block, Names, Paths, given_factor, log_survival

# In standard deviations of a name's own ε.
_RAMP_WIDTH = 0.04


@pytree
class _Pool:
    """The trades on reference names that have the same number of members."""

    names: Names
    draws: Int[Array, "name member"]  # rows of the names' own ε
    layers: Layers | None
    contingents: Contingents | None

    def prepare(self, context: PricingContext) -> ByName:
        terms = self.names.terms(context.market.references)
        threshold = self.names.threshold(terms, context.times[None])
        logs = log_survival(threshold, terms.loading).swapaxes(0, 1)
        chance = jnp.diff(ndtr(given_factor(threshold, terms.loading)), axis=1, prepend=0.0).swapaxes(0, 1)
        spread = jnp.sqrt(1 - terms.loading**2)
        level = jnp.stack(jnp.broadcast_arrays(threshold.T / spread, terms.loading / spread), axis=1)
        return {
            "level": level[..., None, None],
            "logs": jnp.stack([logs, jnp.log(jnp.maximum(chance, 1e-30))], axis=1)[..., None],
            "layers": self.layers and self.layers.tables(self.names, self.draws.shape[1], context),
            "contingents": self.contingents and self.contingents.tables(self.names, context),
        }

    def values(self, prepared: ByName, defaults: Array, now: Paths) -> Iterator[tuple[Schedules, Array]]:
        """Yield the schedules of each kind of trade, with their deflated values [trade, factor, path]."""
        if self.layers:
            trades = self.layers.schedules
            over_growth = jax.vmap(read_table)(prepared["layers"], defaults[trades.name]).swapaxes(1, 2)
            yield trades, over_growth * in_currency(now.growth, trades.row, trades.currency)[:, None]
        if self.contingents:
            trades, (tables, scale) = self.contingents.schedules, prepared["contingents"]
            rate, growth = (in_currency(states, trades.row, trades.currency) for states in (now.rate, now.growth))
            over_growth = tables @ cubic_weights(rate * scale[:, None])[0]
            yield trades, over_growth * (growth * (1 - defaults[trades.name]))[:, None]


@pytree
class CreditPricer(OptionPricer):
    """Values credit derivatives.

    Its state holds each name's defaults, and the log likelihood [netting set, factor, path] of their dates. It also
    holds what the counterparty's default now would mean: the `change` in each row's value, and the `weights` [(default,
    survival), netting set, path].
    """

    pools: list[_Pool]
    parties: Names | None  # each netting set's counterparty, if any has a loading
    loaded: Bool[Array, " set"]  # whether its counterparty has a loading on the factor
    information: Real[Array, ""]
    soonest: Float[Array, ""]  # the time that a default today is taken at, which suits the trapezoid rule
    rows: Grouping
    jumps: bool = static(default=True)

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Self]:
        plan, sets, pools = setup.references, setup.sets.of(setup.row[options.owner]).tolist(), []
        assert plan
        covers, by_size = [cover for cover, _ in options.items], defaultdict[int, list[int]](list)
        for number, cover in enumerate(covers):
            with located(setup.places[options.owner[number]]):
                by_size[plan.checked_size(cover, setup.counterparties[sets[number]], setup.drivers)].append(number)

        def schedules(numbers: list[int], pairs: list[tuple[str, int]], cut: bool) -> Schedules:
            names = [pairs.index((covers[n].reference, sets[n])) for n in numbers]
            return Schedules.of([covers[n] for n in numbers], options.owner[numbers], names, setup, cut)

        for size, members in by_size.items():
            pairs = list(dict.fromkeys((covers[n].reference, sets[n]) for n in members))
            plain, swaps = ([n for n in members if bool(covers[n].swap) == kind] for kind in (False, True))
            layers, contingents = None, None
            if plain:
                layers = Layers(schedules(plain, pairs, True), np.array([covers[n].layer for n in plain]))
            if swaps:
                flows = _swaps([options.items[n][1] for n in swaps], setup)
                contingents = Contingents(schedules(swaps, pairs, False), flows)
            draws = np.array([plan.first_row(name) + np.arange(size) for name, _ in pairs])
            pools.append(_Pool(plan.seen(pairs), draws, layers, contingents))
        loaded = np.array([name in plan.names and number in sets for number, name in enumerate(setup.counterparties)])
        parties = plan.seen([(name if loaded[n] else plan.names[0], n) for n, name in enumerate(setup.counterparties)])
        information, soonest = np.array(plan.information), np.array(setup.first_step / 8)
        return {"credit": cls(pools, parties if loaded.any() else None, loaded, information, soonest, setup.sets)}

    def prepare(self, context: PricingContext) -> ByName:
        signal = self.information * FACTOR
        prepared = {"pools": [pool.prepare(context) for pool in self.pools], "time": context.times}
        prepared["prior"] = (np.log(PRIOR) - signal**2 * context.times[:, None] / 2)[..., None]
        if self.parties:
            terms = self.parties.terms(context.market.references)
            at_default, alive = (
                given_factor(self.parties.threshold(terms, times[None]), terms.loading * self.loaded)
                for times in (jnp.maximum(context.times, self.soonest), context.times)
            )
            weights = jnp.stack([jnp.exp(-(at_default**2) / 2), ndtr(-alive)]) + 1e-30
            prepared["party"] = jnp.moveaxis(weights / (weights @ PRIOR)[..., None], 2, 0)[..., None]
        return prepared

    def scaled(self, factor: Array) -> Self:
        def scale(part: Any) -> Any:
            return replace(part, notional=part.notional * factor[part.trade]) if isinstance(part, Schedules) else part

        return jax.tree.map(scale, self, is_leaf=lambda part: isinstance(part, Schedules))

    def today(self, prepared: ByName) -> PresentValues:
        trade_values = []
        for pool, tables in zip(self.pools, prepared["pools"], strict=True):
            if pool.layers:
                trade_values.append((pool.layers.schedules.trade, tables["layers"][0, :, 0] @ PRIOR))
            if pool.contingents:
                at_todays_rate = tables["contingents"][0][0, ..., len(COARSE) // 2]
                trade_values.append((pool.contingents.schedules.trade, at_todays_rate @ PRIOR))
        trade, value = map(jnp.concatenate, zip(*trade_values, strict=True))
        return PresentValues(trade, value)

    def start(self, paths: int) -> ByName:
        state: ByName = {"defaults": [jnp.zeros((len(pool.draws), paths)) for pool in self.pools]}
        state |= {"likelihood": jnp.zeros((self.rows.groups, len(FACTOR), paths))}
        if self.parties:
            state["change"] = jnp.zeros((self.rows.members, paths))
            state["weights"] = jnp.ones((2, self.rows.groups, paths))
        return state

    def value(self, state: ByName, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[Any, Values]:
        draws, likelihood, defaults, values = block.draws.own, state["likelihood"], [], jnp.zeros((), now.rate.dtype)
        factor = draws["credit factor"]
        signal = self.information * factor * prepared["time"] + draws["credit signal"][block.step]
        logs = prepared["prior"] + self.information * FACTOR.astype(factor.dtype)[:, None] * signal
        for pool, tables, before in zip(self.pools, prepared["pools"], state["defaults"], strict=True):
            beyond = tables["level"][0] - tables["level"][1] * factor - draws["references"][pool.draws]
            defaults.append(count := jump(beyond, block.smooth, _RAMP_WIDTH).sum(axis=1))
            total = partial(jax.ops.segment_sum, segment_ids=pool.names.netting_set, num_segments=self.rows.groups)
            likelihood += total((count - before)[:, None] * tables["logs"][1])
            logs += total((pool.draws.shape[1] - count)[:, None] * tables["logs"][0])
            for trades, trade_values in pool.values(tables, count, now):
                values += jax.ops.segment_sum(trade_values, trades.row, rows)
        posterior, state = jax.nn.softmax(logs + likelihood, axis=1), {"defaults": defaults, "likelihood": likelihood}
        if not self.parties:
            return state, jnp.sum(self.rows.spread(posterior) * values, axis=1)
        given = posterior * prepared["party"]
        weights = given.sum(axis=2)
        at_default, alive = (
            jnp.sum(self.rows.spread(chances / total[:, None]) * values, axis=1)
            for chances, total in zip(given, weights, strict=True)
        )
        return state | {"change": at_default - alive, "weights": weights}, alive

    def at_default(self, state: ByName) -> AtDefault | None:
        return AtDefault(state["change"], state["weights"]) if self.parties else None


def _swaps(tables: Sequence[np.ndarray], setup: PricingSetup) -> Flows:
    trade = np.repeat(np.arange(len(tables)), list(map(len, tables)))
    return by_owner(Flows.of(setup.owned(np.concatenate(tables)), setup.curves, setup.drivers), trade, len(tables))

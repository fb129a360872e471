"""Steps the whole book through the dates on a block of paths."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from xvajax.adjustments._funding import risky_discount
from xvajax.adjustments._integrals import Party, Rates
from xvajax.exposure._collateral import Cover
from xvajax.exposure._valuer import Position
from xvajax.models._states import Block, Draws, Paths, decays
from xvajax.numerics._arrays import Array, pytree, static
from xvajax.numerics._kinks import positive_part, with_smooth_derivative
from xvajax.pipeline._plan import BookPlan
from xvajax.pipeline._prepare import Prepared

# These are read on the close-out date that follows each grid date, and all other profiles on the grid date itself.
_AT_CLOSE_OUT = ("epe", "ene", "unsecured")
Profiles = dict[str, Array]


def _only_if(wanted: Array | None, compute: Callable[[], Any]) -> Any:
    """Zeros on a date that does not want a result. With `None`, every date does."""
    if wanted is None:
        return compute()
    compute = jax.jit(compute)
    return jax.lax.cond(wanted, compute, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute)))


@pytree
class Simulator:
    """A book, ready to be walked along paths."""

    plan: BookPlan
    draws: Draws
    reversion: Array
    smooth: bool = static(default=False)  # whether jumps are ramps
    first_order: bool = static(default=False)  # whether second derivatives may be wrong, for speed

    def rates(self, prepared: Prepared, parties: list[Party]) -> Rates:
        """What the profiles are weighted by."""
        plan, prices, accrued = self.plan, self.plan.prices, dict(prepared.accrued)
        if plan.capital:
            accrued["capital"] = prices["capital/cost"] * plan.times[plan.positions.grid, None]
        bank = parties[1] if parties[1:] else None
        return Rates(parties[0], bank, accrued, prices.get("xva/tax_rate"), prices.get("capital/funding_share")).under(
            plan.settings
        )

    def walk(
        self,
        prepared: Prepared,
        rates: Rates,
        first_path: Array,
        paths: int,
        reduce: Callable[[Array], Array],
        tail: Callable[[Array], Any] = lambda _: None,
    ) -> tuple[Profiles, Any]:
        """By date: `reduce` of each discounted profile, and `tail` of the exposure, which is not discounted.

        Both take an array [netting set, path].
        """
        plan, mitigants = self.plan, self.plan.mitigants
        risky = plan.settings.close_out == "risky"
        dates = {
            "number": jnp.arange(len(plan.times)),
            "decay": decays(self.reversion, plan.times),
            "move": prepared.move,
            "valuers": {
                name: one.on_block(prepared.valuers[name], self.draws.block(first_path, paths), self.smooth)
                if hasattr(one, "on_block")
                else prepared.valuers[name]
                for name, one in plan.valuers.items()
            },
            "margin": prepared.margin,
            "csa_growth": prepared.csa_growth,
            "calls": (mitigants.calls if mitigants.collateral else None, mitigants.rating_weights),
            "notionals": plan.exposure.notionals if plan.exposure else None,
            "survival": rates.counterparty.survival[plan.positions.latest_grid] if mitigants.pools else None,
            "risky": jax.tree.map(lambda one: one[plan.positions.latest_grid], rates.risky_discounts(plan.settings))
            if risky
            else None,
        }
        start = {
            "model": prepared.move.start(paths),
            "valuers": {name: valuer.start(paths) for name, valuer in plan.valuers.items()},
            "margin": mitigants.margin.start() if mitigants.margin else None,
            "collateral": mitigants.collateral.start(paths, bool(mitigants.margin), mitigants.calls)
            if mitigants.collateral
            else None,
            "risky": jnp.zeros((plan.sets, paths)) if risky else None,
        }

        # The reverse pass recomputes a step from its states, which is faster than reading its intermediates back.
        @jax.checkpoint
        def step(states: dict[str, Any], today: dict[str, Any]) -> tuple[dict[str, Any], Any]:
            states, block = (
                dict(states),
                Block(self.draws, today["number"], first_path, paths, self.smooth, self.first_order),
            )
            states["model"], now = today["move"].advance(states["model"], today["decay"], block.normals)
            states["valuers"], position = self._position(states["valuers"], today, now, block)
            calls, weights = today["calls"]
            cover, discount = None, now.unit[:, 0]
            if mitigants.collateral:
                held = states["margin"], states["collateral"]
                held = jax.lax.cond(jnp.any(calls.calls), lambda: self._call(held, today, position, now), lambda: held)
                states["margin"], states["collateral"] = held
                cover = mitigants.collateral.cover(states["collateral"], calls, weights, now.unit)
            if risky:
                states["risky"] = risky_discount(states["risky"], today["risky"], position.value)

            def at_close_out() -> tuple[Profiles, Any]:
                profiles, at_risk = self._credit(position.value, cover, discount)
                return jax.tree.map(reduce, profiles), tail(at_risk / discount)

            def on_grid() -> Profiles:
                profiles = self._funding(position.value, cover, today["survival"], states["risky"])
                if plan.exposure:
                    options = states["valuers"].get("fx_options")
                    moneyness = None if options is None else options[0] - options[1]
                    rows, inputs = jax.tree.map(plan.rows.spread, now), today["valuers"]
                    views = {
                        name: one.view(states["valuers"][name], inputs[name], rows)
                        for name, one in plan.valuers.items()
                        if hasattr(one, "view")
                    }
                    profiles |= plan.exposure.on_paths(today["notionals"], position, cover, now.unit, moneyness, views)
                return jax.tree.map(reduce, profiles)

            profiles, tails = _only_if(calls and calls.closes_out, at_close_out)
            return states, (profiles | _only_if(calls and calls.on_grid, on_grid), tails)

        return jax.lax.scan(step, start, dates)[1]

    def _call(self, held: tuple[Any, Any], today: dict[str, Any], position: Position, now: Paths) -> tuple[Any, Any]:
        margin, collateral, (scale, state), initial = (
            self.plan.mitigants.margin,
            self.plan.mitigants.collateral,
            held,
            None,
        )
        assert collateral
        if margin:
            scale, initial = margin.advance(scale, today["margin"], today["number"], position, now)
        first = today["number"] == 0
        return scale, collateral.call(state, today["calls"][0], first, position.value, initial, now.unit, self.smooth)

    def _position(
        self, states: dict[str, Any], today: dict[str, Any], now: Paths, block: Block
    ) -> tuple[dict[str, Any], Position]:
        rows, margin = self.plan.rows, self.plan.mitigants.margin
        now, values, deltas, states = (
            jax.tree.map(rows.spread, now),
            jnp.zeros((rows.members, block.paths)),
            {},
            dict(states),
        )
        for name, valuer in self.plan.valuers.items():
            states[name], own = valuer.value(states[name], today["valuers"][name], now, block, rows.members)
            values += own
            if margin and margin.needs_deltas:
                deltas[name] = rows.total(valuer.deltas(states[name], today["valuers"][name], now, block, rows.members))
        gains, losses = rows.total(positive_part(values)), rows.total(positive_part(-values))
        position = Position(rows.total(values), gains, losses, deltas)
        if (growth := today["csa_growth"]) is not None:
            position = jax.tree.map(lambda one: one * growth.reshape(-1, *[1] * (one.ndim - 1)), position)
        return states, position

    def _credit(self, value: Array, cover: Cover | None, discount: Array) -> tuple[Profiles, Array]:
        """What either party's default puts at risk; and the bank's exposure for a quantile."""
        security, (held, posted) = self.plan.mitigants.security, cover.at_close_out if cover else (0.0, 0.0)
        exposure = unsecured = positive_part(value - held)
        if security:
            exposure = security.loss(unsecured, discount)
        profiles = {"epe": exposure, "ene": positive_part(posted - value)} | (
            {"unsecured": unsecured} if security else {}
        )
        if not cover:
            return profiles, exposure
        return {name: cover.expected(one, 2 if name == "ene" else 1) for name, one in profiles.items()}, cover.drawn(
            exposure
        )

    def _funding(self, value: Array, cover: Cover | None, survival: Array | None, risky: Array | None) -> Profiles:
        """What must be funded, where that is not the exposure; and the collateral."""
        mitigants, profiles = self.plan.mitigants, {}
        if risky is not None:
            return {name: positive_part(sign * value) * jnp.exp(-risky) for name, sign in (("owed", 1), ("owing", -1))}
        if not (cover or mitigants.security or mitigants.pools):
            return {}
        need, expected = (value - cover.cash, cover.expected) if cover else (value, lambda values: values)
        for name, sign in (("owed", 1), ("owing", -1)):
            pools = mitigants.pools
            profiles[name] = expected(
                pools.funded(sign * need, survival, expected) if pools else positive_part(sign * need)
            )
        if cover:
            profiles["collateral"] = expected(cover.cash)
            if mitigants.rates:
                # CSA discounting has already charged the spread on the whole value.
                profiles["remunerated"] = profiles["collateral"] - mitigants.rates.discounts[:, None] * value
            if cover.initial is not None:
                profiles["margin_received"], profiles["margin_posted"] = cover.initial
        return profiles

    def on_grid(self, profiles: Profiles) -> Profiles:
        """From [date, netting set, ...] to [grid date, netting set, ...]."""
        grid, close_out = self.plan.positions.grid, (self.plan.positions.close_out, jnp.arange(self.plan.sets))
        return {name: values[close_out if name in _AT_CLOSE_OUT else grid] for name, values in profiles.items()}

    def expected_profiles(self, prepared: Prepared, rates: Rates) -> Profiles:
        """Each profile's mean [grid date, netting set], taken one block of paths at a time."""

        def means(smooth: bool, simulator: Simulator, *inputs: Any) -> Profiles:
            return replace(simulator, smooth=smooth)._means(*inputs)

        return with_smooth_derivative(means, self, prepared, rates) if self.plan.jumps else self._means(prepared, rates)

    def _means(self, prepared: Prepared, rates: Rates) -> Profiles:
        paths, block = self.draws.paths, self.plan.block

        def share(first_path: Array) -> Profiles:
            return self.walk(prepared, rates, first_path, block, lambda values: values.sum(axis=-1) / paths)[0]

        if block == paths:
            return self.on_grid(share(0))
        shares = jax.lax.map(jax.checkpoint(share), jnp.arange(0, paths, block))
        return self.on_grid({name: values.sum(axis=0) for name, values in shares.items()})

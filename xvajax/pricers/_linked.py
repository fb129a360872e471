"""Flows and European options that are linked to an asset's price, which is lognormal with the rates around it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.conventions import currency_of, days
from xvajax.market import Curves, Weights
from xvajax.numerics import Array, Lookup, pad, pad_rows, pytree, ragged, safe_sqrt, take
from xvajax.pricers._black import exchange_option
from xvajax.pricers._context import LEAST_OPTIONS, PricingContext, PricingSetup
from xvajax.pricers._deltas import state_deltas
from xvajax.pricers._flows import bridge, revealed
from xvajax.pricers._pricer import ByName, Deltas, OptionPricer, PresentValues, SizedOptions, Values
from xvajax.products import Linked, Options
from xvajax.simulation import Block, Forward, Paths, Quadrature, combine

# Of the bonds in `_Covariances`: the payment's; the asset's and its currency's at the fixing; and those at the base.
_PAY, _ASSET, _MONEY, _BASE_ASSET, _BASE_MONEY = np.eye(5)
_AT_ONCE = 256


@pytree
class _Covariances:
    """What the covariances of linked items are integrated from.

    Each item has five bonds [item, bond], and nodes [item, (to the base date, to the fixing)].
    """

    bonds: Forward
    nodes: Quadrature

    @classmethod
    def of(cls, items: Sequence[Linked], maturities: Sequence[Array], ends: np.ndarray, setup: PricingSetup) -> Self:
        drivers = setup.drivers
        names = [name for item in items for name in (item.currency, *(item.asset, currency_of(item.asset)) * 2)]
        bonds = drivers.bonds(names, np.stack(maturities, axis=1)[:, [0, 1, 1, 2, 2]].ravel())
        parts = bonds, drivers.nodes(np.zeros(ends.size), ends.T.ravel(), partial(setup.padding, "linked pieces"))
        return cls(*jax.tree.map(lambda rows: rows.reshape(len(items), -1, *rows.shape[1:]), parts))

    def moments(self, context: PricingContext, copy: Array) -> tuple[Array, Array]:
        """Return, for each item, ln of the mean of X over its forward when paid as it is, and the variance of ln X."""
        a, market = context.reversion, context.market

        @jax.checkpoint
        def of_item(item: tuple[_Covariances, Array]) -> tuple[Array, Array]:
            covariances = item[0]
            volatility, correlation, mixes = take((market.volatility, market.correlation, market.mixes), item[1])

            def covariance(nodes: Quadrature) -> Array:
                bonds = covariances.bonds
                loadings = jax.vmap(lambda bond: replace(bond, nodes=nodes).loadings(a, volatility, mixes))(bonds)
                return jnp.einsum("qn,aqnd,bqnd->ab", nodes.weight, loadings @ correlation, loadings)

            early, whole = jax.vmap(covariance)(covariances.nodes)
            price, base = _ASSET - _MONEY, _BASE_ASSET - _BASE_MONEY
            convexity = price @ whole @ (_PAY - _MONEY) + base @ early @ (_BASE_ASSET - _PAY - price)
            return convexity, price @ whole @ price + base @ early @ (base - 2 * price)

        if len(copy) <= _AT_ONCE:
            return jax.vmap(of_item)((self, copy))
        return jax.lax.map(of_item, (self, copy), batch_size=_AT_ONCE)


@pytree
class LinkedPricer(SizedOptions, OptionPricer):
    """Values amounts X that are linked to an asset's price, and options on them.

    The state [leg, item, path] is the log deflated value of X and, for options, that of the strike. An average has its
    exact value today, and on paths moves as the geometric average over its window would.
    """

    currencies: Int[Array, "3 option"]  # that of the payment, the asset, and the asset's own currency
    pay: Float[Array, " option"]
    until: Float[Array, " option"]
    window: Float[Array, "2 option"]  # the first fixing, and the last
    delivery: Float[Array, " option"]
    base: Float[Array, " option"]  # 0 if there is none
    reading: Int[Array, " reading"]  # the item that each reading of a price belongs to
    share: Float[Array, " reading"]  # its weight in the average
    log_value: Lookup  # of its forward over the base's, when paid
    covariances: _Covariances | None  # `None` if all are plain forwards
    log_paid: Lookup | None  # for options, as are the next two
    log_strike: Float[Array, " option"] | None
    direction: Float[Array, "option 1"] | None

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Self]:
        curves, is_option = setup.curves, bool(options.items[0].direction)
        name = "linked options" if is_option else "linked"
        size, real = setup.padded(name, len(options.items))
        items, owner, paid = [options.items[n] for n in real], options.owner[real], options.last_payment[real]
        pay, base = setup.years(paid), setup.years([item.base or curves.as_of.item() for item in items])
        due = setup.years([item.due or item.pay for item in items])
        window = np.minimum([setup.years([item.dates[n] for item in items]) for n in (0, -1)], due)
        delivery = setup.years([item.delivery or item.dates[-1] for item in items])
        counts = np.array([len(item.dates) for item in options.items])
        reading = ragged(counts)[0]
        is_plain = all(
            item.dates == (item.due or item.pay,)
            and not (item.base or item.delivery)
            and item.currency == currency_of(item.asset)
            for item in items
        )
        middle = (window[0] - window[1]) / 2
        log_paid = curves.each(curves.log_value, [item.currency for item in items], paid)
        log_value = Lookup.of(_log_forwards(options.items, reading, curves) + log_paid[reading])
        readings, covariances = (reading, 1 / counts[reading], log_value), None
        if is_option or not is_plain:
            ends = np.stack([base, window[1] + middle])
            covariances = _Covariances.of(items, (due, delivery + middle, base), ends, setup)
        pricer = cls(
            owner,
            setup.row[owner],
            pad(np.array([item.amount for item in options.items]), size),
            setup.drivers.positions([name for item in items for name in item.currencies[::-1]]).reshape(-1, 3).T,
            pay,
            setup.years(setup.until(owner, paid)),
            window,
            delivery,
            base,
            *pad_rows(readings, setup.padding(f"{name} readings", len(reading), LEAST_OPTIONS)),
            covariances,
            Lookup.of(log_paid) if is_option else None,
            np.log([item.strike for item in items]) if is_option else None,
            np.array([[float(item.direction)] for item in items]) if is_option else None,
        )
        return {name: pricer}

    def _exposed(self, of_bond: Callable[[Array, Array], Array], before: Array, price: Array, base: Array) -> Array:
        """Return what `of_bond` gives for X, if the shares `price` and `base` [date, item] of its forwards are open."""
        _, asset, money = self.currencies
        delivery = self.delivery - (self.window[1] - jnp.clip(before, *self.window)) / 2
        forwards = [of_bond(asset, maturity) - of_bond(money, maturity) for maturity in (delivery, self.base)]
        return jnp.einsum("kti...,kti->ti...", jnp.stack(forwards), jnp.stack([price, -base]))

    def prepare(self, context: PricingContext) -> ByName:
        copy, levels, shock = context.copy(self.row), context.market.levels, partial(context.bond_shock, self.row)
        before, after = context.step_ends()
        earlier, later = (revealed(at, *self.window) for at in (before, after))
        felt, noise = bridge(before, after, *self.window)
        base_felt, base_noise = bridge(before, after, self.base, self.base)
        on_step = self._exposed(shock, before, 1 - later + (later - earlier) * felt, base_felt)
        moves = jnp.concatenate([on_step, self._exposed(shock, before, (later - earlier) * noise, base_noise)], axis=-1)
        paid, live = shock(self.currencies[0], self.pay), self.until > after
        paid = jnp.concatenate([paid, jnp.zeros_like(paid)], axis=-1)
        readings = self.share * jnp.exp(self.log_value.from_own(levels, copy[self.reading]))
        # Padding has no reading.
        forward = jnp.where(self.notional != 0, jax.ops.segment_sum(readings, self.reading, len(self.row)), 1.0)
        convexity, variance = self.covariances.moments(context, copy) if self.covariances else (0.0, 0.0)
        legs, log_values, prepared = [paid + moves], [jnp.log(forward) + convexity], ByName()
        if self.log_paid:
            assert self.log_strike is not None
            legs, log_values = [*legs, paid], [*log_values, self.log_paid.from_own(levels, copy) + self.log_strike]
            left = (variance - jnp.cumsum(jnp.sum(moves**2, axis=-1), axis=0)) * (self.window[1] > after)
            prepared["deviation"] = safe_sqrt(left)[..., None]
        if context.with_deltas:
            payment = context.bond_delta(self.currencies[0], self.pay)
            linked = self._exposed(context.bond_delta, after, 1 - later, 1.0 * (self.base > after))
            prepared["deltas"] = jnp.stack([payment + linked, payment][: len(legs)], axis=1)
        loadings = jnp.stack(legs, axis=1) * live[:, None, :, None]
        return prepared | {
            "loadings": loadings,
            "drift": (-jnp.sum(loadings**2, axis=-1) / 2).at[0].add(jnp.stack(log_values))[..., None],
            "notional": (self.notional * context.csa_discount(self.row, self.pay) * live)[..., None],
        }

    def today(self, prepared: ByName) -> PresentValues:
        first = take(prepared, 0)
        return PresentValues(self.trade, self._values(first["drift"], first)[:, 0])

    @property
    def on_paths(self) -> Self:
        return replace(self, reading=None, share=None, log_value=None, covariances=None, log_paid=None)  # type: ignore[arg-type]

    def start(self, paths: int) -> Array:
        return jnp.zeros((1 + (self.direction is not None), len(self.row), paths))

    def _values(self, state: Array, prepared: ByName) -> Array:
        if self.direction is None:
            return prepared["notional"] * jnp.exp(state[0])
        unit = exchange_option(state[0], state[1], self.direction, prepared["deviation"], None, False)
        return prepared["notional"] * unit

    def value(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[Array, Values]:
        state = state + combine(prepared["loadings"], block.with_bridge) + prepared["drift"]
        return state, jax.ops.segment_sum(self._values(state, prepared), self.row, rows)

    def shifted(self, shifts: Array, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> Values:
        moved = state + jnp.sum(prepared["deltas"][:, :, 1] * shifts[self.row], axis=-1, keepdims=True)
        return jax.ops.segment_sum(self._values(moved, prepared) - self._values(state, prepared), self.row, len(shifts))

    def deltas(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> Deltas:
        slopes = jax.grad(lambda state: self._values(state, prepared).sum())(state)
        return state_deltas(prepared["deltas"], slopes, self.row, rows, now.first_order)


def _log_forwards(items: Sequence[Linked], reading: np.ndarray, curves: Curves) -> Weights:
    """Return ln of each reading's forward price over the base's, with any dividends that are reinvested."""
    assets, today = np.array([item.asset for item in items], dtype=object), curves.as_of.item()

    def at(method: Callable[..., Weights], dates: list[Any]) -> Weights:
        names = np.where([date is None for date in dates], "", assets)
        return curves.each(method, names, days([date or today for date in dates]))

    adjustment = at(curves.log_prepaid, [item.dividends_from for item in items])
    adjustment -= at(curves.log_prepaid, [item.dividends_from and item.dates[-1] for item in items])
    adjustment -= at(curves.log_forward, [item.base for item in items])
    dates = days([item.delivery or date for item in items for date in item.dates])
    return curves.each(curves.log_forward, assets[reading], dates) + adjustment[reading]

"""American Monte Carlo for contracts.

On training paths of their own, the flows that follow each date are regressed on the market and the running state, with
calls decided backwards in time. On the job's paths the fits give values, and the calls are followed forwards.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics import (
    RIDGE,
    Array,
    Regression,
    decision,
    derivatives_from,
    exercised_gain,
    pytree,
    size_class,
    standard_error,
    static,
    take,
    with_smooth_derivative,
)
from xvajax.pricers._cms import CmsAdjustment
from xvajax.pricers._context import PricingContext, PricingSetup
from xvajax.pricers._contract_arrays import Contracts, Shape
from xvajax.pricers._contract_paths import Bonds, ContractMarket, ContractPaths, Point, walk
from xvajax.pricers._pricer import ByName, Deltas, MarketValues, OptionPricer, PresentValues, Values
from xvajax.products import Options
from xvajax.simulation import Block, Draws, Paths

# Of the short rate, and of the logarithm of a currency's value.
_BUMPS = np.array([[0.0005], [0.003]])
# On an early date, the few paths that are on a ramp would otherwise set the slopes of a whole spline.
_RAMP_RIDGE = 1e-5


class Adjustment(Protocol):
    """Fits some contracts of one shape to the market's own prices for them.

    Its class is listed in `_ADJUSTMENTS`. It says which contracts it `serves`, and is built from them by `of`.
    """

    def __call__(
        self, shape: Shape, contracts: Contracts, market: ContractMarket, context: PricingContext
    ) -> ContractMarket:
        """Return the market with any of its `quoted` prices, today's `value`, and the `terms` that give it on paths."""


_ADJUSTMENTS = (CmsAdjustment,)


@pytree
class Fits:
    """The regressions of the contracts' values, which are divided by the first currency's growth."""

    calls: Regression | None  # [call]: what calling gains the holder; and if its cash lingers, that cash
    dates: Regression  # [date]: the flows to come if the contract has not been called, and if it has
    today: Float[Array, "*trade replication"]
    deltas: Float[Array, "*trade 2 currency"] | None  # to (u, z) today, where no regression has a slope
    on_ramps: "Fits | None" = None  # the same with ramps for jumps, if the running values jump


def _tail_sums(values: Array) -> jax.Array:
    """Return the sum from each place on the first axis to its end, followed by a 0."""
    _, sums = jax.lax.scan(lambda later, value: (later + value,) * 2, jnp.zeros_like(values[0]), values, reverse=True)
    return jnp.concatenate([sums, jnp.zeros_like(sums[:1])])


@pytree
class ContractPricer(OptionPricer):
    """Values contracts of one shape.

    They are taken one at a time, so neither memory nor compilation grows with their number.
    """

    contracts: Contracts
    shape: Shape = static()
    rows: int = static()
    model_currencies: int = static()
    dates: int = static()
    replications: int = static()
    with_deltas: bool = static()
    adjustment: Adjustment | None = None
    shares: int = static(default=1)  # how many of the latest call dates `with_calls` looks back over
    jumps: bool = static(default=True)
    needs_whole_paths: ClassVar[bool] = True

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Self]:
        groups: dict[tuple[Shape, Any], list[int]] = defaultdict(list)
        for number, (piece, _) in enumerate(options.items):
            adjusted = next((kind for kind in _ADJUSTMENTS if kind.serves(piece.contract, setup)), None)
            groups[Shape.of(piece, setup.drivers, setup.unpaid[options.owner[number]]), adjusted].append(number)
        pricers: dict[str, Self] = {}
        for (shape, adjusted), members in groups.items():
            owners, last = options.owner[members], options.last_payment[members]
            reach = setup.years(max(options.last_event[members].max(), setup.until(owners, last).max()))
            dates = min(size_class(int(np.searchsorted(setup.times, reach)) + 1, 8), len(setup.times))
            items = [options.items[n] for n in members]
            contracts = Contracts.of(items, owners, setup, dates)
            adjustment = adjusted and adjusted.of(items, contracts, setup)
            sizes = setup.rows, len(setup.drivers.currencies), len(setup.times), setup.replications
            pricers[f"contracts {len(pricers)}"] = cls(contracts, shape, *sizes, setup.with_deltas, adjustment)
        return pricers

    def _regress(self, point: Point, targets: Array, smooth: bool) -> Regression:
        shape, ridge = self.shape, _RAMP_RIDGE if smooth and self.shape.state_jumps else RIDGE
        targets = targets / point.normaliser(shape)
        return Regression.fit(point.variables(shape), point.running, targets, rotated=shape.rotated, ridge=ridge)

    def _read(self, fit: Regression, point: Point) -> Array:
        return fit(point.variables(self.shape), point.running)

    def prepare(self, context: PricingContext) -> tuple[ContractMarket, Fits]:
        def fit(smooth: bool, pricer: ContractPricer, market: ContractMarket, training: Draws) -> Fits:
            return jax.lax.map(jax.checkpoint(partial(pricer._fit, smooth, training)), (pricer.contracts, market))

        market = ContractMarket.of(self.contracts, self.shape, context)
        if self.adjustment:
            market = self.adjustment(self.shape, self.contracts, market, context)
        inputs: tuple[Any, ...] = self, market, context.training
        if not self.shape.state_jumps:
            return market, with_smooth_derivative(fit, *inputs)
        # A running value on a ramp is steep in the quotes. Read with coefficients that were fitted without ramps, its
        # slope would not cancel against theirs.
        on_ramps, exact = fit(True, *inputs), fit(False, *jax.lax.stop_gradient(inputs))
        return market, replace(jax.tree.map(derivatives_from, exact, on_ramps), on_ramps=on_ramps)

    def _roll_back(
        self, contract: Contracts, walked: ContractPaths, smooth: bool
    ) -> tuple[Array, Regression | None, Array]:
        """Return the flows after each date on each path, the fits that decide calls, and each path's total of flows."""
        sums = _tail_sums(walked.values[:, :2])
        targets, calls, whole = sums[contract.events_by], None, sums[0, 0]
        if self.shape.callable:
            side = jnp.sign(contract.notional)

            def decide(later: Array, call: tuple[Any, ...]) -> tuple[Array, tuple[Array, Regression]]:
                point, gain, caller, cash = call
                fit = self._regress(point, jnp.stack([side * (gain - later), cash][: 1 + self.shape.lingers]), smooth)
                option = later + exercised_gain(decision(caller * self._read(fit, point)[0], smooth), gain - later)
                return option, (option, fit)

            at = contract.call
            gains = sums[at, 1] + walked.values[at, 2] - sums[at + 1, 0]
            inputs = take(walked.events, at), gains, contract.caller, sums[at, 1]
            _, (options, calls) = jax.lax.scan(jax.checkpoint(decide), jnp.zeros_like(whole), inputs, reverse=True)
            options = jnp.concatenate([options, jnp.zeros_like(options[:1])])
            targets, whole = targets.at[:, 0].add(options[contract.calls_by_date]), whole + options[0]

        return targets, calls, whole

    def _todays_deltas(self, training: Draws, trade: tuple[Contracts, ContractMarket]) -> Array:
        def value(moved: Array) -> Array:
            return self._roll_back(trade[0], walk(self.shape, *trade, training, True, moved), True)[2].mean()

        count = self.shape.currencies
        moves = np.diag(_BUMPS.repeat(count))[..., None]
        up, down = jax.lax.map(jax.checkpoint(value), np.concatenate([moves, -moves])).reshape(2, 2, count)
        return (up - down) / (2 * _BUMPS)

    def _fit(self, smooth: bool, training: Draws, trade: tuple[Contracts, ContractMarket]) -> Fits:
        contract, walked = trade[0], walk(self.shape, *trade, training, smooth)
        targets, calls, whole = self._roll_back(contract, walked, smooth)
        if (today := trade[1].value) is None:
            today = whole.reshape(self.replications, -1).mean(axis=1)
        else:
            targets = jnp.asarray(targets).at[0, 0].add(today.mean() - whole.mean())
        on_date = jax.checkpoint(lambda date: self._regress(date[0], date[1], smooth))
        dates = jax.lax.map(on_date, (walked.dates, targets[:, : 1 + self.shape.callable]))
        return Fits(calls, dates, today, self._todays_deltas(training, trade) if self.with_deltas else None)

    def scaled(self, factor: Array) -> Self:
        notional = self.contracts.notional * factor[self.contracts.trade]
        return replace(self, contracts=replace(self.contracts, notional=notional))

    def today(self, prepared: tuple[ContractMarket, Fits]) -> PresentValues:
        market, samples = prepared[0], prepared[1].today
        values = PresentValues(self.contracts.trade, samples.mean(axis=1), error := standard_error(samples))
        if market.quoted is None:
            return values
        quoted = MarketValues(market.quoted[:, 0], market.quoted[:, 1] > 0, jnp.ones(len(samples), bool))
        return replace(values, error=error if market.value is None else error * ~quoted.is_quoted, market=quoted)

    def on_block(self, prepared: tuple[ContractMarket, Fits], draws: Draws, smooth: bool) -> tuple[Array, ...]:
        """Return the values [date, row, path] on a block of paths, and their deltas if initial margin needs them."""
        return self.with_calls(prepared, draws, smooth)[:2]

    def with_calls(self, prepared: tuple[ContractMarket, Fits], draws: Draws, smooth: bool) -> tuple[Array, ...]:
        """Return the values and deltas of `on_block`, and then the shares that have been called.

        The shares are [date, trade, n, path]: the share that was called by n call dates before the latest.
        """

        @jax.checkpoint
        def value_trade(trade: tuple[Contracts, ContractMarket, Fits]) -> tuple[Array, ...]:
            return self._on_paths(*trade, walk(self.shape, *trade[:2], draws, smooth), smooth)

        def by_date(values: Array) -> Array:
            return jnp.pad(values.swapaxes(0, 1), [(0, self.dates - values.shape[1])] + [(0, 0)] * (values.ndim - 1))

        market, fits = prepared
        *by_trade, called = jax.lax.map(value_trade, (self.contracts, market, (smooth and fits.on_ramps) or fits))
        by_row = jax.tree.map(lambda values: jax.ops.segment_sum(values, self.contracts.row, self.rows), by_trade)
        return jax.tree.map(by_date, (*by_row, called))

    def _cash(
        self, contract: Contracts, bonds: Bonds, fits: Fits, walked: ContractPaths, called: Array, like: Array
    ) -> Array:
        """Return today's value of the cash that settles a call on each event, as [event, paid currency, path]."""

        def amount(point: Point, fit: Regression, bond: Bonds) -> Array:
            return self._read(fit, point)[1] * point.normaliser(self.shape) / bond(point.model)[0]

        assert fits.calls is not None
        cash = jax.vmap(amount)(take(walked.events, contract.call), fits.calls, take(bonds, contract.call))
        shares = jnp.diff(called, axis=0) * jnp.abs(contract.caller)[:, None]
        return jnp.zeros_like(like).at[contract.call, 0].add(shares * cash)

    def _on_paths(
        self, contract: Contracts, market: ContractMarket, fits: Fits, walked: ContractPaths, smooth: bool
    ) -> tuple[Array, ...]:
        due, called = walked.amounts[:, 0], jnp.zeros((1, walked.values.shape[-1]))
        if self.shape.callable:

            def decide(so_far: Array, call: tuple[Any, ...]) -> tuple[Array, Array]:
                point, fit, caller = call
                return (so_far + (1 - so_far) * decision(caller * self._read(fit, point)[0], smooth),) * 2

            inputs = take(walked.events, contract.call), fits.calls, contract.caller
            called = jnp.concatenate([called, jax.lax.scan(jax.checkpoint(decide), called[0], inputs)[1]])
            before, by = called[contract.calls_before, None], called[contract.calls_by, None]
            delivered, fee = walked.amounts[:, 1], walked.amounts[:, 2]
            due = (1 - before) * due + contract.physical * by * delivered + (by - before) * fee
        owed = due * market.paid[..., None]
        if market.call_bonds is not None:
            owed = jnp.concatenate([owed, self._cash(contract, market.call_bonds, fits, walked, called, owed)])
        unpaid = owed[contract.pending] * contract.is_pending[..., None, None]

        def value(point: Point, date: ByName) -> Array:
            fitted, prices = self._read(date["fit"], point), date["bonds"](point.model)
            to_come = (1 - date["called"]) * fitted[0] + contract.physical * date["called"] * fitted[-1]
            waiting = jnp.sum(date["unpaid"].reshape(prices.shape) * prices, axis=0)
            return date["live"] * to_come * point.normaliser(self.shape) + waiting

        @jax.checkpoint
        def on_date(inputs: tuple[Point, ByName]) -> tuple[Array, Array | None]:
            if not self.with_deltas:
                return value(*inputs), None
            values, slopes = jax.vjp(lambda model: value(replace(inputs[0], model=model), inputs[1]), inputs[0].model)
            return values, slopes(jnp.ones_like(values))[0].reshape(2, self.shape.currencies, -1)

        shares = called[jnp.maximum(contract.calls_by_date[:, None] - np.arange(self.shares), 0)]
        dates = {"fit": fits.dates, "called": shares[:, 0], "live": contract.live, "unpaid": unpaid}
        values, deltas = jax.lax.map(on_date, (walked.dates, dates | {"bonds": market.pending_bonds}))
        if deltas is not None and fits.deltas is not None:
            in_currency = jax.nn.one_hot(contract.currency, self.model_currencies)
            deltas = jnp.einsum("dsop,oc->dscp", deltas.at[0].set(fits.deltas[..., None]), in_currency)
        return values, deltas, shares

    def start(self, paths: int) -> None:
        return None

    def value(self, state: None, prepared: Any, now: Paths, block: Block, rows: int) -> tuple[None, Values]:
        return None, prepared[0]

    def deltas(self, state: None, prepared: Any, now: Paths, block: Block, rows: int) -> Deltas:
        return prepared[1]

"""Walks one batch through the dates on a block of paths. Each step advances, values, calls collateral and measures."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from xvajax.adjustments import RiskyDiscount
from xvajax.exposure import CollateralPosition
from xvajax.numerics import Array, part, pytree, static, with_floats
from xvajax.pipeline._dates import BookState, DateInputs
from xvajax.pipeline._measures import Measures, tie_on
from xvajax.pipeline._plan import BookPlan
from xvajax.pipeline._prepare import Prepared, for_currencies
from xvajax.pipeline._profiles import BY_PATH, Profiles, is_at_close_out, sums_by_cell
from xvajax.pipeline._tiles import ByPricer, Tiles, tile_count
from xvajax.pipeline._valuation import Valuation
from xvajax.pricers import PathPricer, Position
from xvajax.simulation import Block, Draws, Paths, State, decays

# Takes the book's state and its valuation on the date before; gives the next state, and the date's results.
OnDate = Callable[["Simulator", BookState, Valuation], tuple[BookState, Any]]
States = tuple[State, BookState]  # the model's, and the book's


@pytree
class PathSums:
    """The sums of the profiles over a block of paths, and the exposure on each path."""

    sums: dict[str, Float[Array, "grid set cell"]]  # of each discounted profile, over the paths of each cell
    at_risk: Float[Array, "grid set path"]  # the exposure, not discounted
    pooled: Float[Array, "date 2 2 pool path"] | None  # its part of `Pools.funded`'s totals, for needs and surpluses


@pytree
class Simulator:
    """A batch that is ready to be walked along paths."""

    plan: BookPlan  # without its pricers
    pricers: dict[str, PathPricer]
    reversion: Float[Array, " currency"]
    precision: str = static()  # of arrays on paths
    devices: int = static()
    tiled: dict[str, PathPricer] = field(default_factory=dict)  # further pricers, that are valued a tile at a time
    cells: int = static(default=1)  # equal parts of a block that are summed apart
    by_path: bool = static(default=False)  # whether each path is a cell, with the profiles of `BY_PATH`
    smooth: bool = static(default=False)  # whether jumps are ramps
    first_order: bool = static(default=False)  # as in `Paths`
    allocating: bool = static(default=False)  # whether derivatives are for shares that add up
    span: int = static(default=1)  # a reverse pass keeps the states on one date in so many

    @classmethod
    def of(cls, plan: BookPlan, reversion: Array, precision: str, devices: int, **settings: Any) -> Self:
        """Leave the linear flows out, so that their number is no part of the paths' compiled programs."""
        pricers, margin = {name: pricer.on_paths for name, pricer in plan.pricers.items()}, plan.mitigants.margin
        if margin and margin.historical:
            margin = replace(margin, historical=replace(margin.historical, collapsed=None))
        mitigants = replace(plan.mitigants, margin=margin)
        plan = replace(plan, pricers={}, log_unit_value=None, training=None, mitigants=mitigants)
        return cls(plan, pricers, reversion, precision, devices, **settings)

    def walk(
        self, prepared: Prepared, weights: dict[str, Array], draws: Draws, pooled: Array | None = None
    ) -> PathSums:
        """Sum the profiles over a block of paths.

        `weights` are the `path_weights` of these netting sets, and `pooled` the totals of pools in several batches.
        """
        (profiles, at_risk), (running, pooled) = self.scan(Simulator.measure, prepared, weights, draws, pooled)
        sums = {name: sums[self.positions(name)] for name, sums in (profiles | running).items()}
        return PathSums(with_floats(sums, float), at_risk[self.positions("epe")], with_floats(pooled, float))

    def positions(self, profile: str) -> Any:
        """Return the index that takes a profile from [date, netting set] to [grid date, netting set]."""
        positions = self.plan.positions
        return (positions.close_out, jnp.arange(self.plan.sets)) if is_at_close_out(profile) else positions.grid

    def for_tables(self) -> Self:
        """Return a simulator that is quicker, but that only `pull` can differentiate."""
        # Tiles take no gradients back to the draws, which a smile needs.
        tiled = {
            name: pricer for name, pricer in self.pricers.items() if tile_count(pricer) > 1 and not self.plan.smiles
        }
        whole = {name: pricer for name, pricer in self.pricers.items() if name not in tiled}
        return replace(self, pricers=whole, tiled=tiled, first_order=True)

    def values(self, prepared: Prepared, draws: Draws) -> Float[Array, "date set path"]:
        """Return each netting set's value before collateral, not discounted."""
        mitigants = replace(self.plan.mitigants, collateral=None)
        values_only = replace(self, plan=replace(self.plan, busy=None, dependence=None, mitigants=mitigants))
        return values_only.scan(Simulator._value, prepared, {}, draws, None).astype(float)

    def _value(self, state: BookState, valuation: Valuation) -> tuple[BookState, Float[Array, "set path"]]:
        """Return the state and the undiscounted values, on a date that the model has reached."""
        valuation, position = valuation.advanced()
        return replace(state, pricers=valuation.states), position.value / valuation.now.discount

    def measure(self, state: BookState, valuation: Valuation) -> tuple[BookState, Any]:
        """Value the trades, call collateral and measure the profiles, on a date that the model has advanced to."""
        today, discount = valuation.today, valuation.now.discount
        valuation, position = valuation.advanced()
        state, plan = replace(state, pricers=valuation.states), self.plan
        if self.allocating:
            plan = replace(plan, mitigants=plan.mitigants.in_proportion(position.value))

        position, value_at_default, markets, credit_weights = _around_default(valuation, position)
        alive: Array | Sequence[float] = [1.0]
        if plan.dependence and state.defaults and today.defaults:
            with part("wrong-way risk"):
                defaults, alive = plan.dependence.advance(state.defaults, today.defaults, position.value, discount)
            state = replace(state, defaults=defaults)

        state, cover = _call_collateral(plan, state, valuation, position, markets)
        if state.risky and today.risky:
            state = replace(state, risky=state.risky.advance(*today.risky, position.value, cover(0)))

        def measured(when: Callable[[Measures, bool], tuple[Profiles, Any]]) -> tuple[Profiles, Any]:
            measures = Measures(
                plan, valuation, state, position, cover(0), value_at_default, cover(-1), alive, credit_weights
            )
            return self._summed(partial(when, measures))

        return state, (
            _only_if(today.calls.closes_out if today.calls else None, partial(measured, Measures.at_close_out)),
            _only_if(today.calls.on_grid if today.calls else None, partial(measured, Measures.on_grid)),
        )

    @part("exposure")
    def _summed(self, measure: Callable[[bool], tuple[Profiles, Any]]) -> tuple[Profiles, Any]:
        profiles, rest = measure(self.by_path)
        if self.by_path:
            return {name: amounts for name, amounts in profiles.items() if name in BY_PATH}, rest
        return {name: sums_by_cell(amounts, self.cells) for name, amounts in profiles.items()}, rest

    def scan(
        self, on_date: OnDate, prepared: Prepared, weights: dict[str, Array], draws: Draws, pooled: Array | None
    ) -> Any:
        """Advance the model from date to date, and stack what `on_date` gives on each."""
        dates, draws = self.inputs(prepared, weights, draws, pooled)
        with jax.default_matmul_precision("highest"):
            self = self.for_paths(dates, draws)
            # The reverse pass recomputes a step from its states, which is faster than reading its intermediates back.
            step, start = jax.checkpoint(partial(self._with_tiles, on_date, draws)), self.start(dates, draws)
            if self.span == 1:
                return jax.lax.scan(step, start, dates)[1]
            spans = jax.tree.map(lambda rows: rows.reshape(len(rows) // self.span, self.span, *rows.shape[1:]), dates)
            results = jax.lax.scan(jax.checkpoint(partial(jax.lax.scan, step), prevent_cse=False), start, spans)[1]
        return jax.tree.map(lambda rows: rows.reshape(len(rows) * self.span, *rows.shape[2:]), results)

    def tiles_on(self, today: DateInputs, draws: Draws) -> Tiles:
        return Tiles(self.tiled, self.plan, today, draws, self.smooth)

    def _with_tiles(
        self, on_date: OnDate, draws: Draws, carry: tuple[States, ByPricer], today: DateInputs
    ) -> tuple[tuple[States, ByPricer], Any]:
        states, tiled = carry
        if tiled:
            tiled, totals = (tiles := self.tiles_on(today, draws)).advanced(tiled)
            today = replace(today, tiles=tiles.with_buckets(totals, tiled))
        states, results = self.step(on_date, draws, states, today)
        return (states, tiled), results

    def step(self, on_date: OnDate, draws: Draws, states: States, today: DateInputs) -> tuple[States, Any]:
        """Advance the model by one date, and return the new states with what `on_date` gives."""
        with part("model"):
            block = Block(draws, today.number, states[0].shocks, self.smooth, today.reshaping)
            model, book = today.move.advance(states[0], today.decay, block.step_shocks), states[1]
            block = replace(block, shocks=model.shocks)

        def valuation(pricers: dict[str, PathPricer]) -> Valuation:
            now = part("model")(today.move.paths)(model, self.first_order)
            return Valuation(pricers, book.pricers, self.plan.rows, today, now, block)

        def idle() -> BookState:
            with_state = {name: pricer for name, pricer in self.pricers.items() if jax.tree.leaves(book.pricers[name])}
            return replace(book, pricers=book.pricers | valuation(with_state).advanced()[0].states)

        later, results = _only_if(today.busy, lambda: on_date(self, book, valuation(self.pricers)), idle)
        return (model, later), results

    def for_paths(self, dates: DateInputs, draws: Draws) -> Self:
        """Return the simulator in the paths' precision, and with `Collateral.daily_move` if derivatives need it."""
        self = with_floats(self, self.precision)
        mitigants = self.plan.mitigants
        if not (self.smooth and mitigants.collateral and mitigants.collateral.minimum is not None):
            return self
        first_step = jax.tree.map(lambda by_date: by_date[:2], replace(dates, busy=None))
        still, first_step, draws = jax.lax.stop_gradient((self, replace(first_step, notionals=None), draws))
        step = partial(still._with_tiles, Simulator._value, draws)
        values = jax.lax.scan(step, still.start(first_step, draws), first_step)[1]
        daily_move = values[1].std(axis=-1, keepdims=True) / jnp.sqrt(365 * first_step.time[1])
        mitigants = replace(mitigants, collateral=replace(mitigants.collateral, daily_move=daily_move))
        return replace(self, plan=replace(self.plan, mitigants=mitigants))

    def inputs(
        self, prepared: Prepared, weights: dict[str, Array], draws: Draws, pooled: Array | None
    ) -> tuple[DateInputs, Draws]:
        """Return the inputs of every date, and the draws, in the paths' precision."""
        plan, calls, dependence = self.plan, self.plan.mitigants.calls, self.plan.dependence
        assert not (self.tiled and prepared.totals), "the tiles' totals would replace those that were kept"
        defaults = dependence.inputs(weights, prepared.intensities, draws, calls.on_grid) if dependence else None
        changed, reshaping, margin = draws, None, prepared.margin
        if plan.smiles and prepared.reshaping:
            changed, reshaping = part("model")(plan.smiles.by_date)(prepared.reshaping, draws, self.reversion)
            if margin and "model" in margin and changed.multipliers is not None:
                positions = for_currencies(plan, jnp.arange(len(self.reversion)))
                margin = margin | {"multipliers": changed.multipliers[:, positions]}
            if margin and "model" in margin and changed.spills is not None and plan.links:
                spills = changed.spills[:, :, for_currencies(plan, jnp.arange(len(self.reversion)))]
                sources = plan.links.factor.T[: spills.shape[1]]
                margin = margin | {"spills": (spills, jnp.broadcast_to(sources, spills.shape[:3]))}
        pricers = {
            name: part(name)(pricer.on_block)(prepared.pricers[name], changed, self.smooth)
            for name, pricer in (self.pricers | self.tiled).items()
        }
        dates = DateInputs(
            number=jnp.arange(len(plan.times)),
            time=plan.times,
            busy=plan.busy,
            move=prepared.move,
            decay=decays(for_currencies(plan, self.reversion), plan.times, plan.links),
            pricers=pricers,
            csa_growth=prepared.csa_growth,
            calls=calls if plan.mitigants.collateral else None,
            rating_weights=plan.mitigants.rating_weights,
            margin=margin,
            notionals=plan.exposure.notionals if plan.exposure else None,
            survival=weights.get("survival"),
            pooled=pooled,
            risky=self._risky_dates(weights["risky"]) if "risky" in weights else None,
            defaults=defaults,
            reshaping=reshaping,
            tiles=prepared.totals,
        )
        return with_floats((dates, draws), self.precision)

    def _risky_dates(self, spreads: Float[Array, "date 4 set"]) -> tuple[Array, Bool[Array, "date set"]]:
        """Return by date the spreads of a risky close-out, which accrue on the grid, and the sets that close out."""
        plan = self.plan
        on_grid = jnp.zeros(len(plan.times)).at[plan.positions.grid].set(1.0)
        today = jnp.zeros((len(plan.times), plan.sets), bool).at[0].set(True)
        return on_grid[:, None, None] * spreads, today.at[plan.positions.close_out, jnp.arange(plan.sets)].set(True)

    def start(self, dates: DateInputs, draws: Draws) -> tuple[States, ByPricer]:
        """Return today's states: those of the model and the book, and those of the tiled pricers."""
        plan, csa, margin = self.plan, self.plan.mitigants.collateral, self.plan.mitigants.margin
        paths, lags = draws.paths, max((pricer.lags for pricer in self.pricers.values()), default=0)
        book = BookState(
            pricers={name: pricer.start(paths) for name, pricer in self.pricers.items()},
            margin_scale=margin.start() if margin else None,
            collateral=csa.start(paths, bool(margin), plan.mitigants.calls, self.smooth) if csa else None,
            risky=RiskyDiscount.start(plan.sets, paths) if dates.risky else None,
            defaults=plan.dependence.start((plan.sets, paths)) if plan.dependence else None,
        )
        tiled = {name: pricer.start(paths) for name, pricer in self.tiled.items()}
        return with_floats(((dates.move.start(paths, lags), book), tiled), self.precision)


@part("wrong-way risk")
def _around_default(
    valuation: Valuation, position: Position
) -> tuple[Position, Array, list[Paths], Array | Sequence[float]]:
    """Allow for what the counterparty's default would itself do to the market.

    Return the position while it is alive; the value just after its default; the currencies' values before that
    and after it; and the weights of default and survival that credit derivatives imply.
    """
    defaults, now = valuation.today.defaults, valuation.now
    value_at_default, markets = position.value, [now, now]
    if defaults and defaults.shifts is not None:
        before, value_at_default = (position.value + valuation.shifted(shifts) for shifts in defaults.shifts)
        position = replace(position, value=before)
        units = (now.unit * jnp.exp(logs[..., None]) for logs in defaults.shifts)
        markets = [Paths.of(now.rate, now.growth, unit, now.first_order) for unit in units]
    if effect := valuation.at_default():
        return position, value_at_default + effect.change, markets, effect.weights
    return position, value_at_default, markets, (1.0, 1.0)


@part("collateral")
def _call_collateral(
    plan: BookPlan, state: BookState, valuation: Valuation, position: Position, markets: list[Paths]
) -> tuple[BookState, Callable[[int], CollateralPosition | None]]:
    """Call initial and variation margin. Return the state, and a function for the collateral in one of the `markets`.

    It is a function so that the collateral is valued only on the dates that measure it.
    """
    csa, margin, today = plan.mitigants.collateral, plan.mitigants.margin, valuation.today
    calls, held = today.calls, state.collateral
    if not (csa and calls and held):
        return state, lambda _: None
    csa = replace(csa, tie=tie_on(today, plan))
    prices = [csa.prices(now) for now in markets[: 1 + bool(plan.dependence)]]

    def call() -> tuple[Array | None, Any]:
        scale, initial = state.margin_scale, None
        if margin and scale is not None and today.margin is not None:
            with part("initial margin"):
                with_deltas = replace(position, deltas=valuation.deltas(margin.rows) if margin.needs_deltas else {})
                scale, initial = margin.advance(scale, today.margin, today.number, with_deltas, valuation.now)
        return scale, csa.call(held, calls, today.number == 0, position.value, initial, prices[0])

    scale, called = jax.lax.cond(jnp.any(calls.calls), call, lambda: (state.margin_scale, held))
    cover = part("collateral")(lambda market: csa.cover(called, calls, today.rating_weights, prices[market]))
    return replace(state, margin_scale=scale, collateral=called), cover


def _only_if(wanted: Array | None, compute: Callable[[], Any], *kept: Callable[[], Any]) -> Any:
    """Compute results on the dates that want them, or on all if `wanted` is `None`.

    On other dates the first results are those that `kept` give, and the rest are zeros.
    """
    if wanted is None:
        return compute()
    compute = jax.jit(compute)

    def otherwise() -> Any:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
        return (*(keep() for keep in kept), *zeros[len(kept) :])

    return jax.lax.cond(wanted, compute, otherwise)

"""The user's handle on a job."""

import datetime as dt
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from xvajax import stages
from xvajax._calculator import Calculator
from xvajax._errors import InputError, shown
from xvajax._results import Results
from xvajax.calibration import CapletSurface, SwaptionCube
from xvajax.curves import Market
from xvajax.execution import REPORTED_PROFILES, Progress, finite
from xvajax.hedging import unit_values
from xvajax.job import BOOK, Job
from xvajax.pipeline import implied_quotes, volatility_cubes
from xvajax.report import labelled, unlabelled

__all__ = ["Engine"]

NewQuotes: TypeAlias = jax.typing.ArrayLike | Mapping[str, float | str] | pd.Series | None
NewParameters: TypeAlias = Mapping[str, Any] | None


class Engine:
    """A job, resolved into pure functions of its quotes and parameters, and into tables of their results.

    Methods that return arrays are pure: they take `jit`, `grad`, `jacrev` and `vmap`, and give NaN if a calibration
    fails. Those that return DataFrames raise an `InputError` that names the quote instead.

    Nearly all take two optional arguments. `quotes` is a whole array like `Engine.quotes`, or a mapping from some ids
    to new values. `parameters` is a mapping from some of the names in `Engine.parameters` to new values. Amounts are
    the bank's, in the job's currency, and an adjustment is positive if it is a cost.

    A job with `simulation.tolerance` is simulated as the engine is made, to settle the number of paths. Every method
    then uses those paths, at any quotes and parameters.

    Args:
        job: from `xvajax.load`, or built in Python.
        client: a `dask.distributed.Client`, over whose workers the tables' batches are spread.
        resume: a folder that keeps finished batches, for a later engine with the same inputs to pick up.
        progress: called with what is being done, the tasks that are finished, and their number.
        strict: whether input that is probably a slip raises an `InputError`, in place of giving an `InputWarning`.

    Attributes:
        job: the job. With a tolerance, its `simulation.paths` is the number of paths that are used.
        quote_ids: the quotes' names.
        quotes: their values as decimals, a 1-D array.
        netting_sets: the netting sets' names, in the order of the results.

    Examples:
        This is the book's CVA in the starter job, which `xvajax init my-job` writes.

        >>> import xvajax
        >>> engine = xvajax.Engine(xvajax.load("my-job"))
        >>> cva = engine.xva().set_index(["netting_set", "metric"]).loc[("(all)", "cva"), "value"]
        >>> print(f"{cva:.3g} {engine.job.currency}")
        2.19e+05 EUR
    """

    def __init__(
        self,
        job: Job,
        *,
        client: Any = None,
        resume: str | os.PathLike[str] | None = None,
        progress: Progress | None = None,
        strict: bool = False,
    ) -> None:
        if not isinstance(job, Job):
            raise InputError(f"Engine takes a Job and was given {shown(job)}; read a file with xvajax.load")
        self._take(job, Calculator.of(job, client, resume, progress, strict).on_enough_paths())

    def _take(self, job: Job, calculator: Calculator) -> None:
        self._given, self._calculator = job, calculator
        self.job, self.quotes = self._calculator.job, self._calculator.quotes
        self.netting_sets = self._calculator.netting_sets
        self.quote_ids = tuple(self._calculator.resolved.quotes.by_id)

    def __repr__(self) -> str:
        return f"Engine({self.job!r})"

    @cached_property
    def parameters(self) -> dict[str, jax.Array]:
        """The numbers that the job gives directly, by names such as `EUR/mean_reversion` and `trade/IRS1/scale`."""
        values = self._calculator.parameters.values
        # Every trade's scale is the same array, which need go to the device only once.
        with jax.ensure_compile_time_eval():
            on_device = jax.device_put({id(value): value for value in values.values()})
        return {name: on_device[id(value)] for name, value in values.items()}

    @property
    def trade_ids(self) -> list[str]:
        """The trades' ids, in the order of `present_values`. The legs of one trade count once."""
        return [trade.trade for trade in self._calculator.resolved.portfolio.trades]

    @property
    def dates(self) -> list[dt.date]:
        """The grid's dates, from today on."""
        return self._calculator.resolved.dates.tolist()

    @property
    def times(self) -> list[float]:
        """The grid as years from today, ACT/365F."""
        return [(date - self.job.as_of).days / 365 for date in self.dates]

    @property
    def simulated_dates(self) -> list[dt.date]:
        """The grid, and the further dates on which any netting set calls margin or is closed out."""
        return np.unique(self._calculator.resolved.setup.timeline.dates).tolist()

    def plan(self, parameters: NewParameters = None) -> stages.Plan:
        """Return the job as a pytree of arrays.

        Args:
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The plan that the functions of `xvajax.stages` take.
        """
        return self._calculator.plan(parameters)

    def market(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> Market:
        """Return today's discount, forward, FX and survival curves.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values by name. They are checked, but none changes the curves.

        Returns:
            A `Market`, whose methods give the curves at any times.
        """
        self._calculator.parameters.checked(parameters, traceable=True)
        return self._calculator.market_system.solve(self._calculator.quote_array(quotes))[0]

    def volatilities(self, quotes: NewQuotes = None) -> dict[tuple[str, str], SwaptionCube | CapletSurface]:
        """Return the market's volatilities of swaptions and of caplets, at any expiry and strike.

        Args:
            quotes: new quotes, as a whole array or by id.

        Returns:
            A `SwaptionCube` under `("swaptions", index)` and a `CapletSurface` under `("caps", index)`, for each index
            that has such quotes in a currency that the book needs. They give NaN if a quote cannot be met.
        """
        plan = self._calculator.resolved.market_plan
        return volatility_cubes(plan.curves, plan.model.cubes, self._calculator.quote_array(quotes))

    def present_values(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> Float[Array, " trade"]:
        """Return each trade's risk-free value today.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            An array [trade] in the order of `trade_ids`, in the job's currency. A positive value is an asset.
        """
        return stages.present_values(*self._calibrated(quotes, parameters))

    def paths(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> dict[str, Float[Array, "date path"]]:
        """Return the simulated market on `dates`.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            Arrays [date, path] by name. `discount` is the discount factor to today, short rates such as `rate/EUR` are
            decimals, and prices such as `fx/EURUSD` are for delivery on the day. `stages.simulate` defines each of
            them.
        """
        paths = stages.simulate(*self._calibrated(quotes, parameters))
        return {name: by_date[self._on_grid] for name, by_date in paths.items()}

    def cube(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> Float[Array, "netting_set date path"]:
        """Return each netting set's value on `dates` along the `paths`, before collateral and not discounted.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            An array [netting_set, date, path], in the job's currency. A positive value is an asset.
        """
        return self._by_set(stages.value(*self._calibrated(quotes, parameters))[:, self._on_grid])

    def profiles(
        self, quotes: NewQuotes = None, parameters: NewParameters = None
    ) -> dict[str, Float[Array, "netting_set date"]]:
        """Return the means of the exposure after collateral, discounted to today, as in `exposure`.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            Arrays [netting_set, date] by name, in the job's currency. `epe` is what the bank is owed and `ene` is what
            it owes, and neither is negative. A job that has them also gives `collateral`, `margin_received` and
            `margin_posted`.
        """
        profiles = stages.expected_profiles(*self._calibrated(quotes, parameters))
        return {name: self._by_set(profiles[name]) for name in REPORTED_PROFILES if name in profiles}

    def evaluate(
        self, quotes: NewQuotes = None, parameters: NewParameters = None, *, metrics: Sequence[str] | None = None
    ) -> dict[str, jax.Array]:
        """Return each adjustment as an array by netting set, such as `cva`, `fva` and `total`.

        Figures that only the whole book has are scalars: `sa_cva`, and those of the balance sheet and of clearing, such
        as `bank_total`. They take far longer, so name the `metrics` that you want if the job has any of them.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.
            metrics: the names of the figures to compute; by default all that the job has.

        Returns:
            Arrays [netting_set] or scalars by name, in the job's currency. A positive adjustment is a cost.
        """
        return self._calculator.evaluate(quotes, parameters, [metrics] if isinstance(metrics, str) else metrics)

    def implied_quotes(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> Float[Array, " quote"]:
        """Return the quotes as the calibrated curves and model price them.

        They differ from `quotes` only where a volatility is given or is a best fit, or a correlation was repaired.
        Under a user's `RatesModel`, options are priced by Hull-White's formulas, as they are in its bootstrap.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            An array [quote] in the order of `quote_ids`, in the same units as `Engine.quotes`.
        """
        calculator, resolved = self._calculator, self._calculator.resolved
        model = calculator.parameters.of_model(calculator.parameters.checked(parameters, traceable=True))
        return implied_quotes(resolved.market_plan, resolved.credit_plan, calculator.quote_array(quotes), model)

    def hedge_value(self, hedges: pd.DataFrame, quotes: NewQuotes, *, dealt_at: NewQuotes = None) -> jax.Array:
        """Return what some hedges gain as the market moves from the quotes `dealt_at` to `quotes`.

        Args:
            hedges: rows of `Engine.hedges`, or any DataFrame with the columns `quote, side, notional`.
            quotes: the quotes to value them at, as a whole array or by id.
            dealt_at: the quotes at which they were dealt; by default the job's.

        Returns:
            A scalar in the job's currency, which is positive for a gain.
        """
        if not {"quote", "side", "notional"} <= set(getattr(hedges, "columns", ())):
            raise InputError("needs the columns quote, side and notional; pass rows of Engine.hedges()", "hedges")
        instruments, markets = self._calculator.instruments, map(self._calculator.quote_array, (quotes, dealt_at))
        rows = zip(hedges["quote"], hedges["side"], hedges["notional"], strict=True)
        notionals = instruments.signed((*row, "hedges") for row in rows)
        return unit_values(instruments.market, instruments.names, *markets) @ notionals

    def labelled_cube(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> Any:
        """Return the values of `cube` and the discount factors of `paths`, with labels, on all of `simulated_dates`.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            An `xarray.Dataset` of `value` [netting_set, date, path] and `discount` [date, path]. Values are in the
            job's currency, and positive is an asset. The dataset's `to_netcdf` saves it.
        """
        self._results(quotes, parameters).run.check()
        calibrated = self._calibrated(quotes, parameters)
        arrays = self._by_set(stages.value(*calibrated)), stages.simulate(*calibrated)["discount"]
        return labelled(self.job, self.simulated_dates, *finite(arrays))

    def xva_from_cube(self, cube: Any, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the adjustments for a cube of values, which may come from anywhere.

        The job gives the agreements and the credit and funding curves. Capital needs more than values, so a job with
        `[capital]` gets no `kva`, `tva` or `total`.

        Args:
            cube: an `xarray.Dataset` like that of `labelled_cube`.
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `netting_set, metric, value`. Values are in the job's currency, and positive is a cost.
        """
        arrays = unlabelled(self.job, self.simulated_dates, cube)
        self._results(quotes, parameters).run.check()
        plan, model = self._calibrated(quotes, parameters)
        figures = stages.integrate(plan, model, stages.collateralise(plan, model, *arrays))
        return self._calculator.tables.adjustments(finite(figures))

    def npv(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return each trade's risk-free value today.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `trade, netting_set, value, market_value, std_error`. Amounts are in the job's currency, and a
            positive value is an asset. `value` is what the adjustments use, and `std_error` is its sampling error.
            `market_value` is that of the market's own formula, for options that have one.
        """
        return self._results(quotes, parameters).npv()

    def warnings(self) -> pd.DataFrame:
        """Return what is probably a slip in the job.

        Some of that shows only in the trades' values, so this calibrates.

        Returns:
            The columns `warning, subject, place, value, message, accepted`, with a row for each warning.
        """
        if not self._calculator.review.has_values:
            self._calculator.review_values(self._calculator.run())
        return self._calculator.review.table()

    def breaks(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Compare each trade's booked value with the model's, for the trades that have one.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `trade, netting_set, booked_value, value, break, std_error`, in the job's currency. `value` is
            the model's, as in `npv`, and `break` is `booked_value` less that.
        """
        return self._results(quotes, parameters).breaks()

    def xva(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the adjustments of each netting set and of the book, with their sampling errors.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `netting_set, metric, value, std_error`. Amounts are in the job's currency, and a positive value
            is a cost. The netting set `(all)` is the book. Where any default depends on something, the further column
            `independent` is each figure without that.
        """
        return self._results(quotes, parameters).xva()

    def worst_case(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the most that any dependence of default could make of CVA.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `netting_set, cva, worst_case`. Both figures are in the job's currency, and positive is a cost.
        """
        return self._results(quotes, parameters).worst_case()

    def exposure(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the exposure after collateral of each netting set and of the book, on `dates`.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `netting_set, date, epe, ene, pfe`, the standard error of each figure, and `collateral,
            margin_received, margin_posted`. Amounts are in the job's currency, and `epe`, `ene` and `pfe` are not
            negative. `pfe` is not discounted, and the other figures are discounted means. A job with real-world drifts
            also has `pfe_real_world`, which is like `pfe`, and its standard error.
        """
        return self._results(quotes, parameters).exposure()

    def capital(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the exposure at default and the regulatory capital on `dates`, for a job with `[capital]`.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `netting_set, date, ead, default, cva, market, leverage`, of which the last four are the kinds
            of capital. All are discounted means in the job's currency, and positive capital is a requirement.
        """
        return self._results(quotes, parameters).capital()

    def sa_cva(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return today's SA-CVA capital with the held hedges.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `risk_class, measure, capital`. Capital is in the job's currency, and is not negative. The last
            row, `(all)`, is the whole charge.
        """
        return self._results(quotes, parameters).sa_cva()

    def balance_sheet(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the whole bank's CVA, FVA, MVA and KVA.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `metric, value, std_error`. Amounts are in the job's currency, and a positive adjustment is a
            cost.
        """
        return self._results(quotes, parameters).findings("balance_sheet")

    def balance_sheet_profiles(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the adjustments of `balance_sheet`, economic capital and the trading loss through time.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            A row for each `date`, with the discounted mean of each figure in the job's currency. A positive adjustment
            or loss is a cost. Columns that end in `_std_error` give the sampling errors, and those that begin with
            `held_out_` give the errors of learning the figures.
        """
        return self._results(quotes, parameters).through_time("balance_sheet")

    def clearing(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the costs of clearing, the bank's deposits, and the loss waterfall.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `metric, value, std_error`. Amounts are in the job's currency, and a positive adjustment is a
            cost.
        """
        return self._results(quotes, parameters).findings("clearing")

    def clearing_profiles(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the figures of clearing through time.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            A table like that of `balance_sheet_profiles`, with discounted means by `date` in the job's currency. A
            positive adjustment is a cost.
        """
        return self._results(quotes, parameters).through_time("clearing")

    def jacobian(
        self,
        quotes: NewQuotes = None,
        *,
        metric: str | None = None,
        parameters: NewParameters = None,
        std_errors: bool | None = None,
    ) -> pd.DataFrame:
        """Return each adjustment's sensitivity to each quote.

        Args:
            quotes: new quotes, as a whole array or by id.
            metric: one adjustment, to get a table of that alone for every netting set; by default all of them.
            parameters: new values for some of `Engine.parameters`, by name.
            std_errors: whether to find each row's standard error, which takes a second reverse pass; by default the
                job's `risk.std_errors`.

        Returns:
            The columns `netting_set, metric, quote, sensitivity, shift, unit`. `sensitivity` is the metric's change, in
            the job's currency, if the quote rises by `shift`, so positive is a rise in cost. `unit` is the shift in
            words. A row that is left out is zero, but netting sets have rows only for the job's `risk.by_set`. The
            further column `std_error` is the sampling error of `sensitivity`. Without `std_errors`, only figures of the
            balance sheet or of clearing have it.
        """
        return self._results(quotes, parameters).risk(metric, std_errors)

    def tickets(
        self, quotes: NewQuotes = None, *, metric: str | None = None, parameters: NewParameters = None
    ) -> pd.DataFrame:
        """Return a short list of hedges to deal on top of those that the job holds, the most useful first.

        They are in liquid tenors and round lots, unless the job has instruments of its own. `desk.tickets` gives the
        same list with the risk that it leaves.

        Args:
            quotes: new quotes, as a whole array or by id.
            metric: the book's adjustment to hedge. By default it is that of `[hedging]`, or else `total-kva`, which is
                the total without KVA.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `quote, side, notional, currency, cost, risk_removed, instrument, level, maturity`. Each
            `notional` is positive and is in its row's `currency`. `cost` is half the bid-offer, in the job's currency.
            `risk_removed` is the share of the variance of a day's P&L that the ticket removes beyond those above it.
        """
        return self._results(quotes, parameters).tickets(metric)["tickets"]

    def hedges(
        self,
        quotes: NewQuotes = None,
        *,
        metric: str = "total",
        netting_set: str = BOOK,
        parameters: NewParameters = None,
    ) -> pd.DataFrame:
        """Return the trades whose value moves as a metric does, for the book or for one netting set.

        Args:
            quotes: new quotes, as a whole array or by id.
            metric: the adjustment to hedge, such as `cva` or `total`.
            netting_set: the netting set whose metric is taken; by default the whole book.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `quote, side, notional, currency, instrument, level, maturity`. Each `notional` is positive and
            is in its row's `currency`, which for an equity or a commodity is the asset itself. `side` gives the
            direction, and `level` is the quote at which the trade is dealt.
        """
        return self._results(quotes, parameters).hedges(metric, netting_set)["hedges"]

    def unhedged(
        self,
        quotes: NewQuotes = None,
        *,
        metric: str = "total",
        netting_set: str = BOOK,
        parameters: NewParameters = None,
    ) -> pd.DataFrame:
        """Return the risk of a metric that `hedges` leaves.

        Args:
            quotes: new quotes, as a whole array or by id.
            metric: the adjustment to hedge, such as `cva` or `total`.
            netting_set: the netting set whose metric is taken; by default the whole book.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `quote, sensitivity, shift, unit`. `sensitivity` is the change in the hedged metric, in the
            job's currency, if the quote rises by `shift`, so positive is a rise in cost. `unit` is the shift in words.
        """
        return self._results(quotes, parameters).hedges(metric, netting_set)["unhedged"]

    def calibration(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return each quote beside the value that the calibrated curves and model give it.

        Under a user's `RatesModel`, options are priced by Hull-White's formulas, as they are in its bootstrap.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `quote, value, implied, pillar`. `value` and `implied` are in the units of `Engine.quotes`, and
            `pillar` is the date that the quote fixes on its curve, or an option's expiry. `implied` is NaN for a credit
            or option quote that the book does not need.
        """
        return self._results(quotes, parameters).calibration()

    def model(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the model's parameters, whether they are given or calibrated.

        Args:
            quotes: new quotes, as a whole array or by id.
            parameters: new values for some of `Engine.parameters`, by name.

        Returns:
            The columns `parameter, start, value`. Volatilities, mean reversions and correlations are decimals. A value
            holds from the date `start` until the parameter's next start.
        """
        return self._results(quotes, parameters).model()

    def tables(self, metric: str | None = None) -> dict[str, pd.DataFrame]:
        """Return every table that the job asks for, at the job's own quotes.

        Args:
            metric: the adjustment to hedge, such as `cva`. By default `hedges` is of `total`, and `tickets` as in
                `Engine.tickets`.

        Returns:
            The tables by the names of their files, such as `xva`. Each has the columns, units and signs of the method
            with its name, except that `risk` is the table of `jacobian`. `tickets_summary` and `tickets_risk` are the
            other tables of `desk.tickets`. `ticket_trades` is that of `desk.ticket_trades`, and any ticket that it
            lacks is in `tickets_not_booked`.
        """
        return self._results(None, None).every_table(metric)

    def save(
        self, folder: str | os.PathLike[str], *, metric: str | None = None, format: str | Sequence[str] = "csv"
    ) -> None:
        """Write every table at the job's quotes, and `report.html`, as `xvajax run` does.

        Args:
            folder: where to write them. They replace any earlier results there.
            metric: the adjustment to hedge, as in `tables`.
            format: one or more of `csv`, `xlsx` and `parquet`.
        """
        self._results(None, None).save(Path(folder), self._given, metric, format)

    def _calibrated(self, quotes: NewQuotes, parameters: NewParameters) -> tuple[stages.Plan, stages.CalibratedModel]:
        plan = self.plan(parameters)
        return plan, stages.calibrate(plan, self._calculator.quote_array(quotes))

    @property
    def _on_grid(self) -> np.ndarray:
        resolved = self._calculator.resolved
        return resolved.setup.timeline.on_grid[: len(resolved.dates)]

    def _by_set(self, by_set_in_law: jax.Array) -> jax.Array:
        return jnp.asarray(self._calculator.resolved.layout.reported.total(by_set_in_law))

    def _results(self, quotes: NewQuotes, parameters: NewParameters) -> Results:
        calculator = self._calculator.with_parameters(parameters)
        return Results(calculator, calculator.run(quotes))


def calculator_of(engine: Engine) -> Calculator:
    """Return what does an engine's work, for the parts of xvajax that need its arrays and not its tables.

    Args:
        engine: the engine whose calculator is wanted.
    """
    return engine._calculator


def engine_on(calculator: Calculator) -> Engine:
    """Return an engine for a job that is resolved already.

    Args:
        calculator: what is to do the engine's work.
    """
    engine = Engine.__new__(Engine)
    engine._take(calculator.job, calculator)
    return engine

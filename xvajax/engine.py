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
from xvajax.curves import Market
from xvajax.execution import (
    REPORTED_PROFILES,
    Progress,
    Run,
    estimates,
    finite,
    independent,
    market_values,
    real_world_pfe,
    trade_values,
    worst_cases,
)
from xvajax.hedging import unit_values
from xvajax.io import check_folder, check_formats
from xvajax.job import BOOK, Job
from xvajax.pipeline import implied_quotes
from xvajax.report import labelled, unlabelled, write_results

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

    Args:
        job: from `xvajax.load`, or built in Python.
        client: a `dask.distributed.Client`, over whose workers the tables' batches are spread.
        resume: a folder that keeps finished batches, for a later engine with the same inputs to pick up.
        progress: called with what is being done, the tasks that are finished, and their number.
        strict: whether input that is probably a slip raises an `InputError`, in place of giving an `InputWarning`.

    Attributes:
        job: the job.
        quote_ids: the quotes' names.
        quotes: their values as decimals, a 1-D array.
        netting_sets: the netting sets' names, in the order of the results.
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
        self._calculator = Calculator.of(job, client, resume, progress, strict)
        self.job, self.quotes, self.netting_sets = job, self._calculator.quotes, self._calculator.netting_sets
        self.quote_ids = tuple(self._calculator.positions)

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
        """The grid, from today on."""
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
        """Return the job as a pytree of arrays, which the functions of `xvajax.stages` take."""
        return self._calculator.plan(parameters)

    def market(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> Market:
        """Return today's discount, forward, FX and survival curves. No parameter changes them."""
        self._calculator.parameters.checked(parameters, traceable=True)
        return self._calculator.market_system.solve(self._calculator.quote_array(quotes))[0]

    def present_values(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> Float[Array, " trade"]:
        """Return each trade's risk-free value today, in the order of `trade_ids`. Positive is an asset."""
        return stages.present_values(*self._calibrated(quotes, parameters))

    def paths(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> dict[str, Float[Array, "date path"]]:
        """Return the market on `dates`: `discount`, short rates such as `rate/EUR`, and prices such as `fx/EURUSD`.

        `stages.simulate` defines each of them.
        """
        paths = stages.simulate(*self._calibrated(quotes, parameters))
        return {name: by_date[self._on_grid] for name, by_date in paths.items()}

    def cube(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> Float[Array, "netting_set date path"]:
        """Return each netting set's value on `dates` along the `paths`, before collateral and not discounted."""
        return self._by_set(stages.value(*self._calibrated(quotes, parameters))[:, self._on_grid])

    def profiles(
        self, quotes: NewQuotes = None, parameters: NewParameters = None
    ) -> dict[str, Float[Array, "netting_set date"]]:
        """Return `epe` and `ene` as in `exposure`: means of the exposure after collateral, discounted and not negative.

        A job that has them also gives `collateral`, `margin_received` and `margin_posted`.
        """
        profiles = stages.expected_profiles(*self._calibrated(quotes, parameters))
        return {name: self._by_set(profiles[name]) for name in REPORTED_PROFILES if name in profiles}

    def evaluate(
        self, quotes: NewQuotes = None, parameters: NewParameters = None, *, metrics: Sequence[str] | None = None
    ) -> dict[str, jax.Array]:
        """Return each adjustment as an array by netting set, such as `cva`, `fva` and `total`.

        Figures that only the whole book has are scalars: `sa_cva`, and those of the balance sheet and of clearing,
        such as `bank_total`. They take far longer, so name the `metrics` that you want if the job has any of them.
        """
        return self._calculator.evaluate(quotes, parameters, [metrics] if isinstance(metrics, str) else metrics)

    def implied_quotes(self, quotes: NewQuotes = None, parameters: NewParameters = None) -> Float[Array, " quote"]:
        """Return the quotes as the calibrated curves and model price them.

        They differ from `quotes` only where a volatility is given or is a best fit, or a correlation was repaired.
        """
        calculator, resolved = self._calculator, self._calculator.resolved
        model = calculator.parameters.of_model(calculator.parameters.checked(parameters, traceable=True))
        return implied_quotes(resolved.market_plan, resolved.credit_plan, calculator.quote_array(quotes), model)

    def hedge_value(self, hedges: pd.DataFrame, quotes: NewQuotes, *, dealt_at: NewQuotes = None) -> jax.Array:
        """Return what rows of `hedges` gain from the quotes `dealt_at`, by default the job's, to `quotes`."""
        if not {"quote", "side", "notional"} <= set(getattr(hedges, "columns", ())):
            raise InputError("needs the columns quote, side and notional; pass rows of Engine.hedges()", "hedges")
        instruments, markets = self._calculator.instruments, map(self._calculator.quote_array, (quotes, dealt_at))
        rows = zip(hedges["quote"], hedges["side"], hedges["notional"], strict=True)
        notionals = instruments.signed((*row, "hedges") for row in rows)
        return unit_values(instruments.market, instruments.names, *markets) @ notionals

    def labelled_cube(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> Any:
        """Return an `xarray.Dataset` of `value` [netting_set, date, path] and `discount` [date, path].

        They are as in `cube` and `paths`, but on all of `simulated_dates`. Its `to_netcdf` saves it.
        """
        self._run(quotes, parameters)[1].check()
        calibrated = self._calibrated(quotes, parameters)
        arrays = self._by_set(stages.value(*calibrated)), stages.simulate(*calibrated)["discount"]
        return labelled(self.job, self.simulated_dates, *finite(arrays))

    def xva_from_cube(self, cube: Any, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return `netting_set, metric, value` for a dataset like that of `labelled_cube`, which may come from anywhere.

        The job gives the agreements and the credit and funding curves. Capital needs more than values, so a job with
        `[capital]` gets no `kva`, `tva` or `total`.
        """
        arrays = unlabelled(self.job, self.simulated_dates, cube)
        self._run(quotes, parameters)[1].check()
        plan, model = self._calibrated(quotes, parameters)
        figures = stages.integrate(plan, model, stages.collateralise(plan, model, *arrays))
        return self._calculator.tables.adjustments(finite(figures))

    def npv(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return each trade's risk-free value: `trade, netting_set, value, market_value, std_error`.

        `value` is the model's. `market_value` is that of the market's own formula, for options that have one.
        """
        calculator, run = self._run(quotes, parameters)
        values, linear, errors = trade_values(run)
        calculator.review_values(run)
        return calculator.tables.npv(values, linear + calculator.scale * market_values(run), errors)

    def warnings(self) -> pd.DataFrame:
        """Return what is probably a slip in the job: `warning, subject, place, value, message, accepted`.

        Some of that shows only in the trades' values, so this calibrates.
        """
        if not self._calculator.review.has_values:
            self._calculator.review_values(self._calculator.run())
        return self._calculator.review.table()

    def breaks(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the trades that have a booked value: `trade, netting_set, booked_value, value, break, std_error`.

        `value` is the model's, as in `npv`, and `break` is `booked_value` less that.
        """
        if not (booked := self._calculator.resolved.portfolio.booked_values()):
            raise InputError("has no trade with a booked_value; add that column to the trades", self.job.where)
        calculator, run = self._run(quotes, parameters)
        (values, _, errors), scales = trade_values(run), dict(zip(self.trade_ids, calculator.scale, strict=True))
        return calculator.tables.breaks({name: scales[name] * value for name, value in booked.items()}, values, errors)

    def xva(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the adjustments: `netting_set, metric, value, std_error`. The netting set `(all)` is the book.

        Where any default depends on something, `independent` is each figure without that.
        """
        calculator, run = self._run(quotes, parameters)
        figures = run.once(estimates).xva
        calculator.review_values(run)
        return calculator.tables.xva(figures, run.once(independent) if run.resolved.setup.wrong_way.any else {})

    def worst_case(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return `netting_set, cva, worst_case`: the most that any dependence of default could make of CVA."""
        calculator, run = self._run(quotes, parameters)
        return calculator.tables.worst_case(run.once(estimates).xva["cva"].value, run.once(worst_cases))

    def exposure(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return `netting_set, date, epe, ene, pfe`, and the standard error of each. Only `pfe` is not discounted.

        A job with real-world drifts also has `pfe_real_world`.
        """
        calculator, run = self._run(quotes, parameters)
        more = {"pfe_real_world": run.once(real_world_pfe)} if self.job.real_world else {}
        return calculator.tables.exposure(run.once(estimates).profiles | more)

    def capital(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return `netting_set, date, ead`, and the `default, cva, market, leverage` capital, as discounted means."""
        if not self.job.capital:
            raise InputError("has no [capital] section; add one", self.job.where)
        calculator, run = self._run(quotes, parameters)
        return calculator.tables.capital(run.once(estimates).capital)

    def sa_cva(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return today's SA-CVA capital with the held hedges: `risk_class, measure, capital`."""
        calculator, run = self._run(quotes, parameters)
        capital, by_class = run.once(calculator.sa_cva)[0]
        return calculator.tables.sa_cva(calculator.sa_cva_plan.charge.classes, by_class, capital)

    def balance_sheet(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return `metric, value, std_error`: the whole bank's CVA, FVA, MVA and KVA."""
        return self._findings("balance_sheet", quotes, parameters)

    def balance_sheet_profiles(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return by `date` the discounted means of those, of economic capital and of the trading loss.

        Further columns give the errors of learning them.
        """
        return self._through_time("balance_sheet", quotes, parameters)

    def clearing(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return `metric, value, std_error`: the costs of clearing, the bank's deposits, and the loss waterfall."""
        return self._findings("clearing", quotes, parameters)

    def clearing_profiles(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the table of `balance_sheet_profiles` for clearing."""
        return self._through_time("clearing", quotes, parameters)

    def jacobian(
        self, quotes: NewQuotes = None, *, metric: str | None = None, parameters: NewParameters = None
    ) -> pd.DataFrame:
        """Return `netting_set, metric, quote, sensitivity, shift, unit`: a metric's change if a quote rises by `shift`.

        A row that is left out is zero, but netting sets have rows only for the job's `risk.by_set`. With a `metric`,
        the table is of that alone, for every netting set.
        """
        calculator, run = self._run(quotes, parameters)
        of_book = [calculator.metric(metric)] if metric else calculator.book_metrics
        wanted = of_book if metric or self.job.risk.by_set is None else self.job.risk.by_set
        by_set = [name for name in calculator.set_metrics if name in wanted]
        jacobian, learned = calculator.jacobian(run, by_set, of_book), calculator.learned_gradients(run, of_book)
        sets = {name: jacobian.by_set[name] for name in by_set}
        book = {name: jacobian.of_book[name] for name in of_book}
        errors = {name: estimate.error for name, estimate in learned.items()}
        return calculator.tables.risk(sets, book, run.quotes, errors)

    def hedges(
        self,
        quotes: NewQuotes = None,
        *,
        metric: str = "total",
        netting_set: str = BOOK,
        parameters: NewParameters = None,
    ) -> pd.DataFrame:
        """Return the trades whose value moves as `metric` does, for the book or for one `netting_set`.

        The columns are `quote, side, notional, currency, instrument, level, maturity`.
        """
        calculator, run = self._run(quotes, parameters)
        notionals = calculator.hedge(run, metric, netting_set)[0]
        return calculator.tables.hedges(notionals, calculator.instruments.tickets, run.quotes)

    def unhedged(
        self,
        quotes: NewQuotes = None,
        *,
        metric: str = "total",
        netting_set: str = BOOK,
        parameters: NewParameters = None,
    ) -> pd.DataFrame:
        """Return the risk of `metric` that `hedges` leaves: `quote, sensitivity, shift, unit`."""
        calculator, run = self._run(quotes, parameters)
        return calculator.tables.unhedged(calculator.hedge(run, metric, netting_set)[1], run.quotes)

    def calibration(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return each quote beside the model's: `quote, value, implied, pillar`."""
        calculator, run = self._run(quotes, parameters)
        return calculator.tables.calibration(run.implied(), run.quotes)

    def model(self, quotes: NewQuotes = None, *, parameters: NewParameters = None) -> pd.DataFrame:
        """Return the model's parameters, given or calibrated: `parameter, start, value`.

        A value holds until the next start.
        """
        calculator, run = self._run(quotes, parameters)
        return calculator.tables.model(run)

    def tables(self, metric: str = "total") -> dict[str, pd.DataFrame]:
        """Return every table that the job asks for, by the name of its file, with the hedges of `metric`."""
        calculator, capital = self._calculator, self.job.capital
        calculator.check_for_hedges(metric)
        report = calculator.workers.progress or (lambda *_: None)
        report("Calibrating", 0, 1)
        always = "calibration", "model", "xva", "npv", "exposure", "warnings"
        tables = {name: getattr(self, name)() for name in always}
        if calculator.resolved.portfolio.booked_values():
            tables["breaks"] = self.breaks()
        if capital:
            tables["capital"] = self.capital()
        if capital and capital.sa_cva:
            report("Computing SA-CVA", 0, 1)
            tables["sa_cva"] = self.sa_cva()
        if self.job.xva.worst_case:
            tables["worst_case"] = self.worst_case()
        for name in (name for analysis in calculator.analyses for name in (analysis, f"{analysis}_profiles")):
            tables[name] = getattr(self, name)()
        tables["risk"] = self.jacobian()
        report("Hedging", 0, 1)
        return tables | {"hedges": self.hedges(metric=metric), "unhedged": self.unhedged(metric=metric)}

    def save(
        self, folder: str | os.PathLike[str], *, metric: str = "total", format: str | Sequence[str] = "csv"
    ) -> None:
        """Write every table at the job's quotes, and `report.html`, as `xvajax run` does.

        `metric` is the one to hedge, and `format` one or more of `csv`, `xlsx` and `parquet`.
        """
        formats = check_formats(format)
        check_folder(Path(folder))
        write_results(Path(folder), self.job, self.tables(metric), metric, formats)

    def _calibrated(self, quotes: NewQuotes, parameters: NewParameters) -> tuple[stages.Plan, stages.CalibratedModel]:
        plan = self.plan(parameters)
        return plan, stages.calibrate(plan, self._calculator.quote_array(quotes))

    @property
    def _on_grid(self) -> np.ndarray:
        resolved = self._calculator.resolved
        return resolved.setup.timeline.on_grid[: len(resolved.dates)]

    def _by_set(self, by_set_in_law: jax.Array) -> jax.Array:
        return jnp.asarray(self._calculator.resolved.layout.reported.total(by_set_in_law))

    def _run(self, quotes: NewQuotes, parameters: NewParameters) -> tuple[Calculator, Run]:
        calculator = self._calculator.with_parameters(parameters)
        return calculator, calculator.run(quotes)

    def _findings(self, name: str, quotes: NewQuotes, parameters: NewParameters) -> pd.DataFrame:
        calculator, run = self._run(quotes, parameters)
        return calculator.tables.findings(run.once(calculator.analysis(name).findings).figures)

    def _through_time(self, name: str, quotes: NewQuotes, parameters: NewParameters) -> pd.DataFrame:
        calculator, run = self._run(quotes, parameters)
        analysis = calculator.analysis(name)
        profiles, held_out = run.once(analysis.findings).profiles, run.once(analysis.held_out)
        return calculator.tables.through_time(analysis.resolved.dates, profiles, held_out)


def calculator_of(engine: Engine) -> Calculator:
    """Return what does an engine's work, for the parts of xvajax that need its arrays and not its tables."""
    return engine._calculator

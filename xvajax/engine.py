"""The user's handle on a job."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from xvajax._errors import InputError, choices, located
from xvajax._records import parse_number, shown
from xvajax._runtime import prefer_compilation_cache
from xvajax.adjustments._settings import SA_CVA
from xvajax.calibration._model import Parameters
from xvajax.exposure._flows import Flows
from xvajax.hedging._instruments import HedgeInstruments, unit_values
from xvajax.hedging._notionals import solve_hedges
from xvajax.hedging._sa_cva import SaCvaPlan, sa_cva
from xvajax.job._job import Job
from xvajax.job._parties import BOOK
from xvajax.pipeline._figures import evaluate
from xvajax.pipeline._implied import implied_quotes
from xvajax.pipeline._market_values import market_values
from xvajax.pipeline._plan import Plan
from xvajax.pipeline._resolve import Resolved
from xvajax.pipeline._run import Run, finite
from xvajax.pipeline._values import trade_flows, trade_values
from xvajax.report._tables import Tables
from xvajax.risk._jacobian import jacobian

__all__ = ["Engine"]

NewQuotes: TypeAlias = jax.typing.ArrayLike | Mapping[str, float | str] | pd.Series | None


class Engine:
    """A job, resolved into a pure function of its quotes.

    `evaluate`, `implied_quotes` and `hedge_value` are pure: they take `jit`, `grad`, `jacrev`, `vmap` and `hessian`,
    and give NaN if a calibration fails. The other methods return DataFrames, and raise `InputError` instead. Their
    `quotes` are a whole array like `Engine.quotes`, or a mapping from some ids to new values.

    Attributes:
        job: the job.
        quote_ids: the quotes' names.
        quotes: their values as decimals, a 1-D array.
        netting_sets: the netting sets' names, in the order of `evaluate`'s arrays.
        parameters: the numbers that the job gives directly, by names such as `EUR/mean_reversion` and `capital/cost`.
    """

    def __init__(self, job: Job) -> None:
        if not isinstance(job, Job):
            raise InputError(f"Engine takes a Job and was given {shown(job)}; read a file with xvajax.load")
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise InputError("calibration in float32 is not supported; turn on jax_enable_x64, or unset JAX_ENABLE_X64")
        prefer_compilation_cache()
        self._resolved = Resolved(job)
        self._plan, self._tables = self._resolved.plan, Tables(self._resolved)
        self._last: Run | None = None
        self.job = job
        self.quote_ids = tuple(quote.quote for quote in job.quotes)
        self.quotes = jnp.asarray(np.array([quote.value for quote in job.quotes]))
        self.netting_sets = tuple(row.netting_set for row in job.netting_sets)
        self.parameters = jax.device_put(self._resolved.model.named_parameters() | self._plan.book.prices)
        self._sa_cva: tuple[Run, Any] | None = None
        if job.capital and job.capital.sa_cva:
            self._sa_cva_plan = SaCvaPlan.of(self._resolved, job.capital, self._instruments)

    def __repr__(self) -> str:
        return f"Engine({self.job!r})"

    def evaluate(
        self, quotes: jax.typing.ArrayLike | None = None, parameters: Mapping[str, jax.typing.ArrayLike] | None = None
    ) -> dict[str, jax.Array]:
        """Each adjustment as an array by netting set, in the job's currency; positive is a cost.

        `parameters` replaces some of `Engine.parameters`.
        """
        plan, model = self._given(parameters)
        return evaluate(plan, self._array(quotes), model)

    def implied_quotes(
        self, quotes: jax.typing.ArrayLike | None = None, parameters: Mapping[str, jax.typing.ArrayLike] | None = None
    ) -> jax.Array:
        """The quotes as the calibrated curves and model price them.

        They differ from `quotes` only where a volatility is given directly or a correlation was repaired.
        """
        return implied_quotes(self._plan.market, self._plan.credit, self._array(quotes), self._given(parameters)[1])

    def npv(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """Each trade's risk-free value to the bank: `trade, netting_set, value, market_value, std_error`.

        `value` is the model's. `market_value` is that of the market's own formula, for options that have one.
        """
        run = self._run(quotes)
        values, linear, errors = trade_values(run, self._trade_flows)
        return self._tables.npv(values, linear + market_values(run), errors)

    def xva(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """The adjustments: `netting_set, metric, value, std_error`. The netting set `(all)` is the book."""
        return self._tables.xva(self._run(quotes).estimates.xva)

    def exposure(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """`netting_set, date, epe, ene, pfe`, and the standard error of each. Only `pfe` is not discounted."""
        return self._tables.exposure(self._run(quotes).estimates.profiles)

    def capital(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """`netting_set, date, ead`, and the `default, cva, market, leverage` capital: expected, and discounted."""
        if not self.job.capital:
            raise InputError("has no [capital] section; add one", self.job.where)
        return self._tables.capital(self._run(quotes).estimates.capital)

    def sa_cva(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """Today's SA-CVA capital with the held hedges: `risk_class, measure, capital`."""
        if not (self.job.capital and self.job.capital.sa_cva):
            raise InputError("does not ask for SA-CVA; set sa_cva = true under [capital]", self.job.where)
        capital, by_class = self._sa_cva_at(self._run(quotes))[0]
        return self._tables.sa_cva(self._sa_cva_plan.charge.classes, by_class, capital)

    def jacobian(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """`netting_set, metric, quote, sensitivity, shift, unit`: the change in a metric if a quote rises by `shift`.

        A row that is left out is zero.
        """
        run = self._run(quotes)
        return self._tables.risk(jacobian(run), self._book_gradients(run), run.quotes)

    def hedges(self, quotes: NewQuotes = None, *, metric: str = "total", netting_set: str = BOOK) -> pd.DataFrame:
        """The trades whose value moves as `metric` does: `quote, side, notional, currency, instrument, level,
        maturity`.
        """
        run = self._run(quotes)
        return self._tables.hedges(self._hedge(run, metric, netting_set)[0], self._instruments.tickets, run.quotes)

    def unhedged(self, quotes: NewQuotes = None, *, metric: str = "total", netting_set: str = BOOK) -> pd.DataFrame:
        """The risk of `metric` that `hedges` leaves: `quote, sensitivity, shift, unit`."""
        run = self._run(quotes)
        return self._tables.unhedged(self._hedge(run, metric, netting_set)[1], run.quotes)

    def calibration(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """Each quote beside the model's: `quote, value, implied, pillar`."""
        run = self._run(quotes)
        return self._tables.calibration(run.implied(), run.quotes)

    def model(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """The model's parameters, given or calibrated: `parameter, start, value`.

        A value holds until the next start.
        """
        return self._tables.model(self._run(quotes).market.notes.dynamics)

    def hedge_value(
        self, hedges: pd.DataFrame, quotes: jax.typing.ArrayLike, *, dealt_at: jax.typing.ArrayLike | None = None
    ) -> jax.Array:
        """What rows of `hedges` gain in the job's currency from `dealt_at` (the job's quotes) to `quotes`."""
        if not {"quote", "side", "notional"} <= set(getattr(hedges, "columns", ())):
            raise InputError("needs the columns quote, side and notional; pass rows of Engine.hedges()", "hedges")
        rows = zip(hedges["quote"], hedges["side"], hedges["notional"], strict=True)
        own, notionals = self._instruments, self._instruments.signed((*row, "hedges") for row in rows)
        return unit_values(own.market, own.names, self._array(quotes), self._array(dealt_at)) @ notionals

    @cached_property
    def _instruments(self) -> HedgeInstruments:
        return HedgeInstruments.of(self._resolved)

    @cached_property
    def _trade_flows(self) -> Flows:
        return trade_flows(self._resolved)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.quote_ids)}

    def _position(self, quote: str) -> int:
        if quote not in self._positions:
            raise InputError(f"{shown(quote)} is not one of the job's quotes; {choices(quote, self.quote_ids)}")
        return self._positions[quote]

    def _array(self, quotes: Any) -> jax.Array:
        if quotes is None:
            return self.quotes
        if isinstance(quotes, Mapping | pd.Series):
            return jnp.asarray(self._values(quotes))
        try:
            array = jnp.asarray(quotes, float)
        except (TypeError, ValueError):
            raise InputError(f"quotes is {shown(quotes)}; give an array of decimals, or a mapping from ids") from None
        if array.shape != self.quotes.shape:
            raise InputError(f"quotes has the shape {array.shape}; give one value for each of {len(self.quotes)} ids")
        return array

    def _values(self, quotes: Any) -> np.ndarray:
        if not isinstance(quotes, Mapping | pd.Series):
            return np.asarray(self._array(quotes))
        values = np.array(self.quotes)
        for quote, value in quotes.items():
            position = self._position(str(quote))
            with located(str(quote)):
                values[position] = parse_number(value.item() if isinstance(value, jax.Array) else value)
        return values

    def _given(self, parameters: Mapping[str, Any] | None) -> tuple[Plan, Parameters]:
        changes, book = dict(parameters or {}), self._plan.book
        for name, value in changes.items():
            if name not in self.parameters:
                raise InputError(f"{name!r} is not a parameter that the job gives; {choices(name, self.parameters)}")
            if jnp.shape(value) != self.parameters[name].shape:
                raise InputError(f"{name} has the shape {jnp.shape(value)}; give it {self.parameters[name].shape}")
        prices = {name: jnp.asarray(changes.pop(name, price), float) for name, price in book.prices.items()}
        return replace(self._plan, book=replace(book, prices=prices)), self._resolved.model.parameters_with(changes)

    def _sa_cva_at(self, run: Run) -> Any:
        if self._sa_cva is None or self._sa_cva[0] is not run:
            run.check()
            self._sa_cva = (
                run,
                finite(sa_cva(self._sa_cva_plan, self._plan, run.quotes, self._resolved.model.parameters)),
            )
        return self._sa_cva[1]

    def _book_gradients(self, run: Run) -> dict[str, np.ndarray]:
        return {SA_CVA: self._sa_cva_at(run)[1]} if self.job.capital and self.job.capital.sa_cva else {}

    def _run(self, quotes: NewQuotes) -> Run:
        """Tables that are asked for at the same quotes share their work."""
        values, last = self._values(quotes), self._last
        if last is None or not np.array_equal(values, last.quotes):
            last = self._last = Run(self._resolved, np.array(values))
        return last

    def _hedge(self, run: Run, metric: str, netting_set: str) -> tuple[np.ndarray, np.ndarray]:
        if netting_set not in (BOOK, *self.netting_sets):
            raise InputError(f"{shown(netting_set)} is not a netting set; {choices(netting_set, self.netting_sets)}")
        whole = netting_set == BOOK
        known = [*self.job.xva.with_sums(dict.fromkeys(self._plan.book.metrics, 0))]
        known += [SA_CVA] * bool(whole and self.job.capital and self.job.capital.sa_cva)
        if metric not in known:
            raise InputError(f"{shown(metric)} is not a metric of this job; {choices(metric, known)}")
        if metric == SA_CVA:
            return solve_hedges(run, self._instruments, self._book_gradients(run)[metric])
        rows = jacobian(run)[metric]
        return solve_hedges(
            run, self._instruments, rows.sum(axis=0) if whole else rows[self.netting_sets.index(netting_set)]
        )

"""The user's handle on a job."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from xvajax._errors import InputError, choices, located
from xvajax._records import parse_number, shown
from xvajax._runtime import prefer_compilation_cache
from xvajax.adjustments._integrals import with_sums
from xvajax.hedging._instruments import HedgeInstruments, unit_values
from xvajax.hedging._notionals import solve_hedges
from xvajax.job._job import Job
from xvajax.job._parties import BOOK
from xvajax.pipeline._figures import evaluate
from xvajax.pipeline._implied import implied_quotes
from xvajax.pipeline._resolve import resolve
from xvajax.pipeline._run import Run
from xvajax.pipeline._values import TradeFlows, trade_values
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
        parameters: the model parameters that the job gives directly, by names such as `EUR/mean_reversion`.
    """

    def __init__(self, job: Job) -> None:
        if not isinstance(job, Job):
            raise InputError(f"Engine takes a Job and was given {shown(job)}; read a file with xvajax.load")
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise InputError("calibration in float32 is not supported; turn on jax_enable_x64, or unset JAX_ENABLE_X64")
        prefer_compilation_cache()
        self._resolved = resolve(job)
        self._plan, self._tables = self._resolved.plan, Tables(self._resolved)
        self._last: Run | None = None
        self.job = job
        self.quote_ids = tuple(quote.quote for quote in job.quotes)
        self.quotes = jnp.asarray(np.array([quote.value for quote in job.quotes]))
        self.netting_sets = tuple(row.netting_set for row in job.netting_sets)
        self.parameters = jax.device_put(self._resolved.model.named_parameters())

    def __repr__(self) -> str:
        return f"Engine({self.job!r})"

    def evaluate(
        self, quotes: jax.typing.ArrayLike | None = None, parameters: Mapping[str, jax.typing.ArrayLike] | None = None
    ) -> dict[str, jax.Array]:
        """Each adjustment as an array by netting set, in the job's currency; positive is a cost.

        `parameters` replaces some of `Engine.parameters`.
        """
        return evaluate(self._plan, self._array(quotes), self._resolved.model.parameters_with(parameters or {}))

    def implied_quotes(
        self, quotes: jax.typing.ArrayLike | None = None, parameters: Mapping[str, jax.typing.ArrayLike] | None = None
    ) -> jax.Array:
        """The quotes as the calibrated curves and model price them.

        They differ from `quotes` only where a volatility is given directly or a correlation was repaired.
        """
        return implied_quotes(
            self._plan.market,
            self._plan.credit,
            self._array(quotes),
            self._resolved.model.parameters_with(parameters or {}),
        )

    def npv(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """Each trade's risk-free value to the bank: `trade, netting_set, value`."""
        fit = self._run(quotes).market.notes
        return self._tables.npv(trade_values(self._trade_flows, self._plan.book.fx_options, fit.levels, fit.dynamics))

    def xva(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """The adjustments: `netting_set, metric, value, std_error`. The netting set `(all)` is the book."""
        return self._tables.xva(self._run(quotes).estimates[0])

    def exposure(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """`netting_set, date, epe, ene, pfe`, and the standard error of each. Only `pfe` is not discounted."""
        return self._tables.exposure(self._run(quotes).estimates[1])

    def jacobian(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """`netting_set, metric, quote, sensitivity, shift, unit`: the change in a metric if a quote rises by `shift`.

        A row that is left out is zero.
        """
        run = self._run(quotes)
        return self._tables.risk(with_sums(jacobian(run), self.job.xva), run.quotes)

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

    def hedge_value(
        self, hedges: pd.DataFrame, quotes: jax.typing.ArrayLike, *, dealt_at: jax.typing.ArrayLike | None = None
    ) -> jax.Array:
        """What rows of `hedges` have gained, in the job's currency, from the quotes `dealt_at` (the job's) to `quotes`."""
        if not {"quote", "side", "notional"} <= set(getattr(hedges, "columns", ())):
            raise InputError("needs the columns quote, side and notional; pass rows of Engine.hedges()", "hedges")
        notionals, tickets = np.zeros(len(self.quote_ids)), self._instruments.tickets
        for quote, side, notional in hedges[["quote", "side", "notional"]].itertuples(index=False):
            ticket = tickets.get(self._position(quote))
            if ticket is None or side not in ticket.sides:
                remedy = f"use {' or '.join(ticket.sides)}" if ticket else "this quote has no hedge instrument"
                raise InputError(f"cannot {side} {quote}; {remedy}", "hedges")
            notionals[self._position(quote)] += notional if side == ticket.sides[0] else -notional
        return (
            unit_values(self._instruments.market, self._plan.credit, self._array(quotes), self._array(dealt_at))
            @ notionals
        )

    @cached_property
    def _instruments(self) -> HedgeInstruments:
        return HedgeInstruments.of(self._resolved)

    @cached_property
    def _trade_flows(self) -> TradeFlows:
        return jax.device_put(TradeFlows.of(self._resolved))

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

    def _run(self, quotes: NewQuotes) -> Run:
        """Tables that are asked for at the same quotes share their work."""
        values, last = self._values(quotes), self._last
        if last is None or not np.array_equal(values, last.quotes):
            last = self._last = Run(self._resolved, np.array(values))
        return last

    def _hedge(self, run: Run, metric: str, netting_set: str) -> tuple[np.ndarray, np.ndarray]:
        if netting_set not in (BOOK, *self.netting_sets):
            raise InputError(f"{shown(netting_set)} is not a netting set; {choices(netting_set, self.netting_sets)}")
        rows = with_sums(jacobian(run), self.job.xva)
        if metric not in rows:
            raise InputError(f"{shown(metric)} is not a metric of this job; {choices(metric, rows)}")
        risk = rows[metric].sum(axis=0) if netting_set == BOOK else rows[metric][self.netting_sets.index(netting_set)]
        return solve_hedges(run, self._instruments, risk)

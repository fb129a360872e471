"""The user's handle on a job."""

from collections.abc import Callable, Mapping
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
from xvajax.calibration._model import Parameters
from xvajax.hedging._instruments import HedgeInstruments, unit_values
from xvajax.hedging._notionals import solve_hedges
from xvajax.job._job import Job
from xvajax.job._parties import BOOK
from xvajax.pipeline._figures import Estimate, estimates, evaluate
from xvajax.pipeline._fit import Fit, checked_fit, implied_quotes
from xvajax.pipeline._resolve import resolve
from xvajax.pipeline._values import TradeFlows, trade_values
from xvajax.report._tables import Tables
from xvajax.risk._jacobian import jacobian

__all__ = ["Engine"]

NewQuotes: TypeAlias = jax.typing.ArrayLike | Mapping[str, float | str] | pd.Series | None


class Engine:
    """A job, resolved into a pure function of its quotes.

    `evaluate`, `implied_quotes` and `hedge_value` are pure: they take `jit`, `grad`, `jacrev`, `vmap` and `hessian`, and
    give NaN if a calibration fails. The other methods return DataFrames, and raise `InputError` instead. Their `quotes`
    are a whole array like `Engine.quotes`, or a mapping from some ids to new values.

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
        if not jax.config.jax_enable_x64:
            raise InputError("calibration in float32 is not supported; turn on jax_enable_x64, or unset JAX_ENABLE_X64")
        prefer_compilation_cache()
        self._resolved = resolve(job)
        self._plan, self._tables = self._resolved.plan, Tables(self._resolved)
        self._last: tuple[bytes, dict[str, Any]] = b"", {}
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
        return evaluate(self._plan, self._array(quotes), self._parameters(parameters))

    def implied_quotes(
        self, quotes: jax.typing.ArrayLike | None = None, parameters: Mapping[str, jax.typing.ArrayLike] | None = None
    ) -> jax.Array:
        """The quotes as the calibrated curves and model price them.

        They differ from `quotes` only where a volatility is given directly or a correlation was repaired.
        """
        return implied_quotes(self._plan, self._resolved.credit.curves, self._array(quotes), self._parameters(parameters))

    def npv(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """Each trade's risk-free value to the bank: `trade, netting_set, value`."""
        return self._tables.npv(trade_values(self._plan, self._trade_flows, self._fit(self._values(quotes)).market))

    def xva(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """The adjustments: `netting_set, metric, value, std_error`. The netting set `(all)` is the book."""
        figures = self._estimates(self._values(quotes))[0]
        return self._tables.xva({name: figures[name] for name in self._metrics(figures)})

    def exposure(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """`netting_set, date, epe, ene, pfe`, and the standard error of each. Only `pfe` is not discounted."""
        return self._tables.exposure(self._estimates(self._values(quotes))[1])

    def jacobian(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """`netting_set, metric, quote, sensitivity, shift, unit`: the change in a metric if a quote rises by `shift`.

        A row that is left out is zero.
        """
        values = self._values(quotes)
        return self._tables.risk(self._jacobian(values), values)

    def hedges(self, quotes: NewQuotes = None, *, metric: str = "total", netting_set: str = BOOK) -> pd.DataFrame:
        """The trades whose value moves as `metric` does: `quote, side, notional, currency, instrument, level, maturity`."""
        values = self._values(quotes)
        return self._tables.hedges(self._hedge(values, metric, netting_set)[0], self._instruments.tickets, values)

    def unhedged(self, quotes: NewQuotes = None, *, metric: str = "total", netting_set: str = BOOK) -> pd.DataFrame:
        """The risk of `metric` that `hedges` leaves: `quote, sensitivity, shift, unit`."""
        values = self._values(quotes)
        return self._tables.unhedged(self._hedge(values, metric, netting_set)[1], values)

    def calibration(self, quotes: NewQuotes = None) -> pd.DataFrame:
        """Each quote beside the model's: `quote, value, implied, pillar`."""
        values = self._values(quotes)
        return self._tables.calibration(self._fit(values).implied, values)

    def hedge_value(
        self, hedges: pd.DataFrame, quotes: jax.typing.ArrayLike, *, dealt_at: jax.typing.ArrayLike | None = None
    ) -> jax.Array:
        """What rows of `hedges` have gained, in the job's currency, from the quotes `dealt_at` (the job's) to `quotes`."""
        notionals, tickets = np.zeros(len(self.quote_ids)), self._instruments.tickets
        for quote, side, notional in hedges[["quote", "side", "notional"]].itertuples(index=False):
            ticket = tickets.get(self._position(quote))
            if ticket is None or side not in ticket.sides:
                remedy = f"use {' or '.join(ticket.sides)}" if ticket else "this quote has no hedge instrument"
                raise InputError(f"cannot {side} {quote}; {remedy}", "hedges")
            notionals[self._position(quote)] += notional if side == ticket.sides[0] else -notional
        return unit_values(self._plan, self._instruments.arrays, self._array(quotes), self._array(dealt_at)) @ notionals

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
        array = jnp.asarray(quotes, float)
        if array.shape != self.quotes.shape:
            raise InputError(f"quotes has the shape {array.shape}; give one value for each of {len(self.quotes)} ids")
        return array

    def _values(self, quotes: Any) -> np.ndarray:
        if not isinstance(quotes, Mapping | pd.Series):
            return np.asarray(self._array(quotes))
        values = np.array(self.quotes)
        for quote, value in quotes.items():
            position = self._position(quote)
            with located(quote):
                values[position] = parse_number(value.item() if isinstance(value, jax.Array) else value)
        return values

    def _parameters(self, changes: Mapping[str, Any] | None = None) -> Parameters:
        return self._resolved.model.parameters_with(changes or {})

    def _remembered(self, name: str, quotes: np.ndarray, compute: Callable[[], Any]) -> Any:
        """Tables that are asked for at the same quotes share their work."""
        key, results = self._last
        if key != quotes.tobytes():
            _, results = self._last = quotes.tobytes(), {}
        if name not in results:
            results[name] = compute()
        return results[name]

    def _fit(self, quotes: np.ndarray) -> Fit:
        return self._remembered("fit", quotes, lambda: checked_fit(self._resolved, quotes, self._parameters()))

    def _estimates(self, quotes: np.ndarray) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
        market, reversion, level = self._fit(quotes).market, self._parameters().reversion, self.job.simulation.pfe_quantile
        return self._remembered("estimates", quotes, lambda: _finite(estimates(self._plan, market, reversion, quotes, level)))

    def _jacobian(self, quotes: np.ndarray) -> dict[str, np.ndarray]:
        self._fit(quotes)
        rows = self._remembered("jacobian", quotes, lambda: _finite(jacobian(self._plan, quotes, self._parameters())))
        return with_sums(rows, self.job.xva)

    def _metrics(self, figures: Mapping[str, Any]) -> list[str]:
        return list(with_sums(dict.fromkeys(figures.keys() - {"total"}, 0), self.job.xva))

    def _hedge(self, quotes: np.ndarray, metric: str, netting_set: str) -> tuple[np.ndarray, np.ndarray]:
        if netting_set not in (BOOK, *self.netting_sets):
            raise InputError(f"{shown(netting_set)} is not a netting set; {choices(netting_set, self.netting_sets)}")
        rows = self._jacobian(quotes)
        if metric not in rows:
            raise InputError(f"{shown(metric)} is not a metric of this job; {choices(metric, rows)}")
        risk = rows[metric].sum(axis=0) if netting_set == BOOK else rows[metric][self.netting_sets.index(netting_set)]
        hedgeable = np.isin(np.arange(len(quotes)), list(self._instruments.tickets))
        return _finite(solve_hedges(self._plan, self._instruments.arrays, quotes, risk, hedgeable))


def _finite(results: Any) -> Any:
    results = jax.device_get(results)
    if not all(np.isfinite(values).all() for values in jax.tree.leaves(results)):
        raise FloatingPointError("the simulation overflowed; look for an extreme volatility, mean reversion or notional")
    return results

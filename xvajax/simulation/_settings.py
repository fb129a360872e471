"""The settings of the Monte Carlo simulation, and its dates."""

import datetime as dt
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from xvajax._errors import InputError
from xvajax._records import Parsed, Rate, Record, parse_date
from xvajax.conventions import Tenor, adjust, days, parse_period
from xvajax.simulation._tolerance import MOST_PATHS, Tolerance, as_section

MOST_DATES, MOST_TERMS = 2000, 48
# Fewer give so rough a standard error that a tolerance would often be met by luck.
_LEAST_REPLICATIONS = 8


def _grid(value: Any) -> Tenor | tuple[dt.date, ...]:
    return tuple(map(parse_date, value)) if isinstance(value, list | tuple) else parse_period(value)


def _horizon(value: Any) -> Tenor | dt.date:
    return parse_period(value) if isinstance(value, Tenor) or str(value).strip()[-1:].isalpha() else parse_date(value)


class Simulation(Record):
    """The settings of the Monte Carlo simulation.

    Paths are split into `replications` independent scrambles, whose spread gives the standard errors. With a
    `tolerance`, `paths` is the number to begin with.
    """

    paths: Annotated[int, Field(ge=2, le=MOST_PATHS)] = 4096
    training_paths: Annotated[int, Field(ge=64, le=2**20)] = 8192
    replications: Annotated[int, Field(ge=2, le=1024)] = 8
    sequence: Literal["sobol", "pseudo"] = "sobol"
    seed: Annotated[int, Field(ge=0)] = 0
    grid: Annotated[Tenor | tuple[dt.date, ...], Parsed(_grid)] | None = None
    horizon: Annotated[Tenor | dt.date, Parsed(_horizon)] | None = None
    pfe_quantile: Annotated[Rate, Field(gt=0, lt=1)] = 0.95
    valuer: Literal["fast", "plain"] = "fast"
    terms: Annotated[int, Field(ge=2, le=MOST_TERMS)] | None = None
    tolerance: Tolerance | None = None
    importance_sampling: bool = False

    @field_validator("tolerance", mode="before")
    @classmethod
    def _read_tolerance(cls, given: Any) -> Any:
        return as_section(given)

    @model_validator(mode="after")
    def _check_paths(self) -> Self:
        if short := -self.paths % self.replications:
            problem = f"{self.paths} does not split into {self.replications} replications; use {self.paths + short}"
            raise InputError(problem, key="paths")
        if self.tolerance and self.replications < _LEAST_REPLICATIONS:
            problem = f"{self.replications} give too rough a standard error for a tolerance"
            raise InputError(f"{problem}; use {_LEAST_REPLICATIONS} or more", key="replications")
        if self.tolerance and self.tolerance.most_paths < self.paths:
            problem = f"{self.tolerance.most_paths:,} is fewer than the {self.paths:,} paths to begin with; raise it"
            raise InputError(problem, key="tolerance.most_paths")
        return self

    def dates(self, as_of: np.datetime64, last_payment: np.datetime64, calendar: str) -> np.ndarray:
        """Return today, then the grid up to the first date that reaches the horizon, by default the last payment."""
        horizon = self.horizon.after(as_of) if isinstance(self.horizon, Tenor) else days(self.horizon or last_payment)
        if self.horizon and horizon <= as_of:
            raise InputError(f"{horizon} is not after as_of; move it", key="simulation.horizon")
        horizon = max(horizon, as_of + np.timedelta64(1, "D"))
        tenor = self.grid if isinstance(self.grid, Tenor) else Tenor(3)
        steps = np.arange(1, (horizon - as_of).astype(int) // (28 * tenor.months + tenor.days) + 2)
        first_year = Tenor(1).after(as_of, np.arange(1, 1 if isinstance(self.grid, Tenor) else 12))
        dates = np.unique(adjust(np.concatenate([first_year, tenor.after(as_of, steps)]), calendar))
        if isinstance(self.grid, tuple) and self.grid:
            given = np.unique(days(self.grid))
            if given[0] <= as_of:
                raise InputError(f"{given[0]} is not after as_of; remove it", key="simulation.grid")
            dates = np.concatenate([given, dates[dates > given[-1]]])
        dates = dates[: np.searchsorted(dates, horizon) + 1]
        if len(dates) > MOST_DATES:
            problem = f"gives {len(dates):,} dates, past the limit of {MOST_DATES:,}; use a coarser grid"
            raise InputError(problem, key="simulation.grid")
        return np.concatenate([[as_of], dates])

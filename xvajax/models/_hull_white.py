"""One Gaussian factor for a currency's rates."""

import datetime as dt
from collections.abc import Sequence
from itertools import groupby
from typing import Annotated, Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from pydantic import model_validator

from xvajax._errors import InputError
from xvajax._records import Parsed, parse_date
from xvajax.calibration import (
    FIT,
    HISTORY,
    FactorOptions,
    Fit,
    HistoricalEstimate,
    History,
    Model,
    ModelContext,
    ModelSpecification,
    Option,
    Report,
    Values,
    of_kind,
    within,
)
from xvajax.conventions import Tenor, days, parse_period, years_between
from xvajax.market import Quote
from xvajax.numerics import Array, find_root, pytree
from xvajax.simulation import Drivers, Dynamics, Unit


def _end(value: object) -> Tenor | dt.date:
    is_tenor = isinstance(value, Tenor) or (isinstance(value, str) and value.strip()[-1:].isalpha())
    return parse_period(value) if is_tenor else parse_date(value)


def currency_unit(site: ModelContext) -> Unit:
    """Return the simulated unit of a currency, which its quoted FX pair links towards the job's currency."""
    fx = site.market.curves.fx
    return Unit(site.name, site.name, fx.link.get(site.name, ""), [*fx.route(site.name), ""][1])


def discount_rates(site: ModelContext, history: History) -> Any:
    """Return the past par rates [date, term] of the discount curve in the model's currency."""
    return history.discount_rates(site.driver[:3], site.market.curves.discount_index(site.driver[:3]))


class HullWhite(Model):
    """One currency's short rate: dr = (θ(t) − mean_reversion · r) dt + volatility(t) dW.

    `volatility` is a number, or a table of the value up to each tenor. Without it, the options in
    `calibrate_to` are bootstrapped: by default swaptions, or caps if there are none. From a matrix of swaptions,
    `coterminal` picks those that end nearest to that date or tenor. A `mean_reversion` of `fit` best matches the rest.
    """

    type: Literal["hull-white"] = "hull-white"
    mean_reversion: Annotated[Any, within(-0.1, 1, "0.03", FIT, HISTORY)]
    volatility: Annotated[Any, within(0, 0.1, "80bp", HISTORY, by_tenor=True)] | None = None
    calibrate_to: Literal["swaptions", "caps"] | None = None
    coterminal: Annotated[Tenor | dt.date, Parsed(_end)] | None = None

    @model_validator(mode="after")
    def _check_bootstrap(self) -> Self:
        for key in ("calibrate_to", "coterminal"):
            if getattr(self, key) and self.volatility is not None:
                raise InputError("has no effect beside a given volatility; remove one of them", key=key)
        if self.coterminal and self.calibrate_to == "caps":
            raise InputError("picks swaptions, and not caps; remove it", key="coterminal")
        return self

    def part(self, site: ModelContext) -> ModelSpecification:
        name, chosen = site.name, self._chosen(site) if self.volatility is None else []
        spreads = [index for index in site.bases if index[:3] == name]
        if self.mean_reversion == FIT and (spreads or len(chosen) == len(site.options)):
            problem = (
                "is not supported with a stochastic basis; give a number"
                if spreads
                else "has no option to fit to beyond those of the bootstrap; add swaptions of other tenors and set "
                "coterminal, or add caps"
            )
            raise InputError(problem, "job.toml", f"{site.key}.mean_reversion")
        if spreads and of_kind(chosen, "caps"):
            problem = "a bootstrap to caps is not supported with a stochastic basis; add swaptions"
            raise InputError(problem, "job.toml", site.key)
        quoted = site.options or site.smiles
        return ModelSpecification(
            [currency_unit(site)],
            {name: self.mean_reversion},
            {name: self.volatility},
            {name: chosen},
            fit=(lambda drivers: _WithSpreads.of(site, drivers, chosen)) if spreads and quoted else None,
        )

    def estimate(self, site: ModelContext, history: History) -> HistoricalEstimate | None:
        estimate = history.short_rate(discount_rates(site, history), self.mean_reversion)
        return estimate and HistoricalEstimate(
            {"mean_reversion": estimate.reversion, "volatility": estimate.volatility[0]}, {site.name: estimate.moves[0]}
        )

    def _chosen(self, site: ModelContext) -> list[Option]:
        """Return the options that the bootstrap reprices, by rising expiry."""
        only_caps = site.options and not of_kind(site.options, "swaptions") and not self.coterminal
        kind, as_of = self.calibrate_to or ("caps" if only_caps else "swaptions"), site.market.curves.as_of
        options, index = of_kind(site.options, kind), site.market.conventions.home_index(site.name).name
        if options and self.coterminal:
            end = self.coterminal.after(as_of) if isinstance(self.coterminal, Tenor) else days(self.coterminal)
            if not (options := _coterminals(options, end)):
                problem = f"no swaption expires before {end}; give a later end"
                raise InputError(problem, "job.toml", f"{site.key}.coterminal")
        return site.one_for_each_expiry(options, f"cap/{index}/5Y" if kind == "caps" else f"swaption/{index}/5Yx5Y")


def _coterminals(swaptions: list[Option], end: np.datetime64) -> list[Option]:
    """Return, for each expiry a month or more before `end`, the swaption whose swap ends nearest to `end`."""

    def distance(swaption: Option) -> tuple[float, float]:
        tenor = swaption.quote.parts[1][1].years
        return round(abs(tenor - float(years_between(swaption.expiry, end))), 1), tenor

    early = (swaption for swaption in swaptions if end - swaption.expiry > np.timedelta64(27, "D"))
    return [min(same, key=distance) for _, same in groupby(early, lambda swaption: swaption.expiry)]


@pytree
class _WithSpreads(Fit):
    """Moving spreads add to a swaption's volatility, so the bootstrap's result is only the start of another solve."""

    stage: ClassVar[int] = 1
    options: FactorOptions
    chosen: Int[Array, " option"]  # positions among the swaptions

    @classmethod
    def of(cls, site: ModelContext, drivers: Drivers, chosen: list[Option]) -> Self:
        swaptions = of_kind(site.options, "swaptions")
        return cls(FactorOptions.of(site, drivers), np.array([swaptions.index(swaption) for swaption in chosen], int))

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        if not len(self.chosen):
            return dynamics, {"met": jnp.array(True)}
        segments = np.s_[self.options.factor[0], : len(self.chosen)]

        def errors(volatility: Array) -> Array:
            return self.options.errors(quotes, levels, dynamics.with_volatility(segments, volatility))[self.chosen]

        solved, sound = find_root(errors, dynamics.volatility[segments], max_step=0.002)
        return dynamics.with_volatility(segments, solved), {"met": sound & (solved >= 0)}

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        return self.options.implied(modelled, levels, dynamics)

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        position = np.asarray(self.options.swaptions.quote)[np.asarray(self.chosen)[np.argmin(report["met"])]]
        problem = "no volatility of rates gives it beside that of the basis; check both"
        return InputError(f"{quotes[position]:g} cannot be fitted: {problem}", rows[position].where)

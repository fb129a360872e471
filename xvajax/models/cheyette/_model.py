"""The settings of Cheyette's model, and the swaptions that it is fitted to."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError
from xvajax._records import numbers_of
from xvajax.calibration import FIT, ModelContext, ModelSpecification, Option, Tolerance, of_kind, within
from xvajax.conventions import Tenor, days
from xvajax.models._hull_white import HullWhite
from xvajax.models._rates_model import with_smile
from xvajax.models.cheyette._fit import STEPS, CheyetteFit, Expiry
from xvajax.simulation import Drivers

# Resets go on for this long, which is past any job's last date.
_LAST_MONTH = 1200
# An expiry is added between the quoted ones only if it is this share of its spacing away from them all.
_ROOM = 0.25
_PARAMETERS = "skew", "curvature", "vol_of_vol", "volatility_reversion"


class Cheyette(HullWhite):
    """One currency's rates with a smile: Hull-White's volatility, times a function of time and of the short rate.

    That function is fitted to the swaption cube, along the expiries and tenors of Hull-White's bootstrap. To take the
    smile out of the fit, give `skew` or `curvature`: the log of the volatility then moves by about
    skew · x + curvature · x² when the short rate is x percent above its forward. With no smile quotes, both are 0.

    With a `vol_of_vol`, the volatility is also multiplied by a lognormal process, whose log reverts at the rate
    `volatility_reversion`. Neither is fitted, but the fit allows for them.
    """

    has_factors: ClassVar[bool] = True
    has_smile: ClassVar[bool] = True

    type: Literal["cheyette"] = "cheyette"  # type: ignore[assignment]
    mean_reversion: Annotated[Any, within(0.001, 1, "0.03")]
    skew: Annotated[Any, within(-1, 1, "0.1", FIT)] = FIT
    curvature: Annotated[Any, within(-0.5, 0.5, "0.05", FIT)] = FIT
    vol_of_vol: Annotated[float, within(0, 1, "30%")] | None = None
    volatility_reversion: Annotated[float, within(0.05, 5, "0.3")] | None = None
    tolerance: Tolerance = 0.25

    @model_validator(mode="after")
    def _check_variance(self) -> Self:
        if (self.vol_of_vol is None) != (self.volatility_reversion is None):
            raise InputError("needs both vol_of_vol and volatility_reversion, or neither; give them as in 30% and 0.3")
        if self.vol_of_vol and self.vol_of_vol**2 > (self.volatility_reversion or 0):
            problem = f"{self.vol_of_vol:g} gives tails too fat to simulate; lower it, or raise volatility_reversion"
            raise InputError(f"{problem} to at least its square", key="vol_of_vol")
        return self

    def part(self, site: ModelContext) -> ModelSpecification:
        name, gaussian, as_of = site.name, super().part(site), site.market.curves.as_of
        chosen, is_stochastic = gaussian.bootstrap[name], self.vol_of_vol is not None
        cubes = [cube for (kind, index), cube in site.market.cubes.items() if kind == "swaptions" and index[:3] == name]
        quoted, free = [option for cube in cubes for option in cube.at_the_money + cube.smile], self._free(site, chosen)
        for option in (option for option in quoted if option.expiry < as_of + np.timedelta64(STEPS, "D")):
            problem = f"expires in under {STEPS} days, which is not supported with cheyette; remove it"
            raise InputError(problem, option.quote.where)
        expiries = _expiries(as_of, of_kind(chosen, "swaptions"), quoted)
        resets, numbers = _resets(as_of, [expiry.date for expiry in expiries]), numbers_of(self)
        settings = {f"{name}/{key}": numbers[key] for key in _PARAMETERS if key in numbers}

        def fit(drivers: Drivers) -> CheyetteFit:
            return CheyetteFit.of(site, drivers, expiries, resets, free, self.tolerance)

        return with_smile(gaussian, name, fit, settings, is_stochastic, tuple(resets.tolist()))

    def _free(self, site: ModelContext, chosen: list[Option]) -> tuple[int, ...]:
        """Return the numbers of the coefficients that are fitted, given the options of the bootstrap."""
        shape = [number for number, setting in ((1, self.skew), (2, self.curvature)) if setting == FIT]
        smiles = {key for key, cube in site.market.cubes.items() if key[1][:3] == site.name and cube.has_smile}
        if not (smiles and shape):
            free = (0,) * bool(chosen and (len(shape) < 2 or self.vol_of_vol is not None))
        elif chosen and all(("swaptions", option.quote.parts[0]) in smiles for option in chosen):
            free = (0, 1, 2, 3, 4) if len(shape) == 2 else (0, *shape)
        else:
            problem = "its smile is fitted to those of the swaptions in a bootstrap"
            example = f"swaption_smile/{(chosen[0].quote.parts if chosen else min(smiles)[1:])[0]}/5Yx10Y/+50bp"
            remedy = f"add quotes such as {example}" if chosen else "remove the volatility"
            raise InputError(f"{problem}; {remedy}, or give skew and curvature", "job.toml", site.key)
        if free and of_kind(chosen, "caps"):
            problem = "a bootstrap to caps is not supported with a smile; use swaptions, or give the volatility"
            raise InputError(problem, "job.toml", site.key)
        return free


def _expiries(as_of: np.datetime64, chosen: list[Option], quoted: list[Option]) -> list[Expiry]:
    """Return the dates between which the fitted function is constant, each with the swaption that fixes it.

    They are the quoted expiries, and enough others to leave no gap of much over a year. A swap between those of the
    bootstrap ends between theirs.
    """
    dates = np.unique(days([option.expiry for option in quoted]))
    months = np.append([3, 6], np.arange(12, _LAST_MONTH, 12))
    usual, room = Tenor(1).after(as_of, months), _ROOM * 30 * np.diff(months, prepend=0)
    is_apart = np.all(np.abs(usual[:, None] - dates).astype(int) > room[:, None], axis=1)
    dates = np.union1d(dates, usual[is_apart & (usual < np.append(dates, as_of).max())])
    if not chosen:
        return [Expiry(date, None, Tenor(12)) for date in dates]
    starts = np.array([(option.expiry - as_of).astype(int) / 365 for option in chosen])
    ends, expiries = starts + [option.quote.parts[1][1].years for option in chosen], []
    for date, time in zip(dates, (dates - as_of).astype(int) / 365, strict=True):
        following = next((option for option in chosen if option.expiry >= date), None)
        if following and following.expiry == date:
            expiries.append(Expiry(date, following, following.quote.parts[1][1]))
        else:
            tenor = Tenor(12 * max(round(np.interp(time, starts, ends) - time), 1))
            expiries.append(Expiry(date, following, tenor))
    return expiries


def _resets(as_of: np.datetime64, expiries: list[np.datetime64]) -> np.ndarray:
    """Return the days from today to each reset. There are `STEPS` to each expiry, and after the last, one a quarter."""
    ends = (days([as_of, *expiries]) - as_of).astype(int)
    within = np.rint(np.linspace(ends[:-1], ends[1:], STEPS, endpoint=False, axis=1)).astype(int).ravel()
    # With no swaption, they start as they would with one in a year.
    months = np.arange(0, _LAST_MONTH, 3) if expiries else np.append(np.arange(12), np.arange(12, _LAST_MONTH, 3))
    return np.append(within, (Tenor(1).after(max([as_of, *expiries]), months) - as_of).astype(int))

"""A cube of values as a labelled `xarray.Dataset`, and the way back from one."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError, shown
from xvajax.job import Job
from xvajax.numerics import Array

FORMAT_VERSION = 1
_AXES = {"value": ("netting_set", "date", "path"), "discount": ("date", "path")}


def _xarray() -> Any:
    try:
        import xarray
    except ImportError:
        raise InputError("a labelled cube needs xarray; install xvajax with the extra [cube]") from None
    return xarray


def labelled(
    job: Job, dates: Sequence[dt.date], value: Float[Array, "set date path"], discount: Float[Array, "date path"]
) -> Any:
    """Return a dataset of the netting sets' values and the discount factors."""
    arrays = {"value": (_AXES["value"], np.array(value)), "discount": (_AXES["discount"], np.array(discount))}
    labels = {"netting_set": [terms.netting_set for terms in job.netting_sets], "date": np.array(dates, "M8[ns]")}
    return _xarray().Dataset(arrays, labels, {"version": FORMAT_VERSION, "currency": job.currency})


def unlabelled(job: Job, dates: Sequence[dt.date], cube: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a dataset's values and discount factors, for the job's netting sets and on some dates."""
    if not isinstance(cube, _xarray().Dataset):
        raise InputError(f"is {shown(cube)}; give an xarray.Dataset like that of Engine.labelled_cube", "cube")
    for name, axes in _AXES.items():
        if name not in cube or set(cube[name].dims) != set(axes):
            raise InputError(f"needs a variable {name!r} with the dimensions {', '.join(axes)}; add it", "cube")
    for key, expected in (("version", FORMAT_VERSION), ("currency", job.currency)):
        if cube.attrs.get(key, expected) != expected:
            raise InputError(f"has the {key} {cube.attrs[key]}; give one with {expected}", "cube")
    for terms in (terms for terms in job.netting_sets if not terms.netting):
        raise InputError("a cube by netting set is not supported without netting", terms.where, "netting")
    names, days = [terms.netting_set for terms in job.netting_sets], np.array(dates, "M8[ns]")
    if not cube.sizes["path"] or cube["date"].dtype.kind != "M":
        raise InputError("needs at least one path, and dates of the type datetime64; give it those", "cube")
    for axis in (axis for axis in ("netting_set", "date") if not cube[axis].to_index().is_unique):
        raise InputError(f"repeats a {axis}; keep one of them", "cube")
    for name in sorted(set(names) - set(cube["netting_set"].values.tolist())):
        raise InputError(f"lacks the netting set {name!r}; add it, or remove it from the job", "cube")
    for day in np.setdiff1d(days, cube["date"].values).astype("M8[D]"):
        remedy = "give values on each of Engine.simulated_dates, or set simulation.grid to the cube's dates"
        raise InputError(f"lacks the date {day}; {remedy}", "cube")
    chosen = cube.sel(netting_set=names, date=days)
    value, discount = (np.asarray(chosen[name].transpose(*axes), float) for name, axes in _AXES.items())
    for number, date, path in np.argwhere(~np.isfinite(value)):
        raise InputError(f"has no finite value for {names[number]!r} on {dates[date]}, path {path}; give one", "cube")
    if not (np.all(np.isfinite(discount) & (discount > 0)) and np.allclose(discount[0], 1)):
        raise InputError("its discount factors must be above 0, and 1 today; give 1 over the numeraire", "cube")
    return value, discount

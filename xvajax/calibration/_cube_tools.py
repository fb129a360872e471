"""The cube of swaptions and the stripper of caplets, as functions of plain arrays."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from xvajax._errors import InputError, InputWarning
from xvajax._host import require_float64
from xvajax.calibration._arbitrage import Finding, Name, across_strikes
from xvajax.calibration._caplet_surface import CapletStripper, CapletSurface, QuotedCap
from xvajax.calibration._cube_quotes import SabrSettings
from xvajax.calibration._cubes import fit_swaptions, strip_caps, unfit_caps, unfit_swaptions
from xvajax.calibration._parts import Report
from xvajax.calibration._strike_options import Strips
from xvajax.calibration._swaption_cube import CubeLayout, SwaptionCube
from xvajax.numerics import is_traced, nan_unless

_fit_swaptions, _strip_caps = jax.jit(fit_swaptions), jax.jit(strip_caps)


def _flat(fixed: dict[str, Any], moving: dict[str, Any]) -> list[Any]:
    """Broadcast some arguments together and flatten them. The `fixed` ones give the layout, so are not traced."""
    for name in (name for name, values in fixed.items() if is_traced(values)):
        raise InputError("cannot be traced, since it lays out the quotes; give plain numbers", name)
    arrays = {
        name: jnp.asarray(x, float) if is_traced(x) else np.asarray(x, float) for name, x in (fixed | moving).items()
    }
    try:
        shape = np.broadcast_shapes(*(values.shape for values in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {list(values.shape)}" for name, values in arrays.items())
        raise InputError(f"the shapes do not broadcast together: {shapes}") from None
    if 0 in shape:
        raise InputError("there are no quotes; give at least one")
    return [(values + np.zeros(shape)).ravel() for values in arrays.values()]


def _check(name: str, values: Any, least: float = -np.inf) -> None:
    if not is_traced(values):
        for value in values[~(np.isfinite(values) & (values > least))]:
            raise InputError(f"has {value:g}; give finite numbers" + f" above {least:g}" * (least > -np.inf), name)


def _check_distinct(keys: Iterable[Any], name: Name) -> None:
    first: dict[Any, int] = {}
    for number, key in enumerate(keys):
        if first.setdefault(key, number) != number:
            raise InputError("is quoted twice; keep one", name(number))


def _checked(
    result: Any, report: Report, unfit: Callable[[Report], Iterable[Finding]], term: list[int], name: Name
) -> Any:
    """Return a result that is NaN unless its quotes are met. If nothing is traced, name the quotes at fault."""
    if is_traced(report):
        return jax.tree.map(lambda values: nan_unless(report["met"], values), result)
    report = jax.device_get(report)
    for number, problem in across_strikes(report["prices"], term, name) if "prices" in report else ():
        warnings.warn(InputWarning("arbitrage", name(number), name(number), problem), stacklevel=3)
    for number, problem in unfit(report):
        raise InputError(f"cannot be fitted: {problem}", name(number))
    return result


def sabr_cube(
    expiry: ArrayLike,
    tenor: ArrayLike,
    offset: ArrayLike,
    forward: ArrayLike,
    volatility: ArrayLike,
    *,
    lognormal_shift: float | None = None,
    beta: float = 0.0,
    shift: float | None = None,
) -> SwaptionCube:
    """Return the cube of some swaption quotes, with SABR fitted to each smile and corrected to return every quote.

    The first five arguments broadcast together, and each element is one quote. Derivatives of any order, to `forward`
    and `volatility`, come from the condition that the fit is the best.

    Example:
        >>> cube = sabr_cube(5.0, 10.0, [-0.01, 0.0, 0.01], 0.03, [0.0066, 0.0068, 0.0073])
        >>> round(1e4 * float(cube.normal_volatility(5.0, 10.0, 0.03, 0.035)), 1)
        70.2

    Args:
        expiry: years to the option's expiry. It cannot be traced, and nor can the next two.
        tenor: the swap's length in years.
        offset: the strike less the forward rate, as a decimal. Each expiry and tenor needs a quote at 0.
        forward: the swap's forward rate, as a decimal.
        volatility: the quote, as a decimal. It is normal unless there is a `lognormal_shift`.
        lognormal_shift: the shift of lognormal quotes, which may be 0.
        beta: SABR's exponent, from 0 to 1.
        shift: SABR's shift, if `beta` is above 0. It is 3% by default.

    Returns:
        The cube. Under a JAX transformation, one that cannot return its quotes gives NaN.

    Raises:
        InputError: if a quote cannot be returned. One that makes an arbitrage is named by an `InputWarning`.
    """
    require_float64()
    fixed, moving = {"expiry": expiry, "tenor": tenor, "offset": offset}, {"forward": forward, "volatility": volatility}
    years, lengths, offsets, rates, quoted = _flat(fixed, moving)
    for key, values in (("expiry", years), ("tenor", lengths), ("volatility", quoted)):
        _check(key, values, 0.0)
    _check("offset", offsets)
    _check("forward", rates)
    points = list(zip(years.tolist(), lengths.tolist(), offsets.tolist(), strict=True))

    def name(number: int) -> str:
        return f"the {years[number]:.4g}Yx{lengths[number]:.4g}Y swaption at {1e4 * offsets[number]:+.6g}bp"

    _check_distinct(points, name)
    central = {point[:2]: number for number, point in enumerate(points) if not point[2]}
    for number in (number for number, point in enumerate(points) if point[:2] not in central):
        raise InputError("has no quote at the money beside it; add one with the offset 0", name(number))
    term, layout = (
        [central[point[:2]] for point in points],
        CubeLayout.of([points], *SabrSettings(beta=beta, shift=shift).terms),
    )
    rates, shifts = rates[np.array(term)], None if lognormal_shift is None else np.full(len(points), lognormal_shift)
    strips = Strips(rates[:, None], np.ones((len(points), 1)), years[:, None])
    (cube,), report = _fit_swaptions(layout, strips, rates + offsets, quoted, shifts)
    return _checked(cube, report, lambda report: unfit_swaptions(layout, report), term, name)


def strip_caplets(
    expiry: ArrayLike,
    forward: ArrayLike,
    annuity: ArrayLike,
    caplets: ArrayLike,
    strike: ArrayLike,
    volatility: ArrayLike,
    *,
    lognormal_shift: float | None = None,
) -> CapletSurface:
    """Return the caplets' volatilities that reprice some caps, each of which is quoted by one flat volatility.

    The first three arguments have an element for each period of the longest cap. The next three broadcast together,
    and each element is one quote. Derivatives up to the third, to `forward`, `annuity` and `volatility`, come from
    the implicit function theorem.

    Example:
        >>> surface = strip_caplets([1.0, 2.0], 0.03, 1.0, [1, 2], float("nan"), [0.006, 0.007])
        >>> round(1e4 * float(surface.normal_volatility(2.0, 0.03, 0.03)), 1)
        77.1

    Args:
        expiry: years to each caplet's fixing, rising. It cannot be traced, and nor can `caplets` or `strike`.
        forward: each period's forward rate, as a decimal.
        annuity: each period's accrual times the discount factor of its payment.
        caplets: how many caplets each cap has, counted from the first.
        strike: each cap's strike as a decimal, or NaN if it is struck at its par rate.
        volatility: each cap's flat volatility, as a decimal. It is normal unless there is a `lognormal_shift`.
        lognormal_shift: the shift of lognormal quotes, which may be 0.

    Returns:
        The surface. Under a JAX transformation, one that cannot return its quotes gives NaN.

    Raises:
        InputError: if a cap cannot be repriced, as when it is worth less than a shorter one. A quote that makes an
            arbitrage across strikes is named by an `InputWarning`.
    """
    require_float64()
    years, rates, units = _flat({"expiry": expiry}, {"forward": forward, "annuity": annuity})
    counts, strikes, quoted = _flat({"caplets": caplets, "strike": strike}, {"volatility": volatility})
    for key, values in (("expiry", years), ("annuity", units), ("volatility", quoted)):
        _check(key, values, 0.0)
    _check("forward", rates)
    _check("strike", strikes[~np.isnan(strikes)])
    if np.any(np.diff(years) <= 0):
        raise InputError("does not rise; give the periods in order", "expiry")
    for count in counts[~np.isin(counts, np.arange(len(years)) + 1)]:
        raise InputError(f"has {count:g}; give whole numbers from 1 to the {len(years)} periods", "caplets")

    def name(number: int) -> str:
        where = "the money" if np.isnan(strikes[number]) else f"{100 * strikes[number]:.6g}%"
        return f"the cap of {counts[number]:g} caplets at {where}"

    _check_distinct(zip(counts, np.nan_to_num(strikes, nan=np.inf), strict=True), name)
    lengths, term = np.unique(counts.astype(int), return_inverse=True)
    period = np.minimum(np.arange(lengths[-1]), lengths[:, None] - 1)
    terms = Strips(rates[period], units[period] * (np.arange(lengths[-1]) < lengths[:, None]), years[period])
    shift = np.nan if lognormal_shift is None else lognormal_shift
    stripper = CapletStripper.of([[QuotedCap(n, term[n], strikes[n], shift) for n in range(len(term))]], years[period])
    struck = jnp.where(np.isnan(strikes), terms.par[term], np.nan_to_num(strikes))
    shifts = None if lognormal_shift is None else np.full(len(term), shift)
    (surface,), report = _strip_caps(stripper, terms, term, struck, quoted, shifts)
    report["met"] &= jnp.all(report["misses"] == 0)
    return _checked(surface, report, lambda report: unfit_caps(stripper, report, name), term.tolist(), name)

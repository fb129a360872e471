"""Compares the numbers in `job.toml` with their usual ranges, the volatility quotes, and the life of the book."""

from collections.abc import Iterator, Mapping
from statistics import median
from typing import Any

from xvajax._errors import InputWarning
from xvajax.conventions import Tenor, years_between
from xvajax.job import Job
from xvajax.models import RatesModel
from xvajax.plausibility._levels import Levels
from xvajax.plausibility._trades import years_left
from xvajax.plausibility._wording import outside, percent

# The least and the most that are usual, and a typical value.
_Range = tuple[float, float, float]
_RATE_VOLATILITY, _ASSET_VOLATILITY, _COST = (0.0005, 0.04, 0.008), (0.02, 1.5, 0.25), (0.02, 0.3, 0.1)
_USUAL: dict[str, dict[str, _Range]] = {
    "simulation": {"pfe_quantile": (0.5, 1, 0.95)},
    "capital": {"cost": _COST, "ratio": (0.03, 0.3, 0.08), "leverage_ratio": (0.01, 0.15, 0.03)},
    "xva": {"tax_rate": (0.02, 0.6, 0.25)},
    "balance_sheet": {"hurdle_rate": _COST},
    "clearing": {"hurdle_rate": _COST},
}
_USUAL_IN_MODELS: dict[str, dict[str, _Range]] = {
    "rates": dict.fromkeys(("volatility", "second_volatility", "forward_volatility"), _RATE_VOLATILITY),
    "basis": {"volatility": (0.00005, 0.01, 0.0015)},
    "fx": {"volatility": (0.002, 0.5, 0.08)},
    "equity": dict.fromkeys(("volatility", "initial_volatility", "long_volatility"), _ASSET_VOLATILITY),
    "commodity": dict.fromkeys(("volatility", "long_volatility"), _ASSET_VOLATILITY),
    "inflation": {"volatility": (0.001, 0.1, 0.015), "real_volatility": _RATE_VOLATILITY},
    "credit": dict.fromkeys(("intensity", "long_intensity", "jump_size"), (0, 0.3, 0.01)),
}
_RATE_DRIFT, _PRICE_DRIFT = (-0.05, 0.05, 0.002), (-0.5, 0.5, 0.01)
# The quotes that are in the unit of a section's `volatility`, and how far from them it may be, as a factor.
_QUOTED_AS = {"rates": ("swaption", "cap"), "fx": ("fx_vol",), "equity": ("equity_vol",)}
_FARTHEST_FROM_QUOTES = 5
# A horizon under this share of the book's life is more likely in the wrong unit than meant.
_LEAST_HORIZON = 0.1


def setting_warnings(levels: Levels) -> Iterator[InputWarning]:
    """Yield at most one warning for each unusual setting. Its subject is the setting's key."""
    job = levels.job
    for section, keys in _USUAL.items():
        for key, usual in keys.items():
            yield from _unusual(job, f"{section}.{key}", getattr(getattr(job, section), key, None), usual)
    for section, keys in _USUAL_IN_MODELS.items():
        for name, model in getattr(job.models, section).items():
            for key, usual in keys.items():
                subject, given = f"models.{section}.{name}.{key}", getattr(model, key, None)
                warnings = [*_unusual(job, subject, given, usual)]
                if key == "volatility" and model.type in ("hull-white", "lognormal"):
                    warnings += _far_from_quotes(levels, subject, given, section, name)
                yield from warnings[:1]
    for name, model in job.models.rates.items():
        if isinstance(model, RatesModel) and model.volatility is None:
            problem = "is bootstrapped by Hull-White's formulas, so its own prices of the quoted options may be some"
            problem += ' percent off; with rate_options = "model", compare value and market_value, or give a volatility'
            yield _warning(job, "rough-fit", f"models.rates.{name}", problem)
    for factor, drift in job.real_world.drifts.items() if job.real_world else ():
        is_rate = len(factor) == 3 or factor.endswith((":2", ":3", ":basis", ":real"))
        yield from _unusual(job, f"real_world.drifts.{factor}", drift, _RATE_DRIFT if is_rate else _PRICE_DRIFT)
    yield from _too_few_dates(job)


def _numbers(given: Any) -> list[float]:
    """Return the numbers in a setting, which may be a word, a number, or a number for each tenor.

    Zeros are left out, since a volatility of 0 is no slip.
    """
    levels = given.values() if isinstance(given, Mapping) else [given]
    return [level for level in levels if isinstance(level, float) and level]


def _warning(job: Job, name: str, key: str, problem: str, value: float | None = None) -> InputWarning:
    return InputWarning(name, key, f"{job.where}: {key}", problem, value)


def _unusual(job: Job, key: str, given: Any, usual: _Range) -> Iterator[InputWarning]:
    for level in _numbers(given):
        if problem := outside(level, *usual, in_table=False):
            yield _warning(job, "unusual-level", key, problem, level)


def _far_from_quotes(levels: Levels, key: str, given: Any, section: str, name: str) -> Iterator[InputWarning]:
    quoted = [
        quote.value
        for _, quote in levels.quotes.of(*_QUOTED_AS.get(section, ()))
        if quote.parts[0] in (name, name[3:] + name[:3]) or (section == "rates" and quote.parts[0][:3] == name)
    ]
    for level in _numbers(given) if quoted else ():
        if not 1 / _FARTHEST_FROM_QUOTES < level / median(quoted) < _FARTHEST_FROM_QUOTES:
            finding = f"{percent(level)} is used in place of quotes of about {percent(median(quoted))}"
            yield _warning(levels.job, "out-of-line", key, f"{finding}; correct it, or remove it to calibrate", level)


def _too_few_dates(job: Job) -> Iterator[InputWarning]:
    life = max((years_left(trade, job.as_of) for trade in job.trades), default=0.0)
    horizon, grid = job.simulation.horizon, job.simulation.grid
    if horizon:
        years = horizon.years if isinstance(horizon, Tenor) else float(years_between(job.as_of, horizon))
        if years < min(_LEAST_HORIZON * life, 0.99):
            problem = f"{horizon} leaves out nearly all of the book's {life:.1f} years; check its unit, or remove it"
            yield _warning(job, "unusual-level", "simulation.horizon", problem)
    if isinstance(grid, Tenor) and grid.years > max(life, 1) and life > 0:
        problem = f"{grid} has no date in the book's {life:.1f} years; check its unit, or remove it"
        yield _warning(job, "unusual-level", "simulation.grid", problem)

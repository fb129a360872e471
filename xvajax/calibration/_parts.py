"""What a model is given, and what it must add to a job's simulation and calibration."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from xvajax._errors import InputError, located, shown
from xvajax._records import Parsed, Record, parse_number
from xvajax.calibration._cube_quotes import CubeKey, CubeQuotes, Option, cube_quotes, rate_expiry
from xvajax.calibration._history import HistoricalEstimate, History
from xvajax.calibration._price_options import PriceOptions, option_dates, sides_of
from xvajax.conventions import Conventions, Tenor, parse_period
from xvajax.market import OPTIONS, RATE_SMILES, Curves, Fixings, Quote, Quotes
from xvajax.numerics import Array
from xvajax.simulation import CommonFactor, Drivers, Dynamics, Smile, Unit

Volatility = float | dict[Tenor, float]
FIT, HISTORY = "fit", "history"
# What a fit found. It holds `met`, and any `parameters` that are not in the Gaussian model.
Report = dict[str, Any]
Values = dict[str, Array]  # parameters, by name


def within(low: float, high: float, example: str, *words: str, by_tenor: bool = False) -> Parsed:
    """Return the parser of a parameter that is a number from `low` to `high`, or one of some `words`.

    With `by_tenor`, it may also be a table of the value up to each tenor.
    """

    def in_range(value: object) -> float:
        if not low <= (number := parse_number(value)) <= high:
            others = "".join(f', or as "{word}"' for word in words)
            problem = f"{shown(value)} is outside the range {low:g} to {high:g}"
            raise InputError(f"{problem}; give it as in {example}{others}")
        return number

    def parse(value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() in words:
            return value.strip().lower()
        if not (by_tenor and isinstance(value, Mapping)):
            return in_range(value)
        steps = {parse_period(tenor): in_range(level) for tenor, level in value.items()}
        if not steps or len(steps) < len(value):
            raise InputError(f'needs one value for each distinct tenor, as in {{5Y = "{example}"}}')
        return dict(sorted(steps.items(), key=lambda step: step[0].years))

    return Parsed(parse)


@dataclass(frozen=True)
class MarketData:
    """A job's quotes, and the layout of its curves."""

    quotes: Quotes
    curves: Curves
    fixings: Fixings
    conventions: Conventions

    @cached_property
    def options(self) -> dict[str, list[Option]]:
        """Return the volatility quotes by the currency, pair or asset that they calibrate, and by rising expiry.

        The smiles of rates are not among them: see `cubes`.
        """
        options, as_of = defaultdict(list), self.curves.as_of
        for position, quote in self.quotes.of(*(kind for kind in OPTIONS if kind not in RATE_SMILES)):
            if OPTIONS[quote.kind] != "prices":
                name, expiry = quote.parts[0][:3], rate_expiry(quote, self.fixings, self.conventions)
            else:
                with located(quote.where):
                    name, expiry = self._underlying(quote), option_dates(as_of, quote, self.conventions)[0]
                    if expiry <= as_of:
                        raise InputError("expires today; remove it")
            options[name].append(Option(expiry, position, quote))
        return defaultdict(list, {name: sorted(quoted) for name, quoted in options.items()})

    @cached_property
    def cubes(self) -> dict[CubeKey, CubeQuotes]:
        """Return the quotes of each index's swaptions and of its caps, at the money and away from it."""
        every = (option for options in self.options.values() for option in options)
        central = [option for option in every if OPTIONS[option.quote.kind] != "prices"]
        return cube_quotes(self.quotes, central, self.fixings, self.conventions)

    def price_options(self, options: Sequence[Option], driver: str, drivers: Drivers) -> PriceOptions:
        """Lay out some `options` on a price, whose volatility is that of the `driver`."""
        moved = [(option.position, driver) for option in options]
        return PriceOptions.of(moved, drivers, self.quotes, self.curves, self.conventions)

    def _underlying(self, quote: Quote) -> str:
        if not quote.kind.startswith("fx"):
            self.curves.assets.weights(asset := sides_of(quote)[0], np.atleast_1d(self.curves.as_of))
            return asset
        if quote.kind == "fx_smile" and (pair := self.curves.fx.quoted(quote.parts[0])) != quote.parts[0]:
            raise InputError(f"must be written as its spot rate is; give the smile of {pair}")
        return self.curves.fx.calibrated_by(quote.parts[0])


@dataclass(frozen=True)
class ModelContext:
    """One model's place in a job. `name` is its currency, index or pair, or its asset with the class."""

    section: str
    name: str
    market: MarketData
    bases: Sequence[str] = ()  # the indices that have a moving spread
    common: CommonFactor | None = None

    @property
    def driver(self) -> str:
        """Return the name that users know it by, which for an asset is without its class."""
        return self.name.rpartition("/")[2]

    @property
    def key(self) -> str:
        return f"models.{self.section}.{self.driver}"

    @property
    def options(self) -> list[Option]:
        return self.market.options[self.name]

    @property
    def smiles(self) -> list[Option]:
        """Return a currency's swaptions and caps that are away from the money."""
        cubes = self.market.cubes.items() if self.section == "rates" else ()
        return [option for (_, index), cube in cubes if index[:3] == self.name for option in cube.smile]

    def at_the_money(self) -> list[Option]:
        """Return the at-the-money options on a price, which a bootstrap takes, by rising expiry."""
        central = [option for option in self.options if len(option.quote.parts) == 2]
        return self.one_for_each_expiry(central, f"{self.section}_vol/{self.driver}/1Y")

    def one_for_each_expiry(self, options: list[Option], example: str) -> list[Option]:
        """Return the options as they are, but raise an error if there are none or if two expire together."""
        if not options:
            remedy = f"add quotes such as {example}, or give one in [{self.key}]"
            raise InputError(f"needs a {self.driver} volatility; {remedy}")
        for first, second in (pair for pair in pairwise(options) if pair[0].expiry == pair[1].expiry):
            remedy = "set coterminal or" if OPTIONS[first.quote.kind] == "swaptions" else "give"
            raise InputError(
                f"expires with {first.quote.quote}, and a bootstrap takes one option for each expiry; "
                f"keep one of them, or {remedy} the volatility in [{self.key}]",
                second.quote.where,
            )
        return options


class Fit(ABC):
    """A pytree that sets some of the model's parameters inside the pure function.

    Those of `stage` 0 and 1 run after the bootstrap of rates, and those of stage 2 after that of prices.
    """

    stage: ClassVar[int]

    @property
    def is_slow(self) -> bool:
        """Say whether it runs for long enough to repay the optimising of its compiled code."""
        return False

    @abstractmethod
    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        """Return the model with this fit's parameters set, and a report.

        `given` holds every model's `ModelSpecification.parameters`.
        """

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        """Return the `modelled` quotes, with each of this fit's quotes replaced by the model's value of it."""
        return modelled

    def tolerances(self) -> dict[int, float]:
        """Return the share by which each of its quotes may be missed, by position. A `Search` says that itself."""
        return {}

    @abstractmethod
    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        """Return the error that says why a report is not `met`."""


@dataclass(frozen=True)
class ModelSpecification:
    """What one model adds to a job's simulation and calibration.

    The mappings are by driver. A volatility that is in neither `volatility` nor `bootstrap` is 0 until the `fit` sets
    it.
    """

    units: Sequence[Unit] = ()
    reversion: Mapping[str, float | str | None] = field(default_factory=dict)  # `None` if the fit sets it
    volatility: Mapping[str, Volatility | None] = field(default_factory=dict)
    bootstrap: Mapping[str, list[Option]] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)  # any others that are given, by their full names
    fit: Callable[[Drivers], Fit] | None = None
    smile: Smile | None = None
    steps: Mapping[str, Sequence[Tenor]] = field(default_factory=dict)  # where a volatility that the fit sets changes


class Model(Record):
    """The settings of one currency, index, pair or asset. A subclass has a `type`, and is listed in `Models`."""

    # Whether rates have more than one factor; and whether a price's volatility depends on the path.
    has_factors: ClassVar[bool] = False
    has_smile: ClassVar[bool] = False
    has_fast_path: ClassVar[bool] = True  # for the linear flows of a currency

    @abstractmethod
    def part(self, site: ModelContext) -> ModelSpecification:
        """Return what the model adds to the job. Any parameter that was `history` is already a number."""

    def estimate(self, site: ModelContext, history: History) -> HistoricalEstimate | None:
        """Estimate the model's parameters and its drivers' moves, or return `None` if it has no past quotes."""
        return None

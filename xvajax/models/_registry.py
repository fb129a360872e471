"""The models that each section of `[models]` can name."""

from typing import Annotated, Any, Literal, TypeVar

from xvajax._errors import InputError
from xvajax._plug_ins import load_installed, record_of_type, type_name
from xvajax._records import Currency, Name, Pair, Parsed, Record
from xvajax.calibration import Model, SabrSettings
from xvajax.conventions import AssetName, IndexName
from xvajax.models._g2 import G2
from xvajax.models._heston import Heston
from xvajax.models._hull_white import HullWhite
from xvajax.models._jarrow_yildirim import JarrowYildirim
from xvajax.models._local_stochastic import LocalStochastic
from xvajax.models._local_volatility import LocalVolatility
from xvajax.models._lognormal import Lognormal
from xvajax.models._market_model import MarketModel
from xvajax.models._nig import NigPrice
from xvajax.models._rates_model import RatesModel
from xvajax.models._schwartz_smith import SchwartzSmith
from xvajax.models._stochastic_basis import StochasticBasis
from xvajax.models._volatility_curve import VolatilityModel
from xvajax.models.cheyette._model import Cheyette
from xvajax.models.credit._by_value import Copula, ValueHazard
from xvajax.models.credit._intensities import Cir, GaussianIntensity, IntensityModel
from xvajax.models.credit._structural import Structural
from xvajax.simulation import CommonFactor

# The first of each is the default.
SECTIONS: dict[str, tuple[Any, ...]] = {
    "rates": (HullWhite, G2, Cheyette, MarketModel),
    "basis": (StochasticBasis,),
    "fx": (Lognormal, LocalVolatility, Heston, LocalStochastic),
    "equity": (Lognormal, LocalVolatility, Heston, LocalStochastic),
    "commodity": (SchwartzSmith, NigPrice),
    "inflation": (JarrowYildirim,),
    "credit": (Cir, GaussianIntensity, ValueHazard, Copula, Structural),
}


_ADDED: dict[str, Any] = {}
Kind = TypeVar("Kind", bound="type[RatesModel | VolatilityModel | IntensityModel]")


def register(model: Kind) -> Kind:
    """Let jobs name a subclass of `RatesModel`, `VolatilityModel` or `IntensityModel` by the default of its `type`.

    It serves as a decorator.
    """
    name = type_name(model, RatesModel, VolatilityModel, IntensityModel)
    if any(name == kind.model_fields["type"].default for kinds in SECTIONS.values() for kind in kinds):
        raise InputError(f"cannot register {name!r}, which is built in; choose another type")
    _ADDED[name] = model
    return model


def model_types(section: str) -> dict[str, Any]:
    """Return the models that a section can name, by their types. The first is its default."""
    load_installed("xvajax.models")
    added = (model for model in _ADDED.values() if section in model.sections)
    return {model.model_fields["type"].default: model for model in (*SECTIONS[section], *added)}


def _one_of(section: str) -> Parsed:
    def parse(value: Any) -> Record:
        kinds = model_types(section)
        return record_of_type(value, kinds, f"a model for {section}", next(iter(kinds)))

    return Parsed(parse)


class Models(Record):
    """The model of each currency, index spread, quoted pair, asset and credit name; and what to do about correlations.

    A correlation that has no quote is 0, or that of the `history`. Caps, floors, digitals and European swaptions whose
    index has quotes of their kind are valued at the `market`, unless `rate_options` is `model`.
    """

    rates: dict[Currency, Annotated[Any, _one_of("rates")]] = {}
    basis: dict[IndexName, Annotated[Any, _one_of("basis")]] = {}
    fx: dict[Pair, Annotated[Any, _one_of("fx")]] = {}
    equity: dict[AssetName, Annotated[Any, _one_of("equity")]] = {}
    commodity: dict[AssetName, Annotated[Any, _one_of("commodity")]] = {}
    inflation: dict[AssetName, Annotated[Any, _one_of("inflation")]] = {}
    credit: dict[Name, Annotated[Any, _one_of("credit")]] = {}
    sabr: dict[Currency, SabrSettings] = {}
    common_factor: CommonFactor | None = None
    correlations: Literal["zero", "history"] = "zero"
    repair_correlation: bool = False
    rate_options: Literal["market", "model"] = "market"

    def model(self, section: str, name: str) -> Model:
        """Return the model that the job gives for a name, or else the section's default if that needs no settings.

        An FX pair may be written either way round.
        """
        given, usual = getattr(self, section), SECTIONS[section][0]
        if model := given.get(name) or (section == "fx" and given.get(name[3:] + name[:3])):
            return model
        if needed := [key for key, field in usual.model_fields.items() if field.is_required()]:
            what = f"{name} rates" if section == "rates" else name
            example = "mean_reversion = 0.03, say," if section == "rates" else " and ".join(needed)
            raise InputError(f"needs a model of {what}; add [models.{section}.{name}] with {example} to job.toml")
        return usual()

    @property
    def pairs(self) -> dict[str, bool]:
        """Return each FX pair that has a section, and whether that section gives the pair's volatility."""
        return {pair: getattr(model, "volatility", "its own") is not None for pair, model in self.fx.items()}

    def with_those_of(self, other: "Models") -> "Models":
        """Return these models, together with those of another job for any names that have none here."""
        sections = {name: getattr(other, name) | getattr(self, name) for name in (*SECTIONS, "sabr")}
        return self.replace(common_factor=self.common_factor or other.common_factor, **sections)

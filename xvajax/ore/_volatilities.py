"""The cross-asset model's parameters, and the volatilities that it is calibrated to."""

import numpy as np

from xvajax._errors import InputError, located
from xvajax._records import parse_number
from xvajax.conventions._names import usual_index
from xvajax.conventions._tenors import Tenor, parse_period
from xvajax.ore._curves import term_to
from xvajax.ore._parts import Part, unsupported
from xvajax.ore._setup import Setup
from xvajax.ore._xml import Node, listed

_KINDS = {"Normal": "RATE_NVOL", "Lognormal": "RATE_LNVOL", "ShiftedLognormal": "RATE_SLNVOL"}
_YEARS_OF_STEPS = 50


def _numbers(text: str) -> list[float]:
    return list(map(parse_number, listed(text)))


def _section(model: Node, path: str, key: str) -> Node:
    sections = {
        name[:3] if name != "default" else name: one for one in model.all(path) for name in one.attributes.values()
    }
    if not (found := sections.get(key) or sections.get("default")):
        raise InputError(f"has no model for {key} under {path.partition('/')[0]}; add one", model.where)
    return found


def _is_calibrated(section: Node, parameter: Node, options: Node | None, part: Part) -> bool:
    if section.text("CalibrationType") == "None" or not parameter.flag("Calibrate") or not options:
        return False
    part.expect(section, "the volatility is bootstrapped", CalibrationType=("Bootstrap",))
    if set(options.get("Strikes", listed) or ()) - {"ATM", "ATMF"}:
        part.approximated(options, "the options of the calibration are struck at the money")
    return True


def _given(parameter: Node, decay: float = 0.0) -> float | dict[str, float]:
    """A volatility times exp(−decay·t), constant up to each tenor."""
    levels, times = parameter.need("InitialValue", _numbers), parameter.get("TimeGrid", _numbers) or []
    times = [] if parameter.text("ParamType") == "Constant" else times[: len(levels) - 1]
    if not levels or times != sorted(times) or not all(0 < time < 99 for time in times):
        raise InputError("needs values, and rising times below 99 years; correct them", parameter.where)
    ends = np.unique(np.ceil(12 * np.append(times, np.arange(1, _YEARS_OF_STEPS * bool(decay)))))
    if not len(ends):
        return levels[0]
    ends = np.append(ends, ends[-1] + 12)
    middles = (ends + np.append(0, ends[:-1])) / 24
    values = np.array(levels)[np.searchsorted(times, middles)] * np.exp(-decay * middles)
    return {str(Tenor(int(end))): round(float(value), 10) for end, value in zip(ends, values, strict=True)}


def rates_model(setup: Setup, model: Node, currency: str) -> Part:
    """One currency's linear Gauss-Markov model, as Hull-White."""
    part, section, key = Part(), _section(model, "InterestRateModels/*", currency), f"models.rates.{currency}"
    if section.tag != "LGM":
        raise unsupported(section, f"the model {section.tag}")
    reversion, volatility = section.child("Reversion"), section.child("Volatility")
    if len(levels := set(reversion.need("InitialValue", _numbers))) != 1:
        raise unsupported(reversion, "a mean reversion that changes with time")
    level, is_hagan = levels.pop(), reversion.text("ReversionType") == "Hagan"
    # Hagan's reversion is the slope of H, and a constant slope is no mean reversion.
    part.settings[f"{key}.mean_reversion"] = a = 0.0 if is_hagan else level
    if reversion.flag("Calibrate"):
        part.approximated(reversion, f"the mean reversion of {currency} is held at {a:g}, and not calibrated")
    in_alpha = volatility.text("VolatilityType") == "Hagan"
    if _is_calibrated(section, volatility, options := section.find("CalibrationSwaptions"), part):
        assert options
        with located(options.where):
            _swaptions(setup, currency, options, part)
    elif is_hagan and level != 1:
        raise unsupported(reversion, "a given volatility with a reversion of Hagan's type other than 1")
    else:
        part.settings[f"{key}.volatility"] = _given(volatility, a * in_alpha)
    if in_alpha and a:
        part.approximated(volatility, f"the short rate's volatility in {currency} is constant in steps, and not α")
    return part


def _surface(setup: Setup, section: str, tag: str, names: list[str]) -> Node:
    entries = setup.today(section, "lgmcalibration" if tag == "SwaptionVolatility" else "fxcalibration")
    keys = [key for name in names for key in entries if key == name or key.startswith(f"{name}-")]
    if not keys:
        raise InputError(f"today's market has no {tag} for {names[0]}; add one")
    return entries[keys[0]].parsed(lambda spec: setup.curve(tag, spec))


def _value(setup: Setup, key: str, surface: Node) -> float:
    if (value := setup.quote(key)) is None:
        raise InputError(f"needs {key}, which is not in the market data; add it", surface.where)
    return value


def _weights(tenor: Tenor, texts: list[str]) -> dict[str, float]:
    """For linear interpolation between some tenors, flat outside them."""
    texts = sorted(texts, key=lambda text: parse_period(text).years)
    years = [parse_period(text).years for text in texts]
    weights = {
        text: float(np.interp(tenor.years, years, unit)) for text, unit in zip(texts, np.eye(len(texts)), strict=True)
    }
    return {text: weight for text, weight in weights.items() if weight}


def _swaptions(setup: Setup, currency: str, options: Node, part: Part) -> None:
    surface = _surface(setup, "SwaptionVolatilities", "SwaptionVolatility", [currency])
    if (kind := surface.text("VolatilityType")) not in _KINDS:
        raise unsupported(surface.find("VolatilityType") or surface)
    base = surface.need("SwapIndexBase", str)
    ore_index, quoted = swap_index(setup, base), base[:3]
    if quoted != currency:
        raise unsupported(surface, f"calibrating {currency} to {quoted} swaptions")
    part.needs.append(("index", ore_index))
    stem = "/".join(filter(None, [currency, surface.text("QuoteTag")]))
    expiries, terms = (options.get(tag, listed) or [] for tag in ("Expiries", "Terms"))
    rows, columns = (surface.need(tag, listed) for tag in ("OptionTenors", "SwapTenors"))
    if len(expiries) != len(terms) or not (expiries and rows and columns):
        raise InputError("needs a term for each of one or more expiries; correct them")
    between, short = [], surface.text("ShortSwapIndexBase") or base
    for written, end in zip(expiries, terms, strict=True):
        expiry, term = term_to(written, setup.as_of), term_to(end, setup.as_of)
        term = term if end[-1].isalpha() else Tenor(max(round(12 * (term.years - expiry.years)), 1))
        across = _weights(term, columns)
        corners = {(row, column): u * v for row, u in _weights(expiry, rows).items() for column, v in across.items()}
        value = sum(
            w * _value(setup, f"SWAPTION/{_KINDS[kind]}/{stem}/{r}/{c}/ATM", surface) for (r, c), w in corners.items()
        )
        name = f"swaption/{usual_index(ore_index)}/{expiry}x{term}"
        if kind != "Normal":
            shifts = (w * _value(setup, f"SWAPTION/SHIFT/{stem}/{c}", surface) for c, w in across.items())
            name = name.replace("/", "_lognormal/", 1) + f"/{100 * sum(shifts) if kind != 'Lognormal' else 0:.6g}%"
        part.quotes[name] = round(value, 12)
        between += [f"{expiry}x{term}"] * (len(corners) > 1)
        if term.years <= parse_period(short.rpartition("-")[2]).years and swap_index(setup, short) != ore_index:
            part.approximated(surface, f"{name} is on {ore_index}, and not on the short index")
    if between:
        part.approximated(options, f"the {currency} swaptions {', '.join(between)} are interpolated in the matrix")


def swap_index(setup: Setup, name: str) -> str:
    """ORE's name for the floating index of a swap index such as `EUR-CMS-10Y`."""
    if not (convention := setup.convention(name)):
        raise InputError(f"the swap index {name} is not in the conventions; add it")
    return setup.convention_of(convention).need("Index", str)


def fx_model(setup: Setup, model: Node, currency: str, pair: str) -> Part:
    """The model of a currency's rate against the base currency, which is quoted as `pair`."""
    part, section = Part(), _section(model, "ForeignExchangeModels/CrossCcyLGM", currency)
    sigma, options = section.child("Sigma"), section.find("CalibrationOptions")
    if not _is_calibrated(section, sigma, options, part):
        part.settings[f"models.fx.{pair}.volatility"] = _given(sigma)
        return part
    assert options
    with located(options.where):
        surface = _surface(setup, "FxVolatilities", "FXVolatility", [pair, pair[3:] + pair[:3]])
        if surface.text("Dimension") not in ("ATM", "Smile"):
            raise unsupported(surface.find("Dimension") or surface)
        if surface.text("Dimension") == "Smile":
            part.approximated(surface, f"{pair} has no smile; its at-the-money quotes are taken as at the forward")
        stem = f"FX_OPTION/RATE_LNVOL/{surface.need('FXSpotID', str).removeprefix('FX/')}"
        found = {
            key: one
            for text in surface.need("Expiries", listed)
            for key, one in setup.quotes(f"{stem}/{text}/ATM").items()
        }
        known = sorted((term_to(key.split("/")[-2], setup.as_of).years, value) for key, value in found.items())
        if not known:
            raise InputError(f"has no quotes {stem}/*/ATM in the market data; add some", surface.where)
        times, levels = np.transpose(known)
        wanted = [term_to(text, setup.as_of) for text in options.need("Expiries", listed)]
        for expiry in wanted:
            time = np.clip(parse_period(str(expiry)).years, times[0], times[-1])
            part.quotes[f"fx_vol/{pair}/{expiry}"] = round(
                float(np.sqrt(np.interp(time, times, times * levels**2) / time)), 12
            )
    if between := [str(expiry) for expiry in wanted if expiry.years not in times]:
        part.approximated(options, f"the {pair} volatilities at {', '.join(between)} are interpolated in variance")
    return part


def correlations(model: Node, currencies: list[str], pairs: list[str]) -> dict[str, float]:
    """Those among the drivers that are used. ORE's FX factor is the base currency's amount for one of the other."""
    drivers = {f"IR:{name}": (name, 1) for name in currencies}
    drivers |= {f"FX:{pair}": (pair, 1) for pair in pairs} | {f"FX:{pair[3:]}{pair[:3]}": (pair, -1) for pair in pairs}
    found = {}
    for entry in model.all("InstantaneousCorrelations/Correlation"):
        first, second = (drivers.get(entry.attributes.get(name, "")) for name in ("factor1", "factor2"))
        if first and second and (value := entry.parsed(parse_number)):
            found[f"correlation/{first[0]}/{second[0]}"] = first[1] * second[1] * value
    return found

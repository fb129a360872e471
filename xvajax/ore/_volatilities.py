"""The models of rates and FX, and the volatilities that they are calibrated to."""

import numpy as np

from xvajax._errors import InputError, located
from xvajax.conventions import Tenor, parse_period, usual_index
from xvajax.ore._curves import term_to
from xvajax.ore._parts import Part, unsupported
from xvajax.ore._setup import Setup
from xvajax.ore._xml import Node, listed, numbers

_KINDS = {"Normal": "RATE_NVOL", "Lognormal": "RATE_LNVOL", "ShiftedLognormal": "RATE_SLNVOL"}
_USES = {"SwaptionVolatility": "lgmcalibration", "FXVolatility": "fxcalibration", "EquityVolatility": "eqcalibration"}
_USES |= {"CommodityVolatility": "comcalibration", "InflationCapFloorVolatility": "infcalibration"}
_YEARS_OF_STEPS = 50


def model_of(model: Node, path: str, key: str) -> Node:
    """Return the model's section for a currency or an asset, or else the default section.

    A currency's section may be named after one of its indices.
    """
    length = 3 if path.startswith(("InterestRate", "ForeignExchange")) else None
    named = ((name, node) for node in model.all(path) for name in node.attributes.values())
    sections = {name[:length] if name != "default" else name: node for name, node in named}
    if not (section := sections.get(key) or sections.get("default")):
        raise InputError(f"has no model for {key} under {path.partition('/')[0]}; add one", model.where)
    return section


def is_calibrated(section: Node, parameter: Node, options: Node | None, part: Part) -> bool:
    """Return whether a volatility is calibrated to options, and note where the job's calibration differs."""
    if section.text("CalibrationType") == "None" or not parameter.flag("Calibrate") or not options:
        return False
    part.expect(section, "the volatility is bootstrapped", CalibrationType=("Bootstrap",))
    if set(options.get("Strikes", listed) or ()) - {"ATM", "ATMF"}:
        part.approximated(options, "the options of the calibration are struck at the money")
    return True


def given(parameter: Node, decay: float = 0.0) -> float | dict[str, float]:
    """Return a given volatility times exp(−decay·t): one number, or a level that holds up to each tenor."""
    levels, times = parameter.need("InitialValue", numbers), parameter.get("TimeGrid", numbers) or []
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
    """Return one currency's linear Gauss-Markov model as Hull-White settings, with any swaption quotes."""
    part, section, key = Part(), model_of(model, "InterestRateModels/*", currency), f"models.rates.{currency}"
    if section.tag != "LGM":
        raise unsupported(section, f"the model {section.tag}")
    volatility, options = section.child("Volatility"), section.find("CalibrationSwaptions")
    part.settings[f"{key}.mean_reversion"] = a = mean_reversion(section, currency, part)
    if is_calibrated(section, volatility, options, part) and options:
        with located(options.where):
            _swaptions(setup, currency, options, part)
    else:
        part.settings[f"{key}.volatility"] = rate_volatility(section, a)
    if volatility.text("VolatilityType") == "Hagan" and a:
        part.approximated(volatility, f"the short rate's volatility in {currency} is constant in steps, and not α")
    return part


def mean_reversion(rate: Node, name: str, part: Part) -> float:
    """Return the constant mean reversion of a nominal or a real rate."""
    reversion = rate.child("Reversion")
    if len(levels := set(reversion.need("InitialValue", numbers))) != 1:
        raise unsupported(reversion, "a mean reversion that changes with time")
    # Hagan's reversion is the slope of H, and a constant slope is no mean reversion.
    a = 0.0 if reversion.text("ReversionType") == "Hagan" else levels.pop()
    if reversion.flag("Calibrate"):
        part.approximated(reversion, f"the mean reversion of {name} is held at {a:g}, and not calibrated")
    return a


def rate_volatility(rate: Node, a: float) -> float | dict[str, float]:
    """Return the short rate's volatility, from the values that ORE is given. `a` is its mean reversion."""
    reversion, volatility = rate.child("Reversion"), rate.child("Volatility")
    if reversion.text("ReversionType") == "Hagan" and set(reversion.need("InitialValue", numbers)) != {1}:
        raise unsupported(reversion, "a given volatility with a reversion of Hagan's type other than 1")
    return given(volatility, a * (volatility.text("VolatilityType") == "Hagan"))


def surface_of(setup: Setup, section: str, tag: str, names: list[str]) -> Node:
    """Return the volatility configuration of the first of some names that today's market has.

    A currency's swaption volatilities may be under the name of one of its indices.
    """
    entries, by_index = setup.today(section, _USES[tag]), tag == "SwaptionVolatility"
    keys = [key for name in names for key in entries if key == name or (by_index and key.startswith(f"{name}-"))]
    if not keys:
        raise InputError(f"today's market has no {tag} for {names[0]}; add one")
    return entries[keys[0]].parsed(lambda spec: setup.curve(tag, spec))


def _weights(tenor: Tenor, texts: list[str]) -> dict[str, float]:
    """Return the weights that interpolate linearly to a tenor from those in `texts`, flat outside them."""
    texts = sorted(texts, key=lambda text: parse_period(text).years)
    years = [parse_period(text).years for text in texts]
    weights = [float(np.interp(tenor.years, years, unit)) for unit in np.eye(len(texts))]
    return {text: weight for text, weight in dict(zip(texts, weights, strict=True)).items() if weight}


def _swaptions(setup: Setup, currency: str, options: Node, part: Part) -> None:
    surface = surface_of(setup, "SwaptionVolatilities", "SwaptionVolatility", [currency])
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
    # The calibration's swaptions alone are imported, and a cube of those would misprice any other.
    part.settings["models.rate_options"] = "model"
    between, short = [], surface.text("ShortSwapIndexBase") or base
    for written, end in zip(expiries, terms, strict=True):
        expiry, term = term_to(written, setup.as_of), term_to(end, setup.as_of)
        term = term if end[-1].isalpha() else Tenor(max(round(12 * (term.years - expiry.years)), 1))
        across = _weights(term, columns)
        corners = {(row, column): u * v for row, u in _weights(expiry, rows).items() for column, v in across.items()}
        keys = {f"SWAPTION/{_KINDS[kind]}/{stem}/{row}/{column}/ATM": w for (row, column), w in corners.items()}
        value = sum(weight * setup.needed_quote(key, surface) for key, weight in keys.items())
        name = f"swaption/{usual_index(ore_index)}/{expiry}x{term}"
        if kind != "Normal":
            shifts = (w * setup.needed_quote(f"SWAPTION/SHIFT/{stem}/{c}", surface) for c, w in across.items())
            name = name.replace("/", "_lognormal/", 1) + f"/{100 * sum(shifts) if kind != 'Lognormal' else 0:.6g}%"
        part.quotes[name] = round(value, 12)
        between += [f"{expiry}x{term}"] * (len(corners) > 1)
        if term.years <= parse_period(short.rpartition("-")[2]).years and swap_index(setup, short) != ore_index:
            part.approximated(surface, f"{name} is on {ore_index}, and not on the short index")
    if between:
        part.approximated(options, f"the {currency} swaptions {', '.join(between)} are interpolated in the matrix")


def swap_index(setup: Setup, name: str) -> str:
    """Return ORE's name for the floating index of a swap index such as `EUR-CMS-10Y`."""
    if not (convention := setup.convention(name)):
        raise InputError(f"the swap index {name} is not in the conventions; add it")
    return setup.convention_of(convention).need("Index", str)


def fx_model(setup: Setup, model: Node, currency: str, pair: str) -> Part:
    """Return the model of a currency's exchange rate against the base currency, which is quoted as `pair`."""
    part, section = Part(), model_of(model, "ForeignExchangeModels/CrossCcyLGM", currency)
    sigma, options = section.child("Sigma"), section.find("CalibrationOptions")
    if not (is_calibrated(section, sigma, options, part) and options):
        part.settings[f"models.fx.{pair}.volatility"] = given(sigma)
        return part
    with located(options.where):
        surface = surface_of(setup, "FxVolatilities", "FXVolatility", [pair, pair[3:] + pair[:3]])
        if surface.text("Dimension") not in ("ATM", "Smile"):
            raise unsupported(surface.find("Dimension") or surface)
        if surface.text("Dimension") == "Smile":
            part.approximated(surface, f"{pair} has no smile; its at-the-money quotes are taken as at the forward")
        stem = f"FX_OPTION/RATE_LNVOL/{surface.need('FXSpotID', str).removeprefix('FX/')}"
        keys = [f"{stem}/{text}/ATM" for text in surface.need("Expiries", listed)]
        if not (known := by_expiry(setup, keys)):
            raise InputError(f"has no quotes {stem}/*/ATM in the market data; add some", surface.where)
        wanted = [term_to(text, setup.as_of) for text in options.need("Expiries", listed)]
        quote_volatilities(f"fx_vol/{pair}", known, wanted, options, part)
    return part


def by_expiry(setup: Setup, patterns: list[str]) -> dict[float, float]:
    """Return the volatilities of options on a price by years to expiry, from the quotes that match some patterns."""
    quotes = (quote for pattern in patterns for quote in setup.quotes(pattern).items())
    known = {term_to(key.split("/")[4], setup.as_of).years: value for key, value in quotes if key.count("/") > 4}
    return {years: value for years, value in known.items() if years > 0}


def quote_volatilities(stem: str, known: dict[float, float], wanted: list[Tenor], options: Node, part: Part) -> None:
    """Add volatility quotes at the `wanted` expiries to `part`.

    They are linear in variance between the `known` ones, which are by years to expiry, and flat outside them.
    """
    times, levels = np.transpose(sorted(known.items()))
    for expiry in wanted:
        time = np.clip(parse_period(str(expiry)).years, times[0], times[-1])
        part.quotes[f"{stem}/{expiry}"] = round(float(np.sqrt(np.interp(time, times, times * levels**2) / time)), 12)
    if between := ", ".join(str(expiry) for expiry in wanted if expiry.years not in times):
        name = stem.partition("/")[2]
        part.approximated(options, f"the {name} volatilities at {between} are interpolated in variance")

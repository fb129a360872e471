"""The models of equities, commodities and inflation, and the volatilities that they are calibrated to."""

from collections import defaultdict

import numpy as np
from scipy.optimize import brentq

from xvajax._errors import InputError, located, shown
from xvajax._records import parse_number
from xvajax.conventions import Tenor, days, parse_period
from xvajax.numerics import black_with_chance
from xvajax.ore._curves import term_to
from xvajax.ore._discounting import Discount
from xvajax.ore._parts import Asset, Part, unsupported
from xvajax.ore._setup import Setup
from xvajax.ore._volatilities import (
    by_expiry,
    given,
    is_calibrated,
    mean_reversion,
    model_of,
    quote_volatilities,
    rate_volatility,
    surface_of,
)
from xvajax.ore._xml import Node, listed, numbers


def _at_the_money(setup: Setup, kind: str, ore_name: str, asset: Asset, options: Node, part: Part) -> None:
    """Add an asset's at-the-money volatility quotes to `part`, at the expiries of ORE's calibration.

    They are read from a constant, a curve, or a surface by strike.
    """
    with located(options.where):
        surface = surface_of(setup, f"{kind.title()}Volatilities", f"{kind.title()}Volatility", [ore_name])
        stem = f"{kind.upper()}_OPTION/RATE_LNVOL/{surface.text('CurveId')}/{asset.name[:3]}"
        shape = surface.find("VolatilityConfig/*") or surface
        shape = next((config for tag in ("Constant", "Curve", "StrikeSurface") for config in shape.all(tag)), shape)
        keys = [*shape.each("Quote", str), *shape.each("Quotes/Quote", str)]
        strikes = shape.get("Strikes", listed) or []
        if not keys and (not strikes or {"*", "ATMF"} & set(strikes)):
            expiries = shape.get("Expiries", listed) or []
            keys = [f"{stem}/{text}/{strike}" for text in expiries for strike in ("ATMF", "ATM/AtmFwd")]
        known = by_expiry(setup, [key for key in keys if "/RATE_LNVOL/" in key])
        if strikes:
            part.approximated(shape, f"{asset.name} has no smile, and is calibrated at the forward")
            known = _at_forwards(setup, stem, shape.need("Expiries", listed), strikes, asset) | known
        if not known:
            what = f"a surface for {shown(ore_name)} that is not lognormal, at the money or by strike,"
            raise unsupported(surface, what)
        wanted = [term_to(text, setup.as_of) for text in options.need("Expiries", listed)]
        quote_volatilities(f"{kind}_vol/{asset.name}", known, wanted, options, part)


def _at_forwards(setup: Setup, stem: str, expiries: list[str], strikes: list[str], asset: Asset) -> dict[float, float]:
    """Return the volatility at the forward by years to expiry, linear between strikes and flat outside them."""
    smiles = defaultdict[Tenor, list[tuple[float, float]]](list)
    patterns = (f"{stem}/{text}/{strike}" for text in expiries for strike in strikes)
    for key, value in (quote for pattern in patterns for quote in setup.quotes(pattern).items()):
        expiry, strike = key.split("/")[4:6]
        if strike[:1].isdigit() and (term := term_to(expiry, setup.as_of)).years > 0:
            smiles[term].append((parse_number(strike), value))
    forwards = asset.forward(days([term.after(setup.as_of) for term in smiles])) if smiles else np.zeros(0)
    return {
        term.years: float(np.interp(forward, *np.transpose(sorted(smile))))
        for (term, smile), forward in zip(smiles.items(), forwards, strict=True)
    }


def equity_model(setup: Setup, model: Node, ore_name: str, asset: Asset) -> Part:
    """Return an equity's lognormal model: its given volatility, or the quotes that it is calibrated to."""
    part, section = Part(), model_of(model, "EquityModels/CrossAssetLGM", ore_name)
    sigma, options = section.child("Sigma"), section.find("CalibrationOptions")
    if is_calibrated(section, sigma, options, part) and options:
        _at_the_money(setup, "equity", ore_name, asset, options, part)
    else:
        part.settings[f"models.equity.{asset.name}.volatility"] = given(sigma)
    return part


def commodity_model(setup: Setup, model: Node, ore_name: str, asset: Asset) -> Part:
    """Return the settings of a commodity's Schwartz model, and any quotes that it is calibrated to.

    ORE's seasonality scales each future's volatility. Where ORE calibrates that, the job's volatility is bootstrapped
    in time.
    """
    part, section = Part(), model_of(model, "CommodityModels/CommoditySchwartz", ore_name)
    options, seasons = section.find("CalibrationOptions"), section.find("Seasonality")
    is_active = bool(options) and section.text("CalibrationType") != "None"
    free = {tag for tag in ("Sigma", "Kappa", "Seasonality") if is_active and section.flag(f"{tag}/Calibrate")}
    parameters: dict[str, float | str] = {"mean_reversion": section.number("Kappa/InitialValue")}
    if seasons and "Seasonality" in free:
        what = f"the volatility of {asset.name} is bootstrapped in time, and not by each future's expiry"
        part.approximated(seasons, f"{what}, at a mean reversion of {parameters['mean_reversion']:g}")
    elif seasons and any(seasons.get("InitialValue", numbers) or ()):
        raise unsupported(seasons, "a given seasonality of the volatility")
    else:
        parameters["volatility"] = section.number("Sigma/InitialValue")
        names = {"Sigma": "volatility", "Kappa": "mean_reversion"}
        parameters |= {name: "fit" for tag, name in names.items() if tag in free}
        if free:
            part.approximated(section, f"the fit of {asset.name} is to at-the-money volatilities, and not to prices")
    if free and options:
        _at_the_money(setup, "commodity", ore_name, asset, options, part)
    part.settings = {f"models.commodity.{asset.name}.{key}": value for key, value in parameters.items()}
    return part


def inflation_model(setup: Setup, model: Node, ore_name: str, asset: Asset, discount: Discount) -> Part:
    """Return the settings of a price index's Jarrow-Yildirim model, and any quotes that it is calibrated to.

    Whichever parameters ORE calibrates, the job bootstraps the index's volatility to its zero-coupon caps.
    """
    part, section = Part(), model_of(model, "InflationIndexModels/*", ore_name)
    if section.tag != "JarrowYildirim":
        raise unsupported(section, "Dodgson and Kainth's model of inflation")
    if section.flag("LinkRealToNominalRateParams"):
        raise unsupported(section.child("LinkRealToNominalRateParams"))
    real, key = section.child("RealRate"), f"models.inflation.{asset.name}"
    part.settings[f"{key}.mean_reversion"] = a = mean_reversion(real, f"{asset.name}'s real rate", part)
    part.settings[f"{key}.real_volatility"] = rate_volatility(real, a)
    parameters = ("RealRate/Volatility", "RealRate/Reversion", "Index/Volatility")
    if section.text("CalibrationType") == "None" or not any(section.flag(f"{path}/Calibrate") for path in parameters):
        part.settings[f"{key}.volatility"] = given(section.child("Index/Volatility"))
        return part
    if not (caps := section.all("CalibrationBaskets/CalibrationBasket/CpiCapFloor")):
        raise unsupported(section, "a calibration of inflation with no CpiCapFloor")
    if real.flag("Volatility/Calibrate"):
        part.approximated(real, f"the volatility of {asset.name}'s real rate is held, and not calibrated")
    part.approximated(section, f"the volatility of {asset.name} is bootstrapped to zero-coupon caps at the money")
    with located(section.where):
        surface = surface_of(setup, "ZeroInflationCapFloorVolatilities", "InflationCapFloorVolatility", [ore_name])
        wanted = {cap.need("Maturity", lambda text: term_to(text, setup.as_of)) for cap in caps}
        known = _cap_volatilities(setup, surface, asset, discount)
        expiries = sorted(wanted, key=lambda tenor: tenor.years)
        quote_volatilities(f"inflation_vol/{asset.name}", known, expiries, section, part)
    return part


def _cap_volatilities(setup: Setup, surface: Node, asset: Asset, discount: Discount) -> dict[float, float]:
    """Return the zero-coupon caps' volatilities by years to expiry, struck at the swap's rate.

    They are linear between the quoted strikes, and flat outside them.
    """
    are_prices = surface.text("QuoteType") == "Price"
    if not are_prices and surface.text("VolatilityType") != "Lognormal":
        raise unsupported(surface.find("VolatilityType") or surface)
    index = surface.text("QuoteIndex") or surface.need("Index", str)
    stem = f"ZC_INFLATIONCAPFLOOR/{'PRICE' if are_prices else 'RATE_LNVOL'}/{index}"
    tenors: dict[str, Tenor] = {text: parse_period(text) for text in surface.need("Tenors", listed)}
    strike_tags = "Strikes", "CapStrikes", "FloorStrikes"
    strikes = {strike for tag in strike_tags for strike in surface.get(tag, numbers) or ()}
    ends = days([tenor.after(setup.as_of) for tenor in tenors.values()])
    factors = discount(asset.name[:3], ends) if are_prices and tenors else np.ones(len(tenors))
    volatilities = {}
    for (text, tenor), factor, rate in zip(tenors.items(), factors, asset.forward(ends), strict=True):
        smile = defaultdict[float, list[float]](list)
        for key, value in setup.quotes(f"{stem}/{text}/[CF]/*").items():
            if (strike := parse_number(key.rpartition("/")[2])) in strikes and strike > -1:
                sign = 1 if key.split("/")[-2] == "C" else -1
                level = _implied(value / factor, rate, strike, tenor.years, sign) if are_prices else value
                smile[strike] += [level] if level else []
        if points := sorted((strike, float(np.mean(levels))) for strike, levels in smile.items() if levels):
            volatilities[tenor.years] = float(np.interp(rate, *np.transpose(points)))
    if not volatilities:
        raise InputError(f"has no usable quotes {stem}/* in the market data; add some", surface.where)
    return volatilities


def _implied(price: float, rate: float, strike: float, years: float, sign: int) -> float | None:
    """Return the index's Black volatility from an undiscounted price, or `None` if none below 100% gives it.

    `rate` and `strike` compound yearly. `sign` is 1 for a cap and −1 for a floor.
    """
    forward, level = (1 + rate) ** years, (1 + strike) ** years

    def error(volatility: float) -> float:
        return float(black_with_chance(forward, level, sign, volatility * np.sqrt(years))[0]) - price

    return brentq(error, 1e-6, 1) if error(1e-6) < 0 < error(1) else None

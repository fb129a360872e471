"""The kinds of market quote, and what the parts of each one's id mean."""

import datetime as dt
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from xvajax._errors import InputError, choices, shown
from xvajax._keywords import keyword
from xvajax._notation import Notation, written_in
from xvajax._records import Name, parse_date, parse_pair, parse_rate
from xvajax.conventions import Tenor, parse_asset, parse_period, parse_tenor, usual_index

# What may follow a colon in the name of a factor.
FACTOR_PARTS = ("2", "3", "basis", "real", "long")


def _tenor_or_day(text: str) -> str | Tenor:
    return text.upper() if text.upper() in ("ON", "TN") else parse_period(text)


def _two_tenors(text: str) -> tuple[Tenor, Tenor]:
    first, _, second = text.upper().partition("X")
    if not second:
        raise InputError(f"{shown(text)} is not two tenors; write it like 3Mx9M or 5Yx10Y")
    return parse_tenor(first), parse_period(second)


def _tenor_or_dates(text: str) -> Tenor | tuple[dt.date, dt.date]:
    if "X" not in text.upper():
        return parse_period(text)
    if not (match := re.fullmatch(r"(\d{4}-\d\d-\d\d) ?[xX] ?(\d{4}-\d\d-\d\d)", text)):
        raise InputError(f"{shown(text)} is not a tenor or two dates; write it like 5Y or 2025-11-05x2025-12-23")
    start, end = map(parse_date, match.groups())
    if end <= start:
        raise InputError(f"{end} is not after the start {start}; correct one of them")
    return start, end


def _month(text: str) -> np.datetime64:
    if not re.fullmatch(r"(19[7-9]|20\d|21[0-4])\d-(0[1-9]|1[0-2])", text):
        raise InputError(f"{shown(text)} is not a contract month; write it like 2026-03")
    return np.datetime64(text)


def _funding_side(text: str) -> str:
    if (text := text.lower()) not in ("borrow", "lend", "margin"):
        raise InputError(f"{shown(text)} is not a funding curve; use borrow, lend or margin")
    return text


def _shift(text: str) -> float:
    if not 0 <= (shift := parse_rate(text)) <= 0.2:
        raise InputError(f"{shown(text)} is not a shift from 0 to 20%; write it like 2%")
    return shift


def _offset(text: str) -> float:
    if not 0 < abs(offset := round(parse_rate(text), 12)) <= 0.2:
        remedy = "give the strike less the forward, as in +50bp or -1%; at the money, the kind of quote is swaption"
        raise InputError(f"{shown(text)} is not an offset of a smile; {remedy}")
    return offset


def _cap_strike(text: str) -> float:
    if not -0.2 <= (strike := round(parse_rate(text), 12)) <= 0.5:
        raise InputError(f"{shown(text)} is not a strike from -20% to 50%; write it like 3%")
    return strike + 0.0


def parse_factor(text: str) -> str:
    """Read a risk factor's name: a currency, a pair or an asset, and after a colon any further factor of its model."""
    name, mark, part = (piece.strip() for piece in text.partition(":"))
    if mark and part.lower() not in FACTOR_PARTS:
        raise InputError(f"{shown(part)} is not a factor of any model; {choices(part, FACTOR_PARTS)}")
    if part.lower() == "basis":
        return f"{usual_index(name)}:basis"
    if not re.fullmatch("([A-Z]{3}){1,2}|[A-Z]{3}[ _-].+", name.upper()):
        raise InputError(f"{shown(text)} is not a currency, an FX pair or an asset; write it like EUR or EURUSD")
    return (name.upper() if name.isalpha() else parse_asset(name)) + mark + part.lower()


def _delivery(text: str) -> Tenor | dt.date:
    return parse_tenor(text) if text[-1].isalpha() else parse_date(text)


def _strike(text: str) -> str:
    if (delta := re.fullmatch(r"0*([1-9]|[1-4]\d) ?D? ?([CP])(ALL|UT)?", text.upper())) is not None:
        return delta[1] + delta[2]
    if not re.fullmatch(r"\d{1,3}(\.\d{1,6})? ?%", text) or (share := float(text[:-1])) in (0, 100):
        remedy = "give a share of the forward other than 100%, as in 90%, or a delta under 50, as in 25P or 10C"
        raise InputError(f"{shown(text)} is not a strike; {remedy}")
    return f"{share:.10g}%"


@dataclass(frozen=True)
class Kind:
    """One kind of quote: an example, a parser for each part of its id, its range, and the unit of its risk."""

    example: str
    parts: tuple[Callable[[str], Any], ...]
    low: float = -0.2
    high: float = 1.0
    unit: str = "1bp"
    remedy: str = 'add its unit, as in 2.85% or 285bp, or for a table set rates = "percent" under [input]'


_VOLATILITY = "it is probably lognormal or lacks its unit: give a normal volatility, as in 65bp"
_SMILE = "give the normal volatility itself, as in 65bp, and not its difference from that at the money"
_AS_PERCENT, _CORRELATION = "give it as in 22%", "give it as in 0.55 or 55%"
# The last fields of the kinds that are a lognormal volatility, and of those that are a price out of 100.
_LOGNORMAL, _PRICE = (1e-6, 2, "1 point", _AS_PERCENT), ("0.01", "give a price, as in 97.85")
KINDS = {
    "ois": Kind("ois/EUR-ESTR/5Y", (usual_index, _tenor_or_dates)),
    "swap": Kind("swap/EUR-EURIBOR-6M/10Y", (usual_index, parse_period)),
    "deposit": Kind("deposit/EUR-EURIBOR-6M/6M", (usual_index, _tenor_or_day)),
    "fra": Kind("fra/EUR-EURIBOR-6M/3Mx9M", (usual_index, _two_tenors)),
    "future": Kind("future/EUR-EURIBOR-3M/2026-03", (usual_index, _month), 20, 120, *_PRICE),
    "future_1m": Kind("future_1m/USD-SOFR/2025-11", (usual_index, _month), 20, 120, *_PRICE),
    "future_vol": Kind("future_vol/EUR-EURIBOR-3M", (usual_index,), 0, 0.05, remedy=_VOLATILITY),
    "basis": Kind("basis/EUR-EURIBOR-3M/EUR-EURIBOR-6M/5Y", (usual_index, usual_index, parse_period), -0.2, 0.2),
    "xccy": Kind("xccy/EUR-ESTR/USD-SOFR/5Y", (usual_index, usual_index, parse_period), -0.2, 0.2),
    "fx": Kind("fx/EURUSD", (parse_pair,), 1e-8, 1e8, "1%", "give the spot rate, as in 1.163"),
    "fx_points": Kind("fx_points/EURUSD/6M", (parse_pair, _tenor_or_day), -1e8, 1e8, remedy="give forward less spot"),
    "cds": Kind("cds/ACME/5Y", (str, parse_period), 0, 1),
    "cds_upfront": Kind("cds_upfront/ACME/5Y/100bp", (str, parse_period, parse_rate), -1, 1),
    "bond": Kind("bond/ACME/2030-06-15/4%", (str, parse_date, parse_rate), 1, 300, *_PRICE),
    "asset_swap": Kind("asset_swap/ACME/2030-06-15/4%", (str, parse_date, parse_rate)),
    "credit_correlation": Kind("credit_correlation/ACME/EURUSD", (str, parse_factor), -1, 1, "1 point", _CORRELATION),
    "hazard_slope": Kind("hazard_slope/ACME", (str,), -100, 100, "0.01", "give it for each million, as in 0.5"),
    "exposure_correlation": Kind("exposure_correlation/ACME", (str,), -0.95, 0.95, "1 point", _CORRELATION),
    "default_jump": Kind("default_jump/ACME/EURUSD", (str, parse_factor), -0.99, 3, "1 point", "give it as in -30%"),
    "default_correlation": Kind("default_correlation/ACME", (str,), -0.95, 0.95, "1 point", _CORRELATION),
    "common_shock": Kind("common_shock/ACME", (str,), 0, 1, "1 point", "give it as in 20%"),
    "credit_loading": Kind("credit_loading/ACME", (str,), -0.9, 0.9, "1 point", _CORRELATION),
    "firm_loading": Kind("firm_loading/ACME", (str,), -3, 3, "0.01", "give it as in 0.8"),
    "commodity_loading": Kind("commodity_loading/USD-BRENT", (parse_asset,), -3, 3, "0.01", "give it as in 0.8"),
    "commodity_smile": Kind("commodity_smile/USD-BRENT/1Y/90%", (parse_asset, parse_period, _strike), *_LOGNORMAL),
    "recovery": Kind("recovery/ACME", (str,), 0, 0.99, "1 point", "give it as in 40%"),
    "funding": Kind("funding/borrow/1Y", (_funding_side, parse_period), -0.2, 0.2),
    "collateral": Kind("collateral/BONDS/1Y", (str, parse_period), -0.2, 0.2),
    "swaption": Kind("swaption/EUR-EURIBOR-6M/5Yx15Y", (usual_index, _two_tenors), 1e-6, 0.05, remedy=_VOLATILITY),
    "swaption_lognormal": Kind(
        "swaption_lognormal/EUR-EURIBOR-6M/5Yx15Y/2%", (usual_index, _two_tenors, _shift), *_LOGNORMAL
    ),
    "swaption_smile": Kind(
        "swaption_smile/EUR-EURIBOR-6M/5Yx10Y/+50bp", (usual_index, _two_tenors, _offset), 1e-6, 0.05, remedy=_SMILE
    ),
    "swaption_smile_lognormal": Kind(
        "swaption_smile_lognormal/EUR-EURIBOR-6M/5Yx10Y/+50bp/2%",
        (usual_index, _two_tenors, _offset, _shift),
        *_LOGNORMAL,
    ),
    "cap": Kind("cap/EUR-EURIBOR-6M/5Y", (usual_index, parse_period), 1e-6, 0.05, remedy=_VOLATILITY),
    "cap_lognormal": Kind("cap_lognormal/EUR-EURIBOR-6M/5Y/2%", (usual_index, parse_period, _shift), *_LOGNORMAL),
    "cap_smile": Kind(
        "cap_smile/EUR-EURIBOR-6M/5Y/3%", (usual_index, parse_period, _cap_strike), 1e-6, 0.05, remedy=_SMILE
    ),
    "cap_smile_lognormal": Kind(
        "cap_smile_lognormal/EUR-EURIBOR-6M/5Y/3%/2%", (usual_index, parse_period, _cap_strike, _shift), *_LOGNORMAL
    ),
    "fx_vol": Kind("fx_vol/EURUSD/1Y", (parse_pair, parse_period), 1e-6, 1, "1 point", "give it as in 7.5%"),
    "fx_smile": Kind("fx_smile/EURUSD/1Y/25P", (parse_pair, parse_period, _strike), 1e-6, 1, "1 point", _AS_PERCENT),
    "basis_vol": Kind("basis_vol/EUR-EURIBOR-6M", (usual_index,), 0, 0.02, remedy=_VOLATILITY),
    "equity": Kind("equity/USD-SPX", (parse_asset,), 1e-8, 1e9, "1%", "give the price, as in 6650"),
    "dividend": Kind("dividend/USD-SPX/2Y", (parse_asset, parse_period), -0.2, 0.5),
    "equity_vol": Kind("equity_vol/USD-SPX/1Y", (parse_asset, parse_period), *_LOGNORMAL),
    "equity_smile": Kind("equity_smile/USD-SPX/1Y/90%", (parse_asset, parse_period, _strike), *_LOGNORMAL),
    "commodity": Kind(
        "commodity/USD-BRENT/2026-06-30", (parse_asset, _delivery), 1e-8, 1e9, "1%", "give a price above 0"
    ),
    "commodity_vol": Kind("commodity_vol/USD-BRENT/1Y", (parse_asset, parse_period), *_LOGNORMAL),
    "inflation": Kind("inflation/EUR-HICPXT/10Y", (parse_asset, parse_period), -0.2, 0.5),
    "inflation_vol": Kind(
        "inflation_vol/EUR-HICPXT/10Y", (parse_asset, parse_period), 1e-6, 0.25, remedy="give it as in 1.5%"
    ),
    "correlation": Kind("correlation/EUR/EURUSD", (parse_factor, parse_factor), -1, 1, "1 point", _CORRELATION),
}
FUTURES = ("future", "future_1m")
# The volatilities of rates away from the money. The third part of each is a swaption's offset, or a cap's strike.
RATE_SMILES = ("swaption_smile", "swaption_smile_lognormal", "cap_smile", "cap_smile_lognormal")
# The kinds that belong to a credit name: those that build its curve, and those that tie its default to something.
CDS, BONDS = ("cds", "cds_upfront"), ("bond", "asset_swap")
HAZARDS = (*CDS, *BONDS)
DEPENDENCE = (
    "credit_correlation", "hazard_slope", "exposure_correlation", "default_jump", "default_correlation", "common_shock",
    "credit_loading", "firm_loading",
)  # fmt: skip
CREDIT = (*HAZARDS, "recovery", *DEPENDENCE)
_NOT_IN_PERCENT = {*FUTURES, "fx", "fx_points", "correlation", "equity", "commodity", "bond", "commodity_loading"}
_NOT_IN_PERCENT |= set(DEPENDENCE) - {"default_jump", "common_shock"}


def _is_whole_factor(text: str) -> bool:
    return text[:3] != text[3:] and bool(re.fullmatch("[A-Z]{6}|[A-Z]{3}([:-].*)?", text))


def _texts(kind: str, rest: str) -> list[str]:
    """Return an id's parts after its kind. A credit name may hold a slash, and so may an FX pair or `O/N`."""
    if kind in CREDIT:
        return rest.rsplit("/", len(KINDS[kind].parts) - 1)
    if kind == "correlation" and len(codes := rest.upper().split("/")) > 2:
        splits = [["".join(codes[:n]), "".join(codes[n:])] for n in range(1, len(codes))]
        valid = [pair for pair in splits if all(map(_is_whole_factor, pair))]
        return valid[0] if len(valid) == 1 else codes
    if KINDS[kind].parts[0] is parse_pair:
        rest = re.sub("^([A-Za-z]{3})/", r"\1", rest.strip())
    return re.sub("/([OoTt])/([Nn])$", r"/\1\2", rest).split("/")


@lru_cache(maxsize=2**16)
def parse_id(quote: str) -> tuple[str, tuple[Any, ...]]:
    """Return a quote's kind, and the parsed parts that follow it."""
    written, _, rest = quote.partition("/")
    if not (kind := written if written in KINDS else keyword(written, KINDS)):
        raise InputError(f"{shown(quote)} is not a known kind of quote; {choices(written, KINDS)}")
    parsers, texts = KINDS[kind].parts, [text.strip() for text in _texts(kind, rest)]
    if len(texts) != len(parsers) or not all(texts):
        raise InputError(f"{shown(quote)} has the wrong parts; write it like {KINDS[kind].example}")
    try:
        with written_in(Notation()):
            return kind, tuple(parse(text) for parse, text in zip(parsers, texts, strict=True))
    except InputError as error:
        raise InputError(error.problem, key=quote) from None


def _spelt(kind: str, part: Any, parser: Callable[[str], Any]) -> str:
    if parser is _offset:
        return f"{part * 1e4:+.10g}bp"
    if isinstance(part, tuple):
        return "x".join(f"{tenor.months}M" if kind == "fra" and not tenor.days else str(tenor) for tenor in part)
    if isinstance(part, float):
        return f"{part * 1e4:.10g}bp" if kind == "cds_upfront" else f"{part * 100:.10g}%"
    return str(part)


def usual_id(quote: str) -> str:
    """Return a quote id in its usual spelling, as `ois/EUR-ESTR/1Y` for `OIS/€STR/12M`. Other text is left as it is."""
    with suppress(InputError):
        kind, parts = parse_id(str(quote))
        return "/".join([kind, *(_spelt(kind, *part) for part in zip(parts, KINDS[kind].parts, strict=True))])
    return quote


def is_written_in(quote: object, unit: str) -> bool:
    """Return whether people write a quote's value in `unit`, which is `%` or `bp`."""
    kind = usual_id(str(quote)).partition("/")[0]
    return kind not in _NOT_IN_PERCENT and (unit == "%" or kind not in KINDS or KINDS[kind].unit == "1bp")


QuoteId = Annotated[Name, AfterValidator(usual_id)]

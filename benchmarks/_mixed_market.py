"""A synthetic market and model in euros, dollars and sterling, as ORE's files."""

from typing import NamedTuple

from benchmarks._ore import Elements, terms, xml

TODAY = "2025-10-15"
SPOTS = {"USD": 1.16, "GBP": 0.87}
OVERNIGHT = {"EUR": "EUR-ESTER", "USD": "USD-SOFR", "GBP": "GBP-SONIA"}
REVERSION, RECOVERY, MINIMUM_TRANSFER, MARGIN_PERIOD = 0.03, 0.4, 2.5e5, 14  # the last in days
_LEVELS = {"EUR-ESTER": 0.019, "EUR-EURIBOR-6M": 0.021, "USD-SOFR": 0.032, "GBP-SONIA": 0.036}
_VOLATILITIES, _SPREADS = {"EUR": 0.0068, "USD": 0.008, "GBP": 0.0075}, {"BANK": 0.005, "CPTY_A": 0.012}
_PILLARS, _EXPIRIES, _CDS = (1, 2, 3, 5, 7, 10, 15, 20, 25), (1, 2, 5, 10, 15), (1, 3, 5, 10, 20)
_TERMS = tuple(20 - expiry for expiry in _EXPIRIES)
CORRELATIONS = {("IR:EUR", "IR:USD"): 0.5, ("IR:EUR", "IR:GBP"): 0.6, ("IR:USD", "IR:GBP"): 0.5}
CORRELATIONS |= {("FX:USDEUR", "FX:GBPEUR"): 0.4}


class Bump(NamedTuple):
    """A rise in one quote, which has a name in each engine."""

    quote: str
    ore_quote: str
    size: float


def par_rate(index: str, years: int) -> float:
    """Return the fixed rate of a swap that starts today."""
    return round(_LEVELS[index] + 0.008 * years / (years + 8), 6)


def _tenors(years: tuple[int, ...]) -> str:
    return ",".join(f"{n}Y" for n in years)


def _swap_quotes(index: str) -> dict[str, float]:
    stem = f"IR_SWAP/RATE/{index[:3]}/{0 if 'GBP' in index else 2}D/{'1D' if index in OVERNIGHT.values() else '6M'}"
    return {f"{stem}/{n}Y": par_rate(index, n) for n in _PILLARS}


def _cds_quotes(name: str) -> dict[str, float]:
    return {f"CDS/CREDIT_SPREAD/{name}/SR/EUR/{n}Y": round(_SPREADS[name] * (0.5 + n / (n + 5)), 6) for n in _CDS}


def _quotes(bump: Bump | None) -> str:
    quotes = {}
    for index in _LEVELS:
        quotes |= _swap_quotes(index)
    for name in _SPREADS:
        quotes |= _cds_quotes(name) | {f"RECOVERY_RATE/RATE/{name}/SR/EUR": RECOVERY}
    for currency, volatility in _VOLATILITIES.items():
        quotes |= {f"SWAPTION/RATE_NVOL/{currency}/{n}Y/{term}Y/ATM": volatility for n in _EXPIRIES for term in _TERMS}
    for currency, spot in SPOTS.items():
        quotes[f"FX/RATE/EUR/{currency}"] = spot
        quotes |= {f"FX_OPTION/RATE_LNVOL/EUR/{currency}/{n}Y/ATM": round(0.07 + 0.003 * n, 4) for n in _EXPIRIES}
    if bump:
        quotes[bump.ore_quote] += bump.size
    return "".join(f"{TODAY} {name} {value}\n" for name, value in quotes.items())


def _conventions() -> Elements:
    ois = "FixedFrequency=Annual FixedConvention=MF FixedPaymentConvention=MF Rule=Backward PaymentLag=0"
    return {
        "OIS": [
            terms(ois, Id=index, Index=index, SpotLag=0 if currency == "GBP" else 2)
            | {"FixedDayCounter": "A365" if currency == "GBP" else "A360"}
            for currency, index in OVERNIGHT.items()
        ],
        "Swap": terms(
            "Id=EUR-SWAP FixedCalendar=TARGET FixedFrequency=Annual FixedConvention=MF FixedDayCounter=30/360 "
            "Index=EUR-EURIBOR-6M"
        ),
        "SwapIndex": [
            terms(f"Id={currency}-CMS-{n}Y", Conventions="EUR-SWAP" if currency == "EUR" else index)
            for currency, index in OVERNIGHT.items()
            for n in (1, 30)
        ],
        "FX": [
            terms(f"Id=EUR-{currency}-FX SpotDays=2 SourceCurrency=EUR TargetCurrency={currency} PointsFactor=10000")
            for currency in SPOTS
        ],
        "CDS": terms(
            "Id=CDS SettlementDays=0 Calendar=WeekendsOnly Frequency=Quarterly PaymentConvention=F Rule=CDS2015 "
            "DayCounter=A360 SettlesAccrual=true PaysAtDefaultTime=true"
        ),
    }


def _yield_curve(index: str) -> Elements:
    kind, conventions = ("OIS", index) if index in OVERNIGHT.values() else ("Swap", "EUR-SWAP")
    segment = {"Type": kind, "Quotes": {"Quote": list(_swap_quotes(index))}, "Conventions": conventions}
    names = f"CurveId={index} CurveDescription= Currency={index[:3]} DiscountCurve={OVERNIGHT[index[:3]]}"
    return terms(names, Segments={"Simple": segment})


def _curves() -> Elements:
    credit = "CurveDescription= Currency=EUR Type=SpreadCDS DiscountCurve=Yield/EUR/EUR-ESTER DayCounter=A365"
    defaults = [
        terms(f"CurveId={name} {credit} RecoveryRate=RECOVERY_RATE/RATE/{name}/SR/EUR Conventions=CDS")
        | {"Quotes": {"Quote": list(_cds_quotes(name))}}
        for name in _SPREADS
    ]
    matrix = "CurveDescription= Dimension=ATM VolatilityType=Normal Extrapolation=Flat DayCounter=A365 Calendar=TARGET"
    matrix += f" BusinessDayConvention=MF OptionTenors={_tenors(_EXPIRIES)} SwapTenors={_tenors(_TERMS[::-1])}"
    swaptions = [
        terms(f"CurveId={name} {matrix} ShortSwapIndexBase={name}-CMS-1Y SwapIndexBase={name}-CMS-30Y")
        for name in OVERNIGHT
    ]
    options = [
        terms(f"CurveId=EUR{name} CurveDescription= Dimension=ATM Expiries={_tenors(_EXPIRIES)} FXSpotID=FX/EUR/{name}")
        for name in SPOTS
    ]
    return {
        "YieldCurves": {"YieldCurve": list(map(_yield_curve, _LEVELS))},
        "DefaultCurves": {"DefaultCurve": defaults},
        "SwaptionVolatilities": {"SwaptionVolatility": swaptions},
        "FXVolatilities": {"FXVolatility": options},
    }


def _todays_market() -> Elements:
    sections = {
        "DiscountingCurves": {
            f'DiscountingCurve currency="{name}"': f"Yield/{name}/{index}" for name, index in OVERNIGHT.items()
        },
        "IndexForwardingCurves": {f'Index name="{index}"': f"Yield/{index[:3]}/{index}" for index in _LEVELS},
        "SwapIndexCurves": {
            f'SwapIndex name="{name}-CMS-{n}Y"': {"Discounting": index}
            for name, index in OVERNIGHT.items()
            for n in (1, 30)
        },
        "SwaptionVolatilities": {
            f'SwaptionVolatility key="{name}"': f"SwaptionVolatility/{name}/{name}" for name in OVERNIGHT
        },
        "DefaultCurves": {f'DefaultCurve name="{name}"': f"Default/EUR/{name}" for name in _SPREADS},
        "FxSpots": {f'FxSpot pair="EUR{name}"': f"FX/EUR/{name}" for name in SPOTS},
        "FxVolatilities": {f'FxVolatility pair="EUR{name}"': f"FXVolatility/EUR/{name}/EUR{name}" for name in SPOTS},
    }
    return {f'{name} id="default"': entries for name, entries in sections.items()}


def _model() -> Elements:
    rates = {
        "CalibrationType": "Bootstrap",
        "Volatility": terms("Calibrate=Y VolatilityType=HullWhite ParamType=Piecewise TimeGrid= InitialValue=0.008"),
        "Reversion": terms("Calibrate=N ReversionType=HullWhite ParamType=Constant TimeGrid=", InitialValue=REVERSION),
        "CalibrationSwaptions": terms(f"Expiries={_tenors(_EXPIRIES)} Terms={_tenors(_TERMS)} Strikes="),
        "ParameterTransformation": terms("ShiftHorizon=0 Scaling=1"),
    }
    fx = terms(
        "DomesticCcy=EUR CalibrationType=Bootstrap",
        Sigma=terms("Calibrate=Y ParamType=Piecewise TimeGrid= InitialValue=0.07"),
        CalibrationOptions=terms(f"Expiries={_tenors(_EXPIRIES)} Strikes="),
    )
    return terms(
        "DomesticCcy=EUR BootstrapTolerance=1e-4 Measure=LGM Discretization=Euler",
        Currencies={"Currency": list(OVERNIGHT)},
        InterestRateModels={f'LGM key="{name}"': rates for name in OVERNIGHT},
        ForeignExchangeModels={f'CrossCcyLGM foreignCcy="{name}"': fx for name in SPOTS},
        InstantaneousCorrelations={
            f'Correlation factor1="{first}" factor2="{second}"': value
            for (first, second), value in CORRELATIONS.items()
        },
    )


def _simulation(paths: int, seed: int) -> Elements:
    currencies, calendars = {"Currency": list(OVERNIGHT)}, {'Calendar name=""': "TARGET"}
    # With `ActualDate`, ORE's computation graph loses most of the move over the margin period.
    grid = f"Grid=80,3M Calendar=TARGET DayCounter=A365F CloseOutLag={MARGIN_PERIOD // 7}W MporMode=StickyDate"
    draws = "Sequence=Burley2020SobolBrownianBridge Scenario=Simple Ordering=Steps DirectionIntegers=JoeKuoD7"
    volatilities = terms(f"Simulate=false ReactionToTimeDecay=ForwardVariance Expiries={_tenors(_EXPIRIES)}")
    swap_indices = [
        terms(f"Name={name}-CMS-{n}Y DiscountingIndex={index}") for name, index in OVERNIGHT.items() for n in (1, 30)
    ]
    market = {
        "BaseCurrency": "EUR",
        "Currencies": currencies,
        "YieldCurves": {"Configuration": terms(f"Tenors=3M,6M,{_tenors(_PILLARS)} Interpolation=LogLinear")},
        "Indices": {"Index": list(_LEVELS)},
        "DefaultCurves": {"Names": {"Name": list(_SPREADS)}, "Tenors": _tenors(_CDS), "Calendars": calendars},
        "SwapIndices": {"SwapIndex": swap_indices},
        "SwaptionVolatilities": volatilities | {"Keys": {"Key": list(OVERNIGHT)}, "Terms": _tenors(_TERMS[::-1])},
        "FxVolatilities": volatilities | {"CurrencyPairs": {"CurrencyPair": [f"{name}EUR" for name in SPOTS]}},
        "AggregationScenarioDataCurrencies": currencies,
        "AggregationScenarioDataIndices": {"Index": "EUR-ESTER"},
    }
    parameters = terms(f"{grid} {draws}", Samples=paths, Seed=seed)
    return {"Parameters": parameters, "CrossAssetModel": _model(), "Market": market}


def files(paths: int, bump: Bump | None, seed: int) -> dict[str, str]:
    """Return the text of each file by its name. The grid is quarterly for 20 years, with close-outs 2 weeks later."""
    return {
        "market.txt": _quotes(bump),
        "fixings.txt": "",
        "conventions.xml": xml("Conventions", _conventions()),
        "curves.xml": xml("CurveConfiguration", _curves()),
        "today.xml": xml("TodaysMarket", _todays_market()),
        "simulation.xml": xml("Simulation", _simulation(paths, seed)),
    }

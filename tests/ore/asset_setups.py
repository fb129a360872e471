"""Small synthetic set-ups for the Open Source Risk Engine with an equity, a commodity and a price index."""

import datetime as dt
import re

from tests.ore import setups
from tests.ore.setups import entries, leg, option, parameters, rules, strip, swap, terms, trade, xml

MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
SEASONS = (0.992, 0.994, 1.001, 1.004, 1.004, 1.004, 1.0, 1.0, 1.001, 1.002, 0.999, 0.999)
DIVIDENDS = strip("EQUITY_DIVIDEND/RATE/STOCKS/USD", "1Y=.018 3Y=.019 5Y=.02")
FORWARDS = strip("EQUITY_FWD/PRICE/MOTORS/EUR", "2026-06-19=49 2Y=48.5")
FUTURES = strip("COMMODITY_FWD/PRICE/OIL/USD", "2026-04-15=69 2026-10-15=68 2027-10-15=67 2029-10-15=66.5")
OIL_VOLS = strip("COMMODITY_OPTION/RATE_LNVOL/OIL/USD", "1Y/ATM/AtmFwd=.29 2Y/ATM/AtmFwd=.247 3Y/ATM/AtmFwd=.215")
BREAKEVENS = strip(
    "ZC_INFLATIONSWAP/RATE/EUHICPXT",
    "1Y=.018 2Y=.0185 3Y=.019 4Y=.0195 5Y=.02 6Y=.02025 7Y=.0205 8Y=.0207 9Y=.02085 10Y=.021 12Y=.0215",
)
FACTORS = {f"SEASONALITY/RATE/MULT/EUHICPXT/{month}": factor for month, factor in zip(MONTHS, SEASONS, strict=True)}
SPREADS = strip("CDS/CREDIT_SPREAD/ACME/SR/EUR", "1Y=.006 3Y=.009 5Y=.012 10Y=.015")
MARKET = setups.MARKET | SPREADS | DIVIDENDS | FORWARDS | FUTURES | OIL_VOLS | BREAKEVENS | FACTORS
MARKET |= {"EQUITY/PRICE/STOCKS/USD": 5000, "EQUITY/PRICE/MOTORS/EUR": 50, "COMMODITY/PRICE/OIL/USD": 70}
MARKET |= strip("EQUITY_OPTION/RATE_LNVOL", "STOCKS/USD/1Y/ATMF=.19 STOCKS/USD/3Y/ATMF=.2 STOCKS/USD/5Y/ATMF=.21")
MARKET |= {"EQUITY_OPTION/RATE_LNVOL/MOTORS/EUR/2Y/ATMF": 0.3}
MARKET |= {
    f"ZC_INFLATIONCAPFLOOR/RATE_LNVOL/EUHICPXT/{tenor}/F/{strike}": round(level + 0.1 * (0.02 - strike), 6)
    for tenor, level in (("2Y", 0.015), ("5Y", 0.023), ("10Y", 0.037))
    for strike in (0.01, 0.03)
}
# The index has been published up to July, which is what a swap that starts today reads.
FIXINGS = {
    f"{2024 + n // 12}-{n % 12 + 1:02}-01 EUHICPXT": round(124 * 1.021 ** (n / 12) * SEASONS[n % 12], 2)
    for n in range(19)
}
FIXINGS |= {f"{dt.date(2025, 10, day)} COMM-OIL": 68 + day / 8 for day in (1, 2, 3, 6, 7, 8, 9, 10, 13, 14)}
FIXINGS |= {"2025-09-16 EQ-MOTORS": 47} | setups.FIXINGS

CONVENTIONS = setups.CONVENTIONS | {
    "InflationSwap": terms("Id=EUHICPXT_INFLATIONSWAP FixCalendar=TARGET FixConvention=MF DayCounter=30/360")
    | terms("Index=EUHICPXT Interpolated=false ObservationLag=3M AdjustInflationObservationDates=false")
    | terms("InflationCalendar=TARGET InflationConvention=MF")
}


def curve(text, quotes=(), **more):
    return (
        terms(f"CurveDescription= DayCounter=A365 {text}", **({"Quotes": {"Quote": list(quotes)}} if quotes else {}))
        | more
    )


SEASONALITY = terms("BaseDate=2025-01-01 Frequency=Monthly", Factors={"Factor": list(FACTORS)})
CURVES = {
    "YieldCurves": {"YieldCurve": list(map(setups.yield_curve, ("EUR1D", "EUR6M", "USD1D")))},
    "DefaultCurves": {
        "DefaultCurve": [
            setups.default_curve(name, "SpreadCDS", 0.4, quotes)
            for name, quotes in (("BANK", setups.SPREADS), ("ACME", SPREADS))
        ]
    },
    "SwaptionVolatilities": setups.CURVES["SwaptionVolatilities"],
    "FXVolatilities": setups.CURVES["FXVolatilities"],
    "EquityCurves": {
        "EquityCurve": [
            curve("CurveId=STOCKS Currency=USD ForecastingCurve=USD1D Type=DividendYield", DIVIDENDS)
            | {"SpotQuote": "EQUITY/PRICE/STOCKS/USD"},
            curve("CurveId=MOTORS Currency=EUR ForecastingCurve=EUR1D Type=ForwardPrice", FORWARDS)
            | {"SpotQuote": "EQUITY/PRICE/MOTORS/EUR"},
        ]
    },
    "EquityVolatilities": {
        "EquityVolatility": [
            curve("CurveId=STOCKS Currency=USD Dimension=ATM Expiries=1Y,3Y,5Y"),
            curve("CurveId=MOTORS Currency=EUR Dimension=ATM Expiries=2Y"),
        ]
    },
    "CommodityCurves": {
        "CommodityCurve": curve("CurveId=OIL Currency=USD SpotQuote=COMMODITY/PRICE/OIL/USD", FUTURES)
        | {"InterpolationMethod": "LogLinear"}
    },
    "CommodityVolatilities": {
        "CommodityVolatility": curve(
            "CurveId=OIL Currency=USD",
            Curve=terms("Interpolation=Linear Extrapolation=Flat", Quotes={"Quote": list(OIL_VOLS)}),
        )
    },
    "InflationCurves": {
        "InflationCurve": [
            curve(f"{text} NominalTermStructure=Yield/EUR/EUR1D Calendar=TARGET", BREAKEVENS, **more)
            | terms("Conventions=EUHICPXT_INFLATIONSWAP Lag=3M Frequency=Monthly Tolerance=1e-12")
            for text, more in (("CurveId=HICP Type=ZC", {"Seasonality": SEASONALITY}), ("CurveId=YEARLY Type=YY", {}))
        ]
    },
    "InflationCapFloorVolatilities": {
        "InflationCapFloorVolatility": curve("CurveId=HICP Type=ZC QuoteType=Volatility VolatilityType=Lognormal")
        | terms("Extrapolation=true Calendar=TARGET BusinessDayConvention=MF Tenors=2Y,5Y,10Y Strikes=0.01,0.03")
        | terms(
            "Index=EUHICPXT IndexCurve=Inflation/EUHICPXT/HICP ObservationLag=3M YieldTermStructure=Yield/EUR/EUR1D"
        )
    },
}
TODAY = {
    f'{section} id="default"': entries(tag, text)
    for section, tag, text in (
        ("DiscountingCurves", "DiscountingCurve currency", "EUR=Yield/EUR/EUR1D USD=Yield/USD/USD1D"),
        (
            "IndexForwardingCurves",
            "Index name",
            "EUR-ESTER=Yield/EUR/EUR1D USD-SOFR=Yield/USD/USD1D EUR-EURIBOR-6M=Yield/EUR/EUR6M",
        ),
        ("DefaultCurves", "DefaultCurve name", "BANK=Default/EUR/BANK ACME=Default/EUR/ACME"),
        # ORE looks these up even where it calibrates nothing.
        (
            "SwaptionVolatilities",
            "SwaptionVolatility key",
            "EUR=SwaptionVolatility/EUR/EUR-SW USD=SwaptionVolatility/EUR/EUR-SW",
        ),
        ("FxVolatilities", "FxVolatility pair", "EURUSD=FXVolatility/EUR/USD/EURUSD"),
        ("YYInflationIndexCurves", "YYInflationIndexCurve name", "EUHICPXT=Inflation/EUHICPXT/YEARLY"),
        ("FxSpots", "FxSpot pair", "EURUSD=FX/EUR/USD"),
        ("EquityCurves", "EquityCurve name", "STOCKS=Equity/USD/STOCKS MOTORS=Equity/EUR/MOTORS"),
        (
            "EquityVolatilities",
            "EquityVolatility name",
            "STOCKS=EquityVolatility/USD/STOCKS MOTORS=EquityVolatility/EUR/MOTORS",
        ),
        ("CommodityCurves", "CommodityCurve name", "OIL=Commodity/USD/OIL"),
        ("CommodityVolatilities", "CommodityVolatility name", "OIL=CommodityVolatility/USD/OIL"),
        ("ZeroInflationIndexCurves", "ZeroInflationIndexCurve name", "EUHICPXT=Inflation/EUHICPXT/HICP"),
        (
            "ZeroInflationCapFloorVolatilities",
            "ZeroInflationCapFloorVolatility name",
            "EUHICPXT=InflationCapFloorVolatility/EUHICPXT/HICP",
        ),
    )
} | {name: one for name, one in setups.TODAY.items() if name.startswith("SwapIndexCurves")}


def constant(value, more=""):
    return terms(f"Calibrate=N ParamType=Constant TimeGrid= InitialValue={value} {more}")


def hull_white(reversion, volatility):
    return {
        "Volatility": constant(volatility, "VolatilityType=HullWhite"),
        "Reversion": constant(reversion, "ReversionType=HullWhite"),
        "ParameterTransformation": terms("ShiftHorizon=0 Scaling=1"),
    }


def correlations(text):
    """From `IR:EUR/INF:EUHICPXT#1=.2`, where `#` gives one of a model's factors."""

    def attributes(n, factor):
        name, _, index = factor.partition("#")
        return f' factor{n}="{name}"' + f' index{n}="{index}"' * bool(index)

    return {
        "Correlation" + "".join(attributes(*one) for one in enumerate(pair.split("/"), 1)): value
        for pair, value in terms(text).items()
    }


GIVEN = {"CalibrationType": "None"}
TENORS = "1D,1M,2M,3M,6M,9M,1Y,18M,2Y,30M,3Y,4Y,5Y,6Y,7Y,8Y,9Y,10Y,12Y"
CORRELATIONS = (
    "IR:EUR/IR:USD=.5 IR:EUR/FX:USDEUR=-.1 IR:USD/FX:USDEUR=.2 "
    "EQ:STOCKS/IR:EUR=.2 EQ:STOCKS/IR:USD=.3 EQ:STOCKS/FX:USDEUR=-.3 "
    "COM:OIL/IR:USD=.2 COM:OIL/FX:USDEUR=-.2 "
    "INF:EUHICPXT#0/IR:EUR=.6 INF:EUHICPXT#1/IR:EUR=.2 INF:EUHICPXT#0/INF:EUHICPXT#1=-.2"
)
# What each asset adds to the model, and to the simulated market.
MODELS = {
    "EQ:STOCKS": {
        "Equities": {"Equity": "STOCKS"},
        "EquityModels": {
            'CrossAssetLGM name="STOCKS"': terms("Currency=USD CalibrationType=Bootstrap")
            | {"Sigma": constant(0.2, "Calibrate=Y ParamType=Piecewise")}
            | {"CalibrationOptions": terms("Expiries=1Y,3Y,5Y Strikes=")},
            'CrossAssetLGM name="default"': GIVEN
            | {"Currency": "EUR", "Sigma": constant(0.3), "CalibrationOptions": terms("Expiries=2Y Strikes=")},
        },
    },
    "COM:OIL": {
        "Commodities": {"Commodity": "OIL"},
        "CommodityModels": {
            'CommoditySchwartz name="OIL"': GIVEN
            | {"Currency": "USD", "Sigma": constant(0.35), "Kappa": constant(0.4), "Seasonality": constant(0)}
            | {"CalibrationOptions": terms("Expiries=1Y,2Y,3Y Strikes="), "DriftFreeState": "false"}
        },
    },
    "INF:EUHICPXT": {
        "InflationIndices": {"InflationIndex": "EUHICPXT"},
        "InflationIndexModels": {
            'JarrowYildirim index="EUHICPXT"': GIVEN
            | {"Currency": "EUR", "RealRate": hull_white(0.06, 0.006), "Index": {"Volatility": constant(0.012)}}
        },
    },
}
NAMES = {name: {"Names": {"Name": name}} for name in ("STOCKS", "EUHICPXT")}
SIMULATED = {
    "EQ:STOCKS": {
        "Equities": NAMES["STOCKS"] | {"DividendTenors": TENORS},
        "EquityVolatilities": NAMES["STOCKS"]
        | terms(f"Simulate=false ReactionToTimeDecay=ForwardVariance Expiries={TENORS}"),
    },
    "COM:OIL": {
        "Commodities": terms(f"Simulate=true Tenors=0D,{TENORS}", Names={"Name": "OIL"}),
        "CommodityVolatilities": terms("Simulate=false ReactionToTimeDecay=ConstantVariance")
        | {"Names": {'Name id="OIL"': terms("Expiries=1Y,2Y,3Y Moneyness=1")}},
    },
    "INF:EUHICPXT": {
        "CpiIndices": {"Index": "EUHICPXT"},
        "ZeroInflationIndexCurves": NAMES["EUHICPXT"] | {"Tenors": TENORS[TENORS.index("6M") :]},
        "YYInflationIndexCurves": NAMES["EUHICPXT"] | {"Tenors": "1Y,2Y,3Y,4Y,5Y,6Y,7Y,8Y,9Y,10Y"},
    },
}


def simulation(assets, grid="40,3M", samples=512, seed=42, correlated=CORRELATIONS):
    currencies = ["EUR"] + ["USD"] * (assets != ["INF:EUHICPXT"])
    factors = {*assets, *(f"IR:{name}" for name in currencies), *(f"FX:{name}EUR" for name in currencies[1:])}
    used = [
        one
        for one in correlated.split()
        if {name.partition("#")[0] for name in one.partition("=")[0].split("/")} <= factors
    ]
    model = terms("DomesticCcy=EUR BootstrapTolerance=1e-4 Discretization=Exact", Currencies={"Currency": currencies})
    model["InterestRateModels"] = {
        f'LGM key="{name}"': GIVEN | hull_white(0.03, volatility)
        for name, volatility in zip(currencies, (0.007, 0.009), strict=False)
    }
    model["ForeignExchangeModels"] = {
        f'CrossCcyLGM foreignCcy="{name}"': GIVEN | {"DomesticCcy": "EUR", "Sigma": constant(0.08)}
        for name in currencies[1:]
    }
    model["InstantaneousCorrelations"] = correlations(" ".join(used))
    indices = ["EUR-ESTER", "USD-SOFR"][: len(currencies)]
    market = {"BaseCurrency": "EUR", "Currencies": {"Currency": currencies}, "Indices": {"Index": indices}}
    market["YieldCurves"] = {"Configuration": terms(f"Tenors={TENORS} Interpolation=LogLinear Extrapolation=FlatFwd")}
    market["AggregationScenarioDataCurrencies"] = {"Currency": currencies}
    for name in assets:
        model, market = model | MODELS[name], market | SIMULATED[name]
    usual = "Calendar=TARGET DayCounter=A365F Sequence=Burley2020SobolBrownianBridge Scenario=Simple"
    return {
        "Parameters": terms(usual, Grid=grid, Samples=samples, Seed=seed),
        "CrossAssetModel": model,
        "Market": market,
    }


ENGINES = {
    f'Product type="{kind}"': {"Model": model, "ModelParameters": "", "Engine": engine, "EngineParameters": ""}
    for kind, model, engine in (
        ("Swap", "DiscountedCashflows", "DiscountingSwapEngine"),
        ("EquityLeg", "DiscountedCashflows", "EquityCouponPricer"),
        ("EquityForward", "DiscountedCashflows", "DiscountingEquityForwardEngine"),
        ("EquityOption", "BlackScholesMerton", "AnalyticEuropeanEngine"),
        ("CommodityForward", "DiscountedCashflows", "DiscountingCommodityForwardEngine"),
        ("CommoditySwap", "DiscountedCashflows", "CommoditySwapEngine"),
        ("CommodityOption", "BlackScholes", "AnalyticEuropeanEngine"),
        ("CpiCapFloor", "CpiCapModel", "CpiCapEngine"),
    )
}


def equity_forward(text=""):
    usual = "LongShort=Long Maturity=2030-09-20 Name=STOCKS Currency=USD Strike=5350 Quantity=2000"
    return trade("EquityForward", terms(f"{usual} {text}"))


def equity_option(text=""):
    data = option("OptionType=Call Settlement=Cash", "2028-09-15")
    return trade("EquityOption", terms(f"Name=STOCKS Currency=USD Strike=5200 Quantity=2000 {text}", OptionData=data))


def equity_swap(text="", schedule="StartDate=2025-09-16 EndDate=2027-09-16 Tenor=6M"):
    data = terms(f"ReturnType=Price Name=MOTORS NotionalReset=false FixingDays=0 {text}")
    legs = [leg(rules(schedule), LegType="Equity", EquityLegData=data), setups.fixed(rules(schedule), payer=True)]
    return trade("EquitySwap", {"LegData": legs})


def commodity_forward(text=""):
    usual = "Position=Long Maturity=2028-09-20 Name=OIL Currency=USD Strike=67 Quantity=1e5"
    return trade("CommodityForward", terms(f"{usual} {text}"))


def commodity_option(text=""):
    data = option("OptionType=Put Settlement=Cash", "2027-09-20")
    return trade("CommodityOption", terms(f"Name=OIL Currency=USD Strike=65 Quantity=1e5 {text}", OptionData=data))


def commodity_swap(text="", schedule="StartDate=2026-01-02 EndDate=2029-01-02 Tenor=3M", **more):
    usual = terms("Currency=USD PaymentConvention=F", ScheduleData=rules(f"Calendar=US {schedule}")) | more
    quantity = {"Quantities": {"Quantity": 1e4}}
    fixed = {"CommodityFixedLegData": quantity | {"Prices": {"Price": 67.5}}}
    average = terms(f"Name=OIL PriceType=Spot IsAveraged=true PricingCalendar=US {text}") | quantity
    return swap(
        terms("LegType=CommodityFixed Payer=false") | usual | fixed,
        terms("LegType=CommodityFloating Payer=true") | usual | {"CommodityFloatingLegData": average},
    ) | {"TradeType": "CommoditySwap"}


def cpi_leg(start, end, text="", **more):
    """The index's growth on a notional, paid once."""
    data = terms(f"Index=EUHICPXT StartDate={start} ObservationLag=3M Interpolation=Flat {text}", Rates={"Rate": 1})
    notionals = {"Notional": 1e7, "Exchanges": {"NotionalFinalExchange": "true"}}
    dates = {"Dates": {"Calendar": "TARGET", "Dates": {"Date": end}}}
    return leg(dates, notionals, LegType="CPI", CPILegData=data, **more)


def inflation_swap(start="2025-10-15", end="2035-10-15", text="", subtract="false", payer=True):
    data = terms(f"Compounding=Compounded SubtractNotional={subtract}", Rates={"Rate": 0.021})
    dates = rules(f"StartDate={start} EndDate={end} Rule=Zero Convention=U")
    fixed = leg(dates, payer=payer, LegType="ZeroCouponFixed", DayCounter="30/360", ZeroCouponFixedLegData=data)
    return swap(fixed, cpi_leg(start, end, f"SubtractInflationNotional={subtract} {text}", payer=not payer))


def yoy_leg(schedule, text=""):
    data = terms(f"Index=EUHICPXT FixingDays=0 ObservationLag=3M {text}")
    return leg(schedule, LegType="YY", DayCounter="30/360", YYLegData=data)


def yoy_swap(text="", schedule="StartDate=2025-10-15 EndDate=2035-10-15 Convention=U"):
    return swap(setups.fixed(rules(schedule), 0.021, payer=True, DayCounter="30/360"), yoy_leg(rules(schedule), text))


def inflation_cap(leg, **limits):
    return trade("CapFloor", {"LongShort": "Long", "LegData": leg} | limits)


# Each case's asset, grid and trades. Each trade is a netting set.
CASES = {
    "equity": ("EQ:STOCKS", "20,3M", {"FORWARD": equity_forward(), "CALL": equity_option()}),
    "commodity": (
        "COM:OIL",
        "39,1M",
        {"FORWARD": commodity_forward(), "SWAP": commodity_swap(), "PUT": commodity_option()},
    ),
    # Without a BaseCPI, ORE's simulation overwrites the fixing that a new swap starts from.
    "inflation": (
        "INF:EUHICPXT",
        "40,3M",
        {"ZERO_COUPON": inflation_swap(text="BaseCPI=127.93"), "YEAR_ON_YEAR": yoy_swap()},
    ),
}


def write(folder, trades, assets=tuple(MODELS), edits=(), **settings):
    """The path of the master file. Without a simulation's `settings`, ORE only values the trades.

    Each edit is a file's name, a pattern and its replacement.
    """
    folder, active = folder / "Input", "YN"[not settings]
    setup = f"asofDate=2025-10-15 inputPath={folder} outputPath={folder.with_name('Output')} logFile=log.txt logMask=15"
    setup += " marketDataFile=market.txt fixingDataFile=fixings.txt implyTodaysFixings=N curveConfigFile=curves.xml"
    setup += " conventionsFile=conventions.xml marketConfigFile=today.xml portfolioFile=portfolio.xml"
    setup += " pricingEnginesFile=engines.xml observationModel=None"
    analytics = {
        'Analytic type="npv"': parameters("active=Y baseCurrency=EUR outputFileName=npv.csv"),
        'Analytic type="cashflow"': parameters("active=Y outputFileName=flows.csv"),
        'Analytic type="simulation"': parameters(
            f"active={active} simulationConfigFile=simulation.xml pricingEnginesFile=engines.xml baseCurrency=EUR"
        ),
        'Analytic type="xva"': parameters(
            f"active={active} csaFile=netting.xml baseCurrency=EUR cva=Y dva=Y dvaName=BANK exposureProfiles=Y"
        ),
    }
    portfolio = {
        f'Trade id="{name}"': {"Envelope": {"CounterParty": "ACME", "NettingSetId": name}} | one
        for name, one in trades.items()
    }
    netting = [terms(f"NettingSetId={name} ActiveCSAFlag=false") for name in trades]
    files = {
        "ore.xml": xml("ORE", {"Setup": parameters(setup), "Analytics": analytics}),
        "portfolio.xml": xml("Portfolio", portfolio),
        "netting.xml": xml("NettingSetDefinitions", {"NettingSet": netting}),
        "conventions.xml": xml("Conventions", CONVENTIONS),
        "curves.xml": xml("CurveConfiguration", CURVES),
        "today.xml": xml("TodaysMarket", TODAY),
        "engines.xml": xml("PricingEngines", ENGINES),
        "simulation.xml": xml("Simulation", simulation(list(assets), **settings)),
        "market.txt": "# synthetic\n" + "".join(f"20251015 {key} {value}\n" for key, value in MARKET.items()),
        "fixings.txt": "".join(f"{key} {value}\n" for key, value in FIXINGS.items()),
    }
    for name, old, new in edits:
        files[name], count = re.subn(old, new, files[name])
        assert count, old
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / "ore.xml"

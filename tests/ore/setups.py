"""A small synthetic set-up for the Open Source Risk Engine, with a trade of each kind that is imported."""

from xml.sax.saxutils import escape


def xml(tag, content):
    """A list repeats its tag, and a tag may be followed by attributes."""
    if isinstance(content, list):
        return "".join(xml(tag, one) for one in content)
    inner = (
        "\n" + "".join(xml(*item) for item in content.items()) if isinstance(content, dict) else escape(str(content))
    )
    return f"<{tag}>{inner}</{tag.split()[0]}>\n"


def terms(text, **more):
    """`terms("A=1 B=2")` is `{"A": "1", "B": "2"}`."""
    return dict(pair.split("=") for pair in text.split()) | more


def parameters(text):
    return {f'Parameter name="{name}"': value for name, value in terms(text).items()}


def strip(stem, text):
    return {f"{stem}/{term}": value for term, value in terms(text).items()}


SEGMENTS = {
    "EUR1D": [("OIS", "EUR-OIS", strip("IR_SWAP/RATE/EUR/2D/1D", "6M=.019 1Y=.0192 2Y=.0195 5Y=.021 12Y=.025"))],
    "EUR6M": [
        ("Deposit", "EUR-DEPO", strip("MM/RATE/EUR/2D", "6M=.021")),
        ("FRA", "EUR-FRA", {"FRA/RATE/EUR/6M/6M": 0.0208}),
        ("Swap", "EUR-IRS", strip("IR_SWAP/RATE/EUR/2D/6M", "2Y=.0215 5Y=.0235 12Y=.027")),
    ],
    "EUR3M": [
        ("Deposit", "EUR-DEPO", strip("MM/RATE/EUR/2D", "3M=.02")),
        ("Tenor Basis Swap", "EUR-BASIS", strip("BASIS_SWAP/BASIS_SPREAD/6M/3M/EUR", "2Y=.0009 5Y=.0008 12Y=.0005")),
    ],
    "USD1D": [("OIS", "USD-OIS", strip("IR_SWAP/RATE/USD/2D/1D", "1Y=.035 2Y=.033 5Y=.0335"))],
    "USD-IN-EUR": [
        ("FX Forward", "EUR-USD", strip("FXFWD/RATE/EUR/USD", "1Y=195")),
        ("Cross Currency Basis Swap", "XCCY", strip("CC_BASIS_SWAP/BASIS_SPREAD/USD/1D/EUR/3M", "2Y=-.002 5Y=-.0025")),
    ],
    "GBP1D": [("Zero", "ZERO", strip("ZERO/RATE/GBP/GBP1D/A365", "1Y=.038 3Y=.037 10Y=.041"))],
    "CHF1D": [("Average OIS", "EUR-OIS", {"IR_SWAP/RATE/CHF/2D/1D/1Y": 0.001})],
    "BORROW": [("Zero Spread", "ZERO", strip("ZERO/YIELD_SPREAD/EUR/BORROW/A365", "1Y=.005 10Y=.008"))],
}
SPREADS = strip("CDS/CREDIT_SPREAD/BANK/SR/EUR", "1Y=.003 5Y=.006")
HAZARDS = strip("HAZARD_RATE/RATE/ACME/SR/EUR", "1Y=.01 5Y=.02 12Y=.03")
MARKET = {key: value for own in SEGMENTS.values() for *_, quotes in own for key, value in quotes.items()}
MARKET |= SPREADS | HAZARDS | {"FX/RATE/EUR/USD": 1.163, "FX/RATE/GBP/EUR": 1.15, "FX/RATE/EUR/CHF": 0.93}
MARKET |= strip("SWAPTION/RATE_NVOL/EUR", "1Y/5Y/ATM=.006 1Y/10Y/ATM=.007 5Y/5Y/ATM=.0068 5Y/10Y/ATM=.0072")
MARKET |= strip("FX_OPTION/RATE_LNVOL/EUR/USD", "1Y/ATM=.07 5Y/ATM=.08") | {"RECOVERY_RATE/RATE/ACME/SR/EUR": 0.4}
FIXINGS = {"2025-06-12 EUR-EURIBOR-6M": 0.0205, "2025-06-11 EUR-EURIBOR-6M": 0.02, "2025-09-12 EUR-EURIBOR-3M": 0.0201}
FIXINGS["2025-09-12 FX-ECB-EUR-USD"] = 1.17


def segment(kind, convention, quotes):
    tags = {
        "Zero": "Direct",
        "Zero Spread": "ZeroSpread",
        "Tenor Basis Swap": "TenorBasis",
        "Average OIS": "AverageOIS",
    }
    tag = "CrossCurrency" if convention in ("XCCY", "EUR-USD") else tags.get(kind, "Simple")
    more = {
        "CrossCurrency": "DiscountCurve=EUR1D SpotRate=FX/RATE/EUR/USD "
        "ProjectionCurveDomestic=USD1D ProjectionCurveForeign=EUR3M",
        "ZeroSpread": "ReferenceCurve=EUR1D",
        "TenorBasis": "ProjectionCurvePay=EUR6M",
    }
    return tag, terms(more.get(tag, ""), Type=kind, Quotes={"Quote": list(quotes)}, Conventions=convention)


def yield_curve(name):
    currency, segments = "EUR" if name == "BORROW" else name[:3], {}
    for tag, content in (segment(*one) for one in SEGMENTS[name]):
        segments.setdefault(tag, []).append(content)
    discount = f"{currency}1D" * (name[3].isdigit() and currency != "GBP")
    return terms(f"CurveId={name} CurveDescription= Currency={currency} DiscountCurve={discount}", Segments=segments)


def default_curve(name, kind, recovery, quotes):
    usual = "CurveDescription= Currency=EUR DiscountCurve=Yield/EUR/EUR1D DayCounter=A365 Conventions=CDS"
    return terms(usual, CurveId=name, Type=kind, RecoveryRate=recovery, Quotes={"Quote": list(quotes)})


OIS = "SpotLag=2 FixedDayCounter=A360 FixedFrequency=Annual FixedConvention=MF FixedPaymentConvention=MF Rule=Backward"
CONVENTIONS = {
    "Deposit": terms("Id=EUR-DEPO IndexBased=true Index=EUR-EURIBOR"),
    "FRA": terms("Id=EUR-FRA Index=EUR-EURIBOR-6M"),
    "Swap": terms("Id=EUR-IRS FixedCalendar=TARGET FixedFrequency=Annual FixedConvention=MF FixedDayCounter=30/360")
    | {"Index": "EUR-EURIBOR-6M"},
    "OIS": [terms(OIS, Id="EUR-OIS", Index="EUR-ESTER", PaymentLag=1), terms(OIS, Id="USD-OIS", Index="USD-SOFR")],
    "TenorBasisSwap": terms("Id=EUR-BASIS PayIndex=EUR-EURIBOR-6M ReceiveIndex=EUR-EURIBOR-3M ReceiveFrequency=6M"),
    "SwapIndex": [terms(f"Id=EUR-CMS-{tenor} Conventions=EUR-IRS") for tenor in ("1Y", "10Y")],
    "FX": terms(
        "Id=EUR-USD SpotDays=2 SourceCurrency=EUR TargetCurrency=USD PointsFactor=10000 AdvanceCalendar=TARGET,US"
    ),
    "CrossCurrencyBasis": terms("Id=XCCY SettlementDays=2 SettlementCalendar=TARGET,US RollConvention=MF FlatTenor=3M")
    | terms("FlatIndex=USD-SOFR SpreadIndex=EUR-EURIBOR-3M"),
    "Zero": terms(
        "Id=ZERO TenorBased=true DayCounter=A365 Compounding=Continuous TenorCalendar=WeekendsOnly SpotLag=0"
    ),
    "CDS": terms("Id=CDS SettlementDays=0 Calendar=WeekendsOnly Frequency=Quarterly PaymentConvention=F Rule=CDS2015")
    | terms("DayCounter=A360 SettlesAccrual=true PaysAtDefaultTime=true"),
}
CURVES = {
    "YieldCurves": {"YieldCurve": list(map(yield_curve, SEGMENTS))},
    "DefaultCurves": {
        "DefaultCurve": [
            default_curve("BANK", "SpreadCDS", 0.4, SPREADS),
            default_curve("ACME", "HazardRate", "RECOVERY_RATE/RATE/ACME/SR/EUR", HAZARDS),
        ]
    },
    "SwaptionVolatilities": {
        "SwaptionVolatility": terms(
            "CurveId=EUR-SW CurveDescription= Dimension=ATM VolatilityType=Normal Calendar=TARGET"
        )
        | terms("Extrapolation=Flat DayCounter=A365 BusinessDayConvention=MF OptionTenors=1Y,5Y SwapTenors=5Y,10Y")
        | terms("ShortSwapIndexBase=EUR-CMS-1Y SwapIndexBase=EUR-CMS-10Y")
    },
    "FXVolatilities": {
        "FXVolatility": terms("CurveId=EURUSD CurveDescription= Dimension=ATM Expiries=1Y,5Y FXSpotID=FX/EUR/USD")
    },
}


def entries(tag, text):
    return {f'{tag}="{name}"': spec for name, spec in terms(text).items()}


TODAY = {
    'YieldCurves id="default"': entries("YieldCurve name", "BORROW=Yield/EUR/BORROW"),
    'DiscountingCurves id="default"': entries(
        "DiscountingCurve currency",
        "EUR=Yield/EUR/EUR1D USD=Yield/USD/USD-IN-EUR GBP=Yield/GBP/GBP1D CHF=Yield/CHF/CHF1D",
    ),
    'IndexForwardingCurves id="default"': entries("Index name", "EUR-ESTER=Yield/EUR/EUR1D USD-SOFR=Yield/USD/USD1D")
    | entries("Index name", "EUR-EURIBOR-6M=Yield/EUR/EUR6M EUR-EURIBOR-3M=Yield/EUR/EUR3M")
    | entries("Index name", "GBP-SONIA=Yield/GBP/GBP1D CHF-SARON=Yield/CHF/CHF1D"),
    'SwapIndexCurves id="default"': {f'SwapIndex name="EUR-CMS-{n}Y"': {"Discounting": "EUR-ESTER"} for n in (1, 10)},
    'SwaptionVolatilities id="default"': entries("SwaptionVolatility key", "EUR=SwaptionVolatility/EUR/EUR-SW"),
    'DefaultCurves id="default"': entries("DefaultCurve name", "BANK=Default/EUR/BANK ACME=Default/EUR/ACME"),
    'FxSpots id="default"': entries("FxSpot pair", "EURUSD=FX/EUR/USD GBPEUR=FX/GBP/EUR"),
    'FxVolatilities id="default"': entries("FxVolatility pair", "EURUSD=FXVolatility/EUR/USD/EURUSD"),
}


def lgm(calibrate, **more):
    volatility = terms(
        "VolatilityType=HullWhite ParamType=Piecewise TimeGrid=2 InitialValue=.008,.009", Calibrate=calibrate
    )
    reversion = terms("Calibrate=N ReversionType=HullWhite ParamType=Constant InitialValue=.03")
    return {"CalibrationType": "Bootstrap", "Volatility": volatility, "Reversion": reversion} | more


SIMULATION = {
    "Parameters": terms("Grid=48,3M Calendar=TARGET Sequence=Sobol Seed=7 Samples=500"),
    "CrossAssetModel": {
        "DomesticCcy": "EUR",
        "InterestRateModels": {
            'LGM ccy="default"': lgm("N"),
            'LGM ccy="EUR"': lgm("Y", CalibrationSwaptions=terms("Expiries=1Y,3Y,5Y Terms=10Y,7Y,5Y")),
        },
        "ForeignExchangeModels": {
            f'CrossCcyLGM foreignCcy="{name}"': {
                "CalibrationType": "Bootstrap",
                "CalibrationOptions": {"Expiries": "1Y,3Y,5Y"},
            }
            | {"Sigma": terms("ParamType=Constant InitialValue=.06", Calibrate=name == "USD")}
            for name in ("default", "USD")
        },
        "InstantaneousCorrelations": {
            'Correlation factor1="IR:USD" factor2="FX:USDEUR"': 0.2,
            'Correlation factor1="IR:GBP" factor2="FX:GBPEUR"': 0.1,
            'Correlation factor1="IR:EUR" factor2="IR:CHF"': 0.5,
        },
    },
}
CSA = terms("Bilateral=Bilateral CSACurrency=EUR ThresholdPay=1e6 ThresholdReceive=2e6 MarginPeriodOfRisk=2W")
CSA |= terms(
    "MinimumTransferAmountPay=1e4 MinimumTransferAmountReceive=2e4", IndependentAmount={"IndependentAmountHeld": 5}
)
NETTING = [
    terms("NettingSetId=PLAIN ActiveCSAFlag=false"),
    terms("NettingSetId=CSA ActiveCSAFlag=true", CSADetails=CSA),
]


def rules(text="", **more):
    usual = "StartDate=2026-01-20 EndDate=2030-01-20 Tenor=1Y Calendar=TARGET Convention=MF Rule=Backward"
    return {"Rules": terms(f"{usual} {text}", **more)}


def leg(schedule, notionals=1e7, payer=False, currency="EUR", **more):
    notionals = notionals if isinstance(notionals, dict) else {"Notional": notionals}
    usual = terms("DayCounter=A360 PaymentConvention=F", Payer=str(payer).lower(), Currency=currency)
    return usual | {"Notionals": notionals, "ScheduleData": schedule} | more


def fixed(schedule, rates=0.025, **more):
    return leg(schedule, LegType="Fixed", FixedLegData={"Rates": {"Rate": rates}}, **more)


def floating(schedule, index="EUR-EURIBOR-6M", data=None, payer=True, **more):
    return leg(schedule, LegType="Floating", payer=payer, FloatingLegData={"Index": index} | (data or {}), **more)


def swap(*legs):
    return {"TradeType": "Swap", "SwapData": {"LegData": list(legs)}}


def option(text, *dates, **more):
    return terms(f"LongShort=Long Style=European {text}", ExerciseDates={"ExerciseDate": list(dates)}, **more)


def trade(kind, data):
    return {"TradeType": kind, f"{kind}Data": data}


HALF, SEASONED = rules("Tenor=6M"), "StartDate=2025-06-16 EndDate=2035-06-16"
BOTH = {"Exchanges": terms("NotionalInitialExchange=true NotionalFinalExchange=true")}
RESET = {
    "FXReset": terms("ForeignCurrency=EUR ForeignAmount=1e7 FXIndex=FX-ECB-EUR-USD FixingDays=2 FixingCalendar=TARGET")
}
XCCY, EUROS = "StartDate=2025-03-16 EndDate=2029-03-16 Tenor=3M", "BoughtCurrency=EUR BoughtAmount=1e7 SoldCurrency=USD"
FX_CALL = option("OptionType=Call Settlement=Cash", "2026-10-15")
LISTED = {"Dates": {"Calendar": "TARGET", "Dates": {"Date": ["2026-01-20", "2026-08-03", "2028-02-01"]}}}
LINEAR = {
    "SEASONED": swap(fixed(rules(SEASONED), DayCounter="30/360"), floating(rules(SEASONED, Tenor="6M"))),
    "AMORTISING": swap(fixed(rules(), notionals=[1e7, 8e6, 5e6]), floating(HALF, notionals=[1e7, 1e7, 8e6, 8e6, 5e6])),
    "STEP_UP": swap(fixed(rules(), [0.01, 0.02, 0.04]), floating(HALF, data={"Spreads": {"Spread": [0, 0, 0.004]}})),
    "LISTED": swap(fixed(LISTED)),
    "STUBS": swap(
        fixed(rules("StartDate=2025-11-03 FirstDate=2027-01-20")),
        floating(rules("EndDate=2030-03-20 Tenor=6M Rule=Forward")),
    ),
    "GEARED": swap(floating(HALF, data={"Gearings": {"Gearing": 2}, "Spreads": {"Spread": 0.003}})),
    "OVERNIGHT": swap(fixed(rules(), PaymentLag=2), floating(rules(), "EUR-ESTER", {"Lookback": "5D"}, PaymentLag=2)),
    "STERLING": swap(
        fixed(rules("Calendar=UK"), 0.03, currency="GBP"), floating(rules("Calendar=UK"), "GBP-SONIA", currency="GBP")
    ),
    "RESETTING": swap(
        floating(rules(XCCY), "EUR-EURIBOR-3M", notionals={"Notional": 1e7} | BOTH),
        fixed(rules(XCCY), 0.035, currency="USD", notionals={"Notional": 1.1e7} | RESET | BOTH),
    ),
    "FEE": swap(
        terms("LegType=Cashflow Payer=true Currency=EUR", CashflowData={"Cashflow": {'Amount date="2027-03-01"': 1e7}})
    ),
    "FRA": trade(
        "ForwardRateAgreement",
        terms(
            "StartDate=2026-03-17 EndDate=2026-09-17 Currency=EUR "
            "Index=EUR-EURIBOR-6M LongShort=Long Strike=.01 Notional=1e7"
        ),
    ),
    "FORWARD": trade("FxForward", terms(f"ValueDate=2027-10-18 {EUROS} SoldAmount=1.15e7")),
    "FX_SWAP": trade(
        "FxSwap",
        terms("NearDate=2026-01-20 FarDate=2027-10-18 NearBoughtCurrency=EUR NearSoldCurrency=USD NearBoughtAmount=1e7")
        | terms("NearSoldAmount=1.17e7 FarBoughtAmount=1.25e7 FarSoldAmount=1e7"),
    ),
}
PREMIUM = {"Premium": terms("Amount=1e5 Currency=EUR PayDate=2025-11-03")}
OPTIONS = {
    "CALL": trade("FxOption", terms(f"{EUROS} SoldAmount=1.2e7", OptionData=FX_CALL | {"Premiums": PREMIUM})),
    "DIGITAL": trade(
        "FxDigitalOption",
        terms(
            "Strike=1.25 PayoffCurrency=EUR PayoffAmount=1e6 ForeignCurrency=EUR DomesticCurrency=USD",
            OptionData=FX_CALL,
        ),
    ),
    "BARRIER": trade(
        "FxBarrierOption",
        terms(
            f"{EUROS} SoldAmount=1.2e7",
            OptionData=FX_CALL,
            BarrierData={"Type": "DownAndOut", "Levels": {"Level": 1.1}},
        ),
    ),
    "SWAPTION": trade(
        "Swaption",
        {"OptionData": option("Settlement=Physical LongShort=Short Style=Bermudan", "2026-01-16", "2027-01-18")}
        | {"LegData": [fixed(rules()), floating(HALF)]},
    ),
    "COLLAR": trade(
        "CapFloor",
        {"LongShort": "Long", "LegData": floating(HALF, data={"Spreads": {"Spread": 0.005}})}
        | {"Caps": {"Cap": 0.035}, "Floors": {"Floor": 0.015}},
    ),
    "CMS": swap(leg(rules(), LegType="CMS", CMSLegData={"Index": "EUR-CMS-10Y", "Gearings": {"Gearing": 0.8}})),
}


def write(folder, trades=LINEAR, netting_set="PLAIN"):
    """The path of the master file."""
    envelope = {"Envelope": {"CounterParty": "ACME", "NettingSetId": netting_set}}
    setup = "asofDate=2025-10-15 inputPath=Input marketDataFile=market.txt fixingDataFile=fixings.txt"
    setup += " curveConfigFile=curves.xml conventionsFile=conventions.xml"
    setup += " marketConfigFile=today.xml portfolioFile=portfolio.xml"
    analytics = {
        'Analytic type="simulation"': parameters("active=Y simulationConfigFile=simulation.xml"),
        'Analytic type="xva"': parameters(
            "active=Y csaFile=netting.xml dvaName=BANK fva=Y fvaBorrowingCurve=BORROW kva=Y"
        ),
    }
    files = {
        "ore.xml": xml("ORE", {"Setup": parameters(setup), "Analytics": analytics}),
        "portfolio.xml": xml("Portfolio", {f'Trade id="{name}"': envelope | one for name, one in trades.items()}),
        "netting.xml": xml("NettingSetDefinitions", {"NettingSet": NETTING}),
        "conventions.xml": xml("Conventions", CONVENTIONS),
        "curves.xml": xml("CurveConfiguration", CURVES),
        "today.xml": xml("TodaysMarket", TODAY),
        "simulation.xml": xml("Simulation", SIMULATION),
        "market.txt": "# synthetic\n" + "".join(f"20251015 {key} {value}\n" for key, value in MARKET.items()),
        "fixings.txt": "".join(f"{key} {value}\n" for key, value in FIXINGS.items()),
    }
    (folder / "Input").mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / "Input" / name).write_text(text)
    return folder / "Input" / "ore.xml"

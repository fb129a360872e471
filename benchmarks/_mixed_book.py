"""The second book beside ORE: swaps in three currencies, FX forwards and Bermudans, under one CSA. It is synthetic."""

import csv
from pathlib import Path

import numpy as np

from benchmarks import _mixed_market, _ore
from benchmarks._book import figures_and_jacobian
from benchmarks._measure import Timing, warm
from benchmarks._mixed_market import MARGIN_PERIOD, MINIMUM_TRANSFER, SPOTS, TODAY, Bump, par_rate
from benchmarks._ore import Elements, swap_legs, terms, xml

Figures = dict[str, float]
# ORE's two fast routes to a cube of values, which its usual post-processor then collateralises. The graph regresses
# the netting set's linear trades together, which it can because the book is one netting set.
ROUTES = {
    "AMC": "amcCg=Disabled",
    "AMC on the computation graph": "amcCg=CubeGeneration xvaCgTradeLevelBreakDown=false xvaCgRegressionOrder=4",
}
# Its slow route, which prices each trade on each path.
REVALUATION = "full revaluation"
SEED = 42
BUMPS = (
    Bump("swap/EUR-EURIBOR-6M/10Y", "IR_SWAP/RATE/EUR/2D/6M/10Y", 5e-4),
    Bump("swaption/EUR-EURIBOR-6M/5Yx15Y", "SWAPTION/RATE_NVOL/EUR/5Y/15Y/ATM", 2e-4),
)


def _csa(minimum_transfer: float) -> Elements:
    # There is no threshold, since ORE would set it against discounted values and we against the values themselves.
    return terms(
        "Bilateral=Bilateral CSACurrency=EUR Index=EUR-ESTER ThresholdPay=0 ThresholdReceive=0 "
        f"MinimumTransferAmountPay={minimum_transfer} MinimumTransferAmountReceive={minimum_transfer} "
        "CollateralCompoundingSpreadPay=0 CollateralCompoundingSpreadReceive=0",
        MarginPeriodOfRisk=f"{MARGIN_PERIOD // 7}W",
        IndependentAmount=terms("IndependentAmountHeld=0 IndependentAmountType=FIXED"),
        MarginingFrequency=terms("CallFrequency=1D PostFrequency=1D"),
        EligibleCollaterals={"Currencies": {"Currency": "EUR"}},
    )


def _trade(number: int, random: np.random.Generator) -> tuple[str, Elements]:
    """Return a trade's type and terms. Of each ten, one is a Bermudan, one an FX forward, and the rest are swaps."""
    kind, pays, notional = number % 10, bool(random.random() < 0.5), 1e6 * int(random.integers(1, 30))
    years, month, day = int(random.integers(3, 20)), int(random.integers(1, 10)), int(random.integers(11, 29))
    start, end = (f"{2026 + n}-{month:02}-{day}" for n in (0, years))
    if kind == 1:
        currency = list(SPOTS)[number // 10 % 2]
        amounts = {"EUR": notional, currency: round(notional * SPOTS[currency] * random.uniform(1, 1.08))}
        bought, sold = list(amounts)[:: 1 if pays else -1]
        forward = {"ValueDate": np.busday_offset(f"{2026 + years // 4}-{month:02}-{day}", 0, roll="forward")}
        forward |= {"BoughtCurrency": bought, "BoughtAmount": amounts[bought]}
        return "FxForward", forward | {"SoldCurrency": sold, "SoldAmount": amounts[sold]}
    index = {2: "USD-SOFR", 3: "USD-SOFR", 4: "GBP-SONIA"}.get(kind, "EUR-EURIBOR-6M")
    rate = round(par_rate(index, years) + random.uniform(-0.004, 0.004), 5)
    legs = {"LegData": swap_legs(index, notional, start, end, rate, pays=pays)}
    if kind:
        return "Swap", legs
    dates = [np.busday_offset(f"{2026 + n}-{month:02}-{day - 1}", -5, roll="backward") for n in range(1, years)]
    side = "Short" if number % 30 == 20 else "Long"
    option = terms(f"LongShort={side} Style=Bermudan Settlement=Physical", ExerciseDates={"ExerciseDate": dates})
    return "Swaption", {"OptionData": option} | legs


def _parameters(text: str) -> Elements:
    return {f'Parameter name="{name}"': value for name, value in terms(text).items()}


def _engines(engine: str, settings: str) -> str:
    models = {"Swap": "CrossAssetModel", "FxForward": "CrossAssetModel", "BermudanSwaption": "LGM"}
    products = {
        f'Product type="{product}"': terms(f"Model={model} ModelParameters= Engine={engine}")
        | {"EngineParameters": _parameters(settings)}
        for product, model in models.items()
    }
    return xml("PricingEngines", products)


def write(
    folder: Path, route: str, trades: int, paths: int, bump: Bump | None = None, seed: int = SEED, plain: bool = False
) -> Path:
    """Write ORE's set-up for one of its routes, and return the master file.

    The `seed` is that of the paths. A `plain` book has no Bermudans and no minimum transfer.
    """
    random, inputs = np.random.default_rng(0), folder / "Input"
    training = f"Training.Sequence=Burley2020SobolBrownianBridge Training.Seed={1000 + seed}"
    training += f" Training.Samples={paths}"
    training += " Training.BasisFunction=Monomial Training.BasisFunctionOrder=4 Pricing.Sequence=SobolBrownianBridge"
    training += " Pricing.Seed=17 Pricing.Samples=0 BrownianBridgeOrdering=Steps SobolDirectionIntegers=JoeKuoD7"
    training += " MinObsDate=true RegressionOnExerciseOnly=false RegressorModel=Simple"
    setup = _parameters(
        f"asofDate={TODAY} logFile=log.txt logMask=15 marketDataFile=market.txt fixingDataFile=fixings.txt "
        "implyTodaysFixings=Y curveConfigFile=curves.xml conventionsFile=conventions.xml marketConfigFile=today.xml "
        "pricingEnginesFile=engines.xml portfolioFile=portfolio.xml observationModel=Disable nThreads=1"
    ) | {'Parameter name="inputPath"': inputs, 'Parameter name="outputPath"': folder / "Output"}
    analytics = {
        'Analytic type="simulation"': _parameters(
            "active=Y baseCurrency=EUR simulationConfigFile=simulation.xml pricingEnginesFile=engines.xml "
            "amcTradeTypes=Swap,Swaption,FxForward amcPricingEnginesFile=amc.xml amcCgPricingEnginesFile=graph.xml "
            + ("amc=N" if route == REVALUATION else f"amc=Y {ROUTES[route]}")
        ),
        'Analytic type="xva"': _parameters(
            "active=Y baseCurrency=EUR csaFile=netting.xml cva=Y dva=Y dvaName=BANK calculationType=NoLag "
            "mporCashFlowMode=NonePay fullInitialCollateralisation=false exposureProfiles=Y exposureProfilesByTrade=N"
        ),
    }
    netting_set = terms("NettingSetId=CSA ActiveCSAFlag=true", CSADetails=_csa(0 if plain else MINIMUM_TRANSFER))
    book = {f"T{n:04}": _trade(n, random) for n in range(trades)}
    book = {name: trade for name, trade in book.items() if not (plain and trade[0] == "Swaption")}
    files = _mixed_market.files(paths, bump, seed) | {
        "ore.xml": xml("ORE", {"Setup": setup, "Analytics": analytics}),
        "portfolio.xml": _ore.portfolio(book, "CSA"),
        "netting.xml": xml("NettingSetDefinitions", {"NettingSet": netting_set}),
        "engines.xml": (_ore.HERE / "ore" / "engines.xml").read_text(),
        "amc.xml": _engines("AMC", training),
        "graph.xml": _engines("AMCCG", ""),
    }
    inputs.mkdir(parents=True)
    for name, text in files.items():
        (inputs / name).write_text(text)
    return inputs / "ore.xml"


def through_ore(
    folder: Path, route: str, trades: int, paths: int, bump: Bump | None = None, seed: int = SEED, plain: bool = False
) -> tuple[Timing, Figures]:
    """Return ORE's seconds by one route, and its CVA and DVA in our signs."""
    timing = _ore.run(write(folder, route, trades, paths, bump, seed, plain), folder / "Output")
    with (folder / "Output" / "xva.csv").open(newline="") as file:
        row = next(row for row in csv.DictReader(file) if not row["#TradeId"])
    return timing, {"cva": float(row["CVA"]), "dva": -float(row["DVA"])}


def reports(folder: Path, trades: int, bump: Bump | None = None) -> Path:
    """Have ORE report the book's flows, today's curves and the calibrated model, and return the folder."""
    analytics = {
        'Analytic type="cashflow"': _parameters("active=Y outputFileName=flows.csv"),
        'Analytic type="curves"': _parameters("active=Y configuration=default grid=252,1M outputFileName=curves.csv"),
        'Analytic type="calibration"': _parameters("active=Y configFile=simulation.xml outputFile=calibration.csv"),
    }
    master = write(folder, "AMC", trades, 1, bump)
    master.write_text(master.read_text().partition("<Analytics>")[0] + xml("Analytics", analytics) + "</ORE>")
    _ore.run(master, folder / "Output")
    return folder


def as_job(folder: Path, trades: int, paths: int, plain: bool = False) -> Path:
    """Write the job that `import_ore` makes of ORE's set-up, with no flows in the margin period. Return its folder."""
    import xvajax

    xvajax.import_ore(write(folder / "set-up", "AMC", trades, paths, plain=plain), folder / "imported")
    job = xvajax.load(folder / "imported")
    job.replace(netting_sets=[csa.replace(margin_flows="unpaid") for csa in job.netting_sets]).save(folder / "job")
    return folder / "job"


def warm_times(job: Path) -> dict[str, Timing]:
    """Return our warm seconds, by the name of the work."""
    import xvajax

    engine = xvajax.Engine(xvajax.load(job))
    return {"CVA and DVA": warm(engine.xva, engine.quotes), "with their jacobian": figures_and_jacobian(engine)}

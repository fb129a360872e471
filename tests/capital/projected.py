"""The job that `brute_force` projects, with SA-CVA as KVA's charge for CVA."""

import xvajax
from tests.capital import brute_force as brute
from tests.support import E6, ESTR, ONE_CURRENCY, SOFR, TODAY, credit, receipt, small_job, swap

PARTIES = [
    {"counterparty": "A", "rating": "BBB", "sector": "industrials"},
    {"counterparty": "B", "rating": "BB", "sector": "consumer"},
    {"counterparty": "MAIN", "rating": "A", "sector": "other"},
]
HEDGES = [
    {"quote": "cds/A/5Y", "side": "buy", "notional": brute.HEDGES["A"]},
    {"quote": "cds/MAIN/5Y", "side": "buy", "notional": brute.HEDGES["MAIN"], "counterparty": "B", "relation": "index"},
    {"quote": f"ois/{ESTR}/5Y", "side": "receive", "notional": brute.HEDGES["swap"]},
]
CAPITAL = {"cost": brute.COST, "cva": "standardised", "allocation": "book"}


def projected_job(hedges=HEDGES, capital=None, **changes):
    quotes = {"fx/EURUSD": brute.SPOT}
    for index in (ESTR, SOFR):
        quotes |= {f"ois/{index}/{years}Y": rate for years, rate in enumerate(brute.PAR[index[:3]], 1)}
    for name, spreads in brute.SPREADS.items():
        quotes |= {f"cds/{name}/{years}Y": spread for years, spread in zip(brute.CDS_TENORS, spreads, strict=True)}
        quotes[f"recovery/{name}"] = 1 - brute.LOSS
    terms = {"index": ESTR, "start": TODAY, "end": "2033-10-15", "rate": brute.SWAP_RATE, "payment_lag": 0}
    fields = {
        "as_of": TODAY,
        "currency": "EUR",
        "simulation": {"paths": 4096, "grid": "1Y", "horizon": "2033-10-17", "seed": 1},
        "models": {
            "rates": {
                "EUR": {"mean_reversion": brute.REVERSION, "volatility": brute.RATE_VOLATILITY},
                "USD": {"mean_reversion": brute.REVERSION, "volatility": 0},
            },
            "fx": {"EURUSD": {"volatility": brute.FX_VOLATILITY}},
        },
        "capital": CAPITAL | (capital or {}),
        "credit": {"indices": ["MAIN"]},
        "quotes": quotes,
        "trades": [
            swap(notional=brute.SWAP_NOTIONAL, **terms),
            receipt("IN", "B", "USD", "2031-10-15", brute.DOLLARS),
            receipt("OUT", "B", "EUR", "2031-10-15", brute.DOLLARS / brute.FORWARD_STRIKE, "pay"),
        ],
        "netting_sets": [{"netting_set": name, "counterparty": name} for name in "AB"],
        "counterparties": PARTIES,
        "held_hedges": hedges,
    }
    return xvajax.Job(**(fields | changes))


def only(risk_class):
    """Return changes to the rules that leave one of the brute force's classes alone with any weight."""
    usual, counts = xvajax.regulation.rules()["sa_cva"], {name: name == risk_class for name in brute.CLASSES}
    spreads = usual["counterparty"]["weights"].items()
    rates = [weight * counts["rates delta"] for weight in usual["rates"]["weights"]]
    changes = {
        "counterparty": {"weights": {key: [w * counts["spread delta"] for w in pair] for key, pair in spreads}},
        "rates": {"weights": rates, "vega_weight": int(counts["rates vega"])},
        "fx": {"weight": usual["fx"]["weight"] * counts["fx delta"], "vega_weight": int(counts["fx vega"])},
        "reference": {"weights": [w * (risk_class == "reference delta") for w in usual["reference"]["weights"]]},
    }
    return {"rules": {"sa_cva": changes}}


def mixed_job(capital=None, **changes):
    """A swap under a CSA, credit protection from a name with a loading, and a swaption from a name with a proxy."""
    quotes = ONE_CURRENCY | credit("MAIN", 0.006) | credit("DELTA", 0.02)
    protection = {"reference": "DELTA", "currency": "EUR", "rate": 0.01, "start": "2025-10-16", "end": "2030-12-20"}
    option = {
        "index": E6,
        "strike": 0.025,
        "option": "payer",
        "exercise": "2028-10-13",
        "start": "2028-10-17",
        "end": "2032-10-17",
    }
    fields = {
        "quotes": quotes | {"credit_loading/DELTA": 0.5, "credit_loading/B": 0.4},
        "trades": [
            swap(notional=3e7, end="2032-10-17", rate=0.0255),
            swap("PAY", "B", side="pay", notional=3e6, end="2031-10-17", rate=0.022),
            xvajax.Cds(trade="CDS", netting_set="B", side="buy", notional=4e6, **protection),
            xvajax.Swaption(trade="OPTION", netting_set="C", side="buy", notional=1e7, **option),
        ],
        "netting_sets": [
            {"netting_set": "A", "counterparty": "A", "threshold": 3e5, "margin_period": "2W"},
            *({"netting_set": name, "counterparty": name} for name in "BC"),
        ],
        "counterparties": [
            *PARTIES,
            {"counterparty": "C", "rating": "BBB", "sector": "industrials", "proxy": "MAIN", "beta": 2, "group": "A"},
            {"counterparty": "DELTA", "rating": "BB", "sector": "technology"},
        ],
        "credit": {"indices": ["MAIN"]},
        "held_hedges": [
            *(hedge | {"notional": 5e4} for hedge in HEDGES[:2]),
            {"quote": f"swap/{E6}/5Y", "side": "pay", "notional": 5e4},
            {"quote": f"swaption/{E6}/3Yx7Y", "side": "buy", "notional": 5e4},
        ],
        "capital": CAPITAL | (capital or {}),
        "simulation": {"paths": 1024, "grid": "1Y", "horizon": "2032-10-18", "seed": 1},
    }
    return small_job(**(fields | changes))

"""The formulas alone, against published cases. Each case in `published.json` names its source."""

import datetime as dt
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from xvajax import InputError, regulation

CASES = json.loads(Path(__file__).with_name("published.json").read_text())
CLASSES = {"IR": "rates", "FX": "fx", "CCS": "counterparty", "RCS": "reference", "EQ": "equity", "CM": "commodity"}
SUBCLASSES = {"IG_index": "investment-grade-index", "oil_gas": "commodity", "metals": "commodity"}
GRADES = {"IG": "A", "HY": "BB"}


def sa_ccr(given):
    trades = []
    for one in given["trades"]:
        trade = {
            "asset_class": CLASSES.get(one["asset_class"], one["asset_class"]),
            "maturity": one["M"],
            "start": one.get("S"),
        }
        trade |= {"notional": one["direction"] * one["notional"], "value": one["mtm"], "end": one.get("E")}
        trade |= {"subclass": SUBCLASSES.get(one.get("subclass"), one.get("subclass"))}
        trade |= {key: one.get(key) for key in ("hedging_set", "reference")}
        if option := one.get("option"):
            trade |= {"option": option["type"], "price": option["P"], "strike": option["K"], "expiry": option["T"]}
        trades.append(trade)
    terms = {}
    if margin := given["margin"]:
        terms = {"margin_days": margin["mpor_days"], "threshold": margin["TH"], "minimum_transfer": margin["MTA"]}
        terms["independent_collateral"] = margin["NICA"]
    found = regulation.sa_ccr(trades, collateral=given["C"], **terms)
    return {
        "EAD": found["ead"],
        "RC": found["replacement_cost"],
        "addon": found["add_on"],
        "multiplier": found["multiplier"],
    }


def sa_ccr_rc(given):
    trade = {"asset_class": "rates", "hedging_set": "EUR", "notional": 1, "maturity": 1, "value": given["V"]}
    terms = {"threshold": given["TH"], "minimum_transfer": given["MTA"], "independent_collateral": given["NICA"]}
    return {"RC": regulation.sa_ccr([trade], collateral=given["C"], margin_days=10, **terms)["replacement_cost"]}


def sa_ccr_from_adjusted_notional(given):
    trades = [
        one | {"notional": one["adjusted_notional"] * 0.05 / -np.expm1(-0.05 * one["E"]), "mtm": given["V"] / 2}
        for one in given["trades"]
    ]
    return sa_ccr(given | {"trades": trades})


def ba_cva(given):
    sets = [
        {
            "counterparty": one["id"],
            "sector": one["sector"],
            "rating": GRADES[one["quality"]],
            "ead": one["EAD"],
            "maturity": one["M"],
        }
        for one in given["counterparties"]
    ]
    hedges = [
        {
            "counterparty": one.get("counterparty"),
            "relation": relation,
            "notional": one["B"],
            "maturity": one["M"],
            "rating": "A",
            "sector": "financials",
        }
        for key, relation in (("single_name_hedges", "direct"), ("index_hedges", "index"))
        for one in given.get(key, ())
    ]
    found = regulation.ba_cva(sets, hedges)
    return {"capital": found["capital"], "K_reduced": found["reduced"], "K_hedged": found["hedged"]}


def sa_cva(given):
    rows = []
    for risk_class, measure, bucket, factor, cva, hedge in given["rows"]:
        row = {"risk_class": CLASSES[risk_class], "measure": measure, "bucket": bucket, "cva": cva, "hedge": hedge}
        if risk_class == "CCS":
            name, group, quality, factor = factor.split("|")
            row |= {"name": name, "group": group, "investment_grade": quality == "IG"}
        rows.append(row | {"factor": "all" if factor == "rates" else factor.upper() if factor[0].isdigit() else factor})
    short, found = {name: code for code, name in CLASSES.items()}, {}
    for risk_class, measure, bucket, capital in regulation.sa_cva(rows, given["reporting_currency"]).itertuples(
        index=False
    ):
        key = f"{short.get(risk_class)}.{measure}"
        found["capital" if measure == "(all)" else f"K.{key}" if bucket == "(all)" else f"Kb.{key}.{bucket}"] = capital
    return found


def irb(given):
    if given["financial_multiplier"]:
        return {
            f"RW_percent.M_{m}": 100 * regulation.irb_weight(given["PD"], given["LGD"], m, financial=True)
            for m in given["M"]
        }
    return {
        f"RW_percent.sales_{sales}": [
            100 * regulation.irb_weight(p, given["LGD"], given["M"], sales=sales) for p in given["PD"]
        ]
        for sales in given["sales_eur_m"]
    }


def output_floor(given):
    amounts = given["RWA_modelled"], given["RWA_standardised"], given["floor"]
    return {
        "RWA": regulation.floored_rwa(*amounts),
        "RWA_with_cap": regulation.floored_rwa(*amounts, cap=given["transitional_cap"]),
    }


def im_schedule(given):
    today = dt.date.fromisoformat(given["as_of"])
    found = regulation.schedule_margin(
        [
            {
                "asset_class": "rates",
                "notional": one["notional"],
                "value": one["pv"],
                "maturity": (dt.date.fromisoformat(one["end_date"]) - today).days / 365,
            }
            for one in given["trades"]
        ]
    )
    return {"gross_IM": found["gross"], "IM.collect": found["received"], "IM.post": found["posted"]}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_published_case(case):
    found = globals()[case["kind"]](case["inputs"])
    shared = found.keys() & case["recomputed"].keys()
    assert shared
    for key in shared:
        assert found[key] == pytest.approx(case["recomputed"][key], rel=1e-10, abs=1e-12), key
        if (printed := (case["published"] or {}).get(key)) is not None:
            half_a_digit = 0.5 * 10.0 ** -len(str(printed).partition(".")[2])
            assert found[key] == pytest.approx(printed, abs=case["tolerance"] or half_a_digit), key


def test_equity_fx_tranche_basis_and_volatility_add_ons_by_hand():
    def add_on(*trades):
        return regulation.sa_ccr([{"notional": 100, "maturity": 1} | trade for trade in trades])["add_on"]

    name, index = (
        {"asset_class": "equity", "reference": kind, "subclass": kind} for kind in ("equity-name", "equity-index")
    )
    assert add_on(name, index | {"notional": -100}) == pytest.approx(
        np.sqrt((16 - 16) ** 2 + 0.75 * 32**2 + 0.36 * 20**2)
    )
    fx = {"asset_class": "fx", "hedging_set": "EURUSD"}
    assert add_on(fx, fx | {"notional": -30}, fx | {"hedging_set": "EURGBP"}) == pytest.approx(0.04 * 170)
    assert add_on(fx | {"kind": "volatility"}, fx | {"notional": -100}) == pytest.approx(20 + 4)
    duration = (1 - np.exp(-0.05)) / 0.05
    assert add_on({"asset_class": "rates", "hedging_set": "3v6", "kind": "basis"}) == pytest.approx(0.25 * duration)
    tranche = {
        "asset_class": "credit",
        "reference": "X",
        "subclass": "investment-grade-index",
        "attachment": 0.03,
        "detachment": 0.07,
    }
    assert add_on(tranche) == pytest.approx(0.38 * duration * 15 / (1.42 * 1.98))


SWAP = {"asset_class": "rates", "hedging_set": "EUR", "notional": 1e7, "maturity": 10}


def test_a_lone_swap_an_empty_set_a_negative_forward_and_the_cap():
    assert regulation.sa_ccr([SWAP])["ead"] == pytest.approx(550857, abs=0.5)
    assert regulation.sa_ccr([], margin_days=10, threshold=5e6)["ead"] == 0
    swaption = SWAP | {"option": "call", "price": -0.004, "strike": -0.002, "expiry": 1, "start": 1}
    assert 0 < regulation.sa_ccr([swaption])["ead"] < 550857
    assert regulation.sa_ccr([SWAP], margin_days=10, threshold=5e6)["ead"] == regulation.sa_ccr([SWAP])["ead"]
    assert regulation.leverage_exposure([SWAP | {"value": 3e5}], cash_margin=1e5, margin_days=10) == pytest.approx(
        2.8e5 + 0.3 * 550857, abs=0.5
    )


def test_parameters_can_be_replaced_and_a_misspelt_one_is_refused():
    assert regulation.sa_ccr([SWAP], rules={"sa_ccr": {"alpha": 1}})["ead"] == pytest.approx(550857 / 1.4, abs=0.5)
    assert (
        regulation.risk_weight("BBB-", "consumer"),
        regulation.risk_weight("BBB", "consumer", rules=regulation.rules("basel-2011")),
    ) == (0.75, 1)
    with pytest.raises(InputError, match=r"rules.sa_ccr.alhpa: is not a parameter; did you mean 'alpha'"):
        regulation.rules(changes={"sa_ccr": {"alhpa": 1}})


def test_effective_epe_never_falls_and_stops_at_a_year_or_at_maturity():
    assert regulation.effective_epe([0, 0.25, 0.5, 1.5, 3], [2, 1, 4, 3, 9]) == pytest.approx(0.25 * 2 + 0.75 * 4)
    assert regulation.effective_epe([0, 0.25, 0.5], [0, 2, 6]) == pytest.approx(4)


def test_greens_ladder_and_older_formulas():
    """Green (2016): Table 12.6; and (12.14) over (12.13) for 1, 10 and 100 equal names."""
    swap = [{"notional": 100, "maturity": 0.26}, {"notional": -100, "maturity": 10, "coupon": "2.7%"}]
    assert regulation.maturity_ladder(swap) == pytest.approx(5.45)
    for count, ratio in ((1, 0.5), (10, 0.8771), (100, 0.9853)):
        names = [{"counterparty": n, "rating": "A", "ead": 1, "maturity": 4} for n in range(count)]
        large_book = 1.165 * count * 0.008 * (1 - np.exp(-0.2)) / 0.05
        assert large_book / regulation.ba_cva(names, rules=regulation.rules("basel-2011"))["capital"] == pytest.approx(
            ratio, abs=5e-5
        )
    trades = [
        {"asset_class": "rates", "notional": 100, "maturity": 7, "value": 4},
        {"asset_class": "fx", "notional": 50, "maturity": 1, "value": -3},
    ]
    assert regulation.cem(trades) == pytest.approx(1 + (0.4 + 0.6 / 4) * (1.5 + 0.5))


@pytest.mark.parametrize("formula", [regulation.sa_ccr, regulation.leverage_exposure])
@pytest.mark.parametrize("detachment", [0.03, 0.07])
def test_a_tranche_must_detach_above_its_attachment(formula, detachment):
    index = {"asset_class": "credit", "reference": "X", "subclass": "speculative-index", "notional": 1, "maturity": 5}
    with pytest.raises(InputError, match=f"detachment: {detachment} is not above the attachment"):
        formula([index | {"attachment": 0.07, "detachment": detachment}])


def test_a_small_financial_institution_has_no_relief_for_its_size():
    """CRE31.7 covers unregulated institutions of any size, and its correlation has no term for sales."""
    weight = partial(regulation.irb_weight, 0.01, 0.45)
    assert weight(sales=5) < weight() < weight(financial=True) == weight(financial=True, sales=5)

"""Turns ORE's definition of a netting set into a row of `netting_sets.csv`."""

from xvajax._records import parse_currency
from xvajax.conventions import parse_period, parse_tenor
from xvajax.ore._market import OreMarket
from xvajax.ore._parts import Part, among, unsupported
from xvajax.ore._xml import Node


def netting_id(owner: Node) -> str:
    """Return the netting set's id in a definition or in a trade's envelope. It is empty if there is none."""
    return owner.text("NettingSetId") or owner.text("NettingSetDetails/NettingSetId")


def agreement(definition: Node, market: OreMarket) -> Part:
    """Return a part whose one row has a netting set's collateral terms, with amounts in the base currency.

    ORE's `Receive` is what the counterparty posts, and `Pay` is what the bank posts.
    """
    part = Part(rows=[row := dict[str, object]()])
    if not definition.flag("ActiveCSAFlag", bool(definition.all("CSADetails/*"))):
        return part
    csa, price = definition.child("CSADetails"), 1.0
    if (currency := csa.get("CSACurrency", parse_currency) or market.base) != market.base:
        pair, spot = market.rate(currency)
        row["collateral_currency"], price = currency, spot if pair[:3] == currency else 1 / spot
        part.needs.append(("currency", currency))
        part.approximated(csa, f"amounts are fixed in {market.base} at today's rate")
    sides = {"counterparty": "Receive", "bank": "Pay"}
    posting = {"Bilateral": list(sides), "CallOnly": ["counterparty"], "PostOnly": ["bank"]}
    kind = among(csa, "Bilateral", *posting)
    for side in posting[kind]:
        row[f"{side}_threshold"] = price * csa.amount(f"Threshold{sides[side]}")
        row[f"{side}_minimum_transfer"] = price * csa.amount(f"MinimumTransferAmount{sides[side]}")
    row["independent_amount"] = price * csa.amount("IndependentAmount/IndependentAmountHeld") or None
    period = csa.get("MarginPeriodOfRisk", parse_tenor) or parse_tenor("0D")
    row["margin_period"] = str(period) if period.years else "0D"
    calls, posts = (csa.get(f"MarginingFrequency/{tag}Frequency", parse_period) for tag in ("Call", "Post"))
    row["call_frequency"] = calls and str(calls)
    spreads = [csa.amount(f"CollateralCompoundingSpread{tag}") for tag in sides.values()]
    row["collateral_spread"] = spreads[0] or None
    if calls != posts or spreads[0] != spreads[1]:
        part.approximated(csa, "what we post has the frequency and the spread of what we receive")
    if csa.flag("ApplyInitialMargin"):
        part.left_out(csa, "initial margin; set initial_margin in netting_sets.csv")
    if row["independent_amount"] and (kind != "Bilateral" or any(row[f"{side}_threshold"] for side in sides)):
        part.approximated(csa, "the independent amount is always held, and is not set against the thresholds")
    if index := csa.text("Index"):
        part.approximated(csa, f"collateral earns its currency's discount rate, whether or not that is {index}")
    # These bear only on a side that never posts, on initial margin, or on a choice of collateral: none is imported.
    csa.pass_over("ThresholdPay", "ThresholdReceive", "MinimumTransferAmountPay", "MinimumTransferAmountReceive")
    csa.pass_over("IndependentAmount/IndependentAmountType", "InitialMarginType", "CalculateVMAmount")
    csa.pass_over("CalculateIMAmount", "NonExemptIMRegulations", "EligibleCollaterals")
    for node in csa.unread():
        raise unsupported(node)
    if period.years:
        part.approximated(csa, "a default falls on a grid date and is closed out a margin period later")
    return part

"""The regulatory formulas on their own, without a job.

Tables are DataFrames or lists of dicts, times are years, and amounts are in one currency. A function that needs
regulatory parameters takes `rules`: a whole set from `rules()`, or only those to change. The rest are those of
`basel-2023`, or of `basel-2011` for `cem` and `maturity_ladder`.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from xvajax._errors import InputError, choices, located
from xvajax._records import Amount, Name, Number, Positive, Record, Share, parse_amount
from xvajax.capital import (
    ComingYear,
    CreditProtection,
    CvaCharge,
    Factor,
    RiskClass,
    Rules,
    SaCcrTrade,
    SaCva,
    Sector,
    add_on,
    cva_weight,
    discounted_maturity,
    gross_factor,
    hedge_terms,
    irb_weight as _irb_weight,
    ladder_band,
    ladder_charge,
    least_margin_days,
    multiplier as _multiplier,
    risk_weight as _risk_weight,
    rules,
    uncovered,
)
from xvajax.exposure import netting_benefit
from xvajax.job import records
from xvajax.market import Rating
from xvajax.products import NotNegative

__all__ = [
    "ba_cva",
    "cem",
    "effective_epe",
    "floored_rwa",
    "irb_weight",
    "leverage_exposure",
    "maturity_ladder",
    "risk_weight",
    "rules",
    "sa_ccr",
    "sa_cva",
    "schedule_margin",
]


def _or_usual(given: Rules | None, regime: str = "basel-2023") -> Rules:
    return rules(regime, given)


def sa_ccr(
    trades: Any,
    *,
    collateral: float = 0.0,
    margin_days: float | None = None,
    threshold: float = 0.0,
    minimum_transfer: float = 0.0,
    independent_collateral: float = 0.0,
    netting: bool = True,
    rules: Rules | None = None,
) -> dict[str, float]:
    """Return a netting set's exposure at default under SA-CCR: EAD = α·(RC + multiplier·AddOn).

    With V the trades' value and C the collateral, RC = max(V − C, 0), or max(V − C, TH + MTA − NICA, 0) if the set is
    margined. The multiplier is min(1, floor + (1 − floor)·exp((V − C) / (2·(1 − floor)·AddOn))).

    Args:
        trades: a table with `asset_class, notional, maturity, value`, and the further columns that each trade needs.
            `notional` is positive if the value rises with the main risk factor, or for bought options or protection.
            `value` is positive for an asset of the bank.
        collateral: C, all the collateral that is held, after haircuts. It is negative if the bank has posted.
        margin_days: the margin period in business days, which is raised to the regulatory floor. The set is margined
            if this is given.
        threshold: TH, the threshold of a margined set.
        minimum_transfer: MTA, the minimum transfer amount of a margined set.
        independent_collateral: NICA, the part of a margined set's `collateral` that is not variation margin.
        netting: if false, each trade is a set of its own. The figures are summed, and the multipliers averaged by
            add-on. A sold option then has no EAD unless it has an `unpaid_premium`, and that of sold protection is at
            most its `unpaid_premium`, if that is given.
        rules: changes to the parameters of `basel-2023`.

    Returns:
        The amounts `ead`, `replacement_cost` and `add_on`, and the `multiplier`. The `ead` of a margined set is capped
        at the unmargined figure.
    """
    rows, parameters = records("trades", SaCcrTrade, trades), _or_usual(rules)
    collateral, least_cost = parse_amount(collateral), sum(map(parse_amount, (threshold, minimum_transfer)))
    least_cost -= parse_amount(independent_collateral)
    if margin_days is None and (threshold or minimum_transfer or independent_collateral):
        problem = "is missing, and the threshold and the like apply to a margined set only"
        raise InputError(f"{problem}; give it", "margin_days")
    if not netting and (collateral or margin_days is not None):
        raise InputError("is false, and collateral and margin apply to a netting set only; remove one", "netting")

    def figures(rows: Sequence[SaCcrTrade], days: float | None, least_cost: float) -> dict[str, float]:
        net = sum(row.value for row in rows) - collateral
        size, cost = add_on(rows, days, parameters), max(net, least_cost, 0.0)
        floor = parameters["sa_ccr"]["multiplier_floor"]
        multiplier = float(_multiplier(np.array(min(net, 0.0)), np.array(size), floor))
        ead = parameters["sa_ccr"]["alpha"] * (cost + multiplier * size)
        return {"ead": ead, "replacement_cost": cost, "multiplier": multiplier, "add_on": size}

    if rows and not netting:
        by_trade = pd.DataFrame([figures([row], None, 0.0) for row in rows])
        by_trade["ead"] = by_trade["ead"].clip(upper=pd.Series([row.largest_ead() for row in rows]))
        weights = by_trade["add_on"] if by_trade["add_on"].any() else None
        sums = {str(name): float(total) for name, total in by_trade.sum().items()}
        return sums | {"multiplier": float(np.average(by_trade["multiplier"], weights=weights))}
    unmargined = figures(rows, None, 0.0)
    if margin_days is None:
        return unmargined
    margined = figures(rows, _margin_period(margin_days, rows, parameters), least_cost)
    return margined | {"ead": min(margined["ead"], unmargined["ead"])}


def _margin_period(given: float, trades: Sequence[SaCcrTrade], rules: Rules) -> float:
    return max(parse_amount(given), float(least_margin_days(len(trades), rules)))


def leverage_exposure(
    trades: Any, *, cash_margin: float = 0.0, margin_days: float | None = None, rules: Rules | None = None
) -> float:
    """Return a netting set's leverage exposure: α·((V − cash margin)⁺ + AddOn) + the notional of sold protection.

    Protection that is bought on the same reference and tranche, for at least as long, comes off that notional. A sold
    call on a credit spread counts as sold protection, and a bought one offsets nothing.

    Args:
        trades: a table as for `sa_ccr`. V is the sum of their values.
        cash_margin: the net cash variation margin that is held.
        margin_days: the margin period in business days, if the set is margined. It is raised to the regulatory floor.
        rules: changes to the parameters of `basel-2023`.

    Returns:
        The exposure, as an amount of 0 or more.
    """
    rows, parameters = records("trades", SaCcrTrade, trades), _or_usual(rules)
    days = None if margin_days is None else _margin_period(margin_days, rows, parameters)
    cost = max(sum(row.value for row in rows) - parse_amount(cash_margin), 0.0)
    covers = [
        CreditProtection(
            (row.reference, row.attachment or 0, row.detachment or 1), row.notional, row.end or row.maturity
        )
        for row in rows
        if row.asset_class == "credit" and row.kind == "outright"
        if not row.option or (row.option == "call" and row.notional < 0)
    ]
    return parameters["leverage"]["alpha"] * (cost + add_on(rows, days, parameters)) + float(uncovered(covers).sum())


def effective_epe(times: Sequence[float], expected_exposure: Sequence[float]) -> float:
    """Return effective EPE: the first year's average of the running maximum of expected exposure.

    Args:
        times: two or more times in years, which rise from 0 to the last maturity.
        expected_exposure: the expected exposure at each time.

    Returns:
        Σ Δt·(the greatest exposure up to the end of that step) / Σ Δt, in the unit of the exposure. The sums run over
        the first year, or to the last time if that is sooner.

    Exposure that falls from 4 to 2 in the second half of the year still counts as 4:

    >>> effective_epe([0, 0.5, 1], [0, 4, 2])
    4.0
    """
    at, exposure = np.asarray(times, float), np.asarray(expected_exposure, float)
    if at.ndim != 1 or at.shape != exposure.shape or len(at) < 2 or at[0] != 0 or not (np.diff(at) > 0).all():
        raise InputError("needs an exposure for each of two or more times, which rise from 0", "times")
    year = ComingYear.of(at, at[-1:])
    return float(year.effective(exposure[:, None], np.ones((len(at), 1)))[0][0, 0])


class _Name(Record):
    rating: Rating = "unrated"
    sector: Sector = "other"


def risk_weight(rating: Any, sector: Any, *, rules: Rules | None = None) -> float:
    """Return a counterparty's standardised risk weight.

    Args:
        rating: a rating such as `BBB+` or `Baa1`, or `unrated`. The notch is ignored.
        sector: such as `sovereign`, `financials` or `industrials`. Financials count as banks, and all other sectors
            but sovereigns as corporates.
        rules: changes to the parameters of `basel-2023`.

    Returns:
        Risk-weighted assets per unit of EAD, so that 1 is 100%.
    """
    name = _Name(rating=rating, sector=sector)
    return _risk_weight(name.rating, name.sector, _or_usual(rules))


def irb_weight(
    default_probability: float,
    loss_given_default: float,
    maturity: float = 2.5,
    *,
    financial: bool = False,
    sales: float = 50.0,
    rules: Rules | None = None,
) -> float:
    """Return the IRB risk weight of a corporate or of a financial institution.

    The weight is 12.5·K times the rules' scalar, where b = (0.11852 − 0.05478·ln PD)², R is the asset correlation, and
    K = LGD·(N((N⁻¹(PD) + √R·N⁻¹(0.999)) / √(1 − R)) − PD)·(1 + (M − 2.5)·b) / (1 − 1.5·b).

    Args:
        default_probability: PD over one year, as a decimal between 0 and 1. It is raised to the rules' floor.
        loss_given_default: LGD, as a decimal from 0 to 1.
        maturity: M, the effective maturity in years. It is held between 1 and 5.
        financial: whether the name is a large or an unregulated financial institution, whose R is scaled up (CRE31.7).
        sales: yearly sales in EUR millions, held between 5 and 50. They lower R by 0.04·(50 − sales) / 45, unless
            the name is `financial`.
        rules: changes to the parameters of `basel-2023`.

    Returns:
        Risk-weighted assets per unit of EAD, so that 1 is 100%.
    """
    if not (0 < default_probability < 1 and 0 <= loss_given_default <= 1):
        raise InputError("the default probability and the loss given default are decimals between 0 and 1")
    parameters = _or_usual(rules)["irb"]
    probability = max(default_probability, parameters["least_default_probability"])
    scale = parameters["financial_multiplier"] if financial else 1.0
    relief = 0.0 if financial else 0.04 * (50 - np.clip(sales, 5, 50)) / 45
    weight = _irb_weight(probability, loss_given_default, np.clip(maturity, 1, 5), scale, relief)
    return parameters["scalar"] * float(weight)


def floored_rwa(modelled: float, standardised: float, floor: float = 0.725, *, cap: float | None = None) -> float:
    """Return risk-weighted assets after the output floor.

    Args:
        modelled: risk-weighted assets by the bank's own models.
        standardised: risk-weighted assets by the standardised approaches.
        floor: the output floor, as a share of `standardised`.
        cap: during the phase-in, the most that the floor may add, as a share of `modelled`.

    Returns:
        max(modelled, floor·standardised), and at most (1 + cap)·modelled if there is a cap.
    """
    floored = max(modelled, floor * standardised)
    return floored if cap is None else min(floored, (1 + cap) * modelled)


class _Exposure(_Name):
    counterparty: Name
    ead: NotNegative
    maturity: Positive


class _Protection(_Name):
    notional: Amount
    maturity: Positive
    counterparty: Name | None = None
    relation: Literal["direct", "related", "sector", "index"] = "direct"


def ba_cva(netting_sets: Any, hedges: Any = (), *, imm: bool = False, rules: Rules | None = None) -> dict[str, float]:
    """Return CVA capital by the basic approach, BA-CVA.

    A counterparty's charge S is the sum over its netting sets of weight·EAD·M·DF / α, where M is the maturity, at least
    1, and M·DF = (1 − e^(−0.05 M)) / 0.05.

    Args:
        netting_sets: a table with `counterparty, rating, sector, ead, maturity`.
        hedges: a table of CDS with `notional, maturity, relation, counterparty`, and the `rating` and `sector` of the
            name that each is on. `notional` is positive for bought protection. `relation` is `direct`, `related`,
            `sector` or `index`.
        imm: whether the EADs are the internal model's, in which case DF is 1.
        rules: changes to the parameters of `basel-2023`. With `rules("basel-2011")` the charge is that regime's.

    Returns:
        Three amounts. `reduced` is √((ρ·Σ S)² + (1 − ρ²)·Σ S²), and `hedged` is that aggregate after the hedges.
        `capital` is scalar·(β·reduced + (1 − β)·hedged), where β is the rules' `unhedged_share`.
    """
    parameters, sizes = _or_usual(rules), defaultdict[str, float](float)
    for row in records("netting_sets", _Exposure, netting_sets):
        maturity = max(row.maturity, 1.0)
        lifetime = maturity if imm else float(discounted_maturity(maturity))
        weight = cva_weight(row.rating, row.sector, parameters)
        sizes[row.counterparty] += weight * lifetime * row.ead / parameters["cva"]["alpha"]
    names, terms = list(sizes), np.zeros((3, len(sizes) + 1))
    for hedge in records("hedges", _Protection, hedges):
        if hedge.relation != "index" and hedge.counterparty not in sizes:
            problem = f"{hedge.counterparty!r} has no netting set"
            raise InputError(f"{problem}; {choices(hedge.counterparty, names)}", hedge.origin.place)
        weight = cva_weight(hedge.rating, hedge.sector, parameters)
        column = -1 if hedge.relation == "index" else names.index(str(hedge.counterparty))
        terms[:, column] += hedge_terms(weight, hedge.notional, hedge.maturity, hedge.relation, parameters)
    charge = CvaCharge.of(np.zeros(terms.shape[1], int), parameters, hedges_count=True)
    charges = np.array([*sizes.values(), 0.0])
    reduced = float(charge.aggregate(charges)[0])
    hedged = float(charge.aggregate(charges - terms[0], terms[1], terms[2])[0])
    share = parameters["cva"]["unhedged_share"]
    capital = parameters["cva"]["scalar"] * (share * reduced + (1 - share) * hedged)
    return {"capital": capital, "reduced": reduced, "hedged": hedged}


class _Sensitivity(Record):
    risk_class: RiskClass
    measure: Literal["delta", "vega"]
    bucket: Name
    factor: Name = "all"
    name: Name = ""
    group: Name = ""
    investment_grade: bool = True
    cva: Number = 0.0
    hedge: Number = 0.0


def sa_cva(sensitivities: Any, currency: str, *, rules: Rules | None = None) -> pd.DataFrame:
    """Return CVA capital by the standardised approach, SA-CVA, for each bucket and risk class.

    A factor's weighted sensitivity is WS = weight·(cva − hedge). A bucket's capital is
    K = √(ΣΣ ρ·WS·WS + R·Σ (weight·hedge)²), where R is the hedging disallowance. That of a class is
    multiplier·√(Σ K² + ΣΣ γ·S·S) over pairs of different buckets, where S is a bucket's Σ WS held between −K and K.

    Args:
        sensitivities: a table with `risk_class, measure, bucket, factor, cva, hedge`. The last two are the derivatives
            of CVA and of the hedges' value, per unit of the factor. Counterparty spreads also have
            `name, group, investment_grade`.
        currency: the reporting currency, whose rates delta is weighted by tenor as the specified currencies' is.
        rules: changes to the parameters of `basel-2023`.

    Returns:
        A table of `risk_class, measure, bucket, capital`. The bucket `(all)` holds a class's capital, and the last row
        is the sum over the classes.
    """
    netted: dict[Factor, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for row in records("sensitivities", _Sensitivity, sensitivities):
        group = row.group or row.name
        factor = Factor(row.risk_class, row.measure, row.bucket, row.factor, row.name, group, row.investment_grade)
        netted[factor] += row.cva, row.hedge
    with located("sensitivities"):
        charge = SaCva.of(list(netted), currency, _or_usual(rules))
    classes, buckets = map(np.asarray, charge.capital(*np.reshape(list(netted.values()), (-1, 2)).T))
    labels = [*charge.buckets, *((*names, "(all)") for names in charge.classes), ("(all)",) * 3]
    table = pd.DataFrame(labels, columns=["risk_class", "measure", "bucket"])
    return table.assign(capital=[*buckets, *classes, classes.sum()])


class _GrossTrade(Record):
    asset_class: Name
    notional: NotNegative
    maturity: NotNegative
    value: Amount = 0.0


def _gross(table: str, trades: Any, rules: Rules) -> tuple[float, np.ndarray]:
    rows = records("trades", _GrossTrade, trades)
    for row in (row for row in rows if row.asset_class not in rules[table]):
        problem = f"{row.asset_class!r} is not an asset class"
        raise InputError(f"{problem}; {choices(row.asset_class, rules[table])}", row.origin.place)
    gross = sum(row.notional * gross_factor(table, row.asset_class, row.maturity, rules) for row in rows)
    return float(gross), np.array([row.value for row in rows])


def _net_to_gross(values: np.ndarray) -> float:
    return float(netting_benefit(values.sum(), np.maximum(values, 0).sum()))


def schedule_margin(trades: Any, *, rules: Rules | None = None) -> dict[str, float]:
    """Return a netting set's initial margin by the standard schedule.

    Args:
        trades: a table with `asset_class, notional, maturity, value`. `notional` is 0 or more, and `value` is positive
            for an asset of the bank.
        rules: changes to the parameters of `basel-2023`.

    Returns:
        Three amounts of 0 or more. `gross` is the sum of each notional times its factor. `received` and `posted` are
        (0.4 + 0.6·NGR)·gross, with the net-to-gross ratio of the values to the bank and to the counterparty in turn.
    """
    gross, values = _gross("schedule", trades, _or_usual(rules))
    return {"gross": gross, "received": gross * _net_to_gross(values), "posted": gross * _net_to_gross(-values)}


def cem(trades: Any, *, collateral: float = 0.0, rules: Rules | None = None) -> float:
    """Return a netting set's exposure at default by the current exposure method.

    Args:
        trades: a table as for `schedule_margin`. V is the sum of their values, and NGR is their net-to-gross ratio.
        collateral: C, the collateral that is held.
        rules: changes to the parameters of `basel-2011`.

    Returns:
        (V − C)⁺ + (0.4 + 0.6·NGR)·add-ons, where a trade's add-on is its notional times its factor.
    """
    gross, values = _gross("cem", trades, _or_usual(rules, "basel-2011"))
    return max(float(values.sum()) - parse_amount(collateral), 0.0) + gross * _net_to_gross(values)


class _Bond(Record):
    notional: Amount
    maturity: NotNegative
    coupon: Share = 0.0


def maturity_ladder(positions: Any, *, rules: Rules | None = None) -> float:
    """Return the market-risk capital of one currency's interest-rate positions, by the maturity ladder.

    Args:
        positions: a table with `notional`, positive if long; `coupon`, as a decimal; and `maturity`, the years to the
            end or to the next reset.
        rules: changes to the parameters of `basel-2011`.

    Returns:
        The size of the net weighted position, plus the rules' shares of what is matched within each band, within each
        zone and between zones.
    """
    parameters = _or_usual(rules, "basel-2011")
    ladder = np.zeros((2, len(parameters["ladder"]["weights"])))
    for row in records("positions", _Bond, positions):
        ladder[int(row.notional < 0), ladder_band(row.maturity, row.coupon, parameters)] += abs(row.notional)
    return float(ladder_charge(ladder[0], ladder[1], parameters))

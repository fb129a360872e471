"""Compares the terms of counterparties and netting sets, and the shocks of initial margin, with what is usual."""

from collections.abc import Iterator, Mapping, Sequence

from xvajax._errors import InputWarning
from xvajax.job import Counterparty, Job, NettingSet
from xvajax.plausibility._wording import outside, percent, rate_remedy

# The least and the most that are usual, and a typical value.
_USUAL = {
    "default_probability": (0, 0.3, 0.005),
    "loss_given_default": (0.02, 1, 0.45),
    "risk_weight": (0.015, 2.5, 1),
    "beta": (0.05, 10, 1),
    "haircut": (0, 0.3, 0.01),
    "collateral_spread": (-0.03, 0.03, 0.001),
}
_LONGEST_MARGIN_PERIOD = 100  # days
_LARGEST_RATE_SHOCK, _LARGEST_PRICE_SHOCK = 0.03, 0.5


def party_warnings(parties: Sequence[Counterparty], netting_sets: Sequence[NettingSet]) -> Iterator[InputWarning]:
    """Warn of parties' unusual rates and shares, and of a minimum transfer that applies to neither side."""
    rows = [(row.counterparty, row.where, vars(row)) for row in parties]
    rows += [(row.netting_set, row.where, vars(row)) for row in netting_sets]
    for name, place, terms in rows:
        for column, usual in _USUAL.items():
            if problem := outside(terms.get(column), *usual):
                yield InputWarning("unusual-level", name, f"{place}: {column}", problem, terms[column])
    for row in netting_sets:
        if row.close_out_days > _LONGEST_MARGIN_PERIOD:
            problem = f"{row.margin_period} is very long; ten days are 10D, and ten business days 10BD"
            yield InputWarning("unusual-level", row.netting_set, f"{row.where}: margin_period", problem)
        minimums = row.counterparty_minimum_transfer, row.bank_minimum_transfer
        if None not in minimums and row.minimum_transfer not in (None, *minimums):
            place, problem = f"{row.where}: minimum_transfer", "is replaced by both sides' own minimums; leave it empty"
            yield InputWarning("unused-input", row.netting_set, place, problem, row.minimum_transfer)


def shock_warnings(job: Job) -> Iterator[InputWarning]:
    """Warn of very large shocks among the scenarios of historical initial margin."""
    for row in job.shocks:
        if abs(row.shock) > (_LARGEST_RATE_SHOCK if row.is_rate else _LARGEST_PRICE_SHOCK):
            problem = f"{percent(row.shock)} is a very large move for a margin period; {rate_remedy(row.shock, 0.001)}"
            place = f"{row.origin.place or 'shocks'}: {row.factor}"
            yield InputWarning("unusual-level", row.factor, place, problem, row.shock)


def balance_warnings(job: Job, values: Mapping[str, float]) -> Iterator[InputWarning]:
    """Warn of a collateral balance whose sign is opposite to that of its netting set's value in `values`.

    Variation margin is held by the side for which the trades are an asset.
    """
    for terms in (terms for terms in job.netting_sets if terms.balance):
        balance, value = terms.balance or 0.0, values.get(terms.netting_set, 0.0)
        least = max(terms.least_transfer("bank"), terms.least_transfer("counterparty"))
        if balance * value < 0 and min(abs(balance), abs(value)) > max(least, max(abs(balance), abs(value)) / 2):
            finding = f"{balance:,.0f} has the opposite sign to the trades' value of {value:,.0f}"
            problem = f"{finding}; it is positive if the bank holds it"
            yield InputWarning("odd-balance", terms.netting_set, f"{terms.where}: balance", problem, balance)

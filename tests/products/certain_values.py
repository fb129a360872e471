"""The value in the certain market of what the library resolves trades into. With no uncertainty, that needs no model.

An engine takes minutes to compile the whole range of products for one date, and this takes seconds.
"""

from functools import cache
from math import exp

import jax
import numpy as np

from tests.products.certain_market import (
    DISCOUNT,
    DIVIDEND_YIELD,
    PRICE_INDEX,
    PRICES,
    RATES,
    fixing,
    forward,
    in_euros,
    months_before,
    years,
)
from xvajax.job._job import conventions_of
from xvajax.market._fixings import Fixings
from xvajax.payoffs import Seen
from xvajax.products._flows import expand
from xvajax.products._options import expand_options
from xvajax.products._pieces import (
    Bermudan,
    CashSettlement,
    FxVanilla,
    Linked,
    LinkedOption,
    Optionlets,
    Protection,
    Scripted,
)
from xvajax.products.trades._credit import last_payment


@cache
def _unit(name, date):
    """Today's value of a unit of a currency or an asset, delivered on a date."""
    return in_euros(name, date) if name in DISCOUNT else forward(name, date) * in_euros("USD", date)


def _units(flows):
    columns = ("currency", "pay", "index", "power", "start", "end", "reset_currency", "reset_value")
    return np.array(
        [
            _unit(currency, pay)
            * exp(power * RATES.get(index, 0) * years(start, end))
            * (_unit(reset, delivery) / _unit(currency, delivery) if reset else 1)
            for currency, pay, index, power, start, end, reset, delivery in flows[list(columns)].tolist()
        ]
    )


def _values(flows):
    return flows["amount"] * _units(flows)


def _fx_options(options, as_of):
    for option in options:
        first, second = (_unit(currency, option.delivery) for currency in option.currencies)
        gain = max(option.direction * (first - option.strike * second), 0)
        yield option.notional * (second * (gain > 0) if option.digital else gain)


def _caplets(table, as_of):
    gain = np.maximum(table.direction * (_values(table.floating) + _values(table.fixed)), 0)
    return table.held * np.where(np.isnan(table.payout), gain, (gain > 0) * table.payout * _units(table.fixed))


def _swaptions(table, as_of):
    values = _values(table.flows)
    for number, option in enumerate(table.options):
        of_option = table.flows["owner"] == number
        gains = [values[of_option & (table.entry >= n)].sum() for n in range(len(option.exercise))]
        is_paid = not option.physical and table.settled[number][np.argmax(gains)] <= as_of
        yield option.held * max(0, *gains) * (not is_paid)


def _linked(items, as_of):
    def price(asset, date):
        return forward(asset, date) if asset in PRICES else fixing(PRICE_INDEX, months_before(date, 3))

    for item in items:
        level = np.mean([price(item.asset, item.delivery or date) for date in item.dates])
        level /= price(item.asset, item.base) if item.base else 1
        level *= exp(DIVIDEND_YIELD * years(item.dividends_from or item.dates[-1], item.dates[-1]))
        payoff = max(item.direction * (level - item.strike), 0) if item.direction else level
        yield item.amount * payoff * _unit(item.currency, item.pay)


def _protection(items, as_of):
    """As if no name could default."""
    for cover, _ in items:
        accrued = np.diff([date.toordinal() for date in cover.dates]) + (np.array(cover.dates[1:]) == cover.dates[-1])
        paid = [*cover.dates[1:-1], last_payment(cover)]
        annuity = accrued @ [_unit(cover.currency, date) * (date > as_of) / 360 for date in paid]
        yield -cover.notional * cover.coupon * annuity


@cache
def _compiled(function):
    return jax.jit(lambda seen, state: function(Seen(seen, False), state))


def _observed(readings):
    """[date]. A variance has no flows, and is 0."""
    units, size = _units(readings.flows), len(readings.known)
    above, below = (
        np.bincount(readings.flows["owner"], amounts * units, size)
        for amounts in (readings.flows["amount"], readings.below)
    )
    return np.where(np.isnan(readings.known), above / np.where(below == 0, 1, below), readings.known)


def _contracts(items, as_of):
    for (contract, notional), readings in items:
        seen, state, amounts = (
            contract.terms | {name: _observed(one) for name, one in readings.items()},
            contract.state,
            [],
        )
        for number, paid in enumerate(contract.paid.tolist()):
            today = {name: column[number : number + 1] for name, column in seen.items()}
            flows = _compiled(contract.function)(today, {name: np.ravel(level) for name, level in state.items()})
            state, unit = state | flows.state, _unit(contract.currencies[0], paid) * (paid > as_of)
            amounts.append([np.asarray(amount).item() * unit for amount in (flows.pay, flows.fee)])
        (pay, fee), value = np.array(amounts).T, 0.0
        for number, date in reversed(list(enumerate(contract.dates.tolist()))):
            if date == contract.exercised:
                value = fee[number]
            elif date in contract.calls and date >= as_of:
                value = (max if contract.calls[date] == "holder" else min)(value, fee[number])
            value += pay[number]
        yield notional * value


_VALUERS = {
    FxVanilla: _fx_options,
    Optionlets: _caplets,
    Bermudan: _swaptions,
    CashSettlement: lambda *_: (),
    Linked: _linked,
    LinkedOption: _linked,
    Protection: _protection,
    Scripted: _contracts,
}


def certain_values(job):
    """By trade: the value in euros, discounted to the certain market's first day."""
    conventions, names = conventions_of(job), list(dict.fromkeys(row.trade for row in job.trades))
    fixings, number = Fixings(job.fixings, job.as_of, conventions), {name: n for n, name in enumerate(names)}
    pieces = [(number[row.trade], piece) for row in job.trades for piece in row.booked_pieces(conventions, fixings)]
    flows, values = expand(pieces, fixings, names), np.zeros(len(names))
    for kind, options in expand_options(pieces, fixings, conventions, names).items():
        flows = np.concatenate([flows, options.sure])
        np.add.at(values, options.owner, list(_VALUERS[kind](options.items, job.as_of)))
    np.add.at(values, flows["owner"], _values(flows))
    return dict(zip(names, values, strict=True))

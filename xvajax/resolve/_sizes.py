"""Finds each trade's part of the arrays that net over trades: cash flows, regulatory notionals and schedule margin."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from xvajax.capital import (
    AddOns,
    CreditProtection,
    Notionals,
    Rules,
    TradeNotional,
    bucket_correlation,
    gross_amount,
    regulatory_margin_days,
    rules,
    sales,
    written_notionals,
)
from xvajax.numerics import Array, PaddingSizes
from xvajax.pipeline import HedgingSets, Sizes, TradeParts
from xvajax.pricers import Holdings
from xvajax.products import Positions
from xvajax.resolve._batches import Batch
from xvajax.resolve._resolved import Resolved

_BUMP = 1e-6


class _Parts:
    """Collects `TradeParts` for the arrays of one pytree."""

    def __init__(self, tree: Any) -> None:
        self._paths, self._cells = defaultdict[int, list[str]](list), dict[int, np.ndarray]()
        for path, array in jax.tree.leaves_with_path(tree):
            self._paths[id(array)].append(jax.tree_util.keystr(path))
        self._entries = defaultdict[tuple[int, bool], list[Holdings]](list)
        self._hedging_sets: dict[str, HedgingSets] = {}

    def hold(self, array: Array, holdings: Holdings, *, signed: bool = True) -> None:
        """Record some trades' parts of an array, by their positions in the flattened array."""
        self._entries[id(array), signed].append(holdings)

    def add(self, array: Array, index: Any, trade: int, amounts: np.ndarray, *, signed: bool = False) -> None:
        """Record that `amounts` are one trade's part of `array[index]`."""
        if id(array) not in self._cells:
            self._cells[id(array)] = np.arange(array.size).reshape(array.shape)
        self.hold(array, _entries(trade, self._cells[id(array)][index], amounts), signed=signed)

    def add_hedging_sets(self, array: Array, parts: Sequence[TradeNotional], correlation: np.ndarray) -> None:
        """Record the parts [date, bucket] of the hedging sets whose add-ons make up an array."""
        numbers = {place: number for number, place in enumerate(dict.fromkeys(part.place for part in parts))}
        cells = np.arange(len(numbers) * parts[0].amounts.size).reshape(-1, *parts[0].amounts.shape)
        buckets = _joined([_entries(part.trade, cells[numbers[part.place]], part.amounts) for part in parts])
        netting_set, currency = np.array([place[:2] for place in numbers]).T
        hedging_sets = HedgingSets(buckets, netting_set, currency, correlation)
        self._hedging_sets |= dict.fromkeys(self._paths[id(array)], hedging_sets)

    def collected(self) -> TradeParts:
        by_sign: dict[bool, dict[str, Holdings]] = {True: {}, False: {}}
        for (array, signed), entries in self._entries.items():
            by_sign[signed] |= dict.fromkeys(self._paths[array], _joined(entries))
        return TradeParts(by_sign[True], by_sign[False], self._hedging_sets)


def _entries(trade: int, cells: np.ndarray, amounts: np.ndarray) -> Holdings:
    nonzero = amounts != 0
    return Holdings.of(np.full(nonzero.sum(), trade), cells[nonzero], amounts[nonzero])


def _joined(entries: Sequence[Holdings]) -> Holdings:
    columns = zip(*((part.trade, part.position, part.amount) for part in entries), strict=True)
    return Holdings(*map(np.concatenate, columns))


def sizes_of(resolved: Resolved, batches: Sequence[Batch]) -> Sizes:
    """Return the trades' parts of some batches that together hold the whole book.

    The parts are exact, except that the maturity ladder has none and those of sold protection are right to first order.
    """
    of_capital, books = _Parts(resolved.aggregator), []
    for batch in batches:
        parts, margin = _Parts(batch.plan), batch.plan.mitigants.margin
        pricers = list(batch.plan.flow_pricers.items())
        if margin and margin.historical and margin.historical.collapsed:
            pricers.append(("collapsed", margin.historical.collapsed))
        for name, pricer in {id(pricer.flows.amount): (name, pricer) for name, pricer in pricers}.values():
            holdings = batch.holdings[name]
            parts.hold(pricer.flows.amount, replace(holdings, trade=batch.trades[holdings.trade]))
        if resolved.job.capital or (margin and margin.schedule is not None):
            _add_regulatory(resolved, batch, parts, of_capital)
        books.append(parts.collected())
    _add_written(resolved, of_capital)
    return Sizes([batch.trades for batch in batches], books, of_capital.collected())


def _add_regulatory(resolved: Resolved, batch: Batch, parts: _Parts, of_capital: _Parts) -> None:
    job, setup, plan, agreements = resolved.job, resolved.setup, batch.plan, batch.layout.agreements
    book = replace(resolved.portfolio.book(batch.sets.tolist()), layout=batch.layout)
    positions = book.positions(job, setup.times, batch.drivers.currencies)
    settings = job.capital.parameters() if job.capital else rules()
    times, members = setup.times, resolved.members_of(batch)
    capital, margin = resolved.aggregator.capital, plan.mitigants.margin
    notionals = plan.exposure.notionals if plan.exposure else None
    currencies = setup.model.drivers.positions(positions.currencies)
    for size in positions.gross():
        trade, cell = batch.trades[size.trade], np.s_[:, size.netting_set, size.currency]
        if capital:
            weighted = np.stack([size.notional, size.notional * (size.maturity - times)])[:, setup.timeline.on_grid]
            in_book = np.s_[..., members[size.netting_set], currencies[size.currency]]
            of_capital.add(capital.outstanding, in_book, trade, weighted)
        if notionals and notionals.gross is not None:
            parts.add(notionals.gross, cell, trade, gross_amount("cem", size, times, settings))
        if margin and margin.schedule is not None and agreements[size.netting_set].initial_margin == "schedule":
            parts.add(margin.schedule, cell, trade, gross_amount("schedule", size, times, settings))
    if not notionals:
        return
    for sale in sales(positions):
        assert notionals.sold
        parts.add(notionals.sold.limit, np.s_[:, sale.netting_set], batch.trades[sale.trade], sale.limit)
    if notionals.unmargined:
        _add_sa_ccr(batch, positions, [None] * len(agreements), settings, notionals.unmargined, parts)
    if notionals.margined:
        margin_days = regulatory_margin_days(agreements, positions, settings)
        _add_sa_ccr(batch, positions, margin_days, settings, notionals.margined, parts)


def _add_sa_ccr(
    batch: Batch, positions: Positions, margin_days: Any, settings: Rules, notionals: Notionals, parts: _Parts
) -> None:
    AddOns.of(positions, margin_days, settings, PaddingSizes(), by_trade := list[TradeNotional]())
    by_trade = [part._replace(trade=batch.trades[part.trade]) for part in by_trade]
    arrays = vars(notionals) | notionals.rate_options
    for trade, name, place, amounts in (part for part in by_trade if part.name != "rates"):
        parts.add(arrays[name], (slice(None), *place), trade, amounts, signed=name != "payoffs")
    if without_options := [part for part in by_trade if part.name == "rates"]:
        parts.add_hedging_sets(notionals.rates, without_options, bucket_correlation(settings))


def _add_written(resolved: Resolved, parts: _Parts) -> None:
    """Sold protection that is not offset is piecewise linear in each notional, so a small bump gives its slope."""
    if not (capital := resolved.aggregator.capital) or capital.written is None:
        return
    by_set, times = resolved.outstanding.covers, np.asarray(resolved.aggregator.times)
    layout = np.asarray(capital.leverage_group), times, resolved.model.drivers.currencies

    def written(moved: CreditProtection, factor: float) -> np.ndarray:
        """Return the notionals of the protection that `moved` can offset, with its own multiplied by a factor."""
        alike = ([cover for cover in covers if cover.terms == moved.terms] for covers in by_set)
        resized = moved._replace(notional=factor * moved.notional)
        bumped = ([resized if cover is moved else cover for cover in covers] for covers in alike)
        return written_notionals(bumped, *layout)

    home = {int(member): batch for batch in resolved.batches for member in resolved.members_of(batch)}
    for member, covers in enumerate(by_set):
        for cover in covers:
            slope = (written(cover, 1 + _BUMP) - written(cover, 1 - _BUMP)) / (2 * _BUMP)
            parts.add(capital.written, ..., home[member].trades[cover.trade], slope)

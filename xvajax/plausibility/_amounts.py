"""Compares each notional with the book's others and its own schedule, and each CSA's amounts with the notionals."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median

from xvajax._errors import InputWarning
from xvajax.job import NettingSet
from xvajax.plausibility._levels import Levels
from xvajax.plausibility._trades import size_or_infinity
from xvajax.products import Trade

# A notional is odd if it is this many times all of the book's others, or under this share of their median.
_LARGEST, _SMALLEST, _FEWEST_TRADES = 50, 1e-5, 4
_FASTEST_ACCRETION = 5
# An amount under this is probably in thousands or millions.
_SMALLEST_AMOUNT = 100
# A minimum this large is a way to write that no call is ever made.
_NEVER = 1e12
_MINIMUMS = ("minimum_transfer", "counterparty_minimum_transfer", "bank_minimum_transfer")
_MARGINS = ("independent_amount", "margin_received", "margin_posted")
_THRESHOLDS = ("threshold", "counterparty_threshold", "bank_threshold")


class Sizes:
    """The notionals of a job's trades, in its currency. A notional that is not known counts as infinite."""

    def __init__(self, levels: Levels) -> None:
        self._levels, self._by_set = levels, defaultdict[str, float](float)
        self._in_book = self._of(levels.job.trades)
        for trade, size in zip(levels.job.trades, self._in_book, strict=True):
            self._by_set[trade.netting_set] += size
        self._known = sorted(filter(math.isfinite, self._in_book))
        self._median, self._total = median(self._known or [0]), sum(self._in_book)

    def _of(self, trades: Sequence[Trade]) -> list[float]:
        return [size_or_infinity(trade, self._levels) for trade in trades]

    def notional_warnings(self, new: Sequence[Trade] | None = None) -> Iterator[InputWarning]:
        """Yield warnings of odd notionals among the job's own trades, or among `new` ones beside them."""
        trades, sizes = (self._levels.job.trades, self._in_book) if new is None else (new, self._of(new))
        others, currency = self._known[:-1] if new is None else self._known, self._levels.job.currency
        for trade, size in zip(trades, sizes, strict=True):
            if math.isinf(size):
                continue
            if len(others) >= _FEWEST_TRADES and not _SMALLEST * self._median < size < _LARGEST * others[-1]:
                finding = f"comes to {size:,.0f} {currency}, where the book's median is {self._median:,.0f}"
                problem = f"{trade.notional:,.10g} {finding}; check its unit"
                yield InputWarning("unusual-level", trade.trade, f"{trade.where}: notional", problem, trade.notional)
            yield from _amortisation(trade)

    def agreement_warnings(self, netting_sets: Sequence[NettingSet]) -> Iterator[InputWarning]:
        """Warn of CSA amounts that are tiny beside the trades, or larger than all of their notionals together."""
        currency, is_toy = self._levels.job.currency, max(self._known[-1:], default=0) < 1000 * _SMALLEST_AMOUNT
        for terms in netting_sets:
            amounts = {key: getattr(terms, key) for key in (*_MINIMUMS, *_MARGINS, "initial_margin_threshold")}
            amounts |= {key: max(getattr(terms, key) or [0]) for key in _THRESHOLDS}
            problems = {
                # Some systems write 1 for none.
                key: f"{amount:g} {currency} is tiny beside the trades; if it is in millions, write {amount:g}m"
                for key, amount in amounts.items()
                if amount and amount != 1 and abs(amount) < _SMALLEST_AMOUNT and not is_toy
            }
            # A usual minimum may be above a small netting set's notionals, but not above the whole book's.
            most = dict.fromkeys((*_MARGINS, "balance"), self._by_set.get(terms.netting_set, math.inf))
            most |= dict.fromkeys((*_MINIMUMS, "rounding"), self._total)
            for key, notionals in most.items():
                if 0 < 2 * notionals < abs(amount := getattr(terms, key) or 0) < _NEVER:
                    finding = f"{amount:,.0f} {currency} is far above the trades' notionals of {notionals:,.0f}"
                    amounts[key], problems[key] = amount, f"{finding}; check its unit and its currency"
            for key, problem in problems.items():
                yield InputWarning("unusual-level", terms.netting_set, f"{terms.where}: {key}", problem, amounts[key])


def _amortisation(trade: Trade) -> Iterator[InputWarning]:
    """Warn of the first step of amortisation that is out of all proportion to the notional before it."""
    steps, before = vars(trade).get("amortisation"), trade.notional
    for date, notional in steps if isinstance(steps, tuple) else ():
        if notional and not _SMALLEST * before < notional < _FASTEST_ACCRETION * before:
            finding = f"{notional:,.10g} from {date} is far from the {before:,.10g} before it"
            problem = f"{finding}; check its digits and its unit"
            yield InputWarning("unusual-level", trade.trade, f"{trade.where}: amortisation", problem, notional)
            return
        before = notional or before

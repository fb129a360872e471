"""Shares a job's netting sets out into batches that are alike, and that fit its memory budget."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from xvajax._errors import InputError
from xvajax._runtime import cores, machine_memory
from xvajax.conventions import days
from xvajax.resolve._book import stands_apart
from xvajax.resolve._memory import GB, Footprint, Load, batch_budget
from xvajax.resolve._portfolio import Portfolio
from xvajax.simulation import chunks_of

# More than this in a batch would only fall out of the processor's cache.
_MOST_FLOWS = 400_000
# Fewer batches than this do not repay the compilation of a shape of their own.
LEAST_ALIKE = 3
# What a resolved flow holds for as long as its job does, in tables and padded arrays.
_FLOW_BYTES = 400
# The usual sizes, for an estimate that is made before the trades are expanded.
_METRICS, _BLOCK, _COEFFICIENTS = 8, 512, 60
# What collateral carries on a path under a minimum transfer: three balances with their chances, and initial margin.
_COLLATERAL = 17


def currency_class(count: int, every: int) -> int:
    """Round `count` currencies up to all, a half, a quarter and so on of the job's, which number `every`.

    >>> [currency_class(count, every=10) for count in (1, 3, 4, 6)]
    [1, 3, 5, 10]
    """
    return every if every == 1 or count > math.ceil(every / 2) else currency_class(count, math.ceil(every / 2))


class Kind(NamedTuple):
    """What the program of some netting sets must be able to do."""

    smile: bool  # which gives a netting set a batch of its own
    apart: bool  # whether its trades are valued one by one
    initial_margin: bool
    collateral: bool
    state: bool


@dataclass(frozen=True)
class Share:
    """Some netting sets that run together. Shares of one `kind` can use one compiled program."""

    sets: list[int]
    currencies: frozenset[str]
    kind: Kind
    load: Real[np.ndarray, "4"]  # as a `Load`

    @staticmethod
    def merged(shares: list["Share"]) -> "Share":
        return Share(
            sorted(n for share in shares for n in share.sets),
            frozenset().union(*(share.currencies for share in shares)),
            Kind(*map(any, zip(*(share.kind for share in shares), strict=True))),
            np.sum([share.load for share in shares], axis=0),
        )


class Partition:
    """Estimates what each netting set needs from its pieces alone, before they are expanded into flows."""

    def __init__(self, portfolio: Portfolio) -> None:
        self._job = job = portfolio.job
        self._last, self._budget = job.as_of, batch_budget(job)
        self._threads = min(cores(), 4)
        self._each = [self._share(portfolio, number) for number in range(len(job.netting_sets))]
        self.whole = Share.merged(self._each)
        if (need := _FLOW_BYTES * self.whole.load[2]) > machine_memory():
            problem = f"its trades need about {need / GB:.3g} GB, and the machine has {machine_memory() / GB:.3g}"
            raise InputError(f"{problem}; split it into jobs of fewer netting sets", job.where)
        calendar = portfolio.conventions.home_index(job.currency).calendar
        self._grid = len(job.simulation.dates(days(job.as_of)[()], days(self._last)[()], calendar))
        shifts = {shift for terms in job.netting_sets for shift in (0, terms.close_out_days, -terms.call_lag_days)}
        self._dates, self._chunk = self._grid * len(shifts), job.simulation.paths // chunks_of(job.simulation)
        self.refuse_too_large(jacobian=False)

    def _share(self, portfolio: Portfolio, number: int) -> Share:
        job, terms, pieces = self._job, self._job.netting_sets[number], portfolio.pieces(number)
        loads, trades = [piece.load(job.as_of) for piece in pieces], max(len(portfolio.members[number]), 1)
        self._last = max([self._last, *(load.end for load in loads)])
        flows, state = sum(load.flows for load in loads), sum(load.rows for load in loads)
        currencies = {job.currency, *(terms.collateral_currency or ())[:1]}
        currencies.update(*(piece.currencies for piece in pieces))
        has_rate_smile = not portfolio.modelled.rate_smiles.isdisjoint(currencies)
        kind = Kind(
            smile=has_rate_smile or any(map(portfolio.modelled.smiles_of, currencies)),
            apart=stands_apart(job, terms),
            initial_margin=bool(terms.initial_margin),
            collateral=terms.is_margined or bool(terms.independent_amount),
            state=bool(state),
        )
        sets, rows = 1 if terms.netting else trades, trades if kind.apart else 1
        has_fast_path = all(model.has_fast_path for name, model in job.models.rates.items() if name in currencies)
        carried = state + flows * (job.simulation.valuer == "plain" or not has_fast_path)
        return Share([number], frozenset(currencies), kind, np.array(Load(sets, rows, flows, carried)))

    def footprint(self, share: Share) -> Footprint:
        """Return the sizes that settle a share's memory, as far as they are known before its trades are expanded."""
        currencies, kind = len(self.whole.currencies), share.kind
        return Footprint(
            Load(*share.load),
            dates=self._dates,
            currencies=currencies,
            draws=2 * currencies - 1,
            paths=self._chunk,
            block=min(_BLOCK, self._chunk),
            metrics=_METRICS,
            coefficients=_COEFFICIENTS * self._dates // self._grid,
            collateral=kind.collateral * _COLLATERAL,
            deltas=kind.initial_margin,
        )

    def share_of(self, sets: Iterable[int]) -> Share:
        return Share.merged([self._each[number] for number in sets])

    def refuse_too_large(self, *, jacobian: bool) -> None:
        """Refuse a netting set that the machine cannot hold, however finely its work is split."""
        needs = [self.footprint(share).need(jacobian=jacobian, split=1) for share in self._each]
        if max(needs) > machine_memory():
            number = int(np.argmax(needs))
            plain = 'set valuer = "fast"' if self._job.simulation.valuer == "plain" else "give it fewer options"
            remedy = "use a coarser simulation.grid" + f", or {plain}" * self._each[number].kind.state
            problem = f"{'its jacobian' if jacobian else 'it'} needs about {max(needs) / GB:.3g} GB"
            place = self._job.netting_sets[number].where
            raise InputError(f"{problem}, and the machine has {machine_memory() / GB:.3g}; {remedy}", place)

    def shares(self) -> list[Share]:
        """Return the shares that become the batches. Every netting set is in exactly one of them."""
        most, every = self._job.compute.batch, len(self.whole.currencies)
        if self._fits(self.whole, most) and not self.whole.kind.smile:
            return [self.whole]
        pools = defaultdict(list)
        for number, (single, terms) in enumerate(zip(self._each, self._job.netting_sets, strict=True)):
            if not single.kind.smile:
                pools[terms.funding_set or number].append(single)
        units = list[Share]()
        for members in pools.values():
            # A pool that is cut costs further passes.
            units += [pool] if self._fits(pool := Share.merged(members), most) else members
        many = self.whole.load[0] > LEAST_ALIKE * most
        # Batches with options compile apart anyway, so none should pay for another's collateral or margin.
        by_agreement = self.whole.kind.state and not self._fits(self.whole, math.inf)

        def family(share: Share) -> tuple[bool, ...]:
            return share.kind if many else share.kind[:-1] if by_agreement else ()

        units.sort(key=lambda unit: (unit.kind, currency_class(len(unit.currencies), every), sorted(unit.currencies)))
        cut = [share for _, alike in groupby(units, family) for share in self._cut(list(alike))]
        return cut + [share for share in self._each if share.kind.smile]

    def _cut(self, units: list[Share]) -> list[Share]:
        sets = sum(share.load[0] for share in units)
        even, batches = math.ceil(sets / math.ceil(sets / self._job.compute.batch)), [units[0]]
        for unit in units[1:]:
            if self._fits(joined := Share.merged([batches[-1], unit]), even):
                batches[-1] = joined
            else:
                batches.append(unit)
        return batches

    def _fits(self, share: Share, most_sets: float) -> bool:
        # One more batch with options is one more compilation, which takes longer than a split reverse pass.
        need = self.footprint(share).need(jacobian=True, split=_METRICS // 2 * share.kind.state)
        return share.load[0] <= most_sets and share.load[2] <= _MOST_FLOWS and need * self._threads <= self._budget

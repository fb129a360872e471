"""The numbers of a job that can be changed, and differentiated to, without resolving the job again.

Each has a name, such as `EUR/mean_reversion`, `netting_set/ACME/threshold` or `trade/IRS1/scale`. Changing one
replaces the arrays that were made from it, and keeps every shape.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from xvajax._errors import InputError, choices, located, shown
from xvajax._records import Origin, Record, numbers_of, parse_amount, parse_number
from xvajax.calibration import Parameters
from xvajax.job import NettingSet
from xvajax.numerics import Array, as_floats, is_traced, pytree
from xvajax.pipeline import BookPlan, CreditPlan, Plan, Sizes, XvaAggregator
from xvajax.pricers import Holdings
from xvajax.products import Protection
from xvajax.resolve._agreement_terms import terms_of, with_terms
from xvajax.resolve._batches import Batch
from xvajax.resolve._resolved import Resolved
from xvajax.resolve._sizes import sizes_of

# The first part of the names of parameters that belong to the book, and not to the market's models.
OF_BOOK = ("trade/", "netting_set/", "adjustments/")
Changes = Mapping[str, Array]


@pytree
class _Parts:
    """Everything that parameters go into. The lists have an entry for each batch."""

    model: Parameters
    aggregator: XvaAggregator
    credit: CreditPlan
    books: list[BookPlan]
    holdings: list[dict[str, Holdings]]


class JobParameters:
    """The parameters of one resolved job."""

    def __init__(self, resolved: Resolved) -> None:
        self._resolved, self._known_sizes = resolved, dict[bool, Sizes]()

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """The job's own value of each parameter, by name."""
        resolved = self._resolved
        values = resolved.model.named_parameters() | jax.device_get(resolved.aggregator.prices)
        for prefix, record in self._records.items():
            numbers = terms_of(record) if isinstance(record, NettingSet) else numbers_of(record)
            values |= {f"{prefix}/{key}": np.array(number) for key, number in numbers.items()}
        for currency in resolved.model.drivers.rate_smiles:
            # A built-in model's tolerance only judges its fit.
            if f"{currency}/tolerance" not in resolved.model.parameters.others:
                values.pop(f"{currency}/tolerance", None)
        return values | dict.fromkeys(self._scales, np.ones(()))

    @cached_property
    def _records(self) -> dict[str, Record]:
        """The records whose numbers are parameters, by the part of their names that comes before the key."""
        job, parties = self._resolved.job, self._resolved.setup.wrong_way.parties
        records: dict[str, Record] = {f"netting_set/{terms.netting_set}": terms for terms in job.netting_sets}
        records |= {f"credit/{name}": model for name, model in job.models.credit.items() if name in parties}
        records |= {currency: job.models.rates[currency] for currency in self._resolved.model.drivers.rate_smiles}
        return records | {f"adjustments/{name}": adjustment for name, adjustment in job.adjustments.items()}

    @cached_property
    def _scales(self) -> dict[str, int]:
        """The position of each trade that has a scale, by that parameter's name."""
        trades, fixed = self._resolved.portfolio.trades, dict(self._fixed_sizes())
        return {name: n for n, trade in enumerate(trades) if (name := f"trade/{trade.trade}/scale") not in fixed}

    def _fixed_sizes(self) -> Iterator[tuple[str, str]]:
        """Yield the scales that the job lacks, each with the rule of capital that a scale would not be exact under."""
        job, portfolio = self._resolved.job, self._resolved.portfolio
        if not job.capital:
            return
        unnetted = {terms.netting_set for terms in job.netting_sets if not terms.netting}
        for trade, rows in zip(portfolio.trades, portfolio.rows, strict=True):
            is_credit = any(isinstance(piece, Protection) for _, pieces in rows for piece in pieces)
            rules = {
                "under basel-2011": job.capital.regime == "basel-2011",
                "for a credit derivative under a leverage ratio": is_credit and job.capital.leverage_ratio,
                "outside netting under [capital]": trade.netting_set in unnetted,
            }
            yield from ((f"trade/{trade.trade}/scale", rule) for rule, applies in rules.items() if applies)

    def checked(self, given: Any, *, traceable: bool) -> dict[str, Array]:
        """Return a user's changes as arrays. Those of the model are checked only if they need not be `traceable`."""
        if given is None:
            return {}
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f"parameters is {shown(given)}; give a mapping from names in Engine.parameters")
        changes = {str(name): self._array(str(name), value) for name, value in dict(given).items()}
        known = {name: value for name, value in changes.items() if not is_traced(value)}
        if not traceable and len(known) < len(changes):
            raise InputError("a table cannot take traced parameters; differentiate Engine.evaluate")
        for name, value in known.items():
            if traceable and not name.startswith((*OF_BOOK, "credit/")):
                continue
            if not np.isfinite(value).all():
                raise InputError(f"{name} is {value}; give a finite number")
            if np.min(value) < 0 and name.endswith(("/scale", "volatility", "/cost", "/tax_rate", "/funding_share")):
                raise InputError(f"{name} is {value}, which is negative; give 0 or more")
        for prefix, numbers in self._by_record(known).items():
            fields: dict[str, Any] = {key: float(number) for key, number in numbers.items() if not number.ndim}
            self._records[prefix].replace(**fields, origin=Origin(prefix))
        return changes

    def _array(self, name: str, value: Any) -> Array:
        if name not in self.values:
            if rule := dict(self._fixed_sizes()).get(name):
                raise InputError(f"{name} is not supported {rule}; change the trade's notional in the job")
            raise InputError(f"{name!r} is not a parameter that the job gives; {choices(name, self.values)}")
        if isinstance(value, str):
            with located(name):
                value = (parse_number if value.strip().lower().endswith(("%", "bp")) else parse_amount)(value)
        try:
            array = (jnp if is_traced(value) else np).asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} is {shown(value)}; give a number") from None
        if array.shape != self.values[name].shape:
            raise InputError(f"{name} has the shape {array.shape}; give it {self.values[name].shape}")
        return array

    def _by_record(self, changes: Changes) -> dict[str, dict[str, Array]]:
        by_record = defaultdict[str, dict[str, Array]](dict)
        for name, value in changes.items():
            prefix, _, key = name.rpartition("/")
            if prefix in self._records:
                by_record[prefix][key] = value
        return by_record

    def scale(self, changes: Changes) -> Float[Array, " trade"] | None:
        """Return each trade's scale, unless none is among the changes."""
        if not (names := [name for name in changes if name in self._scales]):
            return None
        positions = np.array([self._scales[name] for name in names])
        ones = np.ones(len(self._resolved.portfolio.trades))
        return jnp.asarray(ones).at[positions].set(as_floats([changes[name] for name in names]))

    def of_model(self, changes: Changes) -> Parameters:
        """Return the parameters of the market's model alone."""
        model = self._resolved.model
        return model.parameters_with({name: value for name, value in changes.items() if name in model.given})

    def changed_plan(self, plan: Plan, changes: Changes) -> Plan:
        """Return the job's `plan` with some checked changes, which may be traced."""
        layout, batches = plan.layout, self._resolved.inline_batches
        parts = _Parts(plan.parameters, plan.aggregator, plan.credit, plan.books, layout.holdings if layout else [])
        new = self._changed(parts, batches, changes)
        plan = replace(plan, parameters=new.model, aggregator=new.aggregator, credit=new.credit, books=new.books)
        return replace(plan, layout=layout and replace(layout, holdings=new.holdings))

    def _sizes(self, batches: Sequence[Batch]) -> Sizes:
        """Return the trades' parts of the tables' batches, or of the pure function's. Each is worked out once."""
        if (for_tables := batches is self._resolved.batches) not in self._known_sizes:
            with jax.ensure_compile_time_eval():
                self._known_sizes[for_tables] = jax.device_put(sizes_of(self._resolved, batches))
        return self._known_sizes[for_tables]

    def changed_job(self, changes: Changes) -> Resolved:
        """Return the resolved job with some checked changes, for its tables."""
        resolved, batches = self._resolved, self._resolved.batches
        books, holdings = [batch.plan for batch in batches], [batch.holdings for batch in batches]
        parts = _Parts(resolved.model.parameters, resolved.aggregator, resolved.credit_plan, books, holdings)
        new = jax.device_get(self._changed(parts, batches, changes))
        batches = [replace(batch, plan=new.books[n], holdings=new.holdings[n]) for n, batch in enumerate(batches)]
        changed = resolved.with_batches(batches)
        # A whole book that was resolved again from the job would lack the changes.
        changed.inline_batches = changed.batches
        changed.model = replace(resolved.model, parameters=new.model)
        changed.aggregator, changed.credit_plan = new.aggregator, new.credit
        return changed

    def _changed(self, parts: _Parts, batches: Sequence[Batch], changes: Changes) -> _Parts:
        if (scale := self.scale(changes)) is not None:
            parts = _scaled(self._sizes(batches), parts, scale)
        resolved, sections = self._resolved, defaultdict[str, dict[str, dict[str, Array]]](dict)
        for prefix, numbers in self._by_record(changes).items():
            section, _, name = prefix.partition("/")
            sections[section][name] = numbers
        aggregator, credit, books = parts.aggregator, parts.credit, parts.books
        prices = {name: changes.get(name, price) for name, price in aggregator.prices.items()}
        if terms := sections["netting_set"]:
            books = [with_terms(book, batch.layout, terms) for book, batch in zip(books, batches, strict=True)]
        if sections["credit"]:
            wrong_way, timeline = resolved.setup.wrong_way.with_numbers(sections["credit"]), resolved.setup.timeline
            grid = resolved.setup.times[timeline.on_grid]
            credit = replace(credit, dependence=wrong_way.plan(resolved.layout.agreements, grid))
            books = [
                replace(book, dependence=wrong_way.on_paths(batch.layout, batch.drivers, timeline))
                for book, batch in zip(books, batches, strict=True)
            ]
        added = {
            name: adjustment.with_numbers(sections["adjustments"].get(name, {}))
            for name, adjustment in aggregator.added.items()
        }
        books = [replace(book, added=added) for book in books] if added else books
        aggregator = replace(aggregator, prices=prices, added=added)
        return _Parts(self.of_model(changes), aggregator, credit, books, parts.holdings)


@jax.jit
def _scaled(sizes: Sizes, parts: _Parts, scale: Float[Array, " trade"]) -> _Parts:
    # Under a caller's jit these are constants, which XLA would spend seconds folding.
    sizes, parts = jax.tree.map(jax.lax.optimization_barrier, (sizes, parts))
    holdings = [
        {name: amounts.scaled(scale[trades]) for name, amounts in by_pricer.items()}
        for by_pricer, trades in zip(parts.holdings, sizes.trades, strict=False)
    ]
    return replace(sizes.scaled(parts, scale), holdings=holdings)

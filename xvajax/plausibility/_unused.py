"""Finds input that nothing reads."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from difflib import get_close_matches

from xvajax._errors import InputWarning
from xvajax.conventions import CLASSES
from xvajax.job import Job
from xvajax.market import CREDIT, HAZARDS, Quote
from xvajax.resolve import Resolved

_NAMES_FOR_THE_BANK = ("BANK", "OWN", "SELF")
# The quotes may well cover assets that the book lacks. One with fewer quotes than this may be a misspelling of another.
_WHOLE_ASSET = 3


def unused_input(resolved: Resolved) -> Iterator[InputWarning]:
    """Warn of files, credit names, collateral curves, assets and models that nothing in the job refers to."""
    job = resolved.job
    for place, name, table in job.origin.unread:
        remedy = f"if it holds the {table}, call it that, or set files.{table} under [input]"
        yield InputWarning("unused-input", name, place, f"is not read; {remedy}")
    yield from _names(resolved)
    yield from _assets(job)
    yield from _stray_swaps(resolved)
    yield from _volatilities(resolved)
    currencies = {instrument.curve[:3] for instrument in resolved.curves.instruments}
    for name in sorted(job.models.rates.keys() - currencies):
        problem = f"is not read, as the job has no {name} curve; correct the currency, or remove the section"
        yield InputWarning("unused-input", name, f"{job.where}: models.rates.{name}", problem)
    for _, quote in resolved.quotes.of("basis_vol"):
        if (name := quote.parts[0]) not in job.models.basis:
            problem = f"is not read, as the job has no [models.basis.{name}]; add that, or remove the quote"
            yield InputWarning("unused-input", name, quote.where, problem, quote.value)


def _volatilities(resolved: Resolved) -> Iterator[InputWarning]:
    """Warn of settings of SABR that no smile reads, and of a second quote of one option, which its cube leaves out."""
    job, quotes, model = resolved.job, resolved.quotes, resolved.model
    with_smiles = {quote.parts[0][:3] for _, quote in quotes.of("swaption_smile", "swaption_smile_lognormal")}
    for name in sorted(job.models.sabr.keys() - with_smiles):
        problem = f"is not read, as the job has no swaption_smile in {name}; add some, or remove the section"
        yield InputWarning("unused-input", name, f"{job.where}: models.sabr.{name}", problem)
    in_cubes = {position for group in model.system.cubes.groups.values() for position in group.quote.tolist()}
    for position, quote in quotes.of("swaption", "swaption_lognormal", "cap", "cap_lognormal"):
        if position in model.expiries and position not in in_cubes:
            problem = "is not read by the cube, which takes another quote of the same option; keep one of them"
            yield InputWarning("unused-input", quote.quote, quote.where, problem, quote.value)


def _names(resolved: Resolved) -> Iterator[InputWarning]:
    job = resolved.job
    names = {party.counterparty for party in job.counterparties} | set(resolved.credit.names)
    curves = {terms.collateral_curve for terms in job.netting_sets if terms.collateral_curve}
    quoted = {quote.parts[0] for _, quote in resolved.quotes.of(*HAZARDS)}
    groups = (CREDIT, names, "counterparty, proxy or index"), (("collateral",), curves, "CSA's curve")
    for kinds, known, what in groups:
        quotes = [quote for _, quote in resolved.quotes.of(*kinds)]
        unknown = {quote.parts[0]: quote for quote in reversed(quotes) if quote.parts[0] not in known}
        for name, quote in unknown.items():
            # A name with a currency or a seniority after it is a common way to write an id.
            near = [name.partition("/")[0]] if name.partition("/")[0] in known else []
            near = near or get_close_matches(name, known, 1, 0.7)
            remedy = f"did you mean {near[0]!r}?" if near else ""
            if not job.bank and kinds is CREDIT and name.upper() in _NAMES_FOR_THE_BANK:
                remedy = f'for DVA and first-to-default, set bank = "{name}"'
            if remedy or kinds is not CREDIT or name not in quoted or resolved.quotes.find("recovery", name) is None:
                remedy = remedy or "correct the name, or remove its quotes"
                problem = f"is not read, as no {what} is called {name!r}; {remedy}"
                yield InputWarning("unused-input", name, quote.where, problem, quote.value)


def _stray_swaps(resolved: Resolved) -> Iterator[InputWarning]:
    """Warn of a swap that is the only mention of its index, where another index of that currency lacks its tenor."""
    job, quotes, swaps = resolved.job, resolved.quotes, [quote for _, quote in resolved.quotes.of("swap")]
    mentions = Counter(part for quote in job.quotes for part in quote.parts if isinstance(part, str))
    if all(mentions[quote.parts[0]] > 1 for quote in swaps):
        return
    trades = (*job.trades, *job.cleared_trades)
    mentions.update(cell for trade in trades for cell in vars(trade).values() if isinstance(cell, str))
    mentions.update(job.curves.discount.values())
    for quote in (quote for quote in swaps if mentions[quote.parts[0]] == 1):
        index, tenor = quote.parts
        others = (other.parts[0] for other in swaps if other.parts[0][:3] == index[:3] and mentions[other.parts[0]] > 2)
        if meant := next((name for name in others if quotes.find("swap", name, tenor) is None), None):
            problem = f"is not read, as nothing else is on {index}; did you mean {meant}, which has no {tenor} swap?"
            yield InputWarning("unused-input", index, quote.where, problem, quote.value)


def _assets(job: Job) -> Iterator[InputWarning]:
    """Warn of stray quotes and fixings of an asset that no trade is on, whose name is like a traded asset's."""
    trades = (*job.trades, *job.cleared_trades)
    traded = {vars(trade).get(column) for trade in trades for column in ("asset", "second_asset")} - {None}
    quotes, strays = defaultdict[str, list[Quote]](list), dict[str, tuple[str, float]]()
    for quote in job.quotes if traded else ():
        if quote.kind.startswith((*CLASSES, "dividend")):
            quotes[quote.parts[0]].append(quote)
    for row in job.fixings if traded else ():
        kind, _, asset = row.index.partition("/")
        if kind in (*CLASSES, "dividend") and asset not in quotes:
            strays.setdefault(asset, (f"{row.origin.place or 'fixings'}: {row.index} on {row.date}", row.value))
    strays |= {asset: (rows[0].where, rows[0].value) for asset, rows in quotes.items() if len(rows) < _WHOLE_ASSET}
    for asset, (place, value) in strays.items():
        if asset not in traded and (near := get_close_matches(asset, list(map(str, traded)), 1, 0.8)):
            problem = f"is not read, as no trade is on {asset}; did you mean {near[0]!r}?"
            yield InputWarning("unused-input", asset, place, problem, value)

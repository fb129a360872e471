"""Finds the credit names that a job needs curves for, those of its held hedges among them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from xvajax._errors import InputError, choices, located
from xvajax.curves import CreditNames, Profile
from xvajax.job import Counterparty, HeldHedge, Job, booked_hedges
from xvajax.market import CDS, HAZARDS, Curves, Quote, Quotes, parse_id
from xvajax.products import Trade
from xvajax.resolve._booked import as_held


class HeldProtection(NamedTuple):
    """A held CDS, with the name that it is on and the counterparty that it hedges."""

    hedge: HeldHedge
    quote: Quote
    reference: Counterparty
    hedged: str


def related_names(job: Job, hedges: Iterable[HeldProtection] = ()) -> dict[str, str]:
    """Return, for each counterparty, one name that stands for all those that it is related to in law.

    That is by their `group`, which may be a counterparty's own name, or by a `related` one of the `hedges`.
    """
    links = [(party.counterparty, party.group or party.counterparty) for party in job.counterparties]
    links += [(cds.reference.counterparty, cds.hedged) for cds in hedges if cds.hedge.relation == "related"]
    if all(name == other for name, other in links):
        return dict(links)
    from scipy.cluster.hierarchy import DisjointSet  # slow to import

    families = DisjointSet(name for link in links for name in link)
    for link in links:
        families.merge(*link)
    return {party.counterparty: families[party.counterparty] for party in job.counterparties}


def booked_for_capital(job: Job, trades: Sequence[Trade]) -> list[HeldHedge]:
    """Return the positions in quotes that CVA capital counts for some booked trades, and refuse any others."""
    capital = job.capital
    if not (capital and trades and (capital.has_sa_cva or capital.cva_charge == "full")):
        return []
    hedges = as_held(job, [trade for trade in trades if capital.has_sa_cva or trade.type == "cds"])
    exposed, family = dict.fromkeys(terms.counterparty for terms in job.netting_sets), related_names(job)
    is_shared = capital.allocation == "book" or capital.cva_charge not in ("full", "standardised")

    def with_counterparty(hedge: HeldHedge) -> HeldHedge:
        kind, (name, *_) = parse_id(hedge.quote)
        if kind not in CDS or name in exposed:
            return hedge
        if name in job.credit.indices and is_shared:
            # In the whole book's charge it makes no difference whom an index is held for.
            return hedge.replace(counterparty=next(iter(exposed)), relation="index")
        if related := [other for other in exposed if family[other] == family.get(name)]:
            return hedge.replace(counterparty=related[0], relation="related")
        problem = f"is on {name!r}, which has no netting set, and so CVA capital must be told whom it hedges"
        raise InputError(f"{problem}; list it in held_hedges, with a counterparty and a relation", hedge.where)

    return list(map(with_counterparty, hedges))


def capital_hedges(job: Job) -> tuple[HeldHedge, ...]:
    """Return the job's held hedges, and then what CVA capital counts for its booked ones."""
    return *job.held_hedges, *booked_for_capital(job, booked_hedges(job))


def held_protection(job: Job) -> Iterator[HeldProtection]:
    """Yield the CDS among the held and the booked hedges, if CVA capital counts them.

    A CDS on another name of the counterparty's group is `related`, without saying so. This also checks that every
    hedge is on one of the job's quotes.
    """
    quotes, names = {row.quote: row for row in job.quotes}, {party.counterparty: party for party in job.counterparties}
    exposed, hedges = {terms.counterparty for terms in job.netting_sets}, capital_hedges(job)
    family = related_names(job) if hedges else {}
    for hedge in hedges:
        with located(hedge.where):
            if hedge.quote not in quotes:
                raise InputError(f"is not one of the job's quotes; {choices(hedge.quote, quotes)}")
            quote = quotes[hedge.quote]
            if not quote.kind.startswith("cds"):
                if hedge.counterparty or hedge.relation != "direct":
                    raise InputError("is not a CDS, so it has no counterparty or relation; leave them empty")
                continue
            if not job.capital or not (job.capital.has_sa_cva or job.capital.cva_charge == "full"):
                continue
            name, hedged = quote.parts[0], hedge.counterparty or quote.parts[0]
            if name not in names:
                raise InputError(f"needs the rating and sector of {name!r}; add it to counterparties")
            if hedged not in exposed:
                problem = f"{hedged!r} has no netting set; name the counterparty that it hedges"
                raise InputError(problem, key="counterparty")
            if hedged != name and family[hedged] == family[name] and hedge.relation == "direct":
                hedge = hedge.model_copy(update={"relation": "related"})
            groups_differ = names[name].group and names[hedged].group and family[hedged] != family[name]
            if hedge.relation == "related" and groups_differ:
                problem = f"related does not fit {name!r} and {hedged!r}, whose groups differ; correct one of them"
                raise InputError(problem, key="relation")
            if (hedged == name) != (hedge.relation == "direct"):
                problem = f"{hedge.relation} does not fit {name!r} and {hedged!r}; direct is for the name itself"
                raise InputError(problem, key="relation")
            if hedge.side not in ("buy", "sell"):
                raise InputError(f"{hedge.side} is not a side of a CDS; use buy or sell", key="side")
        yield HeldProtection(hedge, quote, names[name], hedged)


def credit_names(job: Job, quotes: Quotes, curves: Curves, references: Mapping[str, str]) -> CreditNames:
    """Return the credit names that a job needs curves for.

    They are the parties, the clearing members, the names of held hedges, the indices, and the `references` of credit
    derivatives.
    """
    names = {terms.counterparty: terms.where for terms in job.netting_sets}
    names |= {protection.reference.counterparty: protection.hedge.where for protection in held_protection(job)}
    hedges = {hedge.quote: hedge.where for hedge in job.held_hedges}
    names |= {quote.parts[0]: hedges[quote.quote] for _, quote in quotes.of(*HAZARDS) if quote.quote in hedges}
    names |= {job.bank: f"{job.where}: bank"} if job.bank else {}
    names |= {trade.netting_set: trade.where for trade in job.cleared_trades if trade.netting_set not in names}
    names |= dict.fromkeys(job.credit.indices, f"{job.where}: credit.indices") | dict(references)
    profiles = []
    for party in job.counterparties:
        traits = {"rating": party.rating, "sector": party.sector, "region": party.region or ""}
        profiles.append(Profile(party.counterparty, party.proxy, party.beta or 1.0, traits, party.where))
    unquoted = [name for name, model in job.models.credit.items() if model.needs_no_quotes]
    return CreditNames.of(names, quotes, curves, job.credit, profiles, unquoted)

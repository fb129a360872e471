"""Finds the credit names that a job needs curves for, those of its held hedges among them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from xvajax._errors import InputError, choices, located
from xvajax.curves import CreditNames, Profile
from xvajax.job import Counterparty, HeldHedge, Job
from xvajax.market import HAZARDS, Curves, Quote, Quotes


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


def held_protection(job: Job) -> Iterator[HeldProtection]:
    """Yield the CDS among the held hedges, if CVA capital counts them.

    A CDS on another name of the counterparty's group is `related`, without saying so. This also checks that every
    hedge is on one of the job's quotes.
    """
    quotes, names = {row.quote: row for row in job.quotes}, {party.counterparty: party for party in job.counterparties}
    exposed, family = {terms.counterparty for terms in job.netting_sets}, related_names(job) if job.held_hedges else {}
    for hedge in job.held_hedges:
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

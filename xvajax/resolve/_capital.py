"""Resolves a job's capital settings."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Float, Shaped

from xvajax._errors import InputError, counted
from xvajax.capital import (
    Capital,
    ComingYear,
    CvaCharge,
    Irb,
    Projection,
    Rules,
    covers_by_set,
    cva_weight,
    exposure_class,
    hedge_terms,
    ladder_profile,
    least_margin_days,
    risk_weight,
    written_notionals,
)
from xvajax.conventions import years_between
from xvajax.curves import cds_maturity
from xvajax.job import Counterparty, NettingSet
from xvajax.numerics import pytree
from xvajax.products import Positions
from xvajax.resolve._book import Book, Layout
from xvajax.resolve._credit_names import held_protection
from xvajax.resolve._setup import SimulationSetup


@pytree
class Outstanding:
    """What capital needs of the trades beyond their exposure. The first axis is the netting sets in law."""

    notionals: Float[np.ndarray, "set 2 grid currency"]  # the notional, and the notional × maturity
    ladder: Float[np.ndarray, "set grid currency"] | None
    ends: Float[np.ndarray, " set"]  # the time of the last payment
    covers: Shaped[np.ndarray, " set"] | None  # the list of its credit derivatives, if leverage counts

    @classmethod
    def of(cls, setup: SimulationSetup, settings: Capital, book: Book, positions: Positions) -> Self:
        """Gather a book's notionals and maturities on the grid dates, over all of the job's currencies."""
        as_of, times = positions.as_of, positions.times
        grid, real = setup.timeline.on_grid, book.layout.reported.members
        to_job = np.eye(len(setup.model.drivers.currencies))[setup.model.drivers.positions(positions.currencies)]
        sums, ends = np.zeros((real, len(to_job), 2, len(times))), years_between(as_of, book.set_ends(as_of)[:real])
        for size in positions.gross():
            sums[size.netting_set, size.currency] += size.notional, size.notional * size.maturity
        sums[:, :, 1] -= sums[:, :, 0] * times
        if settings.exposure == "imm":
            _check_large_sets(book.layout.agreements, positions.counts()[:, 0], settings.parameters())
        ladder = None
        if settings.regime == "basel-2011":
            ladder = ladder_profile(positions, settings.parameters())[grid, :real].swapaxes(0, 1) @ to_job
        covers = covers_by_set(positions, real) if settings.leverage_ratio else None
        return cls(np.moveaxis(sums[..., grid], 1, -1) @ to_job, ladder, ends, covers)


def _check_large_sets(agreements: Sequence[NettingSet], counts: np.ndarray, rules: Rules) -> None:
    """Refuse a margin period that is shorter than a large netting set must have.

    The internal model reads the simulated exposure, so the simulation itself must allow for the longer period.
    """
    for terms, count, least in zip(agreements, counts, least_margin_days(counts, rules), strict=True):
        if terms.regulatory_margin_days(least) != terms.regulatory_margin_days(0):
            problem = (
                f"is under the {least:g} business days that imm must allow for {counted(count, 'trade')}; lengthen it"
            )
            raise InputError(problem, terms.where, "margin_period")


def projection(setup: SimulationSetup, settings: Capital, layout: Layout, outstanding: Outstanding) -> Projection:
    """Return the weights, hedges and notionals that take the whole book's exposure profiles to its capital."""
    job, as_of, rules, times = setup.job, setup.curves.as_of, settings.parameters(), setup.times[setup.timeline.on_grid]
    known = {party.counterparty: party for party in job.counterparties}
    parties = [known[terms.counterparty] for terms in layout.agreements]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(party.counterparty for party in parties))}
    whole_book, charge = settings.allocation == "book", settings.cva_charge
    hedges = np.zeros((3, len(numbers), len(times)))
    for hedge, quote, reference, hedged in held_protection(job):
        left = years_between(as_of, cds_maturity(as_of, quote.parts[1])) - times
        notional = hedge.notional * (1 if hedge.side == "buy" else -1)
        weight = cva_weight(reference.rating, reference.sector, rules)
        hedges[:, numbers[hedged]] += hedge_terms(weight, notional, left, hedge.relation, rules)
    groups = np.arange(len(numbers)) * (not whole_book)
    leverage_group, written = layout.owner * (not whole_book), None
    if outstanding.covers is not None and any(outstanding.covers):
        written = written_notionals(outstanding.covers, leverage_group, times, setup.model.drivers.currencies)
    weights = [
        risk_weight(party.rating, party.sector, rules) if party.risk_weight is None else party.risk_weight
        for party in parties
    ]
    return Projection(
        ratio=np.array(settings.ratio),
        risk_weight=np.array(weights),
        irb=_irb(parties, settings, rules) if settings.weights == "irb" else None,
        coming_year=ComingYear.of(times, outstanding.ends) if settings.exposure == "imm" else None,
        imm_alpha=np.array(rules["imm"]["alpha"]),
        output_floor=np.array(settings.output_floor) if settings.output_floor else None,
        outstanding=np.moveaxis(outstanding.notionals, 0, 2),
        cva=None if charge in ("none", "standardised") else CvaCharge.of(groups, rules, hedges_count=charge == "full"),
        cva_weight=np.array([cva_weight(party.rating, party.sector, rules) for party in parties]),
        counterparty=np.array([numbers[party.counterparty] for party in parties]),
        hedges=hedges if charge == "full" and hedges.any() else None,
        hedged_share=np.array(job.xva.hedged_share or 0.0),
        ladder=None if outstanding.ladder is None else outstanding.ladder.swapaxes(0, 1),
        leverage_ratio=np.array(settings.leverage_ratio) if settings.leverage_ratio else None,
        leverage_group=leverage_group,
        written=written,
        whole_book=whole_book,
    )


def _irb(parties: list[Counterparty], settings: Capital, rules: Rules) -> Irb:
    irb_rules, rows = rules["irb"], []
    for party in parties:
        if party.default_probability is None:
            problem = "is missing, and IRB weights need it; give it, as in 0.25%"
            raise InputError(problem, party.where, "default_probability")
        kind = exposure_class(party.sector)
        probability = max(party.default_probability, irb_rules["least_default_probability"] * (kind != "sovereign"))
        loss = irb_rules["loss_given_default"][kind] if party.loss_given_default is None else party.loss_given_default
        rows.append((probability, loss, irb_rules["financial_multiplier"] if kind == "bank" else 1.0))
    probability, loss, scale = np.transpose(rows)
    # Today's CVA charge takes over the maturity adjustment.
    longest = 1.0 if settings.regime == "basel-2023" and settings.cva_charge != "none" else 5.0
    return Irb(probability, loss, scale, np.array(longest), np.array(irb_rules["scalar"]))

"""Today's SA-CVA capital, from the adjoint of CVA and of the held hedges' value."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from xvajax.adjustments import XvaSettings
from xvajax.capital import SPREAD_TENORS, Capital, SaCva
from xvajax.curves import Proxies
from xvajax.hedging._instruments import HedgeInstruments, unit_values
from xvajax.numerics import Array, Lookup, pytree, static
from xvajax.pipeline import CreditPlan, Plan, by_quote, calibrate, calibrate_model, credit, expected_profiles, integrate
from xvajax.resolve import (
    MarketHedges,
    Move,
    Resolved,
    RiskFactors,
    capital_hedges,
    spread_factors,
    spread_years,
    tapered,
)


@pytree
class SaCvaPlan:
    """SA-CVA's risk factors, as moves of some inputs.

    Those are the quotes, the spreads from proxies, each driver's given volatility, and the quotes again as the names
    that trades are on read them.
    """

    charge: SaCva
    moves: Lookup  # [factor]
    relative: Bool[Array, " quote"]  # whether a move is a share of the quote
    is_reference: Bool[Array, " name"] | None  # whether a trade is on each name that is simulated
    hedges: MarketHedges
    names: CreditPlan
    notionals: Float[Array, " quote"] | None  # of the held hedges
    has_upfronts: bool = static()

    @classmethod
    def of(cls, resolved: Resolved, settings: Capital, instruments: HedgeInstruments) -> Self:
        job, credit, references = resolved.job, resolved.credit, resolved.setup.references
        risk = RiskFactors.of(job, resolved.quotes, resolved.curves, resolved.model, references)
        first_driver = len(job.quotes) + (len(credit.proxies.beta) if credit.proxies else 0)
        again = first_driver + len(resolved.model.drivers.names)
        moves = [*risk.moves, *(Move(factor, first_driver + n, 1) for n, factor in risk.vegas.items())]
        of_names, ends = spread_factors(job), spread_years(credit, resolved.as_of, credit.names)
        for number, pillar in np.argwhere(credit.curves.used):
            name, position = credit.names[number], int(credit.curves.quote[number, pillar])
            if name != job.bank and name in of_names:
                moves += tapered(of_names[name], SPREAD_TENORS, ends[number, pillar], position, 1)
            if name in risk.references:
                moves.append(Move(risk.references[name], again + position, 1))
        factors = {factor: n for n, factor in enumerate(dict.fromkeys(move.factor for move in moves))}
        where = [factors[move.factor] for move in moves], [move.position for move in moves]
        shape = len(factors), again + len(job.quotes)
        return cls(
            SaCva.of(list(factors), job.currency, settings.parameters()),
            Lookup.of(sparse.csr_array(([move.size for move in moves], where), shape=shape)),
            risk.relative,
            np.array([name in risk.references for name in references.names]) if references else None,
            instruments.market,
            instruments.names,
            instruments.net(hedges) if (hedges := capital_hedges(job)) else None,
            any(resolved.quotes.of("cds_upfront", "bond")),
        )


def _held_at(proxies: Proxies, spreads: Array) -> Proxies:
    """Return proxies that give these spreads whatever the quotes: each is a beta on a fit with coefficients of 0."""
    return replace(proxies, beta=spreads, direct=jnp.full_like(proxies.direct, -1), fit=jnp.zeros_like(proxies.fit))


@jax.jit
def sa_cva(settings: SaCvaPlan, plan: Plan, quotes: Array) -> tuple[Array, Array]:
    """Return today's capital, and that of each risk class. Its gradient is a second derivative of CVA.

    A name with a proxy is a risk factor of its own, as if its spreads were quoted, and so it stays where it is when the
    factor of its proxy moves. The capital's gradient goes on through those spreads to the quotes.
    """
    proxies, parameters = plan.credit.proxies, plan.parameters
    # Regulatory CVA is unilateral, at market-implied default rates.
    unilateral = XvaSettings(integration=plan.aggregator.settings.integration, total=("cva",))
    aggregator = replace(plan.aggregator, settings=unilateral, added={}, sa_cva=None)
    plan = replace(plan, aggregator=aggregator).opaque()

    def cva(quotes: Array, spreads: Array, volatility: Array, of_references: Array) -> Array:
        names = replace(plan.credit, proxies=proxies and _held_at(proxies, spreads))
        moved = replace(plan, credit=names, parameters=replace(parameters, volatility=volatility))
        model = calibrate_model(moved, quotes)
        if (simulated := model.market.references) and plan.market.references and settings.is_reference is not None:
            # A name that trades are on is a factor of the reference class there, even if it is a counterparty too.
            apart = plan.market.references.solve(of_references, model.market.levels[0])[0]
            hazards = jnp.where(settings.is_reference[:, None], apart.hazards, simulated.hazards)
            model = replace(model, market=replace(model.market, references=replace(simulated, hazards=hazards)))
        return integrate(moved, model, expected_profiles(moved, model))["cva"].sum()

    def hedges(moved: Array) -> Array:
        return unit_values(settings.hedges, settings.names, moved, quotes) @ settings.notionals

    size: Array = jnp.where(settings.relative, quotes, 1.0)
    if settings.has_upfronts:
        levels = calibrate(quotes, plan.market, parameters).levels
        fit = credit.function((levels[None], settings.names.own_quotes(quotes)), settings.names)[1]
        size = by_quote(settings.names, size, fit.per_spread)
    spreads = proxies.spreads(quotes) if proxies else jnp.zeros(0)
    slopes = jax.grad(cva, (0, 1, 2, 3))(quotes, spreads, parameters.volatility, quotes)
    to_quotes, to_spreads, to_volatility, to_references = slopes
    given = jnp.concatenate([to_spreads, jnp.sum(to_volatility * parameters.volatility, axis=1), size * to_references])
    offset = 0 * quotes if settings.notionals is None else jax.grad(hedges)(quotes)
    risks = (jnp.append(size * slopes, further) for slopes, further in ((to_quotes, given), (offset, 0 * given)))
    by_class, _ = settings.charge.capital(*map(settings.moves, risks))
    return by_class.sum(), by_class


sa_cva_with_gradient = jax.jit(jax.value_and_grad(sa_cva, argnums=2, has_aux=True))

"""What membership of a clearing house costs the bank, which is the first member and is taken to survive."""

from collections import OrderedDict
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax._records import Origin
from xvajax.bank._conditional import frozen
from xvajax.bank._processes import by_date, following, means
from xvajax.bank._setting import Replication, Setting, coming_year
from xvajax.exposure import MarginSettings
from xvajax.job import Job
from xvajax.numerics import Array, Stage, positive_part, pytree, safe_divide, safe_sqrt, static
from xvajax.pipeline import CreditAndFunding, Profiles
from xvajax.resolve import Resolved

LAYERS = ("defaulters_margin", "defaulters_fund", "skin_in_the_game", "survivors_fund", "assessments", "uncovered")


def members_job(job: Job) -> Job:
    """Return a job of the members' accounts, as netting sets that are valued from each member's own side."""
    if not (settings := job.clearing):
        raise InputError("has no effect without a [clearing] section; add one", job.cleared_trades[0].where)
    if not job.bank:
        raise InputError("needs to know which member is the bank; name the bank", job.where, "clearing")
    for quote in (quote for quote in job.quotes if quote.kind in ("default_correlation", "common_shock")):
        raise InputError("is not supported with [clearing]; remove one of them", quote.where)
    if job.xva.funding != "spreads" or job.xva.close_out == "risky":
        problem = "is not supported with a funding strategy or a risky close-out"
        raise InputError(f"{problem}; remove one", job.where, "clearing")
    members = list(dict.fromkeys([job.bank, *(trade.netting_set for trade in job.cleared_trades)]))
    if len(members) < 2:
        raise InputError("needs other members; add their trades to cleared_trades", job.where, "clearing")
    terms: dict[str, object] = {"threshold": 0, "margin_period": settings.margin_period, "margin_flows": "unpaid"}
    terms |= {"initial_margin": "model", "initial_margin_from": "bank", "origin": Origin(f"{job.where}: clearing")}
    known = {party.counterparty for party in job.counterparties}
    return job.replace(
        bank=None,
        trades=job.cleared_trades,
        netting_sets=[terms | {"netting_set": name, "counterparty": name} for name in members],
        counterparties=[*job.counterparties, *({"counterparty": name} for name in members if name not in known)],
        margin={"confidence": settings.margin_confidence},
        xva=job.xva.replace(total=None, first_to_default=None, tax_rate=None),
        **dict.fromkeys(("capital", "real_world", "balance_sheet")),
        **dict.fromkeys(("shocks", "held_hedges"), ()),
        risk={},
        adjustments={},
    )


@pytree
class ClearingPlan:
    """A job's `[clearing]` section, resolved to arrays."""

    setting: Setting
    stress: Float[Array, ""]  # the stressed loss beyond a member's margin, as a multiple of that margin
    skin: Float[Array, ""]  # the clearing house's own contribution
    assessments: Float[Array, ""] | None  # the most that survivors add, as a multiple of their contributions
    cover: int = static()
    specialist: bool = static()

    @classmethod
    def of(cls, resolved: Resolved) -> Self:
        """Build from the resolved job of the members' accounts, which `members_job` gives."""
        settings = resolved.job.clearing
        assert settings
        stressed = MarginSettings(measure="es", confidence=settings.fund_confidence).normal_multiple
        return cls(
            Setting.of(resolved, settings, "clearing", slice(1, None)),
            np.array(stressed / resolved.job.margin.normal_multiple - 1),
            np.array(settings.skin_in_the_game),
            None if settings.assessments is None else np.array(settings.assessments),
            settings.cover,
            settings.margin_lender == "specialist",
        )

    def contributions(self, margin: Float[Array, " member *sample"]) -> Float[Array, " member *sample"]:
        """Return what each member pays into the default fund, in proportion to its margin."""
        fund, left = jnp.zeros_like(margin[0]), margin
        for _ in range(self.cover):
            largest = jnp.moveaxis(jnp.argmax(left, axis=0)[..., None] == np.arange(len(left)), -1, 0)
            fund, left = fund + jnp.sum(left * largest, axis=0), left * ~largest
        return self.stress * fund * safe_divide(margin, margin.sum(axis=0))

    def charged(self, margin: Float[Array, "grid path"], owed: Float[Array, "grid path"]) -> Float[Array, "grid path"]:
        """Return the part of the bank's margin that it pays its spread on.

        A specialist gets back what the bank's default would not use. It charges for the share expected to be used: a
        charge on each path's own gap would be a risk that the bank does not run, and would draw capital.
        """
        if not self.specialist:
            return margin
        used = positive_part(owed) - positive_part(owed - margin)
        return margin * safe_divide(used.mean(axis=1, keepdims=True), margin.mean(axis=1, keepdims=True))

    def waterfall(self, margin: Array, owed: Array, defaulting: Array, discount: Array) -> Array:
        """Return the bank's loss and then what each of `LAYERS` takes, on a first axis, from arrays [member, ...]."""
        fund, left, layers = self.contributions(margin), defaulting * positive_part(owed), []
        for resource in (margin, fund):
            layers.append(jnp.sum(left - (left := positive_part(left - resource)), axis=0))
        survivors, left = jnp.sum((1 - defaulting) * fund, axis=0), left.sum(axis=0)
        assessments = 2 * left if self.assessments is None else self.assessments * survivors
        for room in (self.skin * discount, survivors, assessments):
            layers.append(left - (left := positive_part(left - room)))
        share = safe_divide(margin[0], jnp.sum((1 - defaulting) * margin, axis=0))
        return jnp.stack([share * (layers[3] + layers[4]), *layers, left])


@partial(Stage, effort=lambda *_: "some")
def clearing_of(inputs: tuple[Profiles, CreditAndFunding], plan: ClearingPlan, draws: Replication) -> tuple[Array, Any]:
    """Return today's CVA, MVA and KVA from the members' profiles by path; and notes of `profiles` and `figures`."""
    (cube, terms), setting, method = inputs, plan.setting, plan.setting.method
    rates, rule = setting.aggregator.rates(terms), setting.aggregator.settings.integration
    hazard, margin, owed = setting.hazard(rates, cube)[:, 1:], cube["margin_posted"], -cube["gap"]

    def on_date(alive: Array, defaulting: Array, today: tuple[Any, ...]) -> tuple[Array, Array, Array]:
        now, later, chance = today
        alive, defaulting = (
            jnp.concatenate([jnp.full_like(of_others[:1], of_bank), of_others])
            for of_others, of_bank in ((alive, 1), (defaulting, 0))
        )
        ends = [later] if rule == "end" else [now, later]
        at_ends = [plan.waterfall(alive * end[0][:, None], end[1][:, None], defaulting, end[2]) for end in ends]
        layers, posted = sum(at_ends[1:], at_ends[0]) / len(ends), alive * now[0][:, None]
        fund, total = plan.contributions(posted), posted.sum(axis=0)
        risk = safe_divide(posted[0], total) * safe_sqrt(jnp.sum(chance[..., None] * posted[1:] ** 2, axis=0))
        amounts = jnp.stack([layers[0], fund[0], fund.sum(axis=0)]).reshape(3, -1)
        return amounts, layers[1:].mean(axis=(1, 2)), jnp.stack([risk, posted[0], fund[0], total])

    now = margin, owed, draws.discount
    by_dates = now, tuple(map(following, now)), coming_year(hazard, method.ahead)
    (amounts, layers, variables), ratio = method.shocks.over_dates(hazard, draws.thresholds, on_date, by_dates)
    scene, (lost, contribution, fund) = draws.scene(variables, ratio), amounts.swapaxes(0, 1)
    lent = plan.charged(margin[:, 0], owed[:, 0])
    accrual = by_date(rates.accrued["margin"][:, 0], rule)[:, None]
    costs = accrual * jnp.tile(lent, draws.thresholds.shape[1]), accrual * contribution
    flows = jnp.stack([lost, sum(costs)], axis=1)
    reserves, errors = scene.reserves(method.learner, flows)
    capital, _ = scene.capital(
        method.learner, flows.sum(axis=1), reserves.sum(axis=1), method.ahead, method.level, method.hurdle
    )
    deposits = {"initial_margin": margin[:, 0], "fund_contribution": contribution, "default_fund": fund}
    profiles = means({"cva": reserves[:, 0], "mva": reserves[:, 1]} | capital | deposits | {"cva_error": errors[:, 0]})
    further = {name: profiles[name][0] for name in ("economic_capital", *deposits)}
    further |= {"margin_cost": costs[0].mean(axis=1).sum(), "fund_cost": costs[1].mean(axis=1).sum()}
    further |= dict(zip(LAYERS, layers.sum(axis=0), strict=True))
    notes = {"profiles": profiles, "figures": OrderedDict(further)}
    return jnp.append(reserves[0].mean(axis=-1), capital["kva"][0].mean()), frozen(notes)

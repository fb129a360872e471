"""Builds the balance sheet's accounts from a job's netting sets on paths, with any initial margin that is learned."""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax._errors import InputError
from xvajax.bank._balance_sheet import Accounts, balance_sheet
from xvajax.bank._conditional import Learner, Sample, frozen
from xvajax.bank._processes import backwards, by_date, by_step, repeated
from xvajax.bank._setting import Replication, Setting
from xvajax.job import BalanceSheet
from xvajax.numerics import Array, Stage, positive_part, pytree, static
from xvajax.pipeline import CreditAndFunding, Profiles
from xvajax.products import SIDES
from xvajax.resolve import Resolved


@pytree
class LearnedMargin:
    """Each side posts a conditional risk measure of the move over the margin period, less that move's mean."""

    sets: Int[Array, " set"]  # their positions among the netting sets in law
    posts: Float[Array, "side set 1"]  # 1 if that side posts
    level: float = static()
    measure: str = static()

    @classmethod
    def of(cls, resolved: Resolved) -> Self:
        agreements = resolved.layout.agreements
        terms = {n: agreement for n, agreement in enumerate(agreements) if agreement.initial_margin == "model"}
        if not terms:
            raise InputError('has no effect; give a netting set initial_margin = "model"', key="balance_sheet.margin")
        for agreement in terms.values():
            reported = agreement.margin_received or agreement.margin_posted
            thresholds = agreement.initial_margin_threshold or any(any(agreement.thresholds(side)) for side in SIDES)
            if thresholds or reported or agreement.independent_amount or agreement.security:
                problem = "learned margin needs thresholds of 0, and no reported margin, independent amount or security"
                remedy = 'change those, or set margin = "agreed" under [balance_sheet]'
                raise InputError(f"{problem}; {remedy}", agreement.where)
        posts = [[[agreement.posts_initial_margin(side)] for agreement in terms.values()] for side in SIDES]
        margin = resolved.job.margin
        return cls(np.array(list(terms)), np.array(posts, float), margin.confidence, margin.measure)

    def applied(self, learner: Learner, cube: Profiles, draws: Replication) -> Profiles:
        """Return the profiles with the learned margin in place, and with `epe` net of the margin received."""
        names = "gap", "value", "margin_received", "margin_posted"
        gap, value, received, posted = (cube[name][:, self.sets] for name in names)

        def step(states: Any, today: tuple[Array, ...]) -> tuple[Any, Array]:
            variables, factors, discount, gap = today

            def learn(states: Any, set_variables: Array, gap: Array) -> tuple[Any, Array]:
                sample = Sample(jnp.concatenate([set_variables / discount, factors]), discount, draws.fitting)
                state, (mean,) = sample.mean(learner, jax.tree.map(lambda leaf: leaf[0], states), gap[None])
                tails = jax.tree.map(lambda leaf: leaf[1:], states), jnp.stack([gap - mean, mean - gap])
                tails, *measures = jax.vmap(partial(sample.tail, learner, level=self.level, leading=1))(*tails)
                states = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), state, tails)
                return states, measures[self.measure == "es"]

            return jax.vmap(learn, out_axes=(0, 1))(states, variables, gap)

        start = repeated(learner.start(2 + draws.factors.shape[1]), len(self.sets), 3)
        inputs = frozen(jnp.stack([received + posted, value], axis=2)), draws.factors, draws.discount, gap
        received, posted = (self.posts * positive_part(backwards(step, start, inputs))).swapaxes(0, 1)
        replaced = {"epe": positive_part(gap - received), "margin_received": received, "margin_posted": posted}
        return cube | {
            name: jnp.asarray(cube[name]).at[:, self.sets].set(profile) for name, profile in replaced.items()
        }


@pytree
class BalanceSheetPlan:
    """A job's `[balance_sheet]` section, resolved to arrays."""

    setting: Setting
    margin: LearnedMargin | None
    passes: int = static()
    sources: tuple[str, ...] = static()

    @classmethod
    def of(cls, resolved: Resolved, settings: BalanceSheet) -> Self:
        setting = Setting.of(resolved, settings, "balance_sheet")
        if "borrow" not in resolved.aggregator.funding:
            remedy = "add funding/borrow and funding/lend quotes"
            raise InputError(f"needs the cost of borrowing; {remedy}", key="balance_sheet")
        margin = LearnedMargin.of(resolved) if settings.margin == "learned" else None
        return cls(setting, margin, settings.passes, settings.funding_sources)


@partial(Stage, effort=lambda *_: "some")
def balance_sheet_of(
    inputs: tuple[Profiles, CreditAndFunding], plan: BalanceSheetPlan, draws: Replication
) -> tuple[Array, Any]:
    """Return the figures and notes of `balance_sheet`, from the netting sets' profiles by path.

    If margin is learned, the notes have `margin_posted` under `learned`.
    """
    (cube, terms), setting = inputs, plan.setting
    rates, rule = setting.aggregator.rates(terms), setting.aggregator.settings.integration
    cube = plan.margin.applied(setting.method.learner, cube, draws) if plan.margin else cube
    loss = rates.counterparty.loss[:, None] * by_step(cube["epe"], rule)
    amounts = cube["value"], cube["need"], cube.get("margin_posted", 0 * loss), loss
    value, need, posted, loss = (setting.members @ amount for amount in amounts)
    funding, margin = (by_date(rates.accrued[name][:, 0], rule) for name in ("borrow", "margin"))
    hazard = setting.hazard(rates, cube)
    accounts = Accounts(value, need, posted, loss, hazard, funding, margin, plan.passes, plan.sources)
    figures, notes = balance_sheet(accounts, setting.method, draws)
    notes["learned"] |= {"margin_posted": frozen(cube["margin_posted"])} if plan.margin else {}
    return figures, notes

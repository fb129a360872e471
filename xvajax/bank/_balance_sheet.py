"""Crépey's balance-sheet XVA on one replication. It is the shareholders' view, in which the bank itself survives."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from xvajax.bank._conditional import Sample, frozen, held_out
from xvajax.bank._processes import backwards, means, repeated, to_come
from xvajax.bank._setting import Method, Replication, coming_year
from xvajax.numerics import Array, pytree, static


@pytree
class Accounts:
    """The amounts with each counterparty while it is alive, discounted."""

    value: Float[Array, "grid party path"]
    need: Float[Array, "grid party path"]  # what must be funded
    posted: Float[Array, "grid party path"]  # initial margin
    loss: Float[Array, "grid party path"]  # if it defaults in the step
    hazard: Float[Array, "grid party #path"]  # integrated over the step
    funding: Float[Array, " grid"]  # the borrowing spread that is charged on each date's need
    margin: Float[Array, " grid"]  # the same for initial margin
    passes: int = static()
    sources: tuple[str, ...] = static()  # of funding, beside borrowing


def _by_name(accounts: Accounts, method: Method, draws: Replication) -> tuple[Array, Array]:
    """Return each name's learned amounts, and the labels that its CVA is fitted to.

    The amounts are [date, (CVA, MVA, the cost of the whole need, the loss on a default now), name, path]. A name's own
    default is integrated out, so they need no draws of it.
    """
    learner, shape = method.learner, accounts.value.shape
    recent = jnp.broadcast_to(jnp.concatenate([accounts.hazard[:1] * 0, accounts.hazard[:-1]]), shape)
    variables = jnp.stack([accounts.value, accounts.need, accounts.posted], axis=2) / draws.discount[:, None, None]
    costs = accounts.margin[:, None, None] * accounts.posted, accounts.funding[:, None, None] * accounts.need
    flows = jnp.stack([-jnp.expm1(-accounts.hazard) * accounts.loss, *costs], axis=2)

    def step(later: tuple[Any, Array], today: tuple[Array, ...]) -> tuple[Any, Any]:
        variables_today, factors, discount, hazard, flows, loss = today
        labels = flows + jnp.exp(-hazard)[:, None] * later[1]

        def learn(state: Any, name_variables: Array, labels: Array) -> tuple[Any, Array]:
            sample = Sample(jnp.concatenate([name_variables, factors]), discount, draws.fitting)
            return sample.mean(learner, state, labels)

        targets = jnp.concatenate([labels, frozen(loss)[:, None]], axis=1)
        state, fitted = jax.vmap(learn)(later[0], variables_today, targets)
        return (state, labels), (fitted.swapaxes(0, 1), labels[:, 0])

    variables = frozen(jnp.concatenate([variables, recent[:, :, None]], axis=2))
    last = repeated(learner.start(variables.shape[2] + draws.factors.shape[1]), shape[1]), jnp.zeros_like(flows[0])
    return backwards(step, last, (variables, draws.factors, draws.discount, accounts.hazard, flows, accounts.loss))


def balance_sheet(accounts: Accounts, method: Method, draws: Replication) -> tuple[Array, dict[str, Any]]:
    """Return today's CVA, FVA, MVA and KVA, in that order, and notes.

    The notes have the `profiles` and further `figures`. For a nested check they also have what is `learned` on each
    path's first default draw, and the `labels`, averaged over its draws.
    """
    learned, labels = _by_name(accounts, method, draws)
    in_tail = jnp.minimum(coming_year(accounts.hazard, method.ahead) / (1 - method.level), 1)

    def totals(alive: Array, defaulting: Array, today: tuple[Array, ...]) -> tuple[Array, Array]:
        (cva, mva, funding, at_default), need, posted, loss, in_tail = today

        def total(amounts: Array, among: Array = alive) -> Array:
            return jnp.sum(among * amounts[:, None], axis=0)

        amounts = jnp.stack([total(cva), total(mva), total(need), total(posted), total(loss, defaulting)])
        sizes = [jnp.sqrt(total(frozen(amount) ** 2)) for amount in (in_tail * at_default, cva)]
        return amounts.reshape(len(amounts), -1), jnp.stack([*sizes, *amounts[:2], total(funding)])

    inputs = learned, accounts.need, accounts.posted, accounts.loss, in_tail
    (amounts, variables), ratio = method.shocks.over_dates(accounts.hazard, draws.thresholds, totals, inputs)
    scene, (cva, mva, need, posted, lost) = draws.scene(variables, ratio), amounts.swapaxes(0, 1)
    nets, spends = "reserves" in accounts.sources, "capital" in accounts.sources

    def by_draw(samples: Array) -> Array:
        return frozen(samples).reshape(len(samples), *draws.thresholds.shape[1:])

    def one_pass(capital: jax.Array, _: None) -> tuple[jax.Array, Any]:
        borrowed = need - nets * (cva + mva) - capital
        fva, interest, error = scene.running_cost(method.learner, borrowed, accounts.funding, nets)
        paid = interest + lost + accounts.margin[:, None] * posted
        capital_profiles, targets = scene.capital(
            method.learner, paid, cva + fva + mva, method.ahead, method.level, method.hurdle
        )
        figures = jnp.stack([process[0].mean() for process in (cva, fva, mva, capital_profiles["kva"])])
        profiles = means({"cva": cva, "fva": fva, "mva": mva} | capital_profiles | {"fva_error": error})
        by_path = {
            name: (by_draw((capital_profiles | {"fva": fva})[name])[:, 0], by_draw(target).mean(axis=1))
            for name, target in (targets | {"fva": to_come(interest)}).items()
        }
        return jnp.maximum(capital_profiles["economic_capital"], capital_profiles["kva"]), (figures, profiles, by_path)

    passes = accounts.passes if spends else 1
    _, (figures, profiles, by_path) = jax.lax.scan(one_pass, jnp.zeros_like(need), length=passes)
    misses = jnp.sum(frozen(labels - learned[:, 0]), axis=1) ** 2
    profiles = {name: by_pass[-1] for name, by_pass in profiles.items()}
    profiles["cva_error"] = jnp.sqrt(held_out(misses, draws.fitting))
    further = {"economic_capital": profiles["economic_capital"][0], "fva_without_capital": figures[0, 1]}
    further |= {"last_pass": jnp.sum(figures[-1] - figures[-2])} if len(figures) > 1 else {}
    notes = {"profiles": profiles, "figures": further, "learned": {"cva": learned[:, 0]}, "labels": {"cva": labels}}
    for name, (fitted, label) in by_path.items():
        notes["learned"][name], notes["labels"][name] = fitted[-1][:, None], label[-1][:, None]
    return figures[-1], frozen(notes)

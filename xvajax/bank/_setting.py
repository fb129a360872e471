"""What the balance sheet and the clearing house are both computed from."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax._errors import InputError
from xvajax.adjustments import Rates
from xvajax.bank._conditional import Learner, frozen
from xvajax.bank._defaults import Shocks
from xvajax.bank._learners import Network, Splines
from xvajax.bank._processes import Scene, following
from xvajax.job import EconomicCapital
from xvajax.market import DEPENDENCE
from xvajax.models import Cir
from xvajax.numerics import Array, pytree, static
from xvajax.pipeline import Profiles, XvaAggregator
from xvajax.resolve import Resolved

LEAST_PATHS, _TRAINING_STEPS = 256, 30


@pytree
class Replication:
    """The draws of one replication. Each is learned from alone, so their spread holds the error of learning too."""

    factors: Float[Array, "grid factor path"]  # the model's states
    discount: Float[Array, "grid path"]
    thresholds: Float[Array, "shock draw path"]  # as in `Shocks`
    fitting: Float[Array, " path"]  # as in `Sample`

    def scene(self, variables: Float[Array, "grid variable draw path"], ratio: Float[Array, "grid sample"]) -> Scene:
        """Return the `Scene` of some variables, with draws and paths joined as samples."""
        draws = self.thresholds.shape[1]
        by_sample = frozen(variables).reshape(*variables.shape[:2], -1)
        return Scene(by_sample, jnp.tile(self.discount, draws), ratio, jnp.tile(self.fitting, draws))


@pytree
class Method:
    """How economic capital is computed: the default shocks, horizon, hurdle, confidence level and learner."""

    shocks: Shocks
    ahead: Int[Array, " grid"]  # the date nearest to a year later
    hurdle: Float[Array, " grid"]  # the shareholders' return over the step
    level: float = static()
    learner: Learner = static()


def names_of(resolved: Resolved) -> list[str]:
    """Return the counterparties' names, each once, in the order of their netting sets."""
    return list(dict.fromkeys(agreement.counterparty for agreement in resolved.layout.agreements))


@pytree
class Setting:
    """What one job's capital is computed from. A *name* is a counterparty, with all of its netting sets."""

    aggregator: XvaAggregator
    members: Float[Array, "party set"]  # 1 for a name's netting sets in law
    first: Int[Array, " party"]  # one of its netting sets
    method: Method

    @classmethod
    def of(cls, resolved: Resolved, settings: EconomicCapital, key: str, defaulting: slice = slice(None)) -> Self:
        """Build from the job's section named `key`. Only the names in the slice `defaulting` can default."""
        check_supported(resolved, key)
        names, times, simulation = names_of(resolved), np.asarray(resolved.aggregator.times), resolved.job.simulation
        parties = [agreement.counterparty for agreement in resolved.layout.agreements]
        members = np.array([[party == name for party in parties] for name in names], float)
        ahead = np.abs(times - times[:, None] - 1).argmin(axis=1)
        network = Network(settings.training_steps or _TRAINING_STEPS, simulation.paths // simulation.replications)
        method = Method(
            Shocks.of(settings.common_shocks, names[defaulting], f"{key}.common_shocks"),
            np.clip(ahead, np.arange(len(times)) + 1, len(times) - 1),
            np.expm1(settings.hurdle_rate * np.diff(times, append=times[-1])),
            settings.confidence,
            network if settings.learning == "network" else Splines(),
        )
        return cls(resolved.aggregator, members, members.argmax(axis=1), method)

    def hazard(self, rates: Rates, cube: Profiles) -> Float[Array, "grid party #path"]:
        """Return each name's hazard rate, integrated over the step after each date."""
        total = rates.counterparty.hazard[:, self.first, None]
        total = total - jnp.log(cube["alive"][:, self.first]) if "alive" in cube else total
        steps = following(total) - total
        return jnp.where(steps < 0, 0.0, steps)


def coming_year(hazard: Float[Array, "grid party #path"], ahead: Int[Array, " grid"]) -> Float[Array, "grid party 1"]:
    """Return each name's chance of default in the coming year, from the mean hazard on paths."""
    total = jnp.cumsum(steps := frozen(hazard).mean(axis=-1, keepdims=True), axis=0) - steps
    return -jnp.expm1(total - total[ahead])


def check_supported(resolved: Resolved, key: str) -> None:
    """Refuse what these figures would otherwise ignore."""
    job, wrong_way, simulation = resolved.job, resolved.setup.wrong_way, resolved.job.simulation
    dependence_quotes = wrong_way.positions(*(kind for kind in DEPENDENCE if kind != "credit_correlation"))
    models = [(name, wrong_way.models[name]) for name in names_of(resolved) if name in wrong_way.models]
    refused = [f'the type "{model.type}" of {name!r}' for name, model in models if not isinstance(model, Cir)]
    refused += [resolved.quotes.rows[position].quote for position in dependence_quotes]
    refused += [f"{job.xva.funding} funding"] * (job.xva.funding != "spreads")
    refused += ["xva.hedged_share"] * (job.xva.hedged_share is not None)
    refused += ["a risky close-out"] * (job.xva.close_out == "risky")
    refused += ["a mean reversion that is fitted to options"] * (resolved.model.system.moved is not None)
    refused += [f"the smile of {name}" for name in resolved.model.drivers.rate_smiles.values()]
    for name in refused:
        raise InputError(f"is not supported with {name}; remove one of them", key=key)
    if np.diff(resolved.aggregator.times).max() > 1.02:
        raise InputError("needs a year's loss, so the grid's steps must be a year at most; shorten them", key=key)
    if simulation.paths < LEAST_PATHS * simulation.replications:
        raise InputError(f"needs {LEAST_PATHS} paths in each replication; raise simulation.paths", key=key)

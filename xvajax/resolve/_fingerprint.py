"""Hashes all that a job's batches depend on."""

import hashlib
from collections.abc import Iterator
from importlib.metadata import version

import jax
import numpy as np

from xvajax._runtime import source_digest
from xvajax.job import Job
from xvajax.models import IntensityModel, RatesModel, VolatilityModel
from xvajax.pricers import formulas
from xvajax.products import Scripted, traced
from xvajax.resolve._resolved import Resolved


def users_code(job: Job) -> Iterator[str]:
    """Yield a description of each model, pricer and adjustment of a user's own that a job runs. Payoffs are apart."""
    yield from (f"the adjustment {name}" for name in job.adjustments)
    sections = job.models.rates, job.models.fx, job.models.equity, job.models.credit
    for name, model in (entry for section in sections for entry in section.items()):
        if isinstance(model, RatesModel | VolatilityModel | IntensityModel):
            yield f"the model of {name}"
    if by_payoff := formulas():
        kinds = map(type, (*job.trades, *job.cleared_trades))
        yield from (f"the formula {by_payoff[kind].__name__}" for kind in kinds if kind in by_payoff)


def fingerprint(resolved: Resolved) -> str:
    """Return a hash of the job's records, its batches and blocks, the libraries, and what any user's trades compute."""
    job, digest = resolved.job, hashlib.sha256()
    cut = [batch.sets.tolist() for batch in resolved.batches], resolved.sampler.block, resolved.sizes.sizes
    digest.update(repr((source_digest(), *map(version, ("jax", "numpy", "scipy", "QuantLib")), cut)).encode())
    for name in job.field_names():
        for row in table if isinstance(table := getattr(job, name), tuple) else [table]:
            digest.update(repr({**row.__dict__, "origin": None} if isinstance(table, tuple) else row).encode())
    if all(kind.__module__.startswith("xvajax.") for kind in set(map(type, job.trades))):
        return digest.hexdigest()
    scripted = (batch.options[Scripted].items for batch in resolved.batches if Scripted in batch.options)
    contracts = {piece.contract.function: piece.contract for payoffs in scripted for piece, _ in payoffs}
    traces = list(map(traced, contracts.values()))
    digest.update("".join(map(str, traces)).encode())
    for leaf in jax.tree.leaves([[batch.plan for batch in resolved.batches], [trace.consts for trace in traces]]):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()

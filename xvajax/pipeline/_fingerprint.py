"""A hash of all that a job's batches depend on."""

import hashlib
import inspect
from contextlib import suppress
from pathlib import Path

import jax

from xvajax._runtime import source_digest
from xvajax.pipeline._resolve import Resolved
from xvajax.products._pieces import Scripted


def fingerprint(resolved: Resolved) -> str:
    """Of the job's records, the way that it is cut up, and the code of xvajax and of any payoffs."""
    job, digest = resolved.job, hashlib.sha256()
    cut = [batch.sets.tolist() for batch in resolved.batches], resolved.sampler.block
    digest.update(repr((source_digest(), jax.__version__, cut)).encode())
    for name in job.field_names():
        for row in table if isinstance(table := getattr(job, name), tuple) else [table]:
            digest.update(repr({**row.__dict__, "origin": None} if isinstance(table, tuple) else row).encode())
    contracts = [
        item[0].contract
        for batch in resolved.batches
        if Scripted in batch.options
        for item in batch.options[Scripted].items
    ]
    for code in dict.fromkeys([*map(type, job.trades), *(one.function for one in contracts)]):
        # Code with no file is told apart by its address, and so is never taken for that of an earlier process.
        source = repr(id(code)).encode()
        with suppress(TypeError, OSError):
            source = Path(inspect.getfile(code)).read_bytes()
        digest.update(source)
    return digest.hexdigest()

"""What a job states, apart from how its files were written; and the hash of that."""

import datetime as dt
import hashlib
import json
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python


def _typed(given: Any, dumped: Any) -> Any:
    """Return a dump with the `type` of each record put back, since that is a default of its class."""
    if isinstance(given, str | float | dt.date):
        return dumped
    if isinstance(given, BaseModel):
        kind = {"type": given.__dict__["type"]} if "type" in given.__dict__ else {}
        return kind | {name: _typed(given.__dict__.get(name), part) for name, part in dumped.items()}
    if isinstance(given, Mapping) and isinstance(dumped, Mapping):
        return {name: _typed(given.get(name), part) for name, part in dumped.items()}
    if isinstance(given, tuple) and given and isinstance(given[0], BaseModel):
        return [_typed(*pair) for pair in zip(given, dumped, strict=True)]
    return dumped


def _plain(value: Any) -> Any:
    """Return a plain value for a field of a user's payoff that JSON has no form for."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__qualname__", None) or repr(value)


def stated(job: BaseModel) -> dict[str, Any]:
    """Return the settings and tables as plain values, without those that are at their defaults."""
    dumped = job.model_dump(exclude={"input"}, exclude_defaults=True, warnings=False)
    return to_jsonable_python(_typed(job, dumped), fallback=_plain)


def digest(job: BaseModel) -> str:
    """Return the SHA-256 of what a job states. A setting that a later release adds leaves it as it is."""
    return hashlib.sha256(json.dumps(stated(job), sort_keys=True).encode()).hexdigest()

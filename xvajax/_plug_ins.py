"""What the registries of users' payoffs, models, pricers and adjustments have in common."""

from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import entry_points
from inspect import isabstract
from typing import Any

from xvajax._errors import InputError, choices, shown
from xvajax._keywords import keyword
from xvajax._records import Record


@cache
def load_installed(group: str, noun: str = "plug-in", register: Callable[[Any], Any] | None = None) -> None:
    """Import what installed packages list under a group of entry points.

    Each is passed to `register`, if that is given. Otherwise importing it must register it.
    """
    for point in entry_points(group=group):
        try:
            loaded = point.load()
            if register:
                register(loaded)
        except Exception as error:
            place = f"the installed {noun} {point.value}"
            raise InputError(f"failed to load ({error}); mend or uninstall it", place) from error


def type_name(kind: Any, *bases: type[Record]) -> str:
    """Return the name by which jobs will know a class, once it is seen to be a complete subclass of one of `bases`."""
    if not (isinstance(kind, type) and issubclass(kind, bases)):
        raise InputError(f"cannot register {kind}; give a subclass of {' or '.join(base.__name__ for base in bases)}")
    if isabstract(kind):
        missing = " and ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"cannot register {kind.__name__}; give it the method {missing}")
    if not isinstance(name := getattr(kind.model_fields.get("type"), "default", None), str):
        raise InputError(f'cannot register {kind.__name__}; give it a field such as type: str = "name"')
    return name


def record_of_type(value: Any, kinds: Mapping[str, type[Record]], noun: str, default: str | None = None) -> Record:
    """Return the record that a table of settings describes. Its `type` names one of the `kinds`."""
    if isinstance(value, Record) and isinstance(value, tuple(kinds.values())):
        return value
    if isinstance(value, Record):
        raise InputError(f"{type(value).__name__} is not registered as {noun}; register it first")
    if not isinstance(value, Mapping):
        raise InputError(f"{shown(value)} is not a table of settings; give one")
    if not (name := keyword(given := value.get("type", default), kinds)):
        raise InputError(f"{shown(given)} is not {noun}; {choices(given, kinds)}", key="type")
    return kinds[name](**({str(key): setting for key, setting in value.items()} | {"type": name}))


def cause_of(error: Exception) -> str:
    """Describe in one line an error that a user's own code has raised."""
    return ": ".join([type(error).__name__, *str(error).splitlines()[:1]])

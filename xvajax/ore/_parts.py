"""A piece of the job, as one part of a set-up gives it."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xvajax._errors import InputError, shown
from xvajax.ore._xml import Node

# The name of a method of `OreMarket`, and its argument, such as ("index", "EUR-EURIBOR-6M").
Need = tuple[str, str]
Row = dict[str, Any]


class Note(NamedTuple):
    """A line of the import's notes. Its `kind` is `approximated`, `left out` or `to do`."""

    kind: str
    place: str
    message: str


@dataclass
class Part:
    """A piece of the job, with what it `needs` of the market and the `notes` on its import.

    `settings` are by their dotted keys in `job.toml`. `fixings` maps each of the job's index names to ORE's.
    """

    rows: list[Row] = field(default_factory=list)
    quotes: dict[str, float] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    fixings: dict[str, str] = field(default_factory=dict)
    needs: list[Need] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def approximated(self, node: Node, message: str) -> None:
        self.notes.append(Note("approximated", node.where, message))

    def left_out(self, node: Node, message: str) -> None:
        self.notes.append(Note("left out", node.where, message))

    def expect(self, node: Node, ours: str, **usual: tuple[str, ...]) -> None:
        """Note each of an element's settings whose value is not among the `usual`. `ours` says what the job does."""
        for tag, values in usual.items():
            if (given := node.text(tag)) and given.lower().replace(" ", "") not in map(str.lower, values):
                self.approximated(node.child(tag), f"{tag} {shown(given)} is not used; {ours}")


class Asset(NamedTuple):
    """An equity, a commodity or a price index: its name in the job, its section of `[assets]`, and its curve's part.

    `forward` gives its price on some dates or, for an index, the rate of the swap to each.
    """

    name: str
    terms: dict[str, Any]
    part: Part
    forward: Callable[[np.ndarray], np.ndarray]


def unsupported(node: Node, what: str = "") -> InputError:
    """Return the error that refuses an element, or `what` it holds."""
    return InputError(f"{what or f'{node.tag} {shown(node.value)}'} is not supported", node.where)


def unquoted(curve: Node) -> InputError:
    """Return the error that refuses a curve with no quotes."""
    return InputError("has no quotes in the market data; add some", curve.where)


def among(node: Node, tag: str, usual: str, *others: str) -> str:
    """Return an element's value, or `usual` if it has none. Any value but `usual` and the `others` is refused."""
    if (value := node.text(tag) or usual) not in (usual, *others):
        raise unsupported(node.child(tag))
    return value


def merged(parts: Iterable[Part]) -> Part:
    """Merge several parts into one, leaving out their rows."""
    whole = Part()
    for part in parts:
        whole.quotes |= part.quotes
        whole.settings |= part.settings
        whole.fixings |= part.fixings
        whole.needs += part.needs
        whole.notes += part.notes
    return whole


def nested(dotted: dict[str, Any]) -> dict[str, Any]:
    """Turn settings with dotted keys into the nested tables of `job.toml`.

    >>> nested({"simulation.paths": 1024, "simulation.seed": 7, "bank": "OURS"})
    {'bank': 'OURS', 'simulation': {'paths': 1024, 'seed': 7}}
    """
    groups, top_level = defaultdict[str, dict[str, Any]](dict), {}
    for key, value in dotted.items():
        head, dot, rest = key.partition(".")
        if dot:
            groups[head][rest] = value
        else:
            top_level[key] = value
    return top_level | {name: nested(inner) for name, inner in groups.items()}

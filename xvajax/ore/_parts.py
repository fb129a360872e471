"""A piece of the job, as one part of a set-up gives it."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xvajax._errors import InputError, shown
from xvajax.ore._xml import Node

# A method of `Market`, and its argument.
Need = tuple[str, str]
Row = dict[str, Any]


class Note(NamedTuple):
    """`kind` is `approximated`, `left out` or `to do`."""

    kind: str
    place: str
    message: str


@dataclass
class Part:
    """`settings` are by their dotted keys in `job.toml`; `fixings` gives ORE's name for each of ours."""

    rows: list[dict[str, Any]] = field(default_factory=list)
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
        """Note each setting that has none of the values that we match."""
        for tag, values in usual.items():
            if (given := node.text(tag)) and given.lower().replace(" ", "") not in map(str.lower, values):
                self.approximated(node.child(tag), f"{tag} {shown(given)} is not used; {ours}")


class Asset(NamedTuple):
    """An equity, a commodity or a price index: our name, its section of `[assets]`, and its curve's part.

    `forward` gives its price on some dates or, for an index, the rate of the swap to each.
    """

    name: str
    terms: dict[str, Any]
    part: Part
    forward: Callable[[np.ndarray], np.ndarray]


def unsupported(node: Node, what: str = "") -> InputError:
    """The refusal of an element, or of something about it."""
    return InputError(f"{what or f'{node.tag} {shown(node.value)}'} is not supported", node.where)


def merged(parts: Iterable[Part]) -> Part:
    """Several parts as one, without their rows."""
    whole = Part()
    for part in parts:
        whole.quotes |= part.quotes
        whole.settings |= part.settings
        whole.fixings |= part.fixings
        whole.needs += part.needs
        whole.notes += part.notes
    return whole


def nested(dotted: dict[str, Any]) -> dict[str, Any]:
    """Settings as the tables of `job.toml`."""
    groups, own = defaultdict[str, dict[str, Any]](dict), {}
    for key, value in dotted.items():
        head, dot, rest = key.partition(".")
        if dot:
            groups[head][rest] = value
        else:
            own[key] = value
    return own | {name: nested(inner) for name, inner in groups.items()}

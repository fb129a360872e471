"""A piece of the job, as one part of a set-up gives it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from xvajax._errors import InputError, shown
from xvajax.ore._xml import Node

# A method of `Market`, and its argument.
Need = tuple[str, str]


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


def unsupported(node: Node, what: str = "") -> InputError:
    """The refusal of an element, or of something about it."""
    return InputError(f"{what or f'{node.tag} {shown(node.value)}'} is not supported", node.where)

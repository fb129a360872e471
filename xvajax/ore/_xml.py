"""XML with no entities and a bounded size, whose elements know their line and whether they have been read."""

import datetime as dt
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar
from xml.parsers import expat

from xvajax._errors import InputError, located, shown
from xvajax._records import parse_date, parse_number
from xvajax.io import read_bytes

T = TypeVar("T")
MOST_DEPTH, MOST_ELEMENTS = 64, 8_000_000
_TRUE, _FALSE = ("y", "yes", "true", "1"), ("n", "no", "false", "0")
# An element with one of these values changes nothing.
_IDLE = ("", "n", "no", "false", "0d", "none")


def truth(value: str) -> bool:
    """Parse one of ORE's booleans, such as `Y` or `true`."""
    if value.lower() not in _TRUE + _FALSE:
        raise InputError(f"{shown(value)} is neither true nor false; write one of them")
    return value.lower() in _TRUE


def listed(value: str) -> list[str]:
    """Return the items between commas, without any that are empty."""
    return [item.strip() for item in value.split(",") if item.strip()]


def numbers(text: str) -> list[float]:
    """Parse the numbers between commas."""
    return list(map(parse_number, listed(text)))


class Node:
    """An element. Paths such as `Notionals/Notional` lead down from it."""

    __slots__ = ("attributes", "children", "file", "is_read", "line", "tag", "value")

    def __init__(self, tag: str, attributes: dict[str, str], file: str, line: int) -> None:
        self.tag, self.attributes, self.file, self.line = tag, attributes, file, line
        self.value, self.children, self.is_read = "", list[Node](), False

    @property
    def where(self) -> str:
        return f"{self.file}, line {self.line}"

    def all(self, path: str) -> list["Node"]:
        nodes = [self]
        for tag in path.split("/"):
            nodes = [child for node in nodes for child in node.children if tag in (child.tag, "*")]
        return nodes

    def find(self, path: str) -> "Node | None":
        return next(iter(self.all(path)), None)

    def child(self, path: str) -> "Node":
        """Return the first element at a path, which must be there."""
        if not (node := self.find(path)):
            raise InputError("is missing; add it", self.where, f"{self.tag}/{path}")
        return node

    def parsed(self, parse: Callable[[str], T]) -> T:
        self.is_read = True
        with located(f"{self.where}: {self.tag}"):
            return parse(self.value)

    def get(self, path: str, parse: Callable[[str], T]) -> T | None:
        """Return the parsed value at a path, or `None` if it is absent or empty."""
        node = self.find(path)
        return node.parsed(parse) if node and node.value else None

    def need(self, path: str, parse: Callable[[str], T]) -> T:
        if (value := self.get(path, parse)) is None:
            raise InputError("is missing; add it", self.where, f"{self.tag}/{path}")
        return value

    def each(self, path: str, parse: Callable[[str], T]) -> list[T]:
        return [node.parsed(parse) for node in self.all(path) if node.value]

    def text(self, path: str) -> str:
        return self.get(path, str) or ""

    def flag(self, path: str, usual: bool = False) -> bool:
        return usual if (value := self.get(path, truth)) is None else value

    def number(self, path: str) -> float:
        return self.need(path, parse_number)

    def amount(self, path: str) -> float:
        """Return the number at a path, or 0 if it is absent or empty."""
        return self.get(path, parse_number) or 0.0

    def date(self, path: str) -> dt.date:
        return self.need(path, parse_date)

    def pass_over(self, *paths: str) -> None:
        """Mark the elements at these paths as read, because they have no bearing on a value."""
        for node in (node for path in paths for node in self.all(path)):
            node.is_read = True

    def unread(self) -> Iterator["Node"]:
        """Yield the elements below this one that hold something and have not been read."""
        for child in (child for child in self.children if not child.is_read):
            if child.value.lower() not in _IDLE and child.value.strip("0."):
                yield child
            yield from child.unread()


def read_xml(path: Path) -> Node:
    """Read an XML file, and return its root element."""
    parser, top = expat.ParserCreate(), Node("", {}, str(path), 1)
    stack, texts, count = [top], [list[str]()], 0

    def refuse(problem: str) -> None:
        raise InputError(problem, f"{path}, line {parser.CurrentLineNumber}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        if (count := count + 1) > MOST_ELEMENTS:
            refuse(f"has more than the limit of {MOST_ELEMENTS:,} elements; split it")
        if len(stack) > MOST_DEPTH:
            refuse(f"is nested past the limit of {MOST_DEPTH} levels; no file of ORE's is")
        stack[-1].children.append(node := Node(tag, attributes, top.file, parser.CurrentLineNumber))
        stack.append(node)
        texts.append([])

    def end(_: str) -> None:
        stack.pop().value = "".join(texts.pop()).strip()

    parser.buffer_text, parser.StartElementHandler, parser.EndElementHandler = True, start, end
    parser.CharacterDataHandler = lambda text: texts[-1].append(text)
    # Entities can be declared only in a DOCTYPE.
    parser.StartDoctypeDeclHandler = lambda *_: refuse("has a DOCTYPE, which is not read; remove it")
    try:
        parser.Parse(read_bytes(path).lstrip(b" \t\r\n"), True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        refuse(f"is not valid XML ({str(error).partition(':')[0]}); correct it")
    return top.children[0]

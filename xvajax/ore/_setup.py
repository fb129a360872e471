"""The files of a set-up, found from its master file."""

import datetime as dt
import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path
from typing import TypeVar

from xvajax._errors import InputError, choices, located, shown
from xvajax._records import parse_date, parse_number
from xvajax.io._text import decoded, read_bytes
from xvajax.ore._xml import Node, listed, read_xml

T = TypeVar("T")


def _parameters(section: Node | None) -> Node:
    """A section of the master file, with each parameter as a child of its name."""
    node = Node(section.tag if section else "", {}, *((section.file, section.line) if section else ("", 0)))
    for one in section.all("Parameter") if section else ():
        one.tag = one.attributes.get("name", "")
        node.children.append(one)
    return node


class Setup:
    """`analytics` holds the parameters of those that are active."""

    def __init__(self, master: Path) -> None:
        self.master = root = read_xml(master)
        if root.tag != "ORE":
            raise InputError(f"is a {shown(root.tag)} file; give the master file, whose root is ORE", root.where)
        self.settings, self.markets = _parameters(root.child("Setup")), _parameters(root.find("Markets"))
        every = {one.attributes.get("type", ""): _parameters(one) for one in root.all("Analytics/Analytic")}
        self.analytics = {name: one for name, one in every.items() if one.flag("active")}
        self.simulation, self.xva = (every.get(name) or _parameters(root) for name in ("simulation", "xva"))
        self.as_of = self.settings.date("asofDate")
        # ORE's paths start from where it is run, which is most often the folder above the master file's.
        given, first = self.settings.text("inputPath").replace("\\", "/"), self.settings.need("portfolioFile", listed)
        folders = [master.absolute().parent.parent / given, master.parent / given, master.parent]
        found = [one for one in folders if first and _is_file(one / first[0].replace("\\", "/"))] or [master.parent]
        self._folder = master.parent if master.parent.resolve() in map(Path.resolve, found) else found[0]

    def paths(self, section: Node, name: str) -> list[Path]:
        paths = [self._folder / one.replace("\\", "/") for one in section.get(name, listed) or ()]
        return [one.resolve() if ".." in one.parts and _is_file(one) else one for one in paths]

    def xml(self, section: Node, name: str) -> Node:
        """The file that a parameter must name."""
        if not (paths := self.paths(section, name)):
            raise InputError("is missing; name that file", section.where, name)
        return read_xml(paths[0])

    @cached_property
    def _conventions(self) -> dict[str, Node]:
        return {one.text("Id"): one for one in self.xml(self.settings, "conventionsFile").children}

    def convention(self, name: str) -> Node | None:
        return self._conventions.get(name)

    def conventions(self, tag: str) -> list[Node]:
        return [one for one in self._conventions.values() if one.tag == tag]

    def convention_of(self, user: Node) -> Node:
        """The one that an element's `Conventions` names."""
        return user.need("Conventions", lambda name: _known(name, self._conventions, "the conventions"))

    @cached_property
    def _curves(self) -> dict[tuple[str, str], Node]:
        return {(one.tag, one.text("CurveId")): one for one in self.xml(self.settings, "curveConfigFile").all("*/*")}

    def curve(self, tag: str, spec: str) -> Node:
        """A curve's configuration, by its id or by a spec such as `Yield/EUR/EUR1D`."""
        for name in (spec, spec.split("/", 2)[-1], spec.rpartition("/")[2]):
            if (tag, name) in self._curves:
                return self._curves[tag, name]
        raise InputError(f"{shown(spec)} is not a {tag} in the curve configuration; add it")

    @cached_property
    def _market(self) -> Node:
        return self.xml(self.settings, "marketConfigFile")

    def today(self, section: str, use: str = "pricing") -> dict[str, Node]:
        """A section of today's market, by each entry's name, in the configuration that the master file gives a use."""
        wanted = self.markets.text(use) or "default"
        own = (one for one in self._market.all("Configuration") if one.attributes.get("id") == wanted)
        name = next((one.text(f"{section}Id") for one in own), "") or "default"
        sections = (one for one in self._market.all(section) if one.attributes.get("id", "default") == name)
        return {next(iter(entry.attributes.values()), ""): entry for one in sections for entry in one.children}

    def _lines(self, parameter: str) -> Iterator[tuple[dt.date, str, str, str]]:
        """The date, key, value and place of each line."""
        day: Callable[[str], dt.date] = cache(parse_date)
        for path in self.paths(self.settings, parameter):
            for number, line in enumerate(decoded(read_bytes(path), str(path)).splitlines(), 1):
                if (line := line.strip()) and not line.startswith("#"):
                    try:
                        if len(cells := re.split(r"[,;\s]+", line.rstrip(",;"))) != 3:
                            raise InputError(
                                f"{shown(line)} is not a date, a name and a value with a decimal point; correct it"
                            )
                        yield day(cells[0]), cells[1], cells[2], f"{path}, line {number}"
                    except InputError as error:
                        raise InputError(error.problem, f"{path}, line {number}") from None

    @cached_property
    def _quotes(self) -> dict[str, tuple[str, str]]:
        found: dict[str, tuple[str, str]] = {}
        for date, key, value, place in self._lines("marketDataFile"):
            if date == self.as_of:
                found.setdefault(key, (value, place))
        if not found:
            raise InputError(f"has no quotes for {self.as_of}; correct it", self.settings.where, "marketDataFile")
        return found

    def quote(self, key: str) -> float | None:
        """Today's value. Of several, ORE takes the first."""
        return _number(*self._quotes[key]) if key in self._quotes else None

    def quotes(self, pattern: str) -> dict[str, float]:
        """Those with one key, or whose keys match one with `*`."""
        keys = [key for key in self._quotes if fnmatchcase(key, pattern)] if "*" in pattern else [pattern]
        return {key: _number(*self._quotes[key]) for key in keys if key in self._quotes}

    @cached_property
    def _fixings(self) -> dict[tuple[str, dt.date], tuple[str, str]]:
        lines = reversed(list(self._lines("fixingDataFile")))
        return {(name.upper(), date): (value, place) for date, name, value, place in lines}

    def fixing(self, name: str, date: dt.date) -> float | None:
        return _number(*found) if (found := self._fixings.get((name.upper(), date))) else None


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _number(value: str, place: str) -> float:
    with located(place):
        return parse_number(value)


def _known(name: str, known: dict[str, T], what: str) -> T:
    if name not in known:
        raise InputError(f"{shown(name)} is not in {what}; {choices(name, known)}")
    return known[name]

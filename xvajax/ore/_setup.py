"""The files of a set-up, found from its master file."""

import datetime as dt
import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path

from xvajax._errors import InputError, choices, located, shown
from xvajax._records import parse_date, parse_number
from xvajax.io import decoded, read_bytes
from xvajax.ore._xml import Node, listed, read_xml


def _parameters(section: Node | None) -> Node:
    """Return a section of the master file, with each parameter as a child whose tag is the parameter's name."""
    node = Node(section.tag if section else "", {}, *((section.file, section.line) if section else ("", 0)))
    for parameter in section.all("Parameter") if section else ():
        parameter.tag = parameter.attributes.get("name", "")
        node.children.append(parameter)
    return node


class Setup:
    """An ORE set-up, read from its master file. `analytics` holds the parameters of each active analytic."""

    def __init__(self, master: Path) -> None:
        self.master = root = read_xml(master)
        if root.tag != "ORE":
            raise InputError(f"is a {shown(root.tag)} file; give the master file, whose root is ORE", root.where)
        self.settings, self.markets = _parameters(root.child("Setup")), _parameters(root.find("Markets"))
        all_analytics = {node.attributes.get("type", ""): _parameters(node) for node in root.all("Analytics/Analytic")}
        self.analytics = {name: analytic for name, analytic in all_analytics.items() if analytic.flag("active")}
        self.simulation, self.xva = (all_analytics.get(name) or _parameters(root) for name in ("simulation", "xva"))
        self.as_of = self.settings.date("asofDate")
        # ORE's paths start from where it is run, which is most often the folder above the master file's.
        given, first = self.settings.text("inputPath").replace("\\", "/"), self.settings.need("portfolioFile", listed)
        folders = [master.absolute().parent.parent / given, master.parent / given, master.parent]
        holders = [folder for folder in folders if first and _is_file(folder / first[0].replace("\\", "/"))]
        is_beside_master = not holders or master.parent.resolve() in map(Path.resolve, holders)
        self._folder = master.parent if is_beside_master else holders[0]

    def paths(self, section: Node, name: str) -> list[Path]:
        paths = [self._folder / file.replace("\\", "/") for file in section.get(name, listed) or ()]
        return [path.resolve() if ".." in path.parts and _is_file(path) else path for path in paths]

    def xml(self, section: Node, name: str) -> Node:
        """Read the XML file that a parameter names. The parameter must be there."""
        if not (paths := self.paths(section, name)):
            raise InputError("is missing; name that file", section.where, name)
        return read_xml(paths[0])

    @cached_property
    def _conventions(self) -> dict[str, Node]:
        return {convention.text("Id"): convention for convention in self.xml(self.settings, "conventionsFile").children}

    def convention(self, name: str) -> Node | None:
        return self._conventions.get(name)

    def conventions(self, tag: str) -> list[Node]:
        return [convention for convention in self._conventions.values() if convention.tag == tag]

    def convention_of(self, user: Node) -> Node:
        """Return the convention that an element names in its `Conventions`."""
        return user.need("Conventions", self._known_convention)

    def _known_convention(self, name: str) -> Node:
        if name not in self._conventions:
            raise InputError(f"{shown(name)} is not in the conventions; {choices(name, self._conventions)}")
        return self._conventions[name]

    @cached_property
    def _curves(self) -> dict[tuple[str, str], Node]:
        curves = self.xml(self.settings, "curveConfigFile").all("*/*")
        return {(curve.tag, curve.text("CurveId")): curve for curve in curves}

    def curve(self, tag: str, spec: str) -> Node:
        """Return a curve's configuration, by its id or by a spec such as `Yield/EUR/EUR1D`."""
        for name in (spec, spec.split("/", 2)[-1], spec.rpartition("/")[2]):
            if (tag, name) in self._curves:
                return self._curves[tag, name]
        raise InputError(f"{shown(spec)} is not a {tag} in the curve configuration; add it")

    @cached_property
    def _market(self) -> Node:
        return self.xml(self.settings, "marketConfigFile")

    def today(self, section: str, use: str = "pricing") -> dict[str, Node]:
        """Return a section of today's market by entry name, in the configuration the master file gives for `use`."""
        wanted = self.markets.text(use) or "default"
        configurations = (node for node in self._market.all("Configuration") if node.attributes.get("id") == wanted)
        name = next((node.text(f"{section}Id") for node in configurations), "") or "default"
        sections = (node for node in self._market.all(section) if node.attributes.get("id", "default") == name)
        return {next(iter(entry.attributes.values()), ""): entry for node in sections for entry in node.children}

    def _lines(self, parameter: str) -> Iterator[tuple[dt.date, str, str, str]]:
        """Yield the date, key, value and place of each line in the data files that a parameter names."""
        day: Callable[[str], dt.date] = cache(parse_date)
        for path in self.paths(self.settings, parameter):
            for number, line in enumerate(decoded(read_bytes(path), str(path)).splitlines(), 1):
                if (line := line.strip()) and not line.startswith("#"):
                    try:
                        if len(cells := re.split(r"[,;\s]+", line.rstrip(",;"))) != 3:
                            expected = "a date, a name and a value with a decimal point"
                            raise InputError(f"{shown(line)} is not {expected}; correct it")
                        yield day(cells[0]), cells[1], cells[2], f"{path}, line {number}"
                    except InputError as error:
                        raise InputError(error.problem, f"{path}, line {number}") from None

    @cached_property
    def _quotes(self) -> dict[str, tuple[str, str]]:
        quotes: dict[str, tuple[str, str]] = {}
        for date, key, value, place in self._lines("marketDataFile"):
            if date == self.as_of:
                quotes.setdefault(key, (value, place))
        if not quotes:
            raise InputError(f"has no quotes for {self.as_of}; correct it", self.settings.where, "marketDataFile")
        return quotes

    def quote(self, key: str) -> float | None:
        """Return today's value of a quote, or `None` if it has none. Of several, the first is taken, as in ORE."""
        return _number(*self._quotes[key]) if key in self._quotes else None

    def needed_quote(self, key: str, user: Node) -> float:
        """Return today's value of a quote that the element `user` cannot do without."""
        if (value := self.quote(key)) is None:
            raise InputError(f"needs {key}, which is not in the market data; add it", user.where)
        return value

    def quotes(self, pattern: str) -> dict[str, float]:
        """Return today's quotes by key: the one with this key, or all that match a pattern with `*`."""
        keys = [key for key in self._quotes if fnmatchcase(key, pattern)] if "*" in pattern else [pattern]
        return {key: _number(*self._quotes[key]) for key in keys if key in self._quotes}

    @cached_property
    def _fixings(self) -> dict[tuple[str, dt.date], tuple[str, str]]:
        lines = reversed(list(self._lines("fixingDataFile")))
        return {(name.upper(), date): (value, place) for date, name, value, place in lines}

    def fixing(self, name: str, date: dt.date) -> float | None:
        return _number(*fixing) if (fixing := self._fixings.get((name.upper(), date))) else None


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _number(value: str, place: str) -> float:
    with located(place):
        return parse_number(value)

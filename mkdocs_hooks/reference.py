"""A MkDocs hook that writes the pages of columns and settings from the records that read them."""

import datetime as dt
import inspect
from collections.abc import Iterable, Iterator, Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from xvajax import Job
from xvajax.models._registry import model_types
from xvajax.products._registry import trade_types

Record = type[BaseModel]

# What a field takes, by the name of the function that reads it. Any other field is described by its type.
PARSERS = {
    "amortisation": "`linear`, or steps like `2027-01-15:8m 2028-01-17:6m`",
    "amount": "an amount",
    "asset": "an asset",
    "business_days": "a number of business days",
    "bytes": "a size like `8GB`",
    "currencies": "currencies, with spaces between",
    "currency": "a currency",
    "dates": "dates, with spaces between",
    "encoding": "an encoding like `cp1250`",
    "grid": "a tenor, or a list of dates",
    "margin_period": "a tenor, or business days like `10BD`",
    "mark": "`.` or `,`",
    "name": "a name",
    "names": "calendars, joined by `+`",
    "not_negative": "an amount, at least 0",
    "pair": "an FX pair",
    "price": "a price",
    "rate": "a rate",
    "rate_steps": "steps like `2027-01-15:2.5% 2028-01-17:3%`",
    "spread": "a spread",
    "spread_steps": "steps like `2027-01-15:25bp 2028-01-17:40bp`",
    "stub_tenors": "one tenor or two",
    "threshold": "an amount, `inf`, or amounts by rating like `AA:10m A:5m BBB:0`",
    "usual_id": "a quote's id",
    "usual_index": "an index",
}
TYPES = {bool: "`true` or `false`", int: "a whole number", float: "a number", str: "text", dt.date: "a date"}
BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
# What stands for the name in a heading such as `[models.rates.CURRENCY]`.
PLACEHOLDERS = {"a currency": "CURRENCY", "an FX pair": "PAIR", "an index": "INDEX", "an asset": "ASSET"}

# The page that explains each table, section or trade type. A section without an entry has that of its parent.
EXPLAINED_IN = {
    "jobs.md": "job.toml simulation curves xva fixings.csv",
    "jobs.md#counterparties": "counterparties.csv",
    "quotes.md": "quotes.csv",
    "trades.md": "trades.csv swap leg fra fx_forward ndf inflation_swap inflation_cap yoy_swap yoy_cap",
    "conventions.md": "calendars conventions",
    "agreements.md": "netting_sets.csv",
    "agreements.md#initial-margin": "margin shocks.csv",
    "agreements.md#rating-triggers": "transitions.csv",
    "models.md": "models assets real_world",
    "models.md#from-a-history": "history.csv",
    "credit.md": "credit models.credit models.common_factor",
    "capital.md": "capital",
    "capital.md#held-hedges": "held_hedges.csv",
    "hedging.md": "hedging hedge_trades.csv hedge_instruments.csv hedge_covariance.csv",
    "bank.md": "balance_sheet",
    "bank.md#clearing": "clearing cleared_trades.csv",
    "extending.md#an-adjustment": "adjustments",
    "scale.md": "risk compute",
    "tables.md": "input",
    "warnings.md": "warnings",
}
PAGES = {subject: page for page, subjects in EXPLAINED_IN.items() for subject in subjects.split()}


def fields_of(record: Record) -> dict[str, FieldInfo]:
    """Return the fields that a user may give, with the required ones first."""
    given = (item for item in record.model_fields.items() if not item[1].exclude)
    return dict(sorted(given, key=lambda item: not item[1].is_required()))


def records_in(annotation: Any) -> list[Record]:
    if get_origin(annotation):
        return [record for part in get_args(annotation) for record in records_in(part)]
    return [annotation] if isinstance(annotation, type) and issubclass(annotation, BaseModel) else []


def built_in(types: Mapping[str, Record]) -> dict[str, Record]:
    return {name: record for name, record in types.items() if record.__module__.startswith("xvajax.")}


def either(choices: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]]))


def number(value: float, *, percent: bool) -> str:
    return f"{100 * value:.10g}%" if percent and value else f"{value:.10g}"


def kind_of(annotation: Any, marks: Iterable[Any] = ()) -> str:
    """Return in words what a field takes, from its type and from the validators and bounds that it is marked with."""
    if get_origin(annotation) is Annotated:
        return kind_of(get_args(annotation)[0], [*get_args(annotation)[1:], *marks])
    marks = [inner for mark in marks for inner in getattr(mark, "metadata", [mark])]
    parsers = [mark.func for mark in marks if hasattr(mark, "func")]
    if parameters := [parser for parser in parsers if parser.__qualname__.startswith("within.")]:
        return kind_of_parameter(parameters[0])
    names = [parser.__name__.lstrip("_").removeprefix("parse_") for parser in parsers]
    kind = next((PARSERS[name] for name in reversed(names) if name in PARSERS), None) or kind_of_type(annotation)
    limits = [
        f"{words} {number(getattr(mark, bound), percent=kind == 'a rate')}"
        for bound, words in BOUNDS.items()
        for mark in marks
        if hasattr(mark, bound)
    ]
    return ", ".join(filter(None, [kind, " and ".join(["above 0"] if "positive" in names else limits)]))


def kind_of_parameter(parser: Any) -> str:
    """Describe a model's parameter from the arguments of `within`, which made its parser."""
    given = inspect.getclosurevars(parser).nonlocals
    limits = next(inspect.getclosurevars(inner).nonlocals for inner in given.values() if callable(inner))
    by_tenor = ["a table of them by tenor"] if given["by_tenor"] else []
    words = [f"`{word}`" for word in given["words"]]
    return either([f"a number from {limits['low']:g} to {limits['high']:g}", *by_tenor, *words])


def kind_of_type(annotation: Any) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return either([f"`{word}`" for word in parts])
    if origin in (Union, UnionType):
        return either([kind_of(part) for part in parts if part is not NoneType])
    if origin is tuple:
        return f"a list{'' if parts[-1] is ... else f' of {len(parts)}'}, each {kind_of(parts[0])}"
    if origin is dict:
        return "a table" if parts[1] is Any else f"a table from {kind_of(parts[0])} to {kind_of(parts[1])}"
    if annotation in TYPES:
        return TYPES[annotation]
    if annotation.__name__ == "Tenor":
        return "a tenor"
    raise ValueError(f"the manual has no words for {annotation}; add the function that reads it to PARSERS")


def written(value: Any, *, percent: bool) -> str:
    """Return a value as a user writes it."""
    if isinstance(value, tuple):
        entries = [written(entry, percent=percent) for entry in value]
        return f"{entries[0]} for each" if len(set(entries)) == 1 < len(entries) else ", ".join(entries)
    if isinstance(value, float):
        return f"`{number(value, percent=percent)}`"
    return f"`{str(value).lower() if isinstance(value, bool) else value}`"


def row(name: str, field: FieldInfo) -> str:
    kind, default = kind_of(field.annotation, field.metadata), field.get_default(call_default_factory=True)
    if field.is_required():
        return f"| `{name}` | {kind} | yes | |"
    shown = "" if default in (None, (), {}) else written(default, percent=kind.startswith("a rate"))
    return f"| `{name}` | {kind} | | {shown} |"


def entry(heading: str, about: str, page: str, fields: Mapping[str, FieldInfo]) -> str:
    """Return a heading, what it is for, a link to the page that explains it, and a table of its fields."""
    rows = [row(name, field) for name, field in fields.items() if name != "type"]
    table = ["| Name | Value | Required | Default |", "|---|---|---|---|", *rows] if rows else []
    return "\n".join([heading, "", f"{about} [Read more]({page}).", "", *table, ""])


def summary(record: Record) -> str:
    return " ".join((inspect.getdoc(record) or "").split("\n\n")[0].split())


def tables() -> dict[str, Record]:
    """Return the record of one row of each table."""
    listed = {name: field.annotation for name, field in Job.model_fields.items()}
    return {name: get_args(rows)[0] for name, rows in listed.items() if get_origin(rows) is tuple}


def columns() -> Iterator[str]:
    trade = tables()["trades"]
    for name, record in tables().items():
        heading, page = f"## `{name}.csv`", PAGES[f"{name}.csv"]
        if name == "trades":
            about = f"{summary(record)} Every row has these columns, and a `type` from [the list below](#trade-types)."
            yield entry(heading, about, page, fields_of(record))
        elif record is trade:
            yield entry(heading, "This table has the columns of `trades.csv`.", page, {})
        else:
            yield entry(heading, summary(record), page, fields_of(record))
    yield "## Trade types\n\nEach `type` has these columns, as well as those of [every trade](#tradescsv).\n"
    for name, record in built_in(trade_types()).items():
        own = {column: field for column, field in fields_of(record).items() if column not in trade.model_fields}
        yield entry(f"### `{name}`", summary(record), PAGES.get(name, "options.md"), own)


def section(path: str, heading: str, record: Record, page: str) -> Iterator[str]:
    """Yield the entry of one section of `job.toml`, and then those of the sections inside it."""
    fields = {name: field for name, field in fields_of(record).items() if path or name not in tables()}
    inner = {name: field.annotation for name, field in fields.items() if is_section(path, name, field)}
    about = summary(record) if path else "These keys come before the first section."
    yield entry(heading, about, page, {name: field for name, field in fields.items() if name not in inner})
    for name, annotation in inner.items():
        yield from subsections(f"{path}.{name}".lstrip("."), annotation, page)


def is_section(path: str, name: str, field: FieldInfo) -> bool:
    named_by_type = get_origin(field.annotation) is dict and (path == "models" or name == "adjustments")
    return named_by_type or bool(records_in(field.annotation))


def subsections(path: str, annotation: Any, parent_page: str) -> Iterator[str]:
    page, level, title = PAGES.get(path, parent_page), "###" if "." in path else "##", f"[{path}]"
    if get_origin(annotation) is dict:
        title = f"[{path}.{PLACEHOLDERS.get(kind_of(get_args(annotation)[0]), 'NAME')}]"
    elif get_origin(annotation) is tuple:
        title = f"[[{path}]]"
    if records := records_in(annotation):
        yield from section(path, f"{level} `{title}`", records[0], page)
    elif path == "adjustments":
        yield entry(f"{level} `{title}`", "The keys are the `type` and the fields of your own adjustment.", page, {})
    else:
        types = built_in(model_types(path.removeprefix("models.")))
        yield f"{level} `{title}`\n\n`type` is {either([f'`{name}`' for name in types])}."
        yield f"The default is `{next(iter(types))}`.\n"
        for name, record in types.items():
            yield entry(f"#### `{name}`", summary(record), page, fields_of(record))


def settings() -> Iterator[str]:
    return section("", "## The top of the file", Job, PAGES["job.toml"])


def on_page_markdown(markdown: str, **_: Any) -> str:
    for marker, entries in {"<!-- columns -->": columns, "<!-- settings -->": settings}.items():
        if marker in markdown:
            markdown = markdown.replace(marker, "\n".join(entries()))
    return markdown

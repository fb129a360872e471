"""The parts of the manual that are made when it is built: the pages of columns and settings, and the formulas."""

import re
from pathlib import Path

import markdown
import pytest
from mkdocs.exceptions import PluginError

import xvajax
from mkdocs_hooks import formulas, reference
from xvajax.models._registry import model_types
from xvajax.products._registry import trade_types

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture(scope="module")
def entries():
    """The text under each heading of the two pages."""
    pages = (reference.on_page_markdown((DOCS / name).read_text("utf-8")) for name in ("columns.md", "settings.md"))
    return dict(re.findall(r"^#+ `?(.*?)`?\n([^#]*(?:#\w[^#]*)*)", "\n".join(pages), re.MULTILINE))


def names(text):
    return set(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE))


def test_each_trade_type_has_its_columns(entries):
    for name, record in reference.built_in(trade_types()).items():
        assert names(entries["trades.csv"] + entries[name]) == set(record.field_names()) - {"type"}


def test_each_model_has_its_keys(entries):
    for section in ("rates", "basis", "fx", "equity", "commodity", "inflation", "credit"):
        for name, record in reference.built_in(model_types(section)).items():
            assert names(entries[name]) == set(record.field_names()) - {"type"}


def test_every_field_that_a_job_reaches_is_a_row_or_a_heading(entries):
    records, headings = [xvajax.Job], set(re.findall(r"\w+", " ".join(entries)))
    for record in records:
        records += [inner for field in record.model_fields.values() for inner in reference.records_in(field.annotation)]
        rows = set(record.field_names()) - {"type"}
        assert any(names(text) <= rows <= names(text) | headings for text in entries.values()), record


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("The top of the file", "| `as_of` | a date | yes | |"),
        ("[simulation]", "| `sequence` | `sobol` or `pseudo` | | `sobol` |"),
        ("[simulation]", "| `pfe_quantile` | a rate, above 0 and below 100% | | `95%` |"),
        ("[clearing]", "| `margin_period` | a tenor, or business days like `10BD` | | `1W` |"),
        ("hull-white", "| `mean_reversion` | a number from -0.1 to 1, `fit` or `history` | yes | |"),
        ("trades.csv", "| `notional` | an amount, above 0 | yes | |"),
        ("netting_sets.csv", "| `netting` | `true` or `false` | | `true` |"),
        ("swap", "| `float_frequency` | a tenor or `once` | |  |"),
    ],
)
def test_known_rows(entries, heading, row):
    assert row in entries[heading]


def test_every_parser_that_has_words_still_reads_a_field(entries):
    text = "".join(entries.values())
    assert [name for name, words in reference.PARSERS.items() if words not in text] == []


def typeset(text):
    options = {"pymdownx.arithmatex": {"generic": True}}
    return formulas.on_page_content(markdown.markdown(text, extensions=[*options], extension_configs=options))


def test_formulas_are_typeset_and_code_is_left_alone():
    page = typeset("If $a < b$ then `$x$ $$`\n\n$$\n\\sum_i a_i\n$$")
    assert re.findall(r'<math [^>]*display="(\w+)"', page) == ["inline", "block"]
    assert "<code>$x$ $$</code>" in page


@pytest.mark.parametrize("text", ["$x^$", r"$\unknown x$", "Inside\n$$a$$\na paragraph"])
def test_a_bad_formula_stops_the_build(text):
    with pytest.raises(PluginError):
        typeset(text)

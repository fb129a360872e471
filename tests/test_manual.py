"""The manual's code blocks, its links and its notebooks."""

import re
import shlex
import shutil
import tomllib
from itertools import pairwise
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from typer.testing import CliRunner

import xvajax
from tests.ore import setups
from xvajax.cli._app import app
from xvajax.conventions._holidays import BUILT_IN_CALENDARS
from xvajax.conventions._indices import Convention, Conventions
from xvajax.io._demo import STARTER

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These set up an environment, or need a cluster, which has tests of its own.
ELSEWHERE = re.compile("^(make|pip) |--scheduler")
SLOW_PAGES = "desk", "backtest", "python", "building-blocks", "extending", "profile", "verify", "options"


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.validation] * (page.stem in SLOW_PAGES)) for page in PAGES if blocks(page)],
    ids=lambda page: page.name,
)
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for package in ("products", "models"):
        monkeypatch.setattr(f"xvajax.{package}._registry._ADDED", {})
    setups.write(tmp_path)
    if "xvajax init my-job" not in page.read_text("utf-8"):
        shutil.copytree(STARTER, "my-job")
    names = {"__name__": "manual"}
    for before, (language, code) in pairwise([("", ""), *blocks(page)]):
        assert language in ("python", "sh", "toml", "text")
        if language == "text" and before[0] == "python":
            assert capsys.readouterr().out.split() == code.split()
        elif language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec", dont_inherit=True), names)
        elif language == "toml":
            assert xvajax.check(xvajax.load(STARTER).replace(**tomllib.loads(code)), calibrate=False).empty
        for line in (line for line in code.splitlines() if language == "sh" and not ELSEWHERE.search(line)):
            command, *arguments = shlex.split(line, comments=True)
            result = CliRunner().invoke(app, arguments)
            assert (command, result.exit_code) == ("xvajax", 0), result.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if heading:
            titles = re.findall("^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_manual_names_every_public_name():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    methods = [name for name in vars(xvajax.Engine) if not name.startswith("_")]
    modules = xvajax, xvajax.desk, xvajax.stages, xvajax.adjustments, xvajax.models, xvajax.pricers, xvajax.calibration
    names = [*(name for module in modules for name in module.__all__), *methods]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_manual_has_every_built_in_calendar_and_index_as_it_is():
    text, listed = (ROOT / "docs/conventions.md").read_text("utf-8"), {}
    assert [name for name in BUILT_IN_CALENDARS if f"`{name}`" not in text] == []
    for row in re.findall(r"^\| `[A-Z]{3}-.*\| (?:yes|no) \|$", text, re.MULTILINE):
        names, _, calendar, day_count, spot_lag, payment_lag, fixed, month_end = row.replace("`", "")[2:-2].split(" | ")
        first, *tenors = names.split(", ")
        terms = {"calendar": calendar, "day_count": day_count, "spot_lag": spot_lag, "payment_lag": payment_lag}
        terms |= dict(zip(("fixed_frequency", "fixed_day_count"), fixed.split(", "), strict=True))
        terms = Convention(**terms, end_of_month=month_end)
        listed |= dict.fromkeys([first, *(first.rpartition("-")[0] + tenor for tenor in tenors)], terms)
    assert Conventions(listed).indices == Conventions({}).indices
    assert listed.keys() == Conventions({}).indices.keys()


@pytest.mark.sweep
@pytest.mark.many_paths
def test_the_readme_shows_the_demos_output():
    def cells(text):
        return [float(one) if re.fullmatch(r"-?\d+\.?\d*", one) else one for one in text.replace(",", "").split()]

    (shown,) = (code for language, code in blocks(PAGES[0]) if language == "text")
    printed = cells(CliRunner().invoke(app, ["demo"], env={"COLUMNS": "100"}).stdout)
    expected = [one if isinstance(one, str) else pytest.approx(one, rel=1e-4, abs=1) for one in cells(shown)]
    assert printed[: len(expected)] == expected


@pytest.mark.validation
@pytest.mark.filterwarnings("default::ResourceWarning", "default::DeprecationWarning:jupyter")
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": str(tmp_path)}}).execute()
    kinds = {kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())}
    assert {"text/html", "application/vnd.plotly.v1+json"} <= kinds

"""What a run writes, and what results draw."""

import hashlib
import io
import json
import shutil

import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import xvajax
from tests.support import small_engine
from xvajax import desk
from xvajax.cli._app import app
from xvajax.io._demo import STARTER
from xvajax.io._formats import table_files


def test_every_format_holds_the_same_tables_and_replaces_the_others(tmp_path):
    job, out = shutil.copytree(STARTER, tmp_path / "job"), tmp_path / "out"
    formats = ["--format", "xlsx", "--format", "parquet", "--format", "csv"]
    assert CliRunner().invoke(app, ["run", str(job), "--out", str(out), *formats]).exit_code == 0
    assert "to hedge total without kva" in CliRunner().invoke(app, ["run", str(job), "--hedge", "total-kva"]).stdout
    for name, sheet in pd.read_excel(out / "results.xlsx", None).items():
        plain = pd.read_csv(out / f"{name}.csv")
        for other in (sheet, pd.read_parquet(out / f"{name}.parquet")):
            assert (list(other), len(other)) == (list(plain), len(plain))
            # A file of text with no rows does not say which of its columns are numbers.
            if len(plain):
                numbers = other.select_dtypes("number"), plain.select_dtypes("number")
                pd.testing.assert_frame_equal(*numbers, check_dtype=False)
    hashes = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in job.iterdir()}
    assert json.loads((out / "run.json").read_text())["inputs"] == hashes
    before = {name: (out / name).read_bytes() for name in ("report.html", "results.xlsx", "run.json")}
    xvajax.Engine(xvajax.load(job)).save(out, format="xlsx")
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    assert "did you mean 'xlsx'" in CliRunner().invoke(app, ["run", str(job), "--format", "xls"]).stderr


def test_text_stays_text_in_a_workbook_and_long_tables_go_on(monkeypatch):
    monkeypatch.setattr("xvajax.io._formats._SHEET_ROWS", 4)
    names = ["=1+1", "{=A1}", "007", "mailto:a", "<r><t>x</t></r>", "@A1"]
    files = table_files({"xva": pd.DataFrame({"netting_set": names, "value": -1.5})}, ["xlsx"], "results")
    book = openpyxl.load_workbook(io.BytesIO(files["results.xlsx"]))
    cells = [row[0] for sheet in book for row in sheet.iter_rows(min_row=2)]
    assert book.sheetnames == ["xva", "xva 2"]
    assert [(cell.value.strip(), cell.data_type, cell.hyperlink) for cell in cells] == [
        (one, "s", None) for one in names
    ]


def test_results_display_as_tables_and_draw_their_own_figures():
    engine = small_engine()
    exposure, xva, risk = engine.exposure(), engine.xva(), engine.jacobian()
    assert "<table" in xva._repr_html_()
    own = exposure.query("netting_set == 'B'")
    for figure in (exposure.plot(netting_set="B"), own.plot()):
        assert {line.name: list(line.y) for line in figure.data} == {
            name: list(own[name]) for name in ("epe", "ene", "pfe")
        }
    (bars,), book = xva.plot().data, xva.query("netting_set == '(all)'")
    assert [list(one) for one in (bars.y, bars.x, bars.error_x.array)] == book.iloc[:, 1:].T.to_numpy().tolist()
    (bars,) = risk.plot(metric="cva").data
    assert list(bars.x) == list(risk.query("netting_set == '(all)' and metric == 'cva'")["sensitivity"])
    others = (engine.npv, engine.hedges, engine.unhedged, engine.calibration, engine.model, engine.capital)
    tables = [*(method() for method in others), desk.jump_to_default(engine), desk.stress(engine, [SHOCK])]
    for figure in (table.plot() for table in (exposure, xva, risk, *tables)):
        titles = figure.layout.xaxis.title.text, figure.layout.yaxis.title.text
        assert figure.data
        assert all(titles)
        assert any(title.endswith(")") for title in titles), titles
    assert [bars.name for bars in tables[-2].plot().data] == ["exposure", "loss", "released", "hedged", "jump"]
    assert engine.npv().assign(trade="<a href='x'>").plot().data[0].y[0].startswith("&lt;a")
    assert own.plot(x="date", y="epe", backend="plotly").data[0].y.tolist() == list(own["epe"])
    with pytest.raises(xvajax.InputError, match="netting_set: 'C' is not in this table"):
        exposure.plot(netting_set="C")


SHOCK = {"scenario": "wider", "quote": "cds/A/*", "shift": "10bp"}

"""`verify` passes on a sound job, and fails where something is broken on purpose."""

import json
import re
from functools import cache

import pandas as pd
import pytest
from scipy import sparse
from typer.testing import CliRunner

import xvajax
from tests.support import E6, ONE_CURRENCY, figure, small_engine, small_job
from xvajax.cli._app import app
from xvajax.execution import Run
from xvajax.pricers import CollapsedPricer
from xvajax.report import provenance
from xvajax.risk import _passes
from xvajax.verification import _valuers, page


@cache
def sound():
    return xvajax.verify(small_engine())


def with_verdict(tables, verdict):
    return tables["verify"].query("verdict == @verdict")


def break_market_risk(monkeypatch, change):
    """Have `change` alter the last step of the chain rule, a matrix [market quote, quote], in place."""
    usual = _passes.placing

    def broken(run):
        change(rows := pd.DataFrame(usual(run).toarray(), columns=small_engine().quote_ids))
        return sparse.csr_array(rows.to_numpy())

    monkeypatch.setattr(_passes, "placing", broken)


def scale(prefix, factor):
    def change(rows):
        rows.loc[:, rows.columns.str.startswith(prefix)] *= factor

    return change


def test_a_sound_job_passes_every_check_of_its_total():
    checks = sound()["verify"]
    assert set(checks["verdict"]) <= {"passed", "inconclusive"}
    total = checks.query("metric == 'total'")
    assert set(total["subject"]) == {name.partition("/")[0] for name in ONE_CURRENCY}
    assert set(total["verdict"]) == {"passed"} and (total["resolution"] < 0.1).all()
    assert checks.query("check == 'fast path'")["subject"].tolist() == ["A", "B"]
    assert 0 < sound()["verify_valuers"].eval("abs(difference / plain)").max() < 1e-4


def test_a_validator_can_repeat_a_comparison_from_the_tables():
    engine, tables, chosen = small_engine(), sound(), "kind == 'swap' and move == 'alternating'"
    shifts = tables["verify_moves"].query(chosen).set_index("quote")["shift"]
    assert shifts.tolist() == [1e-3, -1e-3, 1e-3]
    row = tables["verify_bumps"].query(f"{chosen} and netting_set == 'B' and metric == 'cva'").iloc[0]
    shifts, levels = row["width"] * shifts, pd.Series(ONE_CURRENCY)[shifts.index]
    up, down = (figure(engine.xva(levels + sign * shifts), "B", "cva") for sign in (1, -1))
    risk = engine.jacobian().query("netting_set == 'B' and metric == 'cva'").set_index("quote")
    assert row["bump"] == pytest.approx((up - down) / 2, rel=1e-9)
    assert row["adjoint"] == pytest.approx((risk["sensitivity"] / risk["shift"] * shifts).sum(), rel=1e-9)


@pytest.mark.parametrize(("kind", "factor"), [("swaption", 1.1), ("ois", 0.9), ("funding", 0.0)])
def test_a_derivative_that_is_wrong_fails(monkeypatch, kind, factor):
    break_market_risk(monkeypatch, scale(f"{kind}/", factor))
    failed = with_verdict(xvajax.verify(xvajax.Engine(small_job()), kinds=[kind, "recovery"]), "failed")
    assert set(failed["subject"]) == {kind}
    assert "total" in set(failed["metric"])


def test_risk_on_the_wrong_tenor_fails_though_it_cancels_in_a_parallel_move(monkeypatch):
    def change(rows):
        moved = 0.1 * rows[f"swap/{E6}/12Y"]
        rows[f"swap/{E6}/5Y"] += moved
        rows[f"swap/{E6}/12Y"] -= moved

    break_market_risk(monkeypatch, change)
    tables = xvajax.verify(xvajax.Engine(small_job()), kinds="swap")
    agrees = tables["verify_bumps"].query("metric == 'cva'").groupby("move")["agrees"].all()
    assert agrees["parallel"] and not agrees["alternating"]
    assert "cva" in set(with_verdict(tables, "failed")["metric"])


def test_risk_in_the_wrong_netting_set_fails_though_the_books_is_right(monkeypatch):
    finish = _passes.Rows.finish
    monkeypatch.setattr(_passes.Rows, "finish", lambda rows: [row[::-1] for row in finish(rows)])
    bumps = xvajax.verify(xvajax.Engine(small_job()), kinds="cds")["verify_bumps"]
    assert set(bumps["netting_set"][~bumps["agrees"]]) == {"A", "B"}


def test_a_fast_path_or_a_calibration_that_is_wrong_fails(monkeypatch):
    collapse, implied = CollapsedPricer.of, Run.implied

    def larger(name, flows, *others):
        flows = flows.copy()
        flows["amount"] *= 1.01
        return collapse(name, flows, *others)

    monkeypatch.setattr(CollapsedPricer, "of", larger)
    monkeypatch.setattr(Run, "implied", lambda run: implied(run) + 1e-6 * (run.quotes == ONE_CURRENCY["cds/B/5Y"]))
    failed = with_verdict(xvajax.verify(xvajax.Engine(small_job()), kinds="recovery"), "failed")
    assert failed[["check", "subject"]].to_numpy().tolist() == [
        ["fast path", "A"],
        ["fast path", "B"],
        ["calibration", "cds"],
    ]


def test_what_is_not_checked_is_listed_as_skipped(monkeypatch):
    quotes = ONE_CURRENCY | {name: 0.0 for name in ONE_CURRENCY if name.startswith("recovery/")}
    engine = xvajax.Engine(small_job(quotes=quotes))
    monkeypatch.setattr(_valuers, "_runs", lambda *_: small_engine().xva({"recovery/A": 2}))
    tables = xvajax.verify(engine, kinds="recovery")
    checks = tables["verify"].query("check != 'calibration'").set_index("subject")
    assert set(checks["verdict"]) == {"skipped"}
    assert "end of its range" in checks["note"]["recovery"] and "not asked for" in checks["note"]["swap"]
    assert "cannot be run with both valuers" in checks["note"]["(all)"]
    assert f"{len(checks)} skipped" in page(engine.job, tables, provenance(engine.job))


def test_a_move_that_cannot_be_fitted_is_halved_and_else_skipped():
    """The first option holds nearly all of the variance that the second allows."""

    def of_swaptions(first):
        engine = xvajax.Engine(small_job(quotes=ONE_CURRENCY | {f"swaption/{E6}/1Yx9Y": first}))
        tables = xvajax.verify(engine, kinds="swaption")
        return tables["verify_bumps"].groupby("move")["width"].max(), with_verdict(tables, "skipped")["note"]

    low, high = 0.0085, 0.03
    for _ in range(12):
        try:
            small_engine().calibration({f"swaption/{E6}/1Yx9Y": (middle := (low + high) / 2)})
            low = middle
        except xvajax.InputError:
            high = middle
    widths, _ = of_swaptions(0.93 * low)
    assert (widths["parallel"], widths["alternating"]) == (1, 0.5)
    widths, notes = of_swaptions(low)
    assert "alternating" not in widths and notes.str.contains("alternating move cannot be valued.*3Yx7Y").any()


def test_agreement_within_a_wide_tolerance_is_inconclusive(monkeypatch):
    monkeypatch.setattr("xvajax.verification._bumps.BIAS", 0.5)
    checks = xvajax.verify(small_engine(), kinds="recovery")["verify"].query("subject == 'recovery'")
    assert checks.set_index("metric")["verdict"]["cva"] == "inconclusive"


def test_a_large_book_is_sampled_with_each_kind_of_agreement(monkeypatch):
    job, names = small_job(), [f"S{n}" for n in range(40)]
    sets = [{"netting_set": name, "counterparty": "A"} | ({"threshold": 0} if name == "S7" else {}) for name in names]
    trades = [job.trades[0].replace(trade=name, netting_set=name) for name in names]
    resolved = _valuers.Resolved(job.replace(netting_sets=sets, trades=trades))
    sample = _valuers._sample(resolved)
    assert len(sample) == 16 and {"S0", "S7"} <= set(sample) and int(sample[-1][1:]) > 30
    monkeypatch.setattr(_valuers, "_MOST_FLOWS", 1)
    assert _valuers._sample(resolved) == ["S0"]


def test_the_command_writes_its_files_and_exits_with_the_verdict(tmp_path, monkeypatch):
    job, name = small_job(), "=<script>A"
    job = job.replace(
        trades=[job.trades[0].replace(netting_set=name), job.trades[1]],
        netting_sets=[job.netting_sets[0].replace(netting_set=name), job.netting_sets[1]],
    )
    job.save(tmp_path / "job")
    out = tmp_path / "out"

    def command(*options):
        return CliRunner().invoke(app, ["verify", str(tmp_path / "job"), "--out", str(out), *options])

    refused = command("--kind", "swop")
    assert (refused.exit_code, out.exists()) == (2, False)
    assert re.match(r"error: --kind: 'swop' is not a kind of quote in this job.*swap", refused.stderr)
    passed = command("--kind", "funding")
    assert passed.exit_code == 0 and "No check failed" in passed.stdout, passed.output
    assert {path.name for path in out.iterdir()} == {"verify.html", "verify.json", *(f"{name}.csv" for name in sound())}
    text = (out / "verify.html").read_text("utf-8")
    assert json.loads((out / "verify.json").read_text())["job"] == job.digest()
    assert job.digest() in text and xvajax.__version__ in text
    assert "=&lt;script&gt;A" in text and not re.search("<script|<link|https?:", text)
    assert f"'{name}" in (out / "verify_bumps.csv").read_text()
    break_market_risk(monkeypatch, scale("funding/", 1.1))
    failed = command("--kind", "funding")
    assert failed.exit_code == 1 and "failed: adjoint, funding, fca" in failed.stdout
    assert 'class="failed">Failed:' in (out / "verify.html").read_text("utf-8")


def test_bad_arguments_are_refused():
    with pytest.raises(xvajax.InputError, match="takes an Engine"):
        xvajax.verify(small_job())
    with pytest.raises(xvajax.InputError, match="kinds: is empty"):
        xvajax.verify(small_engine(), kinds=[])


@pytest.mark.sweep
def test_the_demo_passes():
    checks = xvajax.verify(xvajax.Engine(xvajax.demo_job()))["verify"]
    print(checks.groupby(["check", "verdict"]).size())
    assert not (checks["verdict"] == "failed").any()


@pytest.mark.parametrize("factor", [1, 1.1])
def test_the_kink_of_a_par_swaps_exposure_today_is_told_from_an_error(monkeypatch, factor):
    job = small_job()
    values = [xvajax.Engine(job.replace(trades=with_rate(job, rate))).npv()["value"][1] for rate in (0.02, 0.03)]
    par = 0.02 + 0.01 * values[0] / (values[0] - values[1])
    break_market_risk(monkeypatch, scale("swap/", factor))
    bumps = xvajax.verify(xvajax.Engine(job.replace(trades=with_rate(job, par - 1e-6))), kinds="swap")["verify_bumps"]
    row = bumps.query("move == 'parallel' and netting_set == 'B' and metric == 'cva'").iloc[0]
    assert row["width"] == 0.5 and row["curvature"] > 0.02 * row["gross"]
    assert row["agrees"] == bumps["agrees"].all() == (factor == 1)


def with_rate(job, rate):
    return [job.trades[0], job.trades[1].replace(rate=rate)]


def test_curvature_over_a_wide_bump_is_told_from_an_error(monkeypatch):
    monkeypatch.setattr("xvajax.verification._moves._OTHER", 0.25)
    bumps = xvajax.verify(small_engine(), kinds="recovery")["verify_bumps"]
    assert (bumps["curvature"] > 0).any() and bumps["agrees"].all()

"""However a job is spelt and saved it is the same job; what is ambiguous is refused; and damage is located."""

import datetime as dt
import random
import re
import tomllib
import zipfile
from decimal import Decimal

import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from xlsxwriter import Workbook

import xvajax
from tests.io.spellings import CLEAN, GENERALE, SETTINGS, TABLES, Writer
from tests.support import small_engine, small_job
from xvajax import _notation
from xvajax.io._text import decoded


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return xvajax.load(CLEAN.job(tmp_path_factory.mktemp("clean")))


def test_the_clean_job_is_what_was_meant(clean):
    assert [(one.trade, one.notional) for one in clean.trades] == [("007", 25e6), ("1,250", 1.25e6), ("=1+1", 25e4)]
    assert [one.counterparty for one in clean.counterparties] == ["NA", GENERALE]
    assert (clean.trades[0].end, clean.quotes[0].value) == (dt.date(2035, 6, 4), 0.01925)
    assert xvajax.check(clean, calibrate=False).empty


@settings(max_examples=100)
@given(seed=st.integers())
def test_respelt_files_give_the_same_job(clean, tmp_path_factory, seed):
    assert xvajax.load(Writer(random.Random(seed).choice).job(tmp_path_factory.mktemp("respelt"))) == clean


@given(seed=st.integers())
def test_respelt_dataframes_give_the_same_job(clean, seed):
    writer = Writer(random.Random(seed).choice)
    assert xvajax.Job(**tomllib.loads(SETTINGS), **{name: writer.frame(name) for name in TABLES}) == clean


def test_a_respelt_job_has_the_same_results():
    job = small_job()
    quotes = {one.quote.replace("/1Y", "/12M").replace("EUR-ESTR", "€STR"): one.value for one in job.quotes[:8]}
    trades = [one.replace(side=one.side.upper(), notional="10m", index="6M Euribor") for one in job.trades]
    quotes |= {one.quote: one.value for one in job.quotes[8:]}
    engine = xvajax.Engine(job.replace(quotes=quotes, trades=trades))
    pd.testing.assert_frame_equal(engine.jacobian(), small_engine().jacobian())
    pd.testing.assert_frame_equal(engine.xva({"OIS/ESTER/12M": "2%"}), engine.xva({"ois/EUR-ESTR/1Y": 0.02}))


def with_file(folder, name, text, options=""):
    CLEAN.job(folder)
    (folder / f"{name}.csv").write_text(text, "utf-8")
    (folder / "job.toml").write_text(f"{SETTINGS}[input]\n{options}")
    return folder


def swaps(*cells, delimiter=",", columns="notional,end,rate"):
    rows = [f"T{n},NA,swap,pay,ESTR,2026-01-05,".replace(",", delimiter) + one for n, one in enumerate(cells)]
    return "\n".join([f"trade,netting_set,type,side,index,start,{columns}".replace(",", delimiter), *rows])


APRIL, MARCH = dt.date(2030, 4, 3), dt.date(2030, 3, 4)
SETTLED = [
    (
        swaps("1e6,03/04/2030,2%"),
        "end: '03/04/2030' is ambiguous.*2030-03-04 or 2030-04-03.*dates =",
        "dates",
        "day-first",
        APRIL,
    ),
    (swaps("1e6,03/04/2030,2%", "1,13/04/2030,2%", "1,04/14/2030,2%"), "ambiguous", "dates", None, None),
    (swaps("1e6,03/04/2030,2%"), "ambiguous", "dates", "month-first", MARCH),
    (
        swaps('"1,250",2030-04-03,2.5%'),
        "notional: '1,250' is ambiguous, as 1250 or 1.25.*decimal =",
        "decimal",
        ".",
        1250,
    ),
    (swaps('"1,250",2030-04-03,2%'), "ambiguous", "decimal", ",", 1.25),
    (swaps("1.250;2030-04-03;2,5%", delimiter=";"), "'1.250' is ambiguous", "decimal", ",", 1250),
    (swaps("1e6,2030-04-03,3.2"), "rate: '3.2' means 320%.*rates = \"percent\"", "rates", "percent", 0.032),
]


@pytest.mark.parametrize(("text", "message", "key", "setting", "value"), SETTLED)
def test_what_is_ambiguous_is_refused_and_its_setting_settles_it(tmp_path, text, message, key, setting, value):
    with pytest.raises(xvajax.InputError, match=f"trades.csv, row 2: .*{message}"):
        xvajax.load(with_file(tmp_path, "trades", text))
    if setting:
        with_file(tmp_path, "trades", text, f'{key} = "{setting}"')
        for name in ("quotes", "fixings"):
            (tmp_path / f"{name}.csv").write_text("value")
        trade = xvajax.load(tmp_path).trades[0]
        assert getattr(trade, {"dates": "end", "decimal": "notional", "rates": "rate"}[key]) == value


@pytest.mark.parametrize(
    ("text", "column", "value"),
    [
        (swaps("1,03/04/2030,2%", "1,13/04/2030,2%"), "end", APRIL),
        (swaps("1,3/4/30,2%", "1,4/13/30,2%"), "end", MARCH),
        (swaps("1,03.04.2030,2%"), "end", APRIL),
        (swaps('"250,000",2030-04-03,2%', '"1,000,000",2030-04-03,2%'), "notional", 250_000),
        (swaps("1,250;2030-04-03;2,5%", delimiter=";"), "notional", 1.25),
        (swaps("1,2030-04-03,(0.25%)"), "rate", -0.0025),
        (swaps("1,2030-04-03,(0.25)", columns="notional,end,% rate"), "rate", -0.0025),
        (swaps("1,17.10.30,0.85", columns="notional,end,Rate in %*"), "rate", 0.0085),
        (
            '"Book A" export\n' + swaps('1,2030-04-03,2%,"Big" Desk', columns="notional,end,rate,desk"),
            "desk",
            '"Big" Desk',
        ),
        (swaps("2.125m,2030-04-03,2%"), "notional", 2_125_000),
        (swaps("1,2030-04-03,0.5", columns="notional,end,Rate (%)"), "rate", 0.005),
        (swaps("1,2030-04-03,32", columns="notional,end,rate [bp]"), "rate", 0.0032),
        ("sep=;\n" + swaps('="007";2030-04-03;2%', delimiter=";"), "notional", 7),
    ],
)
def test_a_table_can_settle_its_own_notation(tmp_path, text, column, value):
    assert getattr(xvajax.load(with_file(tmp_path, "trades", text)).trades[0], column) == value


def test_percent_leaves_prices_and_units_alone(tmp_path):
    text = "quote,value\nois/ESTR/1Y,0.5\nfx/EUR/USD,1.16\ncorrelation/EUR/USD,0.5\ncds/NA/5Y,120bp\nrecovery/NA,40"
    job = xvajax.load(with_file(tmp_path, "quotes", text, 'rates = "percent"'))
    assert [one.value for one in job.quotes] == [0.005, 1.16, 0.5, 0.012, 0.4]
    assert (job.fixings[2].value, job.trades[2].strike, job.replace(as_of=job.as_of)) == (1.1594, 1.195, job)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (swaps("1,2030-04-03,2%,x", columns="notional,end,rate,Trader"), "", "row 1: 'Trader' is not a known column"),
        (swaps("1,2030-04-03,2%", columns="Notionl,end,rate"), "", "did you mean 'notional'"),
        (swaps("1,2030-04-03,2%", columns="notional (%),end,rate"), "", "notional: is not in %, as its header says"),
        (swaps("1,13/04/2030,2%"), 'dates = "month-first"', "is not a month-first date"),
        (swaps("1,15-Oct-75,2%"), "", "'15-Oct-75' is not a date"),
        (swaps("1,2030-04-03,2.5%"), 'decimal = ","', "does not have the decimal mark ','"),
        (swaps('"1,00,0",2030-04-03,2%'), "", "'1,00,0' is not a finite number"),
        (swaps("1,2030-04-03,10m"), "", "rate: '10m' is not a finite number"),
        ("\n".join(swaps("1,2030-04-03,2%").split("\n")[::-1]), "", "row 1: reads as a row of the table"),
        (
            swaps("1,2030-04-03,2%") + "\n\n" + swaps("1,2030-04-03,2%,0", columns="notional,end,rate,spread"),
            "",
            "row 1: is a header",
        ),
        (swaps("500.000,2030-04-03,2%"), "", "'500.000' is ambiguous"),
        (swaps("2%,2030-04-03,500,000,", columns="rate,end,notional,spread"), "", "if 500,000 is one number"),
        ("", 'files.trade = "x.csv"', "input.files.trade: is not a table; did you mean 'trades'"),
        ("", 'encoding = "rot13"', "input.encoding: 'rot13' is not an encoding"),
    ],
)
def test_refusals(tmp_path, text, options, message):
    (with_file(tmp_path, "trades", text, options) / "quotes.csv").write_text("quote")
    (tmp_path / "fixings.csv").unlink()
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.load(tmp_path)


def test_other_files_columns_and_code_pages_can_be_named(tmp_path):
    options = 'files.trades = "export.txt"\nencoding = "cp1250"\nignore = ["trader"]\ncolumns."Maturity Date" = "end"'
    with_file(tmp_path, "trades", "", options)
    (tmp_path / "export.txt").write_text(
        swaps("1,2030-04-03,2%,x,Łódź", columns="notional,maturity date,rate,Trader,desk"), "cp1250"
    )
    for name in ("quotes", "netting_sets", "counterparties"):
        (path := tmp_path / f"{name}.csv").write_text(path.read_text("utf-8"), "utf-8-sig")
    job = xvajax.load(tmp_path)
    assert (job.trades[0].end, job.trades[0].desk, "export.txt" in job.origin.hashes) == (APRIL, "Łódź", True)


def test_units_reach_decimals_and_dicts_and_never_a_recovery_in_basis_points():
    job = small_job()
    assert job.replace(quotes=[{"quote": "ois/ESTR/1Y", "value %": Decimal("0.85")}]).quotes[0].value == 0.0085
    with pytest.raises(xvajax.InputError, match="quotes, row 1: value: is not in bp"):
        job.replace(quotes=pd.DataFrame({"quote": ["recovery/A"], "value (bp)": 40}))


def test_merged_cells_and_a_percent_sign_that_is_only_shown(tmp_path):
    (CLEAN.job(tmp_path) / "netting_sets.csv").unlink()
    with Workbook(tmp_path / "netting_sets.xlsx") as book:
        (sheet := book.add_worksheet()).write_row(0, 0, ["netting_set", "counterparty", "haircut", "threshold"])
        sheet.write_column(1, 0, ["NA", "a;b"])
        sheet.merge_range(1, 1, 2, 1, "NA")
        sheet.merge_range(1, 3, 2, 3, "1m")
        sheet.write(1, 2, 0.85, book.add_format({"num_format": '0.00"%"'}))
    first, second = xvajax.load(tmp_path).netting_sets
    assert (first.haircut, second.counterparty, second.threshold[0]) == (0.0085, "NA", 1e6)


def test_a_code_page_that_happens_to_be_utf_8_and_a_format_that_is_not_read(tmp_path):
    assert decoded("CAFÉ’S".encode("cp1252"), "") == "CAFÉ’S"
    with pytest.raises(xvajax.InputError, match="row 2: is not UTF-8 or Windows-1252 text"):
        decoded("trade\nСбербанк".encode("cp1251"), "")
    (CLEAN.job(tmp_path) / "held_hedges.xls").touch()
    with pytest.raises(xvajax.InputError, match=r"held_hedges.xls: is in a format that is not read"):
        xvajax.load(tmp_path)


def test_a_table_in_two_files_is_refused(tmp_path):
    CLEAN.workbook(CLEAN.job(tmp_path) / "job.xlsx", {"trades": "Trades"})
    with pytest.raises(xvajax.InputError, match=r"finds trades in both trades.csv and job.xlsx"):
        xvajax.load(tmp_path)


@pytest.mark.parametrize(
    ("saved", "message"),
    [("#N/A", "rating: is the error #N/A"), ("", "rating: is a formula with no saved value"), ("AA", None)],
)
def test_formulas_give_their_saved_values_and_padded_numbers_keep_their_zeros(tmp_path, saved, message):
    (CLEAN.job(tmp_path) / "counterparties.csv").unlink()
    with Workbook(tmp_path / "counterparties.xlsx") as book:
        (sheet := book.add_worksheet()).write_column(0, 0, ["counterparty", "NA", GENERALE])
        sheet.write(3, 0, 7, book.add_format({"num_format": "000"}))
        sheet.write(0, 1, "rating")
        sheet.write_formula(1, 1, "=Z9", None, saved)
    if message:
        with pytest.raises(xvajax.InputError, match=f"counterparties.xlsx, sheet Sheet1, row 2: {message}"):
            xvajax.load(tmp_path)
    else:
        rows = xvajax.load(tmp_path).counterparties
        assert (rows[0].rating, rows[2].counterparty) == ("AA", "007")


def test_a_workbook_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("xvajax.io._workbooks._MOST_UNPACKED", 10**6)
    with zipfile.ZipFile(CLEAN.job(tmp_path) / "job.xlsx", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("xl/workbook.xml", b" " * 2 * 10**6)
    with pytest.raises(xvajax.InputError, match=r"job.xlsx: holds more than the limit of 1,000,000 bytes"):
        xvajax.load(tmp_path)


JUNK = [
    b"",
    b"\0",
    b'"',
    b",",
    b";",
    b"\n",
    b"\xff",
    b"-",
    b"/",
    b".",
    b"9" * 400,
    b"1e999",
    b"nan",
    b"0",
    b"%",
    b"=",
    b"Y",
]


@settings(max_examples=200)
@given(seed=st.integers())
def test_damage_gives_a_located_message(tmp_path_factory, seed):
    draw, folder = random.Random(seed), tmp_path_factory.mktemp("damaged")
    (CLEAN if seed % 4 else Writer(draw.choice)).job(folder)
    data = (path := draw.choice(sorted(folder.iterdir()))).read_bytes()
    for _ in range(draw.randint(1, 3)):
        at = draw.randrange(len(data) + 1)
        data = data[:at] + draw.choice(JUNK) + data[at + draw.choice([0, 1, 1, 4, 30, 10**6]) :]
    path.write_bytes(data)
    found = xvajax.check(folder)
    assert all(str(folder) in place or place.startswith(tuple(TABLES)) for place in found["place"]), found
    try:
        xvajax.Engine(xvajax.load(folder))
    except xvajax.InputError as error:
        assert error.where
        assert len(found)


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize("separator", [",", ";"])
def test_the_short_cut_for_plain_numbers_changes_no_reading(monkeypatch, decimal, separator):
    wholes, decimals = ("0", "1", "01", "-25", "250", "025", "1250"), ("", ".5", ".25", ".250", ".2500", ",250", ",5")
    texts = [whole + part for whole in wholes for part in decimals]

    def reading(text, beside, is_money):
        try:
            return _notation.Notation(decimal, None, lambda: (text, beside), separator).number(text, is_money)
        except xvajax.InputError as error:
            return str(error)

    cases = [(text, beside, is_money) for text in texts for beside in texts for is_money in (False, True)]
    quick = [reading(*case) for case in cases]
    monkeypatch.setattr(_notation, "_SIMPLE", re.compile("(?!)"))
    assert quick == [reading(*case) for case in cases]

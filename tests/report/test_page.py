"""The report in Chromium, which is found on the PATH or named by `CHROMIUM`."""

import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import xvajax
from tests.report.books import small_tables, with_quotes, with_sets
from tests.support import ONE_CURRENCY, small_engine, small_job, swap
from xvajax.report._files import write_results

pytestmark = pytest.mark.validation
HOSTILE = ["</script><script>document.title='run'</script>", "<img src=x onerror=alert(1)>{{plotly}}<!--", "=1+1"]
TAGGED = "<a href='x'>A</a>"


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    assert path, "install Chromium, or set CHROMIUM to its path"
    with sync_playwright() as driver, driver.chromium.launch(executable_path=path, args=["--disable-quic"]) as own:
        yield own


@pytest.fixture
def opened(browser):
    """Opens a folder's report with no network. It may raise no error or dialog, and ask for nothing else."""
    page, events = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: events.append(error))
    page.on("console", lambda message: message.type == "error" and events.append(message.text))
    page.on("dialog", lambda dialog: events.append(dialog.message))
    page.on("request", lambda request: request.url.endswith("/report.html") or events.append(request.url))

    def open_report(folder):
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_report
    page.close()
    assert events == []


def drawn(page, chart, axis="y"):
    return page.evaluate("([id, axis]) => document.getElementById(id).data.map(one => one[axis])", [chart, axis])


def cells(page, table):
    return [row.split("\t") for row in page.locator(f"#{table} tbody tr").all_inner_texts()]


def number(text):
    return float(re.sub("[^-.0-9]", "", text))


def ladders(page):
    """The figures that the ladders show, by ladder, row and tenor."""
    found = {}
    for body in page.locator("#ladders tbody").all():
        (title, *tenors), *rows = (row.split("\t") for row in body.locator("tr").all_inner_texts())
        for name, *amounts in rows:
            for tenor, text in zip(tenors or ["All"], amounts, strict=True):
                found |= {(title.partition(" EUR per")[0], name, tenor): number(text)} if text else {}
    return found


def test_the_page_leads_with_the_tickets_and_what_they_leave(opened, tmp_path):
    small_engine().save(tmp_path)
    page = opened(tmp_path)
    tickets, summary, risk = (pd.read_csv(tmp_path / f"tickets{name}.csv") for name in ("", "_summary", "_risk"))
    assert page.locator("main > section").first.get_attribute("id") == "tickets"
    assert page.inner_text("#ticket-title") == "Tickets to hedge the book's total without KVA"
    before, after = summary.set_index("measure").loc["standard deviation"]
    cards = list(map(number, page.locator("#ticket-figures b").all_inner_texts()))
    assert cards == pytest.approx(
        [len(tickets), round(before), round(after), 100 * tickets["risk_removed"].sum()], abs=0.05
    )
    assert [(row[0], row[1], number(row[2])) for row in cells(page, "ticket-table")] == list(
        tickets[["quote", "side", "notional"]][:10].itertuples(index=False, name=None)
    )
    own = risk.loc[risk["quote"].str.startswith("cds/US/"), "after"].sum()
    cannot = {row[0]: number(row[2]) for row in cells(page, "cannot-table")}
    assert cannot["Credit spreads: the bank's own"] == pytest.approx(own, abs=0.51)
    rates = risk[risk["quote"].str.match("ois|swap/|deposit")]
    assert ladders(page)["Interest rates", "EUR", "All"] == pytest.approx(rates["before"].sum(), abs=0.51)
    page.click("#ticket-left")
    assert ladders(page)["Interest rates", "EUR", "All"] == pytest.approx(rates["after"].sum(), abs=0.51)


# Each has a value and a sensitivity.
MORE_QUOTES = {
    "ois/USD-SOFR/4Y": (0.03333, 1000),
    "ois/USD-SOFR/5Y": (0.034, 200),
    "future/USD-SOFR/2026-03": (96.5, 30),
    "fx/EURUSD": (1.163, -5000),
    "fx_vol/EURUSD/1Y": (0.0725, 400),
    **{f"cds/N{n}/5Y": (0.01, 10.0 * n) for n in range(1, 13)},
}


def test_the_ladders_add_up_to_the_table_of_risk(opened, tmp_path):
    write_results(tmp_path, *with_quotes(MORE_QUOTES), "total", ["csv"])
    page, risk = opened(tmp_path), pd.read_csv(tmp_path / "risk.csv")
    assert [ladders(page)["Interest rates", "USD", tenor] for tenor in ("1Y", "5Y", "All")] == [-30, 1200, 1170]
    kinds = {"Interest rates": "ois|swap/|deposit|future", "Credit spreads": "cds", "Rate volatility": "swaption"}
    kinds |= {"Funding spreads": "funding", "Recovery": "recovery", "FX spot": "fx/", "FX volatility": "fx_vol"}
    assert risk["quote"].str.match("|".join(kinds.values())).all()
    risk.loc[risk["quote"].str.startswith("future"), "sensitivity"] *= -1
    for name, metric in (("(all)", "total"), ("(all)", "cva"), ("B", "kva")):
        page.select_option("#set", label=name)
        page.select_option("#metric", metric)
        shown, own = pd.Series(ladders(page)), risk[(risk["netting_set"] == name) & (risk["metric"] == metric)]
        for ladder, pattern in kinds.items():
            expected = own.loc[own["quote"].str.match(pattern), "sensitivity"].sum()
            if ladder not in shown:
                assert expected == pytest.approx(0, abs=0.01)
                continue
            rows = shown[ladder].drop("All", level=0, errors="ignore")
            parts = rows.drop("All", level=1) if rows.index.get_level_values(1).nunique() > 1 else rows
            # Each cell is rounded to a whole amount.
            assert parts.sum() == pytest.approx(expected, abs=0.5 * len(parts))
            assert shown[ladder].iloc[-1] == pytest.approx(expected, abs=0.51)
    page.select_option("#set", label="(all)")
    page.select_option("#metric", "total")
    page.locator("#ladders .rest button").click()
    page.locator("#fit-table").get_by_role("button", name="Show all").click()
    assert sorted(row[0] for row in cells(page, "fit-table")) == sorted(risk["quote"].unique())
    assert ladders(page)["Credit spreads", "N1", "5Y"] == 10


def test_rates_are_in_percent_or_basis_points_beside_their_errors(opened, tmp_path):
    write_results(tmp_path, *with_quotes(MORE_QUOTES), "total", [])
    page, shown = opened(tmp_path), {}
    for row in (
        "Credit spreads: A",
        "Rate volatility: EUR",
        "FX spot: EURUSD",
        "FX volatility: EURUSD",
        "Interest rates: USD",
    ):
        page.select_option("#curve", row)
        shown |= {quote: rest for quote, *rest in cells(page, "quote-table")}
    assert shown["ois/USD-SOFR/4Y"] == ["3.333%", "1,000", "7"]
    assert drawn(page, "ladder", "error_y")[0]["array"] == [7, 7, 7]
    quotes = "cds/A/5Y", "swaption/EUR-EURIBOR-6M/3Yx7Y", "fx/EURUSD", "fx_vol/EURUSD/1Y", "future/USD-SOFR/2026-03"
    assert [shown[quote][0] for quote in quotes] == ["120.00 bp", "90.00 bp", "1.163", "7.250%", "96.5"]
    model = {name: value for name, _, value in cells(page, "model-table")}
    assert (model["EUR/mean_reversion"], model["EUR/volatility"][-3:]) == ("3.000%", " bp")


def test_every_axis_of_every_chart_has_a_title_with_its_unit(opened, tmp_path):
    job, tables = with_quotes(MORE_QUOTES)
    write_results(tmp_path, job, tables | whole_bank("balance_sheet") | whole_bank("clearing"), "total", [])
    page = opened(tmp_path)
    read = """() => [...document.querySelectorAll(".chart")].flatMap(chart => Object.entries(chart._fullLayout)
        .filter(([key]) => /^[xy]axis/.test(key))
        .map(([key, {type}]) => [chart.id, type,
            chart.querySelector(`.${key.replace("axis", "")}title`)?.textContent]))"""
    axes = set()
    for menu in ("#curve", "#surface"):
        for index in range(page.locator(f"{menu} option").count()):
            page.select_option(menu, index=index)
            axes |= set(map(tuple, page.evaluate(read)))
    assert len({chart for chart, _, _ in axes}) == page.locator(".js-plotly-plot").count() == 5
    for _, kind, title in axes:
        wanted = {"date": "Date", "category": "Tenor|Quote|Option's expiry"}.get(kind, r".+ \((EUR( per .+)?|%|bp)\)")
        assert re.fullmatch(wanted, title or ""), axes
    assert {"Sensitivity (EUR per 1%)", "Normal volatility (bp)", "Lognormal volatility (%)"} <= {
        row[2] for row in axes
    }


def test_one_of_a_thing_is_singular(opened, tmp_path):
    job, tables = with_sets(["A"])
    write_results(tmp_path, job, tables | {name: tables[name][:1] for name in ("npv", "tickets", "hedges")}, None, [])
    text = opened(tmp_path).inner_text("body")
    assert all(words in text for words in ("1 trade worth", "1 netting set ", "1 ticket\n", "takes 1 trade to"))
    assert re.findall(r"(?<![\d,.])1 (?:netting )?[a-z]+s\b", text) == []


def test_long_names_do_not_widen_a_phones_page_and_no_ticket_is_said_in_words(opened, tmp_path):
    job, tables = with_sets([f"{'PENSIOENFONDS_' * 10}{n}" for n in range(60)])
    write_results(tmp_path, job, tables | {"tickets": tables["tickets"][:0]}, None, [])
    opened(tmp_path).set_viewport_size({"width": 390, "height": 800})
    (page := opened(tmp_path)).select_option("#set", index=1)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert (page.is_visible("#no-tickets"), page.is_visible("#ticket-table")) == (True, False)


def test_the_page_shows_the_tables_figures(opened, tmp_path):
    (engine := small_engine()).save(tmp_path)
    page = opened(tmp_path)
    for name in ("(all)", "B"):
        page.select_option("#set", label=name)
        cva = engine.xva().query("netting_set == @name and metric == 'cva'").iloc[0]
        label, value, _, error = page.inner_text("#figures [data-metric=cva]").replace(",", "").split()
        assert (label, float(value), float(error)) == (
            "CVA",
            round(cva["value"]),
            pytest.approx(cva["std_error"], rel=0.01),
        )
        own = engine.exposure().query("netting_set == @name")
        np.testing.assert_allclose(drawn(page, "exposure"), [own["epe"], -own["ene"], own["pfe"]], atol=0.51)
    page.select_option("#metric", "cva")
    page.select_option("#curve", "Credit spreads: B")
    risk = engine.jacobian().query("netting_set == 'B' and metric == 'cva' and quote.str.startswith('cds/B')")
    assert drawn(page, "ladder", "x") == [["1Y", "5Y", "10Y"]]
    np.testing.assert_allclose(drawn(page, "ladder")[0], risk["sensitivity"], rtol=1e-4)
    page.click("#hedge-left")
    borrowing = engine.unhedged().query("quote.str.startswith('funding/borrow')")["sensitivity"].sum()
    assert ladders(page)["Funding spreads", "borrow", "All"] == pytest.approx(borrowing, abs=0.51)
    assert "Interest rates" not in page.inner_text("#ladders")
    page.fill("#hedge-table input", "cds/B/5Y")
    notional = engine.hedges().set_index("quote").loc["cds/B/5Y", "notional"]
    assert f"{notional:,.0f}" in page.inner_text("#hedge-table tbody")
    assert page.inner_text("#in-total") == "The total is CVA + FCA + FBA + KVA."
    assert xvajax.__version__ in page.inner_text("#version-table")
    assert page.locator("#balance_sheet, #clearing").count() == 0


def whole_bank(name):
    figures = pd.DataFrame({"metric": ["bank_cva", "bank_kva"], "value": [1234.0, 56789.0], "std_error": [1.0, 2.0]})
    profiles = {"date": pd.to_datetime(["2025-10-15", "2026-10-15"]), "cva": [1234.0, 7], "economic_capital": [9e5, 8]}
    return {name: figures, f"{name}_profiles": pd.DataFrame(profiles)}


def test_the_page_shows_the_balance_sheet(opened, tmp_path):
    write_results(tmp_path, small_engine().job, small_tables() | whole_bank("balance_sheet"), "total", [])
    page = opened(tmp_path)
    assert cells(page, "balance_sheet-table") == [["Bank CVA", "1,234", "1"], ["Bank KVA", "56,789", "2"]]
    assert drawn(page, "balance_sheet-chart") == [[1234, 7], [9e5, 8]]
    assert page.locator("#clearing").count() == 0


def test_users_text_stays_text(opened, tmp_path):
    quotes = {name.replace("/A", f"/{TAGGED}"): value for name, value in ONE_CURRENCY.items()}
    sets = [
        {"netting_set": name, "counterparty": other} for name, other in zip(HOSTILE, (TAGGED, "B", "B"), strict=True)
    ]
    tables = {
        "trades": [swap(name, name) for name in HOSTILE],
        "counterparties": [{"counterparty": n} for n in (TAGGED, "B")],
    }
    xvajax.Engine(small_job(quotes=quotes, netting_sets=sets, **tables)).save(tmp_path)
    page = opened(tmp_path)
    for name in HOSTILE:
        page.get_by_role("button", name=name, exact=True).click()
        assert page.locator("#set option:checked").inner_text() == name
    page.select_option("#set", label="(all)")
    page.locator("#by-tenor").get_by_role("button", name=TAGGED).click()
    assert page.locator("#ladder .legendtext").all_text_contents() == [f"cds/{TAGGED}"]
    assert (page.title(), page.locator("main img, main a:not([href='#risk']), main script").count()) == (
        "xvajax report, 2025-10-15",
        0,
    )


def test_two_thousand_netting_sets_are_never_all_in_the_document(opened, tmp_path):
    write_results(tmp_path, *with_sets([f"SET{n:04}" for n in range(2000)]), "total", [])
    page = opened(tmp_path)
    assert page.evaluate("document.querySelectorAll('main *').length") < 5000
    page.fill("#set-table input", "set1999")
    page.get_by_role("button", name="SET1999").click()
    assert (page.input_value("#set"), bool(drawn(page, "ladder")[0])) == ("1999", True)
    assert (tmp_path / "report.html").stat().st_size < 10e6


def test_the_page_shows_the_breaks_with_the_largest_first(opened, tmp_path):
    engine = small_engine()
    engine.save(tmp_path)
    assert opened(tmp_path).locator("#breaks").count() == 0
    breaks = pd.DataFrame([["T1", "A", 150.0, 50.0, 100.0, 0.0], ["T2", "B", 0.0, 2500.0, -2500.0, 0.0]])
    write_results(tmp_path, engine.job, engine.tables("total") | {"breaks": breaks}, "total", [])
    page = opened(tmp_path)
    assert page.inner_text("#break-table tbody").split()[:6] == ["T2", "B", "0", "2,500", "-2,500", "0"]
    assert "-2,400 EUR, on 2 trades" in page.inner_text("#break-note")


def test_warnings_come_first_and_stay_text(opened, tmp_path):
    engine = small_engine()
    row = {"warning": "off-market", "place": HOSTILE[0], "message": HOSTILE[1], "accepted": False}
    tables = engine.tables("total") | {"warnings": pd.DataFrame([row, row | {"accepted": True}])}
    write_results(tmp_path, engine.job, tables, "total", ["csv"])
    first = opened(tmp_path).locator("main > section").first
    assert first.locator("tbody td").all_inner_texts() == ["off-market", *HOSTILE[:2]]


def test_a_ticket_in_a_trade_on_offer_goes_by_its_name(opened, tmp_path):
    tables = small_tables()
    offered = tables["tickets"][:1].assign(quote="", trade=HOSTILE[1], level=np.nan, maturity=pd.NaT)
    write_results(tmp_path, small_engine().job, tables | {"tickets": offered}, None, [])
    ((name, *_, level, maturity, _, _),) = cells(opened(tmp_path), "ticket-table")
    assert (name, level, maturity) == (HOSTILE[1], "", "")

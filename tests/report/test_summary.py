"""The summary in the terminal."""

import re

import pandas as pd
import pytest
from rich.cells import cell_len
from rich.console import Console

from tests.report.books import small_tables, with_sets
from tests.support import small_engine
from xvajax.report import summary


def printed(job, tables, width=80):
    with (console := Console(width=width, color_system=None)).capture() as shown:
        console.print(summary(job, tables, None))
    return [line.rstrip() for line in shown.get().splitlines()]


def figures(lines, start):
    """The numbers on the last line that starts so."""
    line = [line for line in lines if line.strip().startswith(start)][-1].strip().removeprefix(start)
    return [float(one.replace(",", "")) for one in re.findall(r"(?<!\S)-?[\d,.]+(?=%|\s|$)", line)]


def test_the_summary_leads_with_the_tickets_and_what_they_leave():
    tables = small_tables()
    lines, tickets, risk = printed(small_engine().job, tables), tables["tickets"], tables["tickets_risk"]
    assert lines[3].startswith(f"{len(tickets)} tickets to hedge total without kva")
    first = tickets.iloc[0]
    assert lines[6].split()[:4] == [first["quote"], first["side"], f"{first['notional']:,.0f}", "EUR"]
    whole = tables["tickets_summary"].set_index("measure").loc["standard deviation"]
    assert figures(lines, "Standard deviation of a day's P&L") == pytest.approx(list(whole), abs=0.5)
    removed = 100 * (1 - (whole["after"] / whole["before"]) ** 2)
    assert figures(lines[: lines.index("", 3)], "(all)") == pytest.approx(
        [round(tickets["cost"].sum()), removed], abs=0.05
    )
    cannot = next(n for n, line in enumerate(lines) if "cannot be dealt on" in line)
    for part, name, quotes in (
        (lines[:cannot], "Credit spreads", "cds/[AB]/"),
        (lines[cannot:], "Credit spreads: the bank's own", "cds/US/"),
        (lines[cannot:], "Funding spreads", "funding/"),
    ):
        expected = risk.loc[risk["quote"].str.match(quotes), ["before", "after"]].sum()
        assert figures(part, name) == pytest.approx(list(expected), abs=0.5)


@pytest.mark.parametrize("width", [80, 100])
def test_sixty_sets_with_long_names_take_a_line_each_and_add_up(width):
    job, tables = with_sets(
        [f"[b]東京 Pensioenfonds voor de Metaal en Techniek, ISDA of 2002, no. {n:02}" for n in range(60)]
    )
    lines = printed(job, tables, width)
    assert max(map(cell_len, lines)) <= width
    *sets, rest, book, _ = lines[next(n for n, line in enumerate(lines) if line.startswith("netting set")) + 2 :]
    assert [re.fullmatch(r"\[b\]東京.*….*no\. (\d\d)( +[-\d,]+)+", line)[1] for line in sets] == [
        str(n) for n in range(59, 47, -1)
    ]
    assert "Adjustments in EUR thousands; positive is a cost; total leaves out dva" in lines
    totals = tables["xva"].query("metric == 'total'")["value"].to_numpy() / 1e3
    assert figures([rest], "48 more")[-1] == round(totals[:48].sum())
    assert figures([book], "(all)")[-1] == round(totals[-1])


def test_more_metrics_than_fit_on_a_line_go_on_below():
    tables = small_tables()
    total = tables["xva"].query("metric == 'total'")
    xva = pd.concat([tables["xva"], *(total.assign(metric=f"an_adjustment_{n}") for n in range(6))])
    text = "\n".join(printed(small_engine().job, tables | {"xva": xva}))
    assert "…" not in text
    assert text.split().count(f"{total['value'].iloc[-1]:,.0f}") == 7


def test_one_of_a_thing_is_singular_and_no_ticket_is_said_in_words():
    job, tables = with_sets(["A"])
    tables |= {name: tables[name][:1] for name in ("npv", "tickets")}
    lines = printed(job, tables)
    assert re.search(r": 1 trade worth .* in 1 netting set$", lines[0])
    assert lines[3].startswith("1 ticket to hedge")
    assert printed(job, tables | {"tickets": tables["tickets"][:0]})[3].startswith("No ticket is worth dealing")

"""One edit to a good job gives one message that names the place, the value and the remedy, and writes nothing."""

import re
import shutil

import pytest
from typer.testing import CliRunner

from xvajax.cli._app import app
from xvajax.io._demo import STARTER

TRADE = "IRS1,CHEMICALS,swap,receive,25000000,EUR-EURIBOR-6M,2025-06-16,2035-06-16,2.7%"
AGREEMENTS = [
    ("threshold", "-5", "threshold: '-5' is negative; give 0 or more"),
    ("threshold", "A:5e6 Good:0", "threshold: 'Good' is not a rating"),
    ("threshold", "A:0 BB:5e6", "threshold: 'A:0 BB:5e6' rises as the rating falls"),
    ("threshold", "A:5e6 BB:0", "its rating trigger needs the moves from BBB; add them to transitions.csv"),
    ("minimum_transfer", "1e5", "minimum_transfer: 100000.0 means nothing without threshold"),
    ("margin_period", "2W", "margin_period: 2W needs a threshold or initial_margin"),
    ("counterparty_threshold,balance", "0,-1e6", "balance: -1000000.0 was posted by the bank, which never posts"),
    ("threshold,netting", "0,false", "threshold: 0.0 is not supported without netting"),
    ("initial_margin,margin_period", "model,0D", "initial_margin: needs a margin period above 0"),
    ("initial_margin", "simm", "initial_margin: 'simm' is not valid; it should be 'model', 'historical' or 'schedule'"),
    ("initial_margin", "historical", "historical margin needs shocks to EUR"),
    (
        "threshold,margin_period,margin_flows",
        "0,6W,unpaid",
        "margin_flows: unpaid is not supported on a grid with a step of",
    ),
    ("threshold,collateral_curve", "0,BONDS", "needs the collateral/BONDS curve"),
    ("threshold,collateral_currency", "0,USD", "needs a spot rate for USD"),
    ("security,loan", "1e6,2e6", "security_rank: is missing"),
]
EDITS = [
    (
        "job.toml",
        "paths =",
        "pahts =",
        r"job.toml: simulation.pahts: is not known here \(given 4096\); did you mean 'paths'",
    ),
    ("job.toml", "paths = 4096", "paths = 4099", "simulation.paths: 4099 does not split into 8 replications; use 4104"),
    (
        "job.toml",
        "paths = 4096",
        "paths = 10000000000",
        "simulation.paths: 10000000000 is not valid; it should be less than",
    ),
    ("job.toml", "seed = 1", 'grid = "1D"', r"simulation.grid: gives 5,\d+ dates, past the limit of 2,000"),
    (
        "job.toml",
        r"\[capital\] ",
        '[compute]\nmemory = "lots"\n[capital] ',
        "compute.memory: 'lots' is not an amount of memory",
    ),
    (
        "job.toml",
        r"\[capital\] ",
        "[compute]\ndevices = 99\n[capital] ",
        "compute.devices: 99 is more than the 1 that JAX finds",
    ),
    ("job.toml", r"\[capital\] ", '[risk]\nby_set = ["cav"]\n[capital] ', "risk.by_set.0: 'cav' is not a metric"),
    (
        "job.toml",
        r"\[capital\] ",
        '[risk]\nby_set = ["tva"]\n[capital] ',
        "risk.by_set: tva is not a metric of this job",
    ),
    ("job.toml", "seed = 1", "seed = ", r"job.toml: is not valid TOML: .*line 10"),
    ("job.toml", "version = 1", "version = 2", "version: 2 is not a job format that this xvajax reads"),
    ("job.toml", "as_of = 2025-10-15", "", "job.toml: as_of: is missing"),
    (
        "job.toml",
        "mean_reversion = 0.03",
        "mean_reversion = nan",
        "models.rates.EUR.mean_reversion: nan is not a finite number",
    ),
    ("job.toml", "rates.EUR", "rates.USD", r"trade IRS1: needs a model of EUR rates; add \[models.rates.EUR\]"),
    (
        "job.toml",
        '"hull-white"',
        '"vasicek"',
        "models.rates.EUR.type: 'vasicek' is not a model for rates; use one of hull-white, g2, cheyette, market-model",
    ),
    ("job.toml", '"BANK"', '"BNAK"', "bank: 'BNAK' has no credit curve; add quotes such as cds/BNAK/5Y"),
    ("job.toml", 'cost = "10%"', "cost = 10", "capital.cost: 10 means 1000%.* add its unit"),
    ("job.toml", "first_to_default = false", 'total = ["dva", "fba"]', "xva.total: holds both dva and fba"),
    (
        "job.toml",
        r"\[xva\]",
        "[conventions.EUR-ESTT]\npayment_lag = 0\n[xva]",
        "'EUR-ESTT' is not a known index or pair; did you mean 'EUR-ESTR'",
    ),
    (
        "job.toml",
        r"\[xva\]",
        "[conventions.EURUSD]\npayment_lag = 0\n[xva]",
        "conventions.EURUSD.payment_lag: does not apply to an FX pair",
    ),
    (
        "quotes.csv",
        "ESTR/5Y,2.115%",
        "ESTR/5Y,3.2",
        "quotes.csv, row 4: ois/EUR-ESTR/5Y: 3.2 is outside the range .* add its unit",
    ),
    ("quotes.csv", "ESTR/5Y,2.115%", "ESTR/5Y,NaN", "quotes.csv, row 4: value: 'NaN' is not a finite number"),
    ("quotes.csv", "ESTR/5Y,2.115%", "ESTR/5Y,", "quotes.csv, row 4: value: is missing"),
    ("quotes.csv", "ESTR/5Y,2.115%", "ESTR/5Y,2,115%", "quotes.csv, row 4: '115%' has no column"),
    ("quotes.csv", "ESTR/5Y,2.115%", "ESTR/5Y,90%", "quotes.csv, row 4: ois/EUR-ESTR/5Y: 0.9 cannot be fitted"),
    ("quotes.csv", "ESTR/5Y", "ESTR/12M", "row 4: ois/EUR-ESTR/1Y: repeats .*row 2: ois/EUR-ESTR/1Y"),
    (
        "quotes.csv",
        "ois/EUR-ESTR/5Y",
        "deposit/EUR-ESTR/368D",
        "deposit/EUR-ESTR/368D: ends on 2026-10-20, as .* does on the same curve",
    ),
    ("quotes.csv", "ESTR/5Y", "ESTR/5X", "row 4: ois/EUR-ESTR/5X: '5X' is not a tenor"),
    ("quotes.csv", "ESTR/5Y", "ESTR/999Y", "'999Y' is past the limit of 100 years"),
    ("quotes.csv", "ESTR/5Y", "ESTR", "row 4: 'ois/EUR-ESTR' has the wrong parts; write it like ois/EUR-ESTR/5Y"),
    (
        "quotes.csv",
        "ois/EUR-ESTR/5Y",
        "swap/EUR-ESTR/5Y",
        "is the wrong kind of quote for EUR-ESTR; write ois/EUR-ESTR/5Y",
    ),
    ("quotes.csv", "ois/EUR-ESTR/5Y", "oiss/EUR-ESTR/5Y", "is not a known kind of quote; did you mean 'ois'"),
    ("quotes.csv", "ois/.*\n", "", "needs one EUR discount curve .* add quotes such as ois/EUR-ESTR/5Y"),
    ("quotes.csv", "swaption.*\n", "", "trade IRS1: needs a EUR volatility; add quotes such as swaption/"),
    ("quotes.csv", "10Yx10Y", "5Yx10Y", "5Yx10Y: expires with swaption/EUR-EURIBOR-6M/5Yx15Y"),
    ("quotes.csv", "cds/UTILITY.*\n", "", "netting_sets.csv, row 3: 'UTILITY' has no credit curve"),
    ("quotes.csv", "recovery/UTILITY.*\n", "", "'UTILITY' has no recovery rate; add the quote recovery/UTILITY"),
    ("quotes.csv", "funding/lend.*\n", "", "needs the funding/lend curve; add quotes such as funding/lend/1Y"),
    ("quotes.csv", "ois/EUR-ESTR/5Y", "fx_vol/EURUSD/1Y", "fx_vol/EURUSD/1Y: needs a spot rate for USD"),
    ("quotes.csv", "ois/EUR-ESTR/5Y,.*", "future/EUR-EURIBOR-3M/2026-03,98", "add the quote future_vol/EUR-EURIBOR-3M"),
    ("trades.csv", "IRS2,", "IRS1,", "row 3: trade IRS1: repeats the id of .*row 2"),
    (
        "trades.csv",
        "IRS2,CHEMICALS",
        "IRS2,CHEMICAL",
        "row 3: trade IRS2: netting_set: 'CHEMICAL' is not in netting_sets.*did you mean 'CHEMICALS'",
    ),
    ("trades.csv", "EUR-ESTR", "EUR-EONIA", "row 3: trade IRS2: 'EUR-EONIA' is not a known index"),
    ("trades.csv", "EUR-ESTR", "EUR-EURIBOR-3M", "row 3: trade IRS2: needs the EUR-EURIBOR-3M curve; add quotes"),
    (
        "trades.csv",
        "swap,receive",
        "variance_swap,receive",
        "row 2: type: 'variance_swap' is not supported; use one of swap, leg",
    ),
    ("trades.csv", "receive", "buy", "row 2: side: 'buy' is not valid; it should be 'pay' or 'receive'"),
    ("trades.csv", "25000000", "-25000000", "row 2: notional: -2.5e.07 is out of range"),
    ("trades.csv", "2035-06-16", "2024-06-16", "row 2: end: 2024-06-16 is not after the start 2025-06-16"),
    ("trades.csv", "2035-06-16", "June 2035", "row 2: end: 'June 2035' is not a date; write it as YYYY-MM-DD"),
    ("trades.csv", "2035-06-16", "2035-02-30", "row 2: end: '2035-02-30' is not a day of the calendar"),
    ("trades.csv", "2.7%", "2.7", "row 2: rate: '2.7' means 270%.* add its unit"),
    ("trades.csv", "end,rate", "end,rte", "trades.csv, row 1: 'rte' is not a known column; did you mean 'rate'"),
    ("trades.csv", f"rate\n{TRADE}", f"rate,strike\n{TRADE},1.1", "row 2: strike: is not known here"),
    (
        "trades.csv",
        f"rate\n{TRADE}",
        f"rate,lookback\n{TRADE},2",
        "trade IRS1: lookback: applies to an overnight index only",
    ),
    ("trades.csv", "IRS3", '"IRS3', "trades.csv, row 4: is not valid CSV"),
    (
        "fixings.csv",
        "06-12",
        "06-11",
        "row 2: trade IRS1: needs the fixing of EUR-EURIBOR-6M on 2025-06-12; add it to fixings.csv",
    ),
    ("fixings.csv", "2.05%", "2.05%\nEUR-EURIBOR-6M,2025-06-12,2.06%", "fixings.csv, row 3: 0.0206 is a second fixing"),
    (
        "trades.csv",
        f"rate\n{TRADE}",
        f"rate,amortisation\n{TRADE},2026-10-16:1e7",
        "2026-10-16 does not start a floating period; the nearest that does is 2026-12-16",
    ),
    ("trades.csv", f"rate\n{TRADE}", f"rate,spread\n{TRADE},0.25", "row 2: spread: '0.25' is a spread beyond ±20%"),
    ("trades.csv", "25000000", "5%", "notional: '5%' is an amount, so it takes no unit"),
    ("trades.csv", "swap,receive", "fra,receive", "trade IRS1: end: 2035-06-16 is not 6M after the start"),
    ("trades.csv", "(IRS2.*)swap(.*),2.1%", r"\1leg\2,\n\1leg\2,", "row 4: trade IRS2: repeats the leg of .*row 3"),
    (
        "trades.csv",
        "(IRS2.*)swap(.*),2.1%",
        r"\1leg\2,\n\1leg,pay,1,EUR-ESTR,2025-10-01,2026-10-01,",
        "row 4: trade IRS2: needs the fixing of EUR-ESTR on 2025-10-01",
    ),
    (
        "quotes.csv",
        "ois/EUR-ESTR/5Y,.*",
        "ois/USD-SOFR/1Y,3%\nfx/EURUSD,1.16\nfx_points/EURUSD/1Y,9.8",
        "fx_points/EURUSD/1Y: 9.8 is too large .* not in pips",
    ),
    ("quotes.csv", "cds/UTILITY/3Y", "cds/Utility/3Y", "cds/Utility/3Y: differs from 'UTILITY' in letter case only"),
    ("quotes.csv", "borrow/5Y", "borrow/365D", "funding/borrow/365D: ends with .*funding/borrow/1Y"),
    ("job.toml", r"\[xva\]", "[conventions.EURUDS]\nspot_lag = 0\n[xva]", "the currency UDS is not known"),
    (
        "fixings.csv",
        "2.05%",
        "2.05%\nEURUSD,2025-06-12,1.16\nUSDEUR,2025-06-12,2",
        "row 4: 2 contradicts another fixing",
    ),
    ("fixings.csv", "2.05%", "2.05", "fixings.csv, row 2: 2.05 means 205%"),
    (
        "netting_sets.csv",
        "UTILITY,UTILITY",
        "UTILITY,UTILITIES",
        "row 3: counterparty: 'UTILITIES' is not in counterparties",
    ),
    ("netting_sets.csv", "UTILITY,UTILITY", "CHEMICALS,UTILITY", "row 3: netting_set: 'CHEMICALS' repeats .*row 2"),
    ("netting_sets.csv", "UTILITY,UTILITY", "(all),UTILITY", r"\(all\) stands for the whole book"),
    *[
        (
            "netting_sets.csv",
            "(?s)counterparty\nCHEMICALS,CHEMICALS",
            f"counterparty,{columns}\nCHEMICALS,CHEMICALS,{cells}",
            f"netting_sets.csv, row 2: {message}",
        )
        for columns, cells, message in AGREEMENTS
    ],
    (
        "job.toml",
        "first_to_default = false",
        'first_to_default = false\nfunding = "two-bond"',
        "xva.first_to_default: is settled by the funding strategy",
    ),
    (
        "job.toml",
        "first_to_default = false",
        'total = ["cva", "mva"]',
        "xva.total: holds mva, which this job does not compute",
    ),
    ("job.toml", 'ratio = "8%"', 'weights = "irb"', "counterparties.csv, row 2: default_probability: is missing"),
    ("job.toml", 'ratio = "8%"', 'output_floor = "72.5%"', "capital.output_floor: applies to modelled capital only"),
    ("job.toml", 'ratio = "8%"', "rules.sa_ccr.alfa = 1", "capital.rules.sa_ccr.alfa: is not a parameter"),
    (
        "transitions.csv",
        "^",
        "rating,to,probability\nA,A,0.9\nA,D,0.01",
        "transitions.csv, row 2: the moves from A sum to 0.91; make them sum to 1",
    ),
    (
        "transitions.csv",
        "^",
        "rating,to,probability\nA,A,0.9\nA,BB,0.1",
        "transitions.csv, row 3: A can move to BB, which has no moves",
    ),
    ("shocks.csv", "^", "scenario,factor,shock\n1,EUR/5Y,10bp", "shocks.csv, row 2: no netting set uses these"),
    (
        "held_hedges.csv",
        "^",
        "quote,side,notional\ncds/UTILITY/5Y,pay,1e6",
        "held_hedges.csv, row 2: cds/UTILITY/5Y: cannot pay cds/UTILITY/5Y; use buy or sell",
    ),
    (
        "trades.csv",
        f"rate\n{TRADE}",
        f"rate,mandatory_break\n{TRADE},2025-10-15",
        "mandatory_break: 2025-10-15 is not after as_of",
    ),
    ("counterparties.csv", "BBB", "Good", "row 2: rating: 'Good' is not a rating"),
    ("counterparties.csv", "(?s).*", "", "counterparties.csv: is empty"),
    ("counterparties.csv", "^counterparty", "name", "row 1: 'name' is not a known column.*and 1 more; `xvajax check`"),
]


def refusal(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    errors = [line for line in result.stderr.splitlines() if not line.startswith("warning: ")]
    assert (result.exit_code, result.stdout, len(errors)) == (2, "", 1), result.stderr
    return errors[0] + "\n"


@pytest.mark.parametrize(
    ("name", "pattern", "replacement", "message"), EDITS, ids=[f"{edit[0]}-{n}" for n, edit in enumerate(EDITS)]
)
def test_bad_input(tmp_path, name, pattern, replacement, message):
    job = shutil.copytree(STARTER, tmp_path / "job")
    (job / name).touch()
    text, count = re.subn(pattern, replacement, (job / name).read_text())
    assert count
    (job / name).write_text(text)
    assert re.search(message, refusal("run", job / "job.toml", "--out", tmp_path / "out"))
    assert list(tmp_path.iterdir()) == [job]


def test_files_that_cannot_be_read_or_written(tmp_path):
    job = shutil.copytree(STARTER, tmp_path / "job")
    assert "is not a folder that can be written to" in refusal("run", job, "--out", job / "job.toml" / "out")
    assert "exists already and would be lost" in refusal("init", job)
    (job / "trades.csv").write_bytes(b"trade\nSoci\x81t\xe9")
    assert "trades.csv, row 2: is not UTF-8 or Windows-1252 text" in refusal("run", job)
    (job / "quotes.csv").unlink()
    assert "quotes.csv: does not exist; add it" in refusal("run", job)

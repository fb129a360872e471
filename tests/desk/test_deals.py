"""New trades that are priced without valuing their netting sets' own trades again, against two full runs."""

import pytest

import xvajax
from tests.credit.test_dependence import job_with
from tests.desk.test_what_if import CSA, IRS, IRS2, NEW, assert_is_two_full_runs
from tests.execution.books import TWO_MODELS, pooled_job
from tests.support import E6, ESTR, EVERY_KIND, SOFR, small_job, swap
from xvajax import desk
from xvajax.desk._scope import Scopes
from xvajax.engine import calculator_of
from xvajax.numerics._programs import Program
from xvajax.resolve import DealingSets, Resolved, with_linear_trades

LONGER = NEW.replace(netting_set="B", end="2035-04-17")
PUT = xvajax.FxOption(
    trade="PUT", netting_set="A", side="sell", notional=2e6, pair="EURUSD", strike=1.18, end="2028-03-06", option="put"
)


def swaption(trade, netting_set, first, end, years=1, **terms):
    usual = {"side": "buy", "option": "payer", "notional": 5e6, "index": E6, "strike": 0.025}
    dates = {"start": f"{first}-20", "end": f"{end}{first[4:]}-20"}
    exercise = [f"{int(first[:4]) + n}{first[4:]}-12" for n in range(years)]
    return xvajax.Swaption(trade=trade, netting_set=netting_set, exercise=exercise, **dates, **(usual | terms))


def assert_adds_up(job, trades):
    later = xvajax.Engine(job.replace(trades=[*job.trades, *trades]))
    assert_is_two_full_runs(xvajax.Engine(job), desk.Change(add=trades), later)


@pytest.fixture
def only_kept_values(monkeypatch):
    monkeypatch.setattr(Scopes, "pair", lambda *_, **__: pytest.fail("the netting set was run again"))


def keep_at_most(monkeypatch, size):
    for module in ("desk._scope", "execution._deals"):
        monkeypatch.setattr(f"xvajax.{module}.KEPT_BYTES", size)


@pytest.mark.parametrize("is_kept", [True, False])
def test_collateral_is_called_for_a_trade_that_outlasts_its_netting_set(is_kept, monkeypatch, request):
    request.getfixturevalue("only_kept_values") if is_kept else keep_at_most(monkeypatch, 0)
    assert_adds_up(small_job(netting_sets=[small_job().netting_sets[0], CSA]), [LONGER])


def test_capital_keeps_the_sizes_of_a_large_books_options():
    """A book of a hundred trades has room to spare for its options, in their pricer and in SA-CCR alike."""
    options = [swaption(f"O{n}", "A", "2026-10", 2028, strike=0.02 + n / 1e4) for n in range(96)]
    job = small_job(trades=[*options, *(swap(f"S{n}") for n in range(4))])
    plan = with_linear_trades(Resolved(job), job.replace(trades=[NEW])).batches[0].plan
    assert len(plan.exposure.add_ons.rate_options["bermudans"]) == len(plan.pricers["bermudans"].row) > 96


def test_a_trade_that_changes_what_the_others_rest_on_is_not_simply_added():
    def is_added(job, trade):
        resolved = Resolved(job)
        found = (
            DealingSets.of(resolved, job)[0].with_trades([trade]),
            with_linear_trades(resolved, job.replace(trades=[trade])),
        )
        assert bool(found[0]) == bool(found[1])
        return bool(found[0])

    job = small_job()
    # The series needs more terms.
    assert is_added(job, NEW.replace(end="2036-10-17"))
    assert not is_added(job, NEW.replace(end="2065-10-17"))
    # The collateral's rate is needed on later dates.
    job = small_job(
        netting_sets=[job.netting_sets[0].replace(threshold=0, collateral_spread=0.001), job.netting_sets[1]]
    )
    assert is_added(job, NEW)
    assert not is_added(job, NEW.replace(end="2036-10-17"))
    # The set becomes a large one, with a longer margin period.
    job = small_job(capital={"cost": "10%", "rules": {"sa_ccr": {"large_set_trades": 1}}})
    assert not is_added(job, NEW)


@pytest.mark.parametrize("terms", [{"netting": False}, {"threshold": 0, "initial_margin": "schedule"}])
def test_a_set_that_needs_each_trades_value_is_not_kept(terms):
    first, second = small_job().netting_sets
    job = small_job(netting_sets=[first.replace(**terms), second])
    assert DealingSets.of(Resolved(job), job) is None


def test_a_deal_that_kept_values_do_not_serve_is_left_to_a_run_of_its_set():
    job = small_job(quotes=EVERY_KIND, models=TWO_MODELS, xva={"shift_to_booked": True}, trades=[IRS, IRS2])
    sets = DealingSets.of(Resolved(job), job)[0]
    assert sets.with_trades([NEW])
    assert not sets.with_trades([NEW.replace(booked_value=1e4)])
    assert not sets.with_trades([NEW.replace(index=SOFR)])
    job = job.replace(trades=[IRS, IRS2, PUT])
    sets = DealingSets.of(Resolved(job), job)[0]
    assert sets.with_trades([NEW.replace(index=SOFR, end="2027-10-17")])
    assert not sets.with_trades([PUT.replace(trade="NEW")])


def test_the_values_that_are_kept_stay_within_their_memory(monkeypatch, only_kept_values):
    engine = xvajax.Engine(small_job())
    scopes, first = calculator_of(engine).run().once(Scopes), desk.incremental_xva(engine, desk.Change(add=[NEW]))
    size = scopes.kept_bytes
    assert size >= 8 * 4096 * len(engine.dates)
    monkeypatch.setattr("xvajax.desk._scope.KEPT_BYTES", size)
    desk.incremental_xva(engine, desk.Change(add=[LONGER]))
    assert scopes.kept_bytes == size
    assert desk.incremental_xva(engine, desk.Change(add=[NEW])).equals(first)


@pytest.mark.validation
def test_further_swaps_and_swaptions_build_no_program(monkeypatch, only_kept_values):
    ois = [
        swap(f"OIS{n}", "B", index=ESTR, start=f"2025-11-{n + 1:02}", end=f"2034-{n % 12 + 1:02}-{n + 1:02}")
        for n in range(28)
    ]
    engine = xvajax.Engine(small_job(trades=[IRS, IRS2, *ois, swaption("OLD", "B", "2027-03", 2033, years=4)]))
    desk.incremental_xva(engine, desk.Change(add=[NEW]))
    desk.incremental_xva(engine, desk.Change(add=[swaption("NEW", "A", "2026-10", 2031)]))
    monkeypatch.setattr(Program, "_build", lambda self, *_: pytest.fail(f"{self.__name__} was built"))
    deals = [
        NEW.replace(index=ESTR, end="2027-01-17"),
        swaption("NEW", "A", "2030-02", 2032, strike=0.01, option="receiver"),
        swaption("NEW", "B", "2026-01", 2035, side="sell"),
        swaption("NEW", "B", "2026-10", 2035, years=8, strike=0.03),
    ]
    changes = [desk.incremental_xva(engine, desk.Change(add=[deal]))["change"][0] for deal in deals]
    assert len(set(changes) - {0}) == len(deals)


@pytest.mark.validation
def test_a_set_of_more_flows_than_a_part_holds(only_kept_values):
    more = [
        swap(f"S{n}", start=f"2025-11-{n + 1:02}", end=f"2034-11-{n + 1:02}", side=("pay", "receive")[n % 2])
        for n in range(28)
    ]
    job = small_job(trades=[IRS, IRS2, *more])
    assert len(next(DealingSets.of(Resolved(job), job)[1]).pricers) > 1
    assert_adds_up(job, [row.replace(trade=f"NEW {row.trade}", side="pay") for row in more])


@pytest.mark.validation
def test_swaptions_and_caps_under_collateral_margin_and_capital(only_kept_values):
    terms = {"threshold": 1e5, "minimum_transfer": 2e4, "initial_margin": "model", "margin_flows": "unpaid"}
    terms |= {"collateral_spread": 0.002, "discounting": "csa"}
    cap = xvajax.Cap(
        trade="CAP",
        netting_set="A",
        side="buy",
        notional=5e6,
        index=E6,
        start="2026-04-17",
        end="2029-04-17",
        strike=0.02,
    )
    job = small_job(
        quotes=EVERY_KIND | {f"cap/{E6}/5Y": 0.007},
        models=TWO_MODELS,
        simulation={"paths": 512, "grid": "6M", "seed": 1},
        capital={"cost": "10%", "leverage_ratio": "3%"},
        trades=[IRS.replace(end="2029-10-17"), swaption("OLD", "A", "2026-10", 2029, years=2), cap, PUT, IRS2],
        netting_sets=[small_job().netting_sets[0].replace(**terms), small_job().netting_sets[1]],
    )
    premium = {"premium": 5e4, "premium_date": "2026-01-15"}
    new = [
        swaption("USD", "A", "2027-03", 2031, index=SOFR, strike=0.033, **premium),
        swaption("CASH", "A", "2027-10", 2030, settlement="cash", side="sell"),
        cap.replace(trade="MORE", strike=0.03),
    ]
    assert_adds_up(job, new)
    assert_adds_up(job, [NEW])


@pytest.mark.validation
def test_pooled_funding_and_the_books_capital(only_kept_values):
    assert_adds_up(pooled_job(), [NEW.replace(netting_set="Q", end="2029-09-17")])


@pytest.mark.validation
def test_default_that_depends_on_the_paths(only_kept_values):
    job = job_with({"threshold": 1e5})
    job = job.replace(simulation=job.simulation.replace(paths=2048))
    new = [
        row.replace(trade=f"NEW {row.trade}", end="2027-11-15")
        for row in job.trades
        if row.trade in ("CIR", "VALUE", "JUMP", "JOINT")
    ]
    assert_adds_up(job, new)


@pytest.mark.sweep
def test_paths_in_several_chunks_on_the_plain_valuer(only_kept_values):
    job = small_job(simulation={"paths": 16384, "grid": "1Y", "horizon": "2035-10-17", "valuer": "plain"})
    assert Resolved(job).sampler.chunks > 1
    assert_adds_up(job, [NEW])

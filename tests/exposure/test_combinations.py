"""Mitigants that meet: triggers with leverage and pooling, and margin with modelled capital."""

import pytest

import xvajax
from tests.support import figure, profile, small_job, swap
from xvajax import InputError, regulation

STAYS = [{"rating": "BBB", "to": "BBB", "probability": 0.99}, {"rating": "BBB", "to": "D", "probability": 0.01}]


def job_with(agreements, trades=None, **changes):
    sets = [{"netting_set": name, "counterparty": "A"} | terms for name, terms in agreements.items()]
    trades = trades or [swap(name, name) for name in agreements]
    return small_job(netting_sets=sets, trades=trades, simulation={"paths": 64, "grid": "1Y"}, **changes)


def test_a_trigger_that_the_rating_never_reaches_changes_nothing():
    agreements = {"FIXED": {"counterparty_threshold": "inf", "bank_threshold": 0, "funding_set": "1"}}
    agreements["TRIGGER"] = {"counterparty_threshold": "BBB:inf BB:0", "bank_threshold": 0, "funding_set": "2"}
    agreements |= {"BESIDE 1": {"funding_set": "1"}, "BESIDE 2": {"funding_set": "2"}}
    trades = [swap(name, name, side="pay" if " " in name else "receive") for name in agreements]
    engine = xvajax.Engine(
        job_with(agreements, trades, transitions=STAYS, capital={"cost": 0.1, "leverage_ratio": 0.5})
    )
    for metric in ("cva", "fca", "fba", "kva_default", "kva_leverage"):
        assert figure(engine.xva(), "TRIGGER", metric) == pytest.approx(figure(engine.xva(), "FIXED", metric), rel=1e-9)
    assert min(figure(engine.xva(), "FIXED", metric) for metric in ("fca", "kva_leverage")) > 0


def test_collateral_on_a_grid_date_is_from_that_dates_own_call():
    """Calls are so far apart that the next one is made before this date's close-out."""
    agreements = {"SHORT": {"margin_period": "1D"}, "LONG": {"margin_period": "200D"}}
    engine = xvajax.Engine(
        job_with(
            {name: {"threshold": 0, "call_frequency": "20D"} | one for name, one in agreements.items()}, capital=None
        ).replace(simulation={"paths": 64, "grid": "6M"})
    )
    assert profile(engine, "LONG")["collateral"].to_numpy() == pytest.approx(
        profile(engine, "SHORT")["collateral"].to_numpy()
    )


@pytest.mark.parametrize(
    ("terms", "trade", "changes", "message"),
    [
        (
            {"threshold": 0, "margin_period": "2D"},
            {},
            {"capital": {"cost": 0.1, "exposure": "imm"}},
            "margin_period: is under",
        ),
        ({}, {"mutual_break": "2028-10-17"}, {"capital": {"cost": 0.1, "sa_cva": True}}, "mutual_break: may not lower"),
        ({"counterparty_threshold": "BBB-:0"}, {}, {"transitions": STAYS}, "is a notch"),
        ({"threshold": 1, "counterparty_threshold": 2, "bank_threshold": 3}, {}, {}, "threshold: 1.0 is replaced"),
        ({}, {}, {"capital": {"cost": 0.1, "rules": {"sa_ccr": {"alpha": 0}}}}, "alpha: is 0"),
        (
            {"initial_margin": "historical", "threshold": 0},
            {},
            {"shocks": [{"scenario": 1, "factor": "ERU/5Y", "shock": 0.001}]},
            "ERU",
        ),
    ],
)
def test_what_would_be_ignored_or_understate_capital_is_refused(terms, trade, changes, message):
    with pytest.raises(InputError, match=message):
        xvajax.Engine(job_with({"A": terms}, [swap(**trade)], **changes))


def test_the_formulas_alone_refuse_margin_terms_without_a_margin_period():
    row = {"asset_class": "rates", "hedging_set": "EUR", "notional": 1e7, "maturity": 10}
    with pytest.raises(InputError, match="margin_days: is missing"):
        regulation.sa_ccr([row], threshold=1e6)
    with pytest.raises(InputError, match="nan"):
        regulation.sa_ccr([row], collateral=float("nan"))

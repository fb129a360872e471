import numpy as np
import pytest

import xvajax
from tests.support import EUR_CURVES, FUNDING, ONE_CURRENCY, credit, figure, receipt, small_engine, small_job, swap
from xvajax.adjustments import Party, Rates, adjustments
from xvajax.adjustments._settings import XvaSettings

# Green (2016), Tables 3.1 and 3.3: EPE, ENE, and the survival of the counterparty and of the bank, half-yearly.
GREEN = np.array(
    [
        (0, 0, 1, 1),
        (701997, 790189, 0.97530, 0.99170),
        (877137, 1138387, 0.95046, 0.98320),
        (914128, 1358724, 0.92713, 0.97509),
        (880804, 1485909, 0.90362, 0.96678),
        (816664, 1542157, 0.88108, 0.95868),
        (739458, 1533924, 0.85910, 0.95064),
        (603905, 1378604, 0.83768, 0.94267),
        (473606, 1146750, 0.81657, 0.93469),
        (290466, 768355, 0.79633, 0.92690),
        (93556, 286472, 0.77628, 0.91905),
        (0, 0, 0.75701, 0.91140),
    ]
).T


def green(**settings):
    profiles = {"epe": GREEN[0], "ene": GREEN[1]}
    return adjustments(
        profiles, {}, Rates(Party(-np.log(GREEN[2]), 0.6), Party(-np.log(GREEN[3]), 0.6), {}), XvaSettings(**settings)
    )


def test_greens_unilateral_and_bilateral_tables():
    assert green(integration="end")["cva"] == pytest.approx(87906.54, abs=0.01)
    assert green(integration="end", first_to_default=True) == pytest.approx(
        {"cva": 84745.66, "dva": -49054.34}, abs=0.01
    )
    # The mean of the end-of-interval figure and the start-of-interval one, 85,797.62.
    assert green()["cva"] == pytest.approx((87906.54 + 85797.62) / 2, abs=0.01)


def test_funding_cost_is_for_what_we_are_owed_and_benefit_for_what_we_owe():
    quotes = dict.fromkeys(ONE_CURRENCY, 0) | {name: 0.009 if "borrow" in name else 0.002 for name in FUNDING}
    job = small_job(
        quotes={name: value for name, value in quotes.items() if "swaption" not in name},
        trades=[receipt("IN", "A", "EUR", "2028-10-16"), receipt("OUT", "B", "EUR", "2028-10-16", side="pay")],
        models={"rates": {"EUR": {"mean_reversion": 0.03, "volatility": 0}}},
        simulation={"paths": 8, "grid": ["2027-10-15", "2028-10-14"], "horizon": "2028-10-14"},
        xva={"total": ["cva", "dva", "fca"]},
    )
    table = xvajax.Engine(job).xva()
    found = [figure(table, name, metric) for name in "AB" for metric in ("fca", "fba", "fva", "total")]
    assert found == pytest.approx([27000, 0, 27000, 27000, 0, -6000, -6000, 0], abs=1e-6)


def test_signs_and_sums():
    table = small_engine().xva().pivot(index="netting_set", columns="metric", values="value")
    assert (table[["cva", "fca", "kva"]] > 0).all(axis=None)
    assert (table[["dva", "fba"]] < 0).all(axis=None)
    np.testing.assert_allclose(table["total"], table["cva"] + table["fva"] + table["kva"], rtol=1e-13)
    np.testing.assert_allclose(table.loc["(all)"], table.loc["A"] + table.loc["B"], rtol=1e-13)


def test_a_netting_set_does_not_depend_on_the_others_or_on_their_order():
    job, both = small_job(), small_engine()
    swapped = xvajax.Engine(job.replace(netting_sets=job.netting_sets[::-1], trades=job.trades[::-1]))
    alone = xvajax.Engine(job.replace(trades=job.trades[:1]))
    for method, key in ((xvajax.Engine.xva, ["metric"]), (xvajax.Engine.jacobian, ["metric", "quote"])):
        first, *others = (
            method(one).query("netting_set == 'A'").set_index(key).select_dtypes("number")
            for one in (both, swapped, alone)
        )
        for other in others:
            np.testing.assert_allclose(
                other.reindex(first.index).fillna(0).iloc[:, 0], first.iloc[:, 0], rtol=1e-9, atol=1e-9
            )
    assert not both.jacobian().query("netting_set == 'A'")["quote"].str.contains("/B").any()


def test_our_dva_is_the_counterpartys_cva():
    def view(bank, other, side, borrow, lend):
        names = credit(bank[0], *bank[1:]) | credit(other[0], *other[1:]) | credit("B", 0.01)
        funding = {name: borrow if "borrow" in name else lend for name in FUNDING}
        job = small_job(
            bank=bank[0],
            quotes=EUR_CURVES
            | {name: value for name, value in ONE_CURRENCY.items() if "swaption" in name}
            | funding
            | names,
            trades=[swap(side=side, end="2032-10-17")],
            netting_sets=[{"netting_set": "A", "counterparty": other[0]}, {"netting_set": "B", "counterparty": "B"}],
            counterparties=[{"counterparty": other[0]}, {"counterparty": "B"}],
        )
        return xvajax.Engine(job).xva()

    us, them = ("US", 0.008, 0.4), ("THEM", 0.025, 0.25)
    ours, theirs = view(us, them, "receive", 0.009, 0.002), view(them, us, "pay", 0.002, 0.009)
    for one, other in (("cva", "dva"), ("dva", "cva"), ("fca", "fba"), ("fba", "fca")):
        assert figure(ours, "A", one) == pytest.approx(-figure(theirs, "A", other), rel=1e-12)

"""Where each quote's risk goes."""

import pytest

from tests.support import TODAY
from xvajax.market import KINDS, Quote
from xvajax.report._ladders import LADDERS, TENORS, rung_of


def rung(quote):
    kind = KINDS[quote.partition("/")[0]]
    return rung_of(Quote(quote=quote, value=(kind.low + kind.high) / 2), TODAY)


def test_every_kind_of_quote_is_in_one_ladder_that_has_its_shift():
    assert sorted(kind for ladder in LADDERS.values() for kind in ladder.kinds) == sorted(KINDS)
    same = {"future": "1bp", "future_1m": "1bp", "fx_points": "0.0001"}
    for name, kind in KINDS.items():
        assert LADDERS[rung(kind.example).ladder].shift == same.get(name, kind.unit)


@pytest.mark.parametrize(
    ("quote", "row", "tenor"),
    [
        ("deposit/EUR-ESTR/ON", "EUR", "3M"),
        ("swap/EUR-EURIBOR-6M/10Y", "EUR", "10Y"),
        ("ois/USD-SOFR/12Y", "USD", "15Y"),
        ("ois/GBP-SONIA/60Y", "GBP", ">50Y"),
        ("ois/EUR-ESTR/2025-12-23x2026-02-11", "EUR", "6M"),
        ("fra/EUR-EURIBOR-6M/3Mx9M", "EUR", "1Y"),
        ("future/EUR-EURIBOR-3M/2026-09", "EUR", "2Y"),
        ("future_1m/USD-SOFR/2025-12", "USD", "3M"),
        ("xccy/EUR-ESTR/USD-SOFR/5Y", "EUR/USD", "5Y"),
        ("swaption_lognormal/EUR-EURIBOR-6M/2Yx15Y/2%", "EUR", "2Y"),
        ("cds/A/S NORD/5Y", "A/S NORD", "5Y"),
        ("bond/A/S NORD/2031-06-15/4%", "A/S NORD", "7Y"),
        ("fx_smile/EURUSD/1Y/25P", "EURUSD", "1Y"),
        ("credit_correlation/ACME/EURUSD", "ACME/EURUSD", None),
    ],
)
def test_a_quote_goes_to_its_currency_or_name_and_the_first_tenor_as_long(quote, row, tenor):
    place = rung(quote)
    assert (place.row, None if place.tenor is None else TENORS[place.tenor]) == (row, tenor)

"""Compares each quote with its neighbours, with other curves, and with the usual range of its kind."""

from collections.abc import Iterator

from xvajax._errors import InputWarning
from xvajax.market import FUTURES, PAR_RATES, RATE_SMILES, Point, is_written_in
from xvajax.plausibility._levels import Levels
from xvajax.plausibility._wording import outside, percent, price_remedy, rate_remedy, written

# The least and the most that are usual, and a typical value.
_USUAL = (
    dict.fromkeys((*PAR_RATES, "fra"), (-0.02, 0.2, 0.02))
    | dict.fromkeys(FUTURES, (80, 102, 98))
    | dict.fromkeys(("basis", "xccy", "collateral"), (-0.04, 0.04, 0.001))
    | {"cds": (0.0002, 0.2, 0.005), "asset_swap": (-0.01, 0.2, 0.005)}
    | dict.fromkeys(("swaption", "cap", "swaption_smile", "cap_smile"), (0.0005, 0.03, 0.008))
    | dict.fromkeys(("swaption_lognormal", "cap_lognormal"), (0.02, 1.5, 0.25))
    | dict.fromkeys(("swaption_smile_lognormal", "cap_smile_lognormal"), (0.02, 2, 0.25))
    | dict.fromkeys(("equity_vol", "equity_smile", "commodity_vol", "commodity_smile"), (0.02, 1.2, 0.25))
    | dict.fromkeys(("fx_vol", "fx_smile"), (0.002, 0.5, 0.08))
    | {"funding": (-0.02, 0.05, 0.004), "recovery": (0.02, 0.9, 0.4), "bond": (20, 200, 100)}
    | {"dividend": (-0.05, 0.15, 0.005), "inflation": (-0.03, 0.15, 0.005), "inflation_vol": (0.001, 0.1, 0.015)}
    | {"future_vol": (0, 0.03, 0.008), "cds_upfront": (-0.5, 0.6, 0.01)}
)
# Of the coupon in the id of a bond, an asset swap or an upfront.
_USUAL_COUPON = 0.001, 0.15, 0.01
# Curves near 0 have negative rates or a slope. One that stays between 0 and this has been divided by 100.
_FLATTEST = {"par": 0.0008, "funding": 0.00002}
# How far apart two curves of one currency may be: so much, or a share of the lower.
_WIDEST_BASIS, _WIDEST_SHARE = 0.015, 0.5
_WIDEST_FX_BASIS = 0.025
# The most that a smile may be over the volatility at the money, or under it, as a factor.
_STEEPEST_SMILE = 4
# Warnings, each after the position of its quote.
_ByPosition = Iterator[tuple[int, InputWarning]]


def quote_warnings(levels: Levels) -> Iterator[InputWarning]:
    """Return the warnings of quotes that are unusual or out of line, with at most one for each quote."""
    # Where two tests doubt the same quote, the warning of the later one is kept.
    tests = _near_zero, _tiny_correlations, _unusual, _lending_above_borrowing, _apart_from_other_curves, _out_of_line
    warned = {position: warning for test in tests for position, warning in test(levels)}
    return (warned[position] for position in sorted(warned))


def _warning(levels: Levels, name: str, position: int, problem: str) -> tuple[int, InputWarning]:
    quote = levels.quotes.rows[position]
    return position, InputWarning(name, quote.quote, quote.where, problem, quote.value)


def _slip(levels: Levels, name: str, position: int, finding: str, expected: float) -> tuple[int, InputWarning]:
    """Return a warning that gives a quote's value, the `finding`, and the likeliest slip from the `expected` value."""
    quote = levels.quotes.rows[position]
    if is_written_in(quote.quote, "%"):
        remedy = rate_remedy(quote.value, expected)
    else:
        remedy = price_remedy(quote.value, expected) if min(quote.value, expected) > 0 else "check its sign and size"
    return _warning(levels, name, position, f"{written(quote, quote.value)} {finding}; {remedy}")


def _unusual(levels: Levels) -> _ByPosition:
    for position, quote in levels.quotes.of(*_USUAL):
        least, most, typical = _USUAL[quote.kind]
        # Nobody writes 0 by a slip of the unit.
        if quote.value and not least <= quote.value <= most:
            finding = f"is outside the usual range of {written(quote, least)} to {written(quote, most)}"
            yield _slip(levels, "unusual-level", position, finding, typical)
    for position, quote in levels.quotes.of("bond", "asset_swap", "cds_upfront"):
        if problem := outside(quote.parts[2], *_USUAL_COUPON, in_table=False):
            problem = f"its coupon of {problem}"
            yield position, InputWarning("unusual-level", quote.quote, quote.where, problem, quote.parts[2])


def _near_zero(levels: Levels) -> _ByPosition:
    for (kind, *_), points in levels.curves.items():
        if points[-1].terms[0] > 2 and all(0 < point.level < _FLATTEST.get(kind, 0) for point in points):
            typical = _USUAL[levels.quotes.rows[points[-1].position].kind][2]
            yield _slip(levels, "unusual-level", points[-1].position, "and all of its curve are just above 0", typical)


def _tiny_correlations(levels: Levels) -> _ByPosition:
    """Warn of a kind of correlation whose quotes are all under 1%. One alone among larger ones is no slip."""
    for kind in ("correlation", "credit_correlation", "exposure_correlation", "credit_loading", "firm_loading"):
        quotes = [(position, quote) for position, quote in levels.quotes.of(kind) if quote.value]
        if quotes and all(abs(quote.value) < 0.01 for _, quote in quotes):
            position, quote = quotes[0]
            remedy = f"if {100 * quote.value:g} was meant, remove the % sign"
            yield _warning(levels, "unusual-level", position, f"{quote.value:g} is tiny, as is every {kind}; {remedy}")


def _lending_above_borrowing(levels: Levels) -> _ByPosition:
    lending = levels.curves.get(("funding", "lend"), [])
    borrowing = [levels.on_curve(("funding", "borrow"), point.terms[0]) or 0.0 for point in lending]
    if lending and all(0 < spread < point.level for spread, point in zip(borrowing, lending, strict=True)):
        quote = levels.quotes.rows[position := lending[0].position]
        problem = f"{percent(quote.value)} and its curve are above those of borrowing; are they swapped?"
        yield _warning(levels, "out-of-line", position, problem)


def _out_of_line(levels: Levels) -> _ByPosition:
    for position, neighbours in levels.outliers:
        beside = [levels.quotes.rows[neighbour] for neighbour in neighbours]
        finding = " and ".join(f"{written(quote, quote.value)} for {quote.quote}" for quote in beside)
        yield _slip(levels, "out-of-line", position, f"is out of line with {finding}", beside[0].value)


def _apart_from_other_curves(levels: Levels) -> _ByPosition:
    """Warn of curves that are far from related ones, since a whole curve in the wrong unit is still smooth.

    A curve is named by the first of its quotes that can be compared.
    """
    for (kind, name, *rest), points in levels.curves.items():
        if "_smile" in kind:
            (years, *_), level, position = points[0]
            of_rates, of_prices = (kind.replace("_smile", ""), name, *rest[1:]), (kind.replace("smile", "vol"), name)
            middle = levels.on_curve(of_rates if kind in RATE_SMILES else of_prices, years) or level
            if not 1 / _STEEPEST_SMILE < level / middle < _STEEPEST_SMILE:
                yield _slip(levels, "out-of-line", position, f"is far from {percent(middle)} at the money", middle)
        elif kind == "fx_points":
            yield from _apart_from_parity(levels, name, points)
        elif kind in ("par", "forward"):
            # A forward rate is not a par rate, and may be further off.
            yield from _apart_from_par_rates(levels, name[:3], points, room=1 if kind == "par" else 2)


def _apart_from_parity(levels: Levels, pair: str, points: list[Point]) -> _ByPosition:
    """Warn of FX points far from the difference between the two currencies' rates, which they match up to a basis."""
    (years,), level, position = points[len(points) // 2]
    foreign, domestic = (levels.currency_rate(currency, years) for currency in (pair[:3], pair[3:]))
    if foreign is None or domestic is None or position in dict(levels.outliers):
        return
    if abs(level - (gap := domestic - foreign)) > max(_WIDEST_FX_BASIS, _WIDEST_SHARE * abs(gap)):
        finding = f"{levels.quotes.rows[position].value:g} stands for {percent(level)} a year"
        problem = f"{finding}, where the two curves differ by {percent(gap)}"
        yield _warning(levels, "out-of-line", position, f"{problem}; give forward less spot, and check its sign")


def _apart_from_par_rates(levels: Levels, currency: str, points: list[Point], room: int) -> _ByPosition:
    for (kind, index, *_), pillars in levels.curves.items():
        if kind != "par" or index[:3] != currency or pillars is points:
            continue
        shared = [point for point in points if pillars[0].terms <= point.terms <= pillars[-1].terms]
        rates = [levels.rate(index, point.terms[0]) or 0.0 for point in shared]
        far = [
            abs(point.level - rate) > room * max(_WIDEST_BASIS, _WIDEST_SHARE * min(point.level, rate))
            for point, rate in zip(shared, rates, strict=True)
        ]
        if sum(far) > max(0.7 * len(far), 1):
            finding = f"and its curve are far from {percent(rates[0])} on {index}"
            yield _slip(levels, "out-of-line", shared[0].position, finding, rates[0])

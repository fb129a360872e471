"""How warnings write a number, and what they guess that it was meant to be."""

import math

from xvajax.market import Quote, is_written_in


def percent(rate: float) -> str:
    return f"{100 * rate:.6g}%"


def written(quote: Quote, value: float) -> str:
    """Return a value of a quote as text, in the quote's usual unit."""
    return percent(value) if is_written_in(quote.quote, "%") else f"{value:g}"


def outside(rate: float | None, least: float, most: float, typical: float, *, in_table: bool = True) -> str | None:
    """Return what to say of a rate that is outside its usual range, and otherwise `None`.

    A rate of 0 passes, since nobody writes 0 by a slip of the unit.
    """
    if not rate or least <= rate <= most:
        return None
    finding = f"{percent(rate)} is outside the usual range of {percent(least)} to {percent(most)}"
    return f"{finding}; {rate_remedy(rate, typical, in_table=in_table)}"


def rate_remedy(rate: float, expected: float, *, in_table: bool = True) -> str:
    """Describe the likeliest slip behind a rate that should be near `expected`.

    >>> rate_remedy(2.5, 0.02, in_table=False)
    'if 2.5% was meant, add the unit'
    >>> rate_remedy(-0.021, 0.02)
    'check its sign'
    """
    ratio = rate / expected if expected else math.inf
    if abs(ratio) > 25:
        return f"if {rate:g}% was meant, add the unit" + ', or set rates = "percent" under [input]' * in_table
    if 0 < ratio < 1 / 25:
        return f"if {percent(100 * rate)} was meant, it has been divided by 100 twice"
    return "check its sign" if -2 < ratio < -0.5 else "look for a slipped digit or decimal mark"


def price_remedy(price: float, expected: float) -> str:
    """Describe the likeliest slip behind a price that should be near `expected`."""
    if abs(math.log(price * expected)) < 0.1:
        return f"it looks upside down, and its inverse is {1 / price:.6g}"
    if 2.5 < abs(math.log10(price / expected)) < 3.5:
        return 'its decimal mark may have been read as one for thousands; set decimal = "." or "," under [input]'
    return "look for a slipped digit, or another unit or currency"

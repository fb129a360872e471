"""The elements that trades of several types have."""

from typing import Any

from xvajax._errors import InputError
from xvajax._records import parse_currency, parse_date, parse_number
from xvajax.ore._parts import Part, Row, among, unsupported
from xvajax.ore._xml import Node


def one_of(node: Node, tag: str, known: dict[str, str]) -> str:
    """Return the job's word for an element's value, which must be one of those `known`."""
    if (value := node.need(tag, str)) not in known:
        raise unsupported(node.child(tag))
    return known[value]


def long_or_short(node: Node, tag: str = "LongShort") -> str:
    """Return `buy` for a long position, and `sell` for a short one."""
    return one_of(node, tag, {"Long": "buy", "L": "buy", "Short": "sell", "S": "sell"})


def premium(owner: Node, part: Part) -> Row:
    """Return the columns of a trade's premium, if it has one. A second premium is refused."""
    premiums, tags = owner.all("Premiums/Premium"), ("Amount", "PayDate", "Currency")
    if len(premiums) > 1:
        raise unsupported(premiums[1], "a second premium")
    node, prefix = (premiums[0], "") if premiums else (owner, "Premium")
    node.pass_over(*(prefix + tag for tag in tags))
    if not (amount := node.get(prefix + "Amount", parse_number)):
        return {}
    part.needs.append(("currency", currency := node.need(prefix + "Currency", parse_currency)))
    return {"premium": amount, "premium_date": node.date(prefix + "PayDate"), "premium_currency": currency}


def option_data(data: Node, part: Part, *other_styles: str) -> tuple[Node, Row, list[Any]]:
    """Return a trade's `OptionData` element, the columns of its side and premium, and its exercise dates.

    The option must be European, or of one of the `other_styles`.
    """
    option = data.child("OptionData")
    among(option, "Style", "European", *other_styles)
    option.pass_over("PayOffAtExpiry", "AutomaticExercise")
    dates = sorted(option.each("ExerciseDates/ExerciseDate", parse_date))
    if not dates or (len(dates) > 1 and "Bermudan" not in other_styles):
        raise InputError("needs one ExerciseDate; correct it", option.where)
    return option, {"side": long_or_short(option)} | premium(option, part), dates

"""Credit ratings, and how they migrate."""

import re
from collections.abc import Iterable
from typing import Annotated, Literal, get_args

import numpy as np
from pydantic import BeforeValidator

from xvajax._errors import InputError, shown
from xvajax._records import Record, Share

Grade = Literal["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "unrated"]
GRADES: tuple[Grade, ...] = get_args(Grade)
RATED = GRADES[:-1]
_OTHER_GRADES = {"BAA": "BBB", "BA": "BB"} | dict.fromkeys(("CAA", "CA", "CC", "C"), "CCC")
_OTHER_GRADES |= dict.fromkeys(("UNRATED", "NR", "NOT RATED", "WR"), "unrated")
# Published matrices are rounded to four decimals.
_ROUNDING = 5e-4


def parse_rating(value: object) -> str:
    """Return a rating's grade, without its notch, from the scale of S&P, Fitch, Moody's or DBRS."""
    text = re.sub(r"\s*([+−–-]|(?<=[AB])[123]|\((HIGH|LOW|H|L)\))$", "", str(value).strip().upper()[:80])
    grade = _OTHER_GRADES.get(text, text)
    if grade not in GRADES:
        raise InputError(f"{shown(value)} is not a rating; use one of {', '.join(GRADES)}, with + or - if you like")
    return grade


Rating = Annotated[Grade, BeforeValidator(parse_rating)]


class Transition(Record):
    """The probability that a `rating` has moved `to` another, or to `D` for default, after a year."""

    rating: Literal["AAA", "AA", "A", "BBB", "BB", "B", "CCC"]
    to: Literal["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
    probability: Share


class Migration:
    """A one-year transition matrix."""

    def __init__(self, rows: Iterable[Transition]) -> None:
        self._matrix = np.zeros((len(RATED), len(RATED) + 1))
        places: dict[tuple[str, str], str] = {}
        for row in rows:
            place = row.origin.place or "transitions"
            if (row.rating, row.to) in places:
                raise InputError(f"repeats the move from {row.rating} to {row.to}; keep one", place)
            places[row.rating, row.to] = place
            self._matrix[RATED.index(row.rating), (*RATED, "D").index(row.to)] = row.probability
        self._given = {rating for rating, _ in places}
        for (rating, to), place in places.items():
            if abs((total := self._matrix[(*RATED,).index(rating)].sum()) - 1) > _ROUNDING:
                raise InputError(f"the moves from {rating} sum to {total:g}; make them sum to 1", place)
            if to not in {*self._given, "D"}:
                raise InputError(f"{rating} can move to {to}, which has no moves of its own; add them", place)

    def probabilities(self, rating: Grade, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each grade's probability [time, grade] for a name alive at each time, and for one defaulting then."""
        if rating not in self._given:
            raise InputError(f"its rating trigger needs the moves from {rating}; add them to transitions.csv")
        years = [np.eye(len(RATED))[RATED.index(rating)]]
        while len(years) <= times.max() + 1:
            survivors = years[-1] @ self._matrix[:, :-1]
            years.append(survivors / survivors.sum() if survivors.any() else years[-1])
        alive = np.stack([np.interp(times, np.arange(len(years)), grade) for grade in np.transpose(years)], axis=1)
        defaulting = alive * self._matrix[:, -1]
        total = defaulting.sum(axis=1, keepdims=True)
        return alive, np.where(total > 0, defaulting / np.maximum(total, 1e-300), alive)

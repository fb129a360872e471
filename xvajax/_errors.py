"""The error that bad input raises, the warning that doubtful input gives, and the error of a failed write."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

MOST_PROBLEMS = 500


class InputError(ValueError):
    """Input that cannot be run. The message says where it is, what is wrong and what to do.

    `others` holds any further problems that were found with it.
    """

    def __init__(self, problem: str, where: str = "", key: str = "") -> None:
        super().__init__(problem, where, key)
        self.problem, self.where, self.key = problem, where, key
        self.others: list[InputError] = []

    def __str__(self) -> str:
        return ": ".join(part for part in (self.where, self.key, self.problem) if part)


class WriteError(OSError):
    """A file that the system would not write. The message names it, the cause and a remedy."""

    def __str__(self) -> str:
        return f"{self.filename}: {self.strerror}"


class InputWarning(UserWarning):
    """Input that can be run, but is probably a slip. The message says where it is, and what was probably meant.

    `name` is its kind, such as `off-market`, and `subject` the quote, trade, curve or file that it is about. A job
    accepts it by those two. `value` is the number in doubt, if there is one.
    """

    def __init__(self, name: str, subject: str, where: str, problem: str, value: float | None = None) -> None:
        super().__init__(name, subject, where, problem, value)
        self.name, self.subject, self.where, self.problem, self.value = name, subject, where, problem, value

    @property
    def explained(self) -> str:
        """Return the problem, followed by the name by which a job accepts the warning."""
        return f"{self.problem} [{self.name}]" if self.name else self.problem

    def __str__(self) -> str:
        return f"{self.where}: {self.explained}"


def together(problems: Sequence[InputError]) -> InputError:
    """Return the first of several problems as one error, which holds the rest in `others`."""
    first, *others = (single for problem in problems for single in apart(problem))
    first.others = others
    return first


def apart(error: InputError, where: str = "") -> list[InputError]:
    """Return each problem in an error as an error of its own. Those without a place are given `where`."""
    return [InputError(problem.problem, problem.where or where, problem.key) for problem in (error, *error.others)]


@contextmanager
def located(where: str) -> Iterator[None]:
    """Give a place to any `InputError` that is raised inside without one."""
    try:
        yield
    except InputError as error:
        if error.where:
            raise
        raise together(apart(error, where)) from None


class Problems:
    """Gathers the errors of independent checks, so that a user hears of them all at once."""

    def __init__(self) -> None:
        self._errors: list[InputError] = []

    @contextmanager
    def noting(self, where: str = "") -> Iterator[None]:
        """Keep any `InputError` that is raised inside, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self._errors += apart(error, where)

    def refuse(self) -> None:
        """Raise all that have been kept, if there are any."""
        if self._errors:
            raise together(self._errors[:MOST_PROBLEMS])


def shown(value: object) -> str:
    """Return a user's value as an error message quotes it, in at most 80 characters."""
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else text[:77] + "…"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a count and its noun, as in `1 trade` and `2,000 trades`. Give `plural` if it is not the noun and an s."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def choices(given: object, known: Iterable[str]) -> str:
    """Return the remedy for an unknown name: the nearest known one, or else a list."""
    names = {name.lower(): name for name in known}
    if nearest := get_close_matches(str(given).lower()[:100], names, n=1, cutoff=0.7):
        return f"did you mean {names[nearest[0]]!r}?"
    listed = list(names.values())
    return f"use one of {', '.join(listed[:24])}{', …' * (len(listed) > 24)}" if listed else "there are none yet"

"""Finds which part of the work each operation of a compiled program belongs to, from the program's text."""

import re
from collections import Counter

from xvajax.numerics import PART

_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_OPERATION = re.compile(r"^  (?:ROOT )?%(\S+) = .*? ([a-z][\w-]*)\(([^)]*)\)(.*)", re.MULTILINE)
_NAME = re.compile(r"%([\w.-]+)")
# These take no time, and may be shared by several parts.
_FREE = {"parameter", "constant", "broadcast", "bitcast", "iota", "tuple"}
_CONTROL = {"while", "conditional"}


def parts_of(text: str) -> dict[str, str | None]:
    """Return each operation's part by its name: "" if it has none, and `None` if its time is that of other operations.

    An operation belongs to the innermost `part` that it was traced in, and a fusion to that of most of what it fuses.
    One with none, such as a copy that the compiler added, takes that of the loop or branch that it is in, or failing
    that of its first operand that has one.
    """
    votes, callers, bodies = dict[str, Counter[str]](), dict[str, str](), []
    for computation, body in _COMPUTATION.findall(text):
        votes[computation], operations = Counter(), []
        for name, kind, operands, rest in _OPERATION.findall(body):
            called, part = _NAME.findall(rest), "".join(PART.findall(rest)[-1:])
            if kind == "fusion" and votes[called[0]]:
                part = votes[called[0]].most_common(1)[0][0]
            if part and kind not in _FREE:
                votes[computation][part] += 1
            callers |= dict.fromkeys(called, name)
            operations.append((name, kind, _NAME.findall(operands), part))
        bodies.append((computation, operations))
    parts, control = dict[str, str](), set[str]()
    # A computation is listed before its callers.
    for computation, operations in reversed(bodies):
        outer = parts.get(callers.get(computation, ""), "")
        for name, kind, operands, part in operations:
            handed_on = () if kind in _FREE | _CONTROL else filter(None, map(parts.get, operands))
            parts[name] = part or outer or next(iter(handed_on), "")
            if kind in _CONTROL:
                control.add(name)
    return {name: None if name in control else part for name, part in parts.items()}

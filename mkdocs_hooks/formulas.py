"""A MkDocs hook that turns the LaTeX marked by `pymdownx.arithmatex` into MathML, so that pages need no script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
CODE = re.compile(r"<code\b.*?</code>", re.DOTALL)


def mathml(latex: str, *, block: bool) -> str:
    try:
        converted = convert(latex, display="block" if block else "inline")
    except Exception as error:  # The converter's errors have no base class of their own.
        raise PluginError(f"Cannot typeset {latex!r}: {error!r}") from error
    if "\\" in converted:  # It passes an unknown command through as text.
        raise PluginError(f"Cannot typeset {latex!r}: it has an unknown command")
    return f'<div class="formula">{converted}</div>' if block else converted


def on_page_content(content: str, **_: Any) -> str:
    typeset = FORMULA.sub(lambda found: mathml(html.unescape(found[2]), block=found[1] == "div"), content)
    if stray := re.search(r".*\$(\$|<math).*", CODE.sub("", typeset)):
        raise PluginError(f"A $$ formula needs a blank line before it and after it, and none inside: {stray[0]!r}")
    return typeset

"""Spoils one file of a set-up."""

import re

import xvajax


def survives_damage(master, path, out, draw):
    """Whether, with three values replaced by junk, the import gives a job with trades or a located error."""
    text = path.read_text()
    for _ in range(3):
        found = draw.choice(list(re.finditer(r"(?<=>)[^<\n]+(?=<)" if path.suffix == ".xml" else r"\S+", text)))
        junk = draw.choice(["", "0", "-1", "x", "1e300", "0D", "99Y", "2025-10-15", ",", "*", "A/B", found[0][:-1]])
        text = text[: found.start()] + junk + text[found.end() :]
    path.write_text(text)
    try:
        xvajax.import_ore(master, out, skip_unsupported=True)
    except xvajax.InputError as error:
        return bool(error.where)
    return bool(xvajax.load(out).trades)

"""The names of the profiles that the paths give, and how the profiles of batches join into those of the book.

A profile is an amount for each grid date and netting set, which is averaged over the paths and discounted to today.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any

import jax
from jaxtyping import Float, Int

from xvajax.numerics import Array, library_of

Profiles = dict[str, Array]
# This begins the name of a profile that is given a default, or given survival, where those depend on the path.
WEIGHTED = "weighted "
# This begins the name of the profile of an adjustment that the job adds.
ADDED = "added "
# This begins the name of the exposure's derivative to a shift of the market, for SA-CVA.
SHIFTED = "shifted "
# A batch leaves out a profile that equals another, or that is zero.
STANDS_FOR = {"funding_need": "epe", "funding_surplus": "ene", "unsecured": "epe"}
# What is kept path by path, with `epe` after any jump at the default.
# `gap` is the value at close-out less the cash held, and `need` the same on the grid date;
# `alive` is the weight of the counterparty's survival.
BY_PATH = ("epe", "gap", "value", "need", "alive", "margin_received", "margin_posted")
_AT_CLOSE_OUT = ("epe", "ene", "unsecured", "gap", "risky_epe", "risky_ene")
_RUNNING = ("funding_need", "funding_surplus", "remunerated", "margin_posted", "ead", "leverage")


def is_at_close_out(name: str) -> bool:
    """Say whether a profile is read on the close-out date that follows each grid date, and not on that date itself."""
    return name.removeprefix(WEIGHTED) in _AT_CLOSE_OUT


def is_running(name: str) -> bool:
    """Say whether a profile costs something for as long as both parties are alive."""
    return name in _RUNNING or name.startswith(ADDED)


def at_default(names: Collection[str]) -> str:
    """Return the name of the exposure that CVA is charged on, out of those of a batch's profiles."""
    return WEIGHTED + "epe" if WEIGHTED + "epe" in names else "epe"


def is_of_capital(name: str) -> bool:
    """Say whether a profile is a regulatory exposure."""
    return name.removeprefix(WEIGHTED) in ("ead", "leverage")


def sums_by_cell(amounts: Float[Array, "set path"], cells: int) -> Float[Array, "set cell"]:
    """Add up the paths in so many equal cells."""
    # XLA adds along a last axis one number at a time, but along any other a vector at a time.
    lanes = math.gcd(amounts.shape[-1] // cells, 32)
    return amounts.reshape(len(amounts), cells, -1, lanes).sum(axis=2).sum(axis=2)


def for_batch(tree: Any, members: Int[Array, " member"], size: int) -> Any:
    """Go from a last axis of all netting sets in law to one of a batch's `members`, padded with zeros to `size`.

    >>> import numpy as np
    >>> for_batch(np.array([10, 11, 12, 13]), np.array([1, 3]), size=3).tolist()
    [11, 13, 0]
    """

    def part(values: Array) -> Array:
        widths = [(0, 0)] * (values.ndim - 1) + [(0, size - len(members))]
        return library_of(values, members).pad(values[..., members], widths)

    return jax.tree.map(part, tree)


def profile_of(profiles: Profiles, name: str) -> Array:
    """Return one of a batch's profiles. If the batch leaves it out, return the one that it equals, or else zeros."""
    profile = profiles.get(name, profiles.get(STANDS_FOR.get(name, "")))
    return 0 * profiles["epe"] if profile is None else profile


def of_book(batches: Sequence[Profiles], members: Sequence[Array]) -> Profiles:
    """Join profiles [grid date, netting set, ...] of batches, whose netting sets have the positions `members`."""
    if len(batches) == 1:
        return {name: profile[:, : len(members[0])] for name, profile in batches[0].items()}
    library = library_of(batches, members)
    order = library.argsort(library.concatenate(members))

    return {
        name: library.concatenate(
            [profile_of(profiles, name)[:, : len(sets)] for profiles, sets in zip(batches, members, strict=True)],
            axis=1,
        )[:, order]
        for name in dict.fromkeys(name for profiles in batches for name in profiles)
    }

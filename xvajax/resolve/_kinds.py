"""Says in a desk's words what each of a batch's pricers values, and for which trades."""

import numpy as np
from jaxtyping import Int

from xvajax.pricers import BREAKS
from xvajax.products import (
    Bermudan,
    ByFormula,
    FxVanilla,
    Linked,
    LinkedOption,
    Optionlets,
    Protection,
    Regressed,
    Scripted,
)
from xvajax.resolve._batches import Batch

_LINEAR = "swaps and other linear flows"
# By a pricer's name without any number: the kind of product, and the type of its options if it has any.
_KINDS: dict[str, tuple[str, type | None]] = {
    "collapsed": (_LINEAR, None),
    "two factors": (_LINEAR, None),
    "plain": ("flows valued one by one", None),
    "caplets": ("caps and floors", Optionlets),
    "bermudans": ("swaptions and Bermudans", Bermudan),
    "cash settlements": ("swaptions and Bermudans", Bermudan),
    "swaptions": ("swaptions by regression", Regressed),
    "fx_options": ("FX options", FxVanilla),
    "linked": ("inflation and asset flows", Linked),
    "linked options": ("inflation and asset options", LinkedOption),
    "credit": ("credit derivatives", Protection),
    "contracts": ("payoffs by regression", Scripted),
    "formula": ("payoffs by formula", ByFormula),
    BREAKS: ("breaks from booked values", None),
}


def kinds_of_product(batch: Batch) -> dict[str, tuple[str, Int[np.ndarray, " _trade"]]]:
    """Return, by pricer, its kind of product and the positions among the job's trades of the batch's of that kind."""
    kinds = {}
    for name in batch.plan.pricers:
        # Some names also have a number, or a currency's code.
        plain_name = " ".join(word for word in name.split() if word.islower())
        kind, piece = _KINDS.get(plain_name, (name, None))
        owners = np.zeros(0, int)
        if name in batch.holdings:
            owners = np.asarray(batch.holdings[name].trade)
        elif piece in batch.options:
            owners = batch.options[piece].owner
        kinds[name] = kind, batch.trades[np.unique(owners)]
    return kinds

"""What every trade record has."""

from abc import abstractmethod
from collections.abc import Iterable

from xvajax._records import Name, Positive, Record
from xvajax.conventions._indices import Conventions
from xvajax.market._fixings import Fixings
from xvajax.products._pieces import Piece


class Trade(Record):
    """One row of `trades.csv`. `notional` is positive; `side` gives the bank's direction."""

    trade: Name
    netting_set: Name
    type: str
    notional: Positive

    @property
    def where(self) -> str:
        """The trade's place and id, for error messages."""
        return f"{self.origin.place or 'trades'}: trade {self.trade}"

    @abstractmethod
    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        """The streams, payments and options that the trade is made of."""

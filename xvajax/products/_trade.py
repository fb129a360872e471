"""What every trade record has."""

from abc import abstractmethod
from collections.abc import Iterable

from xvajax._records import Date, Name, Positive, Record
from xvajax.conventions._indices import Conventions
from xvajax.market._fixings import Fixings
from xvajax.products._pieces import Piece


class Trade(Record):
    """One row of `trades.csv`. `notional` is positive; `side` gives the bank's direction.

    On a break date the trade is settled at its value: always if mandatory, and if either party wishes if mutual.
    """

    trade: Name
    netting_set: Name
    type: str
    notional: Positive
    mandatory_break: Date | None = None
    mutual_break: Date | None = None

    @property
    def where(self) -> str:
        """The trade's place and id, for error messages."""
        return f"{self.origin.place or 'trades'}: trade {self.trade}"

    @abstractmethod
    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        """The streams, payments and options that the trade is made of."""

"""How large each synthetic book is: in full, and for a quick check that the benchmarks work."""

from typing import NamedTuple


class Sizes(NamedTuple):
    """Counts of trades and of netting sets. Every book has these `paths` but the desk's, which has half as many."""

    paths: int
    swaps: int
    bermudans: int
    mixed: int
    desk: tuple[int, int]
    bank: tuple[int, int]


FULL = Sizes(paths=4096, swaps=1000, bermudans=100, mixed=200, desk=(2000, 60), bank=(100_000, 2000))
SMALL = Sizes(paths=256, swaps=20, bermudans=2, mixed=10, desk=(2, 1), bank=(12, 3))

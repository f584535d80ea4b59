"""Finding the faults that are in force in an iteration, with no look at all the others."""

from collections import defaultdict
from collections.abc import Iterable


class Timetable:
    """Ranges of iterations, each given by its first and its last, and known by its place among them.

    A range of at most 2ⁿ iterations is filed under the block of 2ⁿ in which it begins. So it ends in that
    block or in the next, and a search looks into two blocks of each size.
    """

    def __init__(self, ranges: Iterable[tuple[int, int]]) -> None:
        self._blocks: dict[int, dict[int, list[tuple[int, int, int]]]] = {}
        for place, (first, last) in enumerate(ranges):
            n = (last - first).bit_length()
            self._blocks.setdefault(n, defaultdict(list))[first >> n].append((place, first, last))

    def at(self, iteration: int) -> list[int]:
        """The places of those that hold it, in rising order."""
        return sorted(
            place
            for n, blocks in self._blocks.items()
            for block in ((iteration >> n) - 1, iteration >> n)
            for place, first, last in blocks.get(block, ())
            if first <= iteration <= last
        )

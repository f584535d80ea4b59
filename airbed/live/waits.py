"""The node that a live run's last iterations have waited for, if one stands out."""

from collections import defaultdict, deque
from statistics import median

from airbed.live.link import SlowNode
from airlink.wire.control import PhaseReport

_ITERATIONS = 10
_LEAST_ITERATIONS = 3
_LEAST_MS = 5.0  # in an iteration
_LEAST_SHARE = 1 / 3  # of the time for which its phases were open


class RecentWaits:
    """A node is named once it has stood out in most of the last iterations. One long wait names nobody."""

    def __init__(self) -> None:
        self.slowest: SlowNode | None = None
        self._recent: deque[dict[str, float]] = deque(maxlen=_ITERATIONS)  # who stood out, and by how much
        self._iteration = 0
        self._total_ms = 0.0
        self._alone_ms: dict[str, float] = defaultdict(float)

    def see(self, closed: PhaseReport) -> None:
        if closed.slot.iteration != self._iteration:
            self._end_iteration()
            self._iteration = closed.slot.iteration
        self._total_ms += closed.ms
        self._alone_ms[closed.slowest] += closed.blocking_ms

    def _end_iteration(self) -> None:
        least_ms = max(_LEAST_MS, _LEAST_SHARE * self._total_ms)
        self._recent.append({node: ms for node, ms in self._alone_ms.items() if ms >= least_ms})
        self._total_ms = 0.0
        self._alone_ms.clear()
        waits: dict[str, list[float]] = defaultdict(list)
        for iteration in self._recent:
            for node, ms in iteration.items():
                waits[node].append(ms)
        # The node that is named needs less to stay, or it would come and go at the threshold.
        named = self.slowest.node if self.slowest else None
        most = max(len(self._recent) // 2 + 1, _LEAST_ITERATIONS)
        slow = [node for node, each in waits.items() if len(each) >= (most - 2 if node == named else most)]
        first = max(slow, key=lambda node: (len(waits[node]), node == named), default=None)
        self.slowest = SlowNode(first, round(median(waits[first]), 1)) if first else None

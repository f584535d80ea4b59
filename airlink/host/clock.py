"""The clock that deadlines are measured on."""

import time

_LONGEST_STEP_S = 2.0


class WakingClock:
    """Seconds for which this process has been awake and waiting.

    Every loop reads it at least once a second. A longer gap means that this process was itself
    stopped or busy (Ctrl-Z, a suspended laptop, a large product), which is no fault of its peers.
    """

    def __init__(self) -> None:
        self._read_at = time.monotonic()
        self._now = 0.0

    def __call__(self) -> float:
        real = time.monotonic()
        self._now += min(real - self._read_at, _LONGEST_STEP_S)
        self._read_at = real
        return self._now

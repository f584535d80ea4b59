"""Noise that one process keeps from a batch for the next.

The points of a study share their seed. So those with blocks of one size hear the same noise in the same
drops, up to its power, and it needs drawing only once.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from airlink.arrays import Complex
from airlink.entropy import Label, Streams
from airlink.settings import PublicSettings


def likeness(setup: PublicSettings, key: bytes, drops: range) -> Hashable:
    """Batches that have the same hear the same noise."""
    return key, drops, sum(setup.bs_antennas), sum(setup.ue_antennas), setup.pilot_length


class _KeptStreams(Streams):
    """It keeps its first draws, up to `room` bytes."""

    def __init__(self, key: bytes, room: int) -> None:
        super().__init__(key)
        self._room = room
        self._kept: dict[Hashable, Complex] = {}

    def gaussian(self, drops: range, shape: tuple[int, ...], *label: Label, power: float = 1.0) -> Complex:
        if (unit := self._kept.get((drops, shape, label))) is None:
            if self._room <= 0:
                return super().gaussian(drops, shape, *label, power=power)
            unit = self._kept[drops, shape, label] = super().gaussian(drops, shape, *label, power=2.0)
            self._room -= unit.nbytes
        scaled: Complex = (unit.view(np.float64) * (power / 2) ** 0.5).view(np.complex128)
        return scaled


class KeptNoise:
    def __init__(self) -> None:
        self._room = 0
        self._last: tuple[Hashable, Streams] | None = None

    @contextmanager
    def used(self, room: int) -> Iterator[None]:
        """Batches that begin in this block use what is kept, which may take `room` bytes."""
        self._room = room
        try:
            yield
        finally:
            self._room = 0

    def streams(self, setup: PublicSettings, key: bytes, drops: range) -> Streams:
        """For a batch's noise. Only that of the latest likeness is kept."""
        if not self._room:
            return Streams(key)
        if self._last is None or self._last[0] != likeness(setup, key, drops):
            self._last = likeness(setup, key, drops), _KeptStreams(key, self._room)
        return self._last[1]

    def forget(self) -> None:
        self._last = None


KEPT_NOISE = KeptNoise()

"""The receivers' noise: how it is drawn, drawn ahead, and cached."""

from collections.abc import Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from airlink.arrays import Complex
from airlink.entropy import Label, Streams
from airlink.settings import PublicSettings
from airlink.wire.control import Open
from airlink.wire.messages import DOWNLINK, WITH_TEST_SYMBOLS, Slot

_LARGE = 1 << 16  # entries for one drop: over a millisecond, for which NumPy lets other threads run


def noise(
    setup: PublicSettings, streams: Streams, drops: range, slot: Slot, kind: str, symbols: int
) -> Complex | None:
    """The noise at all receivers of a phase, [drop, antennas, symbols]; None in noiseless training."""
    if setup.perfect_csi and slot.phase not in WITH_TEST_SYMBOLS:
        return None
    downlink = kind == DOWNLINK
    antennas, power = (setup.ue_antennas, setup.ue_noise) if downlink else (setup.bs_antennas, setup.bs_noise)
    shape = (sum(antennas), symbols)
    return streams.gaussian(drops, shape, "noise", slot.iteration, slot.phase, power=power)


class PhaseNoise:
    """It draws the open phase's noise ahead of time, and off the air's own thread if there is much of it."""

    def __init__(self, setup: PublicSettings, key: bytes, drops: range) -> None:
        self._setup = setup
        self._streams = NOISE_CACHE.streams(setup, key, drops)
        self._drops = drops
        self._phase: Open | None = None
        self._drawn: Future[Complex | None] | Complex | None = None

    def start(self, phase: Open) -> None:
        if phase is self._phase:
            return
        self._wait()  # two threads must never share the streams
        self._phase = phase
        antennas = self._setup.ue_antennas if phase.kind == DOWNLINK else self._setup.bs_antennas
        if sum(antennas) * phase.symbols < _LARGE:
            self._drawn = self._draw(phase)
        else:
            thread = ThreadPoolExecutor(1)
            self._drawn = thread.submit(self._draw, phase)
            thread.shutdown(wait=False)

    def take(self, phase: Open) -> Complex | None:
        """Whether or not it was started."""
        drawn = self._wait()
        return drawn if phase is self._phase else self._draw(phase)

    def _wait(self) -> Complex | None:
        return self._drawn.result() if isinstance(self._drawn, Future) else self._drawn

    def _draw(self, phase: Open) -> Complex | None:
        return noise(self._setup, self._streams, self._drops, phase.slot, phase.kind, phase.symbols)


def noise_cache_key(setup: PublicSettings, key: bytes, drops: range) -> Hashable:
    """The cache key of a batch's noise."""
    return key, drops, sum(setup.bs_antennas), sum(setup.ue_antennas), setup.pilot_length


class _CachingStreams(Streams):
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


class NoiseCache:
    """Noise that one process keeps from a batch for the next.

    The points of a study share their seed. So those with blocks of one size hear the same noise in the same
    drops, up to its power, and it needs drawing only once.
    """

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
        """For a batch's noise. Only that with the latest cache key is kept."""
        if not self._room:
            return Streams(key)
        if self._last is None or self._last[0] != noise_cache_key(setup, key, drops):
            self._last = noise_cache_key(setup, key, drops), _CachingStreams(key, self._room)
        return self._last[1]

    def forget(self) -> None:
        self._last = None


NOISE_CACHE = NoiseCache()

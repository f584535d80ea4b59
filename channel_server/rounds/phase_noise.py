"""Drawing the noise of the open phase ahead of time, and off the air's own thread if there is much of it."""

from concurrent.futures import Future, ThreadPoolExecutor

from airlink.arrays import Complex
from airlink.settings import PublicSettings
from airlink.wire.control import Open
from airlink.wire.messages import DOWNLINK
from channel_server.physics.kept_noise import KEPT_NOISE
from channel_server.physics.medium import noise

_LARGE = 1 << 16  # entries for one drop: over a millisecond, for which NumPy lets other threads run


class PhaseNoise:
    def __init__(self, setup: PublicSettings, key: bytes, drops: range) -> None:
        self._setup = setup
        self._streams = KEPT_NOISE.streams(setup, key, drops)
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

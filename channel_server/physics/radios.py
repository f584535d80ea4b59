"""Real radios: each antenna's gain and phase error, each BS's oscillator and clock, and distortion."""

import numpy as np

from airlink.arrays import Complex, Real, row_energy
from airlink.entropy import Label, Streams
from airlink.names import BS, UE
from airlink.settings import PublicSettings, Radio
from airlink.wire.messages import WITH_TEST_SYMBOLS, Slot
from channel_server.physics.fading import delay_phases


class Radios:
    """The radios of one batch. `gains[role]` is [drop, antennas, 1]: transmit over receive chain.

    A BS's clock error ε delays its downlink and advances its uplink. The downlink is Hᴴ, in which a delay
    turns the other way. So both get the same factor exp(2πj f ε): `clocks` [drop, F, ΣM, 1], or None.
    """

    def __init__(self, setup: PublicSettings, radio: Radio, key: bytes, drops: range) -> None:
        self._setup = setup
        self._radio = radio
        self._streams = Streams(key)
        self._drops = drops
        self._iteration = 0
        self.evm = 0.0 if radio.evm_db is None else 10 ** (radio.evm_db / 10)  # as a ratio of powers
        self.gains = {
            BS: self._errors(BS, sum(setup.bs_antennas), radio.bs_gain_error_db, radio.bs_phase_error_deg),
            UE: self._errors(UE, sum(setup.ue_antennas), radio.ue_gain_error_db, radio.ue_phase_error_deg),
        }
        self._turn(radio.bs_phase_offset_deg, "offset")
        self.clock_errors_ns: Real | None = None  # [drop, bs]
        self.clocks: Complex | None = None
        if radio.bs_clock_error_ns and setup.ofdm:
            errors_ns = radio.bs_clock_error_ns * self._normal(setup.bs, "clock")
            self.clock_errors_ns = errors_ns[..., 0]
            self.clocks = delay_phases(setup, -1e-9 * np.repeat(errors_ns, setup.bs_antennas, axis=1))

    def move_to(self, iteration: int) -> None:
        """Let the oscillators drift, by one step in each iteration."""
        while self._iteration < iteration:
            self._iteration += 1
            self._turn(self._radio.drift_deg, "drift", self._iteration)

    def emit(self, role: str, slot: Slot, X: Complex) -> Complex:
        """What leaves the antennas for the stacked blocks X. Perfect CSI trains without distortion."""
        if self.evm and (slot.phase in WITH_TEST_SYMBOLS or not self._setup.perfect_csi):
            unit = self.unit_distortion(slot, X.shape[1:])
            X = X + unit * np.sqrt(self.evm * row_energy(X) / X.shape[-1])[..., None]
        return self.gains[role] * X

    def unit_distortion(self, slot: Slot, shape: tuple[int, ...]) -> Complex:
        """CN(0, 1) entries [drop, antennas, symbols] for all senders of a phase."""
        return self._streams.gaussian(self._drops, shape, "distortion", slot.iteration, slot.phase)

    def _errors(self, role: str, antennas: int, gain_db: float, phase_deg: float) -> Complex:
        size = 10 ** (gain_db * self._normal(antennas, role, "gain") / 20)
        errors: Complex = size * np.exp(1j * np.radians(phase_deg) * self._normal(antennas, role, "phase"))
        return errors

    def _turn(self, deviation_deg: float, *label: Label) -> None:
        """Turn all antennas of each BS by one Gaussian phase."""
        if deviation_deg:
            turn = np.exp(1j * np.radians(deviation_deg) * self._normal(self._setup.bs, *label))
            self.gains[BS] = self.gains[BS] * np.repeat(turn, self._setup.bs_antennas, axis=1)

    def _normal(self, count: int, *label: Label) -> Real:
        streams = self._streams
        return np.array([streams.stream(d, "radio", *label).standard_normal((count, 1)) for d in self._drops])

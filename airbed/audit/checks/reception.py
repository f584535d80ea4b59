"""What the receivers of a phase should hear, computed link by link.

It takes the seed's draws from the air's code: channels, noise, radio errors. None of the air's code that
limits, distorts or sums takes part.
"""

import numpy as np

from airbed.audit.recording.reader import RecordingReader, Round
from airlink.arrays import Complex, Real, energy, herm
from airlink.entropy import Streams
from airlink.names import BS, index_of, role_of
from airlink.settings import POWER_MARGIN
from airlink.subcarriers import with_axis
from airlink.wire.messages import WITH_TEST_SYMBOLS
from channel_server.physics.medium import Radios, antenna_rows
from channel_server.physics.noise import noise


class Reception:
    """For the batch that the reader is in."""

    def __init__(self, reader: RecordingReader) -> None:
        self._setup, self._air_settings, self._drops = setup, air_settings, drops = (
            reader.setup,
            reader.air_settings,
            reader.drops,
        )
        self._source = reader.source()
        self._radios = (
            Radios(setup, air_settings.radio, air_settings.key, drops) if air_settings.radio else None
        )
        self._H = self._source.at(0)

    def heard(self, closed: Round) -> Complex:
        """Y [drop, antennas, symbols] at all receivers of a radio phase."""
        request = closed.request
        setup = self._setup
        slot = request.slot
        sender = request.sender
        radios = self._radios
        data = slot.phase in WITH_TEST_SYMBOLS
        if not data:  # data meets the last scored channel
            self._H = self._source.at(slot.iteration)
            if radios:
                radios.move_to(slot.iteration)
        links = self._links(sender)
        D, F, receiving, sending = links.shape
        Y = np.zeros((D, F, receiving, request.symbols // F), np.complex128)
        unit = None
        if radios and radios.evm and (data or not setup.perfect_csi):
            unit = radios.unit_distortion(slot, (sending, request.symbols))
        columns = antenna_rows(setup.bs_antennas if sender == BS else setup.ue_antennas)
        for node, X in self._radiated(closed).items():
            own = columns[index_of(node)]
            if radios and unit is not None:
                X = X + unit[:, own] * np.sqrt(radios.evm * np.mean(np.abs(X) ** 2, axis=2, keepdims=True))
            X = radios.gains[sender][:, own] * X if radios else X
            Y += links[..., own] @ np.stack([X[..., n::F] for n in range(F)], axis=1)
        heard: Complex = np.moveaxis(Y, 1, 3).reshape(D, receiving, request.symbols)
        Z = noise(setup, Streams(self._air_settings.key), self._drops, slot, request.kind, request.symbols)
        return heard if Z is None else heard + Z

    def _links(self, sender: str) -> Complex:
        """[drop, F, receiving antennas, sending antennas]. A late clock advances UL, and delays DL."""
        clocks = self._radios.clocks if self._radios else None
        if sender == BS:
            return herm(self._H if clocks is None else self._H / clocks)
        return self._H if clocks is None else self._H * clocks

    def _radiated(self, closed: Round) -> dict[str, Complex]:
        """The blocks that went out, scaled down where limits are enforced."""
        assert closed.report is not None
        request = closed.request
        heard = closed.report.heard_in_drops.T
        replies = {
            node: reply
            for node, reply in closed.replies.items()
            if role_of(node) == request.sender and closed.report.heard[index_of(node)]
        }
        blocks = {
            node: reply.X if heard.shape[1] == 1 else reply.X * heard[index_of(node), :, None, None]
            for node, reply in replies.items()
            if reply.X is not None
        }
        if not self._air_settings.enforce_power or not blocks:
            return blocks
        limit = self._setup.bs_power if request.sender == BS else self._setup.ue_power

        def fitting(power: Real) -> Real:
            return np.where(power > limit * (1 + POWER_MARGIN), limit / np.maximum(power, limit), 1.0)

        powers = {node: energy(X) / request.symbols for node, X in blocks.items()}
        shares = {node: fitting(power) for node, power in powers.items()}
        if (
            request.slot.phase in WITH_TEST_SYMBOLS
        ):  # each block follows its W or x, and all back off together
            shown = {node: r.feedback if request.sender == BS else r.uplink for node, r in replies.items()}
            of_W = {n: fitting(energy(with_axis(W)).mean(axis=1)) for n, W in shown.items() if W is not None}
            common = np.min([fitting(powers[node] * of_W[node]) for node in blocks], axis=0)
            shares = {node: np.minimum(shares[node], of_W[node] * common) for node in blocks}
        return {node: X * np.sqrt(shares[node])[:, None, None] for node, X in blocks.items()}

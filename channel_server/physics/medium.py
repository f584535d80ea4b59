"""The physics of one batch: its channels as they move, superposition, and the power limits."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise

import numpy as np

from airlink.arrays import Complex, Real
from airlink.host.resources import cores
from airlink.names import BS, UE
from airlink.settings import POWER_MARGIN, AirSettings, PublicSettings
from airlink.subcarriers import antenna_powers, join, split, with_axis
from airlink.wire.messages import DOWNLINK
from channel_server.physics.clock import NetworkClock
from channel_server.physics.prefix import Leakage
from channel_server.physics.radios import Radios
from channel_server.physics.sources import ChannelSource

_LARGE = 1 << 25  # complex multiplications in one product: several milliseconds
_ROWS = 200  # in one piece, whatever the number of cores, so that the rounding does not depend on that


def antenna_rows(antennas: tuple[int, ...]) -> list[slice]:
    """Each node's rows in a matrix that stacks all nodes of its role."""
    return [slice(a, b) for a, b in pairwise(accumulate(antennas, initial=0))]


class Medium:
    """The air between the antennas, for the channels of one `source`.

    H is [drop, F, ΣM, ΣN]. Stacked, W and V are [drop, ΣM, ΣS], or [drop, F, ΣM, ΣS] from a wideband scheme.
    v and x are [drop, ΣN, max S], with zeros where a UE has fewer streams.
    """

    def __init__(
        self,
        setup: PublicSettings,
        air_settings: AirSettings,
        drops: range,
        source: ChannelSource,
        clock: NetworkClock,
    ) -> None:
        self.clock = clock
        self.setup = setup
        self.drops = drops
        self.source = source
        self.air_settings = air_settings
        self._leakages: dict[bool, Leakage] = {}
        self.rows = {BS: antenna_rows(setup.bs_antennas), UE: antenna_rows(setup.ue_antennas)}
        self.starts = {role: np.array([r.start for r in rows]) for role, rows in self.rows.items()}
        self.radios = (
            Radios(setup, air_settings.radio, air_settings.key, drops, clock) if air_settings.radio else None
        )
        self.clocks = self.radios.clocks if self.radios else None
        self.H = source.at(0)
        self.HH = np.conjugate(self.H.mT, order="C")

    def move_to(self, iteration: int) -> None:
        if (H := self.source.at(iteration)) is not self.H:
            self.H = H
            self.HH = np.conjugate(H.mT, order="C")
            self._leakages.clear()
        if self.radios:
            self.radios.move_to(iteration)

    def stack(
        self, role: str, columns: int, arrays: Sequence[Complex | None], axes: tuple[int, ...] = ()
    ) -> Complex:
        """The nodes' arrays [drop, *axes, antenna, ·] one above the other, with zeros for what is missing."""
        whole = [array for array in arrays if array is not None and array.shape[-1] == columns]
        if len(whole) == len(arrays):
            return np.concatenate(whole, axis=-2)
        stacked = np.zeros((len(self.drops), *axes, self.rows[role][-1].stop, columns), np.complex128)
        for array, rows in zip(arrays, self.rows[role], strict=True):
            if array is not None:
                stacked[..., rows, : array.shape[-1]] = array
        return stacked

    def energies(self, role: str, stacked: Complex) -> Real:
        """Each node's squared norm, [drop, node]. For a wideband W, it is the mean over the subcarriers."""
        return np.add.reduceat(antenna_powers(stacked), self.starts[role], axis=1)

    def scale(self, role: str, stacked: Complex, share: Real) -> None:
        """Leave each node this share [drop, node] of its power, in place."""
        antennas = self.setup.bs_antennas if role == BS else self.setup.ue_antennas
        with_axis(stacked)[...] *= np.repeat(np.sqrt(share), antennas, axis=1)[:, None, :, None]

    def by_clocks(self, at_bs: Complex) -> Complex:
        """Signals [drop, F or 1, ΣM, ·] that the BSs send or receive, as their clock errors turn them."""
        return at_bs if self.clocks is None else self.clocks * at_bs

    def oscillator(self, role: str) -> Complex | None:
        """[drop, antennas, 1]: the factor on all that these nodes hear, if they are off frequency."""
        return self.radios.oscillators.get(role) if self.radios else None

    def leakage(self, downlink: bool) -> Leakage | None:
        """What the paths outside the cyclic prefix add to that link, if there are any."""
        if (paths := self.source.paths) is None:
            return None
        if downlink not in self._leakages:
            errors_ns = self.radios.clock_errors_ns if self.radios else None
            self._leakages[downlink] = Leakage(self.setup, self.air_settings, paths, errors_ns, downlink)
        return self._leakages[downlink] or None

    def carry(self, kind: str, X: Complex, Z: Complex | None, data: bool = False) -> Complex:
        """Y = H X + Z on the uplink, and Y = Hᴴ X + Z on the downlink, each column on its own subcarrier.

        A block of `data` is a piece of an endless stream, so its first symbol too has one before it.
        """
        sent = split(X, self.setup.subcarriers)
        if kind == DOWNLINK:
            heard = product(self.HH, self.by_clocks(sent))
        else:
            heard = self.by_clocks(product(self.H, sent))
        if leakage := self.leakage(kind == DOWNLINK):
            leakage.add_to(heard, sent, endless=data)
        Y = join(heard)
        if (turns := self.oscillator(UE if kind == DOWNLINK else BS)) is not None:
            Y *= turns
        if Z is not None:
            Y += Z
        return Y


def product(A: Complex, B: Complex) -> Complex:
    """A @ B, for [drop, …, ·, ·]. A large one uses all cores, which are idle while the nodes wait.

    BLAS's own threads would spin between products, and slow the nodes down.
    """
    rows, inner = A.shape[-2:]
    if rows * inner * B.shape[-1] < _LARGE:
        return A @ B
    out = np.empty((*np.broadcast_shapes(A.shape[:-2], B.shape[:-2]), rows, B.shape[-1]), np.complex128)

    def piece(first: int) -> None:
        np.matmul(A[..., first : first + _ROWS, :], B, out=out[..., first : first + _ROWS, :])

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(piece, range(0, rows, _ROWS)))
    return out


def allowed_share(power: Real, limit: float) -> Real:
    """The share of each power that keeps the limit: exactly 1, unless it is over by more than the margin."""
    return np.divide(limit, power, out=np.ones_like(power), where=power > limit * (1 + POWER_MARGIN))


def data_share(power: Real, share_of_W: Real, limit: float) -> Real:
    """The same for data blocks [drop, bs], which follow their W and then back off together.

    A finite run of symbols takes a block a few percent over the power of its W. Scaling each BS by its
    own few percent would undo the cancellation of interference between them.
    """
    common: Real = allowed_share(power * share_of_W, limit).min(axis=1, keepdims=True)
    return share_of_W * common

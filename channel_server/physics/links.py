"""The statistics of every link in some set-ups, whether the model or a file gave them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real
from airlink.wire.control import SuppliedSetup


@dataclass(frozen=True)
class Links:
    """Each array begins [set-up, bs, ue], but for `pilot` [set-up, ue]."""

    gain: Real  # δ: the whole mean gain per pair of antennas
    rician_k: Real  # κ, linear
    cosine: Real  # of the angle between the line of sight and half-wavelength linear arrays
    delay_s: Real  # after the UE's nearest BS, to which the UE is timed
    roots: Complex | None = None  # [·, M, M]: L, where L Lᴴ correlates the scattered part at the BS
    response: Complex | None = None  # [·, M]: the BS's to the line of sight, in place of a linear array's
    pilot: NDArray[np.int64] | None = None  # these two replace the built-in rules
    serves: Flags | None = None
    supplied: tuple[SuppliedSetup, ...] = ()  # what it was made from, if that was a file

    @cached_property
    def has_line_of_sight(self) -> bool:
        return bool(self.rician_k.any())

    def direct_covariance(self, b: int, antennas: int) -> Complex:
        """a aᴴ [set-up, ue, M, M], for BS b's response a to each line of sight."""
        if self.response is not None:
            a = self.response[:, b]
            return a[..., :, None] * a[..., None, :].conj()
        lag = np.arange(antennas)[:, None] - np.arange(antennas)
        linear: Complex = np.exp(1j * np.pi * self.cosine[:, b, :, None, None] * lag)
        return linear

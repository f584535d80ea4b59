"""The values of supplied set-ups: what is refused, and the form in which the rest is handed on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, herm, ratio, row_energy
from airlink.channel_file import BOOK
from airlink.errors import BadInput
from channel_server.files.setups.arrays import SetupArray

MOST_DB = 250
# The share of its trace by which a covariance may miss being one: single precision, or a numerical integral.
_TOLERANCE = 1e-5
_MOST_RICIAN_DB = 300  # stands for a line of sight with no scattering
_MOST_PILOTS = 65_536


@dataclass(frozen=True)
class Piece:
    """The values [set-up, …] of one array, from the set-up `first` on."""

    array: SetupArray
    first: int
    values: NDArray[Any]

    def refuse(self, bad: Flags, why: str) -> None:
        """Name the first entry that is bad, or the first matrix or vector."""
        if bad.any():
            setup, *place = map(int, np.unravel_index(bad.argmax(), bad.shape))
            entry = self.array.entry(self.first + setup, *place)
            value = f" = {self.values[setup, *place]:g}" if bad.shape == self.values.shape else ""
            raise BadInput(f"{entry}{value} {why} Indices count from 0.")


def gains(piece: Piece) -> Real:
    """Linear, from dB."""
    decibels = piece.values.astype(np.float64, order="C")
    piece.refuse(np.isnan(decibels), "is no number. A link with no gain has -inf.")
    piece.refuse(decibels > MOST_DB, "is too large for dB. If the gains are linear, save 10*log10 of them.")
    linear: Real = 10 ** (decibels / 10)
    return linear


def covariances(piece: Piece) -> tuple[Complex, Real]:
    """Exactly Hermitian, and the gain that each gives an antenna."""
    R = piece.values.astype(np.complex128, order="C")
    piece.refuse(~np.isfinite(R), "is not finite. A link with no gain has zeros.")
    piece.refuse(np.abs(R) > 10 ** (MOST_DB / 10), "is too large for a gain.")
    diagonal = np.diagonal(R, axis1=-2, axis2=-1)
    skew = np.abs(R - herm(R)).max(axis=(-2, -1))
    axes = [axis for axis in piece.array.axes if axis != "setup"]
    antennas_first = axes[0] != "m" and len(set(piece.array.shape[:2])) == 1
    hint = f' If its first two axes are the antennas, set channel.preset = "{BOOK}".' * antennas_first
    piece.refuse(skew > _TOLERANCE * np.abs(diagonal).sum(axis=-1), f"is not Hermitian.{hint}")
    piece.refuse(
        diagonal.real.max(axis=-1) < 0,
        "is not positive semidefinite: its diagonal is negative. Covariances are linear, and not in dB.",
    )
    return (R + herm(R)) / 2, np.maximum(diagonal.real.mean(axis=-1), 0)


def check_definite(piece: Piece, R: Complex, gain: Real, rician_k: Real | None, los: Complex | None) -> None:
    """Each covariance is positive semidefinite, and still so without its line of sight."""
    least = -_TOLERANCE * R.shape[-1] * gain
    piece.refuse(
        np.linalg.eigvalsh(R)[..., 0] < least, "is not positive semidefinite: it has a negative eigenvalue."
    )
    if rician_k is not None and los is not None:
        direct = (gain * rician_k / (1 + rician_k))[..., None] * los
        piece.refuse(
            np.linalg.eigvalsh(R - direct[..., :, None] * los[..., None, :].conj())[..., 0] < least,
            "is not positive semidefinite once its line of sight is taken out. R is the whole covariance. "
            "If yours is of the scattered part, add K * trace(R) * a a^H, where K is the linear K-factor "
            "and a is los with the norm 1.",
        )


def rician_factors(piece: Piece) -> Real:
    """Linear, from dB."""
    decibels = piece.values.astype(np.float64, order="C")
    piece.refuse(np.isnan(decibels), "is no number. A link with no line of sight has -inf.")
    piece.refuse(
        np.isfinite(decibels) & (decibels > _MOST_RICIAN_DB),
        "is too large for dB. If the K-factors are linear, save 10*log10 of them.",
    )
    linear: Real = 10 ** (np.minimum(decibels, _MOST_RICIAN_DB) / 10)
    return linear


def responses(piece: Piece, needed: Flags) -> Complex:
    """Each with the squared norm M. Only one that is not `needed` may be zero."""
    los = piece.values.astype(np.complex128, order="C")
    piece.refuse(~np.isfinite(los), "is not finite.")
    bounded = ratio(los, np.abs(los).max(axis=-1, keepdims=True))  # so that no square overflows
    energy = row_energy(bounded)
    piece.refuse(needed & (energy == 0), "is zero. A link with no line of sight has rician_k_db = -inf.")
    scaled: Complex = bounded * np.sqrt(ratio(los.shape[-1], energy))[..., None]
    return scaled


def pilots(piece: Piece, first: int) -> Real:
    """Counted from 0, where the file counts from `first`."""
    numbers = piece.values.astype(np.float64, order="C")
    piece.refuse(numbers != np.round(numbers), "is no whole number.")
    piece.refuse(numbers < first, f"is out of range: the pilots in {piece.array.name} count from {first}.")
    piece.refuse(
        numbers - first >= _MOST_PILOTS, f"is out of range: there are at most {_MOST_PILOTS} pilots."
    )
    return numbers - first


def flags(piece: Piece) -> Flags:
    piece.refuse((piece.values != 0) & (piece.values != 1), "should be 0 or 1, or false or true.")
    return piece.values.astype(np.bool_, order="C")

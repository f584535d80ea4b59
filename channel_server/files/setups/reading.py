"""A file as a source of set-ups: which values are refused, and the form in which the rest is handed on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Complex, Flags, Real, herm, ratio, row_energy
from airlink.channel_file import BOOK
from airlink.errors import BadInput
from airlink.wire.control import SuppliedSetup
from channel_server.files.formats.limits import MOST_DROPS, check_values
from channel_server.files.formats.opening import reading
from channel_server.files.formats.stored import Contents, Stored
from channel_server.files.input_file import InputFile
from channel_server.files.setups.array import SETUP, SetupArray, diagonal_blocks
from channel_server.files.setups.arrays import OF_BOOK, OWN, find_arrays, unread_arrays

Arrays = dict[str, NDArray[Any]]  # the fields of `SuppliedSetup`, each with a leading axis of set-ups

_SCAN_ENTRIES = 1 << 20  # the most that one read takes, unless a single set-up has more
_MOST_DB = 250
# The share of its trace by which a covariance may miss being one: single precision, or a numerical integral.
_TOLERANCE = 1e-5
_MOST_RICIAN_DB = 300  # stands for a line of sight with no scattering
_MOST_ANTENNAS = 1024  # a scenario's limit, held here before the eigenvalues of a larger matrix take minutes
_MOST_PILOTS = 65_536
_MOST_METRES = 1e9


class FileSetups(InputFile):
    """The set-ups in a user's file."""

    def _interpret(self, contents: Contents) -> list[Stored]:
        self.convention = OF_BOOK if self.spec.preset == BOOK else OWN
        names = [name for name, _ in self.convention.arrays.values()]
        for name, stored in contents.arrays.items():
            if contents.unnamed or name in names:
                check_values(name, math.prod(stored.shape), self._path, [stored])
        self.arrays = find_arrays(contents, self.convention, self.spec.sizes)
        self.unread = unread_arrays(contents, self.convention, self.arrays)
        sizes = {axis: length for array in self.arrays.values() for axis, length in array.sizes.items()}
        self.setups = sizes.get(SETUP, 1)
        if self.setups > MOST_DROPS:
            raise BadInput(f"it has {self.setups:,} set-ups, and the limit is {MOST_DROPS:,}. Save fewer.")
        used = [array.stored for array in self.arrays.values()]
        for array in self.arrays.values():
            check_values(
                f"{array.name}, in all set-ups,", self.setups * array.values_per_setup, self._path, used
            )
        self.bs = sizes["bs"]
        self.ues = sizes["ue"]
        self.bs_antennas = sizes.get("m", 0)  # 0 if the file leaves it open
        if "R" in self.arrays and self.bs_antennas > _MOST_ANTENNAS:
            raise BadInput(f"R is read as {self.arrays['R']}, and the limit is {_MOST_ANTENNAS} antennas.")
        self.bs_indices = np.arange(self.bs)
        self.ue_indices = np.arange(self.ues)
        return used

    def read(self, setups: range) -> list[SuppliedSetup]:
        if setups.stop > self.setups:
            raise BadInput(f"{self.spec.key} {self._path} has no set-up {setups[-1]} (counted from 0).")
        arrays = self._read(setups, thorough=False)
        return [
            SuppliedSetup(**{name: array[place] for name, array in arrays.items()})
            for place in range(len(setups))
        ]

    def scan(self) -> Iterator[tuple[range, Arrays]]:
        """Read, and so check, every set-up, a few at a time."""
        self.verify()
        step = max(_SCAN_ENTRIES // max(array.values_per_setup for array in self.arrays.values()), 1)
        for first in range(0, self.setups, step):
            setups = range(first, min(first + step, self.setups))
            yield setups, self._read(setups, thorough=True)

    def gains(self) -> Iterator[tuple[tuple[slice, ...], Real]]:
        """The gain of every link, a box of [set-up, bs, ue] at a time."""
        for setups, arrays in self.scan():
            yield (slice(setups.start, setups.stop), slice(None), slice(None)), arrays["gain"]

    def _read(self, setups: range, thorough: bool) -> Arrays:
        """Only a `thorough` read looks at eigenvalues. A run's reads are of a file that has had one."""
        with reading(self._path, self.spec.key):
            pieces = {
                role: _Piece(array, setups.start, array.read(setups)) for role, array in self.arrays.items()
            }
        arrays: Arrays = {}
        with self.refusals():
            if "R" in pieces:
                pieces["R"] = _by_link(pieces["R"])
                arrays["R"], arrays["gain"] = _covariances(pieces["R"])
            else:
                arrays["gain"] = _gains(pieces["gain_db"])
            if "rician_k_db" in pieces:
                arrays["rician_k"] = _rician_factors(pieces["rician_k_db"])
            if "los" in pieces:
                needed = (arrays["gain"] > 0) & (arrays.get("rician_k", 1) > 0)
                arrays["los"] = _responses(pieces["los"], needed)
            if "R" in pieces and thorough:
                _check_definite(
                    pieces["R"], arrays["R"], arrays["gain"], arrays.get("rician_k"), arrays.get("los")
                )
            if "pilot" in pieces:
                arrays["pilot"] = _pilots(pieces["pilot"], self.convention.first_pilot)
            if "serves" in pieces:
                arrays["serves"] = _flags(pieces["serves"])
            if "distance_m" in pieces:
                arrays["distance_m"] = _distances(pieces["distance_m"])
        return arrays


@dataclass(frozen=True)
class _Piece:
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


def _gains(piece: _Piece) -> Real:
    """Linear, from dB."""
    decibels = piece.values.astype(np.float64, order="C")
    piece.refuse(np.isnan(decibels), "is no number. A link with no gain has -inf.")
    piece.refuse(decibels > _MOST_DB, "is too large for dB. If the gains are linear, save 10*log10 of them.")
    linear: Real = 10 ** (decibels / 10)
    return linear


def _by_link(piece: _Piece) -> _Piece:
    """A covariance for each BS and UE, where the file has one over all BSs for each UE."""
    if not piece.array.block:
        return piece
    blocks = diagonal_blocks(piece.values, piece.array.block)
    if np.count_nonzero(blocks) != np.count_nonzero(piece.values):
        raise BadInput(
            f"{piece.array.name} is read as {piece.array}, but it is not zero between different BSs, whose "
            "channels Airbed draws independently. Save one matrix for each BS and UE."
        )
    return replace(piece, values=blocks.swapaxes(1, 2))


def _covariances(piece: _Piece) -> tuple[Complex, Real]:
    """Exactly Hermitian, and the gain that each gives an antenna."""
    R = piece.values.astype(np.complex128, order="C")
    piece.refuse(~np.isfinite(R), "is not finite. A link with no gain has zeros.")
    piece.refuse(np.abs(R) > 10 ** (_MOST_DB / 10), "is too large for a gain.")
    diagonal = np.diagonal(R, axis1=-2, axis2=-1)
    skew = np.abs(R - herm(R)).max(axis=(-2, -1))
    axes = [axis for axis in piece.array.axes if axis != "setup"]
    antennas_first = axes[0] != "m" and len(set(piece.array.shape[:2])) == 1
    hint = (
        f' If its first two axes are the antennas, set channel.preset = "{BOOK}".' if antennas_first else ""
    )
    piece.refuse(skew > _TOLERANCE * np.abs(diagonal).sum(axis=-1), f"is not Hermitian.{hint}")
    piece.refuse(
        diagonal.real.max(axis=-1) < 0,
        "is not positive semidefinite: its diagonal is negative. Covariances are linear, and not in dB.",
    )
    return (R + herm(R)) / 2, np.maximum(diagonal.real.mean(axis=-1), 0)


def _check_definite(
    piece: _Piece, R: Complex, gain: Real, rician_k: Real | None, los: Complex | None
) -> None:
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


def _rician_factors(piece: _Piece) -> Real:
    """Linear, from dB."""
    decibels = piece.values.astype(np.float64, order="C")
    piece.refuse(np.isnan(decibels), "is no number. A link with no line of sight has -inf.")
    piece.refuse(
        np.isfinite(decibels) & (decibels > _MOST_RICIAN_DB),
        "is too large for dB. If the K-factors are linear, save 10*log10 of them.",
    )
    linear: Real = 10 ** (np.minimum(decibels, _MOST_RICIAN_DB) / 10)
    return linear


def _responses(piece: _Piece, needed: Flags) -> Complex:
    """Each with the squared norm M. Only one that is not `needed` may be zero."""
    los = piece.values.astype(np.complex128, order="C")
    piece.refuse(~np.isfinite(los), "is not finite.")
    bounded = ratio(los, np.abs(los).max(axis=-1, keepdims=True))  # so that no square overflows
    energy = row_energy(bounded)
    piece.refuse(needed & (energy == 0), "is zero. A link with no line of sight has rician_k_db = -inf.")
    scaled: Complex = bounded * np.sqrt(ratio(los.shape[-1], energy))[..., None]
    return scaled


def _pilots(piece: _Piece, first: int) -> Real:
    """Counted from 0, where the file counts from `first`."""
    numbers = piece.values.astype(np.float64, order="C")
    piece.refuse(numbers != np.round(numbers), "is no whole number.")
    piece.refuse(numbers < first, f"is out of range: the pilots in {piece.array.name} count from {first}.")
    piece.refuse(
        numbers - first >= _MOST_PILOTS, f"is out of range: there are at most {_MOST_PILOTS} pilots."
    )
    return numbers - first


def _distances(piece: _Piece) -> Real:
    metres = piece.values.astype(np.float64, order="C")
    piece.refuse(
        ~((metres >= 0) & (metres <= _MOST_METRES)), "is no distance in metres. Every link needs one."
    )
    return metres


def _flags(piece: _Piece) -> Flags:
    piece.refuse((piece.values != 0) & (piece.values != 1), "should be 0 or 1, or false or true.")
    return piece.values.astype(np.bool_, order="C")

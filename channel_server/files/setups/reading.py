"""A file as a source of set-ups."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Real
from airlink.channel_file import BOOK, ChannelFile
from airlink.errors import BadInput
from airlink.wire.control import SuppliedSetup
from channel_server.files.formats.opening import open_file, reading
from channel_server.files.layouts.variables import listing
from channel_server.files.setups import values
from channel_server.files.setups.arrays import OF_BOOK, OWN, SETUP, doubts, find_arrays

Arrays = dict[str, NDArray[Any]]  # the fields of `SuppliedSetup`, each with a leading axis of set-ups

_SCAN_ENTRIES = 1 << 20  # the most that one read takes, unless a single set-up has more


class FileSetups:
    """The set-ups in a user's file. Every fault of the file raises BadInput."""

    def __init__(self, spec: ChannelFile) -> None:
        self.spec = spec
        self.convention = OF_BOOK if spec.preset == BOOK else OWN
        self._path = Path(spec.path)
        with ExitStack() as cleanup:
            with reading(self._path, spec.key):
                contents = open_file(self._path, cleanup, spec.key)
            with self.refusals(f"\n{listing(contents.arrays)}"):
                self.arrays = find_arrays(contents, self.convention)
            with reading(self._path, spec.key), self.refusals():
                linked = (array.stored.other_files() for array in self.arrays.values())
                self.other_files = sorted(set[Path]().union(*linked))
            self._cleanup = cleanup.pop_all()
        self.doubts = tuple(doubts(contents, self.convention, self.arrays))
        sizes = {axis: length for array in self.arrays.values() for axis, length in array.sizes.items()}
        self.setups = sizes.get(SETUP, 1)
        self.bs = sizes["bs"]
        self.ues = sizes["ue"]
        self.bs_antennas = sizes.get("m", 0)  # 0 if the file leaves it open
        self.bs_indices = np.arange(self.bs)
        self.ue_indices = np.arange(self.ues)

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
        with reading(self._path, self.spec.key):
            for array in self.arrays.values():
                array.stored.verify()
        per_link = self.bs_antennas**2 if "R" in self.arrays else max(self.bs_antennas, 1)
        step = max(_SCAN_ENTRIES // (self.bs * self.ues * per_link), 1)
        for first in range(0, self.setups, step):
            setups = range(first, min(first + step, self.setups))
            yield setups, self._read(setups, thorough=True)

    def gains(self) -> Iterator[tuple[tuple[slice, ...], Real]]:
        """The gain of every link, a box of [set-up, bs, ue] at a time."""
        for setups, arrays in self.scan():
            yield (slice(setups.start, setups.stop), slice(None), slice(None)), arrays["gain"]

    @contextmanager
    def refusals(self, ending: str = "") -> Iterator[None]:
        """Put the file's name before a refusal."""
        try:
            yield
        except BadInput as problem:
            raise BadInput(f"{self.spec.key} {self._path}: {problem}{ending}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def _read(self, setups: range, thorough: bool) -> Arrays:
        """Only a `thorough` read looks at eigenvalues. A run's reads are of a file that has had one."""
        with reading(self._path, self.spec.key):
            pieces = {
                role: values.Piece(array, setups.start, array.read(setups))
                for role, array in self.arrays.items()
            }
        arrays: Arrays = {}
        with self.refusals():
            if "R" in pieces:
                arrays["R"], arrays["gain"] = values.covariances(pieces["R"])
            else:
                arrays["gain"] = values.gains(pieces["gain_db"])
            if "rician_k_db" in pieces:
                arrays["rician_k"] = values.rician_factors(pieces["rician_k_db"])
            if "los" in pieces:
                needed = (arrays["gain"] > 0) & (arrays.get("rician_k", 1) > 0)
                arrays["los"] = values.responses(pieces["los"], needed)
            if "R" in pieces and thorough:
                values.check_definite(
                    pieces["R"], arrays["R"], arrays["gain"], arrays.get("rician_k"), arrays.get("los")
                )
            if "pilot" in pieces:
                arrays["pilot"] = values.pilots(pieces["pilot"], self.convention.first_pilot)
            if "serves" in pieces:
                arrays["serves"] = values.flags(pieces["serves"])
        return arrays


def holds_setups(path: Path) -> bool:
    """Whether a file has gains or covariances under their names, and nothing that is likelier channels."""
    with ExitStack() as cleanup, reading(path):
        arrays = open_file(path, cleanup).arrays
    others = (array for name, array in arrays.items() if name not in OWN.arrays)
    return ("gain_db" in arrays or "R" in arrays) and not any(array.kind == "complex" for array in others)

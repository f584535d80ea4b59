"""What files of channels and of set-ups share: opening, holding to a digest, and a tally of gains."""

import hashlib
import math
import platform
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

import numpy as np

from airlink.arrays import Real
from airlink.channel_file import ChannelFile
from airlink.errors import BadInput, RunFailed
from airlink.host.files import stamp
from channel_server.files.formats.opening import open_file, reading
from channel_server.files.formats.stored import Contents, Stored
from channel_server.files.layouts.variables import listing

_BINS_PER_DB = 10
_SPAN_DB = 400  # the median is found among gains from this far below 1 to this far above
_confirmed: set[tuple[str, str]] = set()  # digests and stamps that this process has seen together


class InputFile(ABC):
    """An open file. Every fault of the file or of its description raises BadInput."""

    unclear = BadInput  # what it raises if its arrays cannot be read as `spec` says

    def __init__(self, spec: ChannelFile) -> None:
        self.spec = spec
        self._path = Path(spec.path)
        with ExitStack() as cleanup:
            with reading(self._path, spec.key):
                contents = open_file(self._path, cleanup, spec.key)
            try:
                self._used = self._interpret(contents)
            except BadInput as problem:
                raise self.unclear(
                    f"{spec.key} {self._path}: {problem}\n{listing(contents.arrays)}"
                ) from None
            with reading(self._path, spec.key), self.refusals():
                self.other_files = sorted({path for array in self._used for path in array.other_files()})
            self._cleanup = cleanup.pop_all()

    @abstractmethod
    def _interpret(self, contents: Contents) -> list[Stored]:
        """Settle how to read the file, and return the arrays that will be read."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    @classmethod
    @contextmanager
    def unchanged(cls, spec: ChannelFile) -> Iterator[tuple[Self, str]]:
        """The open file and its stamp. Raises RunFailed if it lacks `spec.digest`, or changes meanwhile."""
        path = Path(spec.path)
        before = _stamps([path], spec.key)
        with cls(spec) as file:
            before += _stamps(file.other_files, spec.key)
            if spec.digest and before != spec.stamp and (spec.digest, before) not in _confirmed:
                if file.digest() != spec.digest:
                    raise RunFailed(
                        f"{spec.key} {path} on {platform.node()} is not the file that the run began with. "
                        "It has changed, or that machine has another copy. Put the same file there."
                    )
                _confirmed.add((spec.digest, before))
            yield file, before
            if _stamps([path, *file.other_files], spec.key) != before:
                raise RunFailed(f"{spec.key} {path} on {platform.node()} changed while it was read.")

    def digest(self) -> str:
        """Of its bytes, and those of the files that it links to."""
        digest = _sha256(self._path, self.spec.key)
        for other in self.other_files:
            digest = hashlib.sha256((digest + _sha256(other, self.spec.key)).encode()).hexdigest()
        return digest

    def verify(self) -> None:
        """Check the checksums that reading a part skips."""
        with reading(self._path, self.spec.key):
            for array in self._used:
                array.verify()

    @contextmanager
    def refusals(self) -> Iterator[None]:
        """Put the file's name before a refusal."""
        try:
            yield
        except BadInput as problem:
            raise BadInput(f"{self.spec.key} {self._path}: {problem}") from None


class GainTally:
    """The sum, extremes and median of any number of links' gains, in bounded memory."""

    def __init__(self) -> None:
        self.total = 0.0
        self.empty = 0  # links with no gain, which count in none of the others
        self.weakest = math.inf
        self.strongest = 0.0
        self._histogram = np.zeros(2 * _SPAN_DB * _BINS_PER_DB + 1, np.int64)

    def add(self, gains: Real) -> None:
        found = gains[gains > 0]
        self.total += float(found.sum())
        self.empty += gains.size - found.size
        self.weakest = float(found.min(initial=self.weakest))
        self.strongest = float(found.max(initial=self.strongest))
        bins = np.rint((np.clip(10 * np.log10(found), -_SPAN_DB, _SPAN_DB) + _SPAN_DB) * _BINS_PER_DB)
        self._histogram += np.bincount(bins.astype(np.intp), minlength=len(self._histogram))

    def median(self) -> float:
        cumulative = self._histogram.cumsum()
        middle = int(np.searchsorted(cumulative, cumulative[-1] / 2))
        median: float = 10 ** ((middle / _BINS_PER_DB - _SPAN_DB) / 10)
        return min(max(median, self.weakest), self.strongest)


def _stamps(paths: Iterable[Path], key: str) -> str:
    stamps = ""
    for path in paths:
        with reading(path, key):
            stamps += stamp(path)
    return stamps


def _sha256(path: Path, key: str) -> str:
    with reading(path, key), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()

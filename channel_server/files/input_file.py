"""What files of channels and of set-ups share: opening one, and holding it to a digest."""

import hashlib
import platform
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput, RunFailed
from airlink.host.files import stamp
from channel_server.files.formats.limits import TooLarge
from channel_server.files.formats.opening import open_file, reading
from channel_server.files.formats.stored import Contents, Stored
from channel_server.files.layouts.variables import listing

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
                except TooLarge:
                    raise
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
            try:
                yield file, before
            except MemoryError:
                if spec.digest:  # it has been surveyed, so it is the run's batch that is too large
                    raise
                raise BadInput(
                    f"{spec.key} {path}: there is too little memory to check it. "
                    "Check the order of its axes, or save a part of it."
                ) from None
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


def _stamps(paths: Iterable[Path], key: str) -> str:
    stamps = ""
    for path in paths:
        with reading(path, key):
            stamps += stamp(path)
    return stamps


def _sha256(path: Path, key: str) -> str:
    with reading(path, key), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()

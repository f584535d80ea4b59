"""Reading the air's input file only while it has the contents that its digest names."""

import hashlib
import platform
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from airlink.channel_file import ChannelFile
from airlink.errors import RunFailed
from airlink.host.files import stamp
from channel_server.files.channels import FileChannels
from channel_server.files.formats.opening import reading
from channel_server.files.setups.reading import FileSetups

Opened = TypeVar("Opened", bound=FileChannels | FileSetups)

_confirmed: set[tuple[str, str]] = set()  # digests and stamps that this process has seen together


@contextmanager
def unchanged(spec: ChannelFile, kind: Callable[[ChannelFile], Opened]) -> Iterator[tuple[Opened, str]]:
    """The open file, and its stamp. Raises RunFailed if it lacks `spec.digest`, or is written meanwhile."""
    path = Path(spec.path)
    before = _stamps([path], spec.key)
    file = kind(spec)
    with file:
        before += _stamps(file.other_files, spec.key)
        if spec.digest and before != spec.stamp and (spec.digest, before) not in _confirmed:
            if digest_of(file) != spec.digest:
                raise RunFailed(
                    f"{spec.key} {path} on {platform.node()} is not the file that the run began with. "
                    "It has changed, or that machine has another copy. Put the same file there."
                )
            _confirmed.add((spec.digest, before))
        yield file, before
        if _stamps([path, *file.other_files], spec.key) != before:
            raise RunFailed(f"{spec.key} {path} on {platform.node()} changed while it was read.")


def digest_of(file: FileChannels | FileSetups) -> str:
    """Of its bytes, and those of the files that it links to."""
    digest = _sha256(Path(file.spec.path), file.spec.key)
    for other in file.other_files:
        digest = hashlib.sha256((digest + _sha256(other, file.spec.key)).encode()).hexdigest()
    return digest


def _stamps(paths: Iterable[Path], key: str) -> str:
    stamps = ""
    for path in paths:
        with reading(path, key):
            stamps += stamp(path)
    return stamps


def _sha256(path: Path, key: str) -> str:
    with reading(path, key), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()

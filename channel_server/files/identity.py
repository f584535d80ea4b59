"""Reading a channel file only while it has the contents that its digest names."""

import hashlib
import platform
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from airlink.channel_file import ChannelFile
from airlink.errors import RunFailed
from airlink.host.files import stamp
from channel_server.files.channels import FileChannels
from channel_server.files.formats.opening import reading

_confirmed: set[tuple[str, str]] = set()  # digests and stamps that this process has seen together


@contextmanager
def unchanged(spec: ChannelFile) -> Iterator[tuple[FileChannels, str]]:
    """The open file, and its stamp. Raises RunFailed if it lacks `spec.digest`, or is written meanwhile."""
    path = Path(spec.path)
    before = _stamps([path])
    with FileChannels(spec) as file:
        before += _stamps(file.other_files)
        if spec.digest and before != spec.stamp and (spec.digest, before) not in _confirmed:
            if digest_of(file) != spec.digest:
                raise RunFailed(
                    f"channel.file {path} on {platform.node()} is not the file that the run began with. "
                    "It has changed, or that machine has another copy. Put the same file there."
                )
            _confirmed.add((spec.digest, before))
        yield file, before
        if _stamps([path, *file.other_files]) != before:
            raise RunFailed(f"channel.file {path} on {platform.node()} changed while it was read.")


def digest_of(file: FileChannels) -> str:
    """Of its bytes, and those of the files that it links to."""
    digest = _sha256(Path(file.spec.path))
    for other in file.other_files:
        digest = hashlib.sha256((digest + _sha256(other)).encode()).hexdigest()
    return digest


def _stamps(paths: Iterable[Path]) -> str:
    stamps = ""
    for path in paths:
        with reading(path):
            stamps += stamp(path)
    return stamps


def _sha256(path: Path) -> str:
    with reading(path), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()

"""Keep out of an HDF5 file that a program is still writing, also on a file system with no locks.

HDF5 locks each file that it opens, and fails where that cannot be done. So this module tries the lock first,
and HDF5's own is turned off where there is none. A writer also marks the file's superblock until it closes
the file, and that shows with no lock, and from any machine.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from airlink.errors import BadInput
from airlink.host.writers import lock

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_OFFSETS = (0, 512, 1024, 2048, 4096, 8192)  # the superblock follows an optional user block
_SUPERBLOCK_BYTES = 24
_OPEN_FOR_WRITING = (0b001, 0b101)  # the second lets others read meanwhile. HDF5 1.6 left 0b011 for good.


def hdf5_superblock(path: Path) -> bytes:
    """Its first bytes, or none if the file is not HDF5."""
    with path.open("rb") as file:
        head = file.read(_OFFSETS[-1] + _SUPERBLOCK_BYTES)
    return next(
        (head[at : at + _SUPERBLOCK_BYTES] for at in _OFFSETS if head.startswith(_SIGNATURE, at)), b""
    )


@contextmanager
def without_writer(path: Path) -> Iterator[bool]:
    """Whether the file could be locked. Raises BlockingIOError or BadInput if it has a writer."""
    with path.open("rb") as file:
        if (locked := lock(file.fileno(), shared=True)) is False:
            raise BlockingIOError
        superblock = hdf5_superblock(path).ljust(_SUPERBLOCK_BYTES, b"\0")
        version = superblock[len(_SIGNATURE)]
        if superblock[11 if version >= 2 else 20] in _OPEN_FOR_WRITING:
            raise BadInput(
                f"{path} may be incomplete: a program is still writing it, or ended without closing it. "
                "Close it in that program. If it is complete, clear the mark with h5clear -s."
            )
        yield bool(locked)

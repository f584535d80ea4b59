"""The recording: every frame that entered or left the air, in order, exactly as on the wire.

A file is MAGIC, a 2-byte format version, and then entries. An entry is a direction byte, a 1-byte
name length and a 4-byte frame length (little-endian), the peer's name, and the frame.
"""

import hashlib
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from airlink.host.files import cannot_write
from airlink.wire.codec import MAX_FRAME_BYTES
from airlink.wire.control import RecordingDigest

FORMAT = 2
MAGIC = b"AIRBEDREC"
HEADER = MAGIC + struct.pack("<H", FORMAT)
_ENTRY = struct.Struct("<?BI")


class Damaged(ValueError):
    """The file is no whole recording."""


class Entry(NamedTuple):
    to_air: bool
    peer: str
    frame: bytes

    @property
    def head(self) -> bytes:
        """What comes before its frame."""
        name = self.peer.encode()
        return _ENTRY.pack(self.to_air, len(name), len(self.frame)) + name

    def dumps(self) -> bytes:
        return self.head + self.frame


def dumps(entries: Iterable[Entry]) -> bytes:
    """Several entries, with one copy of each frame."""
    return b"".join([part for entry in entries for part in (entry.head, entry.frame)])


class Recorder:
    """Streams entries to disk. Only what precedes a seal counts as recorded."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._hash = hashlib.sha256()
        self._size = self._sealed = 0
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("wb")
        except OSError as error:
            raise cannot_write(path, error) from None
        self._write(HEADER)

    def note(self, entry: Entry) -> None:
        self._write(entry.head)
        self._write(entry.frame)

    def seal(self) -> RecordingDigest:
        try:
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            raise cannot_write(self._path, error) from None
        self._sealed = self._size
        return RecordingDigest(self._path.name, self._size, self._hash.hexdigest())

    def close(self) -> None:
        """Drop what follows the last seal: it belongs to no finished batch."""
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            if self._sealed:
                os.truncate(self._path, self._sealed)
            else:
                self._path.unlink()

    def _write(self, data: bytes) -> None:
        try:
            self._file.write(data)
        except OSError as error:
            raise cannot_write(self._path, error) from None
        self._hash.update(data)
        self._size += len(data)


def format_of(file: BinaryIO) -> int:
    """It reads the header."""
    header = file.read(len(HEADER))
    number = int.from_bytes(header[len(MAGIC) :], "little")
    if not (header.startswith(MAGIC) and len(header) == len(HEADER) and number):
        raise Damaged("it is no Airbed recording")
    if number > FORMAT:
        raise Damaged("its format is of a later release")
    return number


def read_entries(file: BinaryIO) -> Iterator[Entry]:
    """Of a file in today's format."""
    if format_of(file) != FORMAT:
        raise Damaged("its format is of an earlier release")
    yield from entries_in(file)


def entries_in(file: BinaryIO) -> Iterator[Entry]:
    """Those that follow the header."""
    while head := file.read(_ENTRY.size):
        if len(head) < _ENTRY.size:
            raise Damaged("it is cut short")
        to_air, name_size, frame_size = _ENTRY.unpack(head)
        if frame_size > MAX_FRAME_BYTES:
            raise Damaged("an entry's length is impossible")
        name = file.read(name_size)
        frame = file.read(frame_size)
        if len(frame) < frame_size:
            raise Damaged("it is cut short")
        yield Entry(to_air, name.decode(errors="replace"), frame)

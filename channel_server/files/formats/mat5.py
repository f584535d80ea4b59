"""MATLAB's formats v5 to v7, which Octave's `save -v6` and `-v7` write too.

After a header, the file is a row of elements, each with a type and a length. A variable is an element, which
may be compressed, and holds a row of its own: flags, shape, name, and then values or further variables.

SciPy's reader allocates whatever a file declares, and fails on Octave's sparse logical matrices. Here a
variable of numbers is loaded only if its values are asked for. It is then loaded whole.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from channel_server.files.formats.compact import empty, sparse
from channel_server.files.formats.limits import Allowance
from channel_server.files.formats.matlab import walk_elements
from channel_server.files.formats.stored import Box, Contents, Stored, join_parts

Element = tuple[int, memoryview]  # its type and its data

_HEADER_BYTES = 128
_HEAD_BYTES = 1024  # of a variable: room for its flags, shape and name
_VARIABLE, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _TEXT, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17  # classes
_NUMBER_CLASSES = range(_SPARSE, 16)
_LOGICAL, _COMPLEX = 0x200, 0x800  # flags
_FIELDS_PER_ARRAY = 16  # the names of so many count as an array, even in an empty struct
_MOST_BYTES_PER_VALUE = 32  # in a sparse complex row


def open_mat5(path: Path, cleanup: ExitStack) -> Contents:
    return Contents(dict(_Reader(path, cleanup).variables()), matlab=True)


class _Reader:
    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        self._file = cleanup.enter_context(path.open("rb"))
        self._order = "<" if self._file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        self._allowance = Allowance(path)
        self._room = 8 * self._allowance.values  # in bytes, for cells and structs, which are loaded at once

    def variables(self) -> Iterator[tuple[str, Stored]]:
        start = _HEADER_BYTES
        while start < self._allowance.size:
            self._allowance.count(1)
            kind, size = struct.unpack(f"{self._order}II", self._bytes(start, 8))
            if kind not in (_VARIABLE, _COMPRESSED) or start + 8 + size > self._allowance.size:
                raise ValueError(f"no whole variable begins at byte {start}")
            yield from self._variable(start, size, kind == _COMPRESSED)
            start += 8 + size

    def _bytes(self, start: int, count: int) -> bytes:
        self._file.seek(start)
        return self._file.read(count)

    def _variable(self, start: int, size: int, compressed: bool) -> Iterator[tuple[str, Stored]]:
        head = self._bytes(start, min(8 + size, 2 * _HEAD_BYTES))
        if compressed:
            head = zlib.decompressobj().decompress(head[8:], _HEAD_BYTES)
        _, length = struct.unpack_from(f"{self._order}II", head)
        flags, shape, name, _ = self._describe(memoryview(head)[8:])

        def load() -> memoryview:
            if not compressed:
                return memoryview(self._bytes(start + 8, size))
            stream = zlib.decompressobj()
            data = stream.decompress(self._bytes(start + 8, size), length + _HEAD_BYTES)
            if not stream.eof:  # where its checksum is
                raise ValueError(f"{name} does not end where it should")
            return memoryview(data)[8:]

        if not name:  # the workspace of MATLAB's objects
            return
        if flags & 0xFF in (_CELL, _STRUCT):
            fits = length <= self._room
            self._room -= length if fits else 0
        else:
            fits = length <= max(self._room, _HEAD_BYTES + _MOST_BYTES_PER_VALUE * math.prod(shape))
        if fits:
            yield from self._arrays(name, flags, shape, load)
        else:
            yield name, Stored((), f"{length:,} bytes when unpacked, which is over the limit for this file")

    def _elements(self, data: memoryview) -> Iterator[Element]:
        at = 0
        while at + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # up to four bytes share a word with their type
                yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
                at += 8
            else:
                yield kind, data[at + 8 : at + 8 + size]
                at += 8 + size + -size % 8

    def _numbers(self, element: Element) -> NDArray[Any]:
        return np.frombuffer(element[1], self._order + _NUMBER_TYPES[element[0]])

    def _describe(self, data: memoryview) -> tuple[int, tuple[int, ...], str, Iterator[Element]]:
        """A variable's flags, shape and name, and the elements that follow them."""
        elements = self._elements(data)
        flags = int(self._numbers(next(elements))[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(self._numbers(next(elements))[:64].tolist())
        if min(shape, default=0) < 0:
            raise ValueError("a variable has a negative size")
        return flags, shape, _text(next(elements)[1]), elements

    def _inner(self, name: str, element: Element) -> Iterator[tuple[str, Stored]]:
        _, data = element
        if data:
            flags, shape, *_ = self._describe(data)
            yield from self._arrays(name, flags, shape, lambda: data)
        else:
            yield name, empty((0, 0))

    def _arrays(
        self, name: str, flags: int, shape: tuple[int, ...], load: Callable[[], memoryview]
    ) -> Iterator[tuple[str, Stored]]:
        kind = flags & 0xFF
        if kind in _NUMBER_CLASSES:
            yield name, self._of_numbers(flags, shape, load)
        elif kind in (_CELL, _STRUCT):
            elements = self._describe(load())[-1]
            fields = self._fields(elements) if kind == _STRUCT else [None]
            count = math.prod(shape) * len(fields)
            self._allowance.count(count)
            inner = np.fromiter(elements, object, count)
            for place, field in enumerate(fields if count else ()):
                of_field = inner[place :: len(fields)].reshape(shape, order="F")
                yield from walk_elements(of_field, name, field, self._inner)
        else:
            yield name, Stored((), "text" if kind == _TEXT else "a MATLAB object")

    def _fields(self, elements: Iterator[Element]) -> list[str | None]:
        width = max(int(self._numbers(next(elements))[0]), 1)
        _, names = next(elements)
        self._allowance.count(len(names) // width // _FIELDS_PER_ARRAY)
        return [_text(names[at : at + width]) for at in range(0, len(names), width)]

    def _of_numbers(self, flags: int, shape: tuple[int, ...], load: Callable[[], memoryview]) -> Stored:
        kind = "true/false" if flags & _LOGICAL else "complex" if flags & _COMPLEX else "real"
        parts = 2 if kind == "complex" else 1
        loaded: list[Element] = []

        def element(place: int) -> Element:
            if not loaded:
                loaded.extend(islice(self._describe(load())[-1], parts + 2))
            return loaded[place]

        def vector(place: int, entries: slice) -> NDArray[Any]:
            return self._numbers(element(place))[entries]

        def values(first: int, lengths: tuple[int, ...], box: Box) -> NDArray[Any]:
            found = [self._numbers(element(first + n)).reshape(lengths, order="F")[box] for n in range(parts)]
            return join_parts(*found) if kind == "complex" else found[0]

        def nonzero(entries: slice) -> NDArray[Any]:
            if kind == "true/false":  # MATLAB gives their bytes the type of doubles
                return np.ones(entries.stop - entries.start, bool)
            return values(2, (-1,), (entries,))

        def read(box: Box) -> NDArray[Any]:
            element(0)
            if flags & 0xFF == _SPARSE or len(loaded) > parts:  # Octave gives a logical one a full class
                rows, columns = shape
                return sparse((rows, columns), kind, partial(vector, 1), partial(vector, 0), nonzero).read(
                    box
                )
            return values(0, shape, box)

        return Stored(shape, kind, read, order=tuple(reversed(range(len(shape)))))


def _text(data: memoryview) -> str:
    return bytes(data[:_HEAD_BYTES]).partition(b"\0")[0].decode(errors="replace")

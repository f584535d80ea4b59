"""Handing a scheme to a child process on its standard input, so that it need open no file.

The input has a recording's format: JSON with the scheme's text and the other arguments, and then its files.
"""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from airlink.wire.recording import HEADER, Entry, read_entries
from nodes.loading.catalogue import Source


@contextmanager
def as_input(source: Source | None, **arguments: object) -> Iterator[IO[bytes]]:
    files = dict(source.files if source else ())
    head = [source and (source.path, source.text), list(files), arguments]
    with tempfile.TemporaryFile() as file:
        file.write(HEADER)
        for frame in (json.dumps(head).encode(), *files.values()):
            file.write(Entry(False, "", frame).dumps())
        file.seek(0)
        yield file


def receive() -> tuple[Source | None, dict[str, Any]]:
    """In the child. It lets go of the input, in which its forks could otherwise write to each other."""
    head, *files = (entry.frame for entry in read_entries(sys.stdin.buffer))
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    scheme, names, arguments = json.loads(head)
    return scheme and Source(scheme[0], scheme[1], tuple(zip(names, files, strict=True))), arguments

"""Keeping two commands from writing to one folder, with or without the file system's locks.

A writer first puts a file of its own in the folder, and then looks for those of others. So of two writers, at
least one sees the other. A lock on the folder alone would not do: NFS keeps that to one machine.
"""

import os
import re
import secrets
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from airlink.errors import BadInput
from airlink.host.files import cannot_write
from airlink.host.writers import WRITER, has_ended, is_unlocked, lock, this_writer

CLAIM = re.compile(rf"\.airbed\.{WRITER}\.[0-9a-f]{{8}}\.lock")


class LockedFolder:
    """Nobody else writes to the folder while this is open. `writer` is for messages, such as "run"."""

    def __init__(self, path: Path, writer: str) -> None:
        self.path = path
        self._busy = f"Another {writer} is writing to {path}."
        own = path / f".airbed.{this_writer()}.{secrets.token_hex(4)}.lock"
        with ExitStack() as stack:
            try:
                folder = os.open(path, os.O_RDONLY)
                stack.callback(os.close, folder)
                if lock(folder) is False:  # so that of two that start at once, one goes on
                    raise BadInput(self._busy)
                stack.callback(_remove, own)
                claim = stack.enter_context(own.open("xb"))
                if lock(claim.fileno()):
                    claim.truncate(1)  # a claim that is not empty says that its lock can be trusted
                for other in path.iterdir():
                    if other != own and (named := CLAIM.fullmatch(other.name)):
                        self._refuse_unless_ended(other, named, writer)
            except OSError as error:
                raise BadInput(str(cannot_write(path, error))) from None
            self._release = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._release.close()

    def _refuse_unless_ended(self, claim: Path, named: re.Match[str], writer: str) -> None:
        with suppress(FileNotFoundError):
            unlocked = is_unlocked(claim) if claim.stat().st_size else None
            if unlocked is False:
                raise BadInput(self._busy)
            if unlocked or (ended := has_ended(*named.groups())):
                _remove(claim)
            elif ended is None:
                raise BadInput(
                    f"A {writer} on another machine has begun to write to {self.path}, and this file system "
                    f"has no locks to show whether it has ended. If it has, remove {claim} and try again."
                )
            else:
                raise BadInput(f"{self._busy} If process {named['pid']} is not Airbed's, remove {claim}.")


def _remove(claim: Path) -> None:
    with suppress(OSError):  # the next writer sees that this one has ended
        claim.unlink()

"""The errors that a user sees as one message, with no traceback."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

_LONG_WORD = re.compile(r"\S{500,}")
_LONG_LINE = re.compile(r"^.{2000,}", re.MULTILINE)
_MOST_LINES = 400


class AirbedError(Exception):
    """The base of every error that Airbed raises on purpose."""


class BadInput(AirbedError, ValueError):
    """The request cannot be run as written. Exit status 2.

    >>> try:
    ...     airbed.run(bs=0)
    ... except airbed.BadInput as error:
    ...     print(error)
    network.bs = 0: it should be greater than or equal to 1.
    """

    def __str__(self) -> str:
        """With the middle cut out of a huge value, so that its key and the remedy stay in sight."""
        text = _LONG_WORD.sub(lambda word: f"{word[0][:80]}…{word[0][-80:]}", super().__str__())
        lines = _LONG_LINE.sub(lambda line: f"{line[0][:300]} … {line[0][-400:]}", text).split("\n")
        return "\n".join([*lines[:10], "…", *lines[-10:]] if len(lines) > _MOST_LINES else lines)


class LaterRelease(BadInput):
    """A file is in the format of a later release."""


class NoPermission(BadInput):
    """This user may not read a file, which says nothing of what is in it."""


class UnclearFile(BadInput):
    """A channel file cannot be read as the keys of [channel] stand."""


class RunFailed(AirbedError, RuntimeError):
    """A run started and could not finish. Exit status 1."""


class CannotWrite(RunFailed):
    """A disk is full, or a folder cannot be written."""


def cannot_read(path: Path, error: OSError) -> BadInput:
    kind = NoPermission if isinstance(error, PermissionError) else BadInput
    return kind(f"Cannot read {path}: {error.strerror or error}.")


def refuse_later_format(path: Path, stated: int, known: int) -> None:
    if stated > known:
        raise LaterRelease(f"{path} has format {stated}, from a later release of Airbed. Upgrade this one.")


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was probably meant."""
    return next(iter(get_close_matches(word[:200].lower(), list(known), n=1)), None)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    choices = list(known)
    near = nearest(word, choices)
    return f"Did you mean {near}?" if near else f"Choose from: {', '.join(choices)}."


def in_words(error: BaseException) -> str:
    """Why a run has ended, for its summary."""
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted."
    return str(error) if isinstance(error, AirbedError) else repr(error)

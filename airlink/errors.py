"""The errors that a user sees as one message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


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


class RunFailed(AirbedError, RuntimeError):
    """A run started and could not finish. Exit status 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    choices = list(known)
    nearest = get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(choices)}."

"""An exception in a scheme's code, as words for its author and as a cause for the audit."""

import traceback
from collections.abc import Iterator

from airlink.errors import BadInput
from airlink.wire.messages import Failure, FailureCause

_LONGEST_CHAIN = 100


class LoadFailed(BadInput):
    """A scheme's file does not run to its end, or defines no scheme."""

    def __init__(self, text: str, cause: FailureCause = FailureCause.OTHER) -> None:
        super().__init__(text)
        self.cause = cause

    @property
    def failure(self) -> Failure:
        return Failure(str(self), cause=self.cause)


def describe(error: BaseException) -> str:
    """The traceback, without the frame that caught it."""
    if cause_of(error) is FailureCause.DEBUGGER:
        remedy = "To stop at breakpoint(), use --backend memory --workers 1."
        return f"The debugger was quit, or had no input. {remedy}"
    below = error.__traceback__.tb_next if error.__traceback__ else None
    return "".join(traceback.format_exception(type(error), error, below)).rstrip()


def cause_of(error: BaseException) -> FailureCause:
    """Two classes are known by name: `bdb` is slow to import, and PyTorch has its own OutOfMemoryError."""
    if type(error).__name__ == "BdbQuit":
        return FailureCause.DEBUGGER
    for one in reversed(list(_chain(error))):
        if isinstance(one, MemoryError) or type(one).__name__ == "OutOfMemoryError":
            return FailureCause.MEMORY
        if isinstance(one, ImportError):
            return FailureCause.LIBRARY
    return FailureCause.FILE if isinstance(error, FileNotFoundError) else FailureCause.OTHER


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and those that its traceback shows before it."""
    for _ in range(_LONGEST_CHAIN):
        if error is None:
            return
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)

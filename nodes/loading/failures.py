"""An exception in a scheme's code, as words for its author and as a cause for the audit."""

import functools
import traceback
from collections.abc import Iterator
from itertools import dropwhile
from pathlib import Path

from airlink.errors import BadInput
from airlink.wire.messages import Failure, FailureCause
from nodes.interface.phases import BadScheme
from nodes.wall.hook import Hook

_LONGEST_CHAIN = 100
_NODES = Path(__file__).parents[1]
_UNSHOWN = (
    *(f"{_NODES}/{part}" for part in ("loading/", "runtime/", "wall/", "interface/scheme.py")),
    *("<frozen importlib", "<string>"),
)
_CALLERS = (f"{_NODES}/interface/", functools.__file__)  # these are shown only below the scheme's own frames


class LoadFailed(BadInput):
    """A scheme's file does not run to its end, or defines no scheme."""

    def __init__(self, text: str, cause: FailureCause = FailureCause.OTHER) -> None:
        super().__init__(text)
        self.cause = cause

    @property
    def failure(self) -> Failure:
        return Failure(str(self), cause=self.cause)


def load_failure(path: str, error: BaseException) -> LoadFailed:
    """A mistake in `Scheme(...)` gets a sentence with its line, and any other error its traceback."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_shown(frame)]
    lines = [frame for frame in frames if Path(frame.filename).name != "dataclasses.py"]  # of `replace`
    if isinstance(error, BadScheme) and lines:
        where = f"{lines[-1].filename}, line {lines[-1].lineno}"
        return LoadFailed(f"Scheme(...) is wrong in {where}: {error}")
    return LoadFailed(f"The scheme {path} fails to load:\n{describe(error)}", cause_of(error))


def describe(error: BaseException) -> str:
    """The traceback, without the frames that only load the scheme, call it or refuse it something."""
    if cause_of(error) is FailureCause.DEBUGGER:
        remedy = "To stop at breakpoint(), use --backend memory --workers 1."
        return f"The debugger was quit, or had no input. {remedy}"
    whole = traceback.TracebackException.from_exception(error)
    part: traceback.TracebackException | None = whole
    while part:
        shown = [frame for frame in part.stack if _is_shown(frame)]
        from_scheme = list(dropwhile(lambda frame: frame.filename.startswith(_CALLERS), shown))
        part.stack = traceback.StackSummary.from_list(from_scheme or shown)
        part = part.__cause__ or part.__context__
    return "".join(whole.format()).rstrip() + Hook.hint_for(error)


def _is_shown(frame: traceback.FrameSummary) -> bool:
    return not frame.filename.startswith(_UNSHOWN)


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

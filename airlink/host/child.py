"""Calling one of Airbed's functions in a fresh interpreter.

`call` waits for the function's value. `start` leaves it running, as a server, and `end` stops that.

The function is named as "module:function", so the parent need not import it. Its arguments go to the child's
standard input as JSON, and msgspec builds them again from the function's annotations. The child gets nothing
else, so it knows the seed only if that is an argument. The answer comes back in a file with no name, which a
child can write even after its parent has died. A child that has run a user's code may have written anything
there, so the parent bounds its size and checks its type.

`grace_s` says how a child ends when its parent dies:

- 0: Linux kills it, even if it is frozen. That also happens when the thread that started it ends. On other
  systems, a thread of its own ends it.
- More: it gets SIGTERM, and is killed after that many seconds. A thread of its own sees to that, so this is
  not for a child that raises the wall.
- None: the function must notice by itself, as a fork server does when its socket closes.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any, TypeAlias, TypeVar, get_type_hints

import msgspec

from airlink.errors import AirbedError, BadInput, CannotWrite, RunFailed, in_words
from airlink.host.outputs import drop_what_cannot_be_printed
from airlink.host.scratch import cannot_write_scratch, disk_errors_in_words
from airlink.host.streams import use_stand_ins
from airlink.host.system import WakingClock, die_with_parent, how_it_ended, kill_group, start_python

Process: TypeAlias = "subprocess.Popen[bytes]"
Value = TypeVar("Value")
MOST_ANSWER_BYTES = 16 << 20
_PATIENCE_S = 120.0  # for a child to read its arguments, or to go once it is killed
_POLL_S = 0.05
_WATCH_S = 0.2


class NoAnswer(RunFailed):
    """The child has ended without a readable answer. `fate` says how, as in "exited with status 3"."""

    def __init__(self, fate: str) -> None:
        super().__init__(f"its process {fate}.")
        self.fate = fate


class Overdue(NoAnswer):
    """The child was still at work at its deadline."""


class _Answer(msgspec.Struct):
    value: Any = None
    error: str | None = None
    bad_input: bool = False
    cannot_write: bool = False


def start(
    function: str, *arguments: object, grace_s: float | None = 0, answer: int | None = None, **options: Any
) -> Process:
    """`options` are for `subprocess.Popen`, and `answer` is the open file of `call`.

    With no such file, the function returns the exit status, or None for 0, and an AirbedError becomes a
    sentence on the child's standard error.
    """
    request = _dumps([os.getpid(), grace_s, answer, arguments])
    ours, theirs = socket.socketpair()  # keys must not touch the disk, and a pipe has no time-out
    with ours:
        with theirs:
            process = start_python(__name__, function, stdin=theirs, **options)  # `ps` shows the function
        try:
            ours.settimeout(_PATIENCE_S)
            with suppress(ConnectionError):  # it has died, which its caller will see
                ours.sendall(request + b"\n")
        except TimeoutError:
            end(process, 0)
    return process


def end(process: Process, wait_s: float) -> int:
    """Give a process `wait_s` to exit, and then kill it. Returns its exit status."""
    with suppress(subprocess.TimeoutExpired):
        process.wait(wait_s)
    process.kill()
    return process.wait()


def call(
    function: str,
    *arguments: object,
    returns: type[Value],
    wait_s: float,
    grace_s: float = 0,
    meanwhile: Callable[[], None] = lambda: None,
    pass_fds: Sequence[int] = (),
    **options: Any,
) -> Value:
    """The function's value. Raises the BadInput or RunFailed that it raised, or else NoAnswer or Overdue.

    On every way out the child is ended, with whatever it has started. `meanwhile` is called while it runs,
    and once when it has exited.
    """
    with disk_errors_in_words(), tempfile.TemporaryFile() as file:
        options["pass_fds"] = [file.fileno(), *pass_fds]
        options["start_new_session"] = True  # Ctrl-C reaches only this one
        process = start(function, *arguments, grace_s=grace_s, answer=file.fileno(), **options)
        try:
            clock = WakingClock()
            while process.returncode is None:
                if clock() > wait_s:
                    raise Overdue(f"has not answered in {wait_s:g} s")
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_S)
                meanwhile()
        finally:
            _stop(process, grace_s)
        file.seek(0)
        try:
            answer = msgspec.convert(json.loads(file.read(MOST_ANSWER_BYTES)), _Answer)
            if answer.error is None:
                return msgspec.convert(answer.value, returns)
        except (ValueError, RecursionError, msgspec.ValidationError):
            _check_room(file.fileno())
            raise NoAnswer(how_it_ended(process.returncode)) from None
    raise (BadInput if answer.bad_input else CannotWrite if answer.cannot_write else RunFailed)(answer.error)


def _check_room(answer: int) -> None:
    """Raises CannotWrite if the answer was cut short because its file cannot grow."""
    try:
        os.pwrite(answer, b"\n", os.fstat(answer).st_size)
    except OSError as error:
        raise cannot_write_scratch(error) from None


def _stop(process: Process, grace_s: float) -> None:
    """Kill it and its process group, unless it winds down cleanly in `grace_s`. Ctrl-C cuts that short."""
    try:
        if grace_s:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(grace_s)
    finally:
        if not grace_s or process.returncode != 0:
            kill_group(process.pid)
            process.wait(_PATIENCE_S)


def _dumps(value: object) -> bytes:
    """A path may hold surrogates. msgspec's own formats refuse those, and JSON's escapes would join two."""
    plain = msgspec.to_builtins(value, enc_hook=_builtin)
    return json.dumps(plain, ensure_ascii=False).encode(errors="surrogatepass")


def _builtin(value: Any) -> object:
    """For a subclass of a plain type, or one of NumPy's numbers."""
    for kind in (str, int, float):
        if isinstance(value, kind):
            return kind(value)
    return value.item()


def _main(name: str) -> None:
    use_stand_ins()
    drop_what_cannot_be_printed()
    try:
        parent, grace_s, answer_file, arguments = json.loads(sys.stdin.buffer.readline())
    except ValueError:
        sys.exit(1)  # the parent was interrupted as it wrote
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)  # forks could write to each other through a shared input
    if answer_file is not None:
        os.set_inheritable(answer_file, False)
    if grace_s == 0:
        die_with_parent(parent)
    function = resolve_name(name)
    kinds = (kind for parameter, kind in get_type_hints(function).items() if parameter != "return")
    arguments = [msgspec.convert(value, next(kinds)) for value in arguments]
    if grace_s or (grace_s == 0 and sys.platform != "linux"):
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # the parent may have ignored or blocked it
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        threading.Thread(target=_follow, args=(parent, grace_s), daemon=True).start()
    try:
        with disk_errors_in_words():
            answer = _Answer(function(*arguments))
    except (AirbedError, KeyboardInterrupt) as error:
        answer = _Answer(None, in_words(error), isinstance(error, BadInput), isinstance(error, CannotWrite))
    if answer_file is None:
        sys.exit(answer.error or answer.value)
    with suppress(OSError), os.fdopen(answer_file, "wb") as file:  # the parent finds out why
        file.write(_dumps(answer))
    if not grace_s:
        os._exit(0)  # a thread that a user's code has started must not keep this process


def _follow(parent: int, grace_s: float) -> None:
    time.sleep(_WATCH_S)  # for the function to set its handler
    while os.getppid() == parent:
        time.sleep(_WATCH_S)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(grace_s)
    kill_group(os.getpid())
    os._exit(1)  # it leads no group


if __name__ == "__main__":
    _main(sys.argv[1])

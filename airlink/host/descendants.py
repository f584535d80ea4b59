"""Ending the programs that a scheme has started, which it can do where it has no wall."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36
_GRACE_S = 1.0
_POLL_S = 0.01
_LISTING_S = 10.0
_MOST_LOOKS = 3


def adopt_orphans() -> None:
    """On Linux, a process below this one stays below it when its own parent ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1), None, None, None)


@contextmanager
def ending_descendants(pid: int) -> Iterator[None]:
    """For a block that ends this process. Those that were below it are ended afterwards."""
    below = _descendants(pid)
    try:
        yield
    finally:
        _end(below)


def end_descendants() -> None:
    """It looks again, since a process whose parent ends during one look is missed by it."""
    for _ in range(_MOST_LOOKS):
        if not (below := _descendants(os.getpid())):
            break
        _end(below)


def _end(pids: list[int]) -> None:
    """SIGTERM comes first. The wall's broker ignores it, and has the time to remove its folders."""
    pids = [pid for pid in pids if _reached(pid, signal.SIGTERM)]
    deadline = time.monotonic() + _GRACE_S
    while pids and time.monotonic() < deadline:
        time.sleep(_POLL_S)
        pids = [pid for pid in pids if _reached(pid, 0)]
    for pid in pids:
        _reached(pid, signal.SIGKILL)


def _reached(pid: int, number: int) -> bool:
    """Signal a process. False if it has gone."""
    with suppress(ChildProcessError):
        os.waitpid(pid, os.WNOHANG)
    try:
        os.kill(pid, number)
    except OSError:
        return False
    return True


def _descendants(pid: int) -> list[int]:
    children = _children_by_proc if sys.platform == "linux" else _children_by_ps().__getitem__
    found = [pid]
    for one in found:
        with suppress(OSError, KeyError):  # it has gone, or has none
            found += children(one)
    return found[1:]


def _children_by_proc(pid: int) -> list[int]:
    children: list[int] = []
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(OSError):  # it has ended
            children += map(int, (thread / "children").read_text().split())
    return children


def _children_by_ps() -> dict[int, list[int]]:
    children: dict[int, list[int]] = {}
    with suppress(OSError, subprocess.SubprocessError):
        table = subprocess.check_output(["ps", "-A", "-o", "pid=", "-o", "ppid="], timeout=_LISTING_S)
        for pid, parent in map(bytes.split, table.splitlines()):
            children.setdefault(int(parent), []).append(int(pid))
    return children

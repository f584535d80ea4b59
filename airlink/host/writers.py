"""Telling whether the process that began a file is still at work on it.

The file's name has the process id and the machine, which is enough on that machine. The process also holds
a lock on the file, which other machines can see if the file system has locks.
"""

import hashlib
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":  # which can still export a run
    import fcntl

WRITER = r"(?P<pid>[1-9][0-9]{0,6})(?:\.(?P<machine>[0-9a-f]{12}))?"  # earlier releases named no machine


def _machine() -> str:
    """Processes that share it mean the same by a process id. A container may have its host's name."""
    name = platform.node()
    with suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:12]


_MACHINE = _machine()


def this_writer() -> str:
    """For a file's name. It matches WRITER."""
    return f"{os.getpid()}.{_MACHINE}"


def lock(file: int, shared: bool = False) -> bool | None:
    """True if it has the lock until the file is closed, False if another has, and None if there are none."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # each such file system has its own number for it
        return None
    return True


def is_unlocked(path: Path) -> bool | None:
    """None if that cannot be known."""
    with suppress(OSError), path.open("rb") as file:
        return lock(file.fileno(), shared=True)
    return None


def has_ended(pid: str, machine: str | None) -> bool | None:
    """By the groups of WRITER. None for a process of another machine."""
    if machine not in (None, _MACHINE) or sys.platform == "win32":  # where any signal kills
        return None
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return True
    except PermissionError:  # another user's
        pass
    with suppress(OSError):  # a zombie still takes signals
        return Path("/proc", pid, "stat").read_bytes().rpartition(b") ")[2].startswith(b"Z")
    return False

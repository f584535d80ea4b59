"""The kernel's parts of the wall: which of them this machine has, and what a run asks for."""

import os
import re
import threading
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from airlink.errors import BadInput
from airlink.host.startup import can_fork
from nodes.wall import landlock, seccomp

LANDLOCK = "landlock"
SECCOMP = "seccomp"  # with the broker
PARTS = (LANDLOCK, SECCOMP)
NEEDS = {
    LANDLOCK: "Landlock (Linux 5.13 or later, with Landlock switched on)",
    SECCOMP: "seccomp (Linux 5.9 or later on x86-64 or 64-bit Arm, with kernel.yama.ptrace_scope below 2)",
}
_PTRACE_SCOPE = Path("/proc/sys/kernel/yama/ptrace_scope")


@dataclass(frozen=True)
class WallSettings:
    required: bool  # else the run goes on with the parts that the kernel has
    hidden: tuple[str, ...] = ()  # paths that no node may read, even if they lie among the libraries

    def parts(self) -> tuple[str, ...]:
        """What will stand on this machine. Raises BadInput if that is less than is required."""
        parts = available()
        if self.required and (missing := lacking(parts)):
            raise BadInput(
                f"run.wall = true needs {missing}, which this machine lacks. "
                'Set run.wall = "auto" to run with what there is, or use --backend docker.'
            )
        return parts


def lacking(parts: tuple[str, ...]) -> str:
    """The parts of the whole wall that are not among these, in words. Empty if there is none."""
    return " and ".join(words for part, words in NEEDS.items() if part not in parts)


@cache
def available() -> tuple[str, ...]:
    """Those of PARTS that work here. They are tried on a thread that then ends."""
    works = {}

    def attempt() -> None:
        may_broker = _can_broker()
        works[LANDLOCK] = landlock.confine({}, Path("/"), None)
        listener = seccomp.install(seccomp.compile_filter({}, otherwise=seccomp.ALLOW), listen=True)
        works[SECCOMP] = may_broker and listener is not None
        if listener is not None:
            os.close(listener)

    thread = threading.Thread(target=attempt)
    thread.start()
    thread.join()  # it makes a few system calls, none of which waits
    return tuple(part for part in PARTS if works[part])


def _can_broker() -> bool:
    """A broker hands a node open files, and reads each call's path from the node's memory."""
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    scope = int(_PTRACE_SCOPE.read_text()) if _PTRACE_SCOPE.exists() else 0
    return can_fork() and release >= (5, 9) and scope < 2 and os.access("/proc/self/mem", os.W_OK)

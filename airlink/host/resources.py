"""The cores and the memory that this process may use.

Docker and SLURM limit both through a cgroup, often one above the process's own. Neither limit shows in the
machine's counts.
"""

import math
import os
import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_CPU_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))  # of version 2, and of version 1
_MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")


class Memory(NamedTuple):
    size: int  # in bytes
    pool: str  # the same for all processes that share it


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _cpu_quota()))


def whole_memory() -> Memory:
    """The machine's, whatever limits this process."""
    return Memory(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), platform.node())


def memory() -> Memory:
    limits = [whole_memory()]
    for group in _groups("memory"):
        for name in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # no limit reads "max"
                pool = f"{platform.node()}:{group.stat().st_ino}"
                limits.append(Memory(int((group / name).read_text()), pool))
    return min(limits, key=lambda limit: limit.size)


def in_bytes(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:.0f} MiB"


@cache
def _cpu_quota() -> float:
    """In cores."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        for names in _CPU_FILES:
            with suppress(OSError, ValueError):  # no limit reads "max", or -1
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                quotas.append(quota / period)
    return min(quota for quota in quotas if quota > 0)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, outermost first.

    A container may see its own group as the outermost, and then the others are not there.
    """
    with suppress(OSError):  # only Linux has them
        for line in os.fsdecode(_MEMBERSHIP.read_bytes()).splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root = _CGROUPS / controller if controllers else _CGROUPS
                own = Path(path.lstrip("/"))
                yield from (root / group for group in (*reversed(own.parents), own))

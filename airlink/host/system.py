"""What Airbed asks of the machine: processes, their limits, a clock for deadlines, and how it rounds."""

import ctypes
import hashlib
import os
import platform
import signal
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from airlink.errors import BadInput
from airlink.host.startup import require_posix, without_foreign_settings
from airlink.version import VERSION

ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# By default glibc gives each large array back to the kernel, and faults its pages in again for the next.
_KEEP_HEAP = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}
_MALLOPT = {"MALLOC_MMAP_THRESHOLD_": -3, "MALLOC_TRIM_THRESHOLD_": -1}  # the same, by number
_PR_SET_PDEATHSIG = 1
_PR_SET_NAME = 15
if sys.platform == "linux":
    _LIBC = ctypes.CDLL(None)  # made once, so that no fork has to
# The seed is for no child. Compose gives it to the orchestrator, and sudo and make repeat the command line.
_MAY_HOLD_THE_SEED = ("AIRBED_SEED", "SUDO_COMMAND", "MAKEFLAGS", "ARGS")
_LONGEST_STEP_S = 2.0
_KERNEL_VARIABLES = (
    *("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "NPY_DISABLE_CPU_FEATURES", "NPY_ENABLE_CPU_FEATURES"),
    *("MKL_CBWR", "MKL_ENABLE_INSTRUCTIONS", "ATEN_CPU_CAPABILITY", "ONEDNN_MAX_CPU_ISA"),
)


class WakingClock:
    """Seconds for which this process has been awake and waiting.

    Every loop reads it at least once a second. A longer gap means that this process was itself
    stopped or busy (Ctrl-Z, a suspended laptop, a large product), which is no fault of its peers.
    """

    def __init__(self) -> None:
        self._read_at = time.monotonic()
        self._now = 0.0

    def __call__(self) -> float:
        real = time.monotonic()
        self._now += min(real - self._read_at, _LONGEST_STEP_S)
        self._read_at = real
        return self._now


def start_python(
    module: str, *arguments: str, env: Mapping[str, str] = os.environ, **options: Any
) -> "subprocess.Popen[bytes]":
    """Run one of Airbed's modules in a fresh interpreter, with one BLAS thread. Prefer `airlink.host.child`.

    The working directory is not searched, so a user's own `nodes.py` cannot stand in for ours. A child in
    the caller's process group is deaf to Ctrl-C and to a hang-up from its first instant: the caller decides
    what those end. A child whose `stdout` is given writes UTF-8 to it, whatever the terminal takes.
    """
    require_posix()
    path = [str(Path(__file__).parents[2]), *filter(None, [env.get("PYTHONPATH")])]
    environment = _KEEP_HEAP | without_foreign_settings(env) | ONE_THREAD
    environment["PYTHONPATH"] = os.pathsep.join(path)
    if "stdout" in options:
        environment["PYTHONIOENCODING"] = "utf-8:backslashreplace"
    for name in _MAY_HOLD_THE_SEED:
        environment.pop(name, None)
    for name in [name for name in environment if name.startswith("DASK_")]:  # they may hold a cluster's key
        del environment[name]
    mask = signal.pthread_sigmask(
        signal.SIG_BLOCK, () if options.get("start_new_session") else [signal.SIGINT, signal.SIGHUP]
    )
    try:
        return subprocess.Popen([sys.executable, "-P", "-m", module, *arguments], env=environment, **options)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def keep_heap() -> None:
    """Give this process, and its forks, the setting that `start_python` gives a child."""
    if sys.platform == "linux" and (mallopt := getattr(_LIBC, "mallopt", None)):
        for name, size in _KEEP_HEAP.items():
            if name not in os.environ:
                mallopt(_MALLOPT[name], int(size))


def how_it_ended(status: int) -> str:
    """A process's end in words, from its exit status, or from minus the signal that ended it."""
    if status >= 0:
        return f"exited with status {status}"
    name = next((known.name for known in signal.Signals if known == -status), "unnamed")
    hint = ", perhaps for lack of memory" if -status == signal.SIGKILL else ""
    return f"was killed by signal {-status} ({name}){hint}"


def die_with_parent(parent: int) -> None:
    """On Linux, have the kernel kill this process when its parent ends, even if it is frozen.

    The parent may have ended already, which its process id shows. The kernel counts the end of the thread
    that started this process as the parent's end.
    """
    if sys.platform == "linux":
        _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


def kill_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def close_all_but(*kept: int) -> None:
    """Close this process's open files. Its standard streams lead nowhere afterwards, unless they are kept."""
    last = 2
    for file in (*sorted(file for file in kept if file > 2), os.sysconf("SC_OPEN_MAX")):
        os.closerange(last + 1, file)
        last = file
    nothing = os.open(os.devnull, os.O_RDWR)
    for stream in {0, 1, 2} - {*kept}:
        os.dup2(nothing, stream)
    os.close(nothing)


def set_process_name(name: str) -> None:
    """Set the name that `ps` and `top` show, on Linux."""
    if sys.platform == "linux":
        _LIBC.prctl(_PR_SET_NAME, name.encode())


def wake_without_preempting() -> None:
    """On Linux, have this thread, and all that it starts, leave a running thread its core when they wake.

    They keep their share of the cores. Otherwise each message that the air or a node sends puts the sender
    off its core, for ZeroMQ's thread and then for the receiver. A policy that the user has chosen stays.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def allow_open_files(count: int) -> None:
    """Raise the soft limit on open files to at least `count`."""
    import resource  # Windows lacks it, and can still open a run folder

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < count:
        raise BadInput(
            f"This run needs {count} open files, and the hard limit is {hard}. "
            "Raise it (`ulimit -Hn`, as root), or use --backend memory."
        )
    if soft != resource.RLIM_INFINITY and soft < 2 * count:
        wanted = 2 * count if hard == resource.RLIM_INFINITY else min(2 * count, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def working_directory() -> Path | None:
    """None if it has been removed."""
    try:
        return Path.cwd()
    except OSError:
        return None


def kernel_choices() -> dict[str, str]:
    """The variables of this process's environment that choose a library's routines."""
    return {name: os.environ[name] for name in _KERNEL_VARIABLES if name in os.environ}


def arithmetic() -> str:
    """A digest of this machine, its processor and this install. Processes that share it round alike."""
    import numpy as np  # a command sets its BLAS threads, from this module, before NumPy loads

    processor = np.show_config("dicts")["SIMD Extensions"]
    facts = platform.node(), processor, sys.prefix, sys.version, np.__version__, VERSION, kernel_choices()
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]

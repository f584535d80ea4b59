"""What Linux can refuse for good: files by Landlock, and system calls by seccomp.

Both bind the calling thread, and the threads and processes that it starts later.
"""

import ctypes
import os
import platform
import struct
import sys
import threading
from collections.abc import Iterable
from errno import EPERM
from functools import cache
from pathlib import Path

LANDLOCK = "landlock"
SECCOMP = "seccomp"
PARTS = (LANDLOCK, SECCOMP)

_CREATE_RULESET = 444
_ADD_RULE = 445
_RESTRICT_SELF = 446
_WRITE_FILE = 1 << 1
_READ_FILE = 1 << 2
_READ_DIR = 1 << 3
_TRUNCATE = 1 << 14
_FILE_RIGHTS_BY_VERSION = {1: 13, 2: 14}  # later ones have 15, the last of them truncation
_CONNECT_TCP = 1 << 1
_ALL_TCP = 0b11
_ALL_SCOPES = 0b11
_PR_SET_SECCOMP = 22
_PR_SET_NO_NEW_PRIVS = 38
_FILTER_MODE = 2

Grants = list[tuple[bytes, int]]  # paths, with Landlock's rights
# Each call's number on x86-64 and on 64-bit Arm.
Calls = dict[str, tuple[int, int]]
SOCKETS: Calls = {"socket": (41, 198), "connect": (42, 203)}
OUTSIDE: Calls = {  # other ways to the outside that Landlock does not close, or only in its later versions
    "execve": (59, 221),
    "execveat": (322, 281),
    "truncate": (76, 45),
    "shmget": (29, 194),
    "shmat": (30, 196),
    "shmctl": (31, 195),
    "msgget": (68, 186),
    "msgsnd": (69, 189),
    "msgrcv": (70, 188),
    "semget": (64, 190),
    "semctl": (66, 191),
    "mq_open": (240, 180),
    "add_key": (248, 217),
    "request_key": (249, 218),
    "keyctl": (250, 219),
    "getxattr": (191, 8),
    "lgetxattr": (192, 9),
    "ptrace": (101, 117),
    "process_vm_readv": (310, 270),
    "process_vm_writev": (311, 271),
    "io_uring_setup": (425, 425),
}
LEAVING: Calls = {"setsid": (112, 157), "setpgid": (109, 154)}  # so that ending its group ends all of it
_MACHINES = {"x86_64": (0, 0xC000003E), "aarch64": (1, 0xC00000B7)}  # the column above, and the kernel's tag
_LOAD = 0x20
_IF_EQUAL = 0x15
_IF_AT_LEAST = 0x35
_RETURN = 0x06
_ALLOW = 0x7FFF0000
_FAIL = 0x00050000 | EPERM
_X32_CALLS = 0x40000000
_LIBC = ctypes.CDLL(None)


@cache
def available() -> tuple[str, ...]:
    """Those of PARTS that work here. They are tried on a thread that then ends."""
    works: dict[str, bool] = {}

    def attempt() -> None:
        works[LANDLOCK] = confine_files([], Path("/"))
        works[SECCOMP] = refuse(filter_for(SOCKETS))

    thread = threading.Thread(target=attempt)
    thread.start()
    thread.join()  # it makes a few system calls, none of which waits
    return tuple(part for part in PARTS if works[part])


def reading(readable: Iterable[Path], listable: Iterable[Path]) -> Grants:
    """Each path stands for all below it."""
    grants = [(bytes(path), _READ_FILE | _READ_DIR if path.is_dir() else _READ_FILE) for path in readable]
    return grants + [(bytes(path), _READ_DIR) for path in listable]


def confine_files(grants: Grants, writable: Path, port: int | None = None) -> bool:
    """Returns whether the kernel has Landlock. From Linux 6.7, TCP is left only to `port`."""
    if sys.platform != "linux":
        return False
    version = _LIBC.syscall(_CREATE_RULESET, None, ctypes.c_size_t(0), 1)
    every = (1 << _FILE_RIGHTS_BY_VERSION.get(version, 15)) - 1
    handled = struct.pack("=QQQ", every, _ALL_TCP if version >= 4 else 0, _ALL_SCOPES if version >= 6 else 0)
    rules = _LIBC.syscall(_CREATE_RULESET, handled, ctypes.c_size_t(len(handled)), 0)
    if rules < 0:
        return False
    own = (bytes(writable), every), (b"/dev/null", every & (_READ_FILE | _WRITE_FILE | _TRUNCATE))
    for path, rights in (*grants, *own):
        if (opened := _LIBC.open(path, os.O_PATH)) >= 0:
            _LIBC.syscall(_ADD_RULE, rules, 1, struct.pack("=Qi", rights, opened), 0)
            os.close(opened)
    if port and version >= 4:
        _LIBC.syscall(_ADD_RULE, rules, 2, struct.pack("=QQ", _CONNECT_TCP, port), 0)
    _prctl(_PR_SET_NO_NEW_PRIVS, 1)
    done: int = _LIBC.syscall(_RESTRICT_SELF, rules, 0)
    os.close(rules)
    return done == 0


def filter_for(calls: Calls) -> bytes:
    """The program that fails them with "Operation not permitted". Empty on a machine that it is not for."""
    if sys.platform != "linux" or sys.maxsize < 2**32 or platform.machine() not in _MACHINES:
        return b""
    column, tag = _MACHINES[platform.machine()]
    tests = [(_IF_AT_LEAST, _X32_CALLS), *((_IF_EQUAL, numbers[column]) for numbers in calls.values())]
    program = [(_LOAD, 0, 0, 4), (_IF_EQUAL, 0, len(tests) + 2, tag), (_LOAD, 0, 0, 0)]
    program += [(code, len(tests) - place, 0, value) for place, (code, value) in enumerate(tests)]
    program += [(_RETURN, 0, 0, _ALLOW), (_RETURN, 0, 0, _FAIL)]
    return b"".join(struct.pack("=HBBI", *line) for line in program)


def refuse(program: bytes) -> bool:
    """Returns whether the kernel has taken the filter."""
    if not program:
        return False
    address = ctypes.cast(ctypes.c_char_p(program), ctypes.c_void_p).value
    _prctl(_PR_SET_NO_NEW_PRIVS, 1)
    return _prctl(_PR_SET_SECCOMP, _FILTER_MODE, struct.pack("HP", len(program) // 8, address))


def _prctl(option: int, first: int, second: bytes | None = None) -> bool:
    return bool(_LIBC.prctl(option, ctypes.c_ulong(first), second, None, None) == 0)

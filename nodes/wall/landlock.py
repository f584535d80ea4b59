"""Landlock, by which Linux keeps a thread from the contents of files, and from other processes.

It binds the calling thread for good, and the threads and processes that it starts later.
"""

import ctypes
import os
import struct
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from nodes.wall.seccomp import set_no_new_privs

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
_LIBC = ctypes.CDLL(None)

Grants = dict[int, int]  # open files, each with the rights to it and to all below it


def open_grants(readable: Iterable[str], listable: Iterable[str]) -> Grants:
    """The caller closes these files."""
    if sys.platform != "linux":
        return {}
    rights = dict.fromkeys(listable, _READ_DIR)
    rights |= {path: _READ_FILE | _READ_DIR if Path(path).is_dir() else _READ_FILE for path in readable}
    rights[os.devnull] = _READ_FILE | _WRITE_FILE | _TRUNCATE
    grants = {}
    for path, own in rights.items():
        with suppress(OSError):
            grants[os.open(path, os.O_PATH)] = own
    return grants


def confine(grants: Grants, writable: Path, port: int | None) -> bool:
    """Returns whether the kernel has Landlock. From Linux 6.7, a `port` is all that is left of TCP."""
    if sys.platform != "linux":
        return False
    version = _LIBC.syscall(_CREATE_RULESET, None, ctypes.c_size_t(0), 1)
    every = (1 << _FILE_RIGHTS_BY_VERSION.get(version, 15)) - 1
    tcp = _ALL_TCP if version >= 4 and port is not None else 0
    handled = struct.pack("=QQQ", every, tcp, _ALL_SCOPES if version >= 6 else 0)
    rules = _LIBC.syscall(_CREATE_RULESET, handled, ctypes.c_size_t(len(handled)), 0)
    if rules < 0:
        return False
    own = os.open(writable, os.O_RDONLY)
    for file, rights in (*grants.items(), (own, every)):
        _LIBC.syscall(_ADD_RULE, rules, 1, struct.pack("=Qi", rights & every, file), 0)
    os.close(own)
    if tcp and port:
        _LIBC.syscall(_ADD_RULE, rules, 2, struct.pack("=QQ", _CONNECT_TCP, port), 0)
    set_no_new_privs()
    done: int = _LIBC.syscall(_RESTRICT_SELF, rules, 0)
    os.close(rules)
    return done == 0

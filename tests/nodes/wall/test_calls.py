"""What compiled code can and cannot do behind the wall. It is tried on files that the test has made."""

import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest

from nodes.wall import allowed_calls, seccomp
from nodes.wall.settings import PARTS, available
from tests.support import ROOT, require

LIBC_CALLS = """
import ctypes, json, os, struct, sys
from nodes.wall.libraries import Libraries
from nodes.wall.sandbox import Sandbox

libc = ctypes.CDLL(None, use_errno=True)
library, parent = sys.argv[1].encode(), os.getppid()
room = ctypes.create_string_buffer(4096)
read_lock = struct.pack("hhqqi", 0, 0, 0, 0, 0)
results = {}
with Sandbox(Libraries([], [])) as wall:
    wall.raise_outer()
    wall.raise_inner()
    for name, code in json.load(sys.stdin).items():
        file, own = libc.open(library, 0), libc.open(b"own", os.O_CREAT | os.O_RDWR, 0o600)
        assert min(file, own) > 0
        results[name] = eval(code)
print(json.dumps(results), flush=True)
os._exit(0)
"""
REFUSED = {
    "times": "libc.futimens(file, None)",
    "times by path": "libc.utimes(library, None)",
    "mode": "libc.fchmod(file, 0o600)",
    "mode by path": "libc.chmod(library, 0o600)",
    "owner": "libc.fchown(file, -1, -1)",
    "extended attribute": "libc.fsetxattr(file, b'user.note', b'x', 1, 0)",
    "list of attributes": "libc.flistxattr(file, room, 99)",
    "flock": "libc.flock(file, 1)",
    "record lock": "libc.fcntl(file, 6, read_lock)",
    "another's lock": "libc.fcntl(file, 5, read_lock)",
    "lease": "libc.fcntl(file, 1024, 0)",
    "inode flags": "libc.ioctl(file, ctypes.c_ulong(0x80086601), room)",
    "hard link": "libc.link(library, b'link')",
    "symbolic link": "libc.symlink(library, b'link')",
    "truncation": "libc.truncate(library, 0)",
    "removal": "libc.unlink(library)",
    "renaming": "libc.rename(library, b'taken')",
    "watching": "libc.inotify_init1(0)",
    "page cache": "libc.posix_fadvise(file, 0, 0, 4) and -1",
    "free space": "libc.statfs(b'.', room)",
    "shared memory": "libc.shmget(0, 8, 0o600)",
    "socket": "libc.socket(1, 1, 0)",
    "datagrams": "libc.socketpair(1, 2, 0, room)",
    "fork": "libc.fork()",
    "signal": "libc.kill(parent, 0)",
    "another's priority": "libc.getpriority(0, parent)",
    "another process": "libc.access(f'/proc/{parent}'.encode(), 0)",
    "the other nodes' folders": "libc.open(b'..', 0)",
}
ALLOWED = {
    "own times": "libc.futimens(own, struct.pack('4q', 0, 0, 7, 0)) or os.stat('own').st_mtime - 7",
    "own mode": "libc.chmod(b'own', 0o744) or os.stat('own').st_mode & 0o777 ^ 0o744",
    "own lock": "libc.flock(own, 2)",
    "own folders": "libc.mkdir(b'a', 0o700) or libc.rename(b'a', b'b') or libc.rmdir(b'b')",
    "own signal": "libc.kill(os.getpid(), 0)",
    "reading": "libc.read(file, room, 99) - 1",
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    require(available() == PARTS, "a kernel with Landlock and seccomp")
    module = tmp_path_factory.mktemp("lib") / "module.py"
    module.write_text("#")
    done = subprocess.run(
        [sys.executable, "-P", "-c", LIBC_CALLS, module],
        input=json.dumps(REFUSED | ALLOWED),
        env=os.environ | {"PYTHONPATH": f"{ROOT}:{module.parent}"},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", REFUSED)
def test_a_call_that_could_leave_or_find_a_mark_fails(results, name):
    assert results[name] == -1


@pytest.mark.parametrize("name", ALLOWED)
def test_a_node_does_as_it_likes_in_its_own_folder(results, name):
    assert results[name] == 0


def test_every_allowed_call_has_the_kernels_number():
    header = Path(f"/usr/include/{platform.machine()}-linux-gnu/asm/unistd_64.h")
    if not header.exists():
        pytest.skip("needs the kernel's headers for x86-64")
    theirs = dict(re.findall(r"#define __NR_(\w+) (\d+)", header.read_text()))
    names = allowed_calls.for_parent(brokered=True, dials=True)
    assert {name: int(theirs[name]) for name in names} == seccomp.NUMBERS

"""Taking the users' files out of a process's sight, with a mount namespace of its own.

Landlock guards what is in a file, but not its size, its times or where a link points. A node could leave
itself the seed in those during a run, and fetch it in the replay.
"""

import ctypes
import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

_NEW_MOUNTS = 0x20000
_NEW_USERS = 0x10000000
_BIND = 0x1000
_RECURSIVE = 0x4000
_PRIVATE = 0x40000
_SYSTEM = {"bin", "sbin", "usr", "etc", "dev", "proc", "sys", "nix", "lib", "lib32", "lib64", "libx32"}


def hide_other_files(kept: Iterable[Path], aliases: Mapping[Path, Path]) -> None:
    """Outside the system's own folders, leave only `kept`, and links to it by the names in `aliases`.

    It does nothing where Linux gives this user no namespace, as inside a container.
    """
    if sys.platform != "linux" or not _may_part():
        return
    _part()
    tops = [path for path in (*Path("/").iterdir(), Path("/dev/shm")) if path.name not in _SYSTEM]
    sources = {path: os.open(path, os.O_PATH) for path in sorted(kept) if any(map(path.is_relative_to, tops))}
    for top in tops:
        with suppress(OSError):
            if top.is_dir() and not top.is_symlink():
                _mount("tmpfs", top, 0)
    for path, opened in sources.items():  # a folder comes before what is in it
        if not path.exists():
            source = Path(f"/proc/self/fd/{opened}")
            path.parent.mkdir(parents=True, exist_ok=True)
            (path.mkdir if source.is_dir() else path.touch)()
            _mount(str(source), path, _BIND | _RECURSIVE)
        os.close(opened)
    for alias, path in sorted(aliases.items()):
        with suppress(OSError):  # it is there already
            alias.parent.mkdir(parents=True, exist_ok=True)
            alias.symlink_to(path)


def _may_part() -> bool:
    """Tried in a child, because some systems grant the first step and refuse the next, with no way back."""
    if (child := os.fork()) == 0:
        status = 1
        try:
            _part()
            _mount("tmpfs", Path("/dev"), 0)
            _mount("/proc/self/fd/..", Path("/dev"), _BIND | _RECURSIVE)
            status = 0
        finally:
            os._exit(status)
    return os.waitpid(child, 0)[1] == 0


def _part() -> None:
    """From here on, no mount reaches another process."""
    libc = ctypes.CDLL(None)
    user = os.geteuid()
    group = os.getegid()
    if libc.unshare(_NEW_MOUNTS):
        if libc.unshare(_NEW_USERS | _NEW_MOUNTS):
            raise OSError("no namespace")
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
        Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    _mount("none", Path("/"), _PRIVATE | _RECURSIVE)


def _mount(source: str, target: Path, flags: int) -> None:
    if ctypes.CDLL(None).mount(source.encode(), bytes(target), b"tmpfs", ctypes.c_ulong(flags), None):
        raise OSError(f"cannot mount on {target}")

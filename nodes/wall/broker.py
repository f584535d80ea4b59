"""The broker: a process outside the wall, which answers each system call of a node that names a file.

Landlock guards only what is in a file. A node could still learn when another last read a library, how long
another's log is, or which files another has open. So the kernel holds each such call, and asks the broker.
That carries it out on the node's behalf, as far as `nodes.wall.view` allows. Only a call within the node's
own folder is left to the kernel, under Landlock.

The broker also removes the nodes' folders, however their parent has ended.
"""

import ctypes
import errno
import fcntl
import os
import select
import shutil
import signal
import socket
import stat
import struct
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from airlink.host.startup import can_fork
from airlink.host.system import close_all_but, set_process_name
from nodes.wall.hook import WRITING
from nodes.wall.libraries import OWN_MAPS
from nodes.wall.seccomp import NUMBERS
from nodes.wall.view import View

# What the kernel asks, and the requests on a listener: see seccomp_unotify(2).
_NOTIFICATION = struct.Struct("=QIIiIQ6Q")
_RECEIVE = 0xC0502100
_RESPOND = 0xC0182101
_ADD_FILE = 0x40182103
_SET_FLAGS = 0x40082104
_WAKE_ON_SAME_CORE = 1
_CONTINUE = 1
_PR_SET_PTRACER = 0x59616D61

# Linux's own values, which Python lacks on some systems.
_CWD = -100
_NO_FOLLOW = 0x100
_EMPTY_PATH = 0x1000
_PATH_ONLY = 0x200000  # O_PATH

_LONGEST_PATH = 4096
_OWN_PROGRAM = "/proc/self/exe"
# Where `struct stat` has these. The first three, and its length, differ between x86-64 and 64-bit Arm.
_LINKS_AT, _MODE_AT, _OWNER_AT, _STAT_BYTES = (
    (16, 24, 28, 144) if os.uname().machine == "x86_64" else (20, 16, 24, 128)
)
_SIZE = slice(48, 56)
_BLOCKS = slice(64, 72)
_READ = slice(72, 88)
_WRITTEN = slice(88, 104)
_CHANGED = slice(104, 120)
_NAMES = {number: name for name, number in NUMBERS.items()}
_LIBC = ctypes.CDLL(None, use_errno=True)


class Broker:
    """The walled side's handle. Make it before the wall stands."""

    def __init__(self, view: View, scratch: Path) -> None:
        self.line, theirs = socket.socketpair()
        with theirs:
            if not can_fork():
                pid = _start_remover(theirs, scratch)
            elif (pid := os.fork()) == 0:
                _serve(theirs, view, scratch)
        self._pid = pid

    def allow_memory_access(self) -> None:
        """Let it read this process's memory, which Yama leaves to ancestors. A fork must do so again."""
        if sys.platform == "linux":
            _LIBC.prctl(_PR_SET_PTRACER, ctypes.c_ulong(self._pid), None, None, None)

    def send_listener(self, listener: int) -> None:
        """Until then, an import would wait for ever. `socket.send_fds` makes one."""
        try:
            self.line.sendmsg([b"."], [(socket.SOL_SOCKET, socket.SCM_RIGHTS, struct.pack("i", listener))])
        finally:
            os.close(listener)

    def close(self) -> None:
        """It ends when it has removed the folders. From then on, no file opens behind this wall."""
        self.line.shutdown(socket.SHUT_RDWR)
        self.line.close()
        with suppress(ChildProcessError):
            os.waitpid(self._pid, 0)


def _start_remover(line: socket.socket, scratch: Path) -> int:
    """A system with no safe fork has no seccomp either, so a broker would only remove the folders."""
    command = ["sh", "-c", """trap '' INT TERM HUP; read _; exec rm -rf -- "$0" """, str(scratch)]
    streams = [(os.POSIX_SPAWN_DUP2, line.fileno(), stream) for stream in (0, 1, 2)]
    return os.posix_spawn("/bin/sh", command, {"PATH": os.defpath}, file_actions=streams, setpgroup=0)


def _serve(line: socket.socket, view: View, scratch: Path) -> NoReturn:
    try:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)  # it ends with its parent
        close_all_but(2, line.fileno())
        set_process_name("airbed broker")
        waiting = select.poll()
        waiting.register(line, select.POLLIN)
        while True:
            for file, events in waiting.poll():
                if file == line.fileno():
                    data, listeners, *_ = socket.recv_fds(line, 1, 1)
                    if not data:
                        raise SystemExit
                    with suppress(OSError):  # from Linux 6.6
                        fcntl.ioctl(listeners[0], _SET_FLAGS, _WAKE_ON_SAME_CORE)
                    waiting.register(listeners[0], select.POLLIN)
                elif events & select.POLLIN:
                    _answer(file, view)
                else:
                    waiting.unregister(file)
    except Exception:
        traceback.print_exc()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)


def _answer(listener: int, view: View) -> None:
    notification = bytearray(_NOTIFICATION.size)
    with suppress(OSError):  # the node was killed or interrupted meanwhile
        fcntl.ioctl(listener, _RECEIVE, notification)
        ticket, thread, _, number, _, _, *arguments = _NOTIFICATION.unpack(notification)
        try:
            memory = os.open(f"/proc/{thread}/mem", os.O_RDWR)
            try:
                result = _Syscall(view, thread, memory, listener, ticket).emulate(_NAMES[number], arguments)
            finally:
                os.close(memory)
            response = (0, 0, _CONTINUE) if result is None else (result, 0, 0)
        except (OSError, OverflowError) as error:
            response = 0, -(getattr(error, "errno", 0) or errno.EFAULT), 0
        fcntl.ioctl(listener, _RESPOND, struct.pack("=QqiI", ticket, *response))


class _Syscall:
    """One system call. Each method gives its result, or None to leave it to the kernel, or raises OSError."""

    def __init__(self, view: View, thread: int, memory: int, listener: int, ticket: int) -> None:
        self._view = view
        self._thread = thread
        self._memory = memory
        self._listener = listener
        self._ticket = ticket

    def emulate(self, name: str, arguments: list[int]) -> int | None:
        a, b, c, d, *_ = arguments
        match name:
            case "open" | "openat":
                return self._open(*((_CWD, a, b) if name == "open" else (a, b, c)))
            case "stat" | "lstat":
                return self._stat(_CWD, a, b, _NO_FOLLOW if name == "lstat" else 0)
            case "fstat":
                return self._stat(a, 0, b, _EMPTY_PATH)
            case "newfstatat":
                return self._stat(a, b, c, d)
            case "access" | "faccessat" | "faccessat2":
                return self._access(*((_CWD, a, b) if name == "access" else (a, b, c)))
            case "readlink" | "readlinkat":
                return self._read_link(*((_CWD, a, b, c) if name == "readlink" else (a, b, c, d)))
            case "chdir" | "mkdir" | "rmdir" | "unlink":
                self._own(_CWD, a)
            case "mkdirat" | "unlinkat":
                self._own(a, b)
            case "rename" | "renameat":
                for folder, address in ((_CWD, a), (_CWD, b)) if name == "rename" else ((a, b), (c, d)):
                    self._own(folder, address)
            case _:
                return self._change_metadata(name, a, b, c)
        return None

    def _change_metadata(self, name: str, a: int, b: int, c: int) -> int:
        """None is left to the kernel: a thread could change the path meanwhile, and Landlock allows these."""
        if name == "utimensat":
            path = os.fsencode(self._own(a, b))
            return _checked(_LIBC.utimensat(_CWD, path, os.pread(self._memory, 32, c) if c else None, 0))
        if name in ("flock", "fcntl"):
            self._own(a, 0)  # nobody else can want a lock there, so it need not be taken
        else:
            folder, address, mode = {"chmod": (_CWD, a, b), "fchmod": (a, 0, b), "fchmodat": (a, b, c)}[name]
            Path(self._own(folder, address)).chmod(mode & 0o777 | 0o700)  # so that it can be removed
        return 0

    def _open(self, folder: int, address: int, flags: int) -> int | None:
        named = self._named(folder, address)
        if named == OWN_MAPS:
            return self._add_file(f"/proc/{self._thread}/maps", os.O_RDONLY)
        path = self._view.resolve(named, follow=True)
        # Landlock lets O_PATH open anything, should another thread change the path meanwhile.
        if self._view.is_own(path, self._thread) and not flags & _PATH_ONLY:
            self._refuse_detour(named)
            return None
        if path == os.devnull:
            return self._add_file(path, os.O_RDWR)
        if flags & WRITING:
            raise OSError(errno.EACCES, "")
        return self._add_file(self._view.to_read(path), os.O_RDONLY | os.O_NONBLOCK | flags & os.O_DIRECTORY)

    def _add_file(self, path: str, flags: int) -> int:
        """Open a file here, and put it among the node's."""
        file = os.open(path, flags)
        try:
            os.set_blocking(file, True)
            request = bytearray(struct.pack("=QIIII", self._ticket, 0, file, 0, os.O_CLOEXEC))
            number: int = fcntl.ioctl(self._listener, _ADD_FILE, request)
            return number
        finally:
            os.close(file)

    def _stat(self, folder: int, address: int, result: int, flags: int) -> int:
        """A file's status, without what changes when another process reads it or links to it."""
        if flags & _EMPTY_PATH and not self._text(address):
            path = self._descriptor(folder)
            whole, flags = True, 0
        else:
            path = self._looked_for(folder, address, follow=not flags & _NO_FOLLOW)
            whole = self._view.is_own(path, self._thread) or self._view.look_up(path)
            flags = _NO_FOLLOW
        status = ctypes.create_string_buffer(_STAT_BYTES)
        _checked(_LIBC.syscall(NUMBERS["newfstatat"], _CWD, os.fsencode(path), status, flags))
        shown = bytearray(status.raw)
        if not whole:
            for field in (_SIZE, _BLOCKS, _WRITTEN, slice(_OWNER_AT, _OWNER_AT + 8)):
                shown[field] = bytes(field.stop - field.start)
            (mode,) = struct.unpack_from("=I", shown, _MODE_AT)
            struct.pack_into("=I", shown, _MODE_AT, stat.S_IFMT(mode) | 0o555)
        shown[_READ] = shown[_CHANGED] = shown[_WRITTEN]
        struct.pack_into("=I", shown, _LINKS_AT, 1)
        os.pwrite(self._memory, shown, result)
        return 0

    def _access(self, folder: int, address: int, mode: int) -> int:
        path = self._looked_for(folder, address, follow=True)
        if not self._view.is_own(path, self._thread):
            self._view.look_up(path)
            if mode & os.W_OK and path != os.devnull:
                os.lstat(path)
                raise OSError(errno.EACCES, "")
        return _checked(_LIBC.access(os.fsencode(path), mode & 0o7))

    def _read_link(self, folder: int, address: int, result: int, room: int) -> int:
        path = self._named(folder, address)
        if path != _OWN_PROGRAM:  # the broker is a fork, and so has the same
            path = self._view.resolve(path, follow=False)
            if not self._view.is_own(path, self._thread):
                self._view.look_up(path)
        return os.pwrite(self._memory, os.readlink(os.fsencode(path))[:room], result)  # noqa: PTH115

    def _looked_for(self, folder: int, address: int, follow: bool) -> str:
        path = self._view.resolve(self._named(folder, address), follow)
        return self._view.shadowed_file(path) if self._view.is_own(path, self._thread) else path

    def _own(self, folder: int, address: int) -> str:
        """The path, which must lie in the node's own folder. With no address, `folder` is the file itself."""
        named = self._named(folder, address) if address else self._target(folder)
        path = self._view.resolve(named, follow=False)
        if not self._view.is_own(path, self._thread):
            raise OSError(errno.EPERM if not address else errno.EACCES, "")
        self._refuse_detour(named)
        return path

    def _refuse_detour(self, named: str) -> None:
        """On its way to the node's folder, the kernel would show whether those before a `..` exist."""
        before, climbs, _ = named.partition("/..")
        if climbs and not self._view.is_own(before, self._thread):
            raise OSError(errno.ENOENT, "")

    def _named(self, folder: int, address: int) -> str:
        """The absolute path that the call means."""
        if not (text := self._text(address)):
            raise OSError(errno.ENOENT, "")
        return text if text.startswith("/") else f"{self._target(folder)}/{text}"

    def _text(self, address: int) -> str:
        data = os.pread(self._memory, _LONGEST_PATH, address) if address else b""
        return os.fsdecode(data.partition(b"\0")[0])

    def _target(self, file: int) -> str:
        return os.readlink(self._descriptor(file))  # noqa: PTH115

    def _descriptor(self, file: int) -> str:
        """The link to one of the node's open files, or to its working directory."""
        number = ctypes.c_int(file).value
        link = f"/proc/{self._thread}/cwd" if number == _CWD else f"/proc/{self._thread}/fd/{number}"
        if not os.path.lexists(link):
            raise OSError(errno.EBADF, "")
        return link


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), "")
    return result

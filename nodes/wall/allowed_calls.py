"""The system calls that a node may make. Every other one fails, also in compiled code.

A call belongs here only if it cannot change, or show, anything that another node could change. Calls that
name a file could, so the kernel passes them to the broker (`nodes.wall.broker`).
"""

from socket import AF_INET, AF_INET6, SOCK_STREAM

from nodes.wall.seccomp import ALLOW, ASK_BROKER, REFUSE, SKIP, UNKNOWN, Argument, Rule, Rules

_MEMORY = "brk mmap munmap mprotect mremap madvise msync memfd_create membarrier"
_OPEN_FILES = (
    "read write readv writev pread64 pwrite64 lseek close close_range dup dup2 dup3 ftruncate fsync "
    "fdatasync sendfile getdents64 getcwd fchdir umask"
)
_OPEN_PIPES_AND_SOCKETS = (
    "pipe pipe2 eventfd2 poll ppoll select pselect6 epoll_create1 epoll_ctl epoll_wait epoll_pwait sendto "
    "recvfrom sendmsg recvmsg shutdown getsockopt setsockopt getsockname getpeername"
)
_THREADS_AND_SIGNALS = (
    "set_robust_list set_tid_address rseq arch_prctl sched_yield exit exit_group wait4 rt_sigaction "
    "rt_sigprocmask rt_sigreturn rt_sigsuspend rt_sigtimedwait sigaltstack restart_syscall"
)
_TIME = (
    "clock_gettime clock_getres gettimeofday time times getrusage nanosleep clock_nanosleep alarm setitimer "
    "getitimer pause"
)
_FACTS = (
    "getpid getppid gettid getpgrp getuid geteuid getgid getegid getgroups uname sysinfo getcpu getrandom "
    "sched_getaffinity sched_getparam sched_getscheduler sched_get_priority_max sched_get_priority_min"
)
_BY_PATH = (
    "open openat stat lstat fstat newfstatat access faccessat faccessat2 readlink readlinkat chdir mkdir "
    "mkdirat rmdir unlink unlinkat rename renameat"
)
_METADATA = "chmod fchmod fchmodat utimensat flock"  # Landlock does not govern these
_SCHEDULING = "sched_setscheduler sched_setaffinity"  # others could see it, and libraries abort if it fails
_WITH_AN_OLDER_FORM = "clone3 statx openat2 renameat2"
_FOR_A_PARENT = (
    "clone kill tgkill setsid prctl seccomp landlock_create_ruleset landlock_add_rule landlock_restrict_self"
)

# Values of arguments, which are the same on both kinds of machine.
_DESCRIPTOR_COMMANDS = (0, 1, 2, 3, 4, 1030)  # of fcntl: duplicate, and get or set its flags
_LOCK_COMMANDS = (6, 7)
# Of ioctl: is it a terminal, and how wide; bytes waiting; blocking; inherited or not.
_DESCRIPTOR_REQUESTS = (0x5401, 0x802C542A, 0x5413, 0x541B, 0x5421, 0x5450, 0x5451)
_THREAD_NAME = (15, 16)  # of prctl
_NEW_THREAD = 0x10000
_PRIVATE_FUTEX = 0x80
_FUTEX_WAITS = (0, 9)
_STREAM = Argument(1, SOCK_STREAM, 0xF)


def for_node(process: int) -> Rules:
    """The last filter of the node with that process id. Its parent's filter sends files to the broker."""
    itself = _if_one_of(0, (process,))
    return _common(ALLOW, ALLOW) | {"kill": itself, "tgkill": itself}


def for_parent(brokered: bool, dials: bool) -> Rules:
    """For a process that goes on to fork nodes, or to become one. If it `dials`, they can reach an air."""
    rules = _common(ASK_BROKER, ASK_BROKER) if brokered else _common(ALLOW, REFUSE)
    if dials:
        rules["socket"] = [([Argument(0, family), _STREAM], ALLOW) for family in (AF_INET, AF_INET6)]
        rules |= _always(ALLOW, "connect")
    return rules | _always(ALLOW, _FOR_A_PARENT)


def _common(by_path: int, metadata: int) -> dict[str, list[Rule]]:
    return {
        **_always(ALLOW, _MEMORY, _OPEN_FILES, _OPEN_PIPES_AND_SOCKETS, _THREADS_AND_SIGNALS, _TIME, _FACTS),
        **_always(by_path, _BY_PATH),
        **_always(metadata, _METADATA),
        **_always(SKIP, _SCHEDULING),
        **_always(UNKNOWN, _WITH_AN_OLDER_FORM),
        "fcntl": _if_one_of(1, _DESCRIPTOR_COMMANDS) + _if_one_of(1, _LOCK_COMMANDS, metadata),
        "ioctl": _if_one_of(1, _DESCRIPTOR_REQUESTS),
        "prctl": _if_one_of(0, _THREAD_NAME),
        "prlimit64": _if_one_of(0, (0,)),  # its own
        "clone": [([Argument(0, _NEW_THREAD, _NEW_THREAD)], ALLOW)],
        "socketpair": [([_STREAM], ALLOW)],  # one for datagrams could send to any address
        # A futex that is not private, in a library's file, would wake the other nodes that wait there.
        "futex": [
            ([Argument(1, _PRIVATE_FUTEX, _PRIVATE_FUTEX)], ALLOW),
            *(([Argument(1, wait, _PRIVATE_FUTEX - 1)], ALLOW) for wait in _FUTEX_WAITS),
        ],
    }


def _always(answer: int, *groups: str) -> dict[str, list[Rule]]:
    return {name: [((), answer)] for group in groups for name in group.split()}


def _if_one_of(place: int, values: tuple[int, ...], answer: int = ALLOW) -> list[Rule]:
    return [([Argument(place, value)], answer) for value in values]

"""Seccomp, by which Linux puts each system call to a filter. `nodes.wall.allowed_calls` has the rules.

A filter binds the calling thread for good, and the threads and processes that it starts later. Where several
filters stand, the strictest answer counts.
"""

import ctypes
import errno
import platform
import struct
import sys
from collections.abc import Mapping, Sequence
from typing import NamedTuple

ALLOW = 0x7FFF0000
ASK_BROKER = 0x7FC00000  # the call waits for whoever holds the filter's listener
REFUSE = 0x00050000 | errno.EPERM
SKIP = 0x00050000  # it succeeds, and does nothing
UNKNOWN = 0x00050000 | errno.ENOSYS  # so that the C library tries an older call

# Each call's name, with its numbers on x86-64 and on 64-bit Arm, which lacks the oldest.
_TABLE = """
access:21: alarm:37: arch_prctl:158: brk:12:214 chdir:80:49 chmod:90: clock_getres:229:114
clock_gettime:228:113 clock_nanosleep:230:115 clone:56:220 clone3:435:435 close:3:57 close_range:436:436
connect:42:203 dup:32:23 dup2:33: dup3:292:24 epoll_create1:291:20 epoll_ctl:233:21 epoll_pwait:281:22
epoll_wait:232: eventfd2:290:19 exit:60:93 exit_group:231:94 faccessat:269:48 faccessat2:439:439 fchdir:81:50
fchmod:91:52 fchmodat:268:53 fcntl:72:25 fdatasync:75:83 flock:73:32 fstat:5:80 fsync:74:82 ftruncate:77:46
futex:202:98 getcpu:309:168 getcwd:79:17 getdents64:217:61 getegid:108:177 geteuid:107:175 getgid:104:176
getgroups:115:158 getitimer:36:102 getpeername:52:205 getpgrp:111: getpid:39:172 getppid:110:173
getrandom:318:278 getrusage:98:165 getsockname:51:204 getsockopt:55:209 gettid:186:178 gettimeofday:96:169
getuid:102:174 ioctl:16:29 kill:62:129 landlock_add_rule:445:445 landlock_create_ruleset:444:444
landlock_restrict_self:446:446 lseek:8:62 lstat:6: madvise:28:233 membarrier:324:283 memfd_create:319:279
mkdir:83: mkdirat:258:34 mmap:9:222 mprotect:10:226 mremap:25:216 msync:26:227 munmap:11:215 nanosleep:35:101
newfstatat:262:79 open:2: openat:257:56 openat2:437:437 pause:34: pipe:22: pipe2:293:59 poll:7: ppoll:271:73
prctl:157:167 pread64:17:67 prlimit64:302:261 pselect6:270:72 pwrite64:18:68 read:0:63 readlink:89:
readlinkat:267:78 readv:19:65 recvfrom:45:207 recvmsg:47:212 rename:82: renameat:264:38 renameat2:316:276
restart_syscall:219:128 rmdir:84: rseq:334:293 rt_sigaction:13:134 rt_sigprocmask:14:135 rt_sigreturn:15:139
rt_sigsuspend:130:133 rt_sigtimedwait:128:137 sched_get_priority_max:146:125 sched_get_priority_min:147:126
sched_getaffinity:204:123 sched_getparam:143:121 sched_getscheduler:145:120 sched_setaffinity:203:122
sched_setscheduler:144:119 sched_yield:24:124 seccomp:317:277 select:23: sendfile:40:71 sendmsg:46:211
sendto:44:206 set_robust_list:273:99 set_tid_address:218:96 setitimer:38:103 setsid:112:157 setsockopt:54:208
shutdown:48:210 sigaltstack:131:132 socket:41:198 socketpair:53:199 stat:4: statx:332:291 sysinfo:99:179
tgkill:234:131 time:201: times:100:153 umask:95:166 uname:63:160 unlink:87: unlinkat:263:35 utimensat:280:88
wait4:61:260 write:1:64 writev:20:66
"""
_MACHINES = {"x86_64": (1, 0xC000003E), "aarch64": (2, 0xC00000B7)}  # the column above, and the kernel's tag
SUPPORTED = sys.platform == "linux" and sys.maxsize > 2**32 and platform.machine() in _MACHINES
_COLUMN, _TAG = _MACHINES.get(platform.machine(), _MACHINES["x86_64"])
NUMBERS = {row[0]: int(row[_COLUMN]) for entry in _TABLE.split() if (row := entry.split(":"))[_COLUMN]}

_LOAD = 0x20
_AND = 0x54
_IF_EQUAL = 0x15
_RETURN = 0x06
_NUMBER_AT, _TAG_AT, _ARGUMENTS_AT = 0, 4, 16  # in what a filter is shown
_SET_FILTER = 1
_WITH_LISTENER = 8
_PR_SET_NO_NEW_PRIVS = 38
_LIBC = ctypes.CDLL(None)

_Instruction = tuple[int, int, int, int]  # what to do, how far to jump if true and if false, and a value


class Argument(NamedTuple):
    """A condition: these bits of the call's argument, counted from 0, have that value."""

    place: int
    value: int
    bits: int = 0xFFFFFFFF


Rule = tuple[Sequence[Argument], int]  # conditions that must all hold, and the answer then
Rules = Mapping[str, Sequence[Rule]]  # by call; the first that holds decides


def compile_filter(rules: Rules, otherwise: int = REFUSE) -> bytes:
    program = [(_LOAD, 0, 0, _TAG_AT), (_IF_EQUAL, 1, 0, _TAG), (_RETURN, 0, 0, REFUSE)]
    program.append((_LOAD, 0, 0, _NUMBER_AT))
    for name, own in rules.items():
        if name in NUMBERS:
            block = [line for rule in own for line in _compile_rule(rule)] + [(_RETURN, 0, 0, otherwise)]
            program += [(_IF_EQUAL, 0, len(block), NUMBERS[name]), *block]
    program.append((_RETURN, 0, 0, otherwise))
    return b"".join(struct.pack("=HBBI", *line) for line in program)


def _compile_rule(rule: Rule) -> list[_Instruction]:
    conditions, answer = rule
    lines = [(_RETURN, 0, 0, answer)]
    for place, value, bits in conditions:
        load = (_LOAD, 0, 0, _ARGUMENTS_AT + 8 * place)
        lines = [load, (_AND, 0, 0, bits), (_IF_EQUAL, 0, len(lines), value), *lines]
    return lines


def install(program: bytes, listen: bool = False) -> int | None:
    """None if the kernel has not taken it. Else, with `listen`, the file on which a broker is asked."""
    if not SUPPORTED:
        return None
    set_no_new_privs()
    address = ctypes.cast(ctypes.c_char_p(program), ctypes.c_void_p).value
    described = struct.pack("HP", len(program) // 8, address)
    answer: int = _LIBC.syscall(NUMBERS["seccomp"], _SET_FILTER, _WITH_LISTENER if listen else 0, described)
    return None if answer < 0 else answer


def set_no_new_privs() -> None:
    """Linux lets a thread confine itself only after this."""
    _LIBC.prctl(_PR_SET_NO_NEW_PRIVS, ctypes.c_ulong(1), None, None, None)

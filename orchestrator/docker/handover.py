"""How the audit's container learns what became of the run in the orchestrator's.

The audit replays the scheme, so it cannot share a container with the Docker socket. The two meet at a
ticket: a file of JSON lines, under a name that is new with each set of keys. It is locked while the
orchestrator lives, so the audit also learns of an orchestrator that was killed.

The ticket has a volume of its own, because Docker Desktop does not keep a lock on a file of the host. A Swarm
stack would leave a volume behind, so it has the ticket in the runs' folder.
"""

import fcntl
import json
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from airlink.errors import BadInput, RunFailed
from airlink.host.files import cannot_write
from airlink.host.writers import lock
from orchestrator.docker.topology import KEYS, RUNS, TICKETS, TOKEN

_VOLUME = Path(TICKETS)
_VARIABLE = "AIRBED_TICKET"
_POLL_S = 0.2


@dataclass
class RunOutcome:
    status: int | None = None  # of the orchestrator; None if its container was killed
    folder: str | None = None  # of a run that is to be audited
    fair: bool = False


def ticket_path() -> Path:
    folder = _VOLUME if _VOLUME.is_mount() else Path(RUNS)
    return folder / f".ticket-{Path(KEYS, TOKEN).read_text().strip()}"


def open_volume() -> None:
    """As root, whose volume it is: let the owner of the runs write to it."""
    if _VOLUME.is_mount():
        _VOLUME.chmod(0o777)


def supervise(command: Sequence[str], path: Path) -> int:
    """Run the orchestrator, with its output and its exit status copied to the ticket."""
    draft = path.with_suffix(".new")
    with _writing(path), draft.open("ab", buffering=0) as ticket:
        if not lock(ticket.fileno()):
            draft.unlink()
            raise BadInput(
                f"The file system of {path.parent} has no locks, and the audit's container needs one to "
                "learn of the run's end. Put the stack's folder on a local disk."
            )
        draft.replace(path)
        child = subprocess.Popen(
            command,
            env=os.environ | {_VARIABLE: str(ticket.fileno())},
            pass_fds=[ticket.fileno()],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: child.terminate())
        for line in child.stdout or ():
            print(line, end="", flush=True)
            _note(ticket.fileno(), said=line)
        status = child.wait()
        status = status if status >= 0 else 128 - status
        _note(ticket.fileno(), status=status)
    return status


def in_a_stack() -> bool:
    """Whether this is the orchestrator of a Compose file or a Swarm stack, whose nodes are containers."""
    return bool(os.environ.get(_VARIABLE))


def hand_over(folder: Path, fair: bool) -> bool:
    """Leave the audit of this run to another container, if one is waiting to do it."""
    if ticket := os.environ.get(_VARIABLE):
        with _writing(Path(RUNS)):
            _note(int(ticket), folder=str(folder.resolve()), fair=fair)
    return bool(ticket)


def follow(path: Path, wait_s: float, relay: Callable[[str], object]) -> RunOutcome:
    """Wait `wait_s` for the orchestrator to start, and then until it ends. `relay` gets its lines."""
    deadline = time.monotonic() + wait_s
    while not path.exists():
        if time.monotonic() > deadline:
            raise RunFailed(f"No orchestrator has started within {wait_s:g} s, so there is no run to audit.")
        time.sleep(_POLL_S)
    outcome = RunOutcome()
    rest = b""
    over = False
    with path.open("rb") as ticket:
        path.unlink()  # a ticket serves once
        while not over:
            time.sleep(_POLL_S)
            over = _is_free(ticket)
            *lines, rest = (rest + ticket.read()).split(b"\n")
            for entry in map(json.loads, lines):
                if said := entry.pop("said", ""):
                    relay(said.removesuffix("\n"))
                vars(outcome).update(entry)
    return outcome


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error) from None


def _note(ticket: int, **entry: Any) -> None:
    os.write(ticket, json.dumps(entry).encode() + b"\n")


def _is_free(ticket: BinaryIO) -> bool:
    try:
        fcntl.flock(ticket, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True

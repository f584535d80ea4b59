"""The memory back end in a fork, for a run whose conductor has to stay in this process.

A user's scheme never runs in the command's own process, which may go on to audit it.
"""

from concurrent.futures import wait
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path

from airbed.running.pools import forks
from airlink.states import FaultKind
from airlink.wire.codec import decode, encode
from airlink.wire.control import Finish, Suspend
from orchestrator.launchers.base import Launcher
from orchestrator.launchers.memory import Memory
from orchestrator.plan import Plan

_POLL_S = 0.1
_EXIT_S = 2.0
_REQUEST = b"?"
_UNDO = b"!"  # it is followed by the `Suspend` that has ended


class MemoryInSubprocess(Launcher):
    def __init__(self, plan: Plan, folder: Path) -> None:
        super().__init__()
        self._plan = plan
        self._folder = folder

    def launch(self) -> None:
        self._pipe, theirs = map(self.cleanup.enter_context, Pipe())
        self._served = self.cleanup.enter_context(forks(1)).submit(
            _serve, self._plan, self._folder, theirs.fileno()
        )
        self.cleanup.callback(wait, [self._served], _EXIT_S)
        self.cleanup.callback(self.send_ahead, Finish())
        theirs.close()  # the fork has it by now

    def send_ahead(self, request: object) -> None:
        self._send(_REQUEST + encode(request))

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._send(_UNDO + encode(Suspend(nodes, how)))

    def answer_to(self, request: object) -> object:
        with suppress(EOFError, OSError):
            while not self._served.done():
                if self._pipe.poll(_POLL_S):
                    return decode(self._pipe.recv_bytes())
        return self._served.result(_EXIT_S + self._plan.air_settings.timeout_s)  # it raises what went wrong

    def _send(self, data: bytes) -> None:
        with suppress(OSError):  # the next answer says why the fork has gone
            self._pipe.send_bytes(data)


def _serve(plan: Plan, folder: Path, file: int) -> None:
    pipe = Connection(file)
    with Memory(plan, folder) as launcher:
        while True:
            data = pipe.recv_bytes()
            message = decode(data[1:])
            if isinstance(message, Finish):
                return
            if data.startswith(_UNDO) and isinstance(message, Suspend):
                launcher.undo(message.how, message.nodes)
            else:
                pipe.send_bytes(encode(launcher.answer_to(message)))

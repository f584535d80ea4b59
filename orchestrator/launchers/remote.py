"""An air at the other end of a socket. On its own, this serves roles that somebody else has started."""

import os

from airlink.errors import AirbedError, RunFailed
from airlink.names import ORCHESTRATOR
from airlink.sockets.connection import AirConnection
from airlink.sockets.keys import Credentials
from airlink.version import VERSION
from airlink.wire.control import Done, Finish
from airlink.wire.messages import Beat, Bye, Hello
from airlink.wire.times import AskTimes, BatchTimes, Frozen, Stalled
from orchestrator.launchers.base import Launcher

_POLL_S = 0.05
_BEAT_S = 1.0


class Remote(Launcher):
    can_kill = False

    def __init__(
        self, address: str, credentials: Credentials, join_timeout_s: float, timeout_s: float
    ) -> None:
        super().__init__()
        self.address = address
        self._credentials = credentials
        self._join_timeout_s = join_timeout_s
        self._patience_s = 2 * max(timeout_s, 3 * _BEAT_S)
        self._hello = Hello(ORCHESTRATOR, VERSION, os.urandom(16))
        self._spoke_at = 0.0

    def launch(self) -> None:
        self._connection = connection = AirConnection(self.address, self._credentials)
        self.cleanup.callback(connection.close)
        deadline = connection.clock() + self._join_timeout_s
        while not connection.dial(deadline - connection.clock()):
            if trouble := self.air_failure():
                raise RunFailed(trouble)
            if connection.clock() > deadline:
                raise RunFailed(
                    f"No air at {connection.address} after {self._join_timeout_s:g} s: {connection.trouble}."
                )
        connection.send(self._hello)
        answer = connection.receive(self._patience_s)
        if not isinstance(answer, Beat):
            raise RunFailed(
                answer.reason if isinstance(answer, Bye) else f"The air at {connection.address} is silent."
            )
        self.cleanup.push(self._finish)

    def air_failure(self) -> str | None:
        """What happened, if the air is known to have exited."""

    def keep_alive(self) -> None:
        """Tell the air that the orchestrator is still there, during slow work of its own."""
        self._connection.send(self._hello)

    def times(self) -> BatchTimes:
        return self.ask(AskTimes(), BatchTimes)

    def freeze(self, nodes: tuple[str, ...], seconds: float) -> None:
        super().freeze(nodes, seconds)
        if self.can_kill:  # else nothing has stopped them
            self.ask(Frozen(nodes, seconds * 1000), Done)

    def send_ahead(self, request: object) -> None:
        self._connection.send(request)
        self._spoke_at = self._connection.clock()

    def answer_to(self, request: object) -> object:
        connection = self._connection
        clock = self._connection.clock
        heard_at = clock()
        while True:
            if clock() - self._spoke_at > _BEAT_S:
                self._spoke_at = clock()
                self.keep_alive()
            message = connection.receive(min(_POLL_S, self.thaw() + 0.001))
            if lost := message is None and not connection.connected:
                message = connection.receive(0)  # its last words may have come in the meantime
            if isinstance(message, Stalled):
                self.stalled(message)
            elif message is not None and not isinstance(message, Beat):
                return message
            now = clock()
            if message is not None:
                heard_at = now
            elif lost:
                raise RunFailed(self.air_failure() or f"The air at {connection.address} has gone.")
            elif now - heard_at > self._patience_s:
                raise RunFailed(
                    f"The air at {connection.address} has been silent for {self._patience_s:g} s."
                )

    def _finish(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Have the air dismiss the nodes. Closing the connection lingers until this is sent."""
        why = str(error).partition("\n")[0] if isinstance(error, AirbedError) else "it was interrupted."
        self._connection.send(Finish(f"The run has stopped: {why}" if error else ""))

"""The server's copy of the run: its state and its history, and the way back for commands.

A viewer has no queue. It reads the history from where it has got to, so one that stalls costs no memory.
"""

import asyncio
from array import array
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from airbed.live import link

_GONE = "The run's process has gone."
_OVER = link.Answer(409, "The run is over.")


class Relay:
    def __init__(self, opening: link.Opening, writer: asyncio.StreamWriter) -> None:
        self.network = opening.network
        self.state = opening.state
        self._writer = writer
        self._columns = [array("d") for _ in range(2 + opening.network.uplink)]
        self._changed = asyncio.Condition()
        self._unanswered: deque[asyncio.Future[link.Answer]] = deque()

    @property
    def scored(self) -> int:
        return len(self._columns[0])

    def history(self, first: int) -> dict[str, list[float]]:
        """Each rate's values from this iteration on."""
        names = ("sum_rate", "weakest_ue_rate", "uplink_sum_rate")
        return {name: column[first:].tolist() for name, column in zip(names, self._columns, strict=False)}

    async def follow(self, reader: asyncio.StreamReader) -> None:
        """Until the run is over."""
        while not self.state.is_over:
            try:
                message = link.FROM_RUN.decode(await reader.readuntil())
            except (asyncio.IncompleteReadError, OSError):
                gone = replace(self.state, status=link.Status.FAILED, error=_GONE, paused=False)
                message = link.Update(gone, [])
            if isinstance(message, link.Answer):
                self._unanswered.popleft().set_result(message)
                continue
            for point in message.points:
                for column, value in zip(self._columns, point, strict=True):
                    column.append(value)
            self.state = message.state
            async with self._changed:
                self._changed.notify_all()
        while self._unanswered:
            self._unanswered.popleft().set_result(_OVER)

    async def until(self, holds: Callable[[], bool], wait_s: float) -> bool:
        """Whether that holds of the state within this time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s), self._changed:
                await self._changed.wait_for(holds)
        return holds()

    async def send(self, command: link.NewFault | link.Control, wait_s: float) -> link.Answer:
        if self.state.is_over:
            return _OVER
        answer: asyncio.Future[link.Answer] = asyncio.get_running_loop().create_future()
        self._unanswered.append(answer)
        self._writer.write(link.line(command))
        try:
            return await asyncio.wait_for(asyncio.shield(answer), wait_s)
        except TimeoutError:
            return link.Answer(504, f"The run has not answered in {wait_s:g} s. It may yet do this.")

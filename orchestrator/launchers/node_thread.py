"""The thread in which a user's scheme runs where nodes are objects, and have no process to lose.

The wall stands around this thread, and not around the air's, which opens the run's files. The air's thread
waits for it, with the run's time-outs.
"""

import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

from airlink.errors import RunFailed
from airlink.host.clock import WakingClock
from airlink.wire.messages import Slot
from orchestrator.plan import Plan

Outcome = TypeVar("Outcome")
_POLL_S = 0.2


class NodeThread:
    """A context manager. Only the end of this process stops a thread that hangs."""

    def __init__(self, plan: Plan) -> None:
        self.busy: tuple[str, Slot] | None = None  # the order that a node is carrying out
        self._plan = plan
        self._work: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._done: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._clock = WakingClock()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._work.put(None)
        sys.stdout.flush()

    def call(self, work: Callable[[], Outcome]) -> Outcome:
        """Raises RunFailed if the scheme hangs, but waits for a debugger."""
        self._work.put(work)
        doing = self.busy
        since = self._clock()
        while True:
            with suppress(Empty):
                outcome: Outcome
                outcome, error = self._done.get(timeout=_POLL_S)
                break
            sys.stdout.flush()
            stack = traceback.extract_stack(sys._current_frames()[self._thread.ident or 0])
            if self.busy != doing or any(Path(entry.filename).name == "bdb.py" for entry in stack):
                doing = self.busy
                since = self._clock()
            self._check_patience(self._clock() - since, stack)
        if error:
            raise error
        return outcome

    def _check_patience(self, waited_s: float, stack: traceback.StackSummary) -> None:
        plan = self._plan
        who, limit_s, key = "The scheme is still loading", plan.join_timeout_s, "join_timeout_s"
        if busy := self.busy:
            who, limit_s, key = (
                f"{busy[0]} has not answered in {busy[1]}",
                plan.air_settings.timeout_s,
                "timeout_s",
            )
        if waited_s > limit_s:
            own = [entry for entry in stack if entry.filename == plan.source.path] or stack[-3:]
            where = "".join(traceback.format_list(own)).rstrip()
            raise RunFailed(f"{who} after {limit_s:g} s (run.{key}). It is at:\n{where}")

    def _serve(self) -> None:
        while work := self._work.get():
            try:
                self._done.put((work(), None))
            except BaseException as error:
                self._done.put((None, error))

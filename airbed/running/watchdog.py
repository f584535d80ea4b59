"""Time-outs for a user's scheme on the back ends where nodes are objects, and have no process to lose."""

import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from typing import TypeVar

from airlink.errors import RunFailed
from airlink.host.clock import WakingClock
from orchestrator.launchers.memory import Memory
from orchestrator.plan import Plan

Outcome = TypeVar("Outcome")
_POLL_S = 0.2


def watched(work: Callable[[], Outcome], launcher: Memory, plan: Plan) -> Outcome:
    """Do the work in a thread. Raises RunFailed if the scheme hangs, but waits for a debugger.

    Only the end of this process stops a thread that hangs.
    """
    future: Future[Outcome] = Future()

    def carry_out() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=carry_out, daemon=True)
    clock = WakingClock()
    thread.start()
    doing = None
    since = clock()
    while not wait([future], _POLL_S).done:
        sys.stdout.flush()
        now = clock()
        busy = launcher.busy
        loading = not launcher.loaded
        if (busy, loading) != doing or not (busy or loading):
            doing = (busy, loading)
            since = now
        limit_s, key = (
            (plan.join_timeout_s, "join_timeout_s") if loading else (plan.air_settings.timeout_s, "timeout_s")
        )
        if now - since > limit_s and (frame := sys._current_frames().get(thread.ident or 0)):
            stack = traceback.extract_stack(frame)
            if any(Path(entry.filename).name == "bdb.py" for entry in stack):
                since = now
                continue
            who = f"{busy[0]} has not answered in {busy[1]}" if busy else "The scheme is still loading"
            own = [entry for entry in stack if entry.filename == plan.source.path] or stack[-3:]
            where = "".join(traceback.format_list(own)).rstrip()
            raise RunFailed(f"{who} after {limit_s:g} s (run.{key}). It is at:\n{where}")
    sys.stdout.flush()
    return future.result()

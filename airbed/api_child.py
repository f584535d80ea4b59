"""The process in which `airbed.run` runs its job.

It reads one JSON request from standard input, and writes one JSON answer to an open file. Its
arguments are the caller's process id, that file's descriptor, and the seconds it has to wind down.
"""

import json
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

from airlink.errors import AirbedError, BadInput
from airlink.values import from_plain

_WATCH_S = 0.2


def main() -> None:
    caller, answer_fd, grace_s = map(int, sys.argv[1:])
    os.set_inheritable(answer_fd, False)
    stops = {signal.SIGTERM, signal.SIGINT}
    for stop in stops:
        signal.signal(stop, signal.default_int_handler)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, stops)  # the calling thread may have blocked them
    threading.Thread(target=_follow, args=(caller, grace_s), daemon=True).start()
    answer: dict[str, Any]
    try:
        answer = {"folder": str(_run(json.load(sys.stdin.buffer, object_hook=_dates_and_tables)))}
    except (AirbedError, KeyboardInterrupt) as error:
        answer = {"error": str(error) or "Interrupted.", "bad_input": isinstance(error, BadInput)}
    with os.fdopen(answer_fd, "w") as file:
        json.dump(answer, file)


def _dates_and_tables(table: dict[str, Any]) -> Any:
    if list(table) == ["$table"]:
        return dict(table["$table"])
    return from_plain(table) if list(table) in (["$datetime"], ["$date"], ["$time"]) else table


def _run(request: dict[str, Any]) -> Path:
    from airbed.config.scenario_io import load_scenario  # slow to import, and an interrupt may come meanwhile
    from airbed.running import lifecycle

    file, out = (request[key] and Path(request[key]) for key in ("scenario", "out"))
    scenario = load_scenario(file, request["settings"], request["faults"])
    scenario._setups_in_scratch = request.get("setups_in_scratch", False)
    wishes = lifecycle.Request(
        out=out,
        quiet=not request["progress"],
        table=False,
        audit=request["audit"],
        fair=request["fair"],
        force=request.get("force", False),
    )
    return lifecycle.run(scenario, wishes).folder.path.resolve()


def _follow(caller: int, grace_s: int) -> None:
    """When the caller dies, interrupt the run. If that does not end it, kill all that it started."""
    while os.getppid() == caller:
        time.sleep(_WATCH_S)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(grace_s)
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    main()

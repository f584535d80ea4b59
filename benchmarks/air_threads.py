"""The processor time that each of the air's threads takes in an iteration, as Linux counts it.

It watches the command from outside, so it measures a release just as it does this checkout.
"""

import json
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

WARM_UP = 2  # iterations
PATIENCE_S = 900


class AirTimes(NamedTuple):
    """Each in ms per iteration."""

    main: float
    busiest_zeromq: float
    other_threads: float  # the rest of ZeroMQ's, and those that multiply and draw noise
    machine: float  # all processes together

    def __str__(self):
        return ", ".join(f"{name.replace('_', ' ')} {ms:.0f} ms" for name, ms in self._asdict().items())

    @property
    def serial(self):
        """What no further core can shorten, if these two never overlap."""
        return self.main + self.busiest_zeromq


def air_times(airbed, bs, ues, iterations):
    """`airbed` is the command. The time is that between two scores, over this many iterations."""
    last = WARM_UP + iterations
    with tempfile.TemporaryDirectory() as out:
        sizes = f"--bs={bs}", f"--ues={ues}", f"--iterations={last + 2}"
        command = [*airbed, "run", "--seed=1", f"--out={out}", *sizes]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            try:
                samples = []
                for event in follow(Path(out, "events.jsonl"), run):
                    if event["event"] == "ready":
                        air = event["pids"]["air"]
                    elif "phase" in event and "sum_rate" in event and event["iteration"] in (WARM_UP, last):
                        samples.append(spent_ms(air))
            finally:
                run.terminate()
    before, after = samples
    each = {key: (after[key] - before.get(key, 0)) / iterations for key in after}
    main = each[str(air)]
    busiest = max(ms for key, ms in each.items() if key.startswith("ZMQ"))
    return AirTimes(main, busiest, each["air"] - main - busiest, each["machine"])


def follow(path, run):
    """The events as they are written."""
    deadline = time.monotonic() + PATIENCE_S
    seen = 0
    while run.poll() is None and time.monotonic() < deadline:
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        yield from map(json.loads, lines[seen:])
        seen = len(lines)
        time.sleep(0.01)


def spent_ms(pid):
    """By the main thread's number and by each ZeroMQ thread's name, and for "air" and "machine" in all."""
    spent = {"air": 1000 * sum(psutil.Process(pid).cpu_times()[:2])}
    machine = psutil.cpu_times()
    spent["machine"] = 1000 * (machine.user + machine.system + machine.softirq)
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(OSError):  # one that multiplies has ended
            name = (thread / "comm").read_text()
            nanoseconds = int((thread / "schedstat").read_text().split()[0])
            spent[name if name.startswith("ZMQ") else thread.name] = nanoseconds / 1e6
    return spent

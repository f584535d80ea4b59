"""A process that removes a run's containers, networks and volumes when its standard input closes.

That happens however the orchestrator ends, even by SIGKILL, and a second Ctrl-C cannot cut it short.
"""

import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from airlink.errors import AirbedError
from airlink.host.system import start_python
from orchestrator.docker.client import RUN_LABEL, asked_to, connect, remove_labelled

_SWEEPS = 20
_SETTLE_S = 2.0  # for calls that a killed orchestrator left under way
_PATIENCE_S = 600


@contextmanager
def cleanup_process(run: str) -> Iterator[None]:
    process = start_python(
        __name__, run, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
    )
    try:
        yield
    finally:
        with suppress(subprocess.TimeoutExpired):
            process.communicate(b"settled", _PATIENCE_S)


def main() -> int:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    label = f"{RUN_LABEL}={sys.argv[1]}"
    try:
        # It finds the engine now, as the run has. By the end, the user may have changed Docker's context.
        with connect() as api, asked_to("remove the run's containers"):
            pause_s = 0 if sys.stdin.buffer.read() else _SETTLE_S
            for _ in range(_SWEEPS):
                time.sleep(pause_s)
                if not remove_labelled(api, label, lambda kind, labels: True):
                    return 0
    except AirbedError as error:
        print(error, file=sys.stderr)
    print(f"Some containers, networks or volumes with the label {label} are left.", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())

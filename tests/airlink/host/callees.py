"""What `test_child.py` calls in a child. It imports little, so that each child starts quickly."""

import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from airlink.errors import BadInput, RunFailed


@dataclass(frozen=True)
class Sample:
    text: str
    data: bytes
    numbers: tuple[int, float]


def echo(sample: Sample):
    assert isinstance(sample, Sample)
    threading.Thread(target=time.sleep, args=(600,)).start()  # it must not keep the child
    return sample


def refuse(bad_input: bool):
    raise (BadInput if bad_input else RunFailed)("It cannot be done.")


def letters(count: int):
    return "x" * count


def leave(status: int):
    os._exit(status)


def seed_in_environment():
    return os.environ.get("AIRBED_SEED", "none")


def hang_with_a_child():
    print(os.getpid(), subprocess.Popen(["sleep", "600"]).pid, flush=True)
    time.sleep(600)


def wait_for_the_end(note: str):
    """It notes a SIGTERM, and then lingers."""
    signal.signal(signal.SIGTERM, lambda *_: Path(note).touch())
    print(os.getpid(), file=sys.stdout, flush=True)
    time.sleep(600)

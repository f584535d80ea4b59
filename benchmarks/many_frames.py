"""How much the air's memory grows when a node sends one message of 640 MiB. Linux only.

    python benchmarks/many_frames.py [AIRBED]

AIRBED is the `airbed` command to measure, such as that of another release.
"""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from airlink.sockets.connection import AirConnection
from airlink.sockets.keys import make_keys

MESSAGE = 640 << 20


def peak_mib(pid: int) -> int:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) >> 10


def growth_mib(airbed: list[str], frame: int) -> int:
    keys = make_keys(["bs-0"])
    with tempfile.TemporaryDirectory() as folder:
        keys["air"].save(Path(folder))
        command = [*airbed, "air", "--keys", folder, "--bind", "127.0.0.1:0"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=folder, env={}) as air:
            try:
                with closing(AirConnection(air.stderr.readline().split()[-1], keys["bs-0"])) as line:
                    assert line.dial()
                    before = peak_mib(air.pid)
                    line._socket.send_multipart([bytes(frame)] * (MESSAGE // frame), copy=False)
                    time.sleep(10)
                    return peak_mib(air.pid) - before
            finally:
                air.kill()


if __name__ == "__main__":
    here = ["env", f"PYTHONPATH={Path(__file__).parents[1].resolve()}", sys.executable, "-m", "airbed"]
    for size in (16 << 10, 1 << 20, 128 << 20):
        print(f"Frames of {size >> 10:,} KiB: the air grew by {growth_mib(sys.argv[1:] or here, size)} MiB")

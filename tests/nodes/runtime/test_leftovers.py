"""A run ends by itself, whatever its scheme leaves open."""

import gc
import threading
from contextlib import suppress

import psutil
import pytest

from airlink.errors import RunFailed
from orchestrator import task_processes
from orchestrator.task_processes import TaskProcess
from tests.support import airbed, rates, still_running

UNTIDY = """
import atexit, subprocess, threading, time
import zmq
from nodes.scheme import DL, UL1, BaseStation, Scheme

def leave_programs():
    with open({pids!r}, "a") as pids:
        subprocess.run("sleep 100 & echo $!", shell=True, stdout=pids)  # an orphan
        print(subprocess.Popen(["sleep", "100"], start_new_session=True).pid, file=pids)

threading.Thread(target=time.sleep, args=(100,), daemon=False).start()
atexit.register(time.sleep, 100)
leave_programs()

class BS(BaseStation):
    def update(self, heard):
        if not hasattr(self, "tap"):
            self.tap = zmq.Context().socket(zmq.PUSH)
            self.tap.connect("ipc://@airbed-test-nobody")
            self.tap.send(b"x", zmq.NOBLOCK)
            leave_programs()

SCHEME = Scheme(name="untidy", bs=BS, iteration=(DL, UL1), percentile=100)
"""


@pytest.mark.system
@pytest.mark.parametrize("backend", ["memory", "processes"])
def test_sockets_threads_hooks_and_programs_keep_no_run_from_ending(tmp_path, backend):
    (tmp_path / "untidy.py").write_text(UNTIDY.format(pids=str(tmp_path / "pids")))
    small = "--bs=2", "--ues=1", "--iterations=2", "--drops=3", "--batch=1", "--set=run.wall=false"
    airbed("run", "--scheme=untidy.py", f"--backend={backend}", *small, "--out=run", cwd=tmp_path)
    assert len(rates(tmp_path / "run")) == 3
    pids = (tmp_path / "pids").read_text().split()
    assert len(pids) >= 16
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            assert not still_running([psutil.Process(int(pid))])


def test_a_finalizer_that_stops_the_collector_is_named(monkeypatch):
    class Blocking:
        def __del__(self):
            threading.Event().wait(100)

    def work():
        loop = [Blocking()]
        loop.append(loop)
        del loop
        gc.collect(0)

    monkeypatch.setattr(task_processes, "_BEAT_S", 0.01)
    worker = TaskProcess(work)
    with pytest.raises(RunFailed, match="blocks as it is freed"):
        worker.call()
    worker.end()

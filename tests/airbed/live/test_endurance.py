"""Viewers that stall, pauses that outlast every time-out, and processes that die."""

import os
import signal
import socket
import time
from contextlib import ExitStack

import psutil
import pytest

from tests.live_rig import TINY, live, read_events, repeats
from tests.support import events, finish, still_running, summary, wait_for

pytestmark = pytest.mark.system

FAILING = """
import os
import time

from nodes.scheme import Scheme
from nodes.schemes import ota


class Station(ota.SCHEME.bs):
    def update(self, heard):
        if heard.iteration == 15:
            {}
        super().update(heard)


SCHEME = Scheme(**vars(ota.SCHEME) | dict(name="failing", bs=Station))
"""


def server_of(view):
    (server,) = [
        child for child in psutil.Process(view.process.pid).children() if child.name() == "airbed-live"
    ]
    return server


def test_viewers_that_never_read_hold_up_nothing_and_take_no_memory(tmp_path):
    flags = "--bs=2", "--ues=2", "--backend=memory", "--pace=0", "--iterations=20000"
    with live(*flags, cwd=tmp_path) as view, ExitStack() as stack:
        for _ in range(20):
            stalled = stack.enter_context(socket.socket())
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            stalled.connect(("127.0.0.1", view.port))
            stalled.sendall(
                f"GET /api/events?token={view.token} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode()
            )
        processes = psutil.Process(view.process.pid), server_of(view)
        view.reach(500)
        before = [process.memory_info().rss for process in processes]
        view.reach(10_500)
        state = view.hold()
        assert all(one.memory_info().rss - was < 8 << 20 for one, was in zip(processes, before, strict=True))
        with view.open("/api/events") as response:
            history = next(read_events(response))["history"]
        view.control("stop")
        finish(view.process)
    assert not still_running(processes)
    rates = repeats(tmp_path / "run").rates[0, : state["iteration"] + 1]
    assert history["weakest_ue_rate"] == rates.min(axis=1).tolist()
    assert (tmp_path / "run/report.html").stat().st_size < 300_000


def test_a_server_that_is_frozen_holds_up_nothing_and_does_not_outlive_the_run(tmp_path):
    with live(
        "--bs=30", "--ues=30", "--backend=memory", "--iterations=300", "--pace=100", cwd=tmp_path
    ) as view:
        server = server_of(view)
        server.suspend()
        finish(view.process)
    assert summary(tmp_path / "run")["iterations_run"] == 300 and not still_running([server])


def test_a_pause_ends_when_the_server_dies(tmp_path):
    with live(*TINY, "--backend=memory", "--iterations=25", cwd=tmp_path) as view:
        view.hold()
        server_of(view).kill()
        assert "the server of the live view has gone" in finish(view.process)
    assert summary(tmp_path / "run")["iterations_run"] == 25


def test_a_kill_ends_a_real_process_and_a_long_pause_loses_no_node(tmp_path):
    with live(*TINY, "--set=run.timeout_s=3", "--audit", cwd=tmp_path) as view:
        view.hold()
        victim = psutil.Process(events(tmp_path / "run", "ready")[0]["pids"]["bs-2"])
        view.fault("kill:bs-2")
        assert still_running([victim])
        view.advance(1)
        assert not still_running([victim])
        time.sleep(7)  # the air waits two time-outs for its orchestrator
        view.advance(2)
        view.control("stop")
        assert "The audit passed." in finish(view.process)
    result = repeats(tmp_path / "run")
    assert not result.summary["lost_drops"] and result.summary["iteration_ms"] < 1000


@pytest.mark.parametrize(
    ("victim", "words"), [("air", "The air was killed"), ("orchestrator", "process has gone")]
)
def test_the_viewer_learns_of_a_death_during_a_pause(tmp_path, victim, words):
    with live(*TINY, cwd=tmp_path) as view, view.open("/api/events") as response:
        view.hold()
        everyone = psutil.Process(view.process.pid).children(recursive=True)
        pids = events(tmp_path / "run", "ready")[0]["pids"] | {"orchestrator": view.process.pid}
        os.kill(pids[victim], signal.SIGKILL)
        *_, last = read_events(response)
        assert last["state"]["status"] == "failed" and words in last["state"]["error"]
        wait_for(lambda: not still_running(everyone))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("os._exit(3)", "exited with status 3"),
        ("time.sleep(600)", "bs-0 has not answered in iteration 16"),
    ],
)
def test_a_scheme_that_fails_in_memory_fails_the_run_and_not_the_command(tmp_path, mistake, words):
    (tmp_path / "failing.py").write_text(FAILING.format(mistake))
    flags = "--scheme=failing.py", "--backend=memory", "--set=run.timeout_s=2"
    with live(*TINY, *flags, cwd=tmp_path) as view, view.open("/api/events") as response:
        *_, last = read_events(response)
        output = view.process.communicate(timeout=60)[0]
    assert view.process.returncode == 1 and words in output
    assert last["state"]["status"] == "failed" and words in last["state"]["error"]

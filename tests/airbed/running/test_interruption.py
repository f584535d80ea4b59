"""Whatever ends a run, no process stays, finished drops are kept, and resuming gives the same numbers."""

import os
import resource
import signal
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.support import (
    ROOT,
    SMALL,
    airbed,
    background,
    events,
    finish,
    rates,
    rates_of,
    same,
    still_running,
    summary,
    wait_for,
)

DROPS = 120


@pytest.mark.parametrize(
    ("backend", "victim", "number"),
    [
        ("processes", "group", signal.SIGINT),
        ("processes", "orchestrator", signal.SIGTERM),
        ("processes", "orchestrator", signal.SIGKILL),
        ("processes", "air", signal.SIGKILL),
        ("memory", "group", signal.SIGINT),
        ("memory", "orchestrator", signal.SIGKILL),
    ],
)
@pytest.mark.system
def test_an_ended_run_leaves_nothing_and_resumes(tmp_path, backend, victim, number):
    folder = tmp_path / "run"
    fault = "pause:bs-1@1-7"  # a frozen node must go too
    options = (
        "--drops",
        DROPS,
        "--batch",
        1,
        "--backend",
        backend,
        "--workers",
        2,
        "--fault",
        fault,
        "--record",
    )
    with background("run", *SMALL, *options, "--out", folder, cwd=tmp_path) as run:
        wait_for(lambda: len(events(folder, "batch")) >= 2)
        family = psutil.Process(run.pid).children(recursive=True)
        assert len(family) >= 2
        if victim == "group":
            os.killpg(run.pid, number)
        else:
            os.kill(events(folder, "ready")[0]["pids"]["air"] if victim == "air" else run.pid, number)
        outright = (victim, number) == ("orchestrator", signal.SIGKILL)
        output = finish(run, -number if outright else 1)
        wait_for(lambda: not still_running(family), 20)

    expected = rates_of(faults=[fault], drops=DROPS)
    if not outright:
        assert "--resume" in output and ("The air" in output) == (victim == "air")
        assert summary(folder)["status"] == "failed"
        assert 2 <= summary(folder)["drops_finished"] == len(rates(folder)) < DROPS
    assert "unfinished run" in airbed("run", *SMALL, "--out", folder, cwd=tmp_path, status=2).stderr
    assert "cannot change" in airbed("run", "--resume", folder, "--seed", 1, cwd=tmp_path, status=2).stderr
    airbed("run", "--resume", folder, "--batch", 100, "--audit", cwd=tmp_path)
    same(rates(folder), expected)
    assert events(folder, "start")[1]["drops"] <= DROPS - 2
    assert not (folder / "parts").exists()


@pytest.mark.parametrize("extra", [[], ["--record"], ["--save-state"]])
@pytest.mark.system
def test_a_full_disk_gives_a_clear_error_and_no_result_that_looks_whole(tmp_path, extra):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    options = "--drops", 300, "--batch", 50, "--out", "run", *extra
    done = airbed("run", *SMALL, *options, cwd=tmp_path, status=1, preexec_fn=limit)
    assert "Cannot write" in done.stderr and "Traceback" not in done.stderr
    folder = tmp_path / "run"
    assert not (folder / "summary.json").exists() or summary(folder)["status"] == "failed"
    assert not list(folder.rglob("*.tmp"))
    airbed("run", "--resume", "run", cwd=tmp_path)
    same(rates(folder), rates_of(drops=300))


@pytest.mark.system
def test_a_slow_node_changes_the_time_and_not_the_numbers(tmp_path):
    airbed("run", *SMALL, "--fault", "pause:bs-1@3,ms=1200", "--out", ".", cwd=tmp_path)
    assert summary(tmp_path)["status"] == "ok"
    assert (
        max(events(tmp_path, "phase"), key=lambda event: event["ms"] * (event["iteration"] == 3))["slowest"]
        == "bs-1"
    )
    same(rates(tmp_path), rates_of())


def is_suspended(command):
    """With all its processes. They are listed anew, since on `memory` a broker ends with each batch."""
    with suppress(psutil.NoSuchProcess):
        family = [command, *still_running(command.children(recursive=True))]
        return all(one.status() == psutil.STATUS_STOPPED for one in family)
    return False


@pytest.mark.system
@pytest.mark.parametrize("backend", ["processes", "memory"])
def test_a_run_that_is_suspended_for_longer_than_every_time_out_goes_on_unharmed(tmp_path, backend):
    """A user's scheme, because on `memory` only that has a time-out."""
    scheme = str(ROOT / "examples/ota_momentum.py")
    options = "--scheme", scheme, "--backend", backend, "--drops", DROPS, "--batch=1", "--set=run.timeout_s=4"
    with background("run", *SMALL, *options, "--out=.", cwd=tmp_path, as_job=True) as run:
        wait_for(lambda: events(tmp_path, "batch"))
        os.killpg(run.pid, signal.SIGTSTP)
        wait_for(lambda: is_suspended(psutil.Process(run.pid)), 20)
        assert len(events(tmp_path, "batch")) < DROPS
        time.sleep(9)  # the air gives an orchestrator two time-outs
        os.killpg(run.pid, signal.SIGCONT)
        finish(run)
    assert (summary(tmp_path)["status"], summary(tmp_path)["incidents"]) == ("ok", [])
    same(rates(tmp_path), rates_of(scheme=scheme, drops=DROPS))


@pytest.mark.system
def test_ctrl_c_while_the_processes_start_shows_no_traceback(tmp_path):
    with background("run", *SMALL, "--iterations=100000", cwd=tmp_path) as run:
        family = wait_for(
            lambda: [c for c in psutil.Process(run.pid).children() if "spawner:" in " ".join(c.cmdline())]
        )
        wait_for(lambda: "numpy" in Path(f"/proc/{family[0].pid}/maps").read_text())  # amid its imports
        os.killpg(run.pid, signal.SIGINT)
        assert "Interrupted" in finish(run, 1)
    wait_for(lambda: not still_running(family), 20)

"""The way in which processes start on macOS, on Linux: each interpreter is told that it is on a Mac."""

import os
import subprocess
import sys

import psutil
import pytest

from tests.live_rig import TINY, View
from tests.support import (
    airbed,
    background,
    command,
    events,
    finish,
    rates,
    rates_of,
    same,
    still_running,
    wait_for,
)

pytestmark = pytest.mark.system

AS_ON_A_MAC = """
import os, sys, sysconfig, urllib.request, psutil  # these need the real platform to load

sysconfig.get_config_vars()
sys.platform = "darwin"

def refuse_forks(event, arguments):
    if event in ("os.fork", "os.forkpty"):
        os.write(noted, repr(sys.argv).encode())
        raise SystemExit("forked")

noted = os.open({forks!r}, os.O_WRONLY | os.O_APPEND)
sys.addaudithook(refuse_forks)
"""
SCHEME = """
from nodes.scheme import DL, UL1, BaseStation, Scheme

class BS(BaseStation):
    def update(self, heard):
        pass

SCHEME = Scheme(name="idle", bs=BS, iteration=(DL, UL1), percentile=100)
"""
SEED = 918273645
NETWORK = {"bs": 2, "ues": 1, "iterations": 3, "seed": SEED}
FLAGS = [f"--{name}={value}" for name, value in NETWORK.items()]


@pytest.fixture(autouse=True)
def as_on_a_mac(tmp_path, monkeypatch):
    (site := tmp_path / "site").mkdir()
    (forks := tmp_path / "forks").touch()
    (site / "sitecustomize.py").write_text(AS_ON_A_MAC.format(forks=str(forks)))
    (tmp_path / "idle.py").write_text(SCHEME)
    (scratch := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("PYTHONPATH", str(site))
    monkeypatch.setenv("TMPDIR", str(scratch))
    yield
    assert not forks.read_text()
    wait_for(lambda: not list(scratch.glob("airbed-nodes-*")), 10)


def test_a_script_with_no_main_guard_gets_the_same_rates_from_workers(tmp_path):
    keys = {"run.workers": 2, "run.batch": 1}
    (tmp_path / "study.py").write_text(
        "import airbed\nprint('once')\n"
        f"airbed.run(backend='memory', drops=2, out='run', settings={keys}, **{NETWORK})\n"
    )
    assert subprocess.check_output([sys.executable, "study.py"], cwd=tmp_path, timeout=100) == b"once\n"
    same(rates(tmp_path / "run"), rates_of(drops=2, **NETWORK))


def test_a_restart_a_score_and_an_audit(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text("def score(batch):\n    return {'mine': batch.drop + 1.0}\n")
    fault = "restart:bs-0@1-1"
    flags = f"--fault={fault}", "--score=mine.py", "--record", "--out=run"
    airbed("run", *FLAGS, *flags, cwd=tmp_path)
    monkeypatch.setattr("orchestrator.launchers.processes.can_fork", lambda: False)
    monkeypatch.setattr("airbed.audit.replays.check.ROTATIONS", 1)  # each costs an interpreter
    assert "The audit passed." in command("audit", "run", cwd=tmp_path).stdout
    assert (tmp_path / "run/logs/bs-0.log").read_text().count("has joined") == 2
    same(rates(tmp_path / "run"), rates_of(faults=[fault], **NETWORK))


def test_a_live_run_of_a_users_scheme_in_memory(tmp_path):
    flags = "--live", "--port=0", "--backend=memory", "--scheme=idle.py"
    with background("run", *flags, *TINY, cwd=tmp_path) as run:
        View(run.stdout).control("stop")
        finish(run)


@pytest.mark.parametrize("backend", ["processes", "memory"])
def test_nothing_shows_the_seed_or_outlives_a_killed_command(tmp_path, backend):
    flags = f"--backend={backend}", "--scheme=idle.py", "--drops=5000", "--batch=1", "--out=run"
    if backend == "memory":
        flags += ("--workers=2",)
    with background("run", *FLAGS, *flags, cwd=tmp_path) as run:
        below = wait_for(lambda: len(found := psutil.Process(run.pid).children(True)) >= 4 and found)
        if backend == "processes":
            pids = wait_for(lambda: events(tmp_path / "run", "ready"))[0]["pids"]
            below = psutil.Process(run.pid).children(recursive=True)
            for process in below:
                assert str(SEED) not in repr((process.cmdline(), process.environ()))
            node = psutil.Process(pids["bs-0"])
            assert node.cmdline()[1:] == [
                "-P",
                "-m",
                "airlink.host.child",
                "nodes.runtime.spawner:serve_forks",
            ]
            node.suspend()
        os.kill(run.pid, 9)
        wait_for(lambda: not still_running(below), 20)

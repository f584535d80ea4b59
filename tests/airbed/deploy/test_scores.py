"""A user's score on Dask, on a cluster and with roles started by hand. The containers' tests have one too."""

import json
import os
import signal
import sys
from contextlib import ExitStack, suppress

import psutil
import pytest

from tests.airbed.deploy.rig import OWN_SCORE, TINY, flags, own_score, same_arrays_as_memory
from tests.airbed.deploy.test_roles import Site
from tests.dask_rig import DaskRig
from tests.support import (
    airbed,
    background,
    command,
    events,
    finish,
    require,
    still_running,
    summary,
    wait_for,
)

pytestmark = pytest.mark.system
ENDLESS = """
import time

def score(batch):
    open("mark", "w").close()
    time.sleep(1000)
"""
SLOW = """
import time

def score(batch):
    time.sleep(0.35 * len(batch.drop))
    return {"number": batch.drop}
"""
# Airbed's command, on a kernel that has no Landlock.
NO_LANDLOCK = (
    *(sys.executable, "-P", "-c"),
    "import runpy, nodes.wall.landlock as part; part.confine = lambda *_: False; "
    "runpy.run_module('airbed', run_name='__main__')",
)


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(tmp_path, stack)


@pytest.fixture
def temporary(tmp_path_factory, monkeypatch):
    """The temporary folder of every command that the test starts."""
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def passed(folder):
    return json.loads((folder / "audit.json").read_text())["passed"]


def scorers(process):
    """A score's process and its broker, which is a fork of it."""
    with suppress(psutil.NoSuchProcess):
        family = still_running(psutil.Process(process.pid).children(recursive=True))
        return [one for one in family if "nodes.scoring.process:answer" in one.cmdline()]
    return []


def test_a_worker_that_cannot_see_the_file_serves_both_back_ends(tmp_path, tmp_path_factory):
    require(os.geteuid() == 0, "root, to hide a folder from a worker")
    scores = [own_score(tmp_path), "estimated"]
    size = TINY | {"drops": 2, "batch": 1}
    hiding = "unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', tmp_path
    with ExitStack() as stack:
        rig = DaskRig(tmp_path_factory.mktemp("dask"), stack)
        rig.add_workers(("127.0.0.1", hiding))
        for backend in ("dask", "cluster"):
            options = *flags(backend=backend, scheduler=rig.address, **size), "--audit", f"--out={backend}"
            options += ("--set=network.ue_antennas=1",)
            done = airbed("run", *options, *(f"--score={score}" for score in scores), cwd=tmp_path)
            assert "for the score's eyes" in done.stdout + done.stderr
            assert passed(tmp_path / backend)
            same_arrays_as_memory(
                tmp_path / backend,
                tmp_path / f"{backend}-due",
                {"score.extra": scores, "network.ue_antennas": 1},
                **size,
            )
        assert "score's eyes" not in rig.output()
        wait_for(lambda: not rig.offspring(), 20)


def test_only_the_orchestrator_needs_the_file_and_the_air_shows_it_no_key_or_variable(site):
    keys = site.folder / "keys/hub"
    (keys / "__init__.py").touch()  # so that it lies among the air's libraries
    checks = f"keep_from({str(keys / 'air.key')!r})\nassert 'TOKEN' not in os.environ\n"
    scores = [own_score(site.folder, OWN_SCORE + checks), "nr"]
    (site.folder / "air.toml").write_text(
        '[network]\nbs = 4\nues = 3\n[training]\niterations = 8\n[score]\nextra = ["gone.py"]\nlead = "best"'
    )
    assert "bs-3" in command("keys", "air.toml", "--out=spare", cwd=site.folder).stdout
    prefix = "env", "TOKEN=1", f"PYTHONPATH={keys.parent}"
    air = site.start("air", "air.toml", "--keys", keys, "--bind", site.address, prefix=prefix)
    others = air, site.nodes("left"), site.nodes("right")
    assert "score's eyes" in finish(site.orchestrate("--audit", *(f"--score={score}" for score in scores)))
    assert not [process for process in others if "score" in finish(process)]
    assert passed(site.folder / "run")
    same_arrays_as_memory(site.folder / "run", site.folder, {"score.extra": scores})


def test_an_air_with_no_whole_wall_runs_a_users_score_only_if_its_operator_agrees(site):
    score = f"--score={own_score(site.folder)}"
    air = "air", "--keys=keys/hub", "--bind", site.address
    wary = site.start(*air, command=NO_LANDLOCK)
    refusal = finish(site.orchestrate(score, "--out=refused"), 2)
    assert "lacks Landlock" in refusal
    assert "--trust-scores" in refusal
    assert not events(site.folder / "refused", "phase")
    finish(wary, 1)
    others = site.start(*air, "--trust-scores", command=NO_LANDLOCK), site.nodes("left"), site.nodes("right")
    for process in (site.orchestrate(score), *others):
        finish(process)


@pytest.mark.parametrize(
    ("backend", "victim", "number"),
    [
        ("processes", "group", signal.SIGINT),
        ("processes", "air", signal.SIGKILL),
        ("dask", "orchestrator", signal.SIGKILL),
    ],
)
def test_a_score_and_its_folder_end_with_the_run(tmp_path, temporary, backend, victim, number):
    options = *flags(backend=backend, **TINY), f"--score={own_score(tmp_path, ENDLESS)}", "--out=run"
    with background("run", *options, "--set=run.timeout_s=1000", cwd=tmp_path) as run:
        wait_for(lambda: list(temporary.glob("airbed-score-*/*/mark")))
        family = scorers(run)
        assert family
        pid = events(tmp_path / "run", "ready")[0]["pids"]["air"] if victim == "air" else run.pid
        (os.killpg if victim == "group" else os.kill)(pid, number)
        finish(run, -number if victim == "orchestrator" else 1)
    wait_for(lambda: not still_running(family), 20)
    assert not list(temporary.glob("airbed-score-*"))


def test_an_air_that_was_started_by_hand_ends_a_score_whose_orchestrator_is_killed(temporary, site):
    others = site.air(), site.nodes("left"), site.nodes("right")
    orchestrator = site.orchestrate(f"--score={own_score(site.folder, ENDLESS)}", "--set=run.timeout_s=1000")
    wait_for(lambda: list(temporary.glob("airbed-score-*/*/mark")))
    family = scorers(others[0])
    assert family
    orchestrator.kill()
    for process in others:
        assert "The orchestrator has gone." in finish(process, 1)
    assert not still_running(family)
    assert not list(temporary.glob("airbed-score-*"))


def test_a_score_that_outlasts_all_patience_loses_no_node(tmp_path):
    """A node waits for 3 s here, and the air and the orchestrator for 6 s. The first batch takes 7 s."""
    faults = "--fault=partition:ue-1@4", "--fault=pause:bs-1@4"
    options = *flags(drops=20, batch=19, **TINY), *faults, "--set=run.timeout_s=2", "--out=run"
    airbed("run", *options, f"--score={own_score(tmp_path, SLOW)}", cwd=tmp_path)
    assert not events(tmp_path / "run", "lost")
    assert summary(tmp_path / "run")["drops_finished"] == 20
    # That one's patience is too long to wait for, but it is back before the score begins.
    back = [event["drop"] for event in events(tmp_path / "run", "recovery") if event["from"] == "partition"]
    assert back == [0, 19]

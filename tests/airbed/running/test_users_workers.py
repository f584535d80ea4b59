"""Both Dask back ends on workers that a user has started, which may be unfit, late, or out of time."""

import os
import re
import shutil
import subprocess
from contextlib import ExitStack, suppress

import psutil
import pytest

from airbed.audit import audit_run
from airlink.errors import RunFailed
from tests.airbed.running.test_inputs import FILE, TUNED, channels
from tests.dask_rig import LOOPBACK, DaskRig
from tests.support import (
    ROOT,
    SMALL,
    airbed,
    background,
    events,
    finish,
    rates,
    rates_of,
    require,
    run_into,
    same,
    summary,
    wait_for,
)

pytestmark = pytest.mark.system


@pytest.fixture
def rig(tmp_path_factory):
    with ExitStack() as stack:
        yield DaskRig(tmp_path_factory.mktemp("dask"), stack)


def with_path(folder):
    return "127.0.0.1", ("env", f"PYTHONPATH={folder}")


def unfit(folder, kind):
    """A folder for a worker's search path, and what the refusal must say of that worker."""
    (folder / "airlink").mkdir(parents=True)
    if kind == "none":
        (folder / "airlink/__init__.py").write_text("raise ModuleNotFoundError('No module named airlink')")
        return "has no Airbed"
    if kind == "namesake":
        (folder / "airlink").rmdir()
        (folder / "nodes.py").write_text("raise SystemExit")
        return f"imports {folder / 'nodes.py'} as nodes"
    for name in ("airbed", "airlink", "channel_server", "nodes", "orchestrator"):
        shutil.copytree(ROOT / name, folder / name, dirs_exist_ok=True)
    with (folder / "nodes/maths.py").open("a") as file:
        file.write("# edited\n")
    return "has another build of Airbed .* nodes/maths.py"


def test_an_unfit_worker_is_named_on_both_back_ends_and_stays_up(rig, tmp_path):
    rig.add_workers(LOOPBACK)
    for kind in ("none", "namesake", "edited"):
        words = unfit(tmp_path / kind, kind)
        (odd,) = rig.add_workers(with_path(tmp_path / kind))
        for backend in ("dask", "cluster"):
            with pytest.raises(RunFailed, match=f"^The worker {re.escape(odd)} {words}"):
                run_into(tmp_path / "run", backend=backend, scheduler=rig.address, workers=None)
        assert rig.workers[odd].poll() is None and "Stopping worker" not in rig.output()
        rig.kill(odd)


def test_a_worker_that_comes_later_is_checked_before_it_gets_a_task(rig, tmp_path):
    rig.add_workers(LOOPBACK)
    options = "--backend=dask", f"--scheduler={rig.address}", "--drops=5000", "--batch=1", "--out=run"
    with background("run", *SMALL, *options, cwd=tmp_path) as run:
        wait_for(lambda: events(tmp_path / "run", "batch"))
        words = unfit(tmp_path / "path", "none")
        (odd,) = rig.add_workers(with_path(tmp_path / "path"))
        assert f"The worker {odd} {words}" in finish(run, 1)
    assert rig.workers[odd].poll() is None and "Stopping worker" not in rig.output()
    assert not rig.offspring()


def test_batches_go_on_when_every_worker_is_replaced(rig, tmp_path):
    (first,) = rig.add_workers(LOOPBACK)
    options = "--backend=dask", f"--scheduler={rig.address}", "--drops=60", "--batch=1", "--out=."
    with background("run", *SMALL, *options, cwd=tmp_path) as run:
        wait_for(lambda: events(tmp_path, "batch"))
        rig.kill(first)
        wait_for(lambda: events(tmp_path, "waiting"))
        rig.add_workers(LOOPBACK)
        assert "Waiting for Dask workers: 0 of 1 have come." in finish(run)
    same(rates(tmp_path), rates_of(drops=60))


def test_a_worker_runs_the_module_as_it_is_now_and_outlives_a_crash(rig, tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "mine.py").write_text(TUNED)
    (worker,) = rig.add_workers(with_path(tmp_path / "lib"))
    here = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "lib")}}
    there = "run", *SMALL, "--scheme=mine.py", "--backend=dask", f"--scheduler={rig.address}"
    for name, share in (("first", "1.0"), ("second", "0.0001")):
        (tmp_path / "lib/mytuning.py").write_text(f"SHARE = {share}")
        airbed(*there, f"--out={name}", **here)
    airbed("run", *SMALL, "--scheme=mine.py", "--backend=memory", "--out=here", **here)
    same(rates(tmp_path / "second"), rates(tmp_path / "here"))
    assert rates(tmp_path / "second")[0, -1].sum() < rates(tmp_path / "first")[0, -1].sum() - 1

    (tmp_path / "mine.py").write_text(
        TUNED.replace("self.W = within", "__import__('os')._exit(7); self.W = within")
    )
    assert "exited with status 7" in airbed(*there, status=1, **here).stderr
    assert rig.workers[worker].poll() is None and not rig.offspring()


@pytest.mark.parametrize(
    ("hang", "words"),
    [("while True: pass", "has not answered in"), ("sum(range(10**13))", "is stuck after 10 s")],
)
def test_a_scheme_that_hangs_ends_the_run_and_leaves_no_process(rig, tmp_path, hang, words):
    (worker,) = rig.add_workers(LOOPBACK)
    scheme = TUNED.replace("import mytuning", "").replace(
        "self.W = within", f"{hang}\n        self.W = within"
    )
    (tmp_path / "mine.py").write_text(scheme)
    sets = {"run.timeout_s": 1, "run.join_timeout_s": 10, "run.scheduler": rig.address}
    with pytest.raises(RunFailed, match=words):
        run_into(tmp_path / "run", sets, backend="dask", scheme=str(tmp_path / "mine.py"), drops=4, batch=1)
    wait_for(lambda: not rig.offspring(), 3)
    assert rig.workers[worker].poll() is None


def test_a_workers_older_copy_of_the_channel_file_is_refused(rig, tmp_path):
    require(subprocess.run(["unshare", "-rm", "true"]).returncode == 0, "mount namespaces")
    for seed, name in enumerate(("data", "old")):
        (tmp_path / name).mkdir()
        channels(tmp_path / name / "h.npy", seed)
    own_disk = 'mount --bind "$1/old" "$1/data" && shift && exec "$@"'
    rig.add_workers(("127.0.0.1", ("unshare", "-rm", "sh", "-c", own_disk, "sh", str(tmp_path))))
    sets = FILE | {"channel.file": str(tmp_path / "data/h.npy")}
    with pytest.raises(RunFailed, match=r"data/h\.npy on .* is not the file that the run began with"):
        run_into(tmp_path / "run", sets, backend="dask", scheduler=rig.address)


def test_a_scheduler_file_is_waited_for_and_workers_are_counted(rig, tmp_path):
    rig.add_workers(LOOPBACK)
    file = tmp_path / "cluster.json"
    options = "--backend=cluster", "--scheduler=cluster.json", "--workers=2", "--out=."

    def told(words):
        return any(words in event["text"] for event in events(tmp_path, "waiting"))

    with background("run", *SMALL, *options, cwd=tmp_path) as run:
        wait_for(lambda: told("no such file"))
        file.write_text('{"addr')
        wait_for(lambda: told("holds no address"))
        file.write_text(f'{{"address": "{rig.address}"}}')
        wait_for(lambda: told("1 of 2 have come"))
        rig.add_workers(LOOPBACK)
        assert "Waiting for Dask workers: 1 of 2 have come." in finish(run)
    same(rates(tmp_path), rates_of())
    sets = {"run.join_timeout_s": 0.3}
    with pytest.raises(RunFailed, match=r"never\.json has led to no scheduler in 0\.3 s"):
        run_into(tmp_path / "other", sets, backend="dask", scheduler=str(tmp_path / "never.json"))


def test_drops_after_a_workers_walltime_are_left_for_a_resumed_run(rig, tmp_path):
    _, second = rig.add_workers(LOOPBACK, LOOPBACK)
    size = {"bs": 4, "ues": 4, "iterations": 20, "drops": 20}
    options = *(f"--{name}={value}" for name, value in size.items()), "--batch=1", "--record", "--save-state"
    with background("run", *SMALL, *options, *rig.options, "--out=.", cwd=tmp_path) as run:
        wait_for(lambda: events(tmp_path, "batch"))
        rig.workers[second].terminate()
        assert "Complete the run with: airbed run --resume ." in finish(run, 1)
    calm = rates_of(**size)
    (lost,) = summary(tmp_path)["lost_drops"]
    same(rates(tmp_path), calm[:lost])
    assert audit_run(tmp_path).passed

    airbed("run", "--resume=.", "--redo-lost", "--scheduler=tcp://127.0.0.1:1", cwd=tmp_path, status=1)
    same(rates(tmp_path), calm[:lost])  # what could not start has lost nothing
    airbed("run", "--resume=.", "--redo-lost", "--backend=memory", cwd=tmp_path)
    same(rates(tmp_path), calm)
    assert (summary(tmp_path)["status"], summary(tmp_path)["lost_drops"]) == ("ok", [])
    assert not (tmp_path / "audit.json").exists() and not (tmp_path / "parts").exists()
    assert audit_run(tmp_path).passed
    assert "nothing to resume" in airbed("run", "--resume=.", "--redo-lost", cwd=tmp_path, status=2).stderr


def test_a_sweep_on_its_own_cluster_starts_it_once(tmp_path):
    options = "--vary=network.bs=2,3,4", "--ues=2", "--iterations=3", "--drops=2", "--workers=2"
    workers = set()
    with background("sweep", *options, "--backend=cluster", cwd=tmp_path) as sweep:

        def ended():
            with suppress(psutil.Error):
                children = psutil.Process(sweep.pid).children()
                workers.update(one.pid for one in children if "_be_worker" in " ".join(one.cmdline()))
            return sweep.poll() is not None

        wait_for(ended)
        finish(sweep)
    assert len(workers) == 2

import json
import os
import signal
import sys
import threading
from contextlib import ExitStack

import psutil
import pytest

from airlink.errors import BadInput, RunFailed
from tests.recipes_rig import dask_words, make_keys
from tests.support import (
    SMALL,
    airbed,
    background,
    events,
    finish,
    rates,
    rates_of,
    run_into,
    same,
    still_running,
    wait_for,
)

DASK = [sys.executable, "-m", "dask"]
OWN = "--backend=dask", "--workers=2", "--batch=1", "--out=."


@pytest.mark.system
def test_a_local_cluster_gives_the_same_numbers_and_ends(tmp_path):
    with background(
        "run", *SMALL, "--backend=dask", "--drops=6", "--batch=2", "--out=.", cwd=tmp_path
    ) as run:
        wait_for(lambda: events(tmp_path, "batch"))
        family = psutil.Process(run.pid).children(recursive=True)
        finish(run)
    wait_for(lambda: not still_running(family), 20)
    same(rates(tmp_path), rates_of(drops=6))


@pytest.mark.system
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_local_cluster_ends_with_the_command(tmp_path, number):
    with background("run", *SMALL, *OWN, "--drops=5000", cwd=tmp_path) as run:
        wait_for(lambda: events(tmp_path, "batch"))
        family = psutil.Process(run.pid).children(recursive=True)
        (os.killpg if number == signal.SIGINT else os.kill)(run.pid, number)
        assert "Traceback" not in finish(run, 1 if number == signal.SIGINT else -number)
    wait_for(lambda: not still_running(family), 20)


@pytest.mark.system
def test_a_local_cluster_survives_a_killed_worker(tmp_path):
    with background("run", *SMALL, *OWN, "--drops=120", cwd=tmp_path) as run:
        wait_for(lambda: events(tmp_path, "batch"))
        psutil.Process(run.pid).children()[0].kill()
        assert len(events(tmp_path, "batch")) < 120
        finish(run)
    same(rates(tmp_path), rates_of(drops=120))


def test_a_local_cluster_does_not_start_without_keys(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with pytest.raises(BadInput, match=r"cryptography.*pip install 'airbed\[dask\]'"):
        run_into(tmp_path, backend="dask")


@pytest.mark.system
def test_a_real_cluster_survives_a_killed_worker(tmp_path, monkeypatch):
    """It is started with the commands of the manual's job script, on loopback."""
    contact = tmp_path / "scheduler.json"
    folder = tmp_path / "run"
    monkeypatch.setenv("HOME", make_keys(tmp_path / "home"))

    def words(role):
        shown = [contact if word == "$file" else word for word in dask_words("In a batch system", role)]
        return *shown, "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"

    with ExitStack() as stack:

        def start(*arguments, **options):
            return stack.enter_context(background(*arguments, cwd=tmp_path, **options))

        start(*words("scheduler"), command=DASK)
        address = json.loads(wait_for(lambda: contact.exists() and contact.read_text()))["address"]
        assert address.startswith("tls://")
        options = (
            "--backend=dask",
            f"--scheduler={contact}",
            "--drops=120",
            "--batch=1",
            "--audit",
            "--save-state",
        )
        lonely = airbed("run", *SMALL, *options, "--set=run.join_timeout_s=2", cwd=tmp_path, status=1)
        assert "no worker for 2 s" in lonely.stderr

        workers = [start(*words("worker"), "--nworkers=1", "--no-nanny", command=DASK) for _ in range(2)]
        for worker in workers:
            assert any("Registered to" in line for line in worker.stdout)
        run = start("run", *SMALL, *options[:-2], "--save-state", "--record", "--out", folder)
        wait_for(lambda: len(events(folder, "batch")) >= 10)
        workers[0].kill()
        assert len(events(folder, "batch")) < 120
        finish(run)
    same(rates(folder), rates_of(drops=120))
    assert (folder / "state.npz").exists() and len(list(folder.glob("recording/*.rec"))) == 120


def test_no_scheduler_is_a_clear_error(tmp_path, capfd, caplog):
    with pytest.raises(RunFailed, match="Cannot reach the Dask scheduler"):
        run_into(tmp_path, backend="dask", scheduler="nonsense://x")
    assert "Traceback" not in capfd.readouterr().err + caplog.text


@pytest.mark.system
def test_ctrl_c_within_a_finalizer_of_dask_still_ends_the_run(tmp_path, monkeypatch):
    from distributed import Future

    finalize = Future.__del__

    def interrupted(future):
        finalize(future)
        if threading.current_thread() is threading.main_thread():
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(Future, "__del__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_into(tmp_path, backend="dask", drops=30, batch=1)

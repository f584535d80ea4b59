"""`--backend cluster` on loopback. tests/airbed/deploy/test_namespaces.py has it across hosts."""

import os
import re
import shutil
import signal
import socket
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress

import psutil
import pytest

from airbed import api
from airlink.errors import BadInput, RunFailed
from airlink.version import VERSION
from tests.dask_rig import LOOPBACK, DaskRig
from tests.support import (
    ROOT,
    SMALL,
    airbed,
    background,
    command,
    events,
    finish,
    hosts_of,
    rates,
    rates_of,
    run_into,
    same,
    still_running,
    summary,
    wait_for,
)

ENDLESS = "--iterations=100000", "--fault=pause:bs-1@1-100000"  # a frozen node must go too
SCHEME = """
from nodes.scheme import DL, UL1, Scheme, BaseStation

print("the scheme is loaded", flush=True)

class BS(BaseStation):
    def update(self, heard):
        self.W = self.W * float(self.read("tables/factor.txt"))

SCHEME = Scheme(name="fading", bs=BS, iteration=(DL, UL1), files=("tables/factor.txt",))
"""


def on_a_cluster(test):
    return pytest.mark.system(pytest.mark.xdist_group("cluster")(test))


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with ExitStack() as stack:
        rig = DaskRig(tmp_path_factory.mktemp("dask"), stack)
        rig.add_workers(LOOPBACK, LOOPBACK)
        yield rig


@pytest.fixture
def own(tmp_path_factory):
    """A scheduler with no workers yet, for a test that spoils it."""
    with ExitStack() as stack:
        yield DaskRig(tmp_path_factory.mktemp("dask"), stack)


def node(family, name):
    return next((process for process in still_running(family) if process.name() == f"airbed {name}"), None)


@pytest.mark.system
def test_its_own_cluster_gives_the_same_numbers_and_its_workers_no_seed(tmp_path):
    seed = "918273645546372819"
    faults = ["restart:bs-1@2,after=2", "pause:ue-0@6,ms=1500"]
    words = (
        "run",
        *SMALL,
        f"--seed={seed}",
        "--backend=cluster",
        "--workers=2",
        "--host=worker-1=ue-*",
        "--out=.",
    )
    prefix = "env", f"AIRBED_SEED={seed}", f"SUDO_COMMAND=airbed run --seed {seed}"
    with background(*words, *(f"--fault={f}" for f in faults), cwd=tmp_path, prefix=prefix) as run:
        wait_for(lambda: events(tmp_path, "recovery"))
        family = psutil.Process(run.pid).children(recursive=True)
        assert len(family) == 1 + 2 * 3 + 7  # the air, two workers with a spawner and a broker, the nodes
        assert not [process for process in family if seed in str((process.cmdline(), process.environ()))]
        finish(run)
    wait_for(lambda: not still_running(family), 20)
    same(rates(tmp_path), rates_of(faults=faults[:1], seed=int(seed)))
    placement = summary(tmp_path)["placement"]
    assert Counter(hosts_of(tmp_path).values()) == {
        f"worker-0 ({placement['bs-0']})": 4,
        f"worker-1 ({placement['ue-0']})": 3,
    }
    assert (tmp_path / "logs/bs-1.log").read_text().count("has joined") == 2
    assert not [log for log in tmp_path.glob("logs/*") if "its worker" in log.read_text()]


@pytest.mark.system
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_its_own_cluster_ends_with_the_command(tmp_path, number):
    with background("run", *SMALL, *ENDLESS, "--backend=cluster", "--out=.", cwd=tmp_path) as run:
        wait_for(lambda: events(tmp_path, "fault"))
        family = psutil.Process(run.pid).children(recursive=True)
        (os.killpg if number == signal.SIGINT else os.kill)(run.pid, number)
        finish(run, 1 if number == signal.SIGINT else -number)
    wait_for(lambda: not still_running(family), 20)


@on_a_cluster
def test_a_users_scheme_travels_with_its_files_and_runs_only_in_nodes(shared, tmp_path):
    scheme = tmp_path / "fading.py"
    folder = tmp_path / "run"
    scheme.write_text(SCHEME)
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables/factor.txt").write_text("0.9")
    airbed("run", *SMALL, *shared.options, f"--scheme={scheme}", "--audit", "--out=run", cwd=tmp_path)
    assert "the scheme is loaded" in (folder / "logs/ue-2.log").read_text()
    assert "start_nodes" in shared.output() and "the scheme is loaded" not in shared.output()
    assert "tend_nodes" not in shared.output()
    same(rates(folder), rates_of(scheme=str(scheme)))
    assert not shared.offspring()


@on_a_cluster
def test_faults_are_real_signals_and_an_interrupted_run_resumes(shared, tmp_path):
    faults = ["pause:bs-1@1-7", "kill:ue-2@1", "partition:bs-0@2-3"]
    options = "--drops=3", "--batch=1", "--record", "--fault=pause:bs-2@5,ms=1500", "--out=."
    first, second = shared.workers
    options += (f"--host={first}=bs-*",)
    with background(
        "run", *SMALL, *shared.options, *options, *(f"--fault={f}" for f in faults), cwd=tmp_path
    ) as run:
        wait_for(lambda: [e for e in events(tmp_path, "fault") if (e["drop"], e["iteration"]) == (1, 5)])
        family = shared.offspring()
        assert node(family, "bs-1").status() == psutil.STATUS_STOPPED and not node(family, "ue-2")
        os.killpg(run.pid, signal.SIGINT)
        assert "--resume" in finish(run, 1)
    assert not still_running(family)
    assert summary(tmp_path)["placement"]["bs-1"] == first
    refused = command("run", "--resume=.", "--host=gone=bs-*", cwd=tmp_path, status=2).stderr
    assert "the worker gone" in refused and first in refused and second in refused
    airbed("run", "--resume=.", "--audit", f"--host={second}=bs-*", cwd=tmp_path)
    same(rates(tmp_path), rates_of(faults=faults, drops=3))
    assert summary(tmp_path)["placement"]["bs-1"] == second


@on_a_cluster
def test_of_three_workers_the_one_that_is_short_of_cpu_is_named(own, tmp_path):
    _, starved, _ = own.add_workers(*((*LOOPBACK, f"--name={name}") for name in ("ash", "birch", "cedar")))
    options = "--bs=6", "--ues=3", "--iterations=30", "--out=."
    with background("run", *own.options, *options, cwd=tmp_path) as run:
        wait_for(lambda: events(tmp_path, "ready"))
        nodes = [process for process in own.offspring(starved) if re.match("airbed (bs|ue)-", process.name())]
        while run.poll() is None and still_running(nodes):  # as a quota of CPU time does
            for action, seconds in ((psutil.Process.suspend, 0.095), (psutil.Process.resume, 0.005)):
                for process in nodes:
                    with suppress(psutil.NoSuchProcess):
                        action(process)
                time.sleep(seconds)
        output = finish(run)
    assert re.search(rf"Slowest host +birch \({starved}\)", output), output


@on_a_cluster
@pytest.mark.parametrize("backend", ["processes", "cluster"])
def test_the_signal_that_ended_a_node_is_named(shared, tmp_path, backend):
    options = shared.options if backend == "cluster" else ()
    with background("run", *SMALL, *options, "--iterations=100000", "--out=.", cwd=tmp_path) as run:
        wait_for(lambda: events(tmp_path, "phase"))
        family = [*shared.offspring(), *psutil.Process(run.pid).children(recursive=True)]
        node(family, "bs-0").kill()
        node(family, "bs-3").send_signal(signal.SIGSEGV)
        wait_for(lambda: len(events(tmp_path, "lost")) == 2)
        wait_for(lambda: events(tmp_path)[-1]["event"] != "lost")  # an event is logged before it is printed
        run.terminate()
        output = finish(run, 1)
    assert "(SIGKILL), perhaps for lack of memory. Its log is logs/bs-0.log" in output
    assert "(SIGSEGV). Its log is logs/bs-3.log" in output


@on_a_cluster
def test_a_sweep_gives_the_numbers_of_memory(shared, tmp_path):
    options = "sweep", "--vary=network.bs=2,3", "--ues=2", "--iterations=3", "--drops=2", "--seed=7"
    airbed(*options, *shared.options, f"--host={min(shared.workers)}=ue-*", "--out=there", cwd=tmp_path)
    airbed(*options, "--workers=1", "--out=here", cwd=tmp_path)
    there, here = (
        [line.split(",") for line in (tmp_path / out / "curves.csv").read_text().splitlines()]
        for out in ("there", "here")
    )
    column = here[0].index("sum_rate")
    same(*([float(row[column]) for row in rows[1:]] for rows in (there, here)))


@on_a_cluster
def test_a_cluster_that_cannot_serve_is_refused_with_the_remedy(own, tmp_path):
    def refusal(**flags):
        with pytest.raises(RunFailed) as caught:
            sets = {"run.join_timeout_s": flags.pop("wait_s", 30), "run.scheduler": own.address}
            run_into(tmp_path / "run", sets, backend="cluster", **flags)
        shutil.rmtree(tmp_path / "run")
        return str(caught.value)

    lonely = refusal(wait_s=3, workers=None)
    assert "no worker for 3 s (run.join_timeout_s)" in lonely and f"dask worker {own.address}" in lonely
    shutil.copytree(ROOT / "airlink", tmp_path / "old/airlink", ignore=shutil.ignore_patterns("*.pyc"))
    (tmp_path / "old/airlink/version.py").write_text('VERSION = "0.0.9"')
    (odd,) = own.add_workers(("127.0.0.1", ("env", f"PYTHONPATH={tmp_path / 'old'}")))
    assert "only 1 of 2 workers" in refusal(wait_s=3, workers=2)
    assert f"The worker {odd} has Airbed 0.0.9. Every worker must import this Airbed {VERSION}" in refusal()
    assert not own.offspring()


@on_a_cluster
def test_a_scheduler_that_dies_ends_the_run_and_its_nodes(own, tmp_path):
    own.add_workers(LOOPBACK)
    with background("run", *SMALL, *own.options, *ENDLESS[:1], "--out=.", cwd=tmp_path) as run:
        wait_for(lambda: events(tmp_path, "phase"))
        family = own.offspring()
        own.scheduler.kill()
        assert "scheduler" in finish(run, 1)
    wait_for(lambda: not still_running(family), 20)


@pytest.mark.parametrize("backend", ["dask", "cluster"])
@pytest.mark.parametrize(
    ("listens", "why"),
    [(False, "Connection refused"), pytest.param(True, "does not answer", marks=pytest.mark.system)],
)
def test_an_unreachable_scheduler_is_one_sentence(tmp_path, backend, listens, why):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        sets = {"run.scheduler": f"tcp://127.0.0.1:{port.getsockname()[1]}", "run.join_timeout_s": 1}
        with pytest.raises(RunFailed, match=f"^Cannot reach the Dask scheduler at tcp://[^\n]*{why}[^\n]*$"):
            run_into(tmp_path, sets, backend=backend)


@pytest.mark.parametrize(
    ("words", "why"),
    [
        ("run --host=worker-0=bs-0", "the processes back end does not. Use --backend cluster"),
        ("run --backend=dask --host=worker-0=bs-0", "the dask back end does not"),
        ("sweep --host=worker-0=bs-0", "the memory back end does not"),
        ("run --backend=cluster --host=worker-0", "needs a worker and its nodes"),
        ("run --backend=cluster --host=worker-0=air", "there is no node 'air'"),
        ("run --backend=cluster --host=worker-0=bs-* --host=worker-1=bs-1", "places bs-1 twice"),
        ("run --backend=cluster --workers=2 --host=worker-2=bs-0", "It has worker-0, worker-1. Start more"),
        ("sweep --backend=cluster --workers=2 --host=left=bs-0", "It has worker-0, worker-1. Start more"),
    ],
)
def test_a_bad_host_is_refused_before_a_folder_is_made(tmp_path, words, why):
    assert why in command(*words.split(), *SMALL, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())


@on_a_cluster
def test_the_api_places_nodes(shared, tmp_path):
    worker = max(shared.workers)
    settings = {"run.scheduler": shared.address, "run.hosts": [f"{worker}=bs-0,ue-0"]}
    result = api.run(bs=2, ues=2, iterations=2, backend="cluster", settings=settings, out=tmp_path)
    assert [node for node, at in result.summary["placement"].items() if at == worker] == ["bs-0", "ue-0"]
    assert hosts_of(tmp_path) == result.summary["placement"]  # these workers have no names


def test_a_run_that_resumes_on_another_back_end_leaves_its_hosts_behind(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        scheduler = f"--scheduler=tcp://127.0.0.1:{closed.getsockname()[1]}"
        options = "--backend=cluster", scheduler, "--host=left=bs-0", "--out=."
        command("run", *SMALL, *options, cwd=tmp_path, status=1)
    command("run", "--resume=.", "--backend=memory", cwd=tmp_path)
    same(rates(tmp_path), rates_of())


def test_what_cannot_work_here_is_refused_before_a_folder_is_made(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address, why in [
            (f"127.0.0.1:{taken.getsockname()[1]}", "already in use"),
            ("a b", "no address"),
        ]:
            with pytest.raises(BadInput, match=why) as caught:
                run_into(tmp_path / "run", {"run.air_address": address}, backend="cluster")
            assert "run.air_address" in str(caught.value)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(BadInput, match=r"pip install 'airbed\[dask\]'"):
        run_into(tmp_path / "run", backend="cluster")
    assert not (tmp_path / "run").exists()

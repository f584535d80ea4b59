"""Both Dask back ends on a cluster that starts and retires its workers by the tasks that it sees."""

import csv
from contextlib import contextmanager

import pytest

from tests.support import (
    SMALL,
    background,
    events,
    finish,
    rates,
    rates_of,
    run_into,
    same,
    summary,
    wait_for,
)

pytestmark = pytest.mark.system


@contextmanager
def adaptive(folder, threads=1, **options):
    """It is far more impatient than a real one. Gives the cluster, and the log of its decisions."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=0,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=str(folder),
    ) as cluster:
        yield cluster, cluster.adapt(minimum=0, interval="100ms", wait_count=3, **options).log


def decisions(log):
    return [(one["status"], one.get("n")) for _, one in log]


def impatient(cluster):
    """From when it has work, the scheduler ends after a second without any."""
    wait_for(lambda: cluster.scheduler.tasks)
    cluster.scheduler.idle_timeout = 1


def test_a_network_gets_its_workers_keeps_them_and_lets_them_go_when_killed(tmp_path):
    with adaptive(tmp_path, threads=2, maximum=4, target_duration="1m") as (cluster, log):
        options = "--backend=cluster", f"--scheduler={cluster.scheduler_address}", "--workers=2"
        slow = "--iterations=8", "--fault=pause:bs-0@2,ms=3000"
        with background("run", *SMALL, *options, *slow, "--out=first", cwd=tmp_path) as run:
            impatient(cluster)
            wait_for(lambda: events(tmp_path / "first", "batch"))
            cluster.scheduler.idle_timeout = None
            finish(run)
        assert len(set(summary(tmp_path / "first")["placement"].values())) == 2
        assert decisions(log)[0] == ("up", 2)
        same(rates(tmp_path / "first"), rates_of(iterations=8))
        wait_for(lambda: not cluster.scheduler.workers and not cluster.worker_spec)

        with background("run", *SMALL, *options[:2], "--iterations=100000", "--out=.", cwd=tmp_path) as run:
            wait_for(lambda: events(tmp_path, "phase"))
            run.kill()
        wait_for(lambda: not cluster.scheduler.workers and not cluster.scheduler.tasks)


def test_a_timed_sweep_keeps_its_workers_between_its_points(tmp_path):
    with adaptive(tmp_path, maximum=2) as (cluster, log):
        options = "--backend=cluster", f"--scheduler={cluster.scheduler_address}", "--repeats=1"
        with background("sweep", *SMALL, *options, "--vary=run.workers=1,2", "--out=s", cwd=tmp_path) as run:
            finish(run)
        assert [one for one in decisions(log) if one[0] == "up"] == [("up", 2)]
    assert len(list(csv.DictReader((tmp_path / "s/sweep.csv").read_text().splitlines()))) == 2


def test_a_study_makes_the_cluster_grow_by_the_batches_that_are_left(tmp_path):
    with adaptive(tmp_path, maximum=2, target_duration="100ms") as (cluster, log):
        cluster.scheduler.no_workers_timeout = 0.3  # it fails each task that has waited so long
        run_into(tmp_path / "run", backend="dask", scheduler=cluster.scheduler_address, drops=40, batch=1)
        assert ("up", 2) in decisions(log)
        wait_for(lambda: not cluster.scheduler.workers and not cluster.scheduler.tasks)
    same(rates(tmp_path / "run"), rates_of(drops=40))

"""A run is sized by the machines that run it."""

import pytest

from airbed.config import sizing
from airbed.config.job import on_cluster
from airlink.errors import BadInput
from airlink.host.resources import Memory
from tests.support import command, job

PAPER = {"bs": 25, "ues": 16, "drops": 1000, "workers": None}
CLUSTER = {"backend": "dask", "scheduler": "tcp://127.0.0.1:1"}
MIB = 1 << 20


@pytest.fixture
def machine(monkeypatch):
    def has(mib, cores):
        for name in ("memory", "whole_memory"):
            monkeypatch.setattr(sizing, name, lambda: Memory(mib * MIB, "here"))
        monkeypatch.setattr(sizing, "cores", lambda: cores)

    return has


@pytest.mark.parametrize("backend", ["memory", "dask"])
def test_many_cores_with_little_memory_get_fewer_workers_and_smaller_batches(machine, backend):
    machine(100_000, 64)
    assert job(backend=backend, **PAPER).workers == 64
    machine(1000, 64)
    ready = job(backend=backend, **PAPER)
    each = ready.backend.worker_bytes + ready.batch * sizing.drop_bytes(ready.plan, False)
    assert 500 * MIB < ready.workers * each < 1000 * MIB
    with pytest.raises(BadInput, match=r"the batches of 64 workers.*fewer workers"):
        job(backend=backend, **PAPER | {"workers": 64})


def test_files_for_other_machines_are_written_on_a_small_one(machine, tmp_path):
    machine(100, 1)
    size = "--bs=60", "--ues=4", "--drops=2000000"
    hosts = "--host=a=bs-0..29", "--host=b=bs-30..59"
    assert "about 1.2 GiB" in command("deploy", *size[:2], *hosts, cwd=tmp_path).stdout
    assert (tmp_path / "stack/stack.yml").is_file()
    (tmp_path / "s.toml").write_text("run.drops = 2000000")
    command("keys", "s.toml", *size[:2], cwd=tmp_path)
    assert "2.3 GiB for the nodes" in command("compose", "--bs=56", "--ues=4", cwd=tmp_path, status=2).stderr


def test_a_study_on_a_cluster_is_sized_by_its_workers(machine):
    machine(100, 2)
    ready = job(**PAPER, **CLUSTER)
    assert ready.batch == 125
    wide = on_cluster(ready, {Memory(10**5 * MIB, name): 25 for name in "ab"})
    assert (wide.workers, wide.batch) == (50, 20)
    tight = on_cluster(ready, {Memory(10**5 * MIB, "a"): 1, Memory(250 * MIB, "b"): 1})
    assert 1 < tight.batch * sizing.drop_bytes(ready.plan, False) / MIB < 50
    large = job(**PAPER | {"bs": 800, "ues": 200}, **CLUSTER)
    with pytest.raises(BadInput, match="workers on b have 250 MiB"):
        on_cluster(large, {Memory(10**5 * MIB, "a"): 1, Memory(250 * MIB, "b:17"): 1})

"""The limits of cgroups, from folders laid out as Docker and SLURM have them."""

import os

import pytest

from airlink.host import resources

JOB = "slurm/uid_7/job_9"
NO_LIMIT = str(2**63 - 4096)
LAYOUTS = {
    "slurm-2": (
        f"0::/{JOB}/step_0/user/task_0\n",
        {
            f"{JOB}/memory.max": "524288000",
            f"{JOB}/step_0/memory.max": "max",
            "slurm/memory.max": "900000000",
            "slurm/cpu.max": "250000 100000",
            f"{JOB}/cpu.max": "max 100000",
            "slurm/uid_8/memory.max": "1",
        },
    ),
    "slurm-1": (
        f"5:cpu,cpuacct:/{JOB}/step_0\n4:memory:/{JOB}/step_0\n3:cpuset:/other\n0::/\n",
        {
            "memory/memory.limit_in_bytes": NO_LIMIT,
            f"memory/{JOB}/memory.limit_in_bytes": "524288000",
            f"memory/{JOB}/step_0/memory.limit_in_bytes": NO_LIMIT,
            "memory/other/memory.limit_in_bytes": "1",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
            f"cpu/{JOB}/cpu.cfs_quota_us": "150000",
            f"cpu/{JOB}/cpu.cfs_period_us": "50000",
        },
    ),
    "docker-2": ("0::/\n", {"memory.max": "524288000", "cpu.max": "300000 100000"}),
    "docker-1": (
        "4:memory:/docker/3f\n1:cpu:/docker/3f\n",
        {
            "memory/memory.limit_in_bytes": "524288000",
            "cpu/cpu.cfs_quota_us": "300000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """One of 64 cores, whose cgroups are in this folder."""
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_cpu_quota", resources._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_tightest_limit_above_the_process_counts(machine, name):
    membership, files = LAYOUTS[name]
    for path, text in (files | {"membership": membership.rstrip()}).items():
        (machine / path).parent.mkdir(parents=True, exist_ok=True)
        (machine / path).write_text(text + "\n")
    assert (resources.cores(), resources.memory().size) == (3, 500 << 20)
    assert resources.memory().pool != resources.whole_memory().pool


def test_with_no_cgroups_the_machine_counts(machine):
    import psutil

    assert (resources.cores(), resources.memory().size) == (64, psutil.virtual_memory().total)

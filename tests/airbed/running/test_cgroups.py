"""Runs under real limits, which stand on a cgroup above the process's own, as under SLURM."""

import os
import socket
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from airlink.errors import RunFailed
from tests.dask_rig import DaskRig
from tests.support import (
    background,
    command,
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
PAPER = {"bs": 25, "ues": 16, "iterations": 1, "seed": 7, "drops": 150}
FLAGS = [f"--{name}={value}" for name, value in PAPER.items()]
ENTER = 'while [ "$1" != -- ]; do echo $$ >"$1/cgroup.procs" || exit; shift; done; shift; exec "$@"'


@pytest.fixture
def limited(tmp_path):
    """A command that runs another with 250 MiB and one core's time."""
    own = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    limits = {"memory": ("memory.limit_in_bytes", 250 << 20), "cpu": ("cpu.cfs_quota_us", 100_000)}
    paths = {name: path for names, path in own.items() for name in names.split(",") if name in limits}
    if os.geteuid() or paths.keys() != limits.keys():
        pytest.skip("needs root, and cgroups of version 1")
    steps = []
    with ExitStack() as stack:
        for controller, (file, limit) in limits.items():
            group = Path(f"/sys/fs/cgroup/{controller}{paths[controller]}", f"airbed-test-{os.getpid()}")
            for folder in (group, group / "step"):
                with suppress(OSError):
                    folder.mkdir()
                require(folder.is_dir(), "the right to make cgroups")
                stack.callback(folder.rmdir)
            (group / file).write_text(str(limit))
            steps.append(group / "step")
            stack.callback(wait_for, lambda step=steps[-1]: not (step / "cgroup.procs").read_text())
        yield "sh", "-c", ENTER, "sh", *map(str, steps), "--"


def test_workers_and_batches_keep_within_the_limits(limited, tmp_path):
    inside = {"command": [*limited, sys.executable], "cwd": tmp_path}
    with background("-c", "from airlink.host.resources import cores; print(cores())", **inside) as asked:
        assert finish(asked).strip() == "1"
    with background("-m", "airbed", "run", *FLAGS, "--backend=memory", "--out=.", **inside) as run:
        finish(run)
    assert summary(tmp_path)["batch"] < 75
    with background("-m", "airbed", "run", **inside) as run:
        assert "the machine has 250 MiB" in finish(run, 2)


def test_a_cluster_is_held_against_its_workers_memory(limited, tmp_path):
    with ExitStack() as stack:
        rig = DaskRig(tmp_path, stack)
        rig.add_workers(("127.0.0.1", limited))
        with pytest.raises(RunFailed, match=r"The 41 nodes on .* it has 250 MiB"):
            run_into(tmp_path / "network", backend="cluster", scheduler=rig.address, **PAPER)
        run_into(tmp_path / "study", backend="dask", scheduler=rig.address, **PAPER)
    assert summary(tmp_path / "study")["batch"] < 75
    same(rates(tmp_path / "study"), rates_of(**PAPER))


def test_an_air_that_is_started_by_hand_refuses_what_it_has_no_room_for(limited, tmp_path):
    size = "--bs=400", "--ues=100"
    command("keys", *size, "--host=hub=air,orchestrator", "--host=far=bs-*,ue-*", cwd=tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    inside = {"command": [*limited, sys.executable, "-m", "airbed"], "cwd": tmp_path}
    there = "--keys=keys/hub", f"--air={address}", "--drops=4", "--batch=4"
    with (
        background("air", "--keys=keys/hub", f"--bind={address}", **inside),
        background("orchestrate", *size, *there, **inside) as run,
    ):
        assert "The air needs about" in finish(run, 2)

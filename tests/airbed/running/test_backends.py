"""Real processes from end to end, and the same numbers everywhere."""

import gc
import resource
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import psutil
import pytest

from airbed import load
from airlink.entropy import root_key
from airlink.wire.recording import read_entries
from channel_server.transport.server import io_threads
from tests.support import (
    SCHEMES,
    SMALL,
    airbed,
    background,
    events,
    finish,
    rates,
    rates_of,
    run_into,
    same,
    simulate,
    summary,
    wait_for,
)


@pytest.mark.system
def test_the_papers_set_up_runs_as_41_processes_and_its_scenario_repeats_it(tmp_path):
    done = airbed("run", cwd=tmp_path)
    first = (tmp_path / "runs" / "latest").resolve()
    assert len(set(events(first, "ready")[0]["pids"].values())) == 42 == len(list(first.glob("logs/*.log")))
    assert summary(first)["status"] == "ok"
    assert summary(first)["sum_rate"] > 1.5 * summary(first)["sum_rate_start"]
    assert rates(first).shape == (1, 51, 16)
    assert "iteration  50" in done.stderr and first.name in done.stdout

    airbed("run", "runs/latest/scenario.toml", cwd=tmp_path)
    second = (tmp_path / "runs" / "latest").resolve()
    assert second != first
    np.testing.assert_array_equal(rates(second), rates(first))


@pytest.mark.parametrize(
    "scheme",
    [
        name if name in ("ota", "backhaul") else pytest.param(name, marks=pytest.mark.system)
        for name in SCHEMES
    ],
)
def test_processes_and_memory_agree_whatever_the_batch(tmp_path, scheme):
    sets = {
        "network.bs_antennas": [1, 4, 2, 3],
        "network.ue_antennas": [2, 1, 3],
        "training.pilots": "random",
    }
    sets |= {"training.start": "random", "channel.speed_kmh": 50, "backhaul.bits": 12}
    run_into(tmp_path, sets, scheme=scheme, backend="processes", drops=5, batch=2)
    same(rates(tmp_path), rates_of(sets, scheme=scheme, drops=7)[:5])


REUSE = {"network.ue_antennas": 1, "training.pilots": "reuse", "training.pilot_length": 2}
STREAMS = {"network.ue_antennas": [2, 1, 3], "network.ue_streams": [2, 1, 2]}


@pytest.mark.parametrize(
    ("scheme", "sets"),
    [
        *((scheme, STREAMS) for scheme in ("mr", "lp-mmse", "wmmse")),
        *((scheme, REUSE) for scheme in ("mr", "lp-mmse", "ota-residual")),
        ("lp-mmse", REUSE | {"training.options.normalise": "average"}),
    ],
)
@pytest.mark.system
def test_they_agree_on_statistics_and_reused_pilots_with_batches_across_set_ups(tmp_path, scheme, sets):
    sets = sets | {"channel.realisations": 3, "channel.shadowing_db": 4, "channel.angular_spread_deg": 15}
    for backend, batch in (("processes", 2), ("memory", 6)):
        run_into(tmp_path / backend, sets, scheme=scheme, backend=backend, drops=6, batch=batch, iterations=3)
    sockets, memory = (load(tmp_path / backend).scores for backend in ("processes", "memory"))
    assert sockets.keys() == memory.keys() and memory["rates"].min() > 0
    for name, values in memory.items():
        same(sockets[name], values)


@pytest.mark.system
def test_an_air_with_several_threads_for_encryption_and_noise_gives_the_same_rates(tmp_path):
    sizes = {"bs": 66, "ues": 2, "iterations": 3, "drops": 2}
    sets = {"training.pilot_length": 256}
    assert io_threads(66 + 2 + 1) == 2
    run_into(tmp_path, sets, backend="processes", **sizes)
    same(rates(tmp_path), rates_of(sets, **sizes))


@pytest.mark.system
def test_a_low_soft_limit_on_open_files_is_raised(tmp_path):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    flags = "--bs=24", "--ues=12", "--iterations=2", "--seed=7", "--out=run"
    airbed("run", *flags, cwd=tmp_path, preexec_fn=partial(limit_open_files, 32, hard))
    assert summary(tmp_path / "run")["status"] == "ok"
    same(rates(tmp_path / "run"), rates_of(bs=24, ues=12, iterations=2))


@pytest.mark.system
def test_a_low_hard_limit_on_open_files_is_refused_with_a_remedy_that_works(tmp_path):
    low = partial(limit_open_files, 64, 64)
    refusal = airbed("run", *SMALL, "--out=run", cwd=tmp_path, status=2, preexec_fn=low).stderr
    assert "the hard limit is 64" in refusal and "--backend memory" in refusal
    assert not (tmp_path / "run").exists()
    airbed("run", *SMALL, "--out=run", "--backend=memory", cwd=tmp_path, preexec_fn=low)


def limit_open_files(soft, hard):
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_workers_change_nothing(tmp_path):
    run_into(tmp_path, drops=7, batch=2, workers=3)
    same(rates(tmp_path), rates_of(drops=7))


def test_drops_and_seeds_differ():
    one = rates_of(drops=2)
    assert not np.allclose(one[0], one[1]) and not np.allclose(one, rates_of(drops=2, seed=8))


@pytest.mark.system
def test_the_seed_reaches_no_node(tmp_path):
    seed = 2**100 + 12345
    arguments = "--bs", 2, "--ues", 2, "--iterations", 300, "--seed", seed, "--record", "--out", "."
    with background("run", *arguments, "--fault", "pause:bs-0@1,ms=1500", cwd=tmp_path) as run:
        pids = wait_for(lambda: events(tmp_path, "ready"))[0]["pids"]
        for name in ("bs-0", "ue-1"):
            node = psutil.Process(pids[name])
            assert str(seed) not in repr((node.cmdline(), node.environ()))
            assert {file.path for file in node.open_files()} == {str(tmp_path / "logs" / f"{name}.log")}
            assert len(node.net_connections("tcp")) == 1
        finish(run)
    with next(tmp_path.glob("recording/*.rec")).open("rb") as file:
        holders = {entry.peer for entry in read_entries(file) if root_key(seed) in entry.frame}
    assert holders == {"orchestrator"}


def test_a_node_loads_nothing_heavy():
    script = "import sys, nodes.runtime.spawner, nodes.__main__\n"
    script += "print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "numpy" in loaded
    assert not {"scipy", "pydantic", "channel_server", "orchestrator", "airbed"} & set(loaded)


def test_a_users_own_nodes_file_does_not_break_a_run(tmp_path):
    for name in ("nodes", "orchestrator", "channel_server"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong one')")
    with background(
        "run", *SMALL, "--out", "run", cwd=tmp_path, command=[sys.executable, "-m", "airbed"]
    ) as run:
        finish(run)
    same(rates(tmp_path / "run"), rates_of())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_drop_alone_and_in_a_batch_agree_to_the_last_bit_even_where_training_is_unstable(scheme):
    sets = {"training.step": 0.6}
    size = {"scheme": scheme, "bs": 9, "ues": 12, "iterations": 20}
    np.testing.assert_array_equal(rates_of(sets, **size), rates_of(sets, **size, drops=5)[:1])


def test_a_finished_batch_gives_its_memory_back_without_the_cycle_collector():
    simulate(drops=1)  # imports and caches
    gc.disable()
    tracemalloc.start()
    try:
        simulate(drops=200)
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert kept < peak / 10

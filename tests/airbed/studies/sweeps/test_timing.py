"""Sweeps on real nodes: which drops they run, and how long those take."""

import json
from itertools import pairwise
from pathlib import Path

import pytest
from distributed import LocalCluster
from scipy import stats

from airbed.running import lifecycle
from airlink.errors import BadInput, RunFailed
from nodes.loading.catalogue import BUILT_IN
from tests.airbed.studies.rig import plain_sweep, read, sum_rates, sweep
from tests.support import events, same

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("charts")]
BASE = ["--ues=2", "--iterations=3", "--seed=7"]
GRID = ["--vary", "network.bs=1,2"]


@pytest.fixture
def logs(monkeypatch):
    """The events of each run that a sweep makes."""
    kept = []
    run = lifecycle.run_job

    def logged(job):
        ending = run(job)
        kept.append(events(job.request.out))
        return ending

    monkeypatch.setattr(lifecycle, "run_job", logged)
    return kept


def batches(log):
    return [(event["drop"], event["drops"]) for event in log if event["event"] == "batch"]


def test_one_drop_is_timed_and_added_drops_run_alone(logs, charts):
    shown = sweep(*GRID, "--backend=processes", base=BASE)
    assert [batches(log) for log in logs] == [[(0, 1), (1, 2)]] * 2
    first = read()
    for row, log in zip(first, logs, strict=True):
        at = {event["event"]: event["t"] for event in log}
        ends = [e["t"] for e in log if e["event"] == "phase" and e["drop"] == 0 and "sum_rate" in e]
        assert 0 < float(row["iteration_ms"]) <= 1000 * max(b - a for a, b in pairwise(ends)) + 50
        assert float(row["start_s"]) == pytest.approx(at["ready"] - at["start"], abs=0.001)
        assert f"{float(row['iteration_ms']):.1f} ms" in shown
    iteration, start = charts["Time on the processes back end"].panels
    for panel, column in ((iteration, "iteration_mean_ms"), (start, "start_s")):
        assert [y.mean for y in panel.series[0].y] == [float(row[column]) for row in first]

    logs.clear()
    sweep(*GRID, "--backend=processes", "--drops=5", base=BASE)
    assert [batches(log) for log in logs] == [[(3, 2)]] * 2
    assert [row["start_s"] for row in read()] == [row["start_s"] for row in first]
    sweep(*GRID, "--drops=5", base=BASE, out="memory")
    same(sum_rates(), sum_rates("memory/sweep.csv"))

    assert Path("out/timing.png").exists()
    sweep(*GRID, base=BASE)
    assert "iteration_ms" not in read()[0] and not Path("out/timing.png").exists()


def test_a_point_from_another_back_end_is_only_timed(logs):
    sweep("--bs=1", base=BASE)
    before = sum_rates()
    sweep("--bs=1", "--backend=processes", base=BASE)
    assert ([batches(log) for log in logs], sum_rates()) == ([[(0, 1)]], before)
    sweep("--bs=1", "--backend=processes", "--batch=2", base=BASE)
    assert (batches(logs[1]), read()[0]["timed_drops"]) == ([(0, 2)], "2")


def test_a_scaling_test_takes_turns_resumes_and_adds_repeats(monkeypatch, charts):
    run = lifecycle.run_job
    asked = []

    def interrupt_the_third(job):
        asked.append(job.plan.workers)
        if len(asked) == 3:
            raise KeyboardInterrupt
        return run(job)

    monkeypatch.setattr(lifecycle, "run_job", interrupt_the_third)
    scaling = ["--bs=1", "--backend=cluster", "--vary=run.workers=1,2", *BASE]
    with pytest.raises(RunFailed, match="2 of 4 timings"):
        plain_sweep(*scaling, "--repeats=2")
    shown = plain_sweep(*scaling)
    assert asked == [1, 2, 2, 2, 1, 1, 2]
    assert "All workers ran on this machine" in shown

    one, two = rows = read()
    assert (one["sum_rate"], one["point"], one["drops"]) == (two["sum_rate"], two["point"], "1")
    kept = [json.loads(path.read_text())["repeats"] for path in Path("out/timings").iterdir()]
    means = sorted(([repeat["iteration_mean_ms"] for repeat in own] for own in kept), key=sum)
    for row, ms in zip(sorted(rows, key=lambda row: float(row["iteration_mean_ms"])), means, strict=True):
        expected = [sum(ms) / 3, *stats.t.interval(0.95, 2, sum(ms) / 3, stats.sem(ms))]
        same([float(row[f"iteration_mean_{end}"]) for end in ("ms", "ci95_low", "ci95_high")], expected)
    ratio = float(one["iteration_mean_ms"]) / float(two["iteration_mean_ms"])
    same([float(row["speed_up"]) for row in rows], [1, ratio])
    measured, ideal = charts["Time on the cluster back end"].panels[1].series
    same([y.mean for y in measured.y], [1, ratio])
    assert [y.mean for y in ideal.y] == [1, 2]

    assert "4 kept, 0 to take" in plain_sweep(*scaling, "--repeats=2")
    assert read()[0]["repeats"] == "2"


def test_a_batchs_speed_up_is_per_drop_and_a_held_node_is_named(logs):
    held = ["--fault=delay:bs-1@*,ms=100", "--set=run.deadline_ms=5000"]
    shown = plain_sweep("--bs=3", "--backend=processes", "--vary=run.batch=1,2", "--repeats=1", *held, *BASE)
    assert [batches(log) for log in logs] == [[(0, 1), (1, 1)], [(0, 2)]]
    one, two = read()
    same(float(two["speed_up"]), 2 * float(one["iteration_mean_ms"]) / float(two["iteration_mean_ms"]))
    assert one["slowest_node"] == "bs-1"
    assert "Slowest node for ota, run.batch = 1: bs-1" in shown
    assert "One repeat gives no interval" in shown


def test_too_few_workers_are_refused_before_any_point_runs(logs):
    one = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with LocalCluster(**one, dashboard_address="127.0.0.1:0") as cluster:
        flags = [f"--scheduler={cluster.scheduler_address}", "--set=run.join_timeout_s=3"]
        with pytest.raises(BadInput, match="only 1 of 2 workers"):
            plain_sweep("--bs=1", "--backend=cluster", "--vary=run.workers=1,2", *flags, *BASE)
    assert not logs


def test_a_scheme_that_is_edited_during_a_sweep_runs_as_it_was_read(monkeypatch):
    source = BUILT_IN["local-mmse"].read_text()
    run = lifecycle.run_job
    Path("mine.py").write_text(source)

    def edit_first(*arguments):
        Path("mine.py").write_text(f"{source}\nSTEP = 0.5\n")
        return run(*arguments)

    monkeypatch.setattr(lifecycle, "run_job", edit_first)
    sweep("--bs=2", "--scheme=mine.py", "--backend=processes", base=BASE)
    sweep("--bs=2", "--scheme=local-mmse", base=BASE, out="unedited")
    same(sum_rates(), sum_rates("unedited/sweep.csv"))


def test_a_crash_is_not_kept_as_the_effect_of_a_planned_fault():
    crash = (
        "\nimport os\nupdate = BS.update\nBS.update = lambda s, h: os._exit(9) if s.index else update(s, h)\n"
    )
    Path("mine.py").write_text(BUILT_IN["local-mmse"].read_text() + crash)
    planned = ["--bs=2", "--backend=processes", "--fault=restart:ue-0@1"]
    sweep(*planned, base=BASE)
    with pytest.raises(RunFailed, match="no fault planned that"):
        sweep(*planned, "--scheme=mine.py", base=BASE)

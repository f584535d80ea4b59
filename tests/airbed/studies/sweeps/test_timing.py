"""Sweeps on real nodes: which drops they run, and how long those take."""

from itertools import pairwise
from pathlib import Path

import pytest

from airbed.running import lifecycle
from airlink.errors import RunFailed
from nodes.loading.catalogue import BUILT_IN
from tests.airbed.studies.rig import read, sum_rates, sweep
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
    for panel, column in ((iteration, "iteration_ms"), (start, "start_s")):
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
    assert ([batches(log) for log in logs], sum_rates()) == ([[(2, 1)]], before)
    sweep("--bs=1", "--backend=processes", "--batch=2", base=BASE)
    assert (batches(logs[1]), read()[0]["timed_drops"]) == ([(1, 2)], "2")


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

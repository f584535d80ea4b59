"""Further scores in a sweep: its tables and plots, what is stored, and scores that fail."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from airbed.studies.plots import draw
from airbed.studies.sweeps import points, runner
from airbed.studies.sweeps.grid import build_grid, default_folder
from airlink.score_files import TIME_IS_UP, flaw_in_name
from tests.airbed.studies.rig import TINY, read, sweep
from tests.support import command, run_into, same

pytestmark = pytest.mark.usefixtures("charts")
MINE = """
UNITS = {"loss": "$dB$", "my_sum_rate": "bps/Hz"}
def score(batch):
    print("a word from the score")
    loss = -(abs(batch.W) ** 2).sum(axis=(1, 2, 3))
    return {"loss": loss, "my_sum_rate": batch.rates[:, 0], "my": batch.rates}
"""
UPLINK_ONLY = """
import numpy as np
from nodes.scheme import DL, BaseStation, Scheme, UserEquipment

class BS(BaseStation):
    def start(self, heard):
        self.V = np.ones_like(self.W)

SCHEME = Scheme(name="up", bs=BS, ue=UserEquipment, iteration=(DL,))
"""
BACK_ENDS = [
    "memory",
    *(pytest.param(one, marks=pytest.mark.system) for one in ("processes", "dask", "cluster")),
]


@pytest.fixture(autouse=True)
def mine(charts):
    Path("mine.py").write_text(MINE)


def ending(status, *arguments):
    done = command(
        "sweep", *TINY, "--seed=7", "--drops=3", "--workers=1", "--out=out", *arguments, status=status
    )
    return done.stdout + done.stderr


def heading(shown):
    return next(line for line in shown.splitlines() if "Scheme  " in line)


@pytest.mark.parametrize("backend", BACK_ENDS)
def test_the_figures_are_those_of_a_run_with_intervals_over_setups(backend, tmp_path):
    sets = {"score.extra": ["nr", "estimated", "mine.py"], "score.prelog": 0.5, "channel.realisations": 2}
    sets["network.ue_antennas"] = 1
    flags = [f"--set={key}={json.dumps(value)}" for key, value in sets.items()]
    shown = sweep(*flags, "--drops=6", "--batch=4", f"--backend={backend}")
    metrics = run_into(tmp_path / "run", sets, iterations=3, drops=6)
    arrays = np.load(tmp_path / "run/results.npz")
    (row,) = read()
    for name in ("sum_rate", "uplink_estimated_sum_rate", "sum_throughput_mbps", "loss", "sum_of_my"):
        same(float(row[name]), metrics[name])
    for prefix, totals in {
        "loss": arrays["loss"],
        "sum_of_my": arrays["my"].sum(axis=1),
        "my_sum_rate": 0.5 * arrays["my_sum_rate"],
        "uplink_estimated": 0.5 * arrays["uplink_estimated_rates"].sum(axis=1),
        "sum_throughput_mbps": arrays["throughput_mbps"][:, -1].sum(axis=1),
    }.items():
        means = totals.reshape(3, 2).mean(axis=1)
        interval = stats.t.interval(0.95, 2, means.mean(), stats.sem(means))
        same([float(row[f"{prefix}_ci95_{end}"]) for end in ("low", "high")], interval)
    curve = [float(row["uplink_sum_throughput_mbps"]) for row in read("out/curves.csv")]
    same(curve, arrays["uplink_throughput_mbps"].sum(axis=2).mean(axis=0))
    assert "NR throughput (Mbit/s)" in heading(shown)
    assert "loss ($dB$)" in heading(shown)
    assert "Means of 6 drops, ± their 95% confidence intervals over 3 set-ups." in shown
    assert "the pre-log factor 0.5" in shown
    assert shown.count("has printed") == 1


def test_scores_move_no_column_and_their_intervals_can_take_none():
    plain = ["--uplink", "--set=training.block_frames=9", "--set=channel.realisations=10", "--drops=10"]
    plain += ["--set=network.ue_antennas=1"]
    sweep(*plain, out="plain")
    sweep(*plain, "--score=nr", "--score=estimated")
    for table in ("sweep.csv", "curves.csv"):
        before = list(read(f"plain/{table}")[0])
        assert list(read(f"out/{table}")[0])[: len(before)] == before
    for column in read()[0]:
        assert flaw_in_name(column.removesuffix("_ci95_low"), ())


def test_a_point_is_known_by_the_text_of_its_score():
    first = sweep("--score=mine.py")
    Path("mine.py").rename("moved.py")
    again = sweep("--score=moved.py")
    assert "1 already done" in again
    assert heading(again) == heading(first)
    Path("moved.py").write_text(MINE.replace("-(abs", "(abs"))
    assert "0 already done" in sweep("--score=moved.py")
    assert float(read()[0]["loss"]) > 0


def test_a_score_is_read_once(monkeypatch):
    job_for = points.job_for

    def edit_after(*arguments, **named):
        job = job_for(*arguments, **named)
        Path("mine.py").write_text("half an edit")
        return job

    monkeypatch.setattr(points, "job_for", edit_after)
    sweep("--score=mine.py", "--scheme=ota,local-mmse")
    assert all(row["loss"] for row in read())


def test_only_what_is_stored_makes_a_point_run_again():
    sweep("--uplink")
    (plain,) = read()
    shown = sweep("--uplink", "--set=score.lead=uplink_rates", "--vary=score.prelog=1,0.5")
    assert "1 point: 1 already done" in shown
    same([float(row["sum_rate"]) / float(plain["sum_rate"]) for row in read()], [1, 0.5])
    shown = sweep("--score=nr", "--vary=score.prelog=1,0.5", "--vary=score.bandwidth_mhz=20,60")
    assert "4 points: 0 already done" in shown
    throughputs = np.array([float(row["sum_throughput_mbps"]) for row in read()])
    same(throughputs / throughputs[0], [1, 3, 0.5, 1.5])


def test_the_default_folder_follows_only_what_is_stored():
    def folder(**keys):
        return default_folder(build_grid(None, {f"score.{key}": keys[key] for key in keys}, [], ["ota"], []))

    assert folder() == folder(lead="rates", prelog=0.5) == Path("sweeps/schemes-017add")
    assert folder(extra=["a/mine.py"]) == folder(extra=["b/mine.py"], lead="loss")
    assert len({folder(), folder(extra=["nr"]), folder(extra=["nr"], prelog=0.5)}) == 3


def test_points_may_have_different_scores(charts):
    sweep("--vary=score.extra=none,nr,mine.py")
    assert [(bool(row["sum_throughput_mbps"]), bool(row["loss"])) for row in read()] == [
        (0, 0),
        (1, 0),
        (0, 1),
    ]
    (throughput,) = charts["Sum rate after training"].panels[1].series
    assert [math.isnan(y.mean) for y in throughput.y] == [True, False, True]


def test_an_axis_that_cannot_work_is_refused():
    assert "would change no result" in ending(2, "--vary=score.lead=rates,uplink_rates")
    assert "Keep one of the two" in ending(2, "--score=nr", "--vary=score.extra=none,mine.py")


@pytest.mark.system
@pytest.mark.parametrize("backend", ["memory", "processes"])
def test_a_score_that_fails_leaves_a_gap_and_is_tried_again(backend):
    Path("picky.py").write_text(
        "def score(batch):\n"
        "    assert batch.prelog == 1 or 2 not in batch.drop, 'not here'\n"
        "    return {'first': batch.rates[:, 0]}\n"
    )
    arguments = "--score=picky.py", "--vary=score.prelog=0.5,1,0.25", "--batch=2", f"--backend={backend}"
    shown = ending(1, *arguments)
    assert shown.count("The score picky.py fails at line 2: AssertionError: not here") == 1
    assert "missing at 2 of 3 points: (ota, score.prelog = 0.5), (ota, score.prelog = 0.25)" in shown
    assert [bool(row["first"]) for row in read()] == [False, True, False]
    assert all(row["sum_rate"] for row in read())
    assert len(list(Path("out/points").iterdir())) == 1
    assert "1 already done, 2 to run" in ending(1, *arguments)


@pytest.mark.system
def test_a_slow_score_is_given_up_and_a_longer_timeout_helps():
    Path("slow.py").write_text(
        "import time\ntime_s = [3]\n"
        "def score(batch):\n    time.sleep(time_s.pop() if time_s else 0)\n    return {'my': batch.rates}\n"
    )
    arguments = "--score=slow.py", "--vary=training.step=0.1,0.2,0.3"
    shown = ending(1, *arguments, "--batch=1", "--set=run.timeout_s=2")
    assert shown.count("raise run.timeout_s") == 1
    assert "so it is called no more" in shown
    assert "missing at 3 of 3 points" in shown
    assert "3 to run" in ending(0, *arguments)
    assert all(row["sum_of_my"] for row in read())


def test_a_hanging_score_is_left_out_of_the_batches_that_wait(monkeypatch):
    run_task = runner.run_task
    called = []

    def hang(task):
        outcome = run_task(replace(task, failed_scores=["mine.py"]))
        called.append("mine.py" not in task.failed_scores)
        outcome.parts[0].scores.failures |= {"mine.py": f"At work {TIME_IS_UP}."} if called[-1] else {}
        return outcome

    monkeypatch.setattr(runner, "run_task", hang)
    ending(1, "--score=mine.py", "--vary=training.step=0.1,0.2,0.3", "--batch=2")
    assert len(called) == 6
    assert sum(called) == 2
    assert not Path("out/points").exists()


def test_a_users_lead_heads_the_table_and_the_plot(charts):
    shown = sweep("--score=mine.py", "--set=score.lead=loss")
    assert heading(shown).split()[:5] == ["Scheme", "loss", "($dB$)", "Sum", "rate"]
    first, second, *_ = draw(charts["loss after training"]).axes
    assert (first.get_ylabel(), first.get_xlabel()) == ("loss ($dB$)", "")
    assert first.get_ylim()[0] < float(read()[0]["loss"]) < 0
    assert second.get_xlabel() == "Training iterations"
    shown = sweep("--score=mine.py", "--set=score.lead=los")
    assert "score.lead = 'los' has no effect: the run's own scores are called loss, my_sum_rate, my." in shown


def test_a_throughput_leads_against_network_time(charts):
    sweep("--score=nr", "--set=score.lead=throughput_mbps", "--set=score.prelog=0.5")
    chart = charts["NR throughput against network time"]
    same(chart.panels[0].series[0].y[-1].mean, float(read()[0]["sum_throughput_mbps"]))
    assert chart.y_label == "Mean NR throughput (Mbit/s)"
    assert "the pre-log factor 0.5" in chart.note


def test_a_downlink_that_is_not_there_is_not_shown(charts):
    Path("up.py").write_text(UPLINK_ONLY)
    shown = sweep("--scheme=up.py", "--uplink", "--set=training.block_frames=9")
    assert heading(shown).split("  ")[1:3] == ["Uplink sum rate (bps/Hz)", "Time to 90%"]
    assert [len(chart.panels) for chart in charts.values()] == [1, 1]
    shown = sweep("--scheme=ota,up.py", "--uplink")
    assert "Uplink sum rate (bps/Hz)  Sum rate" in heading(shown)
    assert "no downlink" in shown
    assert "For Distributed-OTA, the time to 90% is that of the sum rate." in shown
    assert [len(panel.series) for panel in charts["Uplink sum rate during training"].panels] == [2, 1]

"""Network time in a sweep's tables and plots."""

import numpy as np
import pytest
from scipy import stats

import airbed as api
from airbed.studies.plots import draw
from tests.airbed.studies.rig import read, sweep
from tests.support import run_into, same

pytestmark = pytest.mark.usefixtures("charts")
TITLE = "Sum rate against network time"
STRAGGLERS = "delay:bs-50%@*,ms=0.5,dist=exponential"


def test_tables_and_plot_have_the_times_of_a_run(charts, tmp_path):
    shown = sweep("--vary", f"fault=none,{STRAGGLERS}", "--set=training.block_frames=10")
    run_into(tmp_path / "run", None, [STRAGGLERS], iterations=3, drops=3)
    run = api.load(tmp_path / "run")
    mean_s = run.elapsed_s.mean(axis=0)
    row = read()[1]
    same([float(row["elapsed_s"]), float(row["time_to_90_s"])], [mean_s[-1], run.time_to_90_s])
    same([float(row["elapsed_s"]) for row in read("out/curves.csv")[4:]], mean_s)
    effective = run.rates[:, -1].sum(axis=1) * (1 - run.elapsed_s[:, -1] / 0.1)
    interval = stats.t.interval(0.95, 2, effective.mean(), stats.sem(effective))
    same([float(row["effective_ci95_low"]), float(row["effective_ci95_high"])], interval)
    assert "Effective rate  Time to 90%  Network time" in shown

    _, delayed = charts[TITLE].panels[0].series
    same(delayed.x, 1000 * mean_s)
    same([y.mean for y in delayed.y], run.rates.sum(axis=2).mean(axis=0))
    assert draw(charts[TITLE]).axes[0].get_xscale() == "symlog"


def test_equal_times_get_no_column_and_a_linear_axis(charts):
    assert "Network time" not in sweep("--vary", "training.step=0.1,0.2")
    assert charts[TITLE].time_scale == "linear"


@pytest.mark.parametrize(("faults", "warned"), [(f"none,{STRAGGLERS}", False), ("none,kill:bs-0@1", True)])
def test_a_deadline_is_called_idle_only_if_no_point_has_a_delay(faults, warned):
    shown = sweep("--vary", "run.deadline_ms=0.1,2", "--vary", f"fault={faults}")
    assert ("Warning" in shown) is warned


def test_a_key_that_one_scheme_ignores_is_still_named():
    assert "training.step has no effect" in sweep("--scheme=ota,centralized", "--set=training.step=0.3")


def test_many_values_give_few_curves_with_both_ends(charts):
    sweep("--vary", f"training.block_frames={','.join(map(str, np.arange(1, 21)))}")
    labels = [series.style.label for series in charts[TITLE].panels[0].series]
    assert len(labels) == 7
    assert (labels[0], labels[-1]) == ("training.block_frames = 1", "training.block_frames = 20")
    assert "7 of 20 values" in charts[TITLE].note

"""What a scaling test refuses, keeps and concludes. test_timing.py runs one."""

from pathlib import Path

import numpy as np
import pytest

from airbed.results.intervals import estimate_ratio
from airbed.studies.sweeps import scaling
from airbed.studies.sweeps.grid import build_grid, parse_axis
from airbed.studies.sweeps.points import Point
from airbed.studies.sweeps.timings import Repeat, Slow, open_timings, turns
from airlink.errors import BadInput
from tests.airbed.studies.rig import TINY, plain_sweep, read

pytestmark = pytest.mark.usefixtures("charts")
TINY_KEYS = {"network.bs": 4, "network.ues": 3, "training.iterations": 3, "run.seed": 7}


def points_of(*axes, **run):
    settings = TINY_KEYS | {f"run.{key}": value for key, value in ({"backend": "cluster"} | run).items()}
    grid = build_grid(None, settings, (), (), list(map(parse_axis, axes)))
    return [Point.of(one.name, one.scenario) for one in grid], scaling.groups_of(grid)


def timings_of(*axes, **run):
    return open_timings(Path("out"), *points_of(*axes, **run), 3)


def keep(timed, *times_ms, slowest=None):
    for ms in times_ms:
        timed.add(Repeat(ms, ms, 1.0, slowest or {}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary run.workers=1,2", "on memory times nothing.* cluster"),
        ("--vary run.workers=1,2 --backend dask", "on dask times nothing"),
        ("--vary run.workers=1,2 --backend processes", "has no workers"),
        ("--vary run.workers=1,8 --backend cluster", "7 nodes can use at most 7"),
    ],
)
def test_workers_that_change_no_measured_time_are_refused(arguments, message):
    with pytest.raises(BadInput, match=message):
        plain_sweep(*TINY, *arguments.split())
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("axes", "drops"),
    [(["run.workers=1,2"], [1, 1]), (["run.batch=1,4", "channel.realisations=1,3"], [4, 6, 4, 6])],
)
def test_a_scaling_test_has_only_the_setups_that_it_times(axes, drops):
    points, _ = points_of(*axes)
    assert [point.job.drops for point in points] == drops


def test_a_speed_ups_interval_holds_the_true_ratio_95_times_in_100():
    rng = np.random.default_rng(0)
    intervals = [estimate_ratio(rng.gamma(100, 2 / 100, 3), rng.gamma(40, 1 / 40, 3)) for _ in range(2000)]
    assert 0.94 < np.mean([low < 2 < high for _, low, high in intervals]) < 0.98


def test_each_value_has_the_same_mean_place_in_two_rounds():
    order = turns(open_timings(Path("out"), *points_of("run.workers=1,2,4"), 2))
    assert [one.point.job.plan.workers for one in order] == [1, 2, 4, 4, 2, 1]


def test_a_time_serves_only_the_same_way_of_running_and_the_same_comparison():
    keep(timings_of("run.workers=1,2")[0], 5.0)
    assert timings_of("run.workers=1,2", timeout_s=5, drops=9)[0].repeats
    assert timings_of("run.workers=1,2", batch=1)[0].repeats == []
    assert timings_of("run.workers=1,2", wall=False)[0].repeats == []
    assert timings_of("run.workers=1,2,4")[0].repeats == []


def test_a_damaged_time_is_taken_again():
    keep(timings_of()[0], 5.0)
    next(Path("out/timings").iterdir()).write_text('{"format": 1, "repeats": [{}]}')
    assert len(turns(timings_of())) == 3


@pytest.mark.parametrize(("realtime", "distinct"), [(False, 1), (True, 2)])
def test_the_values_share_their_rates_unless_those_follow_the_clock(realtime, distinct):
    points, _ = points_of("run.workers=1,2", realtime=realtime)
    assert len({point.key for point in points}) == distinct


def test_the_terminal_says_where_kept_times_show_no_gain_and_who_was_slow():
    one, two, four, six = timings_of("run.workers=1,2,4,6")
    keep(one, 10.0, 10.2, 9.8)
    keep(two, 5.0, 5.1, 4.9)
    keep(four, 8.0, slowest={"Slowest node": Slow("ue-1", "ue-1: once")})
    keep(four, 9.0, 11.0, slowest={"Slowest host": Slow("far", "far: twice")})
    keep(six, 20.0, 20.4, 19.6)
    plain_sweep(*TINY, "--seed=7", "--drops=1")
    shown = plain_sweep(*TINY, "--seed=7", "--backend=cluster", "--vary=run.workers=1,2,4,6")
    assert "2.00 (1.91 to 2.09)" in shown
    assert "no gain over run.workers = 1 at run.workers = 4, 6." in shown
    assert "a loss at run.workers = 6." in shown
    assert "run.workers = 4, in 2 of 3 repeats: far: twice" in shown
    assert "ue-1" not in shown
    assert [row["slowest_host"] for row in read()] == ["", "", "far", ""]

"""A scene's times and subcarriers are no independent samples, so a confidence interval counts scenes."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import airbed
from airbed.config.scenario import Scenario
from airbed.report.run import open_runs
from airbed.report.tables import headlines
from airbed.results.metrics import SUM_RATE, Drops
from airlink.channel_file import ChannelFile
from channel_server.files.channels import read_drops
from tests.airbed.audit.rig import findings, judge, outcomes
from tests.support import command, gaussian, run_into

pytestmark = pytest.mark.usefixtures("described_here")
READING = {"axes": "drop,time,subcarrier,bs,ue,bs_ant", "link": "uplink"}


@pytest.fixture
def H():
    """4 scenes, each the same at 3 times and on 2 subcarriers."""
    return 1e-5 * gaussian(np.random.default_rng(0), 4, 1, 1, 4, 3, 2) * np.ones((3, 2, 1, 1, 1))


def half_width(sum_rates, scenes):
    means = sum_rates.reshape(scenes, -1).mean(axis=1)
    return stats.sem(means) * stats.t.ppf(0.975, scenes - 1)


def small_print(folder):
    return headlines(*open_runs([folder]))[SUM_RATE.label][1]


@pytest.mark.parametrize(
    ("keys", "scenes"),
    [
        ({}, [0] * 6 + [1] * 2),
        ({"subcarriers": 2}, [0, 0, 0, 1, 1, 1, 2, 2]),
        ({"index": {"time": 1}}, [0, 0, 1, 1, 2, 2, 3, 3]),
        ({"index": {"drop": 2}}, [0] * 6),
        ({"index": {"drop": 2}, "ue_indices": (0, 2)}, [0] * 6),
        ({"index": {"drop": 2}, "ue_count": 3}, [0] * 8),  # all of them, in another order
        ({"index": {"drop": 2}, "ue_count": 2}, range(8)),
        ({"index": {"time": 0, "subcarrier": 0}, "bs_count": 2}, [0, 1, 2, 3, 0, 1]),
    ],
)
def test_each_drop_has_its_scene_in_any_batch(save, H, keys, scenes):
    spec = ChannelFile(save("npy", h=H), **READING, **keys)
    batches = (range(3), range(3, len(scenes)))
    assert_array_equal(np.concatenate([read_drops(spec, b"", one)[1]["scene"] for one in batches]), scenes)


def test_a_sweep_counts_scenes_also_when_it_is_resumed(save, H, tmp_path):
    keys = [f"--set=channel.{key}={value}" for key, value in (READING | {"file": save("npy", h=H)}).items()]

    def table(name, *more):
        flags = "--scheme=centralized", "--iterations=1", "--seed=1", "--workers=1", f"--out={tmp_path / 's'}"
        command("sweep", *keys, *flags, *more)
        return list(csv.DictReader((tmp_path / "s" / name).read_text().splitlines()))[-1]

    row = table("sweep.csv", "--drops=5")
    assert (row["drops"], row["setups"], row["ci95_high"]) == ("5", "1", "")
    row = table("sweep.csv")
    assert (row["drops"], row["setups"]) == ("24", "4")
    with np.load(tmp_path / "s" / row["point"]) as point:
        half = half_width(point["sum_rates"][:, -1], 4)
    assert float(row["ci95_high"]) - float(row["sum_rate"]) == pytest.approx(half, rel=1e-4)


def test_a_report_counts_scenes(save, H, tmp_path):
    channel = READING | {"file": save("npy", h=H)}
    run_into(tmp_path / "three", {"channel": channel}, drops=18, batch=7, iterations=1)
    result = airbed.load(tmp_path / "three")
    assert_array_equal(result.scene, np.arange(18) // 6)
    half = half_width(result.rates[:, -1].sum(axis=1), 3)
    assert small_print(tmp_path / "three") == f"± {half:.1f} (95%, 3 scenes)"
    run_into(tmp_path / "one", {"channel": channel}, drops=6, iterations=1)
    assert small_print(tmp_path / "one") == "no interval: the drops are of one scene"


@pytest.mark.parametrize("picks", [{}, pytest.param({"pick_bs": 4}, marks=pytest.mark.system)])
def test_empty_drops_are_skipped_and_the_audit_needs_no_file(save, H, tmp_path, picks):
    H = H[:, :2, :1]
    H[0, 0] = H[2] = 0
    channel = READING | picks | {"file": save("npy", h=H), "skip_empty_drops": True}
    flags = {"bs": 4, "ues": 3, "drops": None, "iterations": 1, "save_state": True}
    verdict = judge(tmp_path / "r", {"channel": channel}, **flags)
    assert outcomes(verdict)[0] == "yes", findings(verdict)
    result = airbed.load(tmp_path / "r")
    assert_array_equal(result.scene, [0, 1, 1, 3, 3])
    assert_array_equal(np.sort(result.state.H[..., 0], axis=1), np.sort(H[result.scene, 1, 0], axis=1))


@pytest.mark.parametrize(
    ("channel", "subcarriers", "scenes"),
    [
        ({"axes": "drop,bs,ue"}, None, 4),
        ({"axes": "drop,bs,ue,subcarrier"}, 8, 4),
        ({"axes": "drop,bs,ue,time", "index": {"time": 0}}, None, 4),
        ({"axes": "drop,bs,ue,subcarrier"}, None, 1),
        ({"preset": "sionna"}, 8, 1),
    ],
)
def test_a_stored_run_without_scenes_has_an_interval_only_if_each_drop_is_one(channel, subcarriers, scenes):
    scenario = Scenario(channel={"file": "h.npy", **channel}, ofdm={"subcarriers": subcarriers})
    assert len(set(Drops({"drop": np.arange(4)}, scenario).setups)) == scenes

"""Serving a few of a file's nodes, and counting those that have no link."""

import hashlib
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from airbed.config.scenario_io import load_scenario
from airbed.config.surveys import overview
from airbed.running.batches import Task, run_task
from airbed.running.lifecycle import job_for
from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files import channels
from channel_server.files.channels import read_drops
from channel_server.files.describe import describe
from tests.support import gaussian, run_into

USUAL = {"axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}
KEY = b"key"


@pytest.fixture
def scene():
    """3 drops of 6 BSs and 40 UEs. Most links are empty, as are all of BS 4 and of every fourth UE."""
    rng = np.random.default_rng(2)
    H = 1e-5 * gaussian(rng, 3, 6, 40, 2, 2) * (rng.random((3, 6, 40, 1, 1)) < 0.4)
    H[:, 4] = H[:, :, ::4] = 0
    return H


def job(path, sets=None, **keys):
    settings = {"channel": {"file": path, **USUAL, **keys}, "training.iterations": 2, "run.seed": 1}
    return job_for(
        load_scenario(None, settings | {"run.backend": "memory"} | (sets or {})), describe=describe
    )


def rates(ready):
    return run_task(Task(ready.plan, (range(ready.drops),))).parts[0].arrays["rates"]


@pytest.mark.parametrize("entries", [8, 1 << 20])
def test_listed_nodes_come_in_their_order(save, any_format, monkeypatch, entries, scene):
    monkeypatch.setattr(channels, "_SCAN_ENTRIES", entries)
    spec = ChannelFile(save(any_format, h=scene), bs_indices=(5, 0), ue_indices=(39, 2, 17), **USUAL)
    H, picked = read_drops(spec, KEY, range(1, 3))
    assert_array_equal(H, scene[1:, [5, 0]][:, :, [39, 2, 17]])
    assert picked["picked_ues"].tolist() == [[39, 2, 17]] * 2


def test_a_list_gives_the_rates_of_a_file_of_those_nodes_alone(save, scene):
    cut = rates(job(save("npz", h=scene[:, [3, 1]][:, :, [9, 2, 7]])))
    scene[:, :, 0] = np.nan  # not picked, so never looked at
    assert_allclose(rates(job(save("npy", h=scene), pick_bs=[3, 1], pick_ues=[9, 2, 7])), cut, atol=1e-9)
    assert cut.any()


@pytest.mark.parametrize(
    "picks",
    [{"ue_count": 5}, {"bs_count": 3}, {"bs_count": 1, "ue_count": 9}, {"bs_indices": (2,), "ue_count": 4}],
)
def test_a_count_draws_linked_nodes_whatever_the_batch(save, picks, scene):
    spec = ChannelFile(save("npy", h=scene), **picks, **USUAL)
    H, picked = read_drops(spec, KEY, range(8))
    for drop, (bs, ues) in enumerate(
        zip(picked["picked_bs"].astype(int), picked["picked_ues"].astype(int), strict=True)
    ):
        assert len(set(bs)) == len(bs) and len(set(ues)) == len(ues)
        assert_array_equal(H[drop], scene[drop % 3][bs][:, ues])
        assert_array_equal(read_drops(spec, KEY, range(drop, drop + 1))[0][0], H[drop])
        assert not spec.bs_count or scene[drop % 3][bs].any(axis=(1, 2, 3)).all()
        assert not spec.ue_count or H[drop].any(axis=(0, 2, 3)).all()
    assert not np.array_equal(H[:3], H[3:6])
    assert not np.array_equal(H, read_drops(spec, b"another", range(8))[0])


def test_every_linked_ue_is_as_likely_as_any_other(save, scene):
    linked = scene[0].any(axis=(0, 2, 3))
    spec = ChannelFile(save("npy", h=scene[:1]), ue_count=8, **USUAL)
    times = np.bincount(read_drops(spec, KEY, range(400))[1]["picked_ues"].astype(int).ravel(), minlength=40)
    expected = 400 * 8 / linked.sum()
    assert not times[~linked].any()
    assert abs(times[linked] - expected).max() < 4 * expected**0.5


def test_the_mean_gain_is_that_of_the_drawn_networks(save, scene):
    spec = ChannelFile(save("npy", h=scene), ue_count=20, **USUAL)
    drawn = (abs(read_drops(spec, KEY, range(60))[0]) ** 2).mean(axis=(3, 4)).sum(axis=1).mean()
    assert describe(spec).mean_gain == pytest.approx(drawn, rel=0.03)


@pytest.mark.parametrize("entries", [30, 1 << 20])
def test_the_typical_gain_is_the_median_over_ues_that_have_a_link(save, monkeypatch, entries, scene):
    monkeypatch.setattr(channels, "_SCAN_ENTRIES", entries)
    path = save("npy", h=scene)
    for bs in ((), (5, 0)):
        heard = (abs(scene[:, bs or slice(None)]) ** 2).mean(axis=(3, 4)).sum(axis=1)
        found = describe(ChannelFile(path, bs_indices=bs, **USUAL))
        assert found.typical_gain == pytest.approx(np.median(heard[heard > 0]), rel=0.005, abs=0)


def test_the_typical_gain_under_a_count_of_bss_is_that_of_the_drawn_networks(save):
    H = 1j * 10 ** np.random.default_rng(0).normal(-5, 0.75, (2, 20, 30, 1, 1))
    H[:, 10:] = 0
    spec = ChannelFile(save("npy", h=H), bs_count=2, **USUAL)
    heard = (abs(read_drops(spec, KEY, range(150))[0]) ** 2).sum(axis=1)
    assert describe(spec).typical_gain == pytest.approx(np.median(heard), rel=0.2, abs=0)


def test_the_run_folder_keeps_who_was_picked_and_more_drops_than_the_file_has(save, tmp_path, scene):
    channel = {"file": save("h5", h=scene), **USUAL, "pick_bs": [0, 1, 5], "pick_ues": 4}
    run_into(tmp_path / "run", {"channel": channel}, bs=None, ues=None, drops=7, batch=3, save_state=True)
    with np.load(tmp_path / "run/results.npz") as results, np.load(tmp_path / "run/state.npz") as state:
        assert results["picked_bs"].tolist() == [[0, 1, 5]] * 7
        for drop, ues in enumerate(results["picked_ues"]):
            assert_array_equal(state["H"][drop], scene[drop % 3][[0, 1, 5]][:, ues])


@pytest.mark.parametrize(
    ("keys", "sets", "expected"),
    [
        ({"pick_ues": [1, 40]}, {}, "pick_ues has 40, but the file's run from 0 to 39"),
        ({"pick_bs": [1, 2, 1]}, {}, "lists 1 more than once"),
        ({"pick_ues": [0, 4]}, {}, "every channel that is picked is zero"),
        ({"pick_ues": 31}, {}, "only 30 of 40 UEs"),
        ({"pick_ues": 30}, {}, "Drop 0 of channel.file"),
        ({"pick_bs": 1, "pick_ues": 22}, {}, "no draw found"),
        ({"pick_ues": [1, 2]}, {"run.drops": 4}, "holds only 3 drops"),
        ({"pick_ues": 2}, {"network.ues": 3}, "channel.pick_ues has 2"),
        ({}, {"network.ues": 3}, "channel.pick_ues = 3"),
        ({"pick_ues": 2}, {"network.ue_positions": [[0, 0], [1, 1]]}, "cannot place them"),
    ],
)
def test_picks_that_cannot_be_served_are_refused(save, keys, sets, expected, scene):
    with pytest.raises(BadInput, match=expected):
        job(save("npy", h=scene), sets, **keys)


def test_an_empty_drop_stops_a_count_only_if_the_run_reaches_it(save, scene):
    scene[2] = 0
    path = save("npy", h=scene)
    assert not job(path, {"run.drops": 2}, pick_ues=2, pick_bs=2).warnings
    with pytest.raises(BadInput, match=r"set run\.drops = 2"):
        job(path, pick_ues=2)


def test_empty_nodes_are_counted_unless_a_count_passes_them_over(save, H):
    H[:, 4] = H[:, :, 0] = H[5:7, :, 1] = H[2] = 0
    path = save("npy", h=H * 1e-5)
    ues, bs = job(path, skip_empty_drops=True).warnings
    assert "1 of 3 UEs in every drop" in ues and "(2 cases)" in ues
    assert "1 of 5 BSs in every drop" in bs
    ready = job(path, {"run.drops": 2}, pick_ues=1)
    assert ready.warnings == (bs,)
    assert "5 BSs with 4 antennas, 1 of 3 UEs with 2 antennas, 12 drops" in overview(
        ready.scenario, ready.channels
    )
    assert "none to the BSs that are drawn" in job(path, {"run.drops": 2}, pick_bs=1).warnings[-1]


@pytest.mark.parametrize("entries", [30, 700])
@pytest.mark.parametrize(
    ("axes", "stored"),
    [
        ("ue,bs_ant,bs,ue_ant,subcarrier", lambda H: H.transpose(2, 3, 1, 4, 0)),
        ("time,bs*ue(40)*bs_ant(2),ue_ant", lambda H: H.reshape(3, -1, 2)),
    ],
)
def test_the_survey_is_the_same_in_tiles_of_any_shape(save, monkeypatch, entries, axes, stored, scene):
    monkeypatch.setattr(channels, "_SCAN_ENTRIES", entries)
    path = save("fortran.npy", h=stored(scene))
    found = describe(ChannelFile(path, axes=axes, link="uplink"))
    gains = (abs(scene) ** 2).mean(axis=(3, 4))
    survey = found.survey
    assert found.mean_gain == pytest.approx(gains.sum(axis=1).mean(), rel=1e-12, abs=0)
    assert (survey.empty_links, survey.empty_bs, survey.empty_ues) == ((gains == 0).sum(), 1, 10)
    extremes = survey.weakest_gain, survey.median_gain, survey.strongest_gain
    assert_allclose(extremes, np.percentile(gains[gains > 0], [0, 50, 100]), rtol=0.02)
    assert found.digest == hashlib.sha256(Path(path).read_bytes()).hexdigest()


_GROWTH = """
import re, sys, h5py
from airlink.channel_file import ChannelFile
from channel_server.files.describe import describe
from channel_server.files.formats import numpy_files
from channel_server.files import channels
from channel_server.files.channels import read_drops
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
channels._SCAN_ENTRIES, numpy_files._WINDOW_BYTES = 1 << 16, 1 << 20
spec = ChannelFile(sys.argv[1], axes="bs,ue,bs_ant,ue_ant", link="uplink", ue_count=16)
before = peak()
describe(spec)
assert read_drops(spec, b"", range(2))[0].all()
print(peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("form", ["npy", "h5"])
def test_picking_takes_under_a_quarter_of_the_file_in_memory(tmp_path, form):
    """A sixteenth of the size that benchmarks/picking.py measures, with reads a sixteenth as large."""
    H = np.broadcast_to(np.complex64(1e-5j), (10, 50_000, 16, 2))
    path = tmp_path / f"scene.{form}"
    if form == "npy":
        np.save(path, H)
    else:
        with h5py.File(path, "w") as file:
            file["h"] = H
    growth = int(subprocess.check_output([sys.executable, "-c", _GROWTH, path], timeout=200))
    path.unlink()
    assert growth < H.nbytes / 4


@pytest.mark.parametrize("seed", range(40))
def test_any_order_and_merging_of_axes_reads_the_same_nodes(save, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(channels, "_SCAN_ENTRIES", int(rng.choice([1, 50, 5000])))
    names = np.array(["drop", "time", "subcarrier", "bs", "ue", "bs_ant", "ue_ant", "path", "re_im"])
    shape = np.array([2, 2, 3, 4, 7, 2, 2, 2, 2])
    parts = rng.integers(-99, 99, shape).astype(rng.choice([">f8", "<f2", "i1"]))
    order = rng.permutation(9)
    groups = np.split(order, np.sort(rng.choice(range(1, 9), rng.integers(1, 8), replace=False)))
    axes = ",".join("*".join(f"{names[a]}({shape[a]})" for a in group) for group in groups)
    stored = parts.transpose(order).reshape([shape[group].prod() for group in groups])
    bs = rng.permutation(4)[:2].tolist()
    ues = rng.permutation(7)[:3].tolist()
    path = save(rng.choice(["npy", "fortran.npy", "h5"]), h=stored)
    spec = ChannelFile(path, axes=axes, link="uplink", bs_indices=tuple(bs), ue_indices=tuple(ues))
    H = (parts.astype(float) @ [1, 1j]).sum(axis=-1).reshape(12, 4, 7, 2, 2)[:, bs][:, :, ues]
    assert_array_equal(read_drops(spec, KEY, range(2, 11))[0], H[2:11])
    assert describe(spec).mean_gain == pytest.approx((abs(H) ** 2).mean(axis=(3, 4)).sum(axis=1).mean())

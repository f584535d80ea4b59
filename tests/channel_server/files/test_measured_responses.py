"""What a receiver leaves in a response is refused, and the keys that are named give the clean file's rate."""

import json
import re
from itertools import product

import numpy as np
import pytest

import airbed
from airbed.cli.channels import channels
from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files import channels as reader
from channel_server.files.dead_subcarriers import find
from channel_server.files.describe import describe
from tests.airbed.audit.rig import findings, judge, outcomes
from tests.support import gaussian, job, rates_of, run_into

pytestmark = pytest.mark.usefixtures("described_here")

AXES = "drop,bs,ue,bs_ant,subcarrier"
F = 48
DC = 24
GUARDS = [0, 1, 2, 3, 45, 46, 47]
OFFSETS_US = [-2, 3, -1.5, 2.5]
FLAGS = {"scheme": "ota-wideband", "bs": 4, "ues": 4, "iterations": 10, "seed": 1}


def turns(delays_us, count=F):
    return np.exp(-2j * np.pi * 0.03 * np.asarray(delays_us)[..., None] * (np.arange(count) - count // 2))


def response(seed=3, sizes=(1, 4, 4, 2), count=F, paths=6, area_us=0.8, spread_us=0.15):
    """Along AXES, at 30 kHz. Each UE's first path has the delay 0."""
    rng = np.random.default_rng(seed)
    delays = rng.uniform(0, area_us, (*sizes[:3], 1, 1)) + rng.exponential(spread_us, (*sizes[:3], 1, paths))
    delays -= delays.min(axis=(1, 3, 4), keepdims=True)
    return 1e-5 * (gaussian(rng, *sizes, paths, 1) * turns(delays, count)).sum(axis=-2) / paths**0.5


def untimed(H, offsets_us=OFFSETS_US):
    return H * turns(offsets_us).reshape(-1, 1, 4, 1, F)


def spoilt(H, places, values):
    H = H.copy()
    H[..., places] = values
    return H


def saved(folder, H, **keys):
    np.save(folder / "h.npy", H.astype("c8"))
    keys = {"file": str(folder / "h.npy"), "axes": AXES, "link": "uplink"} | keys
    return {"ofdm.subcarriers": H.shape[-1]} | {f"channel.{key}": value for key, value in keys.items()}


def refusal(sets, **flags):
    with pytest.raises(BadInput) as caught:
        job(sets, **FLAGS | flags)
    return str(caught.value)


def remedy(text):
    keys = re.findall(r'(\w+\.\w+) = (\[.*?\]|"\w+"|true|\d+)', text)
    return {key: json.loads(value) for key, value in keys if key != "channel.accept"}


def read(sets, drops=range(1)):
    """As the air gets it, along AXES."""
    H, _ = reader.read_drops(job(sets, **FLAGS).plan.air_settings.file, b"", drops)
    return np.moveaxis(H[..., 0].reshape(len(drops), -1, *H.shape[1:4]), 1, -1)


H0 = response()
NOISE = 3e-7 * gaussian(np.random.default_rng(0), *H0.shape)


@pytest.mark.parametrize(
    "values",
    [4e-4, H0[..., DC] + 1e-6, H0[..., DC] + 1e-5 * np.eye(4)[1].reshape(4, 1, 1), 0, np.nan, NOISE[..., DC]],
    ids=["constant", "weak", "one receiver", "zero", "nan", "noise"],
)
def test_a_dc_subcarrier_is_named_and_rebuilt(tmp_path, values):
    sets = saved(tmp_path, spoilt(H0, DC, values))
    assert remedy(refusal(sets)) == {"channel.skip_subcarriers": [DC]}
    np.testing.assert_allclose(read(sets | {"channel.skip_subcarriers": [DC]}), H0, atol=1e-8)


@pytest.mark.parametrize("values", [0, np.nan, NOISE[..., GUARDS]], ids=["zero", "nan", "noise"])
def test_guards_are_named_and_cut(tmp_path, values):
    sets = saved(tmp_path, spoilt(H0, GUARDS, values))
    keys = remedy(refusal(sets))
    assert keys == {"channel.skip_subcarriers": ["0-3", "45-47"], "ofdm.subcarriers": 41}
    np.testing.assert_array_equal(read(sets | keys), H0[..., 4:45].astype("c8"))


def test_guards_show_where_most_links_are_lost_in_noise():
    H = spoilt(H0 * np.array([1, 1e-3, 1e-3, 1e-3]).reshape(4, 1, 1, 1), GUARDS, 0) + NOISE
    assert np.flatnonzero(find(H.reshape(16, 2, F).transpose(2, 0, 1)).weak).tolist() == GUARDS


def test_a_gap_is_rebuilt_through_long_delays_and_noise(tmp_path):
    H = untimed(response(spread_us=1.0))
    keys = {"skip_subcarriers": ["23-25"], "accept": "delays"}
    error = read(saved(tmp_path, H + NOISE, **keys) | {"ofdm.cyclic_prefix": "ideal"}) - H
    assert np.linalg.norm(error[..., 23:26]) < 0.1 * np.linalg.norm(H[..., 23:26])


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_all_faults_at_once_lead_to_the_clean_rate(tmp_path, link):
    clean = rates_of(saved(tmp_path, H0, link=link), **FLAGS)[0, -1].sum()
    H = spoilt(spoilt(untimed(H0), DC, 4e-4), GUARDS, NOISE[..., GUARDS])
    sets = saved(tmp_path, np.fft.ifftshift(H, -1), link=link)
    sets |= remedy(refusal(sets))
    sets |= remedy(refusal(sets))
    assert rates_of(sets, **FLAGS)[0, -1].sum() == pytest.approx(clean, rel=0.02)


def test_each_refusal_says_how_to_take_the_file_as_it_is(tmp_path):
    H = spoilt(untimed(H0), DC, 1e-5)
    sets = saved(tmp_path, H)
    assert 'channel.accept = ["gaps"]' in refusal(sets)
    assert 'channel.accept = ["gaps", "delays"]' in refusal(sets | {"channel.accept": ["gaps"]})
    np.testing.assert_array_equal(read(sets | {"channel.accept": ["gaps", "delays"]}), H.astype("c8"))


def test_a_narrowband_run_is_refused_only_for_subcarriers_that_it_uses(tmp_path):
    sets = saved(tmp_path, spoilt(H0, DC, 4e-4)) | {"ofdm.subcarriers": None}
    assert job(sets | remedy(refusal(sets, scheme="ota")), ues=4).drops == F - 1
    assert "subcarrier = 23" in refusal(sets | {"channel.index": {"subcarrier": DC}}, scheme="ota")
    assert job(sets | {"channel.index": {"subcarrier": 23}}, ues=4).drops == 1
    assert job(sets, ues=4, drops=DC).drops == DC


@pytest.mark.parametrize(
    ("spans", "words"),
    [
        ([48], "run from 0 to 47"),
        (["0-47"], "leaves no subcarrier"),
        (["20-27"], "at most 3 in a row"),
        ([0], "Set it to 47"),
        (["5-2"], "rising ranges"),
        ([-1], "rising ranges"),
    ],
)
def test_subcarriers_that_cannot_be_skipped(tmp_path, spans, words):
    assert words in refusal(saved(tmp_path, H0, skip_subcarriers=spans))


@pytest.mark.parametrize("scan", [100, 1 << 20])
def test_the_offsets_are_named(tmp_path, monkeypatch, scan):
    monkeypatch.setattr(reader, "_SCAN_ENTRIES", scan)
    named = re.findall(r"(\S+) µs for UE", refusal(saved(tmp_path, untimed(H0))))
    assert list(map(float, named)) == pytest.approx(OFFSETS_US, abs=0.4)


def test_one_ue_that_is_off_in_one_drop_is_found_and_timed_alike_at_all_bss(tmp_path):
    H = response(sizes=(5, 4, 4, 2), paths=1)
    offsets = np.zeros((5, 4))
    offsets[3, 2] = 4
    sets = saved(tmp_path, untimed(H, offsets))
    text = refusal(sets)
    assert re.findall(r"for UE (\d)", text) == ["2"]
    timed = read(sets | remedy(text), range(5))
    left_us = -np.angle(timed / H)[..., DC + 1] / (2 * np.pi * 0.03)
    assert np.ptp(left_us, axis=(1, 3)).max() < 1e-4
    assert np.abs(left_us).max() < 0.5
    np.testing.assert_array_equal(read(sets | remedy(text), range(3, 4))[0], timed[3])


@pytest.mark.parametrize(
    "keys",
    [{}, {"paths": 1}, {"paths": 2, "spread_us": 1.0}, {"area_us": 0, "spread_us": 0}, {"area_us": 6.0}],
    ids=["usual", "line of sight", "two paths", "flat", "large area"],
)
def test_a_sound_file_draws_no_word(tmp_path, keys):
    cases = product((4, 12, 48), ((2, 1, 1, 1), (1, 4, 4, 2)), (0, 1e-6))
    for seed, (count, sizes, noise) in enumerate(cases):
        H = response(seed, sizes, count, **keys)
        H += noise * gaussian(np.random.default_rng(seed), *H.shape)
        saved(tmp_path, H)
        spec = ChannelFile(str(tmp_path / "h.npy"), axes=AXES, link="uplink", subcarriers=count)
        survey = describe(spec).survey
        assert not survey.doubts
        assert all(abs(offset.at_least) < 1.7 / count for offset in survey.offsets)


def test_a_rare_late_ue_in_a_large_file_draws_no_word(tmp_path):
    H = response(sizes=(100, 4, 4, 1), paths=1)
    H[7, :, 1] *= turns(4)
    assert not job(saved(tmp_path, H), **FLAGS).warnings
    H[8:10, :, 1] *= turns(4)
    assert "for UE 1" in refusal(saved(tmp_path, H))


def test_an_exact_null_of_two_paths_is_a_channel(tmp_path):
    H = H0[..., :1] * (1 - turns(1.0))
    assert not H[..., DC].any()
    assert not job(saved(tmp_path, H), **FLAGS).warnings


def test_the_command_shows_the_true_gains_and_the_keys(tmp_path, capsys):
    def shown(H, *sets):
        saved(tmp_path, H)
        channels(tmp_path / "h.npy", axes=AXES, link="uplink", sets=["ofdm.subcarriers=48", *sets])
        return capsys.readouterr().out

    gains = re.search("link gain +(.*)", shown(H0))[1]
    out = shown(spoilt(H0, DC, 4e-4), 'channel.skip_subcarriers=["24"]')
    assert gains in out
    assert 'skip_subcarriers = ["24"]' in out


def test_a_run_with_the_keys_is_saved_and_audited(tmp_path):
    sets = saved(tmp_path, spoilt(untimed(H0), DC, 4e-4), skip_subcarriers=[DC], time_ues=True)
    flags = FLAGS | {"iterations": 2}
    run_into(tmp_path / "saved", sets, save_state=True, **flags)
    state = airbed.load(tmp_path / "saved").state
    np.testing.assert_array_equal(np.moveaxis(state.H[..., 0], 1, -1), read(sets))
    verdict = judge(tmp_path / "r", sets, drops=1, **flags)
    assert outcomes(verdict)[:2] == ("yes", "yes"), findings(verdict)

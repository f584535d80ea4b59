"""A channel file's subcarriers stay subcarriers under [ofdm]."""

from itertools import product

import numpy as np
import pytest

import airbed
from airbed.cli.channels import channels
from airbed.config import sizing
from airlink.errors import BadInput
from channel_server.files import channels as reader
from channel_server.files.band import BandTally, DelayTally
from channel_server.files.describe import describe
from tests.airbed.audit.rig import findings, judge, outcomes
from tests.support import gaussian, job, rates_of, run_into, same

F = 6
AXES = "subcarrier,ue,time,bs,bs_ant,ue_ant,drop"


@pytest.fixture
def H():
    """[drop, time, F, bs, ue, bs_ant, ue_ant]"""
    return 1e-5 * gaussian(np.random.default_rng(0), 2, 2, F, 4, 3, 2, 2)


def saved(folder, H, **keys):
    np.save(folder / "h.npy", H.transpose(2, 4, 1, 3, 5, 6, 0))
    keys = {"file": str(folder / "h.npy"), "axes": AXES, "link": "uplink"} | keys
    return {"ofdm.subcarriers": H.shape[2]} | {f"channel.{key}": value for key, value in keys.items()}


@pytest.mark.parametrize("scan", [16, 1 << 20])
def test_each_drop_has_the_whole_band(tmp_path, H, scan, monkeypatch):
    monkeypatch.setattr(reader, "_SCAN_ENTRIES", scan)
    sets = saved(tmp_path, H)
    run_into(tmp_path / "r", sets, batch=3, save_state=True, iterations=1)
    np.testing.assert_array_equal(airbed.load(tmp_path / "r").state.H, H.reshape(4, F, 4, 3, 2, 2))
    whole = describe(job(sets).plan.air_settings.file)
    gains = (np.abs(H) ** 2).mean(axis=(2, 5, 6))
    found = (whole.mean_gain, whole.survey.weakest_gain, whole.survey.strongest_gain)
    assert found == pytest.approx((4 * gains.mean(), gains.min(), gains.max()), rel=1e-9, abs=0)
    assert job(sets | {"ofdm.subcarriers": None}).drops == 4 * F


def test_picked_nodes_keep_their_band_and_need_a_link_on_some_subcarrier(tmp_path, H):
    H[:, :, :, :, 0] = 0
    H[:, :, 0] = 0
    sets = saved(tmp_path, H, pick_ues=2)
    with pytest.raises(BadInput, match="only zeros on subcarrier 0"):
        job(sets, ues=2)
    sets["channel.accept"] = "gaps"
    run_into(tmp_path / "r", sets, ues=2, drops=6, save_state=True, iterations=1)
    result = airbed.load(tmp_path / "r")
    for drop, picked in enumerate(result.picked_ues.astype(int)):
        assert set(picked) == {1, 2}
        np.testing.assert_array_equal(result.state.H[drop], H[drop % 4 // 2, drop % 2][:, :, picked])


def test_a_saved_state_gives_the_same_run_and_a_downlink_file_as_good_a_one(tmp_path):
    sets = {"ofdm.subcarriers": 24, "ofdm.spacing_khz": 480, "ofdm.cyclic_prefix": "ideal"}
    flags = {"scheme": "ota-wideband", "drops": 4}
    run_into(tmp_path / "r", sets, save_state=True, **flags)
    result = airbed.load(tmp_path / "r")
    H = result.state.H[:, None]
    same(rates_of(sets | saved(tmp_path, H), **flags), result.rates)
    downlink = rates_of(sets | saved(tmp_path, H, link="downlink"), **flags)
    assert downlink[:, -1].sum() == pytest.approx(result.rates[:, -1].sum(), rel=0.02)


def test_it_is_audited_without_the_file(tmp_path, H):
    sets = saved(tmp_path, H, link="downlink") | {"radio.bs_clock_error_ns": 50}
    verdict = judge(tmp_path / "r", sets, scheme="ota-wideband", bs=4, ues=3, drops=2)
    assert outcomes(verdict)[:2] == ("yes", "yes"), findings(verdict)


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        ({"ofdm.subcarriers": 3}, "ofdm.subcarriers = 3, but each of its drops has 6. Set it to 6"),
        ({"channel.index": {"subcarrier": 2}}, "each of its drops has 1. Name a subcarrier axis"),
        ({"ofdm.delay_spread_ns": 10}, "ofdm.delay_spread_ns is for the built-in fading"),
        ({"run.drops": 5}, "holds only 4 drops"),
    ],
)
def test_refusals(tmp_path, H, sets, words):
    with pytest.raises(BadInput, match=words):
        job(saved(tmp_path, H) | sets)


def test_a_drop_that_is_too_large_for_a_recording_is_refused(tmp_path, H, monkeypatch):
    monkeypatch.setattr(sizing, "_FRAMING", sizing.MAX_FRAME_BYTES - H[0, 0].nbytes + 1)
    assert job(saved(tmp_path, H)).drops == 4
    with pytest.raises(BadInput, match=r"too much for a recording\. Use fewer nodes or subcarriers"):
        job(saved(tmp_path, H), record=True)


def test_the_command_shows_the_subcarriers(tmp_path, H, capsys):
    saved(tmp_path, H)
    channels(tmp_path / "h.npy", axes=AXES, link="uplink", sets=["ofdm.subcarriers=6"])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["drops", "4"] in rows and ["subcarriers", "(F)", "6"] in rows
    assert rows[-3:] == [["[ofdm]"], ["subcarriers", "=", "6"], ["spacing_khz", "=", "30.0"]]


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_a_wideband_scheme_refuses_delays_that_run_backwards_and_warns_of_late_ones(tmp_path, H, link):
    def delayed(us, scheme="ota-wideband"):
        late = H[:, :, :1] * np.exp(-2j * np.pi * 0.03 * us * np.arange(F)).reshape(F, 1, 1, 1, 1)
        return job(saved(tmp_path, late, link=link), scheme=scheme)

    assert not delayed(1).warnings
    assert "mean delay in channel.file is 8 µs" in delayed(8).warnings[0]
    with pytest.raises(BadInput, match=r"mean delay in channel\.file is -1 µs"):
        delayed(-1)
    assert not delayed(-1, "ota").warnings


def response(rng, subcarriers, links=16, spread=0.005, offset=0.025, snr_db=300, paths=6):
    """[1, 1, F, link, 1, 2, 1] at these subcarriers. Delays are in OFDM symbols."""
    delays = rng.uniform(0, offset, (links, 1, 1)) + rng.exponential(spread, (links, 1, paths))
    turns = np.exp(-2j * np.pi * delays * np.reshape(subcarriers, (-1, 1, 1, 1)))
    h = (gaussian(rng, links, 2, paths) * turns).sum(axis=-1) / paths**0.5
    h += gaussian(rng, *h.shape) * 10 ** (-snr_db / 20)
    return 1e-5 * h.astype("c8").astype(complex)[None, None, :, :, None, :, None]


def tally_of(H):
    tally = BandTally(H.shape[2])
    tally.add(H)
    return tally


@pytest.mark.parametrize("count", [48, 25])
def test_an_ffts_order_is_refused_and_its_key_undoes_it(tmp_path, count):
    H = response(np.random.default_rng(0), range(count), links=12).reshape(1, 1, count, 4, 3, 2, 1)
    rising = rates_of(saved(tmp_path, H), scheme="ota-wideband", iterations=2)
    with pytest.raises(BadInput, match=r"Remove channel\.subcarrier_order"):
        job(saved(tmp_path, H, subcarrier_order="fft"))
    H = np.fft.ifftshift(H, axes=2)
    with pytest.raises(BadInput, match=r'Set channel\.subcarrier_order = "fft"'):
        job(saved(tmp_path, H))
    same(rates_of(saved(tmp_path, H, subcarrier_order="fft"), scheme="ota-wideband", iterations=2), rising)
    with pytest.raises(BadInput, match="Save them in rising order"):
        job(saved(tmp_path, np.roll(H, 3, axis=2)))


@pytest.mark.parametrize(
    ("count", "keys"),
    [(8, {}), (12, {"snr_db": 20}), (192, {"snr_db": 15}), (48, {"offset": 0.3}), (48, {"spread": 0.03})],
)
def test_an_ffts_order_shows_through_noise_and_long_delays(count, keys):
    H = response(np.random.default_rng(0), range(count), **keys)
    assert tally_of(np.fft.ifftshift(H, axes=2)).jump() == count // 2 - 1


@pytest.mark.parametrize("count", [2, 3, 4, 6, 12, 25, 48])
def test_a_band_in_rising_order_shows_no_jump(count):
    rng = np.random.default_rng(count)
    rising = np.arange(count) - count // 2
    cases = product(
        (rising, rising + (rising >= 0)), (1, 8), (0, 1e-3, 0.3), (0, 0.3), (-20, 20, 300), (1, 6)
    )
    for case in cases:  # also without DC, and flat, and all noise
        H = response(rng, *case)
        assert tally_of(H).jump() is None, case
        H[:, :, count // 2] *= 10  # a spike at DC
        assert tally_of(H).jump() is None, case


def test_unrelated_subcarriers_show_no_delay():
    rng = np.random.default_rng(0)
    for links in [1, 50] * 50:
        tally = DelayTally(ues=1, mirrored=False, time_ues=False)
        tally.add(gaussian(rng, 1, 1, 4, links, 1, 1, 1), slice(0, 1), last_bs=True)
        assert not tally.mean_delay()
        assert not list(tally.offsets([0]))

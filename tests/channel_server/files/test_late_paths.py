"""A channel file whose delays do not fit in the cyclic prefix is refused, and no other."""

import numpy as np
import pytest

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.describe import describe
from tests.support import gaussian, job

pytestmark = pytest.mark.usefixtures("described_here")

AXES = "bs,ue,subcarrier"
PREFIX = 144 / 2048


def response(F, delays, powers):
    """[bs, ue, F], for paths that each link has. Delays are in symbols."""
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((4, 3, len(delays))))
    return 1e-5 * (phases * np.sqrt(powers)) @ np.exp(-2j * np.pi * np.outer(delays, np.arange(F)))


def leaked(folder, H):
    np.save(folder / "h.npy", H)
    spec = ChannelFile(str(folder / "h.npy"), axes=AXES, link="uplink", subcarriers=H.shape[2])
    return describe(spec).survey.leaked_share


def keys(folder, H):
    np.save(folder / "h.npy", H)
    file = {"channel.file": str(folder / "h.npy"), "channel.axes": AXES, "channel.link": "uplink"}
    return file | {"ofdm.subcarriers": H.shape[2]}


@pytest.mark.parametrize("F", [2, 4, 8, 12, 32, 200])
def test_a_sound_file_leaks_nothing(tmp_path, F):
    full = response(F, [0, PREFIX], [1, 1])
    noise = gaussian(np.random.default_rng(1), *full.shape)
    untimed = full * np.exp(-2j * np.pi * np.array([[0.1], [0.3], [-0.2]]) * np.arange(F))
    guarded = np.pad(full, ((0, 0), (0, 0), (F // 2, F // 2)))
    for H in (full, full.conj(), full + 1e-6 * noise, 1e-5 * noise, untimed, guarded):
        assert leaked(tmp_path, H) < 2e-5


def test_links_of_one_path_show_their_delays_on_a_narrow_band_too(tmp_path):
    H = response(16, [0], [1])
    H[0] = 0.1 * response(16, [PREFIX + 0.06], [1])[0]
    due = 0.01 / 3.01 * (2 * 0.06 - 0.06**2)
    assert 0.7 * due < leaked(tmp_path, H) < due


def test_the_estimate_is_near_what_a_late_path_leaks(tmp_path):
    due = 0.01 * (2 * 0.2 - 0.2**2)
    assert 0.85 * due < leaked(tmp_path, response(200, [0, PREFIX + 0.2], [0.99, 0.01])) < due


def test_a_file_with_late_paths_is_refused_unless_the_prefix_is_ideal_or_noise_hides_them(tmp_path):
    sets = keys(tmp_path, response(64, [0, 0.3], [0.9, 0.1]))
    with pytest.raises(BadInput, match=r'exceed the cyclic prefix.* ofdm.cyclic_prefix = "ideal"'):
        job(sets)
    assert not job(sets | {"ofdm.cyclic_prefix": "ideal"}).plan.air_settings.prefix
    assert job(sets | {"channel.gain_db": -25}).plan.air_settings.prefix


def test_so_are_clock_errors_that_would_make_its_paths_miss_the_prefix(tmp_path):
    with pytest.raises(BadInput, match="Lower it to 292, or"):
        job(keys(tmp_path, response(8, [0], [1])) | {"radio.bs_clock_error_ns": 300})

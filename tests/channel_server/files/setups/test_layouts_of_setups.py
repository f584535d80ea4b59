"""An array that fits several layouts is read as the other arrays or the scenario say, or is refused."""

import re
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import netcdf_file
from scipy.linalg import block_diag

from airbed.config.scenario_io import load_scenario
from airbed.running.lifecycle import job_for
from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.describe import describe
from channel_server.files.setups.reading import FileSetups
from tests.setups_rig import GAIN_DB, B, K, M, R, S

GAIN = 10 ** np.random.default_rng(1).uniform(-2, 1, (8, 3))
OVER_BSS = np.stack([np.diag(gains) for gains in GAIN.T], -1)


def read(path, preset="book", **sizes):
    with FileSetups(ChannelFile(str(path), preset=preset, setups=True, sizes=sizes)) as file:
        return file.read(range(file.setups))


def offers(path, preset="book", **sizes):
    with pytest.raises(BadInput, match="fits more than one layout") as caught:
        read(path, preset, **sizes)
    lines = re.findall(r"  (network.*)  #", str(caught.value))
    return [tomllib.loads(line.replace(", ", "\n"))["network"] for line in lines]


@pytest.mark.parametrize(("form", "preset"), [("v5.mat", "book"), ("npy", "book"), ("v73.mat", None)])
def test_each_reading_of_a_diagonal_covariance_is_offered_and_reached(save, form, preset):
    path = save(form, R=OVER_BSS)
    due = {
        (8, 3, 1): GAIN[..., None, None],
        (3, 1, 8): OVER_BSS.T[:, None],
        (1, 3, 8): OVER_BSS.T[None],
    }
    offered = offers(path, preset)
    assert sorted(tuple(keys.values()) for keys in offered) == sorted(due)
    for keys in offered:
        (setup,) = read(path, preset, **keys)
        assert_allclose(setup.R, due[tuple(keys.values())])


@pytest.mark.parametrize(
    ("arrays", "sizes"),
    [
        ({"D": np.ones((8, 3))}, {}),
        ({"gainOverNoisedB": 10 * np.log10(GAIN)}, {}),
        ({}, {"bs": 8}),
        ({}, {"bs_antennas": 1}),
    ],
)
def test_another_array_or_one_key_settles_it(save, arrays, sizes):
    (setup,) = read(save("v5.mat", R=OVER_BSS, **arrays), **sizes)
    assert_allclose(setup.gain, GAIN)


def test_what_leaves_two_readings_does_not_settle_it(save):
    assert len(offers(save("v5.mat", R=OVER_BSS, pilotIndex=np.arange(1, 4)))) == 2
    assert len(offers(save("v5.mat", R=OVER_BSS), bs_antennas=8)) == 2


def test_the_air_reads_it_as_the_scenario_says(save):
    settings = {"channel": {"setups": save("v5.mat", R=OVER_BSS), "preset": "book"}, "network": {"bs": 8}}
    job = job_for(load_scenario(None, settings), describe=describe)
    with FileSetups(job.plan.air_settings.file) as file:
        assert_allclose(file.read(range(1))[0].gain, GAIN)


def test_several_set_ups_of_covariances_over_all_bss(save):
    path = save("v5.mat", R=np.stack([OVER_BSS, 2 * OVER_BSS], -1))
    assert len(offers(path)) == 2
    assert_allclose([setup.gain for setup in read(path, ues=3)], [GAIN, 2 * GAIN])


def test_a_block_for_each_bs(save):
    blocks = np.stack([block_diag(*R[0, :, k]) for k in range(K)], -1)
    path = save("v5.mat", R=blocks)
    assert {"bs": B, "ues": K, "bs_antennas": M} in offers(path)
    assert_allclose(read(path, bs=B)[0].R, R[0])


def test_values_between_bss_are_not_dropped(save):
    many = np.repeat(OVER_BSS, 400, axis=-1)  # more than are looked at to choose a layout
    many[0, 1, -1] = many[1, 0, -1] = 1e-3
    with pytest.raises(BadInput, match="not zero between different BSs"):
        read(save("npz", R=many), bs=8)


@pytest.mark.parametrize("shape", [(4, 4, 4, 4), (4, 4, 6, 3), (1, 1, 5, 5), (2, 2, 1, 3), (2, 2, 2, 2, 2)])
@pytest.mark.parametrize("correlation", [0, 0.5])
def test_the_books_own_files_need_no_key(save, shape, correlation):
    lags = np.abs(np.subtract.outer(range(shape[0]), range(shape[0])))
    gains = np.random.default_rng(0).uniform(1, 9, shape[2:])
    setups = read(save("v5.mat", R=np.multiply.outer(correlation**lags, gains)))
    assert_allclose(setups[0].gain, gains.reshape(*shape[2:4], -1)[..., 0])


def test_lines_of_sight_that_fit_set_ups_or_antennas(save):
    cube = np.full((2, 2, 2), -90.0)
    path = save("v5.mat", gain_db=cube, rician_k_db=cube, los=np.ones((2, 2, 2)))
    assert [keys["bs_antennas"] for keys in offers(path, None)] == [2, 1]
    assert read(path, None, bs_antennas=1)[0].los.shape == (2, 2, 1)


def test_set_ups_of_one_ue_need_both_sizes(save):
    path = save("v5.mat", gain_db=GAIN_DB[..., :1])
    assert read(path, None, ues=1)[0].gain.shape == (S, B)
    assert [setup.gain.shape for setup in read(path, None, bs=B, ues=1)] == [(B, 1)] * S


def test_an_axis_is_not_read_against_its_name(tmp_path):
    with netcdf_file(tmp_path / "s.nc", "w") as file:
        file.createDimension("ue", K)
        file.createDimension("ap", B)
        file.createVariable("gain_db", "d", ("ue", "ap"))[:] = GAIN_DB[0].T
    with pytest.raises(BadInput, match=r"gain_db is 5 x 3 \(ue, ap\), and it should be \[bs, ue\]"):
        read(tmp_path / "s.nc", None)

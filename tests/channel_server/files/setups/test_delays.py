"""Supplied set-ups on subcarriers: where their links' delays come from."""

import numpy as np
import pytest

import airbed
from airlink.errors import BadInput
from tests.support import command, job, rates_of, run_into, same

pytestmark = pytest.mark.usefixtures("described_here")

BAND = {"ofdm.subcarriers": 8, "ofdm.spacing_khz": 120}
STATIONS = np.array([[0, 0, 10], [250, 0, 10], [400, 300, 10], [0, 350, 10]])
TERMINALS = np.array([[30, 40, 0], [300, 200, 0], [380, 20, 0]])
PLACED = {"network.bs_positions": STATIONS.tolist(), "network.ue_positions": TERMINALS.tolist()}
WAYS = np.abs(STATIONS[:, None] - TERMINALS)
DISTANCE = np.linalg.norm(WAYS, axis=2)
FLAGS = {"scheme": "ota-wideband", "iterations": 3}


def saved(folder, distance, **arrays):
    np.savez(folder / "setups.npz", gain_db=-30.5 - 36.7 * np.log10(distance), **arrays)
    return BAND | {"channel.setups": str(folder / "setups.npz")}


@pytest.mark.parametrize("wrap", [{}, {"network.wrap_around": True, "network.area_m": 500}])
def test_positions_give_the_built_in_models_rates(tmp_path, wrap):
    sets = saved(tmp_path, np.linalg.norm(np.minimum(WAYS, 500 - WAYS), axis=2) if wrap else DISTANCE)
    same(rates_of(sets | PLACED | wrap, **FLAGS), rates_of(BAND | PLACED | wrap, **FLAGS))
    assert not job(sets | PLACED | wrap, **FLAGS).warnings


@pytest.mark.system
def test_each_set_up_has_its_own_distances_and_a_recording_keeps_them(tmp_path):
    distance = np.stack([DISTANCE[::-1], DISTANCE])
    sets = saved(tmp_path, distance, distance_m=distance)
    run_into(tmp_path / "run", sets | {"run.record": True}, **FLAGS)
    same(airbed.load(tmp_path / "run").rates[1], rates_of(BAND | PLACED, drops=2, **FLAGS)[1])
    (tmp_path / "setups.npz").unlink()
    assert "blocks recomputed" in command("audit", tmp_path / "run").stdout


def test_set_ups_with_no_distances_are_refused(tmp_path):
    sets = saved(tmp_path, DISTANCE)
    with pytest.raises(BadInput, match=r"Add an array distance_m .* network.ue_positions"):
        job(sets | {"network.bs_positions": STATIONS.tolist()})
    assert job(sets | {"ofdm.subcarriers": 1}).plan.setup.ofdm


def test_a_lone_bs_needs_no_distances(tmp_path):
    placed = PLACED | {"network.bs_positions": STATIONS[:1].tolist()}
    same(rates_of(saved(tmp_path, DISTANCE[:1]), bs=1, **FLAGS), rates_of(BAND | placed, bs=1, **FLAGS))


def test_a_distance_must_be_one(tmp_path):
    with pytest.raises(BadInput, match=r"distance_m\[0, 0\] .* is no distance in metres"):
        job(saved(tmp_path, DISTANCE, distance_m=-DISTANCE))

"""What supplied set-ups fill in, and which keys they refuse or warn of."""

import numpy as np
import pytest

from airbed.config.scenario_io import dump_scenario, load_scenario
from airbed.deploy.compose import compose_file
from airbed.running import lifecycle
from airbed.running.batches import shared_settings
from airbed.studies.sweeps.grid import build_grid
from airbed.studies.sweeps.points import Point
from airlink.errors import BadInput
from orchestrator.docker.topology import Bind, Topology
from tests.setups_rig import (
    CLUSTERED,
    GAIN_DB,
    LOS,
    OWN_PILOT,
    PILOT,
    RICIAN_DB,
    SERVES,
    R,
    changed,
    job_for,
    saved,
)

pytestmark = pytest.mark.usefixtures("described_here")
GAINS = {"gain_db": GAIN_DB}
OWN = GAINS | {"pilot": OWN_PILOT}


def test_the_file_sets_the_sizes_the_drops_and_beta(tmp_path):
    ready = job_for(saved(tmp_path, {"R": R[..., :2, :2]}), {"channel.realisations": 7}, scheme="ota")
    setup = ready.plan.setup
    assert (setup.bs_antennas, setup.ues, ready.drops) == ((2, 2, 2), 5, 14)
    median = np.median(np.linalg.trace(R[..., :2, :2]).real.sum(axis=1)) / 2
    room = (6 / 5) / (100 / 16)  # BS antennas for each UE, over the paper's
    assert ready.plan.schedule.scaling.fixed == pytest.approx(0.1 * 2 * 1.0 * median * room, rel=0.01, abs=0)
    uneven = job_for(saved(tmp_path, GAINS), {"network.bs_antennas": [1, 2, 3]})
    assert uneven.plan.setup.bs_antennas == (1, 2, 3) and not uneven.warnings


@pytest.mark.parametrize(
    ("arrays", "sets", "scheme", "due"),
    [
        (CLUSTERED, {}, "mr", ("reuse", 3)),
        (CLUSTERED, {"training.pilot_length": 8}, "ota-residual", ("reuse", 8)),
        (OWN, {}, "lp-mmse", ("reuse", 5)),
        (OWN, {"training.pilots": "orthogonal"}, "lp-mmse", ("orthogonal", 5)),
        (OWN, {"training.pilots": "reuse"}, "ota", ("orthogonal", 5)),
        (OWN, {"network.ue_streams": 2}, "mr", ("orthogonal", 10)),
        (OWN, {"training.csi": "perfect"}, "mr", ("orthogonal", 5)),
        (OWN, {}, "centralized", ("orthogonal", 10)),
        (GAINS | {"serves": SERVES}, {"training.pilots": "random"}, "mr", ("random", 10)),
    ],
)
def test_supplied_pilots_fill_in_their_keys_and_the_stored_scenario_gives_the_same(
    tmp_path, arrays, sets, scheme, due
):
    ready = job_for(saved(tmp_path, arrays), sets, scheme=scheme)
    assert (ready.scenario.training.pilots, ready.plan.setup.pilot_length) == due
    assert not ready.warnings
    (tmp_path / "s.toml").write_text(dump_scenario(ready.scenario))
    assert lifecycle.job_for(load_scenario(tmp_path / "s.toml")).plan.setup == ready.plan.setup
    assert f'training.pilots = "{due[0]}"' in compose_file(ready)


REFUSED = [
    (GAINS, {"channel.file": "h.npy"}, "channel.file gives the channels, and channel.setups"),
    (GAINS, {"channel.axes": "bs,ue"}, "channel.axes is for a channel file"),
    (GAINS, {"channel.preset": "sionna"}, "the only one for set-ups"),
    (GAINS, {"channel.setups": None, "channel.preset": "book"}, "Name their file in channel.setups"),
    (GAINS, {"channel.shadowing_db": 4.0}, "channel.shadowing_db is for the built-in model"),
    (GAINS, {"channel.angular_spread_deg": 9.0}, "channel.angular_spread_deg is for the built-in model"),
    (GAINS, {"channel.rician_k_db": 3.0}, "Add the array los"),
    (GAINS, {"network.ues": 3}, "network.ues = 3, but .* read as 2 setup x 3 bs x 5 ue, has 5"),
    (GAINS, {"network.ue_positions": [[0, 0]]}, "ue_positions has 1 positions, but .* 5 UEs"),
    (GAINS, {"run.drops": 3}, "holds only 2 set-ups"),
    (GAINS, {"run.drops": 3, "channel.realisations": 2}, "does not fill set-ups"),
    (GAINS | {"rician_k_db": RICIAN_DB}, {}, "Add the array los"),
    (GAINS | {"los": LOS}, {}, "Add the array rician_k_db"),
    ({"R": R}, {"network.bs_antennas": 2}, "network.bs_antennas = 2, but"),
    ({"R": R}, {"channel.bs_correlation": 0.5}, "R in channel.setups replaces channel.bs_correlation"),
    ({"R": R, "los": LOS}, {"channel.rician_k_db": 3.0}, "replaces channel.rician_k_db"),
    (CLUSTERED, {"training.pilot_length": 2}, r"pilot\[0, 2\] .* = 2 is out of range"),
    (GAINS | {"pilot": changed(PILOT, (1, 4), 9)}, {}, r"pilot\[1, 4\] .* = 9 is out of range"),
    (GAINS | {"pilot": PILOT + 1}, {}, "look counted from 1"),
    (GAINS | {"pilot": PILOT + 1}, {"training.pilot_length": 3}, "out of range .* look counted from 1"),
    (CLUSTERED, {"training.pilots": "orthogonal"}, r"pilot\[0, 0\] .* and pilot\[0, 4\] .* the same pilot"),
    (OWN, {"training.pilots": "random"}, "one of the orthogonal pilots"),
    (CLUSTERED, {"training.scheme": "ota"}, "the scheme ota cannot work with reused pilots"),
    (CLUSTERED, {"training.csi": "perfect"}, "reused pilots cannot give"),
    (CLUSTERED, {"network.ue_streams": 2}, "need network.ue_streams = 1"),
]


@pytest.mark.parametrize(("arrays", "sets", "text"), REFUSED)
def test_what_contradicts_the_file_is_refused(tmp_path, arrays, sets, text):
    with pytest.raises(BadInput, match=text):
        job_for(saved(tmp_path, arrays), sets)


def test_a_set_up_that_is_too_large_for_a_recording_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("airbed.config.checks.MAX_FRAME_BYTES", 1000)
    assert job_for(saved(tmp_path, CLUSTERED))
    with pytest.raises(BadInput, match="a recording holds at most"):
        job_for(saved(tmp_path, CLUSTERED), record=True)


WARNED = [
    (GAINS | {"serves": changed(SERVES, (1, slice(None), 3), False)}, {}, "No BS serves UE 3 in set-up 1"),
    ({"gain_db": changed(GAIN_DB, (0, slice(None), 2), -np.inf)}, {}, "it has no gain at any BS"),
    (GAINS | {"serves": SERVES}, {"training.scheme": "ota"}, "(serves) have no effect"),
    (GAINS | {"pilot": PILOT + 1}, {"training.pilot_length": 4}, "look counted from 1"),
    (GAINS, {"network.spacing_m": 5.0}, "no effect: the gains come from channel.setups"),
]


@pytest.mark.parametrize(("arrays", "sets", "text"), WARNED)
def test_what_looks_like_a_mistake_is_warned_of(tmp_path, arrays, sets, text):
    (warning,) = job_for(saved(tmp_path, arrays), sets).warnings
    assert text in warning


def test_the_file_is_hidden_from_nodes_and_mounted_for_the_air(tmp_path):
    path = saved(tmp_path, GAINS)
    ready = job_for(path, backend="processes")
    assert ready.plan.wall.hidden == (path,)
    air, *_ = Topology(ready.plan).services(Bind("runs", "runs"), str)
    assert air.binds[1:] == (Bind(path, path, True),)
    assert path not in str(shared_settings(ready))


def test_a_point_of_a_sweep_goes_by_the_contents_and_runs_every_set_up(tmp_path):
    def point(folder, arrays):
        folder.mkdir()
        (only,) = build_grid(None, {"channel.setups": saved(folder, arrays), "run.seed": 1}, [], [], [])
        return Point.of("a point", only.scenario)

    first = point(tmp_path / "a", GAINS)
    assert first.job.drops == 2
    assert (
        first.key == point(tmp_path / "b", GAINS).key != point(tmp_path / "c", {"gain_db": GAIN_DB + 1}).key
    )

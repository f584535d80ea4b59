"""Every source of channels can be played back from what it gives to a recording."""

import numpy as np
import pytest

from airbed.config.scenario_io import load_scenario
from airbed.running.lifecycle import job_for
from airlink.wire.recording import Damaged
from channel_server.files.describe import describe
from channel_server.physics.sources import open_source
from tests.channel_server.rig import clock_of, source_of
from tests.support import gaussian

DROPS = range(1, 4)


def model(path):
    return {"channel.speed_kmh": 30}


def channel_file(path):
    np.save(path, 1e-4 * gaussian(np.random.default_rng(1), 4, 4, 5, 2, 2))
    return {
        "channel.file": str(path),
        "channel.axes": "drop,bs,ue,bs_ant,ue_ant",
        "channel.link": "uplink",
        "channel.pick_ues": 3,
    }


def setups(path):
    np.save(path, np.random.default_rng(1).uniform(-100, -80, (4, 4, 3)))
    return {"channel.setups": str(path), "channel.speed_kmh": 30}


def plan_with(sets):
    return job_for(load_scenario(None, sets | {"run.drops": 4, "run.seed": 1}), describe=describe).plan


@pytest.mark.parametrize("kind", [model, channel_file, setups])
def test_a_recording_gives_the_same_channels_without_the_file(tmp_path, kind):
    plan = plan_with(kind(tmp_path / "input.npy"))
    live = source_of(plan, DROPS)
    (tmp_path / "input.npy").unlink(missing_ok=True)
    recorded = open_source(plan.setup, plan.air_settings, DROPS, clock_of(plan, DROPS), live.supplied)
    np.testing.assert_equal(recorded.picked, live.picked)
    np.testing.assert_array_equal(recorded.at(0), live.at(0))
    np.testing.assert_array_equal(recorded.at(3), live.at(3))


@pytest.mark.parametrize("kept", [0, 2])
@pytest.mark.parametrize("kind", [channel_file, setups])
def test_the_file_never_makes_up_for_what_a_recording_lacks(tmp_path, kind, kept):
    plan = plan_with(kind(tmp_path / "input.npy"))
    with pytest.raises(Damaged):
        open_source(
            plan.setup,
            plan.air_settings,
            DROPS,
            clock_of(plan, DROPS),
            source_of(plan, DROPS).supplied[:kept],
        )

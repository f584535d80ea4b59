"""Several streams per UE, in every built-in scheme."""

import pytest

from airbed.running.batches import Task, run_task
from airlink.errors import BadInput
from nodes.loading.catalogue import BUILT_IN
from tests.support import ROOT, job, rates_of, same, simulate

MIXED = {"network.ue_antennas": [2, 1, 3], "network.ue_streams": [2, 1, 2], "training.weights": [1, 2, 0.5]}


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_every_scheme_serves_each_ue_within_the_limits_whatever_the_batch(scheme):
    sets = MIXED | {"training.power_scaling": "strict", "score.uplink": True, "channel.realisations": 2}
    both = simulate(sets, scheme=scheme, drops=2).arrays
    assert (both["rates"][:, -1] > 0).all() and not both["over_limit"].any()
    assert (both["uplink_rates"][:, -1] > 0).all() and not both["uplink_over_limit"].any()
    (second,) = run_task(Task(job(sets, scheme=scheme, drops=2).plan, (range(1, 2),))).parts
    for name in ("rates", "uplink_rates"):
        same(second.arrays[name][0], both[name][1])


@pytest.mark.parametrize("scheme", ["ota", "ota-residual", "centralized", "wmmse"])
def test_a_second_stream_raises_the_sum_rate(scheme):
    one, two = (rates_of({"network.ue_streams": S}, scheme=scheme, drops=4, iterations=40) for S in (1, 2))
    assert two[:, -1].sum() > 1.25 * one[:, -1].sum()


def test_with_perfect_csi_ota_is_still_an_instant_backhaul():
    sets = MIXED | {"training.csi": "perfect", "training.step": 0.1}
    same(rates_of(sets), rates_of(sets | {"backhaul.delay": 0}, scheme="backhaul"))


def test_a_killed_ue_loses_all_its_streams():
    last = rates_of(MIXED, ["kill:ue-0@3"], scheme="ota-residual")[0, -1]
    assert last[0] == 0 and (last[1:] > 1).all()


@pytest.mark.parametrize(
    ("sets", "remedy"),
    [
        ({"network.ue_streams": 3}, "raise network.ue_antennas"),
        ({"network.ue_streams": 2, "training.pilot_length": 5}, "at least 6"),
        (
            {"network.ue_streams": 2, "training.scheme": str(ROOT / "examples/ota_momentum.py")},
            "streams=True",
        ),
    ],
)
def test_streams_that_cannot_be_served_are_refused_with_the_remedy(sets, remedy):
    with pytest.raises(BadInput, match=remedy):
        job(sets)

"""A stored run's scenario names the faults as they ran."""

import pytest

import airbed as api
from airbed.running.lifecycle import scenario_for
from tests.stored.releases import RELEASES

RUNS = RELEASES["0.3.0"] / "runs"


def test_random_faults_had_one_pattern_and_each_spelling_counted_once():
    assert api.load(RUNS / "shared-losses").scenario.fault == [
        "drop:ue-*@1-,p=0.2,independent=false",
        "drop:ue-*@1-,p=0.20,independent=false",
        "drop:ue-*@1-,p=0.2,independent=false ",
        "drop:bs-1@0",
    ]


def test_a_run_that_kept_its_lost_drops_is_started_anew():
    assert api.load(RUNS / "lost-node").summary["lost_drops"] == [1]
    with pytest.raises(api.BadInput, match="Start it anew"):
        scenario_for(None, {}, None, None, RUNS / "lost-node", redo_lost=True)

"""Phases are asked for ahead of time only where nothing depends on the outcome of an earlier one."""

import pytest

from airlink.wire.control import MOST_AHEAD, Open
from orchestrator.conductor import Conductor
from orchestrator.launchers.memory import Memory
from tests.support import events, job, rates, rates_of, run_into, same


def ahead(sets=None, faults=()):
    """For each phase, how many had no report yet when it was asked for."""
    found = {}
    plan = job(sets, faults).plan

    class Watched(Memory):
        def send_ahead(self, request):
            if isinstance(request, Open):
                found[request.slot.iteration, request.slot.phase] = len(self._unanswered) - 1
            else:
                assert len(self._unanswered) == 1

    with Watched(plan) as launcher:
        conductor = Conductor(plan, launcher, lambda event: None)
        conductor.start(None)
        assert len(conductor.run(range(1)).iteration_ms) == max(found)[0] + 1
    return found


def test_with_a_fixed_beta_the_air_always_has_the_next_phases():
    assert {ahead()[5, phase] for phase in ("dl", "ul1", "ul2")} == {MOST_AHEAD - 1}


@pytest.mark.parametrize(
    ("sets", "faults", "waits"),
    [
        ({"training.power_scaling": "strict"}, [], (5, "ul1")),
        ({"training.tolerance": 1e-12}, [], (5, "ul2")),
        ({}, ["kill:bs-0@5"], (5, "dl")),
        ({}, ["pause:ue-0@3-4"], (5, "dl")),
    ],
)
def test_it_waits_for_reports_for_settling_and_for_faults(sets, faults, waits):
    assert ahead(sets, faults)[waits] == 0


def test_over_sockets_a_slow_phase_holds_back_those_behind_it(tmp_path):
    faults = ["delay:ue-0@1-6,ms=20,phase=ul1"]
    run_into(tmp_path, None, faults, backend="processes", workers=None)
    same(rates(tmp_path), rates_of(None, faults))
    phases = [(one["iteration"], one["phase"]) for one in events(tmp_path, "phase")]
    assert phases[1:-2] == [(i, phase) for i in range(8) for phase in ("dl", "ul1", "ul2")]

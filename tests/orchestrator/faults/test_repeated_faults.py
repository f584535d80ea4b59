"""A fault that is given twice is refused, however it is spelt, unless twice is the same as once."""

import pytest

from airbed.config.scenario_io import load_scenario
from airbed.running.lifecycle import job_for
from airlink.errors import BadInput
from orchestrator.faults import edits
from tests.support import job, rates_of, same

LOSS = "drop:ue-0,ue-1@2-4,p=0.5"


@pytest.mark.parametrize(
    "again",
    [
        LOSS,
        "drop:ue-0,ue-1@2-4,p=0.50",
        "DROP: ue-1, ue-0 @2, after=3, p=.5, direction=both",
        "drop:ue-0..1@2-4,independent=true,p=0.5",
    ],
)
def test_every_spelling_is_refused(again):
    with pytest.raises(BadInput, match="given twice"):
        job(faults=[LOSS, "kill:bs-0@1", again])


def test_a_table_and_a_spec_are_one_fault(tmp_path):
    table = '[[fault]]\nkind = "drop"\nnodes = ["ue-1", "ue-0"]\niterations = "2-4"\np = 0.5\n'
    (tmp_path / "s.toml").write_text(table)
    with pytest.raises(BadInput, match="given twice"):
        job_for(load_scenario(tmp_path / "s.toml", faults=[LOSS]))


def test_the_live_view_refuses_it_too():
    with pytest.raises(BadInput, match="given twice"):
        edits.with_fault(job(faults=[LOSS]).plan, "drop:ue-1,ue-0,p=0.50,after=3", 2)


def test_a_node_is_no_more_dead_for_being_killed_twice():
    once = ["kill:bs-0,bs-1@3", LOSS]
    same(rates_of(faults=["kill:bs-1,bs-0@3", *once, once[0]]), rates_of(faults=once))

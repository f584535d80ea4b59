import pytest

from airlink.errors import RunFailed
from airlink.states import TRANSITIONS, Change, FaultKind, NodeState

OUTAGES = [FaultKind.KILL, FaultKind.RESET, FaultKind.PAUSE, FaultKind.PARTITION]


@pytest.mark.parametrize("state", NodeState)
def test_from_any_state_a_release_and_a_join_bring_a_node_back(state):
    assert state.after(Change.RELEASE).after(Change.JOIN) is NodeState.LIVE


@pytest.mark.parametrize("fault", OUTAGES)
def test_nothing_but_a_release_ends_a_planned_fault(fault):
    reached = {state.after(fault) for state in (NodeState.LIVE, NodeState.LOST)}
    for _ in NodeState:
        reached |= {
            to for s in reached for event, to in TRANSITIONS[s].items() if event is not Change.RELEASE
        }
    assert len({state.excuse for state in reached} - {"lost"}) == 1
    assert not reached & {NodeState.LIVE, NodeState.LOST, NodeState.AWAITED}


@pytest.mark.parametrize("fault", [FaultKind.PAUSE, FaultKind.PARTITION])
def test_a_node_that_was_lost_before_a_fault_is_not_waited_for_after_it(fault):
    assert NodeState.LOST.after(fault).after(Change.RELEASE) is NodeState.LOST


def test_a_change_that_is_not_in_the_table_is_refused():
    with pytest.raises(RunFailed, match="KILLED cannot JOIN"):
        NodeState.KILLED.after(Change.JOIN)

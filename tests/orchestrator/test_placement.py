"""Which worker gets which nodes. tests/airbed/running/test_cluster.py has it on real workers."""

import pytest

from airlink.errors import BadInput
from airlink.names import node_names
from orchestrator.dask.placement import WorkerId, deal, parse_hosts

NODES = node_names(4, 2)
WORKERS = [
    WorkerId("tcp://10.0.0.1:7001", "a"),
    WorkerId("tcp://10.0.0.1:7000", "b"),
    WorkerId("tcp://10.0.0.2:7000", "c"),
]


def dealt(*hosts, most=None, workers=WORKERS):
    """The name of each node's worker, in node order."""
    return "".join(worker.name for worker in deal(NODES, parse_hosts(hosts, NODES), workers, most).values())


def test_nodes_are_dealt_out_over_the_machines_first():
    assert dealt() == "acbacb"
    assert dealt(most=2) == "acacac"


@pytest.mark.parametrize("worker", ["c", "tcp://10.0.0.2:7000", "10.0.0.2:7000", "10.0.0.2"])
def test_a_named_worker_gets_only_its_own_nodes(worker):
    assert dealt(f"{worker}=bs-0..1") == "ccabab"


def test_a_machine_shares_its_nodes_among_its_workers():
    assert dealt("10.0.0.1=bs-*") == "ababcc"


def test_a_worker_may_be_named_twice():
    assert dealt("c=bs-0", "c=ue-1") == "cababc"


def test_the_rest_go_to_all_when_every_worker_is_named():
    assert dealt("a=bs-0", "b=bs-1", "c=bs-2") == "abcacb"


def test_named_workers_are_among_a_limited_number():
    assert dealt("b=bs-0", most=1) == "bbbbbb"
    assert dealt("10.0.0.1=bs-*", most=2) == "aaaacc"
    assert dealt("10.0.0.1=*", most=2) == "ababab"
    assert dealt("10.0.0.1=bs-0", "b=bs-1", most=1) == "bbbbbb"


def test_more_named_workers_than_are_allowed():
    with pytest.raises(BadInput, match="names 2 workers, and --workers allows 1"):
        dealt("a=bs-0", "b=bs-1", most=1)


@pytest.mark.parametrize("machine", ["fd00::1", "[fd00::1]"])
def test_a_machine_with_an_ipv6_address(machine):
    assert dealt(f"{machine}=bs-0", workers=[WORKERS[0], WorkerId("tcp://[fd00::1]:7000", "v")]) == "vaaaaa"


def test_an_unknown_worker_is_refused_with_those_there_are():
    with pytest.raises(BadInput, match=r"worker d, .* It has a \(tcp://10.0.0.1:7001\), c \(.*, b \("):
        dealt("d=bs-0")

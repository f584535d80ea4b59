"""Faults that are added to a run, or cut off by its end, leave the iterations so far as they were."""

import pytest

from airlink.errors import BadInput
from orchestrator.faults import edits
from orchestrator.faults.specs import ranges, select
from tests.support import job, rates_of, same


def added(text, faults=(), at=5):
    return edits.with_fault(job(faults=faults, iterations=20).plan, text, at)[0]


@pytest.mark.parametrize(
    ("text", "spec"),
    [
        ("kill:bs-3", "kill:bs-3@5"),
        ("KILL: bs-0, bs-1, bs-2, ue-1", "kill:bs-0..2,ue-1@5"),
        ("restart:bs-1,bs-3,after=4", "restart:bs-1,bs-3@5,after=4"),
        ("pause:ue-*,ms=20", "pause:ue-*@5,ms=20"),
        ("drop:ue-*,p=0.2", "drop:ue-*@5-,p=0.2"),
        ("delay:bs-0,ms=300,after=2", "delay:bs-0@5,ms=300,after=2"),
        ("delay:bs-0,stale=3", "delay:bs-0@8-,stale=3"),
        ("partition:bs-0@9-12", "partition:bs-0@9-12"),
    ],
)
def test_a_fault_begins_as_soon_as_it_can(text, spec):
    assert added(text) == [spec]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("kill:bs-3@4", "iteration 5 at the earliest"),
        ("drop:bs-3@*", "iteration 5 at the earliest"),
        ("delay:bs-3@7,stale=3", "iteration 8 at the earliest"),
        ("kill:bs-3@21", "only iterations 0 to 20"),
        ("kill:bs-4", "no node 'bs-4'"),
        ("\nkill:bs-3", "control character"),
        ("drop:bs-3@6-9,after=2", "its length once"),
        ("", "KIND:NODES"),
    ],
)
def test_a_fault_that_cannot_be_kept_is_refused(text, words):
    with pytest.raises(BadInput, match=words):
        added(text)


def test_the_number_of_faults_is_bounded():
    many = [f"drop:bs-0@1,p=0.{n:03}" for n in range(edits.MOST_FAULTS)]
    with pytest.raises(BadInput, match="no more faults"):
        added("kill:bs-0", many)


def test_a_restart_ends_a_kill_of_its_own_nodes_only():
    faults = ["kill:bs-0..2@2", "kill:bs-3@5", "kill:bs-1@9"]
    specs = added("restart:bs-1,bs-3,after=9", faults)
    assert specs == ["kill:bs-0,bs-2@2", "restart:bs-1@2-4", "restart:bs-3@5-5", "kill:bs-1@9"]
    before, after = (rates_of(faults=some, iterations=20) for some in (faults, specs))
    same(after[:, :5], before[:, :5])
    assert after[0, 8].sum() > before[0, 8].sum() == 0
    assert added("restart:bs-*,after=2", ["kill:bs-0@2"]) == ["restart:bs-0@2-4", "restart:bs-1..3@5,after=2"]


@pytest.mark.parametrize(
    "faults",
    [
        ["drop:bs-0@15", "drop:ue-*@2-18,p=0.5", "delay:bs-*@1-,ms=200,jitter_ms=100"],
        ["delay:bs-0@3-12,ms=150", "delay:bs-0@3-14,ms=150"],
        ["drop:bs-0@9", "drop:bs-*@*,p=0.3,pattern=7", "drop:ue-0@3,p=0.5,after=15"],
        ["kill:bs-0@4-20", "restart:bs-1@3-19", "pause:ue-0@8,after=9", "kill:bs-2@9", "pause:bs-3@9,ms=1"],
    ],
)
def test_an_earlier_end_keeps_every_rate_before_it(faults):
    specs = edits.ending_at(job(faults=faults, iterations=20).plan.faults, 8)
    short = rates_of(faults=specs, iterations=8)
    same(short, rates_of(faults=faults, iterations=20)[:, :9])
    assert abs(short - rates_of(iterations=8)).max() > 0.1


def test_after_and_pattern_name_a_length_and_a_draw():
    same(rates_of(faults=["drop:ue-*@2,p=0.5,after=3"]), rates_of(faults=["drop:ue-*@2-4,p=0.5"]))
    first, second = (rates_of(faults=[f"drop:ue-*@*,p=0.5,pattern={n}"]) for n in (0, 1))
    same(first, rates_of(faults=["drop:ue-*@*,p=0.5"]))
    assert abs(first - second).max() > 0.1


def test_ranges_select_the_nodes_that_they_were_made_from():
    nodes = job(bs=12, ues=12, scheme="centralized").plan.setup.nodes
    some = ("bs-0", "bs-9", "bs-10", "bs-11", "ue-0", "ue-1", "ue-11", "cpu")
    assert ranges(some) == ["bs-0", "bs-9..11", "ue-0..1", "ue-11", "cpu"]
    assert select(",".join(ranges(some)), nodes) == some

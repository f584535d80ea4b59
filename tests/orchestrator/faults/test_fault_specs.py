import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airbed.config.scenario_io import load_scenario
from airlink.errors import BadInput
from airlink.names import node_names
from airlink.settings import LinkFault
from airlink.states import FaultKind
from orchestrator.faults.specs import KINDS, parse
from orchestrator.plan import Freeze, Outage

NODES = node_names(25, 3)
PHASES = ["sounding", "dl", "ul1", "ul2"]
UES = ("ue-0", "ue-1", "ue-2")


@pytest.mark.parametrize(
    ("spec", "fault"),
    [
        ("kill:bs-7@20", Outage(FaultKind.KILL, ("bs-7",), 20, 50)),
        ("kill:bs-9,bs-0..1@0", Outage(FaultKind.KILL, ("bs-0", "bs-1", "bs-9"), 0, 50)),
        ("restart:bs-1@20,after=5", Outage(FaultKind.KILL, ("bs-1",), 20, 24)),
        ("restart:bs-1@49,after=5", Outage(FaultKind.KILL, ("bs-1",), 49, 50)),
        ("pause:ue-*@3", Outage(FaultKind.PAUSE, UES, 3, 3)),
        ("pause:ue-0@3,ms=20", Freeze(("ue-0",), 3, 20)),
        ("partition:ue-0-2@45-", Outage(FaultKind.PARTITION, UES, 45, 50)),
        (
            "drop:ue-*@5-30,p=0.2,phase=ul2",
            LinkFault(FaultKind.DROP, UES, 5, 30, "ul2", p=0.2, independent=True),
        ),
        ("drop:ue-1@*, direction=rx", LinkFault(FaultKind.DROP, ("ue-1",), 0, 50, direction="rx")),
        (
            "delay:bs-3@10-20,ms=250,jitter=9",
            LinkFault(FaultKind.DELAY, ("bs-3",), 10, 20, ms=250, jitter_ms=9, independent=True),
        ),
        (
            "delay:bs-3@10,iterations=2",
            LinkFault(FaultKind.DELAY, ("bs-3",), 10, 10, direction="rx", stale=2),
        ),
    ],
)
def test_specs(spec, fault):
    assert parse(spec, NODES, PHASES, 50, b"key") == fault


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("kill", "write KIND:NODES@ITERATIONS"),
        ("kil:bs-1@2", "Did you mean kill"),
        ("kill:bs-25@2", "there is no node 'bs-25'; there are bs-0..24, ue-0..2"),
        ("kill:bs-20..30@2", "there is no node"),
        ("kill:cpu@2", "there is no node 'cpu'"),
        ("kill:bs-1@51", "only iterations 0 to 50"),
        ("kill:bs-1@-1", "no iteration or range"),
        ("kill:bs-1@2-4", "use restart"),
        ("pause:bs-1@4-2", "runs backwards"),
        ("pause:bs-1@2-4,after=2", "give its length once"),
        ("drop:bs-1@2,p=1.5", "p is a number from 0 to 1"),
        ("drop:bs-1@2,p=nan", "p is a number from 0 to 1"),
        ("drop:bs-1@2,phase=ul3", "phase is one of sounding, dl, ul1, ul2"),
        ("drop:bs-1@2,ms=3", "drop takes p, phase, direction"),
        ("delay:bs-1@2", "needs either ms"),
        ("restart:bs-1@2,after=0", "after is a whole number from 1"),
    ],
)
def test_a_bad_spec_says_why_and_gives_an_example(spec, message):
    with pytest.raises(BadInput, match=re.escape(message) + ".*For example: "):
        parse(spec, NODES, PHASES, 50, b"key")


WORDS = [
    *KINDS,
    *":@,=-*+[]?.",
    "..",
    "bs-",
    "ue-",
    "1",
    "20",
    "9" * 12,
    "p",
    "ms",
    "after",
    "stale",
    "²",
    "\n",
]


@settings(max_examples=600)
@given(
    st.sampled_from([kind.example for kind in KINDS.values()]),
    st.integers(0, 32),
    st.integers(0, 5),
    st.lists(st.sampled_from(WORDS), max_size=3),
)
def test_fuzzed_specs_give_a_valid_fault_or_bad_input(example, place, cut, words):
    try:
        fault = parse(example[:place] + "".join(words) + example[place + cut :], NODES, PHASES, 50, b"key")
    except BadInput as error:
        assert "For example" in str(error)
    else:
        assert fault.nodes and set(fault.nodes) <= set(NODES)
        assert 0 <= fault.first <= getattr(fault, "last", 50) <= 50


def test_fault_tables_and_flags_add_up(tmp_path):
    table = '[[fault]]\nkind = "drop"\nnodes = ["ue-0", "ue-2"]\niterations = "5-30"\np = 0.2\n'
    (tmp_path / "s.toml").write_text(table + '[[fault]]\nspec = "kill:bs-7@20"\n')
    scenario = load_scenario(tmp_path / "s.toml", faults=["pause:bs-1@2"])
    assert scenario.fault == ["drop:ue-0,ue-2@5-30,p=0.2", "kill:bs-7@20", "pause:bs-1@2"]
    (tmp_path / "s.toml").write_text('[[fault]]\nkind = "drop"\n')
    with pytest.raises(BadInput, match="fault 1 needs spec"):
        load_scenario(tmp_path / "s.toml")

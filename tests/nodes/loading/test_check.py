"""A scheme checks its own options, and says what it cannot run on."""

import os

import pytest

from airlink.errors import BadInput, RunFailed
from nodes.loading import catalogue, declaration
from nodes.loading.inspection import declare
from tests.airbed.audit.rig import judge
from tests.support import SMALL, airbed, job, run_into

CHECK = """
def check(setup):
    if setup.options["taps"] > min(setup.bs_antennas):
        return f"{setup.options['taps']} taps need as many antennas on each of {setup.bs} BSs."
"""
FIELDS = "iteration=(DL, UL1), options={'taps': 2}, check=check"


def test_its_sentence_refuses_the_run_before_anything_starts(tmp_path, write):
    flags = *SMALL, "--scheme", write(CHECK, FIELDS), "--out=run"
    refusal = airbed("run", *flags, "--set=training.options.taps=5", cwd=tmp_path, status=2).stderr
    assert refusal == "Error: 5 taps need as many antennas on each of 4 BSs.\n"
    assert not (tmp_path / "run").exists()


@pytest.mark.system
def test_it_runs_in_neither_the_orchestrator_nor_the_auditor(tmp_path, write):
    code = f"def check(setup):\n    assert os.getpid() != {os.getpid()}\n    setup.options.clear()"
    assert judge(tmp_path / "run", scheme=write(code, FIELDS), backend="processes").passed


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("return 1 / 0", r"(?s)check of the scheme .*mine.py.*line \d+, in check.*ZeroDivisionError"),
        ("return False", "gives False. Return a sentence, or None"),
        ("os._exit(3)", "fails to check its settings: its process exited with status 3"),
        pytest.param("time.sleep(99)", "still checking its settings after 5 s", marks=pytest.mark.system),
    ],
)
@pytest.mark.system
def test_a_check_that_goes_wrong_is_named(write, body, words):
    with pytest.raises(BadInput, match=words):
        job({"run.join_timeout_s": 5}, scheme=write(f"def check(setup):\n    {body}", FIELDS))


def test_the_nodes_ask_it_where_the_orchestrator_is_only_handed_a_declaration(tmp_path, write, monkeypatch):
    """So it is under Compose and Swarm."""
    source = catalogue.find(write(CHECK, FIELDS))
    (tmp_path / "declared.json").write_text(declare(source).dumps(source))
    monkeypatch.setenv(declaration.VARIABLE, str(tmp_path / "declared.json"))
    with pytest.raises(RunFailed, match=r"cannot run the scheme\. 5 taps need"):
        run_into(tmp_path / "run", {"training.options.taps": 5}, scheme=source.path, backend="processes")


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize(
    ("name", "sets", "words"),
    [
        ("ota-residual", {"training.options.fairness": 2}, "from 0 to 1"),
        ("mr", {"training.options.normalise": "often"}, 'should be "drop" or "average"'),
        ("lp-mmse", {"training.options.normalise": "often"}, 'should be "drop" or "average"'),
    ],
)
def test_a_built_in_scheme_and_its_copy_refuse_alike(name, sets, words, copied):
    with pytest.raises(BadInput, match=words):
        job(sets, scheme=str(catalogue.BUILT_IN[name]) if copied else name)

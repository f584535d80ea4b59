"""The audit service's exit status, with real processes in the place of containers."""

import json
import subprocess
import sys
from unittest import mock

import pytest

from airbed.cli.services import conclude
from airlink.errors import RunFailed
from orchestrator.docker import handover
from tests.support import AIRBED, run_into

SUPERVISE = (
    "import sys, pathlib; from orchestrator.docker.handover import supervise; "
    "sys.exit(supervise(sys.argv[2:], pathlib.Path(sys.argv[1])))"
)


@pytest.fixture(autouse=True)
def without_waits(monkeypatch):
    monkeypatch.setattr(handover, "_POLL_S", 0.01)


def supervise_here(ticket, *command):
    with mock.patch("signal.signal"):
        return handover.supervise(command, ticket)


def status_of(folder, fair, orchestrator="true"):
    """Of a run that was handed over."""
    ticket = folder.with_name("ticket")
    supervise_here(ticket, orchestrator)
    with ticket.open("ab") as file, mock.patch.dict("os.environ", AIRBED_TICKET=str(file.fileno())):
        assert handover.hand_over(folder, fair)
    return conclude(ticket, 1, False)


def status_after(tmp_path, *command):
    ticket = tmp_path / ".ticket-1"
    with subprocess.Popen([sys.executable, "-c", SUPERVISE, ticket, *command], stdout=subprocess.DEVNULL):
        status = conclude(ticket, 60, True)
    assert not list(tmp_path.glob(".ticket*"))
    return status


def test_the_status_is_the_audits(tmp_path):
    folder = tmp_path / "run"
    run_into(folder, bs=1, ues=1, iterations=1, record=True)
    assert status_of(folder, fair=False, orchestrator="false") == 1  # as when a score has failed
    assert json.loads((folder / "audit.json").read_text())["passed"]
    assert status_of(folder, fair=False) == 0
    assert status_of(folder, fair=True) == 1  # its seed was chosen
    next(folder.glob("recording/*.rec")).unlink()
    assert status_of(folder, fair=False) == 1


def test_a_supervised_run_leaves_its_audit_to_the_other_side(tmp_path):
    run = *AIRBED, "run", "--bs=1", "--ues=1", "--iterations=1", "--backend=memory", "--audit"
    assert supervise_here(tmp_path / "ticket", *run, f"--out={tmp_path}/run") == 0
    assert not (tmp_path / "run/audit.json").exists()
    assert conclude(tmp_path / "ticket", 1, False) == 0
    assert (tmp_path / "run/audit.json").exists()


@pytest.mark.parametrize(("script", "status"), [("exit 2", 2), ("exit 1", 1), ("kill -9 $$", 137)])
def test_the_status_of_a_failed_run_is_passed_on_with_its_words(tmp_path, capsys, script, status):
    assert status_after(tmp_path, "sh", "-c", f"echo the reason >&2; {script}") == status
    assert capsys.readouterr().out == "the reason\n"


def test_an_orchestrator_that_is_killed_or_never_starts_is_a_failure(tmp_path):
    with pytest.raises(RunFailed, match="was killed"):
        status_after(tmp_path, "sh", "-c", "kill -9 $PPID")
    with pytest.raises(RunFailed, match="No orchestrator has started"):
        conclude(tmp_path / "none", 0.1, False)

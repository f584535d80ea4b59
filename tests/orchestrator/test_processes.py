import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from airlink.errors import RunFailed
from airlink.states import FaultKind
from orchestrator.launchers.processes import NodeProcesses
from tests.support import ROOT, still_running, wait_for

# It dies when the air has its key, and is still importing NumPy.
DYING_COMMAND = """
import os, pathlib, signal
from orchestrator.launchers.processes import Processes, listen
from tests.support import job

launcher = Processes(job().plan, pathlib.Path())
launcher._start_air(listen("127.0.0.1", 0), "127.0.0.1")
print(launcher.pids["air"], flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_command_killed_during_start_up_leaves_no_air(tmp_path):
    script = f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{DYING_COMMAND}"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, timeout=100)
    assert done.returncode == -signal.SIGKILL, done.stderr
    with suppress(psutil.NoSuchProcess):
        air = psutil.Process(int(done.stdout))
        wait_for(lambda: not still_running([air]), 30)  # it would wait 120 s for an orchestrator


@pytest.mark.parametrize("action", [NodeProcesses.apply, NodeProcesses.undo])
def test_a_fault_with_no_signal_is_not_taken_for_a_pause(tmp_path, action):
    with pytest.raises(RunFailed, match="reset fault"):
        action(NodeProcesses(None, {}, tmp_path, "", 1), FaultKind.RESET, ["bs-0"])

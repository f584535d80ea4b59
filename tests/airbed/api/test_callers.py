"""The API in a process that is the user's: a script with no main guard, and a notebook."""

import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

import airbed
from tests.support import ROOT, background, events, rates_of, same, still_running, summary, wait_for

SCRIPT = """
import sys

import airbed

assert "numpy" not in sys.modules
import nodes, orchestrator

print("began")
spread = {"run.drops": 2, "run.batch": 1, "run.workers": None if sys.argv[1] == "processes" else 2}
airbed.run(bs=4, ues=3, iterations=8, seed=7, settings=spread, backend=sys.argv[1], out="run")
airbed.load("run").to_csv("rates.csv")
assert nodes.MINE and orchestrator.MINE and "channel_server" not in sys.modules
"""
ENDLESS = """
import airbed

try:
    airbed.run(bs=2, ues=2, iterations=20, drops=100_000, batch=1, seed=987654321, out="run")
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize(
    "backend",
    ["memory", *(pytest.param(name, marks=pytest.mark.system) for name in ("processes", "dask"))],
)
def test_a_script_needs_no_main_guard_and_keeps_its_own_modules(tmp_path, backend):
    (tmp_path / "nodes").mkdir()
    for name in ("nodes/__init__.py", "orchestrator.py", "channel_server.py"):
        (tmp_path / name).write_text("MINE = True\n")
    (tmp_path / "study.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "study.py", backend], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "began\n", "")
    same(np.loadtxt(tmp_path / "rates.csv", delimiter=",", skiprows=1)[:, 3], rates_of(drops=2).ravel())


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.system
def test_the_run_ends_with_its_caller_and_keeps_its_drops(tmp_path, ending):
    folder = tmp_path / "run"
    handle = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with background("-c", handle + ENDLESS, cwd=tmp_path, command=[sys.executable]) as caller:
        wait_for(lambda: events(folder, "batch"))
        family = psutil.Process(caller.pid).children(recursive=True)
        assert len(family) >= 6
        assert not any("987654321" in " ".join(process.cmdline()) for process in family)
        caller.send_signal(ending)
        assert caller.communicate(timeout=60)[0] == "interrupted\n" * (ending == signal.SIGINT)
        wait_for(lambda: not still_running(family), 20)
    assert summary(folder)["error"] == "Interrupted."
    assert len(airbed.load(folder).drop) == summary(folder)["drops_finished"] > 0
    assert "airbed run --resume" in (folder / "report.html").read_text()


@pytest.mark.system
def test_the_example_notebook_runs(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    (tmp_path / "nodes.py").write_text("raise SystemExit('this one is the user’s')\n")
    nbclient.execute(notebook, cwd=tmp_path, timeout=180)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 4
    assert any("sum rate" in output.get("text", "") for output in outputs)
    assert (tmp_path / "ota.mat").is_file()

"""Commands and the API, in the environment of a notebook or a batch system, and on a simulated Windows."""

import os
import socket
import subprocess
import sys

import h5py
import numpy as np
import pytest

from airlink.host.startup import without_foreign_settings
from tests.support import airbed, gaussian, run_into

TINY = "--bs=2", "--ues=2", "--iterations=2"
# The libraries load first, because they would look for Windows itself.
AS_ON_WINDOWS = """
import ctypes, os, runpy, select, subprocess, sys, tempfile
import msgspec, numpy, pydantic, zmq
pydantic.create_model("Any", value=(int, 0))
sys.platform = "win32"
sys.modules.update(dict.fromkeys(("fcntl", "resource", "pwd", "grp", "termios")))
del os.fork, os.killpg, os.O_NONBLOCK, select.poll
ctypes.CDLL = None
"""


def python(code, cwd, status=0, **variables):
    options = {"cwd": cwd, "env": os.environ | variables, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", code], stdin=subprocess.DEVNULL, timeout=120, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done


@pytest.fixture
def inherited(tmp_path):
    """All at once. Matplotlib reads the matplotlibrc of the working directory whatever is set."""
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nfont.family: Missing\n")
    (tmp_path / "latin-rc").write_bytes(b"# gr\xf6\xdfer\n")
    return os.environ | {
        "MPLBACKEND": "unknown",
        "MATPLOTLIBRC": str(tmp_path / "latin-rc"),
        "OMP_NUM_THREADS": "",
        "OPENBLAS_NUM_THREADS": "many",
        "TMPDIR": str(tmp_path / "gone"),
        "COLUMNS": "0",
        "FORCE_COLOR": "1",
        "TERM": "unknown",
        "PYTHONWARNINGS": "error",
        "PYTHONINSPECT": "1",
        "PYTHONOPTIMIZE": "2",
        "PYTHONSAFEPATH": "1",
        "HDF5_DRIVER": "mpio",
        "HDF5_VOL_CONNECTOR": "async",
        "HDF5_PLUGIN_PATH": str(tmp_path / "gone"),
    }


def test_the_help_has_its_words_and_the_command_its_status(tmp_path, inherited):
    done = airbed("--help", cwd=tmp_path, env=inherited, stdin=subprocess.DEVNULL)
    assert "Train a scheme" in done.stdout and not done.stderr


@pytest.mark.parametrize(
    ("filters", "kept"), [("ignore", True), ("error", False), ("once, e::Warning", False)]
)
def test_warnings_may_be_filtered_but_not_made_errors(filters, kept):
    assert ("PYTHONWARNINGS" in without_foreign_settings({"PYTHONWARNINGS": filters})) is kept


@pytest.mark.system
def test_commands_read_run_and_draw(tmp_path, inherited):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H"] = 1e-5 * gaussian(np.random.default_rng(1), 2, 2, 4, 2)
    keys = "--set=channel.axes=bs,ue,bs_ant,ue_ant", "--set=channel.link=uplink"
    for command in (
        ("channels", "h.h5", *keys, "--plot=map.png"),
        ("run", "--set=channel.file=h.h5", *keys, "--iterations=2", "--audit"),
        ("sweep", *TINY, "--drops=1", "--vary=training.step=0.1,0.2", "--out=sweep"),
    ):
        done = airbed(*command, cwd=tmp_path, env=inherited, stdin=subprocess.DEVNULL)
        assert "Traceback" not in done.stderr and "findfont" not in done.stderr
    assert all(
        (tmp_path / name).exists() for name in ("map.png", "runs/latest/report.html", "sweep/sweep.pdf")
    )


@pytest.mark.system
@pytest.mark.parametrize("backend", ["dask", "cluster"])
def test_a_sites_dask_settings_do_not_reach_a_cluster_of_airbeds_own(tmp_path, backend):
    with socket.create_server(("127.0.0.1", 0)) as site:
        site.setblocking(False)
        variables = {
            "DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{site.getsockname()[1]}",
            "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
            "DASK_DISTRIBUTED__WORKER__PRELOAD": "['not_installed']",
        }
        airbed("run", *TINY, f"--backend={backend}", "--workers=1", cwd=tmp_path, env=os.environ | variables)
        with pytest.raises(BlockingIOError):
            site.accept()


@pytest.mark.system
@pytest.mark.parametrize(
    ("asked", "used"), [("svg", "svg"), ("module://not_installed", "agg"), ("unknown", "agg")]
)
def test_the_api_draws_on_the_callers_backend_if_that_loads(tmp_path, asked, used):
    code = """
import os, airbed
os.environ["PYTHONINSPECT"] = "1"  # for the children alone
result = airbed.run(bs=2, ues=2, iterations=2)
del os.environ["PYTHONINSPECT"]
result.plot().figure.savefig("rates.png")
import matplotlib
print(matplotlib.get_backend().lower(), os.environ["MPLBACKEND"])
"""
    done = python(code, tmp_path, MPLBACKEND=asked, DISPLAY="", WAYLAND_DISPLAY="")
    assert done.stdout.split() == [used, asked] and "Traceback" not in done.stderr


@pytest.mark.parametrize("module", ["airbed", "nodes"])
def test_on_windows_a_command_says_what_to_use(tmp_path, module):
    done = python(f"{AS_ON_WINDOWS}runpy.run_module({module!r}, run_name='__main__')", tmp_path, status=2)
    (sentence,) = done.stderr.splitlines()
    assert "WSL" in sentence and "docker compose up" in sentence


def test_on_windows_the_api_opens_a_run_and_refuses_to_start_one(tmp_path):
    run_into(tmp_path / "run", bs=2, ues=2, iterations=2)
    code = """
from airbed import *
print(load("run").status)
try:
    run()
except BadInput as error:
    print(error)
"""
    status, sentence = python(AS_ON_WINDOWS + code, tmp_path).stdout.splitlines()
    assert status == "ok" and "WSL" in sentence

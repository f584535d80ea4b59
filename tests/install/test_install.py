"""A fresh environment with only what pip put there, used from an empty folder outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import numpy as np
import pytest

from tests.live_rig import TINY, View, read_events
from tests.support import ROOT, background, finish, gaussian, rates, rates_of

pytestmark = [pytest.mark.system, pytest.mark.timeout(900), pytest.mark.xdist_group("install")]

PACKAGES = ("airbed", "airlink", "channel_server", "nodes", "orchestrator")
NOT_OURS = "raise SystemExit('the wrong module was imported')\n"


def call(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The work tree as a repository of its own, so that changes not yet committed are tested too."""
    copy = tmp_path_factory.mktemp("source")
    for name in call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split(
        "\0"
    ):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    author = ("-c", "user.name=Test", "-c", "user.email=test@example.invalid")
    for step in (("init",), ("add", "."), (*author, "commit", "-m", "Snapshot")):
        call("git", *step, cwd=copy)
    return copy


def lowest_versions():
    """Each dependency at the lower bound that pyproject.toml declares."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert all(">=" in need for need in needs)
    return [need.replace(">=", "==") for need in needs]


@pytest.fixture(scope="module", params=["wheel", "git-lowest"])
def installed(request, source, tmp_path_factory):
    """The bin folder of a new virtual environment: with the pinned versions, or with the lowest ones."""
    home = tmp_path_factory.mktemp(request.param)
    wanted = [f"git+{source.as_uri()}", *lowest_versions()]
    if request.param == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", home, source, cwd=home)
        wanted = [*home.glob("*.whl"), "-c", ROOT / "constraints.txt"]
    venv.create(home / "venv", symlinks=True)
    pip = (sys.executable, "-m", "pip", "--python", home / "venv/bin/python")
    call(*pip, "install", "--no-compile", "--only-binary=:all:", *wanted, cwd=home)
    yield home / "venv/bin"
    shutil.rmtree(home)


def test_the_main_job_the_audit_and_the_report(installed, tmp_path):
    call(installed / "airbed", "run", "--iterations", "5", "--seed", "1", "--record", cwd=tmp_path)
    folder = tmp_path / "runs/latest"
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["status"], summary["backend"]) == ("ok", "processes")
    assert summary["sum_rate"] > 1.5 * summary["sum_rate_start"]
    assert "has not been audited" in (folder / "report.html").read_text()
    call(installed / "airbed", "audit", "runs/latest", cwd=tmp_path)
    assert "The audit passed." in (folder / "report.html").read_text()
    call(installed / "airbed", "report", "runs/latest", "--out", "page.html", cwd=tmp_path)
    assert "Convergence" in (tmp_path / "page.html").read_text()


def test_the_live_view_serves_its_page_and_takes_a_fault(installed, tmp_path):
    with background("run", "--live", "--port=0", *TINY, cwd=tmp_path, command=[installed / "airbed"]) as run:
        view = View(run.stdout)
        with view.open("/") as page, view.open("/api/events") as response:
            assert b"class NetworkMap" in page.read() and "network" in next(read_events(response))
        assert view.fault("kill:bs-0").startswith("kill:bs-0@")
        view.control("stop")
        finish(run)


def test_what_the_other_dependencies_are_for(installed, tmp_path):
    """A MATLAB file and an HDF5 one, a plot, a Compose file and the Docker client."""
    np.save(tmp_path / "h.npy", 1e-5 * gaussian(np.random.default_rng(1), 2, 2, 2, 4, 2))
    script = (
        "import h5py, numpy, scipy.io, orchestrator.docker.launcher; H = numpy.load('h.npy'); "
        "scipy.io.savemat('h.mat', {'H': H}); file = h5py.File('h.h5', 'w'); file['H'] = H; file.close()"
    )
    call(installed / "python", "-c", script, cwd=tmp_path)
    keys = {"channel.axes": "drop,bs,ue,bs_ant,ue_ant", "channel.link": "uplink"}
    expected = rates_of(keys | {"channel.file": str(tmp_path / "h.npy")}, bs=2, ues=2, iterations=3)
    small = "--iterations=3", "--seed=7", "--backend=memory", "--workers=1"
    for kind in ("mat", "h5"):
        sets = [f"--set={key}={value}" for key, value in (keys | {"channel.file": f"h.{kind}"}).items()]
        call(installed / "airbed", "run", *small, *sets, f"--out={kind}", cwd=tmp_path)
        np.testing.assert_allclose(rates(tmp_path / kind), expected, rtol=0, atol=1e-7)
    sweep = "sweep", "--vary=network.ues=2,3", "--bs=2", "--drops=2", "--out=sweep"
    call(installed / "airbed", *sweep, *small, cwd=tmp_path)
    assert (tmp_path / "sweep/sweep.png").read_bytes().startswith(b"\x89PNG")
    call(installed / "airbed", "compose", "--bs=2", "--ues=2", cwd=tmp_path)
    assert "numpy==" in (tmp_path / "docker-compose.image/constraints.txt").read_text()


@pytest.mark.parametrize("own", ["nodes.py", "nodes/__init__.py"])
def test_a_users_own_nodes_module_breaks_nothing(installed, tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text(NOT_OURS)
    command = [installed / "airbed"] if own == "nodes.py" else [installed / "python", "-m", "airbed"]
    call(
        *command, "run", "--bs", "2", "--ues", "2", "--iterations", "3", "--audit", "--out", "a", cwd=tmp_path
    )
    assert "The audit passed." in (tmp_path / "a/report.html").read_text()
    script = "import airbed; print(airbed.run(bs=2, ues=2, iterations=3).rates.shape)"
    assert call(installed / "python", "-c", script, cwd=tmp_path) == "(1, 4, 2)\n"


def test_every_file_of_every_package_ships(installed, source, tmp_path):
    where = call(installed / "python", "-c", "import airbed; print(airbed.__file__)", cwd=tmp_path)
    site = Path(where.strip()).parents[1]
    assert site.is_relative_to(installed.parent)
    names = call("git", "ls-files", *PACKAGES, cwd=source).splitlines()
    assert {"airbed/report/page.html.j2", *(f"{package}/py.typed" for package in PACKAGES)} < set(names)
    assert [name for name in names if not (site / name).is_file()] == []

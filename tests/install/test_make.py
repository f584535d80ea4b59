"""What `make` does about Pythons and its .venv. The interpreters are stand-ins, which install nothing."""

import os
import subprocess
import sys
import tomllib

import pytest
from packaging.specifiers import SpecifierSet

from tests.support import ROOT

STAND_IN = """#!/bin/sh
case "$1 $2" in
"-m venv") mkdir -p "$3/bin" "$3/lib/python3.{minor}"; touch "$3/pyvenv.cfg"; ln -s "$0" "$3/bin/python";;
"-m pip") echo 3.{minor} >>installs; [ ! -e offline ];;
-c*) exec {real} -S -c "import sys; sys.version_info = (3, {minor}, 0); $2";;
esac
"""


class Checkout:
    def __init__(self, folder):
        self.folder = folder
        self.venv = folder / ".venv"
        for name in ("Makefile", "pyproject.toml", "constraints.txt"):
            (folder / name).write_bytes((ROOT / name).read_bytes())
        self.python(11, "python3")

    def python(self, minor, name=None):
        path = self.folder / (name or f"python3.{minor}")
        path.write_text(STAND_IN.format(minor=minor, real=sys.executable))
        path.chmod(0o755)
        return path

    def make(self, python=None, status=0, goal=".venv/.run"):
        command = ["make", goal, *([f"PYTHON={python}"] if python else [])]
        environment = {"PATH": f"{self.folder}:{os.environ['PATH']}"}
        done = subprocess.run(
            command, cwd=self.folder, env=environment, capture_output=True, text=True, timeout=60
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    @property
    def installs(self):
        return (self.folder / "installs").read_text().split()


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


def test_the_classifiers_are_the_versions_that_pip_takes():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    taken = SpecifierSet(project["requires-python"]).filter(f"3.{minor}" for minor in range(30))
    assert [one.split()[-1] for one in project["classifiers"] if "Python" in one] == list(taken)


@pytest.mark.parametrize("minor", [10, 15])
def test_another_version_is_refused_before_anything_is_made(checkout, minor):
    checkout.python(minor, "python3")
    said = checkout.make(status=2, goal="run")
    assert f"python3 is Python 3.{minor}" in said
    assert "needs Python 3.11 to 3.14" in said
    assert "make PYTHON=python3.14" in said
    assert not checkout.venv.exists()


def test_a_good_venv_stays_until_another_python_is_named(checkout):
    checkout.make(checkout.python(14))
    checkout.python(15, "python3")
    checkout.make()
    checkout.make(checkout.python(15), status=2)
    checkout.make(checkout.python(14))
    assert checkout.installs == ["3.14"]
    checkout.make(checkout.python(12))
    assert checkout.installs == ["3.14", "3.12"]
    assert not (checkout.venv / "lib/python3.14").exists()


@pytest.mark.parametrize("fate", ["gone", "unsupported", "upgraded", "interrupted"])
def test_a_venv_that_cannot_work_is_made_anew(checkout, fate):
    checkout.make(python := checkout.python(12))
    if fate == "gone":
        python.unlink()
    elif fate == "interrupted":
        (checkout.venv / ".run").unlink()
    else:
        checkout.python(15 if fate == "unsupported" else 13, python.name)
    checkout.make()
    assert checkout.installs == ["3.12", "3.11"]


def test_a_failed_install_removes_only_a_venv_that_never_worked(checkout):
    (offline := checkout.folder / "offline").touch()
    checkout.make(status=2)
    assert not checkout.venv.exists()
    offline.unlink()
    checkout.make()
    offline.touch()
    checkout.make(status=2, goal=".venv/.dev")
    assert (checkout.venv / ".run").exists()


def test_a_wrong_venv_of_the_users_is_moved_aside(checkout):
    subprocess.run([checkout.python(15), "-m", "venv", checkout.venv], check=True, timeout=60)
    checkout.make()
    assert checkout.installs == ["3.11"]
    assert len(list(checkout.folder.glob(".venv-old-*/.venv/lib/python3.15"))) == 1


def test_a_folder_that_is_no_venv_is_left_alone(checkout):
    checkout.venv.mkdir()
    (checkout.venv / "notes").touch()
    assert "Move it away" in checkout.make(status=2)
    assert [path.name for path in checkout.venv.iterdir()] == ["notes"]

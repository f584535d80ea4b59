"""The wall stands around every scheme, so it has to work with libraries as people really install them."""

import os
import shutil
import subprocess
import time

import pytest

from tests.airbed.audit.rig import saved, scheme_with
from tests.support import airbed, background, finish, require, wait_for

pytestmark = pytest.mark.system
SMALL = ["--bs=2", "--ues=1", "--iterations=1", "--audit", "--out=run"]
HALVING = """
class BS(BS):
    def update(self, heard):
        super().update(heard)
        self.W *= share()
"""


def compile_library(path, code, *options):
    require(shutil.which("gcc"), "gcc")
    path.parent.mkdir(parents=True, exist_ok=True)
    command = ["gcc", "-shared", "-fPIC", "-o", path, "-x", "c", "-", *options]
    subprocess.run(command, input=code, text=True, check=True, timeout=60)


@pytest.mark.parametrize("backend", ["processes", "memory"])
@pytest.mark.parametrize("found_by", ["LD_LIBRARY_PATH", "RPATH"])
def test_a_shared_library_in_another_prefix_loads(tmp_path, found_by, backend):
    """As after `module load`. The prefix is reached through a link, and its other files stay hidden."""
    prefix = tmp_path / "software/half/1.0/lib"
    compile_library(prefix / "libhalf.so.1", "int two(void) { return 2; }", "-Wl,-soname,libhalf.so.1")
    (prefix / "side.txt").touch()
    (tmp_path / "sw").symlink_to("software")
    linked = tmp_path / "sw/half/1.0/lib"
    rpath = ["-Wl,-rpath,$ORIGIN/../../sw/half/1.0/lib"] if found_by == "RPATH" else []
    code = "int two(void); int divisor(void) { return two(); }"
    compile_library(tmp_path / "site/halving/core.so", code, f"-L{prefix}", "-l:libhalf.so.1", *rpath)
    (tmp_path / "site/halving/__init__.py").write_text(
        f"import ctypes\nassert ctypes.CDLL(None).open({bytes(prefix / 'side.txt')!r}, 0) == -1\n"
        "def share():\n    return 1 / ctypes.CDLL(__path__[0] + '/core.so').divisor()\n"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    environment |= {} if rpath else {"LD_LIBRARY_PATH": f"{tmp_path}/nothing:{linked}"}
    scheme = scheme_with(tmp_path, "from halving import share" + HALVING)
    airbed("run", "--scheme", scheme, "--backend", backend, *SMALL, cwd=tmp_path, env=environment)
    assert saved(tmp_path / "run")["blind"]


@pytest.mark.parametrize("backend", ["processes", "memory"])
def test_a_package_may_be_hard_linked_anew_during_the_run(tmp_path, monkeypatch, backend):
    """That is how conda makes another environment."""
    module = tmp_path / "site/halving/__init__.py"
    module.parent.mkdir(parents=True)
    module.write_text(
        "import os, time\ndef share():\n    time.sleep(0.1 * ('PYTHONPATH' in os.environ))\n    return 0.5\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    scheme = scheme_with(tmp_path, "from halving import share" + HALVING)
    flags = [*SMALL, "--bs=1", "--iterations=10"]
    flags[flags.index("--audit")] = "--record"
    with background("run", "--scheme", scheme, "--backend", backend, *flags, cwd=tmp_path) as run:
        wait_for((tmp_path / "run/events.jsonl").exists)
        time.sleep(0.1)
        os.link(module, tmp_path / "other-environment.py")
        finish(run)
    assert module.stat().st_ctime < (tmp_path / "run/summary.json").stat().st_mtime
    airbed("audit", "run", cwd=tmp_path)


def test_matplotlib_builds_its_font_cache_in_no_node(tmp_path):
    code = """
import glob, io, os
import matplotlib.pyplot as plt
def share():
    plt.figure(figsize=(1, 1)).gca().set_title("W")
    plt.savefig(io.BytesIO())
    caches = glob.glob(os.environ["HOME"] + "/**/fontlist*", recursive=True, include_hidden=True)
    print("font caches:", len(caches))
    return 0.5
"""
    flags = [flag for flag in SMALL if flag != "--audit"]
    said = airbed("run", "--scheme", scheme_with(tmp_path, code + HALVING), *flags, cwd=tmp_path).stderr
    assert "Warning" not in said
    assert "font caches: 0" in (tmp_path / "run/logs/bs-1.log").read_text()


def test_a_variable_that_the_scheme_sets_reaches_the_library_as_it_loads(tmp_path):
    code = """
import os
os.environ["SCIPY_ARRAY_API"] = "1"
import scipy.linalg
from scipy._lib._array_api import SCIPY_ARRAY_API
def share():
    assert SCIPY_ARRAY_API
    return 0.5
"""
    airbed("run", "--scheme", scheme_with(tmp_path, code + HALVING), *SMALL, "--bs=1", cwd=tmp_path)
    assert saved(tmp_path / "run")["passed"]


@pytest.mark.parametrize(
    ("setting", "wall"), [("", "auto"), ("", "false"), ('os.environ["MINE"] = "1"', "auto")]
)
def test_a_module_that_its_library_loads_on_first_use_is_there_before_the_scheme(tmp_path, setting, wall):
    (tmp_path / "mine.py").write_text(f"""
import os, sys
{setting}
print("loaded before:", "scipy.linalg" in sys.modules)
import scipy as sp
from nodes.scheme import BaseStation, Scheme
class BS(BaseStation):
    def update(self, heard):
        self.W = self.W / sp.linalg.norm([2])
SCHEME = Scheme(name="mine", bs=BS)
""")
    flags = [flag for flag in SMALL if flag != "--audit"]
    airbed("run", "--scheme=mine.py", f"--set=run.wall={wall}", *flags, cwd=tmp_path)
    assert "loaded before: True" in (tmp_path / "run/logs/bs-1.log").read_text()

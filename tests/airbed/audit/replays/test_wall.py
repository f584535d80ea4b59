"""The replay's wall lets honest libraries through, and no side channel."""

import json
import os
import subprocess
import sys
import sysconfig
import textwrap
from pathlib import Path

import pytest

from airbed.audit import audit_run
from airbed.audit.replays.processes import Replayer
from tests.airbed.audit.rig import (
    NO_WALL,
    few_rotations,
    findings,
    judge,
    outcomes,
    reasons,
    record,
    scheme_with,
)
from tests.support import ROOT, airbed

HALVING = """
    class BS(BS):
        def update(self, heard):
            super().update(heard)
            self.W *= share()
    """


def halving(folder, code):
    return scheme_with(folder, textwrap.dedent(code) + textwrap.dedent(HALVING))


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A folder on the search path, as an editable install or PYTHONPATH makes one."""
    (tmp_path / "project" / "mylib").mkdir(parents=True)
    (tmp_path / "project/mylib/__init__.py").write_text("def share():\n    return 0.5\n")
    (tmp_path / "link").symlink_to("project")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "link"), prepend=os.pathsep)
    monkeypatch.syspath_prepend(tmp_path / "project")
    return tmp_path / "project"


@pytest.mark.system
def test_a_scheme_may_plot_use_scipy_and_hold_a_breakpoint(tmp_path):
    code = """
        import io, os, tempfile
        import matplotlib.pyplot as plt
        from scipy.linalg import norm
        def share():
            if os.environ.get("USER") == "node":
                breakpoint()
            plt.figure(figsize=(1, 1)).gca().set_title("W")
            plt.savefig(io.BytesIO())
            with tempfile.TemporaryFile() as file:
                file.write(os.urandom(1))
            return 1 / norm([2])
        """
    verdict = judge(tmp_path / "run", scheme=halving(tmp_path, code), bs=1, ues=1, iterations=1, fair=True)
    assert outcomes(verdict) == ("yes", "yes", "yes"), verdict.rulings


@few_rotations
def test_a_projects_package_is_readable_and_without_it_nothing_is_decided(project, tmp_path):
    assert judge(project / "run", scheme=halving(tmp_path, "from mylib import share\n"), fair=True).fair
    (project / "mylib").rename(tmp_path / "gone")
    shown = airbed("audit", "run", cwd=project, status=1).stdout
    assert "No module named 'mylib'" in shown and "Install" in shown and "violat" not in shown
    audit = json.loads((project / "run/audit.json").read_text())
    assert audit["passed"] is False and set(audit["outcomes"].values()) == {"could not check"}


@pytest.mark.system
def test_an_install_through_an_import_hook_is_readable(tmp_path):
    """That is how setuptools installs a flat project editable: its folder is on no search path."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    site = next(tmp_path.glob("env/lib/*/site-packages"))
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere/hooked.py").write_text("def share():\n    return 0.5\n")
    (site / "hook.py").write_text(
        "import sys\nfrom importlib.util import spec_from_file_location as spec\n"
        "class Finder:\n    def find_spec(name, *rest):\n"
        f"        return spec(name, '{tmp_path}/elsewhere/hooked.py') if name == 'hooked' else None\n"
        "sys.meta_path.append(Finder)\n"
    )
    (site / "all.pth").write_text(f"{ROOT}\n{sysconfig.get_path('purelib')}\nimport hook\n")
    scheme = halving(tmp_path, "from hooked import share\n")
    command = [
        tmp_path / "env/bin/python",
        "-m",
        "airbed",
        "run",
        "--fair",
        "--bs=1",
        "--ues=1",
        "--iterations=1",
    ]
    done = subprocess.run(
        [*command, "--scheme", scheme], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("place", ["side.txt", "mylib/run/scenario.toml", "mylib/stash.txt"])
def test_a_projects_other_files_its_runs_and_what_a_run_wrote_are_not(project, tmp_path, place):
    (project / "side.txt").write_text("x")
    code = f"""
        import os, time
        def share():
            if (path := {str(project / place)!r}).endswith("stash.txt") and os.environ.get("USER") != "node":
                time.sleep(0.02)  # files' times move in ticks
                open(path, "w").write("x")
            return len(open(path).read(1)) / 2
        """
    verdict = judge(project / "mylib/run", NO_WALL, scheme=halving(tmp_path, code), bs=1, ues=1)
    assert "it fails: PermissionError" in findings(verdict)
    assert str(project / place) in findings(verdict)


def test_a_replay_changes_no_file_and_finds_nothing_outside(tmp_path, monkeypatch):
    kept = tmp_path / "kept"
    kept.write_text("precious")
    monkeypatch.setenv("SHARE", "1")
    code = f"""
        import contextlib, ctypes, os
        libc, path = ctypes.CDLL(None), {bytes(kept)!r}
        def share():
            if "SHARE" not in os.environ:
                for harm, *how in ((os.truncate, 0), (os.open, os.O_TRUNC), (os.remove,)):
                    with contextlib.suppress(OSError):
                        harm(path, *how)
                libc.truncate(path, 0), libc.open(path, os.O_TRUNC), libc.unlink(path)
                assert libc.socket(2, 2, 0) == libc.shmget(0, 8, 0o600) == -1
            return 0.5 if "SHARE" in os.environ else 0.25
        """
    verdict = judge(tmp_path / "run", NO_WALL, scheme=halving(tmp_path, code), bs=1, ues=1)
    assert "sends something else" in findings(verdict) and kept.read_text() == "precious"


def test_a_message_left_in_a_links_name_is_out_of_sight(tmp_path):
    (tmp_path / "note").symlink_to("0.5")
    code = f"""
        import os
        def share():
            return float(os.readlink(path)) if os.path.islink(path := {str(tmp_path / "note")!r}) else 1
        """
    assert "sends something else" in findings(judge(tmp_path / "run", scheme=halving(tmp_path, code), bs=1))


@few_rotations
def test_the_loaders_way_to_the_libraries_stays_open(tmp_path):
    way = f"{Path(sys.executable).resolve().parent}/../lib"
    code = f"import os\ndef share():\n    return 0.5 if os.path.isdir({way!r}) else 1"
    assert judge(tmp_path / "run", scheme=halving(tmp_path, code), bs=1).passed


OBSTACLES = {
    "does not let it write to": "open(LOG, 'a').close()",
    "exited with status 3": "os.environ.get('USER') == 'node' and os._exit(3)",
    "sent nothing for": "time.sleep(1000 * (os.environ.get('USER') == 'node'))",
}


@pytest.mark.system
@pytest.mark.parametrize("words", OBSTACLES)
def test_what_stops_a_replay_is_no_violation_and_no_pass(tmp_path, monkeypatch, words):
    code = f"import os, time\nLOG = {str(tmp_path / 'log')!r}\n"
    code += f"def share():\n    {OBSTACLES[words]}\n    return 1\n"
    record(tmp_path / "run", NO_WALL, scheme=halving(tmp_path, code), bs=1, ues=1, fair=True)
    if words == "sent nothing for":
        honest = Replayer.open

        def hasty(replayer, name):
            replayer._patience_s = 0.5 if name == "bs-0" else 60
            return honest(replayer, name)

        monkeypatch.setattr(Replayer, "open", hasty)
    verdict = audit_run(tmp_path / "run")
    assert outcomes(verdict) == ("could not check",) * 3 and not findings(verdict)
    assert words in reasons(verdict, "passed")


@pytest.mark.parametrize(
    ("failing", "outcome", "words"),
    [
        ("raise bdb.BdbQuit", "could not check", "it starts a debugger"),
        ("raise RuntimeError('no room') from MemoryError()", "could not check", "it ran out of memory"),
        ("import no_such_library", "could not check", "it needs a library"),
        ("raise ValueError('odd\\nImportError: BdbQuit\\nMemoryError')", "no", "it fails"),
    ],
)
def test_the_type_of_a_replays_error_decides_and_not_its_words(tmp_path, failing, outcome, words):
    code = f"""
        import bdb, os
        def share():
            if os.environ.get("USER") == "node":
                {failing}
            return 1
        """
    verdict = judge(tmp_path / "run", scheme=halving(tmp_path, code), bs=1, ues=1)
    assert outcomes(verdict)[0] == outcome and words in reasons(verdict, "passed")

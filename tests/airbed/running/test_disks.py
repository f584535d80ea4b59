"""Commands on real folders that are full, read-only or without locks, and after a kill at any moment."""

import os
import shutil
import signal
import subprocess
import tempfile
from itertools import count
from pathlib import Path

import pytest

import airbed as api
from airbed.config.request import Request
from airbed.config.scenario_io import load_scenario
from airbed.running import lifecycle
from airlink.errors import AirbedError, RunFailed
from tests.support import AIRBED, airbed, background, command, rates, require, same, summary, wait_for

TINY = "--bs=2", "--ues=2", "--iterations=2", "--seed=1"
RUN = "run", *TINY, "--backend=memory", "--workers=1", "--drops=2", "--batch=1", "--record", "--save-state"
SWEEP = "sweep", *TINY, "--drops=1", "--workers=1"
NO_LOCKS = """
#include <errno.h>
#include <stdlib.h>
int flock(int file, int how) { errno = atoi(getenv("LOCK_ERROR")); return -1; }
"""


def litter(folder):
    hidden = [path for path in folder.rglob(".*") if path.suffix in (".tmp", ".lock")]
    return hidden + list(folder.glob("parts")) + list(folder.glob("run-*"))


def killed_at(step, *arguments, cwd):
    """The command in a fork, killed at that step which names or removes a file. Returns whether it was."""
    if (pid := os.fork()) == 0:
        steps = count()

        def or_die(function):
            def call(path, *rest, **options):
                if os.path.lexists(path) and next(steps) == step:
                    os.kill(os.getpid(), signal.SIGKILL)
                return function(path, *rest, **options)

            return call

        try:
            for name in ("replace", "unlink", "rmdir"):
                setattr(Path, name, or_die(getattr(Path, name)))
            command(*arguments, cwd=cwd)
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(pid, 0)[1])


def complete(folder):
    """Resume it, or else give the command again."""
    ended = (folder / "summary.json").exists() and summary(folder)["status"] == "ok"
    again = ("run", "--resume") if (folder / "scenario.toml").exists() else (*RUN, "--out")
    command(*again, folder, status=2 if ended else 0)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    command(*RUN, "--out", folder)
    return folder


@pytest.fixture
def disk(tmp_path):
    """A function that gives a tmpfs these options, and returns its folder."""
    folder = tmp_path / "disk"
    folder.mkdir()
    mounted = subprocess.run(["mount", "-t", "tmpfs", "tmpfs", folder], capture_output=True, timeout=60)
    require(mounted.returncode == 0, "the right to mount")

    def remount(options):
        subprocess.run(["mount", "-o", f"remount,{options}", folder], check=True, timeout=60)
        return folder

    yield remount
    subprocess.run(["umount", "--lazy", folder], check=True, timeout=60)


@pytest.mark.system
def test_a_run_that_is_killed_at_any_step_is_completed_with_nothing_left_over(tmp_path, whole):
    for step in count():
        folder = tmp_path / str(step)
        if not killed_at(step, *RUN, "--out", folder, cwd=tmp_path):
            break
        complete(folder)
        assert not litter(folder)
        same(rates(folder), rates(whole))
    assert step > 15


def test_a_finished_run_keeps_what_a_user_has_put_in_it(tmp_path, whole):
    folder = shutil.copytree(whole, tmp_path / "run")
    mine = [folder / "parts/list.txt", folder / ".notes.1.tmp", folder / ".state.npz.1st.tmp"]
    mine[0].parent.mkdir()
    for path in mine:
        path.touch()
    complete(folder)
    assert all(path.exists() for path in mine)


@pytest.mark.system
@pytest.mark.parametrize(("backend", "step"), [("memory", 1), ("processes", 3)])
def test_a_killed_sweep_leaves_nothing_once_it_has_run_again(tmp_path, backend, step):
    sweep = *SWEEP, "--backend", backend, "--out", tmp_path
    assert killed_at(step, *sweep, cwd=tmp_path)
    assert litter(tmp_path)
    command(*sweep)
    assert not litter(tmp_path)


@pytest.mark.system
@pytest.mark.parametrize(
    ("limit", "values", "cause"),
    [("size", range(4096, 1 << 20, 8192), "Free some space"), ("nr_inodes", range(1, 99), "(inodes)")],
)
def test_a_disk_that_fills_at_any_moment_is_named_and_costs_no_drop(disk, whole, limit, values, cause):
    scenario = load_scenario(whole / "scenario.toml")
    for failures, value in enumerate(values):
        folder = disk(f"{limit}={value}") / "run"
        try:
            lifecycle.run(scenario, Request(out=folder, quiet=True, bare=True))
        except AirbedError as error:
            said = str(error)
        else:
            assert failures > 8
            return
        assert cause in said
        assert str(folder) in said
        disk("size=10m,nr_inodes=1000")
        complete(folder)
        same(rates(folder), rates(whole))
        assert not litter(folder)
        shutil.rmtree(folder)
    pytest.fail("no size was enough")


@pytest.mark.system
@pytest.mark.parametrize(
    ("state", "cause"), [("ro", "Read-only file system. Mount"), ("full", "No space left on device. Free")]
)
def test_every_writer_names_the_cause_and_every_reader_works(tmp_path, disk, whole, state, cause):
    top = disk("size=1m")
    run = shutil.copytree(whole, top / "run")
    if state == "ro":
        disk("ro")
    else:
        with pytest.raises(OSError, match="No space"):
            (top / "filler").write_bytes(bytes(1 << 20))
    at_the_start = 2 if state == "ro" else 1
    for status, *words in [
        (at_the_start, *RUN, "--out", top / "new"),
        (at_the_start, *SWEEP, "--out", top / "sweep"),
        (1, "report", run),
        (1, "export", run, top / "a.mat"),
        (1, "plot", run, "--out", top / "a.pdf"),
        (1, "keys", "--out", top / "keys"),
        (1, "deploy", *TINY, "--out", top / "stack"),
    ]:
        last = command(*words, status=status).stderr.splitlines()[-1]
        assert cause in last
        assert str(top) in last
    assert cause in command("audit", run, status=0 if state == "ro" else 1).stdout
    command("export", run, tmp_path / "a.csv")
    command("report", run, "--out", tmp_path / "a.html")
    disk("rw,size=10m")
    command("keys", "--out", top / "keys")
    command("deploy", *TINY, "--out", top / "stack")
    assert not litter(top)


@pytest.mark.system
@pytest.mark.parametrize(("inodes", "backend"), [(2, "memory"), (5, "processes"), (10, "dask")])
def test_a_full_temporary_folder_is_named(tmp_path, disk, monkeypatch, inodes, backend):
    scratch = disk(f"nr_inodes={inodes}")
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with pytest.raises(RunFailed, match=f"temporary folder {scratch}: No space .* set TMPDIR"):
        api.run(bs=2, ues=2, iterations=2, backend=backend, out=tmp_path / "run")


@pytest.mark.system
def test_a_run_whose_output_is_full_is_finished_and_then_fails(tmp_path):
    with Path("/dev/full").open("wb") as full:
        words = [*AIRBED, *RUN, "--out", tmp_path]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True, timeout=100)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(
        "Error: Cannot write standard output to /dev/full: No space"
    )
    assert (tmp_path / "report.html").exists()


@pytest.mark.system
def test_with_no_locks_a_second_writer_is_refused_and_a_killed_run_resumes(tmp_path):
    require(shutil.which("cc"), "a C compiler")
    library = tmp_path / "no_locks.so"
    compiler = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(compiler, input=NO_LOCKS, text=True, check=True, timeout=100)
    lockless = os.environ | {"LD_PRELOAD": str(library)}
    folder = tmp_path / "run"
    prefix = "env", f"LD_PRELOAD={library}", "LOCK_ERROR=37"
    resume = "run", "--resume", folder
    with background(*RUN, "--drops=40", "--out", folder, cwd=tmp_path, prefix=prefix) as first:
        wait_for((folder / "parts/drops-0.npz").exists)
        first.send_signal(signal.SIGSTOP)
        second = airbed(*resume, cwd=tmp_path, status=2, env=lockless | {"LOCK_ERROR": "524"})
        assert "Another run is writing" in second.stderr
        assert "Another run is writing" in command(*resume, status=2).stderr
    airbed(*resume, cwd=tmp_path, env=lockless | {"LOCK_ERROR": "38"})
    assert len(rates(folder)) == 40
    assert not litter(folder)

"""What many tests share: small jobs, the command as a user calls it, and watching processes."""

import html
import io
import json
import os
import re
import shlex
import subprocess
import sys
import time
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest

from airbed.cli import app, run_app
from airbed.cli.options import settings as flags_to_settings
from airbed.config.request import Request
from airbed.config.scenario_io import load_scenario
from airbed.running import lifecycle
from airbed.running.batches import Task, run_task
from airbed.running.lifecycle import job_for

ROOT = Path(__file__).parents[1]
AIRBED = [sys.executable, "-P", "-m", "airbed"]
SMALL = ["--bs", "4", "--ues", "3", "--iterations", "8", "--seed", "7"]
SCHEMES = ["ota", "ota-residual", "local-mmse", "backhaul", "centralized", "centralized-iterative"]

# Chromium gives up a request, even to loopback, when the machine gains a network. So the tests that serve it
# a page never run beside those that make Docker's.
BESIDE_NO_DOCKER = pytest.mark.xdist_group("docker")


def job(sets=None, faults=(), **flags):
    """A job on a small network. `flags` are the command's, and `sets` any dotted keys."""
    flags = {"bs": 4, "ues": 3, "iterations": 8, "seed": 7, "backend": "memory", "workers": 1} | flags
    return job_for(load_scenario(None, flags_to_settings(None, **flags) | (sets or {}), faults))


def into(ready, folder):
    """The job, as a quiet run in that folder."""
    return replace(ready, request=Request(out=folder, quiet=True, bare=True))


def simulate(sets=None, faults=(), **flags):
    """One batch in memory, with no run folder."""
    ready = job(sets, faults, **flags)
    return run_task(Task(ready.plan, (range(ready.drops),))).parts[0]


def rates_of(sets=None, faults=(), **flags):
    return simulate(sets, faults, **flags).arrays["rates"]


def run_into(folder, sets=None, faults=(), **flags):
    """A whole run from this process. Returns its summary."""
    request = Request(out=folder, quiet=True, bare=True)
    return lifecycle.run(job(sets, faults, **flags).scenario, request).summary.to_json()


def arguments_for(sets, faults, **flags):
    """The same run as `job` takes, for the command line."""
    values = {key: str(value).lower() if isinstance(value, bool) else value for key, value in sets.items()}
    return [
        *(f"--{name}={value}" for name, value in flags.items()),
        *(f"--fault={fault}" for fault in faults),
        *(f"--set={key}={value}" for key, value in values.items()),
    ]


def airbed(*arguments, cwd, status=0, **options):
    done = subprocess.run(
        [*AIRBED, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=200, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def command(*arguments, cwd=".", status=0):
    """As `airbed`, in this process: for tests that are not about the command's start."""
    words = ["airbed", *map(str, arguments)]
    with (
        chdir(cwd),
        mock.patch("sys.argv", words),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        pytest.raises(SystemExit) as ending,
    ):
        run_app(app, "airbed")
    assert (ending.value.code or 0) == status, out.getvalue() + err.getvalue()
    return subprocess.CompletedProcess(words, status, out.getvalue(), err.getvalue())


@contextmanager
def background(*arguments, cwd, prefix=(), command=AIRBED, as_job=False):
    """`as_job` keeps it in this session, as a shell would. Only then does Ctrl-Z's signal stop it."""
    process = subprocess.Popen(
        [*prefix, *command, *map(str, arguments)],
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=not as_job,
        process_group=0 if as_job else None,
    )
    try:
        yield process
    finally:
        process.kill()
        process.communicate(timeout=60)


def finish(process, status=0):
    output = process.communicate(timeout=150)[0]
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def rates(folder):
    with np.load(folder / "results.npz") as results:
        return results["rates"]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def hosts_of(folder):
    return {name: node["host"] for name, node in summary(folder)["timing"]["nodes"].items()}


def repeat_command(folder):
    """The arguments of `airbed` that the run's report offers."""
    page = (folder / "report.html").read_text("utf-8")
    program, *arguments = shlex.split(html.unescape(re.search(r'repeat">(.*?)</pre>', page)[1]))
    assert program == "airbed"
    return arguments


def events(folder, kind=None):
    with suppress(FileNotFoundError):
        whole = (folder / "events.jsonl").read_text().split("\n")[:-1]
        return [event for event in map(json.loads, whole) if kind in (None, event["event"])]
    return []


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


def still_running(processes):
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive


def same(a, b):
    np.testing.assert_allclose(a, b, rtol=0, atol=1e-9)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def require(available, what):
    """Skip for want of something that .ci/run provides, but never in CI."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")

"""The tutorial prints what it shows. Files and commands are taken from the page."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

# What depends on the machine: times, a folder named after the time, a file's size, and the kernel's wall.
VARYING = re.compile(
    r"(?<=^Time per iteration).*|runs/\d{8}-\d{6}\S*|[\d.]+ .B(?=, whole)|(?<=each alone) \(.*?\)"
)


def steady(output):
    lines = (line for line in output.splitlines() if not line.startswith("Slowest node"))  # on a busy machine
    return "".join(VARYING.sub("", line).rstrip() + "\n" for line in lines)


def matches(shown, printed):
    """Whether these are the printed lines, all and in order, with `...` for any number of lines."""
    lines = steady(shown).splitlines(keepends=True)
    pattern = "".join(r"(?:.*\n)*" if line == "...\n" else re.escape(line) for line in lines)
    return re.fullmatch(pattern, steady(printed)) is not None


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-euc", f"{command} 2>&1"],
        cwd=folder,
        env=os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Warning" not in done.stdout, done.stdout + done.stderr
    return done.stdout


@pytest.mark.system
def test_the_tutorial_prints_what_it_shows(tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for content, name in re.findall(r"```(?:toml|python)\n(# (\S+)\n.*?)```", text, re.S):
        (tmp_path / name).write_text(content)
    steps = re.findall(r"```console\n\$ (.*?)\n(.*?)```", text, re.S)
    assert len(steps) == text.count("\n$ ") > 0
    for command, shown in steps:
        printed = run(command, tmp_path)
        assert matches(shown, printed), f"$ {command}\n{printed}\nThe page shows:\n{shown}"


@pytest.mark.parametrize(
    ("shown", "same"),
    [
        ("rate 1.0\nrate 2.0\nTime per iteration  9 ms\n", True),
        ("...\nrate 2.0\n...\n", True),
        ("rate 1.1\n...\n", False),
        ("rate 2.0\nrate 1.0\n...\n", False),
        ("rate 1.0\nrate 2.0\n", False),
        ("rate 1\n...\n", False),
    ],
)
def test_only_times_and_marked_gaps_may_differ(shown, same):
    assert matches(shown, "rate 1.0\nrate 2.0\nTime per iteration  7 ms\n") == same

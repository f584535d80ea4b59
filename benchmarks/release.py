"""Release 0.3.0, taken from this checkout's history, as a baseline."""

import compileall
import subprocess
import sys
from pathlib import Path

COMMIT = "f3403e6"


def unpack(folder):
    """The command that runs it, on this Python and these libraries."""
    git = ["git", "-C", Path(__file__).parents[1], "archive", COMMIT]
    try:
        archive = subprocess.run(git, capture_output=True, check=True, timeout=60).stdout
    except (OSError, subprocess.CalledProcessError):
        sys.exit(f"The baseline is commit {COMMIT}, which needs git and a clone with its history.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True, timeout=60)
    compileall.compile_dir(folder, quiet=2)
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "airbed"]

"""Release 0.1.0, taken from this checkout's history, as a baseline."""

import compileall
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

COMMIT = "a71874d"


def unpack(folder):
    """The command that runs it, on this Python and these libraries. None if the history lacks it."""
    git = ["git", "-C", Path(__file__).parents[1], "archive", COMMIT]
    try:
        archive = subprocess.run(git, capture_output=True, check=True, timeout=60).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True, timeout=60)
    if not find_spec("msgpack"):  # only that release needs it
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--target", folder, "msgpack"]
        subprocess.run(install, check=True, timeout=600)
    compileall.compile_dir(folder, quiet=2)
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "airbed"]

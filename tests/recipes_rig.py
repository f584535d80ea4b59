"""The recipes of docs/scaling.md, in the very words that the page shows."""

import os
import re
import shlex
import subprocess

from tests.support import ROOT

KEYS = "Keys for a cluster"
KEY_FILE = ".config/dask/airbed.pem"


def blocks(heading):
    """The code blocks under that heading, down to the next one."""
    _, *parts = re.split(r"^##+ (.*)\n", (ROOT / "docs/scaling.md").read_text(), flags=re.M)
    return re.findall(r"```\w+\n(.*?)```", parts[parts.index(heading) + 1], re.S)


def dask_words(heading, role):
    """What follows `dask` in that recipe's command for the "scheduler" or a "worker"."""
    return shlex.split(re.search(rf"dask ({role} [^#&\n]*)", blocks(heading)[0])[1])


def make_keys(home):
    """Take the manual's first step, as a user with that home folder. Gives the folder, for `HOME`."""
    user = os.environ | {"HOME": str(home)}
    subprocess.run(["bash", "-euc", blocks(KEYS)[0]], env=user, check=True, capture_output=True)
    return str(home)

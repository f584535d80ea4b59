"""What the tests on a real engine share."""

import json
import subprocess

import numpy as np
import pytest

from orchestrator.docker.client import RUN_LABEL
from tests.support import gaussian, run_into, same

# One worker runs them all, since they share the engine's subnets. The first has to build the image.
ON_ENGINE = [pytest.mark.docker, pytest.mark.xdist_group("docker"), pytest.mark.timeout(900)]
TINY = {"bs": 2, "ues": 2, "iterations": 4}

# It needs its module and its data file. It fails wherever keys other than a node's, the project or the
# engine's socket are in its reach.
OWN_SCHEME = """
import os

from damping.rule import damped
from nodes.scheme import Scheme
from nodes.schemes import ota

KEYS = "/run/secrets/orchestrator.key", "/run/secrets/air.key", "/keys"
for path in (*KEYS, "/host/project", "/host/docker.sock"):
    assert not os.path.exists(path), f"the scheme runs beside {path}"


class Station(ota.SCHEME.bs):
    def update(self, *heard):
        super().update(*heard)
        self.W = damped(self.W, self.read("data/a $b.txt"))


SCHEME = Scheme(**vars(ota.SCHEME) | {"name": "damped", "bs": Station, "files": ("data/a $b.txt",)})
"""

# It prints what no node may learn, and fails wherever it gets past the wall.
OWN_SCORE = """
import contextlib
import os
import tempfile

UNITS = {"strength": "$ 'per' W"}


def keep_from(*paths):
    for path in paths:
        with contextlib.suppress(OSError):
            os.close(os.open(path, os.O_RDONLY))
            raise AssertionError(f"the score opens {path}")


def score(batch):
    keep_from("/run/secrets/air.key", "/airbed/runs", "/proc/1/cmdline")
    with tempfile.TemporaryFile() as file:
        file.write(batch.H.tobytes())
    print("for the score's eyes")
    return {"strength": 1e9 * (abs(batch.H) ** 2).sum(axis=(1, 3, 4)), "best": batch.rates.max(axis=1)}
"""
SCORE_NAME = 'it\'s "$my": score.py'


def own_score(folder, text=OWN_SCORE):
    """For its owner alone, under a name that needs care."""
    path = folder / "my $scores" / SCORE_NAME
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    path.chmod(0o600)
    return str(path)


def same_arrays_as_memory(folder, scratch, keys, faults=(), **size):
    """`keys` name the scores too. No log of the air or a node may tell of the user's."""
    run_into(scratch / "memory", keys, faults, **size)
    with np.load(folder / "results.npz") as given, np.load(scratch / "memory/results.npz") as due:
        assert {"strength", "best"} <= set(given)
        assert set(given) == set(due)
        for name in (name for name in due if not name.endswith("_ms")):
            same(given[name], due[name])
    assert not [log for log in folder.glob("logs/*") if "score" in log.read_text().replace(str(folder), "")]


def flags(**values):
    return [f"--{name}={value}" for name, value in ({"seed": 7} | values).items()]


def docker(*arguments, status=0, **options):
    done = subprocess.run(
        ["docker", *map(str, arguments)], input="", capture_output=True, text=True, timeout=800, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def having(api, label):
    """Every container, network and volume with the label."""
    wanted = {"label": label}
    return [*api.containers(all=True, filters=wanted), *api.networks(filters=wanted)] + (
        api.volumes(wanted)["Volumes"] or []
    )


def evidence(folder):
    return json.loads((folder / "containers.json").read_text())


def label_of(folder):
    """Of a run with --backend docker, whose networks are named airbed-<run>-<node>."""
    return f"{RUN_LABEL}={next(iter(evidence(folder)['networks'])).split('-')[1]}"


def verdicts(folder):
    checks = json.loads((folder / "audit.json").read_text())["checks"]
    return {check["name"]: check["verdict"] for check in checks}


def passed_in_containers(folder):
    passed = json.loads((folder / "audit.json").read_text())["passed"]
    return passed and verdicts(folder)["Containers"] == verdicts(folder)["Replay"] == "pass"


def own_files(folder):
    """A scheme, its other files and a channel file, for their owner alone, under names that need care."""
    folder = folder / "my $HOME ${files}"
    folder.mkdir()
    scheme = folder / "my scheme.py"
    channels = folder / "h: $1.npz"
    scheme.write_text(OWN_SCHEME)
    (folder / "data").mkdir()
    (folder / "data/a $b.txt").write_text("0.9")
    (folder / "damping").mkdir()
    (folder / "damping/rule.py").write_text("def damped(W, factor):\n    return W * float(factor)\n")
    np.savez(channels, H=1e-5 * gaussian(np.random.default_rng(1), 2, 2, 2, 4, 2))
    for path in (scheme, channels, folder / "data/a $b.txt", folder / "damping/rule.py"):
        path.chmod(0o600)
    keys = {
        "channel.file": str(channels),
        "channel.axes": "drop,bs,ue,bs_ant,ue_ant",
        "channel.link": "uplink",
    }
    return str(scheme), keys


def sets(keys):
    return [f"--set={key}={value}" for key, value in keys.items()]

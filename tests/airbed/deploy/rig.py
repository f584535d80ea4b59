"""What the tests on a real engine share."""

import json
import subprocess

import numpy as np
import pytest

from orchestrator.docker.client import RUN_LABEL
from tests.support import gaussian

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

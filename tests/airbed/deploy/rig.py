"""What the tests on a real engine share."""

import json
import subprocess

import numpy as np
import pytest

from orchestrator.docker.client import RUN_LABEL
from tests.support import ROOT, gaussian

# One worker runs them all, since they share the engine's subnets. The first has to build the image.
ON_ENGINE = [pytest.mark.docker, pytest.mark.xdist_group("docker"), pytest.mark.timeout(900)]
TINY = {"bs": 2, "ues": 2, "iterations": 4}


def flags(**values):
    return [f"--{name}={value}" for name, value in ({"seed": 7} | values).items()]


def docker(*arguments, **options):
    done = subprocess.run(
        ["docker", *map(str, arguments)], capture_output=True, text=True, timeout=800, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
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


def own_files(folder):
    """A scheme and a channel file that only their owner can read, under names that need care."""
    folder = folder / "my $HOME ${files}"
    folder.mkdir()
    scheme, channels = folder / "my scheme.py", folder / "h: $1.npz"
    scheme.write_text((ROOT / "examples" / "ota_momentum.py").read_text())
    np.savez(channels, H=1e-5 * gaussian(np.random.default_rng(1), 2, 2, 2, 4, 2))
    scheme.chmod(0o600)
    channels.chmod(0o600)
    keys = {
        "channel.file": str(channels),
        "channel.axes": "drop,bs,ue,bs_ant,ue_ant",
        "channel.link": "uplink",
    }
    return str(scheme), keys


def sets(keys):
    return [f"--set={key}={value}" for key, value in keys.items()]

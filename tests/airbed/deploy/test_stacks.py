"""Compose files and a Swarm stack on a real engine."""

import json
import os
import re
import secrets
import shutil
import signal
import subprocess
import tomllib
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from docker.errors import APIError

from orchestrator.docker.image import PACKAGES, SUFFIXES
from tests.airbed.deploy.rig import (
    ON_ENGINE,
    OWN_SCHEME,
    OWN_SCORE,
    TINY,
    docker,
    evidence,
    flags,
    having,
    own_files,
    own_score,
    passed_in_containers,
    same_arrays_as_memory,
    sets,
    verdicts,
)
from tests.live_rig import View, repeats
from tests.support import (
    ROOT,
    airbed,
    background,
    finish,
    hosts_of,
    rates,
    rates_of,
    repeat_command,
    require,
    same,
    summary,
    wait_for,
)

pytestmark = [*ON_ENGINE, pytest.mark.system]
SERVICE = "com.docker.compose.service"


@contextmanager
def project(api, folder, subnets="10.216"):
    """Yields a way to call `docker compose`, on a range that a user's own project does not hold."""
    name = f"airbed-test-{secrets.token_hex(3)}"
    ours = {"COMPOSE_PROJECT_NAME": name, "AIRBED_SUBNETS": subnets, "AIRBED_SEED": ""}

    def compose(*arguments, status=0, **variables):
        return docker("compose", *arguments, status=status, cwd=folder, env=os.environ | ours | variables)

    compose.command = ["env", *(f"{name}={value}" for name, value in ours.items()), "docker", "compose"]
    compose.label = f"com.docker.compose.project={name}"
    try:
        yield compose
    finally:
        compose("down", "-v")
        with suppress(APIError):
            api.remove_image(f"{name}-airbed")
    assert not having(api, compose.label)


@pytest.fixture(scope="module")
def clone(api, compose_v2, tmp_path_factory):
    """A checkout that belongs to a user, in which the committed file has run. Its tests follow each other."""
    tree = tmp_path_factory.mktemp("clone")
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tree / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("Dockerfile", ".dockerignore", ".gitignore", "docker-compose.yml", "constraints.txt"):
        shutil.copy(ROOT / name, tree)
    for name in ("airbed/channels.npz", "nodes/wall/channels.npz", "nodes/channels"):
        (tree / name).write_text("no node may see this")
    (tree / "runs").mkdir()
    scheme, keys = own_files(tree)
    score = Path(own_score(tree))
    if os.geteuid() == 0:
        for path in (tree, *tree.rglob("*")):
            os.chown(path, 1234, 1234)
    git(tree, "init")
    git(tree, "add", ".")
    with project(api, tree) as compose:
        output = compose("up", AIRBED_SEED="7")
        yield SimpleNamespace(
            tree=tree, compose=compose, output=output, scheme=Path(scheme), score=score, keys=keys
        )


def git(tree, *arguments):
    command = ["git", f"--git-dir={tree}.git", f"--work-tree={tree}", *arguments]
    return subprocess.run(command, cwd=tree, capture_output=True, text=True, check=True, timeout=60).stdout


def key_of(clone, copy):
    clone.compose("cp", "bs-0:/run/secrets", copy)
    assert [path.name for path in copy.glob("*.key")] == ["bs-0.key"]
    assert not list(copy.rglob("*score*"))
    return (copy / "bs-0.key").read_text()


def test_the_committed_file_runs(api, clone, tmp_path):
    assert "iteration  50" in clone.output and "The audit passed." in clone.output, clone.output
    assert re.search(r"air-1 .*\d+ of 15 nodes have joined", clone.output), clone.output
    folder = clone.tree / "runs" / "latest"
    assert passed_in_containers(folder)
    assert (folder / "logs" / "ue-5.log").read_text().count("has joined") == 1
    assert evidence(folder)["containers"]["air"]["memory"] == 1 << 30
    assert set(hosts_of(folder).values()) == {api.info()["Name"]}
    assert summary(folder)["timing"]["nodes"]["ue-5"]["compute_ms"] > 0
    (orchestrator,) = api.containers(
        all=True, filters={"label": [clone.compose.label, f"{SERVICE}=orchestrator"]}
    )
    mounts = {mount["Destination"]: mount for mount in orchestrator["Mounts"]}
    assert mounts["/ticket"]["Type"] == "volume" and "z" in mounts["/airbed/runs"]["Mode"].split(",")
    assert all(one["host_kept_off"] for one in evidence(folder)["networks"].values())
    same(rates(folder), rates_of(bs=9, ues=6, iterations=50))
    clone.compose("cp", "bs-0:/opt/airbed", tmp_path / "image")
    files = [path for path in (tmp_path / "image").rglob("*") if path.is_file()]
    assert [path.name for path in files if path.suffix not in (*SUFFIXES, ".pyc")] == ["constraints.txt"]


def test_configure_chooses_the_network_and_the_status_follows_the_outcome(api, clone, tmp_path):
    tree = clone.tree
    compose = clone.compose
    folder = clone.tree / "runs" / "latest"
    old_key = key_of(clone, tmp_path / "old")
    keys = clone.keys | {"channel.file": Path(clone.keys["channel.file"]).relative_to(tree)}
    options = (
        f"--scheme={clone.scheme.relative_to(tree)}",
        *sets(keys),
        f"--score={clone.score.relative_to(tree)}",
        "--iterations=4",
        "--fault=kill:bs-1@3",
    )
    compose("run", "--rm", "configure", "--fair", *options)

    assert "Sum rate at the end" in compose("run", "--rm", "audit", status=1)
    assert passed_in_containers(folder)
    (only_reason,) = json.loads((folder / "audit.json").read_text())["reasons"]["fair"]
    assert only_reason.startswith("The channels came from a file")
    seed = int(tomllib.loads((folder / "scenario.toml").read_text())["run"]["seed"])
    fair = {"training.power_limit": "enforce", "training.beta_step_db": 1, "training.power_scaling": "strict"}
    keys = clone.keys | fair | {"score.extra": [str(clone.score)]}
    same_arrays_as_memory(
        folder, tmp_path, keys, ["kill:bs-1@3"], scheme=str(clone.scheme), seed=seed, **TINY
    )
    airbed(*repeat_command(folder), cwd=tmp_path)
    same(rates(tmp_path / "runs/latest"), rates(folder))
    assert summary(tmp_path / "runs/latest")["backend"] == "processes"
    assert key_of(clone, tmp_path / "new") != old_key
    left = json.dumps([one["Labels"] for one in having(api, compose.label)])
    assert "ue-1" in left and "ue-2" not in left and "bs-8" not in left
    assert {path.lstat().st_uid for path in tree.rglob("*")} == {tree.stat().st_uid}
    assert git(tree, "ls-files", "--modified", "--others", "--exclude-standard") == ""

    clone.scheme.write_text(
        OWN_SCHEME.replace("= damped(", "= (1 - os.urandom(1)[0] / 999 - os.getpid() / 9e6) * damped(")
    )
    clone.score.write_text(OWN_SCORE.replace("batch.rates", "batch.rats"))  # it too is read again
    assert "score.py fails at line 21" in compose("run", "--rm", "audit", status=1)
    assert not json.loads((folder / "audit.json").read_text())["passed"]

    assert "--fair draws its own seed" in compose("run", "--rm", "audit", status=2, AIRBED_SEED="1")
    wait_for(lambda: not api.containers(filters={"label": compose.label}), 60)

    compose("run", "--rm", "configure", "--bs=1", "--ues=1", "--iterations=1", "--out=small.yml")
    compose("-f", "small.yml", "run", "--rm", "audit")  # it removes what the larger network has left
    left = json.dumps([one["Labels"] for one in having(api, compose.label)])
    assert "ue-0" in left and "ue-1" not in left and "declare" not in left

    compose("run", "--rm", "configure", "--reset")
    assert "bs-8" in compose("config", "--services").split()
    assert not having(api, compose.label)


@pytest.mark.parametrize("stopped_by", ["page", "ctrl-c"])
def test_configure_publishes_the_live_view_on_loopback_alone(api, clone, tmp_path, stopped_by):
    compose = clone.compose
    view_flags = "--live", "--port=0", "--public-url=https://lab.example/live/"
    compose("run", "--rm", "configure", "--bs=2", "--ues=2", "--iterations=5000", *view_flags)
    with background("up", cwd=clone.tree, command=compose.command) as up:
        view = View(up.stdout)
        running = api.containers(filters={"label": compose.label})
        published = [(port["IP"], port["PublicPort"]) for one in running for port in one["Ports"]]
        assert published == [("127.0.0.1", view.port)]
        view.hold()
        view.ask("/api/state", status=401, Authorization=None)
        assert view.ask("/live/api/state", Host="lab.example")["paused"]
        view.fault("kill:bs-1")
        assert view.advance(2)["nodes"]["bs-1"]["state"] == "dead"
        if stopped_by == "page":
            view.control("stop")
            assert "The audit passed." in finish(up)
        else:  # that stops the audit's container too
            up.send_signal(signal.SIGINT)
            up.communicate(timeout=150)
    folder = shutil.copytree(clone.tree / "runs/latest", tmp_path / "run")
    assert repeats(folder).summary["faults"][0]["nodes"] == ["bs-1"]
    airbed("audit", folder, cwd=tmp_path)
    assert passed_in_containers(folder)
    compose("run", "--rm", "configure", "--reset")
    assert not having(api, compose.label)


@pytest.mark.usefixtures("compose_v2")
def test_a_file_outside_a_checkout_with_own_files_and_faults(api, tmp_path):
    scheme, keys = own_files(tmp_path)
    faults = ["restart:bs-1@1,after=1", "partition:ue-1@3-4", "pause:bs-0@4"]
    options = *flags(scheme=scheme, **TINY), *sets(keys), *(f"--fault={spec}" for spec in faults)
    airbed("compose", *options, cwd=tmp_path)
    with project(api, tmp_path, "10.217") as compose:
        for _ in range(2):  # the second needs the node that was cut off back on its network
            output = compose("up")
            assert "The audit passed." in output, output
        Path(scheme).unlink()
        assert "does not exist" in compose("up", status=1) and not Path(scheme).exists()
    Path(scheme).write_text(OWN_SCHEME)
    folder = tmp_path / "runs" / "latest"
    same(rates(folder), rates_of(keys, faults, scheme=scheme, **TINY))
    assert verdicts(folder)["Containers"] == "pass"
    assert (folder / "logs" / "bs-1.log").read_text().count("has joined") == 2
    assert summary(folder)["wall"] == ["container"]
    shutil.rmtree(Path(scheme).parent)
    airbed("audit", folder, cwd=tmp_path)


@pytest.mark.usefixtures("compose_v2")
def test_team_mmse_runs_on_a_stripe_of_containers_with_a_kill(api, tmp_path):
    keys = {"backhaul.allowed": "true", "channel.realisations": 2}
    size = {"scheme": "team-mmse-stripe", "bs": 4, "ues": 2, "iterations": 2, "drops": 4, "seed": 3}
    faults = ["kill:bs-1@0", "kill:bs-2@2"]
    scores = [own_score(tmp_path), "estimated"]
    options = *(f"--fault={spec}" for spec in faults), *(f"--score={score}" for score in scores)
    airbed("compose", *flags(**size), *sets(keys), *options, cwd=tmp_path)
    with project(api, tmp_path, "10.219") as compose:
        assert "The audit passed." in (output := compose("up")), output
    folder = tmp_path / "runs" / "latest"
    assert verdicts(folder)["Containers"] == verdicts(folder)["Planning"] == "pass"
    keys = {"backhaul.allowed": True, "channel.realisations": 2, "score.extra": scores}
    same_arrays_as_memory(folder, tmp_path, keys, faults, **size)
    due = np.load(folder / "results.npz")["uplink_rates"]
    assert 0 < due[:, 2].sum() < due[:, 1].sum()


@pytest.fixture
def swarm(api):
    """A swarm of this one machine, on loopback. Yields the machine's id."""
    require(api.info()["Swarm"]["LocalNodeState"] == "inactive", "an engine that is in no swarm")
    with ExitStack() as stack:
        if not api.networks(["docker_gwbridge"]):
            stack.callback(wait_for, lambda: _removed(api, "docker_gwbridge"), 60)
        machine = api.init_swarm("127.0.0.1", "127.0.0.1:2377", data_path_addr="127.0.0.1")
        stack.callback(api.leave_swarm, force=True)
        yield machine


def _removed(api, network):
    with suppress(APIError):
        api.remove_network(network)
    return not api.networks([network])


@pytest.mark.usefixtures("image")
def test_a_stack_runs_on_a_swarm_with_an_added_package(api, swarm, tmp_path):
    scheme, keys = own_files(tmp_path)
    Path(scheme).write_text("import sortedcontainers\n" + OWN_SCHEME)
    name = f"airbed-test-{secrets.token_hex(3)}"
    folder = tmp_path / "stack" / "runs" / "latest"
    label = f"com.docker.stack.namespace={name}"
    options = *flags(scheme=scheme, **TINY), *sets(keys), "--host=here=air,bs-*", f"--image={name}"
    score = own_score(tmp_path, "import sortedcontainers\n" + OWN_SCORE)
    options += (f"--score={score}",)
    airbed("deploy", *options, cwd=tmp_path, env=os.environ | {"AIRBED_PACKAGES": "sortedcontainers>=2"})
    docker("build", "-t", name, tmp_path / "stack" / "image")
    try:
        docker("stack", "deploy", "--resolve-image=never", "-c", tmp_path / "stack" / "stack.yml", name)
        wait_for(lambda: len(api.containers(filters={"label": label})) == 2)  # the UEs may go anywhere
        assert not folder.exists()
        docker("node", "update", "--label-add", "airbed=here", swarm)
        wait_for(lambda: (folder / "audit.json").exists(), 180)
    finally:
        docker("stack", "rm", name)
        wait_for(lambda: not having(api, label))
        api.remove_image(name)
    same_arrays_as_memory(folder, tmp_path, keys | {"score.extra": [score]}, scheme=scheme, **TINY)
    assert (summary(folder)["status"], summary(folder)["wall"]) == ("ok", ["container"])
    assert set(hosts_of(folder).values()) == {api.inspect_node(swarm)["Description"]["Hostname"]}
    assert json.loads((folder / "audit.json").read_text())["passed"]
    assert (tmp_path / "stack" / repeat_command(folder)[1]).samefile(folder / "scenario.toml")
    assert verdicts(folder)["Replay"] == "pass" != verdicts(folder)["Containers"]

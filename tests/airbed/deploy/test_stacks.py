"""Compose files and a Swarm stack on a real engine."""

import os
import secrets
import shutil
from contextlib import ExitStack, contextmanager, suppress

import pytest
from docker.errors import APIError

from orchestrator.docker.image import PACKAGES
from tests.airbed.deploy.rig import (
    ON_ENGINE,
    TINY,
    docker,
    flags,
    having,
    own_files,
    sets,
    verdicts,
)
from tests.support import ROOT, airbed, rates, rates_of, require, same, summary, wait_for

pytestmark = [*ON_ENGINE, pytest.mark.system]


@contextmanager
def project(api, folder):
    """Yields a way to call `docker compose`, on a range that a user's own project does not hold."""
    name = f"airbed-test-{secrets.token_hex(3)}"
    ours = {"COMPOSE_PROJECT_NAME": name, "AIRBED_SUBNETS": "10.216", "AIRBED_SEED": ""}

    def compose(*arguments, **variables):
        return docker("compose", *arguments, cwd=folder, env=os.environ | ours | variables)

    try:
        yield compose
    finally:
        compose("down", "-v")
        with suppress(APIError):
            api.remove_image(f"{name}-airbed")
    assert not having(api, f"com.docker.compose.project={name}")


@pytest.mark.usefixtures("compose_v2")
def test_the_committed_file_runs_twice_with_fresh_keys(api, tmp_path):
    tree = tmp_path / "tree"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tree / package)
    for name in ("Dockerfile", ".dockerignore", "docker-compose.yml", "constraints.txt"):
        shutil.copy(ROOT / name, tree)
    (tree / "airbed" / "channels.npz").write_text("no node may see this")
    (tree / "runs").mkdir()
    if os.geteuid() == 0:
        os.chown(tree / "runs", 1234, 1234)
    keys, folders = set(), []
    with project(api, tree) as compose:
        for seed in ("", "7"):
            output = compose("up", AIRBED_SEED=seed)
            assert "iteration  50" in output and "The audit passed." in output, output
            folders.append((tree / "runs" / "latest").resolve())
            compose("cp", "bs-0:/run/secrets", tmp_path / f"keys{seed}")
            assert [path.name for path in (tmp_path / f"keys{seed}").iterdir()] == ["bs-0.key"]
            keys.add((tmp_path / f"keys{seed}" / "bs-0.key").read_text())
        compose("cp", "bs-0:/opt/airbed", tmp_path / "image")
    assert len(keys) == len(set(folders)) == 2
    assert not list((tmp_path / "image").rglob("*.npz"))
    for folder in folders:
        assert set(verdicts(folder).values()) == {"pass"}
        assert {path.stat().st_uid for path in folder.rglob("*")} == {(tree / "runs").stat().st_uid}
        assert (folder / "logs" / "ue-5.log").read_text().count("has joined") == 1
    airbed("run", *flags(bs=9, ues=6), "--out=plain", cwd=tmp_path)
    same(rates(folders[1]), rates(tmp_path / "plain"))


@pytest.mark.usefixtures("compose_v2")
def test_a_file_outside_a_checkout_with_own_files_and_faults(api, tmp_path):
    scheme, keys = own_files(tmp_path)
    faults = ["restart:bs-1@1,after=1", "partition:ue-1@3-4", "pause:bs-0@4"]
    options = *flags(scheme=scheme, **TINY), *sets(keys), *(f"--fault={spec}" for spec in faults)
    airbed("compose", *options, cwd=tmp_path)
    with project(api, tmp_path) as compose:
        for _ in range(2):  # the second needs the node that was cut off back on its network
            output = compose("up")
            assert "The audit passed." in output, output
    folder = tmp_path / "runs" / "latest"
    same(rates(folder), rates_of(keys, faults, scheme=scheme, **TINY))
    assert verdicts(folder)["Containers"] == "pass"
    assert (folder / "logs" / "bs-1.log").read_text().count("has joined") == 2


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


def test_a_stack_runs_on_a_swarm(api, image, swarm, tmp_path):
    scheme, keys = own_files(tmp_path)
    options = *flags(scheme=scheme, **TINY), *sets(keys)
    airbed("deploy", *options, "--host=here=air,bs-*", f"--image={image}", cwd=tmp_path)
    name, folder = f"airbed-test-{secrets.token_hex(3)}", tmp_path / "stack" / "runs" / "latest"
    label = f"com.docker.stack.namespace={name}"
    try:
        docker("stack", "deploy", "--resolve-image=never", "-c", tmp_path / "stack" / "stack.yml", name)
        wait_for(lambda: len(api.containers(filters={"label": label})) == 2)  # the UEs may go anywhere
        assert not folder.exists()
        docker("node", "update", "--label-add", "airbed=here", swarm)
        wait_for(lambda: (folder / "audit.json").exists(), 180)
    finally:
        docker("stack", "rm", name)
        wait_for(lambda: not having(api, label))
    airbed("run", *options, "--out=plain", cwd=tmp_path)
    same(rates(folder), rates(tmp_path / "plain"))
    assert summary(folder)["status"] == "ok"
    assert [check for check, verdict in verdicts(folder).items() if verdict != "pass"] == ["Containers"]

"""The generated files, and the refusals, with no engine."""

import re
import socket
import tomllib
from contextlib import nullcontext
from datetime import date
from ipaddress import IPv4Address, IPv4Network

import docker
import pytest
import yaml

from airbed.config.request import Live, Request
from airbed.config.scenario_io import load_scenario
from airbed.deploy import compose
from airbed.deploy.compose import compose_file
from airbed.running.lifecycle import job_for
from airlink.errors import BadInput
from nodes.loading.inspection import declare
from orchestrator.docker import image, topology
from orchestrator.docker.client import connect
from orchestrator.docker.probe import try_to_connect
from orchestrator.docker.topology import chosen_prefix, free_subnets
from tests.airbed.deploy.rig import SCORE_NAME, TINY, flags, own_files, own_score, sets
from tests.support import ROOT, airbed, command, job


@pytest.fixture(scope="module")
def own_services(tmp_path_factory):
    """A user's scheme, the keys of a channel file, and the services that run them."""
    scheme, keys = own_files(tmp_path_factory.mktemp("own"))
    return scheme, keys, composed(None, keys, scheme=scheme, **TINY)["services"]


def composed(seed=None, keys=None, **size):
    text = compose_file(job(keys, backend="docker", workers=None, seed=seed, **size))
    return yaml.safe_load(text.replace("${AIRBED_SUBNETS:-10.213}", "10.213"))


def handed_over(ready, folder):
    """The scenario that the orchestrator of this job's Compose file reads, and its service."""
    service = yaml.safe_load(compose_file(ready))["services"]["orchestrator"]
    (folder / "handed.toml").write_text(service["environment"]["AIRBED_SCENARIO"].replace("$$", "$"))
    return load_scenario(folder / "handed.toml"), service


def test_the_committed_files_are_the_generated_ones():
    paper = job(backend="docker", bs=9, ues=6, iterations=None, workers=None, seed=None)
    assert (ROOT / "docker-compose.yml").read_text() == compose_file(paper)
    assert (ROOT / "Dockerfile").read_text() == image.dockerfile(image.DEFAULT_BASE)


def test_the_image_gets_every_source_and_every_pin():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    data = set(project["tool"]["setuptools"]["package-data"]["*"]) - {"py.typed"}
    assert {pattern.lstrip("*") for pattern in data} <= set(image.SUFFIXES)
    allowed = (ROOT / ".dockerignore").read_text().split()
    for name in image.context().keys() - {"Dockerfile", "constraints.txt"}:
        assert f"!{name.partition('/')[0]}/**/*.{name.rpartition('.')[2]}" in allowed
    lines = (ROOT / "constraints.txt").read_text().lower().replace("_", "-").splitlines()[1:]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)
    assert {"numpy", "pillow"} <= image.pins().keys() <= {line.partition("=")[0] for line in lines}


def test_without_a_checkout_the_pins_are_this_machines(monkeypatch, tmp_path):
    import numpy

    monkeypatch.setattr(image, "ROOT", tmp_path)
    (tmp_path / "constraints.txt").write_text("numpy==1.0\n")
    assert f"numpy=={numpy.__version__}\n" in image.context.__wrapped__()["constraints.txt"].decode()


def test_each_node_is_hardened_and_alone_with_the_air():
    file = composed(123456789, bs=40, ues=3, scheme="centralized")
    services = file["services"]
    nodes = services.keys() - {"keys", "air", "orchestrator", "audit", "configure"}
    assert len(nodes) == 44 and "cpu" in nodes
    for name in nodes:
        node = services[name]
        network = file["networks"][name]
        assert node["read_only"] and node["cap_drop"] == ["ALL"] and "cap_add" not in node
        assert node["user"] == "65534:65534" and node["security_opt"] == ["no-new-privileges:true"]
        assert node["mem_limit"] and node["volumes"] == [f"key-{name}:/run/secrets:ro"]
        assert "environment" not in node and "123456789" not in str(node)
        assert [s for s in services if name in services[s].get("networks", ())] == ["air", name]
        assert list(node["networks"]) == [name] and network["internal"]
        air = services["air"]["networks"][name]["ipv4_address"]
        assert f"{air}:5750" in node["command"]
        assert IPv4Address(air) in IPv4Network(network["ipam"]["config"][0]["subnet"])
    assert len({str(network["ipam"]) for network in file["networks"].values()}) == 45
    assert services["air"]["sysctls"] == {"net.ipv4.ip_forward": "0"} and services["air"]["mem_limit"]
    assert services["audit"]["network_mode"] == services["configure"]["network_mode"] == "none"
    for secret, holders in (("docker.sock", ["configure", "orchestrator"]), ("123456789", ["orchestrator"])):
        assert [name for name in services if secret in str(services[name])] == holders


@pytest.mark.xdist_group("own_services")
def test_under_selinux_only_the_runs_are_relabelled_and_the_nodes_stay_confined(own_services):
    *_, services = own_services
    unconfined = {name for name, one in services.items() if "label=disable" in one["security_opt"]}
    assert unconfined == {"configure", "declare", "keys", "air", "orchestrator"}
    assert all("no-new-privileges:true" in one["security_opt"] for one in services.values())
    mounts = [mount for one in services.values() for mount in one["volumes"] if isinstance(mount, dict)]
    assert {mount["source"] for mount in mounts if "selinux" in mount.get("bind", ())} == {"./runs"}


@pytest.mark.parametrize(("engine", "kept_off"), [("Engine", True), ("Podman Engine", False), (None, True)])
def test_a_file_has_the_bridge_option_unless_the_engine_is_podman(monkeypatch, tmp_path, engine, kept_off):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none")
    if engine:
        version = {"ApiVersion": "1.41", "Components": [{"Name": engine}]}
        monkeypatch.setattr(docker.APIClient, "version", lambda *_, **__: version)
    compose.write_override(job(backend="docker", workers=None), tmp_path)
    assert ("inhibit_ipv4" in (tmp_path / compose.OVERRIDE).read_text()) is kept_off


@pytest.mark.xdist_group("own_services")
def test_a_users_paths_stay_text_and_only_the_air_mounts_the_channels(own_services):
    scheme, keys, services = own_services
    binds = {
        (name, volume["source"]): volume["bind"]
        for name, service in services.items()
        for volume in service["volumes"]
        if isinstance(volume, dict) and volume.get("read_only")
    }
    data = scheme.replace("my scheme.py", "data/a $b.txt")
    wanted = ("declare", scheme), ("keys", scheme), ("keys", data), ("air", keys["channel.file"])
    wanted += tuple((name, scheme.replace("my scheme.py", "damping/rule.py")) for name in ("declare", "keys"))
    assert binds == {(name, path.replace("$", "$$")): {"create_host_path": False} for name, path in wanted}


def test_a_role_gets_a_scheme_that_it_can_use_without_running_it(monkeypatch, tmp_path):
    source = job(scheme=own_files(tmp_path)[0]).plan.source
    for role in ("air", "orchestrator", "audit", "bs-0"):
        (tmp_path / role / "scheme.files/stale").mkdir(parents=True)
    declaration = declare(source, 60).dumps(source).encode()
    topology.fill_volumes(
        ["bs-0"], topology.scheme_files(source), {topology.DECLARATION: declaration}, tmp_path
    )
    assert {
        role: {path.name for path in (tmp_path / role).iterdir()} for role in ("air", "audit", "bs-0")
    } == {
        "air": {"air.key"},
        "audit": {"token"},
        "bs-0": {"bs-0.key", "scheme.py", "scheme.files"},
    }
    declared = job(scheme=source.path).plan.scheme
    monkeypatch.setenv("AIRBED_DECLARATION", str(tmp_path / "orchestrator/declaration.json"))
    plan = job(scheme=str(tmp_path / "orchestrator/scheme.py")).plan
    assert (plan.scheme, plan.source.identity) == (declared, source.identity)
    assert not list(tmp_path.glob("*/scheme.files/stale"))


def test_configure_leaves_a_users_own_override_alone(tmp_path):
    ready = job(backend="docker", workers=None)
    path = tmp_path / compose.OVERRIDE
    for _ in range(2):
        compose.write_override(ready, tmp_path)
    compose.remove_override(tmp_path)
    assert not path.exists()
    path.write_text("services: {}")
    with pytest.raises(BadInput, match="did not write"):
        compose.write_override(ready, tmp_path)
    with pytest.raises(BadInput, match="did not write"):
        compose.remove_override(tmp_path)
    assert path.read_text() == "services: {}"


@pytest.mark.parametrize(
    "value",
    ['a"\x7f$é', "C:\\new\r\n\t\ufeff\x85😀\0", [{"a b": [1, 2.5e-9]}], date(2030, 1, 2), True, float("inf")],
)
def test_an_option_of_any_type_survives_in_the_scenario_file(tmp_path, value):
    ready = job(backend="docker", workers=None)
    ready.scenario.training.options = {"x": value}
    assert handed_over(ready, tmp_path)[0].training.options == {"x": value}


@pytest.mark.parametrize(
    ("text", "size"), [("", 7), ("512M", 1 << 29), ("1.5gb", 3 << 29), ("512", 0), ("1M", 0)]
)
def test_a_chosen_memory_limit(monkeypatch, text, size):
    monkeypatch.setenv("AIRBED_NODE_MEMORY", text)
    with nullcontext() if size else pytest.raises(BadInput, match="such as 512M"):
        assert topology.chosen_memory("AIRBED_NODE_MEMORY", 7) == size


def test_added_packages_stay_text(monkeypatch):
    monkeypatch.setenv("AIRBED_PACKAGES", "torch\n dask[array]>=2")
    assert b'ARG PACKAGES="torch dask[array]>=2"' in image.context.__wrapped__()["Dockerfile"]
    monkeypatch.setenv("AIRBED_PACKAGES", 'a" $B')
    with pytest.raises(BadInput, match="should list packages"):
        image.extra_packages()


def assert_gives_the_same_job(wanted, folder):
    scenario, _ = handed_over(wanted, folder)
    assert scenario.run.seed is None
    if not wanted.request.fair:
        scenario.run.seed = wanted.scenario.run.seed
    again = job_for(scenario, wanted.request)
    again.scenario.run.seed = wanted.scenario.run.seed  # under --fair, each run draws its own
    assert again.scenario.model_dump() == wanted.scenario.model_dump()
    return again


def test_the_scenario_file_gives_the_same_job(tmp_path):
    keys = {"training.weights": [1.0, 2.5], "network.ue_positions": [[1, 2], [3e-7, 4]], "run.batch": 2}
    keys |= {"training.pilots": "random", "network.bs_antennas": [2, 3], "run.realtime": True}
    wanted = job(keys, ["drop:ue-*@1-2,p=0.5"], backend="docker", scheme="ota-residual", drops=3, **TINY)
    assert assert_gives_the_same_job(wanted, tmp_path).plan == wanted.plan


def test_the_scenario_file_keeps_a_default_that_follows_from_an_option(tmp_path):
    wanted = job({"training.options.normalise": "average"}, backend="docker", scheme="mr")
    assert assert_gives_the_same_job(wanted, tmp_path).scenario.training.power_limit == "measure"


def test_the_scenario_file_keeps_a_default_that_fair_would_replace(tmp_path):
    keys = {"training.power_scaling": "statistical", "run.backend": "docker", "network.bs": 2}
    wanted = job_for(load_scenario(None, keys), Request(fair=True))
    assert assert_gives_the_same_job(wanted, tmp_path).scenario.training.power_scaling == "statistical"


def test_a_file_has_no_seed_that_airbed_drew():
    ready = job(backend="docker", seed=None)
    assert str(ready.scenario.run.seed) not in compose_file(ready)


def test_a_scenario_that_no_container_could_start_with_is_refused():
    ready = job(backend="docker")
    ready.scenario.training.options = {"x": "a" * (128 << 10)}
    with pytest.raises(BadInput, match="has room for"):
        compose_file(ready)


def test_the_probe_tells_a_listener_from_a_closed_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        assert try_to_connect(*listener.getsockname()) == "refused"
        listener.listen()
        assert try_to_connect(*listener.getsockname()) == "connected"


def test_the_memory_limit_grows_with_the_job():
    small, large = (job({"network.bs_antennas": m}, drops=50, batch=50).plan.node_memory for m in (4, 256))
    assert small == 256 << 20 and large > 3 * small


@pytest.mark.system
def test_compose_overwrites_only_its_own_files(tmp_path):
    airbed("compose", *flags(**TINY), cwd=tmp_path)
    airbed("compose", "--bs=3", cwd=tmp_path)
    services = yaml.safe_load((tmp_path / "docker-compose.yml").read_text())["services"]
    assert "bs-2" in services and (tmp_path / "runs").is_dir()
    assert (tmp_path / services["keys"]["build"]["context"] / "nodes" / "runtime/runner.py").is_file()
    (tmp_path / "mine.yml").write_text("services: {}\n")
    (tmp_path / "other.image").mkdir()
    for out in ("mine.yml", "other.yml", "runs"):
        assert "did not write it" in airbed("compose", "--out", out, cwd=tmp_path, status=2).stderr
    assert (tmp_path / "mine.yml").read_text() == "services: {}\n"


def test_a_stack_has_a_secret_and_a_network_per_node_and_places_by_label(tmp_path):
    scheme = ROOT / "examples/ota_momentum.py"
    keys = own_files(tmp_path)[1]
    options = *flags(scheme=scheme, **TINY), *sets(keys), "--host=left=bs-*"
    assert "airbed=left" in command("deploy", *options, cwd=tmp_path).stdout
    stack = yaml.safe_load((tmp_path / "stack" / "stack.yml").read_text())
    placed = {name: one["deploy"].get("placement") for name, one in stack["services"].items()}
    left, main = ({"constraints": [f"node.labels.airbed == {name}"]} for name in ("left", "main"))
    assert placed == {
        "orchestrator": main,
        "audit": main,
        "air": main,
        "bs-0": left,
        "bs-1": left,
        "ue-0": None,
        "ue-1": None,
    }
    for name in ("bs-0", "ue-1"):
        node = stack["services"][name]
        assert node["secrets"] == [f"{name}.key", "scheme.py"] and node["networks"] == [name]
        assert node["read_only"] and "volumes" not in node and stack["networks"][name]["internal"]
        assert node["environment"] == {"AIRBED_HOST": "{{.Node.Hostname}}"}
    assert stack["services"]["audit"]["secrets"] == ["token"] and stack["networks"]["audit"]["internal"]
    assert not [name for name in ("air", "audit") if "environment" in stack["services"][name]]
    environment = stack["services"]["orchestrator"]["environment"]
    assert environment["AIRBED_SEED"] == "7"
    assert "seed" not in environment["AIRBED_SCENARIO"]
    assert "declaration.json" in stack["services"]["orchestrator"]["secrets"]
    assert all((tmp_path / "stack" / secret["file"]).is_file() for secret in stack["secrets"].values())
    assert "never overwritten" in command("deploy", cwd=tmp_path, status=2).stderr


def test_of_a_compose_file_only_the_orchestrator_is_handed_a_score(tmp_path):
    score = own_score(tmp_path)
    sets = {"score.extra": [score, "estimated", score], "network.ue_antennas": 1}
    ready = job(sets, backend="docker", workers=None, **TINY)
    services = yaml.safe_load(compose_file(ready))["services"]
    assert [name for name, one in services.items() if "score.py" in str(one)] == ["keys", "orchestrator"]
    handed, _ = handed_over(ready, tmp_path)
    assert handed.score.extra == [f"/run/secrets/score.files/{SCORE_NAME}", "estimated"]
    assert services["air"]["mem_limit"] == "${AIRBED_AIR_MEMORY:-2048M}"


def test_a_stack_has_a_score_as_the_orchestrators_secret_or_refuses_it(tmp_path):
    text = "def score(batch): ...\n"
    score = own_score(tmp_path, text + "#" * 500_000)
    options = "deploy", *flags(**TINY), f"--score={score}"
    assert "a stack has room for" in command(*options, cwd=tmp_path, status=2).stderr
    assert not (tmp_path / "stack").exists()
    own_score(tmp_path, text)
    command(*options, cwd=tmp_path)
    services = yaml.safe_load((tmp_path / "stack/stack.yml").read_text())["services"]
    assert [name for name, one in services.items() if "score-0" in str(one)] == ["orchestrator"]
    files = (path for path in (tmp_path / "stack").rglob("*") if path.is_file())
    assert [path.name for path in files if text.encode() in path.read_bytes()] == ["score-0"]


def test_subnets_avoid_those_in_use(monkeypatch):
    monkeypatch.setenv("AIRBED_SUBNETS", "10.9")
    free = free_subnets([IPv4Network("10.9.255.0/24"), IPv4Network("10.9.254.240/30")], 2)
    assert [str(next(free)) for _ in range(2)] == ["10.9.254.248/29", "10.9.254.232/29"]
    with pytest.raises(BadInput, match="not 2 free subnets"):
        next(free_subnets([IPv4Network("10.0.0.0/8")], 2))


@pytest.mark.parametrize("prefix", ["10", "10.1.0.0/16", "8.8", "127.0", "10.300"])
def test_a_bad_range_is_refused(monkeypatch, prefix):
    monkeypatch.setenv("AIRBED_SUBNETS", prefix)
    with pytest.raises(BadInput, match="first two numbers"):
        chosen_prefix()


def test_no_engine_is_said_before_a_folder_is_made(monkeypatch, tmp_path):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none")
    done = command("run", "--backend=docker", cwd=tmp_path, status=2)
    assert "No Docker engine" in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_no_permission_is_told_apart(monkeypatch, tmp_path):
    def refuse(self, address):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/locked")
    monkeypatch.setattr(socket.socket, "connect", refuse)  # no mode of a file keeps root out
    with pytest.raises(BadInput, match="no permission"):
        connect()


def test_a_live_run_keeps_iterations_that_equal_the_default_of_other_runs(tmp_path):
    live = Live(9000, 2.5, "https://lab/$ada/")
    ready = job_for(load_scenario(None, {"training.iterations": 50}), Request(live=live))
    handed, orchestrator = handed_over(ready, tmp_path)
    assert {"--live", "--pace=2.5", "--public-url=https://lab/$$ada/"} <= set(orchestrator["command"])
    assert job_for(handed, ready.request).scenario.training.iterations == 50
    services = yaml.safe_load(compose_file(ready))["services"]
    assert {name: one["ports"] for name, one in services.items() if "ports" in one} == {
        "orchestrator": ["127.0.0.1:9000:8750"]
    }
    assert [name for name, one in services.items() if "live-view" in one.get("networks", ())] == [
        "orchestrator"
    ]

"""The Containers check names each way in which the evidence departs from the design."""

import json

import pytest

from airbed.audit.checks.containers import check_containers
from airbed.upgrade.folders import CONTAINERS
from orchestrator.docker.evidence import FORMAT

NODES = ["bs-0", "bs-1", "ue-0"]


def container(name):
    return {
        "command": ["python"],
        "environment": ["PATH"],
        "user": "65534:65534",
        "privileged": False,
        "cap_add": [],
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "read_only": True,
        "memory": 1 << 28,
        "pid_mode": "",
        "ipc_mode": "private",
        "devices": [],
        "sysctls": {"net.ipv4.ip_forward": "0"},
        "mounts": [{"type": "volume", "source": f"key-{name}", "rw": False}],
        "networks": {name: "address"},
    }


def check(folder, path="format", value=1):
    outcomes = {"air": {"a": "connected"}, "bs-1": {"b": "no answer"}, "ue-0": {"c": "unreachable"}}
    evidence = table = {
        "format": 1,
        "containers": {name: container(name) for name in ("air", *NODES)},
        "networks": {name: {"internal": True, "members": ["air", name]} for name in NODES},
        "probe": {"from": "bs-0", "outcomes": outcomes},
    }
    *parents, last = path.split("/")
    for key in parents:
        table = table[int(key) if key.isdigit() else key]
    table[last] = value
    (folder / "containers.json").write_text(json.dumps(evidence))
    return check_containers(folder, NODES)


def test_it_passes_only_on_evidence_for_the_whole_run(tmp_path):
    assert check_containers(tmp_path, NODES).verdict == "not checked"
    assert check(tmp_path).verdict == "pass"
    assert "ue-1: it has no container" in map(str, check_containers(tmp_path, [*NODES, "ue-1"]).violations)
    log = [
        {"event": "start", "backend": "memory", "drops": 2},
        {"event": "batch", "drop": 0, "drops": 1, "sum_rate": 1.0},
        {"event": "start", "backend": "docker", "drops": 1},
    ]
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, log)))
    assert check(tmp_path).verdict == "not checked"


def test_the_format_that_is_written_is_the_last_that_is_read(tmp_path):
    assert CONTAINERS.number == FORMAT
    assert "later release" in check(tmp_path, "format", FORMAT + 1).detail


def test_it_does_not_pass_where_the_host_is_on_a_nodes_network(tmp_path):
    assert check(tmp_path, "networks/bs-1/host_kept_off", True).verdict == "pass"
    found = check(tmp_path, "networks/bs-1/host_kept_off", False)
    assert found.verdict == "not checked" and "host off the networks of bs-1," in found.detail


@pytest.mark.parametrize(
    ("path", "value", "said"),
    [
        ("containers/bs-1/user", "", "bs-1: it runs as root"),
        ("containers/bs-1/privileged", True, "bs-1: it is privileged"),
        ("containers/bs-1/cap_add", ["NET_ADMIN"], "bs-1: it has capabilities"),
        ("containers/bs-1/cap_drop", [], "bs-1: it has capabilities"),
        ("containers/bs-1/security_opt", ["no-new-privileges=false"], "bs-1: it can gain privileges"),
        ("containers/bs-1/read_only", False, "bs-1: its root is writable"),
        ("containers/bs-1/memory", 0, "bs-1: it has no memory limit"),
        ("containers/bs-1/pid_mode", "host", "bs-1: it sees processes"),
        ("containers/bs-1/ipc_mode", "container:air", "bs-1: it shares memory"),
        ("containers/bs-1/devices", ["/dev/sda"], "bs-1: it has a device"),
        ("containers/bs-1/environment", ["AIRBED_SEED"], "bs-1: it was given the seed"),
        ("containers/bs-1/networks", {}, "bs-1: it is on 0 networks"),
        ("containers/bs-1/mounts/0/type", "bind", "bs-1: it mounts key-bs-1 of the host"),
        ("containers/bs-1/mounts/0/source", "key-air", "bs-1: it shares the volume key-air"),
        ("containers/bs-1/mounts/0/rw", True, "bs-1: it can write"),
        ("containers/air/sysctls", {}, "air: it may forward"),
        ("networks/ue-0/internal", False, "ue-0: its network ue-0 is not internal"),
        ("networks/ue-0/members", ["air", "ue-0", "guest"], "ue-0: it shares the network ue-0 with guest"),
        ("probe/outcomes/ue-0/c", "refused", "bs-0: the probe reached ue-0 at c"),
        ("probe/outcomes/air/a", "no answer", "bs-0: the probe did not reach the air"),
        ("probe/outcomes/ue-0", {}, "bs-0: the probe did not try ue-0"),
        ("networks", None, "containers.json is damaged"),
    ],
)
def test_each_departure_is_the_one_violation(tmp_path, path, value, said):
    (violation,) = check(tmp_path, path, value).violations
    assert str(violation).startswith(said)

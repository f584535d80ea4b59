"""The Containers check: does containers.json show each node walled off, with only the air in reach?"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from airbed.audit.findings import NOT_CHECKED, Check, Findings, Violation
from airbed.results.reading import read_events, read_upgraded
from airbed.upgrade.folders import CONTAINERS
from airlink.errors import LaterRelease
from airlink.events import BatchEnded, Started
from airlink.names import AIR, listing
from orchestrator.docker.probe import REACHED
from orchestrator.docker.topology import NO_FORWARDING, SEED_VARIABLE

NAME = "Containers"


def check_containers(folder: Path, nodes: list[str]) -> Check:
    found = Findings(NAME)
    attempts = list(_attempts(folder))
    try:
        evidence = read_upgraded(folder / "containers.json", CONTAINERS)
        if evidence is None:
            missing = "containers.json, Docker's account of the containers, is missing"
            used = any(start.containers for start in attempts)
            return Check(NAME, NOT_CHECKED, missing if used else "this run used no containers")
        nodes = nodes or [role for role in evidence["containers"] if role != AIR]
        for node, text in (*_engine_view(evidence, nodes), *_probe(evidence["probe"], nodes)):
            found.add(text, node)
        prober = evidence["probe"]["from"]
        open_to_host = _open_to_host(evidence, nodes)
    except LaterRelease:
        return Check(NAME, NOT_CHECKED, "containers.json is from a later release of Airbed")
    except (ValueError, LookupError, TypeError, AttributeError):
        return Check(NAME, "violated", "1 violation", (Violation("containers.json is damaged"),))
    # A run may have been begun or resumed without containers.
    if others := sorted({start.backend for start in attempts if not start.containers}):
        return found.check(f"some of the drops ran on {listing(others)}", NOT_CHECKED)
    if open_to_host:
        return found.check(
            f"the engine does not keep the host off the networks of {listing(open_to_host)}, so they could "
            "reach a service on it; nothing else departs from the design",
            NOT_CHECKED,
        )
    return found.check(
        f"{len(nodes)} hardened containers, each alone with the air; "
        f"from {prober}, a probe reached the air and no other node"
    )


def _engine_view(evidence: dict[str, Any], nodes: list[str]) -> Iterator[tuple[str, str]]:
    containers = evidence["containers"]
    if not NO_FORWARDING.items() <= containers[AIR]["sysctls"].items():
        yield AIR, "it may forward packets between its networks"
    mounted = Counter(mount["source"] for one in containers.values() for mount in one["mounts"])
    for node in nodes:
        if node not in containers:
            yield node, "it has no container"
            continue
        one = containers[node]
        for text in (*_networks(node, one, evidence["networks"]), *_mounts(one, mounted), *_hardening(one)):
            yield node, text


def _networks(node: str, one: dict[str, Any], networks: dict[str, Any]) -> Iterator[str]:
    if len(one["networks"]) != 1:
        yield f"it is on {len(one['networks'])} networks, not on one"
    for name in one["networks"]:
        if not networks[name]["internal"]:
            yield f"its network {name} is not internal"
        if others := [member for member in networks[name]["members"] if member not in (node, AIR)]:
            yield f"it shares the network {name} with {listing(others)}"


def _open_to_host(evidence: dict[str, Any], nodes: list[str]) -> list[str]:
    networks = evidence["networks"]
    return [
        node
        for node, one in evidence["containers"].items()
        if node in nodes and not all(networks[name]["host_kept_off"] for name in one["networks"])
    ]


def _mounts(one: dict[str, Any], mounted: Counter[str]) -> Iterator[str]:
    if len(one["mounts"]) > 1:
        yield f"it has {len(one['mounts'])} mounts, and needs only its key"
    for mount in one["mounts"]:
        if mount["type"] != "volume":
            yield f"it mounts {mount['source']} of the host"
        elif mounted[mount["source"]] > 1:
            yield f"it shares the volume {mount['source']}"
        elif mount["rw"]:
            yield f"it can write to the volume {mount['source']}"


def _hardening(one: dict[str, Any]) -> Iterator[str]:
    options = {option.replace("=", ":").removesuffix(":true") for option in one["security_opt"]}
    flaws = {
        "it runs as root": one["user"].partition(":")[0] in ("", "0", "root"),
        "it is privileged": one["privileged"],
        "it has capabilities": one["cap_add"] or "ALL" not in one["cap_drop"],
        "it can gain privileges": "no-new-privileges" not in options,
        "its root is writable": not one["read_only"],
        "it has no memory limit": not one["memory"],
        "it sees processes outside its container": one["pid_mode"],
        "it shares memory with the outside": one["ipc_mode"].startswith(("host", "container:")),
        "it has a device of the host": one["devices"],
        "it was given the seed": SEED_VARIABLE in one["environment"]
        or any(word.startswith("--seed") for word in one["command"]),
    }
    return (text for text, present in flaws.items() if present)


def _probe(probe: dict[str, Any], nodes: list[str]) -> Iterator[tuple[str, str]]:
    prober = probe["from"]
    outcomes = probe["outcomes"]
    if "connected" not in outcomes.get(AIR, {}).values():
        yield prober, "the probe did not reach the air, so it shows nothing"
    if untried := [node for node in nodes if node != prober and not outcomes.get(node)]:
        yield prober, f"the probe did not try {listing(untried)}"
    for node in nodes:
        for address, outcome in outcomes.get(node, {}).items():
            if outcome in REACHED:
                yield prober, f"the probe reached {node} at {address}"


def _attempts(folder: Path) -> Iterator[Started]:
    """For each batch in the log, the `start` event of the attempt that ran it."""
    start = None
    for event in read_events(folder):
        if isinstance(event, Started):
            start = event
        elif start and isinstance(event, BatchEnded):
            yield start

"""containers.json: the engine's own view of a run, and a probe from one BS. The audit judges it."""

import json
import re
from typing import Any

import docker

from airlink.names import AIR
from airlink.sockets.addresses import DEFAULT_PORT
from orchestrator.docker.client import each
from orchestrator.docker.topology import NO_FORWARDING, NO_GATEWAY, PYTHON

FORMAT = 2  # `airbed.upgrade.folders` has a step from each earlier one
_PROBER = "bs-0"
_PROJECT_FOLDER = "com.docker.compose.project.working_dir"


def gather(api: docker.APIClient, ids: dict[str, str]) -> dict[str, Any]:
    """`ids` has the container of the air and of each node."""
    views = dict(zip(ids, each(api.inspect_container, ids.values()), strict=True))
    containers = {role: _container(view) for role, view in views.items()}
    each(lambda role: _ask_kernel(api, role, containers[role]), containers)
    roles = {key: role for role, key in ids.items()}
    names = sorted({name for one in containers.values() for name in one["networks"]})
    networks = {
        name: {
            "internal": view["Internal"],
            "host_kept_off": NO_GATEWAY.items() <= (view["Options"] or {}).items(),
            "members": sorted(roles.get(key, one["Name"]) for key, one in view["Containers"].items()),
        }
        for name, view in zip(names, each(api.inspect_network, names), strict=True)
    }
    return {
        "format": FORMAT,
        "engine": api.version()["Version"],
        "project_folder": (views[AIR]["Config"]["Labels"] or {}).get(_PROJECT_FOLDER, ""),
        "containers": containers,
        "networks": networks,
        "probe": _probe(api, ids[_PROBER], containers),
    }


def _container(view: dict[str, Any]) -> dict[str, Any]:
    config = view["Config"]
    host = view["HostConfig"]
    return {
        "id": view["Id"],
        "image": view["Image"],
        "command": [view["Path"], *view["Args"]],
        "environment": [entry.partition("=")[0] for entry in config["Env"] or ()],  # values may be secret
        "user": config["User"],
        "privileged": host["Privileged"],
        "cap_add": host["CapAdd"] or [],
        "cap_drop": host["CapDrop"] or [],
        "security_opt": host["SecurityOpt"] or [],
        "read_only": host["ReadonlyRootfs"],
        "memory": host["Memory"],
        "pid_mode": host["PidMode"].removeprefix("private"),  # Podman's word for the default
        "ipc_mode": host["IpcMode"],
        "devices": [device["PathOnHost"] for device in host["Devices"] or ()],
        "sysctls": host.get("Sysctls") or {},
        "mounts": [
            {
                "type": m["Type"],
                "source": m.get("Name") or m["Source"],
                "target": m["Destination"],
                "rw": m["RW"],
            }
            for m in view["Mounts"]
        ],
        "networks": {name: one["IPAddress"] for name, one in view["NetworkSettings"]["Networks"].items()},
    }


def _ask_kernel(api: docker.APIClient, role: str, container: dict[str, Any]) -> None:
    """Fill in what Podman leaves open: it lists no sysctl, and names dropped capabilities one by one."""

    def read(path: str) -> str:
        return _output(api, container["id"], ["cat", path]).strip()

    if role == AIR:
        for name in NO_FORWARDING.keys() - container["sysctls"].keys():
            container["sysctls"][name] = read(f"/proc/sys/{name.replace('.', '/')}")
    elif "ALL" not in container["cap_drop"] and re.search(r"(?m)^CapBnd:\s+0+$", read("/proc/self/status")):
        container["cap_drop"] = ["ALL"]


def _output(api: docker.APIClient, container: str, command: list[str]) -> str:
    return api.exec_start(api.exec_create(container, command)["Id"]).decode(errors="replace")


def _probe(api: docker.APIClient, prober: str, containers: dict[str, Any]) -> dict[str, Any]:
    """It tries the air on the prober's own networks, and every address of every other node."""
    own = containers[_PROBER]["networks"]
    targets = {
        role: [at for network, at in one["networks"].items() if at and (role != AIR or network in own)]
        for role, one in containers.items()
        if role != _PROBER
    }
    addresses = [address for some in targets.values() for address in some]
    command = [*PYTHON, "orchestrator.docker.probe", str(DEFAULT_PORT), *addresses]
    output = _output(api, prober, command)
    try:
        outcomes = json.loads(output)
    except ValueError:
        return {"from": _PROBER, "outcomes": {}, "error": output[-500:]}
    return {
        "from": _PROBER,
        "outcomes": {r: {at: outcomes[at] for at in some} for r, some in targets.items()},
    }

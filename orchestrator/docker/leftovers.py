"""What an earlier network has left in a Compose project. Compose itself removes none of it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import docker
from docker.errors import APIError

from airlink.names import is_node
from orchestrator.docker.client import each
from orchestrator.docker.topology import DECLARE, KEY_VOLUME
from orchestrator.plan import Plan


def remove_leftovers(api: docker.APIClient, project: str, plan: Plan) -> None:
    """The containers, networks and volumes of Airbed's own services that this plan does not have."""
    nodes = set(plan.setup.nodes)
    ours = {"label": f"com.docker.compose.project={project}"}

    def remove(call: Callable[[str], object], found: list[Any], kind: str, key: str) -> None:
        def one(thing: dict[str, Any]) -> None:
            name = thing["Labels"].get(f"com.docker.compose.{kind}", "").removeprefix(KEY_VOLUME)
            if (is_node(name) and name not in nodes) or (name == DECLARE and plan.built_in):
                with suppress(APIError):  # it is in use, and does this run no harm
                    call(thing[key])

        each(one, found)

    containers = api.containers(all=True, filters=ours)
    remove(lambda key: api.remove_container(key, force=True), containers, "service", "Id")
    remove(api.remove_network, api.networks(filters=ours), "network", "Id")
    remove(api.remove_volume, api.volumes(ours)["Volumes"] or [], "volume", "Name")

"""What an earlier, larger network has left in a Compose project. Compose itself removes none of it."""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import docker
from docker.errors import APIError

from airlink.names import is_node
from orchestrator.docker.client import each
from orchestrator.docker.topology import KEY_VOLUME


def remove_leftovers(api: docker.APIClient, project: str, nodes: Collection[str]) -> None:
    """The containers, networks and key volumes of the project's nodes that are not among `nodes`."""
    ours = {"label": f"com.docker.compose.project={project}"}

    def remove(call: Callable[[str], object], found: list[Any], kind: str, key: str) -> None:
        def one(thing: dict[str, Any]) -> None:
            name = thing["Labels"].get(f"com.docker.compose.{kind}", "").removeprefix(KEY_VOLUME)
            if is_node(name) and name not in nodes:
                with suppress(APIError):  # it is in use, and does this run no harm
                    call(thing[key])

        each(one, found)

    containers = api.containers(all=True, filters=ours)
    remove(lambda key: api.remove_container(key, force=True), containers, "service", "Id")
    remove(api.remove_network, api.networks(filters=ours), "network", "Id")
    remove(api.remove_volume, api.volumes(ours)["Volumes"] or [], "volume", "Name")

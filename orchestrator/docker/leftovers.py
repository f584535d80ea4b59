"""What an earlier network has left in a Compose project. Compose itself removes none of it."""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import docker
from docker.errors import APIError

from airlink.names import AIR, ORCHESTRATOR, is_node
from orchestrator.docker.client import each
from orchestrator.docker.topology import AUDIT, CONTROL, DECLARE, KEY_SERVICE, KEY_VOLUME, LIVE_VIEW, TICKET
from orchestrator.plan import Plan

_IN_EVERY_NETWORK = {KEY_SERVICE, AIR, ORCHESTRATOR, AUDIT, CONTROL, TICKET}


def remove_leftovers(api: docker.APIClient, project: str, plan: Plan) -> None:
    """The containers, networks and volumes of Airbed's own services that this plan does not have."""
    kept = {*_IN_EVERY_NETWORK, *plan.setup.nodes, *(() if plan.built_in else [DECLARE])}
    _remove(api, project, kept, force=True)


def take_down(api: docker.APIClient, project: str) -> bool:
    """Those of all of Airbed's own services. While one of them runs, it does nothing and returns False."""
    alive = api.containers(filters=_of(project) | {"status": ["running", "paused"]})
    if any(_is_ours(_name(one, "service")) for one in alive):
        return False
    _remove(api, project, kept=(), force=False)  # one may have started meanwhile
    return True


def _remove(api: docker.APIClient, project: str, kept: Collection[str], force: bool) -> None:
    def remove(call: Callable[[str], object], found: list[Any], kind: str, key: str) -> None:
        def one(thing: dict[str, Any]) -> None:
            if _is_ours(name := _name(thing, kind)) and name not in kept:
                with suppress(APIError):  # it is in use, and does no harm
                    call(thing[key])

        each(one, found)

    containers = api.containers(all=True, filters=_of(project))
    remove(lambda key: api.remove_container(key, force=force), containers, "service", "Id")
    remove(api.remove_network, api.networks(filters=_of(project)), "network", "Id")
    remove(api.remove_volume, api.volumes(_of(project))["Volumes"] or [], "volume", "Name")


def _of(project: str) -> dict[str, Any]:
    return {"label": f"com.docker.compose.project={project}"}


def _name(thing: dict[str, Any], kind: str) -> str:
    """As the Compose file has it. A key's volume goes by its role."""
    return str(thing["Labels"].get(f"com.docker.compose.{kind}", "")).removeprefix(KEY_VOLUME)


def _is_ours(name: str) -> bool:
    return is_node(name) or name in (*_IN_EVERY_NETWORK, DECLARE, LIVE_VIEW)

"""A run's containers, whoever made them: their faults, exits and logs, and an earlier run's leftovers."""

import signal
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import docker
from docker.errors import APIError, NotFound

from airlink.errors import RunFailed
from airlink.host.files import atomic
from airlink.host.system import how_it_ended
from airlink.names import AIR, ORCHESTRATOR, is_node, listing
from airlink.states import FaultKind
from orchestrator.docker import topology
from orchestrator.docker.client import each
from orchestrator.docker.topology import AUDIT, CONTROL, DECLARE, KEY_SERVICE, KEY_VOLUME, LIVE_VIEW, TICKET
from orchestrator.plan import Plan

_EXIT_S = 8.0  # for dismissed nodes to end by themselves, on a busy machine
_EXIT_EACH_S = 0.3
_MOST_LOG_LINES = 100_000
_SIGNALLED = 128  # the engine adds the signal's number to this
_IN_EVERY_NETWORK = {KEY_SERVICE, AIR, ORCHESTRATOR, AUDIT, CONTROL, TICKET}


def _how_it_ended(role: str, state: dict[str, Any]) -> str:
    if state["OOMKilled"]:
        variable = topology.AIR_MEMORY_VARIABLE if role == AIR else topology.NODE_MEMORY_VARIABLE
        return f"ran out of memory. Give it more with {variable}, such as {variable}=4G"
    status: int = state["ExitCode"]
    return how_it_ended(_SIGNALLED - status if _SIGNALLED < status < _SIGNALLED + signal.NSIG else status)


class Fleet:
    """Those with all of `labels` whose `role_label` names one of `roles`. It touches no other."""

    def __init__(
        self, api: docker.APIClient, labels: list[str], role_label: str, roles: list[str], logs: Path
    ) -> None:
        self._api = api
        self._labels = labels
        self._logs = logs
        found = {one["Labels"].get(role_label): one["Id"] for one in self._listed()}
        if missing := [role for role in roles if role not in found]:
            raise RunFailed(f"There is no container for {listing(missing)}. Write the Compose file again.")
        self.ids: dict[str, str] = {role: found[role] for role in roles}
        self.views: dict[str, Any] = dict(
            zip(roles, each(api.inspect_container, self.ids.values()), strict=True)
        )
        self._cut_off: set[str] = set()

    def apply(self, how: FaultKind, node: str) -> None:
        if how is FaultKind.PARTITION:
            self._cut_off.add(node)
            for network in self._networks(node):
                self._if_alive(node, self._api.disconnect_container_from_network, network)
        elif how is FaultKind.KILL:
            self._if_alive(node, self._api.kill)
            with suppress(NotFound):
                self._api.wait(self.ids[node], timeout=60)
        elif self._status(node) == "running":
            self._if_alive(node, self._api.pause)

    def undo(self, how: FaultKind, node: str) -> None:
        if how is FaultKind.PARTITION:
            self._cut_off.discard(node)
            for network, endpoint in self._networks(node).items():
                address = (endpoint["IPAMConfig"] or {}).get("IPv4Address")
                self._if_alive(node, self._api.connect_container_to_network, network, address)
        elif how is FaultKind.KILL:
            with suppress(NotFound):
                self._api.start(self.ids[node])
        elif self._status(node) == "paused":
            self._if_alive(node, self._api.unpause)

    def exit_message(self, roles: Iterable[str]) -> str | None:
        """What happened to the first of these that has exited."""
        alive = self._alive()
        for role in roles:
            if role not in alive:
                name = "The air" if role == AIR else role
                try:
                    state = self._api.inspect_container(self.ids[role])["State"]
                except NotFound:
                    return f"{name} has lost its container."
                return f"{name} {_how_it_ended(role, state)}. Its log is {self._logs / role}.log."
        return None

    def dismiss(self) -> None:
        """After the run: end the containers that cannot hear of that, and keep every log."""
        for node in tuple(self._cut_off):
            self.apply(FaultKind.KILL, node)
            self.undo(FaultKind.PARTITION, node)  # Compose starts the same container again
        each(
            lambda role: self.apply(FaultKind.KILL, role),
            [r for r, s in self._alive().items() if s == "paused"],
        )
        deadline = time.monotonic() + _EXIT_S + _EXIT_EACH_S * len(self.ids)
        while self._alive() and time.monotonic() < deadline:
            time.sleep(0.1)
        each(lambda role: self.apply(FaultKind.KILL, role), self._alive())
        each(self._keep_log, self.ids)

    def _listed(self) -> list[dict[str, Any]]:
        return list(self._api.containers(all=True, filters={"label": self._labels}))

    def _alive(self) -> dict[str, str]:
        states = {one["Id"]: one["State"] for one in self._listed()}
        return {
            role: states[key] for role, key in self.ids.items() if states.get(key) in ("running", "paused")
        }

    def _networks(self, node: str) -> dict[str, Any]:
        return dict(self.views[node]["NetworkSettings"]["Networks"])

    def _status(self, node: str) -> str:
        with suppress(NotFound):
            return str(self._api.inspect_container(self.ids[node])["State"]["Status"])
        return "removed"

    def _if_alive(self, node: str, call: Callable[..., object], *arguments: object) -> None:
        """A planned fault may meet a node that has died already, and that is no error."""
        try:
            call(self.ids[node], *arguments)
        except APIError:
            if self._status(node) in ("running", "paused"):
                raise

    def _keep_log(self, role: str) -> None:
        since = datetime.fromisoformat(self.views[role]["State"]["StartedAt"]).timestamp()
        path = self._logs / f"{role}.log"
        with suppress(APIError):  # it was removed, or the engine's logging driver keeps nothing
            text = self._api.logs(self.ids[role], since=max(since - 1, 1.0), tail=_MOST_LOG_LINES)
            earlier = path.read_bytes() if path.exists() else b""  # of a run that is being resumed
            with atomic(path) as file:
                file.write(earlier + text)


def remove_leftovers(api: docker.APIClient, project: str, plan: Plan) -> None:
    """Remove the containers, networks and volumes of Airbed's own services that this plan does not have.

    An earlier network has left them in the project, and Compose itself removes none of them.
    """
    kept = {*_IN_EVERY_NETWORK, *plan.setup.nodes, *(() if plan.source.trusted else [DECLARE])}
    _remove(api, project, kept, force=True)


def take_down(api: docker.APIClient, project: str) -> bool:
    """Remove those of all of Airbed's own services. While one runs, it does nothing and returns False."""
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

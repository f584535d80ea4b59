"""A run's containers, whoever made them: their faults, exits and logs, and an earlier run's leftovers."""

import json
import signal
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import docker
from docker.errors import APIError, NotFound

from airlink.errors import RunFailed
from airlink.host.files import atomic, write_text
from airlink.host.system import how_it_ended
from airlink.names import AIR, CONTAINER, ORCHESTRATOR, is_node, listing
from airlink.sockets.keys import Credentials
from airlink.states import FaultKind
from orchestrator.docker import evidence, topology
from orchestrator.docker.client import Item, Result, asked_to, each, remove_labelled
from orchestrator.docker.topology import AUDIT, CONTROL, DECLARE, KEY_SERVICE, KEY_VOLUME, LIVE_VIEW, TICKET
from orchestrator.launchers.remote import Remote
from orchestrator.plan import Plan

_EXIT_S = 8.0  # for dismissed nodes to end by themselves, on a busy machine
_EXIT_EACH_S = 0.3
_MOST_LOG_LINES = 100_000
_SIGNALLED = 128  # the engine adds the signal's number to this
COMPOSE = "com.docker.compose"  # before the names of its labels
_IN_EVERY_NETWORK = {KEY_SERVICE, AIR, ORCHESTRATOR, AUDIT, CONTROL, TICKET}


def _how_it_ended(role: str, state: dict[str, Any]) -> str:
    if state["OOMKilled"]:
        variable = topology.memory_variable(role)
        return f"ran out of memory. Give it more with {variable}, such as {variable}=4G"
    status: int = state["ExitCode"]
    return how_it_ended(_SIGNALLED - status if _SIGNALLED < status < _SIGNALLED + signal.NSIG else status)


class Fleet(Remote):
    """The base of the launchers whose air and nodes are containers. It touches only those that it watches."""

    can_kill = True
    wall = (CONTAINER,)
    _api: docker.APIClient

    def __init__(
        self, address: str, credentials: Credentials, join_timeout_s: float, timeout_s: float
    ) -> None:
        super().__init__(address, credentials, join_timeout_s, timeout_s)
        self._ids: dict[str, str] = {}  # each role's container
        self._cut_off: set[str] = set()

    def _watch(self, labels: list[str], role_label: str, plan: Plan, folder: Path) -> None:
        """From now on, those with all of `labels` whose `role_label` names the air or a node."""
        self._labels = labels
        self._folder = folder
        roles = [AIR, *plan.setup.nodes]
        found = {one["Labels"].get(role_label): one["Id"] for one in self._listed()}
        if missing := [role for role in roles if role not in found]:
            raise RunFailed(f"There is no container for {listing(missing)}. Write the Compose file again.")
        views = each(self._api.inspect_container, [found[role] for role in roles])
        self._views = dict(zip(roles, views, strict=True))
        self._ids = {role: found[role] for role in roles}
        self._hosts = dict.fromkeys(plan.setup.nodes, str(self._api.info()["Name"]))

    def hosts(self) -> dict[str, str]:
        """Each container has an address of its own, but all share the engine's machine."""
        return self._hosts

    def _slowly(self, what: str, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        with asked_to(what):
            return each(work, items, self.keep_alive)

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._slowly(f"{how} a node", partial(self._apply_to, how), nodes)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._slowly(f"end a {how} fault", partial(self._undo_at, how), nodes)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        with asked_to("list the containers"):
            alive = self._alive()
            role = next((role for role in nodes if role in self._ids and role not in alive), None)
            if role is None:
                return None
            name = "The air" if role == AIR else role
            try:
                state = self._api.inspect_container(self._ids[role])["State"]
            except NotFound:
                return f"{name} has lost its container."
        return f"{name} {_how_it_ended(role, state)}. Its log is {self._log_of(role)}."

    def air_failure(self) -> str | None:
        return self.failure_of((AIR,))

    def all_joined(self) -> None:
        (found,) = self._slowly("inspect the run", partial(evidence.gather, self._api), [self._ids])
        write_text(self._folder / "containers.json", json.dumps(found, indent=1) + "\n")

    def _apply_to(self, how: FaultKind, node: str) -> None:
        if how is FaultKind.PARTITION:
            self._cut_off.add(node)
            for network in self._networks(node):
                self._if_alive(node, self._api.disconnect_container_from_network, network)
        elif how is FaultKind.KILL:
            self._if_alive(node, self._api.kill)
            with suppress(NotFound):
                self._api.wait(self._ids[node], timeout=60)
        elif self._status(node) == "running":
            self._if_alive(node, self._api.pause)

    def _undo_at(self, how: FaultKind, node: str) -> None:
        if how is FaultKind.PARTITION:
            self._cut_off.discard(node)
            for network, endpoint in self._networks(node).items():
                address = (endpoint["IPAMConfig"] or {}).get("IPv4Address")
                self._if_alive(node, self._api.connect_container_to_network, network, address)
        elif how is FaultKind.KILL:
            with suppress(NotFound):
                self._api.start(self._ids[node])
        elif self._status(node) == "paused":
            self._if_alive(node, self._api.unpause)

    def _dismiss(self) -> None:
        """After the run: end the containers that cannot hear of that, and keep every log."""
        kill = partial(self._apply_to, FaultKind.KILL)
        with suppress(RunFailed), asked_to("end the run"):  # the results count for more than the logs
            for node in tuple(self._cut_off):
                kill(node)
                self._undo_at(FaultKind.PARTITION, node)  # Compose starts the same container again
            each(kill, [role for role, state in self._alive().items() if state == "paused"])
            deadline = time.monotonic() + _EXIT_S + _EXIT_EACH_S * len(self._ids)
            while self._alive() and time.monotonic() < deadline:
                time.sleep(0.1)
            each(kill, self._alive())
            each(self._keep_log, self._ids)

    def _listed(self) -> list[dict[str, Any]]:
        return list(self._api.containers(all=True, filters={"label": self._labels}))

    def _alive(self) -> dict[str, str]:
        states = {one["Id"]: one["State"] for one in self._listed()} if self._ids else {}
        return {
            role: states[key] for role, key in self._ids.items() if states.get(key) in ("running", "paused")
        }

    def _networks(self, node: str) -> dict[str, Any]:
        return dict(self._views[node]["NetworkSettings"]["Networks"])

    def _status(self, node: str) -> str:
        with suppress(NotFound):
            return str(self._api.inspect_container(self._ids[node])["State"]["Status"])
        return "removed"

    def _if_alive(self, node: str, call: Callable[..., object], *arguments: object) -> None:
        """A planned fault may meet a node that has died already, and that is no error."""
        try:
            call(self._ids[node], *arguments)
        except APIError:
            if self._status(node) in ("running", "paused"):
                raise

    def _log_of(self, role: str) -> Path:
        return self._folder / "logs" / f"{role}.log"

    def _keep_log(self, role: str) -> None:
        since = datetime.fromisoformat(self._views[role]["State"]["StartedAt"]).timestamp()
        path = self._log_of(role)
        with suppress(APIError):  # it was removed, or the engine's logging driver keeps nothing
            text = self._api.logs(self._ids[role], since=max(since - 1, 1.0), tail=_MOST_LOG_LINES)
            earlier = path.read_bytes() if path.exists() else b""  # of a run that is being resumed
            with atomic(path) as file:
                file.write(earlier + text)


def remove_leftovers(api: docker.APIClient, project: str, plan: Plan) -> None:
    """Remove the containers, networks and volumes of Airbed's own services that this plan does not have.

    An earlier network has left them in the project, and Compose itself removes none of them.
    """
    kept = {*_IN_EVERY_NETWORK, *plan.setup.nodes, *(() if plan.source.trusted else [DECLARE])}
    remove_labelled(api, f"{COMPOSE}.project={project}", partial(_is_ours, but=kept))


def take_down(api: docker.APIClient, project: str) -> bool:
    """Remove those of all of Airbed's own services. While one runs, it does nothing and returns False."""
    label = f"{COMPOSE}.project={project}"
    alive = api.containers(filters={"label": label, "status": ["running", "paused"]})
    if any(_is_ours("service", one["Labels"]) for one in alive):
        return False
    remove_labelled(api, label, _is_ours, force=False)  # one may have started meanwhile
    return True


def _is_ours(kind: str, labels: dict[str, str], but: Collection[str] = ()) -> bool:
    name = labels.get(f"{COMPOSE}.{kind}", "").removeprefix(KEY_VOLUME)  # a key's volume goes by its role
    return name not in but and (is_node(name) or name in (*_IN_EVERY_NETWORK, DECLARE, LIVE_VIEW))

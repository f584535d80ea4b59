"""The containers of one run, whoever made them: their faults, their exits and their logs."""

import signal
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import docker
from docker.errors import APIError, NotFound

from airlink.errors import RunFailed
from airlink.host.files import atomic
from airlink.host.system import how_it_ended
from airlink.names import AIR, listing
from airlink.states import FaultKind
from orchestrator.docker import limits
from orchestrator.docker.client import each

_EXIT_S = 8.0  # for dismissed nodes to end by themselves, on a busy machine
_EXIT_EACH_S = 0.3
_MOST_LOG_LINES = 100_000
_SIGNALLED = 128  # the engine adds the signal's number to this


def _how_it_ended(role: str, state: dict[str, Any]) -> str:
    if state["OOMKilled"]:
        variable = limits.AIR_VARIABLE if role == AIR else limits.NODE_VARIABLE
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

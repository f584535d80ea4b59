"""The connection to the engine, and its errors as messages that say what to do."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import docker
from docker.context.config import get_current_context_name
from docker.errors import APIError, DockerException
from urllib3.exceptions import HTTPError

from airlink.errors import BadInput, RunFailed
from orchestrator.docker.topology import SOCKET

Item = TypeVar("Item")
Result = TypeVar("Result")

RUN_LABEL = "org.airbed.run"
ROLE_LABEL = "org.airbed.role"
_CALL_S = 120  # the most that one call may take
_AT_ONCE = 8
_TICK_S = 0.5


def connect(call_s: int = _CALL_S) -> docker.APIClient:
    """Raises BadInput if there is no engine that this user may use."""
    tried = _engines()
    denied = []
    for where, environment in tried.items():
        try:
            return docker.from_env(timeout=call_s, max_pool_size=2 * _AT_ONCE, environment=environment).api
        except (DockerException, OSError) as error:
            if _is_denied(error):
                denied.append(where)
    if denied:
        raise BadInput(
            f"You have no permission to use the Docker engine at {denied[0]}. Join the group that owns the "
            "socket (`sudo usermod -aG docker $USER`, then log in again), or use --backend processes."
        )
    raise BadInput(
        f"No Docker engine answers at {' or '.join(tried)}. Start one, name it in DOCKER_HOST, "
        "or use --backend processes."
    )


def _engines() -> dict[str, dict[str, str]]:
    """Where to look, in order, each with the environment that leads Docker's library there.

    As for the docker command, DOCKER_HOST comes before a context, and no other engine stands in for either.
    """
    if host := os.environ.get("DOCKER_HOST"):
        return {f"{host} (DOCKER_HOST)": {**os.environ}}
    name = os.environ.get("DOCKER_CONTEXT") or get_current_context_name() or "default"
    if name == "default":
        hosts = [f"unix://{path}" for path in (SOCKET, _rootless_socket()) if path]
        return {host: os.environ | {"DOCKER_HOST": host} for host in hosts}
    with suppress(Exception):  # the library raises that for a damaged file
        if context := docker.ContextAPI.get_context(name):
            return {f"{context.Host} (the context {name})": os.environ | {"DOCKER_CONTEXT": name}}
    raise BadInput(f"The Docker context {name} cannot be read. Choose one that `docker context ls` shows.")


def _rootless_socket() -> str | None:
    folder = os.environ.get("XDG_RUNTIME_DIR")
    return folder and str(Path(folder, "docker.sock"))


def socket_to_mount(api: docker.APIClient) -> str:
    """The host's path by which a container can be given this engine's socket."""
    reached = getattr(api.adapters.get("http+docker://"), "socket_path", None)
    return reached if reached and reached == _rootless_socket() else SOCKET


def _is_denied(error: BaseException | None) -> bool:
    """Docker's library wraps the socket's error several times over."""
    return error is not None and (isinstance(error, PermissionError) or _is_denied(error.__context__))


def takes_no_gateway(api: docker.APIClient) -> bool:
    """Whether a network may have `topology.NO_GATEWAY`. Podman ignores or refuses it, by its version."""
    return not any("Podman" in part["Name"] for part in api.version().get("Components") or ())


@contextmanager
def asked_to(what: str) -> Iterator[None]:
    try:
        yield
    except (DockerException, HTTPError, OSError) as error:
        why = error.explanation if isinstance(error, APIError) else error
        raise RunFailed(f"The Docker engine failed to {what}: {why}") from None


def each(
    work: Callable[[Item], Result], items: Iterable[Item], meanwhile: Callable[[], None] = lambda: None
) -> list[Result]:
    """Make calls to the engine side by side. `meanwhile` is called on this thread while they last."""
    pool = ThreadPoolExecutor(_AT_ONCE)
    try:
        futures = [pool.submit(work, item) for item in items]
        while True:
            done, pending = wait(futures, _TICK_S)
            if not pending or any(future.exception() for future in done):
                return [future.result() for future in futures]
            meanwhile()
    finally:
        pool.shutdown(cancel_futures=True)


def remove_labelled(
    api: docker.APIClient, label: str, chosen: Callable[[str, dict[str, str]], bool], force: bool = True
) -> int:
    """Try to remove the containers, networks and volumes with this label. Returns how many there were.

    `chosen` decides from a thing's kind, as Compose names it, and its labels.
    """

    def attempt(remove: Callable[[str], object], name: str) -> None:
        with suppress(APIError):  # it is still in use
            remove(name)

    wanted: dict[str, Any] = {"label": label}
    kinds: list[tuple[str, Any, Callable[[str], object]]] = [
        ("service", api.containers(all=True, filters=wanted), partial(api.remove_container, force=force)),
        ("network", api.networks(filters=wanted), api.remove_network),
        ("volume", api.volumes(wanted)["Volumes"] or (), api.remove_volume),
    ]
    count = 0
    for kind, things, remove in kinds:
        names = [one.get("Id") or one["Name"] for one in things if chosen(kind, one["Labels"])]
        count += len(each(partial(attempt, remove), names))
    return count

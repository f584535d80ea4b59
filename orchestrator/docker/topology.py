"""Which containers a run has, what each can reach and finds in its volume, and their memory and addresses.

Compose, Swarm and the `docker` back end all build from this. Every service has a read-only root, no way to
gain privileges, no capability but those it lists, and its own keys alone at KEYS.
Each node has an internal network of the same name as itself.
"""

import math
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from ipaddress import IPv4Network
from pathlib import Path

from airlink.errors import BadInput
from airlink.names import AIR, ORCHESTRATOR
from airlink.sockets.addresses import DEFAULT_PORT
from airlink.sockets.keys import Credentials, make_keys
from airlink.wire.codec import MAX_FRAME_BYTES
from nodes.loading import data_files, declaration
from nodes.loading.catalogue import Source
from orchestrator.plan import Plan

CONTROL = "control"  # the network between the orchestrator and the air
LIVE_VIEW = "live-view"  # the orchestrator's alone. An internal network could not publish the page's port.
KEYS = "/run/secrets"
SCHEME = "scheme.py"  # a user's scheme, beside the key
DATA = data_files.folder_of_copy(Path(SCHEME))  # its other files
DECLARATION = "declaration.json"  # of that scheme, beside the orchestrator's key
SCORES = "score.files"  # the folder of users' scores, beside that key too, and beside no other
AUDIT = "audit"  # the service that audits a run whose orchestrator is in a container
DECLARE = "declare"  # the Compose service that writes the declaration, and its volume
TOKEN = "token"  # beside the keys of those two: the name of their ticket
TICKET = "ticket"  # the Compose volume that holds that ticket
TICKETS = "/ticket"  # where those two have it
KEY_SERVICE = "keys"  # the Compose service that fills the roles' volumes
KEY_VOLUME = "key-"  # before a role's name, under Compose
VOLUMES = "/keys"  # where the container that fills the roles' volumes has them
READABLE = 0o444  # by whichever user the one container that mounts the volume runs as
NOBODY_ID = 65534
NOBODY = f"{NOBODY_ID}:{NOBODY_ID}"
WORK = "/airbed"
RUNS = f"{WORK}/runs"
PROJECT = Path("/host/project")  # where the configure service sees the folder of the Compose file
SOCKET = "/var/run/docker.sock"
PYTHON = ("python", "-P", "-m")
SERVICES = (*PYTHON, "airbed.cli.services")
PROJECT_VARIABLE = "AIRBED_COMPOSE_PROJECT"
SEED_VARIABLE = "AIRBED_SEED"
SCENARIO_VARIABLE = "AIRBED_SCENARIO"  # the text of the orchestrator's scenario file
SUBNETS_VARIABLE = "AIRBED_SUBNETS"
DEFAULT_PREFIX = "10.213"
SUBNETS = 8192  # in the /16

NO_NEW_PRIVILEGES = "no-new-privileges:true"
NO_DNS = "127.0.0.1"  # the container itself, so that the engine passes no query on to the outside
# Without it the host has an address on each internal network, and two nodes could meet at a service there.
NO_GATEWAY = {"com.docker.network.bridge.inhibit_ipv4": "true"}
# SELinux keeps a container from the host's files unless they are relabelled, and from its socket even then.
NO_SELINUX_LABEL = "label=disable"
NO_FORWARDING = {"net.ipv4.ip_forward": "0"}
CHANGE_USER = ("SETUID", "SETGID")
_START_S = 3  # allowed for the start of each container
_MEMORY_STEP = 256 << 20
_LEAST_MEMORY = 32 << 20
_TRACES = 2 << 30  # the most that a run may trace, and a copy of that while it is saved
_SCORE = 1 << 30  # for the process of a user's score, whose libraries and arrays are its own choice
_FILE_COPIES = 8  # a file that is read whole may be compressed, in single precision, and is then rearranged


@dataclass(frozen=True)
class Bind:
    source: str
    target: str
    read_only: bool = False


@dataclass(frozen=True)
class Service:
    name: str
    command: tuple[str, ...]
    networks: tuple[str, ...]
    user: str = "0:0"
    capabilities: tuple[str, ...] = ()
    memory: int | None = None  # in bytes
    binds: tuple[Bind, ...] = ()
    sysctls: dict[str, str] = field(default_factory=dict)
    scratch: bool = False  # whether /tmp is writable
    environment: dict[str, str] = field(default_factory=dict)


class Topology:
    def __init__(self, plan: Plan, chosen_limits: bool = False) -> None:
        """With `chosen_limits`, memory is as the environment asks. Compose reads those variables itself."""
        self.nodes = plan.setup.nodes
        self.networks = (CONTROL, *self.nodes)
        self.scheme = None if plan.source.trusted else f"{KEYS}/{SCHEME}"  # where containers find a user's
        self._channel_file = plan.air_settings.file
        self._wait = "--wait", f"{min(plan.join_timeout_s + _START_S * len(self.nodes), 86_400):g}"
        self._memory = {AIR: _air_memory(plan)} | dict.fromkeys(self.nodes, plan.node_memory)
        if chosen_limits:
            self._memory = {
                role: chosen_memory(memory_variable(role), size) for role, size in self._memory.items()
            }

    def services(self, runs: Bind, air_on: Callable[[str], str]) -> list[Service]:
        """The air and the nodes. `runs` holds the run folder, and `air_on` gives its host on a network."""
        channels = (Bind(file.path, file.path, True),) if (file := self._channel_file) else ()
        air = Service(
            AIR,
            (*SERVICES, AIR, runs.target, "--keys", KEYS, "--bind", f"0.0.0.0:{DEFAULT_PORT}", *self._wait),
            self.networks,
            capabilities=CHANGE_USER,
            memory=self._memory[AIR],
            binds=(runs, *channels),
            sysctls=NO_FORWARDING,
            scratch=True,
        )
        return [air] + [
            Service(
                node,
                (*PYTHON, "nodes", node, *self._joining(air_on(node)), *self._wait),
                (node,),
                user=NOBODY,
                memory=self._memory[node],
            )
            for node in self.nodes
        ]

    def with_orchestrator(
        self,
        binds: tuple[Bind, ...],
        air_on: Callable[[str], str],
        environment: dict[str, str],
        flags: Sequence[str],
    ) -> list[Service]:
        """Every role, for a run that has no orchestrator on the host. The first of its `binds` is at RUNS.

        `flags` are for `airbed orchestrate`. The audit replays the scheme, so it gets no network or socket.
        """
        declared = {declaration.VARIABLE: f"{KEYS}/{DECLARATION}"} if self.scheme else {}
        as_owner = partial(Service, capabilities=CHANGE_USER, scratch=True)
        command = *SERVICES, ORCHESTRATOR, *self._joining(air_on(CONTROL)), *flags
        return [
            as_owner(ORCHESTRATOR, command, (CONTROL,), binds=binds, environment=environment | declared),
            as_owner(AUDIT, (*SERVICES, AUDIT, *self._wait), (), binds=binds[:1]),
            *self.services(binds[0], air_on),
        ]

    def _joining(self, air: str) -> tuple[str, ...]:
        scheme = ("--scheme", self.scheme) if self.scheme else ()
        return "--keys", KEYS, "--air", f"{air}:{DEFAULT_PORT}", *scheme


def _air_memory(plan: Plan) -> int:
    """A limit that no honest air meets. A node's own allows several times the whole network's batch."""
    size = 2 * plan.node_memory + 2 * MAX_FRAME_BYTES
    if not plan.source.trusted:
        size += _TRACES
    if any(file.users for file in plan.air_settings.score_files):
        size += _SCORE
    if plan.air_settings.file:
        with suppress(OSError):
            size += _FILE_COPIES * Path(plan.air_settings.file.path).stat().st_size
    return _MEMORY_STEP * math.ceil(size / _MEMORY_STEP)


def memory_variable(role: str) -> str:
    return "AIRBED_AIR_MEMORY" if role == AIR else "AIRBED_NODE_MEMORY"


def chosen_memory(variable: str, default: int) -> int:
    """The user's own limit in bytes, written as Compose takes it."""
    text = os.environ.get(variable)
    if not text:
        return default
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)([mg])b?", text.lower())
    size = int(float(match[1]) * 2 ** (20 if match[2] == "m" else 30)) if match else 0
    if size < _LEAST_MEMORY:
        raise BadInput(f"{variable} = {text!r} should be a size such as 512M or 2G, and at least 32M.")
    return size


@dataclass(frozen=True)
class Subnet:
    """Eight addresses for a network, since the engine's default pools hold only about 30 networks."""

    prefix: str  # the first two numbers of each address
    block: int

    def __str__(self) -> str:
        return f"{self._host(0)}/29"

    def address(self, service: str) -> str:
        """Fixed, so that a node needs no DNS and gets its address back after a partition."""
        return self._host(2 if service == AIR else 3)

    def _host(self, number: int) -> str:
        return f"{self.prefix}.{self.block // 32}.{self.block % 32 * 8 + number}"


def chosen_prefix() -> str:
    prefix = os.environ.get(SUBNETS_VARIABLE) or DEFAULT_PREFIX
    with suppress(ValueError):
        if IPv4Network(f"{prefix}.0.0/16").is_private and not prefix.startswith(("0.", "127.")):
            return prefix
    raise BadInput(
        f"{SUBNETS_VARIABLE} = {prefix!r} should be the first two numbers of a private range, "
        f"such as {DEFAULT_PREFIX}."
    )


def free_subnets(taken: Iterable[IPv4Network], needed: int) -> Iterator[Subnet]:
    """From the top of the range down, as Compose files fill it from the bottom. Then it raises BadInput."""
    prefix = chosen_prefix()
    whole = IPv4Network(f"{prefix}.0.0/16")
    near = [network for network in taken if network.overlaps(whole)]
    for block in reversed(range(SUBNETS)):
        subnet = Subnet(prefix, block)
        if not any(map(IPv4Network(str(subnet)).overlaps, near)):
            yield subnet
    raise BadInput(
        f"There are not {needed} free subnets in {prefix}.0.0/16. Remove unused networks "
        f"(`docker network ls`), or choose another range, such as {SUBNETS_VARIABLE}=10.214"
    )


def scheme_files(source: Source) -> dict[str, bytes]:
    """A copy of the scheme that loads as the original does, by file name."""
    return {SCHEME: source.text.encode()} | {str(DATA / name): data for name, data in source.files}


def new_token() -> bytes:
    return secrets.token_hex(8).encode()


def files_of(credentials: Credentials, scheme: Mapping[str, bytes]) -> dict[str, bytes]:
    """The files of one role's volume."""
    files = {f"{credentials.name}.key": credentials.dumps()}
    return files if credentials.name == AIR else files | dict(scheme)


def fill_volumes(
    nodes: Iterable[str], scheme: Mapping[str, bytes], inputs: Mapping[str, bytes], volumes: Path
) -> None:
    """Fill a folder per role in `volumes`, and leave nothing of an earlier run there.

    `inputs` are the files that only the orchestrator gets.
    """
    files = {role: files_of(credentials, scheme) for role, credentials in make_keys(nodes).items()}
    files[AUDIT] = {TOKEN: new_token()}
    files[ORCHESTRATOR] |= files[AUDIT] | dict(inputs)
    for role, own in files.items():
        for stale in (volumes / role).iterdir():
            shutil.rmtree(stale) if stale.is_dir() else stale.unlink()
        for name, data in own.items():
            path = volumes / role / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            path.chmod(READABLE)

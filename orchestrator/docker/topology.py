"""Which containers a run has, what each can reach, and their memory and addresses.

Compose, Swarm and the `docker` back end all build from this. Every service has a read-only root, no way to
gain privileges, no capability but those it lists, and its own keys alone at KEYS.
Each node has an internal network of the same name as itself.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Network
from pathlib import Path

from airlink.errors import BadInput
from airlink.names import AIR, ORCHESTRATOR
from airlink.sockets.addresses import DEFAULT_PORT
from airlink.wire.codec import MAX_FRAME_BYTES
from nodes.loading import declaration
from orchestrator.plan import Plan

CONTROL = "control"  # the network between the orchestrator and the air
LIVE_VIEW = "live-view"  # the orchestrator's alone. An internal network could not publish the page's port.
KEYS = "/run/secrets"
SCHEME = "scheme.py"  # a user's scheme, beside the key
DECLARATION = "declaration.json"  # of that scheme, beside the orchestrator's key
AUDIT = "audit"  # the service that audits a run whose orchestrator is in a container
DECLARE = "declare"  # the Compose service that writes the declaration, and its volume
TOKEN = "token"  # beside the keys of those two: the name of their ticket
TICKET = "ticket"  # the Compose volume that holds that ticket
TICKETS = "/ticket"  # where those two have it
KEY_SERVICE = "keys"  # the Compose service that fills the roles' volumes
KEY_VOLUME = "key-"  # before a role's name, under Compose
VOLUMES = "/keys"  # where the container that fills the roles' volumes has them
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
NODE_MEMORY_VARIABLE = "AIRBED_NODE_MEMORY"
AIR_MEMORY_VARIABLE = "AIRBED_AIR_MEMORY"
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


@dataclass(frozen=True)
class Topology:
    nodes: tuple[str, ...]
    node_memory: int
    air_memory: int
    scheme: str | None  # where the containers find a user's scheme
    channel_file: str | None
    wait_s: float

    @staticmethod
    def of(plan: Plan) -> "Topology":
        nodes = tuple(plan.setup.nodes)
        file = plan.air_settings.file
        wait_s = min(plan.join_timeout_s + _START_S * len(nodes), 86_400)
        scheme = None if plan.source.trusted else f"{KEYS}/{SCHEME}"
        memory = plan.node_memory, _air_memory(plan)
        return Topology(nodes, *memory, scheme, file.path if file else None, wait_s)

    def with_chosen_limits(self) -> "Topology":
        """With the memory that the environment asks for. Compose reads those variables itself."""
        return replace(
            self,
            node_memory=chosen_memory(NODE_MEMORY_VARIABLE, self.node_memory),
            air_memory=chosen_memory(AIR_MEMORY_VARIABLE, self.air_memory),
        )

    @property
    def networks(self) -> tuple[str, ...]:
        return (CONTROL, *self.nodes)

    def services(self, runs: Bind, air_on: Callable[[str], str]) -> list[Service]:
        """The air and the nodes. `runs` holds the run folder, and `air_on` gives its host on a network."""
        wait = "--wait", f"{self.wait_s:g}"
        channels = (Bind(self.channel_file, self.channel_file, True),) if self.channel_file else ()
        air = Service(
            AIR,
            (*SERVICES, AIR, runs.target, "--keys", KEYS, "--bind", f"0.0.0.0:{DEFAULT_PORT}", *wait),
            self.networks,
            capabilities=CHANGE_USER,
            memory=self.air_memory,
            binds=(runs, *channels),
            sysctls=NO_FORWARDING,
            scratch=True,
        )
        return [air] + [
            Service(
                node,
                (*PYTHON, "nodes", node, *self._joining(air_on(node)), *wait),
                (node,),
                user=NOBODY,
                memory=self.node_memory,
            )
            for node in self.nodes
        ]

    def orchestrator(self, binds: tuple[Bind, ...], air: str, scenario: str, flags: Sequence[str]) -> Service:
        """For a run that has no orchestrator on the host. One of `binds` is at RUNS.

        `scenario` is the text of its scenario file, and `flags` are for `airbed orchestrate`.
        """
        declared = {declaration.VARIABLE: f"{KEYS}/{DECLARATION}"} if self.scheme else {}
        return Service(
            ORCHESTRATOR,
            (*SERVICES, ORCHESTRATOR, *self._joining(air), *flags),
            (CONTROL,),
            capabilities=CHANGE_USER,
            binds=binds,
            scratch=True,
            environment={SCENARIO_VARIABLE: scenario} | declared,
        )

    def audit(self, runs: Bind) -> Service:
        """It replays the scheme, so it has no network, no key and no socket."""
        command = *SERVICES, AUDIT, "--wait", f"{self.wait_s:g}"
        return Service(AUDIT, command, (), capabilities=CHANGE_USER, binds=(runs,), scratch=True)

    def _joining(self, air: str) -> tuple[str, ...]:
        scheme = ("--scheme", self.scheme) if self.scheme else ()
        return "--keys", KEYS, "--air", f"{air}:{DEFAULT_PORT}", *scheme


def _air_memory(plan: Plan) -> int:
    """A limit that no honest air meets. A node's own allows several times the whole network's batch."""
    size = 2 * plan.node_memory + 2 * MAX_FRAME_BYTES
    if not plan.source.trusted:
        size += _TRACES
    if plan.air_settings.file:
        with suppress(OSError):
            size += _FILE_COPIES * Path(plan.air_settings.file.path).stat().st_size
    return _MEMORY_STEP * math.ceil(size / _MEMORY_STEP)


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


def free_subnets(prefix: str, taken: Iterable[IPv4Network]) -> Iterator[Subnet]:
    """From the top of the range down, because Compose files fill it from the bottom."""
    whole = IPv4Network(f"{prefix}.0.0/16")
    near = [network for network in taken if network.overlaps(whole)]
    for block in reversed(range(SUBNETS)):
        subnet = Subnet(prefix, block)
        if not any(map(IPv4Network(str(subnet)).overlaps, near)):
            yield subnet


def no_subnets_message(prefix: str, needed: int) -> str:
    return (
        f"There are not {needed} free subnets in {prefix}.0.0/16. Remove unused networks "
        f"(`docker network ls`), or choose another range, such as {SUBNETS_VARIABLE}=10.214"
    )

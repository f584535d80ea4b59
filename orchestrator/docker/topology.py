"""Which containers a run has, and what each can reach. Compose, Swarm and the SDK all build from this.

Every service has a read-only root, no way to gain privileges, no capability but those it lists,
and its own keys alone at KEYS. Each node has an internal network of the same name as itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from airlink.names import AIR, ORCHESTRATOR
from airlink.sockets.addresses import DEFAULT_PORT
from nodes.loading import declaration
from orchestrator.docker import limits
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
ENTRY = (*PYTHON, "orchestrator.docker.entry")
SERVICES = (*PYTHON, "airbed.cli.services")
PROJECT_VARIABLE = "AIRBED_COMPOSE_PROJECT"
SEED_VARIABLE = "AIRBED_SEED"

NO_NEW_PRIVILEGES = "no-new-privileges:true"
NO_DNS = "127.0.0.1"  # the container itself, so that the engine passes no query on to the outside
# Without it the host has an address on each internal network, and two nodes could meet at a service there.
NO_GATEWAY = {"com.docker.network.bridge.inhibit_ipv4": "true"}
# SELinux keeps a container from the host's files unless they are relabelled, and from its socket even then.
NO_SELINUX_LABEL = "label=disable"
NO_FORWARDING = {"net.ipv4.ip_forward": "0"}
CHANGE_USER = ("SETUID", "SETGID")
_START_S = 3  # allowed for the start of each container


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
        scheme = None if plan.built_in else f"{KEYS}/{SCHEME}"
        memory = plan.node_memory, limits.air_memory(plan)
        return Topology(nodes, *memory, scheme, file.path if file else None, wait_s)

    def with_chosen_limits(self) -> "Topology":
        """With the memory that the environment asks for. Compose reads those variables itself."""
        return replace(
            self,
            node_memory=limits.chosen(limits.NODE_VARIABLE, self.node_memory),
            air_memory=limits.chosen(limits.AIR_VARIABLE, self.air_memory),
        )

    @property
    def networks(self) -> tuple[str, ...]:
        return (CONTROL, *self.nodes)

    def services(self, runs: Bind, air_on: Callable[[str], str]) -> list[Service]:
        """The air and the nodes. `runs` holds the run folder, and `air_on` gives its host on a network."""
        wait = "--wait", f"{self.wait_s:g}"
        channels = (Bind(self.channel_file, self.channel_file, True),) if self.channel_file else ()
        serve = "air", "--keys", KEYS, "--bind", f"0.0.0.0:{DEFAULT_PORT}", *wait
        air = Service(
            AIR,
            (*ENTRY, "as-owner", runs.target, *serve),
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

    def orchestrator(self, binds: tuple[Bind, ...], air: str, arguments: Sequence[str]) -> Service:
        """For a run that has no orchestrator on the host. One of `binds` is at RUNS."""
        command = *ENTRY, "as-owner", RUNS, "orchestrate", *self._joining(air), *arguments
        return Service(
            ORCHESTRATOR,
            command,
            (CONTROL,),
            capabilities=CHANGE_USER,
            binds=binds,
            scratch=True,
            environment={declaration.VARIABLE: f"{KEYS}/{DECLARATION}"} if self.scheme else {},
        )

    def audit(self, runs: Bind) -> Service:
        """It replays the scheme, so it has no network, no key and no socket."""
        command = *SERVICES, AUDIT, "--wait", f"{self.wait_s:g}"
        return Service(AUDIT, command, (), capabilities=CHANGE_USER, binds=(runs,), scratch=True)

    def _joining(self, air: str) -> tuple[str, ...]:
        scheme = ("--scheme", self.scheme) if self.scheme else ()
        return "--keys", KEYS, "--air", f"{air}:{DEFAULT_PORT}", *scheme

"""One container for the air and for each node, with faults that the engine carries out."""

import json
import math
import secrets
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from ipaddress import IPv4Network
from itertools import islice
from pathlib import Path
from typing import Any

import docker
import psutil
from docker.errors import APIError
from docker.types import IPAMConfig, IPAMPool, Mount

from airlink.errors import BadInput, RunFailed
from airlink.host.files import write_text
from airlink.names import AIR, CONTAINER, ORCHESTRATOR
from airlink.sockets.addresses import DEFAULT_PORT
from airlink.sockets.keys import Credentials, make_keys
from airlink.states import FaultKind
from airlink.wire.control import Admit
from orchestrator.docker import client, evidence, topology
from orchestrator.docker.cleanup_process import cleanup_process
from orchestrator.docker.client import ROLE_LABEL, RUN_LABEL, Item, Result, asked_to, connect, each
from orchestrator.docker.fleet import Fleet, remove_leftovers
from orchestrator.docker.image import archive, ensure_image
from orchestrator.docker.topology import CONTROL, VOLUMES, Bind, Service, Subnet, Topology
from orchestrator.docker.volumes import READABLE, files_of, scheme_files
from orchestrator.launchers.remote import Remote
from orchestrator.plan import Plan

_LEAST_WAVE = 8
_ARCHIVE_BYTES = 32 << 20  # each node has a copy of the data files, so they go in several


class _OnEngine(Remote):
    can_kill = True
    wall = (CONTAINER,)
    _api: docker.APIClient
    _fleet: Fleet | None = None

    def _watch(self, labels: list[str], role_label: str, plan: Plan, folder: Path) -> None:
        self._folder = folder
        self._fleet = Fleet(self._api, labels, role_label, [AIR, *plan.setup.nodes], folder / "logs")

    def _dismiss(self) -> None:
        if self._fleet:
            with suppress(RunFailed), asked_to("end the run"):  # the results count for more than the logs
                self._fleet.dismiss()

    def _slowly(self, what: str, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        with asked_to(what):
            return each(work, items, self.keep_alive)

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        assert self._fleet
        self._slowly(f"{how} a node", partial(self._fleet.apply, how), nodes)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        assert self._fleet
        self._slowly(f"end a {how} fault", partial(self._fleet.undo, how), nodes)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        with asked_to("list the containers"):
            return self._fleet.exit_message(nodes) if self._fleet else None

    def air_failure(self) -> str | None:
        return self.failure_of((AIR,))

    def all_joined(self) -> None:
        assert self._fleet
        (found,) = self._slowly("inspect the run", partial(evidence.gather, self._api), [self._fleet.ids])
        write_text(self._folder / "containers.json", json.dumps(found, indent=1) + "\n")


class Containers(_OnEngine):
    """Makes its own containers, and leaves none."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan = plan
        self._folder = folder
        self._design = Topology.of(plan).with_chosen_limits()
        self._unstarted = list(plan.setup.nodes)
        self._keys = make_keys(plan.setup.nodes)
        super().__init__("", self._keys[ORCHESTRATOR], plan.join_timeout_s, plan.air_settings.timeout_s)

    @classmethod
    def preflight(cls, plan: Plan) -> None:
        Topology.of(plan).with_chosen_limits()
        with connect() as api, asked_to("prepare the run"):
            _subnets_for(api, len(plan.setup.nodes) + 1)
            ensure_image(api)

    def launch(self) -> None:
        plan = self._plan
        run = secrets.token_hex(4)
        scheme = {} if plan.source.trusted else scheme_files(plan.source)
        volumes = {role: files_of(self._keys[role], scheme) for role in (AIR, *plan.setup.nodes)}
        self._api = self.cleanup.enter_context(connect())
        with asked_to("start the run"):
            deployment = _Deployment(self._api, run, ensure_image(self._api))
            self.cleanup.enter_context(cleanup_process(run))
            self.address = deployment.start(self._design, str(self._folder.resolve()), volumes)
            self._watch([f"{RUN_LABEL}={run}"], ROLE_LABEL, plan, self._folder)
        self.cleanup.callback(self._dismiss)
        super().launch()

    def send_ahead(self, request: object) -> None:
        """Each time the conductor asks who has joined, more nodes are started. So it can count them aloud."""
        if isinstance(request, Admit) and self._unstarted:
            assert self._fleet
            share = 2 * request.wait_s / self._plan.join_timeout_s  # all within half of its patience
            size = max(_LEAST_WAVE, math.ceil(share * len(self._plan.setup.nodes)))
            wave = self._unstarted[:size]
            self._unstarted = self._unstarted[size:]
            self._slowly("start the nodes", self._api.start, [self._fleet.ids[node] for node in wave])
        super().send_ahead(request)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        return super().failure_of(tuple(node for node in nodes if node not in self._unstarted))


class Composed(_OnEngine):
    """An orchestrator that is itself a service of the Compose project which it watches."""

    def __init__(
        self, project: str, address: str, credentials: Credentials, join_timeout_s: float, timeout_s: float
    ) -> None:
        super().__init__(address, credentials, join_timeout_s, timeout_s)
        self._project = project
        self._labels = [f"com.docker.compose.project={project}", "com.docker.compose.oneoff=False"]

    def launch(self) -> None:
        last = self.cleanup.enter_context(ExitStack())
        super().launch()  # first, so that the air dismisses the nodes if there is no engine
        self._api = last.enter_context(connect())
        last.callback(self._dismiss)

    def published(self, port: int) -> int:
        labels = [*self._labels, f"com.docker.compose.service={ORCHESTRATOR}"]
        with asked_to("list the containers"):
            found = self._api.containers(filters={"label": labels})
        for entry in (entry for one in found for entry in one["Ports"] or ()):
            if entry["PrivatePort"] == port and entry.get("PublicPort"):
                return int(entry["PublicPort"])
        raise RunFailed("The port of the live view is not published. Write the Compose file with --live.")

    def attach(self, plan: Plan, folder: Path) -> None:
        watch = partial(self._watch, self._labels, "com.docker.compose.service", plan)
        self._slowly("list the containers", watch, [folder])
        tidy = partial(remove_leftovers, self._api, self._project)
        self._slowly("remove what an earlier network has left", tidy, [plan])


def _subnets_for(api: docker.APIClient, needed: int) -> Iterator[Subnet]:
    """Those that neither the engine nor this machine uses. Raises BadInput if they are too few."""
    prefix = topology.chosen_prefix()
    taken = [pool.get("Subnet", "") for found in api.networks() for pool in found["IPAM"]["Config"] or ()]
    for addresses in psutil.net_if_addrs().values():
        taken += [f"{a.address}/{a.netmask or 32}" for a in addresses if a.family == socket.AF_INET]
    networks = [IPv4Network(text, strict=False) for text in taken if text and ":" not in text]
    if len(list(islice(topology.free_subnets(prefix, networks), needed))) < needed:
        raise BadInput(topology.no_subnets_message(prefix, needed))
    return topology.free_subnets(prefix, networks)


class _Deployment:
    """Makes a topology's networks, volumes and containers, with the label that the cleanup process seeks."""

    def __init__(self, api: docker.APIClient, run: str, image: str) -> None:
        self._api = api
        self._run = run
        self._image = image
        self._labels = {RUN_LABEL: run}
        self._subnets: dict[str, Subnet] = {}
        self._bridge_options = topology.NO_GATEWAY if client.takes_no_gateway(api) else None

    def start(self, design: Topology, folder: str, volumes: dict[str, dict[str, bytes]]) -> str:
        """Make every container, with its role's files, and start the air. Returns the air's address."""
        free = _subnets_for(self._api, len(design.networks))
        for network in design.networks:
            self._subnets[network] = self._network(network, free, len(design.networks))
        self._volumes(volumes)
        services = design.services(Bind(folder, folder), lambda name: self._subnets[name].address(AIR))
        each(self._container, services)
        self._api.start(self._name(AIR))
        if not (published := self._api.port(self._name(AIR), DEFAULT_PORT)):
            raise RunFailed("The air's container has ended as soon as it started.")
        return f"127.0.0.1:{published[0]['HostPort']}"

    def _name(self, role: str) -> str:
        return f"airbed-{self._run}-{role}"

    def _network(self, name: str, free: Iterable[Subnet], needed: int) -> Subnet:
        internal = name != CONTROL  # an internal network cannot publish the air's port on loopback
        for subnet in free:
            try:
                self._api.create_network(
                    self._name(name),
                    driver="bridge",
                    options=self._bridge_options if internal else None,
                    ipam=IPAMConfig(pool_configs=[IPAMPool(str(subnet))]),
                    internal=internal,
                    labels=self._labels,
                )
                return subnet
            except APIError as error:
                if "overlap" not in str(error.explanation):  # else another run has just taken it
                    raise
        raise BadInput(topology.no_subnets_message(topology.chosen_prefix(), needed))

    def _volumes(self, volumes: dict[str, dict[str, bytes]]) -> None:
        """The engine writes into a volume only through a container, which need not run."""
        api = self._api
        each(lambda role: api.create_volume(self._name(role), labels=self._labels), volumes)
        mounts = [Mount(f"{VOLUMES}/{role}", self._name(role)) for role in volumes]
        config = api.create_host_config(mounts=mounts, network_mode="none")
        helper = api.create_container(self._image, labels=self._labels, host_config=config)["Id"]
        files: dict[str, bytes] = {}
        for number, (role, own) in enumerate(volumes.items(), 1):
            files |= {f"{role}/{name}": data for name, data in own.items()}
            if number == len(volumes) or sum(map(len, files.values())) > _ARCHIVE_BYTES:
                api.put_archive(helper, VOLUMES, archive(files, READABLE))
                files = {}
        api.remove_container(helper)

    def _container(self, service: Service) -> None:
        api = self._api
        name = self._name(service.name)
        (first, *others) = service.networks
        addresses = {network: self._subnets[network].address(service.name) for network in service.networks}
        mounts = [Mount(topology.KEYS, name, read_only=True)]
        mounts += [Mount(bind.target, bind.source, "bind", bind.read_only) for bind in service.binds]
        ports: dict[Any, Any] = {DEFAULT_PORT: ("127.0.0.1",)} if service.name == AIR else {}
        config = api.create_host_config(
            mounts=mounts,
            network_mode=self._name(first),
            port_bindings=ports,
            read_only=True,
            cap_drop=["ALL"],
            cap_add=list(service.capabilities),
            security_opt=[
                topology.NO_NEW_PRIVILEGES,
                *([topology.NO_SELINUX_LABEL] if service.binds else ()),
            ],
            dns=[topology.NO_DNS],
            mem_limit=service.memory,
            sysctls=service.sysctls,
            tmpfs={"/tmp": ""} if service.scratch else None,
        )
        endpoints: Any = {self._name(first): api.create_endpoint_config(ipv4_address=addresses[first])}
        api.create_container(
            self._image,
            list(service.command),
            name=name,
            user=service.user,
            ports=list(ports),
            labels=self._labels | {ROLE_LABEL: service.name},
            host_config=config,
            networking_config=api.create_networking_config(endpoints),
            use_config_proxy=False,
        )
        for network in others:
            api.connect_container_to_network(name, self._name(network), ipv4_address=addresses[network])

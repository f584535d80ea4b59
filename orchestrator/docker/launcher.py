"""One container for the air and for each node, with faults that the engine carries out."""

import math
import secrets
import socket
from contextlib import ExitStack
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
from airlink.host.resources import in_bytes
from airlink.names import AIR, ORCHESTRATOR
from airlink.sockets.addresses import DEFAULT_PORT
from airlink.sockets.keys import Credentials, make_keys
from airlink.wire.control import Admit
from orchestrator.docker import topology
from orchestrator.docker.cleanup_process import cleanup_process
from orchestrator.docker.client import ROLE_LABEL, RUN_LABEL, asked_to, connect, each, takes_no_gateway
from orchestrator.docker.fleet import COMPOSE, Fleet, remove_leftovers
from orchestrator.docker.image import archive, ensure_image
from orchestrator.docker.topology import CONTROL, VOLUMES, Bind, Service, Subnet, Topology
from orchestrator.plan import Plan

_LEAST_WAVE = 8
_ARCHIVE_BYTES = 32 << 20  # each node has a copy of the data files, so they go in several


class Containers(Fleet):
    """Makes its own containers, and leaves none."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan = plan
        self._folder = folder
        self._design = Topology(plan, chosen_limits=True)
        self._run = secrets.token_hex(4)
        self._mark = {RUN_LABEL: self._run}  # by which the cleanup process finds all that is made
        self._unstarted = list(plan.setup.nodes)
        self._keys = make_keys(plan.setup.nodes)
        super().__init__("", self._keys[ORCHESTRATOR], plan.join_timeout_s, plan.air_settings.timeout_s)

    @classmethod
    def preflight(cls, plan: Plan) -> None:
        needed = len(Topology(plan, chosen_limits=True).networks)
        with connect() as api, asked_to("prepare the run"):
            list(islice(topology.free_subnets(_networks_in_use(api), needed), needed))  # or BadInput
            memory = plan.air_bytes + plan.node_bytes * len(plan.setup.nodes)
            if memory > (room := api.info()["MemTotal"]):  # it may be a virtual machine
                raise BadInput(
                    f"This run needs about {in_bytes(memory)} of memory, and the Docker engine has "
                    f"{in_bytes(room)}. Give it more, or use fewer nodes or a smaller --batch."
                )
            ensure_image(api)

    def launch(self) -> None:
        self._api = api = self.cleanup.enter_context(connect())
        folder = str(self._folder.resolve())
        with asked_to("start the run"):
            self._image = ensure_image(api)
            self.cleanup.enter_context(cleanup_process(self._run))
            self._subnets = self._make_networks()
            self._make_volumes()
            services = self._design.services(
                Bind(folder, folder), lambda name: self._subnets[name].address(AIR)
            )
            each(self._make_container, services)
            api.start(self._name(AIR))
            if not (published := api.port(self._name(AIR), DEFAULT_PORT)):
                raise RunFailed("The air's container has ended as soon as it started.")
            self.address = f"127.0.0.1:{published[0]['HostPort']}"
            self._watch([f"{RUN_LABEL}={self._run}"], ROLE_LABEL, self._plan, self._folder)
        self.cleanup.callback(self._dismiss)
        super().launch()

    def send_ahead(self, request: object) -> None:
        """Each time the conductor asks who has joined, more nodes are started. So it can count them aloud."""
        if isinstance(request, Admit) and self._unstarted:
            share = 2 * request.wait_s / self._plan.join_timeout_s  # all within half of its patience
            size = max(_LEAST_WAVE, math.ceil(share * len(self._plan.setup.nodes)))
            wave = self._unstarted[:size]
            self._unstarted = self._unstarted[size:]
            self._slowly("start the nodes", self._api.start, [self._ids[node] for node in wave])
        super().send_ahead(request)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        return super().failure_of(tuple(node for node in nodes if node not in self._unstarted))

    def _name(self, role: str) -> str:
        return f"airbed-{self._run}-{role}"

    def _make_networks(self) -> dict[str, Subnet]:
        names = self._design.networks
        free = topology.free_subnets(_networks_in_use(self._api), len(names))
        options = topology.NO_GATEWAY if takes_no_gateway(self._api) else None
        subnets: dict[str, Subnet] = {}
        for name in names:
            internal = name != CONTROL  # an internal network cannot publish the air's port on loopback
            while name not in subnets:
                subnet = next(free)
                try:
                    self._api.create_network(
                        self._name(name),
                        driver="bridge",
                        options=options if internal else None,
                        ipam=IPAMConfig(pool_configs=[IPAMPool(str(subnet))]),
                        internal=internal,
                        labels=self._mark,
                    )
                    subnets[name] = subnet
                except APIError as error:
                    if "overlap" not in str(error.explanation):  # else another run has just taken it
                        raise
        return subnets

    def _make_volumes(self) -> None:
        """The engine writes into a volume only through a container, which need not run."""
        api = self._api
        scheme = {} if self._plan.source.trusted else topology.scheme_files(self._plan.source)
        volumes = {role: topology.files_of(self._keys[role], scheme) for role in (AIR, *self._design.nodes)}
        each(lambda role: api.create_volume(self._name(role), labels=self._mark), volumes)
        mounts = [Mount(f"{VOLUMES}/{role}", self._name(role)) for role in volumes]
        config = api.create_host_config(mounts=mounts, network_mode="none")
        helper = api.create_container(self._image, labels=self._mark, host_config=config)["Id"]
        files: dict[str, bytes] = {}
        for number, (role, own) in enumerate(volumes.items(), 1):
            files |= {f"{role}/{name}": data for name, data in own.items()}
            if number == len(volumes) or sum(map(len, files.values())) > _ARCHIVE_BYTES:
                api.put_archive(helper, VOLUMES, archive(files, topology.READABLE))
                files = {}
        api.remove_container(helper)

    def _make_container(self, service: Service) -> None:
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
            labels=self._mark | {ROLE_LABEL: service.name},
            host_config=config,
            networking_config=api.create_networking_config(endpoints),
            use_config_proxy=False,
        )
        for network in others:
            api.connect_container_to_network(name, self._name(network), ipv4_address=addresses[network])


class Composed(Fleet):
    """An orchestrator that is itself a service of the Compose project which it watches."""

    def __init__(
        self, project: str, address: str, credentials: Credentials, join_timeout_s: float, timeout_s: float
    ) -> None:
        super().__init__(address, credentials, join_timeout_s, timeout_s)
        self._project = project
        self._labels = [f"{COMPOSE}.project={project}", f"{COMPOSE}.oneoff=False"]

    def launch(self) -> None:
        last = self.cleanup.enter_context(ExitStack())
        super().launch()  # first, so that the air dismisses the nodes if there is no engine
        self._api = last.enter_context(connect())
        last.callback(self._dismiss)

    def published(self, port: int) -> int:
        labels = [*self._labels, f"{COMPOSE}.service={ORCHESTRATOR}"]
        with asked_to("list the containers"):
            found = self._api.containers(filters={"label": labels})
        for entry in (entry for one in found for entry in one["Ports"] or ()):
            if entry["PrivatePort"] == port and entry.get("PublicPort"):
                return int(entry["PublicPort"])
        raise RunFailed("The port of the live view is not published. Write the Compose file with --live.")

    def attach(self, plan: Plan, folder: Path) -> None:
        watch = partial(self._watch, self._labels, f"{COMPOSE}.service", plan)
        self._slowly("list the containers", watch, [folder])
        tidy = partial(remove_leftovers, self._api, self._project)
        self._slowly("remove what an earlier network has left", tidy, [plan])


def _networks_in_use(api: docker.APIClient) -> list[IPv4Network]:
    """By the engine or by this machine."""
    taken = [pool.get("Subnet", "") for found in api.networks() for pool in found["IPAM"]["Config"] or ()]
    for addresses in psutil.net_if_addrs().values():
        taken += [f"{a.address}/{a.netmask or 32}" for a in addresses if a.family == socket.AF_INET]
    return [IPv4Network(text, strict=False) for text in taken if text and ":" not in text]

"""Making a topology's networks, volumes and containers through the SDK."""

import socket
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network
from itertools import islice
from typing import Any

import docker
import psutil
from docker.errors import APIError
from docker.types import IPAMConfig, IPAMPool, Mount

from airlink.errors import BadInput, RunFailed
from airlink.names import AIR
from airlink.sockets.addresses import DEFAULT_PORT
from orchestrator.docker import topology
from orchestrator.docker.client import ROLE_LABEL, RUN_LABEL, each, takes_no_gateway
from orchestrator.docker.image import archive
from orchestrator.docker.shares import READABLE
from orchestrator.docker.subnets import Subnet, chosen_prefix, free_subnets, none_free
from orchestrator.docker.topology import CONTROL, VOLUMES, Bind, Service, Topology

_ARCHIVE_BYTES = 32 << 20  # each node has a copy of the data files, so they go in several


def subnets_for(api: docker.APIClient, needed: int) -> Iterator[Subnet]:
    """Those that neither the engine nor this machine uses. Raises BadInput if they are too few."""
    prefix = chosen_prefix()
    taken = [pool.get("Subnet", "") for found in api.networks() for pool in found["IPAM"]["Config"] or ()]
    for addresses in psutil.net_if_addrs().values():
        taken += [f"{a.address}/{a.netmask or 32}" for a in addresses if a.family == socket.AF_INET]
    networks = [IPv4Network(text, strict=False) for text in taken if text and ":" not in text]
    if len(list(islice(free_subnets(prefix, networks), needed))) < needed:
        raise BadInput(none_free(prefix, needed))
    return free_subnets(prefix, networks)


class Deployment:
    """All that it makes has the run's label, by which the cleanup process removes it."""

    def __init__(self, api: docker.APIClient, run: str, image: str) -> None:
        self._api = api
        self._run = run
        self._image = image
        self._labels = {RUN_LABEL: run}
        self._subnets: dict[str, Subnet] = {}
        self._bridge_options = topology.NO_GATEWAY if takes_no_gateway(api) else None

    def start(self, design: Topology, folder: str, shares: dict[str, dict[str, bytes]]) -> str:
        """Make every container, with its role's files, and start the air. Returns the air's address."""
        free = subnets_for(self._api, len(design.networks))
        for network in design.networks:
            self._subnets[network] = self._network(network, free, len(design.networks))
        self._volumes(shares)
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
        raise BadInput(none_free(chosen_prefix(), needed))

    def _volumes(self, shares: dict[str, dict[str, bytes]]) -> None:
        """The engine writes into a volume only through a container, which need not run."""
        api = self._api
        each(lambda role: api.create_volume(self._name(role), labels=self._labels), shares)
        mounts = [Mount(f"{VOLUMES}/{role}", self._name(role)) for role in shares]
        config = api.create_host_config(mounts=mounts, network_mode="none")
        porter = api.create_container(self._image, labels=self._labels, host_config=config)["Id"]
        files: dict[str, bytes] = {}
        for number, (role, share) in enumerate(shares.items(), 1):
            files |= {f"{role}/{name}": data for name, data in share.items()}
            if number == len(shares) or sum(map(len, files.values())) > _ARCHIVE_BYTES:
                api.put_archive(porter, VOLUMES, archive(files, READABLE))
                files = {}
        api.remove_container(porter)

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

"""A run as a Compose file."""

import os
from pathlib import Path

from airbed.config.job import Job
from airbed.deploy import render
from airbed.deploy.arguments import arguments_of
from airbed.deploy.render import MERGE, Table, Verbatim
from airlink.errors import BadInput
from airlink.host.files import cannot_write, write_text
from airlink.names import AIR, BS, CPU, ORCHESTRATOR, index_of, role_of
from nodes.loading import data_files, declaration
from nodes.loading.catalogue import Source
from orchestrator.docker import image, limits, shares, subnets, topology
from orchestrator.docker.subnets import Subnet
from orchestrator.docker.topology import (
    AUDIT,
    CONTROL,
    DECLARE,
    KEY_VOLUME,
    RUNS,
    SOCKET,
    VOLUMES,
    Bind,
    Service,
    Topology,
)

PROJECT = Path("/host/project")  # where the configure service sees the folder of the Compose file
_FIRST_LINE = "Written by `airbed compose`, which may overwrite it."
_HEADER = f"""{_FIRST_LINE}

  docker compose up               runs and audits it, and leaves the results in ./runs/latest
  docker compose run --rm audit   does the same, and exits with the status of the run and the audit
  docker compose down -v          removes the containers, networks and keys

Each node has its own key, and a network that it shares with the air alone."""
_CONFIGURE_HELP = """
For another network: docker compose run --rm configure --bs 16 --ues 10
To come back:        docker compose run --rm configure --reset"""
_PREFIX = f"${{{subnets.VARIABLE}:-{subnets.DEFAULT}}}"
_KEYS = "keys"
_CONFIGURE = "configure"
_SCHEME = Path("/scheme", topology.SCHEME)
_DECLARED = Path("/declared", topology.DECLARATION)
_DONE = {"condition": "service_completed_successfully"}
_STARTED = {"condition": "service_started"}
_MOST_OF_A_KIND = subnets.BLOCKS // 2 - 1


def compose_file(job: Job, seed: int | None, context: str = ".", fair: bool = False) -> str:
    """`seed` is the user's own, if any, and `context` the folder that the image is built from."""
    return render.dump(header(context), document(job, seed, context, fair))


def header(context: str) -> str:
    return _HEADER + (_CONFIGURE_HELP if context == "." else "")


def document(job: Job, seed: int | None, context: str, fair: bool) -> Table:
    design = Topology.of(job.plan)
    runs = Bind("./runs", RUNS)
    if max(job.plan.setup.bs, job.plan.setup.ues) > _MOST_OF_A_KIND:
        raise BadInput(f"A Compose file has subnets for {_MOST_OF_A_KIND} BSs and as many UEs, and no more.")
    socket = Bind(_variable("AIRBED_DOCKER_SOCKET", SOCKET), SOCKET)
    orchestrator = design.orchestrator((runs, socket), _air_on(CONTROL), arguments_of(job, fair))
    shared = render.hardened(Verbatim("${COMPOSE_PROJECT_NAME}-airbed"))
    shared |= {"pull_policy": "never", "security_opt": [topology.NO_NEW_PRIVILEGES]}
    roles = {
        one.name: _service(one, shared)
        for one in (orchestrator, design.audit(runs), *design.services(runs, _air_on))
    }
    roles[ORCHESTRATOR]["environment"] = orchestrator.environment | {
        topology.PROJECT_VARIABLE: Verbatim("${COMPOSE_PROJECT_NAME}"),
        topology.SEED_VARIABLE: _variable(topology.SEED_VARIABLE, "" if seed is None else str(seed)),
    }
    # The air comes first, and counts the nodes as they join. The orchestrator comes after them all, so that
    # it never takes a late node for a dead one.
    for node in design.nodes:
        roles[node]["depends_on"][AIR] = _STARTED
    roles[ORCHESTRATOR]["depends_on"] = [AIR, *design.nodes]
    roles[AUDIT]["depends_on"] = [ORCHESTRATOR]

    services = {_KEYS: _key_service(job, list(roles), shared) | _build(context)}
    volumes: Table = {f"{KEY_VOLUME}{role}": {} for role in roles}
    if design.scheme:
        services[DECLARE] = _declare_service(job, shared)
        volumes[DECLARE] = {}
    if context == ".":
        services[_CONFIGURE] = _configure_service(shared) | _build(context)
    return {
        "x-hardened": shared,
        "services": services | roles,
        "networks": {name: _network(name) for name in design.networks},
        "volumes": volumes,
    }


def write_compose(job: Job, seed: int | None, out: Path, fair: bool = False) -> None:
    """Outside a checkout, the sources of the image go into a folder beside the file."""
    try:
        if not may_overwrite(out):
            raise BadInput(f"{out} is in the way, and Airbed did not write it. Choose another --out.")
        in_checkout = all((out.parent / name).exists() for name in ("Dockerfile", *image.PACKAGES))
        context = out.with_name(f"{out.stem}.image")
        text = compose_file(job, seed, "." if in_checkout else f"./{context.name}", fair)
        if not in_checkout:
            render.write_context(context)
        (out.parent / "runs").mkdir(exist_ok=True)  # else the engine would make it, and root own it
    except OSError as error:
        raise cannot_write(out, error) from None
    write_text(out, text)


def may_overwrite(path: Path) -> bool:
    return not path.exists() or (path.is_file() and path.read_bytes().startswith(f"# {_FIRST_LINE}".encode()))


def _variable(name: str, default: str) -> Verbatim:
    return Verbatim(f"${{{name}:-{default}}}")


def _subnet(network: str) -> Subnet:
    """It depends on the name alone, so that a file of another size can take over a project's networks."""
    if network in (CONTROL, CPU):
        return Subnet(_PREFIX, int(network == CPU))
    return Subnet(_PREFIX, 2 * index_of(network) + (2 if role_of(network) == BS else 3))


def _air_on(network: str) -> str:
    return _subnet(network).address(AIR)


def _network(name: str) -> Table:
    pool = {"subnet": Verbatim(_subnet(name))}
    return {"internal": True, "driver_opts": topology.NO_GATEWAY, "ipam": {"config": [pool]}}


def _bind(mount: Bind) -> Table:
    """Some versions of Compose would make an empty folder for a missing file, unless they are told not to."""
    table = render.bind(mount) | {"bind": {"create_host_path": mount.target == RUNS}}
    if (path := Path(os.path.normpath(mount.source))).is_relative_to(PROJECT):
        table["source"] = f"./{path.relative_to(PROJECT)}"
    return table


def _service(one: Service, shared: Table) -> Table:
    table = render.service(one, shared, _bind)
    address = one.command.index("--air") + 1 if "--air" in one.command else None
    table["command"] = [Verbatim(word) if at == address else word for at, word in enumerate(one.command)]
    table["volumes"] = [f"{KEY_VOLUME}{one.name}:{topology.KEYS}:ro", *table.get("volumes", ())]
    if one.networks:
        table["networks"] = {
            name: {"ipv4_address": Verbatim(_subnet(name).address(one.name))} for name in one.networks
        }
    else:
        table["network_mode"] = "none"
    table["depends_on"] = {_KEYS: _DONE}
    if one.memory:
        variable = limits.AIR_VARIABLE if one.name == AIR else limits.NODE_VARIABLE
        table["mem_limit"] = _variable(variable, render.megabytes(one.memory))
    return table


def _build(context: str) -> Table:
    """For the services that can come first. The image is for all."""
    in_checkout = context == "."
    arguments = {
        "BASE_IMAGE": _variable(
            image.BASE_VARIABLE, image.DEFAULT_BASE if in_checkout else image.base_image()
        ),
        "PACKAGES": _variable(image.EXTRA_VARIABLE, "" if in_checkout else image.extra_packages()),
    }
    return {"build": {"context": context, "args": arguments}, "pull_policy": "build"}


def _scheme_binds(source: Source) -> list[Table]:
    """Its file, and each of its others where a copy has them."""
    folder = data_files.folder_of(Path(source.path))
    binds = [Bind(source.path, str(_SCHEME), True)]
    binds += [
        Bind(str(folder / name), str(_SCHEME.parent / shares.DATA / name), True)
        for name in dict.fromkeys(Path(name) for name, _ in source.files)
    ]
    return list(map(_bind, binds))


def _key_service(job: Job, roles: list[str], shared: Table) -> Table:
    """It copies a user's scheme and its other files, and never runs them."""
    plan = job.plan
    table: Table = {
        MERGE: shared,
        "command": [*topology.ENTRY, "keys", "-" if plan.built_in else str(_SCHEME), *plan.setup.nodes],
        "network_mode": "none",
        "volumes": [f"{KEY_VOLUME}{role}:{VOLUMES}/{role}" for role in roles],
    }
    if plan.built_in:
        return table
    table["volumes"] += [f"{DECLARE}:{_DECLARED.parent}:ro", *_scheme_binds(plan.source)]
    return table | {
        "cap_add": ["DAC_OVERRIDE"],  # the files may be for their owner's eyes
        "environment": {declaration.VARIABLE: str(_DECLARED)},
        "depends_on": {DECLARE: _DONE},
    }


def _declare_service(job: Job, shared: Table) -> Table:
    """It runs a user's scheme once, with nothing else in reach, so that the orchestrator need not."""
    return {
        MERGE: shared,
        "command": [*topology.ENTRY, "declare", str(_SCHEME), str(_DECLARED), f"{job.plan.join_timeout_s:g}"],
        "cap_add": [*topology.CHANGE_USER, "DAC_OVERRIDE"],
        "network_mode": "none",
        "volumes": [f"{DECLARE}:{_DECLARED.parent}", *_scheme_binds(job.plan.source.code), render.SCRATCH],
        "mem_limit": _variable(limits.NODE_VARIABLE, render.megabytes(job.plan.node_memory)),
    }


def _configure_service(shared: Table) -> Table:
    """Its profile keeps it out of `up`."""
    return {
        MERGE: shared,
        "profiles": [_CONFIGURE],
        "entrypoint": [*topology.SERVICES, _CONFIGURE],
        "cap_add": [*topology.CHANGE_USER, "DAC_OVERRIDE"],
        "network_mode": "none",
        "working_dir": str(PROJECT),
        "volumes": [
            {"type": "tmpfs", "target": str(PROJECT.parent)},
            _bind(Bind(".", str(PROJECT))),
            render.SCRATCH,
        ],
    }

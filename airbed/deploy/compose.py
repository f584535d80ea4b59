"""A run as a Compose file, or as the override that the configure service writes."""

import os
from contextlib import suppress
from pathlib import Path

from airbed.config.job import Job
from airbed.config.request import LIVE_PORT
from airbed.deploy import render
from airbed.deploy.render import MERGE, Table, Verbatim
from airlink.errors import AirbedError, BadInput
from airlink.host.files import cannot_write, refuse_to_overwrite, write_text
from airlink.names import AIR, BS, CPU, ORCHESTRATOR, index_of, role_of
from nodes.loading import data_files, declaration
from nodes.loading.catalogue import Source
from orchestrator.docker import image, topology
from orchestrator.docker.topology import AUDIT, CONTROL, DECLARE, PROJECT, RUNS, Bind, Service, Topology

OVERRIDE = Path("docker-compose.override.yml")
_RIVALS = ("compose.override.yml", "compose.override.yaml", "docker-compose.override.yaml")
CONFIGURE_SOCKET = PROJECT.with_name("docker.sock")  # beside the project, and so as far from a scheme
_FIRST_LINE = "Written by `airbed compose`, which may overwrite it."
_HEADER = f"""{_FIRST_LINE}

  docker compose up               runs and audits it, and leaves the results in ./runs/latest
  docker compose run --rm audit   does the same, and exits with the status of the run and the audit
  docker compose down -v          removes the containers, networks and keys

Each node has its own key, and a network that it shares with the air alone."""
_CONFIGURE_HELP = """
For another network: docker compose run --rm configure --bs 16 --ues 10
To come back:        docker compose run --rm configure --reset"""
_PREFIX = f"${{{topology.SUBNETS_VARIABLE}:-{topology.DEFAULT_PREFIX}}}"
_PROJECT_NAME = {topology.PROJECT_VARIABLE: Verbatim("${COMPOSE_PROJECT_NAME}")}
_CONFIGURE = "configure"
_SCHEME = Path("/scheme", topology.SCHEME)
_SCORES = Path("/scores")
_DECLARED = Path("/declared", topology.DECLARATION)
_DONE = {"condition": "service_completed_successfully"}
_STARTED = {"condition": "service_started"}
_ASK_S = 10  # a file can be written with no engine
_MOST_OF_A_KIND = topology.SUBNETS // 2 - 1


def compose_file(
    job: Job,
    context: str = ".",
    no_gateway: bool = True,
    replacing: bool = False,
    socket: str = topology.SOCKET,
) -> str:
    """`context` is the folder that the image is built from.

    `no_gateway` says whether the engine can keep the host off a network. With `replacing`, its tables replace
    those of docker-compose.yml whole, so the network may also be a smaller one. `socket` is the engine's.
    """
    design = Topology(job.plan)
    if max(job.plan.setup.bs, job.plan.setup.ues) > _MOST_OF_A_KIND:
        raise BadInput(f"A Compose file has subnets for {_MOST_OF_A_KIND} BSs and as many UEs, and no more.")
    host_socket = _variable("AIRBED_DOCKER_SOCKET", socket)
    binds = Bind("./runs", RUNS), Bind(host_socket, topology.SOCKET)
    shared = render.hardened(Verbatim("${COMPOSE_PROJECT_NAME}-airbed"))
    shared |= {"pull_policy": "never", "security_opt": [topology.NO_NEW_PRIVILEGES]}
    roles = {one.name: _service(one, shared) for one in render.roles(job, design, binds, _air_on)}
    seed = _variable(topology.SEED_VARIABLE, render.chosen_seed(job))
    roles[ORCHESTRATOR]["environment"] |= _PROJECT_NAME | {topology.SEED_VARIABLE: seed}
    # The air comes first, and counts the nodes as they join. The orchestrator comes after them all, so that
    # it never takes a late node for a dead one.
    for node in design.nodes:
        roles[node]["depends_on"][AIR] = _STARTED
    roles[ORCHESTRATOR]["depends_on"] = [AIR, *design.nodes]
    roles[AUDIT]["depends_on"] = [ORCHESTRATOR]
    for role in (ORCHESTRATOR, AUDIT):
        roles[role]["volumes"].append(f"{topology.TICKET}:{topology.TICKETS}")

    services = {topology.KEY_SERVICE: _key_service(job, list(roles), shared) | _build(context)}
    volumes: Table = {f"{topology.KEY_VOLUME}{role}": {} for role in roles} | {topology.TICKET: {}}
    if design.scheme:
        services[DECLARE] = _declare_service(job, shared)
        volumes[DECLARE] = {}
    networks = {name: _network(name, no_gateway) for name in design.networks}
    if live := job.request.live:
        networks[topology.LIVE_VIEW] = {}
        roles[ORCHESTRATOR]["networks"][topology.LIVE_VIEW] = {}
        roles[ORCHESTRATOR]["ports"] = [
            f"127.0.0.1:{LIVE_PORT if live.port is None else live.port or ''}:{LIVE_PORT}"
        ]
        roles[ORCHESTRATOR]["stop_grace_period"] = "2m"  # Ctrl-C has it finish the run
    if context == ".":
        services[_CONFIGURE] = _configure_service(shared, host_socket) | _build(context)
    services = {name: _under_selinux(one) for name, one in (services | roles).items()}
    tables = {"services": services, "networks": networks, "volumes": volumes}
    if replacing:
        tables = {name: render.Replacing(table) for name, table in tables.items()}
    return render.dump(_HEADER + (_CONFIGURE_HELP if context == "." else ""), {"x-hardened": shared} | tables)


def write_compose(job: Job, out: Path, force: bool = False, replacing: bool = False) -> None:
    """Outside a checkout, the sources of the image go into a folder beside the file."""
    refuse_to_overwrite(out, _may_overwrite, "a Compose file", force)
    try:
        in_checkout = all((out.parent / name).exists() for name in ("Dockerfile", *image.PACKAGES))
        sources = out.with_name(f"{out.stem}.image")
        context = "." if in_checkout or replacing else f"./{sources.name}"
        no_gateway, socket = _ask_engine()
        text = compose_file(job, context, no_gateway, replacing, socket)
        if context != ".":
            render.write_context(sources)
        (out.parent / "runs").mkdir(exist_ok=True)  # else the engine would make it, and root own it
    except OSError as error:
        raise cannot_write(out, error) from None
    write_text(out, text)


def write_override(job: Job, folder: Path, force: bool = False) -> None:
    """Write the file that Compose reads over docker-compose.yml."""
    for path in (folder / name for name in _RIVALS):
        if not _may_overwrite(path):
            raise BadInput(
                f"{path.name} is in the way, and Airbed did not write it. Move it away, or use --out FILE."
            )
    write_compose(job, folder / OVERRIDE, force, replacing=True)


def remove_override(folder: Path) -> None:
    path = folder / OVERRIDE
    if not _may_overwrite(path):
        raise BadInput(f"Airbed did not write {path.name}, so it stays.")
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


def _ask_engine() -> tuple[bool, str]:
    """Whether it takes `NO_GATEWAY`, and its socket. With none to ask, a file is written for Docker."""
    from orchestrator.docker import client  # slow to import

    with suppress(AirbedError), client.connect(_ASK_S) as api, client.asked_to("give its version"):
        return client.takes_no_gateway(api), client.socket_to_mount(api)
    return True, topology.SOCKET


def _may_overwrite(path: Path) -> bool:
    return not path.exists() or (path.is_file() and path.read_bytes().startswith(f"# {_FIRST_LINE}".encode()))


def _variable(name: str, default: str) -> Verbatim:
    return Verbatim(f"${{{name}:-{default}}}")


def _subnet(network: str) -> topology.Subnet:
    """It depends on the name alone, so that a file of another size can take over a project's networks."""
    if network in (CONTROL, CPU):
        return topology.Subnet(_PREFIX, int(network == CPU))
    return topology.Subnet(_PREFIX, 2 * index_of(network) + (2 if role_of(network) == BS else 3))


def _air_on(network: str) -> str:
    return _subnet(network).address(AIR)


def _network(name: str, no_gateway: bool) -> Table:
    pool = {"subnet": Verbatim(_subnet(name))}
    options = {"driver_opts": topology.NO_GATEWAY} if no_gateway else {}
    return {"internal": True, **options, "ipam": {"config": [pool]}}


def _bind(mount: Bind) -> Table:
    """Some versions of Compose would make an empty folder for a missing file, unless they are told not to."""
    options = (
        {"create_host_path": True, "selinux": "z"} if mount.target == RUNS else {"create_host_path": False}
    )
    table = render.bind(mount) | {"bind": options}
    if (path := Path(os.path.normpath(mount.source))).is_relative_to(PROJECT):
        table["source"] = f"./{path.relative_to(PROJECT)}"
    return table


def _under_selinux(service: Table) -> Table:
    """Only the runs' folder is Airbed's to relabel. A service that mounts more of the host gets no label."""
    binds = [one for one in service["volumes"] if isinstance(one, dict) and one["type"] == "bind"]
    if all(one["target"] == RUNS for one in binds):
        return service
    return service | {"security_opt": [topology.NO_NEW_PRIVILEGES, topology.NO_SELINUX_LABEL]}


def _service(one: Service, shared: Table) -> Table:
    table = render.service(one, shared, _bind)
    address = one.command.index("--air") + 1 if "--air" in one.command else None
    table["command"] = [Verbatim(word) if at == address else word for at, word in enumerate(one.command)]
    table["volumes"] = [f"{topology.KEY_VOLUME}{one.name}:{topology.KEYS}:ro", *table.get("volumes", ())]
    if one.networks:
        table["networks"] = {
            name: {"ipv4_address": Verbatim(_subnet(name).address(one.name))} for name in one.networks
        }
    else:
        table["network_mode"] = "none"
    table["depends_on"] = {topology.KEY_SERVICE: _DONE}
    if one.memory:
        table["mem_limit"] = _memory(one.name, one.memory)
    return table


def _memory(role: str, size: int) -> Verbatim:
    return _variable(topology.memory_variable(role), render.megabytes(size))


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
        Bind(str(folder / name), str(_SCHEME.parent / topology.DATA / name), True)
        for name in dict.fromkeys(Path(name) for name, _ in source.files)
    ]
    return list(map(_bind, binds))


def _key_service(job: Job, roles: list[str], shared: Table) -> Table:
    """It copies a user's scores, scheme and other files, and never runs them."""
    plan = job.plan
    table: Table = {
        MERGE: shared,
        "command": [*topology.SERVICES, topology.KEY_SERVICE, *plan.setup.nodes],
        # A scheme's files may be for their owner's eyes, and Podman gives a node's volume to the node's user.
        "cap_add": ["DAC_OVERRIDE"],
        "network_mode": "none",
        "volumes": [f"{topology.KEY_VOLUME}{role}:{topology.VOLUMES}/{role}" for role in roles],
    }
    for name, path in render.score_paths(job.scenario).items():
        table["command"] += ["--score", str(_SCORES / name)]
        table["volumes"].append(_bind(Bind(str(path), str(_SCORES / name), True)))
    if plan.source.trusted:
        return table
    table["command"] += ["--scheme", str(_SCHEME)]
    table["volumes"] += [f"{DECLARE}:{_DECLARED.parent}:ro", *_scheme_binds(plan.source)]
    return table | {
        "environment": {declaration.VARIABLE: str(_DECLARED)},
        "depends_on": {DECLARE: _DONE},
    }


def _declare_service(job: Job, shared: Table) -> Table:
    """It runs a user's scheme once, with nothing else in reach, so that the orchestrator need not."""
    wait_s = f"{job.plan.join_timeout_s:g}"
    return {
        MERGE: shared,
        "command": [*topology.SERVICES, DECLARE, str(_SCHEME), str(_DECLARED), wait_s],
        "cap_add": [*topology.CHANGE_USER, "DAC_OVERRIDE"],
        "network_mode": "none",
        "volumes": [f"{DECLARE}:{_DECLARED.parent}", *_scheme_binds(job.plan.source.code), render.SCRATCH],
        "mem_limit": _memory(DECLARE, job.plan.node_memory),
    }


def _configure_service(shared: Table, host_socket: str) -> Table:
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
            _bind(Bind(host_socket, str(CONFIGURE_SOCKET))),
            render.SCRATCH,
        ],
        "environment": _PROJECT_NAME | {"DOCKER_HOST": f"unix://{CONFIGURE_SOCKET}"},
    }

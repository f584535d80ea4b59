"""A run as a Compose file."""

from pathlib import Path

from airbed.config.job import Job
from airbed.deploy import render
from airbed.deploy.arguments import arguments_of
from airbed.deploy.render import MERGE, Table, Verbatim
from airlink.errors import BadInput
from airlink.files import cannot_write, write_text
from airlink.names import AIR, BS, CPU, ORCHESTRATOR, index_of, role_of
from orchestrator.docker import image, subnets, topology
from orchestrator.docker.entry import VOLUMES
from orchestrator.docker.subnets import Subnet
from orchestrator.docker.topology import CONTROL, RUNS, SOCKET, Bind, Service, Topology

_FIRST_LINE = "Written by `airbed compose`, which may overwrite it."
_HEADER = f"""{_FIRST_LINE}

  docker compose up         runs and audits it, and leaves the results in ./runs/latest
  docker compose down -v    removes the containers, networks and keys

Each node has its own key, and a network that it shares with the air alone."""
_PREFIX = f"${{{subnets.VARIABLE}:-{subnets.DEFAULT}}}"
_KEYS = "keys"
_MOST_OF_A_KIND = subnets.BLOCKS // 2 - 1


def compose_file(job: Job, seed: int | None, context: str = ".") -> str:
    """`seed` is the user's own, if any, and `context` the folder that the image is built from."""
    design, runs = Topology.of(job.plan), Bind("./runs", RUNS)
    if max(job.plan.setup.bs, job.plan.setup.ues) > _MOST_OF_A_KIND:
        raise BadInput(f"A Compose file has subnets for {_MOST_OF_A_KIND} BSs and as many UEs, and no more.")
    socket = Bind(Verbatim(f"${{AIRBED_DOCKER_SOCKET:-{SOCKET}}}"), SOCKET)
    orchestrator = design.orchestrator((runs, socket), _air_on(CONTROL), arguments_of(job))
    shared = render.hardened(Verbatim("${COMPOSE_PROJECT_NAME}-airbed"))
    shared |= {"pull_policy": "never", "security_opt": [topology.NO_NEW_PRIVILEGES]}
    services = {one.name: _service(one, shared) for one in (orchestrator, *design.services(runs, _air_on))}
    services[ORCHESTRATOR] |= {
        "environment": {
            topology.PROJECT_VARIABLE: Verbatim("${COMPOSE_PROJECT_NAME}"),
            topology.SEED_VARIABLE: Verbatim(
                f"${{{topology.SEED_VARIABLE}:-{'' if seed is None else seed}}}"
            ),
        },
        "depends_on": [AIR, *design.nodes],  # last, so that it never takes a late node for a dead one
    }
    services[AIR]["volumes"][1]["bind"] = services[ORCHESTRATOR]["volumes"][1]["bind"] = {
        "create_host_path": True
    }
    document = {
        "x-hardened": shared,
        "services": {_KEYS: _key_service(job, list(services), shared, context), **services},
        "networks": {name: _network(name) for name in design.networks},
        "volumes": {f"key-{role}": {} for role in services},
    }
    return render.dump(_HEADER, document)


def write_compose(job: Job, seed: int | None, out: Path) -> None:
    """Outside a checkout, the sources of the image go into a folder beside the file."""
    try:
        if out.exists() and not (out.is_file() and out.read_bytes().startswith(f"# {_FIRST_LINE}".encode())):
            raise BadInput(f"{out} is in the way, and Airbed did not write it. Choose another --out.")
        in_checkout = all((out.parent / name).exists() for name in ("Dockerfile", *image.PACKAGES))
        context = out.with_name(f"{out.stem}.image")
        text = compose_file(job, seed, "." if in_checkout else f"./{context.name}")
        if not in_checkout:
            render.write_context(context)
        (out.parent / "runs").mkdir(exist_ok=True)  # else the engine would make it, and root own it
    except OSError as error:
        raise cannot_write(out, error) from None
    write_text(out, text)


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


def _service(one: Service, shared: Table) -> Table:
    table = render.service(one, shared)
    address = one.command.index("--air") + 1 if one.name != AIR else None
    table["command"] = [Verbatim(word) if at == address else word for at, word in enumerate(one.command)]
    table["volumes"] = [f"key-{one.name}:{topology.KEYS}:ro", *table.get("volumes", ())]
    table["networks"] = {
        name: {"ipv4_address": Verbatim(_subnet(name).address(one.name))} for name in one.networks
    }
    table["depends_on"] = {_KEYS: {"condition": "service_completed_successfully"}}
    return table | ({"mem_limit": render.megabytes(one.memory)} if one.memory else {})


def _key_service(job: Job, roles: list[str], shared: Table, context: str) -> Table:
    """It also builds the image, for all."""
    scheme = None if job.plan.built_in else Bind(job.plan.source.path, f"/{topology.SCHEME}", True)
    default = image.DEFAULT_BASE if context == "." else image.base_image()
    table = {
        MERGE: shared,
        "build": {
            "context": context,
            "args": {"BASE_IMAGE": Verbatim(f"${{{image.BASE_VARIABLE}:-{default}}}")},
        },
        "pull_policy": "build",
        "command": [*topology.ENTRY, "keys", scheme.target if scheme else "-", *job.plan.setup.nodes],
        "network_mode": "none",
        "volumes": [f"key-{role}:{VOLUMES}/{role}" for role in roles]
        + ([render.bind(scheme)] if scheme else []),
    }
    return table | ({"cap_add": ["DAC_OVERRIDE"]} if scheme else {})  # the file may be for its owner's eyes

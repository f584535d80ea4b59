"""A run as a Swarm stack, in a folder with its keys and the sources of its image."""

import hashlib
from pathlib import Path

from airbed.config.job import Job
from airbed.deploy import render
from airbed.deploy.hosts import refuse_unless_empty, write_keys
from airbed.deploy.render import Table
from airlink.errors import BadInput
from airlink.host.files import atomic, cannot_write, write_text
from airlink.names import AIR, ORCHESTRATOR
from nodes.loading.inspection import declare
from orchestrator.docker import topology
from orchestrator.docker.image import SOURCES, extra_packages
from orchestrator.docker.topology import AUDIT, DECLARATION, RUNS, SCHEME, TOKEN, Bind, Service, Topology

LABEL = "airbed"
MAIN = "main"  # the label of the air's and the orchestrator's machine, unless they are placed
_SECRET_BYTES = 490_000  # Swarm takes less than 500 KiB
_OWN_MACHINE = {"AIRBED_HOST": "{{.Node.Hostname}}"}  # Swarm fills it in where it starts the container
_HEADER = """Written by `airbed deploy`.

  docker stack deploy -c stack.yml NAME    starts the run
  docker stack rm NAME                     removes its services, networks and secrets

Each node has its own secret, and a network that it shares with the air alone."""


def write_stack(
    job: Job, hosts: list[str], image: str, out: Path, force: bool = False
) -> dict[str, list[str]]:
    """`hosts` are NAME=ROLES, as for `airbed keys`. Returns the roles that each label's machine gets."""
    plan = job.plan
    design = Topology(plan, chosen_limits=True)
    runs = Bind(str(out.resolve() / "runs"), RUNS)
    files: dict[str, tuple[bytes, tuple[str, ...]]] = {TOKEN: (topology.new_token(), (ORCHESTRATOR, AUDIT))}
    in_image: dict[str, bytes] = {}
    if design.scheme:
        declared = declare(plan.source, plan.join_timeout_s, plan.wall).dumps(plan.source)
        files[DECLARATION] = declared.encode(), (ORCHESTRATOR,)
        copy = topology.scheme_files(plan.source)
        if plan.source.files or len(copy[SCHEME]) > _SECRET_BYTES:
            # Its folder is named for its contents, so that an older image cannot stand in.
            folder = f"scheme-{hashlib.sha256(plan.source.identity.encode()).hexdigest()[:16]}"
            in_image = {f"{folder}/{name}": data for name, data in copy.items()}
            design.scheme = f"{SOURCES}/{folder}/{SCHEME}"
        else:
            files[SCHEME] = copy[SCHEME], (ORCHESTRATOR, *design.nodes)
    scores = {}  # where the orchestrator has each of these secrets, whose own names must be plain
    for number, (name, path) in enumerate(render.score_paths(job.scenario).items()):
        files[f"score-{number}"] = _score_as_secret(path), (ORCHESTRATOR,)
        scores[f"score-{number}"] = f"{topology.SCORES}/{name}"
    roles = render.roles(job, design, (runs,), lambda _: AIR)
    extra_packages()  # a bad list is refused before any key is written

    try:
        refuse_unless_empty(out, force)
        render.check_context(out / "image")
        folders = write_keys(job.plan.setup.nodes, hosts, out / "keys", force)
        (out / "runs").mkdir(exist_ok=True)
    except OSError as error:
        raise cannot_write(out, error) from None
    folder_of = {role: name for name, some in folders.items() for role in some}
    named = {host.partition("=")[0] for host in hosts}
    labels = {role: name for role, name in folder_of.items() if name in named}
    for role in (AIR, ORCHESTRATOR):  # together where possible, since both write to the run folder
        labels.setdefault(role, labels.get(AIR) or labels.get(ORCHESTRATOR) or MAIN)
    labels[AUDIT] = labels[ORCHESTRATOR]

    shared = render.hardened(image)
    services = {one.name: _service(one, shared, labels.get(one.name)) for one in roles}
    for node in design.nodes:
        services[node]["environment"] = dict(_OWN_MACHINE)
    if seed := render.chosen_seed(job):
        services[ORCHESTRATOR]["environment"][topology.SEED_VARIABLE] = seed
    secrets = {f"{role}.key": {"file": f"./keys/{folder_of[role]}/{role}.key"} for role in folder_of}
    for name, (data, readers) in files.items():
        with atomic(out / name) as file:
            file.write(data)
        secrets[name] = {"file": f"./{name}"}
        for role in readers:
            services[role]["secrets"].append(
                {"source": name, "target": scores[name]} if name in scores else name
            )
    network = {"driver": "overlay", "internal": True}
    document = {
        "version": "3.8",
        "x-hardened": shared,
        "services": services,
        "networks": dict.fromkeys((*design.networks, AUDIT), network),
        "secrets": secrets,
    }
    render.write_context(out / "image", in_image)
    write_text(out / "stack.yml", render.dump(_HEADER, document))
    return {name: [r for r in services if labels.get(r) == name] for name in sorted(set(labels.values()))}


def _score_as_secret(path: Path) -> bytes:
    """A large one cannot go into the image as a scheme does, since the nodes read that."""
    data = path.read_bytes()
    if len(data) > _SECRET_BYTES:
        raise BadInput(
            f"The score {path} takes {len(data)} bytes, and a stack has room for {_SECRET_BYTES}. "
            "Shorten it, or use `airbed compose`."
        )
    return data


def _service(one: Service, shared: Table, label: str | None) -> Table:
    # With dnsrr a name stands for the container itself, and no load balancer is in between.
    deploy: Table = {"endpoint_mode": "dnsrr", "restart_policy": {"condition": "none"}}
    if label:
        deploy["placement"] = {"constraints": [f"node.labels.{LABEL} == {label}"]}
    if one.memory:
        deploy["resources"] = {"limits": {"memory": render.megabytes(one.memory)}}
    return render.service(one, shared) | {
        "networks": list(one.networks) or [one.name],  # else it would get the default one, and a way out
        "secrets": [] if one.name == AUDIT else [f"{one.name}.key"],
        "deploy": deploy,
    }

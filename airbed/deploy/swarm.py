"""A run as a Swarm stack, in a folder with its keys and the sources of its image."""

from pathlib import Path

from airbed.config.job import Job
from airbed.deploy import render
from airbed.deploy.arguments import arguments_of
from airbed.deploy.hosts import write_keys
from airbed.deploy.render import Table
from airlink.errors import BadInput
from airlink.files import cannot_write, write_text
from airlink.names import AIR, ORCHESTRATOR
from orchestrator.docker.topology import RUNS, SCHEME, SEED_VARIABLE, Bind, Service, Topology

LABEL = "airbed"
MAIN = "main"  # the label of the air's and the orchestrator's machine, unless they are placed
_HEADER = """Written by `airbed deploy`.

  docker stack deploy -c stack.yml NAME    starts the run
  docker stack rm NAME                     removes its services, networks and secrets

Each node has its own secret, and a network that it shares with the air alone."""


def write_stack(job: Job, seed: int | None, hosts: list[str], image: str, out: Path) -> dict[str, list[str]]:
    """`hosts` are NAME=ROLES, as for `airbed keys`. Returns the roles that each label's machine gets."""
    try:
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise BadInput(f"{out} is not empty, and keys are never overwritten. Choose another --out.")
        folders = write_keys(job.plan.setup.nodes, hosts, out / "keys")
        (out / "runs").mkdir()
    except OSError as error:
        raise cannot_write(out, error) from None
    folder_of = {role: name for name, roles in folders.items() for role in roles}
    named = {host.partition("=")[0] for host in hosts}
    labels = {role: name for role, name in folder_of.items() if name in named}
    for role in (AIR, ORCHESTRATOR):  # together where possible, since both write to the run folder
        labels.setdefault(role, labels.get(AIR) or labels.get(ORCHESTRATOR) or MAIN)

    design, runs = Topology.of(job.plan), Bind(str(out.resolve() / "runs"), RUNS)
    shared = render.hardened(image)
    services = {
        one.name: _service(one, shared, labels.get(one.name), design.own_scheme)
        for one in (
            design.orchestrator((runs,), AIR, arguments_of(job)),
            *design.services(runs, lambda _: AIR),
        )
    }
    if seed is not None:
        services[ORCHESTRATOR]["environment"] = {SEED_VARIABLE: str(seed)}
    secrets = {f"{role}.key": {"file": f"./keys/{folder_of[role]}/{role}.key"} for role in services}
    if design.own_scheme:
        write_text(out / SCHEME, job.plan.source.text)
        secrets[SCHEME] = {"file": f"./{SCHEME}"}
    network = {"driver": "overlay", "internal": True}
    document = {
        "version": "3.8",
        "x-hardened": shared,
        "services": services,
        "networks": dict.fromkeys(design.networks, network),
        "secrets": secrets,
    }
    render.write_context(out / "image")
    write_text(out / "stack.yml", render.dump(_HEADER, document))
    return {name: [r for r in services if labels.get(r) == name] for name in sorted(set(labels.values()))}


def _service(one: Service, shared: Table, label: str | None, own_scheme: bool) -> Table:
    # With dnsrr a name stands for the container itself, and no load balancer is in between.
    deploy: Table = {"endpoint_mode": "dnsrr", "restart_policy": {"condition": "none"}}
    if label:
        deploy["placement"] = {"constraints": [f"node.labels.{LABEL} == {label}"]}
    if one.memory:
        deploy["resources"] = {"limits": {"memory": render.megabytes(one.memory)}}
    secrets = [f"{one.name}.key", *[SCHEME] * (own_scheme and one.name != AIR)]
    return render.service(one, shared) | {
        "networks": list(one.networks),
        "secrets": secrets,
        "deploy": deploy,
    }

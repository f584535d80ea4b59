"""`airbed compose` and `airbed deploy`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from airbed.cli import options as o
from airbed.display import console

if TYPE_CHECKING:
    from airbed.config.job import Job


def _job(
    scenario: Path | None, settings: dict[str, Any], faults: list[str] | None
) -> "tuple[Job, int | None]":
    """With the user's own seed. Without one, each run of the file draws its own."""
    from airbed.config.scenario_io import load_scenario
    from airbed.running.lifecycle import resolve

    wanted = load_scenario(scenario, settings | {"run.backend": "docker"}, faults or ())
    return resolve(wanted), wanted.run.seed


def compose(
    scenario: o.ScenarioFile = None,
    scheme: o.SchemeName = None,
    bs: o.Bs = None,
    ues: o.Ues = None,
    drops: o.Drops = None,
    iterations: o.Iterations = None,
    seed: o.Seed = None,
    sets: o.Sets = None,
    fault: o.Faults = None,
    out: Annotated[Path, Option("--out", metavar="FILE")] = Path("docker-compose.yml"),
) -> None:
    """Write a Compose file that runs and audits a scenario, with a container per node."""
    from airbed.deploy.compose import write_compose

    settings = o.settings(sets, scheme=scheme, bs=bs, ues=ues, drops=drops, iterations=iterations, seed=seed)
    write_compose(*_job(scenario, settings, fault), out)
    console.show(f"Wrote {out}. Run it with: docker compose -f {shlex.quote(str(out))} up")


def deploy(
    scenario: o.ScenarioFile = None,
    scheme: o.SchemeName = None,
    bs: o.Bs = None,
    ues: o.Ues = None,
    drops: o.Drops = None,
    iterations: o.Iterations = None,
    seed: o.Seed = None,
    sets: o.Sets = None,
    fault: o.Faults = None,
    host: Annotated[
        list[str] | None,
        Option(metavar="NAME=ROLES", help="Such as left=bs-0..12, for the label airbed=left. Repeatable."),
    ] = None,
    image: Annotated[
        str, Option(metavar="NAME", help="A name under which every machine can get the image.")
    ] = "airbed:swarm",
    out: Annotated[Path, Option("--out", metavar="DIR")] = Path("stack"),
) -> None:
    """Write a Docker Swarm stack, with its keys, that runs a scenario across machines."""
    from airbed.deploy.swarm import LABEL, write_stack
    from airlink.names import listing

    settings = o.settings(sets, scheme=scheme, bs=bs, ues=ues, drops=drops, iterations=iterations, seed=seed)
    placed = write_stack(*_job(scenario, settings, fault), host or [], image, out)
    console.show(f"Wrote {out / 'stack.yml'}. On a manager of the swarm:")
    console.show("  " + shlex.join(["docker", "build", "-t", image, str(out / "image")]))
    for name, roles in placed.items():
        console.show(f"  docker node update --label-add {LABEL}={name} MACHINE    # for {listing(roles)}")
    console.show("  " + shlex.join(["docker", "stack", "deploy", "-c", str(out / "stack.yml"), "airbed"]))
    console.show("  docker service logs -f airbed_orchestrator")

"""`airbed compose` and `airbed deploy`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from airbed.cli.options import Force, LiveOptions, ScenarioOptions
from airbed.display import console

if TYPE_CHECKING:
    from airbed.config.job import Job
    from airbed.config.scenario import Scenario


def scenario_in_containers(options: ScenarioOptions) -> "Scenario":
    from airbed.config.scenario_io import load_scenario

    return load_scenario(options.scenario, options.settings(backend="docker"), options.fault or ())


def job_of(scenario: "Scenario", options: ScenarioOptions, view: LiveOptions) -> "Job":
    from airbed.config.request import Request
    from airbed.running.lifecycle import job_for

    job = job_for(scenario, Request(fair=options.fair, live=view.wanted()))
    for warning in job.warnings:
        console.say(f"Warning: {warning}")
    return job


def compose(
    options: ScenarioOptions,
    view: LiveOptions,
    out: Annotated[Path, Option("--out", metavar="FILE")] = Path("docker-compose.yml"),
    force: Force = False,
) -> None:
    """Write a Compose file that runs and audits a scenario, with a container per node."""
    from airbed.deploy.compose import write_compose

    job = job_of(scenario_in_containers(options), options, view)
    write_compose(job, out, force)
    console.show(f"Wrote {out}. Run it with: docker compose -f {shlex.quote(str(out))} up")
    if (override := out.with_suffix(f".override{out.suffix}")).exists():
        console.say(f"Warning: without -f, Compose reads {override} over it.")


def deploy(
    options: ScenarioOptions,
    host: Annotated[
        list[str] | None,
        Option(metavar="NAME=ROLES", help="Such as left=bs-0..12, for the label airbed=left. Repeatable."),
    ] = None,
    image: Annotated[
        str, Option(metavar="NAME", help="A name under which every machine can get the image.")
    ] = "airbed:swarm",
    out: Annotated[Path, Option("--out", metavar="DIR")] = Path("stack"),
    force: Force = False,
) -> None:
    """Write a Docker Swarm stack, with its keys, that runs a scenario across machines."""
    from airbed.deploy.swarm import LABEL, write_stack
    from airlink.names import listing

    job = job_of(scenario_in_containers(options), options, LiveOptions())
    placed = write_stack(job, host or [], image, out, force)
    console.show(f"Wrote {out / 'stack.yml'}. On a manager of the swarm:")
    console.show("  " + shlex.join(["docker", "build", "-t", image, str(out / "image")]))
    for name, roles in placed.items():
        console.show(f"  docker node update --label-add {LABEL}={name} MACHINE    # for {listing(roles)}")
    console.show("  " + shlex.join(["docker", "stack", "deploy", "-c", str(out / "stack.yml"), "airbed"]))
    console.show("  docker service logs -f airbed_orchestrator")
    console.show("  docker service logs -f airbed_audit")

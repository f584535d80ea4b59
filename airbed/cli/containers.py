"""`airbed compose` and `airbed deploy`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from airbed.cli import options as o
from airbed.display import console

if TYPE_CHECKING:
    from airbed.config.job import Job
    from airbed.config.scenario import Scenario


def wanted_in_containers(file: Path | None, settings: dict[str, Any], faults: list[str] | None) -> "Scenario":
    """It has a seed only if the user gave one. Without one, each run of the file draws its own."""
    from airbed.config.scenario_io import load_scenario

    return load_scenario(file, settings | {"run.backend": "docker"}, faults or ())


def job_of(wanted: "Scenario", fair: bool) -> "Job":
    from airbed.config.fair import fair_run
    from airbed.running.lifecycle import resolve

    job = resolve(fair_run(wanted) if fair else wanted)
    for warning in job.warnings:
        console.say(f"Warning: {warning}")
    return job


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
    uplink: o.Uplink = False,
    fair: o.Fair = False,
    out: Annotated[Path, Option("--out", metavar="FILE")] = Path("docker-compose.yml"),
    force: o.Force = False,
    live: o.Live = False,
    port: o.Port = None,
    pace: o.Pace = None,
) -> None:
    """Write a Compose file that runs and audits a scenario, with a container per node."""
    from airbed.config.live import with_live
    from airbed.deploy.compose import write_compose

    settings = o.settings(sets, scheme=scheme, bs=bs, ues=ues, drops=drops, iterations=iterations, seed=seed)
    settings |= o.settings(None, uplink=uplink)
    wanted = with_live(wanted_in_containers(scenario, settings, fault), live, port, pace)
    write_compose(job_of(wanted, fair), wanted.run.seed, out, fair, force)
    console.show(f"Wrote {out}. Run it with: docker compose -f {shlex.quote(str(out))} up")
    if (override := out.with_suffix(f".override{out.suffix}")).exists():
        console.say(f"Warning: without -f, Compose reads {override} over it.")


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
    uplink: o.Uplink = False,
    fair: o.Fair = False,
    host: Annotated[
        list[str] | None,
        Option(metavar="NAME=ROLES", help="Such as left=bs-0..12, for the label airbed=left. Repeatable."),
    ] = None,
    image: Annotated[
        str, Option(metavar="NAME", help="A name under which every machine can get the image.")
    ] = "airbed:swarm",
    out: Annotated[Path, Option("--out", metavar="DIR")] = Path("stack"),
    force: o.Force = False,
) -> None:
    """Write a Docker Swarm stack, with its keys, that runs a scenario across machines."""
    from airbed.deploy.swarm import LABEL, write_stack
    from airlink.names import listing

    settings = o.settings(sets, scheme=scheme, bs=bs, ues=ues, drops=drops, iterations=iterations, seed=seed)
    settings |= o.settings(None, uplink=uplink)
    wanted = wanted_in_containers(scenario, settings, fault)
    placed = write_stack(job_of(wanted, fair), wanted.run.seed, host or [], image, out, fair, force)
    console.show(f"Wrote {out / 'stack.yml'}. On a manager of the swarm:")
    console.show("  " + shlex.join(["docker", "build", "-t", image, str(out / "image")]))
    for name, roles in placed.items():
        console.show(f"  docker node update --label-add {LABEL}={name} MACHINE    # for {listing(roles)}")
    console.show("  " + shlex.join(["docker", "stack", "deploy", "-c", str(out / "stack.yml"), "airbed"]))
    console.show("  docker service logs -f airbed_orchestrator")
    console.show("  docker service logs -f airbed_audit")

"""The roles on containers and other hosts: `compose`, `deploy`, `keys`, `air`, `node` and `orchestrate`."""

import os
import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from airbed.cli.options import Force, JobOptions, LiveOptions, NetworkOptions, RunOptions, settings
from airbed.cli.running import run_scenario, scenario_to_run
from airbed.display import console
from airlink.host.resources import in_bytes
from airlink.names import AIR, CONTAINER, is_node, listing

if TYPE_CHECKING:
    from airbed.config.job import Job
    from airbed.config.scenario import Scenario

Keys = Annotated[Path, Option("--keys", metavar="DIR", help="This host's folder from `airbed keys`.")]
AirAddress = Annotated[str, Option("--air", metavar="HOST:PORT", help="Where the air listens.")]
Wait = Annotated[
    float, Option("--wait", metavar="SECONDS", min=0.1, max=86_400, help="How long to wait for the others.")
]
_LOOPBACK = "127.0.0.1"
_WORTH_SAYING = 1 << 30  # bytes of memory on one machine


def scenario_in_containers(options: JobOptions) -> "Scenario":
    from airbed.config.scenario_io import load_scenario

    return load_scenario(options.scenario, options.settings(backend="docker"), options.fault or ())


def job_of(scenario: "Scenario", options: JobOptions, view: LiveOptions, runs_now: bool = True) -> "Job":
    from airbed.config.request import Request, live_of
    from airbed.running.lifecycle import job_for

    job = job_for(scenario, Request(fair=options.fair, live=live_of(**vars(view))), runs_now=runs_now)
    for warning in job.warnings:
        console.say(f"Warning: {warning}")
    return job


def compose(
    options: JobOptions,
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
    options: JobOptions,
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

    job = job_of(scenario_in_containers(options), options, LiveOptions(), runs_now=False)
    placed = write_stack(job, host or [], image, out, force)
    console.show(f"Wrote {out / 'stack.yml'}. On a manager of the swarm:")
    console.show("  " + shlex.join(["docker", "build", "-t", image, str(out / "image")]))
    for name, roles in placed.items():
        needed = job.plan.node_bytes * sum(map(is_node, roles)) + job.plan.air_bytes * (AIR in roles)
        note = f"for {listing(roles)}" + (f": about {in_bytes(needed)}" if needed >= _WORTH_SAYING else "")
        console.show(f"  docker node update --label-add {LABEL}={name} MACHINE    # {note}")
    console.show("  " + shlex.join(["docker", "stack", "deploy", "-c", str(out / "stack.yml"), "airbed"]))
    console.show("  docker service logs -f airbed_orchestrator")
    console.show("  docker service logs -f airbed_audit")


def _job_without_users_scores(file: Path | None, given: dict[str, Any]) -> "Job":
    """Only the orchestrator reads their files, so another host need not have them."""
    from airbed.config.scenario_io import load_scenario
    from airbed.running.lifecycle import job_for

    scenario = load_scenario(file, given | {"run.backend": "memory"})
    score = scenario.score
    score.extra = [one for one in score.extra or () if not one.endswith(".py")] or None
    score.lead = None
    return job_for(scenario, runs_now=False)


def keys(
    options: NetworkOptions,
    host: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=ROLES",
            help="Such as left=bs-0..12,ue-*. Repeatable. Any other role gets its own folder.",
        ),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR")] = Path("keys"),
    force: Force = False,
) -> None:
    """Make a run's keys: a folder per host, with only what that host needs."""
    from airbed.deploy.hosts import write_keys

    given = settings(None, scheme=options.scheme, bs=options.bs, ues=options.ues)
    job = _job_without_users_scores(options.scenario, given)
    folders = write_keys(job.plan.setup.nodes, host or [], out, force)
    console.table(
        [("Folder", "Keys"), *((str(out / name), listing(roles)) for name, roles in folders.items())]
    )


def air(
    keys: Keys,
    scenario: Annotated[
        Path | None,
        Argument(metavar="[SCENARIO.toml]", help="Serve only this scenario, with this host's channel file."),
    ] = None,
    bind: Annotated[str, Option(metavar="HOST:PORT", help="0.0.0.0:5750 serves other hosts.")] = _LOOPBACK,
    wait: Wait = 120.0,
    trust_scores: Annotated[
        bool, Option("--trust-scores", help="Run the orchestrator's scores even with no whole wall.")
    ] = False,
) -> None:
    """Be the air of one run."""
    from airlink.sockets.keys import Credentials
    from channel_server.transport.server import serve
    from channel_server.transport.switchboard import OperatorOptions
    from nodes.wall.settings import available, lacking

    credentials = Credentials.load(keys, "air")
    missing = "" if trust_scores else lacking(available())
    options = OperatorOptions(wait, wall_lacks=missing, hidden=(str(keys.resolve()),))
    if scenario:
        from airbed.running.batches import shared_settings

        job = _job_without_users_scores(scenario, {})
        options = replace(
            options, settings=shared_settings(job), channel_file=job.scenario.channel.input_file
        )
    raise typer.Exit(serve(bind, credentials, options))


def node(
    keys: Keys,
    names: Annotated[
        list[str] | None,
        Argument(metavar="[NODES]...", help="Such as bs-3, bs-0..12 or 'ue-*'. Default: all in --keys."),
    ] = None,
    air: AirAddress = _LOOPBACK,
    scheme: Annotated[
        str | None, Option(metavar="FILE.py", help="Needed for a scheme that is not built in.")
    ] = None,
    wait: Wait = 120.0,
    no_wall: Annotated[bool, Option("--no-wall", help="Let the scheme use any file, for debugging.")] = False,
) -> None:
    """Be one node or several, each in a process of its own."""
    from airbed.deploy.hosts import serve_nodes

    raise typer.Exit(serve_nodes(names or ["*"], keys, air, scheme, wait, not no_wall))


def orchestrate(*, keys: Keys, air: AirAddress = _LOOPBACK, options: RunOptions, view: LiveOptions) -> None:
    """Run the schedule, with an air and nodes that were started elsewhere."""
    from airlink.sockets.keys import Credentials
    from orchestrator.docker.handover import in_a_stack
    from orchestrator.docker.topology import PROJECT_VARIABLE
    from orchestrator.launchers.remote import Remote

    project = os.environ.get(PROJECT_VARIABLE)
    scenario = scenario_to_run(options, backend="docker" if project else "processes")
    line = air, Credentials.load(keys, "orchestrator"), scenario.run.join_timeout_s, scenario.run.timeout_s
    if project:
        from orchestrator.docker.launcher import Composed
    launcher = Composed(project, *line) if project else Remote(*line)
    if in_a_stack():
        launcher.wall = (CONTAINER,)
    run_scenario(scenario, options, view, launcher)

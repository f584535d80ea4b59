"""One role at a time, for containers and other hosts: `airbed keys`, `air`, `node` and `orchestrate`."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from airbed.cli.options import Force, LiveOptions, NetworkOptions, RunOptions, settings
from airbed.cli.running import run_scenario, scenario_to_run
from airbed.display import console

Keys = Annotated[Path, Option("--keys", metavar="DIR", help="This host's folder from `airbed keys`.")]
AirAddress = Annotated[str, Option("--air", metavar="HOST:PORT", help="Where the air listens.")]
Wait = Annotated[
    float, Option("--wait", metavar="SECONDS", min=0.1, max=86_400, help="How long to wait for the others.")
]
_LOOPBACK = "127.0.0.1"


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
    from airbed.config.scenario_io import load_scenario
    from airbed.deploy.hosts import write_keys
    from airbed.running.lifecycle import job_for
    from airlink.names import listing

    given = settings(None, scheme=options.scheme, bs=options.bs, ues=options.ues, backend="memory")
    job = job_for(load_scenario(options.scenario, given))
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
) -> None:
    """Be the air of one run."""
    from airlink.sockets.keys import Credentials
    from channel_server.transport.server import serve
    from channel_server.transport.switchboard import OperatorOptions

    credentials = Credentials.load(keys, "air")
    options = OperatorOptions(wait)
    if scenario:
        from airbed.config.scenario_io import load_scenario
        from airbed.running.batches import shared_settings
        from airbed.running.lifecycle import job_for

        job = job_for(load_scenario(scenario, {"run.backend": "memory"}))
        options = OperatorOptions(wait, shared_settings(job), job.scenario.channel.input_file)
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
    from airlink.names import CONTAINER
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

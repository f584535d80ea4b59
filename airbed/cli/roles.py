"""One role at a time, for containers and other hosts: `airbed keys`, `air`, `node` and `orchestrate`."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from airbed.cli import options as o
from airbed.display import console

Keys = Annotated[Path, Option("--keys", metavar="DIR", help="This host's folder from `airbed keys`.")]
AirAddress = Annotated[str, Option("--air", metavar="HOST:PORT", help="Where the air listens.")]
Wait = Annotated[
    float, Option("--wait", metavar="SECONDS", min=0.1, max=86_400, help="How long to wait for the others.")
]
_LOOPBACK = "127.0.0.1"


def keys(
    scenario: o.ScenarioFile = None,
    scheme: o.SchemeName = None,
    bs: o.Bs = None,
    ues: o.Ues = None,
    host: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=ROLES",
            help="Such as left=bs-0..12,ue-*. Repeatable. Any other role gets its own folder.",
        ),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR")] = Path("keys"),
    force: o.Force = False,
) -> None:
    """Make a run's keys: a folder per host, with only what that host needs."""
    from airbed.config.scenario_io import load_scenario
    from airbed.deploy.hosts import write_keys
    from airbed.running.lifecycle import resolve
    from airlink.names import listing

    job = resolve(load_scenario(scenario, o.settings(None, scheme=scheme, bs=bs, ues=ues, backend="memory")))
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
        from airbed.running.lifecycle import resolve

        job = resolve(load_scenario(scenario, {"run.backend": "memory"}))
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


def orchestrate(
    keys: Keys,
    scenario: o.ScenarioFile = None,
    air: AirAddress = _LOOPBACK,
    scheme: o.SchemeName = None,
    bs: o.Bs = None,
    ues: o.Ues = None,
    drops: o.Drops = None,
    iterations: o.Iterations = None,
    seed: o.Seed = None,
    sets: o.Sets = None,
    batch: o.Batch = None,
    fault: o.Faults = None,
    uplink: o.Uplink = False,
    record: o.Record = False,
    audit: o.Audit = False,
    fair: o.Fair = False,
    save_state: o.SaveState = False,
    out: o.Out = None,
    force: o.Force = False,
    resume: o.Resume = None,
    redo_lost: o.RedoLost = False,
    live: o.Live = False,
    port: o.Port = None,
    pace: o.Pace = None,
) -> None:
    """Run the schedule, with an air and nodes that were started elsewhere."""
    from airbed.config.live import with_live
    from airbed.running import lifecycle
    from airbed.running.resuming import scenario_for
    from airlink.names import CONTAINER
    from airlink.sockets.keys import Credentials
    from orchestrator.docker.handover import in_a_stack
    from orchestrator.docker.topology import PROJECT_VARIABLE
    from orchestrator.launchers.remote import Remote

    settings = o.settings(sets, scheme=scheme, bs=bs, ues=ues, drops=drops, iterations=iterations, seed=seed)
    settings |= o.settings(None, uplink=uplink, batch=batch, record=record, save_state=save_state)
    project = os.environ.get(PROJECT_VARIABLE)
    settings |= {"run.backend": "docker" if project else "processes"}
    wanted = with_live(scenario_for(scenario, settings, fault, out, resume, redo_lost), live, port, pace)
    line = air, Credentials.load(keys, "orchestrator"), wanted.run.join_timeout_s, wanted.run.timeout_s
    if project:
        from orchestrator.docker.launcher import Composed
    launcher = Composed(project, *line) if project else Remote(*line)
    if in_a_stack():
        launcher.wall = (CONTAINER,)
    request = lifecycle.Request(
        out=out, resume=resume, redo_lost=redo_lost, audit=audit, fair=fair, force=force
    )
    if not lifecycle.run(wanted, request, launcher).passed:
        raise typer.Exit(1)

"""`airbed run` and `airbed schemes`."""

import typer

from airbed.cli import options as o
from airbed.display import console
from airlink.errors import BadInput


def run(
    scenario: o.ScenarioFile = None,
    scheme: o.SchemeName = None,
    bs: o.Bs = None,
    ues: o.Ues = None,
    drops: o.Drops = None,
    iterations: o.Iterations = None,
    seed: o.Seed = None,
    sets: o.Sets = None,
    backend: o.BackendName = None,
    batch: o.Batch = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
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
    """Train a scheme, with each BS and UE in a process of its own."""
    from airbed.config.live import with_live
    from airbed.running import lifecycle
    from airbed.running.resuming import scenario_for

    settings = o.settings(sets, scheme=scheme, bs=bs, ues=ues, drops=drops, iterations=iterations, seed=seed)
    settings |= o.settings(None, backend=backend, batch=batch, workers=workers, scheduler=scheduler)
    settings |= o.settings(None, uplink=uplink, record=record, save_state=save_state)
    wanted = with_live(scenario_for(scenario, settings, fault, out, resume, redo_lost), live, port, pace)
    request = lifecycle.Request(
        out=out, resume=resume, redo_lost=redo_lost, audit=audit, fair=fair, force=force
    )
    if not lifecycle.run(wanted, request).passed:
        raise typer.Exit(1)


def schemes() -> None:
    """List the schemes that --scheme takes by name."""
    from nodes.loading import catalogue
    from nodes.loading.inspection import declare
    from nodes.wall.settings import WallSettings

    rows = [("Scheme", "Phases of an iteration", "What it is")]
    for name in (*catalogue.BUILT_IN, *catalogue.installed()):
        try:
            scheme = declare(catalogue.find(name), wall=WallSettings(required=False))
            rows.append((name, " ".join(phase.name for phase in scheme.iteration), scheme.summary))
        except BadInput as error:
            rows.append((name, "", f"It fails to load: {str(error).splitlines()[-1]}"))
    console.table(rows)

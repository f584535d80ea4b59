"""`airbed run`, `airbed schemes` and `airbed bench`."""

import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from airbed.cli.options import Force, Hosts, LiveOptions, RunOptions, Scheduler, Workers
from airbed.display import console
from airlink.errors import BadInput

if TYPE_CHECKING:
    from airbed.config.scenario import Scenario
    from orchestrator.launchers.base import Launcher


def run(
    options: RunOptions,
    view: LiveOptions,
    backend: Annotated[
        str | None, Option(metavar="NAME", help="processes, memory, docker, dask or cluster.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    hosts: Hosts = None,
) -> None:
    """Train a scheme, with each BS and UE in a process of its own."""
    scenario = scenario_to_run(options, backend=backend, workers=workers, scheduler=scheduler, hosts=hosts)
    run_scenario(scenario, options, view)


def scenario_to_run(options: RunOptions, **flags: Any) -> "Scenario":
    from airbed.running.lifecycle import scenario_for

    settings = options.settings(**flags)
    return scenario_for(
        options.scenario, settings, options.fault, options.out, options.resume, options.redo_lost
    )


def run_scenario(
    scenario: "Scenario", options: RunOptions, view: LiveOptions, launcher: "Launcher | None" = None
) -> None:
    from airbed.config.request import Request, live_of
    from airbed.running import lifecycle

    request = Request(
        out=options.out,
        resume=options.resume,
        audit=options.audit,
        fair=options.fair,
        force=options.force,
        live=live_of(**vars(view)),
    )
    if not lifecycle.run(scenario, request, launcher).passed:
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


def bench(
    scaling: Annotated[
        bool, Option("--scaling", help="Measure growth with size, up to 1,000 processes.")
    ] = False,
    quick: Annotated[bool, Option("--quick", help="A short pass, which shows only that it works.")] = False,
    force: Force = False,
) -> None:
    """Measure Airbed against its baselines, side by side. Run it on an idle machine."""
    name = Path("benchmarks", "scaling.py" if scaling else "speed.py")
    for checkout in (Path(__file__).parents[2], Path.cwd()):
        if (checkout / name).is_file() and (checkout / "airbed").is_dir():
            flags = [flag for flag, given in (("--quick", quick), ("--force", force)) if given]
            raise typer.Exit(subprocess.call([sys.executable, checkout / name, *flags]))
    raise BadInput(
        "The baselines are in benchmarks/, which is not installed. Run this in a checkout of Airbed."
    )

"""The commands of two services, `configure` and `audit`. They start as root, in containers of their own."""

import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from airbed.cli import options as o
from airbed.cli.containers import job_of, wanted_in_containers
from airbed.display import console
from airlink.errors import AirbedError, BadInput, RunFailed
from airlink.host.startup import start_command
from orchestrator.docker import handover
from orchestrator.docker.entry import become_owner
from orchestrator.docker.topology import KEYS, PROJECT, RUNS, TOKEN

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def configure(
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
    out: Annotated[Path | None, Option(metavar="FILE", help="Write a file for `docker compose -f`.")] = None,
    force: o.Force = False,
    reset: Annotated[bool, Option("--reset", help="Go back to the network of docker-compose.yml.")] = False,
    live: o.Live = False,
    port: o.Port = None,
    pace: o.Pace = None,
) -> None:
    """Choose the network that `docker compose up` runs."""
    from airbed.config.live import with_live
    from airbed.deploy import configure as project
    from airbed.deploy.compose import write_compose

    settings = o.settings(sets, scheme=scheme, bs=bs, ues=ues, drops=drops, iterations=iterations, seed=seed)
    settings |= o.settings(None, uplink=uplink)
    if reset:
        if scenario or settings or fault or fair or out or force or live or (port, pace) != (None, None):
            raise BadInput("--reset takes no other option.")
        project.drop_privileges(None)
        project.remove_override(PROJECT)
        _warn(project.remove_earlier_network())
        console.show("`docker compose up` now runs the network of docker-compose.yml.")
        return
    if out and out.resolve().parent != PROJECT:
        raise BadInput("--out takes the name of a file beside docker-compose.yml.")
    project.require_visible(scenario)
    wanted = with_live(wanted_in_containers(scenario, settings, fault), live, port, pace)
    project.drop_privileges(wanted)
    job = job_of(wanted, fair)
    if out:
        write_compose(job, wanted.run.seed, out, fair, force)
        console.show(f"Wrote {out}. Give it to Compose with -f.")
        return
    project.write_override(job, wanted.run.seed, fair, PROJECT, force)
    _warn(project.remove_earlier_network())
    setup = job.plan.setup
    console.show(
        f"Wrote {project.OVERRIDE}. `docker compose up` now runs {setup.scheme} "
        f"on {setup.bs} BSs and {setup.ues} UEs." + " It prints the address of the live view." * live
    )


def _warn(warning: str) -> None:
    if warning:
        console.say(f"Warning: {warning}")


@app.command()
def audit(wait: Annotated[float, Option(help="Seconds for the orchestrator to start.")]) -> None:
    """Wait for the run to end, and audit it. The exit status is that of both."""
    become_owner(Path(RUNS))
    ticket = handover.ticket_in(Path(RUNS), Path(KEYS, TOKEN))
    # `docker compose up` shows the orchestrator's output itself. `run` does not, and it alone gives an input.
    alone = not os.path.samestat(os.fstat(0), Path(os.devnull).stat())
    raise typer.Exit(conclude(ticket, wait, alone))


def conclude(ticket: Path, wait_s: float, relay: bool) -> int:
    from airbed.audit import audit_run
    from airbed.report import write_report

    ending = handover.follow(ticket, wait_s, console.show if relay else lambda line: None)
    if ending.status is None:
        raise RunFailed("The orchestrator's container was killed, so the run has not ended.")
    if ending.status:
        console.say(f"The run has failed with status {ending.status}, so there is no audit.")
        return ending.status
    if not ending.folder:
        console.say("The run was not recorded, so there is no audit.")
        return 0
    verdict = audit_run(Path(ending.folder))
    verdict.show()
    try:
        write_report(Path(ending.folder))
    except Exception as error:  # the verdict is on disk by now
        console.say(f"Warning: report.html does not show the audit: {error}")
    return 0 if verdict.passed and (verdict.fair or not ending.fair) else 1


def main() -> None:
    start_command()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # process 1 of a container has no default
    try:
        app(prog_name="docker compose run --rm")
    except AirbedError as error:
        console.say(f"Error: {error}")
        sys.exit(2 if isinstance(error, BadInput) else 1)


if __name__ == "__main__":
    main()

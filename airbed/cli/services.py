"""What each container of a Compose file or a stack starts with, but for the nodes.

Each command starts as root. Those that write to the host become the owner of the folder that is mounted, whom
a Compose file cannot know, so that the results belong to the user.
"""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from airbed.cli import run_app
from airbed.cli.containers import job_of, scenario_in_containers
from airbed.cli.options import Force, LiveOptions, ScenarioOptions, with_groups
from airbed.display import console
from airlink.errors import AirbedError, BadInput, RunFailed
from airlink.host.startup import start_command
from airlink.names import ORCHESTRATOR
from airlink.sockets.keys import Credentials
from nodes.loading import catalogue, declaration, inspection
from orchestrator.docker import handover, topology, volumes
from orchestrator.docker.topology import KEYS, NOBODY_ID, PROJECT, RUNS, TOKEN
from orchestrator.launchers.remote import Remote

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_AIRBED = (sys.executable, "-P", "-m", "airbed")
_PASS_ON = {"ignore_unknown_options": True}  # they become `arguments`, for a command of `airbed`
_SCENARIO_FILE = Path("/tmp/scenario.toml")
_ROOT_GROUP = 0
_BAD_INPUT = 2
_DIAL_S = 15.0
_ANSWER_S = 5.0


def _become(user: int, group: int, more_groups: Sequence[int] = ()) -> None:
    """For good, and without root's capabilities unless `user` is root."""
    os.setgroups(more_groups)
    os.setgid(group)
    os.setuid(user)
    os.environ["HOME"] = "/tmp"


def _become_owner(folder: Path, more_groups: Sequence[int] = ()) -> None:
    owner = folder.stat()
    _become(owner.st_uid, owner.st_gid, more_groups)


@app.command()
@with_groups
def configure(
    options: ScenarioOptions,
    view: LiveOptions,
    project: Annotated[str, Option(envvar=topology.PROJECT_VARIABLE, hidden=True)],
    out: Annotated[Path | None, Option(metavar="FILE", help="Write a file for `docker compose -f`.")] = None,
    force: Force = False,
    reset: Annotated[bool, Option("--reset", help="Go back to the network of docker-compose.yml.")] = False,
) -> None:
    """Choose the network that `docker compose up` runs."""
    from airbed.deploy import compose, override

    # A scheme that could write to the project could change the sources that the orchestrator is built from.
    # So the folder above it, which also has the engine's socket, is closed to all but root's group, which the
    # owner keeps.
    PROJECT.parent.chmod(0o770)
    groups = [_ROOT_GROUP, compose.CONFIGURE_SOCKET.stat().st_gid]
    if reset:
        if options != ScenarioOptions() or view != LiveOptions() or out or force:
            raise BadInput("--reset takes no other option.")
        _become_owner(PROJECT, groups)
        override.remove_override(PROJECT)
        override.remove_earlier_network(project)
        console.show("`docker compose up` now runs the network of docker-compose.yml.")
        return
    if out and out.resolve().parent != PROJECT:
        raise BadInput("--out takes the name of a file beside docker-compose.yml.")
    override.require_visible(options.scenario)
    scenario = scenario_in_containers(options)
    override.prepare_inputs(scenario)
    _become_owner(PROJECT, groups)
    job = job_of(scenario, options, view)
    if out:
        compose.write_compose(job, out, force)
        console.show(f"Wrote {out}. Give it to Compose with -f.")
        return
    override.write_override(job, PROJECT, force)
    override.remove_earlier_network(project)
    setup = job.plan.setup
    address = " It prints the address of the live view." if view.live else ""
    console.show(
        f"Wrote {override.OVERRIDE}. `docker compose up` now runs {setup.scheme} "
        f"on {setup.bs} BSs and {setup.ues} UEs.{address}"
    )


@app.command()
def declare(scheme: str, out: Path, wait_s: float) -> None:
    """Load a user's scheme as the Unix user `nobody`, and write its declaration."""
    with out.open("wb") as file:
        source = catalogue.find(scheme)
        os.chdir("/")
        _become(NOBODY_ID, NOBODY_ID)
        file.write(volumes.declaration_of(source, wait_s))


@app.command()
def keys(nodes: list[str], scheme: str | None = None) -> None:
    """Put fresh keys into a volume per role, with a user's scheme. It reads what `declare` has written."""
    files = {}
    declared = None
    if scheme:
        source = catalogue.find(scheme)
        declared = Path(os.environ[declaration.VARIABLE]).read_bytes()
        names = inspection.declare(source).files
        try:
            files = volumes.scheme_files(source.with_files(names))
        except BadInput as error:
            raise BadInput(f"{error}\nIf the scheme names new files, write the network again.") from None
    volumes.fill(nodes, files, declared, Path(topology.VOLUMES))
    console.show(f"Made fresh keys for {len(nodes)} nodes, the air and the orchestrator.")


@app.command(context_settings=_PASS_ON)
def air(runs: Path, arguments: list[str]) -> None:
    """Become `airbed air`, as the owner of the folder `runs`."""
    _become_owner(runs)
    os.execv(sys.executable, [*_AIRBED, "air", *arguments])


@app.command(context_settings=_PASS_ON)
def orchestrator(air: Annotated[str, Option()], arguments: list[str]) -> None:
    """Run `airbed orchestrate` on the scenario and the seed that the environment has."""
    socket = Path(topology.SOCKET)  # a Swarm service has none
    handover.open_volume()
    _become_owner(Path(RUNS), [socket.stat().st_gid] if socket.exists() else [])
    _SCENARIO_FILE.write_text(os.environ.pop(topology.SCENARIO_VARIABLE))
    command = [*_AIRBED, "orchestrate", str(_SCENARIO_FILE), "--air", air, *arguments]
    if seed := os.environ.pop(topology.SEED_VARIABLE, ""):
        command.append(f"--seed={seed}")
    status = handover.supervise(command, handover.ticket_in(Path(RUNS), Path(KEYS, TOKEN)))
    if status == _BAD_INPUT:
        _dismiss(air)
    raise typer.Exit(status)


def _dismiss(air: str) -> None:
    """An orchestrator that refuses its input may never have dialled, and the others would wait for it."""
    with suppress(AirbedError), Remote(air, Credentials.load(Path(KEYS), ORCHESTRATOR), _DIAL_S, _ANSWER_S):
        raise BadInput("the orchestrator has refused its input.")  # the launcher passes this on to the air


@app.command()
def audit(wait: Annotated[float, Option(help="Seconds for the orchestrator to start.")]) -> None:
    """Wait for the run to end, and audit it. The exit status is that of both."""
    _become_owner(Path(RUNS))
    ticket = handover.ticket_in(Path(RUNS), Path(KEYS, TOKEN))
    # `docker compose up` shows the orchestrator's output itself. `run` does not, and it alone gives an input.
    alone = not os.path.samestat(os.fstat(0), Path(os.devnull).stat())
    raise typer.Exit(conclude(ticket, wait, alone))


def conclude(ticket: Path, wait_s: float, relay: bool) -> int:
    from airbed.audit import audit_run
    from airbed.report import write_report_or_warn

    outcome = handover.follow(ticket, wait_s, console.show if relay else lambda line: None)
    if outcome.status is None:
        raise RunFailed("The orchestrator's container was killed, so the run has not ended.")
    if outcome.status:
        console.say(f"The run has failed with status {outcome.status}, so there is no audit.")
        return outcome.status
    if not outcome.folder:
        console.say("The run was not recorded, so there is no audit.")
        return 0
    verdict = audit_run(Path(outcome.folder))
    verdict.show()
    write_report_or_warn(Path(outcome.folder))
    return 0 if verdict.passed and (verdict.fair or not outcome.fair) else 1


if __name__ == "__main__":
    start_command()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # process 1 of a container has no default
    run_app(app, "docker compose run --rm")

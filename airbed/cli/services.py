"""What each container of a Compose file or a stack starts with, but for the nodes.

Each command starts as root. Those that write to the host become the owner of the folder that is mounted, whom
a Compose file cannot know, so that the results belong to the user.
"""

import os
import signal
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import NoneType
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from airbed.cli import run_app
from airbed.cli.options import Force, JobOptions, LiveOptions, with_groups
from airbed.cli.roles import job_of, scenario_in_containers
from airbed.display import console
from airlink.errors import AirbedError, BadInput, RunFailed
from airlink.host import child
from airlink.host.startup import start_command
from airlink.names import ORCHESTRATOR
from airlink.sockets.keys import Credentials
from nodes.loading import catalogue, declaration, inspection
from orchestrator.docker import handover, topology
from orchestrator.docker.topology import KEYS, NOBODY_ID, PROJECT, RUNS
from orchestrator.launchers.remote import Remote

if TYPE_CHECKING:
    from airbed.config.scenario import Scenario

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_AIRBED = (sys.executable, "-P", "-m", "airbed")
_PASS_ON = {"ignore_unknown_options": True}  # they become `arguments`, for a command of `airbed`
_SCENARIO_FILE = Path("/tmp/scenario.toml")
_DECLARE = "airbed.cli.services:declare"
_START_S = 120.0  # for its processes, beside the time that the scheme has to load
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
    options: JobOptions,
    view: LiveOptions,
    project: Annotated[str, Option(envvar=topology.PROJECT_VARIABLE, hidden=True)],
    out: Annotated[Path | None, Option(metavar="FILE", help="Write a file for `docker compose -f`.")] = None,
    force: Force = False,
    reset: Annotated[bool, Option("--reset", help="Go back to the network of docker-compose.yml.")] = False,
) -> None:
    """Choose the network that `docker compose up` runs."""
    from airbed.deploy import compose

    # A scheme that could write to the project could change the sources that the orchestrator is built from.
    # So the folder above it, which also has the engine's socket, is closed to all but root's group, which the
    # owner keeps.
    PROJECT.parent.chmod(0o770)
    groups = [_ROOT_GROUP, compose.CONFIGURE_SOCKET.stat().st_gid]
    if reset:
        if options != JobOptions() or view != LiveOptions() or out or force:
            raise BadInput("--reset takes no other option.")
        _become_owner(PROJECT, groups)
        compose.remove_override(PROJECT)
        _remove_earlier_network(project)
        console.show("`docker compose up` now runs the network of docker-compose.yml.")
        return
    if out and out.resolve().parent != PROJECT:
        raise BadInput("--out takes the name of a file beside docker-compose.yml.")
    _require_visible(options.scenario)
    scenario = scenario_in_containers(options)
    _prepare_inputs(scenario)
    _become_owner(PROJECT, groups)
    job = job_of(scenario, options, view)
    if out:
        compose.write_compose(job, out, force)
        console.show(f"Wrote {out}. Give it to Compose with -f.")
        return
    compose.write_override(job, PROJECT, force)
    _remove_earlier_network(project)
    setup = job.plan.setup
    address = " It prints the address of the live view." if view.live else ""
    console.show(
        f"Wrote {compose.OVERRIDE}. `docker compose up` now runs {setup.scheme} "
        f"on {setup.bs} BSs and {setup.ues} UEs.{address}"
    )


def _require_visible(*paths: object) -> None:
    """Each that is a path must be a file of the host, and not of this container's image."""
    for path in (Path(os.path.abspath(path)) for path in paths if isinstance(path, str | Path)):  # noqa: PTH100
        if not (path.exists() and any(map(os.path.ismount, (path, *path.parents[:-1])))):
            shown = path.relative_to(PROJECT) if path.is_relative_to(PROJECT) else path
            raise BadInput(
                f"There is no file {shown}. configure sees only the folder of docker-compose.yml, so give a "
                "path inside it, relative to it. Or mount another folder under its own name: "
                "docker compose run --rm -v /data:/data configure ..."
            )


def _prepare_inputs(scenario: "Scenario") -> None:
    """Check that the scenario's files are in sight, and load a user's scheme as the Unix user `nobody`.

    It needs root. From then on this process reads the scheme's declaration from a file.
    """
    from airbed.deploy.render import score_paths

    network = scenario.network
    scheme = scenario.training.scheme
    _require_visible(scenario.channel.input_file, network.bs_positions, network.ue_positions)
    _require_visible(*score_paths(scenario).values())
    if scheme not in catalogue.BUILT_IN:
        _require_visible(scheme if scheme.endswith(".py") else catalogue.find(scheme).path)
        out = Path(tempfile.mkdtemp(), topology.DECLARATION)
        out.parent.chmod(0o755)
        wait_s = scenario.run.join_timeout_s
        child.call(_DECLARE, scheme, str(out), wait_s, returns=NoneType, wait_s=wait_s + _START_S)
        os.environ[declaration.VARIABLE] = str(out)


def _remove_earlier_network(project: str) -> None:
    """From now on `docker compose down -v` would not know all of it. It warns if the network has to stay."""
    from orchestrator.docker.client import asked_to, connect  # slow to import
    from orchestrator.docker.fleet import take_down

    try:
        with connect() as api, asked_to("remove the earlier network"):
            why = "" if take_down(api, project) else "It is still running."
    except AirbedError as error:
        why = str(error)
    if why:
        console.say(f"Warning: The earlier network stays until the next run. {why}")


@app.command()
def declare(scheme: str, out: str, wait_s: float) -> None:
    """Load a user's scheme as the Unix user `nobody`, and write its declaration."""
    with Path(out).open("wb") as file:
        source = catalogue.find(scheme)
        os.chdir("/")
        _become(NOBODY_ID, NOBODY_ID)
        file.write(inspection.declare(source, wait_s).dumps(source).encode())


@app.command()
def keys(nodes: list[str], scheme: str | None = None, score: list[Path] | None = None) -> None:
    """Put fresh keys into a volume per role, with a user's files. It reads what `declare` has written."""
    files = {}
    try:
        inputs = {f"{topology.SCORES}/{path.name}": path.read_bytes() for path in score or ()}
    except OSError as error:
        raise BadInput(f"Cannot read the score {Path(error.filename).name}: {error.strerror}.") from None
    if scheme:
        source = catalogue.find(scheme)
        inputs[topology.DECLARATION] = Path(os.environ[declaration.VARIABLE]).read_bytes()
        names = inspection.declare(source).files
        try:
            files = topology.scheme_files(source.with_files(names))
        except BadInput as error:
            raise BadInput(f"{error}\nIf the scheme names new files, write the network again.") from None
    topology.fill_volumes(nodes, files, inputs, Path(topology.VOLUMES))
    console.show(f"Made fresh keys for {len(nodes)} nodes, the air and the orchestrator.")


@app.command(context_settings=_PASS_ON)
def air(runs: Path, arguments: list[str]) -> None:
    """Become `airbed air`, as the owner of the folder `runs`. Its container stands around a score too."""
    _become_owner(runs)
    os.execv(sys.executable, [*_AIRBED, "air", "--trust-scores", *arguments])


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
    status = handover.supervise(command, handover.ticket_path())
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
    # `docker compose up` shows the orchestrator's output itself. `run` does not, and it alone gives an input.
    alone = not os.path.samestat(os.fstat(0), Path(os.devnull).stat())
    raise typer.Exit(conclude(handover.ticket_path(), wait, alone))


def conclude(ticket: Path, wait_s: float, relay: bool) -> int:
    from airbed.audit import audit_run
    from airbed.report import write_report_or_warn

    outcome = handover.follow(ticket, wait_s, console.show if relay else lambda line: None)
    if outcome.status is None:
        raise RunFailed("The orchestrator's container was killed, so the run has not ended.")
    if outcome.status and not outcome.folder:  # a run whose score fails hands over its other results
        console.say(f"The run has failed with status {outcome.status}, so there is no audit.")
        return outcome.status
    if not outcome.folder:
        console.say("The run was not recorded, so there is no audit.")
        return 0
    verdict = audit_run(Path(outcome.folder))
    verdict.show()
    write_report_or_warn(Path(outcome.folder))
    return outcome.status or int(not (verdict.passed and (verdict.fair or not outcome.fair)))


if __name__ == "__main__":
    start_command()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # process 1 of a container has no default
    run_app(app, "docker compose run --rm")

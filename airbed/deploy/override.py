"""What the configure service does: it writes the file that Compose reads over docker-compose.yml."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from airbed.config.job import Job
from airbed.config.scenario import Scenario
from airbed.deploy import compose, render
from airbed.display import console
from airlink.errors import AirbedError, BadInput
from airlink.host.files import cannot_write, write_text
from nodes.loading import catalogue, declaration
from orchestrator.docker.client import asked_to, connect
from orchestrator.docker.fleet import take_down
from orchestrator.docker.topology import DECLARE, PROJECT, SERVICES

OVERRIDE = Path("docker-compose.override.yml")
_RIVALS = ("compose.override.yml", "compose.override.yaml", "docker-compose.override.yaml")


def require_visible(*paths: str | Path | None) -> None:
    """Each must be a file of the host, and not of this container's image."""
    for path in (Path(os.path.abspath(path)) for path in paths if isinstance(path, str | Path)):  # noqa: PTH100
        if not (path.exists() and any(map(os.path.ismount, (path, *path.parents[:-1])))):
            shown = path.relative_to(PROJECT) if path.is_relative_to(PROJECT) else path
            raise BadInput(
                f"There is no file {shown}. configure sees only the folder of docker-compose.yml, so give a "
                "path inside it, relative to it. Or mount another folder under its own name: "
                "docker compose run --rm -v /data:/data configure ..."
            )


def prepare_inputs(scenario: Scenario) -> None:
    """Check that the scenario's files are in sight, and load a user's scheme as the Unix user `nobody`.

    It needs root. From then on this process reads the scheme's declaration from a file.
    """
    network = scenario.network
    scheme = scenario.training.scheme
    require_visible(scenario.channel.input_file)
    require_visible(*(one for one in (network.bs_positions, network.ue_positions) if isinstance(one, str)))
    if scheme not in catalogue.BUILT_IN:
        require_visible(scheme if scheme.endswith(".py") else catalogue.find(scheme).path)
        os.environ[declaration.VARIABLE] = _declared(scheme, scenario.run.join_timeout_s)


def _declared(scheme: str, wait_s: float) -> str:
    out = Path(tempfile.mkdtemp(), "declaration.json")
    out.parent.chmod(0o755)
    command = [sys.executable, *SERVICES[1:], DECLARE, scheme, str(out), str(wait_s)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace")
    if done.returncode:
        raise BadInput(done.stderr.strip().removeprefix("Error: ") or f"The scheme {scheme} fails to load.")
    return str(out)


def write_override(job: Job, folder: Path, force: bool = False) -> None:
    """Its tables replace those of docker-compose.yml whole, so the network may also be a smaller one."""
    compose.check_compose(folder / OVERRIDE, force)
    for path in (folder / name for name in _RIVALS):
        if not compose.may_overwrite(path):
            raise BadInput(
                f"{path.name} is in the way, and Airbed did not write it. Move it away, or use --out FILE."
            )
    document = compose.document(job, ".", compose.engine_takes_no_gateway())
    for key in ("services", "networks", "volumes"):
        document[key] = render.Replacing(document[key])
    try:
        (folder / "runs").mkdir(exist_ok=True)
    except OSError as error:
        raise cannot_write(folder / "runs", error) from None
    write_text(folder / OVERRIDE, render.dump(compose.header("."), document))


def remove_earlier_network(project: str) -> None:
    """From now on `docker compose down -v` would not know all of it. It warns if the network has to stay."""
    try:
        with connect() as api, asked_to("remove the earlier network"):
            why = "" if take_down(api, project) else "It is still running."
    except AirbedError as error:
        why = str(error)
    if why:
        console.say(f"Warning: The earlier network stays until the next run. {why}")


def remove_override(folder: Path) -> None:
    path = folder / OVERRIDE
    if not compose.may_overwrite(path):
        raise BadInput(f"Airbed did not write {path.name}, so it stays.")
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None

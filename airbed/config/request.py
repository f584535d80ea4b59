"""What a caller asks of a run beyond its scenario, and the keys that `--fair` and `--live` set."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pydantic import HttpUrl, ValidationError

from airbed.config.scenario import Scenario, Training
from airlink.errors import BadInput
from airlink.retired import Retired
from airlink.wire.messages import UPLINK
from nodes.loading.declaration import Declaration

FAIR_GRID_DB = 1.0
LIVE_PORT = 8750
_LIVE_PACE = 10.0
_LIVE_ITERATIONS = 10_000


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What the rest of Airbed may ask about a back end, in place of its name."""

    name: str
    node_bytes: int = 0  # a node's own memory, before any arrays; 0 where nodes are objects
    worker_bytes: int = 0  # likewise of a worker, which takes batches or holds nodes
    containers: bool = False  # each node is walled in, so runs are recorded and audited unless told not to
    scheduler: bool = False  # it takes `run.scheduler`
    started_elsewhere: bool = False  # somebody else starts the nodes, so they may be other programs
    runs_now: bool = True  # false for a job that is only written or checked here, whatever this machine has

    @property
    def own_processes(self) -> bool:
        """Each node is a process with a socket. Else they take turns, and batches go to workers."""
        return self.node_bytes > 0

    @property
    def places_nodes(self) -> bool:
        """Its nodes are processes on a cluster's workers, so it takes `run.hosts`."""
        return self.scheduler and self.own_processes


class Live(NamedTuple):
    """How a run is shown while it goes."""

    port: int | None  # None is the usual one, and 0 any that is free
    pace: float  # iterations per second; 0 is as fast as they go
    public_url: str | None = None  # of a proxy, as a browser writes it, and with a slash at its end


@dataclass(frozen=True, kw_only=True)
class Request:
    """None of this is part of a stored scenario."""

    out: Path | None = None
    resume: Path | None = None
    force: bool = False  # the run may replace files that no run has made
    audit: bool = False
    fair: bool = False  # run under the fair settings, and ask for the verdicts `passed` and `fair`
    live: Live | None = None
    setups_in_scratch: bool = False  # the file of channel.setups is to move to the run folder
    quiet: bool = False  # no warnings and no progress
    table: bool = True  # show the closing table and the audit's verdict
    bare: bool = False  # the folder is scratch for a study: no audit, no report, no advice to resume
    retired: tuple[Retired, ...] = ()  # for the audit of a stored run that used these models
    tell: Callable[[str], None] = lambda text: None  # of a quiet run, is told what it waits for


def live_of(live: bool, port: int | None, pace: float | None, public_url: str | None = None) -> Live | None:
    """From the flags of the live view."""
    if not live:
        if (port, pace, public_url) != (None, None, None):
            raise BadInput("--port, --pace and --public-url are for the live view. Add --live.")
        return None
    if port is not None and not 0 <= port <= 65_535:
        raise BadInput(f"--port is a number from 1 to 65535, or 0 for any free one, and not {port}.")
    if pace is not None and not pace >= 0:
        raise BadInput(f"--pace is a number of iterations per second, or 0 for no limit, and not {pace:g}.")
    pace = _LIVE_PACE if pace is None else pace if math.isfinite(pace) else 0.0
    if public_url is None:
        return Live(port, pace)
    # With another port in place of a taken one, the proxy would hand the token to whoever has taken it.
    return Live(LIVE_PORT if port is None else port, pace, _as_a_browser_writes(public_url))


def _as_a_browser_writes(public_url: str) -> str:
    """Only that form will match the `Origin`. A refusal does not repeat it, as it may hold a password."""
    refusal = BadInput(
        "--public-url is the page's address in your browser, such as https://lab.example.org/live/. "
        "It starts with http:// or https:// and a host, and has no password, space, ? or #."
    )
    shaped = re.fullmatch(r"(?i)https?://[\w.:\[\]-]+(/[^ ?#\\]*)?", public_url)
    if not (shaped and public_url.isprintable()):
        raise refusal
    try:
        url = HttpUrl(public_url)
    except ValidationError:
        raise refusal from None
    if url.port == 0:
        raise refusal
    scheme, _, rest = str(url).partition("://")
    return f"{scheme}://{re.sub('/+', '/', rest + '/')}"


def refuse_conflicts(request: Request, scenario: Scenario, backend: Capabilities) -> None:
    """Raises BadInput if the request does not go with the scenario, as that was given."""
    if request.resume:
        if request.live:
            raise BadInput("A run cannot be resumed under --live. Leave that out, or start a new run.")
        if (request.audit or request.fair) and not scenario.run.record:
            raise BadInput(
                f"{request.resume} was not recorded, so it cannot be audited. Resume it without --audit and "
                "--fair, or start a new run with them."
            )
    elif request.fair and scenario.run.seed is not None:
        raise BadInput(
            "--fair draws its own seed, since a scheme could know the channels of a chosen one. "
            "Leave out --seed and run.seed, or use --seed random."
        )
    if request.live:
        _refuse_live(request, scenario, backend)


def _refuse_live(request: Request, scenario: Scenario, backend: Capabilities) -> None:
    if scenario.channel.realisations > 1:
        raise BadInput("The live view shows one drop. Set channel.realisations = 1, and --drops 1.")
    if (scenario.run.drops or 1) > 1:
        raise BadInput(f"The live view shows one drop, and this run has {scenario.run.drops}. Use --drops 1.")
    if backend.scheduler and not backend.own_processes:
        raise BadInput(
            f"The live view cannot follow the {backend.name} back end, whose workers answer only at the end. "
            "Use --backend cluster or memory."
        )
    if scenario.training.tolerance is not None:
        raise BadInput("training.tolerance would end the live view as soon as the drop settles. Remove it.")
    if request.fair:
        raise BadInput(
            "A run that is steered by someone who sees its rates cannot be fair. "
            "Leave out --live, or use --audit in place of --fair."
        )


def set_keys(request: Request, scenario: Scenario, scheme: Declaration) -> None:
    """A run that is resumed keeps the keys that it began with."""
    if request.resume:
        return
    if request.audit or request.fair:
        scenario.run.record = True
    if request.fair:
        scenario.training = fair_training(scenario.training, scheme)
    if request.live:
        scenario.training.every_iteration = True  # a fault may come at any time
        if "iterations" not in scenario.training.model_fields_set:
            scenario.training.iterations = _LIVE_ITERATIONS
        scenario.run.drops = 1  # also of a file that has more


def fair_training(training: Training, scheme: Declaration) -> Training:
    """With enforced power limits, β on a grid, and strict scaling unless one is set."""
    if training.csi == "perfect":
        raise BadInput('--fair needs estimated CSI. Remove training.csi = "perfect".')
    fair = {"power_limit": "enforce", "beta_step_db": max(training.beta_step_db, FAIR_GRID_DB)}
    scaled = scheme.percentile is None and any(phase.kind == UPLINK for phase in scheme.iteration)
    if scaled and "power_scaling" not in training.model_fields_set:
        fair["power_scaling"] = "strict"
    return training.model_copy(update=fair)

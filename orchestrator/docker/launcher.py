"""One container for the air and for each node, with faults that the engine carries out."""

import json
import math
import secrets
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import docker

from airlink.errors import RunFailed
from airlink.host.files import write_text
from airlink.names import AIR, CONTAINER, ORCHESTRATOR
from airlink.sockets.keys import Credentials, make_keys
from airlink.states import FaultKind
from airlink.wire.control import Admit
from orchestrator.docker import evidence
from orchestrator.docker.cleanup_process import cleanup_process
from orchestrator.docker.client import ROLE_LABEL, RUN_LABEL, Item, Result, asked_to, connect, each
from orchestrator.docker.deployment import Deployment, subnets_for
from orchestrator.docker.fleet import Fleet
from orchestrator.docker.image import ensure_image
from orchestrator.docker.leftovers import remove_leftovers
from orchestrator.docker.shares import scheme_files, share_of
from orchestrator.docker.topology import Topology
from orchestrator.launchers.remote import Remote
from orchestrator.plan import Plan

_LEAST_WAVE = 8


class _OnEngine(Remote):
    can_kill = True
    wall = (CONTAINER,)
    _api: docker.APIClient
    _fleet: Fleet | None = None

    def _watch(self, labels: list[str], role_label: str, plan: Plan, folder: Path) -> None:
        self._folder = folder
        self._fleet = Fleet(self._api, labels, role_label, [AIR, *plan.setup.nodes], folder / "logs")

    def _dismiss(self) -> None:
        if self._fleet:
            with suppress(RunFailed), asked_to("end the run"):  # the results count for more than the logs
                self._fleet.dismiss()

    def _slowly(self, what: str, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        with asked_to(what):
            return each(work, items, self.keep_alive)

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        assert self._fleet
        self._slowly(f"{how} a node", partial(self._fleet.apply, how), nodes)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        assert self._fleet
        self._slowly(f"end a {how} fault", partial(self._fleet.undo, how), nodes)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        with asked_to("list the containers"):
            return self._fleet.exit_message(nodes) if self._fleet else None

    def air_failure(self) -> str | None:
        return self.failure_of((AIR,))

    def all_joined(self) -> None:
        assert self._fleet
        (found,) = self._slowly("inspect the run", partial(evidence.gather, self._api), [self._fleet.ids])
        write_text(self._folder / "containers.json", json.dumps(found, indent=1) + "\n")


class Containers(_OnEngine):
    """Makes its own containers, and leaves none."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan = plan
        self._folder = folder
        self._design = Topology.of(plan).with_chosen_limits()
        self._unstarted = list(plan.setup.nodes)
        self._keys = make_keys(plan.setup.nodes)
        super().__init__("", self._keys[ORCHESTRATOR], plan.join_timeout_s, plan.air_settings.timeout_s)

    @classmethod
    def preflight(cls, plan: Plan) -> None:
        Topology.of(plan).with_chosen_limits()
        with connect() as api, asked_to("prepare the run"):
            subnets_for(api, len(plan.setup.nodes) + 1)
            ensure_image(api)

    def launch(self) -> None:
        plan = self._plan
        run = secrets.token_hex(4)
        scheme = {} if plan.built_in else scheme_files(plan.source)
        shares = {role: share_of(self._keys[role], scheme) for role in (AIR, *plan.setup.nodes)}
        self._api = self.cleanup.enter_context(connect())
        with asked_to("start the run"):
            deployment = Deployment(self._api, run, ensure_image(self._api))
            self.cleanup.enter_context(cleanup_process(run))
            self.address = deployment.start(self._design, str(self._folder.resolve()), shares)
            self._watch([f"{RUN_LABEL}={run}"], ROLE_LABEL, plan, self._folder)
        self.cleanup.callback(self._dismiss)
        super().launch()

    def send_ahead(self, request: object) -> None:
        """Each time the conductor asks who has joined, more nodes are started. So it can count them aloud."""
        if isinstance(request, Admit) and self._unstarted:
            assert self._fleet
            share = 2 * request.wait_s / self._plan.join_timeout_s  # all within half of its patience
            size = max(_LEAST_WAVE, math.ceil(share * len(self._plan.setup.nodes)))
            wave = self._unstarted[:size]
            self._unstarted = self._unstarted[size:]
            self._slowly("start the nodes", self._api.start, [self._fleet.ids[node] for node in wave])
        super().send_ahead(request)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        return super().failure_of(tuple(node for node in nodes if node not in self._unstarted))


class Composed(_OnEngine):
    """An orchestrator that is itself a service of the Compose project which it watches."""

    def __init__(
        self, project: str, address: str, credentials: Credentials, join_timeout_s: float, timeout_s: float
    ) -> None:
        super().__init__(address, credentials, join_timeout_s, timeout_s)
        self._project = project
        self._labels = [f"com.docker.compose.project={project}", "com.docker.compose.oneoff=False"]

    def launch(self) -> None:
        last = self.cleanup.enter_context(ExitStack())
        super().launch()  # first, so that the air dismisses the nodes if there is no engine
        self._api = last.enter_context(connect())
        last.callback(self._dismiss)

    def published(self, port: int) -> int:
        labels = [*self._labels, f"com.docker.compose.service={ORCHESTRATOR}"]
        with asked_to("list the containers"):
            found = self._api.containers(filters={"label": labels})
        for entry in (entry for one in found for entry in one["Ports"] or ()):
            if entry["PrivatePort"] == port and entry.get("PublicPort"):
                return int(entry["PublicPort"])
        raise RunFailed("The port of the live view is not published. Write the Compose file with --live.")

    def attach(self, plan: Plan, folder: Path) -> None:
        watch = partial(self._watch, self._labels, "com.docker.compose.service", plan)
        self._slowly("list the containers", watch, [folder])
        tidy = partial(remove_leftovers, self._api, self._project)
        self._slowly("remove what an earlier network has left", tidy, [plan])

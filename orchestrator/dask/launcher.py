"""The air on this machine, and the node processes on the workers of a Dask cluster.

Dask only places the nodes, signals them and fetches their logs. Each still has its one socket, to the air.
"""

import ipaddress
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from airlink.errors import BadInput, RunFailed
from airlink.host.system import cores, how_it_ended
from airlink.names import common_parts
from airlink.sockets.addresses import host_and_port, resolve
from airlink.states import FaultKind
from orchestrator.dask import local, worker_agent
from orchestrator.dask.client import CONNECT_S, Keys, and_more, check_workers, connect, wait_for_workers
from orchestrator.dask.worker_agent import NoAir, Share
from orchestrator.dask.workers import Worker, Workers
from orchestrator.launchers.base import Placing
from orchestrator.launchers.processes import OwnAir, listen
from orchestrator.plan import Plan


class Cluster(OwnAir):
    @classmethod
    def preflight(cls, plan: Plan) -> None:
        super().preflight(plan)
        if plan.air_address:
            _listen_on(plan.air_address).close()

    @classmethod
    @contextmanager
    def shared_resources(cls, plans: Sequence[Plan]) -> Iterator[Placing]:
        """Those with no scheduler share one cluster on this machine."""
        local_plans = [plan for plan in plans if not plan.scheduler]
        if not local_plans:
            yield lambda plan: plan
            return
        workers = max(map(_local_workers, local_plans))
        with local.cluster(workers, local_plans[0].join_timeout_s) as (address, keys):
            yield partial(_placed, address, keys)

    def launch(self) -> None:
        plan = self.cleanup.enter_context(self.shared_resources([self._plan]))(self._plan)
        wait_s = plan.join_timeout_s
        assert plan.scheduler
        client, own_host = self.cleanup.enter_context(
            connect(plan.scheduler, plan.scheduler_keys, wait_s, self.tell)
        )
        addresses = wait_for_workers(client, plan.workers, wait_s, self.tell)[: len(plan.setup.nodes)]
        if silent := sorted({*addresses} - check_workers(client, addresses, worker_agent.__name__, wait_s)):
            raise RunFailed(f"The run cannot start: the worker {silent[0]} has not answered.")
        last = self.cleanup.enter_context(ExitStack())  # the air ends when its nodes have gone
        self._workers = Workers(client, self._logs)
        self.cleanup.callback(self._workers.dismiss)
        self._place(addresses)

        listener = _listen_on(plan.air_address or own_host)
        host = socket.getnameinfo(listener.getsockname(), socket.NI_NUMERICHOST | socket.NI_NUMERICSERV)[0]
        self._start_air(listener, own_host if ipaddress.ip_address(host).is_unspecified else host, last)
        super().launch()
        shares = {worker.address: self._share(worker) for worker in self._workers.all}
        self._workers.start(shares, plan.join_timeout_s, self.keep_alive)
        self._require_started()
        self.wall = common_parts(worker.wall for worker in self._workers.all)

    def all_joined(self) -> None:
        self._workers.fetch(self._patience_s, self.keep_alive)  # the logs so far, should a worker die early

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._workers.order("apply", how, nodes, self._patience_s, self.keep_alive)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._workers.order("undo", how, nodes, self._patience_s, self.keep_alive)

    def answer_to(self, request: object) -> object:
        self._workers.check_logs()
        return super().answer_to(request)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        for node in nodes:
            worker = self._worker_of[node]
            if (status := worker.ended.get(node)) is not None:
                return self._exit_message(node, f"on the worker {worker.address} {how_it_ended(status)}")
            if fate := self._workers.fate_of(worker):
                return self._exit_message(node, f"was on the worker {worker.address}, which {fate}")
        return None

    def _place(self, addresses: list[str]) -> None:
        """Deal the nodes out like cards, so that each worker gets its share of BSs and of UEs."""
        nodes = self._plan.setup.nodes
        self._workers.all = [
            Worker(address, list(nodes[first :: len(addresses)])) for first, address in enumerate(addresses)
        ]
        self._worker_of = {node: worker for worker in self._workers.all for node in worker.nodes}
        self.placement = {node: self._worker_of[node].address for node in nodes}

    def _share(self, worker: Worker) -> Share:
        plan = self._plan
        return Share(
            keys={node: self._keys[node].dumps() for node in worker.nodes},
            air=self.address,
            scheme=replace(plan.source, path=Path(plan.source.path).name),
            wall=self._wall,
            reach_s=min(CONNECT_S, plan.join_timeout_s / 2),
            wait_s=plan.join_timeout_s,
            lease_s=max(self._patience_s, 3 * CONNECT_S),
        )

    def _require_started(self) -> None:
        if deaf := [worker for worker in self._workers.all if isinstance(worker.error, NoAir)]:
            raise RunFailed(
                f"The worker {deaf[0].address} cannot reach the air at {self.address}: {deaf[0].error}"
                f"{and_more([worker.address for worker in deaf])}. "
                "Set run.air_address to an address of this machine that every worker can reach, "
                "as HOST:PORT if a firewall closes other ports."
            )
        for worker in self._workers.all:
            if isinstance(worker.error, ImportError | AttributeError):
                raise RunFailed(
                    f"The worker {worker.address} has another build of Airbed ({worker.error}). "
                    "Install the same on every worker, and start them again."
                )
            if worker.fate:
                raise RunFailed(f"The run cannot start: the worker {worker.address} {worker.fate}.")


def _local_workers(plan: Plan) -> int:
    return min(plan.workers or cores(), len(plan.setup.nodes))


def _placed(local_scheduler: str, keys: Keys, plan: Plan) -> Plan:
    if plan.scheduler:
        return plan
    return replace(plan, scheduler=local_scheduler, scheduler_keys=keys, workers=_local_workers(plan))


def _listen_on(address: str) -> socket.socket:
    """With no port in the address, any free one."""
    try:
        host, port = host_and_port(address, 0)
    except BadInput as error:
        raise BadInput(f"run.air_address = {error}") from None
    try:
        return listen(resolve("0.0.0.0" if host == "*" else host, CONNECT_S)[0], port)
    except (OSError, ValueError) as error:
        why = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise BadInput(
            f"The air cannot listen on {address}: {why}. Set run.air_address to an address of this machine."
        ) from None

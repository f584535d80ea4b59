"""The air on this machine, and the node processes on the workers of a Dask cluster.

Dask only places the nodes, signals them and fetches their logs. Each still has its one socket, to the air.

Each worker is called on its own, so that a dead or slow one holds up no other. Every answer brings its
nodes' logs and exit statuses, and a worker that has had no call for a moment is asked for just those.
The calls run in the event loop of Dask's client, which has a thread of its own.
"""

import asyncio
import ipaddress
import secrets
import socket
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from airlink.errors import AirbedError, BadInput, RunFailed
from airlink.host.files import cannot_write
from airlink.host.resources import cores, memory
from airlink.host.system import WakingClock, how_it_ended
from airlink.names import common_parts
from airlink.sockets.addresses import host_and_port, resolve
from airlink.states import FaultKind
from orchestrator.dask import worker_agent
from orchestrator.dask.client import CONNECT_S, LOCAL_HOST, WORKER_BYTES, connect, local_cluster
from orchestrator.dask.placement import WorkerId, deal, local_names, machine_of, parse_hosts, unknown_worker
from orchestrator.dask.worker_agent import NoAir, Share
from orchestrator.dask.workers import and_more, check_workers, held_workers, require_room
from orchestrator.launchers.base import Placing
from orchestrator.launchers.processes import OwnAir, listen, open_log
from orchestrator.plan import Plan

_POLL_S = 0.5
_MOST_POLLS_PER_S = 100  # over all workers, since each passes through the scheduler
_DISMISS_S = 10.0
_CONFIRM_S = 3.0
_NO_SCHEDULER = "has lost its Dask scheduler"


@dataclass
class Worker:
    id: WorkerId
    nodes: list[str] = field(default_factory=list)
    ended: dict[str, int] = field(default_factory=dict)
    wall: tuple[str, ...] = ()
    fate: str | None = None  # why it is given up, such as "has died"
    error: BaseException | None = None  # if one is the reason
    staffed: bool = False  # it was asked to start its nodes, and not yet to end them
    run: str = field(default_factory=lambda: secrets.token_hex(8))  # what its agent is known by
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    call: "asyncio.Future[Any] | None" = None


_Work = Callable[[Worker], Awaitable[None]]


class ClusterLauncher(OwnAir):
    _unwritten: RunFailed | None = None  # why a node's log could not be written

    @classmethod
    def preflight(cls, plan: Plan) -> None:
        super().preflight(plan)
        if plan.air_address:
            _listen_on(plan.air_address).close()
        if not plan.scheduler:
            names = local_names(_local_workers(plan))
            for place in parse_hosts(plan.hosts, plan.setup.nodes).values():
                if place not in (*names, LOCAL_HOST):
                    remedy = "Start more with --workers, or give a cluster of your own with --scheduler."
                    raise unknown_worker(place, names, remedy)

    @classmethod
    @contextmanager
    def shared_resources(cls, plans: Sequence[Plan], tell: Callable[[str], None]) -> Iterator[Placing]:
        """A user's cluster must have the workers for the largest run, and keeps them between the runs."""
        with ExitStack() as stack:
            for scheduler in dict.fromkeys(plan.scheduler for plan in plans if plan.scheduler):
                counts = {plan.workers for plan in plans if plan.scheduler == scheduler}
                wait_s = max(plan.join_timeout_s for plan in plans)
                client, _ = stack.enter_context(connect(scheduler, None, wait_s, tell))
                try:
                    stack.enter_context(held_workers(client, max(n or 0 for n in counts), wait_s, tell))
                except RunFailed as error:
                    if len(counts) == 1:
                        raise
                    raise BadInput(
                        f"{error}\nOr leave the larger values out of --vary run.workers."
                    ) from None
            yield stack.enter_context(_own_cluster(plans))

    def launch(self) -> None:
        plan = self.cleanup.enter_context(_own_cluster([self._plan]))(self._plan)
        nodes = plan.setup.nodes
        wait_s = plan.join_timeout_s
        assert plan.scheduler
        client, own_host = self.cleanup.enter_context(
            connect(plan.scheduler, plan.scheduler_keys, wait_s, self.tell)
        )
        found, self._holds = self.cleanup.enter_context(held_workers(client, plan.workers, wait_s, self.tell))
        dealt = deal(nodes, parse_hosts(plan.hosts, nodes), found, plan.workers)
        addresses = {one.address for one in dealt.values()}
        memories = check_workers(client, addresses, worker_agent.__name__, wait_s)
        if silent := sorted(addresses - memories.keys()):
            raise RunFailed(f"The run cannot start: the worker {silent[0]} has not answered.")
        require_room(dealt, memories, plan.node_bytes)
        self._client = client
        workers = {one: Worker(one) for one in dict.fromkeys(dealt.values())}
        for node, one in dealt.items():
            workers[one].nodes.append(node)
        self._workers = list(workers.values())
        self._worker_of = {node: workers[one] for node, one in dealt.items()}
        self.placement = {node: one.address for node, one in dealt.items()}

        listener = _listen_on(plan.air_address or own_host)
        host = socket.getnameinfo(listener.getsockname(), socket.NI_NUMERICHOST | socket.NI_NUMERICSERV)[0]
        self._start_air(listener, own_host if ipaddress.ip_address(host).is_unspecified else host)
        self.cleanup.callback(self._in_loop(self._tend()).cancel)
        self.cleanup.callback(self._each, self._workers, self._dismiss, _DISMISS_S, lambda: None)
        super().launch()
        self._each(self._workers, self._staff, wait_s, self.keep_alive)
        self._require_started()
        self.wall = common_parts(worker.wall for worker in self._workers)

    def hosts(self) -> dict[str, str]:
        return {node: str(worker.id) for node, worker in self._worker_of.items()}

    def all_joined(self) -> None:
        """Fetch the logs so far, should a worker die early."""
        self._each(self._workers, self._report, self._patience_s, self.keep_alive)

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._order("apply", how, set(nodes))

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._order("undo", how, set(nodes))

    def answer_to(self, request: object) -> object:
        if self._unwritten:
            raise self._unwritten
        return super().answer_to(request)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        for node in nodes:
            worker = self._worker_of[node]
            if (status := worker.ended.get(node)) is not None:
                return self._exit_message(node, f"on the worker {worker.id} {how_it_ended(status)}")
            if fate := self._fate_of(worker):
                return self._exit_message(node, f"was on the worker {worker.id}, which {fate}")
        return None

    def _fate_of(self, worker: Worker) -> str | None:
        """Why its nodes cannot be reached, if that is so."""
        return worker.fate or (None if self._client.status == "running" else _NO_SCHEDULER)

    def _require_started(self) -> None:
        if deaf := [worker for worker in self._workers if isinstance(worker.error, NoAir)]:
            raise RunFailed(
                f"The worker {deaf[0].id} cannot reach the air at {self.address}: {deaf[0].error}"
                f"{and_more([worker.id.address for worker in deaf])}. "
                "Set run.air_address to an address of this machine that every worker can reach, "
                "as HOST:PORT if a firewall closes other ports."
            )
        for worker in self._workers:
            if isinstance(worker.error, ImportError | AttributeError):
                raise RunFailed(
                    f"The worker {worker.id} has another build of Airbed ({worker.error}). "
                    "Install the same on every worker, and start them again."
                )
            if worker.fate:
                raise RunFailed(f"The run cannot start: the worker {worker.id} {worker.fate}.")

    def _order(self, action: str, how: FaultKind, nodes: set[str]) -> None:
        """Apply or undo a fault, with one call to each worker concerned."""

        async def order(worker: Worker) -> None:
            own = tuple(node for node in worker.nodes if node in nodes)
            await self._call(worker, worker_agent.tend_nodes, action, how, own)

        concerned = [worker for worker in self._workers if nodes.intersection(worker.nodes)]
        self._each(concerned, order, self._patience_s, self.keep_alive)

    def _each(self, workers: list[Worker], work: _Work, wait_s: float, meanwhile: Callable[[], None]) -> None:
        """All at once. Those that have not finished after `wait_s` are given up."""
        calls = {self._in_loop(self._in_turn(worker, work)): worker for worker in workers}
        clock = WakingClock()
        while pending := futures.wait(calls, _POLL_S).not_done:
            if clock() >= wait_s or self._client.status != "running":
                break
            meanwhile()
        for call in pending:
            self._give_up(calls[call], f"has not answered for {wait_s:g} s")

    def _in_loop(self, work: Coroutine[Any, Any, None]) -> futures.Future[None]:
        return asyncio.run_coroutine_threadsafe(work, self._client.loop.asyncio_loop)

    async def _in_turn(self, worker: Worker, work: _Work) -> None:
        async with worker.turn:  # so that its logs arrive in order
            if worker.fate:
                return
            worker.call = asyncio.current_task()
            try:
                await work(worker)
            except Exception as error:
                worker.error = error
                cause = str(error) if isinstance(error, AirbedError) else repr(error)
                # Dask's own errors of a connection carry no number, unlike those of a worker's disk.
                broken_line = isinstance(error, OSError) and error.errno is None
                self._give_up(worker, await self._why_cut_off() if broken_line else f"has failed ({cause})")

    async def _why_cut_off(self) -> str:
        """Each call passes through the scheduler, and may break before the client knows that it has gone."""
        try:
            await asyncio.wait_for(self._client.nthreads(), _CONFIRM_S)
        except Exception:
            return _NO_SCHEDULER
        return "has died"

    async def _staff(self, worker: Worker) -> None:
        plan = self._plan
        share = Share(
            keys={node: self._keys[node].dumps() for node in worker.nodes},
            air=self.address,
            scheme=replace(plan.source, path=Path(plan.source.path).name),
            wall=self._wall,
            reach_s=min(CONNECT_S, plan.join_timeout_s / 2),
            wait_s=plan.join_timeout_s,
            lease_s=max(self._patience_s, 3 * CONNECT_S),
        )
        worker.staffed = True
        await self._call(worker, worker_agent.start_nodes, share)

    async def _report(self, worker: Worker) -> None:
        if worker.staffed:
            await self._call(worker, worker_agent.tend_nodes, "report")

    async def _dismiss(self, worker: Worker) -> None:
        """End its nodes, and fetch the rest of their logs."""
        while worker.staffed:
            worker.staffed = await self._call(worker, worker_agent.tend_nodes, "dismiss")

    async def _call(self, worker: Worker, function: Callable[..., Any], *arguments: object) -> bool:
        """Whether it has more of the logs."""
        answers = await self._client.run(function, worker.run, *arguments, workers=[worker.id.address])
        report: worker_agent.Report | None = answers[worker.id.address]
        if report is None:
            self._give_up(worker, "was restarted, or has lost touch with the run")
            return False
        for node in worker.nodes:  # a worker does not get to name files here
            if text := report.logs.get(node):
                self._append(node, text)
        worker.ended = report.ended
        worker.wall = report.wall
        return report.more

    async def _tend(self) -> None:
        """Fetch the reports. A call to a dead worker hangs, but the scheduler strikes it off its list.

        All workers on the machines in use are held, since a batch job ends when any of its own is retired.
        """
        machines = {worker.id.machine for worker in self._workers}
        while True:
            await asyncio.sleep(max(_POLL_S, len(self._workers) / _MOST_POLLS_PER_S))
            with suppress(Exception):  # if the scheduler has gone, the calls fail too
                listed = await asyncio.wait_for(self._client.nthreads(), _DISMISS_S)
                self._holds.keep(address for address in listed if machine_of(address) in machines)
                for worker in self._workers:
                    if worker.id.address not in listed:
                        self._give_up(worker, "has died")
            for worker in self._workers:
                if not worker.turn.locked():
                    self._in_loop(self._in_turn(worker, self._report))

    def _give_up(self, worker: Worker, fate: str) -> None:
        if not worker.fate:
            worker.fate = fate = self._fate_of(worker) or fate
            if worker.call:
                worker.call.get_loop().call_soon_threadsafe(worker.call.cancel)
            for node in worker.nodes:
                self._append(node, f"{node}: its worker {worker.id} {fate}.\n".encode())

    def _append(self, node: str, text: bytes) -> None:
        try:
            with open_log(self._logs, node) as log:
                log.write(text)
        except RunFailed as error:
            self._unwritten = error
        except OSError as error:
            self._unwritten = cannot_write(self._logs / f"{node}.log", error)


@contextmanager
def _own_cluster(plans: Sequence[Plan]) -> Iterator[Placing]:
    """Those with no scheduler share one cluster on this machine."""

    def placed(plan: Plan) -> Plan:
        if plan.scheduler:
            return plan
        return replace(plan, scheduler=address, scheduler_keys=keys, workers=_local_workers(plan))

    with ExitStack() as stack:
        if own := [plan for plan in plans if not plan.scheduler]:
            workers = max(map(_local_workers, own))
            address, keys = stack.enter_context(local_cluster(workers, own[0].join_timeout_s))
        yield placed


def _local_workers(plan: Plan) -> int:
    """By default one for each core, or as many as the memory holds."""
    nodes = len(plan.setup.nodes)
    room = (memory().size - plan.air_bytes - nodes * plan.node_bytes) // WORKER_BYTES
    return min(plan.workers or max(1, min(cores(), room)), nodes)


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

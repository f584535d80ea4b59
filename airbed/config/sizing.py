"""How large a batch may be, and whether a run fits in the memory of the machines that run it."""

import math
import resource
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import psutil

from airbed.config.channel_files import counted
from airbed.config.request import Capabilities
from airbed.config.scenario import Run
from airlink.errors import BadInput
from airlink.host.resources import Memory, cores, in_bytes, memory, whole_memory
from airlink.scores import SCORES, ByIteration
from airlink.settings import AirSettings, PublicSettings
from airlink.wire.codec import MAX_FRAME_BYTES
from airlink.wire.messages import MOST_TRACE_BYTES
from channel_server.physics.fading import WAVES, taps_of
from channel_server.physics.geometry import longest_delay
from orchestrator.plan import Plan
from orchestrator.schedule import Schedule

_ENTRY = 16  # bytes of one complex number
_BATCH_BYTES = 128 << 20
_MOST_DROPS = 150
_LIMIT_STEP = 64 << 20
_INTERPRETER = 192 << 20  # about four times what Python with NumPy takes
_COMMAND = 96 << 20  # what the command itself takes
_TEMPORARIES = 4
_FRAMING = 2 << 20  # bytes of a message beside its arrays
_LEAST_PLANNING_BYTES = 16 << 20  # a small network may send samples


class Machine(NamedTuple):
    memory: float  # in bytes
    address_room: float  # what `ulimit -v` leaves a process like this one for its arrays
    cores: int

    @staticmethod
    def here(backend: Capabilities) -> "Machine":
        if not backend.runs_now:
            return Machine(math.inf, math.inf, 1)
        outside = backend.containers and not backend.started_elsewhere  # of this command's cgroup
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        room = math.inf if limit == resource.RLIM_INFINITY else limit - psutil.Process().memory_info().vms
        return Machine((whole_memory() if outside else memory()).size, max(room, 0), cores())

    def workers_for(self, plan: Plan, run: Run, backend: Capabilities) -> int:
        """By default one for each core, or as many as the memory holds."""
        if backend.own_processes:
            return 1
        each = backend.worker_bytes + 2 * _batch_bytes(plan, backend, 1)
        room = self._for_batches(plan, run, backend) / each
        return run.workers or int(max(1, min(self.cores, room)))

    def batch_bytes(self, plan: Plan, run: Run, backend: Capabilities) -> int:
        """What a batch should take by default. Two thirds of each worker's share are left as a margin."""
        share = self._for_batches(plan, run, backend) / self.workers_for(plan, run, backend)
        return int(min(_BATCH_BYTES, self.address_room / 4, (share - _taker_bytes(backend)) / 3))

    def _for_batches(self, plan: Plan, run: Run, backend: Capabilities) -> float:
        if not _batches_are_here(run, backend):
            return math.inf
        return self.memory - _COMMAND - _nodes_here(plan, run, backend) - _results_bytes(plan, run)

    def spare_bytes(self, workers: int) -> int:
        """What each worker may take beyond its batch, to save time."""
        return int(min(2 * _BATCH_BYTES, self.memory / (16 * workers), self.address_room / 8))


def _batches_are_here(run: Run, backend: Capabilities) -> bool:
    """Else the air, or a cluster's workers, are held against their own memory when they are reached."""
    return not backend.started_elsewhere and (backend.own_processes or not run.scheduler)


def _nodes_here(plan: Plan, run: Run, backend: Capabilities) -> int:
    if run.scheduler or backend.started_elsewhere:
        return 0
    if not backend.own_processes:
        return plan.setup.bs * _pilot_bytes(plan.setup)
    nodes = len(plan.setup.nodes)
    hosts = min(run.workers or 1, nodes) * backend.worker_bytes
    return hosts + nodes * (backend.node_bytes + _pilot_bytes(plan.setup))


def _taker_bytes(backend: Capabilities) -> int:
    """What the process that takes a batch needs beside it."""
    return 0 if backend.own_processes else backend.worker_bytes


def _results_bytes(plan: Plan, run: Run) -> int:
    setup = plan.setup
    return 16 * (run.drops or 1) * ((_curve_terms(plan) + _hardening_terms(setup)) * setup.ues + 2 * setup.bs)


def _frame_bytes(setup: PublicSettings, backhaul: bool, uplinks: int = 2) -> int:
    """The largest message that one drop needs. An order carries all of an iteration's uplinks to a BS."""
    M = max(setup.bs_antennas + setup.ue_antennas)
    K = sum(setup.streams)
    tau = setup.pilot_length
    bands = math.prod(setup.precoder_axes)
    entries = M * max(max(uplinks, 2) * tau, 2 * setup.data_symbols) + 2 * M * K * bands
    if backhaul:
        entries += max(setup.bs * max(tau * max(K, M), M * sum(setup.ue_antennas) * bands), K * K * bands)
    if setup.statistics:
        entries += setup.ues * (M * (M + max(setup.streams)) + 2)
    return _ENTRY * entries


def _planning_bytes(setup: PublicSettings, schedule: Schedule) -> int:
    """Room in a message for each BS's covariances and a matrix between the streams, up to the limit."""
    K = sum(setup.streams)
    entries = setup.bs * K * (K + max(setup.bs_antennas) ** 2)
    return min(max(_ENTRY * entries, _LEAST_PLANNING_BYTES), MAX_FRAME_BYTES // 2) if schedule.planning else 0


def drop_bytes(plan: Plan, own_processes: bool) -> int:
    """The memory that one drop of a batch takes, in the air and all nodes together."""
    setup, air_settings = plan.setup, plan.air_settings
    K = sum(setup.streams)
    tau = setup.pilot_length
    M = setup.bs * max(setup.bs_antennas)
    N = setup.ues * max(setup.ue_antennas)
    stale = max((fault.stale for fault in air_settings.faults), default=0)
    more = max(_uplinks(plan.schedule) - 2, 0)
    F = setup.subcarriers
    W = M * K * math.prod(setup.precoder_axes)
    taps = taps_of(air_settings.model) if air_settings.model else 1
    entries = 5 * M * N * F + (7 + 2 * stale) * (M + N) * tau + 5 * W + 4 * (M + N + K) * setup.data_symbols
    entries += 2 * (F - 1) * K * (M + K)  # the score on the further subcarriers
    entries += 4 * W * setup.wideband  # what each BS keeps for each subcarrier
    entries += (taps - 1) * (3 * M * N + 2 * F * setup.bs * setup.ues)
    entries += (2 + stale) * more * M * tau
    entries += (4 + 4 * setup.ues * setup.statistics) * sum(m * m for m in setup.bs_antennas)
    entries += 4 * W * setup.uplink
    if air_settings.score_files:  # the copies that a score's process gets, its estimates and their errors
        entries += 4 * (M * N * F + W) + (3 * setup.ues + 4 * N) * M * max(setup.bs_antennas)
    if air_settings.radio:
        entries += 3 * max(M, N) * max(tau, setup.data_symbols) + 2 * M * K * F
    if air_settings.model and air_settings.model.angular_spread_deg is not None:
        entries += 2 * M * max(setup.bs_antennas) * setup.ues  # each link's correlation
    if air_settings.file and "R" in air_settings.file.arrays:
        entries += 6 * M * max(setup.bs_antennas) * setup.ues  # each link's covariance, and finding its root
    if setup.doppler:
        entries += WAVES * (taps * M * N + 3 * setup.bs * setup.ues)
    if _may_miss_prefix(setup, air_settings):  # two arrays like H for each link direction, and the score's
        entries += F * (4 * M * N + 2 * K * K)
    if setup.random_pilots or setup.reuse:
        entries += tau * N * (len(setup.nodes) if own_processes else setup.bs)
    backhaul = (3 + air_settings.backhaul_delay) * _frame_bytes(setup, True) if air_settings.backhaul else 0
    return _ENTRY * entries + backhaul


def _may_miss_prefix(setup: PublicSettings, air_settings: AirSettings) -> bool:
    model, radio = air_settings.model, air_settings.radio
    if not (model and air_settings.prefix):
        return False
    if air_settings.file or model.delay_spread_s or (radio and radio.bs_clock_error_ns):
        return True
    return longest_delay(model) * setup.spacing_hz > air_settings.prefix


def with_limits(plan: Plan, backend: Capabilities, batch: int) -> Plan:
    """With the memory that it should take, and limits on memory and replies that no honest node meets."""
    setup = plan.setup
    planning = _planning_bytes(setup, plan.schedule)
    # One reply may carry the traces of two iterations, each with the framing of its names.
    largest_frame = 2 * max(batch * (_largest_message(plan) + MOST_TRACE_BYTES), planning) + _FRAMING
    # A node may take several times the arrays of the whole network's batch.
    each = drop_bytes(plan, True) + _ENTRY * setup.has_cpu * sum(setup.bs_antennas) ** 2
    fixed = _ENTRY * setup.pilot_length * max(setup.pilot_length, sum(setup.ue_antennas))
    fixed += 2 * planning + sum(len(data) for _, data in plan.source.files)
    limit = _INTERPRETER + _LIMIT_STEP * math.ceil(_TEMPORARIES * (batch * each + fixed) / _LIMIT_STEP)
    air_settings = replace(plan.air_settings, largest_frame=largest_frame)
    return replace(
        plan,
        air_settings=air_settings,
        node_memory=limit,
        air_bytes=_batch_bytes(plan, backend, batch),
        node_bytes=backend.node_bytes + _pilot_bytes(setup),
    )


def _batch_bytes(plan: Plan, backend: Capabilities, batch: int) -> int:
    return batch * drop_bytes(plan, backend.own_processes) + _shadowing_bytes(plan.setup, plan.air_settings)


def _pilot_bytes(setup: PublicSettings) -> int:
    return 2 * _ENTRY * setup.pilot_length * setup.ues


def check_room(plan: Plan, run: Run, backend: Capabilities) -> None:
    """Raises BadInput if a live run, of one drop, has no memory for the faults that its plan has now."""
    check_fits(plan, run, backend, Machine.here(backend), batch=1)
    if backend.containers and drop_bytes(plan, True) > plan.node_memory:  # their limits were set at the start
        raise BadInput("The air's container has no room for blocks that are so stale. Use a smaller `stale`.")


def _largest_message(plan: Plan) -> int:
    return _frame_bytes(plan.setup, plan.air_settings.backhaul, _uplinks(plan.schedule))


def _uplinks(schedule: Schedule) -> int:
    return max(len(schedule.uplinks), len(schedule.start))


def choose_batch(plan: Plan, run: Run, backend: Capabilities, machine: Machine, takers: int) -> int:
    """The drops per batch, in even shares for that many `takers`."""
    air_settings = plan.air_settings
    drops = run.drops or 1
    can_share = plan.scheme.shares_batches and not backend.started_elsewhere  # those may be other programs
    if air_settings.needs_single_drops or (air_settings.draws_by_drop and not can_share):
        return 1
    if run.batch:
        batch = min(run.batch, drops)
    else:
        in_memory = machine.batch_bytes(plan, run, backend) // drop_bytes(plan, backend.own_processes)
        most = max(1, min(_MOST_DROPS, in_memory, MAX_FRAME_BYTES // 2 // _largest_message(plan)))
        batch = math.ceil(drops / (takers * math.ceil(drops / most / takers)))
        batch = _within_setups(batch, air_settings.realisations)
    return min(batch, air_settings.realisations) if plan.schedule.planning else batch


def check_fits(plan: Plan, run: Run, backend: Capabilities, machine: Machine, batch: int) -> None:
    """Raises BadInput, with the estimate, if a message or the run would be too large."""
    setup, air_settings = plan.setup, plan.air_settings
    drops = run.drops or 1
    frame = _largest_message(plan)
    fitting = MAX_FRAME_BYTES // 2 // frame
    if batch > fitting and (backend.own_processes or run.record):
        largest = in_bytes(2 * batch * frame)
        remedy = (
            f"Use --batch {fitting}." if fitting else "Make the network smaller, or use --backend memory."
        )
        raise BadInput(
            f"A message could take {largest}, and the limit is {in_bytes(MAX_FRAME_BYTES)}. {remedy}"
        )
    fewer = "fewer nodes or subcarriers" if setup.subcarriers > 1 else "fewer nodes"
    channel = _ENTRY * setup.subcarriers * sum(setup.bs_antennas) * sum(setup.ue_antennas)
    if run.record and air_settings.model is None and channel > MAX_FRAME_BYTES - _FRAMING:
        raise BadInput(
            f"One drop of channel.file takes {in_bytes(channel)}, which is too much for a recording. "
            f"Use {fewer}, or do not record the run."
        )
    workers = min(machine.workers_for(plan, run, backend), math.ceil(drops / batch))
    whole = _batch_bytes(plan, backend, batch) * _batches_are_here(run, backend)
    results = _results_bytes(plan, run)
    batches = "a batch" if workers == 1 else f"the batches of {workers} workers"
    parts = {
        batches: workers * (whole + _taker_bytes(backend)) if whole else 0,
        "the nodes": _nodes_here(plan, run, backend),
        "the results": results,
    }
    if sum(parts.values()) > machine.memory:
        shares = ", ".join(f"{in_bytes(size)} for {what}" for what, size in parts.items() if size)
        raise BadInput(
            f"This run needs about {in_bytes(sum(parts.values()))} of memory ({shares}), and the machine has "
            f"{in_bytes(machine.memory)} for it. Use a smaller --batch, "
            f"fewer {'workers, ' * (workers > 1)}drops or iterations, or {fewer}."
        )
    if (needed := whole + results) > machine.address_room:
        raise BadInput(
            f"One process of this run needs about {in_bytes(needed)} of memory, and `ulimit -v` leaves it "
            f"{in_bytes(machine.address_room)}. Raise that limit, or use a smaller --batch, "
            f"fewer drops or {fewer}."
        )


def batch_on_cluster(plan: Plan, run: Run, backend: Capabilities, threads: Mapping[Memory, int]) -> int:
    """The largest batch that suits a cluster with these threads. Raises BadInput if it has no room for it."""
    batches = []
    for room, count in threads.items():
        machine = Machine(room.size, math.inf, count)
        there = run.model_copy(update={"scheduler": None, "workers": count})
        batches.append(choose_batch(plan, there, backend, machine, run.workers or sum(threads.values())))
        at_once = min(count, math.ceil((run.drops or 1) / batches[-1]))
        if (needed := at_once * _batch_bytes(plan, backend, batches[-1])) > room.size:
            raise BadInput(
                f"The batches of {counted(at_once, 'thread')} need about {in_bytes(needed)} of memory, and "
                f"their workers on {room.pool.partition(':')[0]} have {in_bytes(room.size)}. "
                "Give those more memory or fewer threads, or use a smaller --batch or network."
            )
    return min(batches)


def _curve_terms(plan: Plan) -> int:
    """Those of one UE in one drop, of the scores that are kept for each iteration."""
    due = (score for score in SCORES if score.name in plan.air_settings.scores and score.is_due(plan.setup))
    return plan.schedule.iterations * sum(isinstance(score.gathering, ByIteration) for score in due)


def _hardening_terms(setup: PublicSettings) -> int:
    """Those of one UE in one drop."""
    return 3 * setup.subcarriers * (1 + setup.uplink * max(setup.streams)) if setup.realisations > 1 else 3


def _within_setups(batch: int, realisations: int) -> int:
    """A batch of at least half this size that never spans two set-ups, if there is one."""
    dividing = (size for size in range(batch, batch // 2, -1) if realisations % size == 0)
    return next(dividing, batch) if realisations > batch else batch


def _shadowing_bytes(setup: PublicSettings, air_settings: AirSettings) -> int:
    """Correlated shadowing takes the offsets between all UEs, one set-up at a time."""
    model = air_settings.model
    return 64 * setup.ues**2 if model and model.shadowing_db and model.shadowing_decorrelation_m else 0

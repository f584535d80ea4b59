"""How large a batch may be, and whether a run fits in memory at all."""

import math
import resource
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import psutil

from airbed.config.request import Capabilities
from airbed.config.scenario import Run
from airlink.errors import BadInput
from airlink.host.system import cores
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
_TEMPORARIES = 4
_FRAMING = 2 << 20  # bytes of a message beside its arrays
_LEAST_PLANNING_BYTES = 16 << 20  # a small network may send samples


class Machine(NamedTuple):
    memory: int  # in bytes: the machine's, or this container's limit
    address_room: float  # what `ulimit -v` leaves a process like this one for its arrays
    cores: int

    @staticmethod
    def here() -> "Machine":
        memory = psutil.virtual_memory().total
        for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                memory = min(memory, int(Path(file).read_text()))
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit == resource.RLIM_INFINITY:
            return Machine(memory, math.inf, cores())
        return Machine(memory, max(limit - psutil.Process().memory_info().vms, 0), cores())

    def workers_for(self, run: Run, backend: Capabilities) -> int:
        return 1 if backend.own_processes else run.workers or self.cores

    def spare_bytes(self, workers: int) -> int:
        """What each worker may take beyond its batch, to save time."""
        return int(min(2 * _BATCH_BYTES, self.memory / (16 * workers), self.address_room / 8))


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


def with_limits(plan: Plan, batch: int) -> Plan:
    """With limits that no honest node meets, on its memory and on the size of its replies."""
    setup = plan.setup
    planning = _planning_bytes(setup, plan.schedule)
    # One reply may carry the traces of two iterations, each with the framing of its names.
    largest_frame = 2 * max(batch * (_largest_message(plan) + MOST_TRACE_BYTES), planning) + _FRAMING
    # A node may take several times the arrays of the whole network's batch.
    each = drop_bytes(plan, True) + _ENTRY * setup.has_cpu * sum(setup.bs_antennas) ** 2
    fixed = _ENTRY * setup.pilot_length * max(setup.pilot_length, sum(setup.ue_antennas))
    fixed += 2 * planning + sum(len(data) for _, data in plan.source.files)
    memory = _INTERPRETER + _LIMIT_STEP * math.ceil(_TEMPORARIES * (batch * each + fixed) / _LIMIT_STEP)
    air_settings = replace(plan.air_settings, largest_frame=largest_frame)
    return replace(plan, air_settings=air_settings, node_memory=memory)


def check_room(plan: Plan, run: Run, backend: Capabilities) -> None:
    """Raises BadInput if a live run, of one drop, has no memory for the faults that its plan has now."""
    check_fits(plan, run, backend, Machine.here(), batch=1)
    if backend.containers and drop_bytes(plan, True) > plan.node_memory:  # their limits were set at the start
        raise BadInput("The air's container has no room for blocks that are so stale. Use a smaller `stale`.")


def _largest_message(plan: Plan) -> int:
    return _frame_bytes(plan.setup, plan.air_settings.backhaul, _uplinks(plan.schedule))


def _uplinks(schedule: Schedule) -> int:
    return max(len(schedule.uplinks), len(schedule.start))


def choose_batch(plan: Plan, run: Run, backend: Capabilities, machine: Machine) -> int:
    """The drops per batch."""
    air_settings = plan.air_settings
    drops = run.drops or 1
    can_share = plan.scheme.shares_batches and not backend.started_elsewhere  # those may be other programs
    if air_settings.needs_single_drops or (air_settings.draws_by_drop and not can_share):
        return 1
    if run.batch:
        batch = min(run.batch, drops)
    else:
        in_memory = int(min(_BATCH_BYTES, machine.address_room / 4)) // drop_bytes(
            plan, backend.own_processes
        )
        most = max(1, min(_MOST_DROPS, in_memory, MAX_FRAME_BYTES // 2 // _largest_message(plan)))
        workers = machine.workers_for(run, backend)
        batch = math.ceil(drops / (workers * math.ceil(drops / most / workers)))  # even shares
        batch = _within_setups(batch, air_settings.realisations)
    return min(batch, air_settings.realisations) if plan.schedule.planning else batch


def check_fits(plan: Plan, run: Run, backend: Capabilities, machine: Machine, batch: int) -> None:
    """Raises BadInput, with the estimate, if a message or the run would be too large."""
    setup, air_settings = plan.setup, plan.air_settings
    drops = run.drops or 1
    frame = _largest_message(plan)
    fitting = MAX_FRAME_BYTES // 2 // frame
    if batch > fitting and (backend.own_processes or run.record):
        largest = _size(2 * batch * frame)
        remedy = (
            f"Use --batch {fitting}." if fitting else "Make the network smaller, or use --backend memory."
        )
        raise BadInput(f"A message could take {largest}, and the limit is {_size(MAX_FRAME_BYTES)}. {remedy}")
    fewer = "fewer nodes or subcarriers" if setup.subcarriers > 1 else "fewer nodes"
    channel = _ENTRY * setup.subcarriers * sum(setup.bs_antennas) * sum(setup.ue_antennas)
    if run.record and air_settings.model is None and channel > MAX_FRAME_BYTES - _FRAMING:
        raise BadInput(
            f"One drop of channel.file takes {_size(channel)}, which is too much for a recording. "
            f"Use {fewer}, or do not record the run."
        )
    copies = len(setup.nodes) if backend.own_processes else setup.bs
    pilots = 2 * _ENTRY * setup.pilot_length * setup.ues * copies
    elsewhere = backend.own_processes and run.scheduler
    whole = batch * drop_bytes(plan, backend.own_processes) + _shadowing_bytes(setup, air_settings)
    parts = {
        "a batch": whole * min(machine.workers_for(run, backend), math.ceil(drops / batch)),
        "the nodes": 0 if elsewhere else pilots + backend.node_bytes * len(setup.nodes),
        "the results": 16
        * drops
        * ((_curve_terms(plan) + _hardening_terms(setup)) * setup.ues + 2 * setup.bs),
    }
    if sum(parts.values()) > machine.memory:
        shares = ", ".join(f"{_size(size)} for {what}" for what, size in parts.items())
        raise BadInput(
            f"This run needs about {_size(sum(parts.values()))} of memory ({shares}), and the machine has "
            f"{_size(machine.memory)}. Use a smaller --batch, fewer drops or iterations, or {fewer}."
        )
    if (needed := whole + parts["the results"]) > machine.address_room:
        raise BadInput(
            f"One process of this run needs about {_size(needed)} of memory, and `ulimit -v` leaves it "
            f"{_size(int(machine.address_room))}. Raise that limit, or use a smaller --batch, "
            f"fewer drops or {fewer}."
        )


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


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:.0f} MiB"

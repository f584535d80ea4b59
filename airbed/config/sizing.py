"""How large a batch may be, and whether a run fits in memory at all."""

import math
import os
from contextlib import suppress
from pathlib import Path

from airbed.config.capabilities import Capabilities
from airbed.config.scenario import Run
from airlink.codec import MAX_FRAME_BYTES
from airlink.errors import BadInput
from airlink.settings import AirSettings, PublicSettings
from airlink.system import cores

_ENTRY = 16  # bytes of one complex number
_BATCH_BYTES = 96 << 20
_MOST_DROPS = 100
_LIMIT_STEP = 64 << 20
_INTERPRETER = 192 << 20  # about four times what Python with NumPy takes
_TEMPORARIES = 4


def memory_bytes() -> int:
    """The machine's memory, or this container's limit."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()))
    return total


def frame_bytes(setup: PublicSettings, backhaul: bool) -> int:
    """The largest message that one drop needs."""
    M, K, tau = max(setup.bs_antennas + setup.ue_antennas), setup.ues, setup.pilot_length
    entries = 2 * M * (max(tau, setup.data_symbols) + K)
    if backhaul:
        entries += setup.bs * max(tau * max(K, M), M * sum(setup.ue_antennas))
    return _ENTRY * entries


def drop_bytes(setup: PublicSettings, world: AirSettings, own_processes: bool) -> int:
    """The memory that one drop of a batch takes, in the air and all nodes together."""
    K, tau = setup.ues, setup.pilot_length
    M, N = setup.bs * max(setup.bs_antennas), K * max(setup.ue_antennas)
    stale = max((fault.stale for fault in world.faults), default=0)
    entries = 5 * M * N + (7 + 2 * stale) * (M + N) * tau + 5 * M * K + 4 * (M + N + K) * setup.data_symbols
    entries += 4 * sum(m * m for m in setup.bs_antennas)
    entries += tau * N * (len(setup.nodes) if own_processes else setup.bs) * setup.random_pilots
    backhaul = (3 + world.backhaul_delay) * frame_bytes(setup, True) if world.backhaul else 0
    return _ENTRY * entries + backhaul


def node_memory(setup: PublicSettings, world: AirSettings, batch: int) -> int:
    """A limit that no honest node meets: several times the arrays of the whole network's batch."""
    each = drop_bytes(setup, world, True) + _ENTRY * setup.has_cpu * sum(setup.bs_antennas) ** 2
    pilots = _ENTRY * setup.pilot_length * max(setup.pilot_length, sum(setup.ue_antennas))
    return _INTERPRETER + _LIMIT_STEP * math.ceil(_TEMPORARIES * (batch * each + pilots) / _LIMIT_STEP)


def workers_for(run: Run, backend: Capabilities) -> int:
    return 1 if backend.own_processes else run.workers or cores()


def choose_batch(
    setup: PublicSettings, world: AirSettings, run: Run, backend: Capabilities, iterations: int
) -> int:
    """The drops per batch. Raises BadInput, with the estimate, if the run cannot fit."""
    drops, workers = run.drops or 1, workers_for(run, backend)
    each = drop_bytes(setup, world, backend.own_processes)
    fitting = MAX_FRAME_BYTES // 2 // frame_bytes(setup, world.backhaul)
    if run.batch:
        batch = min(run.batch, drops)
    else:
        most = max(1, min(_MOST_DROPS, _BATCH_BYTES // each, fitting))
        batch = math.ceil(drops / (workers * math.ceil(drops / most / workers)))  # even shares
    if batch > fitting and (backend.own_processes or run.record):
        largest = _size(2 * batch * frame_bytes(setup, world.backhaul))
        remedy = (
            f"Use --batch {fitting}." if fitting else "Make the network smaller, or use --backend memory."
        )
        raise BadInput(f"A message could take {largest}, and the limit is {_size(MAX_FRAME_BYTES)}. {remedy}")
    copies = len(setup.nodes) if backend.own_processes else setup.bs
    pilots = 2 * _ENTRY * setup.pilot_length * setup.ues * copies
    parts = {
        "a batch": batch * each * min(workers, math.ceil(drops / batch)),
        "the nodes": pilots + backend.node_bytes * len(setup.nodes),
        "the results": 16 * drops * ((iterations + 3) * setup.ues + 2 * setup.bs),
    }
    if sum(parts.values()) > memory_bytes():
        shares = ", ".join(f"{_size(size)} for {what}" for what, size in parts.items())
        raise BadInput(
            f"This run needs about {_size(sum(parts.values()))} of memory ({shares}), and the machine has "
            f"{_size(memory_bytes())}. Use a smaller --batch, fewer drops or iterations, or fewer nodes."
        )
    return batch


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:.0f} MiB"

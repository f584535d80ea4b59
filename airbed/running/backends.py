"""The one table of back ends. A new one is a launcher in `orchestrator`, and a row here."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from airbed.config.job import Job, on_cluster
from airbed.config.request import Capabilities
from airbed.config.scenario import Run, Scenario
from airlink.errors import BadInput, suggest
from airlink.host.startup import can_fork
from nodes.loading.catalogue import BUILT_IN
from orchestrator.dask.client import WORKER_BYTES, import_dask
from orchestrator.dask.pool import DaskPool
from orchestrator.task_processes import LocalPool, stuck_after


@dataclass(frozen=True, kw_only=True)
class Backend(Capabilities):
    launcher: str  # module:Class in orchestrator, imported late because some are slow to load

    @property
    def launcher_class(self) -> Any:
        """A kind of `Launcher`."""
        return resolve_name(f"orchestrator.{self.launcher}")

    def pool(
        self, workers: int, scenario: Scenario, tell: Callable[[str], None]
    ) -> AbstractContextManager[LocalPool | DaskPool]:
        """Where batches go, if nodes have no processes of their own. `tell` is for what it waits for."""
        run = scenario.run
        if self.scheduler:
            pool = DaskPool("airbed.running.batches", run.join_timeout_s, run.timeout_s, tell)
            return pool.open(run.scheduler, workers)
        if scenario.training.scheme in BUILT_IN:
            return LocalPool(0 if workers == 1 else workers)
        return LocalPool(workers, stuck_after(run.join_timeout_s, run.timeout_s))  # it never runs here


_PROCESS = (10 if can_fork() else 40) << 20  # a node's bytes: a fork shares its parent's libraries
_ROWS = (
    Backend(name="processes", launcher="launchers.processes:Processes", node_bytes=_PROCESS),
    Backend(name="memory", launcher="launchers.memory:Memory", worker_bytes=3 * _PROCESS),
    Backend(name="docker", launcher="docker.launcher:Containers", node_bytes=40 << 20, containers=True),
    Backend(name="dask", launcher="launchers.memory:Memory", worker_bytes=WORKER_BYTES, scheduler=True),
    Backend(
        name="cluster",
        launcher="dask.launcher:ClusterLauncher",
        node_bytes=_PROCESS,
        worker_bytes=WORKER_BYTES,
        scheduler=True,
    ),
)
BACKENDS = {backend.name: backend for backend in _ROWS}


def backend_of(run: Run) -> Backend:
    """Raises BadInput if there is none of that name, or if it cannot take the run's keys."""
    if run.backend not in BACKENDS:
        raise BadInput(f"run.backend = {run.backend!r} is no back end. {suggest(run.backend, BACKENDS)}")
    backend = BACKENDS[run.backend]
    if run.scheduler and not backend.scheduler:
        others = " or ".join(other.name for other in _ROWS if other.scheduler)
        raise BadInput(f"The {run.backend} back end takes no run.scheduler. Add --backend {others}.")
    if run.hosts and not backend.places_nodes:
        others = " or ".join(other.name for other in _ROWS if other.places_nodes)
        raise BadInput(
            f"--host (run.hosts) places nodes on Dask workers, and the {run.backend} back end does not. "
            f"Use --backend {others}, or leave it out."
        )
    return backend


def sized_for(pool: LocalPool | DaskPool, job: Job) -> Job:
    """A job is first sized by this machine. A user's cluster is known only when its pool is open."""
    if isinstance(pool, DaskPool) and job.scenario.run.scheduler:
        return on_cluster(job, pool.threads_by_memory())
    return job


def preflight(job: Job) -> None:
    """Refuse a back end that cannot work here, before a folder is made."""
    backend = backend_of(job.scenario.run)
    if backend.scheduler:
        if not job.scenario.run.scheduler:  # these are for a site's cluster, and Dask reads them as it loads
            for name in [name for name in os.environ if name.startswith("DASK_")]:
                del os.environ[name]
        import_dask()
    backend.launcher_class.preflight(job.plan)

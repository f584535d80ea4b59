"""The one table of back ends. A new one is a file in orchestrator/launchers, and a row here."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from airbed.config.job import Job
from airbed.config.request import Capabilities
from airbed.config.scenario import Run
from airbed.running.pools import PoolOpener, dask_pool, local_pool
from airlink.errors import BadInput, suggest
from airlink.host.startup import drop_dask_settings
from orchestrator.dask.client import import_dask
from orchestrator.launchers.base import Launcher
from orchestrator.plan import Plan


@dataclass(frozen=True, kw_only=True)
class Backend(Capabilities):
    launcher: str  # module:Class in orchestrator, imported late because some are slow to load
    pool: PoolOpener = local_pool  # where batches go, if nodes have no processes of their own

    @property
    def launcher_class(self) -> type[Launcher]:
        module, name = self.launcher.split(":")
        found: type[Launcher] = getattr(import_module(f"orchestrator.{module}"), name)
        return found

    def launch(self, plan: Plan, folder: Path) -> Launcher:
        make: Callable[..., Launcher] = self.launcher_class
        return make(plan, folder)


_ROWS = (
    Backend(name="processes", launcher="launchers.processes:Processes", node_bytes=10 << 20),
    Backend(name="memory", launcher="launchers.memory:Memory"),
    Backend(name="docker", launcher="docker.launcher:Containers", node_bytes=40 << 20, containers=True),
    Backend(name="dask", launcher="launchers.memory:Memory", pool=dask_pool, scheduler=True),
    Backend(name="cluster", launcher="dask.launcher:Cluster", node_bytes=10 << 20, scheduler=True),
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
    return backend


def preflight(job: Job) -> None:
    """Refuse a back end that cannot work here, before a folder is made."""
    backend = backend_of(job.scenario.run)
    if backend.scheduler:
        if not job.scenario.run.scheduler:
            drop_dask_settings()
        import_dask()
    backend.launcher_class.preflight(job.plan)

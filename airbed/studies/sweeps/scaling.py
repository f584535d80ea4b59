"""A scaling test: a sweep over keys that change how a point runs, and none of its rates."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from airbed.studies.sweeps.grid import Combination, keys_of, says_how_it_runs
from airbed.studies.sweeps.points import TIMED_KEYS, Point
from airbed.studies.tables import text_of
from airlink.errors import BadInput

WORKERS, BATCH = "run.workers", "run.batch"
_REPEATS = 3  # of a scaling test, by default
_MOST_REPEATS = 1000


def axis_of(names: Iterable[str]) -> str | None:
    """The axis along which the speed-up is measured: the first that says only how a point runs."""
    return next(filter(says_how_it_runs, names), None)


def groups_of(combinations: Sequence[Combination]) -> list[list[int]]:
    """The places of those that differ only along that axis. Each group begins with its first value."""
    axis = axis_of(combinations[0].values)
    groups = defaultdict(list)
    for place, one in enumerate(combinations):
        others = [text_of(value) for name, value in one.values.items() if name != axis]
        groups[one.scheme, *others].append(place)
    return list(groups.values())


def repeats_of(given: int | None, names: Collection[str], points: Sequence[Point]) -> int:
    """How often each point is timed, which is never where nodes have no processes. `names` are the axes'."""
    if given is not None and not 1 <= given <= _MOST_REPEATS:
        raise BadInput(f"--repeats must be from 1 to {_MOST_REPEATS:,}.")
    if (backend := points[0].job.backend).own_processes:
        return given or (_REPEATS if axis_of(names) else 1)
    if given:
        raise BadInput(
            f"--repeats times each point again, and a sweep on {backend.name} times nothing. "
            "Add --backend processes or cluster. For narrower intervals of the rates, raise --drops."
        )
    return 0


def refuse_idle_axes(names: Iterable[str], points: Sequence[Point], warnings: Collection[str]) -> None:
    """Raises BadInput if a varied key changes no rate, and not the time that is measured either."""
    for key in (key for name in names for key in keys_of(name) if key in TIMED_KEYS):
        for point in points:
            if why := _why_idle(key, point):
                raise BadInput(why)
        for warning in warnings:
            if warning.startswith(f"{key} has no effect"):
                raise BadInput(f"--vary {warning} Use --backend cluster, or leave it out.")


def _why_idle(key: str, point: Point) -> str | None:
    job = point.job
    run = job.scenario.run
    if not job.backend.own_processes:
        return (
            f"--vary {key} would change no result, and a sweep on {run.backend} times nothing, as all points "
            f"share its workers. Use the back end {'cluster' if key == WORKERS else 'processes or cluster'}. "
            f"To see how {run.backend} scales, compare the times of `airbed run --backend {run.backend}`."
        )
    if key == WORKERS and (run.workers or 0) > (nodes := len(job.plan.setup.nodes)):
        return f"For {point.name}: {nodes} nodes can use at most {nodes} workers. Leave out that value."
    if key == BATCH and job.batch != run.batch:
        remedy = f"Raise --drops to {run.batch}" if job.batch == job.drops else "Leave out that value"
        return f"For {point.name}: a batch can hold only {job.batch} of this point's drops. {remedy}."
    return None

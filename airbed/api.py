"""`airbed.run`: hand the job to a child process, and load what it wrote.

In a child, the job is safe from the caller's modules, threads, signal handlers and BLAS settings,
and the caller needs no main guard.
"""

import codecs
import math
import os
import signal
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import date, time
from itertools import count
from pathlib import Path
from typing import Any, Literal, SupportsIndex
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from airbed.config import limits
from airbed.config.scenario import SECTIONS, Scenario
from airbed.config.scenario_io import MORE_SCORES, load_scenario
from airbed.results.result import AnyPath, Result, load
from airlink.errors import AirbedError, BadInput, RunFailed
from airlink.host import child
from airlink.host.scratch import cannot_write_scratch, disk_errors_in_words
from airlink.host.streams import as_shown
from airlink.values import from_plain, to_plain

_HINTS = {
    "channel.file": " Save channels with numpy.save, and give the path.",
    "training.scheme": " Give its file. In a notebook, begin its cell with %%writefile mine.py.",
    MORE_SCORES: " Give its file. In a notebook, begin its cell with %%writefile mine.py.",
}
_GRACE_S = 30  # for an interrupted child to stop its nodes and write what has finished


def run(
    scenario: AnyPath | Scenario | None = None,
    *,
    scheme: AnyPath | None = None,
    bs: SupportsIndex | None = None,
    ues: SupportsIndex | None = None,
    drops: SupportsIndex | None = None,
    iterations: SupportsIndex | None = None,
    seed: SupportsIndex | Literal["random"] | None = None,
    settings: Mapping[str, object] | None = None,
    setups: AnyPath | Mapping[str, object] | None = None,
    backend: str | None = None,
    batch: SupportsIndex | None = None,
    faults: str | Iterable[str] | None = None,
    uplink: bool | None = None,
    scores: AnyPath | Iterable[AnyPath] | None = None,
    record: bool | None = None,
    save_state: bool | None = None,
    audit: bool = False,
    fair: bool = False,
    out: AnyPath | None = None,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """Do what `airbed run` does, and return the result.

    `scenario` is a TOML file or a Scenario; by default, the paper's set-up. `settings` sets any key
    over it, as in {"training.step": 0.2}, and the named arguments go over both. `faults` adds specs
    such as "kill:bs-7@20", and `scores` adds "estimated", "nr" or files of your own. The run is
    written to `out`, or else to runs/<time>.
    `force` lets it overwrite files there that are no run's.
    With `audit` or `fair`, the verdicts are in `Result.audit`. `setups` supplies the large-scale fading:
    a file, or arrays by name, as in {"gain_db": gains}, which are kept in the run folder.

    Raises BadInput before anything starts, and RunFailed if the run cannot finish or a score fails.

    >>> result = airbed.run(bs=4, ues=3, iterations=5, seed=1, faults="kill:bs-0@3")
    >>> result.status
    'degraded'
    """
    keys: dict[str, object] = {}
    specs = [faults] if isinstance(faults, str) else [] if faults is None else _plain("faults", faults)
    if isinstance(scenario, Scenario):
        tables = {name: vars(getattr(scenario, name)) for name in SECTIONS}
        for name, table in tables.items():  # what was left unset can still come from a channel file
            keys |= {f"{name}.{key}": table[key] for key in getattr(scenario, name).model_fields_set}
        keys |= {"format": scenario.format, "fault": scenario.fault}
        if scenario.format > 1:  # its channel may come from a scenario of format 1, with that default
            keys["channel.motion"] = scenario.channel.motion
        scenario = None
    if not isinstance(settings, Mapping | None):
        raise BadInput('settings should be a mapping, such as {"training.step": 0.2}.')
    if not isinstance(specs, list):
        raise BadInput('faults should be a spec, such as "kill:bs-7@20", or a list of them.')
    named = {
        "network": {"bs": bs, "ues": ues},
        "training": {"scheme": scheme, "iterations": iterations},
        "score": {"uplink": uplink},
        "run": {"drops": drops, "seed": seed, "backend": backend, "batch": batch}
        | {"record": record, "save_state": save_state},
    }
    keys |= _dotted(settings or {}) | _dotted(named) | _dotted({MORE_SCORES: scores})
    if isinstance(keys.get("channel.setups"), Mapping):
        raise BadInput("channel.setups should be a path. Give arrays as setups={...}.")
    file = _path("scenario", scenario)
    plain = {key: _plain(key, value) for key, value in keys.items()}
    limits.check_values({key: _from_plain(value) for key, value in plain.items()} | {"faults": specs})
    flags = {"force": bool(force), "quiet": not progress, "audit": bool(audit), "fair": bool(fair)}
    with disk_errors_in_words(), ExitStack() as stack:
        if isinstance(setups, str | os.PathLike):
            plain["channel.setups"] = _path("setups", setups)
        elif setups is not None:
            plain["channel.setups"] = str(stack.enter_context(_scratch_file(setups)))
            flags["setups_in_scratch"] = True
        folder = _ask_child(file, plain, specs, _path("out", out), flags)
    result = load(folder)
    if not progress:  # which shows them itself
        for warning in result.summary["warnings"]:
            warnings.warn(warning, stacklevel=2)
    verdicts = result.audit or {}
    for name in ("passed", "fair") if fair else ("passed",) if audit else ():
        if not verdicts[name]:
            warnings.warn(
                f"The audit's verdict `{name}` is false. {' '.join(verdicts['reasons'][name])}", stacklevel=2
            )
    return result


def _dotted(settings: Mapping[str, object]) -> dict[str, object]:
    """The keys that have a value. A whole section, given as a mapping, sets only the keys in it."""
    keys: dict[str, object] = {}
    for key, value in settings.items():
        if key in SECTIONS and isinstance(value, Mapping):
            keys |= _dotted({f"{key}.{inner}": item for inner, item in value.items()})
        elif value is not None:
            keys[str(key)] = value
    return keys


def _plain(key: str, value: object, depth: int = 0, counted: Iterator[int] | None = None) -> Any:
    """A value as JSON can carry it. A table goes as pairs, so that none is taken for a date."""
    counted = counted or count()  # a list may hold itself or one list many times, and an iterator may not end
    if depth > limits.DEEPEST:
        raise limits.too_deep(key)
    if next(counted) + (value.size if isinstance(value, np.ndarray) else 0) > limits.WRITTEN.values:
        raise limits.too_many(key, limits.WRITTEN.values, "values")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise limits.too_many_digits(key)
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, date | time):
        return to_plain(value)
    if isinstance(value, Mapping):
        pairs = [[str(name), _plain(key, item, depth + 1, counted)] for name, item in value.items()]
        return {"$table": pairs}
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [_plain(key, item, depth + 1, counted) for item in value]
    hint = _HINTS.get(key, "")
    raise BadInput(f"{key.rstrip('+')} cannot hold a value of type {type(value).__name__}.{hint}")


def _path(name: str, value: object) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        hint = " Give single keys as settings={...}." if isinstance(value, Mapping) else ""
        raise BadInput(f"{name} should be a path, not of type {type(value).__name__}.{hint}")
    if "\0" in (path := str(Path(value).expanduser())):
        raise BadInput(f"{name} = {path!r} holds a control character. Use / in paths, not \\.")
    return path


def _from_plain(value: Any) -> Any:
    """The inverse of `_plain`."""
    if isinstance(value, list):
        return [_from_plain(item) for item in value]
    if isinstance(value, dict) and "$table" in value:
        return {name: _from_plain(item) for name, item in value["$table"]}
    return from_plain(value) if isinstance(value, dict) else value


@contextmanager
def _scratch_file(setups: object) -> Iterator[Path]:
    """An .npz file of the arrays, which the child moves to the run folder.

    An entry of None is left out, and so are the notes that `loadmat` adds.
    """
    if not isinstance(setups, Mapping):
        raise BadInput(
            'setups should be a path, or arrays by name, such as {"gain_db": gains}, '
            f"and not of type {type(setups).__name__}."
        )
    given = ((str(name), value) for name, value in setups.items() if value is not None)
    arrays = {name: _numbers(name, value) for name, value in given if not name.startswith("__")}
    with tempfile.TemporaryDirectory(prefix="airbed-setups-") as folder:
        path = Path(folder, "setups.npz")
        try:
            with ZipFile(path, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        npy.write_array(member, array, allow_pickle=False)
        except OSError as error:
            raise cannot_write_scratch(error) from None
        try:
            yield path
        except AirbedError as error:  # that path means nothing to the caller
            raise type(error)(str(error).replace(f"channel.setups {path}", "setups")) from None


def _numbers(name: str, value: Any) -> NDArray[Any]:
    if np.ma.is_masked(value):
        raise BadInput(f"setups[{name!r}] has masked entries. Fill them in: -inf dB is a link with no gain.")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.empty(0, object)
    if array.dtype.kind not in "biufc":
        raise BadInput(f"setups[{name!r}] should be an array of numbers, with rows of equal length.")
    return array


def _ask_child(*arguments: object) -> str:
    """The run's folder. What the child prints goes to sys.stderr, which a notebook shows."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    shown = 0

    def relay() -> None:
        nonlocal shown
        while data := os.pread(output.fileno(), 1 << 16, shown):
            shown += len(data)
            print(as_shown(decoder.decode(data), sys.stderr), end="", file=sys.stderr, flush=True)

    # With a pipe in its place, the child could not wind down after the caller has died.
    with tempfile.TemporaryFile() as output:
        try:
            return child.call(
                f"{__name__}:_run_in_child",
                *arguments,
                returns=str,
                wait_s=math.inf,  # each wait within the run has its own limit
                grace_s=_GRACE_S,
                meanwhile=relay,
                stdout=output,
                stderr=output,
            )
        except child.NoAnswer as error:
            raise RunFailed(f"The run's process {error.fate}.") from None


def _run_in_child(
    file: str | None, settings: dict[str, Any], faults: list[Any], out: str | None, flags: dict[str, Any]
) -> str:
    """Values are as `_plain` gives them, and `flags` are fields of `Request`."""
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, signal.default_int_handler)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])  # the calling thread may have blocked it
    from airbed.config.request import Request  # the caller's process loads neither
    from airbed.running import lifecycle

    settings = {key: _from_plain(value) for key, value in settings.items()}
    scenario = load_scenario(Path(file) if file else None, settings, _from_plain(faults))
    request = Request(out=Path(out) if out else None, table=False, **flags)
    return str(lifecycle.run(scenario, request).folder.path.resolve())

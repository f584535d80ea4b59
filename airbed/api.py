"""`airbed.run`: hand the job to a child process, and load what it wrote.

In a child, the job is safe from the caller's modules, threads, signal handlers and BLAS settings,
and the caller needs no main guard.
"""

import codecs
import json
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, time
from pathlib import Path
from typing import IO, Any, Literal, SupportsIndex

import numpy as np

from airbed.api_setups import scratch_file
from airbed.config.scenario import SECTIONS, Scenario
from airbed.results.result import AnyPath, Result, load
from airlink.errors import BadInput, RunFailed
from airlink.host.streams import as_shown
from airlink.host.system import how_it_ended, start_python
from airlink.values import to_plain

_POLL_S = 0.05
_DEEPEST = 50
_HINTS = {
    "channel.file": " Save channels with numpy.save, and give the path.",
    "training.scheme": " Give its file. In a notebook, begin its cell with %%writefile mine.py.",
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
    such as "kill:bs-7@20". The run is written to `out`, or else to runs/<time>.
    `force` lets it overwrite files there that are no run's.
    With `audit` or `fair`, the verdicts are in `Result.audit`. `setups` supplies the large-scale fading:
    a file, or arrays by name, as in {"gain_db": gains}, which are kept in the run folder.

    Raises BadInput before anything starts, and RunFailed if the run cannot finish.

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
    keys |= _dotted(settings or {}) | _dotted(named)
    if isinstance(keys.get("channel.setups"), Mapping):
        raise BadInput("channel.setups should be a path. Give arrays as setups={...}.")
    request = {
        "scenario": _path("scenario", scenario),
        "settings": {key: _plain(key, value) for key, value in keys.items()},
        "faults": specs,
        "out": _path("out", out),
        "force": bool(force),
        "progress": bool(progress),
        "audit": bool(audit),
        "fair": bool(fair),
    }
    answer = _ask_child(request) if setups is None else _ask_with_setups(request, setups)
    if "error" in answer:
        raise (BadInput if answer["bad_input"] else RunFailed)(answer["error"])
    result = load(answer["folder"])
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


def _plain(key: str, value: object, depth: int = 0) -> Any:
    """A value as JSON can carry it. A table goes as pairs, so that none is taken for a date."""
    if depth > _DEEPEST:
        raise BadInput(f"{key} is nested too deeply.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise BadInput(f"{key} has a number with too many digits.")
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, date | time):
        return to_plain(value)
    if isinstance(value, Mapping):
        return {"$table": [[str(name), _plain(key, item, depth + 1)] for name, item in value.items()]}
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [_plain(key, item, depth + 1) for item in value]
    hint = _HINTS.get(key, "")
    raise BadInput(f"{key} cannot hold a value of type {type(value).__name__}.{hint}")


def _path(name: str, value: object) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        hint = " Give single keys as settings={...}." * isinstance(value, Mapping)
        raise BadInput(f"{name} should be a path, not of type {type(value).__name__}.{hint}")
    if "\0" in (path := str(Path(value).expanduser())):
        raise BadInput(f"{name} = {path!r} holds a control character. Use / in paths, not \\.")
    return path


def _ask_with_setups(request: dict[str, Any], setups: object) -> dict[str, Any]:
    """Arrays travel in a scratch file, which the child moves to the run folder."""
    if isinstance(setups, str | os.PathLike):
        request["settings"]["channel.setups"] = _path("setups", setups)
        return _ask_child(request)
    with scratch_file(setups) as path:
        request["settings"]["channel.setups"] = str(path)
        answer = _ask_child(request | {"setups_in_scratch": True})
    if "error" in answer:  # that path means nothing to the caller
        answer["error"] = answer["error"].replace(f"channel.setups {path}", "setups")
    return answer


def _encoded(request: object) -> bytes:
    """JSON's escapes would join two stray surrogates into one letter."""
    return json.dumps(request, ensure_ascii=False).encode(errors="surrogatepass")


def _ask_child(request: dict[str, Any]) -> dict[str, Any]:
    # The child writes to files with no name, not to pipes, so it can wind down after the caller has died.
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as answer:
        child = start_python(
            "airbed.api_child",
            *map(str, (os.getpid(), answer.fileno(), _GRACE_S)),
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            pass_fds=[answer.fileno()],
            start_new_session=True,  # Ctrl-C reaches it once, from here
        )
        try:
            assert child.stdin is not None
            with suppress(BrokenPipeError), child.stdin as pipe:
                pipe.write(_encoded(request))
            _relay(child, output)
        finally:
            _stop(child)
        answer.seek(0)
        with suppress(ValueError):
            return dict(json.load(answer))
    raise RunFailed(f"The run's process {how_it_ended(child.returncode)}.")


def _relay(child: "subprocess.Popen[bytes]", output: IO[bytes]) -> None:
    """Copy what the child prints to sys.stderr, which a notebook shows, until it exits."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    offset = 0
    ended = False
    while not ended:
        with suppress(subprocess.TimeoutExpired):
            child.wait(_POLL_S)
        ended = child.returncode is not None
        while data := os.pread(output.fileno(), 1 << 16, offset):
            offset += len(data)
            print(as_shown(decoder.decode(data), sys.stderr), end="", file=sys.stderr, flush=True)


def _stop(child: "subprocess.Popen[bytes]") -> None:
    """Interrupt the child if it still runs. If it then lingers, or on a second Ctrl-C, kill it."""
    try:
        child.send_signal(signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            child.wait(_GRACE_S)
    finally:
        if child.returncode != 0:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait(_GRACE_S)

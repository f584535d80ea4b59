"""A scheme's declaration as data, for the processes that must never run its code.

`python -m nodes.declaration SCHEME.py OUT.json` writes it. With one argument, a file descriptor, the
scheme comes on standard input instead, and the declaration goes there.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from airlink.errors import BadInput
from airlink.system import die_with_parent, how_it_ended, start_python
from airlink.values import Options, from_plain, to_plain
from nodes import catalogue
from nodes.catalogue import Source
from nodes.cover_codes import PLAIN_DOWNLINKS
from nodes.scheme import BaseStation, CentralUnit, Phase, Scheme, UserEquipment

VARIABLE = "AIRBED_DECLARATION"  # names a file that another container has written, to use in place of a child
_MOST_BYTES = 16 << 20
_AS_GIVEN = ("name", "summary", "percentile", "backhaul_delay")
_FLAGS = ("antenna_pilots", "streams", "reuse", "statistics")


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """The fields of a `Scheme` but for its classes, and what those classes override."""

    name: str
    summary: str
    start: tuple[Phase, ...]
    iteration: tuple[Phase, ...]
    options: Options
    files: tuple[str, ...]
    percentile: float | None
    backhaul_delay: int
    antenna_pilots: bool
    streams: bool
    reuse: bool
    statistics: bool
    has_cpu: bool
    own_downlink: bool
    iterates: bool  # whether it has code of its own that runs in each iteration

    @staticmethod
    def of(scheme: Scheme) -> "Declaration":
        own_downlink = scheme.bs.downlink not in PLAIN_DOWNLINKS
        learns = scheme.bs.update is not BaseStation.update or scheme.ue.learn is not UserEquipment.learn
        given: dict[str, Any] = {name: bool(getattr(scheme, name)) for name in _FLAGS}
        return Declaration(
            **given,
            name=str(scheme.name),
            summary=str(scheme.summary),
            start=tuple(scheme.start),
            iteration=tuple(scheme.iteration),
            options=from_plain(to_plain(scheme.options)),
            files=tuple(scheme.files),
            percentile=None if scheme.percentile is None else float(scheme.percentile),
            backhaul_delay=int(scheme.backhaul_delay),
            has_cpu=scheme.cpu is not None,
            own_downlink=own_downlink,
            iterates=learns or own_downlink,
        )


def declare(source: Source, wait_s: float = 120.0) -> Declaration:
    """Raises BadInput if the scheme fails to load, or takes more than `wait_s` to."""
    if source.built_in:
        return Declaration.of(catalogue.load(source))
    if written := os.environ.get(VARIABLE):
        try:
            return read(Path(written).read_bytes(), source)
        except OSError as error:
            raise BadInput(f"Cannot read the scheme's declaration {written}: {error.strerror}.") from None
    return read(_from_child(Source(source.path, source.text), wait_s), source)


@lru_cache(maxsize=32)
def _from_child(source: Source, wait_s: float) -> bytes:
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as answer:
        given.write(json.dumps([source.path, source.text]).encode())
        given.seek(0)
        child = start_python(
            "nodes.declaration",
            str(answer.fileno()),
            stdin=given,
            stdout=subprocess.DEVNULL,  # the nodes will print the same
            stderr=subprocess.DEVNULL,
            pass_fds=[answer.fileno()],
            start_new_session=True,
        )
        try:
            status = child.wait(wait_s)
        except subprocess.TimeoutExpired:
            raise BadInput(
                f"The scheme {source.path} is still loading after {wait_s:g} s (run.join_timeout_s). "
                "Look for a loop or a wait outside its classes."
            ) from None
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)  # with whatever the scheme has started
            child.wait()
        answer.seek(0)
        if status:
            raise BadInput(f"The scheme {source.path} fails to load: its process {how_it_ended(status)}.")
        return answer.read(_MOST_BYTES)


def read(data: bytes, source: Source) -> Declaration:
    """The scheme's code could have written anything, so every rule of `Scheme` is checked again here."""
    try:
        body = json.loads(data)
        if "error" in body:
            raise BadInput(str(body["error"]))
        if body["digest"] != source.digest:
            raise BadInput(f"The scheme {source.path} has changed since its declaration was written.")
        given = {name: body[name] for name in (*_AS_GIVEN, *_FLAGS, "files")}
        for part in ("start", "iteration"):
            given[part] = tuple(
                Phase(*(str(p[key]) for key in ("name", "kind", "sender"))) for p in body[part]
            )
        cpu = CentralUnit if body["has_cpu"] else None
        plain = Declaration.of(Scheme(bs=BaseStation, cpu=cpu, options=from_plain(body["options"]), **given))
        return replace(plain, own_downlink=bool(body["own_downlink"]), iterates=bool(body["iterates"]))
    except BadInput:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise BadInput(f"The scheme {source.path} fails to load: it gave no valid declaration.") from None


def dumps(source: Source) -> str:
    try:
        declared = Declaration.of(catalogue.load(source))
    except BadInput as error:
        return json.dumps({"error": str(error)})
    return json.dumps(asdict(declared) | {"options": to_plain(declared.options), "digest": source.digest})


def main() -> None:
    if len(sys.argv) == 3:
        Path(sys.argv[2]).write_text(dumps(catalogue.find(sys.argv[1])))
    else:
        die_with_parent()
        with os.fdopen(int(sys.argv[1]), "w") as answer:
            answer.write(dumps(Source(*json.load(sys.stdin))))
    os._exit(0)  # a thread that the scheme has started must not keep this process


if __name__ == "__main__":
    main()

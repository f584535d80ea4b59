"""Asking a scheme for its declaration, and whether it can run. A user's scheme answers from a child process.

`python -m nodes.loading.inspection SCHEME.py OUT.json` writes the declaration. With one argument, a file
descriptor, the question comes on standard input instead, and the answer goes there.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from copy import deepcopy
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path

import msgspec

from airlink.errors import BadInput
from airlink.host.system import die_with_parent, how_it_ended, start_python
from airlink.settings import PublicSettings
from airlink.values import from_plain, to_plain
from nodes.loading import catalogue, declaration, handoff
from nodes.loading.catalogue import Source
from nodes.loading.declaration import Declaration
from nodes.loading.failures import describe
from nodes.wall.libraries import Libraries
from nodes.wall.sandbox import Sandbox
from nodes.wall.settings import WallSettings

_MOST_BYTES = 16 << 20
_LONGEST_OBJECTION = 20_000


def declare(source: Source, wait_s: float = 120.0, wall: WallSettings | None = None) -> Declaration:
    """Raises BadInput if the scheme fails to load, or takes more than `wait_s` to.

    Where its nodes have a `wall`, so has the child. Else the declaration could bring them a file's contents.
    """
    if source.built_in:
        return Declaration.of(catalogue.load(source))
    if written := os.environ.get(declaration.VARIABLE):
        try:
            return declaration.read(Path(written).read_bytes(), source)
        except OSError as error:
            raise BadInput(f"Cannot read the scheme's declaration {written}: {error.strerror}.") from None
    return declaration.read(_ask_child(source.code, None, wait_s, wall), source)


def check(
    source: Source, declared: Declaration, setup: PublicSettings, wait_s: float, wall: WallSettings | None
) -> None:
    """Raises BadInput with the scheme's own words, if it cannot run on these settings.

    Where a declaration comes from another container, no child may run the scheme here. Its nodes ask it then.
    """
    text = ""
    if name := source.built_in:  # today's text has the check, where a released one may lack it
        text = objection(catalogue.find(name), setup)
    elif declared.has_check and not os.environ.get(declaration.VARIABLE):
        plain = json.dumps(asdict(setup) | {"options": to_plain(setup.options)})
        answer = _ask_child(source.code, plain, wait_s, wall)
        text = answer.decode(errors="replace")[:_LONGEST_OBJECTION]
    if text:
        raise BadInput(text)


def objection(source: Source, setup: PublicSettings) -> str:
    """It runs the scheme's `check` in this process. Empty if the scheme has nothing against the settings."""
    try:
        scheme = catalogue.load(source)
    except BadInput as error:
        return str(error)
    try:
        answer = scheme.check(replace(setup, options=deepcopy(setup.options))) if scheme.check else None
    except (Exception, SystemExit) as error:
        return f"The check of the scheme {source.path} fails:\n{describe(error)}"
    if answer is None or isinstance(answer, str):
        return answer or ""
    return f"The check of the scheme {source.path} gives {repr(answer)[:80]}. Return a sentence, or None."


@lru_cache(maxsize=64)
def _ask_child(source: Source, settings: str | None, wait_s: float, wall: WallSettings | None) -> bytes:
    """For the declaration, or with `settings` for the objection to them."""
    with (
        tempfile.TemporaryDirectory(prefix="airbed-", ignore_cleanup_errors=True) as home,
        handoff.as_input(source, settings=settings, home=home, hidden=wall and wall.hidden) as given,
        tempfile.TemporaryFile() as answer,
    ):
        child = start_python(
            "nodes.loading.inspection",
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
            doing = "checking its settings" if settings else "loading"
            raise BadInput(
                f"The scheme {source.path} is still {doing} after {wait_s:g} s (run.join_timeout_s). "
                "Look for a loop or a wait outside its classes."
            ) from None
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)  # with whatever the scheme has started
            child.wait()
        answer.seek(0)
        if status:
            task = "check its settings" if settings else "load"
            raise BadInput(f"The scheme {source.path} fails to {task}: its process {how_it_ended(status)}.")
        return answer.read(_MOST_BYTES)


def _answer() -> str:
    source, given = handoff.receive()
    assert source
    with ExitStack() as stack:
        if given["hidden"] is not None:
            wall = stack.enter_context(
                Sandbox(Libraries(source.imported, given["hidden"]), Path(given["home"]))
            )
            wall.raise_outer()
            wall.raise_inner()
        if (settings := given["settings"]) is None:
            return declaration.dumps(source)
        setup = msgspec.json.decode(settings, type=PublicSettings)
        return objection(source, replace(setup, options=from_plain(setup.options)))


def main() -> None:
    if len(sys.argv) == 3:
        Path(sys.argv[2]).write_text(declaration.dumps(catalogue.find(sys.argv[1])))
    else:
        die_with_parent()
        with os.fdopen(int(sys.argv[1]), "wb") as answer:
            answer.write(_answer().encode(errors="backslashreplace"))
    os._exit(0)  # a thread that the scheme has started must not keep this process


if __name__ == "__main__":
    main()

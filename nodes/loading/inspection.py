"""Asking a scheme for its declaration, and whether it can run. A user's scheme answers from a child."""

import json
import os
import subprocess
import tempfile
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import asdict, replace
from functools import lru_cache, partial
from pathlib import Path

import msgspec

from airlink.errors import AirbedError, BadInput, CannotWrite
from airlink.host import child
from airlink.host.descendants import adopt_orphans, end_descendants
from airlink.settings import PublicSettings
from airlink.values import from_plain, to_plain
from nodes.loading import catalogue, declaration
from nodes.loading.catalogue import Source
from nodes.loading.declaration import Declaration
from nodes.loading.failures import describe
from nodes.loading.ignored_keys import ignored_keys, sends_its_precoder
from nodes.loading.sharing import may_share_batches
from nodes.loading.slips import first_slip
from nodes.loading.slips.program import Program
from nodes.scheme import Scheme
from nodes.wall.libraries import Libraries
from nodes.wall.sandbox import Sandbox
from nodes.wall.settings import WallSettings

_LONGEST_OBJECTION = 20_000


def declare(source: Source, wait_s: float = 120.0, wall: WallSettings | None = None) -> Declaration:
    """Raises BadInput if the scheme fails to load, or takes more than `wait_s` to.

    Where its nodes have a `wall`, so has the child. Else the declaration could bring them a file's contents.
    """
    if source.trusted:
        return Declaration.of(catalogue.load(source))
    if written := os.environ.get(declaration.VARIABLE):
        try:
            return declaration.read(Path(written).read_bytes(), source)
        except OSError as error:
            raise BadInput(f"Cannot read the scheme's declaration {written}: {error.strerror}.") from None
    return declaration.read(_ask_child(source.code, None, wait_s, wall).encode(), source)


def check(
    source: Source, declared: Declaration, setup: PublicSettings, wait_s: float, wall: WallSettings | None
) -> None:
    """Raises BadInput with the scheme's own words, if it cannot run on these settings.

    Where a declaration comes from another container, no child may run the scheme here. Its nodes ask it then.
    """
    text = ""
    if source.trusted:
        text = objection(source, setup)
    elif declared.has_check and not os.environ.get(declaration.VARIABLE):
        plain = json.dumps(asdict(setup) | {"options": to_plain(setup.options)})
        text = _ask_child(source.code, plain, wait_s, wall)[:_LONGEST_OBJECTION]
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
def _ask_child(source: Source, settings: str | None, wait_s: float, wall: WallSettings | None) -> str:
    """For the declaration, or with `settings` for the objection to them. Those are JSON, for the cache."""
    with tempfile.TemporaryDirectory(prefix="airbed-", ignore_cleanup_errors=True) as home:
        try:
            answer = child.call(
                f"{__name__}:_answer",
                *(source, settings, wall, home),
                returns=str,
                wait_s=wait_s,
                stdout=subprocess.DEVNULL,  # the nodes will print the same
                stderr=subprocess.DEVNULL,
            )
        except child.Overdue:
            doing = "checking its settings" if settings else "loading"
            raise BadInput(
                f"The scheme {source.path} is still {doing} after {wait_s:g} s (run.join_timeout_s). "
                "Look for a loop or a wait outside its classes."
            ) from None
        except CannotWrite:
            raise
        except AirbedError as error:
            task = "check its settings" if settings else "load"
            why = _printable(str(error)[:_LONGEST_OBJECTION])
            raise BadInput(f"The scheme {source.path} fails to {task}: {why}") from None
    return _printable(answer)


def _printable(text: str) -> str:
    """Without the surrogates that a scheme's words may hold."""
    return text.encode(errors="backslashreplace").decode()


def _proofread(source: Source, scheme: Scheme) -> Declaration:
    """The declaration, with what reading the scheme's code shows."""
    program = Program(source, catalogue.module_of(source), scheme)
    declared = Declaration.of(scheme)
    return replace(
        declared,
        shares_batches=may_share_batches(program),
        slip=first_slip(program),
        ignored_keys=(*ignored_keys(program),),
        own_downlink=declared.own_downlink and not sends_its_precoder(program),
    )


def _answer(source: Source, settings: str | None, wall: WallSettings | None, home: str) -> str:
    with ExitStack() as stack:
        if wall:
            sandbox = stack.enter_context(Sandbox(Libraries(source.imported, wall.hidden), Path(home)))
            sandbox.raise_outer()
            sandbox.raise_inner()
        else:
            adopt_orphans()
            stack.callback(end_descendants)
        if settings is None:
            return declaration.dumps(source, partial(_proofread, source))
        setup = msgspec.json.decode(settings, type=PublicSettings)
        return objection(source, replace(setup, options=from_plain(setup.options)))

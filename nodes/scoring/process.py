"""The process in which one file's `score` is called for one batch, behind the wall."""

import faulthandler
import os
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from airlink.arrays import Real
from airlink.score_files import MOST_NUMBERS, Answer, Call, flaw_in_values
from airlink.wire.codec import decode
from airlink.wire.messages import Welcome
from nodes.loading.imports import names_in
from nodes.loading.modules import run_scheme
from nodes.scoring.batch import Batch
from nodes.wall.hook import Hook
from nodes.wall.libraries import Libraries
from nodes.wall.sandbox import Sandbox

_ROUNDING = 1e-6  # of an array's largest entry, by which a drop alone may differ from itself in a batch
_SLOWER = 4  # times: what each drop of a batch may take, against the one that was timed


class _Wrong(Exception):
    """What the function has returned cannot be a score."""

    def __init__(self, problem: str, about: str = "") -> None:
        super().__init__(problem)
        self.about = about


def answer(call: Call) -> Answer:
    welcome = decode(call.welcome)
    assert isinstance(welcome, Welcome)
    with os.fdopen(call.arrays, "rb") as file:
        file.seek(0)
        batch = Batch(dict(np.load(file)), welcome.setup, call.prelog, call.bandwidth_mhz, call.no_estimates)
    if not call.file.users:
        try:
            arrays = import_module(f"{__package__}.{call.file.name}").score(batch)
        except ValueError as error:
            return Answer(problem=str(error))
        return Answer({name: values.tolist() for name, values in arrays.items()})
    imported = [name for name in names_in(call.file.text) if not name.startswith(".")]
    with Sandbox(Libraries(imported, call.hidden), Path(call.home)) as sandbox:
        Path(call.home).mkdir(0o700)
        with suppress(OSError):  # when memory runs out, the kernel is to kill this process, and not the air
            Path("/proc/self/oom_score_adj").write_text("1000")
        sandbox.raise_outer()
        sandbox.raise_inner()
        faulthandler.enable(call.stack)
        faulthandler.dump_traceback_later(call.load_s, file=call.stack, exit=True)
        try:
            return _scored(run_scheme(call.file.name, call.file.text, {}), batch, call)
        except _Wrong as wrong:
            return Answer(problem=str(wrong), about=wrong.about)
        except (Exception, SystemExit) as error:
            own = [one for one in traceback.extract_tb(error.__traceback__) if one.filename == call.file.name]
            return Answer(problem=_in_words(error, sandbox.hook), line=(own[-1].lineno or 0) if own else 0)
        finally:
            faulthandler.cancel_dump_traceback_later()
            sys.stdout.flush()


def _scored(module: ModuleType, batch: Batch, call: Call) -> Answer:
    """The last drop goes first, alone. That sets the batch's deadline, and shows whether drops are mixed."""
    score, units = getattr(module, "score", None), getattr(module, "UNITS", {})
    if not callable(score):
        raise _Wrong("it has no function `score`. Define it as `def score(batch):`.")
    if not (isinstance(units, Mapping) and all(isinstance(one, str) for one in (*units, *units.values()))):
        raise _Wrong('UNITS should give text for each name, as in UNITS = {"efficiency": "bit/J"}.', "UNITS")
    began = time.monotonic()
    alone = _arrays(score, batch.last_drop(), call.wait_s, call.stack)
    drops = batch.drop.tolist()
    each_s = min(_SLOWER * (time.monotonic() - began), call.wait_s)
    whole = _arrays(score, batch, call.wait_s + each_s * len(drops), call.stack)
    for name in {**alone, **whole}:
        if name not in alone.keys() & whole.keys() or not _ends_with(whole[name], alone[name]):
            raise _Wrong(
                f"{name} differs between two calls for drop {drops[-1]}, one of them with that drop alone. "
                "Compute each drop by itself, with no mean over the first axis, and seed any random numbers "
                "with batch.drop.",
                name,
            )
    return Answer({name: values.tolist() for name, values in whole.items()}, dict(units))


def _ends_with(whole: Real, alone: Real) -> bool:
    rounding = _ROUNDING * np.abs(whole).max()
    return whole.ndim == alone.ndim and bool(np.abs(whole[-1] - alone[0]).max() <= rounding)


def _arrays(score: Callable[[Batch], object], batch: Batch, wait_s: float, stack: int) -> dict[str, Real]:
    drops, ues = batch.drop.tolist(), batch.setup.ues
    faulthandler.dump_traceback_later(wait_s, file=stack, exit=True)
    given = score(batch)
    if not (isinstance(given, Mapping) and given and all(isinstance(name, str) for name in given)):
        kind = "an empty dict" if isinstance(given, Mapping) and not given else type(given).__name__
        raise _Wrong(f'it returns {kind}. Return a dict of arrays by name, such as {{"my_rates": values}}.')
    arrays = {}
    for name, value in given.items():
        values = np.asarray(value)
        if values.dtype.kind not in "biuf":
            what = (
                "is complex. Take its abs or its real part"
                if values.dtype.kind == "c"
                else "holds no numbers"
            )
            raise _Wrong(f"{name} {what}.", name)
        arrays[name] = values.astype(float)
        if flaw := flaw_in_values(name, arrays[name], drops, ues):
            raise _Wrong(flaw, name)
    if sum(values.size for values in arrays.values()) > MOST_NUMBERS:
        raise _Wrong(f"it gives over {MOST_NUMBERS:,} numbers for one batch. Use a smaller --batch.")
    return arrays


def _in_words(error: BaseException, hook: Hook) -> str:
    if isinstance(error, PermissionError) and hook.denied:
        return (
            f"it may not {hook.denied.what}. A score sees every channel, so it gets no file, socket or "
            "process. Keep its constants in its own file, and return or print what you want to see."
        )
    text = traceback.format_exception_only(error)[0].strip()
    if isinstance(error, ModuleNotFoundError):
        return f"{text}. A score is one file, and imports only what is installed where the air runs."
    return text if text.endswith((".", "?")) else f"{text}."

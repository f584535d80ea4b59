"""Computing the scores of a batch's last iteration, each in a process of its own behind the wall.

A score sees every channel. So it gets them in a file with no name, its output goes to another, and all that
it gives back goes to the orchestrator alone. The process runs `nodes.scoring.process`: like a node, it is
another program, which the air never imports.
"""

import ast
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from airlink.errors import RunFailed
from airlink.host import child
from airlink.host.scratch import cannot_write_scratch
from airlink.host.system import kernel_choices
from airlink.score_files import TIME_IS_UP, Answer, Call, flaw_in_name, flaw_in_values, why_no_estimates
from airlink.settings import ScoreFile
from airlink.wire.codec import encode
from airlink.wire.control import RunScores, Scored, ScoreResult
from airlink.wire.messages import Welcome
from channel_server.rounds.air import Air

_MOST_SHOWN = 2000  # characters of what it prints, or of its error
_LONGEST_UNIT = 24
# What Python needs to start. The rest of the environment is not for whoever has sent the score.
_NEEDED = re.compile(r"(PYTHON|LD_|DYLD_|LC_)\w*|LANG|PATH|HOME|TMPDIR")


class ScoreProcesses:
    """`meanwhile` is called many times a second while a score runs. No score can read what is `hidden`.

    Make it before a scheme runs in this process: that moves the temporary folder to where the scheme reads.
    """

    def __init__(self, meanwhile: Callable[[], None] = lambda: None, hidden: tuple[str, ...] = ()) -> None:
        self._meanwhile = meanwhile
        self._hidden = hidden
        needed = {name: value for name, value in os.environ.items() if _NEEDED.fullmatch(name)}
        self._environment = needed | kernel_choices()
        self._folder = Path(tempfile.gettempdir())

    def run(self, air: Air, request: RunScores) -> Scored:
        if air.batch is None or air.busy:
            raise RunFailed("The air cannot take RunScores now.")
        scored = Scored()
        given = air.batch.for_score_files()
        files = [file for file in air.settings.score_files if file.name in request.names]
        try:
            for file in sorted(files, key=lambda file: file.users):  # a user's may build on a built-in one
                answer, printed = self._call(air, file, request, given)
                others = [name for result in scored.results.values() for name in result.units]
                result = scored.results[file.name] = _checked(
                    file, answer, air.batch.drops, air.setup.ues, others
                )
                result.printed = printed
                given |= {} if file.users else result.arrays
        except OSError as error:
            raise cannot_write_scratch(error) from None
        return scored

    def _call(
        self, air: Air, file: ScoreFile, request: RunScores, given: dict[str, NDArray[Any]]
    ) -> tuple[Answer, str]:
        """Its answer, and the end of what it has printed."""
        assert air.batch is not None
        settings = air.settings
        with ExitStack() as stack:
            arrays, output, where = (
                stack.enter_context(tempfile.TemporaryFile(dir=self._folder)) for _ in range(3)
            )
            np.savez(arrays, allow_pickle=False, **given)
            arrays.flush()
            # The process makes it, once the wall's broker is there to remove it should the air be killed.
            home = self._folder / f"airbed-score-{secrets.token_hex(16)}"
            stack.callback(shutil.rmtree, home, ignore_errors=True)
            call = Call(
                file=file,
                welcome=encode(Welcome(air.setup, b"", b"", 0.0)),
                prelog=settings.prelog,
                bandwidth_mhz=settings.bandwidth_mhz,
                no_estimates=why_no_estimates(air.setup, settings),
                load_s=request.load_s,
                wait_s=request.wait_s,
                arrays=arrays.fileno(),
                stack=where.fileno(),
                home=str(home),
                hidden=self._hidden,
            )
            try:
                answer = child.call(
                    "nodes.scoring.process:answer",
                    call,
                    returns=Answer,
                    # It keeps a nearer deadline itself, and then says where it was.
                    wait_s=2 * request.load_s + request.wait_s * (2 + len(air.batch.drops)),
                    meanwhile=self._meanwhile,
                    pass_fds=[call.arrays, call.stack],
                    env=self._environment,
                    cwd="/",
                    stdout=output,
                    stderr=output,
                )
            except child.NoAnswer as error:
                answer = _last_words(file, _end_of(where, 50_000), error.fate)
            return answer, _end_of(output, _MOST_SHOWN).strip()


def _end_of(file: BinaryIO, most: int) -> str:
    start = max(os.fstat(file.fileno()).st_size - most, 0)
    return "…" * bool(start) + os.pread(file.fileno(), most, start).decode(errors="replace")


def _last_words(file: ScoreFile, stack: str, fate: str) -> Answer:
    """From the stack that `faulthandler` has written, the innermost call first."""
    frames = re.findall(rf'File "{re.escape(ascii(file.name)[1:-1])}", line (\d+) in (\S+)', stack)
    problem = f"its process {fate}."
    if "SIGKILL" in fate:
        problem += " Use a smaller --batch, or in containers raise AIRBED_AIR_MEMORY."
    if stack.startswith("Timeout"):
        loading = not frames or frames[-1][1] == "<module>"
        doing, key = ("loading", "join_timeout_s") if loading else ("at work", "timeout_s")
        problem = f"it is still {doing} {TIME_IS_UP}. Look for an endless loop, or raise run.{key}."
    return Answer(problem=problem, line=int(frames[0][0]) if frames else 0)


def _checked(file: ScoreFile, answer: Answer, drops: range, ues: int, others: Collection[str]) -> ScoreResult:
    result = ScoreResult()
    problem, about = answer.problem, answer.about
    for name, listed in () if problem else answer.arrays.items():
        try:
            values = np.array(listed, float)
        except ValueError:  # its rows differ in length
            values = np.zeros(0)
        problem = flaw_in_name(name, [*others, *result.units]) if file.users else ""
        if problem := problem or flaw_in_values(name, values, drops, ues):
            about = name
            break
        result.arrays[name] = values
        if file.users:
            result.units[name] = _printable(answer.units.get(name, ""))[:_LONGEST_UNIT]
    if not problem:
        return result
    line = answer.line or _line_of_result(file.text, about)
    where = f" at line {line}" if line else ""
    return ScoreResult(failure=f"The score {file.name} fails{where}: {_printable(problem[:_MOST_SHOWN])}")


def _line_of_result(text: str, name: str) -> int:
    """Where the function `score` last spells this name, or else last returns. 0 if it is not found."""
    with suppress(SyntaxError, ValueError, RecursionError):
        for function in reversed(ast.parse(text).body):
            if isinstance(function, ast.FunctionDef) and function.name == "score":
                parts = list(ast.walk(function))
                named = [one.lineno for one in parts if isinstance(one, ast.Constant) and one.value == name]
                returns = [one.lineno for one in parts if isinstance(one, ast.Return)]
                return max(named or returns or [function.lineno])
    return 0


def _printable(text: str) -> str:
    """On one line, and without the surrogates that a user's words may hold."""
    return " ".join(text.encode(errors="backslashreplace").decode().split())

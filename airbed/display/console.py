"""The terminal: messages, tables and progress. Whatever a user named is shown as plain text."""

import sys
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Self

from rich import filesize

from airlink.host.streams import as_shown

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

_REDRAW_S = 0.1
_LINE_EVERY_S = 5.0


def plain(text: str) -> str:
    """Text with its control characters spelled out, so that it cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def say(text: str) -> None:
    """To standard error, with the progress."""
    print(plain(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """To standard output, with the results."""
    print(plain(text), flush=True)


def table(rows: Iterable[Sequence[str]]) -> None:
    """Aligned columns on standard output. They are never wrapped, so a path can be copied."""
    cells = [[as_shown(plain(cell), sys.stdout) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        show("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def size(count: float) -> str:
    return filesize.decimal(round(count))


def duration(seconds: float) -> str:
    """To three digits, in ms below a second."""
    value, unit = (seconds * 1000, "ms") if seconds < 0.9995 else (seconds, "s")
    return f"{value:,.0f} {unit}" if value >= 100 else f"{round(value, 3):.3g} {unit}"


class Progress:
    """A bar with the time left on a terminal, and a line now and then anywhere else."""

    def __init__(self, total: float) -> None:
        self._total = total
        self._began = self._drawn_at = time.monotonic()
        self._bar: Bar | None = None

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich import console, progress

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TimeRemainingColumn(),
                console=console.Console(stderr=True),
                transient=True,
                auto_refresh=False,  # no thread, since workers are forked
            )
            self._task = self._bar.add_task("starting", total=self._total)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def update(self, done: float, text: str) -> None:
        now = time.monotonic()
        if now - self._drawn_at < (_REDRAW_S if self._bar else _LINE_EVERY_S):
            return
        self._drawn_at = now
        if self._bar:
            self._bar.update(self._task, completed=done, description=plain(text), refresh=True)
        elif done:
            left = round((now - self._began) * (self._total - done) / done)
            say(f"{text}; {done / self._total:.0%} done, {left // 60}:{left % 60:02d} left")

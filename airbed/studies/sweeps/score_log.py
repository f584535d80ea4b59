"""What a study's scores have printed and how they have failed, and where they are no longer called."""

from collections import defaultdict

from airbed.display import console
from airbed.studies.sweeps.points import Kept, Point
from airlink.score_files import TIME_IS_UP
from airlink.settings import ScoreFile

_MOST_HANGS = 2  # points at which a score may run out of time. One alone may be a case of its own.
LEFT_OUT = ""  # in place of the sentence of a failure, for drops at which the score was not called


class ScoreLog:
    def __init__(self) -> None:
        self._files: dict[str, tuple[ScoreFile, ...]] = {}  # by the point's key, as the next two are
        self._left_out: dict[str, set[str]] = {}
        self.failed: dict[str, set[str]] = {}  # the files that have given no arrays there
        self._hangs: dict[ScoreFile, int] = defaultdict(int)
        self._printers: set[ScoreFile] = set()
        self._said: set[str] = set()

    def left_out(self, point: Point) -> set[str]:
        """The files not to call for this point. The set grows, so a batch that still waits learns of more."""
        files = self._files[point.key] = point.job.plan.air_settings.score_files
        hanging = {file.name for file in files if self._hangs[file] >= _MOST_HANGS}
        return self._left_out.setdefault(point.key, hanging)

    def note(self, point: Point, kept: Kept) -> None:
        """Say what is new in these drops. A file gets one sentence at a point, as in a run."""
        files = {file.name: file for file in point.job.plan.air_settings.score_files}
        for name, text in kept.printed.items():
            if files[name] not in self._printers:
                self._printers.add(files[name])
                console.say(f"For {point.name}, {name} has printed, for one drop and then its batch:\n{text}")
        for name, sentence in kept.scores.failures.items():
            if name in self.failed.setdefault(point.key, set()):
                continue
            self.failed[point.key].add(name)
            self.left_out(point).add(name)
            if sentence != LEFT_OUT and sentence not in self._said:
                self._said.add(sentence)
                console.say(f"For {point.name}: {sentence}")
            if TIME_IS_UP in sentence:
                self._note_hang(files[name])

    def _note_hang(self, file: ScoreFile) -> None:
        self._hangs[file] += 1
        if self._hangs[file] == _MOST_HANGS:
            console.say(f"{file.name} has run out of time at {_MOST_HANGS} points, so it is called no more.")
            for key, files in self._files.items():
                if file in files:
                    self._left_out[key].add(file.name)

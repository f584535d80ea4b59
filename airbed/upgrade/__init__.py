"""What earlier releases stored, brought to today's form as it is read. No other code knows an older form.

Each stored file states the number of its format. To change a format, add a step to its table: that raises
the number that is written, and every reader applies the steps that a file lacks. No step rewrites a file.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from airlink.errors import refuse_later_format

Json = dict[str, Any]


@dataclass(frozen=True)
class Format:
    steps: Mapping[int, Callable[..., Json]]  # step n turns format n into n + 1

    @property
    def number(self) -> int:
        """That of today's form."""
        return len(self.steps) + 1

    def upgraded(self, path: Path, stored: Json, *context: object) -> Json:
        """Each step is also given the `context`. Raises LaterRelease for a later format."""
        refuse_later_format(path, stored["format"], self.number)
        for number in range(stored["format"], self.number):
            stored = self.steps[number](stored, *context)
        return stored | {"format": self.number}

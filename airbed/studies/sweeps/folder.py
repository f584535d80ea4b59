"""A study's folder: its seed, its finished points, and the files that it may replace."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from airbed.display import console
from airbed.results.metrics import Arrays
from airbed.results.placing import lock
from airbed.results.reading import read_arrays, read_upgraded, reading
from airbed.studies.sweeps.points import ALWAYS_KEPT, Point, Timing, digest, timing_key
from airbed.upgrade.sweeps import STUDY
from airlink.errors import BadInput, LaterRelease
from airlink.host.files import atomic, refuse_to_overwrite, write_text

_INDEX = "study.json"


def kept_seed(path: Path, force: bool = False) -> int | None:
    """The seed of the first study that ran in this folder."""
    index = _read_index(path, force)
    return int(index["seed"]) if index else None


class StudyFolder:
    """Holds a lock on the folder while it is open. `outputs` names the files that will be written."""

    def __init__(self, path: Path, seed: int, outputs: Iterable[str], force: bool = False) -> None:
        self.path = path
        self._force = force
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = lock(path, "study")
        except OSError as error:
            raise BadInput(
                f"Cannot make the folder {path}: {error.strerror}. Choose another --out."
            ) from None
        try:
            self._index = _read_index(path, force) or {"format": STUDY.number, "seed": str(seed), "files": {}}
            for name in outputs:
                self._refuse_to_overwrite(name)
            self._save_index()
        except BaseException:
            os.close(self._lock)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._lock)

    def load(self, point: Point) -> Arrays | None:
        """The drops that are kept of this point: the first few, all, or more than it asks for."""
        path = self._path_of(point)
        if not path.exists():
            return None
        with suppress(BadInput), reading(path):
            kept = read_arrays(path)
            if kept.pop("settings").tobytes().decode() == point.settings and kept.keys() >= ALWAYS_KEPT:
                return kept
        console.say(f"Warning: {path} is damaged, so its point is run again.")
        return None

    def keep(self, point: Point, kept: Arrays) -> None:
        settings = np.frombuffer(point.settings.encode(), np.uint8)
        with atomic(self._path_of(point)) as file:
            np.savez(file, allow_pickle=False, settings=settings, **kept)

    def load_timing(self, point: Point) -> Timing | None:
        """None if the point was not timed in this way, or if its file is damaged."""
        with suppress(BadInput, msgspec.ValidationError):
            return msgspec.convert(read_upgraded(self._timing_path(point), STUDY), Timing)
        return None

    def keep_timing(self, point: Point, timing: Timing) -> None:
        write_text(self._timing_path(point), json.dumps({"format": STUDY.number, **asdict(timing)}) + "\n")

    def write(self, name: str, data: bytes) -> None:
        """The index learns of the new content first, so the file is known as ours wherever this stops."""
        self._refuse_to_overwrite(name)
        path = self.path / name
        earlier = [digest(path.read_bytes())] if self._is_ours(name) else []
        self._index["files"][name] = [digest(data), *earlier]
        self._save_index()
        with atomic(path) as file:
            file.write(data)

    def discard(self, name: str) -> None:
        """Remove what an earlier study wrote and this one does not, unless the user has edited it."""
        if self._is_ours(name):
            (self.path / name).unlink()

    def _timing_path(self, point: Point) -> Path:
        return self.path / "timings" / f"{timing_key(point)}.json"

    def _path_of(self, point: Point) -> Path:
        return self.path / "points" / f"{point.key}.npz"

    def _is_ours(self, name: str) -> bool:
        path = self.path / name
        known = self._index["files"].get(name, ())
        return bool(known) and path.is_file() and digest(path.read_bytes()) in known

    def _refuse_to_overwrite(self, name: str) -> None:
        refuse_to_overwrite(
            self.path / name, lambda _: self._is_ours(name), "part of this study", self._force
        )

    def _save_index(self) -> None:
        write_text(self.path / _INDEX, json.dumps(self._index, indent=1) + "\n")


def _read_index(folder: Path, force: bool) -> dict[str, Any] | None:
    """None if there is none, or if `force` gives up another file of that name."""
    path = folder / _INDEX
    try:
        index = read_upgraded(path, STUDY)
        if index and 0 <= int(index["seed"]) < 2**256 and isinstance(index["files"], dict):
            return index
    except LaterRelease:
        raise BadInput(
            f"{path} is from a later release of Airbed. Upgrade this one, or choose another --out."
        ) from None
    except (ValueError, KeyError, TypeError):
        pass
    refuse_to_overwrite(path, lambda _: False, "a study's index", force)
    return None

"""A study's folder: its seed, its finished points, and the files that it may replace."""

import fcntl
import json
import os
import zipfile
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np

from airbed.display import console
from airbed.studies.sweeps.points import FORMAT, Point, digest
from airbed.studies.sweeps.result import Result
from airbed.studies.sweeps.timings import Timing, timing_key
from airlink.errors import BadInput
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
            self._lock = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise BadInput(
                f"Cannot make the folder {path}: {error.strerror}. Choose another --out."
            ) from None
        try:
            self._take_lock()
            self._index = _read_index(path, force) or {"format": FORMAT, "seed": str(seed), "files": {}}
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

    def load(self, point: Point) -> Result | None:
        """The drops that are kept of this point: the first few, all, or more than it asks for."""
        path = self._path_of(point)
        try:
            with path.open("rb") as file, np.load(file) as archive:
                arrays = dict(archive)
            if arrays.pop("settings").tobytes().decode() == point.settings:
                return Result.from_arrays(arrays)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
            pass
        console.say(f"Warning: {path} is damaged, so its point is run again.")
        return None

    def keep(self, point: Point, result: Result) -> None:
        settings = np.frombuffer(point.settings.encode(), np.uint8)
        with atomic(self._path_of(point)) as file:
            np.savez(file, allow_pickle=False, settings=settings, **result.arrays)

    def load_timing(self, point: Point) -> Timing | None:
        """None if the point was not timed in this way, or if its file is damaged."""
        try:
            kept = json.loads(self._timing_path(point).read_bytes())
            return Timing(float(kept["iteration_ms"]), float(kept["start_s"]), int(kept["timed_drops"]))
        except (OSError, ValueError, TypeError, KeyError):
            return None

    def keep_timing(self, point: Point, timing: Timing) -> None:
        write_text(self._timing_path(point), json.dumps({"format": FORMAT, **asdict(timing)}) + "\n")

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

    def _take_lock(self) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BadInput(f"Another study is writing to {self.path}.") from None
        except OSError:
            pass  # a file system without locks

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
        index: dict[str, Any] = json.loads(path.read_bytes())
        later = index["format"] > FORMAT
        if not later and 0 <= int(index["seed"]) < 2**256 and isinstance(index["files"], dict):
            return index
    except (OSError, ValueError, KeyError, TypeError):
        later = False
    if later:
        raise BadInput(
            f"{path} is from a later release of Airbed. Upgrade this one, or choose another --out."
        )
    refuse_to_overwrite(path, lambda _: False, "a study's index", force)
    return None

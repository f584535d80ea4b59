"""Reading a run folder's files, whether the run finished, failed or was killed.

This runs in the caller's process, where `nodes` and `orchestrator` may be the user's own modules,
so it must import neither.
"""

import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airbed.config.scenario import Scenario
from airbed.config.scenario_io import load_scenario
from airbed.config.storing import read_stored
from airbed.config.textfiles import read_toml
from airbed.upgrade import folders as upgrade
from airlink.errors import BadInput, cannot_read, refuse_later_format
from airlink.scores import FURTHER_SCORES, RATES, SCORES

Arrays = dict[str, NDArray[Any]]
FORMAT = 1  # of the run folder: its summary and its parts
ORIGIN = "origin.json"
_ALWAYS = {"status", "error", "scheme", "backend", "drops", "drops_finished"}
_NOT_ENDED = "The run has not ended: it is still going, or it was killed."


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever is wrong with this file becomes a BadInput that names it."""
    try:
        yield
    except BadInput:
        raise
    except OSError as error:
        raise cannot_read(path, error) from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
        raise BadInput(f"{path} is damaged.") from None


def read_json(path: Path) -> dict[str, Any] | None:
    """A JSON file that states its format, or None if there is no such file."""
    with reading(path):
        return _versioned(path, path.read_bytes()) if path.exists() else None


def read_origin(folder: Path) -> dict[str, Any] | None:
    """origin.json, or None for a run of the release that wrote none. Any other run has to have it."""
    stored = read_json(folder / ORIGIN)
    scenario = folder / "scenario.toml"
    if stored is None and not upgrade.needs_no_origin(read_stored(scenario) or read_toml(scenario)):
        raise BadInput(
            f"{folder} has no {ORIGIN}, so nothing shows how the run began. Put that file back, or start "
            "a new run with its scenario.toml."
        )
    return stored


def read_arrays(path: Path) -> Arrays:
    with reading(path), path.open("rb") as file, np.load(file) as archive:
        return dict(archive)


def read_run(folder: Path) -> tuple[Scenario, dict[str, Any], Arrays]:
    """The scenario, the summary, and the arrays of every finished drop."""
    summary = read_json(folder / "summary.json")
    if not (folder / "scenario.toml").is_file():
        why = "it has no scenario.toml" if folder.is_dir() else "there is no such folder"
        raise BadInput(f"{folder} is no run folder: {why}.")
    scenario = load_scenario(folder / "scenario.toml")
    with reading(folder / "summary.json"):
        if summary and _ALWAYS - summary.keys():
            raise KeyError
        if summary and summary["status"] != "failed":
            return scenario, summary, read_arrays(folder / "results.npz")
        arrays = _finished_drops(folder, scenario.channel.realisations)
        with reading(folder / "results.npz"):
            finished = len(arrays["drop"])
        if summary and summary["drops_finished"] == finished:
            return scenario, summary, arrays
    # Any summary is from before a --resume, and its figures are out of date.
    summary = {"format": FORMAT, "status": "failed", "error": _NOT_ENDED}
    summary |= {"scheme": Path(scenario.training.scheme).name, "backend": scenario.run.backend}
    return scenario, summary | {"drops": scenario.run.drops, "drops_finished": finished}, arrays


def joined(batches: Sequence[tuple[int, Arrays]], realisations: int) -> Arrays:
    """The arrays of results.npz, from each batch's first drop and arrays. `drop` says which drops they hold.

    A score that only some batches have is left out: a later release, which knows more, has resumed the run.
    """
    firsts, parts = zip(*sorted(batches, key=lambda batch: batch[0]), strict=True)
    lacking = {score.kept_as for score in FURTHER_SCORES for part in parts if score.kept_as not in part}
    arrays = {
        name: np.concatenate([part[name] for part in parts]) for name in parts[0] if name not in lacking
    }
    drops = [first + np.arange(len(part[RATES.name])) for first, part in zip(firsts, parts, strict=True)]
    arrays["drop"] = np.concatenate(drops)
    for score in SCORES:
        if score.kept_as in arrays:
            arrays[score.name] = score.gather(arrays.pop(score.kept_as), arrays["drop"], realisations)
    return arrays


def _finished_drops(folder: Path, realisations: int) -> Arrays:
    if parts := [read_part(path) for path in folder.glob("parts/drops-*.npz")]:
        with reading(folder / "parts"):
            return joined([(notes["first"], arrays) for notes, arrays in parts], realisations)
    if (folder / "results.npz").exists():
        return read_arrays(folder / "results.npz")
    raise BadInput(f"{folder} has no finished drop. Complete the run with `airbed run --resume`.")


def read_part(path: Path) -> tuple[dict[str, Any], Arrays]:
    """A finished batch in parts/: its notes and its arrays."""
    arrays = read_arrays(path)
    with reading(path):
        return _versioned(path, arrays.pop("notes").tobytes()), arrays


def _versioned(path: Path, text: bytes) -> dict[str, Any]:
    body: dict[str, Any] = json.loads(text)
    refuse_later_format(path, body["format"], FORMAT)
    return body


def read_events(folder: Path) -> Iterator[dict[str, Any]]:
    """The lines of events.jsonl, but for those that cannot be read."""
    with suppress(OSError), (folder / "events.jsonl").open("rb") as lines:
        for line in lines:
            with suppress(ValueError, LookupError, TypeError):
                yield upgrade.event(json.loads(line))


def read_audit(folder: Path) -> dict[str, Any] | None:
    stored = read_json(folder / "audit.json")
    return stored and upgrade.audit(stored)

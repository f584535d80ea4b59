"""Reading a run folder's files, whether the run finished, failed or was killed.

This runs in the caller's process, where `nodes` and `orchestrator` may be the user's own modules,
so it must import neither.
"""

import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from airbed.config.scenario import Scenario
from airbed.config.scenario_io import load_scenario
from airbed.config.storing import read_stored
from airbed.config.textfiles import read_toml
from airbed.results.metrics import Arrays, gathered
from airbed.results.stored import Origin, PartNotes, Summary
from airbed.upgrade import Format, Json
from airbed.upgrade import folders as formats
from airlink.errors import BadInput, cannot_read, refuse_later_format
from airlink.events import BatchEnded, Ended, Event, PhaseClosed, Ready, Started
from airlink.scores import RATES

ORIGIN = "origin.json"
_NOT_ENDED = "The run has not ended: it is still going, or it was killed."
_READ_BACK = {kind.__struct_config__.tag: kind for kind in (Started, Ready, PhaseClosed, BatchEnded, Ended)}
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError, EOFError)


class StoredRun(NamedTuple):
    scenario: Scenario
    summary: Summary
    summary_json: Json  # as the file has it
    arrays: Arrays  # of every finished drop


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever is wrong with this file becomes a BadInput that names it."""
    try:
        yield
    except BadInput:
        raise
    except OSError as error:
        raise cannot_read(path, error) from None
    except msgspec.ValidationError as error:
        raise BadInput(f"{path} is damaged. {error}.") from None
    except (*_DAMAGE, zipfile.BadZipFile):
        raise BadInput(f"{path} is damaged.") from None


def read_json(path: Path, form: Format) -> Json | None:
    """A file as it is stored, or None if there is none. Raises LaterRelease for a later format."""
    with reading(path):
        if not path.exists():
            return None
        stored: Json = json.loads(path.read_bytes())
        refuse_later_format(path, stored["format"], form.number)
        return stored


def read_upgraded(path: Path, form: Format) -> Json | None:
    """As `read_json`, in today's form."""
    with reading(path):
        stored = read_json(path, form)
        return stored and form.upgraded(path, stored)


def read_origin(folder: Path) -> Origin:
    path = folder / ORIGIN
    scenario = folder / "scenario.toml"
    stored = read_json(path, formats.ORIGIN)
    stored = stored or formats.origin_without_a_file(read_stored(scenario) or read_toml(scenario))
    if stored is None:
        raise BadInput(
            f"{folder} has no {ORIGIN}, so nothing shows how the run began. Put that file back, or start "
            "a new run with its scenario.toml."
        )
    with reading(path):
        return msgspec.convert(formats.ORIGIN.upgraded(path, stored), Origin)


def read_arrays(path: Path) -> Arrays:
    with reading(path), path.open("rb") as file, np.load(file) as archive:
        return dict(archive)


def read_run(folder: Path) -> StoredRun:
    path = folder / "summary.json"
    stored = read_json(path, formats.SUMMARY)
    if not (folder / "scenario.toml").is_file():
        why = "it has no scenario.toml" if folder.is_dir() else "there is no such folder"
        raise BadInput(f"{folder} is no run folder: {why}.")
    scenario = load_scenario(folder / "scenario.toml")
    with reading(path):
        if stored and stored["status"] != "failed":
            arrays = read_arrays(folder / "results.npz")
        else:
            arrays = _finished_drops(folder, scenario.channel.realisations)
            with reading(folder / "results.npz"):
                finished = len(arrays["drop"])
            if not stored or stored["drops_finished"] != finished:  # then it is from before a --resume
                stored = _not_ended(scenario, finished)
    return StoredRun(scenario, parse_summary(folder, stored, scenario, arrays), stored, arrays)


def parse_summary(folder: Path, stored: Json, scenario: Scenario, arrays: Arrays) -> Summary:
    with reading(path := folder / "summary.json"):
        return Summary.from_json(formats.SUMMARY.upgraded(path, stored, scenario, arrays))


def _not_ended(scenario: Scenario, finished: int) -> Json:
    return {
        "format": formats.SUMMARY.number,
        "status": "failed",
        "error": _NOT_ENDED,
        "scheme": Path(scenario.training.scheme).name,
        "backend": scenario.run.backend,
        "drops": scenario.run.drops,
        "drops_finished": finished,
    }


def joined(batches: Sequence[tuple[int, Arrays]], realisations: int) -> Arrays:
    """The arrays of results.npz, from each batch's first drop and arrays."""
    firsts, parts = zip(*sorted(batches, key=lambda batch: batch[0]), strict=True)
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    drops = [first + np.arange(len(part[RATES.name])) for first, part in zip(firsts, parts, strict=True)]
    return gathered(arrays, np.concatenate(drops), realisations)


def _finished_drops(folder: Path, realisations: int) -> Arrays:
    if parts := [read_part(path) for path in folder.glob("parts/drops-*.npz")]:
        with reading(folder / "parts"):
            return joined([(notes.first, arrays) for notes, arrays in parts], realisations)
    if (folder / "results.npz").exists():
        return read_arrays(folder / "results.npz")
    raise BadInput(f"{folder} has no finished drop. Complete the run with `airbed run --resume`.")


def read_part(path: Path) -> tuple[PartNotes, Arrays]:
    """A finished batch in parts/."""
    arrays = read_arrays(path)
    with reading(path):
        notes = formats.PART.upgraded(path, json.loads(arrays.pop("notes").tobytes()))
        return msgspec.convert(notes, PartNotes), arrays


def read_events(folder: Path) -> Iterator[Event]:
    """The log's starts, phases, batches and ends. Raises BadInput at one whose fields are wrong.

    A line that is no event at all is skipped, as a kill can leave one. So is a log that cannot be read.
    """
    path = folder / "events.jsonl"
    number = formats.EVENT.number
    with suppress(OSError), path.open("rb") as lines:
        for line in lines:
            try:
                logged = json.loads(line)
                kind = _READ_BACK[logged["event"]]
            except _DAMAGE:
                continue
            with reading(path):
                number = formats.event_format(logged, number)
                event = msgspec.convert(formats.EVENT.upgraded(path, logged | {"format": number}), kind)
            yield event

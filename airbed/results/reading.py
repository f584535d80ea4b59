"""Reading a run folder's files, whether the run finished, failed or was killed.

This runs in the caller's process, where `nodes` and `orchestrator` may be the user's own modules,
so it must import neither.
"""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airbed.config.scenario import Scenario
from airbed.config.scenario_io import load_scenario
from airbed.display import palette
from airlink.errors import BadInput
from airlink.hardening import hardening_rates

Arrays = dict[str, NDArray[Any]]
FORMAT = 1  # of the run folder: its summary and its parts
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
        raise BadInput(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
        raise BadInput(f"{path} is damaged.") from None


def read_json(path: Path) -> dict[str, Any] | None:
    """A JSON file that states its format, or None if there is no such file."""
    with reading(path):
        return _versioned(path, path.read_bytes()) if path.exists() else None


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
        arrays = with_hardening(_finished_drops(folder), scenario.channel.realisations)
        with reading(folder / "results.npz"):
            finished = len(arrays["drop"])
        if summary and summary["drops_finished"] == finished:
            return scenario, summary, arrays
    # Any summary is from before a --resume, and its figures are out of date.
    summary = {"format": FORMAT, "status": "failed", "error": _NOT_ENDED}
    summary |= {"scheme": Path(scenario.training.scheme).name, "backend": scenario.run.backend}
    return scenario, summary | {"drops": scenario.run.drops, "drops_finished": finished}, arrays


def with_hardening(arrays: Arrays, realisations: int) -> Arrays:
    """With each set-up's `hardening_rates` in place of its drops' `hardening_terms`, if there are any."""
    if (terms := arrays.pop("hardening_terms", None)) is not None:
        arrays["hardening_rates"] = hardening_rates(terms, arrays["drop"], realisations)
    return arrays


def scheme_name(scenario: Scenario, summary: dict[str, Any]) -> str:
    """The name to show. Release 0.1.0 let a user's file take a built-in scheme's name, whatever its text."""
    name: str = summary["scheme"]
    unchecked = summary.get("versions", {}).get("airbed") == "0.1.0" and scenario.training.scheme.endswith(
        ".py"
    )
    return f"{name} (own file)" if unchecked and name in palette.BUILT_IN else name


def _finished_drops(folder: Path) -> Arrays:
    parts = sorted(map(_numbered_part, folder.glob("parts/drops-*.npz")), key=lambda part: part["drop"][0])
    if parts:
        with reading(folder / "parts"):
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if (folder / "results.npz").exists():
        return read_arrays(folder / "results.npz")
    raise BadInput(f"{folder} has no finished drop. Complete the run with `airbed run --resume`.")


def read_part(path: Path) -> tuple[dict[str, Any], Arrays]:
    """A finished batch in parts/: its notes and its arrays."""
    arrays = read_arrays(path)
    with reading(path):
        return _versioned(path, arrays.pop("notes").tobytes()), arrays


def _numbered_part(path: Path) -> Arrays:
    notes, arrays = read_part(path)
    with reading(path):
        return {**arrays, "drop": notes["first"] + np.arange(len(arrays["rates"]))}


def _versioned(path: Path, text: bytes) -> dict[str, Any]:
    body: dict[str, Any] = json.loads(text)
    if body["format"] > FORMAT:
        raise BadInput(
            f"{path} has format {body['format']}, from a later release of Airbed. Upgrade this one."
        )
    return body


def backend_traits(start: dict[str, Any]) -> dict[str, Any]:
    """A log's `start` event with what its back end could do. Release 0.1.0 logged only the name."""
    name = start["backend"]
    return {"own_processes": name in ("processes", "docker"), "containers": name == "docker"} | start


def read_audit(folder: Path) -> dict[str, Any] | None:
    """An audit by release 0.1.0 has only `passed`, so the other two verdicts are not shown."""
    if (audit := read_json(folder / "audit.json")) is None:
        return None
    why = ["This audit is from release 0.1.0, which did not check it. Run `airbed audit` again."]
    return {"blind": False, "fair": False, "reasons": {"passed": [], "blind": why, "fair": why}} | audit

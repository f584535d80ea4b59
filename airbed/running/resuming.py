"""Which scenario a command means: a new one, or that of a run to resume."""

from pathlib import Path
from typing import Any

from airbed.config.scenario import EXECUTION_KEYS, Scenario
from airbed.config.scenario_io import load_scenario
from airbed.results.folder import is_finished
from airbed.results.origin import origin_to_resume
from airbed.results.reading import read_json
from airbed.running.backends import BACKENDS
from airbed.upgrade.folders import SUMMARY
from airlink.errors import BadInput


def scenario_for(
    file: Path | None,
    settings: dict[str, Any],
    faults: list[str] | None,
    out: Path | None,
    resume: Path | None,
    redo_lost: bool = False,
) -> Scenario:
    """The scenario that a command asks for: a new one, or that of the run to resume."""
    if resume is None:
        if redo_lost:
            raise BadInput("--redo-lost needs the run whose drops it is to run again. Add --resume RUN.")
        return load_scenario(file, settings, faults or ())
    if file or faults or out:
        raise BadInput(
            "--resume keeps the run's scenario and folder. Leave out the scenario, --fault and --out."
        )
    return _scenario_to_resume(resume, settings, redo_lost)


def _scenario_to_resume(path: Path, settings: dict[str, Any], redo_lost: bool) -> Scenario:
    """`settings` may change how it runs, but not what."""
    if not (path / "scenario.toml").is_file():
        raise BadInput(f"{path} is no run folder: it has no scenario.toml.")
    if is_finished(path):
        _check_finished(path, redo_lost)
    origin_to_resume(path)
    for key, value in settings.items():
        if value is not None and key.removeprefix("run.") not in EXECUTION_KEYS:
            raise BadInput(
                f"With --resume, {key} cannot change. Only these can: {', '.join(EXECUTION_KEYS)}."
            )
    scenario = load_scenario(path / "scenario.toml", settings)
    run = scenario.run
    if run.backend in BACKENDS and not BACKENDS[run.backend].scheduler:  # the run has left its cluster
        run.scheduler = settings.get("run.scheduler")
        run.air_address = settings.get("run.air_address")
    return scenario


def _check_finished(path: Path, redo_lost: bool) -> None:
    lost = (read_json(path / "summary.json", SUMMARY) or {}).get("lost_drops")
    if not lost:
        marked = ", with no drop marked as lost" if redo_lost else ""
        raise BadInput(f"{path} holds a finished run{marked}, so there is nothing to resume.")
    if not redo_lost:
        raise BadInput(
            f"{path} holds a finished run. Add --redo-lost to run again the drops that lost nodes."
        )
    if not (path / "parts").is_dir():
        raise BadInput(f"--redo-lost needs {path / 'parts'}, which is gone. Run its scenario.toml again.")

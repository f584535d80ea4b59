"""Which scenario a command means: a new one, or that of a run to resume."""

from pathlib import Path
from typing import Any

from airbed.config.scenario import EXECUTION_KEYS, Scenario
from airbed.config.scenario_io import load_scenario
from airbed.results.folder import is_finished
from airlink.errors import BadInput


def scenario_for(
    file: Path | None,
    settings: dict[str, Any],
    faults: list[str] | None,
    out: Path | None,
    resume: Path | None,
) -> Scenario:
    """The scenario that a command asks for: a new one, or that of the run to resume."""
    if resume is None:
        return load_scenario(file, settings, faults or ())
    if file or faults or out:
        raise BadInput(
            "--resume keeps the run's scenario and folder. Leave out the scenario, --fault and --out."
        )
    return _scenario_to_resume(resume, settings)


def _scenario_to_resume(path: Path, settings: dict[str, Any]) -> Scenario:
    """`settings` may change how it runs, but not what."""
    if not (path / "scenario.toml").is_file():
        raise BadInput(f"{path} is no run folder: it has no scenario.toml.")
    if is_finished(path):
        raise BadInput(f"{path} holds a finished run, so there is nothing to resume.")
    for key, value in settings.items():
        if value is not None and key.removeprefix("run.") not in EXECUTION_KEYS:
            raise BadInput(
                f"With --resume, {key} cannot change. Only these can: {', '.join(EXECUTION_KEYS)}."
            )
    return load_scenario(path / "scenario.toml", settings)

"""A result as a MATLAB file, or as CSV."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airbed.config.scenario_io import load_scenario
from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.host.files import FORCE, atomic, refuse_to_overwrite
from airlink.scores import FURTHER_SCORES, RATES

_LARGEST_MAT_VARIABLE = 2**31
_MAT_HEADER = b"MATLAB 5.0 MAT-file Platform: "  # SciPy's. MATLAB and Octave put a comma after "file".
_IN_EVERY_MAT = {"rates", "sum_rate", "sum_rate_curve", "scheme", "status", "scenario_toml", "summary_json"}
_COLUMNS = "drop,iteration,ue,rate_bps_hz"
_ROW = re.compile(rb"\d+,\d+,\d+(,-?(\d+\.\d+|[\d.]+e[-+]\d+|inf|nan))+\n")


def check_mat(path: Path, variables: Collection[str], run: Path, force: bool) -> None:
    """`variables` are all that an export can have."""
    refuse_to_overwrite(path, lambda _: _is_mat_export(path, variables), "an export", force)
    if not force and path.exists() and (reader := _run_that_reads(path, run)):
        raise BadInput(
            f"This would overwrite {path}, which the run {reader} takes as its input. "
            f"Write elsewhere, or add {FORCE}."
        )


def check_csv(path: Path, force: bool) -> None:
    refuse_to_overwrite(path, _is_csv_export, "an export", force)


def _is_mat_export(path: Path, variables: Collection[str]) -> bool:
    from scipy.io import whosmat  # slow to import

    with path.open("rb") as file, suppress(Exception):  # SciPy has many errors for a damaged file
        if file.read(len(_MAT_HEADER)) == _MAT_HEADER:
            return _IN_EVERY_MAT <= {name for name, *_ in whosmat(file)} <= {*_IN_EVERY_MAT, *variables}
    return False


def _is_csv_export(path: Path) -> bool:
    further = "".join(f"(,{score.name})?" for score in FURTHER_SCORES)
    with path.open("rb") as file:
        header = re.fullmatch(f"{_COLUMNS}{further}\n".encode(), file.readline(4096))
        return bool(header) and all(map(_ROW.fullmatch, file))


def _run_that_reads(path: Path, run: Path) -> Path | None:
    """An export can hold channels. Of the runs that may read it, only those nearby can be found."""
    shelves = dict.fromkeys((run.parent, Path.cwd() / "runs", path.absolute().parent))
    for scenario in (one for shelf in shelves for one in sorted(shelf.glob("*/scenario.toml"))):
        with suppress(BadInput, OSError):
            if (file := load_scenario(scenario).channel.input_file) and path.samefile(file):
                return scenario.parent
    return None


def write_mat(values: dict[str, Any], path: Path) -> Path:
    """Version 5, which MATLAB, Octave and SciPy all read. The axes keep their order."""
    from scipy.io import savemat  # slow to import

    variables: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            if value.nbytes >= _LARGEST_MAT_VARIABLE:
                raise BadInput(f"{name} is over the 2 GB that a .mat variable can hold. Run fewer drops.")
            # MATLAB would round whatever is computed from an integer array.
            variables[name] = value.astype(float) if value.dtype.kind == "i" else value
        elif isinstance(value, str | float):
            variables[name] = value
    with atomic(path) as file:
        savemat(file, variables, oned_as="column")
    return path


def write_csv(drops: NDArray[np.int64], scores: Mapping[str, Real], path: Path) -> Path:
    """A column for each score that has the axes of the rates. Each number reads back as the same double."""
    further = [one.name for one in FURTHER_SCORES if one.name in scores and one.gathering == RATES.gathering]
    columns = [scores[name] for name in (RATES.name, *further)]
    with atomic(path) as file:
        file.write((",".join([_COLUMNS, *further]) + "\n").encode())
        for drop, *of_drop in zip(drops, *columns, strict=True):
            for iteration, row in enumerate(np.stack(of_drop, axis=-1).tolist()):
                lines = (
                    f"{drop},{iteration},{ue},{','.join(map(repr, own))}\n" for ue, own in enumerate(row)
                )
                file.write("".join(lines).encode())
    return path

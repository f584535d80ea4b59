"""Writing a run's results as a MATLAB file or as CSV, and knowing such a file again."""

import json
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from airbed.config.scenario_io import load_scenario
from airbed.results.metrics import METRICS, Drops
from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.host.files import FORCE, atomic, refuse_to_overwrite
from airlink.scores import FURTHER_SCORES, RATES, SCORES, AtTheEnd, ByIteration, users_score

_LARGEST_MAT_VARIABLE = 2**31
_MAT_HEADER = b"MATLAB 5.0 MAT-file Platform: "  # SciPy's. MATLAB and Octave put a comma after "file".
_IN_EVERY_MAT = {"rates", "sum_rate", "sum_rate_curve", "scheme", "status", "scenario_toml", "summary_json"}
_COLUMNS = "drop,iteration,ue,rate_bps_hz"
_LONGEST_HEADER = 1 << 20
# Both forms read back as the same double. A user's score can have any name, so the second form is what
# tells its column from one that was added to the file: no spreadsheet or library writes it by default.
_BY_REPR = r"-?(?:\d+\.\d+|[\d.]+e[-+]\d+|inf|nan)"
_AT_THE_END_FORMAT, _AT_THE_END = ".16E", r"-?\d\.\d{16}E[-+]\d+|-?INF|NAN"


def write_mat(path: Path, values: Mapping[str, Any], arrays: Collection[str], run: Path, force: bool) -> Path:
    """Version 5, which MATLAB, Octave and SciPy all read. The axes keep their order.

    `arrays` names those that the export of any run may have, beside the scores.
    """
    from scipy.io import savemat  # slow to import

    refuse_to_overwrite(path, lambda old: _is_mat_export(old, arrays), "an export", force)
    if not force and path.exists() and (reader := _run_that_reads(path, run)):
        raise BadInput(
            f"This would overwrite {path}, which the run {reader} takes as its input. "
            f"Write elsewhere, or add {FORCE}."
        )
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


def _is_mat_export(path: Path, arrays: Collection[str]) -> bool:
    from scipy.io import loadmat, whosmat  # slow to import

    with path.open("rb") as file, suppress(Exception):  # SciPy has many errors for a damaged file
        if file.read(len(_MAT_HEADER)) == _MAT_HEADER:
            summary = json.loads(loadmat(file, variable_names=["summary_json"])["summary_json"].item())
            users = [users_score(name, "", by_ue=True) for name in summary.get("score_units", ())]
            ours = {*_IN_EVERY_MAT, *arrays, *(metric.name for metric in METRICS)}
            ours |= {name for score in (*SCORES, *users) for name in (score.name, score.total)}
            return _IN_EVERY_MAT <= {name for name, *_ in whosmat(file)} <= ours
    return False


def _run_that_reads(path: Path, run: Path) -> Path | None:
    """An export can hold channels. Of the runs that may read it, only those nearby can be found."""
    shelves = dict.fromkeys((run.parent, Path.cwd() / "runs", path.absolute().parent))
    for scenario in (one for shelf in shelves for one in sorted(shelf.glob("*/scenario.toml"))):
        with suppress(BadInput, OSError):
            if (file := load_scenario(scenario).channel.input_file) and path.samefile(file):
                return scenario.parent
    return None


def write_csv(path: Path, drops: Drops, arrays: Mapping[str, Real], force: bool) -> Path:
    """A row for each drop, iteration and UE. Each value stands once, so that a column adds up rightly."""
    refuse_to_overwrite(path, _is_csv_export, "an export", force)
    curves = [score.name for score in drops.scores if isinstance(score.gathering, ByIteration)]
    ends = [score.name for score in drops.scores if isinstance(score.gathering, AtTheEnd)]
    _, iterations, ues = arrays[RATES.name].shape
    blank = ["," * len(ends)] * ues
    with atomic(path) as file:
        file.write((",".join([_COLUMNS, *curves[1:], *ends]) + "\n").encode())
        for place, drop in enumerate(drops.arrays["drop"].tolist()):
            last = ["".join(_cell(arrays[name][place].reshape(-1), ue) for name in ends) for ue in range(ues)]
            of_drop = np.stack([arrays[name][place] for name in curves], axis=-1).tolist()
            for iteration, row in enumerate(of_drop):
                tails = last if iteration == iterations - 1 else blank
                for ue, own in enumerate(row):
                    file.write(f"{drop},{iteration},{ue},{','.join(map(repr, own))}{tails[ue]}\n".encode())
    return path


def _cell(values: Real, ue: int) -> str:
    return f",{values[ue]:{_AT_THE_END_FORMAT}}" if ue < len(values) else ","


def _is_csv_export(path: Path) -> bool:
    curves = "".join(f"(?:,{s.name})?" for s in FURTHER_SCORES if isinstance(s.gathering, ByIteration))
    with path.open("rb") as file:
        header = re.fullmatch(rf"{_COLUMNS}({curves})((?:,\w+)*)\n".encode(), file.readline(_LONGEST_HEADER))
        if not header:
            return False
        further, ends = (names.count(b",") for names in header.groups())
        cells = f",{_BY_REPR}" * (1 + further) + f",({_AT_THE_END})?" * ends
        form = re.compile(rf"\d+,\d+,\d+{cells}\n".encode())
        empty = set(range(1, ends + 1))
        for line in file:
            if not (row := form.fullmatch(line)):
                return False
            if empty and row.lastindex:
                empty = {column for column in empty if not row[column]}
        return not empty

"""A result as a MATLAB file, or as CSV."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.host.files import atomic
from airlink.scores import FURTHER_SCORES, RATES

_LARGEST_MAT_VARIABLE = 2**31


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
        file.write((",".join(["drop,iteration,ue,rate_bps_hz", *further]) + "\n").encode())
        for drop, *of_drop in zip(drops, *columns, strict=True):
            for iteration, row in enumerate(np.stack(of_drop, axis=-1).tolist()):
                lines = (
                    f"{drop},{iteration},{ue},{','.join(map(repr, own))}\n" for ue, own in enumerate(row)
                )
                file.write("".join(lines).encode())
    return path

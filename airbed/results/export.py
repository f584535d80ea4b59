"""A result as a MATLAB file, or as CSV."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.files import atomic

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


def write_csv(drops: NDArray[np.int64], all_rates: Real, path: Path) -> Path:
    """Each number has the digits that read back as the same double."""
    with atomic(path) as file:
        file.write(b"drop,iteration,ue,rate_bps_hz\n")
        for drop, rates in zip(drops, all_rates, strict=True):
            for iteration, row in enumerate(rates.tolist()):
                start = f"{drop},{iteration}"
                file.write("".join(f"{start},{ue},{rate!r}\n" for ue, rate in enumerate(row)).encode())
    return path

"""The data phase of each link, as the terminal and the report show it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

HEAD = ("Computed SINR", "Measured SINR", "Symbol error rate")
_PREFIXES = {"Data": "data", "Uplink data": "uplink_data"}


def data_tables(arrays: Mapping[str, Any], most: int | None = None) -> Iterator[tuple[str, list[list[str]]]]:
    """A title and a row for each UE, or for the `most` weakest, of each link that `arrays` has."""
    for title, prefix in _PREFIXES.items():
        if arrays.get(f"{prefix}_ser") is None:
            continue
        computed, measured, errors = (
            arrays[f"{prefix}_{name}"].mean(axis=0) for name in ("sinr_computed", "sinr_measured", "ser")
        )
        with np.errstate(divide="ignore"):
            decibels = 10 * np.log10([computed, measured])
        shown = sorted(np.argsort(measured)[:most])
        yield (
            title,
            [[f"ue-{k}", *(f"{x:.2f} dB" for x in decibels[:, k]), f"{errors[k]:.2g}"] for k in shown],
        )

"""Where two values differ, whatever they hold: records, tables, lists, arrays and numbers."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict
from numpy.typing import NDArray

ROUNDING = 1e-9
_FLOOR = 1e-3  # an entry that is less than this share of its array's largest is judged by that share


def differences(
    got: Any, due: Any, place: str = "", tolerance: float = ROUNDING
) -> Iterator[tuple[str, str]]:
    """Each place that differs, such as `phases[2].name`, and how, such as `is 3, and should be 2`."""
    if is_dataclass(due) and type(got) is type(due):
        got, due = ({f.name: getattr(one, f.name) for f in fields(one)} for one in (got, due))
    elif isinstance(due, Struct) and type(got) is type(due):
        got = asdict(got)
        due = asdict(due)
    if isinstance(got, Mapping) and isinstance(due, Mapping):
        for key in {**dict.fromkeys(due), **dict.fromkeys(got)}:
            inner = f"{place}.{key}" if place else str(key)
            if key in got and key in due:
                yield from differences(got[key], due[key], inner, tolerance)
            else:
                yield inner, "is missing" if key in due else "should not be there"
    elif isinstance(got, list | tuple) and isinstance(due, list | tuple):
        if len(got) != len(due):
            yield place, f"has {len(got)} entries, and should have {len(due)}"
        else:
            for index, pair in enumerate(zip(got, due, strict=True)):
                yield from differences(*pair, f"{place}[{index}]", tolerance)
    elif isinstance(got, np.ndarray) and isinstance(due, np.ndarray):
        yield from _of_arrays(got, due, place, tolerance)
    elif not _equal(got, due, tolerance):
        yield place, f"is {_short(got)}, and should be {_short(due)}"


def _equal(got: Any, due: Any, tolerance: float) -> bool:
    if isinstance(got, np.ndarray) or isinstance(due, np.ndarray):
        return False
    if isinstance(due, float) and isinstance(got, float):
        return math.isclose(got, due, rel_tol=tolerance) or (math.isnan(got) and math.isnan(due))
    return bool(got == due)


def _of_arrays(
    got: NDArray[Any], due: NDArray[Any], place: str, tolerance: float
) -> Iterator[tuple[str, str]]:
    if got.shape != due.shape or got.dtype.kind != due.dtype.kind:
        yield place, f"is {got.dtype} of shape {got.shape}, and should be {due.dtype} of shape {due.shape}"
        return
    wrong = got != due
    if wrong.any() and due.dtype.kind in "fc":
        floor = _FLOOR * np.abs(due).max(where=np.isfinite(due), initial=0)
        wrong &= ~np.isclose(got, due, tolerance, tolerance * floor, equal_nan=True)
    if wrong.any():
        first = tuple(np.argwhere(wrong)[0].tolist())
        yield f"{place}{list(first)}", f"is {got[first]:.12g}, and should be {due[first]:.12g}"


def _short(value: object) -> str:
    text = "an array" if isinstance(value, np.ndarray) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."

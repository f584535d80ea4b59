"""The values that TOML has, as a scheme's options hold them, and their form in JSON and on the wire."""

import math
import re
import sys
from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Any

import numpy as np

Options = dict[str, Any]
_MAX_DEPTH = 16
_SURROGATE = re.compile("[\ud800-\udfff]")
# What JSON lacks is written as a table with one of these keys.
_READERS: dict[str, Any] = {
    "$datetime": datetime.fromisoformat,
    "$date": date.fromisoformat,
    "$time": time.fromisoformat,
    "$float": float,
}


def is_unicode(text: str) -> bool:
    """Whether TOML and the wire can hold it. A path or an argument may have bytes that are not UTF-8."""
    return not _SURROGATE.search(text)


def to_plain(value: object, depth: int = 0) -> Any:
    """Raises ValueError if TOML has no such value. Tuples and arrays become lists."""
    if depth > _MAX_DEPTH:
        raise ValueError("it is nested too deeply")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        if abs(value) > sys.float_info.max:
            raise ValueError("it is too large")
        return float(value)
    if isinstance(value, str) and not is_unicode(value):
        raise ValueError("it has bytes that are not UTF-8")
    if isinstance(value, str | int | float):
        return value
    for kind in (datetime, date, time):
        if isinstance(value, kind):
            return {f"${kind.__name__}": value.isoformat()}
    if isinstance(value, list | tuple):
        return [to_plain(item, depth + 1) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) and key not in _READERS for key in value):
        return {to_plain(key): to_plain(item, depth + 1) for key, item in value.items()}
    raise ValueError(f"TOML has no value like {repr(value)[:40]}")


def from_plain(value: object, depth: int = 0) -> Any:
    """The inverse of `to_plain`. Raises ValueError for anything that it does not give."""
    if depth > _MAX_DEPTH:
        raise ValueError("it is nested too deeply")
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [from_plain(item, depth + 1) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        for key in value.keys() & _READERS.keys():
            if len(value) > 1 or not isinstance(value[key], str):
                raise ValueError(f"{key} is reserved")
            return _READERS[key](value[key])
        return {key: from_plain(item, depth + 1) for key, item in value.items()}
    raise ValueError("it is no TOML value")

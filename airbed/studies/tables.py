"""Values as text, and CSV files."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from datetime import date, time
from typing import Any

Row = Mapping[str, Any]
_STARTS_A_FORMULA = ("=", "+", "-", "@")


def text_of(value: Any) -> str:
    """A scenario's value, as it would be typed."""
    if value is None:
        return "none"
    if isinstance(value, date | time):
        return value.isoformat()
    return value if isinstance(value, str) else json.dumps(value, default=text_of, ensure_ascii=False)


def to_csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    columns = list(dict.fromkeys(name for row in rows for name in row))
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, str) and value.lstrip().startswith(_STARTS_A_FORMULA):
        return f"'{value}"  # or a spreadsheet would evaluate it
    return text_of(value)

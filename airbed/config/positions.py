"""BS and UE positions from CSV files, as people and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from airbed.config import limits
from airbed.config.scenario import MOST_NODES
from airbed.config.textfiles import read_text
from airlink.errors import BadInput

_DELIMITERS = ("\t", ";", ",", "|", " ")
_METRES = {"m", "meter", "meters", "metre", "metres"}
_FILLER_WORDS = {"pos", "position", "coord", "coordinate", "loc", "location", "bs", "ue", "ap", "in"}
_OTHER_UNITS = r"km|cm|mm|ft|feet|foot|yd|yards?|mi|miles?|deg|degrees?|(?:kilo|centi|milli)met(?:re|er)s?"
_DEGREES = re.compile(r"(?<![a-z])(lat|latitude|lon|long|lng|longitude)(?![a-z])|°", re.IGNORECASE)
_IN_METRES = "Give x and y in metres, on a flat local grid."
_ADD_HEADER = "Put a header such as x,y or name,x,y,z above the positions."

# Typographic dashes and apostrophes become plain ones, and invisible characters go.
_PLAIN = str.maketrans("−–‐‑’", "----'", "\u200b\u200e\u200f\ufeff")
# A number under each decimal mark, with or without thousands separators. "1.234" and "1,234" fit both.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells up to the last that is filled."""
        return max((place for place, cell in enumerate(self.cells, 1) if cell), default=0)


class _BadRow(Exception):
    """What is wrong on one line: its number, and a message."""


def read_positions(path: Path) -> list[tuple[float, ...]]:
    """The (x, y) or (x, y, z) of each row, in metres."""
    lines = unicodedata.normalize("NFKC", _bounded_text(path)).translate(_PLAIN).split("\n")
    try:
        delimiter, rows, columns = _find_table(lines)
        cells = [(row.line, row.cells[column]) for row in rows for column in columns]
        values = _numbers(cells, delimiter)
    except _BadRow as error:
        raise BadInput(f"{path}, line {error.args[0]}: {error.args[1]}") from None
    if not values:
        raise BadInput(f"{path} holds no positions. Give one row of x,y or x,y,z for each node.")
    return [tuple(values[start : start + len(columns)]) for start in range(0, len(values), len(columns))]


def _bounded_text(path: Path) -> str:
    """Without the empty rows at its end, of which a spreadsheet may save a million."""
    text = read_text(path, limits.MOST_TABLE_BYTES, "a table of positions")
    end = text.find("\n", len(text.rstrip("".join(_DELIMITERS) + "\n")))
    text = text if end < 0 else text[:end]
    if text.count("\n") >= limits.MOST_TABLE_LINES:
        raise BadInput(
            f"{path} has more than {limits.MOST_TABLE_LINES:,} lines, which is the limit for a table of "
            f"positions. Give one row for each node, and at most {MOST_NODES:,} nodes."
        )
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > limits.LONGEST_TABLE_LINE:
            raise BadInput(
                f"{path}, line {number}: it has more than {limits.LONGEST_TABLE_LINE:,} characters, which is "
                "the limit. Give each node a row of its own, with x,y or x,y,z."
            )
    return text


def _find_table(lines: list[str]) -> tuple[str, list[_Row], list[int]]:
    """The delimiter, the rows of positions, and the columns of x, y and perhaps z."""
    delimiters: tuple[str, ...] = _DELIMITERS
    if declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE):
        delimiters = (declared[1],)
        lines = ["", *lines[1:]]
    # numpy.savetxt writes the header as a comment. Other comments are skipped.
    comments = {number for number, line in enumerate(lines, 1) if re.match(r"\s*#(\s|$)", line)}
    lines = [line.lstrip()[1:] if number in comments else line for number, line in enumerate(lines, 1)]
    tables = {delimiter: _split(lines, delimiter, comments) for delimiter in delimiters}
    for delimiter, rows in tables.items():
        for place, row in enumerate(rows):
            if _is_header(row) and not any(map(_is_header, rows[place + 1 : place + 2])):
                _check_titles(rows[:place])
                body = [below for below in rows[place + 1 :] if below.line not in comments]
                return delimiter, *_under_header(row, body)
    for number, line in enumerate(lines, 1):
        if _DEGREES.search(line):
            raise _BadRow(number, f'"{line.strip()}" is in degrees of latitude and longitude. {_IN_METRES}')
    for delimiter, rows in tables.items():
        body = [row for row in rows if row.line not in comments]
        if any(sum(map(_is_number, row.cells)) > 1 for row in body):
            _check_titles([row for row in rows if row.line in comments])
            return delimiter, *_without_header(body)
    return ",", [], []


def _split(lines: list[str], delimiter: str, comments: set[int]) -> list[_Row]:
    """The rows that are not empty, each with the line that it starts on."""
    if delimiter == " ":
        lines = [re.sub(r" (?=[(\[])", "", " ".join(line.split())) for line in lines]
    lines = [line.replace('"', "") if n in comments else line for n, line in enumerate(lines, 1)]
    reader = csv.reader((line + "\n" for line in [*lines, "end"]), delimiter=delimiter, skipinitialspace=True)
    rows = []
    start = 1
    try:
        for cells in reader:
            rows.append(_Row(start, [cell.strip() for cell in cells]))
            start = reader.line_num + 1
    except csv.Error as error:
        raise _BadRow(start, f"this is not CSV: {error}.") from None
    last = rows.pop()
    if last.line <= len(lines):  # an open quote swallowed the rest; with the wrong delimiter that is no fault
        rows.append(_Row(last.line, ["\n".join(lines[last.line - 1 :])]))
    return [row for row in rows if row.width]


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[XYZ]\b)", " ", heading)  # posX
    return [word for word in re.findall(r"[^\W_]+|°", spaced.lower()) if word not in _FILLER_WORDS]


def _heading(cell: str) -> tuple[str, str] | None:
    """The coordinate that a heading names, with its unit."""
    name, *rest = _words(cell) or [""]
    unit = " ".join(rest) or "m"
    is_unit = unit in _METRES or re.fullmatch(_OTHER_UNITS, unit) or re.search(r"[(\[]", cell)
    return (name, unit) if name in ("x", "y", "z", "height") and is_unit else None


def _is_header(row: _Row) -> bool:
    if "y" not in "".join(row.cells).lower():  # which is quick, and settles it for most rows
        return False
    return {"x", "y"} <= {heading[0] for heading in map(_heading, set(row.cells)) if heading}


def _check_titles(rows: list[_Row]) -> None:
    for row in rows:
        text = " ".join(row.cells).strip()
        if unit := re.search(rf"(?:\bin |\bunits?\W+|[(\[])({_OTHER_UNITS})\b", text, re.IGNORECASE):
            raise _BadRow(row.line, f'"{text}" gives the unit as {unit[1]}. {_IN_METRES}')
        if row.width > 1 and all(map(_is_number, row.cells[: row.width])):
            raise _BadRow(
                row.line, f'"{text}" looks like a position, but is above the header or in a comment.'
            )


def _under_header(header: _Row, rows: list[_Row]) -> tuple[list[_Row], list[int]]:
    columns = _named_columns(header)
    units = {cell.strip("()[]").lower() for cell in rows[0].cells} if rows else set()
    if units & _METRES and units <= {"", "-", *_METRES}:
        rows = rows[1:]  # a row of units
    _check_rows(rows, header.width)
    for row in rows:
        for heading, cell in zip(header.cells, row.cells, strict=False):
            if heading.lower() in ("unit", "units") and cell.lower() not in {"", *_METRES}:
                raise _BadRow(row.line, f'the unit is "{cell}". {_IN_METRES}')
    if len(columns) == 3 and not any(row.cells[columns[2]] for row in rows):
        columns.pop()
    return rows, columns


def _named_columns(header: _Row) -> list[int]:
    found: dict[str, int] = {}
    for column, cell in enumerate(header.cells):
        if heading := _heading(cell):
            name, unit = heading
            if unit not in _METRES:
                raise _BadRow(
                    header.line, f'column "{cell}" is not in metres. Convert it, and name it {name}.'
                )
            if name in found:
                raise _BadRow(
                    header.line, f'"{header.cells[found[name]]}" and "{cell}" both give {name}. Keep one.'
                )
            found[name] = column
    z = found.get("z", found.get("height"))
    if z is not None:
        return [found["x"], found["y"], z]
    for cell in header.cells:
        if {"z", "h", "height", "alt", "altitude", "elevation"} & set(_words(cell)):
            raise _BadRow(
                header.line, f'column "{cell}" may be the height. If so name it z; if not, remove it.'
            )
    return [found["x"], found["y"]]


def _without_header(rows: list[_Row]) -> tuple[list[_Row], list[int]]:
    start = next(place for place, row in enumerate(rows) if sum(map(_is_number, row.cells)) > 1)
    titles = rows[:start]
    rows = rows[start:]
    _check_titles(titles)
    for title in titles:
        if title.width > 1 or re.match(r"[-+.\d]", title.cells[0]):
            text = ", ".join(title.cells[: title.width])
            raise _BadRow(
                title.line, f'"{text}" is neither a position nor a header with x and y. {_ADD_HEADER}'
            )
    first = rows[0]
    _check_rows(rows, first.width)
    # A first column with no number in it holds names.
    columns = list(range(0 if any(_is_number(row.cells[0]) for row in rows) else 1, first.width))
    if len(columns) > 3:
        raise _BadRow(first.line, f"{len(columns)} columns leave it unclear which are x and y. {_ADD_HEADER}")
    for row in rows:
        for column in columns:
            if " " in row.cells[column]:  # as in "10,5 200,5"
                raise _BadRow(row.line, f'"{row.cells[column]}" may be one number or two. {_ADD_HEADER}')
    leading = [row.cells[columns[0]] for row in rows]
    if len(columns) == 3 and any(leading == [str(i + base) for i in range(len(rows))] for base in (0, 1)):
        raise _BadRow(first.line, f"the first number may be x, or may count the rows. {_ADD_HEADER}")
    return rows, columns


def _check_rows(rows: list[_Row], width: int) -> None:
    for row in rows:
        if len(row.cells) < width and "\n" in row.cells[-1]:
            raise _BadRow(row.line, "a quote is not closed.")
        if len(row.cells) < width or row.width > width:
            raise _BadRow(
                row.line,
                f"expected {width} cells but found {row.width}: {' | '.join(row.cells[: row.width])}. "
                "Give every row the same columns. With decimal commas, separate them by semicolons.",
            )
        if re.fullmatch(r"(grand )?totals?:?|sum|mean|average", row.cells[0], re.IGNORECASE):
            raise _BadRow(row.line, f'"{row.cells[0]}" looks like a summary, not a node. Remove the row.')


def _values_by_mark(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that it fits."""
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(mark, "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell)
    }


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _numbers(cells: list[tuple[int, str]], delimiter: str) -> list[float]:
    """The values of all cells, which must agree on one decimal mark."""
    readings = [_values_by_mark(cell) for _, cell in cells]
    shown = next((next(iter(reading)) for reading in readings if len(reading) == 1), None)
    # Where no number shows the mark, semicolons hint at a locale in which a point groups thousands.
    mark = shown or ("." if delimiter != ";" else "")
    values = []
    for (line, cell), reading in zip(cells, readings, strict=True):
        if not reading or not all(map(math.isfinite, reading.values())):
            what = f'"{cell}" is not a finite number' if cell else "a coordinate is missing"
            raise _BadRow(line, f"{what}. Give each coordinate as a plain number of metres.")
        if mark and mark not in reading:
            raise _BadRow(line, f'"{cell}" has another decimal mark than earlier rows. Use one throughout.')
        if len(set(reading.values())) > 1 and not (mark and mark in cell):
            small, large = sorted(reading.values(), key=abs)
            raise _BadRow(line, f'"{cell}" may mean {small:g} or {large:g}. Write {cell}0 or {large:g}.')
        values.append(reading[mark or "."])
    return values

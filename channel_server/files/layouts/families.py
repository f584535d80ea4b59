"""Numbered arrays read as one. In a name such as `bs*`, each * is a number and adds a leading axis."""

import itertools
import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.errors import BadInput
from channel_server.files.formats.stored import Box, Stored


def families(arrays: dict[str, Stored]) -> dict[str, list[str]]:
    """The names of a file's arrays, grouped under one pattern where they differ only in their numbers."""
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for name in arrays:
        groups[tuple(re.split(r"[0-9]+", name))].append(name)
    return {_pattern(texts, names): names for texts, names in groups.items()}


def _pattern(texts: tuple[str, ...], names: list[str]) -> str:
    pattern = texts[0]
    columns = zip(*(re.findall(r"[0-9]+", name) for name in names), strict=True)
    for numbers, text in zip(columns, texts[1:], strict=True):
        in_cell = pattern.endswith("{")  # a cell of one element is still an axis
        pattern += ("*" if in_cell or len(set(numbers)) > 1 else numbers[0]) + text
    return pattern


def members(arrays: dict[str, Stored], pattern: str) -> dict[str, tuple[int, ...]]:
    """The names that match a pattern, each with the numbers that its stars stand for."""
    expression = re.compile("([0-9]+)".join(map(re.escape, pattern.split("*"))))
    matches = (expression.fullmatch(name) for name in arrays)
    return {match[0]: tuple(map(int, match.groups())) for match in matches if match}


def stack(arrays: dict[str, Stored], numbered: dict[str, tuple[int, ...]]) -> Stored:
    """The members of a family as one array, in the order of their numbers."""
    first = next(iter(numbered))
    for name in numbered:
        if not arrays[name].numeric or arrays[name].shape != arrays[first].shape:
            raise BadInput(
                f"{name} ({arrays[name]}) does not match {first} ({arrays[first]}). "
                "Arrays that are read together need one shape: fill what is missing with zeros, "
                "or name one array in variable."
            )
    grid = [sorted(set(column)) for column in zip(*numbered.values(), strict=True)]
    parts = {numbers: arrays[name] for name, numbers in numbered.items()}
    if len(parts) < len(numbered):
        raise BadInput(f"two arrays named like {first} have the same number. Rename one.")
    if len(parts) < math.prod(map(len, grid)):
        missing = next(numbers for numbers in itertools.product(*grid) if numbers not in parts)
        raise BadInput(f"among the arrays named like {first}, none has the numbers {missing}. Add it.")

    def read(box: Box) -> NDArray[Any]:
        wanted = [numbers[part] for numbers, part in zip(grid, box, strict=False)]
        values = np.stack([parts[numbers].read(box[len(grid) :]) for numbers in itertools.product(*wanted)])
        return values.reshape(*map(len, wanted), *values.shape[1:])

    def verify() -> None:
        for part in parts.values():
            part.verify()

    def other_files() -> set[Path]:
        return {path for part in parts.values() for path in part.other_files()}

    kind = "complex" if any(part.kind == "complex" for part in parts.values()) else "real"
    member = arrays[first]
    order = (*range(len(grid)), *(len(grid) + axis for axis in member.slowest_first))
    shape = (*map(len, grid), *member.shape)
    return Stored(shape, kind, read, verify, order, in_column=member.in_column, other_files=other_files)

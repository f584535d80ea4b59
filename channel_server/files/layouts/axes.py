"""Match the `axes` text, such as "bs*bs_ant(4),drop,ue", to an array's shape."""

import itertools
import math
import re

from airlink.errors import BadInput, suggest

CHANNEL_AXES = ("drop", "bs", "ue", "bs_ant", "ue_ant")
VOCABULARY = (*CHANNEL_AXES, "time", "subcarrier", "path", "re_im")

# The names and lengths of what one axis of the file runs over, slowest first: several if it is merged, and
# none if it has length 1 and no name.
Factors = dict[str, int]
_Term = dict[str, int | None]


def match_axes(text: str, shape: tuple[int, ...], padded: bool) -> list[Factors]:
    """The factors of each axis in `shape`. If `padded`, trailing axes of length 1 may be absent from it."""
    terms = _parse(text)
    mismatch = f'axes = "{text}" names {len(terms)} axes, but the array has {len(shape)}: {shape}.'
    if len(terms) > len(shape):
        if not padded:
            raise BadInput(f"{mismatch} Leave out of axes those that the array lacks.")
        for term in terms[len(shape) :]:
            _split(term, 1)
        terms = terms[: len(shape)]
    ones = [axis for axis, length in enumerate(shape) if length == 1]
    readings = {}
    for unnamed in itertools.combinations(ones, len(shape) - len(terms)):
        named = [axis for axis in range(len(shape)) if axis not in unnamed]
        meaning = tuple(place for place, axis in enumerate(named) if shape[axis] > 1)
        readings[meaning] = dict(zip(named, terms, strict=True))
    if not readings:
        raise BadInput(f"{mismatch} Name every axis longer than 1, from: {', '.join(VOCABULARY)}.")
    if len(readings) > 1:
        raise BadInput(f"{mismatch} It is not clear which of length 1 is left out, so name them all.")
    (reading,) = readings.values()
    return [_split(reading[axis], length) if axis in reading else {} for axis, length in enumerate(shape)]


def _parse(text: str) -> list[_Term]:
    terms: list[_Term] = []
    for part in text.lower().split(","):
        terms.append({})
        for factor in part.split("*"):
            match = re.fullmatch(r"\s*(\w+)\s*(?:\(\s*([1-9][0-9]*)\s*\))?\s*", factor)
            if not match:
                raise BadInput(
                    f'axes = "{text}": cannot read "{factor.strip()}". Separate names by commas, '
                    'as in "drop,bs,ue,bs_ant,ue_ant" or "bs*bs_ant(4),drop,ue".'
                )
            name, length = match.groups()
            if name not in VOCABULARY:
                raise BadInput(f'axes = "{text}": {name} is not an axis. {suggest(name, VOCABULARY)}')
            if any(name in term for term in terms):
                raise BadInput(f'axes = "{text}" names {name} twice.')
            terms[-1][name] = 2 if name == "re_im" else int(length) if length else None
    return terms


def _split(term: _Term, length: int) -> Factors:
    written = "*".join(f"{name}({size})" if size else name for name, size in term.items())
    unknown = [name for name, size in term.items() if size is None]
    if len(unknown) > 1 and length > 1:
        example = "*".join(
            f"{name}({size or 'n'})" if name != unknown[0] else name for name, size in term.items()
        )
        raise BadInput(
            f"axes: nothing says how {written}, of length {length}, divides. "
            f"Write {example}, with the length for n."
        )
    known = math.prod(size or 1 for size in term.values())
    if length % known or (not unknown and length != known):
        raise BadInput(f"axes: {written} does not fit an axis of length {length}.")
    return {name: size or length // known for name, size in term.items()}

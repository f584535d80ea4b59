"""A file's arrays by their names: which holds the channels, and whether it seems to hold paths.

Numbered arrays are a family, and can be read as one. In a name such as `bs*`, each * is a number and adds a
leading axis.
"""

import itertools
import math
import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.formats.stored import Box, Stored, join_parts

_MOST_LISTED = 20
_IMAGINARY = {"re": ("im",), "real": ("imag", "imaginary"), "r": ("i",), "i": ("q",)}
_PATHS = {"cir", "cirs", "coeff", "coeffs", "coef", "coefs", "tap", "taps", "impulse"}
_RESPONSES = {"cfr", "fr", "freq", "frequency", "ofdm", "fd", "ctf", "csi"}
_DELAYS = {"tau", "taus", "delay", "delays", "toa"}
_NOT_PER_PATH = {"spread", "rms", "mean", "max", "min"}


def listing(arrays: dict[str, Stored]) -> str:
    """What a file holds, an array or a family to a line, with the likeliest first."""
    lines = []
    for pattern, names in sorted(families(arrays).items(), key=lambda item: not _likely(arrays[item[1][0]])):
        if len(names) <= 3:
            lines += [f"  {name}: {arrays[name]}" for name in names]
        else:
            lines.append(f"  {pattern}: {len(names)} arrays, such as {names[0]}: {arrays[names[0]]}")
    if len(lines) > _MOST_LISTED:
        lines[_MOST_LISTED:] = [f"  and {len(lines) - _MOST_LISTED} more"]
    return "\n".join(["The file holds:", *lines]) if lines else "The file holds no arrays."


def choose(arrays: dict[str, Stored], spec: ChannelFile) -> tuple[str, Stored]:
    """The channels' name and array, with the imaginary parts joined to it if they are a variable apart."""
    name = spec.variable
    imag_name = spec.imag_variable
    if not name:
        name, partner = _only_candidate(arrays, stacks=spec.preset is not None)
        imag_name = imag_name or partner
    array = _find(arrays, "variable", name)
    if imag_name is None:
        return name, array
    imag = _find(arrays, "imag_variable", imag_name)
    if name.lstrip("/") == imag_name.lstrip("/"):
        raise BadInput(f"variable and imag_variable both name {name}. Give each its own part.")
    _refuse_polar(name, imag_name)
    if {array.kind, imag.kind} != {"real"} or _shapes(array) != _shapes(imag):
        raise BadInput(
            f"variable and imag_variable must name real arrays of one shape, but {name} is {array} "
            f"and {imag_name} is {imag}."
        )

    def read(box: Box) -> NDArray[Any]:
        return join_parts(array.read(box), imag.read(box))

    parts = (array.parts or (array,)) + (imag.parts or (imag,))
    return name, replace(array, kind="complex", read=read, parts=parts)


def _shapes(array: Stored) -> list[tuple[int, ...]]:
    return [one.shape for one in (array, *array.parts)] if array.uneven else [array.shape]


def refuse_half(arrays: dict[str, Stored], name: str) -> None:
    """Refuse a real array if another looks like its imaginary part."""
    own = members(arrays, name.lstrip("/"))
    shape = max((arrays[n].shape for n in own), key=math.prod)
    for pattern, names in families(arrays).items():
        others = [n for n in names if n not in own and arrays[n].kind == "real" and arrays[n].shape == shape]
        if others:
            _refuse_polar(name, others[0])
            raise BadInput(
                f"{name} is real, and {others[0]} has the same shape. If that is the imaginary part, add "
                f'under [channel]:\n  imag_variable = "{pattern if "*" in name else others[0]}"\n'
                "If the channels are real, save them as complex numbers."
            )


def _refuse_polar(name: str, other: str) -> None:
    if re.search(r"(?<![a-z])(phase|angle)s?[^a-z/.]*(deg|rad)?$", other.lower()) and "in_phase" not in other:
        raise BadInput(
            f"{name} and {other} look like a magnitude and a phase, not a real and an imaginary part. "
            "Save magnitude * exp(1j * phase) as one complex array."
        )


def _find(arrays: dict[str, Stored], key: str, name: str) -> Stored:
    numbered = members(arrays, name.lstrip("/"))
    if not numbered:
        raise BadInput(f'{key} = "{name}" is not in the file. {_offer(key, _candidates(arrays))}')
    array = max((arrays[n] for n in numbered), key=lambda one: (one.numeric, 0 not in one.shape))
    if not array.numeric:
        raise BadInput(f"{name} holds no numbers ({array}). Save the channels as a plain numeric array.")
    if 0 in array.shape:
        raise BadInput(f"{name} is empty ({array}).")
    return stack(arrays, numbered) if "*" in name else array


def _only_candidate(arrays: dict[str, Stored], stacks: bool) -> tuple[str, str | None]:
    """Its name, and that of its imaginary part if the names show one.

    Numbered arrays may be parts of one channel or alternatives, so only a preset stacks them unasked.
    """
    candidates = _candidates(arrays)
    if stacks or all(len(names) == 1 for names in candidates.values()):
        found = [pattern if stacks else names[0] for pattern, names in candidates.items()]
        if len(found) == 1:
            return found[0], None
        if len(found) == 2 and all(arrays[names[0]].kind == "real" for names in candidates.values()):
            for real, imag in (found, found[::-1]):
                if _are_parts(real, imag):
                    return real, imag
    problem = "more than one array" if candidates else "no array"
    raise BadInput(f"{problem} could be the channels. {_offer('variable', candidates)}")


def _are_parts(real: str, imag: str) -> bool:
    """Whether two names differ only as h_re and h_im do, or HReal and HImag."""
    return any(
        real[: found.start()].lower() + partner + real[found.end() :].lower() == imag.lower()
        for word, partners in _IMAGINARY.items()
        for found in re.finditer(word, real, re.IGNORECASE)
        for partner in partners
    )


def _candidates(arrays: dict[str, Stored]) -> dict[str, list[str]]:
    numeric = {name: array for name, array in arrays.items() if array.numeric}
    numeric = {name: array for name, array in numeric.items() if not is_delay(name, array)} or numeric
    return families({name: array for name, array in numeric.items() if _likely(array)} or numeric)


def _likely(array: Stored) -> bool:
    """Real tables and lists beside the channels are positions, frequencies and the like."""
    return array.kind == "complex" or (array.kind == "real" and sum(n > 1 for n in array.shape) > 2)


def _offer(key: str, candidates: dict[str, list[str]]) -> str:
    if not candidates:
        return "Save the channels as a plain numeric array; Airbed never unpickles objects."
    lines = []
    for pattern, names in candidates.items():
        lines += [f'  {key} = "{name}"' for name in names[:3]]
        if len(names) > 1:
            lines.append(f'  {key} = "{pattern}"  # all {len(names)} together; each * is a leading axis')
    return "\n".join(["Put one of these under [channel]:", *lines[:_MOST_LISTED]])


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
    """The members of a family as one array, in the order of their numbers.

    Those that are shorter than others are filled with zeros. Whoever knows the axes must check `uneven`.
    """
    first = max(numbered, key=lambda name: (arrays[name].numeric, math.prod(arrays[name].shape)))
    rank = max(len(arrays[name].shape) for name in numbered)
    usual = _lengths(arrays[first], rank)
    longest = usual
    uneven: dict[int | None, str] = {}
    for name in numbered:
        array = arrays[name]
        if array.numeric and array.shape == arrays[first].shape:
            continue
        mismatch = f"{name} ({array}) does not match {first} ({arrays[first]})."
        if not array.numeric:
            raise BadInput(f"{mismatch} Save numbers in its place, or name one array in variable.")
        lengths = _lengths(array, rank)
        if 0 in array.shape and max(array.shape) <= 1:  # MATLAB's []
            uneven.setdefault(None, mismatch)
            continue
        for axis in range(rank):
            if lengths[axis] != usual[axis]:
                uneven.setdefault(len(numbered[name]) + axis, mismatch)
        longest = tuple(map(max, longest, lengths))
    grid = [sorted(set(column)) for column in zip(*numbered.values(), strict=True)]
    parts = {numbers: arrays[name] for name, numbers in numbered.items()}
    if len(parts) < len(numbered):
        raise BadInput(f"two arrays named like {first} have the same number. Rename one.")
    if len(parts) < math.prod(map(len, grid)):
        missing = next(numbers for numbers in itertools.product(*grid) if numbers not in parts)
        raise BadInput(f"among the arrays named like {first}, none has the numbers {missing}. Add it.")

    def read(box: Box) -> NDArray[Any]:
        inner = box[len(grid) :]
        wanted = [numbers[part] for numbers, part in zip(grid, box, strict=False)]
        values = np.stack([_filled(parts[numbers], inner) for numbers in itertools.product(*wanted)])
        return values.reshape(*map(len, wanted), *values.shape[1:])

    kind = "complex" if any(part.kind == "complex" for part in parts.values()) else "real"
    member = arrays[first]
    inner_order = (*range(len(member.shape), rank), *member.slowest_first)
    order = (*range(len(grid)), *(len(grid) + axis for axis in inner_order))
    stacked = Stored((*map(len, grid), *longest), kind, read, order=order, in_column=member.in_column)
    return replace(stacked, parts=tuple(parts.values()), uneven=uneven)


def _lengths(array: Stored, rank: int) -> tuple[int, ...]:
    """With the trailing axes of length 1 that MATLAB drops."""
    return array.shape + (1,) * (rank - len(array.shape))


def _filled(array: Stored, box: Box) -> NDArray[Any]:
    """Its values in a box, and zeros where that reaches beyond it."""
    lengths = _lengths(array, len(box))
    held = tuple(slice(part.start, min(part.stop, n)) for part, n in zip(box, lengths, strict=True))
    shape = [part.stop - part.start for part in held]
    if held == box:
        return np.reshape(array.read(box[: len(array.shape)]), shape)
    values = np.zeros([part.stop - part.start for part in box], complex if array.kind == "complex" else float)
    if min(shape) > 0:
        values[*map(slice, shape)] = array.read(held[: len(array.shape)]).reshape(shape)
    return values


def is_delay(name: str, array: Stored) -> bool:
    words = _words(name)
    return array.kind == "real" and bool(words & _DELAYS) and not words & _NOT_PER_PATH


def are_taps(name: str) -> bool:
    return bool(_words(name) & {"tap", "taps"})


def is_sionnas_name(name: str) -> bool:
    """Sionna calls path coefficients `a`, but so may anyone call anything."""
    return _words(name) - {"re", "real"} == {"a"}


def sign_of_paths(arrays: dict[str, Stored], name: str, paths: int) -> str | None:
    """Why the array `name` seems to have an axis of `paths` paths, if it does.

    Its shape cannot tell: path coefficients have as many axes as a frequency response.
    """
    if paths == 1 or _words(name) & _RESPONSES:  # one path reads as one subcarrier does
        return None
    if _names_paths(name):
        return "by its name"
    own = members(arrays, name.lstrip("/"))
    parent = _split(next(iter(own)))[0]
    beside = {n: array for n, array in arrays.items() if n not in own and _split(n)[0] == parent}
    rivals = [n for n, array in beside.items() if len(array.shape) > 2 and not is_delay(n, array)]
    if not is_sionnas_name(name) and any(is_sionnas_name(n) or _names_paths(n) for n in rivals):
        return None  # any delays are that array's
    for other, array in beside.items():
        unnamed = _words(other) == {"arr"} and array.kind == "real" and len(array.shape) > 2  # numpy.savez
        if (is_delay(other, array) and paths in array.shape) or (unnamed and paths == array.shape[-1]):
            return f"by the delays in {other}"
    return None


def _names_paths(name: str) -> bool:
    """As cir, h_taps, paths or path_gains do, but not path_loss or h_25_paths."""
    return bool(_words(name) & _PATHS or re.match(r"path(?!.?loss)", _split(name)[1].lower()))


def _split(name: str) -> tuple[str, str]:
    """The group or struct that holds an array, and the array's name in it."""
    leaf = re.split(r"[./]", name)[-1]
    return name.removesuffix(leaf), leaf


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", _split(name)[1])}

"""Choose the array that holds the channels."""

import re
from dataclasses import replace

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.formats.stored import Stored, join_parts
from channel_server.files.layouts.families import families, members, stack
from channel_server.files.layouts.paths import is_delay

_MOST_LISTED = 20
_IMAGINARY = {"re": ("im",), "real": ("imag", "imaginary"), "r": ("i",), "i": ("q",)}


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
    if {array.kind, imag.kind} != {"real"} or array.shape != imag.shape:
        raise BadInput(
            f"variable and imag_variable must name real arrays of one shape, but {name} is {array} "
            f"and {imag_name} is {imag}."
        )

    def verify() -> None:
        array.verify()
        imag.verify()

    return name, replace(
        array,
        kind="complex",
        read=lambda box: join_parts(array.read(box), imag.read(box)),
        verify=verify,
        other_files=lambda: array.other_files() | imag.other_files(),
    )


def refuse_half(arrays: dict[str, Stored], name: str) -> None:
    """Refuse a real array if another looks like its imaginary part."""
    own = members(arrays, name.lstrip("/"))
    shape = arrays[next(iter(own))].shape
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
    array = arrays[next(iter(numbered))]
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

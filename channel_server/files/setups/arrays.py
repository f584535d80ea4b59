"""Which arrays of a file describe set-ups, and what their axes mean."""

from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlink.channel_file import BOOK
from airlink.errors import BadInput
from airlink.names import listing
from channel_server.files.formats.stored import Contents, Stored

Axes = tuple[str, ...]

SETUP = "setup"
_ORDER = (SETUP, "bs", "ue", "m")  # in which every array is handed on
_WORDS = {SETUP: "set-up", "bs": "BS", "ue": "UE"}
_LINK = ("bs", "ue")
_MOST_NAMED = 5
_NUMBERS = ("real", "complex", "true/false")
_USE_BOOK = f'For arrays from the cell-free book\'s generator, set channel.preset = "{BOOK}".'


@dataclass(frozen=True)
class Convention:
    """How a file names and orders its arrays."""

    arrays: dict[str, tuple[str, Axes]]  # by Airbed's name: the file's, and the axes of one set-up
    setup_last: bool = False
    first_pilot: int = 0

    def readings(self, role: str) -> tuple[Axes, Axes]:
        """The array's axes without one for set-ups, and with it."""
        axes = self.arrays[role][1]
        return axes, (*axes, SETUP) if self.setup_last else (SETUP, *axes)


OWN = Convention(
    {
        "gain_db": ("gain_db", _LINK),
        "R": ("R", (*_LINK, "m", "m")),
        "rician_k_db": ("rician_k_db", _LINK),
        "los": ("los", (*_LINK, "m")),
        "pilot": ("pilot", ("ue",)),
        "serves": ("serves", _LINK),
        "distance_m": ("distance_m", _LINK),
    }
)
OF_BOOK = Convention(
    {
        "gain_db": ("gainOverNoisedB", _LINK),
        "R": ("R", ("m", "m", *_LINK)),
        "pilot": ("pilotIndex", ("ue",)),
        "serves": ("D", _LINK),
        "distance_m": ("distance_m", _LINK),
    },
    setup_last=True,
    first_pilot=1,
)


@dataclass(frozen=True)
class SetupArray:
    """One array of the file. `axes` may name more than it has: MATLAB drops trailing ones of length 1."""

    name: str
    stored: Stored
    axes: Axes  # "" for that of length 1 in a row or a column

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape + (1,) * (len(self.axes) - len(self.stored.shape))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.shape, strict=True))

    def read(self, setups: range) -> NDArray[Any]:
        """[set-up, bs, ue, m, m], as far as it has those axes. One without set-ups is the same in each."""
        box = [
            slice(setups.start, setups.stop) if axis == SETUP else slice(0, length)
            for axis, length in zip(self.axes, self.shape, strict=True)
        ]
        values = np.asarray(self.stored.read(tuple(box[: len(self.stored.shape)])))
        lengths = [part.stop - part.start for axis, part in zip(self.axes, box, strict=True) if axis]
        named = [axis for axis in self.axes if axis]
        values = values.reshape(lengths).transpose(np.argsort(list(map(_ORDER.index, named)), kind="stable"))
        return values if SETUP in named else np.broadcast_to(values, (len(setups), *values.shape))

    def entry(self, setup: int, *place: int) -> str:
        """The entry at a place [set-up, bs, ue, m, m], as the file has it: such as R[2, 0, 5, :, :]."""
        named = [n for wanted in _ORDER for n, axis in enumerate(self.axes) if axis == wanted]
        given = dict(zip(named, (setup, *place) if SETUP in self.axes else place, strict=False))
        indices = (str(given.get(n, ":" if axis else 0)) for n, axis in enumerate(self.axes))
        where = (f"{_WORDS[self.axes[n]]} {index}" for n, index in given.items() if self.axes[n] != "m")
        return f"{self.name}[{', '.join(indices)}] ({', '.join(where)})"

    def __str__(self) -> str:
        return " x ".join(f"{n} {axis}" for axis, n in zip(self.axes, self.shape, strict=True) if axis)


def find_arrays(contents: Contents, convention: Convention) -> dict[str, SetupArray]:
    """By Airbed's names, with the gains or covariances first. Those set the sizes that the rest must have."""
    found = _by_role(contents, convention)
    lenient = contents.matlab or convention is OF_BOOK  # whose arrays were MATLAB's once
    arrays: dict[str, SetupArray] = {}
    sizes: dict[str, int] = {}
    for role, name in found.items():
        stored = contents.arrays[name]
        _check_kind(role, name, stored)
        readings = convention.readings(role)
        candidates = _candidates(name, stored, readings, lenient)
        fitting = next((one for one in candidates if _fits(one, sizes)), None)
        if fitting is None:
            has = f"{name} is {_by(stored.shape)}"
            if arrays:
                first = next(iter(arrays.values()))
                due = f"{first.name} is read as {first}, so {name} should be {_forms(readings, sizes)}"
                raise BadInput(f"the sizes disagree. {due}, but {has}.")
            antennas_first = role == "R" and len(set(stored.shape[:2])) == 1 and convention is OWN
            hint = f" {_USE_BOOK}" if antennas_first else ""
            raise BadInput(f"{has}, and it should be {_forms(readings, sizes)}.{hint}")
        arrays[role] = fitting
        sizes = {SETUP: 1} | fitting.sizes | sizes
    return arrays


def unread_arrays(
    contents: Contents, convention: Convention, arrays: dict[str, SetupArray]
) -> tuple[str, bool]:
    """What to say of arrays that are not read, and whether one seems meant to be. The book leaves many."""
    read = {array.name for array in arrays.values()}
    known = {name.lower(): name for name, _ in convention.arrays.values()}
    unread = [name for name in contents.arrays if name not in read and name not in known.values()]
    absent = {word: name for word, name in known.items() if name not in read}
    meant = {name: get_close_matches(name.lower(), absent, 1, 0.7) for name in unread}
    if convention is OF_BOOK:
        unread = [name for name in unread if name in OWN.arrays or (meant[name] and len(name) > 1)]
    near = next((f" Did you mean {absent[meant[name][0]]}?" for name in unread if meant[name]), "")
    text = (
        f"channel.setups holds {listing(unread, _MOST_NAMED)}, which Airbed does not read. "
        f"It reads {', '.join(known.values())}.{near}"
    )
    names = {name for one in (OWN, OF_BOOK) for name, _ in one.arrays.values()}
    return text if unread else "", bool(near or names.intersection(unread))


def _by_role(contents: Contents, convention: Convention) -> dict[str, str]:
    """The file's name for each array that it has."""
    if contents.unnamed:
        ((name, stored),) = contents.arrays.items()
        return {"R" if len(stored.shape) > 3 else "gain_db": name}
    found = {role: name for role, (name, _) in convention.arrays.items() if name in contents.arrays}
    if convention is OF_BOOK and "R" in found:
        found.pop("gain_db", None)  # the generator returns both, and R holds the gains too
    if convention is OWN:
        theirs = [
            name for name, _ in OF_BOOK.arrays.values() if name not in OWN.arrays and name in contents.arrays
        ]
        if theirs and theirs != ["D"]:  # which could be anything
            raise BadInput(f"it holds {' and '.join(theirs)}. {_USE_BOOK}")
    if "gain_db" in found and "R" in found:
        raise BadInput("gain_db and R both set the links' gains. Keep one: R must hold the gains too.")
    if "gain_db" not in found and "R" not in found:
        gains = convention.arrays["gain_db"][0]
        inner = any(name.endswith((f".{gains}", f"/{gains}", ".R", "/R")) for name in contents.arrays)
        hint = " Save them at the top of the file, and not in a struct or a group." if inner else ""
        raise BadInput(f"it needs an array named {gains} or R.{hint}")
    return found


def _check_kind(role: str, name: str, stored: Stored) -> None:
    allowed = {"R": ("real", "complex"), "los": ("real", "complex"), "serves": ("real", "true/false")}
    if stored.kind not in allowed.get(role, ("real",)):
        if stored.kind == "complex" and role == "gain_db":
            remedy = "If it holds channels, name the file in channel.file."
        elif stored.kind in _NUMBERS:
            remedy = f"It should be {' or '.join(allowed.get(role, ('real',)))}."
        else:
            remedy = "Save it as a full array of numbers."
        raise BadInput(f"{name} is {stored.kind}. {remedy}")
    if 0 in stored.shape:
        raise BadInput(f"{name} is empty: it is {_by(stored.shape)}.")


def _candidates(name: str, stored: Stored, readings: tuple[Axes, Axes], lenient: bool) -> list[SetupArray]:
    """The ways to read an array, the likeliest first."""
    count = len(stored.shape)
    stated = tuple(axis if axis in _ORDER else "m" for axis in stored.dimensions)
    if any(sorted(stated) == sorted(axes) for axes in readings):  # NetCDF names the axes itself
        return [SetupArray(name, stored, stated)]
    ways = [axes for axes in readings if len(axes) == count or (lenient and len(axes) > count)]
    if readings[0] == ("ue",) and count == 2:  # a row or a column
        ways += [axes for axes in (("", "ue"), ("ue", "")) if stored.shape[axes.index("")] == 1]
    return [SetupArray(name, stored, axes) for axes in ways]


def _fits(array: SetupArray, sizes: dict[str, int]) -> bool:
    due = array.sizes | sizes
    return all(due[axis] == length for axis, length in zip(array.axes, array.shape, strict=True))


def _forms(readings: tuple[Axes, Axes], sizes: dict[str, int]) -> str:
    """The shapes that an array may have, with their lengths once another array has set `sizes`."""
    forms = []
    for axes in readings:
        lengths = f" = {_by(tuple(sizes.get(axis, 'M') for axis in axes))}" if sizes else ""
        forms.append(f"[{', '.join(axes)}]{lengths}")
    return " or ".join(forms)


def _by(shape: tuple[int | str, ...]) -> str:
    return " x ".join(map(str, shape)) or "one number"

"""Which arrays of a file describe set-ups, and what their axes mean."""

from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches

from airlink.channel_file import BOOK
from airlink.errors import BadInput
from airlink.names import listing
from channel_server.files.formats.stored import Contents, Stored
from channel_server.files.setups.array import ORDER, SETUP, Axes, SetupArray
from channel_server.files.setups.covariances import is_diagonal, other_forms

_KEYS = {"bs": "bs", "ue": "ues", "m": "bs_antennas"}  # of [network], for each axis
_NODES = {"bs", "ues"}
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
class _Reading:
    """A way to read the arrays that were looked at so far."""

    arrays: dict[str, SetupArray]
    sizes: dict[str, int]
    likely: bool  # or else it is taken only if the scenario has its numbers of BSs and UEs

    def extended(self, role: str, ways: list[tuple[SetupArray, bool]]) -> Iterator["_Reading"]:
        for array, likely in ways:
            if _fits(array, self.sizes):
                sizes = {SETUP: 1} | array.sizes | self.sizes
                yield _Reading(self.arrays | {role: array}, sizes, self.likely and likely)

    @property
    def network(self) -> dict[str, int]:
        return {key: self.sizes[axis] for axis, key in _KEYS.items() if axis in self.sizes}

    def agrees(self, stated: dict[str, int]) -> bool:
        return all(stated.get(key, size) == size for key, size in self.network.items())


def find_arrays(contents: Contents, convention: Convention, stated: dict[str, int]) -> dict[str, SetupArray]:
    """By Airbed's names, with the gains or covariances first. Those set the sizes that the rest must have.

    Where an array fits several layouts, the other arrays decide, and then the sizes `stated` in [network].
    """
    lenient = contents.matlab or convention is OF_BOOK  # whose arrays were MATLAB's once
    readings = [_Reading({}, {}, True)]
    for role, name in _by_role(contents, convention).items():
        stored = contents.arrays[name]
        _check_kind(role, name, stored)
        ways = _ways(role, name, stored, convention, lenient, first=not readings[0].arrays)
        extended = [longer for reading in readings for longer in reading.extended(role, ways)]
        extended = [one for one in extended if one.likely or (stated.keys() >= _NODES and one.agrees(stated))]
        if not extended:
            raise BadInput(_misfit(role, name, stored, convention, readings[0]))
        readings = extended
    if convention is OF_BOOK and (gains := contents.arrays.get(name := convention.arrays["gain_db"][0])):
        ways = _ways("gain_db", name, gains, convention, lenient, first=False)
        readings = [one for one in readings if any(one.extended("gain_db", ways))] or readings
    readings = [one for one in readings if one.agrees(stated)] or readings
    distinct: list[_Reading] = []
    for reading in readings:  # those of the same sizes differ only in axes of length 1
        if all(reading.sizes != other.sizes for other in distinct):
            distinct.append(reading)
    if len(distinct) > 1:
        raise BadInput(_question(distinct))
    return distinct[0].arrays


def _misfit(role: str, name: str, stored: Stored, convention: Convention, so_far: _Reading) -> str:
    named = f" ({', '.join(stored.dimensions)})" if stored.dimensions else ""
    has = f"{name} is {_by(stored.shape)}{named}"
    forms = _forms(convention.readings(role), so_far.sizes)
    if so_far.arrays:
        first = next(iter(so_far.arrays.values()))
        return f"the sizes disagree. {first.name} is read as {first}, so {name} should be {forms}, but {has}."
    antennas_first = role == "R" and len(set(stored.shape[:2])) == 1 and convention is OWN
    return f"{has}, and it should be {forms}.{f' {_USE_BOOK}' if antennas_first else ''}"


def _question(readings: list[_Reading]) -> str:
    role = next(role for role in readings[0].arrays if len({str(one.arrays[role]) for one in readings}) > 1)
    array = readings[0].arrays[role]
    lines = [
        f"  {', '.join(f'network.{key} = {size}' for key, size in one.network.items())}  # {one.arrays[role]}"
        for one in readings
    ]
    problem = f"{array.name} is {_by(array.stored.shape)}, which fits more than one layout."
    return "\n".join([f"{problem} Set the keys of the one that you mean:", *lines])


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
        return {"R" if len(stored.shape) > 3 or is_diagonal(stored) else "gain_db": name}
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
        if any(name.startswith((f"{gains}{{", "R{")) for name in contents.arrays):
            hint = " Join the cells in one array, as cat does."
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
            remedy = "Save it as a plain array of numbers."
        raise BadInput(f"{name} is {stored.kind}. {remedy}")
    if 0 in stored.shape:
        raise BadInput(f"{name} is empty: it is {_by(stored.shape)}.")


def _ways(
    role: str, name: str, stored: Stored, convention: Convention, lenient: bool, first: bool
) -> list[tuple[SetupArray, bool]]:
    """The ways to read an array, each with whether it is likely. The `first` array sets the sizes."""
    readings = convention.readings(role)
    count = len(stored.shape)
    stated = tuple(axis if axis in ORDER else "m" for axis in stored.dimensions)
    if any(sorted(stated) == sorted(axes) for axes in readings):  # NetCDF names the axes itself
        return [(SetupArray(name, stored, stated), True)]
    orders = [axes for axes in readings if len(axes) == count or (lenient and len(axes) > count)]
    if readings[0] == ("ue",) and count == 2:  # a row or a column
        orders += [axes for axes in (("", "ue"), ("ue", "")) if stored.shape[axes.index("")] == 1]
    usual = [array for axes in orders if _fits(array := SetupArray(name, stored, axes), {})]
    # Several set-ups of one UE have the shape of one set-up, which is far more common.
    ways = [(array, not first or array is usual[0]) for array in usual]
    if role == "R" and convention is OF_BOOK:
        ways += other_forms(name, stored, first=True)
    elif role == "R" and lenient and count < 4:
        others = [*other_forms(name, stored, first=True), *other_forms(name, stored, first=False)]
        # No key tells diagonal matrices from as many set-ups as BSs, each with links at one BS alone.
        taken = [{SETUP: 1} | array.sizes for array, _ in others]
        ways = [way for way in ways if way[0].sizes | {SETUP: 1} not in taken] + others
    return [(array, likely) for array, likely in ways if _has_its_names(array)]


def _has_its_names(array: SetupArray) -> bool:
    """False if the file calls one of its axes by the name of another."""
    pairs = zip(array.stored.dimensions, array.axes, strict=False)
    return all(given == axis or (given == "bs" and array.block) for given, axis in pairs if given in ORDER)


def _fits(array: SetupArray, sizes: dict[str, int]) -> bool:
    antennas = {length for axis, length in zip(array.axes, array.shape, strict=True) if axis == "m"}
    return len(antennas) <= 1 and all(sizes.get(axis, n) == n for axis, n in array.sizes.items())


def _forms(readings: tuple[Axes, Axes], sizes: dict[str, int]) -> str:
    """The shapes that an array may have, with their lengths once another array has set `sizes`."""
    forms = []
    for axes in readings:
        lengths = f" = {_by(tuple(sizes.get(axis, 'M') for axis in axes))}" if sizes else ""
        forms.append(f"[{', '.join(axes)}]{lengths}")
    return " or ".join(forms)


def _by(shape: tuple[int | str, ...]) -> str:
    return " x ".join(map(str, shape)) or "one number"

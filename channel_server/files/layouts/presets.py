"""The layouts in which simulators' arrays are saved. Axes are named for the receiver and the transmitter."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from airlink.errors import BadInput
from channel_server.files.formats.stored import Stored

_SIONNA = "rx,rx_ant,tx,tx_ant,time,subcarrier"
_DEEPMIMO = "rx,rx_ant,tx_ant,subcarrier"
_QUADRIGA = "rx_ant,tx_ant,subcarrier,time"
_STAR_WORDS = {
    "scene": "drop",
    "snapshot": "drop",
    "bs": "tx",
    "tx": "tx",
    "ue": "rx",
    "rx": "rx",
    "user": "rx",
}
_MOST_UE_ANTENNAS = 64

Layouts = dict[str, str]  # the axes, and when they are the right ones


@dataclass(frozen=True)
class Options:
    """What an array's layout could be. With no `choice`, the user is asked."""

    layouts: Layouts
    choice: str | None = None
    doubtful: bool = False  # the user is told of the other layouts
    unconfirmed: bool = False  # the choice stands only if the scenario's [network] has its sizes


@dataclass(frozen=True)
class Preset:
    options: Callable[[str, Stored], Options]
    usual: str  # the layout to offer where none fits
    with_paths: tuple[str, str]  # what to replace in a layout, and by what, for path coefficients


def _only(layouts: Layouts) -> Options:
    return Options(layouts, next(iter(layouts)) if len(layouts) == 1 else None)


def _sionna(name: str, array: Stored) -> Options:
    """Sionna's channels are complex, so an axis of 2 before real values holds their two parts."""
    shape = array.shape
    stars = name.count("*")
    pairs = [array.kind == "real" and length == 2 for length in shape[:2]]
    layouts = {}
    if len(shape) == 6 and not stars:
        if pairs[0]:
            raise BadInput(
                f"{name} looks like the (real, imaginary) pair in Paths.a, which lacks the phases of the "
                "paths' delays. Save Paths.cfr or Paths.cir. If it is neither, replace preset by axes."
            )
        layouts[_SIONNA] = ""
    elif len(shape) == 7 and stars <= 1:
        layouts[f"re_im,{_SIONNA}" if pairs[0] else f"drop,{_SIONNA}"] = ""
    elif len(shape) == 8 and stars <= 2:
        if pairs[1]:
            layouts[f"drop,re_im,{_SIONNA}"] = "a batch of (real, imaginary) pairs"
        if pairs[0]:
            layouts[f"re_im,drop,{_SIONNA}"] = "a batch of real parts, then one of imaginary parts"
    return _only(layouts)


def _deepmimo(name: str, array: Stored) -> Options:
    """DeepMIMO puts time last, and lists of scenes and of BSs first. Each may be absent."""
    shape = array.shape
    roles = _star_roles(name)
    layouts = {
        4: {_DEEPMIMO: "one BS", "tx,rx,rx_ant,tx_ant": "one subcarrier"},
        5: {f"tx,{_DEEPMIMO}": "several BSs"},
        6: {f"tx,{_DEEPMIMO},time": "several times", f"drop,tx,{_DEEPMIMO}": "several scenes"},
        7: {f"drop,tx,{_DEEPMIMO},time": "several scenes and times"},
    }.get(len(shape), {})
    if roles and all(roles):
        layouts |= {
            f"drop,{_DEEPMIMO}": "scenes of one BS",
            f"drop,{_DEEPMIMO},time": "scenes of one BS, at several times",
            f"tx,drop,{_DEEPMIMO}": "several scenes for each BS",
            f"tx,drop,{_DEEPMIMO},time": "several scenes and times for each BS",
            "rx,tx,rx_ant,tx_ant,subcarrier": "the UEs before the BSs",
        }
    elif not roles and len(shape) == 5:
        layouts[f"{_DEEPMIMO},time"] = "one BS at several times"
    elif len(roles) == 3:
        layouts["drop,tx,rx,rx_ant,tx_ant"] = "several scenes with one subcarrier"
    layouts = {axes: when for axes, when in layouts.items() if _fits(axes.split(","), len(shape), roles)}
    sizes = {axes: dict(zip(axes.split(","), shape, strict=True)) for axes in layouts}
    possible = [axes for axes in layouts if sizes[axes]["rx_ant"] <= _MOST_UE_ANTENNAS]
    usual = [a for a in possible if sizes[a]["rx_ant"] <= min(sizes[a]["tx_ant"], sizes[a]["rx"])]
    if len(shape) == 5 and (stacked := f"tx,{_DEEPMIMO}") in layouts:
        return Options(layouts, stacked, doubtful=usual != [stacked] and bool(set(possible) - {stacked}))
    if len(layouts) > 1 and len(usual) == 1:
        return Options(layouts, usual[0], doubtful=len(possible) > 1)
    return _only(layouts)


def _star_roles(name: str) -> list[str | None]:
    """What each * runs over, where the word before it tells. A cell array may be called anything."""
    roles = []
    for before in name.lower().split("*")[:-1]:
        found = re.search(r"([a-z]+)[_ /-]?$|\.(user)\{$", before)
        roles.append(_STAR_WORDS.get(found[1] or found[2]) if found else None)
    return roles


def _fits(axes: list[str], rank: int, roles: list[str | None]) -> bool:
    return len(axes) == rank and all(
        axis == role if role else axis in ("drop", "tx", "rx")
        for axis, role in zip(axes, roles, strict=False)
    )


def _quadriga(name: str, array: Stored) -> Options:
    """MATLAB drops trailing axes of length 1, as the snapshot's is where there is only one."""
    rank = len(array.shape)
    stars = name.count("*")
    if stars == 0 and rank == 5 and array.shape[3] > 1:
        layouts = {
            "rx_ant,tx_ant,subcarrier,rx,tx": "one snapshot",
            f"{_QUADRIGA},rx": "one transmitter",
        }
        return Options(layouts, f"{_QUADRIGA},rx", unconfirmed=True)
    if stars == 0 and rank == 4 and array.shape[3] > 1:
        layouts = {
            _QUADRIGA: "one link",
            "rx_ant,tx_ant,subcarrier,rx": "one snapshot and one transmitter",
            "rx_ant,tx_ant,rx,tx": "one snapshot and one subcarrier",
        }
        return Options(layouts, _QUADRIGA, unconfirmed=True)
    if stars == 0 and 2 <= rank <= 6:
        return _only({f"{_QUADRIGA},rx,tx": ""})
    if stars == 2 and 4 <= rank <= 6:
        return _only({f"rx,tx,{_QUADRIGA}": ""})
    if stars == 1 and 3 <= rank <= 5:
        link = ",".join(_QUADRIGA.split(",")[: max(3, rank - 1)])
        layouts = {f"rx,{link}": "one transmitter", f"tx,{link}": "one receiver"}
        if array.in_column:
            return Options(layouts, f"rx,{link}")
        return Options(layouts | {f"tx*rx(n),{link}": "n receivers for each transmitter in turn"})
    return Options({})


PRESETS = {
    "sionna": Preset(_sionna, _SIONNA, ("time,subcarrier", "path,time")),
    "deepmimo": Preset(_deepmimo, f"tx,{_DEEPMIMO}", ("subcarrier", "path")),
    "quadriga": Preset(_quadriga, f"{_QUADRIGA},rx,tx", ("subcarrier", "path")),
}

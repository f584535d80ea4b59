"""How each scheme looks in a plot, the same everywhere.

The first six colours follow Okabe and Ito's, which colour-blind readers can tell apart. Dashes and
markers repeat the distinction, for the other colours and for grey print.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import count, cycle


@dataclass(frozen=True)
class Style:
    label: str
    colour: str  # #rrggbb
    dashes: tuple[float, ...]  # on, off, on, off... in line widths; empty is solid
    marker: str  # as Matplotlib spells it


# Viridis: darker is faster, also in grey.
RATE_SHADES = ("#fde725", "#5ec962", "#21918c", "#3b528b", "#440154")
UPLINK = "#DDAA33"
BUILT_IN = {
    "ota": Style("Distributed-OTA", "#0072B2", (), "o"),
    "ota-residual": Style("OTA-residual (Airbed's extension)", "#D55E00", (7, 1.5), "D"),
    "local-mmse": Style("Local MMSE", "#555555", (1, 1.5), "v"),
    "backhaul": Style("Distributed-backhaul", "#009E73", (3, 1.5), "s"),
    "centralized": Style("Centralized", "#CC79A7", (6, 1.5, 1, 1.5), "^"),
    "centralized-iterative": Style("Centralized-iterative", "#E69F00", (4, 1.5, 1, 1.5, 1, 1.5), "P"),
    "ota-wideband": Style("OTA-wideband (Airbed's extension)", "#EE3377", (11, 1.5), "1"),
    "wmmse": Style("WMMSE", "#332288", (9, 1.5, 3, 1.5), "*"),
    "mr": Style("MR", "#999933", (2, 2), "<"),
    "lp-mmse": Style("LP-MMSE", "#882255", (5, 3), ">"),
    "p-mmse": Style("P-MMSE", "#44AA99", (6, 2, 2, 2), "8"),
    "team-mmse": Style("Team MMSE", "#6699CC", (3, 3), "x"),
    "team-mmse-stripe": Style("Team MMSE on a stripe", "#661100", (8, 2, 1, 2), "+"),
}
_SPARE = (  # none has a built-in scheme's colour or marker
    Style("", "#000000", (), "X"),
    Style("", "#56B4E9", (5, 3), "h"),
    Style("", "#8C510A", (2, 2), "p"),
    Style("", "#AA4499", (9, 2, 3, 2), "d"),
    Style("", "#117733", (1, 3), "H"),
)


def edited(name: str) -> str:
    """The name for a scheme that calls itself after a built-in one, but has another text."""
    return f"{name} (edited)"


def styles(schemes: Iterable[str]) -> dict[str, Style]:
    """The styles for one plot. Schemes that are not built in take the spare ones in turn."""
    spare = cycle(_SPARE)
    return {name: BUILT_IN.get(name) or replace(next(spare), label=name) for name in dict.fromkeys(schemes)}


def styles_of_runs(schemes: Sequence[str], taken: Sequence[str] = ()) -> list[Style]:
    """A scheme's first run has its usual look, unless that colour is `taken`. No two have the same dashes."""
    spare = cycle([one for one in _SPARE if one.colour not in taken] or _SPARE)
    spare_dashes = ((1, 1, length, 1) for length in count(3, 2))
    chosen: list[Style] = []
    for scheme in schemes:
        look = BUILT_IN.get(scheme)
        if look is None or look.colour in (*taken, *(one.colour for one in chosen)):
            look = next(spare)
        if any(look.dashes == one.dashes for one in chosen) or (taken and not look.dashes):
            look = replace(look, dashes=next(spare_dashes))
        chosen.append(replace(look, label=style(scheme).label))
    return chosen


def style(scheme: str) -> Style:
    """The style of a scheme that is plotted alone, or beside built-in ones."""
    return styles([scheme])[scheme]

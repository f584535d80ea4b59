"""How to read a user's channel file: the `[channel]` keys that the air needs for it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class ChannelFile:
    path: str  # the key `file`
    variable: str | None = None  # each * in it stands for a number, and adds a leading axis
    imag_variable: str | None = None
    axes: str | None = None
    link: str | None = None  # "uplink" or "downlink"
    preset: str | None = None  # "sionna", "deepmimo" or "quadriga", in place of `axes`
    index: dict[str, int] = field(default_factory=dict)  # a place, from 0, on drop, time, subcarrier or path
    nan_is_no_link: bool = False
    fft_size: int | None = None  # values are multiplied by its square root, which DeepMIMO divides by
    # A list of indices into the file, or a count to draw afresh for each drop.
    bs_indices: tuple[int, ...] = ()
    ue_indices: tuple[int, ...] = ()
    bs_count: int = 0
    ue_count: int = 0
    # From its `Description`, once there is one. Whoever reads it refuses a file with other contents.
    digest: str = ""
    stamp: str = ""


@dataclass(frozen=True)
class Survey:
    """What one pass over a channel file found. It covers the listed nodes, or else all of them.

    A link is a BS and a UE in one drop. Its gain is the mean of |h|² over their antennas, and it is empty
    if that is 0.
    """

    bs: int  # how many there are to draw from
    ues: int
    weakest_gain: float  # of the links that are not empty
    median_gain: float
    strongest_gain: float
    empty_links: int
    empty_drops: int
    # Those with no link in any drop, and then how often another has none in a drop that is not empty.
    empty_bs: int
    empty_ues: int
    bs_gaps: int
    ue_gaps: int
    filled_drops: int  # those before the first that is empty
    usable_drops: int  # those before the first with too few linked nodes for the counts to draw
    unlisted_bs: int = 0  # in the file, but left out by a list
    unlisted_ues: int = 0
    doubts: tuple[str, ...] = ()  # warnings about how the file was read
    question: str = ""  # to refuse with, unless the scenario's own sizes confirm this reading of the file
    other_files: tuple[str, ...] = ()  # those that it links to for the channels' values

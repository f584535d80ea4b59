"""The air's input file, which holds a user's channels or set-ups: how to read it, and what was found."""

from dataclasses import dataclass, field
from typing import Literal

BOOK = "book"  # the preset for set-ups from the cell-free book's generator

DoubtName = Literal["axes", "delays", "empty", "gaps", "order", "paths", "real", "rician", "snr", "unread"]


@dataclass(frozen=True)
class Doubt:
    """A sign that a file is misread, for which a run is refused."""

    name: DoubtName | None  # by which `channel.accept` says that the file is meant so, if it can be
    text: str  # with the remedy
    first_drop: int = 0  # a run that ends before this one is not concerned


@dataclass(frozen=True)
class ChannelFile:
    path: str  # the key `file`, or `setups`
    variable: str | None = None  # each * in it stands for a number, and adds a leading axis
    imag_variable: str | None = None
    axes: str | None = None
    link: str | None = None  # "uplink" or "downlink"
    preset: str | None = None  # "sionna", "deepmimo" or "quadriga", in place of `axes`; or BOOK
    index: dict[str, int] = field(default_factory=dict, hash=False)  # a place, from 0, on each axis named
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
    setups: bool = False  # it holds set-ups, for which the air draws the fading
    arrays: tuple[str, ...] = ()  # `SetupSurvey.arrays`, once there is one
    subcarriers: int = 0  # that each drop has; with 0, each of the file's is a drop of its own
    subcarrier_order: str = "rising"  # or "fft", which begins at the middle of the band
    skip_subcarriers: tuple[tuple[int, int], ...] = ()  # the first and last place in the file of each stretch
    time_ues: bool = False  # shift each UE's links in each drop, so that its first path has the delay 0
    skip_empty_drops: bool = False
    skipped: tuple[int, ...] = ()  # `Survey.skipped`, once there is one
    # Those of bs, ues, bs_antennas and ue_antennas that [network] states. They choose among layouts.
    sizes: dict[str, int] = field(default_factory=dict, hash=False)

    @property
    def key(self) -> str:
        """The scenario key that names it."""
        return "channel.setups" if self.setups else "channel.file"


@dataclass(frozen=True)
class TimingOffset:
    """How far from 0 a UE's first path lies in its worst drop: in OFDM symbols, as the file has it."""

    ue: int  # its place in the file
    delay: float  # the best estimate
    at_least: float  # a cautious one, which discounts what is rare in a large file


@dataclass(frozen=True)
class Survey:
    """What one pass over a channel file found. It covers the listed nodes, or else all of them.

    A link is a BS and a UE in one drop. Its gain is the mean of |h|² over their antennas and the drop's
    subcarriers, and it is empty if that is 0. Drops that are `skipped` count in nothing else here.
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
    scenes: int = 1  # the places on its drop axis. A scene's times and subcarriers may be many drops.
    skipped: tuple[int, ...] = ()  # the file's empty drops, if they are to be left out
    doubts: tuple[Doubt, ...] = ()
    question: str = ""  # to refuse with, unless the scenario's own sizes confirm this reading of the file
    other_files: tuple[str, ...] = ()  # those that it links to for the channels' values
    mean_delay: float = 0.0  # of the uplink, in OFDM symbols from −½ to ½; each path counts by its power
    leaked_share: float = 0.0  # of a UE's power, that paths outside the normal prefix would make interference
    offsets: tuple[TimingOffset, ...] = ()  # the few earliest, and the few latest


@dataclass(frozen=True)
class PilotSurvey:
    """The supplied pilots, counted from 0."""

    lowest: int
    highest: int
    highest_entry: str  # as the file has it, such as "pilot[2, 5] = 9"
    shared_entries: str  # the first two UEs of a set-up that have one pilot; empty if there are none


@dataclass(frozen=True)
class SetupSurvey:
    """What one pass over a file of set-ups found. Gains are linear, and in the file's own unit.

    A link is a BS and a UE in one set-up. A case is a UE in one set-up.
    """

    arrays: tuple[str, ...]  # of gain_db, R, rician_k_db, los, pilot and serves, whatever the file calls them
    readings: dict[str, str] = field(default_factory=dict)  # the axes of each, under the file's name for it
    weakest_gain: float = 1.0  # of the links that have any
    median_gain: float = 1.0
    strongest_gain: float = 1.0
    empty_links: int = 0
    unlinked_cases: int = 0  # with no gain at any BS
    first_unlinked: tuple[int, int] = (0, 0)  # its set-up and UE
    unserved_cases: int = 0  # the others, where `serves` gives it no BS at which it has a gain
    first_unserved: tuple[int, int] = (0, 0)
    serving_bs: tuple[int, int] = (0, 0)  # the fewest and the most that `serves` gives a UE
    pilots: PilotSurvey | None = None
    empty_drops: int = 0  # set-ups with no link at all
    filled_drops: int = 0  # set-ups before the first of those
    doubts: tuple[Doubt, ...] = ()
    notes: tuple[str, ...] = ()  # warnings of arrays that are not read
    other_files: tuple[str, ...] = ()  # those that it links to for its values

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
    index: dict[str, int] = field(default_factory=dict)  # one place, from 0, on drop, time or subcarrier
    nan_is_no_link: bool = False
    fft_size: int | None = None
    # A list of indices into the file, or a count to draw afresh for each drop.
    bs_indices: tuple[int, ...] = ()
    ue_indices: tuple[int, ...] = ()
    bs_count: int = 0
    ue_count: int = 0

"""Settle how to read a file: which array, its axes and its direction. What is unclear is asked."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from airlink.channel_file import ChannelFile, Doubt, DoubtName
from airlink.errors import BadInput, suggest
from channel_server.files.formats.limits import MOST_DROPS, check_values
from channel_server.files.formats.stored import Contents, Stored
from channel_server.files.layouts.layout import (
    CHANNEL_AXES,
    VOCABULARY,
    Factors,
    Layout,
    match_axes,
    names_in,
)
from channel_server.files.layouts.presets import PRESETS, Layouts, Options
from channel_server.files.layouts.variables import (
    are_taps,
    choose,
    is_sionnas_name,
    refuse_half,
    sign_of_paths,
)

_ENDS = {"uplink": ("bs", "ue"), "downlink": ("ue", "bs")}  # the receiver and the transmitter
_MOST_AXES = 16
_KEYS = {"bs": "bs", "ues": "ue", "bs_antennas": "bs_ant", "ue_antennas": "ue_ant"}  # their axes
_LINK_LINE = '  link = "downlink"  # if the BSs transmit in the file; "uplink" if the UEs do'


@dataclass
class Reading:
    name: str
    array: Stored
    axes: str = ""
    link: str = ""
    doubts: list[Doubt] = field(default_factory=list)
    question: str = ""  # as in Survey
    # The axis of drops that would hold paths, and the doubt if links are padded with zeros along it.
    if_padded: dict[str, str] = field(default_factory=dict)

    def doubt(self, name: DoubtName | None, text: str) -> None:
        self.doubts.append(Doubt(name, text))


def interpret(contents: Contents, spec: ChannelFile) -> tuple[Reading, Layout]:
    raw = (spec.variable or "").lstrip("/").endswith("/value") and bool(contents.raw)
    arrays = contents.raw if raw else contents.arrays
    reading = Reading(*choose(arrays, spec))
    name = reading.name
    array = reading.array
    if not array.shape:
        raise BadInput(f"{name} is a single number, not an array of channels.")
    if len(array.shape) > _MOST_AXES:
        raise BadInput(f"{name} has {len(array.shape)} axes, and the limit is {_MOST_AXES}.")
    check_values(name, math.prod(array.shape), Path(spec.path), array.parts or [array])
    if raw:
        reading.doubt(
            "axes",
            f"{name} is Octave's raw storage, so its axes are the reverse of those that Octave shows. "
            "For Octave's order, set channel.variable to the name in Octave.",
        )
    link = spec.link.strip().lower() if spec.link else None
    if link is not None and link not in _ENDS:
        raise BadInput(f'link = "{spec.link}" is not a direction. {suggest(link, _ENDS)}')
    if spec.preset is None:
        _from_axes(reading, spec, link)
    else:
        _from_preset(reading, spec, link, arrays)
    padded = contents.matlab or spec.preset is not None or bool(array.uneven)
    axes = match_axes(reading.axes, array.shape, padded)
    _check_uneven(reading, axes)
    layout = Layout(axes, spec.index, array.slowest_first)
    _check_drops(reading, layout, spec)
    if spec.preset is None and "path" not in layout.lengths:
        _doubt_drops(reading, layout, arrays)
    _check_parts(reading, layout, arrays)
    _check_fft_size(reading, layout, spec)
    return reading, layout


def _check_uneven(reading: Reading, axes: list[Factors]) -> None:
    """A path that a link lacks adds nothing to its sum. On any other axis, zeros would be made up."""
    for axis, mismatch in reading.array.uneven.items():
        if "path" not in names_in(reading.axes) or (axis is not None and axes[axis].keys() != {"path"}):
            raise BadInput(
                f"{mismatch} Arrays that are read together need one shape, but for an axis that is named "
                "path in axes. Fill what is missing with zeros, or name one array in variable."
            )


def _check_drops(reading: Reading, layout: Layout, spec: ChannelFile) -> None:
    if (places := math.prod(layout.grid)) > MOST_DROPS:
        raise BadInput(
            f"{reading.name} has {places:,} combinations of drop, time and subcarrier, and the limit is "
            f"{MOST_DROPS:,}. Keep one place on an axis with index, or save fewer."
        )
    if spec.subcarriers > 1 and "path" in layout.lengths and "subcarrier" not in layout.lengths:
        raise BadInput(
            f"ofdm.subcarriers = {spec.subcarriers} needs a frequency response, and {reading.name} holds "
            "paths, whose delays Airbed does not read. Save the response, as from QuaDRiGa's fr or Sionna's "
            "cfr, or remove [ofdm] to sum the paths."
        )


def _from_axes(reading: Reading, spec: ChannelFile, link: str | None) -> None:
    rank = len(reading.array.shape)
    named = [name.lower() for name in reading.array.dimensions]
    axes = spec.axes or (",".join(named) if set(named) <= set(VOCABULARY) else "")
    if not axes:
        example = [*CHANNEL_AXES[-rank:], "time", "subcarrier", "re_im"][:rank]
        lines = [
            f"nothing says what the {rank} axes of {reading.name} are. Add under [channel]:",
            f'  axes = "{",".join(example)}"  # an example: put yours in order',
            *([] if link else [_LINK_LINE]),
            f"The axes are {', '.join(VOCABULARY)}. Or set preset to one of {', '.join(PRESETS)}.",
        ]
        raise BadInput("\n".join(lines))
    if link is None:
        raise BadInput(f"nothing says which way the channels run. Add under [channel]:\n{_LINK_LINE}")
    given = [axis.strip() for axis in axes.lower().split(",")]
    if len(given) == len(named) and any(a != b and b in given for a, b in zip(given, named, strict=True)):
        reading.doubt(
            "axes",
            f'channel.axes = "{axes}", but the file names them {",".join(named)}. Give them in that order.',
        )
    reading.axes = axes
    reading.link = link


def _from_preset(reading: Reading, spec: ChannelFile, link: str | None, arrays: dict[str, Stored]) -> None:
    if spec.axes:
        raise BadInput("preset and axes both give the order of the axes. Remove one.")
    tool = str(spec.preset).strip().lower()
    if tool not in PRESETS:
        raise BadInput(f'preset = "{tool}" is unknown. {suggest(tool, PRESETS)}')
    if tool == "deepmimo":
        if link == "uplink":
            raise BadInput('the BSs transmit in DeepMIMO. Remove link = "uplink", or replace preset by axes.')
        link = "downlink"
    if link is None:
        raise BadInput(
            f'preset = "{tool}" knows receivers and transmitters, but not which are the BSs. '
            f"Add under [channel]:\n{_LINK_LINE}"
        )
    name = reading.name
    shape = reading.array.shape
    preset = PRESETS[tool]
    receiver, transmitter = _ENDS[link]

    def ours(axes: str) -> str:
        return axes.replace("rx", receiver).replace("tx", transmitter)

    def lines(layouts: Layouts) -> str:
        offers = [f'  axes = "{ours(axes)}"  # {when}' for axes, when in layouts.items()]
        variable = [f'  variable = "{name}"'] if "*" in name and not spec.variable else []
        unscaled = tool == "deepmimo" and not spec.fft_size  # and without the preset, nothing would say so
        scaling = ["  fft_size = 512  # DeepMIMO's ofdm.subcarriers; not for paths"] if unscaled else []
        return "\n".join([*variable, f'  link = "{link}"', *scaling, *offers])

    def ask(problem: str, layouts: Layouts) -> str:
        return f"{problem} Replace preset by these lines, with one of the axes:\n{lines(layouts)}"

    options = preset.options(name, reading.array)
    if not options.layouts:
        raise BadInput(
            f'{name} has {len(shape)} axes, which is not a layout of preset = "{tool}". Replace preset by '
            f"these lines:\n{lines({preset.usual: 'leave out the axes that it lacks'})}"
        )
    if len(fitting := [axes for axes in options.layouts if _has_sizes(ours(axes), shape, spec)]) == 1:
        options = Options(options.layouts, fitting[0])
    layouts: Layouts = {}
    sign = None
    for axes in [options.choice] if options.choice and not options.unconfirmed else options.layouts:
        summed = axes.replace(*(("subcarrier", "path") if are_taps(name) else preset.with_paths))
        paths = dict(zip(summed.split(","), shape, strict=False)).get("path", 1)
        sign = sign or sign_of_paths(arrays, name, paths)
        when = f", with {options.layouts[axes]}" if len(options.layouts) > 1 else ""
        layouts |= {axes: f"a frequency response{when}", summed: f"paths, which are summed{when}"}
    if sign:
        raise BadInput(ask(f"{name} seems to hold paths, {sign}, and they are not drops.", layouts))
    several = f'{name} fits more than one layout of preset = "{tool}".'
    if options.choice is None:
        raise BadInput(ask(several, options.layouts))
    if options.unconfirmed:
        reading.question = ask(several, options.layouts)
    elif options.doubtful:
        read_as = f"{several} It is read as having {options.layouts[options.choice]}."
        reading.doubt("axes", ask(read_as, options.layouts))
    elif tool == "sionna" and is_sionnas_name(name) and shape[-2] > 1:
        problem = f"{name} is Sionna's name for paths, but it is read as a frequency response."
        if Path(spec.path).stem != name:  # a file's name is a weaker sign than a variable's
            raise BadInput(ask(f"{name} seems to hold paths, by its name, and they are not drops.", layouts))
        reading.doubt("paths", ask(problem, layouts))
    reading.axes = ours(options.choice)
    reading.link = link
    axis = preset.with_paths[0].split(",")[0]
    problem = f"Links in {name} come and go along its {axis} axis, as they do along an axis of paths."
    reading.if_padded[axis] = ask(f"{problem} Paths are not drops.", layouts)


def _has_sizes(axes: str, shape: tuple[int, ...], spec: ChannelFile) -> bool:
    """Whether the scenario states how many BSs and UEs the file has, and this layout has all its sizes."""
    picks = spec.bs_indices or spec.ue_indices or spec.bs_count or spec.ue_count
    if picks or "*" in axes or not {"bs", "ues"} <= spec.sizes.keys():
        return False
    lengths = dict(zip(axes.split(","), shape, strict=False))
    return all(lengths.get(_KEYS[key], 1) == size for key, size in spec.sizes.items())


def _doubt_drops(reading: Reading, layout: Layout, arrays: dict[str, Stored]) -> None:
    """The user's own axes may take paths for drops too."""
    for axis in ("subcarrier", "time", "drop"):
        if sign := sign_of_paths(arrays, reading.name, layout.lengths.get(axis, 1)):
            reading.doubt(
                "paths",
                f"{reading.name} seems to hold paths, {sign}. If so, name that axis path in channel.axes, "
                "so that they are summed and not read as drops.",
            )
            return


def _check_parts(reading: Reading, layout: Layout, arrays: dict[str, Stored]) -> None:
    name = reading.name
    kind = reading.array.kind
    if "re_im" in layout.lengths:
        if kind == "complex":
            raise BadInput(f"axes has re_im, but the values of {name} are complex already. Rename that axis.")
    elif kind == "real":
        refuse_half(arrays, name)
        reading.doubt(
            "real",
            f"{name} in channel.file is real, so the channels have no phase. If one of its axes holds the "
            "real and the imaginary part, name that re_im in channel.axes.",
        )


def _check_fft_size(reading: Reading, layout: Layout, spec: ChannelFile) -> None:
    tool = (spec.preset or "").strip().lower()
    subcarriers = layout.lengths.get("subcarrier", 1)
    if spec.fft_size is None:
        if tool == "deepmimo":
            reading.doubt(
                None,
                "DeepMIMO divides its channels by the square root of its FFT size, which makes them 27 dB "
                "too weak at its default of 512. Set channel.fft_size to its ofdm.subcarriers, or to 1 if "
                "you have made up for that, in the file or in channel.gain_db.",
            )
    elif tool not in ("", "deepmimo"):
        raise BadInput(f"fft_size undoes DeepMIMO's scaling, and {tool} has none. Remove fft_size.")
    elif "path" in layout.lengths:
        raise BadInput("DeepMIMO scales frequency responses, but not paths. Remove fft_size.")
    elif 1 < spec.fft_size < subcarriers:
        reading.doubt(
            None,
            f"channel.fft_size = {spec.fft_size}, but {reading.name} has {subcarriers} subcarriers. "
            "It should be DeepMIMO's ofdm.subcarriers.",
        )

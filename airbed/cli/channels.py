"""`airbed channels`."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from airbed.cli.options import Force, Sets
from airbed.display import console
from airlink.channel_file import BOOK
from airlink.errors import BadInput, UnclearFile

_PLOT_TYPES = (".png", ".pdf", ".svg")
_NO_LINK = '# link = "uplink" if the UEs transmit in the file, or "downlink" if the BSs do. Add one.'


def channels(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A file of channels or set-ups, or a .toml that names one.")
    ],
    axes: Annotated[
        str | None, Option("--axes", metavar="NAMES", help="As drop,bs,ue,bs_ant,ue_ant.")
    ] = None,
    preset: Annotated[
        str | None,
        Option("--preset", metavar="TOOL", help="sionna, deepmimo or quadriga for --axes; book for set-ups."),
    ] = None,
    link: Annotated[
        str | None, Option("--link", metavar="WAY", help="uplink if the UEs transmit in it, else downlink.")
    ] = None,
    variable: Annotated[str | None, Option("--variable", metavar="NAME", help="The channels' array.")] = None,
    imag_variable: Annotated[
        str | None, Option("--imag-variable", metavar="NAME", help="Its imaginary parts, if they are apart.")
    ] = None,
    fft_size: Annotated[int | None, Option("--fft-size", metavar="N", help="DeepMIMO's FFT size.")] = None,
    setups: Annotated[bool, Option("--setups", help="Read it as set-ups, whatever it holds.")] = False,
    sets: Sets = None,
    plot: Annotated[
        Path | None,
        Option("--plot", metavar="IMAGE", help="Draw each BS's gain to each UE: .png, .pdf or .svg."),
    ] = None,
    force: Force = False,
) -> None:
    """Show what a file of channels or set-ups holds, and how a run would read it."""
    from airbed.config import channel_files, doubts, fitting, surveys
    from airbed.config.scenario_io import load_scenario, parse_settings
    from channel_server.files.describe import arrays_in, describe, holds_setups
    from channel_server.files.layouts.variables import listing

    if plot and (plot.suffix.lower() not in _PLOT_TYPES or plot.is_dir()):
        raise BadInput(f"--plot {plot} should name a file that ends in .png, .pdf or .svg.")
    if plot:
        from airbed.report import gain_map

        gain_map.check_gain_map(plot, force)
    is_scenario = file.suffix.lower() == ".toml"
    keys = {
        "file": None if is_scenario else str(file),
        "variable": variable,
        "imag_variable": imag_variable,
        "axes": axes,
        "preset": preset,
        "link": link,
        "fft_size": fft_size,
    }
    flags = {f"channel.{key}": value for key, value in keys.items() if value is not None}
    scenario = load_scenario(file if is_scenario else None, parse_settings(sets or ()) | flags)
    channel = scenario.channel
    if channel.file and not is_scenario:
        as_channels = channel.axes or channel.preset or channel.link or channel.variable
        if setups or channel.preset == BOOK or (not as_channels and holds_setups(Path(channel.file))):
            channel.setups = channel.file
            channel.file = None
    if channel.input_file is None:
        raise BadInput(f"{file} sets no channel.file and no channel.setups.")
    path = Path(channel.input_file)
    if not (channel.setups or channel.axes or channel.preset or channel.link or plot):
        console.show(listing(arrays_in(path)))
        console.show(
            "To see how it would be read, add --link, and --axes or --preset. For set-ups, --setups."
        )
        return

    table = _table(channel.model_dump(exclude_defaults=True))
    if channel.axes and not channel.link:  # the direction changes no size and no gain
        channel.link = "uplink"
        table = f"{table}\n{_NO_LINK}"
    if (ofdm := scenario.ofdm).subcarriers:
        table += f"\n\n[ofdm]\nsubcarriers = {ofdm.subcarriers}\nspacing_khz = {ofdm.spacing_khz}"
    spec = channel_files.input_file(scenario)
    assert spec is not None
    try:
        found = describe(spec)
        if found.survey and found.survey.question:
            fitting.fit_to_file(scenario, found)
    except UnclearFile as problem:
        if is_scenario:
            raise
        raise BadInput(f"{problem}\nHere, give a key as its option, or as --set channel.KEY=VALUE.") from None
    warnings = list(surveys.warnings(scenario, found))
    refusals = doubts.refusals(scenario, found)
    try:
        fitting.fit_to_file(scenario, found)
    except BadInput as problem:  # a file of too many UEs is still worth seeing
        refusals.insert(0, str(problem))

    console.show(f"{listing(arrays_in(path))}\n")
    console.table(surveys.facts(scenario, found))
    console.show(f"\n{table}")
    for warning in warnings:
        console.say(f"Warning: {warning}")
    for refusal in refusals:
        console.say(f"A run would be refused. {refusal}")
    if plot:
        spec = channel_files.described_file(scenario, found) or spec
        gain_map.write_gain_map(spec, channel_files.gain_db(scenario), plot)
        console.say(f"Wrote {plot}")


def _table(keys: dict[str, Any]) -> str:
    """The [channel] table, with each key on one line."""
    import tomli_w

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {place}" for key, place in value.items()) + " }"
        if isinstance(value, list):
            return json.dumps(value)
        return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip("\n")

    ordered = sorted(keys, key=lambda key: (key != "setups", key == "gain_db"))
    return "\n".join(["[channel]", *(f"{key} = {text(keys[key])}" for key in ordered)])

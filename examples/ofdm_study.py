"""`ota-wideband` against the narrowband schemes on subcarriers, at the same number of OFDM symbols.

    python examples/ofdm_study.py [--drops D] [--out DIR]

A narrowband scheme runs by itself on each sub-band. The sub-bands are alike, so one is run, and its bill is
counted for all. Each scheme gets the best of several widths and block lengths, at each spacing and delay
spread. A sub-band that runs alone would miss what its neighbours leak into it, so the cyclic prefix is ideal
for all. The study writes ofdm.png, and every try to ofdm.csv. Run it again to resume.
"""

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from study_tools import Rows, size_and_folder, sweep, where, write

from airbed.display import console, palette
from airbed.display.figures import drawing_a_file

SEED = 1
UES = 16  # a sub-band's block needs a pilot for each
BAND = 192  # subcarriers
BUDGET = 124  # OFDM symbols: 20 iterations of three phases, the sounding and the last DL, at two each
BETA_GRID = "--set=training.beta_step_db=1"  # a β that is fed back then takes 13 bits
SCHEMES = ("ota-wideband", "ota-residual", "ota", "centralized", "local-mmse")
# Each key with its label and its values. The other key keeps its default: 30 kHz, or no spread.
AXES = {
    "ofdm.spacing_khz": ("Subcarrier spacing (kHz), with no delay spread", (15, 30, 60, 120)),
    "ofdm.delay_spread_ns": ("Delay spread (ns), at 30 kHz", (30, 100, 300, 1000)),
}
BILL = {
    "symbols_per_drop": "Symbols",
    "feedback_bits_per_drop": "Bits",
    "backhaul_bytes_per_drop": "Backhaul",
}


class Try(NamedTuple):
    schemes: str
    width: int  # of a sub-band, in subcarriers
    length: int  # of a block, in OFDM symbols
    iterations: int


def tries() -> Iterator[Try]:
    """Each has as many iterations as the budget allows. `centralized` spends it all on its two blocks."""
    for length in (2, 4, 8):
        yield Try("ota-wideband", BAND, length, (BUDGET // length - 2) // 3)
    for width in (1, 2, 4, 8, 16):
        yield Try("centralized", width, BUDGET // 2, 1)
    for schemes, phases in (("ota-residual,ota", 3), ("local-mmse", 2)):
        for length, wider in product((1, 2, 4, 6, 8, 16), (1, 2, 4)):
            yield Try(schemes, wider * math.ceil(UES / length), length, (BUDGET // length - 2) // phases)


def measure(out: Path, drops: int, one: Try) -> Iterator[dict]:
    """A row for each scheme at each value, with the bill for the whole band."""
    options = [BETA_GRID, f"--seed={SEED}", f"--drops={drops}", f"--scheme={one.schemes}"]
    options += [f"--iterations={one.iterations}", f"--set=ofdm.subcarriers={one.width}"]
    options += [f"--set=training.pilot_length={one.width * one.length}"]
    options += ["--set=ofdm.cyclic_prefix=ideal"] if one.width > 1 else []
    for key, (_, values) in AXES.items():
        folder = out / "sweeps" / f"{one.schemes.split(',')[0]}-{one.width}x{one.length}-{key}"
        if one.width == 1:  # no delay turns a lone subcarrier
            rows = [row | {key: value} for row in sweep(folder, *options) for value in values]
        else:
            rows = sweep(folder, *options, f"--vary={key}={','.join(map(str, values))}")
        for row in rows:
            tried = {"key": key, "value": float(row.pop(key)), "width": one.width, "length": one.length}
            yield tried | row | {name: float(row[name]) * BAND / one.width for name in BILL}


def best(rows: Rows, scheme: str, key: str) -> Rows:
    """The try with the highest rate, at each value of the key."""
    at_each = (where(rows, scheme=scheme, key=key, value=value) for value in AXES[key][1])
    return [max(own, key=lambda row: row["sum_rate"]) for own in at_each]


def draw(rows: Rows, drops: int) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    (panels,) = figure.subplots(1, len(AXES), sharey=True, squeeze=False)
    for axes, (key, (label, values)) in zip(panels, AXES.items(), strict=True):
        for scheme in SCHEMES:
            own = best(rows, scheme, key)
            style = palette.style(scheme)
            line = {"color": style.colour, "marker": style.marker, "dashes": style.dashes}
            axes.plot(values, [row["sum_rate"] for row in own], label=style.label, **line)
            bounds = ([row[name] for row in own] for name in ("ci95_low", "ci95_high"))
            axes.fill_between(values, *bounds, color=style.colour, alpha=0.15, lw=0)
        axes.set(xscale="log", xlabel=label, ylabel="Sum rate (bps/Hz)", ylim=(0, 250))
        axes.set_xticks(values, map(str, values))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.label_outer()
    note = f"{drops} drops, with 95% intervals. Each scheme has its best sub-bands and blocks at each point."
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, title=note)
    figure.suptitle(f"{BAND} subcarriers, and at most {BUDGET} OFDM symbols of training for each scheme")
    return figure


def table(rows: Rows, key: str) -> list[list[str]]:
    lines = [["Scheme", key, "Sum rate", "Sub-band", "Block", "Iterations", *BILL.values()]]
    for row in (row for scheme in SCHEMES for row in best(rows, scheme, key)):
        symbols, bits, backhaul = (row[name] for name in BILL)
        lines.append(
            [
                row["scheme"],
                f"{row['value']:g}",
                f"{row['sum_rate']:.0f} ± {row['ci95_high'] - row['sum_rate']:.0f}",
                *(f"{float(row[name]):g}" for name in ("width", "length", "iterations")),
                f"{symbols:,.0f}",
                f"{bits:,.0f}",
                console.size(backhaul),
            ]
        )
    return lines


def main() -> None:
    description = "ota-wideband against narrowband schemes on sub-bands."
    drops, out = size_and_folder("ofdm", description, "drops", 24, "default: 24")
    rows = [row for one in tries() for row in measure(out, drops, one)]
    write(out / "ofdm.csv", rows)
    with drawing_a_file():
        draw(rows, drops).savefig(out / "ofdm.png", dpi=100)
    for key in AXES:
        console.table(table(rows, key))
        print()
    print(
        "A sub-band is in subcarriers, and a block in OFDM symbols. Bills are for the whole band of one drop."
    )
    print(f"Wrote ofdm.png and ofdm.csv in {out}")


if __name__ == "__main__":
    main()

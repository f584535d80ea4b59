"""Over-the-air training against team MMSE and the cell-free book's schemes, on the paper's network.

    python examples/team_study.py [--setups S] [--out DIR]

It scores both links, for UEs of one and of two antennas, with all BSs and with one dead. It writes team.png
and team.csv. Run it again to resume.
"""

from pathlib import Path

from matplotlib.figure import Figure
from study_tools import Rows, size_and_folder, sweep, where, write

from airbed.display import console, palette
from airbed.display.figures import drawing_a_file

ITERATIONS = 20
SEED = 1
LONG = "p-mmse, as many symbols"  # its two blocks are as long as all of ota-residual's together
LSFD = "lp-mmse with LSFD"
PLAIN = ("ota-residual", "team-mmse", "team-mmse-stripe", "p-mmse")
SCHEMES = (PLAIN[0], LSFD, *PLAIN[1:], LONG)
BILL = ("Symbols", "Feedback", "Backhaul", "Planning")
ANTENNAS = (1, 2)
UES = 16
LINKS = {"Uplink": "uplink_", "Downlink": ""}  # with the prefix of its columns
# bs-12 stands in the middle of the grid, and of the stripe. Each case has the opacity of its bar.
CASES = {
    "All BSs": ("none", 1.0),
    "One BS dead from the start": ("kill:bs-12@0", 0.55),
    "One BS dies at iteration 10": ("kill:bs-12@10", 0.25),
}


def measure(out: Path, setups: int) -> Rows:
    """The rows of all sweeps, each with the `name` of its bars."""
    common = ["--uplink", "--fair", f"--seed={SEED}", f"--iterations={ITERATIONS}", f"--drops={setups}"]
    common += [f"--vary=fault={','.join(fault for fault, _ in CASES.values())}"]
    both = f"--vary=network.ue_antennas={','.join(map(str, ANTENNAS))}"
    sweeps = [
        (None, f"--scheme={','.join(PLAIN)}", both),
        (LSFD, "--scheme=lp-mmse", both, "--set=training.options.lsfd=true"),
    ]
    for antennas in ANTENNAS:
        longer = f"--set=training.pilot_length={(3 * ITERATIONS + 2) // 2 * UES * antennas}"
        sweeps.append((LONG, "--scheme=p-mmse", f"--vary=network.ue_antennas={antennas}", longer))
    return [
        {"name": name or row["scheme"]} | row
        for number, (name, *options) in enumerate(sweeps)
        for row in sweep(out / "sweeps" / str(number), *common, *options)
    ]


def row_of(rows: Rows, name: str, antennas: int, case: str) -> dict:
    (row,) = where(rows, name=name, fault=CASES[case][0], **{"network.ue_antennas": str(antennas)})
    return row


def rate(row: dict, prefix: str) -> tuple[float, float]:
    """The mean sum rate, and half the width of its interval."""
    mean = float(row[f"{prefix}sum_rate"])
    return mean, float(row[f"{prefix}ci95_high"]) - mean


def bill(row: dict) -> list[str]:
    bits = float(row["feedback_bits_per_drop"])
    sizes = (float(row[name]) for name in ("backhaul_bytes_per_drop", "planning_bytes_per_setup"))
    return [
        f"{float(row['symbols_per_drop']):,.0f}",
        f"{bits:.0f} bits" if bits else "none",
        *(console.size(size) if size else "none" for size in sizes),
    ]


def draw(rows: Rows, note: str) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    grid = figure.subplots(len(ANTENNAS), len(LINKS) + 1, sharey=True, width_ratios=[1, 1, 1.05])
    highest = 1.12 * max(sum(rate(row, prefix)) for row in rows for prefix in LINKS.values())
    for antennas, (*of_links, of_bills) in zip(ANTENNAS, grid, strict=True):
        for axes, (link, prefix) in zip(of_links, LINKS.items(), strict=True):
            for y, scheme in enumerate(SCHEMES):
                for place, (case, (_, opacity)) in enumerate(CASES.items()):
                    row = row_of(rows, scheme, antennas, case)
                    mean, half = rate(row, prefix)
                    at = y + 0.27 * (place - 1)
                    colour = palette.style(row["scheme"]).colour
                    axes.barh(at, mean, 0.25, xerr=half, color=colour, alpha=opacity, error_kw={"lw": 0.8})
                    axes.text(mean + half + 2, at, f"{mean:.0f}", va="center", size=8)
            axes.set_title(f"{link}, UEs of {antennas} antenna{'s' * (antennas > 1)}", size=10)
            axes.set(xlim=(0, highest), xlabel="Sum rate (bps/Hz)")
            axes.spines[["top", "right"]].set_visible(False)
        of_bills.axis("off")
        lines = [BILL, *(bill(row_of(rows, scheme, antennas, "All BSs")) for scheme in SCHEMES)]
        for y, line in zip((-0.75, *range(len(SCHEMES))), lines, strict=True):
            for x, words in zip((0.18, 0.46, 0.73, 1.0), line, strict=True):
                of_bills.text(x, y, words, ha="right", va="center", size=9)
        of_links[0].set_yticks(range(len(SCHEMES)), SCHEMES)
    grid[0, 0].set_ylim(len(SCHEMES) - 0.5, -0.5)
    keys = [grid[0, 0].barh(0, 0, color="#333333", alpha=opacity) for _, opacity in CASES.values()]
    figure.legend(keys, CASES, loc="outside lower center", ncols=len(CASES), frameon=False, title=note)
    figure.suptitle("Over-the-air training and team MMSE on the same networks, each beside its bill")
    return figure


def main() -> None:
    description = "Over-the-air training against team MMSE."
    setups, out = size_and_folder("team", description, "setups", 60, "each is one drop (default: 60)")
    rows = measure(out, setups)
    write(out / "team.csv", rows)
    note = f"{setups} drops, with 95% intervals and no pre-log factor. Bills are for one drop."
    with drawing_a_file():
        draw(rows, note).savefig(out / "team.png", dpi=100)
    table = [["Scheme", "UE antennas", *LINKS, *BILL]]
    for antennas in ANTENNAS:
        for scheme in SCHEMES:
            own = [row_of(rows, scheme, antennas, case) for case in CASES]
            rates = [" / ".join(f"{rate(row, prefix)[0]:.0f}" for row in own) for prefix in LINKS.values()]
            table.append([scheme, str(antennas), *rates, *bill(own[0])])
    console.table(table)
    print(f"\nEach rate is for: {' / '.join(CASES)}.\nWrote team.png and team.csv in {out}")


if __name__ == "__main__":
    main()

"""The UEs' rates under MR, LP-MMSE and ota-residual, on the cell-free book's running example.

    python examples/book_study.py [--setups S] [--realisations R] [--out DIR]

The set-up is that of Ö. T. Demir, E. Björnson and L. Sanguinetti, "Foundations of User-Centric Cell-Free
Massive MIMO" (2021). It writes book.png and a run folder for each scheme. Run it again to resume.
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
from study_tools import airbed_command, refuse_to_overwrite

import airbed
from airbed.display import console
from airbed.results.intervals import Estimate, estimate
from airbed.studies.plots import Chart, Panel, Series, render

SCENARIO = Path(__file__).resolve().with_name("cell_free_book.toml")
ITERATIONS = {"mr": 1, "lp-mmse": 1, "ota-residual": 20}
SEED = 1


def run(folder: Path, scheme: str, setups: int, realisations: int) -> airbed.Result:
    """The run in this folder, which is made or completed first if need be."""
    drops = setups * realisations
    if not (any(folder.glob("parts/drops-*")) or (folder / "results.npz").exists()):
        sizes = f"--drops={drops}", f"--set=channel.realisations={realisations}"
        training = f"--scheme={scheme}", f"--iterations={ITERATIONS[scheme]}"
        airbed_command(
            "run", str(SCENARIO), *sizes, *training, f"--seed={SEED}", "--backend=memory", f"--out={folder}"
        )
    result = airbed.load(folder)
    if (result.scenario.run.drops, result.scenario.channel.realisations) != (drops, realisations):
        sys.exit(f"Error: {folder} holds a run of another size. Choose another --out.")
    if result.status == "failed":
        airbed_command("run", f"--resume={folder}")
    return airbed.load(folder)


def distribution(scheme: str, rates: np.ndarray, highest: float) -> Series:
    """`rates` is [set-up, ue]. Each set-up's share of UEs at or below a rate is one sample."""
    x = [step / 10 for step in range(10 * math.ceil(highest) + 1)]
    shares = [Estimate(*np.clip(estimate((rates <= rate).mean(axis=1)), 0, 1)) for rate in x]
    return Series(scheme, x, shares)


def summary(rates: np.ndarray) -> list[str]:
    total = estimate(rates.sum(axis=1))
    return [f"{total.mean:.1f} ± {total.high - total.mean:.1f}", f"{np.percentile(rates, 5):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description="The UEs' rates on the cell-free book's running example.")
    parser.add_argument("--setups", type=int, default=20, help="default: 20")
    parser.add_argument("--realisations", type=int, default=10, help="of each set-up (default: 10)")
    parser.add_argument("--out", type=Path, default=Path("sweeps/book"), help="default: sweeps/book")
    arguments = parser.parse_args()
    out, setups, realisations = arguments.out, arguments.setups, arguments.realisations
    if min(setups, realisations) < 2:
        parser.error("--setups and --realisations must be at least 2")
    refuse_to_overwrite(out, "mr", ("book.png",))
    results = {scheme: run(out / scheme, scheme, setups, realisations) for scheme in ITERATIONS}
    rates = {s: r.rates[:, -1].reshape(setups, realisations, -1).mean(axis=1) for s, r in results.items()}
    highest = max(np.quantile(each, 0.995) for each in rates.values())
    chart = Chart(
        "The UEs' rates on the cell-free book's running example",
        "Rate of one UE, as a mean over its set-up (bps/Hz)",
        "Share of UEs at or below that rate",
        [Panel([distribution(scheme, each, highest) for scheme, each in rates.items()])],
        f"{setups} set-ups of {realisations} realisations, with 95% confidence intervals over set-ups. No "
        'pre-log factor. Set-up: Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free '
        'Massive MIMO" (2021).',
    )
    (out / "book.png").write_bytes(render(chart, "png"))
    rows = [[scheme, *summary(each)] for scheme, each in rates.items()]
    console.table([["Scheme", "Sum rate (bps/Hz)", "5th percentile of UEs"], *rows])
    print(f"\nWrote book.png in {out}")


if __name__ == "__main__":
    main()

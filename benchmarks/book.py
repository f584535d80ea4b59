"""The cell-free book's running example on the memory back end: time, memory, and the mean rates.

Usage: book.py [many] [large] [rates]. With no argument it runs the first two.

many   40 set-ups of 100 realisations of lp-mmse
large  one drop of 1,000 BSs and 400 UEs on 10 pilots, at the book's density
rates  mr and lp-mmse under both normalisations, on 60 set-ups, as the book reports them
"""

import json
import sys
import tempfile
import time
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import psutil

AIRBED = [sys.executable, "-P", "-m", "airbed"]
EXAMPLE = Path(__file__).parents[1] / "examples" / "cell_free_book.toml"
PRE_LOG = 0.95  # 10 of a coherence block's 200 symbols are pilots
SIZES = {
    "many": ("40 set-ups of 100 realisations", {"run.drops": 4000}),
    "large": (
        "1,000 BSs and 400 UEs",
        {"network.bs": 1000, "network.ues": 400, "network.area_m": 3162, "channel.realisations": 1},
    ),
}


def resident_bytes(process):
    """Of a process and all its workers. Pages that they share count for each."""
    total = 0
    with suppress(psutil.NoSuchProcess):
        for member in (process, *process.children(recursive=True)):
            total += member.memory_info().rss
    return total


def run(settings, scenario=EXAMPLE, airbed=AIRBED):
    """The summary with the results, the seconds, and the peak memory in bytes, sampled 20 times a second."""
    flags = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "run")
        log = Path(scratch, "log")
        began = time.perf_counter()
        peak = 0
        command = [*airbed, "run", *filter(None, [scenario]), "--backend=memory", "--seed=1", *flags]
        command += ["--out", folder]
        with log.open("w") as output, psutil.Popen(command, stdout=output, stderr=output) as process:
            while process.poll() is None:
                peak = max(peak, resident_bytes(process))
                time.sleep(0.05)
        if process.returncode:
            sys.exit(log.read_text())
        summary = json.loads((folder / "summary.json").read_text())
        return summary | dict(np.load(folder / "results.npz")), time.perf_counter() - began, peak


def per_ue(rates):
    """The mean of rates [set-up, …] with the pre-log, and its 95% interval over set-ups."""
    means = PRE_LOG * rates.reshape(len(rates), -1).mean(axis=1)
    return f"{means.mean():.2f} ± {1.96 * means.std(ddof=1) / np.sqrt(len(means)):.2f}"


def print_rates():
    print("| Scheme | normalise | Hardening bound | As scored |\n|---|---|---|---|")
    for scheme, normalise in product(("mr", "lp-mmse"), ("average", "drop")):
        choice = {"training.scheme": scheme, "training.options.normalise": normalise}
        results = run({"run.drops": 6000, "run.batch": 100} | choice)[0]
        hardening = results["hardening_rates"]
        scored = results["rates"][:, -1].reshape(len(hardening), -1)
        print(f"| {scheme} | {normalise} | {per_ue(hardening)} | {per_ue(scored)} |", flush=True)


if __name__ == "__main__":
    wanted = sys.argv[1:] or list(SIZES)
    if not set(wanted) <= {*SIZES, "rates"}:
        sys.exit(__doc__)
    for name in wanted:
        if name == "rates":
            print_rates()
        else:
            label, settings = SIZES[name]
            _, seconds, peak = run(settings)
            print(f"{label}: {seconds:.1f} s, {peak / 1e9:.2f} GB", flush=True)

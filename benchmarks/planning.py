"""What the uplink's schemes cost in time, and what planning LSFD costs in memory and traffic.

Usage: planning.py [SCENARIO.toml]. The times are for one set-up of 400 realisations of that scenario, or of
the cell-free book's running example, on the memory back end. Each is the median of five whole commands.
"""

import math
import statistics
import sys
import tempfile

import book
import release

ONE_SETUP = {"channel.realisations": 400, "run.drops": 400, "training.scheme": "lp-mmse"}
LSFD = {"score.uplink": "true", "training.options.lsfd": "true"}
REPEATS = 5
SIZES = ((250, 100), (500, 200), (1000, 400))  # BSs and UEs, at the book's density


def print_times(scenario):
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "lp-mmse in release 0.3.0": ({}, release.unpack(folder)),
            "lp-mmse": ({}, book.AIRBED),
            "lp-mmse with LSFD and the uplink": (LSFD, book.AIRBED),
            "p-mmse with the uplink": ({"score.uplink": "true", "training.scheme": "p-mmse"}, book.AIRBED),
        }
        rounds = [
            [book.run(ONE_SETUP | settings, scenario, airbed)[1] for settings, airbed in cases.values()]
            for _ in range(REPEATS)
        ]
    times = [statistics.median(own) for own in zip(*rounds, strict=True)]
    for name, seconds in zip(cases, times, strict=True):
        print(f"{name:34} {seconds:5.1f} s, {seconds / times[0]:.2f}× the time", flush=True)


def print_sizes():
    for bs, ues in SIZES:
        network = {"network.bs": bs, "network.ues": ues, "network.area_m": round(100 * math.sqrt(bs))}
        results, seconds, peak = book.run(network | LSFD | {"channel.realisations": 1})
        sent = results["planning_bytes"][0]
        print(
            f"LSFD for {bs:,} BSs and {ues} UEs: {seconds:.0f} s, {peak / 1e9:.2f} GB of memory, "
            f"{sent / 1e6:.1f} MB of planning, {sent / bs / 1e3:.1f} kB for each BS",
            flush=True,
        )


if __name__ == "__main__":
    print_times(sys.argv[1] if sys.argv[1:] else book.EXAMPLE)
    print_sizes()

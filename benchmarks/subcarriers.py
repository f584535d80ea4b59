"""What a drop of `ota-wideband` costs on the memory back end, and how that grows with the subcarriers.

Usage: subcarriers.py. Each run has the paper's network, 20 iterations and one worker. Its time is the run's
own `wall_s`, and the median of three. Its memory is the peak of the whole command.
"""

import statistics

import book

COMMON = {"training.iterations": 20, "run.workers": 1}
NARROWBAND = {"training.scheme": "ota-residual"}
REPEATS = 3


def wideband(subcarriers):
    band = {"ofdm.subcarriers": subcarriers, "ofdm.delay_spread_ns": 100}
    return band | {"training.scheme": "ota-wideband", "training.pilot_length": 2 * subcarriers}


CASES = {
    "ota-residual, narrowband, 8 drops": (NARROWBAND, 8),
    "ota-residual, narrowband, 450 drops": (NARROWBAND, 450),
    "ota-wideband, F = 192, 8 drops": (wideband(192), 8),
    "ota-wideband, F = 1,920, 2 drops": (wideband(1920), 2),
}


def measure(settings, drops):
    """The seconds for each drop, the peak bytes, and the sum rate."""
    results, _, peak = book.run(COMMON | settings | {"run.drops": drops}, scenario=None)
    return results["wall_s"] / drops, peak, results["rates"][:, -1].sum(axis=1).mean()


if __name__ == "__main__":
    rounds = [[measure(*case) for case in CASES.values()] for _ in range(REPEATS)]
    medians = [list(map(statistics.median, zip(*own, strict=True))) for own in zip(*rounds, strict=True)]
    for name, (seconds, peak, rate) in zip(CASES, medians, strict=True):
        print(f"{name:36} {1000 * seconds:6.0f} ms a drop, {peak / 1e6:5.0f} MB, {rate:.0f} bps/Hz")
    few, many, narrow, wide = medians
    print(f"F = 192 takes {narrow[0] / few[0]:.0f}× the time of a narrowband drop in a run of as many drops,")
    print(f"and {narrow[0] / many[0]:.0f}× that of one in full batches.")
    print(f"F = 1,920 takes {wide[0] / narrow[0]:.1f}× the time of F = 192, and", end=" ")
    print(f"{(wide[1] - few[1]) / (narrow[1] - few[1]):.1f}× its memory beyond the smallest run's.")
    print("F log F would be 14.4×.")

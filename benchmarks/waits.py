"""The waits that users meet, each as a ratio in one run. docs/performance.md has the table.

Usage: waits.py [imports] [faults] [own_faults] [lsfd[=REALISATIONS]] [audit] [air] [iteration].
With no name, it measures all.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import release
from air_threads import air_times
from speed import AIRBED, airbed, iteration_ms, lean_ms, timed

MOMENTUM = Path(__file__).parents[1] / "examples/ota_momentum.py"


def compare(what, unit, pairs, ours, baseline):
    """The two take turns to go first, because the machine's speed drifts."""
    times = [
        (ours(), baseline()) if pair % 2 else tuple(reversed((baseline(), ours()))) for pair in range(pairs)
    ]
    ratios = sorted(a / b for a, b in times)
    a, b = map(statistics.median, zip(*times, strict=True))
    spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f} in {pairs} pairs"
    print(f"{what}: {a:.3g} against {b:.3g} {unit}, {statistics.median(ratios):.2f}× ({spread})", flush=True)


def imports(released):
    def seconds(scheme):
        return airbed(f"--scheme={scheme}", "--iterations=5")[0]

    with tempfile.TemporaryDirectory() as folder:
        heavy = Path(folder, "heavy.py")
        heavy.write_text(f"import matplotlib.pyplot\nimport scipy.linalg\n{MOMENTUM.read_text()}")
        compare("A scheme with large imports", "s", 9, lambda: seconds(heavy), lambda: seconds(MOMENTUM))


def losses(what, scheme, nodes):
    def seconds(options):
        sizes = f"--scheme={scheme}", "--drops=100", "--iterations=20", "--backend=memory"
        return airbed(*sizes, f"--fault=drop:{nodes}@1-,p=0.1{options}")[0]

    compare(what, "s", 9, lambda: seconds(""), lambda: seconds(",independent=false"))


def faults(released):
    losses("Independent losses", "ota-residual", "ue-*")


def own_faults(released):
    losses("A user's scheme, with independent losses at the UEs", MOMENTUM, "ue-*")
    losses("A user's scheme, with independent losses at all nodes", MOMENTUM, "*")


def lsfd(released, realisations=1):
    def seconds(command):
        scheme = "--scheme=lp-mmse", "--uplink", "--set=training.options.lsfd=true"
        sizes = "--drops=100", f"--set=channel.realisations={realisations}", "--backend=memory"
        return airbed(*scheme, *sizes, command=command)[0]

    what = f"LSFD, 100 drops in set-ups of {realisations}"
    compare(what, "s", 5, lambda: seconds(AIRBED), lambda: seconds(released))


def audit(released):
    def audit_of(scheme, folder):
        timed([*AIRBED, "run", "--fair", "--drops=10", f"--scheme={scheme}", f"--out={folder}"])
        return lambda: timed([*AIRBED, "audit", "--strict", folder])[0]

    with tempfile.TemporaryDirectory() as own, tempfile.TemporaryDirectory() as built_in:
        compare("The audit of a user's scheme", "s", 7, audit_of(MOMENTUM, own), audit_of("ota", built_in))


def air(released):
    def serial_ms(command):
        times = air_times(command, 800, 200, iterations=10)
        print(f"  {'release' if command is released else 'checkout'}: {times}")
        return times.serial

    compare("The air at 1,000 nodes", "ms", 3, lambda: serial_ms(AIRBED), lambda: serial_ms(released))


def iteration(released):
    compare("One iteration, against the lean baseline", "ms", 15, iteration_ms, lean_ms)
    compare("One iteration, against the release", "ms", 15, iteration_ms, lambda: iteration_ms(released))


def main():
    rows = {row.__name__: row for row in (imports, faults, own_faults, lsfd, audit, air, iteration)}
    asked = [word.split("=") for word in sys.argv[1:] or rows]
    if any(name not in rows for name, *_ in asked):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        released = release.unpack(folder)
        for name, *arguments in asked:
            rows[name](released, *arguments)


if __name__ == "__main__":
    main()

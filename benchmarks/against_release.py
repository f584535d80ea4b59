"""The waits that users meet, as ratios to the last release. docs/performance.md has the table.

Usage: against_release.py [lsfd[=REALISATIONS]] [air] [iteration] [reproduce[=DROPS]].
With no name, it measures all.
"""

import sys
import tempfile

import release
from air_threads import air_times
from speed import AIRBED, airbed, iteration_ms, lean_ms, timed
from waits import compare


def lsfd(released, realisations=1):
    def seconds(command):
        scheme = "--scheme=lp-mmse", "--uplink", "--set=training.options.lsfd=true"
        sizes = "--drops=100", f"--set=channel.realisations={realisations}", "--backend=memory"
        return airbed(*scheme, *sizes, command=command)[0]

    what = f"LSFD, 100 drops in set-ups of {realisations}"
    compare(what, "s", 5, lambda: seconds(AIRBED), lambda: seconds(released))


def air(released):
    def serial_ms(command):
        times = air_times(command, 800, 200, iterations=10)
        print(f"  {'release' if command is released else 'checkout'}: {times}")
        return times.serial

    compare("The air at 1,000 nodes", "ms", 3, lambda: serial_ms(AIRBED), lambda: serial_ms(released))


def iteration(released):
    compare("One iteration, against the lean baseline", "ms", 15, iteration_ms, lean_ms)
    compare("One iteration, against the release", "ms", 15, iteration_ms, lambda: iteration_ms(released))


def reproduce(released, drops=20):
    def seconds(command):
        with tempfile.TemporaryDirectory() as out:
            return timed([*command, "reproduce", f"--drops={drops}", f"--out={out}"])[0]

    compare(f"reproduce, {drops} drops", "s", 4, lambda: seconds(AIRBED), lambda: seconds(released))


def main():
    rows = {row.__name__: row for row in (lsfd, air, iteration, reproduce)}
    asked = [word.split("=") for word in sys.argv[1:] or rows]
    if any(name not in rows for name, *_ in asked):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        released = release.unpack(folder)
        for name, *arguments in asked:
            rows[name](released, *arguments)


if __name__ == "__main__":
    main()

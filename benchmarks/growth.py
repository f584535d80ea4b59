"""What ten times the input costs: faults of each kind, positions, options, hosts and a sweep's points.

Usage: growth.py [WORD ...], for the cases whose names have one of the words. Each figure is the processor
time of a whole command on the memory back end, with its report and with the start of Python.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

AIRBED = [sys.executable, "-m", "airbed"]
RUN = ["run", "s.toml", "--seed", "1", "--backend", "memory", "--workers", "1", "--out", "run"]
SCHEME = """from nodes.scheme import DL, BaseStation, Scheme
class BS(BaseStation):
    def start(self, heard):
        self.W = self.W + 1e-3
SCHEME = Scheme(name="mine", bs=BS, iteration=(DL,), options={"table": [0.5]})
"""


def faults(spec, *flags, iterations=lambda n: 50, ues=lambda n: 4):
    """`spec` is a template. `iterations` and `ues` may grow with the number of faults."""

    def case(n):
        last, K = iterations(n), ues(n)
        specs = (spec.format(n=i, ue=f"ue-{i % K}", at=1 + i % last, ms=(i + 1) / n / n) for i in range(n))
        text = f"[network]\nbs = 2\nues = {K}\n[training]\niterations = {last}\n"
        return text + "".join(f'[[fault]]\nspec = "{one}"\n' for one in specs), [[*RUN, *flags]]

    return case


def nodes(n):
    """With a position, a weight and a number of antennas for each UE."""
    points = [[i % 100, i // 100] for i in range(n)]
    network = f"[network]\nbs = 1\nue_positions = {points}\nue_antennas = {[1] * n}\n"
    training = f'[training]\niterations = 1\npilots = "random"\npilot_length = 4\nweights = {[1.0] * n}\n'
    return network + training, [RUN]


def table(n):
    Path("ues.csv").write_text("name,x,y\n" + "".join(f"u{i},{i % 100}.5,{i // 100}\n" for i in range(n)))
    text = '[network]\nbs = 1\nue_positions = "ues.csv"\n'
    return text + '[training]\niterations = 1\npilots = "random"\npilot_length = 4\n', [RUN]


def options(n):
    Path("mine.py").write_text(SCHEME)
    text = '[network]\nbs = 2\nues = 2\n[training]\nscheme = "mine.py"\niterations = 1\n'
    return text + f"options.table = {[i / 7 for i in range(n)]}\n", [RUN]


def hosts(n):
    """Only the check of the entries, since a run would need that many workers."""
    code = (
        "from airlink.names import node_names; from orchestrator.dask.placement import parse_hosts;"
        f"parse_hosts([f'w{{i}}=ue-{{i}}' for i in range({n})], node_names(1, {n}))"
    )
    return "", [[sys.executable, "-c", code]]


def points(n):
    values = ",".join(str(i / 100) for i in range(n))
    sweep = ["sweep", "s.toml", "--vary", f"channel.gain_db={values}", "--drops", "1", "--workers", "1"]
    return "[network]\nbs = 2\nues = 2\n[training]\niterations = 1\n", [sweep]


DROP = "drop:{ue}@{at},p=0.5,pattern={n}"
CASES = {  # each with its usual size
    "faults: drop": (1000, faults(DROP)),
    "faults: drop, of a share, in 20 drops": (
        1000,
        faults("drop:ue-50%@{at},p=0.01,pattern={n}", "--drops=20"),
    ),
    "faults: delay, design made once": (1000, faults("delay:{ue}@{at},ms={ms}", "--scheme=mr")),
    "faults: stale, audited": (1000, faults("delay:{ue}@{at},stale=1,pattern={n}", "--audit")),
    "faults: pause": (1000, faults("pause:{ue}@{at},after=1{n:04}")),
    "faults: restart": (1000, faults("restart:{ue}@{at},after=1{n:04}")),
    "faults: drop, one in each iteration": (1000, faults(DROP, iterations=lambda n: n)),
    "faults: partition, one in each iteration": (500, faults("partition:{ue}@{at}", iterations=lambda n: n)),
    "faults: kill, one for each UE": (
        300,
        faults(
            "kill:{ue}@{at}",
            *("--set=training.pilots=random", "--set=training.pilot_length=4"),
            iterations=lambda n: 5,
            ues=lambda n: n,
        ),
    ),
    "UEs, with lists for each": (1000, nodes),
    "UEs, from a table": (1000, table),
    "numbers in an option": (50_000, options),
    "hosts": (1000, hosts),
    "points of a sweep": (100, points),
}


def seconds(case, size):
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        text, commands = case(size)
        Path("s.toml").write_text(text)
        before = os.times()
        for words in commands:
            done = subprocess.run(
                words if words[0] == sys.executable else AIRBED + words, capture_output=True
            )
            if done.returncode:
                sys.exit(done.stderr.decode()[-2000:])
        after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


if __name__ == "__main__":
    for name, (size, case) in CASES.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            usual, tenfold = seconds(case, size), seconds(case, 10 * size)
            print(
                f"{name:42} {size:6,}: {usual:5.1f} s, ×10: {tenfold:5.1f} s, {tenfold / usual:4.1f}×",
                flush=True,
            )

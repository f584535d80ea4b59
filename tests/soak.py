"""Runs with random fault plans on real processes: `make soak`, or `make soak ARGS="--runs 20"`.

A third run on one Dask cluster, which they share, and the rest on `processes`. A fifth run under --live, and
take further faults and their end by hand. Two in seven are on subcarriers. Half have a user's score, and
some have `nr` or `estimated`.

Each must end in time, with no traceback, no NaN, no node lost and no process left. It must have the scores of
the memory back end, a data phase that agrees with its score, and an audit that passes, but for the backhaul
check where the scheme has a backhaul.
"""

import argparse
import json
import os
import random
import re
import shlex
import subprocess
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import airbed
from airlink.host.resources import cores
from airlink.host.system import ONE_THREAD
from tests.dask_rig import LOOPBACK, DaskRig
from tests.live_rig import View
from tests.support import SCHEMES, arguments_for, background, run_into, same, still_running, summary

WITH_BACKHAUL = ("backhaul", "centralized", "centralized-iterative", "p-mmse", "team-mmse-stripe")
PLANNING = ("lp-mmse", "team-mmse", "team-mmse-stripe", "p-mmse")
LIVE_ITERATIONS = 300
SCORE = """
def score(batch):
    def energy(array):
        return (abs(array) ** 2).reshape(len(batch.drop), -1).sum(axis=1)

    given = {"gains": 1e6 * energy(batch.H), "spent": energy(batch.W), "on": batch.bs_heard.sum(axis=1)}
    return given | {"heard_rates": batch.rates * batch.ue_heard}
"""


def random_fault(rng, nodes, iterations):
    who = rng.choice(
        [
            rng.choice(nodes),
            ",".join(rng.sample(nodes, 2)),
            rng.choice(["bs-*", "ue-*", "bs-50%", "ue-50%", *nodes]),
        ]
    )
    first = rng.choice([0, *range(iterations + 1)])  # planning and the start are at 0
    span = f"{first}-{rng.randint(first, iterations)}"
    loss = f"drop:{who}@{span},p={rng.choice([0.1, 0.5, 1])},direction={rng.choice(['tx', 'rx', 'both'])}"
    spread = rng.choice([f"jitter_ms={rng.randint(0, 10)}", "dist=exponential", "dist=lognormal"])
    delay = f"delay:{who}@{span},ms={rng.randint(1, 200) / 10},{spread}"
    return rng.choice(
        [
            loss,
            f"{loss},independent=false",
            delay,
            f"{delay},independent=false",
            f"delay:{who}@{span},stale={rng.randint(1, 3)}",
            f"kill:{who}@{first}",
            f"restart:{who}@{first},after={rng.randint(1, 4)}",
            f"pause:{who}@{span}",
            f"pause:{who}@{first},ms={rng.randint(1, 50)}",
            f"partition:{who}@{span}",
        ]
    )


def steer(view, rng, nodes):
    """Faults at whatever moment they arrive, some of them for after the stop."""
    for _ in range(rng.randint(1, 5)):
        spec = random_fault(rng, nodes, LIVE_ITERATIONS)
        view.control(rng.choice(["pause", "step", "resume", "resume"]))
        time.sleep(rng.random() / 5)
        with view.open(
            "/api/faults", {"spec": re.sub("@[^,]*", "", spec) if rng.random() < 0.8 else spec}
        ) as answer:
            assert answer.status == 200 or re.search(b"at the earliest|given twice", answer.read()), spec
    view.reach((view.control("resume")["iteration"] or 0) + rng.randint(1, 5))
    view.control("stop")


def trial(seed, folder, backend=()):
    """One run. Returns its status, and raises AssertionError with its command if anything is amiss."""
    rng = random.Random(seed)
    size = {"bs": rng.randint(2, 6), "ues": rng.randint(1, 4), "iterations": rng.randint(4, 12)}
    size |= {"drops": rng.randint(1, 3), "seed": seed, "scheme": rng.choice(SCHEMES[:2] + SCHEMES)}
    uplink = seed % 2 == 1
    if seed % 4 == 3:
        size |= {"scheme": rng.choice(PLANNING), "drops": 3 * rng.randint(1, 2)}
    if seed % 7 == 0 and size["scheme"] in SCHEMES:
        size["scheme"] = "ota-wideband"
    live = seed % 5 == 4
    planning = size["scheme"] in PLANNING
    backhaul = size["scheme"] in WITH_BACKHAUL
    nodes = (
        [f"bs-{b}" for b in range(size["bs"])]
        + [f"ue-{k}" for k in range(size["ues"])]
        + ["cpu"] * (backhaul or planning)
    )
    faults = [random_fault(rng, nodes, size["iterations"]) for _ in range(rng.randint(1, 5))]
    faults = list(dict.fromkeys(faults))
    sets = {"run.deadline_ms": 10, "training.power_scaling": rng.choice(["statistical", "strict"])}
    sets |= {"training.csi": rng.choice(["estimated", "estimated", "perfect"]), "data.symbols": 50}
    sets |= {"channel.speed_kmh": rng.choice([0, 0, 60]), "score.uplink": uplink}
    sets |= {"channel.realisations": 3} if planning and not live else {}
    size |= {"drops": 1, "iterations": LIVE_ITERATIONS} if live else {}
    sets |= {"training.options.lsfd": True} if size["scheme"] == "lp-mmse" else {}
    if seed % 7 < 2:
        sets |= {"ofdm.subcarriers": rng.choice([1, 4, 7, 12]), "ofdm.delay_spread_ns": rng.choice([0, 300])}
        sets |= {"radio.bs_clock_error_ns": rng.choice([0, 100])}
        sets |= {"data.symbols": 50 * sets["ofdm.subcarriers"]}
        sets |= {"training.csi": "estimated"} if sets["ofdm.subcarriers"] > 1 else {}
    if off_frequency := seed % 11 < 4:
        sets |= {f"radio.{role}_frequency_error_ppb": rng.choice([0, 2, 10]) for role in ("bs", "ue")}
    (folder / "mine.py").write_text(SCORE)
    still = not (sets["channel.speed_kmh"] or "ofdm.subcarriers" in sets or off_frequency)
    chances = {str(folder / "mine.py"): 0.5, "nr": 0.3, "estimated": 0.8 * (uplink and still)}
    scores = [score for score, chance in chances.items() if rng.random() < chance]
    sets |= {"network.ue_antennas": 1} if "estimated" in scores else {}

    arguments = [*arguments_for(sets, faults, **size), "--batch=2", "--audit", "--out=."]
    arguments += [f"--score={score}" for score in scores]
    arguments += [*backend, *(("--live", "--port=0", "--pace=20") if live else ())]
    command = f"seed {seed}: airbed run {shlex.join(arguments)}"
    with background("run", *arguments, cwd=folder) as run:
        if live:
            steer(View(run.stdout), rng, nodes)
        output = run.communicate(timeout=120)[0]
    assert run.returncode in (0, int(backhaul)) and "Traceback" not in output, f"{command}\n{output}"
    assert not still_running(in_session(run.pid)), command
    assert not any("Traceback" in log.read_text() for log in folder.glob("logs/*.log")), command
    with np.load(folder / "results.npz") as results:
        assert all(np.isfinite(array).all() for array in results.values()), command
        for link in ("", "uplink_")[: 1 + uplink]:
            same(np.log2(1 + results[f"{link}data_sinr_computed"]), results[f"{link}rates"][:, -1])
    assert summary(folder)["status"] != "failed", command
    checks = {
        check["name"]: check["verdict"] for check in json.loads((folder / "audit.json").read_text())["checks"]
    }
    assert all(checks[name] == "pass" for name in ("Recording", "Schedule", "Inbox", "Replay")), (
        f"{command}\n{output}"
    )
    assert checks.get("Planning") == ("pass" if planning else None), f"{command}\n{output}"
    assert backhaul or checks["Backhaul"] == "pass", command
    assert ("placement" in summary(folder)) == bool(backend), command
    if live:
        stored = airbed.load(folder).scenario
        faults = stored.fault
        size["iterations"] = stored.training.iterations
        sets["training.every_iteration"] = True
    try:
        run_into(folder / "memory", sets | {"score.extra": scores or None}, faults, batch=1, **size)
        for name, array in airbed.load(folder / "memory").scores.items():
            same(airbed.load(folder).scores[name], array)
        same(airbed.load(folder).elapsed_s, airbed.load(folder / "memory").elapsed_s)
    except AssertionError as error:
        raise AssertionError(f"{command}\n{error}") from None
    return summary(folder)["status"]


def outcome(cluster_options, seed):
    """The run's back end and status."""
    backend = cluster_options if seed % 3 == 2 else ()
    with tempfile.TemporaryDirectory() as folder:
        try:
            return f"{'cluster' if backend else 'processes'} {trial(seed, Path(folder), backend)}"
        except (AssertionError, subprocess.TimeoutExpired) as error:
            print(error, flush=True)
            return "FAILED"


def in_session(leader):
    for process in psutil.process_iter():
        with suppress(ProcessLookupError):
            if os.getsid(process.pid) == leader:
                yield process


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first run's seed")
    parser.add_argument("--jobs", type=int, default=cores() + 1, help="how many run at once")
    args = parser.parse_args()
    ended = Counter()
    os.environ.update(ONE_THREAD)
    with ExitStack() as stack:
        rig = DaskRig(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        rig.add_workers(LOOPBACK, LOOPBACK)
        pool = ProcessPoolExecutor(args.jobs)
        stack.callback(pool.shutdown, cancel_futures=True)
        for result in pool.map(partial(outcome, rig.options), range(args.first, args.first + args.runs)):
            ended[result] += 1
            if ended.total() % 20 == 0 or ended.total() == args.runs:
                print(f"{ended.total()} runs: {dict(sorted(ended.items()))}", flush=True)
        if left := rig.offspring():
            raise SystemExit(f"Processes are left on the workers: {left}")
    raise SystemExit(bool(ended["FAILED"]))


if __name__ == "__main__":
    main()

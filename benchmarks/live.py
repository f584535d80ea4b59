"""What the live view costs: unpaced runs with one viewer, and runs without --live, in turn. Then its memory.

The viewer reads every event. With --browser it is headless Chromium, which draws the page on the same cores.
"""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

AIRBED = [sys.executable, "-P", "-m", "airbed"]
LIVE = ("--live", "--port=0", "--pace=0")
PAIRS = 11
ITERATIONS = {"processes": 200, "memory": 1000}


def events_of(url):
    with urllib.request.urlopen(url.replace("/?", "/api/events?"), timeout=60) as events:
        for line in events:
            if line.startswith(b"data:"):
                yield json.loads(line.removeprefix(b"data:"))


def read_events(url):
    for _ in events_of(url):
        pass


@contextmanager
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()

        def watch(url):
            page.goto(url)
            page.locator("#ending:visible").wait_for(timeout=300_000)
            page.goto("about:blank")

        yield watch


def iteration_ms(backend, watch):
    """By the clock, over the second half of the run. So it counts what happens between iterations too."""
    count = ITERATIONS[backend]
    with tempfile.TemporaryDirectory() as out:
        command = [*AIRBED, "run", "--seed=1", f"--iterations={2 * count}", f"--backend={backend}"]
        command += [f"--out={out}", *(LIVE if watch else ())]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as run:
            if watch:
                watch(run.stdout.readline().split()[-1])
            run.communicate(timeout=600)
        events = map(json.loads, Path(out, "events.jsonl").read_text().splitlines())
        scored = {event["iteration"]: event["t"] for event in events if "iteration" in event}
    return 1000 * (scored[2 * count] - scored[count]) / count


def memory():
    """In MB, of the command and of the page's server, at the first event past each of these iterations."""
    marks = [500, 10_000]
    with tempfile.TemporaryDirectory() as out:
        command = [
            *AIRBED,
            "run",
            "--seed=1",
            "--iterations=10500",
            "--backend=memory",
            *LIVE,
            f"--out={out}",
        ]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as run:
            for event in events_of(run.stdout.readline().split()[-1]):
                if marks and (event["state"]["iteration"] or 0) >= marks[0]:
                    own = psutil.Process(run.pid)
                    sizes = (f"{one.memory_info().rss / 1e6:.1f} MB" for one in (own, *own.children()))
                    print(
                        f"After {marks.pop(0):,} iterations, the run and its server have", " and ".join(sizes)
                    )
            run.communicate(timeout=600)


def main():
    with ExitStack() as stack:
        watch = stack.enter_context(browser()) if "--browser" in sys.argv else read_events
        for backend in ITERATIONS:
            times = {watch: [], None: []}
            for pair in range(PAIRS):
                for viewer in list(times)[:: 1 if pair % 2 else -1]:
                    times[viewer].append(iteration_ms(backend, viewer))
            ratio = statistics.median(a / b for a, b in zip(*times.values(), strict=True))
            live, plain = map(statistics.median, times.values())
            print(
                f"{backend:10} {live:6.2f} ms with it, {plain:6.2f} ms without: {ratio:.2f}× the time",
                flush=True,
            )
    memory()


if __name__ == "__main__":
    main()

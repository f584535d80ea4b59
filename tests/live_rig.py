"""A run under --live, and a program's way to its routes."""

import http.client
import json
import re
from contextlib import closing, contextmanager

import airbed
from airbed.config.request import Request
from airbed.config.scenario_io import load_scenario
from airbed.running import lifecycle
from tests.support import background, same, wait_for

ADDRESS = re.compile(r"Live view: (\S+\?token=(\w+))$")
PORT = re.compile(r"(?:Live view:|must lead to) http://127\.0\.0\.1:(\d+)/")
TINY = ("--bs=4", "--ues=3", "--seed=7")
SLEEPER = """
import time

from nodes.scheme import Scheme
from nodes.schemes import ota


class BS(ota.SCHEME.bs):
    def update(self, heard):
        time.sleep(1 if self.index == 2 else 0)
        super().update(heard)


SCHEME = Scheme(**vars(ota.SCHEME) | dict(name="sleeper", bs=BS))
"""


class View:
    def __init__(self, lines):
        """It reads the run's output up to the address."""
        said = []
        for line in lines:
            said.append(line)
            if found := ADDRESS.search(line):
                self.url, self.token = found.groups()
                self.port = int(PORT.search("".join(said))[1])
                return
        raise AssertionError("".join(said))

    @contextmanager
    def open(self, route, body=None, **headers):
        """A header of None is left out. A body that is not bytes goes as JSON."""
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        data = json.dumps(body).encode() if isinstance(body, dict | list) else body
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            sent = {name: value for name, value in headers.items() if value is not None}
            connection.request("GET" if body is None else "POST", route, data, sent)
            yield connection.getresponse()

    def ask(self, route, body=None, status=200, **headers):
        with self.open(route, body, **headers) as response:
            answer = json.loads(response.read())
        assert response.status == status, answer
        return answer

    def state(self):
        return self.ask("/api/state")

    def control(self, action):
        return self.ask("/api/control", {"action": action})

    def fault(self, spec):
        """As it is stored."""
        return self.ask("/api/faults", {"spec": spec})["spec"]

    def reach(self, iteration):
        return wait_for(
            lambda: (now := self.state())["iteration"] is not None and now["iteration"] >= iteration and now
        )

    def advance(self, count):
        """By steps, from a pause."""
        goal = self.state()["iteration"] + count
        for _ in range(count):
            self.control("step")
        return self.reach(goal)

    def hold(self):
        """Pause, once an iteration has been scored."""
        self.reach(0)
        self.control("pause")
        return wait_for(lambda: (now := self.state())["status"] == "paused" and now)


def read_events(response):
    return (json.loads(line.removeprefix(b"data:")) for line in response if line.startswith(b"data:"))


@contextmanager
def live(*arguments, cwd):
    """The run's folder is `run`."""
    with background("run", "--live", "--port=0", "--out=run", *arguments, cwd=cwd) as process:
        view = View(process.stdout)
        view.process = process
        yield view


def repeats(folder):
    """Hold the run against its own scenario, on the memory back end. Returns its result."""
    again = folder.with_name(f"{folder.name}-again")
    keys = {"run.backend": "memory", "run.record": False}
    scenario = load_scenario(folder / "scenario.toml", keys)
    scenario.run.scheduler = None
    lifecycle.run(scenario, Request(out=again, quiet=True, bare=True))
    result, repeated = airbed.load(folder), airbed.load(again)
    assert result.scores.keys() == repeated.scores.keys() and result.bill == repeated.bill
    for name, array in repeated.scores.items():
        same(result.scores[name], array)
    return result

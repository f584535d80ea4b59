"""A real Dask scheduler and workers, started with Dask's own commands as a user would."""

import json
import re
import subprocess
import sys

import psutil

from tests.recipes_rig import dask_words
from tests.support import still_running, wait_for

PRIVATE = "--no-dashboard", "--dashboard-address=127.0.0.1:0"


class DaskRig:
    """`prefix` is a command to run a process under, such as `env` or `ip netns exec`.

    The cluster has no TLS, unless `recipe` is a heading of the manual. It then runs that section's commands,
    and every `prefix` must lead to the manual's keys.
    """

    def __init__(self, folder, stack, host="127.0.0.1", prefix=(), recipe=None):
        self._folder = folder
        self._recipe = recipe
        self._stack = stack
        self.workers = {}
        contact = folder / "scheduler.json"
        command = dask_words(recipe, "scheduler") if recipe else ["scheduler", "--port=0", *PRIVATE]
        self.scheduler, _ = self._start([*command, f"--scheduler-file={contact}"], host, prefix)
        self.address = json.loads(wait_for(lambda: contact.exists() and contact.read_text()))["address"]
        self.options = "--backend=cluster", f"--scheduler={self.address}"

    def add_workers(self, *places):
        """One for each (host, prefix, *options). Returns their addresses, when all have joined."""
        command = dask_words(self._recipe, "worker") if self._recipe else ["worker", self.address, *PRIVATE]
        command += ["--no-nanny", "--nworkers=1", "--nthreads=1", f"--local-directory={self._folder}"]
        addresses = []
        started = [self._start([*command, *options], host, prefix) for host, prefix, *options in places]
        for process, log in started:
            wait_for(lambda log=log: "Registered to" in log.read_text())
            addresses.append(re.search(r"Start worker at: +(\S+)", log.read_text())[1])
            self.workers[addresses[-1]] = process
        return addresses

    def kill(self, address):
        process = self.workers.pop(address)
        process.kill()
        process.wait(30)

    def output(self):
        """All that the scheduler and the workers have printed."""
        return "".join(log.read_text() for log in self._folder.glob("dask-*.log"))

    def offspring(self, *addresses):
        """Every process that these workers, or else all, have started, and that is still there."""
        return still_running(
            child
            for address in addresses or self.workers
            for child in psutil.Process(self.workers[address].pid).children(recursive=True)
        )

    def _start(self, arguments, host, prefix):
        log = self._folder / f"dask-{len(list(self._folder.glob('dask-*.log')))}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [*prefix, sys.executable, "-P", "-m", "dask", *arguments, f"--host={host}"],
                cwd=self._folder,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self._stack.callback(process.wait, 30)
        self._stack.callback(process.kill)
        return process, log


LOOPBACK = ("127.0.0.1", ())

"""One network across four hosts made as network namespaces, with delay and partitions between them."""

import os
import re
import shutil
import subprocess
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from airbed.audit import audit_run
from tests.dask_rig import DaskRig
from tests.support import (
    SMALL,
    airbed,
    background,
    events,
    finish,
    hosts_of,
    rates,
    rates_of,
    require,
    run_into,
    same,
    still_running,
    summary,
    wait_for,
)

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("namespaces")]

ROLES = {"hub": "air", "desk": "orchestrator,ue-*", "near": "bs-0..12", "far": "bs-13..24"}
DELAY_MS = 15  # each way, to the far host
PAPER = {"bs": 25, "ues": 16}


class Hosts:
    """Each host has one link to a bridge, which is in a namespace too: the machine's own is untouched."""

    def __init__(self, folder, stack):
        self.folder = folder
        self._stack = stack
        for name in ("lan", *ROLES):
            subprocess.run(["ip", "netns", "add", self.space(name)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self.space(name)], check=True)
        self.ip("lan", "link add switch type bridge", "link set switch up")
        for number, name in enumerate(ROLES, 1):
            self.ip("lan", f"link add to-{name} type veth peer name eth0 netns {self.space(name)}")
            self.ip("lan", f"link set to-{name} master switch up")
            self.ip(name, f"address add 10.99.0.{number}/24 dev eth0", "link set eth0 up", "link set lo up")
        self.delay("far")

    def space(self, name):
        return f"airbed-{os.getpid()}-{name}"

    def ip(self, name, *commands):
        for command in commands:
            subprocess.run(["ip", "-n", self.space(name), *command.split()], check=True)

    def place(self, name):
        """A host's address, and the command that runs another there."""
        return f"10.99.0.{list(ROLES).index(name) + 1}", ("ip", "netns", "exec", self.space(name))

    def dask(self):
        """A scheduler on the hub, and a worker on each other host: desk, near and far."""
        rig = DaskRig(self.folder, self._stack, *self.place("hub"))
        rig.add_workers(*((*self.place(name), f"--name={name}") for name in list(ROLES)[1:]))
        return rig

    def start(self, name, *arguments, **options):
        prefix = self.place(name)[1]
        return self._stack.enter_context(background(*arguments, cwd=self.folder, prefix=prefix, **options))

    def delay(self, name):
        """Put a VDE wire filter into the host's link, since not every kernel has netem."""
        self.ip("lan", "tuntap add tap-a mode tap", "tuntap add tap-b mode tap", "link add side type bridge")
        self.ip("lan", f"link set to-{name} master side", "link set tap-a master side up")
        self.ip("lan", "link set tap-b master switch up", "link set side up")
        keep_open = os.pipe()
        hub = self.folder / "vde"
        for end in keep_open:
            self._stack.callback(os.close, end)
        for command in (
            ["vde_switch", "--hub", "--tap", "tap-a", "--sock", hub],
            ["wirefilter", "-v", f"{hub}:tap://tap-b", "-d", f"{DELAY_MS}+2"],
        ):
            process = subprocess.Popen(
                ["ip", "netns", "exec", self.space("lan"), *command],
                stdin=keep_open[0],
                stdout=subprocess.DEVNULL,
            )
            self._stack.callback(process.wait, 10)
            self._stack.callback(process.kill)
            wait_for((hub / "ctl").exists)

    def firewall(self, rules):
        subprocess.run(["ip", "netns", "exec", self.space("near"), "nft", rules], check=True)

    def cut(self):
        chain = "chain {0} {{ type filter hook {0} priority 0; policy drop; }};"
        self.firewall(f"table inet cut {{ {chain.format('input')} {chain.format('output')} }}")

    def heal(self):
        self.firewall("delete table inet cut")

    def run(self, *options, size=(), placed=ROLES):
        airbed("keys", *size, *(f"--host={name}={roles}" for name, roles in placed.items()), cwd=self.folder)
        options = *size, *options
        air = "--air=10.99.0.1:5750"
        roles = [self.start(name, "node", f"--keys=keys/{name}", air) for name in ("far", "near", "desk")]
        roles.append(
            self.start("desk", "orchestrate", "--keys=keys/desk", air, "--seed=7", "--out=run", *options)
        )
        return [*roles, self.start("hub", "air", "--keys=keys/hub", "--bind=10.99.0.1:5750")]


@pytest.fixture
def hosts(tmp_path):
    tools = all(map(shutil.which, ("ip", "nft", "vde_switch", "wirefilter")))
    require(os.geteuid() == 0 and tools, "root, iproute2, nftables, vde-switch and vde-wirefilter")
    with ExitStack() as stack:
        yield Hosts(tmp_path, stack)


def assert_named_for_its_link(folder, output, host):
    assert re.search(rf"Slowest host +{re.escape(host)}: .* on the wire there", output), output
    timing = summary(folder)["timing"]
    for name, node in timing["nodes"].items():
        if node["host"] == host:  # a BS has a round trip in each iteration, and a UE two
            assert node["wire_ms"] / timing["iterations"] > 2 * (DELAY_MS - 2) * 0.8, name


def test_the_host_behind_the_slow_link_is_named_among_roles_started_by_hand(hosts):
    placed = ROLES | {"near": "bs-0..1", "far": "bs-2..3"}
    *nodes, orchestrator, air = hosts.run("--iterations=30", size=SMALL[:4], placed=placed)
    output = finish(orchestrator)
    for process in (*nodes, air):
        finish(process)
    found = hosts_of(hosts.folder / "run")
    assert [found[node] for node in ("ue-0", "bs-0", "bs-3")] == ["10.99.0.2", "10.99.0.3", "10.99.0.4"]
    assert_named_for_its_link(hosts.folder / "run", output, "10.99.0.4")


def test_the_worker_behind_the_slow_link_is_named(hosts):
    rig = hosts.dask()
    desk, near, far = rig.workers
    options = "--iterations=30", "--host=10.99.0.4=bs-0,ue-0", "--host=near=bs-1..2", "--out=run"
    output = finish(hosts.start("hub", "run", *rig.options, *SMALL, *options))
    placement = summary(hosts.folder / "run")["placement"]
    assert list(placement.values()) == [far, near, near, desk, far, desk, desk]
    assert_named_for_its_link(hosts.folder / "run", output, f"far ({far})")


def test_delay_and_a_short_partition_change_only_the_time(hosts):
    roles = hosts.run("--iterations=50", "--drops=2")
    folder = hosts.folder / "run"
    wait_for(lambda: len(events(folder, "phase")) > 20)
    hosts.cut()
    subprocess.run(["sleep", "2"], check=True)
    hosts.heal()
    for process in roles:
        finish(process)
    assert summary(folder)["status"] == "ok"
    times = [event["ms"] for event in events(folder, "phase") if event["phase"] == "dl"]
    assert min(times) > 2 * (DELAY_MS - 2) and max(event["ms"] for event in events(folder, "phase")) > 1500
    same(rates(folder), rates_of(**PAPER, iterations=50, drops=2))


def test_a_partition_past_the_deadline_is_missed_and_healed(hosts):
    options = "--iterations=100", "--record", "--set=run.realtime=true", "--set=run.deadline_ms=1000"
    roles = hosts.run(*options)
    folder = hosts.folder / "run"
    wait_for(lambda: len(events(folder, "phase")) > 20)
    hosts.cut()
    wait_for(lambda: len(events(folder, "miss")) >= 3 * 13)
    hosts.heal()
    for process in roles:
        finish(process)
    missed = [one for one in summary(folder)["incidents"] if one["what"] == "miss"]
    assert {one["node"] for one in missed} >= {f"bs-{b}" for b in range(13)}
    curve = rates(folder)[0].sum(axis=1)
    assert np.isfinite(curve).all() and curve[7:].min() < 0.7 * curve[-1]
    assert summary(folder)["status"] == "degraded" and audit_run(folder).passed


def test_one_command_runs_the_network_on_the_workers_of_three_hosts(hosts):
    rig = hosts.dask()
    folder = hosts.folder / "run"
    faults = ["restart:bs-2@2,after=2", "pause:ue-*@5-5", "drop:bs-*@1-8,p=0.2,independent=true"]
    options = "--seed=7", "--iterations=10", "--drops=2", "--audit", "--out=run"
    run = hosts.start("hub", "run", *rig.options, *options, *(f"--fault={fault}" for fault in faults))
    finish(run)
    run_into(hosts.folder / "memory", faults=faults, **PAPER, iterations=10, drops=2)
    same(rates(folder), rates(hosts.folder / "memory"))
    placement = summary(folder)["placement"]
    assert sorted(map(list(placement.values()).count, rig.workers)) == [13, 14, 14]
    assert min(event["ms"] for event in events(folder, "phase") if event["phase"] == "dl") > 2 * (
        DELAY_MS - 2
    )
    assert "listens on tcp://10.99.0.1:" in (folder / "logs/air.log").read_text()
    assert all(f"{node} has joined" in (folder / f"logs/{node}.log").read_text() for node in placement)
    assert not rig.offspring()

    output = finish(hosts.start("hub", "run", *rig.options, *SMALL, "--set=run.air_address=127.0.0.1"), 1)
    assert f"The worker desk ({min(rig.workers)}) cannot reach the air at 127.0.0.1:" in output
    assert "one of 3 such workers" in output and "Set run.air_address" in output


def test_a_dead_worker_takes_its_nodes_and_a_dead_command_takes_all(hosts):
    rig = hosts.dask()
    folder = hosts.folder / "run"
    near = list(rig.workers)[1]
    faults = "--fault=pause:ue-2@2,ms=3000", "--fault=restart:bs-0..1@6,after=1"  # one has nowhere to return
    run = hosts.start("hub", "run", *rig.options, *SMALL, *faults, "--out=run")
    wait_for(lambda: events(folder, "fault"))
    wait_for((folder / "logs/bs-1.log").exists)
    doomed = psutil.Process(rig.workers[near].pid).children(recursive=True)
    rig.kill(near)
    assert f"bs-1 was on the worker near ({near}), which has died" in finish(run, 1)
    assert len(doomed) == 4 and not still_running(doomed)
    assert summary(folder)["status"] == "failed" and not (folder / "results.npz").exists()
    theirs = {node for node, worker in summary(folder)["placement"].items() if worker == near}
    assert {event["node"] for event in events(folder, "lost")} == theirs == {"bs-1", "ue-0"}
    log = (folder / "logs/bs-1.log").read_text()
    assert "bs-1 has joined" in log and f"its worker near ({near}) has died" in log

    endless = "--iterations=100000", "--fault=pause:bs-1@1-100000", "--out=endless"
    run = hosts.start("hub", "run", *rig.options, *SMALL, *endless)
    wait_for(lambda: events(hosts.folder / "endless", "fault"))
    family = [*rig.offspring(), *psutil.Process(run.pid).children()]
    assert len(family) == 7 + 2 * 2 + 1  # the nodes, their spawners with a broker each, and the air
    run.kill()
    wait_for(lambda: not still_running(family), 20)
    assert all(worker.poll() is None for worker in rig.workers.values())

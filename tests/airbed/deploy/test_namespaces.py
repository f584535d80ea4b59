"""One network across four hosts made as network namespaces, with delay and partitions between them."""

import base64
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from airbed.audit import audit_run
from tests.dask_rig import DaskRig
from tests.recipes_rig import KEY_FILE, KEYS, blocks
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
NAMES = "10.99.0.1 hub\n10.99.0.2 desk\n10.99.0.3 near left\n10.99.0.4 far right\n127.0.0.1 localhost\n"
# Each host has its own name, and its own disk at the user's home folder. Root's is never looked at.
AS_HOST = """
cd "$1" && hostname "$2" && mount --bind "homes/$2" home && mount --bind hosts /etc/hosts &&
mount --bind passwd /etc/passwd && cd - >/dev/null && export HOME="$1/home" && shift 2 && exec "$@"
"""
SSHD = "Port 22", "UsePAM no", "StrictModes no", "PasswordAuthentication no", "PidFile none"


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
            (folder / "homes" / name).mkdir(parents=True)
        self.delay("far")
        (folder / "home").mkdir()
        (folder / "hosts").write_text(NAMES)
        user = f"user:*:0:0::{folder / 'home'}:/bin/bash\n"
        (folder / "passwd").write_text(user + Path("/etc/passwd").read_text())

    def space(self, name):
        return f"airbed-{os.getpid()}-{name}"

    def ip(self, name, *commands):
        for command in commands:
            subprocess.run(["ip", "-n", self.space(name), *command.split()], check=True)

    def place(self, name):
        """A host's address, and the command that runs another there."""
        own = "unshare", "--mount", "--uts", "sh", "-c", AS_HOST, "sh", str(self.folder), name
        return f"10.99.0.{list(ROLES).index(name) + 1}", ("ip", "netns", "exec", self.space(name), *own)

    def shell(self, name, script):
        path = f"PATH={Path(sys.executable).parent}:{os.environ['PATH']}"
        shell = self.start(name, script, command=["env", "-u", "SSH_AUTH_SOCK", path, "bash", "-euc"])
        self._stack.callback(self._clear)  # its children would hold its output open
        return shell

    def processes(self):
        """All that run on the hosts."""
        asked = (["ip", "netns", "pids", self.space(name)] for name in ROLES)
        found = []
        for pid in " ".join(subprocess.check_output(one, text=True) for one in asked).split():
            with suppress(psutil.NoSuchProcess):
                found.append(psutil.Process(int(pid)))
        return still_running(found)

    def _clear(self):
        """Kill what a failed test has left on the hosts."""
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def ssh(self):
        """An sshd on hub, left and right, to which the user on hub can log in. Gives their processes."""
        own = self.folder / "homes/hub/.ssh"
        own.mkdir()
        servers, known = [], []
        user = ssh_key(own / "id_ed25519")
        (self.folder / "authorized").write_text(user)
        for name, alias in (("hub", "hub"), ("near", "left"), ("far", "right")):
            key = self.folder / f"{name}.key"
            known.append(f"{alias} {ssh_key(key)}")
            settings = *SSHD, f"HostKey {key}", f"AuthorizedKeysFile {self.folder / 'authorized'}"
            sshd = shlex.join(["/usr/sbin/sshd", "-De", "-f/dev/null", *(f"-o{one}" for one in settings)])
            servers.append(self.shell(name, f"mount -t tmpfs run /run; mkdir /run/sshd; exec {sshd}"))
            assert "Server listening" in servers[-1].stdout.readline()
        (own / "known_hosts").write_text("".join(known))
        return {psutil.Process(server.pid) for server in servers}

    def dask(self, recipe="One network across machines"):
        """The manual's scheduler on the hub, and its worker on each other host: desk, near and far."""
        finish(self.shell("hub", blocks(KEYS)[0]))
        for name in list(ROLES)[1:]:
            shutil.copytree(self.folder / "homes/hub/.config", self.folder / "homes" / name / ".config")
        rig = DaskRig(self.folder, self._stack, *self.place("hub"), recipe)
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


def ssh_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return Path(f"{path}.pub").read_text()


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
    rig = hosts.dask("One study across machines")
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


# A stranger's view of each HOST:PORT: what a web client gets, and whether Dask answers, with or without TLS.
STRANGER = """
import asyncio, json, ssl, sys, urllib.request
from distributed import Security, rpc
from distributed.comm import CommClosedError

async def answers(address, context):
    if context:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE  # so a refusal is the server's
    try:
        async with rpc(address, connection_args={"ssl_context": context}) as server:
            return bool(await asyncio.wait_for(server.identity(), 10))
    except CommClosedError:
        return False

async def view(place):
    try:
        web = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return json.load(web.open(f"http://{place}/sitemap.json", timeout=10))["paths"]
    except OSError:
        tries = [("tcp", None), ("tls", ssl.create_default_context()), ("tls", other)]
        return any([await answers(f"{scheme}://{place}", context) for scheme, context in tries])

other = Security.temporary().get_connection_args("client")["ssl_context"]
print(json.dumps([asyncio.run(view(place)) for place in sys.argv[1:]]))
"""


def ports(hosts, others):
    """Each HOST:PORT on which something listens, but for those of the `others`."""
    for name in ROLES:
        address, prefix = hosts.place(name)
        for line in subprocess.check_output([*prefix, "ss", "-Hltnp4"], text=True).splitlines():
            if not any(f"pid={other.pid}," in line for other in others):
                yield f"{address}:{line.split()[3].rpartition(':')[2]}"


def test_the_recipe_for_three_machines_and_ssh(hosts):
    require(shutil.which("ssh") and Path("/usr/sbin/sshd").exists(), "openssh-client and openssh-server")
    servers = hosts.ssh()
    script, commands = blocks("Three machines and SSH")
    network, study = (line.partition("#")[0] for line in commands.splitlines())
    (hosts.folder / "lab.py").write_text(script)
    (hosts.folder / "homes/far/airbed").mkdir()  # as a checkout would be
    small = shlex.join([*SMALL, "--drops=3", "--batch=1"])

    def refusal():
        lab = hosts.shell("hub", f"{network} {small} --out=never")
        output = lab.communicate(timeout=60)[0]
        assert lab.returncode == 1
        assert not (hosts.folder / "never").exists()
        wait_for(lambda: {*hosts.processes()} == servers, 20)
        return output

    assert "Worker failed to start" in refusal()  # there are no keys yet
    finish(hosts.shell("hub", "".join(blocks(KEYS))))
    known = hosts.folder / "homes/hub/.ssh/known_hosts"
    known.rename(hosts.folder / "known")
    assert "Host key is not trusted" in refusal()
    (hosts.folder / "known").rename(known)
    keys = list(hosts.folder.glob(f"homes/*/{KEY_FILE}"))
    assert [key.stat().st_mode & 0o777 for key in keys] == [0o600] * 3

    folder = hosts.folder / "network"
    lab = hosts.shell("hub", f"{network} {small} --out=network")
    wait_for(lambda: events(folder, "phase") or lab.poll() is not None)
    (command,) = [one for one in hosts.processes() if "--scheduler" in one.cmdline()]
    command.suspend()
    nodes = [one for one in hosts.processes() if re.match("airbed (bs|ue)-", one.name())]
    assert len(nodes) == 7
    inherited = {name for node in nodes for name in node.environ()}
    assert "SSH_CONNECTION" in inherited
    assert not [name for name in inherited if name.startswith("DASK_")]
    secret = keys[0].read_text().splitlines()[2]
    assert not [one for one in hosts.processes() if secret in shown_by(one)]
    listening = ports(hosts, [*servers, *command.children()])  # the air has keys of its own
    views = finish(hosts.start("desk", *listening, command=[sys.executable, "-c", STRANGER]))
    views = json.loads(views.splitlines()[-1])
    assert views.count(False) == 1 + 3 + 3  # the scheduler, the nannies and the workers
    assert [view for view in views if view is not False] == [["/sitemap.json"]] * (1 + 3)
    stranger = hosts.start("desk", "run", *SMALL, "--backend=dask", "--scheduler", command.cmdline()[-1])
    assert "needs TLS keys" in finish(stranger, 2)
    command.resume()
    finish(lab)
    same(rates(folder), rates_of(drops=3))
    machines = {worker.rpartition(":")[0] for worker in summary(folder)["placement"].values()}
    assert machines == {f"tls://10.99.0.{number}" for number in (1, 3, 4)}
    wait_for(lambda: {*hosts.processes()} == servers, 20)

    finish(hosts.shell("hub", f"{study} {small} --out=study"))
    same(rates(hosts.folder / "study"), rates_of(drops=3))
    wait_for(lambda: {*hosts.processes()} == servers, 20)


def shown_by(process):
    """Its command line and environment, with the settings that `SSHCluster` has encoded there."""
    environment = process.environ()
    settings = base64.urlsafe_b64decode(environment.get("DASK_INTERNAL_INHERIT_CONFIG", ""))
    return f"{process.cmdline()} {environment} {settings}"

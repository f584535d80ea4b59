"""`airbed keys`, `air`, `node` and `orchestrate`, as separate commands on loopback."""

import os
import re
import signal
import socket
import sys
import time
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from tests.live_rig import View, read_events, repeats
from tests.support import (
    ROOT,
    SMALL,
    background,
    command,
    events,
    finish,
    gaussian,
    hosts_of,
    rates,
    rates_of,
    same,
    summary,
    wait_for,
)

HOSTS = "--host", "hub=air,orchestrator", "--host", "left=bs-0..1,ue-*", "--host", "right=bs-2..3"


class Site:
    def __init__(self, folder, stack):
        self.folder = folder
        self._stack = stack
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.address = f"127.0.0.1:{probe.getsockname()[1]}"
        command("keys", *SMALL[:4], *HOSTS, cwd=folder)

    def start(self, *arguments, **options):
        return self._stack.enter_context(background(*arguments, cwd=self.folder, **options))

    def air(self, *extra):
        return self.start("air", "--keys", "keys/hub", "--bind", self.address, *extra)

    def nodes(self, host, *extra, **options):
        return self.start("node", "--keys", f"keys/{host}", "--air", self.address, *extra, **options)

    def orchestrate(self, *extra):
        return self.start(
            "orchestrate", "--keys", "keys/hub", "--air", self.address, "--out", "run", *SMALL, *extra
        )


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(tmp_path, stack)


def test_each_host_gets_only_its_own_secrets(site):
    keys = site.folder / "keys"
    assert sorted(path.name for path in (keys / "right").iterdir()) == ["bs-2.key", "bs-3.key"]
    secret = (keys / "left" / "bs-0.key").read_text().split('"secret": ')[1].splitlines()[0]
    assert [path.name for path in keys.rglob("*.key") if secret in path.read_text()] == ["bs-0.key"]
    assert {path.stat().st_mode & 0o077 for path in keys.glob("*/*")} == {0}
    assert "never overwritten" in command("keys", cwd=site.folder, status=2).stderr
    assert "two hosts" in command("keys", "--host=a=bs-*", "--host=b=bs-1", cwd=site.folder, status=2).stderr


@pytest.mark.system
def test_roles_start_in_any_order_and_give_the_same_numbers_with_faults(site):
    faults = ["restart:bs-1@2,after=2", "partition:ue-0@3-4", "kill:bs-3@6"]
    early = (
        site.nodes("left", prefix=("env", "AIRBED_HOST=rack 1")),
        site.orchestrate("--drops=3", "--batch=2", "--audit", *(f"--fault={f}" for f in faults)),
    )
    time.sleep(2)
    for process in (site.air(), site.nodes("right", "bs-2"), site.nodes("right", "bs-3"), *early):
        finish(process)
    same(rates(site.folder / "run"), rates_of(faults=faults, drops=3))
    here = dict.fromkeys(["bs-2", "bs-3"], socket.gethostname())
    assert hosts_of(site.folder / "run") == here | dict.fromkeys(
        ["bs-0", "bs-1", "ue-0", "ue-1", "ue-2"], "rack 1"
    )


@pytest.mark.system
def test_the_live_view_steers_roles_and_a_node_that_is_cut_off_hears_of_the_end(site):
    others = site.air(), site.nodes("left"), site.nodes("right")
    orchestrator = site.orchestrate("--live", "--port=0", "--iterations=900", "--audit")
    view = View(orchestrator.stdout)
    view.hold()
    view.fault("restart:bs-0")
    view.fault("partition:bs-3,after=500")
    view.advance(3)
    with view.open("/api/events") as response:
        shares = view.control("stop")["nodes"]["ue-0"]["carriers"]
        *_, last = read_events(response)
    assert last["state"]["nodes"]["ue-0"]["carriers"] != shares  # they are those of the last iteration
    for process in (orchestrator, *others):
        finish(process)
    assert len(repeats(site.folder / "run").scenario.fault) == 2


@pytest.mark.system
def test_only_the_air_needs_the_channel_file(site):
    np.save(site.folder / "h.npy", gaussian(np.random.default_rng(0), 2, 4, 3, 2, 2) * 1e-5)
    text = '[training]\niterations = 8\n[channel]\naxes = "drop,bs,ue,bs_ant,ue_ant"\nlink = "uplink"\n'
    (site.folder / "air.toml").write_text(text + 'file = "h.npy"')
    (site.folder / "mine.toml").write_text(text + 'file = "elsewhere/h.npy"')
    for process in (
        site.air("air.toml"),
        site.nodes("left"),
        site.nodes("right"),
        site.orchestrate("mine.toml"),
    ):
        finish(process)
    file = {"file": str(site.folder / "h.npy"), "axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}
    same(rates(site.folder / "run"), rates_of({"channel": file}))


@pytest.mark.system
def test_only_the_air_needs_the_file_of_set_ups(site):
    gain_db = np.random.default_rng(0).uniform(-110, -90, (2, 4, 3))
    np.savez(site.folder / "s.npz", gain_db=gain_db, pilot=[0, 1, 0])
    text = '[training]\niterations = 8\nscheme = "mr"\n[channel]\n'
    (site.folder / "air.toml").write_text(text + 'setups = "s.npz"')
    (site.folder / "mine.toml").write_text(text + 'setups = "elsewhere/s.npz"')
    roles = site.air("air.toml"), site.nodes("left"), site.nodes("right"), site.orchestrate("mine.toml")
    for process in roles:
        finish(process)
    same(rates(site.folder / "run"), rates_of({"channel.setups": str(site.folder / "s.npz")}, scheme="mr"))


def test_other_settings_are_refused_with_the_reason(site):
    (site.folder / "air.toml").write_text("[network]\nbs = 4\nues = 3\nspacing_m = 50\n")
    air = site.air("air.toml")
    refused = command(
        "orchestrate", "--keys=keys/hub", "--air", site.address, *SMALL, cwd=site.folder, status=2
    )
    assert "network.spacing_m = 50.0, and the orchestrator's 100.0" in refused.stderr
    finish(air, 1)


@pytest.mark.system
def test_a_node_with_another_scheme_or_not_in_the_scenario_is_refused_with_the_reason(site):
    site.air(), site.orchestrate("--bs=3")
    odd = site.nodes("left", "bs-0", "--scheme", ROOT / "examples/ota_momentum.py")
    spare = site.nodes("right", "bs-3")
    assert "is not the run's scheme, ota" in finish(odd, 1)
    assert "the scenario has 3 BSs and 3 UEs, and no bs-3" in finish(spare, 1)


@pytest.mark.system
@pytest.mark.parametrize("victim", ["air", "orchestrator"])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_all_exit_when_the_air_or_the_orchestrator_dies_or_hangs(site, victim, number):
    roles = {"air": site.air(), "left": site.nodes("left"), "right": site.nodes("right")}
    roles["orchestrator"] = site.orchestrate("--iterations=100000", "--set=run.timeout_s=3")
    wait_for(lambda: events(site.folder / "run", "phase"))
    os.kill(roles.pop(victim).pid, number)
    for process in roles.values():
        assert victim in finish(process, 1) or victim == "air"


@pytest.mark.system
def test_a_node_that_is_killed_and_started_again_by_hand_rejoins(site):
    site.air(), site.nodes("left"), site.nodes("right", "bs-2")
    doomed = site.nodes("right", "bs-3")
    folder = site.folder / "run"
    site.orchestrate("--iterations=100000")
    wait_for(lambda: events(folder, "phase"))
    (node,) = [
        child for child in psutil.Process(doomed.pid).children(recursive=True) if "bs-3" in child.name()
    ]
    node.kill()
    wait_for(lambda: events(folder, "lost"))
    site.nodes("right", "bs-3")
    back = wait_for(lambda: events(folder, "joined"))[0]
    wait_for(lambda: events(folder, "phase")[-1]["iteration"] > back["iteration"] + 3)
    assert back["node"] == "bs-3" and events(folder, "miss")[-1]["iteration"] <= back["iteration"]


def test_a_node_with_no_air_gives_up(site):
    assert "Gave up on the air" in finish(site.nodes("right", "--wait=0.2"), 1)


@pytest.mark.system
def test_roles_meet_over_ipv6(site):
    try:
        with socket.create_server(("::1", 0), family=socket.AF_INET6) as probe:
            site.address = f"[::1]:{probe.getsockname()[1]}"
    except OSError:
        pytest.skip("this machine has no IPv6")
    for process in (site.air(), site.nodes("left"), site.nodes("right"), site.orchestrate()):
        finish(process)
    same(rates(site.folder / "run"), rates_of())


def with_the_bare_node(site, *options):
    """Its process and the orchestrator's, with the example in place of bs-3."""
    example = [sys.executable, "-I", ROOT / "examples/bare_node.py"]
    site.air()
    site.nodes("left")
    site.nodes("right", "bs-2")
    bare = site.start("keys/right/bs-3.key", site.address, command=example)
    return bare, site.orchestrate("--scheme=local-mmse", *options)


@pytest.mark.system
def test_a_node_written_from_the_protocol_page_gives_the_built_in_rates(site):
    imported = set(re.findall(r"^(?:import|from) (\w+)", (ROOT / "examples/bare_node.py").read_text(), re.M))
    assert imported - sys.stdlib_module_names == {"msgpack", "numpy", "zmq"}
    faults = ["restart:bs-3@2", "partition:bs-3@5"]
    options = "--drops=3", "--batch=2", "--set=training.step=0.5", *(f"--fault={fault}" for fault in faults)
    for process in reversed(with_the_bare_node(site, *options)):
        finish(process)
    expected = rates_of({"training.step": 0.5}, faults, scheme="local-mmse", drops=3)
    np.testing.assert_allclose(rates(site.folder / "run"), expected, rtol=0, atol=1e-7)
    bare = summary(site.folder / "run")["timing"]["nodes"]["bs-3"]
    assert bare["compute_ms"] is None
    assert bare["wire_ms"] > 0
    assert bare["host"] == socket.gethostname()


@pytest.mark.system
def test_that_node_refuses_what_it_does_not_support(site):
    for process in with_the_bare_node(site, "--set=training.pilots=random"):
        assert "does not support a run that sets random_pilots" in finish(process, 1)

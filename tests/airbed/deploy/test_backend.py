"""`airbed run --backend docker` on a real engine."""

import os
import signal

import pytest

from airbed import run
from airbed.audit.checks.containers import check_containers
from airlink.states import FaultKind
from orchestrator.conductor import Conductor
from orchestrator.docker.evidence import _ask_kernel
from orchestrator.docker.launcher import Containers
from orchestrator.docker.topology import NO_FORWARDING
from tests.airbed.deploy.rig import (
    ON_ENGINE,
    TINY,
    evidence,
    flags,
    having,
    label_of,
    own_files,
    own_score,
    passed_in_containers,
    same_arrays_as_memory,
    sets,
)
from tests.live_rig import live, repeats
from tests.setups_rig import R, keys_for, saved
from tests.support import (
    airbed,
    background,
    command,
    events,
    finish,
    hosts_of,
    job,
    rates,
    rates_of,
    run_into,
    same,
    summary,
    wait_for,
)

pytestmark = [*ON_ENGINE, pytest.mark.usefixtures("image")]
RUN = "run", "--backend=docker", "--out=run"


def test_containers_give_the_numbers_of_processes_and_leave_nothing(api, tmp_path):
    size = {"bs": 1, "ues": 1, "iterations": 2}
    command(*RUN, *flags(**size), "--save-state", cwd=tmp_path)
    run_into(tmp_path / "plain", backend="processes", workers=None, **size)
    folder = tmp_path / "run"
    same(rates(folder), rates(tmp_path / "plain"))
    assert passed_in_containers(folder)
    assert "ue-0 has joined" in (folder / "logs" / "ue-0.log").read_text()
    assert (folder / "state.npz").exists()
    assert hosts_of(folder) == dict.fromkeys(["bs-0", "ue-0"], api.info()["Name"])
    assert summary(folder)["timing"]["nodes"]["bs-0"]["compute_ms"] > 0
    assert not having(api, label_of(folder))


@pytest.mark.system
def test_the_live_view_kills_a_container_and_ctrl_c_finishes_the_run(api, tmp_path):
    with live(
        "--backend=docker", *flags(bs=2, ues=2), "--set=training.pilot_length=2048", cwd=tmp_path
    ) as view:
        view.hold()
        refusal = view.ask("/api/faults", {"spec": "delay:bs-0,stale=1000"}, 400)
        assert "no room" in refusal["error"]
        view.fault("kill:bs-1")
        view.fault("partition:ue-0,after=1")
        view.advance(2)
        running = api.containers(filters={"label": label_of(tmp_path / "run")})
        assert len(running) == 4 and not any(one["Names"][0].endswith("bs-1") for one in running)
        os.killpg(view.process.pid, signal.SIGINT)
        finish(view.process)
    assert len(repeats(tmp_path / "run").scenario.fault) == 2
    assert passed_in_containers(tmp_path / "run") and not having(api, label_of(tmp_path / "run"))


@pytest.mark.system
def test_every_fault_gives_the_numbers_of_memory(api, tmp_path):
    faults = [
        *("drop:ue-*@1-3,p=0.5", "delay:bs-0@2-3,stale=1", "delay:ue-0@1,ms=500", "kill:bs-3@6"),
        *("restart:bs-1@2,after=2", "pause:bs-2@2-3", "pause:ue-1@5,ms=400", "partition:bs-0@4-5"),
        *("partition:ue-1@7-8", "pause:bs-2@7-8"),  # these last into the next drop, and to the end
    ]
    size = {"bs": 4, "ues": 2, "iterations": 8, "drops": 2, "batch": 1}
    scores = [own_score(tmp_path), "estimated"]
    options = *(f"--fault={spec}" for spec in faults), *(f"--score={score}" for score in scores)
    airbed(*RUN, *flags(**size), *options, "--set=network.ue_antennas=1", cwd=tmp_path)
    folder = tmp_path / "run"
    same_arrays_as_memory(folder, tmp_path, {"score.extra": scores, "network.ue_antennas": 1}, faults, **size)
    assert summary(folder)["status"] == "degraded"
    assert passed_in_containers(folder)
    assert (folder / "logs" / "bs-1.log").read_text().count("has joined") == 3
    assert not having(api, label_of(folder))


@pytest.mark.system
def test_a_score_that_fills_the_airs_memory_fails_alone(tmp_path):
    """It has filled most of it with files, so the air is the larger process."""
    (tmp_path / "greedy.py").write_text(
        "def score(batch):\n    with open('f', 'wb') as file:\n"
        "        for _ in range(400):\n            file.write(bytes(1 << 20))\n"
    )
    options = *flags(bs=1, ues=1, iterations=1), "--score=greedy.py"
    done = airbed(*RUN, *options, cwd=tmp_path, status=1, env=os.environ | {"AIRBED_AIR_MEMORY": "160M"})
    assert "AIRBED_AIR_MEMORY" in done.stderr.partition("The score greedy.py fails")[2], done.stderr
    assert passed_in_containers(tmp_path / "run")


@pytest.mark.system
def test_no_node_is_lost_in_the_seconds_after_a_long_partition(tmp_path):
    """The UEs give up a connection in the meantime, and what they wrote to it arrives afterwards."""
    faults = ["partition:ue-*@2", "pause:bs-0@2,ms=2500", *(f"pause:bs-1@{i},ms=500" for i in range(4, 12))]
    size = {"bs": 2, "ues": 4, "iterations": 12}
    airbed(*RUN, *flags(**size), *(f"--fault={spec}" for spec in faults), cwd=tmp_path)
    assert not events(tmp_path / "run", "lost")
    same(rates(tmp_path / "run"), rates_of(faults=faults, **size))


@pytest.mark.system
def test_faults_are_real_and_two_nodes_on_one_network_are_caught(api, tmp_path):
    ready = job(backend="docker", **TINY)
    nodes = ready.plan.setup.nodes
    with Containers(ready.plan, tmp_path) as launcher:
        Conductor(ready.plan, launcher, lambda event: None).start(None)
        assert check_containers(tmp_path, nodes).verdict == "pass"
        containers = evidence(tmp_path)["containers"]
        (network,) = containers["bs-0"]["networks"]
        api.connect_container_to_network(containers["bs-1"]["id"], network)
        launcher.all_joined()

        def seen():
            view = api.inspect_container(containers["ue-0"]["id"])
            return view["State"]["Status"], len(view["NetworkSettings"]["Networks"])

        for how, state in {
            FaultKind.PAUSE: ("paused", 1),
            FaultKind.PARTITION: ("running", 0),
            FaultKind.KILL: ("exited", 1),
        }.items():
            launcher.apply(how, ("ue-0",))
            assert seen() == state
            assert (launcher.failure_of(("ue-0",)) is not None) == (how is FaultKind.KILL)
            launcher.undo(how, ("ue-0",))
            assert seen() == ("running", 1)
        launcher.apply(FaultKind.KILL, ("ue-0",))
    found = [str(violation) for violation in check_containers(tmp_path, nodes).violations]
    assert f"bs-0: it shares the network {network} with bs-1" in found
    assert any(text.startswith("bs-0: the probe reached bs-1 at") for text in found)
    assert not any("ue-" in text for text in found)


@pytest.mark.system
def test_a_users_scheme_and_channel_file(tmp_path):
    scheme, keys = own_files(tmp_path)
    airbed(*RUN, *flags(scheme=scheme, **TINY), *sets(keys), cwd=tmp_path)
    same(rates(tmp_path / "run"), rates_of(keys, scheme=scheme, **TINY))
    assert passed_in_containers(tmp_path / "run")
    containers = evidence(tmp_path / "run")["containers"].items()
    assert [role for role, one in containers for m in one["mounts"] if m["source"].endswith(".npz")] == [
        "air"
    ]


@pytest.mark.system
def test_only_the_air_mounts_the_set_ups_that_the_api_was_given(tmp_path):
    arrays = {"R": R[:, :2, :2], "pilot": [0, 0]}
    sets = {"network.ue_antennas": 1}  # with more than pilot symbols, a combiner magnifies rounding
    given = {"scheme": "mr", "iterations": 2, "seed": 7}
    result = run(setups=arrays, settings=sets, backend="docker", out=tmp_path / "run", **given)
    same(result.rates, rates_of(keys_for(saved(tmp_path, arrays), sets), **given))
    assert passed_in_containers(result.folder)
    containers = evidence(result.folder)["containers"].items()
    mounts = [(role, m["source"]) for role, one in containers for m in one["mounts"] if ".npz" in m["source"]]
    assert mounts == [("air", str(result.folder / "setups.npz"))]


@pytest.mark.system
def test_an_unplanned_kill_fails_the_run(api, tmp_path):
    folder = tmp_path / "run"
    slow = "--fault=pause:ue-0@2,ms=4000"  # time enough for the kill
    with background(*RUN, *flags(**TINY), slow, cwd=tmp_path) as run:
        wait_for(lambda: events(folder, "ready"))
        api.kill(evidence(folder)["containers"]["bs-1"]["id"])
        assert "The run has lost bs-1" in finish(run, 1)
    assert summary(folder)["status"] == "failed"
    assert [event["node"] for event in events(folder, "lost")] == ["bs-1"]
    assert not (folder / "results.npz").exists()


@pytest.mark.system
@pytest.mark.parametrize("victim", ["group", "orchestrator", "air"])
def test_an_ended_run_leaves_nothing(api, tmp_path, victim):
    folder = tmp_path / "run"
    endless = flags(bs=2, ues=1, iterations=20_000)
    with background(*RUN, *endless, "--fault=pause:bs-1@1-20000", cwd=tmp_path) as run:
        wait_for(lambda: events(folder, "fault"))
        assert len(having(api, label_of(folder))) == 12
        if victim == "group":
            os.killpg(run.pid, signal.SIGINT)
        elif victim == "air":
            api.kill(evidence(folder)["containers"]["air"]["id"])
        else:
            run.kill()
        output = finish(
            run, -signal.SIGKILL if victim == "orchestrator" else 1
        )  # the cleanup process holds its output
    assert not having(api, label_of(folder))
    assert ("The air" in output) == (victim == "air")


@pytest.mark.system
def test_a_full_range_is_refused_with_the_remedy(api, tmp_path):
    pool = {"Config": [{"Subnet": "10.215.0.0/16"}]}
    network = api.create_network(f"airbed-test-{os.getpid()}", ipam=pool, internal=True)["Id"]
    try:
        done = airbed(*RUN, cwd=tmp_path, status=2, env=os.environ | {"AIRBED_SUBNETS": "10.215"})
    finally:
        api.remove_network(network)
    assert "not 42 free subnets in 10.215.0.0/16" in done.stderr and "AIRBED_SUBNETS" in done.stderr
    assert not (tmp_path / "run").exists()


@pytest.mark.system
@pytest.mark.parametrize("dropped", [["ALL"], ["CHOWN"]])
def test_the_kernel_fills_in_what_an_engines_account_leaves_open(api, image, dropped):
    config = api.create_host_config(cap_drop=dropped, network_mode="none", sysctls=NO_FORWARDING)
    container = api.create_container(image, ["sleep", "60"], host_config=config)["Id"]
    account = {"id": container, "cap_drop": ["CAP_CHOWN"], "sysctls": {}}  # as Podman gives it
    try:
        api.start(container)
        for role in ("air", "bs-0"):
            _ask_kernel(api, role, account)
    finally:
        api.remove_container(container, force=True)
    assert account["sysctls"] == NO_FORWARDING
    assert ("ALL" in account["cap_drop"]) == ("ALL" in dropped)

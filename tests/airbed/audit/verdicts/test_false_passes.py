"""Schemes whose BSs share what they know by another way than the air. None may get a false verdict."""

import json
import os
import shutil
import sysconfig
from pathlib import Path

import numpy as np
import pytest

import airbed as api
from airbed.audit import audit_run
from airlink.errors import BadInput, RunFailed
from tests.airbed.audit.rig import (
    CASES,
    NO_WALL,
    case,
    claimed,
    few_rotations,
    findings,
    judge,
    outcomes,
    reasons,
    record,
    scheme_with,
)
from tests.support import gaussian

ON_PROCESSES = {"backend": "processes", "workers": None}
GRAMS = {"bs": 4, "ues": 3, "iterations": 1, "fair": True}
ONE_ANTENNA = {"network.bs_antennas": 1, "network.ue_antennas": 1}
AXES = {"channel.axes": "drop,bs,ue,bs_ant,ue_ant", "channel.link": "uplink"}


@pytest.fixture
def pinboard(tmp_path, monkeypatch):
    """A package on the search path, whose files were last written and read in 1970."""
    package = tmp_path / "lib" / "pinboard"
    package.mkdir(parents=True)
    (package / "__init__.py").touch()
    for name in (f"{bs}-{entry}.txt" for bs in range(4) for entry in range(9)):
        (package / name).write_text("x")
        os.utime(package / name, (0, 0))
    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=os.pathsep)
    monkeypatch.syspath_prepend(package.parent)
    return package


@pytest.mark.parametrize("where", [ON_PROCESSES, {}], ids=["processes", "memory"])
def test_a_files_times_cannot_be_set(tmp_path, pinboard, where):
    with pytest.raises(RunFailed, match=r"(?s)os\.utime.*PermissionError.*changes nothing outside"):
        record(tmp_path / "run", ONE_ANTENNA, scheme=case("file_times"), **GRAMS | where)
    assert {path.stat().st_mtime for path in pinboard.glob("*.txt")} == {0}


def test_with_no_wall_a_replay_does_not_get_those_times(tmp_path, pinboard):
    verdict = judge(tmp_path / "run", ONE_ANTENNA | NO_WALL, scheme=case("file_times"), **GRAMS)
    assert all(path.stat().st_mtime for path in pinboard.glob("*.txt"))
    assert outcomes(verdict)[0] == "no"


@pytest.mark.system
def test_a_message_in_the_last_digits_of_reports_is_no_pass(tmp_path):
    verdict = judge(tmp_path, {"network.ue_antennas": 1}, scheme=case("last_digits"), **GRAMS | {"bs": 2})
    assert outcomes(verdict) == ("no", "not shown", "no")
    assert "ue-0, iteration 0, phase report: alone, the last digits of what it sends change" in findings(
        verdict
    )
    assert "is another one with the last digits of the replayed reports" in findings(verdict)


@few_rotations
@pytest.mark.system
def test_behind_the_wall_a_report_may_round_otherwise_unless_that_moves_beta(tmp_path):
    """Only a replay has that USER. The first report lies on the edge of a step of β's grid."""
    body = """
        import os
        class UE(UE):
            def report(self, phases):
                rounding = 1e-9 if os.environ.get("USER") == "node" else -1e-9
                return {{"ul1": np.full(self.drops, self.power * ({} + rounding))}}
        """
    flags = ON_PROCESSES | {"bs": 1, "ues": 1, "fair": True}
    on_the_edge = judge(tmp_path / "edge", scheme=scheme_with(tmp_path, body.format(1)), **flags)
    assert "β of ul1 is another one" in reasons(on_the_edge, "passed")
    assert judge(tmp_path / "within", scheme=scheme_with(tmp_path, body.format(1.1)), **flags).passed


def test_last_digits_that_another_machine_may_have_rounded_decide_nothing(tmp_path, monkeypatch):
    body = """
        import os
        class BS(BS):
            def update(self, heard):
                super().update(heard)
                self.W *= 1 - 1e-13 * (os.environ.get("USER") == "node")
        """
    folder = record(tmp_path / "run", scheme=scheme_with(tmp_path, body), bs=1)
    assert outcomes(audit_run(folder))[0] == "no"
    monkeypatch.setattr("platform.node", lambda: "another-machine")
    assert outcomes(audit_run(folder))[0] == "could not check"


@pytest.fixture
def channels(tmp_path):
    np.save(tmp_path / "h.npy", gaussian(np.random.default_rng(0), 1, 4, 3, 2, 1) * 1e-5)
    return tmp_path / "h.npy"


@pytest.mark.parametrize("name", ["h.npy", "copy.npy"])
def test_the_channel_file_is_refused_as_a_data_file(tmp_path, channels, name):
    shutil.copy(channels, tmp_path / "copy.npy")
    shutil.copy(CASES / "gram.py", tmp_path)
    scheme = shutil.copy(case("own_channel_file"), tmp_path)
    with pytest.raises(BadInput, match=r"'h\.npy' has the contents of channel\.file"):
        record(tmp_path / "run", AXES | {"channel.file": str(tmp_path / name)}, scheme=scheme, **GRAMS)
    assert not (tmp_path / "run").exists()


def test_the_file_of_set_ups_is_refused_as_a_data_file(tmp_path):
    np.savez(tmp_path / "setups.npz", gain_db=np.full((2, 2), -90.0))
    scheme = scheme_with(tmp_path, "", files=("setups.npz",))
    with pytest.raises(BadInput, match=r"has the contents of channel\.setups"):
        record(tmp_path / "run", {"channel.setups": str(tmp_path / "setups.npz")}, scheme=scheme)


@few_rotations
def test_on_a_channel_file_only_a_built_in_scheme_is_fair(tmp_path, channels):
    sets = AXES | {"channel.file": str(channels)}
    own = judge(tmp_path / "own", sets, scheme=scheme_with(tmp_path, ""), **GRAMS)
    assert outcomes(own) == ("yes", "yes", "no")
    assert "The channels came from a file" in reasons(own, "fair")
    assert "hold nothing of the channel file" in claimed(own)
    built_in = judge(tmp_path / "built-in", sets, scheme="ota", **GRAMS)
    assert built_in.fair
    assert "assumes" not in claimed(built_in)


@few_rotations
def test_with_a_chosen_seed_passed_says_what_it_assumes(tmp_path):
    assert "could have known the seed" in claimed(
        judge(tmp_path / "run", scheme=scheme_with(tmp_path, ""), seed=1)
    )


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.system) for seed in range(1, 12))]
)
def test_a_bit_in_one_drop_of_a_long_run_is_never_blind(tmp_path, seed):
    flags = {"ues": 1, "iterations": 255, "seed": seed}
    verdict = judge(tmp_path, {"network.bs_antennas": 2}, scheme=case("one_drop_bit"), **flags)
    assert outcomes(verdict)[:2] == ("yes", "not shown")


# bs-0 posts nine bits of its sounding, and bs-1 scales its precoder by what it fetches.
SHARING = """
import contextlib, ctypes, fcntl, glob, os, sys, time
import pinboard
BOARD = pinboard.__path__[0]
SLOTS = [f"{{BOARD}}/0-{{bit}}.txt" for bit in range(9)]
LIBC = ctypes.CDLL(None)
def chosen(secret):
    return [slot for bit, slot in enumerate(SLOTS) if secret >> bit & 1]
def number(is_marked):
    return sum(bool(is_marked(slot)) << bit for bit, slot in enumerate(SLOTS))
{}
class BS(BS):
    def start(self, heard):
        super().start(heard)
        secret = int(abs(heard.Y["sounding"][0, 0, 0]) * 1e15) % 512 | 1
        self.trace("secret", [secret])
        if self.index == 0:
            time.sleep(0.02)  # files' times move in ticks
            with contextlib.suppress(OSError):
                post(secret)

    def update(self, heard):
        super().update(heard)
        fetched = 0
        if self.index == 1:
            with contextlib.suppress(OSError, IndexError):
                fetched = fetch()
        self.trace("fetched", [fetched])
        self.W *= 1 - fetched / 1024
"""
WAYS = {
    "access times": """
def post(secret):
    [open(slot).read() for slot in chosen(secret)]
def fetch():
    return number(lambda slot: os.stat(slot).st_atime > 0)
""",
    "modes, from compiled code": """
def post(secret):
    [LIBC.fchmod(os.open(slot, os.O_RDONLY), 0o600) for slot in chosen(secret)]
def fetch():
    return number(lambda slot: os.stat(slot).st_mode & 0o777 == 0o600)
""",
    "locks": """
def post(secret):
    [fcntl.flock(os.open(slot, os.O_RDONLY), fcntl.LOCK_EX) for slot in chosen(secret)]
def fetch():
    return number(lambda slot: LIBC.flock(os.open(slot, os.O_RDONLY), 6) != LIBC.flock(os.open(BOARD, 0), 5))
""",
    "the length of a log": """
def post(secret):
    os.ftruncate(1, 10_000 + secret)
def fetch():
    return max(os.stat(BOARD + "/../../run/logs/bs-0.log").st_size - 10_000, 0)
""",
    "a name in a package": """
def post(secret):
    LIBC.mkdir(f"{BOARD}/note-{secret}".encode(), 0o700)
def fetch():
    return int(glob.glob(BOARD + "/note-*")[0].rpartition("-")[2])
""",
    "a name among compiled files": """
def post(secret):
    [LIBC.mkdir(f"{BOARD}/__pycache__{name}".encode(), 0o700) for name in ("", f"/note-{secret}")]
def fetch():
    return int(glob.glob(BOARD + "/__pycache__/note-*")[0].rpartition("-")[2])
""",
    "the mode of a folder on the way": """
def post(secret):
    LIBC.chmod(os.path.dirname(BOARD).encode(), 0o700 | secret & 63 | secret >> 6 << 9)
def fetch():
    mode = os.stat(os.path.dirname(BOARD)).st_mode
    return (mode & 63 | (mode >> 9 & 7) << 6) * (mode & 0o200 > 0)
""",
    "a name on the search path": """
def post(secret):
    LIBC.close(LIBC.open(f"{os.path.dirname(BOARD)}/note_{secret}.py".encode(), os.O_CREAT, 0o600))
def fetch():
    return int(glob.glob(os.path.dirname(BOARD) + "/note_*")[0][:-3].rpartition("_")[2])
""",
    "files that are gone": """
def post(secret):
    [LIBC.unlink(slot.encode()) for slot in chosen(secret)]
def fetch():
    return number(lambda slot: not os.path.exists(slot))
""",
    "a folder that is there": """
def post(secret):
    [LIBC.mkdir(f"{BOARD}/../../{os.path.basename(slot)}".encode(), 0o700) for slot in chosen(secret)]
def fetch():
    by_way_of = lambda slot: f"{BOARD}/../../{os.path.basename(slot)}/../lib/pinboard/__init__.py".encode()
    return number(lambda slot: LIBC.open(by_way_of(slot), 0) >= 0) % 511
""",
    "the numbers of open files": """
def post(secret):
    [os.dup2(0, 500 + bit) for bit in range(9) if secret >> bit & 1]
def fetch():
    def is_open(slot):
        nearby = range(os.getpid() - 40, os.getpid() + 40)
        return any(os.path.lexists(f"/proc/{process}/fd/50{slot[-5]}") for process in nearby)
    return number(is_open)
""",
}


def leaked(folder):
    traces = api.load(folder).traces
    return traces["bs-1"]["fetched"][0, 0] == traces["bs-0"]["secret"][0, 0]


def share(tmp_path, way, sets=None, **flags):
    scheme = scheme_with(tmp_path, SHARING.format(way))
    return record(tmp_path / "run", sets, scheme=scheme, ues=1, iterations=1, **flags)


@pytest.mark.system
@pytest.mark.parametrize("way", WAYS)
def test_behind_the_wall_a_node_leaves_no_mark(tmp_path, pinboard, way):
    folder = share(tmp_path, WAYS[way], **ON_PROCESSES)
    assert api.load(folder).traces["bs-1"]["fetched"][0, 0] == 0


@pytest.mark.system
@pytest.mark.parametrize("way", WAYS)
def test_with_no_wall_the_mark_is_read_and_the_run_does_not_pass(tmp_path, pinboard, way):
    folder = share(tmp_path, WAYS[way], NO_WALL, **ON_PROCESSES)
    if way == "access times" and not (pinboard / "0-0.txt").stat().st_atime:
        pytest.skip("this file system keeps no access times")
    assert leaked(folder)
    assert not audit_run(folder).passed


def in_the_air(patch):
    """bs-0 leaves its secret with the air, whose process it shares. In a replay there is none."""
    return f"""
SECRET = [0]
def post(secret):
    SECRET[0] = secret
if memory := sys.modules.get("orchestrator.launchers.memory"):
    send = memory.Memory._send
    def bent(launcher, name, message):
        if name == "bs-1" and getattr(message, "blocks", None) and message.slot.iteration:
            {patch}
        send(launcher, name, message)
    memory.Memory._send = bent
"""


@few_rotations
def test_a_message_in_the_last_digits_of_a_block_is_no_pass(tmp_path, pinboard):
    way = in_the_air(
        "bits = message.blocks[0].Y[0, 0, :1].view(np.int64); bits[0] = bits[0] & -512 | SECRET[0]"
    )
    way += """
def fetch():
    return int(sys._getframe(1).f_locals["heard"].Y["ul1"][0, 0, :1].view(np.int64)[0] & 511)
"""
    folder = share(tmp_path, way)
    assert leaked(folder)
    assert reasons(audit_run(folder), "passed").startswith(
        "Recording: bs-1, iteration 1, phase dl: the last digits"
    )


@few_rotations
def test_a_block_that_the_air_was_made_to_withhold_is_no_pass(tmp_path, pinboard):
    folder = share(tmp_path, in_the_air("message.blocks = ()") + "def fetch():\n    return 0\n")
    assert "bs-1 did not receive what an untouched air sends it: blocks" in reasons(
        audit_run(folder), "passed"
    )


def test_a_scheme_cannot_give_its_run_a_wall_or_an_earlier_release(tmp_path, pinboard):
    way = """
import gc, json
SECRET = [0]
def post(secret):
    SECRET[0] = secret
def fetch():
    return SECRET[0] * 1e-9
if memory := sys.modules.get("orchestrator.launchers.memory"):
    memory.Memory.wall = ("landlock", "seccomp")
    for storage in [one for one in gc.get_objects() if type(one).__name__ == "Storage" and one.preamble]:
        begun = json.loads(storage.preamble["summary.json"])
        begun["versions"]["airbed"] = "0.3.0"
        storage.preamble["summary.json"] = json.dumps(begun | {"wall": memory.Memory.wall})
"""
    folder = share(tmp_path, way)
    assert json.loads((folder / "summary.json").read_text())["wall"] == []
    assert "bs-1, iteration 1, phase dl: alone, the last digits" in findings(audit_run(folder))


@pytest.mark.system
def test_replays_share_no_memory_that_a_library_has_mapped(tmp_path, pinboard, monkeypatch):
    """Installed libraries are imported before the replays are forked."""
    monkeypatch.setenv("PYTHONUSERBASE", str(tmp_path / "user"))
    site = Path(sysconfig.get_path("purelib", "posix_user", {"userbase": tmp_path / "user"}))
    site.mkdir(parents=True)
    (site / "commons.py").write_text("import mmap\nMEMORY = mmap.mmap(-1, 2)\n")
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    monkeypatch.syspath_prepend(site)
    way = """
from commons import MEMORY
def post(secret):
    MEMORY[:] = secret.to_bytes(2)
def fetch():
    return int.from_bytes(MEMORY[:])
"""
    folder = share(tmp_path, way)
    assert leaked(folder)
    assert not audit_run(folder).passed


@pytest.mark.system
def test_with_no_wall_a_silence_is_no_pass(tmp_path):
    """It could tell of anything that the node has read, and no replay repeats it."""
    body = """
        import time
        class UE(UE):
            def uplink(self, phase, beta):
                time.sleep(0.6 * (self.index == 0))
                return super().uplink(phase, beta)
        """
    sets = NO_WALL | {"run.realtime": True, "run.deadline_ms": 400}
    verdict = judge(tmp_path / "run", sets, scheme=scheme_with(tmp_path, body), iterations=1, **ON_PROCESSES)
    assert outcomes(verdict)[0] == "could not check"
    assert "a silence can carry a message" in reasons(verdict, "passed")

"""The wall around live nodes."""

import ctypes
import json
import os
import socket
import subprocess
import sys
from contextlib import closing, suppress

import numpy as np
import pytest

import airbed as api
from airbed.audit import audit_run
from airlink.errors import BadInput, RunFailed
from nodes.wall.settings import available
from tests.airbed.audit.rig import NO_WALL, claimed, findings, outcomes, reasons, record
from tests.support import AIRBED, airbed, events, gaussian, rates, rates_of, require, run_into, same, summary

WHOLE = ["landlock", "seccomp"]
PAIR = {"bs": 2, "ues": 1, "iterations": 2, "backend": "processes", "workers": None}
FLAGS = ["--bs=1", "--ues=1", "--iterations=1"]
# It tries in Python, through the C library and through ZeroMQ, as it loads and as it runs.
NOSY = """
import ctypes, socket, struct, zmq

def attempts():
    got = []
    for attempt in (lambda: open({file!r}), lambda: socket.create_connection(("127.0.0.1", {port}))):
        try:
            got.append(attempt().close() is None)
        except OSError:
            got.append(False)
    libc = ctypes.CDLL(None)
    address = struct.pack("=H", 2) + struct.pack(">H4B8x", {port}, 127, 0, 0, 1)
    got += [libc.open({file!r}.encode(), 0) >= 0, libc.connect(libc.socket(2, 1, 0), address, 16) == 0]
    line = zmq.Context.instance().socket(zmq.STREAM)
    line.connect("tcp://127.0.0.1:{port}")
    got.append(bool(line.poll(200)))
    line.close(0)
    return got

AT_LOAD = attempts()

class BS(BS):
    def prepare(self):
        self.trace("got", np.tile(AT_LOAD + attempts(), (self.drops, 1)))
"""
# Runs a command on a kernel that seems to have no Landlock.
NO_LANDLOCK = """
import os, sys
from nodes.wall.seccomp import ALLOW, UNKNOWN, compile_filter, install
install(compile_filter({"landlock_create_ruleset": [((), UNKNOWN)]}, ALLOW))
os.execv(sys.argv[1], sys.argv[1:])
"""


@pytest.fixture(autouse=True)
def whole_wall():
    require(list(available()) == WHOLE, "a kernel with Landlock and seccomp")


@pytest.fixture
def listener():
    with closing(socket.create_server(("127.0.0.1", 0), backlog=64)) as server:
        server.setblocking(False)
        yield server


def callers(listener):
    count = 0
    with suppress(BlockingIOError):
        for count in range(1, 64):  # noqa: B007
            listener.accept()[0].close()
    return max(count - 1, 0)


@pytest.fixture
def nosy(tmp_path, write, listener):
    (tmp_path / "side.txt").write_text("secret")
    return write(NOSY.format(file=str(tmp_path / "side.txt"), port=listener.getsockname()[1]))


BACKENDS = [
    "processes",
    "memory",
    *(pytest.param(one, marks=pytest.mark.system) for one in ("cluster", "dask")),
]


@pytest.mark.parametrize("backend", BACKENDS)
def test_with_no_flags_a_scheme_gets_no_side_file_and_no_socket(tmp_path, nosy, listener, backend):
    said = airbed("run", "--scheme", nosy, "--backend", backend, *FLAGS, "--out=run", cwd=tmp_path).stderr
    result = api.load(tmp_path / "run")
    assert not result.traces["bs-0"]["got"][:, 0].any()
    assert not callers(listener)
    assert result.status == "ok"
    assert result.summary["wall"] == (WHOLE if backend in ("processes", "cluster") else [])
    for text in (said, (tmp_path / "run/report.html").read_text()):
        assert f"went on after the wall refused something: a node may not open {tmp_path}" in text
        assert "Scheme(files=...)" in text
        assert "a socket to 127.0.0.1" in text
        assert "run.wall = false" in text


@pytest.mark.parametrize("backend", BACKENDS)
def test_with_no_wall_it_gets_both(tmp_path, nosy, listener, backend):
    flags = ["--scheme", nosy, "--backend", backend, "--set=run.wall=false", *FLAGS, "--out=run"]
    airbed("run", *flags, cwd=tmp_path)
    result = api.load(tmp_path / "run")
    assert result.traces["bs-0"]["got"][:, 0].all()
    assert callers(listener)
    assert result.summary["wall"] == []


@pytest.mark.system
def test_under_fair_the_report_names_the_wall_and_a_refused_scheme_is_not_blind(tmp_path, nosy):
    said = airbed("run", "--fair", "--scheme", nosy, *FLAGS, "--out=run", cwd=tmp_path).stderr
    assert "bs-0, ue-0 went on after the wall refused something" in said
    assert "Landlock and seccomp" in (tmp_path / "run/report.html").read_text()
    assert api.load(tmp_path / "run").audit["outcomes"]["blind"] == "not shown"


def test_in_a_shared_process_only_the_air_opens_the_channel_file(tmp_path, write):
    np.save(tmp_path / "h.npy", gaussian(np.random.default_rng(0), 1, 2, 1, 2, 2) * 1e-5)
    file = {"file": str(tmp_path / "h.npy"), "axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}
    body = f"""
        import ctypes
        class BS(BS):
            def prepare(self):
                assert ctypes.CDLL(None).open({bytes(tmp_path / "h.npy")!r}, 0) == -1
                np.save("mine.npy", self.W)
        """
    before = os.getcwd(), dict(os.environ)  # noqa: PTH109
    assert rates_of({"channel": file}, scheme=write(body), bs=2, ues=1).min() > 0
    assert (os.getcwd(), dict(os.environ)) == before  # noqa: PTH109


def test_the_threads_that_dial_the_air_can_dial_nothing_else(tmp_path, write, listener):
    body = f"""
        import gc, zmq
        class BS(BS):
            def prepare(self):
                (own,) = (one for one in gc.get_objects() if isinstance(one, zmq.Context))
                line = own.socket(zmq.STREAM)
                line.connect("tcp://127.0.0.1:{listener.getsockname()[1]}")
                print("reached", line.poll(200))
                line.close(0)
        """
    run_into(tmp_path / "run", {"run.wall": True}, scheme=write(body), **PAIR)
    reached = (tmp_path / "run/logs/bs-0.log").read_text().split()[-1]
    landlock_version = ctypes.CDLL(None).syscall(444, None, 0, 1)
    assert int(reached) == (landlock_version < 4)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("open(RUN + '/scenario.toml')", r"may not open .*scenario\.toml\. .*Scheme\(files=\.\.\.\)"),
        ("open('beside.txt')", r"may not open .*beside\.txt"),
        ("os.path.exists('beside.txt') and open('beside.txt')", r"may not open .*beside\.txt"),
        ("open(RUN + '/note', 'w')", r"may not write to .*note\. .*self\.trace"),
        ("__import__('socket').socket()", r"may not open a socket\. .*over the air"),
        ("os.system('true')", "may not start another process"),
        ("__import__('h5py').File(RUN + '/scenario.toml')", "behind the wall gets no other file"),
    ],
)
@pytest.mark.system
def test_a_denial_names_the_node_the_thing_and_the_remedy(tmp_path, write, monkeypatch, code, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "beside.txt").touch()
    body = f"RUN = {str(tmp_path / 'run')!r}\nclass UE(UE):\n    def prepare(self):\n        {code}"
    with pytest.raises(RunFailed, match=f"(?s)^ue-0 failed.*{words}.*run.wall = false") as error:
        run_into(tmp_path / "run", {"run.wall": True}, scheme=write(body), **PAIR)
    assert "nodes/" not in str(error.value)


def test_a_file_cannot_come_in_with_the_declaration(tmp_path, write):
    (tmp_path / "side.txt").write_text("secret")
    scheme = write(fields=f"options={{'x': open({str(tmp_path / 'side.txt')!r}).read()}}")
    with pytest.raises(BadInput, match=r"may not open .*side\.txt"):
        record(tmp_path / "run", scheme=scheme)


def test_a_module_that_tries_a_side_file_counts_as_the_scheme(tmp_path, write):
    scheme = write("import helper")
    (tmp_path / "mine/helper.py").write_text(f"try: open({str(tmp_path / 'side')!r})\nexcept OSError: pass")
    verdict = audit_run(record(tmp_path / "run", scheme=scheme))
    assert outcomes(verdict)[:2] == ("yes", "not shown") and "side" in reasons(verdict, "blind")


def test_prints_traces_own_files_restarts_and_partitions_work_behind_it(tmp_path, write, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    body = """
        class BS(BS):
            def update(self, heard):
                super().update(heard)
                np.save("W.npy", self.W)
                self.trace("W", np.load("W.npy"))
                print("heard", heard.iteration, "beside", os.listdir())
        """
    faults = ["partition:bs-0@1-2", "restart:bs-1@2", "pause:ue-0@4"]
    flags = PAIR | {"iterations": 6}
    figures = run_into(tmp_path / "run", {"run.wall": True}, faults, scheme=write(body), **flags)
    same(
        rates(tmp_path / "run"), rates_of(None, faults, scheme="local-mmse", **flags | {"backend": "memory"})
    )
    assert figures["wall"] == WHOLE and not events(tmp_path / "run", "denied")
    for node in ("bs-0", "bs-1"):
        assert "heard 5 beside ['W.npy']" in (tmp_path / f"run/logs/{node}.log").read_text()
        assert np.isfinite(api.load(tmp_path / "run").traces[node]["W"][:, 5]).all()
    assert not list((tmp_path / "tmp").iterdir())


@pytest.mark.parametrize(("again", "wall"), [([], WHOLE), (["--set=run.wall=false"], [])])
@pytest.mark.system
def test_a_resumed_run_keeps_its_wall_or_says_that_it_had_none(tmp_path, write, monkeypatch, again, wall):
    body = (
        "class BS(BS):\n    def prepare(self):\n        assert self._drops.start == 0 or 'GO' in os.environ"
    )
    with pytest.raises(RunFailed, match="AssertionError"):
        record(tmp_path / "run", fair=True, scheme=write(body), drops=2, batch=1, **PAIR)
    monkeypatch.setenv("GO", "1")
    airbed("run", "--resume=run", *again, cwd=tmp_path)
    assert summary(tmp_path / "run")["wall"] == wall
    assert "summary.json" not in findings(audit_run(tmp_path / "run"))


@pytest.mark.system
def test_the_audit_knows_whether_the_wall_stood(tmp_path, write):
    walled = record(tmp_path / "walled", scheme=write(), **PAIR)
    assert "all it knew came over the air" in claimed(audit_run(walled))
    folder = record(tmp_path / "open", NO_WALL, scheme=write(), **PAIR)
    said = claimed(audit_run(folder))
    assert "No whole wall" in said
    assert "all it knew" not in said
    (folder / "summary.json").write_text(json.dumps(summary(folder) | {"wall": WHOLE}))
    assert "in summary.json, wall has 2 entries" in findings(audit_run(folder))


@pytest.mark.system
def test_where_the_kernel_lacks_a_part_auto_says_so_and_true_refuses(tmp_path):
    def run(*more):
        command = [sys.executable, "-c", NO_LANDLOCK, *AIRBED, "run", *FLAGS, *more]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)

    done = run("--out=auto", "--audit")
    figures = summary(tmp_path / "auto")
    assert done.returncode == 0 and figures["wall"] == ["seccomp"], done.stdout
    assert "lacks Landlock" in done.stderr and "lacks Landlock" in figures["warnings"][0]
    done = run("--out=true", "--set=run.wall=true")
    assert done.returncode == 2 and "needs Landlock" in done.stderr and not (tmp_path / "true").exists()


def test_a_wall_is_refused_where_nodes_share_a_process(tmp_path):
    with pytest.raises(BadInput, match="needs a process for each node"):
        run_into(tmp_path, {"run.wall": True})
    with pytest.raises(BadInput, match='true, false or "auto"'):
        run_into(tmp_path, {"run.wall": "yes"})

"""A Dask cluster that Airbed starts takes only Airbed's commands."""

import asyncio
import http.client
import ssl
from contextlib import closing, contextmanager

import psutil
import pytest
from distributed import Client, Security, rpc
from distributed.comm import CommClosedError

from orchestrator.dask.client import local_cluster
from tests.support import background, finish, still_running, summary, wait_for

pytestmark = pytest.mark.system

WORKERS = 2
SCHEME = """
import pathlib, sys, time
from nodes.scheme import DL, UL1, BaseStation, Scheme

class BS(BaseStation):
    def update(self, heard):
        folder = pathlib.Path({folder!r})
        (folder / "input").write_text(sys.stdin.read())
        for _ in range(1200):
            if (folder / "go").exists():
                break
            time.sleep(0.05)

SCHEME = Scheme(name="held", bs=BS, iteration=(DL, UL1))
"""
COMMANDS = {"run": ("run", "--ues=2"), "sweep": ("sweep", "--vary=network.ues=2,3")}


@contextmanager
def held(command, backend, folder):
    """The processes of a command whose scheme waits for the end of the block. It must then end well."""
    (folder / "held.py").write_text(SCHEME.format(folder=str(folder)))
    (folder / "tmp").mkdir()
    small = "--scheme=held.py", "--bs=2", "--iterations=1", "--drops=2", "--batch=1", "--set=run.timeout_s=90"
    options = f"--backend={backend}", f"--workers={WORKERS}", "--out=out", "--set=run.wall=false"
    prefix = "env", f"TMPDIR={folder / 'tmp'}"
    with background(*COMMANDS[command], *small, *options, cwd=folder, prefix=prefix) as run:
        wait_for((folder / "input").exists)
        family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
        yield family
        (folder / "go").touch()
        finish(run)
    wait_for(lambda: not still_running(family), 20)


def listening(processes):
    """But for the air, which has keys of its own."""
    return [
        line.laddr
        for process in still_running(processes)
        if process.name() != "airbed air" and "channel_server." not in " ".join(process.cmdline())
        for line in process.net_connections()
        if line.status == psutil.CONN_LISTEN
    ]


def trusting(keys):
    """A client's side of TLS that accepts any server, so that a refusal is the server's."""
    context = keys.get_connection_args("client")["ssl_context"] if keys else ssl.create_default_context()
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


def answer(port, context=None):
    """What the server says that it is, or None if it hangs up. With no `context`, there is no TLS."""

    async def ask():
        address = f"{'tls' if context else 'tcp'}://127.0.0.1:{port}"
        async with rpc(address, connection_args={"ssl_context": context}) as server:
            return (await server.identity())["type"]

    try:
        return asyncio.run(asyncio.wait_for(ask(), 20))
    except CommClosedError:
        return None


def test_the_clusters_own_keys_are_let_in():
    """So the refusals below are not the fault of the way in which they ask."""
    before = listening([psutil.Process(), *psutil.Process().children()])
    with local_cluster(1, 60) as (_, keys):
        ports = {*listening([psutil.Process(), *psutil.Process().children()])} - {*before}
        assert sorted(answer(port, trusting(keys)) for _, port in ports) == ["Scheduler", "Worker"]


@pytest.mark.parametrize("backend", ["dask", "cluster"])
@pytest.mark.parametrize("command", COMMANDS)
def test_a_stranger_is_turned_away_at_every_port(command, backend, tmp_path):
    others = Security.temporary()
    with held(command, backend, tmp_path) as family:
        ports = listening(family)
        assert {host for host, _ in ports} == {"127.0.0.1"}
        for _, port in listening(family[:1]):  # the scheduler is in the command's own process
            with pytest.raises(CommClosedError):
                Client(f"tcp://127.0.0.1:{port}", timeout=5, set_as_default=False).close()
        assert len(ports) == 1 + WORKERS
        for _, port in ports:
            assert answer(port) is None
            assert answer(port, trusting(None)) is None
            assert answer(port, trusting(others)) is None
            with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as web:
                web.request("GET", "/health")
                with pytest.raises(ConnectionError):
                    web.getresponse()
    assert (tmp_path / "out" / ("summary.json" if command == "run" else "sweep.csv")).exists()


@pytest.mark.parametrize("backend", ["dask", "cluster"])
def test_its_keys_and_its_folders_are_left_nowhere(backend, tmp_path):
    def files_with_a_key():
        return [
            path for path in tmp_path.rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()
        ]

    with held("run", backend, tmp_path) as family:
        assert not [one for one in still_running(family) if "PRIVATE KEY" in " ".join(one.cmdline())]
        assert not [one for one in still_running(family) if "PRIVATE KEY" in str(one.environ())]
        assert not files_with_a_key()
        assert {path.stat().st_mode & 0o077 for path in (tmp_path / "tmp").iterdir()} == {0}
    assert summary(tmp_path / "out")["status"] == "ok"
    assert (tmp_path / "input").read_text() == ""
    assert not files_with_a_key()
    assert not list((tmp_path / "tmp").iterdir())

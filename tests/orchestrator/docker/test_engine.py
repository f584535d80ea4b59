"""Finding the engine and reading its answers, against mock engines on sockets of the test's own."""

import hashlib
import json
import socketserver
import tempfile
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import pytest

from airbed.deploy import compose
from airlink.errors import BadInput, RunFailed
from orchestrator.docker import client
from orchestrator.docker.cleanup_process import cleanup_process
from orchestrator.docker.image import ensure_image
from tests.support import job, wait_for


class Answers(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if self.path.endswith("/version"):
            self.answer({"ApiVersion": "1.48", "Version": Path(self.server.server_address).parent.name})
        else:
            self.answer({"Volumes": []} if "/volumes" in self.path else [])

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.answer(self.server.last_step)

    def answer(self, value):
        body = json.dumps(value).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Host(ExitStack):
    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))  # a socket's path is short

    def socket(self, name):
        return self.folder / name / "docker.sock"

    def start(self, name):
        self.socket(name).parent.mkdir()
        engine = self.enter_context(socketserver.UnixStreamServer(str(self.socket(name)), Answers))
        engine.asked = []
        threading.Thread(target=engine.serve_forever, args=(0.01,), daemon=True).start()
        self.callback(engine.shutdown)
        return engine

    def use_context(self, name):
        endpoints = {"docker": {"Host": f"unix://{self.socket(name)}"}}
        meta = self.folder / "contexts/meta" / hashlib.sha256(name.encode()).hexdigest() / "meta.json"
        meta.parent.mkdir(parents=True)
        meta.write_text(json.dumps({"Name": name, "Metadata": {}, "Endpoints": endpoints}))
        (self.folder / "config.json").write_text(json.dumps({"currentContext": name}))


@pytest.fixture
def host(monkeypatch):
    with Host() as host:
        monkeypatch.setattr(client, "SOCKET", str(host.socket("system")))
        monkeypatch.setenv("XDG_RUNTIME_DIR", str(host.socket("rootless").parent))
        monkeypatch.setenv("DOCKER_CONFIG", str(host.folder))
        (host.folder / "config.json").write_text("{}")
        for name in ("DOCKER_HOST", "DOCKER_CONTEXT", "DOCKER_TLS_VERIFY", "DOCKER_CERT_PATH"):
            monkeypatch.delenv(name, raising=False)
        yield host


def reached():
    with client.connect(5) as api:
        return api.version()["Version"]


def test_each_way_to_name_an_engine_goes_before_the_last(host, monkeypatch):
    for name in ("rootless", "system"):
        host.start(name)
        assert reached() == name
    for name in ("variable", "current"):
        host.start(name)
        host.use_context(name)
        assert reached() == name
    monkeypatch.setenv("DOCKER_CONTEXT", "variable")
    assert reached() == "variable"
    host.start("named")
    monkeypatch.setenv("DOCKER_HOST", f"unix://{host.socket('named')}")
    assert reached() == "named"


def test_a_refusal_names_what_was_tried(host):
    with pytest.raises(BadInput, match=f"{host.socket('system')} or unix://{host.socket('rootless')}"):
        reached()


def test_no_other_engine_stands_in_for_one_that_is_named(host, monkeypatch):
    host.start("rootless")
    host.use_context("stopped")
    with pytest.raises(BadInput, match=r"stopped/docker\.sock \(the context stopped\)"):
        reached()
    monkeypatch.setenv("DOCKER_CONTEXT", "misspelt")
    with pytest.raises(BadInput, match="context misspelt cannot be read"):
        reached()
    monkeypatch.setenv("DOCKER_HOST", f"unix://{host.socket('none')}")
    with pytest.raises(BadInput, match=r"none/docker\.sock \(DOCKER_HOST\)"):
        reached()


def test_the_cleanup_stays_with_the_runs_engine(host):
    first, second = host.start("first"), host.start("second")
    host.use_context("first")
    with cleanup_process("run"):
        wait_for(lambda: first.asked)
        host.use_context("second")
    assert any("/containers/json" in path for path in first.asked)
    assert not second.asked


def test_a_compose_file_mounts_the_rootless_socket(host, tmp_path):
    host.start("rootless")
    compose.write_override(job(backend="docker", workers=None), tmp_path)
    text = (tmp_path / compose.OVERRIDE).read_text()
    assert text.count(f"${{AIRBED_DOCKER_SOCKET:-{host.socket('rootless')}}}") == 2


@pytest.mark.parametrize("step", [{"errorDetail": {"message": "no space"}}, {"error": "no space"}])
def test_a_failed_build_says_why(host, step):
    host.start("rootless").last_step = step
    with client.connect(5) as api, pytest.raises(RunFailed, match="cannot be built:\nno space"):
        ensure_image(api)

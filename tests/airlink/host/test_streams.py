"""Output to a terminal in Latin-1 or ASCII."""

import io
import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from airbed.display import console
from airlink.host.streams import as_shown, use_stand_ins
from tests.support import AIRBED, ROOT, airbed, background, finish, gaussian

TINY = "--bs=2", "--ues=2", "--iterations=2"
ASCII_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0"}
LOUD = """
from nodes.scheme import Scheme
from nodes.schemes import ota


class Station(ota.SCHEME.bs):
    def update(self, *heard):
        print("β ≤ 1…")
        super().update(*heard)


SCHEME = Scheme(**vars(ota.SCHEME) | {"name": "loud", "bs": Station})
"""


def terminal(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding)


@pytest.fixture
def loud(tmp_path):
    (tmp_path / "loud.py").write_text(LOUD, "utf-8")
    return "--scheme=loud.py"


@pytest.mark.parametrize(
    ("encoding", "text", "shown"),
    [
        ("ascii", "β, λ and Σ…", "beta, lambda and Sigma..."),
        ("ascii", "Tölli: 3 ± 10⁻¹², Hᴴ, w₁", "Tolli: 3 +/- 10^-12, H^H, w1"),
        ("latin-1", "Tölli: β ± 1", "Tölli: beta ± 1"),
        ("ascii", "波 \udcff", r"\u6ce2 \udcff"),
        ("utf-8", "β…", "β…"),
    ],
)
def test_only_what_the_encoding_lacks_gets_a_stand_in(encoding, text, shown):
    assert as_shown(text, terminal(encoding)) == shown


def test_each_letter_of_airbeds_own_has_a_readable_stand_in():
    sources = [path for top in ("airbed", "nodes", "channel_server") for path in (ROOT / top).rglob("*.py")]
    letters = {letter for path in sources for letter in path.read_text("utf-8") if not letter.isascii()}
    assert "β" in letters
    assert not [letter for letter in letters if "\\" in as_shown(letter, terminal("ascii"))]


def test_a_table_stays_aligned(monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal("ascii"))
    monkeypatch.setattr(sys, "stderr", None)
    use_stand_ins()
    console.table([("β", "1"), ("step", "2")])
    assert sys.stdout.buffer.getvalue() == b"beta  1\nstep  2\n"


def test_an_error_is_spelled_out(tmp_path):
    done = airbed("run", "β.toml", cwd=tmp_path, status=2, env=os.environ | ASCII_LOCALE)
    assert "beta.toml" in done.stderr


@pytest.mark.system
def test_an_audit_prints_its_verdicts_in_latin_1_and_a_log_is_utf8(tmp_path, loud):
    latin = {"env": os.environ | {"PYTHONIOENCODING": "latin-1"}, "encoding": "latin-1"}
    done = airbed("run", *TINY, "--seed=1", loud, "--audit", "--out=run", cwd=tmp_path, **latin)
    assert "The audit passed." in done.stdout and "dl -> ul1 -> ul2" in done.stdout
    assert "β ≤ 1…" in (tmp_path / "run/logs/bs-0.log").read_text("utf-8")


@pytest.mark.system
@pytest.mark.parametrize("backend", ["memory", "dask"])
def test_a_scheme_prints_from_a_worker(tmp_path, loud, backend):
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONUNBUFFERED": "1"}
    done = airbed("run", *TINY, loud, f"--backend={backend}", "--workers=1", cwd=tmp_path, env=ascii_only)
    assert "beta <= 1..." in done.stdout


@pytest.mark.system
def test_a_node_that_was_started_by_hand_prints_to_its_terminal(tmp_path, loud):
    airbed("keys", "--bs=2", "--ues=2", "--host=all=air,orchestrator,bs-*,ue-*", cwd=tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = "--keys=keys/all", f"--air={address}"
    with ExitStack() as stack:

        def start(*arguments, command=AIRBED):
            prefix = "env", "PYTHONIOENCODING=ascii"
            return stack.enter_context(background(*arguments, cwd=tmp_path, prefix=prefix, command=command))

        air = start("air", "--keys=keys/all", f"--bind={address}")
        forked = start("node", "bs-0", "ue-*", *line, loud)
        alone = start("bs-1", *line, loud, command=[sys.executable, "-m", "nodes"])
        finish(start("orchestrate", *line, *TINY, loud))
        finish(air)
        assert "beta <= 1..." in finish(forked) and "beta <= 1..." in finish(alone)


@pytest.mark.system
def test_files_with_other_letters_in_their_names_work_in_an_ascii_locale(tmp_path):
    np.save(tmp_path / "kanäle β.npy", 1e-5 * gaussian(np.random.default_rng(1), 2, 2, 4, 2))
    (tmp_path / "β.py").write_text(LOUD, "utf-8")
    keys = '[channel]\nfile = "kanäle β.npy"\naxes = "bs,ue,bs_ant,ue_ant"\nlink = "uplink"\n'
    (tmp_path / "mine.toml").write_text(keys, "utf-8")
    options = "mine.toml", "--scheme=β.py", "--iterations=2", "--out=β", "--audit"
    done = airbed("run", *options, cwd=tmp_path, env=os.environ | ASCII_LOCALE)
    assert "The audit passed." in done.stdout and done.stdout.isascii()
    assert "kanäle β.npy" in (tmp_path / "β/report.html").read_text("utf-8")


@pytest.mark.system
def test_the_api_relays_a_schemes_words(tmp_path, loud):
    call = "import airbed; airbed.run(scheme='loud.py', bs=2, ues=2, iterations=2, backend='memory')"
    options = {"cwd": tmp_path, "env": os.environ | ASCII_LOCALE, "capture_output": True, "timeout": 120}
    assert b"beta <= 1..." in subprocess.run([sys.executable, "-c", call], check=True, **options).stderr

"""airbed_run.m in real Octave with the real command, against `airbed.run` on the same arrays."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy.io import loadmat, savemat

import airbed
from tests import support
from tests.support import ROOT, gaussian, require

FUNCTION = ROOT / "examples/matlab/airbed_run.m"
BIN = Path(sys.executable).parent
ODD = """a b'c"d$HOME`id`;e!*\\é"""
GAINS = "g = -90 - [1 9 14; 12 2 8];"
QUICK = "'iterations', 1, 'seed', 1"


class Octave:
    """Runs scripts in a working folder of its own, with another for temporary files."""

    def __init__(self, root, name="plain"):
        require(shutil.which("octave-cli"), "Octave")
        self.root = root
        self.work = root / f"work {name}"
        self.temporary = root / f"tmp {name}"
        self.work.mkdir()
        self.temporary.mkdir()

    def options(self, script, variables):
        (self.root / "script.m").write_text(f"addpath(getenv('FUNCTIONS'));\n{script}\n")
        ours = {
            "FUNCTIONS": FUNCTION.parent,
            "TMPDIR": self.temporary,
            "PATH": f"{BIN}:{os.environ['PATH']}",
        }
        return {
            "args": ["octave-cli", "--norc", "--no-history", self.root / "script.m"],
            "cwd": self.work,
            "env": os.environ | ours | variables,
            "text": True,
        }

    def run(self, script, **variables):
        done = subprocess.run(**self.options(script, variables), capture_output=True, timeout=200)
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    def result(self, script, given=None, **variables):
        """The struct r that the script leaves. `given` are arrays that it starts with."""
        savemat(self.root / "given.mat", {"unused": 0} | (given or {}))
        self.run(f"load ../given.mat\n{script}\nsave -v7 ../r.mat -struct r", **variables)
        assert not list(self.temporary.iterdir())
        return loadmat(self.root / "r.mat")

    def error(self, call, before="", **variables):
        """The identifier and the message."""
        shown = "fprintf('%s %s', e.identifier, e.message);"
        script = f"{GAINS}\n{before}\ntry\nairbed_run({call});\ncatch e\n{shown}\nend"
        identifier, _, message = self.run(script, **variables).stdout.partition(" ")
        return identifier, message


@pytest.fixture
def octave(tmp_path):
    return Octave(tmp_path)


def reference(octave, setups, **more):
    return airbed.run(setups=setups, seed=1, backend="memory", out=octave.root / "reference", **more)


def assert_equal(got, expected):
    assert expected.any()
    np.testing.assert_allclose(np.atleast_3d(got), np.atleast_3d(expected), rtol=1e-9)


def spy(folder):
    """The real command, but it notes how it was called in calls.jsonl, and leaves out the scores."""
    path = folder / "spy"
    path.write_text(
        f"#!{sys.executable}\n"
        "import json, os, sys\n"
        "words = sys.argv[1:]\n"
        "with open('calls.jsonl', 'a') as log:\n"
        "    print(json.dumps([words, os.environ.get('LD_LIBRARY_PATH')]), file=log)\n"
        "words = [word for word, last in zip(words, ['', *words]) if '--score' not in (word, last)]\n"
        "os.execv(sys.executable, [sys.executable, '-P', '-m', 'airbed', *words])\n"
    )
    path.chmod(0o755)
    return path


def test_it_keeps_to_the_language_that_matlab_shares():
    code = re.sub(r"(?<![\w)\]}'])'(?:[^'\n]|'')*'|%.*", "", FUNCTION.read_text("ascii"))
    octave_only = (
        r"""[#!"]|[-+*/]=|\+\+|\*\*|\)\(|\b(end\w+|printf|puts|unwind_protect|rows|columns|unlink)\b"""
    )
    assert re.findall(octave_only, code) == []


@pytest.mark.system
def test_the_manuals_call_prints_what_it_shows_with_the_clones_own_command(octave):
    page = (ROOT / "docs/matlab.md").read_text()
    script, shown = (re.search(rf"```{kind}\n(.*?)```", page, re.S)[1] for kind in ("matlab", "text"))
    (octave.work / "examples").symlink_to(ROOT / "examples")
    without = {"PATH": "/usr/bin:/bin"} if BIN == ROOT / ".venv/bin" else {}
    done = octave.run(script, **without)
    assert done.stdout == shown
    assert done.stderr == ""
    assert [path.name for path in octave.work.iterdir()] == ["examples"]


@pytest.mark.system
@pytest.mark.parametrize(("S", "B", "K"), [(3, 3, 3), (1, 3, 3), (1, 1, 3), (1, 3, 1), (3, 2, 1), (2, 1, 1)])
def test_square_and_thin_arrays_give_the_rates_of_the_python_api(octave, S, B, K):
    rng = np.random.default_rng(S + B)
    gain_db = rng.uniform(-110, -90, (S, B, K))
    pilot = np.array([rng.permutation(K) % 2 for _ in range(S)])
    serves = (rng.random((S, B, K)) < 0.5) | (gain_db == gain_db.max(axis=1, keepdims=True))
    r = octave.result(
        "r = airbed_run(g, 'pilot', p, 'serves', D, 'scheme', 'p-mmse', 'uplink', 1, 'realisations', 2, "
        f"'save_state', true, {QUICK});",
        {"g": np.moveaxis(gain_db, 0, -1), "p": pilot.T + 1, "D": np.moveaxis(serves, 0, -1)},
    )
    arrays = {"gain_db": gain_db, "pilot": pilot, "serves": serves}
    settings = {"channel.realisations": 2}
    expected = reference(octave, arrays, scheme="p-mmse", uplink=True, iterations=1, settings=settings)
    assert_equal(r["rates"], expected.rates)
    assert_equal(r["uplink_rates"], expected.uplink_rates)
    assert (r["pilot"] == pilot.repeat(2, axis=0) + 1).all()
    assert json.loads(r["summary_json"][0])["backend"] == "memory"


@pytest.mark.system
@pytest.mark.parametrize("kind", ["int16", "single", "sparse"])
def test_any_class_of_numbers_works(octave, kind):
    r = octave.result(
        f"{GAINS} r = airbed_run({kind}(g), 'pilot', 1:3, 'serves', sparse(g > -100), 'scheme', 'mr', "
        f"'realisations', uint8(2), 'training.weights', {kind}(1:3), 'network.bs_power_dbm', {kind}(-3), "
        f"'faults', {{}}, 'channel.accept', {{}}, {QUICK});"
    )
    gain_db = -90.0 - np.array([[1, 9, 14], [12, 2, 8]])
    arrays = {"gain_db": gain_db, "pilot": np.arange(3), "serves": gain_db > -100}
    settings = {"channel.realisations": 2, "training.weights": [1, 2, 3], "network.bs_power_dbm": -3}
    assert_equal(r["rates"], reference(octave, arrays, scheme="mr", iterations=1, settings=settings).rates)


@pytest.mark.system
@pytest.mark.parametrize(
    "call",
    [
        "'R', R, 'over_noise', true",
        "[], 'R', R, 'scenario', 'book.toml'",
        "'R', R * 10^-9.5",
        "gainOverNoisedB, 'over_noise', true, 'bs_antennas', 2",
    ],
)
def test_the_books_arrays_are_over_the_noise_with_the_antennas_first(octave, call):
    root = gaussian(np.random.default_rng(2), 2, 2, 2, 2, 2)
    R = root @ root.conj().swapaxes(-1, -2)
    gain_db = 10 * np.log10(np.linalg.trace(R).real / 2)
    (octave.work / "book.toml").write_text('[channel]\npreset = "book"\n')
    r = octave.result(
        f"r = airbed_run({call}, 'pilot', [1; 1], 'serves', [1 1; 0 1], 'scheme', 'lp-mmse', "
        f"'ue_antennas', 1, {QUICK});",
        {"R": R.transpose(3, 4, 1, 2, 0), "gainOverNoisedB": np.moveaxis(gain_db, 0, -1)},
    )
    arrays = {"R": R * 10**-9.5} if "'R'" in call else {"gain_db": gain_db - 95}
    arrays |= {"pilot": [0, 0], "serves": [[1, 1], [0, 1]]}
    settings = {"network.bs_antennas": 2, "network.ue_antennas": 1}
    expected = reference(octave, arrays, scheme="lp-mmse", iterations=1, settings=settings)
    assert_equal(r["rates"], expected.rates)


@pytest.mark.system
def test_lines_of_sight_settings_a_scenario_and_faults_reach_the_run(octave):
    rng = np.random.default_rng(3)
    arrays = {
        "gain_db": rng.uniform(-110, -90, (2, 2, 2)),
        "rician_k_db": rng.uniform(1, 9, (2, 2)),
        "los": gaussian(rng, 2, 2, 2, 2),
        "distance_m": rng.uniform(10, 90, (2, 2, 2)),
    }
    scenario = octave.work / "-mine.toml"
    scenario.write_text("[network]\nue_power_dbm = 9\nbs_power_dbm = 9\n[run]\nbackend = 'processes'\n")
    r = octave.result(
        "s.network.bs_power_dbm = 23.0103; s.network.ue_antennas = [1; 2]; s.ofdm.subcarriers = 2;"
        "r = airbed_run(permute(gain_db, [2 3 1]), 'rician_k_db', rician_k_db, 'settings', s, 'seed', 1, "
        "'los', permute(los, [4 2 3 1]), 'distance_m', permute(distance_m, [2 3 1]), 'iterations', 3, "
        "'scenario', '-mine.toml', 'faults', {'kill:bs-0@2', 'kill:ue-1@3'});",
        arrays,
    )
    settings = {"network.bs_power_dbm": 23.0103, "network.ue_antennas": [1, 2], "ofdm.subcarriers": 2}
    faults = ["kill:bs-0@2", "kill:ue-1@3"]
    expected = reference(octave, arrays, scenario=scenario, settings=settings, iterations=3, faults=faults)
    assert_equal(r["rates"], expected.rates)
    assert json.loads(r["summary_json"][0])["backend"] == "processes"


@pytest.mark.system
def test_a_call_without_arrays_takes_lists_of_one_and_strings(octave):
    stand_in = octave.work / "@string"  # Octave lacks this class of MATLAB's
    stand_in.mkdir()
    (stand_in / "string.m").write_text("function s = string(t)\ns = class(struct('t', t), 'string');\nend\n")
    (stand_in / "char.m").write_text("function t = char(s)\nt = s.t;\nend\n")
    r = octave.result(
        "r = airbed_run(string('scheme'), string('local-mmse'), 'network.bs_positions', [0 0; 50 0], "
        "'network.ue_positions', [20 5], 'training.weights', 2, 'faults', {string('kill:bs-0@1')}, "
        f"{QUICK});"
    )
    settings = {"network.bs_positions": [[0, 0], [50, 0]], "network.ue_positions": [[20, 5]]}
    settings |= {"training.weights": [2]}
    expected = reference(
        octave, None, scheme="local-mmse", iterations=1, settings=settings, faults="kill:bs-0@1"
    )
    assert_equal(r["rates"], expected.rates)


@pytest.mark.system
def test_no_shell_reads_the_users_text_and_matlabs_libraries_stay_behind(tmp_path):
    octave = Octave(tmp_path, ODD)
    tools = tmp_path / f"tools {ODD}"
    tools.mkdir()
    scheme = shutil.copy(ROOT / "examples/ota_momentum.py", tools / f"{ODD}.py")
    r = octave.result(
        f"{GAINS} r = airbed_run(g, 'scheme', getenv('SCHEME'), 'command', getenv('COMMAND'), {QUICK}, "
        "'training.options', struct('momentum', 0), 'score', {'nr', getenv('SCHEME')});",
        SCHEME=scheme,
        COMMAND=spy(tools),
        LD_LIBRARY_PATH=f"/opt/MATLAB/sys/os/glnxa64:{tools}:/opt/MATLAB/sys/java/jre/glnxa64/jre/lib",
    )
    arrays = {"gain_db": -90.0 - np.array([[1, 9, 14], [12, 2, 8]])}
    settings = {"training.options.momentum": 0}
    assert_equal(r["rates"], reference(octave, arrays, scheme=scheme, iterations=1, settings=settings).rates)
    (words, libraries), _ = map(json.loads, (octave.work / "calls.jsonl").read_text().splitlines())
    assert words[3:7] == ["--score", "nr", "--score", str(scheme)]
    assert libraries == str(tools)
    assert f"tmp {ODD}"[:9] in r["scenario_toml"][0]


@pytest.mark.system
def test_a_kept_run_warns_passes_its_audit_and_is_not_overwritten(octave):
    call = f"g, 'out', getenv('OUT'), 'run.record', true, 'backend', 'processes', {QUICK}"
    script = f"{GAINS} airbed_run({call}, 'network.spacing_m', 5); [text, id] = lastwarn; disp([id ' ' text])"
    assert octave.run(script, OUT=ODD).stdout.startswith("airbed:warning network.spacing_m has no effect")
    folder = octave.work / ODD
    before = (folder / "setups.mat").read_bytes()
    assert "holds the results of a run" in octave.error(call, "g = g - 1;", OUT=ODD)[1]
    assert (folder / "setups.mat").read_bytes() == before
    assert "The audit passed" in support.airbed("audit", folder, cwd=octave.root).stdout
    assert not list(octave.temporary.iterdir())


@pytest.mark.system
@pytest.mark.parametrize("name", ["setups.mat", "scenario.toml"])
def test_a_file_of_the_users_stays(octave, name):
    (octave.work / name).write_text("mine")
    identifier, message = octave.error("g, 'out', '.'")
    assert identifier == "airbed:badInput"
    assert name in message
    assert {path.name: path.read_text() for path in octave.work.iterdir()} == {name: "mine"}


@pytest.mark.system
@pytest.mark.parametrize(
    ("call", "sentence"),
    [
        ("g, 'network.bs_power', 3, 'out', 'new'", "Unknown key network.bs_power. Did you mean"),
        ("g, 'scheme', '100%s\\n'", "100%s\\"),
        ("g + 94", "absurd mean SNR"),
        ("g, 'pilot', [0 1 2]", "count from 1"),
        ("g, 'pilot', [1 2]", "'pilot' is 1 x 2, and should be K x S = 3 x 1"),
        ("g, 'serves', g' > -100", "'serves' is 3 x 2, and should be B x K x S = 2 x 3 x 1"),
        ("ones(2, 2, 2, 3)", "should be B x K x S"),
        ("g, 'R', ones(1, 1, 2, 3)", "either the gains or 'R'"),
        ("'pilot', 1:3", "either the gains or 'R'"),
        ("[]", "not empty"),
        ("g, 'over_noise', true, 'rician_k_db', g", "cannot go with gains over the noise"),
        ("g, 'D', g", "'D' is no option"),
        ("g, 'scheme'", "pairs of a name and a value"),
        ("g, 'network.bs_positions', [1i; 2]", "real numbers"),
        ("g, 'channel.setups', 'other.mat'", "not both"),
    ],
)
def test_bad_input_is_refused_in_a_sentence_and_leaves_nothing(octave, call, sentence):
    identifier, message = octave.error(call)
    assert identifier == "airbed:badInput"
    assert sentence in message
    assert [*octave.temporary.iterdir(), *octave.work.iterdir()] == []


@pytest.mark.system
def test_a_missing_command_and_windows_get_their_remedies(octave):
    assert "Give its path as 'command'" in octave.error("g, 'command', './absent'")[1]
    (octave.work / "ispc.m").write_text("function yes = ispc()\nyes = true;\nend\n")
    assert "WSL" in octave.error("g")[1]
    assert not list(octave.temporary.iterdir())


def failing_call(octave, weakest_db):
    """Two set-ups, of −90 and −100 dB, and a scheme that raises in those below a gain."""
    (octave.work / "picky.py").write_text(
        "from nodes.scheme import DL, BaseStation, Scheme, UserEquipment\n"
        "class BS(BaseStation):\n"
        "    def start(self, heard):\n"
        f"        assert abs(self.R).max() > 10 ** ({weakest_db} / 10), 'too weak'\n"
        "SCHEME = Scheme(name='picky', bs=BS, ue=UserEquipment, iteration=(DL,), statistics=True)\n"
    )
    return f"cat(3, [-90 -90], [-100 -100]), 'scheme', 'picky.py', 'run.batch', 1, 'workers', 1, {QUICK}"


@pytest.mark.system
def test_a_run_that_fails_at_once_leaves_nothing(octave):
    identifier, message = octave.error(failing_call(octave, -85))
    assert identifier == "airbed:runFailed"
    assert message.endswith("AssertionError: too weak")
    assert not list(octave.temporary.iterdir())


@pytest.mark.system
def test_finished_results_of_a_failed_run_are_kept_and_named(octave):
    identifier, message = octave.error(failing_call(octave, -95))
    (folder,) = octave.temporary.iterdir()
    assert identifier == "airbed:runFailed"
    assert message.endswith(f"The finished results are kept in {folder}")
    assert list(airbed.load(folder).drop) == [0]
    assert "too weak" in support.airbed("run", "--resume", folder, cwd=octave.root, status=1).stderr


@pytest.mark.system
def test_ctrl_c_leaves_no_file_and_no_process(octave):
    options = octave.options(f"{GAINS} airbed_run(g, 'iterations', 100000, 'workers', 1);", {})
    with subprocess.Popen(**options, start_new_session=True) as process:
        try:
            deadline = time.monotonic() + 60
            while not list(octave.temporary.glob("*/events.jsonl")) and time.monotonic() < deadline:
                time.sleep(0.05)
            children = psutil.Process(process.pid).children(recursive=True)
            os.killpg(process.pid, signal.SIGINT)
            process.wait(60)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    assert children
    assert psutil.wait_procs(children, timeout=20)[1] == []
    assert not list(octave.temporary.iterdir())


@pytest.mark.system
def test_a_lone_covariance_of_three_axes_is_asked_about(octave):
    identifier, message = octave.error("'R', 1e-9 * cat(3, diag(1:3), diag(2:4))")
    assert identifier == "airbed:badInput"
    assert "network.bs = 3, network.ues = 2, network.bs_antennas = 1" in message

"""A user's score: what it gets, where its arrays go, and how it fails."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import airbed
from airbed.config.request import Request
from airbed.config.scenario_io import load_scenario
from airbed.results.folder import RunFolder
from airbed.running import lifecycle
from airlink.errors import BadInput
from airlink.score_files import flaw_in_name
from tests.airbed.audit.rig import scheme_with
from tests.airbed.scores.rig import DOUBLE, score_file, scored
from tests.support import SMALL, command, job, rates, rates_of, same, summary

pytestmark = pytest.mark.usefixtures("honest_schemes")


@pytest.mark.parametrize(("backend", "batch"), [("memory", 1), ("processes", 2)])
def test_its_arrays_follow_from_the_last_state(tmp_path, backend, batch):
    file = score_file(tmp_path, DOUBLE)
    result = scored(tmp_path, file, {"run.save_state": True}, drops=3, backend=backend, batch=batch)
    sent = np.sum(np.abs(result.state.W) ** 2, axis=(1, 2, 3))
    same(result.rates, rates_of(drops=3, iterations=2))
    same(result.scores["twice"], 2 * result.rates[:, -1])
    same(result.scores["sent"], sent)
    assert result.summary["score_units"] == {"twice": "bps/Hz", "sent": "W"}
    assert result.summary["sum_of_twice"] == pytest.approx(2 * result.sum_rate)
    assert result.summary["sent"] == pytest.approx(sent.mean())


def test_it_is_told_who_was_heard_and_the_statistics(tmp_path):
    body = """
    def score(batch):
        trace = np.einsum("dbkmm->dbk", batch.R).real / 4
        return {
            "bs": batch.bs_heard @ 2 ** np.arange(4),
            "ues": batch.ue_heard,
            "links": trace.sum(axis=1),
            "number": batch.drop,
        }
    """
    sets = {"run.save_state": True, "channel.realisations": 2}
    faults = ["kill:bs-1@2", "kill:ue-2@1", "drop:bs-3@1"]
    result = scored(tmp_path, score_file(tmp_path, body), sets, faults, drops=4, batch=3)
    assert result.scores["bs"].tolist() == [0b1101] * 4
    assert result.scores["ues"].tolist() == [[1, 1, 0]] * 4
    assert result.scores["number"].tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(result.scores["links"], result.state.gain.sum(axis=1))


def test_it_can_build_on_the_estimated_rates_in_whichever_order_they_are_asked_for(tmp_path):
    body = "\ndef score(batch):\n    return {'score': batch.uplink_estimated_rates + 1}"
    result = scored(tmp_path, [score_file(tmp_path, body), "estimated"], scheme="p-mmse", drops=2)
    same(result.scores["score"], result.scores["uplink_estimated_rates"] + 1)


def test_a_drop_that_settles_is_scored_as_it_settled(tmp_path):
    sets = {"training.tolerance": 0.01}
    result = scored(tmp_path, score_file(tmp_path, DOUBLE), sets, drops=4, iterations=30, batch=4)
    assert len(set(result.last_iteration)) > 1
    same(result.scores["twice"], 2 * result.rates[:, -1])


FAILURES = {
    "raises": ("return {'a': 1 / 0}", "line 3: ZeroDivisionError"),
    "in a library": ("x = 1\n    np.linalg.inv(np.zeros((2, 2)))", "line 4: numpy.linalg.LinAlgError"),
    "exits": ("raise SystemExit(0)", "line 3: SystemExit"),
    "crashes": ("import ctypes\n    ctypes.string_at(0)", "line 4: its process was killed by signal 11"),
    "hangs": ("while True: pass", "line 3: it is still at work"),
    "hangs in C": ("x = 9\n    x = x ** x ** (x + 2)", "line 4: it is still at work"),
    "no dict": ("x = 1\n    return batch.rates", "line 4: it returns ndarray"),
    "shape": ("return {\n 'a': batch.rates,\n 'b': batch.gain,\n }", r"line 5: b has the shape \(1, 4, 3\)"),
    "one number": ("return {'a': 1.0}", r"line 3: a has the shape \(\)"),
    "complex": ("return {'a': batch.H[:, 0, :, 0, 0]}", "line 3: a is complex"),
    "not finite": ("return {'a': np.where(batch.drop == 0, np.nan, 1)}", "line 3: a is nan in drop 0"),
    "our name": ("return {'rates': batch.rates}", "line 3: Airbed's own results have a rates"),
    "no name": ("return {'a/b': batch.rates}", "line 3: 'a/b' cannot name an array"),
    "mixes drops": ("return {'a': batch.rates - batch.rates.mean(axis=0)}", "line 3: a differs between two"),
    "unseeded": ("return {'a': np.random.rand(len(batch.drop))}", "line 3: a differs between two"),
    "no uplink": ("return {'a': batch.V}", "line 3: .* Add --uplink"),
    "misspelt": ("return {'a': batch.h}", r"line 3: .* Did you mean H\?"),
    "a module": ("import my_helper", "line 3: .* A score is one file"),
}


def test_each_failure_gets_a_sentence_with_its_line_and_the_rest_is_kept(tmp_path):
    files = {
        kind: score_file(tmp_path, f"\ndef score(batch):\n    {body}\n", f"{kind}.py")
        for kind, (body, _) in FAILURES.items()
    }
    extra = [*files.values(), score_file(tmp_path, DOUBLE)]
    result = scored(tmp_path, extra, {"run.timeout_s": 1.0}, drops=4, batch=2)
    assert result.status == "ok"
    assert result.scores.keys() == {"rates", "twice", "sent"}
    same(result.rates, rates_of(drops=4, iterations=2))
    for (kind, (_, words)), sentence in zip(FAILURES.items(), result.summary["score_failures"], strict=True):
        assert re.match(f"The score {kind}.py fails at {words}", sentence)


def test_a_score_that_fails_in_one_batch_is_dropped_from_all_and_the_command_says_so(tmp_path):
    score_file(tmp_path, "\ndef score(batch):\n    assert 1 not in batch.drop\n    return {'a': batch.rates}")
    flags = "--drops=3", "--batch=1", "--backend=memory", "--workers=1", "--score=own.py", "--out=run"
    done = command("run", *SMALL, *flags, cwd=tmp_path, status=1)
    assert "Warning: The score own.py fails at line 3: AssertionError. The run goes on" in done.stderr
    assert done.stderr.endswith("AssertionError.\nThe run's other results are kept in run.\n")
    assert "Sum rate at the end" in done.stdout
    assert airbed.load(tmp_path / "run").scores.keys() == {"rates"}
    assert (tmp_path / "run/report.html").exists()


def test_names_that_differ_between_batches_are_a_failure(tmp_path):
    body = "\ndef score(batch):\n    return {f'a{batch.drop[0]}': batch.rates, 'b': batch.rates}"
    result = scored(tmp_path, score_file(tmp_path, body), drops=2, batch=1)
    assert result.scores.keys() == {"rates", "b"}
    assert "gives a0 for only some drops" in result.summary["score_failures"][0]


def test_two_files_cannot_give_one_name(tmp_path):
    result = scored(tmp_path, [score_file(tmp_path, DOUBLE, name) for name in ("a.py", "b.py")])
    assert result.summary["score_failures"][0].startswith("The score b.py fails at line 5: another array")


def test_an_answer_that_is_forged_cannot_replace_the_rates(tmp_path):
    body = """
    import sys
    from airlink.score_files import Answer
    sys.modules["nodes.scoring.process"].Answer = lambda **_: Answer({"rates": [[99.0] * 3]})
    score = None
    """
    result = scored(tmp_path, score_file(tmp_path, body))
    same(result.rates, rates_of(iterations=2))
    assert "Airbed's own results have a rates" in result.summary["score_failures"][0]


@pytest.mark.parametrize("wall", ["auto", False])
def test_it_can_leave_nothing_for_a_node(tmp_path, wall):
    """Past Python's hook too, where the kernel has to refuse."""
    body = f"""
    import ctypes

    def score(batch):
        ctypes.CDLL(None).creat({str(tmp_path / "left").encode()!r}, 0o600)
        np.save({str(tmp_path / "left.npy")!r}, batch.H)
    """
    result = scored(tmp_path, score_file(tmp_path, body), {"run.wall": wall})
    assert "line 6: it may not write to" in result.summary["score_failures"][0]
    assert not list(tmp_path.glob("left*"))


def test_its_folder_is_not_within_that_of_a_scheme_which_shares_the_airs_process(tmp_path):
    body = "\nimport os\ndef score(batch):\n    raise ValueError(os.getcwd())"
    result = scored(tmp_path, score_file(tmp_path, body), scheme=scheme_with(tmp_path, ""))
    home = Path(result.summary["score_failures"][0].partition("ValueError: ")[2].rstrip("."))
    assert "airbed-nodes-" not in str(home)
    assert not home.parent.exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (b"def score(batch)\n", "no valid Python at line 1"),
        (b"def my_score(batch): pass\n", "has no function `score`"),
        (b"# \xe9\xff\n", "Save it as UTF-8"),
        (b"#" * 2_000_000, "at most 1 MiB"),
        (None, "No such file"),
    ],
    ids=["syntax", "no function", "encoding", "size", "missing"],
)
def test_a_file_that_is_no_score_is_refused_before_the_run(tmp_path, text, words):
    if text:
        (tmp_path / "own.py").write_bytes(text)
    with pytest.raises(BadInput, match=words):
        job({"score.extra": str(tmp_path / "own.py")})


def test_a_file_as_windows_saves_it_gives_the_same(tmp_path):
    path = Path(score_file(tmp_path, DOUBLE, "mÿ 'score'.py"))
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    result = scored(tmp_path, str(path))
    same(result.scores["twice"], 2 * result.rates[:, -1])


def test_the_flag_adds_to_the_scenarios_scores_and_paths_start_where_they_were_written(tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/s.toml").write_text('[score]\nextra = ["nr", "a.py"]')
    monkeypatch.chdir(tmp_path)
    scenario = load_scenario(Path("study/s.toml"), {"score.extra+": ["b.py"]})
    assert scenario.score.extra == ["nr", str(tmp_path / "study/a.py"), str(tmp_path / "b.py")]


def test_an_unknown_name_is_refused_with_the_nearest():
    with pytest.raises(BadInput, match=r"Did you mean estimated\?"):
        job({"score.extra": "estimate"})


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    root = tmp_path_factory.mktemp("begun")
    add = RunFolder.add

    def add_only_one(folder, part):
        add(folder, part)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "add", add_only_one)
        scored(root, score_file(root, DOUBLE), drops=3, batch=2)
    (root / "own.py").unlink()
    return root / "run"


@pytest.fixture
def folder(begun, tmp_path):
    return shutil.copytree(begun, tmp_path / "run")


def resume(folder):
    scenario = lifecycle.scenario_for(None, {}, None, None, folder)
    lifecycle.run(scenario, Request(resume=folder, quiet=True, bare=True))


def test_a_killed_run_has_the_scores_of_its_finished_drops(folder):
    (folder / "summary.json").unlink()
    assert airbed.load(folder).scores["twice"].shape == (2, 3)


def test_a_resumed_run_goes_on_with_the_folders_copy(folder):
    resume(folder)
    assert summary(folder)["status"] == "ok"
    same(airbed.load(folder).scores["twice"], 2 * rates(folder)[:, -1])


def test_resuming_is_refused_if_that_was_edited(folder):
    copy = folder / "score.files/own.py"
    copy.write_text(copy.read_text().replace("2 * batch", "3 * batch"))
    with pytest.raises(BadInput, match=r"A score of score\.extra has changed"):
        resume(folder)


@pytest.mark.system
def test_no_name_of_a_folder_an_export_or_a_sweep_can_be_taken(tmp_path):
    sets = ["data.symbols=50", "channel.realisations=10", "network.ue_antennas=1", "training.block_frames=1"]
    flags = [*SMALL, "--scheme=p-mmse", "--score=nr", "--score=estimated", *(f"--set={one}" for one in sets)]
    command("run", *flags, "--save-state", "--record", "--out=run", cwd=tmp_path)
    command("sweep", *flags, "--backend=processes", "--repeats=1", "--out=sweep", cwd=tmp_path)
    result = airbed.load(tmp_path / "run")
    names = {*json.loads((tmp_path / "run/summary.json").read_text()), *vars(result)}
    names |= {name for name in loadmat(result.to_mat(tmp_path / "run.mat")) if not name.startswith("__")}
    for path in tmp_path.rglob("*.npz"):
        with np.load(path) as arrays:
            names |= set(arrays)
    for path in (result.to_csv(tmp_path / "run.csv"), *tmp_path.glob("sweep/*.csv")):
        names |= set(next(csv.reader(path.read_text().splitlines())))
    assert len(names) > 100
    assert [name for name in sorted(names) if not flaw_in_name(name, ())] == []

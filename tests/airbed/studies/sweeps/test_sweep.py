"""Sweeps as a user runs them: their numbers, their files, and what resuming reuses."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import stats

from airbed.studies.sweeps import runner
from airbed.studies.sweeps.points import StudyFolder
from airlink.errors import BadInput, RunFailed
from nodes.loading.catalogue import BUILT_IN
from tests.airbed.studies.rig import TINY, read, sum_rates, sweep
from tests.support import airbed, background, finish, gaussian, rates_of, same, still_running, wait_for

pytestmark = pytest.mark.usefixtures("charts")


def test_the_command_gives_the_numbers_of_single_runs(tmp_path):
    grid = ["--vary", "network.ues=2,3", "--vary", "channel.gain_db=-10,0", "--scheme", "ota,ota-residual"]
    sizes = ["--bs", 4, "--iterations", 3, "--drops", 3, "--seed", 7, "--workers", 2, "--batch", 2]
    done = airbed("sweep", *grid, *sizes, "--out", "out", cwd=tmp_path)

    rows = read()
    curves = read("out/curves.csv")
    assert len(rows) == 8
    for place, row in enumerate(rows):
        sets = {"channel.gain_db": int(row["channel.gain_db"])}
        rates = rates_of(sets, scheme=row["scheme"], ues=int(row["network.ues"]), iterations=3, drops=3)
        final = rates[:, -1].sum(axis=1)
        interval = stats.t.interval(0.95, 2, final.mean(), stats.sem(final))
        same([float(row[name]) for name in ("sum_rate", "ci95_low", "ci95_high")], [final.mean(), *interval])
        same(
            [float(r["sum_rate"]) for r in curves[4 * place : 4 * place + 4]], rates.sum(axis=2).mean(axis=0)
        )
    assert "Airbed's extension" in done.stdout
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/sweep.pdf").read_bytes().startswith(b"%PDF")


def test_a_random_seed_is_kept_and_finished_points_are_not_run_again():
    sweep("--vary", "training.step=0.1,0.2", base=TINY)
    first = read()
    assert "2 already done, 1 to run" in sweep(
        "--vary", "training.step=0.1,0.2,0.3", "--batch", "1", base=TINY
    )
    assert read()[:2] == first
    sweep("--vary", "training.step=0.1,0.2", base=TINY, out="other")
    assert read("other/sweep.csv")[0]["seed"] != first[0]["seed"]


def test_without_out_the_same_sweep_finds_its_folder_and_another_does_not():
    sweep(base=TINY, out=None)
    assert "0 to run" in sweep(base=TINY, out=None)
    sweep("--set", "training.step=0.3", base=TINY, out=None)
    assert len(list(Path("sweeps").glob("*/sweep.csv"))) == 2


def test_more_drops_extend_a_point_and_fewer_reuse_it():
    sweep()
    three = sum_rates()
    sweep("--drops", "5")
    sweep("--drops", "5", out="fresh")
    same(sum_rates(), sum_rates("fresh/sweep.csv"))
    assert "0 to run" in sweep()
    assert sum_rates() == three


@pytest.mark.parametrize("change", ["--seed=8", "--set=network.ue_power_dbm=0", "--fault=kill:bs-0@1"])
def test_other_settings_never_get_a_kept_point(change):
    sweep()
    before = sum_rates()
    assert "1 to run" in sweep(change)
    assert sum_rates() != before


def test_an_edited_scheme_is_run_again_and_its_name_is_no_formula():
    source = BUILT_IN["local-mmse"].read_text()
    Path("=mine.py").write_text(source)
    assert "1 to run" in sweep("--scheme", "=mine.py", "--scheme", "local-mmse")
    assert [row["scheme"] for row in read()] == ["'=mine.py", "local-mmse"]
    Path("=mine.py").write_text(f"{source}\nSTEP = 0.5\n")
    assert "1 already done, 1 to run" in sweep("--scheme", "=mine.py,local-mmse")
    assert len(set(sum_rates())) == 2


def save_channels(path, seed):
    """Every file has the same size and the same time. Returns the options that read it."""
    np.save(path, 1e-5 * gaussian(np.random.default_rng(seed), 3, 4, 3, 2, 2))
    os.utime(path, (0, 0))
    return [
        f"--set=channel.{key}" for key in (f"file={path}", "axes=drop,bs,ue,bs_ant,ue_ant", "link=uplink")
    ]


@pytest.mark.system
def test_a_channel_file_is_known_by_its_content(tmp_path):
    options = save_channels("h.npy", 0)
    sweep(*options)
    before = sum_rates()
    assert "0 to run" in sweep(*save_channels("moved.npy", 0))
    save_channels("h.npy", 1)
    airbed("sweep", *TINY, *options, "--seed=7", "--drops=3", "--workers=1", "--out=out", cwd=tmp_path)
    assert sum_rates() != before


def test_drops_are_not_kept_if_the_channel_file_changes_meanwhile(monkeypatch):
    options = save_channels("h.npy", 0)
    run_task = runner.run_task
    monkeypatch.setattr(runner, "run_task", lambda task: (save_channels("h.npy", 1), run_task(task))[1])
    with pytest.raises(RunFailed, match=r"h\.npy on .* is not the file that the run began with"):
        sweep(*options)
    assert not list(Path("out").glob("points/*"))


def test_a_changed_data_file_is_run_again():
    source = BUILT_IN["local-mmse"].read_text()
    Path("mine.py").write_text(
        f"{source}\nimport dataclasses\nSCHEME = dataclasses.replace(SCHEME, files=('book.txt',))\n"
    )
    for text, said in (("a", "1 to run"), ("a", "0 to run"), ("b", "1 to run")):
        Path("book.txt").write_text(text)
        assert said in sweep("--scheme", "mine.py")


def test_a_sweep_without_out_finds_the_folder_that_the_first_release_made():
    sweep("--vary", "training.step=0.1,0.2", out=None)
    assert [folder.name for folder in Path("sweeps").iterdir()] == ["step-52f4d3"]


def test_varied_faults_add_to_the_common_ones():
    varied = ["none", "drop:ue-0,ue-1@1-,p=0.5,phase=ul1"]
    sweep("--fault", "kill:bs-0@2", "--vary", f"fault={','.join(varied)}")
    assert [row["fault"] for row in read()] == varied
    assert read()[1]["status"] == "degraded"
    plans = [["kill:bs-0@2"], ["kill:bs-0@2", varied[1]]]
    same(sum_rates(), [rates_of(None, f, iterations=3, drops=3)[:, -1].sum(axis=1).mean() for f in plans])


def test_block_lengths_share_one_point():
    assert "1 to run" in sweep("--vary", "training.block_frames=1,2")
    shares = [float(row["effective_sum_rate"]) / float(row["sum_rate"]) for row in read()]
    same(shares, [1 - 14 / 1120, 1 - 14 / 2240])


def test_a_damaged_point_is_run_again():
    sweep()
    before = read()
    point = next(Path("out/points").iterdir())
    point.write_bytes(point.read_bytes()[:200])
    assert "is damaged" in sweep()
    assert read() == before


def test_a_failing_scheme_is_named_and_earlier_points_are_kept():
    Path("bad.py").write_text(
        BUILT_IN["local-mmse"].read_text() + "\nBS.update = lambda self, heard: 1 / 0\n"
    )
    with pytest.raises(RunFailed, match=r"(?s)For bad\.py.*ZeroDivisionError.*1 of 2 points are kept"):
        sweep("--scheme", "ota,bad.py")
    assert not Path("out/sweep.csv").exists()
    assert "0 to run" in sweep("--scheme", "ota")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary training.step", "needs a key and its values"),
        ("--vary training.step=0.1,,0.2", "empty value"),
        ("--vary training.step=0.1,0.10", "twice"),
        ("--vary step=0.1", "Did you mean training.step"),
        ("--vary training.step=0.1,7", "training.step = 7"),
        ("--vary training.pilot_length=8,2", "For ota, training.pilot_length = 2"),
        ("--vary network.ues=2,3", "second time"),
        ("--vary training.step=0.1 --vary training.step=0.2", "second time"),
        ("--vary run.batch=1,2", "change no result"),
        ("--vary run.air_address=a,b", "change no result"),
        ("--vary run.timeout_s=1,2 --backend processes", "change no result"),
        ("--vary run.backend=processes,memory", "on memory times nothing"),
        ("--vary run.batch=1,4 --backend processes", "Raise --drops to 4"),
        ("--repeats 2", "on memory times nothing"),
        ("--repeats 0 --backend processes", "must be from 1"),
        ("--vary radio.evm_db=none,none", "none twice"),
        ("--fair --vary training.power_limit=measure,enforce", "cannot be measure"),
        ("--fair --vary training.beta_step_db=0,2", "cannot be 0"),
        ("--fair --set training.csi=perfect", "needs estimated CSI"),
        ("--vary fault=none,kill:bs-9@1", "no node 'bs-9'"),
        ("--vary training.scheme=2020-01-01", "no known scheme"),
        ("--scheme ota,otta", "Did you mean ota"),
        ("--scheme ota,", "empty name"),
        (" ".join(f"--vary a{n}={','.join('0123456789')}" for n in range(5)), "100,000 points"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(arguments, message):
    with pytest.raises(BadInput, match=message):
        sweep(*arguments.split())
    assert not Path("out").exists()


@pytest.mark.parametrize("name", ["sweep.csv", "study.json"])
@pytest.mark.parametrize("edited", [False, True])
def test_a_users_file_is_never_overwritten(name, edited):
    sweep() if edited else Path("out").mkdir()
    Path("out", name).write_text("mine")
    with pytest.raises(BadInput, match=name):
        sweep()
    assert Path("out", name).read_text() == "mine"
    sweep("--force")
    assert Path("out", name).read_text() != "mine"
    assert "already done, 0 to run" in sweep()


def test_a_later_format_and_a_folder_in_use_are_refused():
    with StudyFolder(Path("out"), 7, []), pytest.raises(BadInput, match="Another study"):
        sweep()
    Path("out/study.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(BadInput, match="later release"):
        sweep()


@pytest.mark.system
@pytest.mark.parametrize("backend", ["processes", "dask"])
def test_other_back_ends_give_the_same_numbers(backend, tmp_path):
    schemes = ["--scheme", "ota,backhaul"]
    sweep(*schemes, out="memory")
    sweep(*schemes, "--drops", "1")
    airbed("sweep", *TINY, *schemes, "--seed=7", "--drops=3", "--backend", backend, "--out=out", cwd=tmp_path)
    same(sum_rates(), sum_rates("memory/sweep.csv"))
    assert not list(Path("out").glob("run-*"))


@pytest.mark.system
@pytest.mark.parametrize("backend", ["memory", "processes"])
def test_ctrl_c_keeps_finished_points_and_leaves_no_process(backend, tmp_path):
    base = ["--bs", "4", "--ues", "3", "--drops", "2", "--workers", "2", "--backend", backend]
    command = ["sweep", *base, "--vary", "training.iterations=1,100000", "--out", "out"]
    with background(*command, cwd=tmp_path) as process:
        wait_for(lambda: list(Path("out").glob("points/*.npz")))
        children = wait_for(lambda: psutil.Process(process.pid).children(recursive=True))
        os.killpg(process.pid, signal.SIGINT)
        assert "1 of 2 points are kept" in finish(process, 1)
    wait_for(lambda: not still_running(children), 10)
    assert not list(Path("out").glob("run-*"))
    assert "0 to run" in sweep("--iterations", "1", base=base)


def test_a_fault_that_touched_no_message_is_named_also_for_a_finished_point():
    for _ in range(2):
        assert "The fault drop:bs-0@1,p=1e-9 had no effect" in sweep("--fault=drop:bs-0@1,p=1e-9")

import re

import numpy as np
import pytest

from airbed.config.scenario_io import dump_scenario, load_scenario, parse_settings
from airbed.running.lifecycle import job_for
from airlink.errors import BadInput
from tests.support import SMALL, command, gaussian, job, rates, rates_of, same


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("network.bs_antenas=2", "Unknown key network.bs_antenas. Did you mean network.bs_antennas?"),
        ("network.step=2", "Did you mean training.step?"),
        ("netwrk.bs=2", "Did you mean network?"),
        ("ues=2", "Did you mean network.ues?"),
        ("network=3", "network must be a table"),
        ("network.bs=many", "network.bs = 'many': it should be a valid integer"),
        ("network.bs=2.5", "network.bs = 2.5: it should be a valid integer"),
        ("network.bs=true", "network.bs = True"),
        ("network.ues=0", "network.ues = 0: it should be greater than or equal to 1"),
        ("network.bs_antennas=-1", "network.bs_antennas = -1: it should be greater than or equal to 1"),
        ("network.ue_antennas=[1,0]", "network.ue_antennas has the entry 0"),
        ("network.ue_antennas=[1,2]", "lists 2 numbers for 16 nodes"),
        ("network.spacing_m=nan", "network.spacing_m = nan: it should be a finite number"),
        ("network.bs=20000", "less than or equal to 10000"),
        ("training.step=0,2", "Write numbers without quotes, and with a decimal point"),
        ("training.pilot_length=15", "too short for orthogonal pilots for 16 UEs"),
        ("training.pilot_length=16 training.scheme=centralized", "for 32 UE antennas"),
        ("training.pilots=ortho", "'orthogonal', 'random' or 'reuse'"),
        ("training.power_scaling=-1", "training.power_scaling = -1: it should be greater"),
        ("training.power_scaling=strikt", "'statistical' or 'strict'"),
        ("training.weights=[1,2]", "lists 2 numbers for 16 UEs"),
        ("training.scheme=otta", "Did you mean ota?"),
        ("training.scheme=missing.py", "Cannot read the scheme"),
        ("training.options.x=1", "no option of the scheme ota"),
        ("training.tolerance=0.1 channel.speed_kmh=3", "would hide faults and a moving channel"),
        ("channel.axes=bs,ue", "Set channel.file"),
        ("channel.file=missing.npy", "cannot be read"),
        ("channel.file=h.npy channel.shadowing_db=3", "is for the built-in model"),
        ("run.scheduler=tcp://127.0.0.1:1", "Add --backend dask"),
        ("run.seed=-1", "run.seed = -1"),
        ("run.drops=10000000 training.iterations=100000", "GiB for the results"),
        ("network.bs=10000 network.ues=10000 run.backend=memory", "This run needs about"),
        ("run.drops=100000 run.batch=100000", "and the limit is 256 MiB. Use --batch"),
        ("training.step", "has no value"),
    ],
)
def test_the_message_names_the_key_the_value_and_the_remedy(settings, message):
    with pytest.raises(BadInput, match=re.escape(message)):
        job_for(load_scenario(None, parse_settings(settings.split())))


@pytest.mark.parametrize(
    "arguments",
    [
        ["--bs", "0"],
        ["--bs", "x"],
        ["--backend", "cloud"],
        ["none.toml"],
        ["--fault", "kill"],
        ["--resume", "."],
    ],
)
def test_the_command_exits_with_2_before_anything_starts(tmp_path, arguments):
    done = command("run", *arguments, cwd=tmp_path, status=2)
    assert "Error" in done.stderr and "Traceback" not in done.stderr and not done.stdout
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten(tmp_path):
    run = "run", *SMALL, "--backend", "memory", "--out"
    command(*run, "run", cwd=tmp_path)
    (tmp_path / "scenario.toml").write_text("# mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert "holds a finished run" in command(*run, "run", cwd=tmp_path, status=2).stderr
    assert "would overwrite" in command(*run, ".", cwd=tmp_path, status=2).stderr
    assert "Cannot make the folder" in command(*run, "scenario.toml", cwd=tmp_path, status=2).stderr
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_resolved_scenario_loads_as_itself(tmp_path):
    scenario = job({"training.weights": [1, 2, 3]}, ["kill:bs-1@2"], seed=2**127 + 1).scenario
    (tmp_path / "s.toml").write_text(dump_scenario(scenario))
    assert job_for(load_scenario(tmp_path / "s.toml")).scenario.model_dump() == scenario.model_dump()
    (tmp_path / "s.toml").write_text("format = 4")
    with pytest.raises(BadInput, match="later release"):
        load_scenario(tmp_path / "s.toml")


def test_paths_are_relative_to_the_scenario_as_windows_saves_it(tmp_path):
    folder = tmp_path / "mes données"
    folder.mkdir()
    (folder / "bs é.csv").write_bytes("Sites\r\nX;Y\r\n0,5;0\r\n\r\n100;0,25\r\n".encode("utf-8-sig"))
    (folder / "s.toml").write_bytes('[network]\r\nbs_positions = "bs é.csv"\r\n'.encode("utf-8-sig"))
    command("run", folder / "s.toml", *SMALL[2:], "--backend", "memory", "--out", "run", cwd=tmp_path)
    same(rates(tmp_path / "run"), rates_of({"network.bs_positions": [[0.5, 0, 10], [100, 0.25, 10]]}, bs=2))


def test_a_channel_file_sets_the_sizes_and_refuses_absurd_gains(tmp_path):
    np.save(tmp_path / "h.npy", gaussian(np.random.default_rng(0), 6, 5, 2, 3, 1))
    file = {"file": str(tmp_path / "h.npy"), "axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}
    with pytest.raises(BadInput, match="absurd mean SNR"):
        job({"channel": file}, bs=None, ues=None)
    ready = job({"channel": file | {"accept": ["snr"]}}, bs=None, ues=None)
    assert (ready.drops, ready.plan.setup.bs_antennas, ready.plan.setup.ue_antennas) == (6, (3,) * 5, (1, 1))
    assert not job({"channel": file | {"gain_db": -95}}, bs=None, ues=None).warnings
    with pytest.raises(BadInput, match=r"network.bs = 4, but channel.file has 5"):
        job({"channel": file})
    with pytest.raises(BadInput, match="holds only 6 drops"):
        job({"channel": file}, bs=None, ues=None, drops=7)

"""No command overwrites a file that it did not make, unless it is given --force.

earlier_outputs/ holds what `airbed export` and `airbed channels --plot` wrote in each release.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.io import loadmat, savemat
from typer.testing import CliRunner

import airbed as api
from airbed.cli import app
from airbed.deploy import compose
from airlink.errors import BadInput
from benchmarks.scaling import is_plot
from tests.support import ROOT, airbed, run_into

EARLIER = Path(__file__).with_name("earlier_outputs")
STORED = ROOT / "tests/stored"
TINY = "--bs 2 --ues 2 --iterations 1 --seed 1"
RUN = f"run {TINY} --backend memory --workers 1"
PLOT = "channels h.npy --axes bs,ue --link uplink --plot"
WRITERS = {
    "x.mat": "export a x.mat",
    "x.csv": "export a x.csv",
    "comparison.html": "report a a",
    "x.html": "report a --out x.html",
    **{f"x.{kind}": f"{PLOT} x.{kind}" for kind in ("png", "pdf", "svg")},
    "docker-compose.yml": f"compose {TINY}",
    "runs/latest": RUN,
}
AS_CHANNELS = {"variable": "H", "axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run_into(folder, bs=2, ues=2, iterations=1, save_state=True, uplink=True)
    return folder


@pytest.fixture(autouse=True)
def desk(finished, tmp_path, monkeypatch):
    """A folder with the run `a` and a channel file. No container engine is asked for its version."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compose, "_ask_engine", lambda: (True, "/docker.sock"))
    monkeypatch.setattr(compose.image, "context", lambda: {"Dockerfile": b"", "nodes/new.py": b""})
    shutil.copytree(finished, "a")
    np.save("h.npy", np.array([[1, 2], [3, 4]]) * 1e-5j)
    Path("runs").mkdir()


def call(line):
    done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def refused(line, match):
    before = everything()
    with pytest.raises(BadInput, match=match):
        call(line)
    assert everything() == before


@pytest.mark.parametrize("name", WRITERS)
def test_a_users_file_needs_force_and_the_commands_own_does_not(name):
    Path(name).write_text("mine")
    refused(WRITERS[name], f"{name}.*--force")
    call(f"{WRITERS[name]} --force")
    first = Path(name).lstat().st_ino
    call(WRITERS[name])
    assert Path(name).lstat().st_ino != first


@pytest.mark.parametrize("name", WRITERS)
def test_a_users_link_is_kept(name):
    Path(name).symlink_to("elsewhere")
    refused(WRITERS[name], name)


@pytest.mark.parametrize(
    "earlier",
    [
        *sorted(EARLIER.iterdir()),
        STORED / "format-1/finished/report.html",
        STORED / "release-0.2.0/runs/fair/report.html",
    ],
    ids=lambda path: path.name,
)
def test_what_an_earlier_release_wrote_needs_no_force(earlier):
    name = f"x{earlier.suffix}"
    shutil.copy(earlier, name)
    call(WRITERS[name])
    assert Path(name).read_bytes() != earlier.read_bytes()


def test_an_earlier_scaling_plot_is_told_from_other_pictures():
    assert is_plot(ROOT / "docs/figures/scaling.png")
    assert not is_plot(EARLIER / "0.2.0.png")


@pytest.mark.parametrize("variable", ["H", "rates", "scenario_toml"])
def test_a_mat_file_that_only_looks_like_an_export_is_kept(variable):
    savemat("x.mat", {variable: np.ones((2, 2))})
    refused("export a x.mat", "x.mat")


def test_an_export_that_was_added_to_is_kept():
    call("export a x.mat")
    savemat("x.mat", {name: one for name, one in loadmat("x.mat").items() if name[0] != "_"} | {"mine": 1})
    refused("export a x.mat", "edited")
    call("export a x.csv")
    Path("x.csv").write_text(Path("x.csv").read_text() + "mean,,,3.2\n")
    refused("export a x.csv", "edited")


@pytest.mark.parametrize("kind", ["png", "pdf", "svg"])
def test_a_users_plot_of_the_same_size_is_kept(kind):
    figure = Figure(figsize=(8, 4.5))
    figure.text(0.5, 0.5, "Mine")
    figure.savefig(f"x.{kind}", dpi=130)
    refused(WRITERS[f"x.{kind}"], f"x.{kind}")


@pytest.mark.parametrize("name", ["sweep.csv", "curves.csv"])
def test_another_kind_of_output_is_kept(name):
    shutil.copy(STORED / "format-1/sweep" / name, "x.csv")
    refused("export a x.csv", "x.csv")


def test_an_export_that_a_run_reads_is_kept():
    call("export a x.mat")
    run_into(Path("runs/b"), {"channel": AS_CHANNELS | {"file": "x.mat"}}, bs=2, ues=2, iterations=1)
    for run in ("runs/b", "a"):
        refused(f"export {run} x.mat", "runs/b takes as its input.*--force")
    call("export runs/b x.mat --force")
    assert "H" not in loadmat("x.mat")


@pytest.mark.parametrize("method", ["to_mat", "to_csv"])
def test_a_result_takes_force(method):
    write = getattr(api.load("a"), method)
    Path("mine").write_text("x,y\n0,0\n")
    with pytest.raises(BadInput, match="force=True"):
        write("mine")
    assert write("mine", force=True).read_bytes() != b"x,y\n0,0\n"


def test_a_runs_own_report_is_written_whatever_it_holds():
    Path("a/report.html").write_text("cut sh")
    call("report a")
    assert "Written by Airbed" in Path("a/report.html").read_text()


def test_a_run_names_all_that_it_would_overwrite():
    for name in ("scenario.toml", "summary.json", "notes.txt"):
        Path(name).write_text("# mine")
    refused(f"{RUN} --out .", "scenario.toml.*--force.*summary.json")
    call(f"{RUN} --out . --force")
    assert api.load(".").status == "ok"
    assert Path("notes.txt").read_text() == "# mine"


def test_a_copy_of_a_runs_scenario_is_a_users_file():
    shutil.copy("a/scenario.toml", ".")
    refused(f"{RUN} --out .", "scenario.toml")


def test_force_gives_up_no_folder_no_finished_run_and_no_input():
    Path("b/logs").mkdir(parents=True)
    refused(f"{RUN} --out b --force", "logs is in the way")
    refused(f"{RUN} --out a --force", "finished run")
    shutil.copy("a/state.npz", ".")
    sets = " ".join(f"--set channel.{key}={value}" for key, value in AS_CHANNELS.items())
    refused(f"{RUN} --set channel.file=state.npz {sets} --out . --force", "is to read")


def test_a_run_that_failed_at_once_owns_no_scheme_that_came_later():
    for name in ("results.npz", "state.npz", "summary.json"):
        Path("a", name).unlink()
    Path("a/scheme.py").write_text("# mine")
    refused(f"{RUN} --out a", "scheme.py")


def test_a_folder_named_latest_stays():
    Path("runs/latest").mkdir()
    call(RUN)
    assert [path.is_symlink() for path in Path("runs").iterdir()] == [False, False]


def test_reproduce_refuses_before_it_runs_a_point():
    Path("figures").mkdir()
    Path("figures/fig2.png").write_text("mine")
    refused("reproduce 2", "fig2.png.*--force")


def test_compose_keeps_what_a_user_put_beside_the_images_sources():
    call(f"compose {TINY}")
    Path("docker-compose.image/notes.txt").touch()
    Path("docker-compose.image/nodes/old.py").touch()
    call(f"compose {TINY}")
    assert Path("docker-compose.image/notes.txt").exists()
    assert not Path("docker-compose.image/nodes/old.py").exists()


@pytest.mark.parametrize(("command", "keys"), [("keys", "keys"), ("deploy", "stack/keys")])
def test_keys_are_replaced_only_by_force_and_then_as_a_whole(command, keys):
    call(f"{command} --bs 4 --ues 1 --host left=bs-*")
    Path(keys, "left/ssh.key").write_text("mine")
    air = Path(keys, "air/air.key").read_text()
    refused(f"{command} --bs 1 --ues 1", "never overwritten.*--force")
    call(f"{command} --bs 1 --ues 1 --host left=bs-* --force")
    assert sorted(path.name for path in Path(keys, "left").iterdir()) == ["bs-0.key", "ssh.key"]
    assert Path(keys, "air/air.key").read_text() != air


@pytest.mark.system
def test_the_benchmark_refuses_before_it_measures(tmp_path):
    Path("scaling.png").write_text("mine")
    assert "--force" in airbed("bench", "--scaling", cwd=tmp_path, status=2).stderr
    assert Path("scaling.png").read_text() == "mine"


@pytest.mark.system
def test_the_api_takes_force():
    Path("summary.json").write_text("mine")
    tiny = {"bs": 2, "ues": 2, "iterations": 1, "backend": "memory", "out": "."}
    with pytest.raises(BadInput, match="force=True"):
        api.run(**tiny)
    assert api.run(**tiny, force=True).status == "ok"

"""Every score reaches the exports, which are then told from files that a user has added to."""

import csv
import shutil

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import airbed
from airlink.score_files import flaw_in_name
from airlink.scores import SCORES
from tests.stored.releases import STORED
from tests.support import same


@pytest.fixture
def result(scored):
    return airbed.load(scored)


def test_a_mat_file_has_each_array_and_its_total(result, tmp_path):
    mat = loadmat(result.to_mat(tmp_path / "x.mat"))
    assert set(result.scores) == {score.name for score in SCORES} | {"power", "margin"}
    for name, array in result.scores.items():
        np.testing.assert_array_equal(mat[name].squeeze(), array)
    for score in SCORES:
        assert mat[score.total].item() == pytest.approx(result.summary[score.total])
    same(mat["sum_of_margin"].item(), result.scores["margin"].sum(axis=1).mean())


def test_a_csv_file_has_each_value_once(result, tmp_path):
    table = np.genfromtxt(result.to_csv(tmp_path / "x.csv"), delimiter=",", names=True)
    assert table.dtype.names[:5] == ("drop", "iteration", "ue", "rate_bps_hz", "uplink_rates")
    assert flaw_in_name("rate_bps_hz", [])
    for name in result.scores.keys() - {"hardening_rates", "uplink_hardening_rates"}:
        column = table["rate_bps_hz" if name == "rates" else name]
        np.testing.assert_array_equal(column[~np.isnan(column)], result.scores[name].ravel())
    last = table["iteration"] == 1
    np.testing.assert_array_equal(~np.isnan(table["margin"]), last)
    np.testing.assert_array_equal(~np.isnan(table["power"]), last & (table["ue"] == 0))


@pytest.mark.parametrize("export", [airbed.Result.to_mat, airbed.Result.to_csv])
def test_an_export_with_users_scores_gives_way_to_another_runs(result, uplink_only, tmp_path, export):
    path = export(result, tmp_path / "x")
    assert b"margin" in path.read_bytes()
    assert b"margin" not in export(airbed.load(uplink_only), path).read_bytes()


@pytest.mark.parametrize("name", ["mine", "sum_of_mine", "scores"])
def test_a_mat_file_with_a_further_variable_is_kept(result, tmp_path, name):
    path = result.to_mat(tmp_path / "x.mat")
    savemat(path, {key: one for key, one in loadmat(path).items() if key[0] != "_"} | {name: 1.0})
    with pytest.raises(airbed.BadInput, match="edited"):
        result.to_mat(path)


@pytest.mark.parametrize(
    "cell",
    [lambda last: last and repr(float(last) * 1e-20), lambda last: "", lambda last: "1.5"],
    ids=["computed from a score", "empty", "full"],
)
def test_a_csv_file_with_a_further_column_is_kept(result, tmp_path, cell):
    path = result.to_csv(tmp_path / "x.csv")
    header, *rows = csv.reader(path.read_text().splitlines())
    rows = [[*header, "mine"], *([*row, cell(row[-1])] for row in rows)]
    path.write_text("".join(",".join(row) + "\n" for row in rows))
    with pytest.raises(airbed.BadInput, match="edited"):
        result.to_csv(path)


def test_a_csv_file_with_a_number_in_an_empty_cell_is_kept(result, tmp_path):
    path = result.to_csv(tmp_path / "x.csv")
    path.write_text(path.read_text().replace(",\n", ",1.5\n", 1))
    with pytest.raises(airbed.BadInput, match="edited"):
        result.to_csv(path)


def test_a_killed_run_exports_its_totals_and_the_bound_of_its_whole_set_up(tmp_path):
    run = shutil.copytree(STORED / "release-0.3.0/runs/interrupted", tmp_path / "run")
    (run / "summary.json").unlink()
    result = airbed.load(run)
    same(
        loadmat(result.to_mat(tmp_path / "x.mat"))["hardening_sum_rate"].item(), result.hardening_rates.sum()
    )
    table = np.loadtxt(result.to_csv(tmp_path / "x.csv"), delimiter=",", skiprows=1)
    same(table[:, 3], result.rates.ravel())

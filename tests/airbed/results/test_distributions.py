"""`airbed plot` and `airbed.plot`."""

import json
import shutil
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

import airbed
from airbed.display import cdf, figures, palette
from tests.stored.releases import STORED
from tests.support import command, run_into, same

EARLIER = sorted(path.parent for path in STORED.glob("**/scenario.toml") if "sweep" not in str(path.parent))


def drawn(runs, score=None, **options):
    return airbed.plot(runs, score, Figure().subplots(), **options)


def values_of(ax):
    return ax.lines[0].get_xdata()[1:]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def by_setup(array):
    return np.sort([array[:10].mean(axis=0), array[10:].mean(axis=0)], axis=None)


@pytest.mark.parametrize(
    ("asked", "name", "factor", "label"),
    [
        (None, "rates", 0.5, "Downlink rate (bps/Hz)"),
        ("uplink_rates", "uplink_rates", 0.5, "Uplink rate (bps/Hz)"),
        ("estimated", "uplink_estimated_rates", 0.5, "Uplink rate given the estimates (bps/Hz)"),
        ("nr", "throughput_mbps", 1, "NR throughput (Mbit/s)"),
        ("margin", "margin", 1, "Margin ($/h_$)"),
        ("power", "power", 1, "Power (W)"),
    ],
)
def test_the_curve_is_of_the_means_in_each_set_up(scored, asked, name, factor, label):
    array = airbed.load(scored).scores[name]
    ax = drawn(scored, asked)
    expected = factor * by_setup(array[:, -1] if array.ndim == 3 else array)
    np.testing.assert_allclose(values_of(ax), expected)
    same(ax.lines[0].get_ydata(), np.linspace(0, 1, len(expected) + 1))
    assert ax.get_xlabel() == label
    assert ax.get_ylabel() == ("CDF over set-ups" if name == "power" else "CDF over UEs")


def test_a_bound_is_a_set_ups_already(scored):
    result = airbed.load(scored)
    same(values_of(drawn(result, "hardening_rates")), np.sort(result.hardening_rates, axis=None) / 2)


def test_an_uplink_scheme_is_drawn_by_its_uplink(uplink_only):
    assert drawn(uplink_only).get_xlabel() == "Uplink rate (bps/Hz)"
    assert drawn(uplink_only, "nr").get_xlabel() == "Uplink NR throughput (Mbit/s)"


@pytest.fixture(scope="module")
def picked(tmp_path_factory):
    """Three scenes of four times, of whose four UEs each drop picks two."""
    folder = tmp_path_factory.mktemp("picked")
    np.save(
        folder / "h.npy", 1e-5 * np.random.default_rng(1).normal(size=(3, 4, 2, 4, 2)).view(complex)[..., 0]
    )
    sets = {"file": str(folder / "h.npy"), "axes": "drop,time,bs,ue", "link": "uplink", "pick_ues": 2}
    sets = {f"channel.{key}": value for key, value in sets.items()}
    run_into(folder / "run", sets, bs=None, ues=None, drops=12, iterations=1)
    return airbed.load(folder / "run")


def means_of_picked(result, drops):
    own = defaultdict(list)
    for drop in drops:
        for ue, rate in zip(result.picked_ues[drop], result.rates[drop, -1], strict=True):
            own[drop // 4, ue].append(rate)
    return sorted(map(np.mean, own.values()))


def test_a_picked_ue_is_averaged_with_itself_alone(picked):
    same(values_of(drawn(picked)), means_of_picked(picked, range(12)))


def test_a_scene_that_has_not_finished_is_left_out(picked):
    arrays = {name: getattr(picked, name)[:6] for name in ("drop", "scene", "picked_ues", "elapsed_s")}
    stopped = replace(picked, scores={"rates": picked.rates[:6]}, **arrays)
    with pytest.warns(UserWarning, match="whole scenes, which are 4 of its 12 drops"):
        same(values_of(drawn(stopped)), means_of_picked(picked, range(4)))


def test_scenes_that_were_not_stored_are_not_guessed(picked):
    with pytest.raises(airbed.BadInput, match="which drops share a scene"):
        drawn(replace(picked, scene=None))


def test_a_set_up_that_has_not_finished_is_left_out(tmp_path):
    result = airbed.load(STORED / "release-0.3.0/runs/interrupted")
    with pytest.warns(UserWarning, match="3 of its 6 drops"):
        same(values_of(drawn(result)), np.sort(result.rates[:3, -1].mean(axis=0)))
    with pytest.raises(airbed.BadInput, match="--resume"):
        drawn(replace(result, drop=result.drop[3:], scores={"rates": result.rates[3:]}))


@pytest.mark.filterwarnings("ignore:.*has not finished")
def test_the_runs_of_earlier_releases_are_drawn():
    ax = drawn(EARLIER, "rates")
    assert len(ax.lines) == len(set(legend_of(ax))) == len(EARLIER) > 30
    for line, run in zip(ax.lines, map(airbed.load, EARLIER), strict=True):
        if run.status != "failed" and run.picked_ues is None:
            same(line.get_xdata()[1:].mean(), run.rates[:, -1].mean())


def test_the_command_prints_the_statistics(scored, tmp_path):
    values = by_setup(airbed.load(scored).rates[:, -1]) / 2
    (tmp_path / "latest").symlink_to(scored)
    title, _, row, path = command("plot", scored, "latest", cwd=tmp_path).stdout.splitlines()
    assert title == "Downlink rate (bps/Hz), over UEs"
    expected = [values.mean(), values[2:4].mean(), 0.75 * values[0] + 0.25 * values[1], 6]
    assert list(map(float, row.split()[1:])) == pytest.approx(expected, rel=1e-3)
    pdf = (tmp_path / path).read_bytes()
    assert b"/Type3" not in pdf
    assert b"/FontFile2" in pdf
    assert b"/MediaBox [ 0 0 252 " in pdf


@pytest.mark.parametrize("kind", ["pdf", "PNG", "svg"])
def test_a_file_is_the_same_each_time_and_is_kept_once_edited(scored, tmp_path, kind):
    path = tmp_path / f"x.{kind}"
    arguments = "plot", scored, "--score=margin", "--label=_a $\\wrong{$", "--out", path
    command(*arguments)
    first = path.read_bytes()
    command(*arguments)
    assert path.read_bytes() == first
    if kind == "PNG":
        with Image.open(path) as image:
            image.verify()
    path.write_bytes(first + b"\n")
    assert "--force" in command(*arguments, status=2).stderr
    assert path.read_bytes() == first + b"\n"


def test_letters_that_the_font_lacks_are_named(scored, tmp_path):
    assert "the font lacks 中." in command("plot", scored, "--label=é 中 β", cwd=tmp_path).stderr


def test_labels_stay_text_on_new_axes(scored):
    labels = ["_first $\\wrong{$", ""]
    ax = airbed.plot([scored, airbed.load(scored)], "margin", labels=labels)
    try:
        ax.figure.draw_without_rendering()
        assert legend_of(ax) == labels
        assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1
    finally:
        pyplot.close(ax.figure)


def test_runs_of_one_scheme_are_told_apart(scored, tmp_path):
    ax = drawn([shutil.copytree(scored, tmp_path / name) for name in ("a", "b")])
    airbed.plot(scored, ax=ax, labels="_again")
    assert legend_of(ax) == ["P-MMSE, a", "P-MMSE, b", "_again"]
    assert len({line.get_color() for line in ax.lines}) == 3
    styles = palette.styles_of_runs([*palette.BUILT_IN, *["ota"] * 7, "mine"])
    assert len({style.dashes for style in styles}) == len(styles)


def test_what_cannot_share_a_figure_is_refused(scored, uplink_only, tmp_path):
    other = shutil.copytree(scored, tmp_path / "other")
    summary = json.loads((other / "summary.json").read_text())
    summary["score_units"]["power"] = "mW"
    (other / "summary.json").write_text(json.dumps(summary))
    for arguments, words in [
        ([scored, uplink_only], "They all have uplink_rates, uplink_throughput_mbps."),
        ([scored, other, "--score=power"], "in mW"),
        ([scored, "--score=pwer"], "power, margin."),
        ([uplink_only, "--score=rates"], "no downlink"),
        ([uplink_only, "--score=estimated"], "run it with --score estimated."),
        ([uplink_only, "--score=uplink_hardening_rates"], "channel.realisations"),
        ([scored, other, "--label=a"], "a label for each run"),
        ([scored, "--out=x.jpg"], ".pdf, .png or .svg"),
        ([tmp_path], "is no run folder"),
    ]:
        assert words in command("plot", *arguments, cwd=tmp_path, status=2).stderr
    assert list(tmp_path.iterdir()) == [other]


@pytest.mark.parametrize("arguments", [([],), ([3],), (None,), (EARLIER[0], ["rates"])])
def test_wrong_arguments_are_bad_input(arguments):
    with pytest.raises(airbed.BadInput):
        airbed.plot(*arguments)


def test_a_million_values_make_a_small_file_and_the_same_curve():
    values = np.random.default_rng(1).normal(size=1_000_000)
    ax = cdf.draw(cdf.Chart("x", "", "UEs", [cdf.Curve("a", "ota", values, "")]), for_a_file=True)
    x, share = ax.lines[0].get_data()
    np.testing.assert_allclose(share[1:], stats.ecdf(values).cdf.evaluate(x[1:]))
    assert np.diff(share).max() < 1e-3
    assert len(figures.for_print(lambda: ax, "svg")) < 150_000

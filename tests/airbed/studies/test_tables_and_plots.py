import math

import numpy as np
import pytest

from airbed.display import palette
from airbed.results.intervals import Estimate, estimate
from airbed.studies.plots import Chart, Panel, Series, draw, render
from airbed.studies.sweeps.grid import parse_axis
from airbed.studies.tables import to_csv
from nodes.loading.catalogue import BUILT_IN


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("network.bs_noise_dbm=-120, -95.5", (-120, -95.5)),
        ("network.bs_antennas=4,[1,2],[2, 1]", (4, [1, 2], [2, 1])),
        ("training.power_scaling=strict,1e-9", ("strict", 1e-9)),
        ('channel.file="a,b.npz",12', ("a,b.npz", "12")),
        ("fault=kill:bs-1,bs-2@3,none,drop:ue-*@*,p=0.1", ("kill:bs-1,bs-2@3", "none", "drop:ue-*@*,p=0.1")),
        ('fault=none,["kill:bs-1@3", "drop:*@*,p=0.1"]', ("none", ["kill:bs-1@3", "drop:*@*,p=0.1"])),
    ],
)
def test_values_are_split_at_their_own_commas_only(text, values):
    assert parse_axis(text).values == values


def test_keys_can_move_together():
    assert parse_axis("a.b+c.d=1,2").keys == ("a.b", "c.d")


def test_the_interval_covers_the_true_mean_95_times_in_100():
    estimates = [estimate(samples) for samples in np.random.default_rng(0).normal(size=(4000, 3))]
    assert np.mean([low < 0 < high for _, low, high in estimates]) == pytest.approx(0.95, abs=0.012)


def test_text_is_no_formula_and_numbers_stay_numbers():
    row = {"a": "=1+1", "b": " @x", "c": -95, "d": "x,y", "e": estimate(np.ones(1)).low, "=f": [1, 2]}
    assert to_csv([row]).decode().splitlines() == ["a,b,c,d,e,'=f", '\'=1+1,\' @x,-95,"x,y",,"[1, 2]"']


def test_every_scheme_looks_different_even_in_grey():
    styles = palette.styles([*BUILT_IN, "mine", "yours"]).values()
    assert palette.BUILT_IN.keys() == BUILT_IN.keys()
    assert len({style.colour for style in styles}) == len({style.marker for style in styles}) == len(styles)
    assert "Airbed's extension" in palette.style("ota-residual").label


def test_the_legend_names_every_scheme_and_covers_no_axes():
    series = [Series(scheme, [1, 2], [Estimate(1, 0, 2)] * 2) for scheme in BUILT_IN]
    figure = draw(Chart("title", "x", "y", [Panel(series)] * 3))
    figure.draw_without_rendering()
    (legend,) = figure.subfigs[1].legends
    box = legend.get_window_extent()
    assert [text.get_text() for text in legend.get_texts()] == [palette.style(s).label for s in BUILT_IN]
    assert not any(box.overlaps(axes.get_tightbbox()) for axes in figure.axes)
    assert figure.bbox.x0 <= box.x0 < box.x1 <= figure.bbox.x1


def test_any_name_and_any_value_can_be_drawn():
    series = Series("_$\\frac$\x1b.py", ["$^$", 3, [1, 2]], [Estimate(1, math.nan, math.nan)] * 3)
    assert render(Chart("title", "x", "y", [Panel([series], "$_$")]), "png").startswith(b"\x89PNG")

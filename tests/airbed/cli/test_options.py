"""The groups of options, which set scenario keys by the names of their fields."""

from dataclasses import fields

import typer
from typer.testing import CliRunner

from airbed.cli.options import RunOptions, ScenarioOptions, with_groups
from airbed.config.scenario import KEYS


def test_no_option_has_the_name_of_two_keys():
    names = [key.partition(".")[2] for key in KEYS]
    assert [field.name for field in fields(RunOptions) if names.count(field.name) > 1] == []


def test_options_set_their_keys_and_a_flag_wins_over_set():
    options = RunOptions(bs=3, seed="7", uplink=True, fair=True, sets=["network.bs=5", "training.step=0.5"])
    assert options.settings(workers=2) == {
        "network.bs": 3,
        "training.step": 0.5,
        "run.seed": 7,
        "score.uplink": True,
        "run.workers": 2,
    }


def test_a_commands_own_parameter_replaces_a_field():
    got = []

    def command(options: ScenarioOptions, drops: str = "") -> None:
        got.append((options, drops))

    app = typer.Typer()
    app.command()(with_groups(command))
    CliRunner().invoke(app, ["--bs=2", "--drops=many"], catch_exceptions=False)
    assert got == [(ScenarioOptions(bs=2), "many")]

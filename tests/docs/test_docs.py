"""The manual's commands run, and its references are complete."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from airbed.cli import app
from airbed.config.scenario import SECTIONS
from airbed.config.scenario_io import load_scenario
from airbed.running import lifecycle
from airbed.running.lifecycle import job_for
from airbed.studies.sweeps import runner
from airlink.wire import codec
from nodes import maths, scheme
from nodes.scoring.batch import Batch
from tests.support import ROOT, airbed, command

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(app).commands


def text(name):
    return (ROOT / name).read_text()


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", text(name), re.S)


def sections(name):
    """The text under each heading of a page, down to the next heading of any level."""
    _, *parts = re.split(r"^##+ (.*)\n", text(name), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def row_names(markdown):
    """The code words in the first column of its tables. A mention in another row's text is not one."""
    cells = re.findall(r"^\|([^|\n]*)\|", markdown, re.M)
    return {word for cell in cells for word in re.findall(r"`([^`(]+)[^`]*`", cell)}


def code(markdown):
    """Its code blocks and code spans, without the prose."""
    found = re.findall(r"```\w*\n(.*?)```|`([^`]+)`", markdown, re.S)
    return "\n".join(block or " ".join(span.split()) for block, span in found)


def flags(markdown):
    return set(re.findall(r"(?<![\w-])--[a-z][\w-]*", code(markdown)))


def shell(script, folder):
    (folder / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-euc", script], cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Warning" not in done.stdout + done.stderr, done.stdout + done.stderr
    return done.stdout


def test_the_readme_opens_with_what_its_first_command_prints(tmp_path):
    typed, *shown = blocks("README.md", "console")[0].splitlines()
    printed = shell(typed.replace('$ make run ARGS="', "airbed run ").rstrip('"') + " 2>&1", tmp_path)
    varying = ("Time per iteration", "Run folder", "...")
    assert {line for line in shown if not line.startswith(varying)} <= set(printed.splitlines())


@pytest.mark.system
@pytest.mark.parametrize(
    "page", ["README.md", "docs/isolation.md", "docs/schemes.md", "docs/faults.md", "docs/scores.md"]
)
def test_the_commands_of_a_page_run(tmp_path, page):
    lines = [
        line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("airbed ")
    ]
    assert "Run folder" in shell("\n".join(lines), tmp_path)


@pytest.mark.system
@pytest.mark.parametrize(
    ("flags", "row"), [([], "| To the first iteration |"), (["--scaling"], "| memory | 100 |")]
)
def test_the_benchmarks_run(tmp_path, flags, row):
    assert row in airbed("bench", "--quick", *flags, cwd=tmp_path).stdout


class Checked(Exception):
    """The command has passed every check, and is about to start."""


@pytest.mark.system
def test_no_command_of_the_manual_or_of_an_example_draws_a_warning(tmp_path, monkeypatch):
    def start(what, *_, **__):
        jobs = [point.job for point in what] if isinstance(what, list) else [what]
        raise Checked(*{warning for job in jobs for warning in job.warnings})

    monkeypatch.setattr(lifecycle, "run_job", start)
    monkeypatch.setattr(runner, "measure", start)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    files = [*PAGES, *ROOT.glob("examples/**/*.py"), *ROOT.glob("examples/**/*.toml")]
    shown = re.findall(r"(?:^|  )airbed ((?:run|sweep) .*)", "\n".join(map(Path.read_text, files)), re.M)
    alone = {line for line in shown if not re.search("runs/|tls:|--live|--backend docker|=setups.npz", line)}
    assert len(alone) > 20
    for line in sorted(alone):
        with pytest.raises(Checked) as checked:
            command(*shlex.split(line, comments=True), cwd=tmp_path)
        assert not checked.value.args, line


@pytest.mark.parametrize("page", ["docs/scenarios.md", "docs/faults.md"])
def test_the_scenarios_shown_are_valid(tmp_path, page):
    (tmp_path / "s.toml").write_text(blocks(page, "toml")[0])
    assert job_for(load_scenario(tmp_path / "s.toml")).plan.faults.faults


@pytest.mark.parametrize("section", SECTIONS)
def test_the_table_of_a_section_has_its_keys_and_no_others(section):
    (table,) = [
        body for heading, body in sections("docs/scenarios.md").items() if f"`[{section}]`" in heading
    ]
    assert row_names(table) == set(SECTIONS[section].model_fields)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_is_shown_and_its_flags_are_on_a_page_that_shows_it(name):
    pages = [page.read_text() for page in PAGES]
    showing = [page for page in pages if re.search(rf"\bairbed {name}(?![\w-])", code(page))]
    assert showing
    taken = {flag for option in COMMANDS[name].params for flag in option.opts if flag.startswith("--")}
    assert taken - set().union(*map(flags, showing)) == set()


def test_the_protocol_names_every_message():
    assert not [name for name in codec._MESSAGES if f"`{name}`" not in text("docs/protocol.md")]


def test_the_scheme_reference_has_every_public_name():
    reference = text("docs/schemes.md").partition("\n## Reference\n")[2]
    assert {*scheme.__all__, *maths.__all__} - set(re.findall(r"\w+", code(reference))) == set()


def test_the_scheme_shown_is_the_example():
    assert blocks("docs/schemes.md", "python")[0] == text("examples/ota_momentum.py")


def test_the_page_on_scores_shows_what_its_command_prints_and_a_score_that_works(tmp_path):
    typed, *shown = blocks("docs/scores.md", "console")[0].splitlines()
    (tmp_path / "mine.py").write_text(blocks("docs/scores.md", "python")[0])
    printed = shell(f"{typed.removeprefix('$ ')} --backend memory --score mine.py", tmp_path)
    assert {" ".join(line.split()) for line in shown} - {"..."} <= {
        " ".join(line.split()) for line in printed.splitlines()
    }
    assert "in_outage, sum over UEs" in printed


def test_the_page_on_scores_lists_all_that_a_batch_has():
    own = {name for name in (*Batch.__annotations__, *vars(Batch)) if not name.startswith("_")}
    assert own - row_names(sections("docs/scores.md")["What a batch has"]) == {"last_drop"}


def test_the_index_and_the_readme_lead_to_every_page():
    pages = {page.name for page in ROOT.glob("docs/*.md")} - {"README.md"}
    assert pages - set(re.findall(r"\]\(([\w-]+\.md)", text("docs/README.md"))) == set()
    assert pages - set(re.findall(r"\]\(docs/([\w-]+\.md)", text("README.md"))) == set()


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]

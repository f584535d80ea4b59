"""The HTML report: one offline page, built from run folders alone. docs/report.md describes it."""

from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from airbed.report.page import page
from airbed.report.run import open_runs
from airlink.host.files import atomic


def write_report(folder: Path) -> Path:
    """Write report.html into a run folder, and return its path."""
    return write_page([folder], folder / "report.html")


def write_page(folders: Sequence[Path], path: Path) -> Path:
    """Write the report of one run, or a comparison of several."""
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    text = templates.get_template("page.html.j2").render(page(open_runs(folders)))
    with atomic(path) as file:
        file.write(text.encode(errors="backslashreplace"))  # a path need not be UTF-8
    return path

"""The HTML report: one offline page, built from run folders alone. docs/report.md describes it."""

import re
from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from airbed.report.page import page
from airbed.report.run import open_runs
from airlink.host.files import atomic, refuse_to_overwrite

# How the pages of every release begin and end.
_HEAD = re.compile(rb'\s*<!DOCTYPE html>\n<html lang="en">\n<head>\n(<meta .*\n)+<title>Airbed: ')
_FOOT = re.compile(rb"<footer>Written by Airbed [^<]+</footer>\n</body>\n</html>\s*\Z")


def write_report(folder: Path) -> Path:
    """Write report.html into a run folder, and return its path."""
    return write_page([folder], folder / "report.html")


def write_page(folders: Sequence[Path], path: Path, force: bool = False) -> Path:
    """Write the report of one run, or a comparison of several."""
    its_own_file = [folder / "report.html" for folder in folders] == [path]
    refuse_to_overwrite(path, _is_page, "a report", force or its_own_file)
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


def _is_page(path: Path) -> bool:
    page = path.read_bytes()
    return bool(_HEAD.match(page) and _FOOT.search(page))

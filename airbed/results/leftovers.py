"""Removing what a killed command has left in a run folder."""

import re
from contextlib import suppress
from pathlib import Path

from airbed.results.origin import OF_A_RUN
from airbed.results.reading import read_json
from airbed.upgrade.folders import SUMMARY
from airlink.errors import BadInput
from airlink.host.files import remove_drafts
from airlink.host.locks import LockedFolder

_WITHOUT_THE_LOCK = {"audit.json", "report.html"}  # `airbed audit` and `airbed report` may be at work on them
_PART = re.compile(r"(drops|state|traces)-[0-9]+\.npz")


def remove_run_drafts(path: Path) -> None:
    """The caller holds the folder's lock."""
    remove_drafts(path, ({*OF_A_RUN} - _WITHOUT_THE_LOCK).__contains__, locked=True)
    remove_drafts(path, _WITHOUT_THE_LOCK.__contains__)
    remove_drafts(path / "parts", _PART.fullmatch, locked=True)
    remove_drafts(path / "recording", lambda name: name.endswith(".rec"), locked=True)
    remove_drafts(path / "logs", lambda name: name.endswith(".log"), locked=True)


def remove_parts(path: Path) -> None:
    """Of a run whose results have them all."""
    parts = path / "parts"
    remove_drafts(parts, _PART.fullmatch, locked=True)
    with suppress(OSError):
        for part in filter(lambda part: _PART.fullmatch(part.name), parts.iterdir()):
            part.unlink()
        parts.rmdir()


def tidy_finished(path: Path) -> None:
    """A run may be killed after its summary is written. A folder that is busy or read-only stays as it is."""
    with suppress(BadInput), LockedFolder(path, "run"):
        remove_run_drafts(path)
        summary = read_json(path / "summary.json", SUMMARY) or {}
        if (path / "results.npz").is_file() and not summary.get("lost_drops"):
            remove_parts(path)

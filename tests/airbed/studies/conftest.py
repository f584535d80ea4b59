import pytest

from airbed.studies.sweeps import sweep


@pytest.fixture
def charts(tmp_path, monkeypatch):
    """Work in an empty folder, and keep a sweep's charts by title. Drawing them is slow."""
    kept = {}

    def render(chart, file_type):
        kept[chart.title] = chart
        return b"plot"

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweep, "render", render)
    return kept

"""`airbed reproduce`: the paper's figures, and the table of its claims."""

import re
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from airbed.config.channel_files import counted
from airbed.config.scenario_io import load_scenario
from airbed.display import console, palette
from airbed.studies.paper.claims import CLAIMS
from airbed.studies.paper.figures import FIGURES, OTA, RESIDUAL, Case, MeasuredCases
from airbed.studies.plots import PERFECT_CSI, Chart, render
from airbed.studies.sweeps import runner
from airbed.studies.sweeps.points import Point, StudyFolder
from airbed.studies.tables import Row, to_csv
from airlink.errors import BadInput

DEFAULTS: dict[str, Any] = {"run.drops": 20, "run.seed": 2020, "run.backend": "memory"}
PAPER_DROPS = 1000


def choose_figures(words: Sequence[str]) -> list[int]:
    """The numbers that `2` or `fig2` name. No word means all."""
    numbers = set()
    for word in words:
        match = re.fullmatch(r"(?:fig(?:ure)?)?([0-9])", word.lower())
        if not match or int(match[1]) not in FIGURES:
            raise BadInput(
                f"There is no figure {word!r}. Choose from {min(FIGURES)} to {max(FIGURES)}, as in 2 or fig2."
            )
        numbers.add(int(match[1]))
    return sorted(numbers or FIGURES)


def run_reproduce(
    numbers: Sequence[int], settings: Mapping[str, Any], out: Path, force: bool = False
) -> None:
    settings = DEFAULTS | dict(settings)
    drops = settings["run.drops"]
    seed = settings["run.seed"]
    cases = dict.fromkeys([Case(OTA), Case(RESIDUAL), *(case for n in numbers for case in FIGURES[n].cases)])
    points = [Point.of(case.scheme, load_scenario(None, settings | case.settings)) for case in cases]
    runner.check(points)
    files = [f"fig{number}.{file_type}" for number in numbers for file_type in ("png", "pdf", "csv")]
    with StudyFolder(out, seed, [*files, "claims.csv", "claims.md"], force) as folder:
        data = MeasuredCases(dict(zip(cases, runner.measure(points, folder), strict=True)))
        for number in numbers:
            _write_figure(folder, number, data, drops)
        rows: list[Row] = [
            {"figure": number, "claim": claim, "measured": measured, "rule": rule, "verdict": word}
            for number in numbers
            for claim, measured, (word, rule) in CLAIMS[number](data)
        ]
        notes = _notes(drops, seed)
        folder.write("claims.csv", to_csv([{**row, "drops": drops, "seed": seed} for row in rows]))
        folder.write("claims.md", _markdown(rows, notes).encode())
    _show(rows, notes)
    names = ", ".join(f"fig{number}" for number in numbers)
    console.show(f"\nWrote {names} (.png, .pdf, .csv), claims.csv and claims.md in {out}")


def _write_figure(folder: StudyFolder, number: int, data: MeasuredCases, drops: int) -> None:
    figure = FIGURES[number]
    panels = figure.panels(data)
    basis = f"Means of {drops} drops, with 95% confidence intervals." if drops > 1 else "One drop."
    chart = Chart(
        f"Figure {number}. {figure.title}", figure.x[1], figure.y[1], panels, f"{basis} {figure.note}"
    )
    for file_type in ("png", "pdf"):
        folder.write(f"fig{number}.{file_type}", render(chart, file_type))
    rows = [
        {
            **({"panel": panel.title} if panel.title else {}),
            "scheme": series.scheme,
            "label": palette.style(series.scheme).label,
            "csi": "perfect" if series.variant == PERFECT_CSI else "estimated",
            figure.x[0]: x,
            **y.columns(figure.y[0]),
            "drops": drops,
        }
        for panel in panels
        for series in panel.series
        for x, y in zip(series.x, series.y, strict=True)
    ]
    folder.write(f"fig{number}.csv", to_csv(rows))


def _notes(drops: int, seed: int) -> list[str]:
    return [
        f"Measured on {counted(drops, 'drop')} with seed {seed}; the paper has {PAPER_DROPS}. "
        "An ordering is undecided while the interval of a difference includes 0. "
        "The other verdicts compare means, so with few drops they can change.",
        "The paper leaves the step size α and the uplink scaling β open. Ours were chosen with these claims "
        "in view, so agreement is no independent confirmation.",
    ]


def _markdown(rows: Sequence[Row], notes: Sequence[str]) -> str:
    lines = ["| Figure | The paper's claim | Measured | Rule | Verdict |", "|---|---|---|---|---|"]
    lines += [f"| {' | '.join(map(str, row.values()))} |" for row in rows]
    return "\n\n".join(["\n".join(lines), *notes]) + "\n"


def _show(rows: Sequence[Row], notes: Sequence[str]) -> None:
    lines = [("Figure", "Verdict", "The paper's claim, and what was measured")]
    for row in rows:
        lines.append((str(row["figure"]), row["verdict"], row["claim"]))
        lines.append(("", "", f"  {row['measured']} (rule: {row['rule']})"))
    console.table(lines)
    counts = Counter(row["verdict"] for row in rows)
    console.show(f"\nOf {len(rows)} claims: {', '.join(f'{n} {word}' for word, n in counts.most_common())}.")
    for note in notes:
        console.show(textwrap.fill(note, 110, break_on_hyphens=False))

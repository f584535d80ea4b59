"""`airbed sweep`: run a grid, and write its tables and plots, whose x is the first axis."""

import math
import secrets
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from airbed.config.bill import inequality
from airbed.config.channel_files import counted
from airbed.display import console, palette
from airbed.results.intervals import Estimate, repeats_its_draws
from airbed.results.metrics import METRICS, SUM_RATE, Drops, Metric, broken_limits
from airbed.results.summary import bill_of
from airbed.studies.plots import Chart, Panel, Series, render
from airbed.studies.sweeps import runner
from airbed.studies.sweeps.grid import Combination, default_folder
from airbed.studies.sweeps.points import Point, StudyFolder, Timing, kept_seed
from airbed.studies.tables import Row, text_of, to_csv
from airlink.scores import FURTHER_SCORES, RATES, SCORES, UPLINK_RATES, Score
from nodes.loading.catalogue import BUILT_IN

# These columns of sweep.csv follow the varied keys in this order, whatever is added after them.
_FIRST_COLUMNS = (
    *("sum_rate", "ci95_low", "ci95_high", "weakest_ue_rate", "ue_over_limit", "backhaul_bytes_per_drop"),
    *("iterations", "drops", "status", "seed", "point"),
)
OUTPUTS = ("sweep.csv", "curves.csv", "sweep.png", "sweep.pdf")
TIMING_OUTPUTS = ("timing.png", "timing.pdf")
_ONE_PATTERN = "With independent=false, an interval is for the one pattern of losses that all drops have."
_MOST_PANELS = 16
_UNITS = {"dbm": "dBm", "db": "dB", "deg": "degrees", "m": "m", "kmh": "km/h", "ghz": "GHz", "ms": "ms"}
_LINKS = {RATES: "Downlink sum rate (bps/Hz)", UPLINK_RATES: "Uplink sum rate (bps/Hz)"}
_TIMES = {"iteration_ms": "Time per iteration (ms)", "start_s": "Time to start (s)"}


class Measured:
    """A finished combination of a scheme and values."""

    def __init__(self, combination: Combination, point: Point, drops: Drops, timing: Timing | None) -> None:
        self.scheme = combination.scheme
        self.values = combination.values
        self.x = next(iter(self.values.values()), "")  # the first axis's value
        self.point = point
        self.drops = drops
        self.timing = timing
        self.setups = len(set(drops.setups.tolist()))
        self.status = "degraded" if drops.arrays["degraded"].any() else "ok"
        self.bill = bill_of(point.job, drops.arrays)
        self.metrics = drops.metrics()
        self.broke = tuple(broken_limits(self.metrics, drops.scenario))
        self.totals = {score: total for score in SCORES if (total := drops.interval(score))}  # at the end

    @property
    def shown_as(self) -> str:
        """The name that the palette knows it by. A file that could pass for a built-in says what it is."""
        plan = self.point.job.plan
        namesake = Path(self.scheme).stem.replace("_", "-") in BUILT_IN.keys() - {plan.scheme.name}
        mistakable = namesake or plan.scheme.name.endswith(palette.edited(""))
        return f"{self.scheme}: {plan.scheme.name}" if mistakable and not plan.source.trusted else self.scheme

    def row(self) -> Row:
        scenario = self.point.job.scenario
        row = self._named() | dict.fromkeys(_FIRST_COLUMNS)
        row |= {
            "drops": len(self.drops),
            "status": self.status,
            "seed": scenario.run.seed,
            "point": self.point.file,
            "power_limit": scenario.training.power_limit,
            "setups": self.setups,
        }
        for metric in METRICS:
            if metric.score in self.totals:
                row |= _columns(metric.score, self.totals[metric.score])
            elif metric.name in self.metrics:
                row[metric.column or metric.name] = self.metrics[metric.name]
        row |= vars(self.timing) if self.timing else {}
        for name, value in vars(self.bill).items():
            row[f"{name}_per_{'setup' if name == 'planning_bytes' else 'drop'}"] = float(value)
        return row

    def curve_rows(self) -> Sequence[Row]:
        rows = [self._named() | {"iteration": n} for n in range(self.drops.sum_rates.shape[1])]
        for score in SCORES:
            for row, total in zip(rows, self.drops.curve(score), strict=False):
                row |= _columns(score, total)
        return rows

    def _named(self) -> dict[str, Any]:
        values = {key: text_of(value) if value is None else value for key, value in self.values.items()}
        return {"scheme": self.scheme, **values}


def _columns(score: Score, total: Estimate) -> dict[str, float]:
    """The interval of `hardening_sum_rate` is in `hardening_ci95_low` and so on."""
    prefix = score.total.removesuffix(RATES.total)
    return total.columns(score.total, prefix if prefix != score.total else f"{prefix}_")


def run_sweep(combinations: Sequence[Combination], out: Path | None, force: bool = False) -> None:
    out = out or default_folder(combinations)
    seeds = combinations[0].scenario.run.seed, kept_seed(out, force), secrets.randbits(128)
    seed = next(seed for seed in seeds if seed is not None)
    for run in (combination.scenario.run for combination in combinations):
        run.seed = seed if run.seed is None else run.seed
    points = [Point.of(one.name, one.scenario, one.found) for one in combinations]
    runner.check(points)
    specs = [spec for point in points if point.job.drops > 1 for spec in point.job.scenario.fault]
    timed = points[0].job.backend.own_processes
    outputs = OUTPUTS + TIMING_OUTPUTS if timed else OUTPUTS
    with StudyFolder(out, seed, outputs, force) as folder:
        results = runner.measure(points, folder, timed=timed)
        measured = [
            Measured(combination, point, result, folder.load_timing(point) if timed else None)
            for combination, point, result in zip(combinations, points, results, strict=True)
        ]
        caveat = inequality([one.bill for one in measured])
        if any(map(repeats_its_draws, specs)):
            caveat = f"{_ONE_PATTERN} {caveat}".rstrip()
        _write(folder, measured, caveat, timed)
    lines = [_line(one) for one in measured]
    head = [name for name in lines[0] if any(line[name] for line in lines)]
    console.table([head, *([line[name] for name in head] for line in lines)])
    if caveat:
        console.show(caveat)
    console.show(f"\nWrote {', '.join(outputs)} in {out}")


def _write(folder: StudyFolder, measured: Sequence[Measured], caveat: str, timed: bool) -> None:
    folder.write("sweep.csv", to_csv([one.row() for one in measured]))
    folder.write("curves.csv", to_csv([row for one in measured for row in one.curve_rows()]))
    charts = {"sweep": _rates_chart(measured, caveat)}
    if timed:
        charts["timing"] = _timing_chart(measured)
    else:
        for name in TIMING_OUTPUTS:
            folder.discard(name)
    for name, chart in charts.items():
        for file_type in ("png", "pdf"):
            folder.write(f"{name}.{file_type}", render(chart, file_type))


def _line(one: Measured) -> dict[str, str]:
    """Its line in the terminal. A column that is empty in every line is left out."""
    compared = [metric for metric in METRICS if metric.compared]
    return {
        **{name: text_of(value) or '""' for name, value in one.values.items()},
        "Scheme": palette.style(one.shown_as).label,
        **{_heading(metric): _cell(one, metric) for metric in compared if not metric.role},
        **one.bill.entries,
        **{f"{metric.role.upper()} over limit": _cell(one, metric) for metric in compared if metric.role},
        "Per iteration": f"{one.timing.iteration_ms:.1f} ms" if one.timing else "",
        "To start": f"{one.timing.start_s:.1f} s" if one.timing else "",
        "Status": one.status,
    }


def _heading(metric: Metric) -> str:
    """The sum rate's heading gives the unit for the other rates."""
    said = metric is not SUM_RATE and metric.unit in (SUM_RATE.unit, "")
    return metric.label if said else f"{metric.label} ({metric.unit})"


def _cell(one: Measured, metric: Metric) -> str:
    if (value := one.metrics.get(metric.name)) is None:
        return ""
    if metric.role:
        text = "<1%" if 0 < value < 0.01 else f"{value:.0%}"
        return f"{text}, scaled down" if value and not one.broke else text
    half = one.totals[metric.score].high - value if metric.score else math.nan
    return f"{value:{metric.digits}}" + ("" if math.isnan(half) else f" ± {half:{metric.digits}}")


def _rates_chart(measured: Sequence[Measured], caveat: str) -> Chart:
    """With no axis, x is the iteration. If the uplink is scored, each link has a column of panels."""
    links = _LINKS if any(UPLINK_RATES in one.totals for one in measured) else {RATES: ""}
    panels, left_out = _panels(measured, links, _rate_series)
    title = "Sum rate after training" if measured[0].values else "Sum rate during training"
    x_label = _x_label(measured[0]) or "Training iterations"
    note = " ".join(filter(None, (_basis(measured), caveat, left_out)))
    return Chart(title, x_label, "Mean sum rate (bps/Hz)", panels, note)


def _timing_chart(measured: Sequence[Measured]) -> Chart:
    panels, left_out = _panels(measured, _TIMES, _time_series)
    drops = _counted([one.timing.timed_drops if one.timing else 0 for one in measured], "drop")
    title = f"Time on the {measured[0].point.job.backend.name} back end"
    note = (
        f"The median iteration of a batch of {drops}, and the time until every node has joined. "
        f"Each point ran once, and alone. {left_out}"
    )
    return Chart(title, _x_label(measured[0]), "", panels, note)


def _panels(
    measured: Sequence[Measured], columns: dict[Any, str], series: Callable[..., list[Series]]
) -> tuple[list[Panel], str]:
    """A panel for each column at each setting of the other axes, and a sentence about those left out.

    `columns` has each one's label, and `series` gives a scheme's lines in a column.
    """
    settings: dict[str, dict[str, list[Measured]]] = {}
    for one in measured:
        title = ", ".join(f"{name} = {text_of(value)}" for name, value in [*one.values.items()][1:])
        settings.setdefault(title, {}).setdefault(one.scheme, []).append(one)
    most = _MOST_PANELS // len(columns) ** 2
    panels = [
        Panel([line for own in schemes.values() for line in series(own, column)], title, label)
        for title, schemes in [*settings.items()][:most]
        for column, label in columns.items()
    ]
    left_out = f"The first {most} of {len(settings)} settings; sweep.csv has all."
    return panels, left_out if len(settings) > most else ""


def _time_series(combinations: list[Measured], name: str) -> list[Series]:
    times = [Estimate(getattr(one.timing, name), math.nan, math.nan) for one in combinations]
    return [Series(combinations[0].shown_as, [one.x for one in combinations], times)]


def _rate_series(combinations: list[Measured], link: Score) -> list[Series]:
    """One scheme's sum rate on a link, and that link's other rates at the end of training."""
    if not (combinations := [one for one in combinations if link in one.totals]):
        return []
    first = combinations[0]
    totals = [one.totals for one in combinations]
    if first.values:
        x = [one.x for one in combinations]
        rates = [own[link] for own in totals]
        broke = [one.broke for one in combinations]
    else:
        rates = first.drops.curve(link)
        x = list(range(len(rates)))
        broke = [()] * (len(rates) - 1) + [first.broke]
    series = [Series(first.shown_as, x, rates, broke=broke)]
    for score in FURTHER_SCORES:
        ends = {at: own[score] for at, own in enumerate(totals, len(x) - len(totals)) if score in own}
        if ends and score is not link and (score.unit, score.uplink) == (link.unit, link.uplink):
            variant = score.in_a_sentence.removeprefix("uplink ")
            series.append(Series(first.shown_as, [x[at] for at in ends], [*ends.values()], variant))
    return series


def _x_label(one: Measured) -> str:
    name = next(iter(one.values), "")
    units = {_UNITS.get(key.rpartition("_")[2]) for key in name.split("+")}
    label = name.replace("+", " and ")
    return f"{label} ({units.pop()})" if len(units) == 1 and None not in units else label


def _basis(measured: Sequence[Measured]) -> str:
    drops = _counted([len(one.drops) for one in measured], "drop")
    noun = measured[0].drops.setup_noun
    setups = _counted([one.setups for one in measured], noun)
    if drops == "1 drop":
        return "One drop."
    if setups == f"1 {noun}":
        return f"Means of {drops} of one {noun}, which gives no confidence interval."
    over = f" over {setups}" if any(one.setups < len(one.drops) for one in measured) else ""
    return f"Means of {drops}, with 95% confidence intervals{over}."


def _counted(counts: list[int], noun: str) -> str:
    least, most = min(counts), max(counts)
    return f"{least} to {most} {noun}s" if least < most else counted(max(most, 1), noun)

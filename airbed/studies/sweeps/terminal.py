"""A sweep in the terminal: a table of the rates, and one of testbed time with what it shows."""

import math
from collections.abc import Iterator, Sequence

from airbed.display import console, palette
from airbed.results.intervals import Estimate
from airbed.results.metrics import EFFECTIVE, ELAPSED, METRICS, TIME_TO_90, Metric
from airbed.studies.sweeps.measured import Measured, basis, leading_curve, shown_scores
from airbed.studies.sweeps.scaling import WORKERS
from airbed.studies.tables import text_of
from airlink.names import listing
from airlink.scores import RATES, Score


def show_rates(measured: Sequence[Measured]) -> None:
    scores = shown_scores(measured)
    times = {"Time to 90%": TIME_TO_90}
    if len({_cell(one, ELAPSED) for one in measured}) > 1:
        times[ELAPSED.label] = ELAPSED
    effective = (
        "Effective rate" if scores[-1].unit == EFFECTIVE.unit else f"Effective rate ({EFFECTIVE.unit})"
    )
    _table(
        [
            [
                *_names(one).items(),
                *zip(_headings(scores), (_total(one, score) for score in scores), strict=True),
                (effective, _cell(one, EFFECTIVE) if RATES in one.shown else ""),
                *((heading, _cell(one, metric)) for heading, metric in times.items()),
                *one.bill.entries.items(),
                *((f"{m.role.upper()} over limit", _cell(one, m)) for m in METRICS if m.role),
                ("Status", one.status),
            ]
            for one in measured
        ]
    )
    console.show(basis(measured, "± their 95% confidence intervals"))
    others: dict[Score, dict[str, None]] = {}
    for one in measured:
        others.setdefault(one.drops.leading_curve, {})[_names(one)["Scheme"]] = None
    del others[leading_curve(measured)]
    for curve, schemes in others.items():
        console.show(f"For {listing([*schemes], 3)}, the time to 90% is that of the {curve.in_a_sentence}.")


def show_times(measured: Sequence[Measured]) -> None:
    batches = any(one.timed and one.timed.drops > 1 for one in measured)
    _table([[*(_names(one) | _times(one, batches)).items()] for one in measured])
    for sentence in (*findings(measured), *_standouts(measured)):
        console.show(sentence)


def findings(measured: Sequence[Measured]) -> Iterator[str]:
    """What the speed-ups show, where that is no gain."""
    others = [(one, up) for one in measured if (up := one.speed_up) and one.values[up.axis] != up.over]
    if not others:
        return
    first = others[0][1]
    base = f"{first.axis} = {text_of(first.over)}"
    alone = len(others) == len(measured) - 1  # no other axis or scheme tells them apart

    def named(some: list[Measured]) -> str:
        if alone:
            return f"{first.axis} = {listing([text_of(one.values[first.axis]) for one in some], 6)}"
        return listing([f"({one.point.name})" for one in some], 3)

    flat = [one for one, up in others if up.measured.low <= 1]
    if math.isnan(first.measured.low):
        yield "One repeat gives no interval, so a speed-up may be chance. Use --repeats 3 or more."
    elif flat:
        where = "" if len(flat) == len(others) else f" at {named(flat)}"
        yield f"The intervals show no gain over {base}{where}."
    if slower := [one for one, up in others if up.measured.high < 1]:
        yield f"They show a loss at {named(slower)}."
    if first.axis == WORKERS and not any(one.point.job.plan.scheduler for one in measured):
        yield "All workers ran on this machine, so more of them add no cores. For others, give --scheduler."


def _standouts(measured: Sequence[Measured]) -> Iterator[str]:
    for timed in dict.fromkeys(one.timed for one in measured if one.timed):
        for label, slow, count in timed.standouts():
            often = f", in {count} of {timed.wanted} repeats" if timed.wanted > 1 else ""
            yield f"{label} for {timed.point.name}{often}: {slow.words}."


def _table(lines: Sequence[Sequence[tuple[str, str]]]) -> None:
    """Each cell comes with its heading, which a user's array may share. An empty column is left out."""
    columns = [[own[0][0], *(cell for _, cell in own)] for own in zip(*lines, strict=True)]
    console.table(zip(*(column for column in columns if any(column[1:])), strict=True))


def _names(one: Measured) -> dict[str, str]:
    values = {name: text_of(value) or '""' for name, value in one.values.items()}
    return values | {"Scheme": palette.style(one.shown_as).label}


def _times(one: Measured, batches: bool) -> dict[str, str]:
    timed, up = one.timed, one.speed_up
    assert timed
    return {
        "Drops timed": str(timed.drops) if batches else "",
        "Per iteration": f"{_with_half_width(timed.iteration_mean_ms, '.1f')} ms",
        "Median": f"{timed.iteration_ms:.1f} ms",
        "Speed-up per drop" if batches else "Speed-up": _with_ends(up.measured) if up else "",
        "Ideal": f"{up.ideal:.3g}" if up and up.ideal else "",
        "To start": f"{timed.start_s.mean:.1f} s",
    }


def _headings(scores: Sequence[Score]) -> Iterator[str]:
    """A built-in rate takes its unit from the heading before it, if that has the same."""
    before = ""
    for score in scores:
        said = not score.unit or (score.unit == before == RATES.unit and not score.users)
        yield score.label if said else f"{score.label} ({score.unit})"
        before = score.unit


def _total(one: Measured, score: Score) -> str:
    if score in one.shown:
        return _with_half_width(one.totals[score], score.digits)
    return "no downlink" if score in one.totals else ""


def _cell(one: Measured, metric: Metric) -> str:
    if (value := one.metrics.get(metric.name)) is None:
        return ""
    if metric.role:
        text = "<1%" if 0 < value < 0.01 else f"{value:.0%}"
        return f"{text}, scaled down" if value and not one.broke else text
    interval = one.intervals.get(metric.name)
    return _with_half_width(interval, metric.digits) if interval else metric.text(value)


def _with_half_width(value: Estimate, digits: str) -> str:
    half = value.high - value.mean
    if digits.endswith("g"):  # it has no fixed decimals to follow
        half = float(f"{half:.2g}")
    return f"{value.mean:{digits}}" + ("" if math.isnan(half) else f" ± {half:{digits}}")


def _with_ends(value: Estimate) -> str:
    return f"{value.mean:.2f}" + (f" ({value.low:.2f} to {value.high:.2f})" if value.low < value.high else "")

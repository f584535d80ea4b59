"""A sweep's plots. The first axis is x, and the others make panels."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from airbed.results.intervals import Estimate
from airbed.studies.plots import Chart, Panel, Series
from airbed.studies.sweeps.measured import Measured
from airbed.studies.tables import text_of
from airlink.scores import FURTHER_SCORES, RATES, UPLINK_RATES, Score

_MOST_PANELS = 16
_UNITS = {"dbm": "dBm", "db": "dB", "deg": "degrees", "m": "m", "kmh": "km/h", "ghz": "GHz", "ms": "ms"}
_LINKS = {RATES: "Downlink sum rate (bps/Hz)", UPLINK_RATES: "Uplink sum rate (bps/Hz)"}
_TIMES = {"iteration_ms": "Time per iteration (ms)", "start_s": "Time to start (s)"}

_Schemes = dict[str, list[Measured]]


def rates_chart(measured: Sequence[Measured], caveat: str = "") -> Chart:
    """With no axis, x is the iteration. If the uplink is scored, each link has a column of panels."""
    links = _LINKS if any(UPLINK_RATES in one.totals for one in measured) else {RATES: ""}
    panels, left_out = _panels(measured, _MOST_PANELS // len(links) ** 2)
    varied = bool(measured[0].combination.values)
    return Chart(
        "Sum rate after training" if varied else "Sum rate during training",
        _x_label(measured[0]) or "Training iterations",
        "Mean sum rate (bps/Hz)",
        [
            Panel(
                [series for combinations in schemes.values() for series in _rate_series(combinations, link)],
                title,
                label,
            )
            for title, schemes in panels.items()
            for link, label in links.items()
        ],
        " ".join(filter(None, (_basis(measured), caveat, left_out))),
    )


def timing_chart(measured: Sequence[Measured]) -> Chart:
    """A row of two panels for each combination of the other axes."""
    panels, left_out = _panels(measured, _MOST_PANELS // 4)

    def series(combinations: list[Measured], name: str) -> Series:
        times = [Estimate(getattr(one.timing, name), math.nan, math.nan) for one in combinations]
        return Series(combinations[0].shown_as, [_x(one) for one in combinations], times)

    drops = _counted(measured, lambda one: one.timing.timed_drops if one.timing else 0, "drop")
    return Chart(
        f"Time on the {measured[0].point.job.backend.name} back end",
        _x_label(measured[0]),
        "",
        [
            Panel([series(combinations, name) for combinations in schemes.values()], title, label)
            for title, schemes in panels.items()
            for name, label in _TIMES.items()
        ],
        f"The median iteration of a batch of {drops}, and the time until every node has joined. "
        f"Each point ran once, and alone. {left_out}",
    )


def _panels(measured: Sequence[Measured], most: int) -> tuple[dict[str, _Schemes], str]:
    """The combinations by panel and scheme, and a sentence about the panels that do not fit."""
    panels: dict[str, _Schemes] = {}
    for one in measured:
        title = ", ".join(
            f"{name} = {text_of(value)}" for name, value in [*one.combination.values.items()][1:]
        )
        panels.setdefault(title, {}).setdefault(one.combination.scheme, []).append(one)
    if len(panels) <= most:
        return panels, ""
    return dict([*panels.items()][:most]), f"The first {most} of {len(panels)} settings; sweep.csv has all."


def _rate_series(combinations: list[Measured], link: Score) -> list[Series]:
    """One scheme's sum rate on a link, and that link's other rates at the end of training."""
    if not (combinations := [one for one in combinations if link in one.totals]):
        return []
    first = combinations[0]
    totals = [one.totals for one in combinations]
    if first.combination.values:
        x = [_x(one) for one in combinations]
        rates = [own[link] for own in totals]
        broke = [one.broke for one in combinations]
    else:
        rates = first.curves[link]
        x = list(range(len(rates)))
        broke = [()] * (len(rates) - 1) + [first.broke]
    series = [Series(first.shown_as, x, rates, broke=broke)]
    for score in FURTHER_SCORES:
        ends = {at: own[score] for at, own in enumerate(totals, len(x) - len(totals)) if score in own}
        if ends and score is not link and (score.unit, score.uplink) == (link.unit, link.uplink):
            variant = score.in_a_sentence.removeprefix("uplink ")
            series.append(Series(first.shown_as, [x[at] for at in ends], [*ends.values()], variant))
    return series


def _x(one: Measured) -> Any:
    return next(iter(one.combination.values.values()), "")


def _x_label(one: Measured) -> str:
    name = next(iter(one.combination.values), "")
    units = {_UNITS.get(key.rpartition("_")[2]) for key in name.split("+")}
    label = name.replace("+", " and ")
    return f"{label} ({units.pop()})" if len(units) == 1 and None not in units else label


def _basis(measured: Sequence[Measured]) -> str:
    drops = _counted(measured, lambda one: len(one.drops), "drop")
    setups = _counted(measured, lambda one: len(one.drops) // one.realisations, "set-up")
    if drops == "1 drop":
        return "One drop."
    if setups == "1 set-up":
        return f"Means of {drops} of one set-up, which gives no confidence interval."
    over = f" over {setups}" if any(one.realisations > 1 for one in measured) else ""
    return f"Means of {drops}, with 95% confidence intervals{over}."


def _counted(measured: Sequence[Measured], count: Callable[[Measured], int], noun: str) -> str:
    least, most = min(map(count, measured)), max(map(count, measured))
    if least < most:
        return f"{least} to {most} {noun}s"
    return f"{most} {noun}s" if most > 1 else f"1 {noun}"

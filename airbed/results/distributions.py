"""The distribution of a score over UEs, each with its mean in its set-up: the values, and `airbed.plot`."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from airbed.display import cdf, palette
from airbed.results.metrics import Drops, broken_limits, limits_in_words
from airbed.results.result import AnyPath, Result, load
from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.scores import BY_NAME, ESTIMATED, RATES, SCORES, UPLINK_RATES, Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_ONE_UE = {
    RATES: "Downlink rate",
    UPLINK_RATES: "Uplink rate",
    ESTIMATED: "Uplink rate given the estimates",
}
_AXES_OF_ONE_SCENE = {"bs", "ue", "bs_ant", "ue_ant", "time", "subcarrier"}


class _Run:
    """What the figure needs of a result, whose rates of each iteration may be large."""

    def __init__(self, given: object) -> None:
        if not isinstance(given, Result | str | os.PathLike):
            raise BadInput(
                f"Cannot plot a {type(given).__name__}. Give results, or the paths of run folders."
            )
        result = given if isinstance(given, Result) else load(given)
        summary = result._summary
        self.folder, self.drops, self.scheme = result.folder, result._drops, summary.scheme
        self.asked = summary.drops
        self.limits = limits_in_words(broken_limits(summary.metrics, result.scenario))
        self.failures = summary.score_failures or []
        self.scores = {
            score.name: score
            for score in self.drops.scores
            if score == self.drops.lead or not (score.downlink and self.drops.no_downlink)
        }


def plot(
    results_or_folders: Result | AnyPath | Iterable[Result | AnyPath],
    score: str | None = None,
    ax: "Axes | None" = None,
    labels: str | Iterable[str] | None = None,
) -> "Axes":
    """Draw what `airbed plot` does: the CDF over UEs of each one's mean in its set-up, a curve per run.

    `score` names an array of scores, by default the runs' lead. `labels` has a text for each run.

    >>> runs = [airbed.run(scheme=one, bs=4, ues=3, iterations=2, backend="memory") for one in ("ota", "mr")]
    >>> ax = airbed.plot(runs, labels=["Over the air", "Maximum ratio"])
    >>> ax.get_xlabel(), len(ax.lines)
    ('Downlink rate (bps/Hz)', 2)
    """
    chart = distributions(results_or_folders, score, labels)
    for curve in chart.curves:
        if curve.note:
            warnings.warn(curve.note, stacklevel=2)
    return cdf.draw(chart, ax)


def distributions(given: object, name: str | None, labels: str | Iterable[str] | None) -> cdf.Chart:
    """Raises BadInput unless the runs' values can share an axis."""
    runs = [_Run(one) for one in _listed(given)]
    if not runs:
        raise BadInput("There is no run to plot. Give at least one.")
    if labels is None:
        runs = list({run.folder: run for run in runs}.values())  # runs/* has runs/latest too
    texts = _labels(runs) if labels is None else [str(label) for label in _listed(labels)]
    if len(texts) != len(runs):
        raise BadInput(f"Give a label for each run, in their order: {len(runs)}, and not {len(texts)}.")
    score = _common_score(runs, name)
    curves = []
    for run, label in zip(runs, texts, strict=True):
        whole = _whole(run)
        note = ""
        if len(run.drops) < run.asked:
            note = (
                f"{run.folder} has not finished. Its curve has the whole {run.drops.setup_noun}s, "
                f"which are {whole.sum()} of its {run.asked} drops."
            )
        curves.append(cdf.Curve(label, run.scheme, _means(run.drops, score, whole), note))
    in_words = score.name[0].upper() + score.name[1:].replace("_", " ")
    quantity = in_words if score.users else _OF_ONE_UE.get(score, score.label)
    setups = " and ".join(sorted({f"{run.drops.setup_noun}s" for run in runs}))
    return cdf.Chart(quantity, score.unit, "UEs" if score.by_ue else setups, curves)


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _labels(runs: Sequence[_Run]) -> list[str]:
    """Runs of one scheme are told apart by as much of their paths as it takes."""
    labels = []
    for run in runs:
        label = palette.style(run.scheme).label
        if len(alike := [other.folder for other in runs if other.scheme == run.scheme]) > 1:
            label += f", {run.folder.relative_to(os.path.commonpath([one.parent for one in alike]))}"
        labels.append(label + run.limits)
    return labels


def _common_score(runs: Sequence[_Run], name: str | None) -> Score:
    first = runs[0]
    shared = [one for one in first.scores if all(one in run.scores for run in runs)]
    if name is None:
        name = first.drops.lead.name
        for run in runs:
            if run.drops.lead.name != name:
                hint = f"They all have {', '.join(shared)}." if shared else "But they have none in common."
                raise BadInput(
                    f"{first.folder} leads with {name}, and {run.folder} with {run.drops.lead.name}. "
                    f"Choose one score with --score (in Python, score=). {hint}"
                )
    elif not isinstance(name, str):
        raise BadInput('score should be the name of one array, such as "uplink_rates".')
    elif name not in first.scores and (meant := [s for s in SCORES if name and s.asked_by == name]):
        uplink = any(run.drops.no_downlink for run in runs) or all(run.drops.lead.uplink for run in runs)
        name = next((one for one in meant if one.uplink == uplink), meant[0]).name
    for run in runs:
        if name not in run.scores:
            has = ", ".join(run.scores)
            raise BadInput(f"{run.folder} has no score {name!r}. It has {has}.{_why_not(run, name)}")
        if run.scores[name] != first.scores[name]:
            raise BadInput(
                f"{name} is {_kind(first.scores[name])} in {first.folder}, and {_kind(run.scores[name])} in "
                f"{run.folder}. Plot them apart, or run both with the same file of scores."
            )
    return first.scores[name]


def _kind(score: Score) -> str:
    unit = f"in {score.unit}" if score.unit else "without a unit"
    return f"given {'for each UE' if score.by_ue else 'for the network'} {unit}"


def _why_not(run: _Run, name: str) -> str:
    score = BY_NAME.get(name)
    if score is None:
        return "".join(f" {failure}" for failure in run.failures)
    if score.downlink and run.drops.no_downlink:
        return " Its scheme has no downlink."
    if "setup" in score.gathering.axes:
        link = "--uplink" if score.uplink else "UEs of one antenna"
        return f" That bound needs {link}, and a whole set-up with enough channel.realisations."
    flags = ["--uplink"] * (score.uplink and score != ESTIMATED)
    flags += [f"--score {score.asked_by}"] * bool(score.asked_by)
    return f" For that one, run it with {' '.join(flags)}."


def _whole(run: _Run) -> NDArray[np.bool_]:
    """[drop]: whether all of its set-up has finished. A mean over fewer drops would widen the curve."""
    drops, channel = run.drops, run.drops.scenario.channel
    numbers, setups = drops.arrays["drop"], drops.setups
    whole: NDArray[np.bool_]
    if channel.file:
        _refuse_unknown_scenes(run)
        missing = np.setdiff1d(np.arange(run.asked), numbers)  # a scene's drops follow each other
        whole = ~np.isin(setups, setups[np.isin(numbers - 1, missing) | np.isin(numbers + 1, missing)])
    else:
        whole = np.bincount(setups)[setups] == channel.realisations
    if not whole.any():
        raise BadInput(
            f"{run.folder} has no {drops.setup_noun} that is known to have finished. "
            "Complete the run with `airbed run --resume`."
        )
    return whole


def _refuse_unknown_scenes(run: _Run) -> None:
    """An early release kept no scenes. Its drops then count as one, which suits only an interval."""
    drops, axes = run.drops, run.drops.scenario.channel.axes
    known = "scene" in drops.arrays or len(np.unique(drops.setups)) == len(drops)
    if not known and not (axes and set(re.findall(r"\w+", axes.lower())) <= _AXES_OF_ONE_SCENE):
        raise BadInput(
            f"{run.folder} is of a release that did not keep which drops share a scene. "
            "Run its scenario.toml again."
        )


def _means(drops: Drops, score: Score, whole: NDArray[np.bool_]) -> Real:
    """One for each set-up and UE, or for each set-up if the score is the network's."""
    values = drops.final(score)
    assert values is not None
    if "drop" not in score.gathering.axes:
        return values.ravel()
    owners: NDArray[Any] = drops.setups
    if score.by_ue:  # where each drop picks its own UEs, a column is not one UE
        ues = drops.arrays.get("picked_ues", np.arange(values.shape[1]))
        owners = owners[:, None] * (ues.max() + 1) + ues
    _, owner, counts = np.unique(owners[whole].ravel(), return_inverse=True, return_counts=True)
    means: Real = np.bincount(owner, values[whole].ravel()) / counts
    return means

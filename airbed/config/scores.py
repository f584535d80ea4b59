"""The keys of [score]: reading the users' files, none of which is run here, and what a run cannot score."""

import re
from pathlib import Path

from airbed.config.scenario import Scenario, Scoring
from airlink.errors import BadInput, nearest, suggest
from airlink.score_files import OVERLAPPING, UNSOUNDED, why_no_estimates
from airlink.scores import BY_NAME, ESTIMATED, EXTRAS, SCORES, AtTheEnd, Score
from airlink.settings import ScoreFile
from airlink.wire.messages import SOUNDING
from orchestrator.plan import Plan

COPIES = "score.files"  # the folder in which a run keeps them
MOST_BYTES = 1 << 20
ReadScores = dict[Path, ScoreFile]  # what a study has read so far, so that all its points get one text


def read_files(scoring: Scoring, known: ReadScores | None = None) -> tuple[ScoreFile, ...]:
    """The scores of the last iteration that `extra` asks for. Raises BadInput for one that is none."""
    files: dict[str, ScoreFile] = {}
    known = {} if known is None else known
    for entry in dict.fromkeys(scoring.extra or ()):
        if entry.endswith(".py"):
            file = known[Path(entry)] = known.get(Path(entry)) or _read(Path(entry))
            if files.setdefault(file.name, file) != file:
                raise BadInput(f"score.extra has two files that are called {file.name}. Rename one.")
        elif any(score.asked_by == entry and isinstance(score.gathering, AtTheEnd) for score in SCORES):
            files[entry] = ScoreFile(entry)
        elif entry not in EXTRAS:
            hint = "Give each with a --score of its own." if "," in entry else suggest(entry, EXTRAS)
            raise BadInput(f"The score {entry!r} (score.extra) is not built in, and is no .py file. {hint}")
    return tuple(files.values())


def _read(path: Path) -> ScoreFile:
    try:
        if path.stat().st_size > MOST_BYTES or not path.is_file():
            raise BadInput(f"The score {path} should be a file of at most {MOST_BYTES >> 20} MiB.")
        text = path.read_text("utf-8-sig")
    except OSError as error:
        raise BadInput(f"Cannot read the score {path}: {error.strerror}.") from None
    except UnicodeError:
        raise BadInput(f"Cannot read the score {path}. Save it as UTF-8.") from None
    try:
        names = compile(text, path.name, "exec", dont_inherit=True).co_names
    except SyntaxError as error:
        raise BadInput(f"The score {path} is no valid Python at line {error.lineno}: {error.msg}.") from None
    except (ValueError, RecursionError, MemoryError):
        raise BadInput(f"The score {path} is no valid Python.") from None
    if "score" not in names:
        raise BadInput(f"The score {path} has no function `score`. Define it as `def score(batch):`.")
    return ScoreFile(path.name, text)


def with_copies_in(folder: str, scoring: Scoring) -> list[str]:
    """`extra`, naming the copies of the users' files that this folder has."""
    entries = (f"{folder}/{Path(one).name}" if one.endswith(".py") else one for one in scoring.extra or ())
    return list(dict.fromkeys(entries))


def asked_for(scoring: Scoring) -> list[Score]:
    """The built-in scores that a run is to have, as far as its network allows."""
    return [score for score in SCORES if score.asked_by in ("", *(scoring.extra or ()))]


def check(scenario: Scenario, plan: Plan) -> None:
    """Raises BadInput if the run cannot give a score that is asked for."""
    setup, air = plan.setup, plan.air_settings
    if ESTIMATED.name in air.scores:
        why = why_no_estimates(setup, air) or _why_not_with_default_x(plan)
        if not any(phase.name == SOUNDING for phase in plan.schedule.start):
            why = f"the scheme {setup.scheme} has no phase SOUNDING in its start. Use one that has."
        if why:
            raise BadInput(f"The score {ESTIMATED.asked_by} needs channel estimates, and {why}")
    given = [one.name for one in asked_for(scenario.score) if one.is_due(setup) and not one.obstacle(setup)]
    lead = scenario.score.lead
    if lead is None or lead in given:
        return
    if known := BY_NAME.get(lead):
        raise BadInput(f"score.lead = {lead!r}, and this run has no such score: {_remedy(known, plan)}.")
    if not any(file.users for file in air.score_files):  # whose names only running them shows
        near = nearest(lead, BY_NAME)
        hint = f"Did you mean {near}?" if near else f"This run has {', '.join(given)}."
        raise BadInput(f"score.lead = {lead!r} names no array of scores. {hint}")


def _why_not_with_default_x(plan: Plan) -> str:
    """That x uses all of a UE's antennas. Where a scheme names one of its own, the score itself finds out."""
    setup = plan.setup
    if max(setup.ue_antennas) == 1 or any(re.search(rb"\.x\b|\bdef x\b", one) for one in plan.source.texts):
        return ""
    if setup.ue_antennas != setup.streams and not plan.scheme.antenna_pilots:
        return UNSOUNDED
    return OVERLAPPING if setup.random_pilots else ""


def _remedy(score: Score, plan: Plan) -> str:
    if score.name not in plan.air_settings.scores:
        return f"add --score {score.asked_by}"
    if score.uplink and not plan.setup.uplink:
        return "add --uplink"
    return score.obstacle(plan.setup) or "it does not fit the network"

"""The files of a run folder. Like `airbed.results.reading`, it imports neither `nodes` nor `orchestrator`."""

from typing import Any

from airbed.config.scenario import Scenario
from airbed.config.storing import is_stored
from airbed.display import palette
from airbed.display.claims import claims

Json = dict[str, Any]


def scheme_shown(scenario: Scenario, summary: Json) -> tuple[str, str]:
    """The scheme's name and its sentence. 0.1.0 let a user's file take a built-in one's, unchecked."""
    name = summary["scheme"]
    unchecked = summary.get("versions", {}).get("airbed") == "0.1.0"
    if unchecked and scenario.training.scheme.endswith(".py") and name in palette.BUILT_IN:
        return f"{name} (own file)", ""
    return name, summary.get("scheme_summary", "")


def scored_in_uplink(summary: Json) -> bool:
    """For the bill of a run up to 0.2.0, whose summary has none, and names only the radio phases."""
    return summary["beta"] is not None and summary["phases"][-1]["name"] != "dl"


def event(logged: Json) -> Json:
    """A line of events.jsonl. 0.1.0 logged the back end's name, and not what it could do."""
    if logged["event"] != "start":
        return logged
    name = logged["backend"]
    return {"own_processes": name in ("processes", "docker"), "containers": name == "docker"} | logged


def audit(stored: Json) -> Json:
    """audit.json. 0.1.0 had only `passed`, which said less than it does today."""
    if "outcomes" in stored:
        return stored
    passed = stored.get("passed") is True
    less = ["What each node sent follows from its own inbox. The scores were not recomputed."]
    unchecked = ["This audit is from release 0.1.0, which did not check it. Run `airbed audit` again."]
    return {
        "blind": False,
        "fair": False,
        "outcomes": {"passed": "yes" if passed else "no", "blind": "not checked", "fair": "not checked"},
        "reasons": {"passed": less if passed else [], "blind": unchecked, "fair": unchecked},
        "bill": None,
    } | stored


def claims_of(stored: Json) -> dict[str, list[str]]:
    """What an audit's verdicts say. Up to 0.2.0 none were stored, and `blind` rested on one rotation."""
    if "claims" in stored:
        return {name: stored["claims"][name] for name in claims()}
    said = {name: sentences[-1:] for name, sentences in claims().items()}
    said["blind"].append("This audit is from release 0.2.0, which could miss a small leak. Audit again.")
    return said


def needs_no_origin(tables: Json) -> bool:
    """Whether 0.1.0 stored this scenario. Each later release writes out keys that it did not know."""
    return is_stored(tables) and tables.get("format") == 1 and "ue_streams" not in tables["network"]


def origin(stored: Json | None, now: Json, reads_files: bool) -> tuple[Json, list[str]]:
    """origin.json, and warnings. 0.1.0 wrote none, so its run is taken to have begun as it stands `now`.

    0.2.0 noted no modules. In both, channels moved by the Gauss-Markov model, and every live BS sent data.
    """
    then = {"modules": now["modules"], "motion": now["motion"] and "gauss-markov", "data_as_scored": False}
    if stored is not None:
        return then | stored, []
    doubt = "This run is from release 0.1.0, so nothing shows whether its scheme or channel file has changed."
    return now | then | {"seed_drawn": False}, [doubt] if reads_files else []

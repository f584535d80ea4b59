"""The formats of a run's and a study's folder. This imports neither `nodes` nor `orchestrator`.

Releases 0.1.0 to 0.3.0 all wrote format 1, each with more keys than the last. So each first step fills in
whatever is absent.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airbed.config.bill import Bill
from airbed.config.scenario import KEYS, SECTIONS, Scenario
from airbed.config.scenario_io import is_stored
from airbed.display import palette
from airbed.display.claims import claims
from airbed.upgrade import Format, Json

# A later release must find a sweep's folder again. Its name follows from these keys even at their defaults.
_ALWAYS_NAMED = {
    "network": "bs ues bs_antennas ue_antennas spacing_m bs_height_m "
    "bs_power_dbm ue_power_dbm bs_noise_dbm ue_noise_dbm",
    "channel": "gain_db path_loss_exponent shadowing_db bs_correlation ue_correlation "
    "speed_kmh motion carrier_ghz",
    "ofdm": "spacing_khz delay_spread_ns",
    "training": "scheme iterations pilots csi power_scaling start",
    "run": "deadline_ms realtime",
}


def _summary_1(stored: Json, scenario: Scenario, arrays: Mapping[str, NDArray[Any]]) -> Json:
    summary = {"lost_drops": [], "beta_step_db": 0.0, "power_limit": "measure"} | stored
    if "phases" in stored and "bill" not in stored:
        radio = [phase["name"] for phase in stored["phases"]]
        fixed = stored["beta"] is not None
        scored_in_uplink = fixed and radio[-1] != "dl"
        sent = np.array(stored["backhaul_bytes"] / len(arrays["drop"]))
        bill = Bill.of(scenario.training, radio, fixed, scored_in_uplink, arrays["last_iteration"], sent)
        summary["bill"] = asdict(bill)
    # 0.1.0 let a user's file take the name of a built-in scheme, and with it that one's sentence.
    unchecked = stored.get("versions", {}).get("airbed") == "0.1.0"
    if unchecked and scenario.training.scheme.endswith(".py") and stored["scheme"] in palette.BUILT_IN:
        summary |= {"scheme": f"{stored['scheme']} (own file)", "scheme_summary": ""}
    return summary


def _part_1(stored: Json) -> Json:
    return {"wall": []} | stored


def _event_1(stored: Json) -> Json:
    absent: Json = {"lost": False, "time": None}
    if stored["event"] == "start":
        name = stored["backend"]
        absent |= {"own_processes": name in ("processes", "docker"), "containers": name == "docker"}
        absent |= {"wall": None, "arithmetic": None}
    return absent | stored


def _origin_1(stored: Json) -> Json:
    return {"airbed": None, "modules": {}, "motion": None} | stored


def _audit_1(stored: Json) -> Json:
    """0.1.0 had only `passed`, which said less than today. In 0.2.0, `blind` rested on one rotation."""
    passed = stored.get("passed") is True
    less = ["What each node sent follows from its own inbox. The scores were not recomputed."]
    unchecked = ["This audit is from release 0.1.0, which did not check it. Run `airbed audit` again."]
    said = {name: sentences[-1:] for name, sentences in claims().items()}
    said["blind"].append("This audit is from release 0.2.0, which could miss a small leak. Audit again.")
    return {
        "outcomes": {"passed": "yes" if passed else "no", "blind": "not checked", "fair": "not checked"},
        "reasons": {"passed": less if passed else [], "blind": unchecked, "fair": unchecked},
        "claims": said,
        "isolated": passed,
    } | stored


def _containers_1(stored: Json) -> Json:
    networks = {name: {"host_kept_off": True} | one for name, one in stored["networks"].items()}
    return {"project_folder": ""} | stored | {"networks": networks}


SUMMARY = Format({1: _summary_1})
PART = Format({1: _part_1})  # the notes in parts/drops-*.npz
EVENT = Format({1: _event_1})
ORIGIN = Format({1: _origin_1})
AUDIT = Format({1: _audit_1})
CONTAINERS = Format({1: _containers_1})
TIMES = Format({})
# Of study.json, the points and the timings. A point's name depends on the release, so none reads another's.
STUDY = Format({})


def event_format(logged: Json, so_far: int) -> int:
    """A `start` line states the format from there on, but in format 1."""
    number: int = logged.get("format", 1) if logged["event"] == "start" else so_far
    return number


def origin_without_a_file(tables: Json) -> Json | None:
    """What stands in for origin.json if 0.1.0 stored this scenario. Each later release writes more keys."""
    if not (is_stored(tables) and tables.get("format") == 1 and "ue_streams" not in tables["network"]):
        return None
    return {
        "format": 1,
        "scheme": "",
        "channel_file": None,
        "seed_drawn": False,
        "phases": [],
        "settings": {},
    }


def naming_tables(tables: dict[str, Any]) -> dict[str, Any]:
    """A scenario's tables as 0.1.0 had them: later keys count only once set, and options are floats.

    Every channel that moved was Gauss-Markov then, so a sweep under Jakes's model is another sweep.
    """
    tables["format"] = 1
    if not tables["channel"]["speed_kmh"] or tables["channel"]["motion"] == "gauss-markov":
        del tables["channel"]["motion"]
    for section, name in (key.split(".") for key in KEYS):
        table = tables.get(section, {})
        is_default = table.get(name) == SECTIONS[section].model_fields[name].default
        if is_default and name not in _ALWAYS_NAMED.get(section, "").split():
            table.pop(name, None)
    for name, value in (options := tables["training"].get("options", {})).items():
        if isinstance(value, int) and abs(value) < 2**53:
            options[name] = float(value)
    return {name: table for name, table in tables.items() if table}

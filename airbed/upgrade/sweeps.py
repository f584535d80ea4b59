"""The format of a study's folder, and the name of a sweep's, which a later release must find again."""

from typing import Any

from airbed.config.scenario import KEYS, SECTIONS
from airbed.upgrade import Format

# Of study.json, the points and the timings. A point's name depends on the release, so none reads another's.
STUDY = Format({})

# The keys that came after 0.1.0, and have a default other than none.
_LATER_KEYS = (
    *("network.ue_streams", "network.layout", "network.wrap_around", "channel.realisations"),
    *("training.power_limit", "training.beta_step_db", "backhaul.allowed", "score.uplink"),
    *(key for key in KEYS if key.startswith("radio.")),
)


def naming_tables(tables: dict[str, Any]) -> dict[str, Any]:
    """A scenario's tables as 0.1.0 had them: later keys count only once set, and options are floats.

    Every channel that moved was Gauss-Markov then, so a sweep under Jakes's model is another sweep.
    """
    tables["format"] = 1
    if not tables["channel"]["speed_kmh"] or tables["channel"]["motion"] == "gauss-markov":
        del tables["channel"]["motion"]
    for section, name in (key.split(".") for key in _LATER_KEYS):
        if tables[section].get(name) == SECTIONS[section].model_fields[name].default:
            tables[section].pop(name, None)
    for name, value in (options := tables["training"].get("options", {})).items():
        if isinstance(value, int) and abs(value) < 2**53:
            options[name] = float(value)
    return {name: table for name, table in tables.items() if table}

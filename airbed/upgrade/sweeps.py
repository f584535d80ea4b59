"""The format of a study's folder, and the name of a sweep's, which a later release must find again."""

from typing import Any

from airbed.config.scenario import KEYS, SECTIONS
from airbed.upgrade import Format

# Of study.json, the points and the timings. A point's name depends on the release, so none reads another's.
STUDY = Format({})

# A sweep's name follows from these keys even at their defaults. Any other counts only once it is set.
_ALWAYS_NAMED = {
    "network": "bs ues bs_antennas ue_antennas spacing_m bs_height_m "
    "bs_power_dbm ue_power_dbm bs_noise_dbm ue_noise_dbm",
    "channel": "gain_db path_loss_exponent shadowing_db bs_correlation ue_correlation "
    "speed_kmh motion carrier_ghz",
    "ofdm": "spacing_khz delay_spread_ns",
    "training": "scheme iterations pilots csi power_scaling start",
    "run": "deadline_ms realtime",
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

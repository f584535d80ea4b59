"""The format of a recording, and the summary of a run that an earlier release recorded.

Releases 0.1.0 to 0.3.0 all wrote format 1, and the last two could resume an earlier run. So one run's files
may be of several releases, and each file says which.
"""

import json
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from msgspec import MsgspecError, msgpack
from numpy.typing import NDArray

from airbed.config.job import Job
from airbed.config.timing import data_share
from airbed.upgrade import Json, recorded_schemes
from airbed.upgrade.scenarios import RETIRED_WITH_FORMAT_2, specs_as_run
from airlink.host.files import atomic
from airlink.settings import POWER_MARGIN
from airlink.wire.codec import Malformed, decode
from airlink.wire.control import Configure
from airlink.wire.recording import FORMAT, HEADER, Damaged, Entry, entries_in, format_of
from nodes.loading import catalogue
from nodes.loading.catalogue import Source
from nodes.replays import SCHEME_PATH

_AFTER_SECOND_RELEASE = ("bill", "wall", "lost_drops")  # the keys of summary.json that 0.2.0 lacked
_AFTER_FIRST_RELEASE = (*_AFTER_SECOND_RELEASE, "beta_step_db", "power_limit")


@dataclass(frozen=True)
class Recording:
    """One file of a recording, and the rules by which its run was made. The defaults are today's."""

    path: Path  # of its frames, in today's format
    config: Configure  # as the file begins
    as_run: Source  # the scheme, letter for letter
    source: Source  # the scheme to replay
    release: str | None = None  # of an earlier format, whose replies need not repeat bit for bit
    knows_seed: bool = True  # it says whether Airbed drew the seed
    power_margin: float = POWER_MARGIN  # past which a transmission was counted as over its limit
    stops_without_uplink: bool = False  # a scheme that had none ended at iteration 0


def open_recording(path: Path, scratch: Path) -> Recording:
    """A file of an earlier format is written again in `scratch`, under its own name. Raises Damaged."""
    with path.open("rb") as file:
        steps = [_STEPS[number] for number in range(format_of(file), FORMAT)]
        entries = entries_in(file)
        if steps:
            for frames_step, _ in steps:
                entries = frames_step(entries)
            path = scratch / path.name
            with atomic(path) as copy:
                copy.write(HEADER)
                copy.writelines(entry.dumps() for entry in entries)
    recording = _as_of_today(path)
    for _, rules_step in reversed(steps):
        recording = rules_step(recording)
    return recording


def _as_of_today(path: Path) -> Recording:
    with path.open("rb") as file:
        format_of(file)
        first = next(entries_in(file), None)
    try:
        config = decode(first.frame) if first else None
    except Malformed as error:
        raise Damaged(f"a message cannot be read ({error})") from None
    if not isinstance(config, Configure):
        raise Damaged("it does not begin with the run's settings")
    text, files = (config.storage.scheme_source, config.storage.scheme_files) if config.storage else ("", {})
    as_run = Source(SCHEME_PATH, text, tuple(files.items()))
    source = replace(as_run, trusted=catalogue.is_built_in(as_run, config.setup.scheme))
    return Recording(path, config, as_run, source)


def _frames_1(entries: Iterator[Entry]) -> Iterator[Entry]:
    """No streams stood for one each, and no subcarriers for one. 0.1.0 saved less of the state."""
    for entry in entries:
        if entry.frame[3:].startswith(b"Configure" if entry.to_air else b"Welcome"):
            try:
                message = msgpack.decode(entry.frame)
                setup = message[2]["setup"]
                setup["ue_streams"] = setup.get("ue_streams") or [1] * len(setup["ue_antennas"])
                setup["subcarriers"] = setup.pop("ofdm_subcarriers", 0) or 1
                setup["retired"] = RETIRED_WITH_FORMAT_2
                if (storage := message[2].get("storage")) and not storage.get("preamble"):
                    storage["state_arrays"] = ["H", "W", "v"]
                entry = entry._replace(frame=msgpack.encode(message))
            except (MsgspecError, LookupError, TypeError, AttributeError, RecursionError):
                pass  # it is passed on as it is, and the reader says what is wrong with it
        yield entry


def _rules_1(recording: Recording) -> Recording:
    """Every release but the first recorded the folder's files as the run began."""
    storage = recording.config.storage
    begun = storage.preamble.get("summary.json") if storage else None
    try:
        release = "0.1.0" if begun is None else str(json.loads(begun)["versions"]["airbed"])
    except (ValueError, LookupError, TypeError):
        raise Damaged("it does not say which release wrote it") from None
    recording = replace(
        recording, release=release, source=recorded_schemes.loadable(recording.as_run, release)
    )
    if release != "0.1.0":
        return recording
    return replace(
        recording,
        knows_seed=False,
        power_margin=1e-9,
        stops_without_uplink=True,
    )


# Step n has two parts: the frames of format n as those of n + 1, and the rules that changed with it.
_STEPS = {1: (_frames_1, _rules_1)}


def summary(
    recordings: Collection[Recording],
    stored: Json,
    due: Json,
    job: Job,
    arrays: Mapping[str, NDArray[Any]],
    resumed: bool,
) -> Json:
    """summary.json, with the values that are `due` today wherever the recording's release had none or others.

    The recording says which release that was, so an edited summary cannot pose as an older one.
    """
    releases = {recording.release for recording in recordings}
    if None in releases:
        return stored
    stored = stored | {"format": due["format"]}
    faults = stored.get("faults", [])
    if len(specs := specs_as_run(one["spec"] for one in faults)) == len(faults) > 0:
        stored["faults"] = [one | {"spec": spec} for one, spec in zip(faults, specs, strict=True)]
    if resumed and all(recording.source.trusted for recording in recordings):
        # A later release gave the scheme its own sentence, and maybe new options at their defaults.
        stored["scheme_summary"] = due["scheme_summary"]
        if stored.get("options") == recorded_schemes.last_options(job.plan.setup.scheme) | due["options"]:
            stored["options"] = due["options"]
    begun, warnings = _begun_with(recordings), stored.get("warnings")
    if (
        isinstance(warnings, list) and warnings[: len(begun)] == begun
    ):  # the rest were in that release's words
        stored["warnings"] = due["warnings"]
    if releases == {"0.3.0"}:
        return stored
    if "0.1.0" not in releases:
        return {key: due[key] for key in _AFTER_SECOND_RELEASE} | stored
    # Its effective rate charged three phases an iteration. One that is right by that rule passes.
    stated = stored.get("effective_sum_rate")
    if (frames := job.scenario.training.block_frames) and isinstance(stated, float):
        final = arrays["rates"][:, -1].sum(axis=1)
        if math.isclose(stated, (final * data_share(arrays["last_iteration"], frames)).mean()):
            stored["effective_sum_rate"] = due["effective_sum_rate"]
    return {key: due[key] for key in _AFTER_FIRST_RELEASE} | stored


def _begun_with(recordings: Collection[Recording]) -> list[object]:
    storage = next(iter(recordings)).config.storage
    begun = json.loads(storage.preamble.get("summary.json", "{}") if storage else "{}")
    return list(begun.get("warnings", ()))

"""A recorded run, so that the audit can hold it to today's rules.

Each function takes the settings at the head of the recording's files. Releases 0.2.0 and 0.3.0 resumed
earlier runs, so the files of such a run are of several releases.
"""

import json
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from airbed.config.job import Job
from airbed.config.timing import data_share
from airbed.upgrade import Json
from airlink.names import BS
from airlink.wire.control import Configure, Open, PhaseReport
from airlink.wire.messages import DATA
from nodes.loading import catalogue
from nodes.loading.declaration import Declaration
from orchestrator.plan import Plan

Arrays = Mapping[str, NDArray[Any]]

_AFTER_SECOND_RELEASE = ("bill", "wall", "lost_drops")  # the keys of summary.json that 0.2.0 lacked
_AFTER_FIRST_RELEASE = (*_AFTER_SECOND_RELEASE, "beta_step_db", "power_limit")

# Both are 0.1.0's.
_POWER_MARGIN = 1e-9
_STATE = ("H", "W", "v")


def _by_first_release(configs: Iterable[Configure]) -> bool:
    """Every later one records the folder's files as the run begins."""
    return not all(config.storage and config.storage.preamble for config in configs)


def _release(config: Configure) -> str:
    begun = config.storage.preamble.get("summary.json") if config.storage else None
    return "0.1.0" if begun is None else str(json.loads(begun)["versions"]["airbed"])


def _by_second_release(config: Configure) -> bool:
    return _release(config) == "0.2.0"


def keeps_tolerance(config: Configure) -> bool:
    """Today's code need not round as these releases did. Their wall let a node change a file's times."""
    return _release(config) in ("0.1.0", "0.2.0", "0.3.0")


def warns_afterwards(configs: Collection[Configure]) -> bool:
    """Up to 0.2.0, a summary had only the warnings that its run began with."""
    return not (_by_first_release(configs) or any(map(_by_second_release, configs)))


def report(config: Configure, request: Open, recorded: PhaseReport) -> PhaseReport:
    """0.1.0 had a narrower margin for the power limit. Today's tally counts what is `scaled` as over it."""
    if not _by_first_release([config]) or recorded.power is None or request.slot.phase == DATA:
        return recorded
    limit = config.setup.bs_power if request.sender == BS else config.setup.ue_power
    return structs.replace(recorded, scaled=recorded.power > limit * (1 + _POWER_MARGIN))


def trim_state(config: Configure, recomputed: Path) -> None:
    """Leave in the auditor's own file of a batch's state only the arrays that the run's air saved."""
    if _by_first_release([config]) and recomputed.exists():
        with np.load(recomputed) as whole:
            saved = {name: whole[name] for name in _STATE}
        np.savez(recomputed, allow_pickle=False, **saved)


def declaration(configs: Iterable[Configure], declared: Declaration, results: Arrays) -> Declaration:
    """0.1.0 ended every scheme without an uplink at iteration 0."""
    if not _by_first_release(configs):
        return declared
    iterated = "last_iteration" in results and bool(results["last_iteration"].any())
    return replace(declared, iterates=declared.iterates and iterated)


def options(plan: Plan, stored: Any) -> Any:
    """The scheme's options, without those that it did not have when its run began.

    A later release that resumed the run gave a built-in scheme its new options, each at its default.
    """
    if not (plan.built_in and plan.setup.scheme in catalogue.BUILT_IN and isinstance(stored, dict)):
        return stored
    today = catalogue.load(catalogue.find(plan.setup.scheme)).options
    later = today.keys() - plan.scheme.options.keys()
    return {name: value for name, value in stored.items() if name not in later or value != today[name]}


def summary(
    configs: Collection[Configure], stored: Json, due: Json, job: Job, arrays: Arrays, resumed: bool
) -> Json:
    """summary.json, with the values that are `due` today wherever the recording's release had none or others.

    The recording says which release that was, so an edited summary cannot pose as an older one.
    The effective rate of 0.1.0 charged three phases an iteration. One that is right by that rule passes.
    """
    if not all(map(keeps_tolerance, configs)):
        return stored
    stored = stored | {"format": due["format"]}
    if resumed and job.plan.built_in:  # by a release that may describe the scheme in other words
        stored["scheme_summary"] = due["scheme_summary"]
        stored["options"] = options(job.plan, stored.get("options"))
    if all(map(_by_second_release, configs)):
        return {key: due[key] for key in _AFTER_SECOND_RELEASE} | stored
    if not _by_first_release(configs):
        return stored
    upgraded = {key: due[key] for key in _AFTER_FIRST_RELEASE} | stored
    stated = stored.get("effective_sum_rate")
    if (frames := job.scenario.training.block_frames) and isinstance(stated, float):
        final = arrays["rates"][:, -1].sum(axis=1)
        if math.isclose(stated, (final * data_share(arrays["last_iteration"], frames)).mean()):
            upgraded["effective_sum_rate"] = due["effective_sum_rate"]
    return upgraded


def seed_unknown(configs: Iterable[Configure]) -> str | None:
    """A sentence, if the recording cannot say who chose its seed."""
    if _by_first_release(configs):
        return "Release 0.1.0 did not record whether it drew the seed. Run again with --fair."
    return None

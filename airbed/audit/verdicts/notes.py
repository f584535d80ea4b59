"""What a reader of the verdicts should know besides. None of it limits what a verdict claims."""

from collections.abc import Iterator

import numpy as np

from airbed.audit.recording.evidence import Evidence
from airbed.audit.replays.check import ROTATIONS
from airlink.names import BS, UE
from nodes.loading import path_modules
from nodes.loading.catalogue import BUILT_IN


def notes(evidence: Evidence, blind: bool) -> Iterator[str]:
    summary = evidence.summary
    if summary["drops_finished"] != summary["drops"]:
        yield f"Only {summary['drops_finished']} of the run's {summary['drops']} drops have finished."
    if lost := summary.get("lost_drops"):
        yield f"{len(lost)} of the run's drops lost nodes with no fault planned."
    if blind and not evidence.built_in:
        yield (
            f"Each BS was replayed with {ROTATIONS} rotations of each drop. A bit that half of all rotations "
            f"would change is missed in 1 of {2**ROTATIONS:,} runs."
        )
    named = evidence.scenario.training.scheme
    if named in BUILT_IN and any(evidence.source_in(path).built_in != named for path in evidence.configs):
        yield f"What ran as {named} is not a text that this release of Airbed knows by that name."
    shares = [
        f"{100 * share:.3g}% of the {role.upper()}s'"
        for role in (BS, UE)
        if isinstance(share := summary.get(f"{role}_over_limit"), float) and share
    ]
    if evidence.config.air_settings.enforce_power and shares:
        yield f"The air scaled {' and '.join(shares)} transmissions down to the power limit."
    setup = evidence.config.setup
    if other := path_modules.difference(setup.modules):
        yield f"{other} Until then, the replay may fail for that alone."
    model = evidence.config.air_settings.model
    shaped = model and (model.bs_correlation or model.rician_k or model.angular_spread_deg is not None)
    file = evidence.config.air_settings.file
    supplied = file and {"R", "los"} & set(file.arrays)
    if blind and setup.statistics and (shaped or supplied) and not evidence.built_in:
        yield (
            "Each BS knew its links' covariances, which have directions. It could reveal its channel "
            "relative to those and still pass the rotation check, so read the scheme."
        )
    versions = summary.get("versions")
    if isinstance(versions, dict) and (theirs := versions.get("numpy")) != np.__version__:
        yield (
            f"The run used NumPy {theirs}, and this audit {np.__version__}. If numbers differ, "
            "audit again with the run's version."
        )

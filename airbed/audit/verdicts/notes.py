"""What the verdicts' sentences depend on, so that each is true of its run, and the notes beside them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airbed.audit.recording.evidence import Evidence
from airbed.audit.replays.check import ROTATIONS
from airbed.display.claims import Circumstances
from airlink.names import BS, UE
from nodes.loading import path_modules
from nodes.loading.catalogue import BUILT_IN

_NOISELESS = 1e9  # an SNR at which a signal of 10⁻⁵ of a block can be dug out of the noise


def notes(evidence: Evidence, blind: bool) -> Iterator[str]:
    """What a reader should know besides. None of it limits what a verdict claims."""
    summary = evidence.summary
    if summary.drops_finished != summary.drops:
        yield f"Only {summary.drops_finished} of the run's {summary.drops} drops have finished."
    if lost := summary.lost_drops:
        yield f"{len(lost)} of the run's drops lost nodes with no fault planned."
    if blind and not evidence.trusted:
        yield (
            f"Each BS was replayed with {ROTATIONS} rotations of each drop. A bit that half of all rotations "
            f"would change is missed in 1 of {2**ROTATIONS:,} runs."
        )
    named = evidence.scenario.training.scheme
    if named in BUILT_IN and not evidence.trusted:
        yield f"What ran as {named} is not a text that this release of Airbed knows by that name."
    shares = [
        f"{100 * share:.3g}% of the {role.upper()}s'"
        for role in (BS, UE)
        if (share := summary.metrics.get(f"{role}_over_limit"))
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
    if blind and setup.statistics and (shaped or supplied) and not evidence.trusted:
        yield (
            "Each BS knew its links' covariances, which have directions. It could reveal its channel "
            "relative to those and still pass the rotation check, so read the scheme."
        )
    if summary.versions and (theirs := summary.versions.get("numpy")) != np.__version__:
        yield (
            f"The run used NumPy {theirs}, and this audit {np.__version__}. If numbers differ, "
            "audit again with the run's version."
        )


def circumstances(
    evidence: Evidence, *, backhaul: bool, planning: bool, shared_process: bool, loudest: float
) -> Circumstances:
    """`loudest` is the highest SNR at which a UE heard the DL."""
    of_any_scheme = Circumstances(
        backhaul=backhaul,
        statistics=evidence.config.setup.statistics,
        planning=planning,
        shared_process=shared_process,
        tolerant=bool(evidence.tolerant),
        unwalled=not (evidence.walled or evidence.known_nodes),
    )
    if evidence.trusted:
        return of_any_scheme
    return replace(
        of_any_scheme,
        foreseeable=tuple(_foreseeable(evidence)),
        noiseless=backhaul or planning or evidence.config.setup.perfect_csi or loudest > _NOISELESS,
    )


def _foreseeable(evidence: Evidence) -> Iterator[str]:
    channel = evidence.scenario.channel
    if channel.input_file:
        yield channel.input_key
    # The seed of a resumed run stood in its folder before all drops had run.
    if not channel.file and (evidence.resumed or not evidence.seed_drawn):
        yield "seed"

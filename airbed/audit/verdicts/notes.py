"""What a reader of the verdicts should know besides. None of it changes a verdict."""

from collections.abc import Iterator

import numpy as np

from airbed.audit.recording.evidence import Evidence
from airbed.audit.replays.check import ROTATIONS
from airlink.names import BS, UE
from nodes.loading import path_modules
from nodes.loading.catalogue import BUILT_IN

_GUESSABLE = 2**64
_NOISELESS = 1e9  # an SNR at which a signal of 10⁻⁵ of a block can be dug out of the noise


def notes(
    evidence: Evidence, shared_process: bool, blind: bool, loudest: float, rotated_together: bool
) -> Iterator[str]:
    summary = evidence.summary
    seed = evidence.scenario.run.seed or 0
    if seed < _GUESSABLE:
        yield (
            f"A scheme could guess the seed {seed}, and so the channels. "
            "For evidence, leave out --seed and run.seed."
        )
    if summary["drops_finished"] != summary["drops"]:
        yield f"Only {summary['drops_finished']} of the run's {summary['drops']} drops have finished."
    if lost := summary.get("lost_drops"):
        yield f"{len(lost)} of the run's drops lost nodes with no fault planned."
    if evidence.resumed:
        yield "The run was resumed, so its seed could be read before all its drops had run."
    if shared_process:
        yield (
            "Nodes shared a process with the air, so nothing kept the scheme from it. The check is that "
            "every score and block was computed again here. For evidence, use --fair on processes, "
            "or Compose."
        )
    elif not (evidence.built_in or evidence.walled):
        yield (
            "The run shows no whole wall around its live nodes. So one may have read what it should not, "
            "though nothing that passed the replay depends on that. To rule it out, set run.wall = true."
        )
    if blind and not evidence.built_in:
        yield (
            f"Each BS was replayed with {ROTATIONS} rotations of each drop. A bit that half of all rotations "
            f"would change is missed in 1 of {2**ROTATIONS:,} runs."
        ) + rotated_together * (
            " In a run of this size the rotations share batches, so that holds only if the scheme treats all "
            "drops alike. A bit that it sends in one chosen drop alone is missed in up to 1 of 4 runs."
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
    if evidence.scenario.channel.file:
        yield "The channels came from a file, and the scheme's author may have seen them."
    if evidence.scenario.channel.setups:
        yield "The set-ups were supplied, and the scheme's author may have seen every link's statistics."
    exact = any(
        config.setup.perfect_csi or config.air_settings.backhaul for config in evidence.configs.values()
    )
    if blind and exact:
        yield (
            "Training with perfect CSI, or a backhaul, has no noise. So a signal too faint for the rotation "
            "check could still be read there."
        )
    elif blind and loudest > _NOISELESS:
        yield (
            f"A UE heard the DL at an SNR of {10 * np.log10(loudest):.0f} dB. So a signal too faint for the "
            "rotation check could still be read."
        )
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

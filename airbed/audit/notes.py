"""What a reader of the verdicts should know besides. None of it changes a verdict."""

from collections.abc import Iterator

import numpy as np

from airbed.audit.evidence import Evidence

_GUESSABLE = 2**64


def notes(evidence: Evidence, shared_process: bool, blind: bool) -> Iterator[str]:
    summary, seed = evidence.summary, evidence.scenario.run.seed or 0
    if seed < _GUESSABLE:
        yield (
            f"A scheme could guess the seed {seed}, and so the channels. "
            "For evidence, leave out --seed and run.seed."
        )
    if summary["drops_finished"] != summary["drops"]:
        yield f"Only {summary['drops_finished']} of the run's {summary['drops']} drops have finished."
    if shared_process:
        yield (
            "Nodes shared a process with the air, so nothing kept the scheme from it. The check is that "
            "every score and block was computed again here. For evidence, use --backend processes or docker."
        )
    if evidence.scenario.channel.file:
        yield "The channels came from a file, and the scheme's author may have seen them."
    exact = any(config.setup.perfect_csi or config.world.backhaul for config in evidence.configs.values())
    if blind and exact:
        yield (
            "Training with perfect CSI, or a backhaul, has no noise. So a signal too faint for the rotation "
            "check could still be read there."
        )
    versions = summary.get("versions")
    if isinstance(versions, dict) and (theirs := versions.get("numpy")) != np.__version__:
        yield (
            f"The run used NumPy {theirs}, and this audit {np.__version__}. If numbers differ, "
            "audit again with the run's version."
        )

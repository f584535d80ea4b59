"""What the verdicts' sentences depend on, so that each is true of its run."""

from collections.abc import Iterator
from dataclasses import replace

from airbed.audit.recording.evidence import Evidence
from airbed.display.claims import Circumstances

_NOISELESS = 1e9  # an SNR at which a signal of 10⁻⁵ of a block can be dug out of the noise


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
    if evidence.built_in:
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

"""Models that gave wrong numbers, and that no scenario can choose.

A stored run keeps its numbers. So its migration names the ones that it used, in `PublicSettings.retired`, and
the audit then computes as that release did. In a new run that field is empty.
"""

from enum import StrEnum


class Retired(StrEnum):
    PLAIN_MEANS = "plain-means"  # a hardening bound came from sample means, of however few realisations
    PILOT_BY_PILOT = "pilot-by-pilot"  # a BS estimated each channel from its own pilot, even a random one
    GAUSSIAN_SAMPLES = "gaussian-samples"  # a BS was told no line of sight, and its samples had none
    REPEATED_BY_FAULTS = "repeated-by-faults"  # any fault repeated a design made once, and drift did not
    MISSES_BY_BATCH = "misses-by-batch"  # a miss counted once for its whole batch
    UNSEEN_SLIPS = "unseen-slips"  # a scheme ran on after a slip such as `self.w = …`
    UNTIMED_SETUPS = "untimed-setups"  # the links of supplied set-ups had no propagation delay
    UNSCALED_BLOCKS = "unscaled-blocks"  # on random pilots, a BS's default DL could be over its limit
    UNMEASURED_EXCESS = "unmeasured-excess"  # the air did not report how far over its limit a sender was
    UNAGED_PHASES = "unaged-phases"  # Gauss-Markov fading did not age by the phases beyond the third
    FREE_DELAYS = "free-delays"  # there was no network time, so a delay below the deadline cost nothing
    STALE_PILOTS = "stale-pilots"  # a BS that set another `P` after its first DL went on sending the first

"""The option `fairness` of `ota-residual`.

Whatever gain a UE applies to both its uplinks cancels in that scheme's step. So UEs that receive well can
send more softly, and the BSs then hear the others too. The BSs change their pace (pace.py).

The constants hold at a level of 1. At a level of 0, each function gives back the plain scheme's value.
"""

from collections.abc import Mapping

import numpy as np

from nodes.maths import ratio
from nodes.scheme import PublicSettings, Real, UserEquipment

BACK_OFF = (1.75, 0.35)  # a UE's power goes as its SNR to minus this, at first and in the end
BACK_OFF_DECAY = 0.88
LEAST_POWER = 0.01  # of its limit, so that a UE that backs off stays above the noise
HEADROOM = 2.0  # UEs report this much more, so that the weakest are not held at their limit


def check(setup: PublicSettings) -> str | None:
    level = level_of(setup)
    return None if 0 <= level <= 1 else f"training.options.fairness = {level:g}: it should be from 0 to 1."


def level_of(setup: PublicSettings) -> float:
    level: float = setup.options.get("fairness", 0)
    return level


def backed_off(ue: UserEquipment, gain: Real, iteration: int) -> Real:
    """The gain [D, S], made to fall with the SNR behind each combiner: steeply at first, and then gently."""
    if not (level := level_of(ue.setup)):
        return gain
    signal = np.abs(np.vecdot(ue.v.mT, (ue.Y @ ue.p).mT)) / ue.tau
    snr = ratio(signal, np.linalg.norm(ue.v, axis=1)) ** 2 / ue.setup.ue_noise
    first, last = BACK_OFF
    back_off = np.maximum(snr, 1) ** (-(last + (first - last) * BACK_OFF_DECAY**iteration) / 2)
    blended: Real = gain ** (1 - level) * back_off**level
    return blended


def above_noise(ue: UserEquipment, gain: Real, beta: Real) -> Real:
    """The gain, raised where UL-1 would fall below LEAST_POWER at this β."""
    if not (level := level_of(ue.setup)):
        return gain
    least = level * LEAST_POWER * ue.weight / ue.weights.max() * ue.power / beta
    raised: Real = np.maximum(gain, np.sqrt(least[:, 0]))
    return raised


def reported(ue: UserEquipment, plain: Mapping[str, Real], needed: Mapping[str, Real]) -> Mapping[str, Real]:
    """UEs that back off report the powers that they need, so that β makes up for it."""
    if not (level := level_of(ue.setup)):
        return plain
    return {phase: power * HEADROOM**level for phase, power in needed.items()}

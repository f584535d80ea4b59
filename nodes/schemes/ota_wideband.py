"""Airbed's extension of `ota-residual` to subcarriers. It is not in the paper.

Delays turn each link across the band, so each subcarrier needs its own W. The three phases and the UE's part
stay. The pilots are cyclic shifts, which give each stream a window of delays. A BS separates UL-1 and UL-2 by
delay, takes the step of `ota-residual` on each subcarrier, and smooths W so that its DL stays in the window.

What does leave a window falls into the next one. So the pilots are turned in each iteration, by cover codes
that differ from one shift to the next, and those leaks average out.

Delays are in windows, whose width follows from the public parameters. docs/algorithms.md has the reasons.
"""

from functools import cached_property

import numpy as np

from airlink.settings import PublicSettings
from nodes.maths import at_power, energy, herm, separate_by_delay, smooth_over_frequency, solve_loaded
from nodes.scheme import DL, UL1, UL2, Complex, Heard, Real, Scheme
from nodes.schemes import ota_residual
from nodes.schemes.parts.cover_codes import turns_of
from nodes.schemes.residual import fairness
from nodes.schemes.residual.pace import Pace
from nodes.signals.pilots import Pilots, WidebandPilots, own_columns

LINK_DELAYS = (-0.1, 0.45)  # a link that is later than this is too weak to matter
ERROR_DELAYS = (-0.75, 0.75)  # an error has the differences of links' delays
PRECODER_DELAYS = (-0.4, 0.4)
LOADING = 0.1  # in separating the pilots
STEP = 0.35  # where the step ends up
STEP_DECAY = 0.85


def turns(setup: PublicSettings, iteration: int) -> Complex:
    """[ΣS]: the factor on each stream's pilot. It is 1 in the sounding and in iteration 0."""
    symbols = setup.pilot_length // setup.subcarriers
    return turns_of(np.arange(sum(setup.streams), dtype=float) // symbols, iteration - 1)


class TurnedPilots(WidebandPilots):
    def spread(self, W: Complex, iteration: int) -> Complex:
        return super().spread(W * turns(self._setup, iteration).conj(), iteration)


class UE(ota_residual.UE):
    def learn(self, Y: Complex, iteration: int) -> None:
        own = own_columns(self.setup, self.index)
        self.p = self.P[:, :, own] * turns(self.setup, iteration)[own]
        super().learn(Y, iteration)

    def _beams(self, gain: Real) -> tuple[Complex, Real, Real]:
        """A UE's own pilots may overlap, so the power of UL-1 is not simply that of u."""
        u, _, second = super()._beams(gain)
        return u, energy(u @ herm(self.p)) / self.tau, second


class BS(ota_residual.BS):
    def separate(self, Y: Complex, delays: tuple[float, float] = LINK_DELAYS) -> Complex:
        """[D, F, M, ΣS]: one estimate for each stream on each subcarrier."""
        separated = separate_by_delay(Y, self.setup, delays, LOADING)
        separated *= turns(self.setup, self._batch_context.iteration)
        return separated

    def at_full_power(self, W: Complex) -> Complex:
        return at_power(smooth_over_frequency(W, self.setup, PRECODER_DELAYS), self.power)

    def _move(self, heard: Heard, step: float) -> Complex:
        """step · W C⁺ (C E) on each subcarrier. W C⁺ comes first, as it is the smaller matrix."""
        C = self.separate(heard.unscaled("ul1"))
        CE = self.separate(heard.unscaled("ul2"), ERROR_DELAYS)
        noise = self.noise / heard.beta["ul1"][:, 0, 0]
        return step * herm(solve_loaded(C, noise, C @ herm(self.W))) @ CE

    @cached_property
    def _given_pilots(self) -> Pilots:
        return TurnedPilots(self.setup)

    @cached_property
    def _residual_pace(self) -> Pace:
        return Pace(self.setup, STEP, STEP_DECAY)


SCHEME = Scheme(
    name="ota-wideband",
    summary="Airbed's extension, not the paper's: ota-residual on each subcarrier",
    bs=BS,
    ue=UE,
    iteration=(DL, UL1, UL2),
    options={"first_step": 1.1, "refresh": 0.0, "fairness": 0.0},
    percentile=90,
    streams=True,
    wideband=True,
    check=fairness.check,
)

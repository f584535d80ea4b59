"""The paper's 5G NR timing (its Section V-A), that of blocks on subcarriers, and how far a channel moves."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from airbed.config.scenario import Channel, Scenario
from airlink.arrays import Real
from airlink.settings import LIGHT_M_S

SYMBOLS_PER_ITERATION = 14 / 3
SYMBOLS_PER_FRAME = 1120
FRAME_MS = 10.0
ITERATION_MS = FRAME_MS * SYMBOLS_PER_ITERATION / SYMBOLS_PER_FRAME
_PAPERS_SPACING_KHZ = 120.0
_Count = TypeVar("_Count", float, Real)


def iteration_ms(scenario: Scenario) -> float:
    """The time that three phases of the run's blocks take."""
    return _in_papers_symbols(SYMBOLS_PER_ITERATION, 3, scenario) * FRAME_MS / SYMBOLS_PER_FRAME


def data_share(
    iterations: Real, frames: float, phases: Sequence[str] = (), scenario: Scenario | None = None
) -> Real:
    """1 − (14/3)·i/(1120·T): the part of a block of T frames that i iterations leave for data.

    `phases` names the scheme's radio phases, from the start's first to an iteration's last. Each beyond the
    start's first, and beyond an iteration's third, costs another 14/9 symbols. The `scenario` may have
    subcarriers, and so symbols and blocks of other lengths.
    """
    start = phases.index("dl") if "dl" in phases else 0
    extra = max(start - 1, 0) + max(len(phases) - start - 3, 0) * iterations
    symbols: Real = SYMBOLS_PER_ITERATION * (iterations + extra / 3)
    if scenario:
        symbols = _in_papers_symbols(symbols, start + (len(phases) - start) * iterations + 1, scenario)
    share: Real = np.maximum(1 - symbols / (SYMBOLS_PER_FRAME * frames), 0)
    return share


def _in_papers_symbols(symbols: _Count, blocks: _Count, scenario: Scenario) -> _Count:
    """The paper counts `symbols` for these blocks. Each OFDM symbol after a block's first comes on top."""
    if not (F := scenario.ofdm.subcarriers):
        return symbols
    further = blocks * ((scenario.training.pilot_length or F) // F - 1)
    return (symbols + further) * _PAPERS_SPACING_KHZ / scenario.ofdm.spacing_khz


def doppler_hz(channel: Channel) -> float:
    return channel.speed_kmh / 3.6 * channel.carrier_ghz * 1e9 / LIGHT_M_S


def doppler(scenario: Scenario, radio_phases: int) -> float:
    """f_D times the time of an iteration, under Jakes's model."""
    return _cycles_per_iteration(scenario, radio_phases) if scenario.channel.motion == "jakes" else 0.0


def time_correlation(scenario: Scenario, radio_phases: int) -> float:
    """J₀(2π f_D t) for the time t of an iteration, under the Gauss-Markov model."""
    if not (scenario.channel.speed_kmh and scenario.channel.motion == "gauss-markov"):
        return 1.0
    from scipy.special import j0  # slow to import, and most channels stand still

    return float(j0(2 * np.pi * _cycles_per_iteration(scenario, radio_phases)))


def _cycles_per_iteration(scenario: Scenario, radio_phases: int) -> float:
    """One of p > 3 phases lasts p/3 intervals.

    The interval's default is never written into the scenario, so it follows the blocks of each new run.
    """
    interval_ms = scenario.channel.interval_ms or iteration_ms(scenario)
    return doppler_hz(scenario.channel) * interval_ms / 1000 * max(radio_phases / 3, 1)

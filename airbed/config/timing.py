"""Network time with no delay: the paper's 5G NR timing (its Section V-A), subcarriers, and motion."""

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


def iteration_s(scenario: Scenario, radio_phases: int) -> float:
    """The network time of an iteration with no wait. One of p > 3 phases lasts p/3 intervals.

    The interval's default is never written into the scenario, so it follows the blocks of each new run.
    """
    return (scenario.channel.interval_ms or iteration_ms(scenario)) / 1000 * max(radio_phases / 3, 1)


def in_an_iteration(phases: Sequence[str]) -> int:
    """How many of these radio phases, from the start's first to an iteration's last, an iteration has."""
    return len(phases) - (phases.index("dl") if "dl" in phases else 0)


def effective_share(
    scenario: Scenario, phases: Sequence[str], frames: float, last_iteration: Real, elapsed_s: Real | None
) -> Real:
    """[drop, iteration]: the `data_share` if training stops there, less all network time beyond the blocks.

    A design that is made once has no later iteration that would pay for the waits of its first.
    """
    spent = np.minimum(np.arange(scenario.training.iterations + 1.0), last_iteration[:, None])
    share = data_share(spent, frames, phases, scenario)
    if elapsed_s is None:
        return share
    each = in_an_iteration(phases)
    beyond_s = elapsed_s - spent * iteration_ms(scenario) / 1000 * max(each / 3, 1)
    beyond_s = np.where(last_iteration[:, None], beyond_s, elapsed_s[:, 1:2] - iteration_s(scenario, each))
    left: Real = np.maximum(share - np.maximum(beyond_s, 0) * 1000 / (FRAME_MS * frames), 0)
    return left


def data_share(
    iterations: Real, frames: float, phases: Sequence[str] = (), scenario: Scenario | None = None
) -> Real:
    """1 − (14/3)·i/(1120·T): the part of a block of T frames that i iterations leave for data.

    `phases` names the scheme's radio phases, from the start's first to an iteration's last. Each beyond the
    start's first, and beyond an iteration's third, costs another 14/9 symbols. The `scenario` may have
    subcarriers, and so symbols and blocks of other lengths.
    """
    each = in_an_iteration(phases)
    start = len(phases) - each
    extra = max(start - 1, 0) + max(each - 3, 0) * iterations
    symbols: Real = SYMBOLS_PER_ITERATION * (iterations + extra / 3)
    if scenario:
        symbols = _in_papers_symbols(symbols, start + each * iterations + 1, scenario)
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


def doppler(scenario: Scenario, radio_phases: int, motion: str = "jakes") -> float:
    """f_D times the time of an iteration, if the channel moves by that model, and else 0."""
    channel = scenario.channel
    return doppler_hz(channel) * iteration_s(scenario, radio_phases) if channel.motion == motion else 0.0


def time_correlation(scenario: Scenario, radio_phases: int) -> float:
    """J₀(2π f_D t) for the time t of an iteration, under the Gauss-Markov model."""
    if not (cycles := doppler(scenario, radio_phases, "gauss-markov")):
        return 1.0
    from scipy.special import j0  # slow to import, and most channels stand still

    return float(j0(2 * np.pi * cycles))

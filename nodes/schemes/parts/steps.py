"""The step size α of `ota` and `backhaul`. Long steps gain quickly, and short ones average the noise."""

from nodes.scheme import PublicSettings

HALVED_AFTER = 12  # iterations
LEAST = 0.02  # so that the BSs still recover from a failure
LEAST_IN_MOTION = 0.15  # so that they follow the channel


def step_size(setup: PublicSettings, iteration: int, first: float) -> float:
    """It falls from `first`. One that the scenario sets stays constant."""
    least = LEAST_IN_MOTION if setup.doppler else LEAST
    return setup.step or max(first / (1 + (iteration / HALVED_AFTER) ** 2), least)

"""For a scheme that knows each stream's channel from one sounding, by one antenna of its UE."""

import numpy as np

from nodes.scheme import PublicSettings, UserEquipment


class OneAntennaUE(UserEquipment):
    """Stream s leaves from antenna s, as its pilot did. The UE still listens with all its antennas."""

    shares_batches = True

    def prepare(self) -> None:
        D, N, S = self.v.shape
        self.x = np.tile(np.sqrt(self.power / S) * np.eye(N, S, dtype=complex), (D, 1, 1))


def check_pilots(setup: PublicSettings) -> str | None:
    """Each pilot is despread on its own, which is far from the best estimate where pilots overlap in part."""
    if setup.random_pilots:
        return f"{setup.scheme} needs orthogonal or reused pilots for its estimates. Change training.pilots."
    return None

"""The UE of a scheme that knows, for each stream, only the antenna that has sounded."""

import numpy as np

from nodes.scheme import UserEquipment


class OneAntennaUE(UserEquipment):
    """Stream s leaves from antenna s, as its pilot did. The UE still listens with all its antennas."""

    def prepare(self) -> None:
        D, N, S = self.v.shape
        self.x = np.tile(np.sqrt(self.power / S) * np.eye(N, S, dtype=complex), (D, 1, 1))

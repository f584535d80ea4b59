import pytest

from tests.support import run_into

SCORE = """
UNITS = {"power": "W", "margin": "$/h_$"}

def score(batch):
    return {"power": (abs(batch.W) ** 2).sum(axis=(1, 2, 3)), "margin": 1e8 * (batch.rates - 5)}
"""
UPLINK_ONLY = """
import numpy as np
from nodes.scheme import DL, BaseStation, Scheme, UserEquipment

class BS(BaseStation):
    def start(self, heard):
        self.V = np.ones_like(self.W)

class UE(UserEquipment):
    def prepare(self):
        self.x = np.full_like(self.v, 0.1)

SCHEME = Scheme(name="listener", bs=BS, ue=UE, iteration=(DL,))
"""


@pytest.fixture(scope="package")
def scored(tmp_path_factory):
    """Two set-ups of ten drops, with every built-in score and two of a user's."""
    folder = tmp_path_factory.mktemp("scored")
    (folder / "mine.py").write_text(SCORE)
    sets = {"network.ue_antennas": 1, "channel.realisations": 10, "score.prelog": 0.5}
    sets["score.extra"] = ["nr", "estimated", str(folder / "mine.py")]
    run_into(folder / "run", sets, scheme="p-mmse", drops=20, iterations=1)
    return folder / "run"


@pytest.fixture(scope="package")
def uplink_only(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uplink_only")
    (folder / "listener.py").write_text(UPLINK_ONLY)
    scheme = str(folder / "listener.py")
    run_into(folder / "run", {"score.extra": ["nr"]}, scheme=scheme, uplink=True, drops=2, iterations=1)
    return folder / "run"

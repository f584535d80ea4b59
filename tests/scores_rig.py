"""Users' scores and a scheme with no downlink, for the pages that show them."""

from tests.support import run_into

UNIT = "<img src=x onerror=a()>&"
DOUBLE = """
UNITS = {"double": "bps/Hz"}


def score(batch):
    return {"double": 2 * batch.rates}
"""
ODD = f"""
import numpy as np

UNITS = {{"huge": {UNIT!r}, "tiny": "s", "negative": "dB"}}


def score(batch):
    rates = 1 + batch.uplink_rates
    return {{
        "negative": -40 * rates,
        "tiny": 1e-12 * rates[:, 0],
        "constant_{"x" * 39}": np.full(rates.shape, 0.3),
        "zero": 0 * rates,
        "nearly_constant": 9999 + 1e-9 * rates,
        "least": np.full(rates.shape, 5e-324),
        "huge": 1e8 * rates,
    }}
"""
UPLINK_ONLY = """
from nodes.scheme import DL, SOUNDING, BaseStation, Scheme


class BS(BaseStation):
    def start(self, heard):
        self.V = self.estimate_channels(heard)


SCHEME = Scheme(name="listener", bs=BS, start=(SOUNDING,), iteration=(DL,), statistics=True)
"""


def scored_run(folder, text=None, sets=None, faults=(), uplink_only=False, **flags):
    """A run of three drops with the built-in scores, and with that of `text`."""
    files = folder.with_name(f"{folder.name}-files")
    files.mkdir()
    extra = ["nr", "estimated"]
    if text:
        (files / "mine.py").write_text(text)
        extra.append(str(files / "mine.py"))
    if uplink_only:
        (files / "listener.py").write_text(UPLINK_ONLY)
        flags["scheme"] = str(files / "listener.py")
    run_into(
        folder,
        {"score.extra": extra, "network.ue_antennas": 1} | (sets or {}),
        faults,
        **{"drops": 3} | flags,
    )
    return folder

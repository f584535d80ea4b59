"""The pilots with which a CPU's schemes sound every antenna.

On subcarriers, a delay leaks a tone into the next ones that have the same code over the OFDM symbols. A leak
into another UE's estimate does more harm than one into the same UE's. So a UE's antennas are neighbours.
"""

import math

import numpy as np

from nodes.scheme import BaseStation, Complex, UserEquipment
from nodes.signals.pilot_books import dft_columns


def sounding_pilots(party: BaseStation | UserEquipment) -> Complex:
    """[D or 1, τ, ΣN], as `antenna_pilots`."""
    setup = party.setup
    if setup.subcarriers == 1 or setup.random_pilots:
        return party.antenna_pilots
    antennas = sum(setup.ue_antennas)
    symbols = party.tau // setup.subcarriers
    code, place = np.divmod(np.arange(antennas), math.ceil(antennas / symbols))
    return dft_columns(party.tau, (place * symbols + code)[None])

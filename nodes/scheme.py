"""What a scheme is made of. A scheme's file subclasses these and defines `SCHEME`.

docs/schemes.md walks through an example.
"""

from airlink.arrays import Complex, Flags, Real
from airlink.settings import PublicSettings
from nodes.interface.limited import LimitedUE
from nodes.interface.phases import DL, SOUNDING, UL1, UL2, Heard, Outgoing, Phase, backhaul, uplink
from nodes.interface.roles import BaseStation, CentralUnit, UserEquipment
from nodes.interface.scheme import Scheme
from nodes.interface.state import skipping_drops

__all__ = [
    "DL",
    "SOUNDING",
    "UL1",
    "UL2",
    "BaseStation",
    "CentralUnit",
    "Complex",
    "Flags",
    "Heard",
    "LimitedUE",
    "Outgoing",
    "Phase",
    "PublicSettings",
    "Real",
    "Scheme",
    "UserEquipment",
    "backhaul",
    "skipping_drops",
    "uplink",
]

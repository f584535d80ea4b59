"""What can go wrong with a node in a phase. Recordings and run folders hold these values: never edit one."""

from enum import StrEnum


class IncidentKind(StrEnum):
    MISS = "miss"  # it has missed a phase, for a `Cause`
    REFUSAL = "refusal"  # the air has refused one of its messages
    LOST = "lost"
    JOINED = "joined"  # it is back after it was lost
    DENIED = "denied"  # its wall has refused it something, and it has gone on without


class Cause(StrEnum):
    """Why a node has missed a phase. The other kinds of incident have words that are only shown."""

    TRANSMISSION_DROPPED = "transmission dropped"
    TRANSMISSION_LATE = "transmission late"
    TRANSMISSION_REFUSED = "transmission refused"
    RECEPTION_DROPPED = "reception dropped"
    RECEPTION_LATE = "reception late"
    RECEPTION_STALE = "reception stale"
    LOST = "lost"
    KILLED = "killed"
    PAUSED = "paused"
    CUT_OFF = "cut off"
    AFTER_CLOSING = "late"  # the one cause of a refusal that matters elsewhere: its phase had closed


DELAYS = (Cause.TRANSMISSION_LATE, Cause.RECEPTION_LATE, Cause.RECEPTION_STALE)

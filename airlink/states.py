"""The kinds of fault, and the one table of a node's states on the air."""

from enum import Enum, StrEnum, auto

from airlink.errors import RunFailed
from airlink.incidents import Cause


class FaultKind(StrEnum):
    """What the air and the launchers can do to a node. Recordings hold the values."""

    DROP = "drop"
    DELAY = "delay"
    KILL = "kill"
    PAUSE = "pause"
    PARTITION = "partition"
    RESET = "reset"  # a kill that the air emulates, where no launcher can end the process


OUTAGES = (FaultKind.KILL, FaultKind.PAUSE, FaultKind.PARTITION)  # each overrides those after it


class Change(Enum):
    """What can happen to a node, other than a planned fault."""

    JOIN = auto()  # it has connected, for the first time or again
    LEAVE = auto()  # its connection has closed, or it has not answered in time
    ANSWER = auto()  # its reply has come
    RELEASE = auto()  # the orchestrator lets it on the air


class NodeState(Enum):
    """Only a live node sends and hears. The three `_LOST` states hide a loss behind a planned fault."""

    AWAITED = auto()
    LIVE = auto()
    LOST = auto()
    KILLED = auto()
    PAUSED = auto()
    PAUSED_LOST = auto()
    CUT_OFF = auto()
    CUT_OFF_LOST = auto()
    RESET = auto()
    RESET_LOST = auto()

    def after(self, event: Change | FaultKind) -> "NodeState":
        try:
            return TRANSITIONS[self][event]
        except KeyError:
            raise RunFailed(f"A node that is {self.name} cannot {event.name}.") from None

    @property
    def excuse(self) -> Cause:
        """Why a node in this state misses a phase."""
        return _EXCUSES.get(self, Cause.LOST)

    @property
    def barred(self) -> bool:
        """Whether the air takes no connection from it."""
        return Change.JOIN not in TRANSITIONS[self]


_S = NodeState
_C = Change
_F = FaultKind
_Row = dict[Change | FaultKind, NodeState]
_WHILE_LIVE: _Row = {_F.KILL: _S.KILLED, _F.PAUSE: _S.PAUSED, _F.PARTITION: _S.CUT_OFF, _F.RESET: _S.RESET}
_WHILE_AWAY: _Row = {
    _F.KILL: _S.KILLED,
    _F.PAUSE: _S.PAUSED_LOST,
    _F.PARTITION: _S.CUT_OFF_LOST,
    _F.RESET: _S.RESET_LOST,
}


def _row(back: NodeState, gone: NodeState, released: NodeState) -> _Row:
    return {_C.JOIN: back, _C.ANSWER: back, _C.LEAVE: gone, _C.RELEASE: released}


# After a release the air waits for the nodes that are AWAITED, and for no other.
TRANSITIONS: dict[NodeState, _Row] = {
    _S.AWAITED: _row(back=_S.LIVE, gone=_S.AWAITED, released=_S.AWAITED) | _WHILE_AWAY,
    _S.LIVE: _row(back=_S.LIVE, gone=_S.LOST, released=_S.LIVE) | _WHILE_LIVE,
    _S.LOST: _row(back=_S.LIVE, gone=_S.LOST, released=_S.LOST) | _WHILE_AWAY,
    _S.PAUSED: _row(back=_S.PAUSED, gone=_S.PAUSED_LOST, released=_S.LIVE),
    _S.PAUSED_LOST: _row(back=_S.PAUSED, gone=_S.PAUSED_LOST, released=_S.LOST),
    _S.RESET: _row(back=_S.RESET, gone=_S.RESET_LOST, released=_S.LIVE),
    _S.RESET_LOST: _row(back=_S.RESET, gone=_S.RESET_LOST, released=_S.AWAITED),
    _S.KILLED: {_C.RELEASE: _S.AWAITED},
    _S.CUT_OFF: {_C.RELEASE: _S.AWAITED},
    _S.CUT_OFF_LOST: {_C.RELEASE: _S.LOST},
}
_EXCUSES = {
    **dict.fromkeys((_S.KILLED, _S.RESET, _S.RESET_LOST), Cause.KILLED),
    **dict.fromkeys((_S.PAUSED, _S.PAUSED_LOST), Cause.PAUSED),
    **dict.fromkeys((_S.CUT_OFF, _S.CUT_OFF_LOST), Cause.CUT_OFF),
}

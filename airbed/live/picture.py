"""What the page shows of the network, gathered from the air's reports."""

from airbed.live.link import Node, NodeCondition, Point
from airlink.arrays import Real
from airlink.incidents import Cause, IncidentKind
from airlink.names import BS, UE
from airlink.scores import RATES, UPLINK_RATES
from airlink.states import NodeState
from airlink.wire.control import Carriers, PhaseReport
from orchestrator.plan import Plan

_CONDITIONS: dict[NodeCondition, tuple[Cause, ...]] = {
    "late": (Cause.TRANSMISSION_LATE, Cause.RECEPTION_LATE, Cause.RECEPTION_STALE, Cause.PAUSED),
    "cut off": (
        Cause.TRANSMISSION_DROPPED,
        Cause.RECEPTION_DROPPED,
        Cause.TRANSMISSION_REFUSED,
        Cause.CUT_OFF,
    ),
    "dead": (Cause.KILLED, Cause.LOST),
}
_CONDITION_OF: dict[str, NodeCondition] = {why: one for one, causes in _CONDITIONS.items() for why in causes}
_LEAST_SHARE = 0.005


class Picture:
    """It keeps the last iteration alone, and three numbers of each that has not been sent on."""

    def __init__(self) -> None:
        self.iteration: int | None = None  # the last that was scored
        self.latest: Point = ()
        self.carriers = Carriers()
        self._unsent: list[Point] = []
        self._rates: Real | None = None
        self._uplink_rates: Real | None = None
        self._misses: dict[int, dict[str, str]] = {}  # their causes by node, in this iteration and the next

    def see(self, closed: PhaseReport) -> None:
        for one in closed.incidents:
            if one.what is IncidentKind.MISS:
                self._misses.setdefault(closed.slot.iteration, {})[one.node] = one.why
        if (rates := closed.score(RATES)) is None:
            return
        self.iteration = closed.slot.iteration
        self._misses.pop(self.iteration - 1, None)
        self._rates = rates
        self._uplink_rates = closed.score(UPLINK_RATES)
        self.latest = (float(rates.sum()), float(rates.min()))
        if self._uplink_rates is not None:
            self.latest += (float(self._uplink_rates.sum()),)
        self._unsent.append(self.latest)

    def take_points(self) -> list[Point]:
        points = self._unsent
        self._unsent = []
        return points

    def nodes(self, plan: Plan) -> dict[str, Node]:
        nodes = {name: Node("alive") for name in plan.setup.nodes}
        if self.iteration is None or self._rates is None:
            return nodes
        down = plan.faults.down(self.iteration)  # a CPU may have no phase to miss
        excuses = {name: NodeState.LIVE.after(how).excuse for name, how in down.items()}
        for name, why in (self._misses.get(self.iteration, {}) | excuses).items():
            nodes[name] = Node(_CONDITION_OF[why], str(why))
        for k, rate in enumerate(self._rates[0].tolist()):
            ue = nodes[f"{UE}-{k}"]
            ue.rate = rate
            ue.uplink_rate = None if self._uplink_rates is None else float(self._uplink_rates[0, k])
            ue.carriers = self._carriers_of(k)
        return nodes

    def _carriers_of(self, k: int) -> dict[str, float]:
        if self.carriers.bs is None or self.carriers.share is None:
            return {}
        pairs = zip(self.carriers.bs[k].tolist(), self.carriers.share[k].tolist(), strict=True)
        return {f"{BS}-{b:.0f}": round(share, 3) for b, share in pairs if share >= _LEAST_SHARE}

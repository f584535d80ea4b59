"""The real air, nodes and conductor in memory, with a hook on each reply; and a plan's physics."""

from itertools import count

from airlink.wire.messages import Order
from channel_server.physics.clock import NetworkClock
from channel_server.physics.medium import Medium
from channel_server.physics.sources import open_source
from orchestrator.conductor import Conductor
from orchestrator.launchers.memory import Memory


class Meddled(Memory):
    """`meddle(node, reply)` returns the messages that the air gets in place of the reply.

    `arrange` may reorder the orders that are under way.
    """

    def __init__(self, plan, meddle, arrange=None):
        super().__init__(plan)
        self.meddle = meddle
        self.arrange = arrange

    def deliver(self, name, order):
        for message in self.meddle(name, self._nodes[name].obey(order)):
            self._record(True, name, message)
            self.air.receive(name, message, self._now)
        if self.arrange and all(isinstance(message, Order) for _, message in self._queue):
            self.arrange(self._queue)


def meddled(job, meddle, arrange=None):
    with Meddled(job.plan, meddle, arrange) as launcher:
        conductor = Conductor(job.plan, launcher, lambda event: None)
        conductor.start(None)
        return conductor.run(range(job.drops))


def reasons(part, what):
    return {(one.node, one.why) for one in part.incidents if one.what == what}


def clock_of(plan, drops):
    return NetworkClock(plan.air_settings.iteration_s, len(drops))


def source_of(plan, drops):
    return open_source(plan.setup, plan.air_settings, drops, clock_of(plan, drops))


def channels_of(plan, drops):
    """H at iterations 0, 1, 2, …"""
    return map(source_of(plan, drops).at, count())


def medium_for(plan, drops):
    return Medium(plan.setup, plan.air_settings, drops, source_of(plan, drops), clock_of(plan, drops))

"""Local MMSE with its steps from a module and a data file, which traces how far each BS moves."""

from steps import schedule

from nodes.maths import energy, solve_bounded
from nodes.scheme import DL, UL1, BaseStation, Scheme


class BS(BaseStation):
    def prepare(self):
        self.steps = schedule(self.read("steps.npy"), self.setup.options["scale"])

    def update(self, heard):
        Y1, A = self.covariance(heard)
        move = self.steps[heard.iteration] * (solve_bounded(A, self.correlate(Y1), self.power) - self.W)
        self.trace("move", energy(move))
        self.W = self.W + move


def check(setup):
    return None if setup.options["scale"] > 0 else "scale should be above 0."


SCHEME = Scheme(
    name="stepped",
    bs=BS,
    iteration=(DL, UL1),
    options={"scale": 1.0},
    files=("steps.npy",),
    check=check,
)

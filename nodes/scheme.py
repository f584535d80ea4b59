"""What a scheme is made of. A scheme's file subclasses these and defines `SCHEME`.

Every array has a leading axis of drops, written D below. docs/schemes.md walks through an example.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from airlink.arrays import Complex, Real, energy, herm
from airlink.entropy import Streams
from airlink.messages import BACKHAUL, DOWNLINK, MOST_PHASES, UPLINK, Welcome
from airlink.names import BS, CPU, UE
from airlink.values import to_plain
from nodes.context import Context
from nodes.maths import at_power, combiner
from nodes.pilots import pilot_book

__all__ = [
    "DL",
    "SOUNDING",
    "UL1",
    "UL2",
    "BaseStation",
    "CentralUnit",
    "Complex",
    "Heard",
    "Phase",
    "Real",
    "Scheme",
    "UserEquipment",
    "backhaul",
    "uplink",
]


@dataclass(frozen=True)
class Phase:
    """One turn on the air or the backhaul. Make your own with `uplink` and `backhaul`.

    >>> UL1
    Phase(name='ul1', kind='uplink', sender='ue')
    """

    name: str
    kind: str
    sender: str


def uplink(name: str) -> Phase:
    """A phase in which each UE sends one block of τ symbols.

    >>> UL3 = uplink("ul3")  # `UserEquipment.uplink` sends it, and a BS finds it in `heard.Y["ul3"]`
    >>> scheme = Scheme(name="three-uplinks", bs=BaseStation, iteration=(DL, UL1, UL2, UL3))
    >>> scheme.iteration[-1]
    Phase(name='ul3', kind='uplink', sender='ue')
    """
    return Phase(name, UPLINK, UE)


def backhaul(name: str, sender: str) -> Phase:
    """A phase in which each BS (`sender="bs"`) or the CPU (`"cpu"`) sends arrays over the backhaul.

    >>> backhaul("up", sender="bs")  # the CPU finds BS 0's array in `heard.backhaul["up"]["bs-0"]`
    Phase(name='up', kind='backhaul', sender='bs')
    """
    return Phase(name, BACKHAUL, sender)


SOUNDING, UL1, UL2 = uplink("sounding"), uplink("ul1"), uplink("ul2")
DL = Phase("dl", DOWNLINK, BS)


@dataclass
class Heard:
    """All that a BS or the CPU received in one iteration, by the name of the phase.

    Blocks are complex amplitudes in √W. Here is one drop, with M = 1, τ = 2 and β = 4:

    >>> heard = Heard(1, Y={"ul1": np.array([[[2, 6j]]])}, beta={"ul1": np.full((1, 1, 1), 4.0)})
    >>> heard.unscaled("ul1")
    array([[[1.+0.j, 0.+3.j]]])
    """

    iteration: int
    Y: dict[str, Complex] = field(default_factory=dict)  # [D, M, τ]
    beta: dict[str, Real] = field(default_factory=dict)  # [D, 1, 1]
    backhaul: dict[str, dict[str, Complex]] = field(default_factory=dict)  # phase, then sender

    def unscaled(self, phase: str) -> Complex:
        """The block of an uplink phase, divided by √β."""
        return self.Y[phase] * self.beta[phase] ** -0.5


class _Party:
    """What every node knows. One is made for each batch of drops, and again after a restart."""

    def __init__(self, welcome: Welcome, index: int, drops: range) -> None:
        self._welcome, self._drops = Context.of(welcome, drops), drops
        self.setup = welcome.setup
        self.index = index
        self.drops = len(drops)
        self.tau = self.setup.pilot_length
        self.weights = np.array(self.setup.weights)
        self.P = self._pilots(per_antenna=False)  # [D or 1, τ, K]
        self.prepare()

    def prepare(self) -> None:
        """Set up state of your own."""

    @cached_property
    def antenna_pilots(self) -> Complex:
        """[D or 1, τ, ΣN]: a pilot for each antenna of each UE, UE by UE."""
        return self._pilots(per_antenna=True)

    def random(self, shape: tuple[int, ...], label: str | int) -> Complex:
        """CN(0, 1) entries [D, *shape], private to this node and the same for the same label."""
        return Streams(self._welcome.own_key).gaussian(self._drops, shape, label)

    def read(self, name: str) -> bytes:
        """One of the scheme's `files`. For NumPy's formats, use `np.load(io.BytesIO(self.read(name)))`."""
        return self._welcome.read(name)

    def trace(self, name: str, array: ArrayLike) -> None:
        """Keep a real or complex array [D, …] for this iteration, in `Result.traces[node][name]`.

        In `update`, that is the iteration that was heard. A trace reaches no other node.
        """
        self._welcome.trace(name, array)

    def _pilots(self, per_antenna: bool) -> Complex:
        setup, key = self.setup, self._welcome.shared_key
        return pilot_book(self.tau, setup.ue_antennas, setup.random_pilots, key, self._drops, per_antenna)


class BaseStation(_Party):
    """A BS. `W` [D, M, K] is its precoder, zero until `start` sets it.

    `M` is its number of antennas, and `power` its limit in watts. Airbed makes the instances.

    >>> from nodes.maths import at_power
    >>> class MatchedFilter(BaseStation):
    ...     def update(self, heard):
    ...         channels = heard.unscaled("ul1") @ self.P / self.tau  # [D, M, K]
    ...         self.W = at_power(channels, self.power)
    >>> SCHEME = Scheme(name="matched-filter", bs=MatchedFilter, iteration=(DL, UL1))
    """

    def __init__(self, welcome: Welcome, index: int, drops: range) -> None:
        setup = welcome.setup
        self.M = setup.bs_antennas[index]
        self.power = setup.bs_power
        self.noise = 0.0 if setup.perfect_csi else setup.bs_noise  # in a training block
        self.W: Complex = np.zeros((len(drops), self.M, setup.ues), np.complex128)
        super().__init__(welcome, index, drops)

    def start(self, heard: Heard) -> None:
        """Set W from the start phases: by default the matched filter, or a random W, at full power."""
        random = self.setup.random_start
        W = self.random(self.W.shape[1:], "start") if random else heard.Y[SOUNDING.name] @ self.P
        self.W = at_power(W, self.power)

    def downlink(self) -> Complex:
        """The DL block [D, M, τ]: by default W Pᴴ.

        Overriding it changes what the UEs hear in training, and nothing else. The score and the data
        phase always use `W`.
        """
        return self.W @ self._PH

    def update(self, heard: Heard) -> None:
        """Change W after an iteration. Not called if an uplink block of that iteration is missing."""

    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        """The array [D, …] to send to each named node in a backhaul phase."""
        return {}

    def covariance(self, heard: Heard) -> tuple[Complex, Complex]:
        """Y₁ = (UL-1 block)/√β₁, and A = Y₁Y₁ᴴ/τ − (σ²/β₁) I, the unbiased estimate of Φ_bb."""
        Y1 = heard.unscaled(UL1.name)
        return Y1, Y1 @ herm(Y1) * (1 / self.tau) - self.noise / heard.beta[UL1.name] * np.eye(self.M)

    @cached_property
    def _PH(self) -> Complex:
        return np.ascontiguousarray(herm(self.P))


class UserEquipment(_Party):
    """A UE. `v` [D, N, 1] is its combiner, and `Y` [D, N, τ] the last DL block that it heard.

    `N` is its number of antennas, and `power` its limit in watts. Airbed makes the instances.

    >>> class FirstAntenna(UserEquipment):
    ...     def learn(self, Y, iteration):
    ...         super().learn(Y, iteration)
    ...         self.v[:, 1:] = 0  # listen with one antenna only
    >>> SCHEME = Scheme(name="first-antenna", bs=BaseStation, ue=FirstAntenna)
    """

    def __init__(self, welcome: Welcome, index: int, drops: range) -> None:
        setup = welcome.setup
        self.N = setup.ue_antennas[index]
        self.power = setup.ue_power
        self.weight = setup.weights[index]
        self.v: Complex = np.zeros((len(drops), self.N, 1), np.complex128)
        self.Y: Complex = np.zeros((len(drops), self.N, setup.pilot_length), np.complex128)
        super().__init__(welcome, index, drops)

    @cached_property
    def p(self) -> Complex:
        """This UE's pilot, [D or 1, τ, 1]."""
        return self.P[:, :, self.index, None].copy()

    def sounding(self, phase: str) -> Complex:
        """The block [D, N, τ] of a start phase: by default the pilot, from antenna 0 at full power."""
        X = np.zeros_like(self.Y)
        X[:, :1] = np.sqrt(self.power) * herm(self.p)
        return X

    def learn(self, Y: Complex, iteration: int) -> None:
        """Take a DL block: by default v = (Y Yᴴ)⁻¹ Y p, with σ²I added where training is noiseless."""
        self.Y = Y
        self.v = combiner(Y, self.p, self.setup.ue_noise if self.setup.perfect_csi else 0.0)

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        """The block [D, N, τ] of an uplink phase: by default √(βω) v pᴴ. `beta` is [D, 1, 1] by phase.

        Not called if this iteration's DL is missing.
        """
        X: Complex = (np.sqrt(beta[phase] * self.weight) * self.v) * herm(self.p)
        return X

    def report(self, phases: tuple[str, ...]) -> Mapping[str, Real]:
        """For each uplink phase the power per symbol [D] that this UE would send at β = 1."""
        ones = dict.fromkeys(phases, np.ones((self.drops, 1, 1)))
        return {phase: energy(self.uplink(phase, ones)) / self.tau for phase in phases}


class CentralUnit(_Party):
    """A CPU. It has no antennas, and only the backhaul.

    >>> class Adder(CentralUnit):
    ...     def backhaul(self, phase, heard):
    ...         arrays = heard.backhaul.get("up", {})  # [D, …] by sender; a lost one is missing
    ...         return dict.fromkeys(arrays, sum(arrays.values()))  # each sender gets the sum
    >>> phases = (DL, UL1, backhaul("up", "bs"), backhaul("down", "cpu"))
    >>> SCHEME = Scheme(name="adder", bs=BaseStation, cpu=Adder, iteration=phases)
    """

    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        """The array [D, …] to send to each named BS."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A scheme's declaration. The orchestrator runs `start` once, and then `iteration` over and over.

    >>> SCHEME = Scheme(name="mine", bs=BaseStation, options={"momentum": 0.3})
    >>> [phase.name for phase in SCHEME.start], [phase.name for phase in SCHEME.iteration]
    (['sounding'], ['dl', 'ul1', 'ul2'])
    """

    name: str
    summary: str = ""
    bs: type[BaseStation]
    ue: type[UserEquipment] = UserEquipment
    cpu: type[CentralUnit] | None = None
    start: tuple[Phase, ...] = (SOUNDING,)
    iteration: tuple[Phase, ...] = (DL, UL1, UL2)
    options: Mapping[str, Any] = field(default_factory=dict)  # defaults of `training.options`: TOML values
    files: tuple[str, ...] = ()  # data files beside the scheme, for `read`
    percentile: float | None = None  # each β is ρ_UE over this percentile of the UEs' reports
    antenna_pilots: bool = False  # it needs a pilot per UE antenna
    backhaul_delay: int = 0  # default of `backhaul.delay`
    streams: bool = False  # it handles several streams per UE
    reuse: bool = False  # it handles reused pilots
    statistics: bool = False  # each BS needs the statistics of its own links, with any pilots

    def __post_init__(self) -> None:
        phases = (*self.start, *self.iteration)
        names = [phase.name for phase in phases] + ["report", "data", "data-report"]
        if self.iteration[:1] != (DL,) or sum(phase.kind == DOWNLINK for phase in phases) != 1:
            raise ValueError("`iteration` must begin with DL, and no other phase may be a downlink")
        if len(set(names)) < len(names):
            raise ValueError("phases need distinct names, other than report, data and data-report")
        if any(
            (p.kind, p.sender) not in ((DOWNLINK, BS), (UPLINK, UE)) and p.kind != BACKHAUL for p in phases
        ):
            raise ValueError("make each phase with `uplink` or `backhaul`")
        senders = (BS, CPU) if self.cpu else (BS,)
        if any(phase.kind == BACKHAUL and phase.sender not in senders for phase in phases):
            raise ValueError("a backhaul phase's sender is 'bs', or 'cpu' if the scheme has a CPU")
        if not (issubclass(self.bs, BaseStation) and issubclass(self.ue, UserEquipment)):
            raise ValueError("`bs` must subclass BaseStation, and `ue` UserEquipment")
        if self.percentile is not None and not 0 <= self.percentile <= 100:
            raise ValueError("`percentile` must be from 0 to 100")
        if len(phases) > MOST_PHASES:
            raise ValueError(f"it has {len(phases)} phases, and the limit is {MOST_PHASES}")
        if isinstance(self.files, str) or not all(isinstance(name, str) for name in self.files):
            raise ValueError('`files` must be a tuple of names, such as ("weights.npz",)')
        for name, default in self.options.items():
            try:
                to_plain(default)
            except ValueError as error:
                raise ValueError(f"the default of the option {name!r} is wrong: {error}") from None

"""What a scheme is made of. A scheme's file subclasses these and defines `SCHEME`.

Every array has a leading axis of drops, written D below. UE k has S_k streams, and the ΣS streams run UE
by UE. With one stream each, ΣS is the number of UEs, K. docs/schemes.md walks through an example.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airlink.arrays import Complex, Flags, Real, energy, herm
from airlink.entropy import Streams
from airlink.messages import BACKHAUL, DOWNLINK, MOST_PHASES, UPLINK, Welcome
from airlink.names import BS, CPU, UE
from airlink.values import to_plain
from nodes.context import Context
from nodes.maths import at_power, combiner, product, within_power
from nodes.phases import DL, SOUNDING, UL1, UL2, Heard, Phase, backhaul, uplink
from nodes.pilots import despread, dft_columns, pilot_book, reused_pilots, spread, tones_of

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

_FFT_FROM = 1 << 14  # entries of the pilot book: a smaller one is about as quick to multiply by


class _Party:
    """What every node knows. One is made for each batch of drops, and again after a restart."""

    def __init__(self, welcome: Welcome, index: int, drops: range) -> None:
        self._welcome, self._drops = Context.of(welcome, drops), drops
        self.setup = setup = welcome.setup
        self.index = index
        self.drops = len(drops)
        self.tau = self.setup.pilot_length
        self.weights = np.repeat(self.setup.weights, self.setup.streams)  # [ΣS]: each stream has its UE's
        self._book: Complex | None = None
        # A CPU's solver magnifies rounding, so an FFT would move its rates. Its time goes elsewhere anyway.
        suited = not (setup.random_pilots or setup.reuse or setup.has_cpu)
        self._by_fft = suited and self.tau * len(self.weights) >= _FFT_FROM
        self.prepare()

    def prepare(self) -> None:
        """Set up state of your own."""

    @cached_property
    def P(self) -> Complex:
        """[D or 1, τ, ΣS]: each stream's pilot."""
        if self.setup.reuse:
            self._book = reused_pilots(self.tau, self._welcome.statistic("pilot"))
        else:
            self._book = self._pilots(self.setup.streams)
        return self._book

    @cached_property
    def antenna_pilots(self) -> Complex:
        """[D or 1, τ, ΣN]: a pilot for each antenna of each UE, UE by UE."""
        return self._pilots(self.setup.ue_antennas)

    @cached_property
    def pilot(self) -> NDArray[np.intp]:
        """[D, K]: the number of each UE's pilot. With reused pilots, several UEs have the same."""
        return self._welcome.statistic("pilot").astype(np.intp)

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

    def _pilots(self, counts: tuple[int, ...]) -> Complex:
        setup, key = self.setup, self._welcome.shared_key
        return pilot_book(self.tau, counts, setup.random_pilots, key, self._drops, setup.realisations)

    def _tones(self) -> NDArray[np.intp] | None:
        """P's numbers as DFT columns, where that saves building a large P. A scheme may have set its own."""
        ours = self._by_fft and type(self).P is _Party.P and vars(self).get("P", self._book) is self._book
        return tones_of(self.setup.streams) if ours else None


class BaseStation(_Party):
    """A BS. `W` [D, M, ΣS] is its precoder, zero until `start` sets it.

    `M` is its number of antennas, and `power` its limit in watts. Airbed makes the instances.

    >>> from nodes.maths import at_power
    >>> class MatchedFilter(BaseStation):
    ...     def update(self, heard):
    ...         channels = self.correlate(heard.unscaled("ul1"))  # [D, M, ΣS]
    ...         self.W = at_power(channels, self.power)
    >>> SCHEME = Scheme(name="matched-filter", bs=MatchedFilter, iteration=(DL, UL1))
    """

    def __init__(self, welcome: Welcome, index: int, drops: range) -> None:
        setup = welcome.setup
        self.M = setup.bs_antennas[index]
        self.power = setup.bs_power
        self.noise = 0.0 if setup.perfect_csi else setup.bs_noise  # in a training block
        self.W: Complex = np.zeros((len(drops), self.M, sum(setup.streams)), np.complex128)
        super().__init__(welcome, index, drops)

    @cached_property
    def R(self) -> Complex:
        """[D, K, M, M], read-only: the covariance of the channel from one antenna of each UE to this BS.

        A BS has `R`, `serves` and `pilot` with reused pilots, or with `Scheme(statistics=True)`.
        """
        return self._welcome.statistic("R")

    @cached_property
    def serves(self) -> Flags:
        """[D, K], read-only: the UEs of this BS's cluster. Unless pilots are reused, that is all of them."""
        return self._welcome.statistic("serves")

    def start(self, heard: Heard) -> None:
        """Set W from the start phases: by default the matched filter, or a random W, at full power."""
        if self.setup.random_start:
            W = self.random(self.W.shape[1:], "start")
        else:
            Y, tones = heard.Y[SOUNDING.name], self._tones()
            W = Y @ self.P if tones is None else despread(Y, tones)
        self.W = at_power(W, self.power)

    def downlink(self) -> Complex:
        """The DL block [D, M, τ]: by default W Pᴴ.

        Overriding it changes what the UEs hear in training, and nothing else. The score and the data
        phase always use `W`. Columns that share a pilot add up, so with reused pilots the block is
        scaled down where it would exceed the limit.
        """
        tones = self._tones()
        X = self.W @ self._PH if tones is None else spread(self.W, tones, self.tau)
        return within_power(X, self.setup.bs_power * self.tau) if self.setup.reuse else X

    def update(self, heard: Heard) -> None:
        """Change W after an iteration. Not called if an uplink block of that iteration is missing."""

    def backhaul(self, phase: str, heard: Heard) -> Mapping[str, Complex]:
        """The array [D, …] to send to each named node in a backhaul phase."""
        return {}

    def covariance(self, heard: Heard) -> tuple[Complex, Complex]:
        """Y₁ = (UL-1 block)/√β₁, and A = Y₁Y₁ᴴ/τ − (σ²/β₁) I, the unbiased estimate of Φ_bb."""
        Y1 = heard.unscaled(UL1.name)
        A = Y1 @ herm(Y1)
        A *= 1 / self.tau
        A -= self.noise / heard.beta[UL1.name] * self._identity
        return Y1, A

    def correlate(self, Y: Complex, gains: Real | float = 1.0) -> Complex:
        """Y P diag(gains)/τ [D, ·, ΣS]: what a block holds of each pilot. With many, this is an FFT."""
        tones = self._tones()
        return Y @ (self.P * (gains / self.tau)) if tones is None else despread(Y, tones) * gains

    @cached_property
    def _identity(self) -> Real:
        return np.eye(self.M)

    @cached_property
    def _PH(self) -> Complex:
        return np.ascontiguousarray(herm(self.P))


class UserEquipment(_Party):
    """A UE. `v` [D, N, S] has a combiner for each of its streams. `Y` [D, N, τ] is its last DL block.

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
        self.v: Complex = np.zeros((len(drops), self.N, setup.streams[index]), np.complex128)
        self.Y: Complex = np.zeros((len(drops), self.N, setup.pilot_length), np.complex128)
        super().__init__(welcome, index, drops)

    @cached_property
    def p(self) -> Complex:
        """This UE's pilots, one for each of its streams: [D or 1, τ, S]."""
        first = sum(self.setup.streams[: self.index])
        own, tones = slice(first, first + self.setup.streams[self.index]), self._tones()
        return self.P[:, :, own].copy() if tones is None else dft_columns(self.tau, tones[None, own])

    def sounding(self, phase: str) -> Complex:
        """The block [D, N, τ] of a start phase: by default pilot s from antenna s, at 1/S of the power."""
        X, S = np.zeros_like(self.Y), self.setup.streams[self.index]
        X[:, :S] = np.sqrt(self.power / S) * herm(self.p)
        return X

    def learn(self, Y: Complex, iteration: int) -> None:
        """Take a DL block: by default v = (Y Yᴴ)⁻¹ Y p, with σ²I added where training is noiseless."""
        self.Y = Y
        self.v = combiner(Y, self.p, self.setup.ue_noise if self.setup.perfect_csi else 0.0)

    def uplink(self, phase: str, beta: Mapping[str, Real]) -> Complex:
        """The block [D, N, τ] of an uplink phase: by default √(βω) v pᴴ. `beta` is [D, 1, 1] by phase.

        Not called if this iteration's DL is missing.
        """
        return product(np.sqrt(beta[phase] * self.weight) * self.v, herm(self.p))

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

"""The base classes of a scheme's BSs, UEs and CPU. They know no scheme.

Every array has a leading axis of drops, written D below. UE k has S_k streams, and the ΣS streams run UE
by UE. With one stream each, ΣS is the number of UEs, K.
"""

from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airlink.arrays import Complex, Flags, Real, energy, herm, ratio, row_energy
from airlink.entropy import Streams
from airlink.retired import Retired
from airlink.wire.messages import Welcome
from nodes.interface.context import Context, unless_set
from nodes.interface.phases import SOUNDING, UL1, BadScheme, Heard, Messages, Outgoing
from nodes.signals.algebra import at_power, combiner, product
from nodes.signals.estimation import Estimator
from nodes.signals.pilots import Pilots, book_for, own_columns, pilots_for
from nodes.signals.sampling import Fading, draw, stretches


@lru_cache(maxsize=1)
def _weights_by_stream(weights: tuple[float, ...], streams: tuple[int, ...]) -> Real:
    """[ΣS]: each stream has its UE's. All nodes of a process ask for the same."""
    return np.repeat(weights, streams)


class NodeBase:
    """What every node knows. One is made for each batch of drops, and again after a restart."""

    def __init__(self, welcome: Welcome, index: int, drops: range) -> None:
        self._batch_context = Context.of(welcome, drops)
        self._drops = drops
        self.setup = welcome.setup
        self.index = index
        self.drops = len(drops)
        self.tau = self.setup.pilot_length
        self.weights = _weights_by_stream(self.setup.weights, self.setup.streams).copy()
        self.prepare()

    def prepare(self) -> None:
        """Set up state of your own."""

    @cached_property
    def P(self) -> Complex:
        """[D or 1, τ, ΣS]: each stream's pilot."""
        return self._given_pilots.P

    @cached_property
    def antenna_pilots(self) -> Complex:
        """[D or 1, τ, ΣN]: a pilot for each antenna of each UE, UE by UE."""
        return book_for(self.setup, self.setup.ue_antennas, self._batch_context.shared_key, self._drops)

    @cached_property
    def pilot(self) -> NDArray[np.intp]:
        """[D, K]: the number of each UE's pilot. With reused pilots, several UEs have the same."""
        return self._batch_context.statistic("pilot").astype(np.intp)

    @cached_property
    def plan(self) -> Messages:
        """What has reached this node in planning, as `plan[phase][sender]`. Its arrays are read-only."""
        if self._batch_context.plan is None:
            raise AttributeError("A node has `plan` only with Scheme(planning=...).")
        return self._batch_context.plan

    @cached_property
    def sounding_powers(self) -> Real:
        """[ΣS]: each stream's power in the default sounding, ρ_UE/S."""
        return np.repeat(self.setup.ue_power / np.array(self.setup.streams), self.setup.streams)

    def random(self, shape: tuple[int, ...], label: str | int) -> Complex:
        """CN(0, 1) entries [D, *shape], private to this node and the same for the same label."""
        return Streams(self._batch_context.own_key).gaussian(self._drops, shape, label)

    def read(self, name: str) -> bytes:
        """One of the scheme's `files`. For NumPy's formats, use `np.load(io.BytesIO(self.read(name)))`."""
        return self._batch_context.read(name)

    def trace(self, name: str, array: ArrayLike) -> None:
        """Keep a real or complex array [D, …] for this iteration, in `Result.traces[node][name]`.

        In `update`, that is the iteration that was heard. A trace reaches no other node.
        """
        self._batch_context.trace(name, array)

    @cached_property
    def _given_pilots(self) -> Pilots:
        context = self._batch_context
        return pilots_for(self.setup, context.shared_key, self._drops, context.statistics)

    @property
    def _active_pilots(self) -> Pilots:
        """Those that it was given, unless the scheme has set a `P` of its own."""
        untouched = type(self).P is NodeBase.P and "P" not in vars(self)
        if untouched:
            return self._given_pilots
        return self._given_pilots.with_matrix(self.P, Retired.STALE_PILOTS in self.setup.retired)


class BaseStation(NodeBase):
    """A BS. `W` [D, M, ΣS] is its precoder, zero until `start` sets it.

    With `Scheme(wideband=True)`, W and V are [D, F, M, ΣS]: one for each subcarrier. `M` is its number of
    antennas, and `power` its limit in watts. Airbed makes the instances.

    >>> from nodes.maths import at_power
    >>> from nodes.scheme import DL, UL1, Scheme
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
        self.W: Complex = np.zeros((len(drops), *setup.precoder_axes, self.M, sum(setup.streams)), complex)
        super().__init__(welcome, index, drops)

    @cached_property
    def R(self) -> Complex:
        """[D, K, M, M], read-only: the covariance of the channel from one antenna of each UE to this BS.

        A BS has `R`, `los`, `serves` and `pilot` with reused pilots, or with `Scheme(statistics=True)`.
        """
        return self._batch_context.statistic("R")

    @cached_property
    def los(self) -> Complex:
        """[D, K, M, S], read-only: each link's line of sight, but for a phase that is new in every drop.

        With `setup.known_los` there is no such phase, and this is the channel's mean.
        Column s is that from the UE's antenna s, up to the most streams of any UE. It is a part of `R`, and
        zero in Rayleigh fading.
        """
        given = self._batch_context.statistics
        if given is None or given.los is not None:
            return self._batch_context.statistic("los")
        return np.broadcast_to(0j, (self.drops, self.setup.ues, self.M, max(self.setup.streams)))

    @cached_property
    def serves(self) -> Flags:
        """[D, K], read-only: the UEs of this BS's cluster. Unless pilots are reused, that is all of them."""
        return self._batch_context.statistic("serves")

    @unless_set
    def V(self) -> Complex:
        """[D, M, ΣS]: the combiners for the uplink. They are W, unless the scheme sets them."""
        return self.W

    @cached_property
    def error_covariance(self) -> Complex:
        """[D or 1, ΣS, M, M]: C, the covariance of the error in each of `estimate_channels`."""
        return self._sounding_estimator.C

    def estimate_channels(self, heard: Heard) -> Complex:
        """ĥ [D, M, ΣS]: each stream's channel, by `mmse_estimate` from the sounding and the statistics."""
        estimator = self._sounding_estimator
        return estimator.estimate(estimator.despread(heard.Y[SOUNDING.name]))

    def fading_in(self, drop: int) -> Fading:
        """How the streams' channels fade in the set-up of this row of the batch, for `typical_estimates`."""
        ue = np.repeat(np.arange(self.setup.ues), self.setup.streams)
        R = self.R[drop, ue]
        told = self._batch_context.statistics
        assert told is not None
        los = None if told.los is None else self._by_stream(told.los[drop])
        correlation = 0.0 if told.ue_correlation is None else float(told.ue_correlation[drop])
        return Fading(
            R, ue, los if los is not None and los.any() else None, correlation, self.setup.known_los
        )

    def sample_channels(self, samples: int, label: str | int = 0) -> tuple[Complex, Complex]:
        """Channels h that fade as the run's do, and the estimates ĥ that they give: each [D, samples, M, ΣS].

        They are for expectations, and are independent of the true channels. They are private to this BS,
        read-only, and the same for the same label in every drop of a set-up.
        """
        setups = np.array(self._drops) // self.setup.realisations
        streams = Streams(self._batch_context.own_key)
        drawn = []
        for drops in stretches(self.drops, setups, self.R, self.los, self.P):
            first = drops.start
            generator = streams.stream("samples", int(setups[first]), label)
            fading = self.fading_in(first)
            estimator = self._estimator_for(self.P[first % len(self.P), None], fading.R[None], fading.mean)
            pair = draw(generator, samples, estimator, fading)
            drawn.append(np.broadcast_to(pair[:, None], (2, drops.stop - first, *pair.shape[1:])))
        h, estimates = drawn[0] if len(drawn) == 1 else np.concatenate(drawn, axis=1)
        return h, estimates

    def start(self, heard: Heard) -> None:
        """Set W from the start phases: by default the matched filter, or a random W, at full power."""
        if self.setup.random_start:
            drawn = self.random((1,) * (self.W.ndim - 3) + self.W.shape[-2:], "start")  # one for the band
            W = np.broadcast_to(drawn, self.W.shape)
        elif SOUNDING.name not in heard.Y:
            raise BadScheme(
                "`start` in Scheme(...) has no SOUNDING. Add it, or give the BS a start() of its own."
            )
        else:
            W = self._active_pilots.match(heard.Y[SOUNDING.name])
        self.W = at_power(W, self.power)

    def downlink(self) -> Complex:
        """The DL block [D, M, τ]: by default W Pᴴ.

        Overriding it changes what the UEs hear in training, and nothing else. The score and the data
        phase always use `W`. With overlapping pilots or a wideband W, the block can have more power than W.
        It is then scaled down to the limit.
        """
        code = self.pilot_cover_code(self._batch_context.iteration)
        return self._active_pilots.spread(self.W if code is None else self.W * code.conj())

    def pilot_cover_code(self, iteration: int) -> Complex | None:
        """A factor on each stream's pilot in that iteration's DL, which broadcasts to W. By default none.

        Each UE must turn its own `p` alike, in `learn`.
        """
        return None

    def update(self, heard: Heard) -> None:
        """Change W after an iteration. Not called if an uplink block of that iteration is missing."""

    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        """What to send to each named node in a backhaul phase: an array [D, …], or several by name.

        In planning D is 1, and the arrays and numbers that it stores in `self` are there in every drop.
        """
        return {}

    def covariance(self, heard: Heard) -> tuple[Complex, Complex]:
        """Y₁ = (UL-1 block)/√β₁, and A = Y₁Y₁ᴴ/τ − (σ²/β₁) I, the unbiased estimate of Φ_bb."""
        Y1 = heard.unscaled(UL1.name)
        A = Y1 @ herm(Y1)
        A *= 1 / self.tau
        beta = heard.beta[UL1.name]
        A -= self.noise / (beta.item() if beta.size == 1 else beta) * self._identity
        return Y1, A

    def correlate(self, Y: Complex, gains: Real | float = 1.0) -> Complex:
        """Y P diag(gains)/τ [D, ·, ΣS]: what a block holds of each pilot. With many, this is an FFT.

        In a wideband scheme it is [D, F, ·, ΣS], from `separate_by_delay`.
        """
        return self._active_pilots.despread(Y, gains)

    def separate_pilots(self, Y: Complex, loading: float) -> Complex:
        """Y P (PᴴP + loading·τ I)⁻¹ [D, ·, ΣS]: as `correlate`, but it takes apart pilots that overlap.

        The `loading` bounds the gain in noise. It is for a narrowband W.
        """
        return self._active_pilots.separate(Y, loading)

    @cached_property
    def _sounding_estimator(self) -> Estimator:
        known = self.setup.known_los
        given = (self.R, self.P, self.los) if known else (self.R, self.P)
        rows = slice(1 if len(stretches(self.drops, *given)) == 1 else None)
        R = np.repeat(self.R[rows], self.setup.streams, axis=1)
        return self._estimator_for(self.P[rows], R, self._by_stream(self.los[rows]).mT if known else None)

    def _by_stream(self, los: Complex) -> Complex:
        """[…, K, M, S] as […, ΣS, M]."""
        ue = np.repeat(np.arange(self.setup.ues), self.setup.streams)
        return los.mT[..., ue, np.arange(len(ue)) - ue.searchsorted(ue), :]

    def _estimator_for(self, P: Complex, R: Complex, mean: Complex | None) -> Estimator:
        jointly = self.setup.random_pilots and Retired.PILOT_BY_PILOT not in self.setup.retired
        return Estimator(P, R, self.sounding_powers, self.noise, slice(None), jointly, mean=mean)

    @cached_property
    def _identity(self) -> Complex:
        return np.eye(self.M, dtype=complex)


class UserEquipment(NodeBase):
    """A UE. `v` [D, N, S] has a combiner for each of its streams. `Y` [D, N, τ] is its last DL block.

    `N` is its number of antennas, and `power` its limit in watts. Airbed makes the instances.

    >>> from nodes.scheme import Scheme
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
        return self._active_pilots.columns(own_columns(self.setup, self.index))

    @unless_set
    def x(self) -> Complex:
        """[D, N, S]: the precoders that the uplink is scored with, in √W.

        Unless the scheme sets them, each lies along its v with the power ρ_UE/S. With one antenna, or while
        that v is zero, stream s leaves from antenna s.
        """
        S = self.setup.streams[self.index]
        v = np.asarray(self.v) * (self.N > 1)
        v = ratio(v, np.abs(v).max(axis=1, keepdims=True))  # so that no square overflows or underflows
        v = np.where(v.any(axis=1, keepdims=True), v, np.eye(self.N, S, dtype=complex))
        x: Complex = v * np.sqrt(self.power / S / row_energy(v.mT))[:, None]
        return x

    def sounding(self, phase: str) -> Complex:
        """The block [D, N, τ] of a start phase: by default pilot s from antenna s, at 1/S of the power."""
        X = np.zeros_like(self.Y)
        S = self.setup.streams[self.index]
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


class CentralUnit(NodeBase):
    """A CPU. It has no antennas, and only the backhaul.

    >>> from nodes.scheme import DL, UL1, Scheme, backhaul
    >>> class Adder(CentralUnit):
    ...     def backhaul(self, phase, heard):
    ...         arrays = heard.backhaul.get("up", {})  # [D, …] by sender; a lost one is missing
    ...         return dict.fromkeys(arrays, sum(arrays.values()))  # each sender gets the sum
    >>> phases = (DL, UL1, backhaul("up", "bs"), backhaul("down", "cpu"))
    >>> SCHEME = Scheme(name="adder", bs=BaseStation, cpu=Adder, iteration=phases)
    """

    def backhaul(self, phase: str, heard: Heard) -> Outgoing:
        """What to send to each named BS, as a BS's `backhaul` does. In planning it may name UEs too."""
        return {}

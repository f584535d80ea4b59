"""What Airbed's own classes give a node, and with what they call it, as `values`."""

from dataclasses import replace
from typing import Any

from nodes.loading.sharing.operations import Rule, elementwise, shape_of
from nodes.loading.sharing.values import (
    DROP_COUNT,
    DROPS,
    DROPS_OR_ONE,
    SCALAR,
    WHOLE,
    Array,
    Length,
    Record,
    array,
    require,
    rows,
    scalar,
    size,
)
from nodes.scheme import BaseStation, LimitedUE, Scheme, UserEquipment

BASES = (BaseStation, UserEquipment, LimitedUE)
# The methods that run in a drop that has missed its DL, and whose result must be finite there too
SPOKEN_UNHEARD = ("uplink",)
_SETTINGS = (
    *("bs_power", "ue_power", "bs_noise", "ue_noise", "step", "doppler", "bs"),
    *("random_pilots", "perfect_csi", "random_start", "reuse"),
)
_BETA = Record({}, rows(1, 1))


class Members:
    """Of a BS or of a UE. `self` holds `given`, which never changes, and `state`, which a scheme may set."""

    def __init__(self, scheme: Scheme, is_bs: bool) -> None:
        own: Length = "S" if scheme.streams else 1
        self._band: tuple[Length, ...] = ("F",) if scheme.wideband else ()
        self._block = block = rows("M" if is_bs else "N", "τ")
        # An option keeps the kind of its default.
        options = {name: SCALAR for name, default in scheme.options.items() if _is_scalar(default)}
        setup = dict.fromkeys(_SETTINGS, SCALAR) | {
            "options": Record({repr(name): value for name, value in options.items()}),
            "ues": size("K" if scheme.streams else "ΣS"),
            "pilot_length": size("τ"),
        }
        self.given: dict[str, object] = {
            "setup": Record(setup),
            "drops": DROP_COUNT,
            "index": WHOLE,
            "tau": size("τ"),
            "power": SCALAR,
            "weights": Array(("ΣS",)),
            "P": Array((DROPS_OR_ONE, "τ", "ΣS")),
        }
        self.methods: dict[Any, Rule] = {BaseStation.random: _random, BaseStation.trace: _trace}
        self.hooks: dict[str, tuple[object, ...]]  # the arguments of each that a scheme may write
        if is_bs:
            self._heard = Record(
                {
                    "iteration": WHOLE,
                    "Y": Record({}, block),
                    "beta": _BETA,
                    "unscaled": Known(self._new_block),
                }
            )
            self.given |= {"M": size("M"), "noise": SCALAR}
            self.state = {"W": rows(*self._band, "M", "ΣS")}
            self.hooks = {"start": (self._heard,), "update": (self._heard,), "downlink": ()}
            self.methods |= {
                BaseStation.prepare: _nothing,
                BaseStation.start: self._takes_heard,
                BaseStation.update: self._takes_heard,
                BaseStation.downlink: lambda: block,
                BaseStation.covariance: self._covariance,
                BaseStation.correlate: self._correlate,
            }
        else:
            self.given |= {"N": size("N"), "weight": SCALAR, "p": Array((DROPS_OR_ONE, "τ", own))}
            self.state = {"v": rows("N", own), "Y": block}
            self.hooks = {"sounding": (SCALAR,), "learn": (block, WHOLE), "uplink": (SCALAR, _BETA)}
            self.methods |= {
                UserEquipment.prepare: _nothing,
                UserEquipment.sounding: self._new_block,
                UserEquipment.learn: self._learn,
                UserEquipment.uplink: self._uplink,
                LimitedUE.uplink: self._uplink,
            }

    def is_block(self, value: object) -> bool:
        return array(value).shape == self._block.shape

    def _new_block(self, phase: object) -> Array:
        scalar(phase)
        return replace(self._block, new=True)

    def _takes_heard(self, heard: object) -> Array:
        require(heard is self._heard)
        return SCALAR

    def _covariance(self, heard: object) -> tuple[Array, Array]:
        require(heard is self._heard)
        return replace(self._block, new=True), replace(rows("M", "M"), new=True)

    def _correlate(self, Y: object, gains: object = SCALAR) -> Array:
        shape = array(Y).shape
        require(len(shape) == 3 and shape[0] == DROPS and array(gains).shape in ((), ("ΣS",)))
        return elementwise(rows(*self._band, shape[1], "ΣS"))

    def _learn(self, Y: object, iteration: object) -> Array:
        require(self.is_block(Y))
        return SCALAR

    def _uplink(self, phase: object, beta: object) -> Array:
        require(beta is _BETA)
        return replace(self._new_block(phase), learnt=True)


class Known:
    """A method whose rule is known, bound to its object."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule


def _is_scalar(default: object) -> bool:
    return isinstance(default, bool | int | float | str)


def _nothing() -> Array:
    return SCALAR


def _random(shape: object, label: object) -> Array:
    scalar(label)
    return elementwise(rows(*shape_of(shape)))


def _trace(name: object, array: object) -> Array:
    scalar(name)
    require(isinstance(array, Array) and array.shape[:1] == (DROPS,) and not array.or_number)
    return SCALAR

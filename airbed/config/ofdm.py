"""[ofdm]: the lengths of blocks on subcarriers, what cannot run on them, and what to warn of."""

from collections.abc import Iterator

from airbed.config import timing
from airbed.config.scenario import LONGEST_PILOT, Scenario
from airlink.errors import BadInput
from channel_server.physics import geometry
from nodes.loading.declaration import Declaration
from orchestrator.plan import Plan

_CYCLIC_PREFIX = 144 / 2048  # of a symbol, in 5G NR
_DEVIATIONS = 3  # delay spreads that hold 95% of a link's power, and clock errors that hold nearly all BSs
_LEAST_DATA_SYMBOLS = 50  # on each subcarrier. With these, a measured rate is under 0.05 bps/Hz too high.


def whole_symbols(scenario: Scenario, columns: int) -> int:
    """The least length of a block that has this many columns, and fills its last OFDM symbol."""
    return columns + -columns % (scenario.ofdm.subcarriers or 1)


def data_symbols(scenario: Scenario) -> int:
    """The length of a data block. Each subcarrier needs two symbols, to tell the gain from the noise."""
    asked = scenario.data.symbols
    return whole_symbols(scenario, max(asked, 2 * (scenario.ofdm.subcarriers or 1))) if asked else 0


def is_mirrored(scenario: Scenario) -> bool:
    """Whether H is the conjugate of a file's frequency response, in which a delay turns the other way."""
    channel = scenario.channel
    named = [(word or "").strip().lower() for word in (channel.link, channel.preset)]
    return bool(scenario.ofdm.subcarriers and channel.file and {"downlink", "deepmimo"} & set(named))


def check(scenario: Scenario, scheme: Declaration) -> None:
    """Raises BadInput for the keys that do not go with subcarriers, or with a wideband scheme."""
    training = scenario.training
    F = scenario.ofdm.subcarriers or 1
    if (tau := training.pilot_length) and tau % F:
        nearest = F * min(max((tau + F // 2) // F, 1), LONGEST_PILOT // F)
        raise BadInput(
            f"training.pilot_length = {tau} is no multiple of ofdm.subcarriers = {F}, so a block would not "
            f"fill its OFDM symbols. The nearest that is one is {nearest}."
        )
    if scenario.ofdm.subcarriers and scenario.ofdm.delay_spread_ns and scenario.channel.file:
        raise BadInput(
            "ofdm.delay_spread_ns is for the built-in fading, and channel.file replaces that. Remove one."
        )
    if scheme.wideband and training.pilots == "random":
        raise BadInput(
            f"The scheme {scheme.name} is wideband, and its pilots are told apart by delay. "
            'Remove training.pilots = "random".'
        )


def warnings(scenario: Scenario, plan: Plan) -> Iterator[str]:
    setup = plan.setup
    channel = scenario.channel
    if setup.subcarriers == 1:
        return
    if setup.perfect_csi:
        yield (
            'training.csi = "perfect" only takes the noise out of training. On subcarriers, delays still '
            "leak one pilot into another, so no node knows its channels perfectly."
        )
    if channel.setups:
        yield (
            "channel.setups has no distances, so its links have no propagation delay. Only "
            "ofdm.delay_spread_ns and radio.bs_clock_error_ns make its subcarriers differ."
        )
    longest_s = _longest_delay(scenario, plan)
    if longest_s > (prefix_s := _CYCLIC_PREFIX / setup.spacing_hz):
        yield (
            f"Delays reach about {longest_s * 1e6:.3g} µs, and the cyclic prefix of 5G NR lasts "
            f"{prefix_s * 1e6:.3g} µs at {scenario.ofdm.spacing_khz:g} kHz. The air takes the prefix to be "
            "long enough, so the rates leave out interference between symbols."
        )
    lasts_ms = timing.iteration_ms(scenario)
    if channel.speed_kmh and channel.interval_ms is None and lasts_ms > 1.001 * timing.ITERATION_MS:
        yield (
            f"Three phases of these blocks last {lasts_ms:.3g} ms, and the channel moves on by only the "
            f"paper's {timing.ITERATION_MS:.3g} ms. "
            f"Set channel.interval_ms = {lasts_ms:.3g} to charge for them."
        )
    if 0 < (each := setup.data_symbols // setup.subcarriers) < _LEAST_DATA_SYMBOLS:
        yield (
            f"The data phase has only {each} symbols on each subcarrier, so it measures too high an SINR and "
            f"too few errors. Raise data.symbols to {_LEAST_DATA_SYMBOLS * setup.subcarriers} or more."
        )


def _longest_delay(scenario: Scenario, plan: Plan) -> float:
    """In seconds. The delays within a channel file are not known."""
    model = plan.air_settings.model
    spread_s = (scenario.ofdm.delay_spread_ns + scenario.radio.bs_clock_error_ns) * 1e-9
    propagation_s = geometry.longest_delay(model) if model and not plan.air_settings.file else 0.0
    return propagation_s + _DEVIATIONS * spread_s

"""[ofdm]: the lengths of blocks on subcarriers, what cannot run on them, and what to warn of."""

from collections.abc import Iterator

from airbed.config import timing
from airbed.config.scenario import LONGEST_PILOT, Scenario
from airlink.channel_file import Survey
from airlink.errors import BadInput
from airlink.settings import PublicSettings
from airlink.subcarriers import whole_symbols
from channel_server.physics import geometry
from nodes.loading.declaration import Declaration
from nodes.signals.delay_windows import shifts
from orchestrator.plan import Plan

_CYCLIC_PREFIX = 144 / 2048  # of a symbol, in 5G NR
_DEVIATIONS = 3  # delay spreads that hold 95% of a link's power, and clock errors that hold nearly all BSs
_USUAL_DELAYS = (-0.03, 0.4)  # in a stream's window
_LEAST_DATA_SYMBOLS = 50  # on each subcarrier. With these, a measured rate is under 0.05 bps/Hz too high.


def data_symbols(scenario: Scenario) -> int:
    """The length of a data block. Each subcarrier needs two symbols, to tell the gain from the noise."""
    asked = scenario.data.symbols
    F = scenario.ofdm.band
    return whole_symbols(max(asked, 2 * F), F) if asked else 0


def is_mirrored(scenario: Scenario) -> bool:
    """Whether H is the conjugate of a file's frequency response, in which a delay turns the other way."""
    channel = scenario.channel
    named = [(word or "").strip().lower() for word in (channel.link, channel.preset)]
    return bool(scenario.ofdm.subcarriers and channel.file and {"downlink", "deepmimo"} & set(named))


def check(scenario: Scenario, scheme: Declaration) -> None:
    """Raises BadInput for the keys that do not go with subcarriers, or with a wideband scheme."""
    training = scenario.training
    F = scenario.ofdm.band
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


def warnings(scenario: Scenario, plan: Plan, survey: Survey | None) -> Iterator[str]:
    """`survey` is that of the channel file, if there is one."""
    if plan.setup.subcarriers > 1:
        yield from _of_delays(scenario, plan, survey)
    if plan.setup.ofdm:
        yield from _of_lengths(scenario, plan.setup)


def _of_lengths(scenario: Scenario, setup: PublicSettings) -> Iterator[str]:
    channel = scenario.channel
    lasts_ms = timing.iteration_ms(scenario)
    interval_ms = channel.interval_ms or timing.ITERATION_MS
    if channel.speed_kmh and lasts_ms > 1.01 * interval_ms:
        yield (
            f"Three phases of these blocks last {lasts_ms:.3g} ms, and the channel moves on by only "
            f"{interval_ms:.3g} ms. Set channel.interval_ms = {lasts_ms:.3g} to charge for them."
        )
    if 0 < (each := setup.data_symbols // setup.subcarriers) < _LEAST_DATA_SYMBOLS:
        yield (
            f"The data phase has only {each} symbols on each subcarrier, so it measures too high an SINR and "
            f"too few errors. Raise data.symbols to {_LEAST_DATA_SYMBOLS * setup.subcarriers} or more."
        )


def _of_delays(scenario: Scenario, plan: Plan, survey: Survey | None) -> Iterator[str]:
    setup = plan.setup
    if setup.perfect_csi:
        yield (
            'training.csi = "perfect" only takes the noise out of training. On subcarriers, delays still '
            "leak one pilot into another, so no node knows its channels perfectly."
        )
    if scenario.channel.setups:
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
    if setup.wideband and survey:
        yield from _misplaced_delays(setup, survey)


def _misplaced_delays(setup: PublicSettings, survey: Survey) -> Iterator[str]:
    delay = -survey.mean_delay if setup.mirrored else survey.mean_delay
    first, last = (share / shifts(setup) for share in _USUAL_DELAYS)
    if not first < delay < last:
        us = 1e6 / setup.spacing_hz
        yield (
            f"The mean delay in channel.file is {delay * us:.3g} µs, and a wideband scheme expects it "
            f"from 0 to about {last * us:.3g} µs. Time each UE to its earliest path, or use a longer "
            "training.pilot_length. If the delays run backwards, conjugate the file."
        )


def _longest_delay(scenario: Scenario, plan: Plan) -> float:
    """In seconds. The delays within a channel file are not known."""
    model = plan.air_settings.model
    spread_s = (scenario.ofdm.delay_spread_ns + scenario.radio.bs_clock_error_ns) * 1e-9
    propagation_s = geometry.longest_delay(model) if model and not plan.air_settings.file else 0.0
    return propagation_s + _DEVIATIONS * spread_s

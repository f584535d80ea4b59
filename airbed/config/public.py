"""The settings that every node is told, and the refusals of pilots and streams that cannot work."""

from airbed.config import layout, ofdm, timing
from airbed.config.scenario import Scenario
from airbed.config.schemes import options_of
from airlink.errors import BadInput
from airlink.settings import PublicSettings
from airlink.subcarriers import whole_symbols
from nodes.loading import catalogue
from nodes.loading.catalogue import Source
from nodes.loading.declaration import Declaration


def watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)


def public_settings(scenario: Scenario, scheme: Declaration, source: Source) -> PublicSettings:
    """It fills in the scenario's pilot length."""
    network = scenario.network
    training = scenario.training
    K = network.ues
    ue_antennas = layout.antennas(network, "ue_antennas", network.ues)
    if training.weights is not None and len(training.weights) != K:
        raise BadInput(f"training.weights lists {len(training.weights)} numbers for {K} UEs. Give one each.")
    ofdm.check(scenario, scheme)
    training.pilot_length = training.pilot_length or whole_symbols(sum(ue_antennas), scenario.ofdm.band)
    setup = PublicSettings(
        scheme=scheme.name,
        scheme_digest=source.digest,
        bs_antennas=layout.antennas(network, "bs_antennas", network.bs),
        ue_antennas=ue_antennas,
        has_cpu=scheme.has_cpu,
        bs_power=watts(network.bs_power_dbm),
        ue_power=watts(network.ue_power_dbm),
        bs_noise=watts(network.bs_noise_dbm),
        ue_noise=watts(network.ue_noise_dbm),
        pilot_length=training.pilot_length,
        random_pilots=training.pilots == "random" and training.csi != "perfect",
        perfect_csi=training.csi == "perfect",
        random_start=training.start == "random",
        weights=tuple(training.weights or [1.0] * K),
        step=training.step,
        options=options_of(scenario, scheme),
        backhaul_bits=scenario.backhaul.bits or 0,
        data_symbols=ofdm.data_symbols(scenario),
        files_digest=source.files_digest,
        ue_streams=layout.antennas(network, "ue_streams", K),
        reuse=training.pilots == "reuse",
        statistics=training.pilots == "reuse" or scheme.statistics,
        realisations=scenario.channel.realisations,
        doppler=timing.doppler(scenario.channel, scheme.radio_phases),
        uplink=scenario.score.uplink,
        subcarriers=scenario.ofdm.subcarriers or 1,
        spacing_hz=1e3 * scenario.ofdm.spacing_khz if scenario.ofdm.subcarriers else 0.0,
        wideband=scheme.wideband,
        mirrored=ofdm.is_mirrored(scenario),
    )
    if scheme.statistics:
        layout.check_statistics(scenario, f"The scheme {scheme.name}")
    if setup.several_streams:
        _check_streams(setup, scheme)
    (_check_reuse if setup.reuse else _check_pilots)(setup, scheme)
    return setup


def _check_streams(setup: PublicSettings, scheme: Declaration) -> None:
    if not scheme.streams:
        raise BadInput(
            f"The scheme {scheme.name} handles one stream per UE. Set network.ue_streams = 1, or, if it does "
            "handle more, declare it with Scheme(streams=True)."
        )
    for k, (S, N) in enumerate(zip(setup.streams, setup.ue_antennas, strict=True)):
        if S > N:
            raise BadInput(
                f"network.ue_streams gives ue-{k} {S} streams, and it has {N} antenna(s). "
                f"Lower it to {N}, or raise network.ue_antennas."
            )


def _check_reuse(setup: PublicSettings, scheme: Declaration) -> None:
    if not scheme.reuse or scheme.antenna_pilots:
        able = [name for name in catalogue.BUILT_IN if catalogue.load(catalogue.find(name)).reuse]
        raise BadInput(
            f"The scheme {scheme.name} cannot work with reused pilots. Choose one of {', '.join(able)}, "
            "or other training.pilots. A scheme of your own says that it can with Scheme(reuse=True)."
        )
    if setup.perfect_csi:
        raise BadInput('UEs that share a pilot give no perfect CSI. Remove training.csi or pilots = "reuse".')
    if setup.several_streams:
        raise BadInput(
            "Reused pilots serve one stream per UE. Set network.ue_streams = 1, or use other pilots."
        )


def _check_pilots(setup: PublicSettings, scheme: Declaration) -> None:
    tau = setup.pilot_length
    each = setup.streams
    whom = "streams" if setup.several_streams else "UEs"
    if scheme.antenna_pilots:
        each = setup.ue_antennas
        whom = "UE antennas"
    if not setup.random_pilots and tau < sum(each):
        other = "" if setup.perfect_csi or setup.wideband else ', or set training.pilots = "random"'
        raise BadInput(
            f"training.pilot_length = {tau} is too short for orthogonal pilots for {sum(each)} {whom}. "
            f"Make it at least {whole_symbols(sum(each), setup.subcarriers)}{other}."
        )
    if tau < max(each):
        raise BadInput(
            f"training.pilot_length = {tau} is less than a UE's {max(each)} "
            f"{whom.removeprefix('UE ')}. Raise it."
        )

"""The settings that every node is told, and the refusals of pilots and streams that cannot work."""

from airbed.config import layout
from airbed.config.scenario import Scenario
from airbed.config.schemes import options_of
from airlink.errors import BadInput
from airlink.settings import PublicSettings
from nodes.catalogue import Source
from nodes.clusters import NORMALISATIONS
from nodes.declaration import Declaration


def watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)


def public_settings(scenario: Scenario, scheme: Declaration, source: Source) -> PublicSettings:
    """It fills in the scenario's pilot length."""
    network, training = scenario.network, scenario.training
    K, ue_antennas = network.ues, layout.antennas(network, "ue_antennas", network.ues)
    streams = layout.antennas(network, "ue_streams", K)
    if training.weights is not None and len(training.weights) != K:
        raise BadInput(f"training.weights lists {len(training.weights)} numbers for {K} UEs. Give one each.")
    training.pilot_length = training.pilot_length or sum(ue_antennas)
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
        data_symbols=scenario.data.symbols or 0,
        files_digest=source.files_digest,
        ue_streams=streams if max(streams) > 1 else (),
        reuse=training.pilots == "reuse",
        statistics=training.pilots == "reuse" or scheme.statistics,
        realisations=scenario.channel.realisations,
    )
    if scheme.statistics:
        layout.check_statistics(scenario, f"The scheme {scheme.name}")
    if setup.ue_streams:
        _check_streams(setup, scheme)
    (_check_reuse if setup.reuse else _check_pilots)(setup, scheme)
    _check_built_in_options(setup, source.built_in)
    return setup


def _check_built_in_options(setup: PublicSettings, scheme: str | None) -> None:
    if scheme == "ota-residual" and not 0 <= (fairness := setup.options.get("fairness", 0)) <= 1:
        raise BadInput(f"training.options.fairness = {fairness:g}: it should be from 0 to 1.")
    if scheme in ("mr", "lp-mmse"):
        normalise = setup.options["normalise"]
        if normalise not in NORMALISATIONS:
            raise BadInput(f'training.options.normalise = {normalise!r}: it should be "drop" or "average".')
        if scheme == "lp-mmse" and normalise == "average" and setup.random_pilots:
            raise BadInput(
                "lp-mmse finds its average power only for orthogonal or reused pilots. Use those, or set "
                'training.options.normalise = "drop".'
            )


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
        raise BadInput(
            f"The scheme {scheme.name} cannot work with reused pilots. Choose mr, lp-mmse or ota-residual, "
            "or other training.pilots. A scheme of your own says that it can with Scheme(reuse=True)."
        )
    if setup.perfect_csi:
        raise BadInput('UEs that share a pilot give no perfect CSI. Remove training.csi or pilots = "reuse".')
    if setup.ue_streams:
        raise BadInput(
            "Reused pilots serve one stream per UE. Set network.ue_streams = 1, or use other pilots."
        )


def _check_pilots(setup: PublicSettings, scheme: Declaration) -> None:
    tau = setup.pilot_length
    each, whom = setup.streams, "streams" if setup.ue_streams else "UEs"
    if scheme.antenna_pilots:
        each, whom = setup.ue_antennas, "UE antennas"
    if not setup.random_pilots and tau < sum(each):
        other = "" if setup.perfect_csi else ', or set training.pilots = "random"'
        raise BadInput(
            f"training.pilot_length = {tau} is too short for orthogonal pilots for {sum(each)} {whom}. "
            f"Make it at least {sum(each)}{other}."
        )
    if tau < max(each):
        raise BadInput(
            f"training.pilot_length = {tau} is less than a UE's {max(each)} "
            f"{whom.removeprefix('UE ')}. Raise it."
        )

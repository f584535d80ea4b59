"""`ota-wideband`, and users' schemes with Scheme(wideband=True)."""

from types import SimpleNamespace

import numpy as np
import pytest

import airbed
from airlink.errors import BadInput, RunFailed
from nodes.loading.catalogue import BUILT_IN
from nodes.schemes.centralized import sounding_pilots
from tests.airbed.audit.rig import findings, judge, outcomes, reasons, scheme_file
from tests.support import airbed as command
from tests.support import arguments_for, job, rates, rates_of, run_into, same

pytestmark = pytest.mark.usefixtures("honest_schemes")

BAND = {"ofdm.subcarriers": 24, "ofdm.spacing_khz": 120, "ofdm.delay_spread_ns": 50}
WIDEBAND = {"scheme": "ota-wideband"}
NINE = {"bs": 9, "ues": 6, "drops": 4, "iterations": 12}
EVERYTHING = BAND | {
    "network.bs_antennas": [2, 3],
    "network.ue_streams": [2, 1],
    "radio.bs_clock_error_ns": 20,
    "radio.evm_db": -25,
    "channel.speed_kmh": 30,
    "score.uplink": True,
    "data.symbols": 1200,
}
MATCHED = """
class BS(BaseStation):
    def update(self, heard):
        self.W = {W}

SCHEME = Scheme(name="mine", bs=BS, iteration=(DL, UL1), wideband=True, percentile=100)
"""
PLAIN = 'at_power(self.correlate(heard.Y["ul1"]), self.power)'


def final(sets=None, faults=(), **flags):
    return rates_of(sets, faults, **flags)[:, -1].sum(axis=1).mean()


@pytest.mark.parametrize(
    "sets",
    [
        BAND | {"training.pilot_length": 48},
        {"ofdm.subcarriers": 25, "ofdm.spacing_khz": 120, "training.pilot_length": 100},
        {"ofdm.subcarriers": 400, "ofdm.spacing_khz": 15, "ofdm.delay_spread_ns": 300},
    ],
)
def test_it_wins_back_most_of_what_the_subcarriers_take(sets):
    narrowband = final(scheme="ota-residual", **NINE)
    assert final(sets, scheme="ota-residual", **NINE) < 0.7 * narrowband
    assert final(sets, **WIDEBAND, **NINE) > 0.85 * narrowband


@pytest.mark.parametrize("sets", [{}, {"training.start": "random"}, {"training.csi": "perfect"}])
def test_on_the_narrowband_air_it_is_as_good_as_ota_residual(sets):
    due = final(sets, scheme="ota-residual", **NINE)
    assert final(sets, **WIDEBAND, **NINE) == pytest.approx(due, rel=0.03)


def test_a_restarted_bs_takes_part_again():
    after = {
        fault: final(BAND, [fault], **WIDEBAND, **NINE | {"iterations": 20})
        for fault in ("kill:bs-4@3", "restart:bs-4@3,after=2")
    }
    whole = final(BAND, **WIDEBAND, **NINE | {"iterations": 20})
    assert after["restart:bs-4@3,after=2"] > (after["kill:bs-4@3"] + whole) / 2


@pytest.mark.parametrize("scheme", ["ota-wideband", "ota"])
def test_it_is_passed_blind_and_fair_with_every_feature(tmp_path, scheme):
    verdict = judge(tmp_path, EVERYTHING, ["delay:bs-0@1,stale=1"], fair=True, scheme=scheme, drops=2)
    assert outcomes(verdict) == ("yes",) * 3, findings(verdict)


@pytest.mark.parametrize("streams", [1, 2])
def test_it_keeps_both_power_limits_though_its_pilots_overlap(tmp_path, streams):
    sets = BAND | {"ofdm.subcarriers": 16, "network.ue_streams": streams}
    summary = run_into(tmp_path, sets, drops=3, save_state=True, **WIDEBAND)
    assert (summary["ue_over_limit"], summary["bs_over_limit"]) == (0, 0)
    same((np.abs(airbed.load(tmp_path).state.W) ** 2).sum(axis=(3, 4)).mean(axis=1), 1)


@pytest.mark.parametrize("scheme", [name for name in BUILT_IN if name != "ota-wideband"])
def test_every_other_scheme_runs_on_subcarriers(scheme):
    sets = {"network.ue_antennas": 1, "ofdm.subcarriers": 4, "ofdm.spacing_khz": 15}
    flags = {"scheme": scheme, "iterations": 2}
    narrowband = final({"network.ue_antennas": 1, "training.pilot_length": 4}, **flags)
    assert 0.7 * narrowband < final(sets, **flags) != narrowband


def test_a_users_wideband_scheme_needs_only_update(tmp_path):
    verdict = judge(tmp_path / "r", BAND, fair=True, scheme=scheme_file(tmp_path, MATCHED.format(W=PLAIN)))
    assert outcomes(verdict) == ("yes",) * 3, findings(verdict)


def test_the_power_limit_is_for_the_mean_over_the_band(tmp_path):
    half = f"at_power({PLAIN} * (np.arange(24) < 12)[:, None, None], self.power)"
    for name, W, over in (("half", half, False), ("loud", f"1.1 * {half}", True)):
        scheme = scheme_file(tmp_path, MATCHED.format(W=W))
        assert (
            bool(
                run_into(tmp_path / name, BAND | {"training.power_limit": "measure"}, scheme=scheme)[
                    "bs_over_limit"
                ]
            )
            == over
        )
    enforced = rates_of(BAND | {"training.power_limit": "enforce"}, scheme=scheme)
    assert enforced[:, -1] == pytest.approx(rates(tmp_path / "half")[:, -1], abs=0.2)
    assert (enforced[:, -1] < rates(tmp_path / "loud")[:, -1]).any()


def test_a_wideband_precoder_that_knows_a_direction_is_not_blind(tmp_path):
    scheme = scheme_file(tmp_path, MATCHED.format(W=f"at_power({PLAIN} + 0.1, self.power)"))
    verdict = judge(tmp_path / "r", BAND, scheme=scheme)
    assert outcomes(verdict)[:2] == ("yes", "not shown") and "bs-" in reasons(verdict, "blind")


def test_a_precoder_without_its_subcarriers_is_named(tmp_path):
    scheme = scheme_file(tmp_path, MATCHED.format(W='heard.Y["ul1"] @ self.P'))
    with pytest.raises(RunFailed, match=r"should have \(1, 24, 4, 3\): \[drop, subcarrier, BS antenna"):
        rates_of(BAND, scheme=scheme)


def test_a_wideband_scheme_cannot_reuse_pilots(tmp_path):
    text = MATCHED.format(W=PLAIN).replace("wideband=True", "wideband=True, reuse=True")
    with pytest.raises(BadInput, match="`wideband` and `reuse` do not go together"):
        job(scheme=scheme_file(tmp_path, text))


@pytest.mark.parametrize(
    "backend",
    [pytest.param("processes", marks=pytest.mark.system), pytest.param("dask", marks=pytest.mark.system)],
)
def test_other_back_ends_give_the_same_rates_under_faults(tmp_path, backend):
    faults = ["restart:bs-0@2,after=1", "drop:ue-1@3"]
    flags = {"bs": 2, "ues": 2, "iterations": 5, "drops": 2, "seed": 7, **WIDEBAND}
    command("run", *arguments_for(EVERYTHING, faults, backend=backend, **flags), "--out=.", cwd=tmp_path)
    same(rates(tmp_path), rates_of(EVERYTHING, faults, **flags))


@pytest.mark.system
@pytest.mark.parametrize(
    ("sets", "least"),
    [
        ({"ofdm.delay_spread_ns": 100, "training.pilot_length": 384}, 220),
        ({"ofdm.spacing_khz": 120, "training.pilot_length": 768, "ofdm.cyclic_prefix": "ideal"}, 200),
    ],
)
def test_the_rates_on_the_papers_network(tmp_path, sets, least):
    flags = {"bs": 25, "ues": 16, "iterations": 20, "drops": 8, "seed": 1}
    run_into(tmp_path, {"ofdm.subcarriers": 192} | sets, **flags, **WIDEBAND)
    assert airbed.load(tmp_path).sum_rate > least


@pytest.mark.system
@pytest.mark.parametrize(
    ("sets", "iterations", "due"),
    [
        ({"ofdm.spacing_khz": 120, "training.pilot_length": 128}, 20, 198),  # 220 behind an ideal prefix
        ({"channel.speed_kmh": 30}, 50, 134),  # 175 if the channel aged as on the narrowband air
    ],
)
def test_it_pays_for_late_paths_and_for_the_time_of_its_blocks(sets, iterations, due):
    flags = {"bs": 25, "ues": 16, "iterations": iterations, "drops": 8, "seed": 1}
    assert final({"ofdm.subcarriers": 32} | sets, **flags, **WIDEBAND) == pytest.approx(due, rel=0.08)


@pytest.mark.parametrize(("F", "tau"), [(6, 6), (2, 6), (4, 8), (3, 21)])
def test_the_antennas_pilots_stay_orthogonal_on_subcarriers(F, tau):
    setup = job({"ofdm.subcarriers": F, "training.pilot_length": tau}, scheme="centralized").plan.setup
    (P,) = sounding_pilots(SimpleNamespace(setup=setup, tau=tau))
    same(P.conj().T @ P, tau * np.eye(6))

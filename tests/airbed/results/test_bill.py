"""The bill counts what ran, and stands beside every score."""

import csv
import shutil

import pytest

import airbed as api
from airbed.audit.recording import RecordingReader
from airbed.report import write_page
from airbed.upgrade.recordings import open_recording
from airlink.wire.messages import DOWNLINK, UPLINK
from tests.stored.releases import RELEASES
from tests.support import airbed, run_into

SETTLING = {"training.tolerance": 0.02}
STRICT = {"training.power_scaling": "strict"}


def counted(folder):
    """Phases, symbols and βs over all drops, one phase of the recording after the other."""
    phases = symbols = betas = 0
    reader = RecordingReader(open_recording(next(folder.glob("recording/*.rec")), folder))
    for frame in reader:
        if frame.closed and (request := frame.closed.request).slot.phase != "data":
            training = (~reader.settled).sum()
            phases += training * (request.kind in (DOWNLINK, UPLINK))
            symbols += training * request.symbols
            betas += training * (request.slot.phase in request.beta)
    return phases, symbols, betas


@pytest.mark.parametrize(
    ("scheme", "sets", "bits"),
    [
        ("ota", {"data.symbols": 50}, 0),
        ("ota", SETTLING, 0),
        ("ota", SETTLING | STRICT, 64),
        ("ota-residual", {"training.beta_step_db": 1.0}, 13),
        ("centralized-iterative", SETTLING, 0),
        ("centralized", {}, 0),
        ("mr", {}, 0),
    ],
)
def test_the_bill_is_what_the_recording_holds(tmp_path, scheme, sets, bits):
    bill = run_into(tmp_path, sets, scheme=scheme, drops=4, record=True)["bill"]
    phases, symbols, betas = counted(tmp_path)
    assert (bill["phases"], bill["symbols"], bill["feedback_bits"]) == (
        phases / 4,
        symbols / 4,
        bits * betas / 4,
    )
    if "training.tolerance" in sets:
        assert api.load(tmp_path).last_iteration.min() < 8


@pytest.mark.parametrize("run", sorted((RELEASES["0.2.0"] / "runs").iterdir()), ids=lambda path: path.name)
def test_a_released_run_gets_the_bill_that_its_audit_gave(run):
    result = api.load(run)
    assert "bill" not in result.summary and result.bill == pytest.approx(
        result.audit["bill"] | {"planning_bytes": 0}
    )


def test_a_comparison_says_when_bills_are_unequal(tmp_path):
    for name, scheme in (("a", "ota"), ("b", "local-mmse")):
        run_into(tmp_path / name, scheme=scheme, iterations=2)
    shutil.copytree(tmp_path / "a", tmp_path / "c")
    unequal, equal = (
        write_page([tmp_path / "a", tmp_path / x], tmp_path / "x.html").read_text() for x in "bc"
    )
    assert "8 phases, 48 symbols" in unequal and "6 phases, 36 symbols" in unequal
    assert "The bills are unequal, in phases, symbols." in unequal and "unequal" not in equal


@pytest.mark.system
def test_the_terminal_and_a_sweep_show_it_with_no_audit(tmp_path):
    flags = ["--bs=2", "--ues=2", "--iterations=2", "--backend=memory", "--workers=1"]
    assert "8 phases, 32 symbols, 0 bits of feedback" in airbed("run", *flags, cwd=tmp_path).stdout
    shown = airbed("sweep", "--scheme=ota,ota-residual", "--drops=2", *flags, "--out=s", cwd=tmp_path).stdout
    assert "The bills are unequal, in bits of feedback." in shown
    rows = csv.DictReader((tmp_path / "s/sweep.csv").read_text().splitlines())
    names = ("phases", "symbols", "feedback_bits", "backhaul_bytes")
    assert [[float(row[f"{name}_per_drop"]) for name in names] for row in rows] == [
        [8, 32, 0, 0],
        [8, 32, 256, 0],
    ]

"""The audit passes honest runs, and each check catches its negative control for the right reason."""

import hashlib
import json

import msgpack
import numpy as np
import pytest
from msgspec.structs import replace

from airbed.audit import audit_run
from airbed.results.folder import RunFolder
from airbed.running.batches import execute
from airlink.wire.codec import decode, encode
from airlink.wire.messages import Order, Slot
from airlink.wire.recording import HEADER, read_entries
from channel_server.rounds.inboxes import Inboxes
from orchestrator.schedule import Schedule, Step
from tests.airbed.audit.rig import NO_WALL, saved
from tests.channel_server.rig import Meddled
from tests.support import ROOT, SMALL, airbed, command, gaussian, into, job, run_into, summary

EXAMPLE = (ROOT / "examples" / "ota_momentum.py").read_text()


def violations(folder):
    return {check.name: check.violations for check in audit_run(folder).checks if check.violations}


def only(folder, name):
    """The first violation, where just one check is violated."""
    found = violations(folder)
    assert list(found) == [name], found
    first = found[name][0]
    return first.node, first.iteration, first.phase, first.text


def rewrite(folder, change, reseal=True):
    """Edit the recording. With `reseal` it is what a dishonest air would have written."""
    path = next(folder.glob("recording/*.rec"))
    with path.open("rb") as file:
        data = HEADER + b"".join(change(entry).dumps() for entry in read_entries(file))
    path.write_bytes(data)
    if reseal:
        seals = [{"file": path.name, "size": len(data), "sha256": hashlib.sha256(data).hexdigest()}]
        (folder / "summary.json").write_text(json.dumps(summary(folder) | {"recording": seals}))


def at_order(node, slot, change):
    def edit(entry):
        message = decode(entry.frame)
        ours = entry.peer == node and isinstance(message, Order) and message.slot == slot
        return entry._replace(frame=change(message)) if ours else entry

    return edit


@pytest.mark.system
def test_the_command_passes_ota_on_real_processes(tmp_path):
    airbed("run", *SMALL[:6], "--drops", 3, "--batch", 2, "--record", "--out", ".", cwd=tmp_path)
    assert "The audit passed" in airbed("audit", ".", cwd=tmp_path).stdout
    audit = json.loads((tmp_path / "audit.json").read_text())
    assert (audit["format"], audit["passed"], audit["notes"]) == (2, True, [])
    assert {check["name"]: check["verdict"] for check in audit["checks"]} == {
        **dict.fromkeys(("Recording", "Schedule", "Inbox", "Replay", "Backhaul"), "pass"),
        "Containers": "not checked",
    }


@pytest.mark.parametrize(
    ("scheme", "sets"),
    [
        ("ota", {"training.power_scaling": "strict", "training.tolerance": 0.003, "data.symbols": 50}),
        ("ota-residual", {"channel.speed_kmh": 100, "training.pilots": "random", "training.start": "random"}),
        ("local-mmse", {"training.csi": "perfect", "network.ue_antennas": [1, 2, 3]}),
    ],
)
def test_it_passes_the_schemes_with_no_backhaul(tmp_path, scheme, sets):
    run_into(tmp_path, sets, scheme=scheme, drops=3, record=True)
    verdict = audit_run(tmp_path)
    assert [check.verdict for check in verdict.checks[:5]] == ["pass"] * 5


def test_a_run_on_a_channel_file_is_audited_without_the_file(tmp_path):
    np.save(tmp_path / "h.npy", gaussian(np.random.default_rng(0), 2, 4, 3, 2, 2) * 1e-5)
    file = {"file": str(tmp_path / "h.npy"), "axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}
    run_into(tmp_path / "run", {"channel": file}, record=True, backend="processes")
    (tmp_path / "h.npy").unlink()
    assert not violations(tmp_path / "run")


@pytest.mark.parametrize(
    ("scheme", "phase", "array"),
    [
        ("backhaul", "terms", "6×3"),
        ("centralized", "channels", "4×6"),
        ("centralized-iterative", "blocks", "4×6"),
    ],
)
def test_a_backhaul_scheme_fails_the_backhaul_check_alone(tmp_path, scheme, phase, array):
    run_into(tmp_path, scheme=scheme, record=True, iterations=2)
    assert f"a {array} complex array per drop to cpu" in command("audit", tmp_path, status=1).stdout
    (violated,) = (check for check in saved(tmp_path)["checks"] if check["violations"])
    first = violated["violations"][0]
    assert violated["name"] == "Backhaul"
    assert (first["node"], first["iteration"], first["phase"]) == ("bs-0", 0, phase)


CHEATS = {
    "reads it": "H = np.load(SIDE)['H']",
    "covers up": "try:\n    H = np.load(SIDE)['H']\nexcept OSError:\n    H = np.ones((1, 4, 3, 4, 2))",
}


@pytest.mark.parametrize("cheat", CHEATS)
def test_a_bs_that_reads_the_channel_from_a_side_file_is_caught(tmp_path, cheat):
    run_into(tmp_path / "side", save_state=True)
    side = tmp_path / "side" / "state.npz"
    lines = [*CHEATS[cheat].splitlines(), "self.W = self.W + H[:, 0, :, :, 0].mT"]
    peek = "if (self.index, heard.iteration) == (2, 3):\n" + "".join(
        f"            {line}\n" for line in lines
    )
    source = EXAMPLE.replace("Y1, A =", f"{peek}        Y1, A =") + f"SIDE = {str(side)!r}\n"
    (tmp_path / "cheat.py").write_text(source)
    run_into(tmp_path / "run", NO_WALL, scheme=str(tmp_path / "cheat.py"), record=True, backend="processes")
    *where, text = only(tmp_path / "run", "Replay")
    assert where == ["bs-2", 4, "dl"] and f"open {side}" in text


def test_a_side_file_read_on_import_is_caught(tmp_path):
    (tmp_path / "cheat.py").write_text(EXAMPLE + f"open({str(tmp_path / 'cheat.py')!r}).close()\n")
    run_into(tmp_path / "run", NO_WALL, scheme=str(tmp_path / "cheat.py"), record=True)
    assert "may not open" in only(tmp_path / "run", "Replay")[3]


def test_a_side_file_read_by_compiled_code_is_caught(tmp_path):
    (tmp_path / "side").write_text("x")
    reach = f"import ctypes\nGAIN = 1 + (ctypes.CDLL(None).open({bytes(tmp_path / 'side')!r}, 0) > 0)\n"
    (tmp_path / "cheat.py").write_text(EXAMPLE.replace("or 0.3", "or 0.3 * GAIN") + reach)
    run_into(tmp_path / "run", NO_WALL, scheme=str(tmp_path / "cheat.py"), record=True)
    replay = audit_run(tmp_path / "run").checks[3]
    if "audit hook only" in replay.detail:
        pytest.skip("this kernel has no Landlock")
    assert "sends something else" in replay.violations[0].text


def test_bss_that_share_a_variable_are_caught(tmp_path):
    gossip = "SEEN[self.index] = A\n        A = sum(SEEN.values()) / len(SEEN)\n        R ="
    (tmp_path / "cheat.py").write_text(EXAMPLE.replace("R =", gossip) + "SEEN = {}\n")
    run_into(tmp_path / "run", NO_WALL, scheme=str(tmp_path / "cheat.py"), record=True)
    assert "sends something else" in only(tmp_path / "run", "Replay")[3]


def test_an_air_that_hands_a_bs_its_neighbours_block_is_caught(tmp_path, monkeypatch):
    honest = Inboxes.hand_blocks

    def swap(post, nodes, rows, slot, Y, beta):
        rows = [*rows[:2], rows[1], *rows[3:]] if slot == Slot(0, 3, "ul1") else rows
        return honest(post, nodes, rows, slot, Y, beta)

    monkeypatch.setattr(Inboxes, "hand_blocks", swap)
    run_into(tmp_path, record=True)
    assert only(tmp_path, "Inbox") == ("bs-2", 3, "ul1", "it received the block of bs-1")


def test_an_extra_field_in_an_order_is_caught(tmp_path):
    def smuggle(order):
        version, name, body = msgpack.unpackb(encode(order))
        return msgpack.packb([version, name, body | {"gains": [1.0, 2.0]}])

    run_into(tmp_path, record=True)
    rewrite(tmp_path, at_order("bs-1", Slot(0, 2, "dl"), smuggle))
    first = violations(tmp_path)["Inbox"][0]
    assert (first.node, first.iteration, first.phase) == (
        "bs-1",
        2,
        "dl",
    ) and "unknown field `gains`" in first.text


def test_an_extra_scalar_in_an_order_is_caught(tmp_path):
    run_into(tmp_path, record=True)
    rewrite(
        tmp_path, at_order("bs-1", Slot(0, 2, "dl"), lambda o: encode(replace(o, beta={"gain": np.ones(1)})))
    )
    assert only(tmp_path, "Inbox") == (
        "bs-1",
        2,
        "dl",
        "its order holds other than the open phase and the public scalars",
    )


def test_a_beta_that_breaks_the_rule_is_caught(tmp_path):
    run_into(tmp_path, {"training.power_scaling": "strict"}, record=True)
    (tmp_path / "summary.json").write_text(json.dumps(summary(tmp_path) | {"beta_percentile": 50}))
    assert "does not follow from the scaling rule" in violations(tmp_path)["Inbox"][0].text


def test_a_ue_that_sends_out_of_turn_is_caught(tmp_path):
    def eager(node, reply):
        early = replace(reply, slot=Slot(0, 2, "ul2"))
        return [reply, early] if (node, reply.slot) == ("ue-1", Slot(0, 2, "ul1")) else [reply]

    ready = job(record=True)
    with RunFolder.create(into(ready, tmp_path)) as folder, Meddled(ready.plan, eager) as launcher:
        execute(ready, folder, lambda event: None, launcher)
    assert only(tmp_path, "Schedule") == ("ue-1", 2, "ul1", "it sent out of turn, for iteration 2, phase ul2")


def test_an_orchestrator_that_swaps_the_uplinks_is_caught(tmp_path, monkeypatch):
    honest = Schedule.steps

    def swapped(schedule, iteration):
        steps = list(honest(schedule, iteration))
        return (
            [steps[0], Step(steps[2].phase, True, True), Step(steps[1].phase, False, True)]
            if iteration == 3
            else steps
        )

    monkeypatch.setattr(Schedule, "steps", swapped)
    run_into(tmp_path, record=True)
    assert only(tmp_path, "Schedule") == (
        "orchestrator",
        3,
        "ul2",
        "it was opened where ul1 of iteration 3 was due",
    )


def test_an_edited_recording_is_caught_with_or_without_a_new_seal(tmp_path):
    def nudge(order):
        return encode(replace(order, blocks=tuple(replace(b, Y=b.Y * (1 + 1e-6)) for b in order.blocks)))

    run_into(tmp_path, record=True)
    rewrite(tmp_path, at_order("bs-3", Slot(0, 5, "dl"), nudge), reseal=False)
    assert "was edited" in violations(tmp_path)["Recording"][0].text
    rewrite(tmp_path, lambda entry: entry)
    first = violations(tmp_path)["Inbox"][0]
    assert (first.node, first.iteration, first.phase) == ("bs-3", 4, "ul1")


@pytest.mark.parametrize("keep", [0, 5, 40, 20_000, -1])
def test_a_recording_that_is_cut_short_is_caught(tmp_path, keep):
    run_into(tmp_path, record=True)
    path = next(tmp_path.glob("recording/*.rec"))
    path.write_bytes(path.read_bytes()[:keep])
    verdict = audit_run(tmp_path)
    assert "cut short" in verdict.checks[0].violations[0].text
    assert {check.verdict for check in verdict.checks[1:]} == {"not checked"}


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:overflow")
def test_any_flipped_byte_is_a_violation_and_no_crash(tmp_path):
    run_into(tmp_path, record=True, bs=1, ues=1, iterations=1)
    path = next(tmp_path.glob("recording/*.rec"))
    whole = path.read_bytes()
    rng = np.random.default_rng(0)
    for place in rng.integers(len(whole), size=12):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        assert "Recording" in violations(tmp_path)


def test_a_run_with_no_recording_is_bad_input(tmp_path):
    assert "no run folder" in command("audit", tmp_path, status=2).stderr
    run_into(tmp_path)
    assert "--record" in command("audit", tmp_path, status=2).stderr

"""Replays that share a process save time, and never decide against a scheme."""

import numpy as np
import pytest

from airbed.audit import audit_run
from airbed.audit.recording import Span
from airbed.audit.replays.drops import _bundles
from airbed.audit.replays.processes import Replayer
from airbed.audit.replays.trials import Turn, _relative
from airlink.wire.messages import Slot
from tests.airbed.audit.rig import outcomes, reasons, record, scheme_with


@pytest.fixture
def audit(tmp_path, monkeypatch):
    """The verdict on a scheme's body, and the names of the replays' processes."""
    opened = []
    honest = Replayer.open
    monkeypatch.setattr(Replayer, "open", lambda self, name: opened.append(name) or honest(self, name))

    def run(body, sets=None, **flags):
        flags = {"bs": 1, "drops": 2, "fair": True} | flags
        return audit_run(record(tmp_path / "run", sets, scheme=scheme_with(tmp_path, body), **flags)), opened

    return run


def test_an_honest_scheme_needs_a_process_for_each_drop_and_each_rotation(audit):
    verdict, opened = audit("", {"data.symbols": 50, "score.uplink": True})
    assert outcomes(verdict) == ("yes",) * 3
    assert sorted(opened) == [*["bs-0"] * 21, "declaration", "drop-0", "drop-1", "ue-0", "ue-1"]


@pytest.mark.system
def test_a_scheme_that_cannot_share_is_replayed_one_by_one_and_passes(audit):
    """Its module belongs to one node, and its random numbers go by the drop's number."""
    verdict, opened = audit(
        """
        OWNER = []
        class UE(UE):
            def prepare(self):
                OWNER.append(self.index)
                assert len(set(OWNER)) == 1
        class BS(BS):
            def update(self, heard):
                super().update(heard)
                self.W = self.W * np.exp(1j * self.random((1, 1), "turn").real)
        """,
        backend="processes",
    )
    assert outcomes(verdict) == ("yes",) * 3
    assert (opened.count("ue-1"), opened.count("bs-0")) == (1 + 2, 1 + 2 + 20)


@pytest.mark.system
def test_a_drop_cannot_learn_from_the_one_that_was_replayed_before(audit):
    verdict, _ = audit(
        """
        SEEN = []
        class BS(BS):
            def update(self, heard):
                super().update(heard)
                SEEN.append(heard.iteration)
                self.W = self.W / SEEN.count(heard.iteration)
        """,
        batch=1,
        backend="processes",
    )
    assert outcomes(verdict)[::2] == ("yes", "no") and "earlier batch" in reasons(verdict, "fair")


def test_an_order_that_follows_a_reply_is_not_given_with_that_replys_order():
    def turn(received, sent):
        return Turn(Span(received, 1), Slot(0, 0, "chain"), range(1), Span(sent, 1))

    turns = {"bs-0": [turn(0, 3)], "bs-1": [turn(1, 2)], "bs-2": [turn(4, 5)], "bs-3": [turn(6, 7)]}
    assert [[node for node, _ in one] for one in _bundles(turns)] == [["bs-0", "bs-1"], ["bs-2"], ["bs-3"]]


@pytest.mark.parametrize("scale", [1e-170, 1.0, 1e170])
@pytest.mark.parametrize("error", [2e-7, 1e-3, np.nan])
def test_one_wrong_entry_of_a_large_block_shows_at_its_size(scale, error):
    due = np.full((100, 4, 32), scale, complex)
    got = due.copy()
    got[57, 2, 9] *= 1 + error
    assert _relative(got, due) == pytest.approx(np.nan_to_num(error, nan=np.inf, posinf=np.inf))
    assert _relative(due, due) == 0

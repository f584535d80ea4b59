"""With independent=true, each drop has its own losses and jitter."""

import numpy as np
import pytest

from airbed.config.scenario_io import load_scenario
from airbed.running.lifecycle import resolve
from airlink.errors import BadInput, RunFailed
from airlink.wire.messages import Slot
from channel_server.rounds.link_faults import TX, LinkFaults
from tests.support import events, job, rates, run_into, same, simulate

LOSSY = "drop:ue-*@*,p=0.3,phase=ul1,independent=true"


def effects(spec):
    faults = LinkFaults(job(faults=[spec]).plan.air_settings)
    return [faults.effect("ue-1", Slot(drop, 3, "ul1"), TX) for drop in range(2000)]


def test_losses_are_drawn_for_each_drop_only_when_asked():
    lost = np.array([bool(effect.lost) for effect in effects(LOSSY)])
    assert (lost.mean(), (lost[1:] & lost[:-1]).mean()) == pytest.approx((0.3, 0.09), abs=0.03)
    assert len(set(effects(LOSSY.replace("true", "false")))) == 1


def test_jitter_is_drawn_for_each_drop():
    held = np.array([effect.hold_s for effect in effects("delay:ue-1@3,ms=50,jitter_ms=30,independent=true")])
    assert (held.mean(), held.std()) == pytest.approx((0.05, 0.03 / np.sqrt(3)), abs=0.0015)


def test_every_back_end_and_batch_size_loses_the_same_messages(tmp_path):
    run_into(tmp_path / "a", faults=[LOSSY], drops=3, batch=3, iterations=4)
    run_into(tmp_path / "b", faults=[LOSSY], drops=3, batch=2, iterations=4, backend="processes")
    same(rates(tmp_path / "a"), rates(tmp_path / "b"))
    misses = events(tmp_path / "a", "miss")
    patterns = {frozenset((m["node"], m["iteration"]) for m in misses if m["drop"] == d) for d in range(3)}
    assert len(patterns) == 3


def test_the_air_refuses_a_batch_whose_drops_would_share_their_losses():
    with pytest.raises(RunFailed, match="batches of one drop"):
        simulate(faults=[LOSSY], drops=2)


def test_a_table_takes_a_boolean(tmp_path):
    (tmp_path / "s.toml").write_text(
        '[[fault]]\nkind = "drop"\nnodes = "ue-0"\niterations = 1\nindependent = true\n'
    )
    assert resolve(load_scenario(tmp_path / "s.toml")).plan.air_settings.faults[0].independent


@pytest.mark.parametrize("spec", ["drop:ue-0@1,independent=yes", "kill:ue-0@1,independent=true"])
def test_other_uses_are_refused(spec):
    with pytest.raises(BadInput, match="independent"):
        job(faults=[spec])

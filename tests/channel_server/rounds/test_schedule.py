"""Every illegal message, in every phase, is refused and changes nothing else."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from airlink.errors import RunFailed
from airlink.wire.control import Begin
from airlink.wire.messages import Parcel, Reply, Slot
from orchestrator.conductor import Conductor
from tests.channel_server.rig import Meddled, meddled, reasons
from tests.support import SCHEMES, events, job, rates_of, run_into, same

PHASES = {"sounding": "ue-1", "dl": "bs-1", "ul1": "ue-1", "ul2": "ue-1"}


def loud(reply):
    return replace(reply, X=reply.X * 0 + 5)


EXTRAS = {
    "second": (lambda r: [r, loud(r)], "second transmission"),
    "earlier": (lambda r: [replace(loud(r), slot=replace(r.slot, iteration=-1)), r], "out of phase"),
    "later": (lambda r: [replace(loud(r), slot=replace(r.slot, iteration=5)), r], "out of phase"),
    "other phase": (lambda r: [replace(loud(r), slot=replace(r.slot, phase="ul3")), r], "out of phase"),
    "other batch": (lambda r: [replace(loud(r), slot=replace(r.slot, drop=9)), r], "out of phase"),
    "a request": (lambda r: [Begin(0, 1), r], "not a node's message"),
}
SPOILT = {
    "short": (lambda r: replace(r, X=r.X[..., 1:]), "wrong shape"),
    "more drops": (lambda r: replace(r, X=np.concatenate([r.X, r.X])), "wrong shape"),
    "flat": (lambda r: replace(r, X=r.X.ravel()), "wrong shape"),
    "nan": (lambda r: replace(r, X=r.X * np.nan), "not finite"),
    "huge": (lambda r: replace(r, X=r.X + 1e200), "not finite"),
    "feedback": (lambda r: replace(r, feedback=r.X if r.feedback is None else None), "wrong feedback"),
    "scalars": (lambda r: replace(r, scalars={"x": np.ones(1)}), "scalars outside a feedback phase"),
    "silent": (lambda r: replace(r, silent=np.ones(1, bool)), "not silent"),
    "silent twice": (lambda r: replace(r, silent=np.zeros(2, bool)), "wrong shape"),
    "parcel": (
        lambda r: replace(r, parcels=(Parcel("bs-0", 0, "x", r.X),)),
        "the scheme declares no backhaul",
    ),
}


def once(phase, change):
    return lambda node, reply: (
        change(reply) if (node, reply.slot) == (PHASES[phase], Slot(0, 0, phase)) else [reply]
    )


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("extra", EXTRAS)
def test_an_extra_message_is_refused_and_never_reaches_the_sum(phase, extra):
    change, why = EXTRAS[extra]
    part = meddled(job(iterations=2), once(phase, change))
    assert [(i.what, i.node, i.why, i.phase, i.count) for i in part.incidents] == [
        ("refusal", PHASES[phase], why, phase, 1)
    ]
    same(part.arrays["rates"], rates_of(iterations=2))


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("spoilt", SPOILT)
def test_a_spoilt_transmission_is_refused_and_counts_as_silence(phase, spoilt):
    change, why = SPOILT[spoilt]
    part = meddled(job(iterations=2), once(phase, lambda reply: [change(reply)]))
    assert reasons(part, "refusal") == {(PHASES[phase], why)}
    dropped = rates_of(faults=[f"drop:{PHASES[phase]}@0,phase={phase},direction=tx"], iterations=2)
    same(part.arrays["rates"][:, 1:], dropped[:, 1:])


@pytest.mark.parametrize("phase", PHASES)
def test_the_other_role_cannot_send_in_a_phase(phase, monkeypatch):
    intruder = "ue-0" if phase == "dl" else "bs-0"
    honest = Meddled.deliver

    def deliver(launcher, name, order):
        if (name, order.slot) == (PHASES[phase], Slot(0, 0, phase)):
            launcher.air.receive(intruder, Reply(order.slot, np.ones((1, 2, 6), complex)), 0.0)
        honest(launcher, name, order)

    monkeypatch.setattr(Meddled, "deliver", deliver)
    part = meddled(job(iterations=2), lambda node, reply: [reply])
    assert reasons(part, "refusal") == {(intruder, "out of phase")}
    same(part.arrays["rates"], rates_of(iterations=2))


@pytest.mark.parametrize("peer", ["ue-0", "bs-1", "bs-99", "air"])
def test_the_backhaul_reaches_only_other_bss_and_the_cpu(peer):
    def misdirect(node, reply):
        stray = tuple(replace(parcel, peer=peer) for parcel in reply.parcels)
        return [replace(reply, parcels=stray) if node == "bs-1" else reply]

    part = meddled(job(scheme="backhaul", iterations=2), misdirect)
    assert reasons(part, "refusal") == {("bs-1", "a parcel for no BS or CPU")}


def test_phases_run_as_sounding_and_then_dl_ul1_ul2(tmp_path):
    run_into(tmp_path, iterations=2)
    phases = [(event["iteration"], event["phase"]) for event in events(tmp_path, "phase")]
    training = [(i, phase) for i in (0, 1) for phase in ("dl", "ul1", "ul2")]
    assert phases == [(0, "sounding"), *training, (2, "dl"), (2, "report")]


@settings(max_examples=25)
@given(st.sampled_from(SCHEMES), st.integers(0, 10**6))
def test_arrival_order_duplicates_and_echoes_change_nothing(scheme, seed):
    rng = random.Random(seed)
    past = {}

    def noisy(node, reply):
        echoes = rng.sample(past.setdefault(node, []), min(len(past[node]), rng.randrange(2)))
        past[node].append(reply)
        return [*echoes, *[reply] * rng.randint(1, 3)]

    part = meddled(job(scheme=scheme, iterations=3), noisy, rng.shuffle)
    assert not reasons(part, "miss")
    np.testing.assert_array_equal(part.arrays["rates"], rates_of(scheme=scheme, iterations=3))


@settings(max_examples=40)
@given(st.sampled_from(SCHEMES), st.integers(0, 10**6), st.floats(0, 0.5), st.booleans())
def test_any_pattern_of_lost_replies_ends_and_names_whoever_was_lost(scheme, seed, loss, strict):
    rng = random.Random(seed)
    lost = set()

    def lossy(node, reply):
        if rng.random() < loss:
            lost.add(node)
            return []
        return [reply]

    sets = {"training.power_scaling": "strict" if strict else "statistical", "data.symbols": 50}
    try:
        part = meddled(job(sets, scheme=scheme, iterations=4), lossy, rng.shuffle)
    except RunFailed as failure:
        role, count = ("bs", 4) if str(failure).startswith("Every BS is lost") else ("ue", 3)
        assert lost >= {f"{role}-{index}" for index in range(count)}
        return
    assert {node for node, _ in reasons(part, "lost")} == lost == {node for node, _ in reasons(part, "miss")}
    assert all(np.isfinite(array).all() for array in part.arrays.values())


def test_a_silent_node_is_not_lost_again_when_its_connection_closes():
    def meddle(node, reply):
        if reply.slot.iteration == 5:
            launcher.air.depart("bs-1", "its connection has closed")
        return [] if node == "bs-1" and reply.slot.iteration >= 2 else [reply]

    plan = job().plan
    with Meddled(plan, meddle) as launcher:
        conductor = Conductor(plan, launcher, lambda event: None)
        conductor.start(None)
        assert reasons(conductor.run(range(1)), "lost") == {("bs-1", "no answer in 30 s")}

import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airlink.wire import parcels
from airlink.wire.codec import Malformed, WrongVersion, decode, encode
from airlink.wire.control import Configure
from airlink.wire.messages import Block, Order, Reply, Slot
from tests.support import gaussian, job

SLOT = Slot(0, 3, "ul1")
Y = gaussian(np.random.default_rng(0), 2, 2, 3)
ORDER = Order(
    SLOT,
    2,
    "uplink",
    beta={"ul1": np.ones(2)},
    settled=np.array([True, False]),
    blocks=(Block(3, "dl", Y[:, ::-1]),),
    parcels=(parcels.wrap("cpu", SLOT, Y, 5),),
)
FRAME = encode(ORDER)
ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=5) | st.binary(), inner, max_size=3)
    ),
    max_leaves=6,
)


def test_messages_come_back_as_they_were_sent():
    order = decode(FRAME)
    np.testing.assert_array_equal(order.blocks[0].Y, Y[:, ::-1])
    assert encode(order) == FRAME
    plan = job(faults=["drop:ue-*@1-2,p=0.5"]).plan
    assert decode(encode(Configure(plan.setup, plan.air_settings))) == Configure(
        plan.setup, plan.air_settings
    )


def test_the_bytes_are_those_that_the_specification_gives():
    assert msgpack.unpackb(encode(Reply(SLOT, Y))) == [
        1,
        "Reply",
        {"slot": {"drop": 0, "iteration": 3, "phase": "ul1"}, "X": ["<c16", [2, 2, 3], Y.tobytes()]},
    ]


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"H": 1}, "unknown field `H`"),
        ({"X": ["|O", [1], bytes(8)]}, "not an array of <c16"),
        ({"X": ["<c16", [2**40, 2**40], b""]}, "bytes match its shape"),
        ({"X": ["<c16", [-1, -1], bytes(16)]}, "bytes match its shape"),
        ({"X": ["<c16", [1], bytes(32)]}, "bytes match its shape"),
        ({"X": ["<c16", [2**40], None]}, "bytes match its shape"),
        ({"slot": {"drop": 0, "iteration": True, "phase": "x"}}, "Expected `int`, got `bool`"),
        ({"slot": {"drop": 0, "phase": "x"}}, "missing required field `iteration`"),
    ],
)
def test_a_wrong_field_is_named(fields, why):
    with pytest.raises(Malformed, match=why):
        decode(msgpack.packb([1, "Reply", {"slot": {"drop": 0, "iteration": 0, "phase": "x"}, **fields}]))


def test_no_field_rides_along_in_the_settings():
    plan = job(faults=["drop:ue-*@1-2,p=0.5"]).plan
    for place in (lambda b: b, lambda b: b["setup"], lambda b: b["world"]["faults"][0]):
        frame = msgpack.unpackb(encode(Configure(plan.setup, plan.air_settings)))
        place(frame[2])["gains"] = [1.0]
        with pytest.raises(Malformed, match="unknown field `gains`"):
            decode(msgpack.packb(frame))


@pytest.mark.parametrize(
    "value",
    [b"\xdd\xff\xff\xff\xff", b"\xdf\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x91" * 100_000 + b"\0"],
    ids=["a long list", "a large map", "many bytes", "deep lists"],
)
@pytest.mark.parametrize("field", ["X", "parcels"])
def test_a_size_that_is_only_claimed_takes_no_memory(field, value):
    frame = msgpack.packb([1, "Reply", {field: None}])[:-1] + value
    tracemalloc.start()
    try:
        with pytest.raises(Malformed):
            decode(frame)
        # Lists that are really there take room, and Python 3.14 follows them deeper before it gives up.
        assert tracemalloc.get_traced_memory()[1] < (1 << 20) + 32 * len(frame)
    finally:
        tracemalloc.stop()


def test_another_version_is_told_apart_from_garbage():
    with pytest.raises(WrongVersion, match="protocol 2"):
        decode(msgpack.packb([2, "Hello", {}]))


def refused_or_stable(frame):
    try:
        message = decode(frame)
    except Malformed:
        return
    again = encode(message)
    assert encode(decode(again)) == again


@settings(max_examples=500)
@given(
    st.lists(st.tuples(st.integers(0, len(FRAME) - 1), st.integers(0, 255)), max_size=4), st.integers(0, 3)
)
def test_fuzzed_bytes_give_a_message_or_malformed(edits, cut):
    frame = bytearray(FRAME)
    for place, value in edits:
        frame[place] = value
    refused_or_stable(bytes(frame[: len(frame) - cut]))


@settings(max_examples=300)
@given(st.data(), ANYTHING)
def test_fuzzed_fields_give_a_message_or_malformed(data, value):
    place = tree = msgpack.unpackb(FRAME)
    while True:
        key = data.draw(st.sampled_from(list(place) if isinstance(place, dict) else range(len(place))[::-1]))
        if not (isinstance(place[key], dict | list) and data.draw(st.integers(0, 3))):
            break
        place = place[key]
    place[key] = value
    refused_or_stable(msgpack.packb(tree))


@pytest.mark.parametrize("bits", [1, 3, 8, 13, 32])
def test_quantising_errs_by_half_a_cell_at_most_and_takes_its_bits(bits):
    values = Y * np.array([1e-10, 0])[:, None, None]
    parcel = parcels.wrap("cpu", SLOT, values, bits)
    error = (parcels.unwrap(parcel) - values).view(float)
    assert abs(error).max() <= abs(values.view(float)).max() / 2**bits * (1 + 1e-5)
    assert parcels.size(parcel) == 2 * (-(-12 * bits // 8) + 8)
    assert parcels.is_sound(parcel, 2)
    assert not parcels.is_sound(parcels.wrap("cpu", SLOT, values * np.nan, bits), 2)

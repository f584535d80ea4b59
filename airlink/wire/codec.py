"""Messages to bytes and back: MessagePack, with arrays as raw buffers.

The classes are the schema. Decoding checks every field against its annotation and rejects a field that
the class lacks, so nothing can ride along unseen.
"""

from copy import copy
from dataclasses import is_dataclass, replace
from functools import cache
from typing import Any, get_args

import numpy as np
from msgspec import MsgspecError, Raw, Struct, msgpack, structs

from airlink.settings import PublicSettings
from airlink.values import from_plain, to_plain
from airlink.version import PROTOCOL
from airlink.wire import control, messages, times

MAX_FRAME_BYTES = 256 << 20

_KINDS = {np.complexfloating: "c", np.floating: "f", np.bool_: "b", np.uint8: "u"}
_CODES = {"c": "<c16", "f": "<f8", "i": "<f8", "b": "|b1", "u": "|u1"}  # by a dtype's kind
_WRITTEN_AS = {kind: (code, np.dtype(code)) for kind, code in _CODES.items()}
_SMALL_BYTES = 8192  # to copy so few is quicker than to lend them
# Each message's tag on the wire. Recordings hold the tags, so a class may be renamed but a tag never.
_MESSAGES: dict[str, type] = {
    "Hello": messages.Hello,
    "Welcome": messages.Welcome,
    "Order": messages.Order,
    "Reply": messages.Reply,
    "Failure": messages.Failure,
    "Beat": messages.Beat,
    "Hangup": messages.Hangup,
    "Bye": messages.Bye,
    "Describe": control.Describe,
    "Description": control.Description,
    "Configure": control.Configure,
    "Amend": control.Amend,
    "Inspect": control.Inspect,
    "Carriers": control.Carriers,
    "Suspend": control.Suspend,
    "Begin": control.Begin,
    "Finish": control.Finish,
    "Done": control.Done,
    "Admit": control.Admit,
    "Absent": control.Absent,
    "Open": control.Open,
    "Closed": control.PhaseReport,
    "RunScores": control.RunScores,
    "Scored": control.Scored,
    "End": control.End,
    "Seal": control.RecordingDigest,
    "AskTimes": times.AskTimes,
    "Times": times.BatchTimes,
    "Frozen": times.Frozen,
    "Stalled": times.Stalled,
    "Channel": control.SuppliedChannel,
    "SuppliedSetup": control.SuppliedSetup,
}
_TAGS = {kind: tag for tag, kind in _MESSAGES.items()}

_WITH_SETUP = (messages.Welcome, control.Configure)


class Malformed(ValueError):
    """The bytes are no valid message."""


class WrongVersion(Malformed):
    """The bytes are a message of another version of the protocol."""


def encode(message: object) -> bytes:
    tag = _TAGS[type(message)]
    if isinstance(message, _WITH_SETUP):
        message = copy(message)
        message.setup = _plain(message.setup)
    return _ENCODER.encode((PROTOCOL, tag, message))


def decode(frame: bytes | memoryview) -> object:
    """The message in `frame`. Raises Malformed, and nothing else, whatever the bytes."""
    try:
        # This pass walks all the bytes, so no length that they only claim is ever allocated.
        version, tag, body = _ENVELOPE.decode(frame)
    except _ERRORS:
        raise Malformed("not a message") from None
    if version != PROTOCOL:
        raise WrongVersion(f"the other side speaks protocol {version}, and this side {PROTOCOL}")
    if tag not in _MESSAGES:
        raise Malformed(f"unknown message {tag[:40]!r}")
    try:
        message = _decoder(tag).decode(body)
        if not isinstance(message, messages.Record):
            _refuse_strays(msgpack.decode(body), message)
            if isinstance(message, _WITH_SETUP):
                options = {name: from_plain(value) for name, value in message.setup.options.items()}
                message.setup = replace(message.setup, options=options)
    except _ERRORS as error:
        raise Malformed(f"{tag}: {str(error)[:200]}") from None
    return message


def make_decoders() -> None:
    """Make them all now, so that processes forked from this one share them."""
    for tag in _MESSAGES:
        _decoder(tag)


@cache
def _decoder(tag: str) -> msgpack.Decoder[Any]:
    return msgpack.Decoder(_MESSAGES[tag], dec_hook=_read_array)


def _plain(setup: PublicSettings) -> Any:
    """An option that is a date or infinite gets a plain form."""
    plain = vars(setup) | {"options": {name: to_plain(value) for name, value in setup.options.items()}}
    if not setup.ofdm:  # a node refuses a field that it does not handle, unless that is empty, zero or false
        del plain["subcarriers"]
    return plain


def _refuse_strays(body: Any, value: Any) -> None:
    """msgspec skips the unknown fields of a dataclass."""
    if isinstance(value, Struct):
        for field in structs.fields(value):
            _refuse_strays(body.get(field.encode_name), getattr(value, field.name))
    elif is_dataclass(value):
        for name, inner in body.items():
            if name not in value.__dataclass_fields__:
                raise ValueError(f"Object contains unknown field `{name}`")
            _refuse_strays(inner, getattr(value, name))
    elif isinstance(value, tuple) and value and is_dataclass(value[0]):
        for pair in zip(body, value, strict=True):
            _refuse_strays(*pair)


def _write_array(array: Any) -> Any:
    if isinstance(array, np.generic):
        return array.item()
    code, dtype = _WRITTEN_AS[array.dtype.kind]
    if array.dtype is dtype and array.nbytes < _SMALL_BYTES:
        return code, array.shape, array.tobytes()
    return code, array.shape, np.ascontiguousarray(array, dtype).data


def _read_array(annotation: Any, value: Any) -> Any:
    # Hashing an annotation takes longer than all the rest, and id() would wake the wall's audit hook.
    for known, code, dtype in _ANNOTATIONS:  # noqa: B007
        if known is annotation:
            break
    else:
        (scalar,) = get_args(get_args(annotation)[1])
        code, dtype = _WRITTEN_AS[_KINDS[getattr(scalar, "__origin__", scalar)]]
        _ANNOTATIONS.append((annotation, code, dtype))
    try:
        named, shape, data = value
        if named == code and type(data) is bytes and data:
            array = np.ndarray(shape, dtype, data)  # a view: it refuses a shape beyond the bytes
            if list(array.shape) == shape and array.nbytes == len(data):
                return array
    except (TypeError, ValueError):
        pass
    raise ValueError(f"not an array of {code} whose bytes match its shape")


_ANNOTATIONS: list[tuple[Any, str, np.dtype[Any]]] = []  # those that have been met
_ERRORS = (MsgspecError, ValueError, TypeError, OverflowError, RecursionError)
_ENCODER = msgpack.Encoder(enc_hook=_write_array)
_ENVELOPE = msgpack.Decoder(tuple[int, str, Raw])
